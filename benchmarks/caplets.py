"""The CEV fit against the paper's recipe in SciPy, and the cap matrix's growth."""

import numpy as np
from scipy import interpolate, optimize
from scipy.linalg import lapack

import lvjax
from benchmarks.common import EXAMPLES, first, judge, once, race, show

JOB = EXAMPLES / "cev-caplets" / "job.toml"
RATES, STEP = np.linspace(0.0005, 0.25, 162), 0.025
KNOTS = np.linspace(RATES[0], RATES[-1], 8)


def recipe_objective(values, quotes):
    """One backward solve for each caplet. The solves share their matrices, as columns."""
    ends = interpolate.CubicSpline(KNOTS, values.reshape(8, 2), bc_type="natural")(RATES)
    v = 250 * np.maximum(RATES[:, None] - quotes["strike"][:8], 0)
    prices = []
    for n in range(40):
        share = 1 - (n + 0.5) / 40
        a = STEP / 4 * (RATES * (ends @ [1 - share, share]) / (RATES[1] - RATES[0])) ** 2
        a[[0, -1]] = 0
        v = 2 * lapack.dgtsv(-a[1:], 1 + 2 * a, -a[:-1], v)[3] - v
        if n in (29, 39):
            prices.insert(0, interpolate.CubicSpline(RATES, v)(0.1 if n == 29 else 0.1075))
    return 0.5 * np.sum((np.ravel(prices) - quotes["market"]) ** 2)


def cap_fit(years):
    tenors, strikes = (
        np.repeat(np.arange(1, years + 1), 5),
        np.tile([0.01, 0.02, 0.03, 0.04, 0.05], years),
    )
    caps = {"tenor": tenors, "strike": strikes, "normal_vol": 0.008 + 2 * (strikes - 0.03) ** 2}
    job = {"model": "forward-local-vol", "accrual": 0.5, "curve": {"rate": 0.03}, "caps": caps}
    return lambda: lvjax.calibrate(job).objective


def main():
    quotes = first("fit", lambda: lvjax.calibrate(JOB)).quotes
    quotes = {key: quotes[key] for key in ("strike", "market")}
    times, found = race(5, fit=lambda: lvjax.calibrate(JOB).objective)

    def stop(intermediate_result):
        if intermediate_result.fun < 5.2e-12:  # the paper's own final objective
            raise StopIteration

    options = {"maxiter": 196, "gtol": 0}
    slow, peer = once(
        lambda: optimize.minimize(
            recipe_objective,
            np.full(16, 0.2),
            (quotes,),
            "BFGS",
            "3-point",
            callback=stop,
            options=options,
        )
    )
    show("lvjax: time and objective", f"{times['fit']:.3f} s, {found['fit']:.1e}")
    show(
        f"the recipe, {peer['nit']} iterations: time and objective",
        f"{slow:.1f} s, {peer['fun']:.1e}",
    )
    judge("the CEV fit against the recipe", slow / times["fit"], 100)
    times, _ = race(2, few=cap_fit(3), many=cap_fit(28))
    judge("a cap matrix's time for 11 times the forwards", times["many"] / times["few"], most=11)
