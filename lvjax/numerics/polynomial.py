"""Smooth functions as clamped polynomials, which evaluate with no search and no gather."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import chebyshev

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, pytree
from lvjax.numerics.dense import inverse


@pytree
class Polynomial:
    """sum_n coefficients[n] u^n, where u = clamp(scale * x + offset, -1, 1).

    The fields may carry a leading axis, one polynomial a time step, for `lax.scan` to slice.
    """

    scale: Array
    offset: Array
    coefficients: Array
    misfit: Array | None = None  # from `approximate`: the weighted root-mean-square relative error

    def __call__(self, x: Array) -> Array:
        one = jnp.ones((), x.dtype)
        return _series(self.coefficients, lax.clamp(-one, x * self.scale + self.offset, one))


@jax.custom_jvp
def _series(coefficients: Array, u: Array) -> Array:
    return evaluate(coefficients, u)


@functools.partial(_series.defjvp, symbolic_zeros=True)
def _series_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The slope is a polynomial too, and the coefficients' derivatives are one product with the
    powers. Through Horner's rule, reverse mode would make a pass over the paths for each."""
    (coefficients, u), (by_coefficient, by_u) = primals, tangents
    changes = []
    if not isinstance(by_u, SymbolicZero):
        changes.append(
            by_u * evaluate(coefficients[1:] * np.arange(1, len(coefficients), dtype=u.dtype), u)
        )
    if not isinstance(by_coefficient, SymbolicZero):
        changes.append(
            jnp.tensordot(by_coefficient, powers(u, len(coefficients)), 1, precision="highest")
        )
    return _series(coefficients, u), functools.reduce(jnp.add, changes)


def powers(u: Array, count: int) -> Array:
    """1, u, u^2 and so on, `count` of them on a new first axis."""
    if not xp.traced(u):
        return xp.stack([xp.ones_like(u), *itertools.accumulate([u] * (count - 1), xp.multiply)])
    exponents = np.arange(count).reshape(-1, *[1] * u.ndim)
    found, square = jnp.ones((), u.dtype), u[None]
    for bit in range((count - 1).bit_length()):  # by squaring, which XLA makes one loop of
        found, square = found * jnp.where(exponents >> bit & 1, square, 1), square * square
    return found


def approximate(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, degree: int
) -> Polynomial:
    """Weighted least-squares polynomials, one for each pair of bounds.

    `function` maps rows of points to their values, and to how much a unit length matters at each.
    """
    nodes, basis, to_monomials = _chebyshev(degree)
    middle, half = 0.5 * (high + low), 0.5 * (high - low)
    values, importance = function(middle[:, None] + half[:, None] * nodes[None])
    weights = importance * np.sqrt(1 - nodes**2)[None]
    weights = weights / weights.max(axis=1, keepdims=True) + 1e-4
    gram = weights @ np.einsum("ni,nj->nij", basis, basis).reshape(len(nodes), -1)
    inverses = inverse(gram.reshape(-1, degree + 1, degree + 1))

    def fitted_to(rows: Array) -> Array:
        return xp.einsum("sij,sj->si", inverses, (weights * rows) @ basis)

    # Taking the level out first keeps a constant exact despite the large monomial weights.
    level = values[:, len(nodes) // 2]
    first = xp.stop_gradient(fitted_to(values - level[:, None]))
    errors = values - level[:, None] - first @ basis.T
    # Fitting the errors adds nothing to the value. It carries the whole first derivative, that of
    # the weights included, without differentiating the inverse.
    coefficients = (first + fitted_to(errors)) @ to_monomials + level[:, None] * to_monomials[:1]
    missed, size = xp.stop_gradient([(weights * x**2).sum(axis=1) for x in (errors, values)])
    return Polynomial(1 / half, -middle / half, coefficients, xp.sqrt(missed / (size + 1e-290)))


def evaluate(coefficients: Array | Floats, u: Array) -> Array:
    """sum_n coefficients[n] u^n, for two coefficients or more."""
    # Horner's rule on the even and odd powers apart halves the chain of dependent operations.
    square = u * u
    even, odd = (
        functools.reduce(lambda total, n: total * square + coefficients[n], rest, coefficients[top])
        for top, *rest in (range(first, len(coefficients), 2)[::-1] for first in (0, 1))
    )
    return even + odd * u


@functools.cache
def _chebyshev(degree: int) -> tuple[Floats, Floats, Floats]:
    nodes = chebyshev.chebpts1(8 * degree)
    to_monomials = np.zeros((degree + 1, degree + 1))
    for n in range(degree + 1):
        to_monomials[n, : n + 1] = chebyshev.cheb2poly(np.eye(n + 1)[n])
    return nodes, chebyshev.chebvander(nodes, degree).astype(float), to_monomials
