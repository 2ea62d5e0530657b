"""1,000 two-factor swaptions against QuantLib's G2 engine."""

import numpy as np
import QuantLib as ql

import lvjax
from benchmarks.common import jax, judge, race, show

FACTORS = [
    {"volatility": 0.008, "mean_reversion": 0.05},
    {"volatility": 0.012, "mean_reversion": 0.6},
]


def quantlib_book(terms, curve, today):
    days, calendar = ql.SimpleDayCounter(), ql.NullCalendar()
    index = ql.IborIndex(
        "flat", ql.Period("1Y"), 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve
    )
    book = []
    for expiry, tenor, strike in terms:
        start = today + ql.Period(int(expiry), ql.Years)
        schedule = ql.MakeSchedule(start, start + ql.Period(int(tenor), ql.Years), ql.Period("1Y"))
        swap = ql.VanillaSwap(
            ql.Swap.Payer, 1.0, schedule, strike, days, schedule, index, 0.0, days
        )
        book.append(ql.Swaption(swap, ql.EuropeanExercise(start)))
    return book


def main():
    rng, today = np.random.default_rng(0), ql.Date(15, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    terms = np.c_[
        rng.integers(1, 11, 1000), rng.integers(2, 11, 1000), rng.uniform(0.03, 0.05, 1000)
    ].tolist()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, ql.SimpleDayCounter()))
    peers, g2 = quantlib_book(terms, curve, today), ql.G2(curve, 0.05, 0.008, 0.6, 0.012, 0.0)

    def quantlib(reach, intervals):
        engine = ql.G2SwaptionEngine(g2, reach, intervals)
        return np.array([(peer.setPricingEngine(engine), peer.NPV())[1] for peer in peers])

    exact = quantlib(10.0, 128)
    # QuantLib gets the fewest intervals, at its best range, that are good to 1e-8 of notional.
    rule = next(
        (r, n)
        for n in range(8, 129, 4)
        for r in (5.0, 5.5, 6.0, 7.0)
        if np.abs(quantlib(r, n) - exact).max() < 1e-8
    )
    model = lvjax.calibrate({"model": "hjm", "curve": {"rate": 0.04}, "factor": FACTORS}).model
    book = [
        lvjax.Swaption("payer", expiry, strike, expiry + tenor) for expiry, tenor, strike in terms
    ]
    repriced = jax.jit(lambda m: lvjax.price(m, book))  # the book is built once, as QuantLib's is
    times, prices = race(
        9,
        lvjax=lambda: repriced(model),
        unjitted=lambda: lvjax.price(model, book),
        quantlib=lambda: quantlib(*rule),
    )
    for name, seconds in times.items():
        show(
            f"{name}: time and largest error",
            f"{1e3 * seconds:.1f} ms, {np.abs(prices[name] - exact).max():.1e}",
        )
    judge(
        f"against QuantLib's G2 engine with {rule[1]} intervals, credited with both cores",
        times["quantlib"] / 2 / times["lvjax"],
        10,
    )
