"""The work that is timed. Each case prepares a function that runs it and returns its error and a result."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lvjax
from lvjax.market.products import Option, ZeroBondOption

_EXAMPLES = Path(lvjax.__file__).with_name("examples")
_FLAT = {"model": "local-vol", "spot": 100, "volatility": 0.2, "curve": {"rate": 0.0}}
Work = Callable[[], tuple[float, float]]  # gives its error, and a result to compare between devices


class Case(NamedTuple):
    """`prepare(size, device, precision)` gives the work; `error` says what its result means."""

    prepare: Callable[[int, str, str], Work]
    sizes: tuple[int, ...]
    error: str
    simulates: bool = False  # only simulation has a float32 form


def _simulation(paths: int, device: str, precision: str) -> Work:
    job = {
        "model": "bond-local-vol",
        "bond": {"coupon": 0.016, "maturity": 7.33},
        "curve": {"rate": 0.017},
    }
    job |= {"base": {"volatility": 0.007}, "xi": {"coefficients": [-8.0]}}
    fit = lvjax.calibrate(job, settings={"paths": paths, "precision": precision}, device=device)
    put = Option("put", 0.274, 99.0)
    return lambda: ((found := lvjax.value(fit, put, device=device)).std_error, found.price)


def _pde(count: int, device: str, precision: str) -> Work:
    fit = lvjax.calibrate(_FLAT, settings={"nodes": 400, "steps": 200}, device=device)
    strikes = np.linspace(100, 130, count)
    book, exact = (
        [Option("call", 1.0, k) for k in strikes],
        np.asarray(lvjax.black_price(100.0, strikes, 1.0, 0.2)),
    )
    return lambda: (
        np.abs((found := lvjax.value(fit, book, device=device).price) - exact).max(),
        found.sum(),
    )


def _fit(example: str, size: int, device: str, precision: str) -> Work:
    job, settings = _EXAMPLES / example / "job.toml", {"precision": precision}

    def work() -> tuple[float, float]:
        fit = lvjax.calibrate(job, settings=settings, device=device)
        return fit.objective, fit.quotes["fitted"].sum() if fit.quotes else fit.parameters[
            "volatility"
        ]

    return work


def _days(count: int, device: str, precision: str) -> Work:
    jobs, settings = [_EXAMPLES / "jgb" / "job.toml"] * count, {"precision": precision}

    def work() -> tuple[float, float]:
        fit = lvjax.calibrate_many(jobs, settings=settings, device=device)[-1]
        assert isinstance(fit, lvjax.Fit)
        return fit.objective, fit.quotes["fitted"].sum()

    return work


def _pde_greeks(size: int, device: str, precision: str) -> Work:
    fit = lvjax.calibrate(_EXAMPLES / "ftse" / "job.toml", device=device)
    call = Option("call", 1.0, 100.0)
    black = (
        100 * np.exp(-0.5 * (0.05 / 0.168 + 0.084) ** 2) / np.sqrt(2 * np.pi)
    )  # it is quoted at 16.8%
    return lambda: (abs((vega := lvjax.greeks(fit, call, device=device).vega) / black - 1), vega)


def _simulated_greeks(size: int, device: str, precision: str) -> Work:
    fit = lvjax.calibrate(
        _EXAMPLES / "jgb" / "job.toml", settings={"precision": precision}, device=device
    )
    put: Any = ZeroBondOption("put", 0.274, 89.0, 7.33)
    return lambda: (
        (found := lvjax.greeks(fit, put, device=device)).std_errors["delta"],
        found.delta,
    )


CASES = {
    "simulation": Case(_simulation, (1 << 12, 1 << 16, 1 << 20), "standard error", simulates=True),
    "pde": Case(_pde, (1, 16, 256), "largest price error"),
    **{
        f"fit-{name}": Case(functools.partial(_fit, name), (1,), "objective", name == "jgb")
        for name in (
            "jgb",
            "ftse",
            "cev-caplets",
            "caps",
            "shekel-bond",
            "hjm",
            "cheyette",
            "short-rate",
        )
    },
    "many-jobs": Case(_days, (8,), "objective", simulates=True),
    "greeks-pde": Case(_pde_greeks, (1,), "relative error of vega"),
    "greeks-simulation": Case(_simulated_greeks, (1,), "standard error of delta", simulates=True),
}
QUICK = ("simulation", "pde", "many-jobs")
