"""Spot surfaces, and the risk to their quotes."""

import jax
import numpy as np
import pytest

import lvjax
from lvjax import Option


def repriced(fit):
    return np.asarray(
        lvjax.price(fit.model, [Option(q["type"], q["expiry"], q["strike"]) for q in fit.quotes])
    )


def test_one_surface_fits_the_ftse_calls_and_puts(fitted):
    fit = fitted("ftse")
    assert fit.converged
    assert 2 * fit.objective < 4e-4
    assert ((repriced(fit) - fit.quotes["market"]) ** 2).sum() < 1e-3
    assert "at expiry 5 the butterfly is negative" in fit.warnings[0]


@pytest.mark.parametrize("strikes", [1, 2, 4, 11])
def test_a_smooth_skew_starts_near_its_fit(strikes):
    expiry, x = np.repeat([0.25, 0.5, 1.0], strikes), np.tile(np.linspace(-1.5, 1.5, strikes), 3)
    k = 0.2 * expiry**0.5 * x
    quotes = {"expiry": expiry, "strike": 100 * np.exp(k), "vol": 0.2 * np.exp(-0.6 * k)}
    fit = lvjax.calibrate(
        {"model": "local-vol", "spot": 100, "curve": {"rate": 0}, "quotes": quotes}
    )
    assert fit.converged
    assert fit.iterations <= 5
    assert np.abs(fit.quotes["fitted_vol"] - quotes["vol"]).max() < 1e-4


@pytest.mark.slow
def test_the_sx5e_surface_reprices_by_the_backward_equation(market):
    fit = lvjax.calibrate(market / "sx5e" / "job.toml")
    q = fit.quotes
    vols = lvjax.black_implied_vol(
        repriced(fit), 2772.7, q["strike"], q["expiry"], np.where(q["type"] == "call", 1.0, -1.0)
    )
    assert np.abs(vols - q["market_vol"]).max() < 14e-4
    assert np.abs(vols - q["market_vol"]).mean() < 0.6e-4


@pytest.mark.slow
def test_the_published_surface_beats_the_thesis(examples):
    job = {"model": "local-vol", "variant": "published", "spot": 100, "curve": {"rate": 0.05}}
    fit = lvjax.calibrate(job | {"quotes": examples / "ftse" / "quotes.csv"})
    assert fit.converged
    assert 2 * fit.objective < 0.7
    np.testing.assert_allclose(repriced(fit), fit.quotes["fitted"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "dividend"), [(0.09, 0.075), (0.05, 0.02), (0.01, 0.04)])
def test_a_long_low_volatility_surface_under_carry_reprices_in_its_wings(rate, dividend):
    expiry, sds = np.repeat([1.0, 8.0], 8), np.tile(np.linspace(-2.7, 2, 8), 2)
    forward = 100 * np.exp((rate - dividend) * expiry)
    strike, vol = forward * np.exp(0.04 * expiry**0.5 * sds), 0.04 * (1 + 0.25 * sds**2) ** 0.25
    quotes = {"expiry": expiry, "strike": strike, "vol": vol}
    job = {"model": "local-vol", "spot": 100, "dividend_yield": dividend, "curve": {"rate": rate}}
    fit = lvjax.calibrate(job | {"quotes": quotes})
    prices = repriced(fit) * np.exp(rate * expiry)
    found = lvjax.black_implied_vol(prices, forward, strike, expiry, np.sign(sds))
    np.testing.assert_allclose(found, vol, rtol=2e-3)
    assert not fit.warnings


STRIKES = np.array([85.0, 95, 100, 105, 115, 90, 100, 110])  # each expiry has its own
EXPIRIES = np.repeat([0.5, 1.0], [5, 3])


def fit_to(vols, rate=0.03):
    curve = {"file": {"time": [0.4, 0.9], "zero_rate": rate}} if np.ndim(rate) else {"rate": rate}
    quotes = {"expiry": EXPIRIES, "strike": STRIKES, "vol": vols}
    return lvjax.calibrate({"model": "local-vol", "spot": 100, "curve": curve, "quotes": quotes})


@pytest.mark.slow
def test_on_a_flat_surface_a_quote_hedges_itself():
    risk = lvjax.greeks(
        fit_to(np.full(8, 0.2)),
        [Option("call", t, k) for t, k in zip(EXPIRIES, STRIKES, strict=True)],
    )
    d1 = (np.log(100 / STRIKES) + 0.05 * EXPIRIES) / (0.2 * EXPIRIES**0.5)
    black = 100 * np.sqrt(EXPIRIES / (2 * np.pi)) * np.exp(-(d1**2) / 2)
    np.testing.assert_allclose(risk.quote_vega.sum(axis=1), black, rtol=6e-4)
    assert (np.diagonal(risk.quote_vega) > 0.998 * black).all()


@pytest.mark.slow
def test_risk_to_quotes_and_rates_matches_refitting(tmp_path):
    vols, option = 0.2 - 0.1 * np.log(STRIKES / 100), Option("call", 0.8, 102.0, lower=92.0)
    fit = fit_to(vols)
    risk = lvjax.greeks(fit, option)

    def slope(direction, rate=0.0):
        up, down = (
            lvjax.price(fit_to(vols + h * direction, 0.03 + h * rate).model, option)
            for h in (1e-4, -1e-4)
        )
        return (up - down) / 2e-4

    np.testing.assert_allclose(
        risk.quote_vega, [slope(row) for row in np.eye(8)], rtol=5e-3, atol=1e-3
    )
    assert risk.rho == pytest.approx(float(slope(0.0, 1.0)), rel=5e-3)
    own = jax.jit(jax.grad(lambda v: lvjax.price(fit.model_at(v), option)))(fit.quoted_vols)
    np.testing.assert_allclose(own, risk.quote_vega, rtol=1e-6, atol=1e-8)
    with pytest.raises(lvjax.InputError, match="as quoted"):
        fit.model_at(vols + 0.01)


@pytest.mark.slow
def test_risk_to_each_pillar_and_the_second_derivative_match_refitting():
    vols, rates, put = (
        0.2 - 0.1 * np.log(STRIKES / 100),
        np.array([0.02, 0.035]),
        Option("put", 0.7, 98.0),
    )
    fit = fit_to(vols, rates)
    refits = [
        [lvjax.price(fit_to(vols, rates + s * h).model, put) for s in (1, -1)]
        for h in 1e-4 * np.eye(2)
    ]
    np.testing.assert_allclose(
        lvjax.greeks(fit, put).pillar_rho, -np.diff(refits)[:, 0] / 2e-4, rtol=5e-3
    )
    up, here, down = (fit_to(vols + h, rates).model.log_vols[0, 2] for h in (2e-3, 0, -2e-3))
    bend = jax.hessian(lambda h: fit.model_at(fit.quoted_vols + h).log_vols[0, 2])(0.0)
    assert bend == pytest.approx((up - 2 * here + down) / 4e-6, rel=0.02)


def test_other_counts_of_expiries_and_quotes_compile_nothing(compiles):
    fit_to(np.full(8, 0.2))
    expiry, strike = np.repeat([0.3, 0.6, 1.0, 2.0], 6)[1:], np.tile(np.linspace(88, 114, 6), 4)[1:]
    compiles.clear()
    quotes = {"expiry": expiry, "strike": strike, "vol": 0.2 + 0 * strike}
    assert lvjax.calibrate(
        {"model": "local-vol", "spot": 100, "curve": {"rate": 0.03}, "quotes": quotes}
    ).converged
    assert not compiles


@pytest.mark.slow
def test_a_carry_that_swamps_the_volatility_is_named():
    forwards = 100 * np.exp(0.12 * EXPIRIES)
    quotes = {"expiry": EXPIRIES, "strike": forwards * (STRIKES / 100) ** 0.1, "vol": [0.02] * 8}
    job = {"model": "local-vol", "spot": 100, "curve": {"rate": 0.12}, "quotes": quotes}
    assert "expiry 0.5 the carry moves the forward by 4.2" in lvjax.calibrate(job).warnings[0]


def test_a_calendar_arbitrage_is_named_and_the_fit_is_free_of_it():
    fit = fit_to(np.repeat([0.3, 0.2], [5, 3]), rate=0.0)
    assert "calendar spread from expiry 0.5 to 1 is negative" in fit.warnings[0]
    assert fit.quotes[6]["fitted"] > fit.quotes[2]["fitted"]
    assert "extrapolated" in lvjax.value(fit, Option("put", 1.0, 30.0)).warnings[-1]
