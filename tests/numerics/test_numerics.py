import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, stats

from lvjax.calibration.problem import Controls
from lvjax.calibration.search import minimise, minimise_residuals, optimum_slopes
from lvjax.numerics import draws, tridiagonal
from lvjax.numerics.arrays import decay_integral
from lvjax.numerics.grids import crowded_grid, segment_times, twin_grid
from lvjax.numerics.interpolation import spline_at, spline_curvatures
from lvjax.numerics.least_squares import (
    Quadratic,
    Tolerance,
    advance,
    at_optimum,
    begin,
    method_for,
)
from lvjax.numerics.levenberg import levenberg_marquardt
from lvjax.numerics.polynomial import Polynomial, approximate, series
from lvjax.numerics.quantile import normal_quantile
from lvjax.numerics.roots import increasing_root
from lvjax.numerics.tridiagonal import Bands, extrapolated_solves


def test_both_tridiagonal_solvers_and_their_derivatives_match_a_dense_solve():
    below, diagonal, above, b = np.random.default_rng(0).uniform(-1, 1, (4, 9, 1))
    below[0] = above[-1] = 0

    def dense(d):
        return jnp.linalg.solve(
            jnp.diag(d[:, 0] + 3) + np.diag(below[1:, 0], -1) + np.diag(above[:-1, 0], 1), b
        )

    def banded(d):
        return tridiagonal.solver(tridiagonal.Bands(below, d + 3, above))(b)

    for derivative in (lambda f: f, jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            *(jax.jit(derivative(f))(diagonal) for f in (banded, dense)), atol=1e-13
        )
    np.testing.assert_allclose(
        tridiagonal._vendor_solve(tridiagonal.Bands(below, diagonal + 3, above), b), dense(diagonal)
    )


def test_a_padded_spline_is_scipys_natural_spline():
    knots, values = np.array([0, 1, 2.5, 3, 3, 3]), np.array([1, -1, 0.5, 2, 9, 9])
    x = np.linspace(0, 3, 31)
    found = jax.jit(
        lambda: spline_at(
            knots, values, spline_curvatures(knots[:, None], values[:, None])[:, 0], x
        )
    )()
    np.testing.assert_allclose(
        found, interpolate.CubicSpline(knots[:4], values[:4], bc_type="natural")(x), atol=1e-13
    )


@pytest.mark.slow
def test_a_polynomial_that_fits_badly_still_differentiates_like_a_refit():
    def at_points(peak):
        def spike(x):
            values = 1 + 1 / (1 + 400 * (x - peak) ** 2)
            return values, jnp.exp(-((x - peak) ** 2)) / values**2

        table = approximate(spike, jnp.full(1, -1.0), jnp.full(1, 1 + peak), 6)
        return jax.tree.map(lambda field: field[0], table)(jnp.linspace(-0.9, 0.9, 7))

    refits = (at_points(0.2 + 1e-6) - at_points(0.2 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(at_points))(0.2), refits, atol=1e-7)


def test_segments_land_on_every_date_inside():
    rng, make = np.random.default_rng(2), jax.jit(segment_times, static_argnums=(3, 4))
    for _ in range(50):
        dates, end = np.sort(rng.exponential(1, 8)), rng.uniform(0.01, 3)
        times = np.asarray(make(jnp.asarray(end), jnp.zeros(()), dates, 10, 2.0))
        assert (np.diff(times) < 0).all()
        assert all(np.abs(times - date).min() < 1e-12 for date in (0, end, *dates[dates < end]))


@pytest.mark.parametrize("sampler", ["sobol", "antithetic"])
def test_shocks_are_standard_normal_whatever_the_chunks(sampler):
    def shocks(width):
        sampling, groups = draws.Sampling(paths=4096, sampler=sampler), draws.replicate_numbers(3)
        recipe = draws.make_draws(sampling, groups, steps=7, factors=1, width=width)
        chunks = np.asarray(jax.jit(lambda d: jax.lax.map(d.shocks, jnp.arange(d.chunks)))(recipe))
        chunks = chunks.reshape(recipe.chunks, 7, 16, -1)
        return np.moveaxis(chunks, 0, 2).reshape(7, -1)

    whole = shocks(1)
    np.testing.assert_allclose(whole, shocks(256), atol=1e-14)
    np.testing.assert_allclose(np.cov(whole), np.eye(7), atol=0.08)
    assert stats.kstest(whole[3], "norm").pvalue > 0.01


def test_the_normal_quantile_is_scipys_from_the_first_integer_to_the_last():
    ends = np.r_[np.arange(1000), 2**31 - 1 - np.arange(1000)]
    spread = np.r_[np.geomspace(1, 2**31 - 1, 5000), np.linspace(0, 2**31 - 1, 5000)]
    lower = np.r_[ends, spread].astype(np.uint32)
    exact = stats.norm.ppf((lower + 0.5) / 2**32)
    found = jax.jit(normal_quantile)(np.stack([lower, ~lower]))
    np.testing.assert_allclose(found, [exact, -exact], rtol=0, atol=1e-12)


def test_the_bridge_is_orthogonal_and_its_first_normal_fixes_the_end():
    bridge = draws.bridge_matrix(13)
    np.testing.assert_allclose(bridge @ bridge.T, np.eye(13), atol=1e-14)
    np.testing.assert_allclose(bridge.sum(axis=0), 13**0.5 * np.eye(13)[0], atol=1e-14)


TIMES = np.linspace(0, 2, 6)
LEVELS = np.array([2.2, 1.1, 1.3, 0.2, 0.6, 0.1])


def decay(x, levels):
    return x[0] * jnp.exp(x[1] * TIMES) - levels


def scipy_fit(levels):
    return optimize.least_squares(
        lambda x: x[0] * np.exp(x[1] * TIMES) - levels,
        [1.0, 0.0],
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
        jac="cs",
    ).x


@pytest.mark.parametrize("name", ["levenberg-marquardt", "lbfgs", "adam"])
def test_each_optimiser_reaches_scipys_optimum(name):
    method = method_for(name)
    search = jax.jit(
        lambda x: advance(
            decay, LEVELS, begin(x, method), method, method.iterations, Tolerance(1e-9)
        )
    )(np.array([1.0, 0.0]))
    assert search.converged
    np.testing.assert_allclose(search.best, scipy_fit(LEVELS), atol=2e-4)


def test_the_optimum_differentiates_like_a_refit_despite_large_residuals():
    slopes = jax.jit(jax.jacrev(lambda levels: at_optimum(decay, scipy_fit(LEVELS), levels)))(
        LEVELS
    )
    refits = [(scipy_fit(LEVELS + h) - scipy_fit(LEVELS - h)) / 2e-3 for h in 1e-3 * np.eye(6)]
    np.testing.assert_allclose(slopes, np.transpose(refits), atol=2e-5)
    staged = optimum_slopes(lambda x, data: decay(x, data[1]), scipy_fit(LEVELS), None, LEVELS, 10)
    np.testing.assert_allclose(staged, slopes, atol=1e-8)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["numpy", "traced"])
def test_a_search_that_finds_no_root_says_so(run):
    def roots(targets):
        return increasing_root(lambda x: x**3 + x + 5 * (x > 1) - targets, np.zeros(4), -2.0, 2.0)

    np.testing.assert_allclose(
        run(roots)(np.array([0.625, 4.0, 99.0, -99.0])), [0.5, *[np.nan] * 3]
    )


@pytest.mark.parametrize("nodes", [5, 16, 37, 400])
def test_a_lone_system_is_solved_as_it_is_in_a_batch(nodes):
    rng = np.random.default_rng(nodes)
    below, above, x = -50 * rng.uniform(0, 1, (3, nodes, 1))
    below[0] = above[-1] = 0
    diagonal, beyond = 1 - below - above, np.array([0.0, 1.0, 1.0])
    matrix = np.diag(diagonal[:, 0]) + np.diag(below[1:, 0], -1) + np.diag(above[:-1, 0], 1)
    expected = x
    for c in beyond:
        expected = (1 + c) * np.linalg.solve(matrix, expected) - c * expected
    for width in (1, 2):
        *bands, start = (np.tile(column, width) for column in (below, diagonal, above, x))
        found = jax.jit(extrapolated_solves)(Bands(*bands), start, beyond)
        np.testing.assert_allclose(found[:, :1], expected, atol=1e-11)


def kinked(x):
    """Least at the kink, x = 0, though a Gauss-Newton step always promises more."""
    return Quadratic.of(
        np.r_[1e-2 + 1e-3 * np.abs(x), x + 5e-6], np.array([1e-3 * np.sign(x), [1.0]])
    )


def circular_valley(x, _):
    return jnp.append(x @ x - 1, 0.01 * (x - jnp.array([0.0, 2.0])))


def test_newton_steps_follow_a_narrow_curved_valley_to_its_end():
    controls = Controls(method_for("levenberg-marquardt"), 200)
    plain, newton = (
        minimise_residuals(
            circular_valley, None, np.array([0.6, -0.8]), controls, "", 1e-9, newton_from=n
        )
        for n in (None, 10)
    )
    assert newton.converged
    assert 10 < newton.iterations < plain.iterations / 2
    np.testing.assert_allclose(newton.best, [0, 1 + 0.01**2 / 4], atol=1e-7)


def test_a_search_that_stalls_on_a_kink_ends_only_at_the_rough_resolution():
    controls = Controls(method_for("levenberg-marquardt"), 200)
    exact, rough = (
        minimise(kinked, np.ones(1), controls, "", Tolerance(1e-6), r) for r in (0, 1e-4)
    )
    assert not exact.converged
    assert rough.converged
    assert rough.iterations < 10
    assert abs(rough.best[0]) < 1e-4


@pytest.mark.parametrize("degree", [2, 3, 12, 17, 24])
def test_both_modes_differentiate_a_clamped_polynomial_as_differences_do(degree):
    rng = np.random.default_rng(degree)
    x, weights = rng.uniform(-2, 2, (2, 3, 40))
    fields = np.r_[0.7, 0.1, rng.normal(size=degree + 1) / np.arange(1, degree + 2) ** 2, 0.0]

    def total(own, reverse_only=False):
        shape = Polynomial(own[0], own[1], own[2:-1], reverse_only=reverse_only)
        return (weights * shape(x + own[-1])).sum()

    value, steps = jax.jit(total), 1e-7 * np.eye(len(fields))
    differences = [(value(fields + h) - value(fields - h)) / 2e-7 for h in steps]
    forward = jax.jit(jax.jacfwd(total))(fields)
    np.testing.assert_allclose(forward, differences, atol=1e-6)
    np.testing.assert_allclose(
        jax.jit(jax.grad(lambda own: total(own, True)))(fields), forward, atol=1e-11
    )


def test_a_polynomial_of_high_degree_has_coefficients_no_larger_than_its_values():
    def sharp(x):
        return 1 / (1 + 25 * x**2), np.ones_like(x)

    table, x = approximate(sharp, -np.ones(1), np.ones(1), 24), np.linspace(-1, 1, 101)
    assert np.abs(table.coefficients).max() < 1  # in powers of x, they would pass 1e5
    np.testing.assert_allclose(series(table.coefficients[0], x), sharp(x)[0], atol=0.01)


def test_a_failed_step_of_levenberg_marquardt_is_never_tried_again():
    optimizer, x = levenberg_marquardt(), np.zeros(2)
    model = {"curvature": np.array([[2.0, 1.0], [1.0, 3.0]]), "value": np.float64(1.0)}
    first, state = optimizer.update(np.array([1.0, -1.0]), optimizer.init(x), x, **model)
    second, _ = optimizer.update(np.ones(2), state, x + first, **model | {"value": np.float64(2.0)})
    assert 0.3 < np.linalg.norm(first + second) / np.linalg.norm(first) < 0.7


def test_the_grid_in_closed_form_is_evenly_spaced_in_rank_and_is_the_one_found_by_search():
    rng = np.random.default_rng(0)
    low, high = -rng.uniform(0.01, 9, 50), rng.uniform(0.01, 9, 50)
    centres, width = rng.uniform(low, high, (2, 50)), (high - low) * 10 ** rng.uniform(-3, 0, 50)
    centres[1, :10], centres[1, 10:20] = centres[0, :10], high[10:20]
    grid = np.asarray(jax.jit(twin_grid, static_argnums=4)(low, high, centres, width, 200))
    np.testing.assert_allclose(grid[[0, -1]], [low, high], atol=1e-12)
    steps = np.diff(np.arcsinh((grid[:, None] - centres) / width).sum(axis=1), axis=0)
    np.testing.assert_allclose(steps / steps[0], 1, rtol=1e-9)
    searched = crowded_grid(low, high, centres, np.stack([width, width]), 200)
    assert (np.abs(searched - grid) < 0.01 * np.gradient(grid, axis=0)).all()


def test_the_decay_integral_and_two_derivatives_are_smooth_through_zero():
    rates = np.r_[0, np.outer([1, -1], [1e-9, 1e-4, 0.00499, 0.00501, 0.3]).ravel()]
    function = functools.partial(decay_integral, time=2.0)
    for order, tolerance in enumerate((1e-15, 1e-12, 1e-9)):
        exact = [
            integrate.quad(lambda t, a=a, n=order: (-t) ** n * np.exp(-a * t), 0, 2)[0]
            for a in rates
        ]
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(rates), exact, rtol=tolerance)
        function = jax.grad(function)
