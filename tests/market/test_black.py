import jax
import mpmath
import numpy as np
import pytest
import QuantLib as ql

import lvjax


def exact_black(strike, deviation, sign):
    with mpmath.workdps(50):
        k, s = mpmath.mpf(strike), mpmath.mpf(deviation)
        d = -mpmath.log(k) / s + s / 2
        return float(sign * (mpmath.ncdf(sign * d) - k * mpmath.ncdf(sign * (d - s))))


def test_black_vols_are_good_to_1e_10_from_tiny_to_huge_deviations():
    rng = np.random.default_rng(0)
    vols = np.exp(rng.uniform(np.log(1e-4), np.log(4), 1000))
    strikes = np.exp(vols * rng.uniform(-20, 20, 1000) * rng.choice([0, 0.1, 1], 1000))
    signs = np.where(strikes >= 1, 1.0, -1.0)
    prices = np.array([exact_black(*row) for row in zip(strikes, vols, signs, strict=True)])
    np.testing.assert_allclose(lvjax.black_price(1.0, strikes, 1.0, vols, signs), prices, rtol=1e-7)
    np.testing.assert_allclose(
        lvjax.black_implied_vol(prices, 1.0, strikes, 1.0, signs), vols, rtol=0, atol=1e-10
    )


def test_bachelier_and_shifted_black_match_quantlib_and_invert():
    rng = np.random.default_rng(1)
    strikes, vols = rng.uniform(-0.015, 0.015, 50), rng.uniform(0.004, 0.02, 50)
    rows = list(zip(strikes, vols, strict=True))
    normal = [ql.bachelierBlackFormula(ql.Option.Put, k, -0.002, v) for k, v in rows]
    shifted = [ql.blackFormula(ql.Option.Put, k, -0.002, 40 * v, 1.0, 0.03) for k, v in rows]
    terms = -0.002, strikes, 1.0
    np.testing.assert_allclose(lvjax.bachelier_price(*terms, vols, -1), normal, atol=1e-15)
    np.testing.assert_allclose(
        lvjax.bachelier_implied_vol(np.array(normal), *terms, -1), vols, atol=1e-10
    )
    np.testing.assert_allclose(
        lvjax.black_implied_vol(np.array(shifted), *terms, -1, 0.03), 40 * vols, atol=1e-10
    )


def test_the_implied_volatility_differentiates_as_the_inverse_of_the_price():
    def round_trip(vol):
        return lvjax.black_implied_vol(lvjax.black_price(100.0, 110.0, 2.0, vol), 100.0, 110.0, 2.0)

    assert jax.jit(jax.grad(round_trip))(0.3) == pytest.approx(1, abs=1e-10)


def test_a_price_that_rounds_to_under_intrinsic_has_no_volatility():
    price = np.nextafter(lvjax.bachelier_price(-0.01, -0.02, 0.01, 1e-5), 0)
    assert lvjax.bachelier_implied_vol(price, -0.01, -0.02, 0.01) == 0


def test_impossible_inputs_are_refused():
    with pytest.raises(lvjax.InputError, match="intrinsic"):
        lvjax.black_implied_vol(9.0, 110.0, 100.0, 1.0)
    with pytest.raises(lvjax.InputError, match=r"normal volatilities.*shift"):
        lvjax.black_price(-0.01, 0.01, 1.0, 0.2)


@pytest.mark.parametrize("formula", [lvjax.black_price, lvjax.bachelier_price])
def test_no_variance_gives_intrinsic_value_and_finite_derivatives(formula):
    points = np.array([[f, 1.0, t, v] for f in (1.0, 1.5) for t, v in ((0, 0.2), (1, 0), (0, 0))])
    np.testing.assert_allclose(formula(*points.T), points[:, 0] - 1)
    assert np.isfinite(jax.jit(jax.vmap(jax.hessian(lambda x: formula(*x))))(points)).all()


def test_the_cev_formula_gives_kuans_table_1():
    prices = 250 * lvjax.cev_price(0.1, np.array([0.085, 0.1, 0.12]), 0.75, 0.06, 0.5)
    np.testing.assert_allclose(prices, [4.110549, 1.637438, 0.260369], atol=1e-6)
