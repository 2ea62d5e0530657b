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
        value: Array = _clamped(self.scale, self.offset, self.coefficients, x)
        return value


def _argument(scale: Array, offset: Array, x: Array) -> Array:
    one = jnp.ones((), x.dtype)
    return lax.clamp(-one, x * scale + offset, one)


@jax.custom_jvp
def _clamped(scale: Array, offset: Array, coefficients: Array, x: Array) -> Array:
    return evaluate(coefficients, _argument(scale, offset, x))


@functools.partial(_clamped.defjvp, symbolic_zeros=True)
def _clamped_tangent(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """A change in the scale or the offset adds a polynomial too, except where u is clamped. So the
    derivatives in all the fields are one product with the powers of u, and in reverse mode one pass
    over the points, where Horner's rule would make a pass for each."""
    (scale, offset, coefficients, x), count = primals, len(primals[2])
    u, slope = _argument(scale, offset, x), coefficients[1:] * np.arange(1, count, dtype=x.dtype)
    changes = []
    if not isinstance(tangents[3], SymbolicZero):
        changes.append(tangents[3] * jnp.where(u * u < 1, evaluate(slope * scale, u), 0))
    if not all(isinstance(t, SymbolicZero) for t in tangents[:3]):
        by_scale, by_offset, by_coefficients = (
            jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t
            for p, t in zip(primals[:3], tangents[:3], strict=True)
        )
        stretch = by_scale / scale
        moved = stretch * jnp.pad(slope, (1, 0)) + (by_offset - stretch * offset) * jnp.pad(
            slope, (0, 1)
        )
        at_ends = np.vander([1, -1], count, increasing=True).astype(x.dtype) @ moved
        rows = np.arange(count + 2).reshape(-1, *[1] * u.ndim)
        clamped = u[None] == np.where(rows == count, 1, -1).astype(x.dtype)
        basis = jnp.where(rows < count, powers(u, count + 2), clamped.astype(x.dtype))
        weights = jnp.append(by_coefficients + moved, -at_ends).reshape(rows.shape)
        changes.append((weights * basis).sum(axis=0))
    return _clamped(*primals), functools.reduce(jnp.add, changes)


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
