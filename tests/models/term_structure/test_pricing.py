"""HJM, random fields and stochastic volatility against QuantLib, quadrature and simulation."""

import csv

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, optimize, stats

import lvjax
from lvjax import BondOption, Cap, Caplet, Swaption, ZeroBondOption
from lvjax.engines import fourier
from tests import peers

ONE = [{"volatility": 0.01, "mean_reversion": 0.1}]
TWO = [{"volatility": 0.008, "mean_reversion": 0.02}, {"volatility": 0.012, "mean_reversion": 0.6}]
RANDOM = {"variance_reversion": 0.8, "vol_of_variance": 1.0, "correlation": 0.4}


def given(model, factors, extra=None, rate=0.04, **settings):
    factors = [factor | (extra or {}) for factor in factors]
    job = {"model": model, "curve": {"rate": rate}, "factor": factors, "settings": settings}
    return lvjax.calibrate(job | {"bond": {"coupon": 0.04, "maturity": 6.0, "frequency": 1}})


def exact_payer(factors, expiry, tenor, strike, rate=0.04):
    """Jamshidian's formula in the first factor, under Gauss-Hermite quadrature in the second."""
    lives = np.arange(1.0, tenor + 1)
    values = (strike + (lives == tenor)) * np.exp(-rate * lives)
    d, b = (
        np.array([f[key] for f in factors])[:, None] for key in ("volatility", "mean_reversion")
    )
    main, other = d * np.sqrt(-np.expm1(-2 * b * expiry) / (2 * b)) * -np.expm1(-b * lives) / b

    def put(y):
        levels = values * np.exp(other * y - other**2 / 2)
        z = optimize.brentq(lambda z: levels @ np.exp(main * z - main**2 / 2) - 1, -500, 500)
        return stats.norm.cdf(z) - levels @ stats.norm.cdf(z - main)

    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    return np.exp(-rate * expiry) * weights @ [put(y) for y in nodes] / weights.sum()


def test_one_factor_is_hull_white():
    peer, model = ql.HullWhite(peers.flat_curve(0.04), 0.1, 0.01), given("hjm", ONE).model
    zero = 100 * peer.discountBondOption(ql.Option.Call, 0.85, 1, 5)
    cap = sum(
        1.0225 * peer.discountBondOption(ql.Option.Put, 1 / 1.0225, t, t + 0.5)
        for t in np.arange(1, 10) / 2
    )
    times, amounts = np.arange(2.0, 7), np.array([4, 4, 4, 4, 104.0])
    bond = peers.hull_white_bond_option(peer, "put", 100 + 2, 1.5, times, amounts)
    payer = peers.hull_white_bond_option(peer, "put", 1, 1.0, times, amounts / 100)
    book = [
        ZeroBondOption("call", 1, 85, 5),
        Cap("call", 0.5, 0.045, 5, 2),
        BondOption("put", 1.5, 100),
        Swaption("payer", 1, 0.04, 6),
    ]
    np.testing.assert_allclose(lvjax.price(model, book), [zero, cap, bond, payer], rtol=1e-8)


def test_published_hull_white_values(market):
    for name, tolerance in (("hw_zero_bond_option", 1e-8), ("hw_european_swaption", 1e-4)):
        for text in csv.DictReader((market / "reference" / f"{name}.csv").read_text().splitlines()):
            r = {key: float(cell) for key, cell in text.items()}
            if r["sigma_before"] != r["sigma_after"]:
                continue
            factor = {"volatility": r["sigma_after"], "mean_reversion": r["a"]}
            model = given("hjm", [factor], rate=r["flat_rate_cc"]).model
            if "payer" in r:
                side = "payer" if r["payer"] else "receiver"
                value = 100 * lvjax.price(
                    model, Swaption(side, r["expiry"], r["strike"], r["swap_end"], 4)
                )
            else:
                forward = 100 * np.exp(-r["flat_rate_cc"] * (r["bond_maturity"] - r["expiry"]))
                value = (
                    lvjax.price(
                        model, ZeroBondOption("call", r["expiry"], forward, r["bond_maturity"])
                    )
                    / 100
                )
            assert value == pytest.approx(r["value"], abs=tolerance)


def test_two_factors_are_g2():
    peer = ql.G2(peers.flat_curve(0.04), 0.02, 0.008, 0.6, 0.012, 0.0)
    value = lvjax.price(given("hjm", TWO).model, ZeroBondOption("put", 2, 82, 7))
    assert value == pytest.approx(
        100 * peer.discountBondOption(ql.Option.Put, 0.82, 2, 7), rel=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "edgeworth"])
def test_gaussian_swaptions_are_exact_near_the_money(method):
    cases = [
        (e, n, 0.0408 + k)
        for e, n in ((7 / 365, 2), (1, 5), (5, 5), (10, 30))
        for k in (-0.01, 0, 0.01)
    ]
    book = lvjax.value(
        given("hjm", TWO, method=method), [Swaption("payer", e, k, e + n) for e, n, k in cases]
    )
    np.testing.assert_allclose(
        book.price,
        [exact_payer(TWO, *case) for case in cases],
        rtol=0,
        atol=3e-13 if method == "auto" else 5e-8,
    )
    assert book.method[-1] == "quadrature"
    assert book.method[4].startswith("Edgeworth") == (method == "edgeworth")


def test_the_fractional_fft_matches_the_closed_form():
    strikes, s = np.exp(np.linspace(-0.3, 0.3, 41)), 0.05
    # The control variate is set off on purpose, so that the transform has work to do.
    found = jax.jit(lambda k: fourier.time_values(lambda z: 0.5 * s * s * (z * z - z), 1.3 * s, k))(
        strikes
    )
    exact = lvjax.black_price(1.0, strikes, 1.0, s, np.where(strikes >= 1, 1.0, -1.0))
    np.testing.assert_allclose(found, exact, atol=1e-9)


def test_stochastic_volatility_matches_direct_quadrature():
    expiry, maturity, (d, b), (kappa, xi, rho) = 3.0, 10.0, ONE[0].values(), RANDOM.values()
    nodes, weights = np.polynomial.legendre.leggauss(600)
    u = 1500 * ((nodes + 1) / 2) ** 3
    z = 0.5 + 1j * u

    def slope(left, state):
        near, far = (d * -np.expm1(-b * (left + life)) / b for life in (0, maturity - expiry))
        first, second, n = (1 - z) * near + z * far, (1 - z) * near**2 + z * far**2, state[: len(u)]
        return np.r_[
            (first**2 - second) / 2 - (kappa + rho * xi * first) * n + xi**2 * n**2 / 2, kappa * n
        ]

    ends = integrate.solve_ivp(
        slope, (0, expiry), np.zeros(2 * len(u), complex), rtol=1e-10, atol=1e-12
    ).y[:, -1]
    transform, forward = (
        np.exp(ends.reshape(2, -1).sum(axis=0)),
        np.exp(-0.04 * (maturity - expiry)),
    )
    k = np.linspace(-0.2, 0.2, 4)
    integrand = (np.exp(-1j * np.outer(k, u)) * transform).real / (u * u + 0.25)
    calls = forward * (
        1 - np.exp(k / 2) / np.pi * (integrand @ (weights * 2250 * ((nodes + 1) / 2) ** 2))
    )
    book = [ZeroBondOption("call", expiry, 100 * forward * np.exp(x), maturity) for x in k]
    found = lvjax.price(given("usv", ONE, RANDOM).model, book) / 100
    np.testing.assert_allclose(found, np.exp(-0.04 * expiry) * calls, rtol=0, atol=4e-9)


@pytest.mark.parametrize(
    ("model", "extra"),
    [("random-field", {"decay": 0.0}), ("usv", RANDOM | {"vol_of_variance": 0.0})],
)
def test_the_limits_are_hjm(model, extra):
    book = [ZeroBondOption("call", 1, 85, 5), Swaption("payer", 1, 0.045, 6)]
    found, expected = (
        lvjax.price(fit.model, book) for fit in (given(model, ONE, extra), given("hjm", ONE))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_random_field_has_the_stated_covariance(smooth):
    model = given("random-field", ONE, {"decay": 0.4, "smooth": smooth}).model

    def kernel(u, v):
        gap = 0.4 * abs(u - v)
        return np.exp(-0.1 * (u + v) - gap) * (1 + smooth * gap)

    area = (
        integrate.dblquad(kernel, 0, 2, 0, lambda v: v)[0]
        + integrate.dblquad(kernel, 0, 2, lambda v: v, 7)[0]
    )
    found = jax.jit(type(model).covariance)(model, 3.0, np.array([2.0, 7.0]))
    assert found[0, 1] == pytest.approx(1e-4 * area * -np.expm1(-0.6) / 0.2, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "extra"), [("random-field", {"decay": 0.3}), ("usv", RANDOM)])
def test_transforms_match_monte_carlo(model, extra):
    book = [Swaption("payer", 1, strike, 6) for strike in (0.03, 0.04, 0.055)]
    simulated = lvjax.value(given(model, ONE, extra, method="monte-carlo"), book)
    exact = lvjax.price(given(model, ONE, extra).model, book)
    assert (np.abs(simulated.price - exact) < 2 * simulated.std_error).all()
    assert simulated.std_error.max() < 3e-5


@pytest.mark.slow
def test_a_barrier_bond_option_matches_the_closed_form():
    factor = {
        "volatility": 0.01,
        "mean_reversion": 0.0,
    }  # the forward's volatility is then constant
    option = ZeroBondOption("call", 1.0, 84.0, 5.0, upper=90.0)
    found = lvjax.value(given("hjm", [factor]), option)
    exact = peers.value(peers.black_scholes(100 * np.exp(-0.16), 0.04, 0.04, 0.04), option)
    assert abs(found.price - exact) < 3 * found.std_error < 0.02


@pytest.mark.slow
def test_a_barrier_bond_options_greeks_match_the_closed_form():
    option, forward = ZeroBondOption("call", 1.0, 84.0, 5.0, upper=90.0), 100 * np.exp(-0.16)
    risk = lvjax.greeks(
        given("hjm", [{"volatility": 0.01, "mean_reversion": 0.0}]), option, only="delta,gamma"
    )
    up, here, down = (
        peers.value(peers.black_scholes(forward + h, 0.04, 0.04, 0.04), option)
        for h in (0.01, 0, -0.01)
    )
    assert abs(risk.delta - (up - down) / 0.02) < 3 * risk.std_errors["delta"] < 0.03
    assert abs(risk.gamma - (up - 2 * here + down) / 1e-4) < 3 * risk.std_errors["gamma"] < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "expiry"), [(0.0, 1.0), (0.01, 0.0), (0.01, 1.0)])
def test_greeks_are_finite_with_no_variance_and_no_mean_reversion(vol, expiry):
    fit = given("hjm", [{"volatility": vol, "mean_reversion": 0.0}] * 2)
    risk = lvjax.greeks(
        fit, [Swaption("payer", expiry, 0.03, expiry + 5), Caplet("put", expiry, 0.05, frequency=2)]
    )
    assert np.isfinite([risk.price, risk.delta, risk.gamma, risk.vega, risk.rho, risk.theta]).all()
    assert risk.delta[0] > 0 > risk.delta[1]
