"""The one-factor Cheyette fit and a Bermudan, beside QuantLib's Markov functional model."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import QuantLib as ql

import lvjax
from benchmarks.common import EXAMPLES, MARKET, judge, race, show
from benchmarks.startup import ROOT, python

FOLDER, TODAY, REVERSION, STRIKE = MARKET / "sofr-2024-03-19", ql.Date(19, 3, 2024), 0.03, 0.04
SHIFT = 0.1  # QuantLib's smiles are shifted lognormal, and this is near enough to normal


def table(name):
    return list(csv.DictReader((FOLDER / name).read_text().splitlines()))


def conventions():
    """Annual legs on an index that QuantLib's Gaussian engines can project."""
    return {"name": "EUR-EURIBOR-6M", "calendar": "weekends", "floating_frequency": 1, "spot_lag": 0,
            "fixed_day_count": "ACT/360", "month_end": False}  # fmt: skip


def ours():
    job = {"model": "cheyette", "valuation_date": TODAY.to_date(), "conventions": conventions()}
    job |= {"quotes": FOLDER / "swaptions-10y.csv", "curve": {"file": FOLDER / "discount.csv"}}
    fit = lvjax.calibrate(job | {"mean_reversion": REVERSION})
    return fit, float(
        lvjax.price(fit.model, lvjax.Swaption("payer", "1Y", STRIKE, "11Y", exercise="bermudan"))
    )


class Peer:
    def __init__(self):
        ql.Settings.instance().evaluationDate = TODAY
        rows, days, self.calendar = table("discount.csv"), ql.Actual365Fixed(), ql.WeekendsOnly()
        dates = [TODAY, *(ql.DateParser.parseISO(row["time"]) for row in rows)]
        curve = ql.DiscountCurve(dates, [1.0, *(float(row["discount"]) for row in rows)], days)
        curve.enableExtrapolation()
        self.curve, roll, year = (
            ql.YieldTermStructureHandle(curve),
            ql.ModifiedFollowing,
            ql.Period("1Y"),
        )
        terms = 0, ql.USDCurrency(), self.calendar
        self.floating = ql.IborIndex(
            "annual", year, *terms, roll, False, ql.Actual360(), self.curve
        )
        self.index = ql.SwapIndex(
            "swap", ql.Period("10Y"), *terms, year, roll, ql.Actual360(), self.floating
        )
        self.quotes, self.smiles = [], {}
        for row in table("swaptions-10y.csv"):
            expiry = self.calendar.advance(TODAY, ql.Period(row["expiry"]), roll)
            time, forward = (expiry - TODAY) / 365, self.index.fixing(expiry)
            offset, vol = float(row["strike_offset"]), float(row["normal_vol"])
            side = ql.Option.Call if offset >= 0 else ql.Option.Put
            value = ql.bachelierBlackFormula(side, forward + offset, forward, vol * time**0.5)
            black = ql.blackFormulaImpliedStdDev(
                side, forward + offset, forward, value, 1.0, SHIFT, 0.1 * time**0.5, 1e-12
            )
            self.smiles.setdefault(row["expiry"], {})[offset] = black / time**0.5
            self.quotes.append((expiry, forward, offset, vol))

    def cube(self):
        expiries, tenors = (
            [ql.Period(key) for key in self.smiles],
            [ql.Period("1Y"), ql.Period("10Y")],
        )
        at_the_money = ql.Matrix([[smile[0.0]] * 2 for smile in self.smiles.values()])
        matrix = ql.SwaptionVolatilityMatrix(
            self.calendar, ql.ModifiedFollowing, expiries, tenors, at_the_money, ql.Actual365Fixed(), True,
            ql.ShiftedLognormal, ql.Matrix(len(expiries), 2, SHIFT),
        )  # fmt: skip
        offsets = sorted({offset for smile in self.smiles.values() for offset in smile})
        spreads = [
            [
                ql.QuoteHandle(ql.SimpleQuote(v - smile[0.0]))
                for v in np.interp(offsets, *zip(*sorted(smile.items()), strict=True))
            ]
            for smile in self.smiles.values()
            for _ in tenors
        ]
        handle = ql.SwaptionVolatilityStructureHandle(matrix)
        cube = ql.InterpolatedSwaptionVolatilityCube(
            handle, expiries, tenors, offsets, spreads, self.index, self.index, False
        )
        cube.enableExtrapolation()
        return ql.SwaptionVolatilityStructureHandle(cube)

    def swaption(self, expiry, strike, side, bermudan=False):
        roll, days = ql.ModifiedFollowing, ql.Actual360()
        dates = ql.MakeSchedule(
            expiry,
            expiry + ql.Period("10Y"),
            ql.Period("1Y"),
            calendar=self.calendar,
            convention=roll,
        )
        swap = ql.VanillaSwap(side, 1.0, dates, strike, days, dates, self.floating, 0.0, days)
        swap.setPricingEngine(ql.DiscountingSwapEngine(self.curve))
        exercise = (
            ql.BermudanExercise(list(dates)[:-1]) if bermudan else ql.EuropeanExercise(expiry)
        )
        return ql.Swaption(swap, exercise), swap

    def fitted(self, points):
        settings = ql.MarkovFunctionalSettings(
            points,
            7.0,
            32,
            1e-5,
            1e-7,
            0.0,
            2.0,
            ql.MarkovFunctionalSettings.KahaleSmile
            | ql.MarkovFunctionalSettings.SmileExponentialExtrapolation,
            [],
        )
        expiries = sorted({quote[0] for quote in self.quotes})
        model = ql.MarkovFunctional(
            self.curve,
            REVERSION,
            [],
            [0.01],
            self.cube(),
            expiries,
            [ql.Period("10Y")] * len(expiries),
            self.index,
            settings,
        )
        engine = ql.Gaussian1dSwaptionEngine(model, points, 7.0)
        option = self.swaption(
            self.calendar.advance(TODAY, ql.Period("1Y")), STRIKE, ql.Swap.Payer, True
        )[0]
        option.setPricingEngine(engine)
        return engine, option.NPV()

    def error(self, engine):
        errors = []
        for expiry, forward, offset, vol in self.quotes:
            side, kind = (
                (ql.Swap.Payer, ql.Option.Call)
                if offset >= 0
                else (ql.Swap.Receiver, ql.Option.Put)
            )
            option, swap = self.swaption(expiry, forward + offset, side)
            option.setPricingEngine(engine)
            value = max(option.NPV(), 1e-12) / abs(swap.fixedLegBPS() * 1e4)
            found = ql.bachelierBlackFormulaImpliedVol(
                kind, forward + offset, forward, (expiry - TODAY) / 365, value
            )
            errors.append(found - vol)
        return np.sqrt(np.mean(np.square(errors)))


def first_answers():
    with tempfile.TemporaryDirectory() as folder:
        times = [
            python(
                ROOT, Path(folder, name), "-m", "lvjax", "calibrate", EXAMPLES / name / "job.toml"
            )[0]
            for name in ("cheyette", "jgb")
        ]
    judge(
        f"the first fit, {times[0]:.1f} s, over the main job's {times[1]:.1f} s",
        times[0] / times[1],
        most=2,
    )


def main():
    if not FOLDER.is_dir():
        return show("the market data is not here", "")
    peer = Peer()
    works = {f"quantlib, {n} points": lambda n=n: peer.fitted(n) for n in (32, 64)}
    times, found = race(3, lvjax=ours, **works)
    for name, (model, price) in found.items():
        error = model.diagnostics["vol_rmse"] if name == "lvjax" else peer.error(model)
        show(
            f"{name}: time, error in the quotes, and the Bermudan",
            f"{times[name]:.2f} s, {1e4 * error:.2f} bp, {price:.5f}",
        )
    judge(
        "against QuantLib on 64 points, its default",
        times["quantlib, 64 points"] / times["lvjax"],
        1,
    )
    return first_answers()
