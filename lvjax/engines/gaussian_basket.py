"""Options on a basket of jointly lognormal assets that mostly move together, by quadrature.

Along the direction in which the basket moves, the integral is Jamshidian's closed form. The other
directions move it far less, and are integrated by Gauss and Hermite's rule. The assets are on the
first axis and the options on the last, where they fill the vector lanes. All but the last asset may
have a negative value, as the coupons of a swap with a negative strike do.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics.arrays import Floats, normal_cdf, normal_pdf, safe_sqrt

# The points in each further direction of the careful rule, by the number of those directions.
_POINTS = {0: (), 1: (24,), 2: (20, 10), 3: (16, 8, 5), 4: (12, 7, 5, 3, 3)}


class _Along(NamedTuple):
    """Calls in each scenario, shaped (scenarios, options)."""

    value: Array
    boundary: Array
    error: Array  # from what is left of the root search
    terms: Array  # each asset's value on the boundary of exercise, on a first axis
    density: Array  # of the basket there


def basket_calls(
    covariance: Array, values: Array, strikes: Array, rest: int
) -> tuple[Array, Array]:
    """E[max(sum_i values[i] X_i - strike, 0)] for E[X] = 1, and an estimate of its error.

    `covariance`, of the log X_i, is shaped (assets, assets, options or 1). The largest `rest`
    further directions each add a correction from three points. That is quick, and exact to rounding
    unless those directions matter; then the estimate says so, and `careful_calls` is the method.
    """
    random, main, others = _directions(covariance, values, jnp.abs(values), strikes, rest)
    growths = [jnp.exp(3**0.5 * column) for column in others]
    middles = [values * 6 / (4 + g + 1 / g) for g in growths]  # so that the rule keeps each mean
    ups = [middle * g for middle, g in zip(middles, growths, strict=True)]
    downs = [middle / g for middle, g in zip(middles, growths, strict=True)]
    scenarios = jnp.stack([values, *ups, *downs, *middles], axis=1)
    calls = _along(main[:, None], scenarios, jnp.where(random, strikes, 1.0)[None], 4)
    up, down, middle = calls.value[1:].reshape(3, rest, len(strikes))
    corrections = (up + down + 4 * middle) / 6 - calls.value[:1]
    value = calls.value[0] + corrections.sum(axis=0)
    # The rule misses the sixth order in a direction. Each order is smaller than the last by about
    # the square of that direction's loading, or of how far it moves the boundary.
    size = (jnp.abs(corrections) + jnp.abs(up - down) * 1e-2).sum(axis=0)
    ratio = sum((column**2).max(axis=0) for column in others) + size / jnp.maximum(
        calls.value[0], 1e-300
    )
    error = size * jnp.minimum(10 * ratio ** (2 if rest == 1 else 1), 1.0) + calls.error.max(axis=0)
    error += jnp.abs(corrections[-1]) if rest > 2 else 0.0
    return _finished(random, value, error, values, strikes)


def careful_calls(
    covariance: Array, values: Array, strikes: Array, rest: int
) -> tuple[Array, Array]:
    """As `basket_calls`, on a full grid in the further directions.

    The directions are those that matter on the boundary of exercise. What variance they leave
    is added in second order, and a share of that is the estimated error.
    """
    random, main, _ = _directions(covariance, values, jnp.abs(values), strikes, 0)
    held = jnp.where(random, strikes, 1.0)[None]
    on_boundary = _along(main[:, None], values[:, None], held, 8).terms[:, 0]
    weights = lax.stop_gradient(
        jnp.abs(on_boundary) / (jnp.abs(on_boundary).max(axis=0, keepdims=True) + 1e-300)
    )
    nodes, shares = _grid(rest)
    random, main, others = _directions(
        covariance, values, weights + 1e-30, strikes, nodes.shape[1], principal=True
    )
    loadings = jnp.reshape(jnp.array(others), (nodes.shape[1], *main.shape))
    growth = jnp.exp(
        jnp.einsum("sr,rao->aso", nodes, loadings) - 0.5 * (loadings**2).sum(axis=0)[:, None]
    )
    calls = _along(main[:, None], values[:, None] * growth, held, 8)
    left = covariance - sum(column[:, None] * column[None] for column in (main, *others))
    variance = jnp.einsum("aso,abo,bso->so", calls.terms, jnp.expm1(left), calls.terms)
    second_order = shares @ (0.5 * variance * calls.density)
    value = jnp.asarray(shares @ calls.value + second_order)
    error = 0.05 * jnp.abs(second_order) + shares @ calls.error
    return _finished(random, value, error, values, strikes)


def half_space(
    covariance: Array, direction: Array, values: Array, strikes: Array
) -> tuple[Array, Array]:
    """For calls exercised on the half-space direction . log X > y: the best y in deviations, and what
    that loses in second order. `covariance` is shaped (assets, assets), and `values` (assets, options)."""
    moves = covariance @ direction
    deviation = safe_sqrt(direction @ moves) + 1e-100
    main = moves / deviation
    calls = _along(main[:, None, None], values[:, None], strikes[None], 6)
    terms, left = calls.terms[:, 0], jnp.expm1(covariance - jnp.outer(main, main))
    loss = 0.5 * jnp.einsum("ao,ab,bo->o", terms, left, terms) * calls.density[0]
    return calls.boundary[0] - 0.5 * direction @ jnp.diagonal(covariance) / deviation, loss


def _finished(
    random: Array, value: Array, error: Array, values: Array, strikes: Array
) -> tuple[Array, Array]:
    intrinsic = jnp.maximum(values.sum(axis=0) - strikes, 0.0)
    return jnp.where(random, value, intrinsic), lax.stop_gradient(jnp.where(random, error, 0.0))


def _directions(
    covariance: Array,
    values: Array,
    weights: Array,
    strikes: Array,
    rest: int,
    principal: bool = False,
) -> tuple[Array, Array, list[Array]]:
    """Which options are random; the loadings on the weighted basket; and those on `rest` more shocks.

    Each further shock is what is left of the asset that matters most or, if `principal`, of the
    combination that does, by the power method.
    """

    def times(vector: Array, found: list[Array]) -> Array:
        product = (covariance * vector[:, None]).sum(axis=0)
        return product - sum(
            column * (column * vector).sum(axis=0, keepdims=True) for column in found
        )

    moves = times(weights, [])
    deviation = safe_sqrt((weights * moves).sum(axis=0))
    random = (deviation > 1e-12) & (strikes > 0)
    found = [jnp.where(random[None], moves / jnp.where(random, deviation, 1.0)[None], 1.0)]
    assets = jnp.arange(len(values))
    left = covariance[assets, assets] - found[0] ** 2
    for _ in range(rest):
        vector = 1.0 * (assets[:, None] == jnp.argmax(left * weights, axis=0)[None])
        for _ in range(2 * principal):
            vector = weights * times(vector, found)
            vector = lax.stop_gradient(
                vector / (jnp.abs(vector).sum(axis=0, keepdims=True) + 1e-300)
            )
        row = times(vector, found)
        size = (row * vector).sum(axis=0, keepdims=True)
        sizeable = random[None] & (
            size > 1e-12 * deviation[None] ** 2 / weights.sum(axis=0, keepdims=True) ** 2
        )
        found.append(jnp.where(sizeable, row * lax.rsqrt(jnp.where(sizeable, size, 1.0)), 0.0))
        left -= found[-1] ** 2
    return random, found[0], found[1:]


def _along(loadings: Array, values: Array, strikes: Array, steps: int) -> _Along:
    """Calls on sum_i values[i] exp(loadings[i] z - loadings[i]^2 / 2), for a normal z.

    `values` is shaped (assets, scenarios, options). The boundary is where what is received equals
    what is paid, the strike and any negative values. The log of their ratio is nearly linear in z.
    """
    levels = values * jnp.exp(-0.5 * loadings**2)

    def newton(z: Array, levels: Array, loadings: Array, strikes: Array) -> Array:
        terms = levels * jnp.exp(z[None] * loadings)
        received, paid = jnp.where(terms > 0, terms, 0.0), jnp.where(terms > 0, 0.0, -terms)
        gain, cost = received.sum(axis=0) + 1e-100, paid.sum(axis=0) + strikes
        slope = (received * loadings).sum(axis=0) / gain - (paid * loadings).sum(axis=0) / cost
        return jnp.clip(z - jnp.log(gain / cost) / jnp.maximum(slope, 1e-15), -15.0, 15.0)

    # The value is stationary in z, so a last step from a fixed point carries all of its derivatives
    # up to the third.
    held = lax.stop_gradient((levels, loadings, strikes))
    near = lax.fori_loop(0, steps - 1, lambda _, z: newton(z, *held), jnp.zeros(values.shape[1:]))
    z = newton(near, levels, loadings, strikes)
    terms = levels * jnp.exp(z[None] * loadings)
    value = (values * normal_cdf(loadings - z[None])).sum(axis=0) - strikes * normal_cdf(-z)
    slope = jnp.abs((terms * loadings).sum(axis=0)) + 1e-100
    error = normal_pdf(z) * (terms.sum(axis=0) - strikes) ** 2 / slope
    inside = jnp.abs(z) < 15
    return _Along(
        value,
        z,
        jnp.where(inside, error, 0.0),
        terms,
        jnp.where(inside, normal_pdf(z) / slope, 0.0),
    )


@functools.cache
def _grid(rest: int) -> tuple[Floats, Floats]:
    """The nodes, shaped (scenarios, directions), and weights of a product rule."""
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in _POINTS[rest]]
    nodes = np.array(list(itertools.product(*(x for x, _ in rules))))
    weights = np.array(list(itertools.product(*(w / w.sum() for _, w in rules)))).prod(axis=1)
    return nodes[weights > 1e-13], weights[weights > 1e-13]
