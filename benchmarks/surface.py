"""The SX5E fit and its quote vegas, against QuantLib's Andreasen-Huge."""

import numpy as np
import QuantLib as ql

import lvjax
from benchmarks.common import MARKET, first, judge, once, race, show

TODAY, DAYS, SPOT = ql.Date(1, 3, 2010), ql.Actual365Fixed(), 2772.7
PEER = ql.AndreasenHugeVolatilityInterpl


def andreasen_huge(quotes, vols, form):
    ql.Settings.instance().evaluationDate = TODAY
    curve, spot = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, DAYS)),
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
    )
    options = ql.CalibrationSet()
    for quote, vol in zip(quotes, vols, strict=True):
        payoff = ql.PlainVanillaPayoff(
            ql.Option.Put if quote["type"] == "put" else ql.Option.Call, quote["strike"]
        )
        exercise = ql.EuropeanExercise(TODAY + round(365 * quote["expiry"]))
        options.push_back((ql.VanillaOption(payoff, exercise), ql.SimpleQuote(float(vol))))
    fit = PEER(options, spot, curve, curve, form, PEER.CallPut, 400)
    return fit, fit.calibrationError().second(), spot, curve


def bumped_barrier(quotes, vols):
    fit, _, spot, curve = andreasen_huge(quotes, vols, PEER.CubicSpline)
    process = ql.GeneralizedBlackScholesProcess(
        spot, curve, curve,
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, DAYS)),
        ql.LocalVolTermStructureHandle(ql.AndreasenHugeLocalVolAdapter(fit)),
    )  # fmt: skip
    payoff, exercise = (
        ql.PlainVanillaPayoff(ql.Option.Call, 2800.0),
        ql.EuropeanExercise(TODAY + 730),
    )
    option = ql.BarrierOption(ql.Barrier.DownOut, 2300.0, 0.0, payoff, exercise)
    option.setPricingEngine(
        ql.FdBlackScholesBarrierEngine(process, 100, 200, 0, ql.FdmSchemeDesc.Douglas(), True)
    )
    return option.NPV()


def main():
    job = MARKET / "sx5e" / "job.toml"
    if not job.exists():
        return show("skipped", "the SX5E data is not beside the checkout")
    fit, barrier = (
        first("fit", lambda: lvjax.calibrate(job)),
        lvjax.Option("call", 2.0, 2800.0, lower=2300.0),
    )
    quotes, vols = fit.quotes, fit.quoted_vols

    def worst(**settings):
        return np.abs(lvjax.calibrate(job, settings=settings).quotes["fitted_vol"] - vols).max()

    times, found = race(
        4,
        fit=worst,
        coarse=lambda: worst(nodes=533),  # the fit takes three quarters of them: QuantLib's 400
        greeks=lambda: lvjax.greeks(fit, barrier).price,
        cubic=lambda: andreasen_huge(quotes, vols, PEER.CubicSpline)[1],
        linear=lambda: andreasen_huge(quotes, vols, PEER.Linear)[1],
    )
    for name in ("fit", "coarse", "cubic", "linear"):
        show(
            f"{name}: time, and the worst volatility error",
            f"{times[name]:.3f} s, {1e4 * found[name]:.1f} bp",
        )
    judge("the fit's time over QuantLib's cubic", times["fit"] / times["cubic"], most=0.25)
    judge("the fit's time over QuantLib's linear", times["fit"] / times["linear"], most=1)
    judge("the same on as many nodes as it has", times["coarse"] / times["linear"], most=1)
    vegas, base = lvjax.greeks(fit, barrier).quote_vega, bumped_barrier(quotes, vols)
    largest = np.argsort(-np.abs(vegas))[:3]
    bumps = [
        once(lambda i=i: bumped_barrier(quotes, vols + 1e-4 * np.eye(155)[i])) for i in largest
    ]
    show("the barrier's price here and in QuantLib", f"{found['greeks']:.2f}, {base:.2f}")
    for i, (_, price) in zip(largest, bumps, strict=True):
        show(
            f"the vega of row {quotes[i]['row']}, here and by its bump",
            f"{vegas[i]:.0f}, {(price - base) / 1e-4:.0f}",
        )
    total = (bumped_barrier(quotes, vols + 1e-4) - base) / 1e-4
    show("the whole vega, here and by its bump", f"{vegas.sum():.0f}, {total:.0f}")
    judge("155 quote vegas with the other Greeks, in fits", times["greeks"] / times["fit"], most=3)
    judge(
        "against 155 bumps in QuantLib on both cores, from a sample of 3",
        155 / 2 * min(t for t, _ in bumps) / times["greeks"],
        200,
    )
