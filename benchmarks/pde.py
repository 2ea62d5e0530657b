"""One local-volatility option and a batch of 256, on 400 nodes x 200 steps."""

import os

import numpy as np
import QuantLib as ql
from scipy.interpolate import CubicSpline

import lvjax
from benchmarks.common import jax, judge, race, show
from lvjax.engines import diffusion
from lvjax.models.local_vol import pricing
from lvjax.models.local_vol.model import SplineVol
from lvjax.pricing.batch import stack
from lvjax.pricing.book import priced_batches
from lvjax.pricing.book import prices as prices_of
from lvjax.pricing.terms import pde_terms

os.environ.setdefault("NUMBA_NUM_THREADS", "2")
import numba

NODES, STEPS, RATE, LANES = 400, 200, 0.03, 16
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
def numba_calls(strikes, expiries, grids, cubics):
    """Crank-Nicolson on each option's own grid, 16 options abreast, factorised once an interval.

    `cubics` holds each interval's spline of the log volatility, as a polynomial between each two knots.
    """
    prices = np.empty(len(strikes))
    for block in numba.prange(len(grids)):
        k, t, x = strikes[block * LANES :][:LANES], expiries[block * LANES :][:LANES], grids[block]
        v, y, pivot, below, above = np.zeros((5, NODES, LANES))
        place = np.clip((np.log(x) - KNOTS[0]) / (KNOTS[1] - KNOTS[0]), 0, len(KNOTS) - 1.000001)
        for i in range(NODES):
            for j in range(LANES):
                gain, half = x[i, j] - k[j], (x[min(i + 1, NODES - 1), j] - x[max(i - 1, 0), j]) / 4
                v[i, j] = gain if gain > half else max(gain + half, 0) ** 2 / (4 * half)
        for interval in range(len(DATES) - 1, -1, -1):
            start, steps = DATES[interval - 1] if interval else 0.0, STEPS // len(DATES)
            dt = 0.5 * np.maximum(np.minimum(t, DATES[interval]) - start, 0) / steps
            pivot[0] = pivot[-1] = 1.0
            for i in range(1, NODES - 1):
                for j in range(LANES):
                    n, c = int(place[i, j]), cubics[interval]
                    z, level = (place[i, j] - n) * (KNOTS[1] - KNOTS[0]), x[i, j]
                    log_vol = ((c[0, n] * z + c[1, n]) * z + c[2, n]) * z + c[3, n]
                    spread, left, right = (
                        np.exp(2 * log_vol) * level**2,
                        level - x[i - 1, j],
                        x[i + 1, j] - level,
                    )
                    down = dt[j] * (spread - RATE * level * right) / (left * (left + right))
                    up = dt[j] * (spread + RATE * level * left) / (right * (left + right))
                    p = 1 / (1 + down + up + dt[j] * RATE + down * above[i - 1, j])
                    pivot[i, j], below[i, j], above[i, j] = p, -down * p, -up * p
            for _ in range(steps):
                y[0] = v[0]
                for i in range(1, NODES):
                    for j in range(LANES):
                        y[i, j] = v[i, j] * pivot[i, j] - below[i, j] * y[i - 1, j]
                for i in range(NODES - 2, -1, -1):
                    for j in range(LANES):
                        y[i, j] -= above[i, j] * y[i + 1, j]
                        v[i, j] = 2 * y[i, j] - v[i, j]
        for j in range(LANES):
            i = np.searchsorted(x[:, j].copy(), 100.0)
            (a, b, c), (p, q, r) = x[i - 1 : i + 2, j], v[i - 1 : i + 2, j]
            slope = (q - p) / (b - a)
            bend = ((r - q) / (c - b) - slope) / (c - a)
            prices[block * LANES + j] = p + (100 - a) * (slope + (100 - b) * bend)
    return prices


def own_grids(own, book):
    """The grids that lvjax makes, in blocks for Numba, whose time does not include making them."""
    process, terms = own.diffusion(), pde_terms(stack(book))
    levels = diffusion._mesh(
        process, terms, *diffusion._bounds(process, terms), NODES, False
    ).levels
    return np.ascontiguousarray(np.reshape(levels, (NODES, -1, LANES)).swapaxes(0, 1))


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
    meshes = own_grids(coarse, book)
    cubics = np.array([CubicSpline(KNOTS, row, bc_type="natural").c for row in LOG_VOLS])
    batches = list(pricing.batches(coarse, book))  # arrays, as Numba is given
    on_device = jax.device_put(equal)
    times, prices = race(
        25,
        single=lambda: one(on_device, expiries[0], strikes[0]),
        unjitted=lambda: lvjax.price(equal, book[0]),
        equal=lambda: lvjax.price(equal, book),
        batch=lambda: lvjax.price(coarse, book),
        stacked=lambda: prices_of(batches, priced_batches(coarse, batches)).value,
        quantlib=lambda: np.array([quantlib(option) for option in book[:4]]),
        numba=lambda: numba_calls(strikes, expiries, meshes, cubics),
    )
    each = dict.fromkeys(times, 256) | {"single": 1, "unjitted": 1, "quantlib": 4}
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
    judge(
        "the batch's time over Numba's, on two threads and the same grids",
        times["batch"] / times["numba"],
        most=1,
    )
    judge(
        "the same, on a book that is checked and stacked", times["stacked"] / times["numba"], most=1
    )
