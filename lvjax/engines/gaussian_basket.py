"""Options on a basket of jointly lognormal assets that mostly move together, by quadrature."""

import jax.numpy as jnp
from jax import Array, lax

from lvjax.numerics.arrays import normal_cdf, safe_sqrt


def basket_call(covariance: Array, values: Array, strike: Array, rest: int) -> tuple[Array, Array]:
    """E[max(sum_i values[i] X_i - strike, 0)] for E[X] = 1, and an estimate of its error.

    Along the direction in which the basket moves, the integral is Jamshidian's closed form. The
    other directions move the basket only in second order. The largest `rest` of them each add a
    correction by three-point Gauss-Hermite quadrature.
    """
    moves = covariance @ values
    deviation = safe_sqrt(values @ moves)
    random = (deviation > 1e-12) & (strike > 0)
    main = jnp.where(random, moves / jnp.where(random, deviation, 1.0), 1.0)
    # Pivoted Cholesky columns of what is left, the pivot being the asset that matters most.
    left, columns = covariance - jnp.outer(main, main), [jnp.zeros_like(main)]
    for _ in range(rest):
        pivot = jnp.argmax(jnp.diagonal(left) * jnp.abs(values))
        size = left[pivot, pivot]
        sizeable = random & (size > 1e-12 * deviation**2)
        columns.append(
            jnp.where(sizeable, left[pivot] / jnp.sqrt(jnp.where(sizeable, size, 1.0)), 0.0)
        )
        left -= jnp.outer(columns[-1], columns[-1])
    sides = jnp.stack([columns[0], *columns[1:], *(-column for column in columns[1:])])
    growth = jnp.exp(3**0.5 * sides)
    middles = values[None] * 6 / (4 + growth + 1 / growth)  # so that the rule keeps each mean
    scenarios = jnp.concatenate([middles * growth, middles[1 : rest + 1]])
    calls = _along(main, scenarios, jnp.where(random, strike, 1.0))
    up, down, middle = calls[1:].reshape(3, rest)
    corrections = (up + down + 4 * middle) / 6 - calls[0]
    value = jnp.where(random, calls[0] + corrections.sum(), jnp.maximum(values.sum() - strike, 0.0))
    error = 0.05 * jnp.abs(corrections).sum() + (jnp.abs(corrections[-1]) if rest > 2 else 0.0)
    return value, jnp.where(random, error, 0.0)


def _along(loadings: Array, values: Array, strike: Array) -> Array:
    """Calls on sum_i values[k, i] exp(loadings[i] z - loadings[i]^2 / 2), for a normal z."""
    levels = values * jnp.exp(-0.5 * loadings**2)[None]

    def newton(_: int, z: Array) -> Array:
        terms = levels * jnp.exp(z[:, None] * loadings[None])
        total = jnp.maximum(terms.sum(axis=1), 1e-300)
        return jnp.clip(z - jnp.log(total / strike) * total / (terms @ loadings), -40.0, 40.0)

    z = lax.fori_loop(0, 4, newton, jnp.zeros(len(values)))
    return (values * normal_cdf(loadings[None] - z[:, None])).sum(axis=1) - strike * normal_cdf(-z)
