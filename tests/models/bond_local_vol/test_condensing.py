"""Three bonds in place of the coupons, against NumPy's Gauss rule and against every coupon simulated."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax
from lvjax.engines.condensing import condense
from lvjax.engines.local_paths import Basket
from lvjax.numerics.quadrature import gauss_nodes


def basket(amounts, loadings):
    return Basket(np.append(amounts, 100.0), np.zeros(len(loadings)), loadings, None, None)


def sharp_job(coupon, maturity, vol, mean_reversion=0.03, **more):
    expiry, x = np.full(15, 0.5), np.linspace(-3, 3, 15)
    return {
        "model": "bond-local-vol",
        "bond": {"coupon": coupon, "maturity": maturity},
        "future": {"price": 110.0, "conversion_factor": 1.0, "margining": "futures"},
        "base": {"mean_reversion": mean_reversion},
        "quotes": {
            "expiry": expiry,
            "strike": 110 * np.exp(vol * expiry**0.5 * x),
            "vol": vol * np.sqrt(1 - 0.2 * x + 0.4 * (np.hypot(x, 1) - 1)),
        },
    } | more


def with_each_coupon(model):
    assert model.sampling.condensed
    return model.replace(sampling=dataclasses.replace(model.sampling, condensed=False))


def largest_gap(model):
    """Between the two ways' prices out to four deviations, over the at-the-money price."""
    gaps = []
    for expiry, deviation in zip(model.expiries, model.xi.smiles.deviations, strict=True):
        forward = float(model.underlying(expiry).forward)
        book = [
            lvjax.Option("call" if x > 0 else "put", expiry, forward * np.exp(x * deviation))
            for x in range(-4, 5)
        ]
        few, each = (np.asarray(lvjax.price(m, book)) for m in (model, with_each_coupon(model)))
        gaps.append(np.abs(few - each).max() / each[4])
    return max(gaps)


def test_the_nodes_of_a_uniform_mass_are_legendres():
    points, masses = np.polynomial.legendre.leggauss(12)
    expected = np.polynomial.legendre.leggauss(3)[0]
    np.testing.assert_allclose(gauss_nodes(points, masses / 2), expected, atol=1e-14)


@settings(max_examples=200)
@given(st.integers(0, 120), st.sampled_from([0.0, 0.03, 1.0, 30.0]), st.integers(0, 999))
def test_any_bond_keeps_six_moments_of_its_coupons(count, mean_reversion, seed):
    rng, lives = np.random.default_rng(seed), 0.5 * np.arange(1, count + 2)
    loadings = 0.01 * (-np.expm1(-mean_reversion * lives) if mean_reversion else lives)
    loadings *= np.exp(rng.choice([0, 0.5]) * rng.normal(size=count + 1))
    real = basket(np.full(count, rng.choice([0, 0.05, 4])), loadings)
    few = condense(real).basket
    assert (few.amounts >= 0).all() and few.loadings[-1] == loadings[-1]
    for power in range(6):
        found, expected = (b.amounts @ (b.loadings / loadings[-1]) ** power for b in (few, real))
        assert found == pytest.approx(expected, rel=3e-8 if power else 1e-14)


@pytest.mark.parametrize("count", [0, 1, 2, 3, 20])
def test_derivatives_in_each_loading_are_those_of_the_whole_sum(count):
    loadings, amounts = np.linspace(0.01, 0.1, count + 1), np.full(count, 2.0)

    def level(b):
        return b.amounts @ jax.numpy.exp(3 * b.loadings)

    expected = np.append(amounts, 100.0) * 3 * np.exp(3 * loadings)
    traced = jax.jit(jax.grad(lambda x: level(condense(basket(amounts, x)).basket)))(loadings)
    np.testing.assert_allclose(traced, expected, rtol=1e-6)
    few = condense(basket(amounts, loadings))
    by_nodes = few.basket.amounts * 3 * np.exp(3 * few.basket.loadings)
    np.testing.assert_allclose(few.slopes(by_nodes[None])[0], expected, rtol=3e-4)
    for rows in (0, 2):  # prices that no alpha moves give no rows
        np.testing.assert_allclose(few.averaged(np.ones((rows, count + 1)))[:, -1], np.ones(rows))


@pytest.mark.slow
@pytest.mark.parametrize("example", ["jgb", "treasury"])
def test_the_examples_price_as_with_every_coupon(fitted, example):
    assert largest_gap(fitted(example).model) < 4e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [(0.06, 25, 0.14), (0.08, 25, 0.1, 0.5), (0.03, 1.4, 0.01), (0.0, 10, 0.08)]
)
def test_long_short_and_zero_coupon_bonds_price_as_with_every_coupon(terms):
    assert largest_gap(lvjax.calibrate(sharp_job(*terms)).model) < 1e-4


@pytest.mark.slow
def test_a_fit_and_its_greeks_are_those_of_every_coupon(examples, fitted):
    few = fitted("jgb")
    each = lvjax.calibrate(examples / "jgb" / "job.toml", settings={"coupons": "each"})
    assert not each.model.sampling.condensed
    np.testing.assert_allclose(few.model.alphas, each.model.alphas, rtol=1e-4)
    trade = lvjax.Option("put", float(few.model.expiries[-1]), 131.0)
    found, expected = (lvjax.greeks(fit, trade) for fit in (few, each))
    errors = expected.trades[0]["std_errors"] | {"price": expected.trades[0]["std_error"]}
    for name in ("price", "delta", "gamma", "vega", "theta"):
        assert abs(getattr(found, name) - getattr(expected, name)) < errors[name] / 50, name
    np.testing.assert_allclose(found.quote_vega, expected.quote_vega, atol=1e-3 * expected.vega)


@pytest.mark.parametrize("more", [{"reading": "face"}, {"shocks": {"correlation": 0.9}}])
def test_coupons_that_differ_in_more_than_their_loading_cannot_be_condensed(more):
    with pytest.raises(lvjax.InputError, match=r"settings\.coupons.*each"):
        lvjax.calibrate(sharp_job(0.03, 7, 0.05, **more), settings={"coupons": "condensed"})


def test_a_job_with_no_quotes_refuses_to_condense():
    job = sharp_job(0.03, 7, 0.05)
    del job["quotes"]
    assert not lvjax.calibrate(job, settings={"coupons": "each"}).model.sampling.condensed
    with pytest.raises(lvjax.InputError, match=r"settings\.coupons.*each"):
        lvjax.calibrate(job, settings={"coupons": "condensed"})


@pytest.mark.slow
def test_a_saved_fit_condenses_its_coupons_as_it_did(fitted, tmp_path):
    fitted("jgb").save(tmp_path / "model.json")
    assert lvjax.load(tmp_path / "model.json").model.sampling.condensed
