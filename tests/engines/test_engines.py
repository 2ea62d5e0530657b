import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import lvjax
from lvjax.engines import pde, staged
from lvjax.engines.local_paths import Basket
from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.monte_carlo import Payoffs, Simulation, option_values
from lvjax.numerics.draws import Sampling, make_draws, replicate_numbers
from lvjax.numerics.grids import crowded_grid
from lvjax.numerics.interpolation import cubic_at
from lvjax.numerics.polynomial import Polynomial
from lvjax.pricing.book import estimate


@jax.jit(static_argnums=(0, 1, 2))
def call_by_pde(nodes, segments, stiff):
    """A call under a volatility that rises in time, with a total variance of 0.04."""
    one = jnp.ones(1)
    grid = jnp.exp(crowded_grid(-1.5 * one, 1.5 * one, 0 * one[None], 0.2 * one[None], nodes))
    stencil, shares = pde.Stencil.of(grid), jnp.diff(jnp.linspace(0, 1, segments + 1) ** 1.5)
    values, _ = pde.march(
        pde.ramp(grid, 1.07, 1.0),
        lambda share: stencil.generator(0.04 * share * grid**2),
        shares,
        pde.Scheme(4, stiff),
    )
    return cubic_at(grid, values, one[None])[0, 0]


@pytest.mark.parametrize(
    "grids",
    [
        [(100 * 2**n, 200, False) for n in range(3)],
        [(4000, 4 * 2**n, False) for n in range(3)],
        [(4000, 2 * 2**n, True) for n in range(3)],
    ],
    ids=["space", "crank-nicolson", "tr-bdf2"],
)
def test_the_pde_converges_at_second_order(grids):
    errors = np.abs([call_by_pde(*grid) - lvjax.black_price(1.0, 1.07, 1.0, 0.2) for grid in grids])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.25)


@pytest.mark.parametrize("drifts", [False, True])
def test_an_operator_multiplies_as_its_bands_do(drifts):
    rng = np.random.default_rng(1)
    grid, (variance, x) = rng.uniform(0.1, 1, (9, 4)).cumsum(axis=0), rng.uniform(0, 1, (2, 9, 4))
    held, drift = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool), rng.normal(0, 2, (9, 4))

    @jax.jit
    def both():
        operator = pde.Stencil.of(grid, held).generator(variance, drift if drifts else None, 0.3)
        return operator.times(x), operator.bands.times(x)

    np.testing.assert_allclose(*both(), atol=1e-13)


def table(coefficients, steps=16):
    return Polynomial(np.full(steps, 2.0), np.zeros(steps), np.tile(coefficients, (steps, 1)))


def test_one_tangent_gives_the_derivative_to_every_loading():
    shocks, loadings = np.random.default_rng(0).normal(size=(15, 1, 5)), np.array([0.5, 1.0, 2.0])

    @jax.jit
    def totals(own):
        found = Basket(jnp.ones(3), jnp.zeros(3), own, table([0.05, -0.02, 0.01, 0.01]), None).run(
            shocks, False
        )
        return jnp.stack([found.level, found.deviation])

    bumped = np.stack(
        [(totals(loadings + h) - totals(loadings - h)) / 2e-6 for h in 1e-6 * np.eye(3)], axis=-1
    )
    np.testing.assert_allclose(jax.jacrev(totals)(loadings), bumped, atol=1e-8)


@pytest.mark.slow
def test_the_staged_kernels_give_the_traced_engines_values_and_derivatives():
    sampling, strikes = Sampling(), np.linspace(4, 6, 5)
    basket = Basket(
        np.r_[0.0, np.ones(5)],
        np.zeros(6),
        np.linspace(0.2, 1, 6),
        table([0.02, -0.01, 0.005], 64),
        None,
    )
    simulation = Simulation(basket, Payoffs(strikes, np.where(strikes > 5, 1.0, -1.0)))

    def traced(loadings):
        draws = make_draws(sampling, replicate_numbers(0), steps=63, factors=1, width=8)
        values = option_values(basket._replace(loadings=loadings), simulation.payoffs, draws)
        return values.mean(axis=0), values

    slopes, values = jax.jit(jax.jacfwd(traced, has_aux=True))(basket.loadings)
    np.testing.assert_allclose(staged.values(simulation, sampling), values, atol=1e-13)
    np.testing.assert_allclose(staged.loading_slopes(simulation, sampling)[1], slopes, atol=1e-13)


@pytest.mark.parametrize(
    ("sampler", "precision"),
    [("sobol", "float64"), ("antithetic", "float64"), ("sobol", "float32")],
)
def test_standard_errors_are_honest(sampler, precision):
    basket = Basket(np.ones(1), np.zeros(1), np.ones(1), table([0.05, 0, 0]), None)
    sampling = Sampling(paths=2048, sampler=sampler, precision=precision)

    @jax.jit
    def simulate(groups):
        draws = make_draws(sampling, groups, steps=15, factors=1, width=1)
        return option_values(basket, Payoffs(np.array([1.05]), np.ones(1)), draws)

    value, error = np.transpose(
        [estimate(np.asarray(simulate(replicate_numbers(seed)))[:, 0]) for seed in range(200)]
    )
    scores = (value - lvjax.black_price(1.0, 1.05, 1.0, 0.2)) / error
    assert 0.9 <= np.mean(np.abs(scores) < stats.t.ppf(0.975, 15)) <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.chi2(20), stats.lognorm(0.1)], ids=["chi-square", "lognormal"]
)
def test_the_expansions_converge_and_stop_before_they_diverge(law):
    n = np.arange(1, 17)
    moments = np.cumprod(18.0 + 2 * n) if law.dist.name == "chi2" else np.exp(0.005 * n**2)
    x = law.ppf(np.linspace(0.02, 0.98, 25))
    for expand, exact in ((lvjax.edgeworth_density, law.pdf(x)), (lvjax.edgeworth_cdf, law.cdf(x))):
        *fixed, chosen = (expand(x, moments, order) for order in (2, 3, 4, 6, 16, None))
        errors = [np.abs(e.value - exact).max() / exact.max() for e in fixed]
        error = np.abs(chosen.value - exact).max()
        assert errors[0] > errors[1] > errors[2] > errors[3]
        assert error / exact.max() <= errors[3]
        assert error < 3 * chosen.error
        if law.dist.name == "lognorm":
            assert errors[4] > 100 * error / exact.max()


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_lognormal_steps_own_derivatives_are_those_of_its_formula(sign):
    def formula(x):
        d = jnp.log(x[0] / x[1]) / x[2] + x[2] / 2
        return sign * (x[0] * ndtr(sign * d) - x[1] * ndtr(sign * (d - x[2])))

    def derivatives(function):
        return jax.jit(jax.vmap(lambda x: (jax.grad(function)(x), jax.hessian(function)(x))))

    points = np.random.default_rng(0).uniform([0.5, 0.5, 0.02], [2, 2, 3], (50, 3))
    found = derivatives(lambda x: lognormal_value(*x, sign))(points)
    for own, expected in zip(found, derivatives(formula)(points), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-12)
