"""Swaptions over all that the manual allows: negative rates and strikes, 20 years into 30."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import lvjax
from lvjax import Swaption


def given(model, factors, rate, **settings):
    job = {"model": model, "curve": {"rate": rate}, "factor": factors, "settings": settings}
    return lvjax.calibrate(job)


def random_case(rng, factors, tenors=(30,)):
    """Volatilities that together reach 2.5%, and swaptions from 5% under the forward to 5% over."""
    total = rng.choice(
        [1e-6, 0.002, 0.01, 0.025, rng.uniform(0.005, 0.025)], p=[0.1, 0.1, 0.2, 0.3, 0.3]
    )
    vols = total * np.sqrt(rng.dirichlet(np.full(factors, 3.0)))
    reversions = np.r_[rng.uniform(0, 0.06), rng.uniform(0.05, 1.0, factors - 1)]
    rate, expiry = rng.uniform(-0.01, 0.07), rng.choice([0.25, 5.0, 20.0, 20.0])
    tenor, kind = rng.choice(tenors), str(rng.choice(["payer", "receiver"]))
    strikes = np.expm1(rate) + np.array([-0.05, *rng.uniform(-0.05, 0.05, 4), 0.0, 0.05])
    terms = [{"volatility": v, "mean_reversion": a} for v, a in zip(vols, reversions, strict=True)]
    return terms, rate, [Swaption(kind, expiry, k, expiry + tenor) for k in strikes]


def conditional_values(swaption, rate, loadings, nodes):
    """The swaption's value given each of `nodes`, the shocks along all of `loadings` but the first.

    Along the first the bond crosses par once, which bisection finds.
    """
    lives = np.arange(1.0, loadings.shape[1] + 1)
    values = (swaption.strike + (lives == lives[-1])) * np.exp(-rate * lives)
    main, others = loadings[0], loadings[1:]
    levels = values * np.exp(nodes @ others - 0.5 * (others**2).sum(axis=0))
    low, high = np.full((2, len(nodes), 1), [[[-30.0]], [[30.0]]])
    for _ in range(45):
        z = (low + high) / 2
        under = (levels * np.exp(main * z - main**2 / 2)).sum(axis=1, keepdims=True) < 1
        low, high = np.where(under, z, low), np.where(under, high, z)
    receiver = (levels * special.ndtr(main - z)).sum(axis=1) - special.ndtr(-z[:, 0])
    parity = (swaption.type == "payer") * (values.sum() - 1)
    return np.exp(-rate * swaption.expiry) * (receiver - parity)


def by_quadrature(swaption, rate, factors):
    lives = np.arange(1.0, round(swaption.maturity - swaption.expiry) + 1)
    vol, a = (np.array([[f[key]] for f in factors]) for key in ("volatility", "mean_reversion"))
    loadings = (
        vol * np.sqrt(-np.expm1(-2 * a * swaption.expiry) / (2 * a)) * -np.expm1(-a * lives) / a
    )
    # Turned so that the first shock is the longest bond's own.
    turn = np.linalg.qr(np.c_[loadings[:, -1], np.eye(len(factors))[:, 1:]])[0].T
    loadings = turn @ loadings
    loadings[0] *= np.sign(loadings[0, -1])
    x, w = np.polynomial.hermite_e.hermegauss(120 if len(factors) == 2 else 40)
    grid = (
        np.indices((len(x),) * (len(factors) - 1))
        .reshape(len(factors) - 1, len(x) ** (len(factors) - 1))
        .T
    )
    return (w / w.sum())[grid].prod(axis=1) @ conditional_values(swaption, rate, loadings, x[grid])


@pytest.mark.slow
@pytest.mark.parametrize("factors", [1, 2, 3])
def test_gaussian_swaptions_match_direct_quadrature(factors):
    rng = np.random.default_rng(factors)
    for _ in range(40 if factors < 3 else 20):
        terms, rate, book = random_case(rng, factors, (30, 30, 27, 10) if factors == 2 else (30,))
        found = lvjax.value(given("hjm", terms, rate), book)
        exact = [by_quadrature(swaption, rate, terms) for swaption in book]
        np.testing.assert_allclose(found.price, exact, rtol=0, atol=1e-6)
        assert not found.warnings


@pytest.mark.slow
def test_the_careful_rule_is_taken_under_jit_and_for_greeks():
    terms = [
        {"volatility": 0.018, "mean_reversion": 0.01},
        {"volatility": 0.017, "mean_reversion": 0.15},
    ]
    fit, swaption = given("hjm", terms, 0.02), Swaption("receiver", 20.0, -0.03, 50.0)

    def exact(bump):
        return by_quadrature(
            swaption, 0.02, [t | {"volatility": t["volatility"] + bump} for t in terms]
        )

    assert jax.jit(lambda model: lvjax.price(model, swaption))(fit.model) == pytest.approx(
        exact(0), abs=1e-7
    )
    vega = lvjax.greeks(fit, swaption, only="vega").vega
    assert vega == pytest.approx((exact(1e-6) - exact(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_random_field_swaptions_match_a_conditional_simulation_or_say_how_far_off_they_are():
    rng, close = np.random.default_rng(4), []
    for n in range(10):
        terms, rate, book = random_case(rng, 1)
        fit = given(
            "random-field",
            [terms[0] | {"decay": rng.choice([0.02, 0.1, 0.5]), "smooth": True}],
            rate,
        )
        sizes, axes = np.linalg.eigh(fit.model.covariance(book[0].expiry, np.arange(1.0, 31)))
        loadings = (axes * np.sqrt(sizes.clip(0))).T[::-1].copy()
        loadings[0] *= np.sign(loadings[0, -1])
        draws = [special.ndtri(stats.qmc.Sobol(29, seed=8 * n + i).random(2048)) for i in range(4)]
        found = lvjax.value(fit, book[::2])
        for row, swaption in zip(found.trades, book[::2], strict=True):
            means = [
                conditional_values(swaption, rate, loadings, np.r_[z, -z]).mean() for z in draws
            ]
            miss = abs(row["price"] - np.mean(means)) - 4 * stats.sem(means)
            assert miss < max(1e-6, row["error_estimate"])
            close.append(miss < 1e-6)
        assert len(found.warnings) == (found.error_estimate > 1e-5).sum()
    assert np.mean(close) > 0.9


@pytest.mark.slow
def test_usv_swaptions_match_monte_carlo_or_say_how_far_off_they_are():
    rng, trusted = np.random.default_rng(5), []
    for _ in range(10):
        terms, rate, book = random_case(rng, 1)
        terms[0] |= {
            "variance_reversion": rng.uniform(0.3, 2),
            "vol_of_variance": rng.uniform(0.2, 1.0),
            "correlation": rng.uniform(-0.5, 0.7),
        }
        book = [book[0], book[3], book[-1]]
        found = lvjax.value(given("usv", terms, rate), book)
        simulated = lvjax.value(given("usv", terms, rate, method="monte-carlo", paths=8192), book)
        misses = np.abs(found.price - simulated.price) - 4 * simulated.std_error
        assert (misses < np.maximum(1e-6, found.error_estimate)).all()
        named = [f"Product {n}" in " ".join(found.warnings) for n in range(len(book))]
        assert named == list(found.error_estimate > 1e-5)
        trusted += list(found.error_estimate < 1e-5)
    assert np.mean(trusted) > 0.5
