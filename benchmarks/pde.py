"""One local-volatility option and a batch of 256, on 400 nodes x 200 steps."""

import os

import numpy as np
import QuantLib as ql

import lvjax
from benchmarks.common import jax, judge, race, show
from lvjax.models.local_vol.model import SplineVol

os.environ.setdefault("NUMBA_NUM_THREADS", "2")
import numba

NODES, STEPS, RATE = 400, 200, 0.03
KNOTS = np.log(100) + np.linspace(-1.5, 1.5, 13)
DATES = np.array([0.25, 0.5, 1.0, 2.0])
LOG_VOLS = np.log([[0.22], [0.21], [0.2], [0.19]]) - 0.4 * np.tanh(2 * (KNOTS - np.log(100)))


def model(nodes, steps):
    knots = np.tile(KNOTS, (len(DATES), 1))
    return SplineVol(lvjax.Curve.flat(RATE), 100.0, 0.0, nodes, steps, DATES, knots, LOG_VOLS)


def quantlib_pricer(levels, table):
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    # QuantLib interpolates in time, so each interval is given at both of its ends.
    times = np.c_[np.r_[0, DATES[:-1]] + 1e-6, DATES].ravel()
    surface = ql.FixedLocalVolSurface(
        today, list(times), list(levels), ql.Matrix(np.repeat(table, 2, axis=0).T.tolist()), days
    )
    surface.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.0, RATE)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)),
        ql.LocalVolTermStructureHandle(surface),
    )
    engine = ql.FdBlackScholesVanillaEngine(
        process, STEPS, NODES, 0, ql.FdmSchemeDesc.Douglas(), True
    )

    def price(option):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, option.strike)
        peer = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * option.expiry)))
        peer.setPricingEngine(engine)
        return peer.NPV()

    return price


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_calls(strikes, expiries, x, variances):
    """Crank-Nicolson on one uniform log grid, 16 options abreast, factorised once an interval."""
    lanes, h, prices = 16, x[1] - x[0], np.empty(len(strikes))
    for block in numba.prange(len(strikes) // lanes):
        k, t = strikes[block * lanes :][:lanes], expiries[block * lanes :][:lanes]
        v, y, pivot, below, above = np.zeros((5, NODES, lanes))
        for i in range(NODES):
            gain, half = np.exp(x[i]) - k, 0.5 * h * np.exp(x[i])
            v[i] = np.where(gain > half, gain, np.maximum(gain + half, 0) ** 2 / (4 * half))
        for interval in range(len(DATES) - 1, -1, -1):
            start, steps = DATES[interval - 1] if interval else 0.0, STEPS // len(DATES)
            dt = 0.5 * np.maximum(np.minimum(t, DATES[interval]) - start, 0) / steps
            pivot[0] = pivot[-1] = 1.0
            for i in range(1, NODES - 1):
                a, b = (
                    0.5 * variances[interval, i] / h**2,
                    (RATE - 0.5 * variances[interval, i]) / (2 * h),
                )
                for j in range(lanes):
                    p = 1 / (1 + dt[j] * (2 * a + RATE + (a - b) * above[i - 1, j]))
                    pivot[i, j], below[i, j], above[i, j] = (
                        p,
                        -dt[j] * (a - b) * p,
                        -dt[j] * (a + b) * p,
                    )
            for _ in range(steps):
                y[0] = v[0]
                for i in range(1, NODES):
                    for j in range(lanes):
                        y[i, j] = v[i, j] * pivot[i, j] - below[i, j] * y[i - 1, j]
                for i in range(NODES - 2, -1, -1):
                    for j in range(lanes):
                        y[i, j] -= above[i, j] * y[i + 1, j]
                        v[i, j] = 2 * y[i, j] - v[i, j]
        prices[block * lanes : (block + 1) * lanes] = v[NODES // 2]
    return prices


def main():
    coarse, rng = model(NODES, STEPS), np.random.default_rng(0)
    strikes, expiries = rng.uniform(80, 120, 256), rng.integers(400, 730, 256) / 365
    book = [
        lvjax.Option("call", float(t), float(k)) for t, k in zip(expiries, strikes, strict=True)
    ]
    x = np.log(100) + 3.6 * (np.arange(NODES) / NODES - 0.5)
    table = np.asarray(coarse.local_vol(DATES[:, None] - 0.01, np.exp(x)[None]))
    quantlib = quantlib_pricer(np.exp(x), table)
    one = jax.jit(lambda m, expiry, strike: lvjax.price(m, lvjax.Option("call", expiry, strike)))
    exact = np.asarray(lvjax.price(model(3200, 1600), book[:4]))
    # Against QuantLib, lvjax gets the coarsest grid that is no less accurate than QuantLib's.
    allowed = np.abs([quantlib(option) for option in book[:4]] - exact).max()
    grids = (model(nodes, max(nodes // 2, 100)) for nodes in (100, 150, 200, 300, NODES))
    equal = next(
        own for own in grids if np.abs(lvjax.price(own, book[:4]) - exact).max() <= allowed
    )
    on_device = jax.device_put(equal)
    times, prices = race(
        25,
        single=lambda: one(on_device, expiries[0], strikes[0]),
        unjitted=lambda: lvjax.price(equal, book[0]),
        equal=lambda: lvjax.price(equal, book),
        batch=lambda: lvjax.price(coarse, book),
        quantlib=lambda: np.array([quantlib(option) for option in book[:4]]),
        numba=lambda: numba_calls(strikes, expiries, x, table**2),
    )
    each = {"equal": 256, "single": 1, "unjitted": 1, "batch": 256, "quantlib": 4, "numba": 256}
    times = {name: seconds / each[name] for name, seconds in times.items()}
    for name, seconds in times.items():
        error = np.abs(np.atleast_1d(prices[name])[:4] - exact[: each[name]]).max()
        show(
            f"{name}: an option, and its error against a fine grid",
            f"{1e3 * seconds:.3f} ms, {error:.1e}",
        )
    judge("one option against QuantLib", times["quantlib"] / times["single"], 8)
    judge(
        "a batch of 256 against QuantLib, credited with both cores",
        times["quantlib"] / 2 / times["equal"],
        25,
    )
    judge("the batch's time over Numba's on two threads", times["batch"] / times["numba"], most=1)
