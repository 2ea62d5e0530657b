"""The linear short-rate fit beside statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import lvjax
from benchmarks.common import EXAMPLES, judge, race, show
from lvjax.models.short_rate.fit import PRIOR_VARIANCE

TENORS, STEP = np.array([0.5, 2, 5, 10]), 7 / 365


class Vasicek(MLEModel):
    """The same likelihood, in parameters that are scaled to help the optimiser."""

    def __init__(self, yields):
        super().__init__(yields, k_states=1)
        self.ssm.initialize_known(yields[0, :1], np.array([[PRIOR_VARIANCE]]))
        self.ssm.filter_univariate = True
        self["selection"] = [[1.0]]

    def update(self, params, **kwargs):
        x = super().update(params, **kwargs)
        a, mean, variance = x[0] / 10, x[1] / 100, np.exp(2 * x[2])
        b, kept = (1 - np.exp(-a * TENORS)) / a, np.exp(-a * STEP)
        level = (mean - variance / (2 * a * a)) * (b - TENORS) - variance * b * b / (4 * a)
        self["design"], self["obs_intercept"] = (b / TENORS)[:, None], -level / TENORS
        self["obs_cov"], self["transition"] = np.diag(np.exp(2 * x[3:])), [[kept]]
        self["state_intercept"], self["state_cov"] = (
            [[mean * (1 - kept)]],
            [[variance * (1 - kept**2) / (2 * a)]],
        )


def main():
    folder = EXAMPLES / "short-rate"
    yields = (
        np.loadtxt(folder / "yields.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3, 4)) / 100
    )
    start = np.r_[1.0, 3.0, np.log([0.01, 1e-3, 1e-3, 1e-3, 1e-3])]
    times, found = race(
        5,
        lvjax=lambda: lvjax.calibrate(folder / "job.toml").diagnostics["log_likelihood"],
        statsmodels=lambda: Vasicek(yields).fit(start, maxiter=200, disp=False).llf,
    )
    for name, seconds in times.items():
        show(f"{name}: time and log likelihood", f"{seconds:.3f} s, {found[name]:.4f}")
    judge("against statsmodels", times["statsmodels"] / times["lvjax"], 1)
