"""The PDE pricer against closed forms, QuantLib, the thesis and the Monte Carlo engine."""

import csv
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import lvjax
from lvjax import Curve, Option
from lvjax.engines.local_paths import Basket
from lvjax.engines.monte_carlo import Barriers, Payoffs, option_values
from lvjax.models.local_vol.model import FlatVol, LocalVol, SplineVol
from lvjax.numerics.arrays import pytree
from lvjax.numerics.draws import Sampling, make_draws, replicate_numbers
from lvjax.numerics.polynomial import approximate
from lvjax.pricing.book import estimate
from tests import peers


def flat_job(spot=100.0, rate=0.05, dividend_yield=0.02, vol=0.25, **settings):
    job = {"spot": spot, "dividend_yield": dividend_yield, "volatility": vol, "settings": settings}
    return lvjax.calibrate({"model": "local-vol", "curve": {"rate": rate}, **job})


def flat(*args, **kwargs):
    return flat_job(*args, **kwargs).model


def random_option(rng, kind):
    expiry = round(np.exp(rng.uniform(np.log(21), np.log(1095)))) / 365
    terms = {"exercise": "american"}
    if kind != "american":
        below, above = 100 * np.exp(np.exp(rng.uniform(np.log(0.002), np.log(0.4), 2)) * [-1, 1])
        terms = {"lower": below, "upper": above}
        if kind == "single":
            del terms[rng.choice(["lower", "upper"])]
            terms["rebate"] = rng.choice([0.0, 3.0])
        terms["knock"] = str(rng.choice(["in", "out"]))
    low, high = (terms["lower"], terms["upper"]) if kind == "double" else (70, 130)
    return Option(str(rng.choice(["call", "put"])), expiry, rng.uniform(low, high), **terms)


@pytest.mark.parametrize("kind", ["single", "double", "american"])
def test_random_options_agree_with_quantlib(kind):
    rng, errors = np.random.default_rng(len(kind)), []
    for _ in range(100):
        market = 100.0, rng.uniform(0, 0.1), rng.uniform(0, 0.08), rng.uniform(0.08, 0.6)
        option = random_option(rng, kind)
        errors.append(
            lvjax.price(flat(*market), option) - peers.value(peers.black_scholes(*market), option)
        )
    assert np.abs(errors).max() < {"single": 3e-4, "double": 2e-4, "american": 1e-3}[kind]


def up_and_out_call(rate, dividend_yield, vol, expiry, strike, barrier):
    """By the method of images, in logarithms, so that it holds at any volatility."""
    s, drift = vol * expiry**0.5, (rate - dividend_yield - vol**2 / 2) * expiry
    k, b, value = np.log(strike / 100), np.log(barrier / 100), 0.0
    for centre, log_weight, sign in ((drift, 0.0, 1), (drift + 2 * b, 2 * drift * b / s**2, -1)):
        for power, amount in ((1, 100), (0, -strike)):
            masses = special.log_ndtr((np.array([k, b]) - centre) / s - power * s)
            value += (
                sign
                * amount
                * np.diff(np.exp(log_weight + power * (centre + s * s / 2) + masses))[0]
            )
    return np.exp(-rate * expiry) * value


def test_from_tiny_to_huge_volatilities_a_barrier_is_priced_rightly_or_warned_of():
    rng, warned = np.random.default_rng(0), []
    for _ in range(150):
        rate, dividend_yield = rng.uniform(-0.02, 0.1), rng.uniform(0, 0.05)
        vol, expiry = np.exp(rng.uniform(np.log([1e-6, 0.02]), np.log([3, 10])))
        forward, deviation = (
            100 * np.exp((rate - dividend_yield) * expiry),
            min(vol * expiry**0.5, 1),
        )
        barrier = max(forward, 100) * np.exp(rng.choice([deviation, 0.1]) * rng.uniform(0.1, 3))
        terms = expiry, min(forward * np.exp(deviation * rng.uniform(-3, 1)), 0.999 * barrier)
        book = lvjax.value(
            flat_job(100.0, rate, dividend_yield, vol), Option("call", *terms, upper=barrier)
        )
        warned.append(bool(book.warnings))
        if not book.warnings:
            exact = up_and_out_call(rate, dividend_yield, vol, *terms, barrier)
            assert book.price == pytest.approx(exact, abs=1e-3)
    assert 0 < np.mean(warned) < 0.4


@pytest.mark.parametrize("name", ["barrier_haug", "double_barrier_haug"])
def test_haugs_tables(market, name):
    for text in csv.DictReader((market / "reference" / f"{name}.csv").read_text().splitlines()):
        row = {key: float(cell) for key, cell in text.items()}
        terms = {key: row[key] for key in ("lower", "upper", "rebate") if key in row}
        if "barrier" in row:
            terms["upper" if row["up"] else "lower"] = row["barrier"]
        kind, knock = "call" if row["cp"] > 0 else "put", "in" if row["knock_in"] else "out"
        option = Option(kind, row["t"], row["strike"], knock=knock, **terms)
        model = flat(row["spot"], row["r"], row["q"], row["vol"])
        assert lvjax.price(model, option) == pytest.approx(row["value"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["in", "out"])
def test_american_barriers_agree_with_a_tree(knock):
    option = Option("put", 1.0, 105.0, exercise="american", upper=112.0, knock=knock, rebate=1.0)
    reference = peers.value(peers.black_scholes(100.0, 0.05, 0.02, 0.25), option)
    assert lvjax.price(flat(), option) == pytest.approx(reference, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"lower": 99.99}, {"lower": 99.0, "upper": 104.0}])
def test_greeks_next_to_a_barrier_have_no_spikes(terms):
    option = Option("call", 5 / 365, 100.0, **terms)
    for spot in (100.0, 100.3, 102.0):
        up, mid, down = (
            peers.value(peers.black_scholes(spot + h, 0.05, 0.02, 0.15), option)
            for h in (5e-3, 0, -5e-3)
        )
        risk = lvjax.greeks(flat_job(spot, vol=0.15), option)
        assert risk.delta == pytest.approx((up - down) / 1e-2, abs=2e-4)
        assert risk.gamma == pytest.approx((up - 2 * mid + down) / 25e-6, abs=5e-4)


def test_a_touched_barrier():
    plain = Option("put", 0.5, 100.0)
    out = dataclasses.replace(plain, lower=100.0, rebate=3.0)
    assert lvjax.price(flat(), out) == 3.0
    assert lvjax.price(flat(), dataclasses.replace(out, knock="in")) == lvjax.price(flat(), plain)


@pytest.mark.slow
def test_american_gamma_is_never_negative():
    strikes = np.r_[np.linspace(125, 150, 60), 100.0, 110, 120, 160]
    for expiry in (0.1, 2.0):
        puts = [
            Option("put", expiry, k, exercise="american")
            for k in 100 + (strikes - 100) * expiry**0.3
        ]
        risk = lvjax.greeks(flat_job(rate=0.08, dividend_yield=0.0), puts)
        assert risk.delta.min() == pytest.approx(-1)
        assert risk.gamma.min() > -1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [{}, {"exercise": "american"}, {"lower": 100.0}, {"upper": 120.0}]
)
@pytest.mark.parametrize(("vol", "expiry"), [(0.0, 1.0), (0.2, 0.0), (0.0, 0.0)])
def test_no_variance_gives_intrinsic_value_and_finite_greeks(terms, vol, expiry):
    for strike in (90.0, 100.0):
        risk = lvjax.greeks(flat_job(vol=vol), Option("call", expiry, strike, **terms))
        intrinsic = 100 * np.exp(-0.02 * expiry) - strike * np.exp(-0.05 * expiry)
        assert risk.price == pytest.approx(0 if "lower" in terms else intrinsic, abs=1e-9)
        assert np.isfinite([risk.delta, risk.gamma, risk.vega, risk.rho, risk.theta]).all()


@pytest.mark.parametrize("kind", ["call", "put"])
def test_five_greeks_match_black_scholes(kind):
    def closed_form(spot, vol, rate, expiry):
        forward = spot * jnp.exp((rate - 0.02) * expiry)
        sign = 1.0 if kind == "call" else -1.0
        return jnp.exp(-rate * expiry) * lvjax.black_price(forward, 105.0, expiry, vol, sign)

    point = 100.0, 0.25, 0.05, 0.75
    delta, vega, rho, decay = jax.jit(jax.grad(closed_form, (0, 1, 2, 3)))(*point)
    gamma = jax.jit(jax.hessian(closed_form))(*point)
    risk = lvjax.greeks(flat_job(), Option(kind, 0.75, 105.0))
    found = [risk.delta, risk.gamma, risk.vega, risk.rho, risk.theta]
    np.testing.assert_allclose(found, [delta, gamma, vega, rho, -decay], rtol=1e-3)
    assert risk.parameter_risk == pytest.approx(
        {"volatility": float(vega), "dividend_yield": -75 * float(delta)}, rel=1e-3
    )


def test_the_thesis_example_of_path_dependence():
    @pytree
    class Kinked(LocalVol):
        def variance(self, levels):
            vol = 0.18 - 7 / 6000 * jnp.clip(levels - 100, -30, 30)
            vol = jnp.where(levels <= 70, 0.21, vol)
            return lambda start, end: vol**2 * (end - start)[None]

    model = Kinked(Curve.flat(0.05), 90.0, 0.0, 800, 400)
    prices = lvjax.price(model, [Option("call", expiry, 100.0) for expiry in (1.0, 0.5, 0.25)])
    np.testing.assert_allclose(prices, [4.5802, 2.0325, 0.7303], atol=2e-3)


@pytest.mark.slow
def test_pde_and_monte_carlo_agree_on_a_skewed_surface():
    knots = np.linspace(-2.5, 2.5, 21)
    log_vols = np.log(0.2) - 0.6 * np.tanh(2 * knots)
    surface = np.ones(1), np.log(100) + knots[None], log_vols[None]
    model = SplineVol(Curve.flat(0.0), 100.0, 0.0, 800, 400, *surface)
    book = [Option("put", 1.0, 85.0, lower=1.0), Option("call", 1.0, 100.0, lower=90.0)]

    @jax.jit
    def simulate():
        steps, ends = 512, np.ones(512)

        def deviations(x):
            return model.local_vol(0.5, 100 * jnp.exp(x)) / steps**0.5, jnp.exp(-8 * x * x)

        table = approximate(deviations, -1.5 * ends, ends, 16)
        basket = Basket(jnp.full(1, 100.0), jnp.zeros(1), jnp.ones(1), table, None)
        none = np.zeros(2)
        barriers = Barriers(np.log([1.0, 90.0]), none + 12, np.zeros((2, steps + 1)), none, none)
        sampling = Sampling(paths=16384, sampler="antithetic")
        draws = make_draws(sampling, replicate_numbers(0), steps=steps - 1, factors=1, width=2)
        return option_values(
            basket, Payoffs(np.array([85.0, 100]), np.array([-1.0, 1]), barriers), draws
        )

    value, error = estimate(np.asarray(simulate()))
    assert (np.abs(value - lvjax.price(model, book)) < 3 * error).all()
    assert error.max() < 0.1


def test_price_works_under_jit_vmap_and_grad():
    def call(vol, strike):
        model = FlatVol(Curve.flat(0.0), 100.0, 0.0, 200, 80, vol)
        return lvjax.price(model, Option("call", 1.0, strike))

    def exact(vol, strike):
        return lvjax.black_price(100.0, strike, 1.0, vol)

    vols, strikes = np.array([0.1, 0.3]), np.array([95.0, 110.0])
    found, expected = (jax.jit(jax.vmap(jax.grad(f, (0, 1))))(vols, strikes) for f in (call, exact))
    np.testing.assert_allclose(found, expected, rtol=5e-3)
