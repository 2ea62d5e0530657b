"""Options on a basket of jointly lognormal assets that mostly move together, by quadrature.

The assets are on the first axis and the options on the last, where they fill the vector lanes.
"""

import jax.numpy as jnp
from jax import Array, lax

from lvjax.numerics.arrays import normal_cdf, safe_sqrt


def basket_calls(
    covariance: Array, values: Array, strikes: Array, rest: int
) -> tuple[Array, Array]:
    """E[max(sum_i values[i] X_i - strike, 0)] for E[X] = 1, and an estimate of its error.

    `covariance`, of the log X_i, is shaped (assets, assets, options or 1).

    Along the direction in which the basket moves, the integral is Jamshidian's closed form. The
    other directions move the basket only in second order. The largest `rest` of them each add a
    correction by three-point Gauss-Hermite quadrature.
    """
    moves = (covariance * values[:, None]).sum(axis=0)
    deviation = safe_sqrt((values * moves).sum(axis=0))
    random = (deviation > 1e-12) & (strikes > 0)
    main = jnp.where(random[None], moves / jnp.where(random, deviation, 1.0)[None], 1.0)
    # Pivoted Cholesky columns of what is left, the pivot being the asset that matters most.
    assets, found = jnp.arange(len(values)), [main]
    left = covariance[assets, assets] - main**2
    for _ in range(rest):
        pivot = jnp.argmax(left * jnp.abs(values), axis=0)[None]
        row = jnp.take_along_axis(covariance, pivot[None], axis=0)[0]
        row -= sum(column * jnp.take_along_axis(column, pivot, axis=0) for column in found)
        size = jnp.take_along_axis(left, pivot, axis=0)
        sizeable = random[None] & (size > 1e-12 * deviation[None] ** 2)
        found.append(jnp.where(sizeable, row * lax.rsqrt(jnp.where(sizeable, size, 1.0)), 0.0))
        left -= found[-1] ** 2
    growths = [jnp.exp(3**0.5 * column) for column in found[1:]]
    middles = [values * 6 / (4 + g + 1 / g) for g in growths]  # so that the rule keeps each mean
    ups = [middle * g for middle, g in zip(middles, growths, strict=True)]
    downs = [middle / g for middle, g in zip(middles, growths, strict=True)]
    scenarios = jnp.stack([values, *ups, *downs, *middles], axis=1)
    calls = _along(main[:, None], scenarios, jnp.where(random, strikes, 1.0)[None])
    up, down, middle = calls[1:].reshape(3, rest, len(strikes))
    corrections = (up + down + 4 * middle) / 6 - calls[:1]
    intrinsic = jnp.maximum(values.sum(axis=0) - strikes, 0.0)
    value = jnp.where(random, calls[0] + corrections.sum(axis=0), intrinsic)
    error = 0.05 * jnp.abs(corrections).sum(axis=0)
    error += jnp.abs(corrections[-1]) if rest > 2 else 0.0
    return value, jnp.where(random, error, 0.0)


def _along(loadings: Array, values: Array, strikes: Array) -> Array:
    """Calls on sum_i values[i] exp(loadings[i] z - loadings[i]^2 / 2), for a normal z.

    `values` is shaped (assets, scenarios, options), and the result (scenarios, options).
    """
    levels = values * jnp.exp(-0.5 * loadings**2)

    def newton(z: Array, terms: Array) -> Array:
        total = jnp.maximum(terms.sum(axis=0), 1e-300)
        slope = (terms * loadings).sum(axis=0)
        return jnp.clip(z - jnp.log(total / strikes) * total / slope, -40.0, 40.0)

    first = newton(jnp.zeros(values.shape[1:]), levels)
    z = lax.fori_loop(0, 3, lambda _, z: newton(z, levels * jnp.exp(z[None] * loadings)), first)
    return (values * normal_cdf(loadings - z[None])).sum(axis=0) - strikes * normal_cdf(-z)
