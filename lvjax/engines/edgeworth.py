"""The Edgeworth expansion of a density and of a distribution, from moments alone.

The series is asymptotic: its terms shrink and then grow. Cumulants taken from raw moments also
lose digits fast. So the order is chosen where the terms and the rounding together are smallest.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.numerics.arrays import Floats, Real, normal_cdf, normal_pdf


class Expansion(NamedTuple):
    """A value, the highest cumulant that went into it, and an estimate of its error."""

    value: Array
    order: Array
    error: Array


def edgeworth_density(x: Real, moments: Any, order: int | None = None) -> Expansion:
    """The density at x from `moments` = E[X], E[X^2], ...; the order is chosen unless given."""
    return _expand(x, moments, order, integrated=False)


def edgeworth_cdf(x: Real, moments: Any, order: int | None = None) -> Expansion:
    """P(X <= x) by the integrated expansion. The arguments are those of `edgeworth_density`."""
    return _expand(x, moments, order, integrated=True)


def _expand(x: Real, moments: Any, order: int | None, integrated: bool) -> Expansion:
    raw = jnp.asarray(moments, float)
    if raw.ndim != 1 or len(raw) < 2 or not 2 <= (order or 2) <= len(raw):
        raise InputError("Give two or more moments, and an order from 2 to their number.")
    central, rounding = _centred(jnp.append(1.0, raw), raw[0])
    deviation = jnp.sqrt(central[2])
    # The order is judged over the whole body of the distribution, so it does not depend on x.
    z = jnp.append(jnp.ravel((x - raw[0]) / deviation), np.linspace(-3, 3, 13))
    terms = series(z, central, integrated) / (1.0 if integrated else deviation)
    sizes = jnp.abs(terms[:, -13:]).max(axis=1)
    best = truncate(terms[:, :-13], sizes, rounding / (1.0 if integrated else deviation), order)
    return best._replace(value=best.value.reshape(jnp.shape(x)))


def _centred(raw: Array, mean: Real) -> tuple[Array, Array]:
    """Central moments from raw ones, and the rounding error of each standardised series term."""
    n = np.arange(len(raw))
    binomials = np.array([[math.comb(k, j) for j in n] for k in n], float)
    powers = jnp.cumprod(jnp.append(1.0, jnp.full(len(raw) - 1, -mean)))
    parts = binomials * powers[np.maximum(n[:, None] - n, 0)] * raw[None]
    central = parts.sum(axis=1)
    root_factorials = np.sqrt([float(math.factorial(k)) for k in n])
    rounding = 1e-15 * jnp.abs(parts).sum(axis=1) / central[2] ** (n / 2) / root_factorials
    return central, rounding[2:]


def series(z: Array, central: Array, integrated: bool) -> Array:
    """The terms of orders 2, 3, ... at the standardised points z, shaped (orders, points).

    With scaled cumulants l_k, exp(sum_r l_(r+2) t^(r+2) e^r / (r+2)!) is expanded in e. Then t^n
    stands for He_n(z) times the normal density, or -He_(n-1)(z) times it once integrated.
    """
    top = len(central) - 1
    moments = central / central[2] ** (np.arange(top + 1) / 2)
    cumulants = jnp.zeros(top + 1)
    for k in range(2, top + 1):
        weights = np.array([math.comb(k - 1, j - 1) for j in range(1, k)], float)
        cumulants = cumulants.at[k].set(
            moments[k] - (weights * cumulants[1:k]) @ moments[k - 1 : 0 : -1]
        )
    degree = 3 * (top - 2) + 1
    polynomials = [jnp.asarray(np.eye(degree)[0])]
    for s in range(1, top - 1):
        shifted = jnp.stack([jnp.roll(polynomials[s - r], r + 2) for r in range(1, s + 1)])
        weights = np.array([r / s / math.factorial(r + 2) for r in range(1, s + 1)])
        polynomials.append((weights * cumulants[3 : s + 3]) @ shifted)
    hermite = [jnp.ones_like(z), z]
    for n in range(1, degree):
        hermite.append(z * hermite[n] - n * hermite[n - 1])
    shapes = jnp.stack(hermite) * normal_pdf(z)[None]
    shapes = jnp.concatenate([normal_cdf(z)[None], -shapes]) if integrated else shapes
    return jnp.stack(polynomials) @ shapes[:degree]


def truncate(terms: Array, sizes: Array, rounding: Array, order: int | None = None) -> Expansion:
    """Sum `terms` to the given order, or else to where the estimated error is least.

    The error of a partial sum is the larger of its last term and the next, plus its rounding.
    """
    errors = jnp.maximum(sizes, jnp.append(sizes[1:], 0.0)) + jnp.cumsum(rounding)
    errors = jnp.where(jnp.isfinite(errors), errors, jnp.inf)
    last = jnp.argmin(errors) if order is None else jnp.asarray(order - 2)
    kept = (np.arange(len(terms)) <= last).reshape(-1, *[1] * (terms.ndim - 1))
    return Expansion(jnp.where(kept, terms, 0.0).sum(axis=0), last + 2, errors[last])


def affordable_order(assets: int, most_terms: int, highest: int = 9) -> int:
    """The highest order whose moments need at most `most_terms` transforms."""
    fitting = (
        n for n in range(highest, 0, -1) if math.comb(assets + n, n) * (assets + 1) <= most_terms
    )
    return next(fitting, 0)


def basket_call(
    log_moment: Callable[[Array], Array], values: Array, strike: Array, order: int
) -> Expansion:
    """A call on sum_i values[i] X_i, as sum_i values[i] P_i(exercise) - strike P(exercise).

    log_moment(z) = log E[prod X_i^z_i], with the assets on the last axis. Whole powers give the
    basket's moments under each asset's measure, and those give each chance of exercise.
    """
    count, total = len(values), values.sum()
    powers, multinomials = _powers(count, order)
    measures = jnp.eye(count + 1, count)
    excess = jnp.expm1(log_moment(measures[:, None] + powers[None]).real)
    monomials = jnp.cumprod(jnp.tile(values / total, (order + 1, 1)).at[0].set(1.0), axis=0)
    weights = multinomials * monomials[powers.astype(int), np.arange(count)].prod(axis=1)
    by_order = (powers.sum(axis=1)[:, None] == np.arange(order + 1)) * weights[:, None]

    def exercise_terms(surplus: Array) -> tuple[Array, Array]:
        # The moments are carried as their excess over 1, which keeps a few more digits.
        mean = surplus[1]
        about_one, rounding = (
            _centred(surplus.at[0].set(0.0), 1.0)[0].at[0].set(1.0),
            jnp.abs(surplus).max(),
        )
        central = _centred(about_one, mean)[0]
        deviation = jnp.sqrt(jnp.maximum(central[2], 1e-30))
        z = jnp.clip((strike / total - 1 - mean) / deviation, -30, 30) + np.array([0.0, -0.5, 0.5])
        n = np.arange(2, order + 1)
        root_factorials = np.sqrt([float(math.factorial(k)) for k in n])
        noise = 2e-16 * rounding * (2 / deviation) ** n / root_factorials * normal_pdf(z[0] / 2)
        return series(z, central.at[2].set(deviation**2), integrated=True), noise

    terms, noise = jax.vmap(exercise_terms)(excess @ by_order)
    amounts = jnp.append(values, -strike)
    prices = -jnp.tensordot(amounts, terms, axes=1)
    best = truncate(prices[:, 0], jnp.abs(prices).max(axis=1), jnp.abs(amounts) @ noise)
    return best._replace(value=best.value + total - strike)


@functools.cache
def _powers(count: int, order: int) -> tuple[Floats, Floats]:
    """Every tuple of powers whose sum is at most `order`, and its multinomial coefficient."""
    picks = itertools.combinations_with_replacement(range(count + 1), order)
    powers = np.array([np.bincount(pick, minlength=count + 1)[:count] for pick in picks])
    factorials = np.array([math.factorial(n) for n in range(order + 1)], float)
    return powers.astype(float), factorials[powers.sum(axis=1)] / factorials[powers].prod(axis=1)
