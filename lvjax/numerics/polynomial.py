"""Smooth functions as clamped polynomials, which evaluate with no search and no gather."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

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
        return evaluate(self.coefficients, self._argument(x))

    def slope(self, x: Array) -> Array:
        """The derivative in x; zero where the argument is clamped."""
        u = self._argument(x)
        powers = np.arange(1, self.coefficients.shape[0], dtype=self.coefficients.dtype)
        return jnp.where(u * u < 1, evaluate(self.coefficients[1:] * powers * self.scale, u), 0)

    def _argument(self, x: Array) -> Array:
        one = jnp.ones((), x.dtype)
        return lax.clamp(-one, x * self.scale + self.offset, one)


def approximate(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, degree: int
) -> Polynomial:
    """Weighted least-squares polynomials, one for each pair of bounds.

    `function` maps rows of points to their values, and to how much a unit length matters at each.
    """
    nodes, basis, to_monomials = _chebyshev(degree)
    middle, half = 0.5 * (high + low), 0.5 * (high - low)
    values, importance = function(middle[:, None] + half[:, None] * nodes[None])
    weights = lax.stop_gradient(importance) * np.sqrt(1 - nodes**2)[None]
    weights = weights / weights.max(axis=1, keepdims=True) + 1e-4
    gram = weights @ np.einsum("ni,nj->nij", basis, basis).reshape(len(nodes), -1)
    inverses = jax.vmap(inverse)(gram.reshape(-1, degree + 1, degree + 1))
    # Taking the level out first keeps a constant exact despite the large monomial weights.
    level = values[:, len(nodes) // 2]
    series = jnp.einsum("sij,sj->si", inverses, (weights * (values - level[:, None])) @ basis)
    errors, sizes = lax.stop_gradient((series @ basis.T + level[:, None] - values, values))
    misfit = jnp.sqrt(
        (weights * errors**2).sum(axis=1) / ((weights * sizes**2).sum(axis=1) + 1e-290)
    )
    coefficients = (series @ to_monomials).at[:, 0].add(level)
    return Polynomial(1 / half, -middle / half, coefficients, misfit)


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
