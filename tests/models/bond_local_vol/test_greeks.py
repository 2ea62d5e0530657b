"""Greeks on the simulated bond model, against the PDE and against refitting."""

import tomllib

import jax
import numpy as np
import pytest

import lvjax
from lvjax import Option, ZeroBondOption

NAMES = ("delta", "gamma", "vega", "theta")


def lognormal_future(vol=0.1, rate=0.0):
    """A future on one payment a year after delivery, so that its volatility is `vol`."""
    return lvjax.calibrate({
        "model": "bond-local-vol", "bond": {"coupon": 0, "frequency": 1, "maturity": 2.0},
        "future": {"price": 100, "delivery": 1.0}, "curve": {"rate": rate},
        "base": {"mean_reversion": 0, "volatility": vol},
    })  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"lower": 96.0, "rebate": 0.5},
        {"upper": 112.0},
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
def test_greeks_through_the_jgb_fit_match_refitting(fitted, examples):
    job = tomllib.loads((examples / "jgb" / "job.toml").read_text())
    quoted, put = fitted("jgb").quotes, ZeroBondOption("put", 0.274, 89.0, 7.33)

    def refit(vols, rates=0.0):
        quotes = {key: quoted[key] for key in ("expiry", "strike", "type")}
        curve = {"file": {"time": [1.0, 8.0], "zero_rate": np.array([0.01, 0.018]) + rates}}
        return lvjax.calibrate(
            job | {"quotes": quotes | {"vol": quoted["market_vol"] + vols}, "curve": curve}
        )

    def slope(vols, rates=0.0):
        up, down = (lvjax.price(refit(h * vols, h * rates).model, put) for h in (1e-5, -1e-5))
        return float(up - down) / 2e-5

    fit = refit(0.0)
    risk, refits = lvjax.greeks(fit, put), [slope(row) for row in np.eye(20)]
    np.testing.assert_allclose(risk.quote_vega, refits, atol=5e-3 * np.abs(refits).max())
    assert risk.vega == pytest.approx(slope(np.ones(20)), rel=5e-3)
    np.testing.assert_allclose(risk.pillar_rho, [slope(0.0, row) for row in np.eye(2)], rtol=5e-3)
    assert risk.rho == pytest.approx(risk.pillar_rho.sum())


@pytest.mark.slow
def test_risk_to_the_level_and_to_each_parameter_matches_bumping(fitted):
    model, put = fitted("jgb").model, ZeroBondOption("put", 0.274, 89.0, 7.33)
    risk = lvjax.greeks(fitted("jgb"), put, only=["delta", "theta", "parameter_risk"])
    found = risk.parameter_risk | {"level_shift": risk.delta, "now": risk.theta}
    assert risk.trades.names == [
        "id",
        "price",
        "delta",
        "theta",
        "parameter_risk",
        "std_error",
        "std_errors",
    ]
    for name, slopes in found.items():
        step = 1e-6 * (1 + np.arange(np.size(slopes)).reshape(np.shape(slopes)))
        up, down = (
            lvjax.price(model.replace(**{name: getattr(model, name) + h}), put)
            for h in (step, -step)
        )
        assert np.sum(step * slopes) == pytest.approx(float(up - down) / 2, rel=5e-3)


@pytest.mark.slow
def test_an_american_options_greeks_are_those_of_the_pde():
    job = {"curve": {"rate": 0.06}}
    spot = lvjax.calibrate(
        job | {"model": "local-vol", "spot": 100, "dividend_yield": 0.06, "volatility": 0.1}
    )
    book = [Option("put", 0.5, strike, exercise="american") for strike in (103.0, 130.0)]
    found, pde = (
        lvjax.greeks(fit, book, only="delta,gamma") for fit in (lognormal_future(rate=0.06), spot)
    )
    for name in ("price", "delta", "gamma"):
        np.testing.assert_allclose(getattr(found, name), getattr(pde, name), atol=3e-3)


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


@pytest.mark.slow
def test_gamma_under_a_sharp_smile_is_steady_and_is_that_of_many_paths(fitted, tmp_path):
    fitted("jgb").save(path := tmp_path / "model.json")
    model = lvjax.load(path, settings={"paths": 1 << 18, "seed": 1}).model
    expiry, step = float(model.expiries[-1]), 0.25  # a twelfth of a deviation
    book = [lvjax.Option("put", expiry, strike) for strike in (127.0, 131.0)]
    up, here, down = (lvjax.price(model.replace(level_shift=h), book) for h in (step, 0.0, -step))
    found = lvjax.greeks(fitted("jgb"), book, only="gamma").trades
    for row, expected in zip(found, (up - 2 * here + down) / step**2, strict=True):
        assert row["std_errors"]["gamma"] < 0.05 * row["gamma"]
        assert abs(row["gamma"] - expected) < 3 * row["std_errors"]["gamma"]
