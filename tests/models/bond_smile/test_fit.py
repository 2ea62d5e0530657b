"""Polyakov's tables, and the bond smile against direct integration."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import lvjax
from lvjax import Bond, BondOption, Curve

# Polyakov (2013), Table 2, columns 2, 3, 4 and 6, for coupons of 1% to 10%.
DIFFERENCE = [2.11, 4.06, 5.82, 7.41, 8.84, 10.13, 11.28, 12.31, 13.21, 14.01]
EXACT = [1.874, 3.625, 5.265, 6.8, 8.239, 9.587, 10.852, 12.046, 13.161, 14.208]
DURATION = [2.064, 3.99, 5.785, 7.461, 9.023, 10.481, 11.841, 13.126, 14.312, 15.42]
STRIKE = [98.949, 98.0, 97.142, 96.369, 95.671, 95.044, 94.48, 93.929, 93.473, 93.066]
FORWARD = [100.0, 100.02, 100.04, 100.06, 100.09, 100.13, 100.16, 100.21, 100.25, 100.3]


def test_table_2():
    coupons = np.arange(1, 11) / 100
    widest = lvjax.duration_error_map(coupons, coupons, 5, 0.35, 0.25)
    there = lvjax.duration_error_map(coupons, coupons, 5, 0.35, 0.25, strike=np.array(STRIKE))
    np.testing.assert_allclose(widest["difference_bp"], DIFFERENCE, atol=0.04)
    np.testing.assert_allclose(widest["forward"], FORWARD, atol=0.01)
    np.testing.assert_allclose(100 * there["exact_vol"], EXACT, atol=0.005)
    np.testing.assert_allclose(100 * there["duration_vol"], DURATION, atol=0.005)


def test_table_3():
    years = np.arange(1.0, 6)
    curve = Curve.from_discounts(years, (1 + np.array([0.03, 0.04, 0.045, 0.048, 0.05])) ** -years)
    yields, swap = lvjax.yields_against_swap(curve, np.arange(1, 9) / 100, 5)
    assert swap == pytest.approx(0.049375, abs=5e-7)
    np.testing.assert_allclose(
        100 * yields, [4.99, 4.97, 4.96, 4.95, 4.94, 4.93, 4.92, 4.91], atol=0.005
    )


def test_the_shekel_bond_matches_direct_integration(fitted):
    law, strikes = stats.lognorm(0.175, scale=0.05 * np.exp(-(0.175**2) / 2)), np.arange(92.0, 108)
    y = np.linspace(0.005, 0.25, 400_001)
    bond = 5 * (1 - (1 + y) ** -5) / y + 100 * (1 + y) ** -5
    exact = [
        np.exp(-0.0125) * integrate.trapezoid((bond - k).clip(0) * law.pdf(y), y) for k in strikes
    ]
    found = lvjax.price(fitted("shekel-bond").model, [BondOption("call", 0.25, k) for k in strikes])
    np.testing.assert_allclose(found, exact, atol=1e-7)


def test_the_table_has_the_columns_and_values_that_format_1_saved(fitted):
    saved = lvjax.load(Path(__file__).parents[2] / "data" / "format-1" / "shekel-bond.json")
    found, expected = (fit.tables["bond_smile"] for fit in (fitted("shekel-bond"), saved))
    assert found.names == expected.names
    for name in expected.names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-9)


STRIKES = np.array([0.025, 0.03, 0.035, 0.04, 0.05])
VOLS = np.array([0.36, 0.325, 0.3, 0.285, 0.275])


def skewed(vols=VOLS, rate=0.035):
    job = {"model": "bond-smile", "expiry": 0.5, "bond": {"coupon": 0.04, "maturity": 7.2}}
    return lvjax.calibrate(
        job | {"curve": {"rate": rate}, "quotes": {"strike": STRIKES, "vol": vols}}
    )


@pytest.mark.slow
def test_yield_to_bond_and_back_returns_the_smile():
    fit, bond = skewed(), Bond.regular(0.04, 7.2)
    forward = fit.parameters["forward_price"]
    assert forward == pytest.approx(float(bond.forward_price(Curve.flat(0.035), 0.5)), abs=1e-9)
    assert fit.parameters["convexity_adjustment"] > 0
    strikes = np.linspace(70, 121, 256)
    signs = np.where(strikes >= forward, 1.0, -1.0)
    prices = lvjax.price(
        fit.model,
        [
            BondOption("call" if s > 0 else "put", 0.5, k)
            for s, k in zip(signs, strikes, strict=True)
        ],
    )
    vols = lvjax.black_implied_vol(prices * np.exp(0.0175), forward, strikes, 0.5, signs)
    back = lvjax.yield_smile(
        bond, 0.5, forward, strikes, vols, STRIKES, forward_yield=fit.parameters["forward_yield"]
    )
    np.testing.assert_allclose(back, VOLS, rtol=0, atol=3e-7)


@pytest.mark.slow
def test_risk_matches_refitting():
    option, direction = BondOption("put", 0.5, 101.0), np.array([0.3, 1, 0.2, 0.8, 0.5])
    risk = lvjax.greeks(skewed(), option)

    def slope(vols, rate):
        up, down = (
            lvjax.price(skewed(VOLS + h * vols, 0.035 + h * rate).model, option)
            for h in (1e-5, -1e-5)
        )
        return (up - down) / 2e-5

    assert risk.quote_vega @ direction == pytest.approx(float(slope(direction, 0)), rel=5e-3)
    assert risk.rho == pytest.approx(float(slope(0, 1)), rel=5e-3)
    assert risk.gamma > 0 > risk.delta


@pytest.mark.slow
def test_a_cube_gives_quotes_that_the_main_job_accepts(market, tmp_path):
    folder = market / "eur-swaptions"
    job = {
        "bond": {"coupon": 0.005, "frequency": 1, "maturity": 6.0},
        "curve": {"file": folder / "curve.csv"},
    }
    fit = lvjax.calibrate(
        job | {"model": "bond-smile", "expiry": "1Y", "quotes": folder / "swaptions.csv"}
    )
    assert len(fit.quotes) == 9
    fit.write(tmp_path)
    local = lvjax.calibrate(
        job | {"model": "bond-local-vol", "quotes": tmp_path / "bond_quotes.csv"}
    )
    put = BondOption("put", 1.0, fit.parameters["forward_price"])
    assert lvjax.price(local.model, put) == pytest.approx(
        float(lvjax.price(fit.model, put)), rel=0.01
    )


def test_rolling_volatility_and_correlation():
    moves = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 80) / 100
    found = lvjax.rolling_comparison(*(0.03 * np.exp(moves.cumsum(axis=0))).T, window=20)
    assert found["correlation"][-1] == pytest.approx(np.corrcoef(moves[-20:].T)[0, 1])
    assert found["first_vol"][0] == pytest.approx(moves[1:21, 0].std(ddof=1) * 252**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["published", "default"])
def test_delta_gamma_and_theta_are_those_of_the_prices(variant):
    job = {"model": "bond-smile", "expiry": 0.5, "bond": {"coupon": 0.04, "maturity": 7.2}}
    job |= {"curve": {"rate": 0.035}, "quotes": {"strike": STRIKES, "vol": VOLS}}
    fit = lvjax.calibrate(job | ({"variant": variant} if variant == "published" else {}))
    option, h = BondOption("put", 0.5, 101.0), 1e-3
    risk = lvjax.greeks(fit, option, only="delta,gamma,theta")
    down, up = (lvjax.price(fit.model.replace(level_shift=s), option) for s in (-h, h))
    before, after = (lvjax.price(fit.model.replace(now=s / 100), option) for s in (-h, h))
    assert risk.delta == pytest.approx(float(up - down) / (2 * h), rel=1e-6)
    assert risk.gamma == pytest.approx(float(up - 2 * risk.price + down) / h**2, rel=1e-5)
    assert risk.theta == pytest.approx(float(after - before) / (2 * h / 100), rel=1e-6)
