"""The Monte Carlo kernel and the main fit, against NumPy and Numba on the same draws."""

import dataclasses
import math
import os

import llvmlite.binding
import numpy as np
from scipy import optimize, special

import lvjax
from benchmarks.common import EXAMPLES, first, judge, once, race, show
from lvjax.engines import staged
from lvjax.numerics.draws import pieces
from lvjax.numerics.polynomial import series

# LLVM stops at 256-bit vectors by default; lvjax lifts that limit, so Numba gets the same.
_FEATURES = llvmlite.binding.get_host_cpu_features().flatten()
os.environ.setdefault("NUMBA_CPU_FEATURES", f"{_FEATURES},-prefer-256-bit")
os.environ.setdefault("NUMBA_NUM_THREADS", "2")
import numba  # noqa: E402

BLOCK, DEGREE = 1024, 12  # the Numba kernel is written out for this degree


def polynomial_in_place(table, n, x, u, out):
    np.multiply(x, table.scale[n], out=u)
    u += table.offset[n]
    np.clip(u, -1, 1, out=u)
    np.multiply(u, table.coefficients[n, -1], out=out)
    for coefficient in table.coefficients[n, -2:0:-1]:
        out += coefficient
        out *= u
    out += table.coefficients[n, 0]
    return out


def numpy_sums(basket, strikes, signs, shocks):
    """The sums over paths of each option's value, and of the basket."""
    x = np.zeros((len(basket.loadings), shocks.shape[1]))
    u, s, loadings = x.copy(), x.copy(), basket.loadings[:, None]
    for n, shock in enumerate(shocks):
        s = polynomial_in_place(basket.table, n, x, u, s)
        s *= loadings
        np.multiply(s, -0.5, out=u)
        u += shock
        u *= s
        x += u
    growth = np.exp(x)
    level = basket.amounts @ growth
    spread = (
        np.abs(
            basket.amounts @ (growth * loadings * polynomial_in_place(basket.table, -1, x, u, s))
        )
        / level
    )
    k, cp = strikes[:, None], signs[:, None]
    d = (np.log(level) - np.log(k)) / spread + spread / 2
    values = cp * (level * special.ndtr(cp * d) - k * special.ndtr(cp * (d - spread)))
    return np.r_[values.sum(axis=1), level.sum()]


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_sums(amounts, loadings, scale, offset, coefficients, strikes, signs, blocks):
    count, steps, width = blocks.shape
    sums = np.zeros((count, len(strikes) + 1))
    for block in numba.prange(count):
        level, spread, x, s = np.zeros(width), np.zeros(width), np.empty(width), np.empty(width)
        for i in range(len(loadings)):
            x[:] = 0.0
            for n in range(steps + 1):
                c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, c10, c11, c12 = (
                    coefficients[n] * loadings[i]
                )
                a, b, shock = scale[n], offset[n], blocks[block, min(n, steps - 1)]
                moving = 1.0 if n < steps else 0.0
                for p in range(width):
                    u = min(max(x[p] * a + b, -1.0), 1.0)
                    v = u * u
                    even = c0 + v * (c2 + v * (c4 + v * (c6 + v * (c8 + v * (c10 + v * c12)))))
                    step = even + u * (c1 + v * (c3 + v * (c5 + v * (c7 + v * (c9 + v * c11)))))
                    s[p] = step
                    x[p] += moving * step * (shock[p] - 0.5 * step)
            for p in range(width):
                held = amounts[i] * math.exp(x[p])
                level[p] += held
                spread[p] += held * s[p]
        logs, spread = np.log(level), np.abs(spread) / level
        for j in range(len(strikes)):
            cp, log_strike, total = signs[j], math.log(strikes[j]), 0.0
            for p in range(width):
                d = (logs[p] - log_strike) / spread[p] + spread[p] / 2
                near, far = (
                    math.erfc(-cp * d * 0.5**0.5),
                    math.erfc(-cp * (d - spread[p]) * 0.5**0.5),
                )
                total += level[p] * near - strikes[j] * far
            sums[block, j] = 0.5 * cp * total
        sums[block, -1] = level.sum()
    return sums.sum(axis=0)


def hedged(sums, paths, basket, strikes, signs):
    """Prices with the engine's control variate, so that every version is the same estimator."""
    table, forward = basket.table, basket.amounts.sum()
    today = np.polynomial.polynomial.polyval(table.offset, table.coefficients.T, tensor=False)
    deviation = np.linalg.norm(today) * (basket.amounts @ basket.loadings) / forward
    hedge = signs * special.ndtr(signs * np.log(forward / strikes) / (deviation + 1e-6))
    return sums[:-1] / paths - hedge * (sums[-1] / paths - forward)


def jgb(coupons="each"):
    """The peers simulate every coupon, so by default lvjax does too."""
    settings = {"degree": DEGREE, "coupons": coupons}
    return lvjax.calibrate(EXAMPLES / "jgb" / "job.toml", settings=settings)


def alpha_problem(fit, **sampling):
    """What the alphas are fitted to, and its shocks in blocks for the peers."""
    problem, solution = fit._loaded.problem, fit._solution
    unit, smiles, _ = problem._unit(solution, problem.market)
    unit = unit.replace(sampling=dataclasses.replace(unit.sampling, **sampling))
    kept = pieces(unit.sampling, unit.sampling.steps - 1, 1)
    shocks = np.concatenate([np.asarray(piece.stored)[:, 0] for piece in kept], axis=1)
    blocks = np.ascontiguousarray(shocks.reshape(len(shocks), -1, BLOCK).swapaxes(0, 1))
    return problem._alphas(unit, smiles, np.zeros_like(solution.alphas)), blocks


def one_expiry(alphas, index):
    """The peers get the polynomial in powers of u, which takes the fewest operations."""
    basket, payoffs = alphas._blocks[index].simulation
    u = np.polynomial.chebyshev.chebpts1(DEGREE + 1)
    values = series(basket.table.coefficients.T[..., None], u)
    powers = np.polynomial.polynomial.polyfit(u, values.T, DEGREE).T.copy()
    basket = basket._replace(table=dataclasses.replace(basket.table, coefficients=powers))
    return basket, payoffs.strike, payoffs.sign


def blocked_numpy(terms, blocks):
    sums = sum(numpy_sums(*terms, block) for block in blocks)
    return hedged(sums, len(blocks) * BLOCK, *terms)


def kernel_race(fit):
    alphas, blocks = alpha_problem(fit, paths=65536, steps=65)  # 64 Euler steps and the closed form
    terms = basket, strikes, signs = one_expiry(alphas, 1)
    simulation, sampling = alphas._blocks[1].simulation, alphas.unit.sampling
    flat = (
        basket.amounts,
        basket.loadings,
        *dataclasses.astuple(basket.table)[:3],
        strikes,
        signs,
        blocks,
    )
    times, prices = race(
        15,
        lvjax=lambda: staged.values(simulation, sampling).mean(axis=0),
        numba=lambda: hedged(numba_sums(*flat), 65536, *terms),
        sensitivities=lambda: staged.loading_slopes(simulation, sampling),
    )
    slow, peers = race(2, tuned=lambda: blocked_numpy(terms, blocks))
    gap = max(np.abs(p - prices["lvjax"]).max() for p in (prices["numba"], peers["tuned"]))
    show("15 bonds x 65,536 paths x 64 steps, 8 strikes", f"{1e3 * times['lvjax']:.0f} ms")
    show("largest gap between the versions' prices", f"{gap:.1e}")
    judge(
        "against NumPy in place, cache-blocked, on the polynomial",
        slow["tuned"] / times["lvjax"],
        25,
    )
    judge("against Numba on two threads", times["numba"] / times["lvjax"], 1.25)
    judge("15 alpha sensitivities, in prices", times["sensitivities"] / times["lvjax"], most=3)


def fit_race(fit):
    alphas, blocks = alpha_problem(fit)
    expiries = [one_expiry(alphas, j) for j in range(len(alphas._blocks))]

    def residuals(x):
        errors = []
        for j, block in enumerate(alphas._blocks):
            basket, *options = expiries[j]
            moved = basket._replace(loadings=basket.loadings * np.exp(x[:15] + x[15 + j]))
            errors.append(blocked_numpy((moved, *options), blocks) / block.factor - block.targets)
        pull = alphas.smoothing * (x[:15] - x[:15].mean()) / 15**0.5
        return np.r_[alphas.weight * np.concatenate(errors), pull, x[15:].mean()]

    times, _ = race(5, whole=lambda: jgb().objective, condensed=lambda: jgb("condensed").objective)
    tuned, found = once(
        lambda: (
            optimize.least_squares(residuals, np.zeros(17), method="lm", x_scale=1.0, ftol=1e-6).x
        )
    )
    show("the whole JGB fit: file, smiles, alphas, fresh paths", f"{times['whole']:.2f} s")
    show("the same with the coupons condensed, as by default", f"{times['condensed']:.2f} s")
    show(
        "largest gap between its log alphas and SciPy's",
        f"{np.abs(found - fit._solution.alphas).max():.1e}",
    )
    judge("the whole fit against SciPy on tuned NumPy, alphas only", tuned / times["whole"], 100)


def main():
    fit = first("the fit", jgb)
    kernel_race(fit)
    fit_race(fit)
