"""Greeks on the simulated bond model, against the PDE and against refitting."""

import tomllib

import jax
import numpy as np
import pytest

import lvjax
from lvjax import Option, ZeroBondOption

NAMES = ("delta", "gamma", "vega", "theta")


def lognormal_future(vol=0.1):
    """A future on one payment a year after delivery, so that its volatility is `vol`."""
    return lvjax.calibrate({
        "model": "bond-local-vol", "bond": {"coupon": 0, "frequency": 1, "maturity": 2.0},
        "future": {"price": 100, "delivery": 1.0}, "curve": {"rate": 0.0},
        "base": {"mean_reversion": 0, "volatility": vol},
    })  # fmt: skip


@pytest.mark.parametrize(
    "terms",
    [
        {},
        pytest.param({"lower": 96.0, "rebate": 0.5}, marks=pytest.mark.slow),
        pytest.param({"upper": 112.0}, marks=pytest.mark.slow),
    ],
)
def test_gamma_and_barrier_delta_agree_with_the_pde(terms):
    option = Option("call", 0.5, 101.0, **terms)
    pde = lvjax.greeks(
        lvjax.calibrate(
            {"model": "local-vol", "spot": 100, "volatility": 0.1, "curve": {"rate": 0}}
        ),
        option,
    )
    found = lvjax.greeks(lognormal_future(), option)
    for name in NAMES:
        assert abs(getattr(found, name) - getattr(pde, name)) < 3 * found.std_errors[name]
    assert found.std_errors["delta"] < 0.01
    assert found.std_errors["gamma"] < 0.015


@pytest.mark.parametrize("terms", [{}, pytest.param({"lower": 100.0}, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("vol", "expiry"), [(0.0, 0.5), (0.1, 0.0), (0.1, 0.5)])
def test_no_nan_at_the_edges(terms, vol, expiry):
    for strike in (0.0, 100.0, *np.random.default_rng(0).uniform(80, 120, 2)):
        risk = lvjax.greeks(lognormal_future(vol), Option("call", expiry, strike, **terms))
        assert np.isfinite([getattr(risk, name) for name in NAMES]).all()
        if vol * expiry == 0:
            assert risk.price == pytest.approx(0 if terms else max(100 - strike, 0), abs=1e-9)


@pytest.mark.slow
def test_greeks_through_the_jgb_fit_match_refitting(fitted, examples, tmp_path):
    fit = fitted("jgb")
    put = ZeroBondOption("put", 0.274, 89.0, 7.33)
    risk = lvjax.greeks(fit, put)
    job = tomllib.loads((examples / "jgb" / "job.toml").read_text())

    def refitted(shift):
        quotes = {key: fit.quotes[key] for key in ("expiry", "strike", "type")} | {
            "vol": fit.quoted_vols + shift
        }
        return lvjax.price(lvjax.calibrate(job | {"quotes": quotes}).model, put)

    def slope(direction):
        return (refitted(2e-5 * direction) - refitted(-2e-5 * direction)) / 4e-5

    assert abs(slope(np.ones(20)) - risk.vega) < 3 * risk.std_errors["vega"]
    for i in (2, 13, 17):
        assert abs(slope(np.eye(20)[i]) - risk.quote_vega[i]) < 3 * risk.std_errors["quote_vega"][i]
    moved = [lvjax.price(fit.model.replace(level_shift=h), put) for h in (0.01, -0.01)]
    assert abs((moved[0] - moved[1]) / 0.02 - risk.delta) < 3 * risk.std_errors["delta"]


@pytest.mark.slow
def test_price_works_under_jit_vmap_and_grad(fitted):
    model = fitted("jgb").model

    def put(model, alphas, strike):
        return lvjax.price(model.replace(alphas=alphas), Option("put", 0.274, strike))

    strikes, step = np.array([130.0, 133.0]), 1e-4 * np.eye(15)[14]
    slopes = jax.jit(jax.vmap(jax.grad(put, 1), (None, None, 0)))(model, model.alphas, strikes)
    bumped = [
        (put(model, model.alphas + step, k) - put(model, model.alphas - step, k)) / 2e-4
        for k in strikes
    ]
    np.testing.assert_allclose(slopes[:, 14], bumped, rtol=5e-3)
