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
from lvjax.numerics.arrays import Floats, pytree, static
from lvjax.numerics.dense import inverse


@pytree
class Polynomial:
    """sum_n coefficients[n] B_n(u), where u = clamp(scale * x + offset, -1, 1).

    B_n is the product of the Chebyshev polynomials T_1, T_2, T_4, ... that the binary digits of n
    pick out. It costs as little as u^n, which at degree 24 would magnify rounding a million times.

    The fields may carry a leading axis, one polynomial a time step, for `lax.scan` to slice.
    """

    scale: Array
    offset: Array
    coefficients: Array
    misfit: Array | None = None  # from `approximate`: the weighted root-mean-square relative error
    reverse_only: bool = static(default=False)  # gives up forward mode, for a much quicker gradient

    def __call__(self, x: Array) -> Array:
        function = _reversible if self.reverse_only else _clamped
        value: Array = function(self.scale, self.offset, self.coefficients, x)
        return value


def _argument(scale: Array, offset: Array, x: Array) -> Array:
    one = jnp.ones((), x.dtype)
    return lax.clamp(-one, x * scale + offset, one)


@jax.custom_jvp
def _clamped(scale: Array, offset: Array, coefficients: Array, x: Array) -> Array:
    return series(coefficients, _argument(scale, offset, x))


@functools.partial(_clamped.defjvp, symbolic_zeros=True)
def _clamped_tangent(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """A change in the scale or the offset adds a polynomial too, except where u is clamped. So the
    derivatives in all the fields are one product with the basis, and in reverse mode one pass
    over the points, where `series` would make a pass for each."""
    (scale, offset, coefficients, x), count = primals, len(primals[2])
    u = _argument(scale, offset, x)
    slope, stretched, at_ends = _differentiated(coefficients)
    changes = []
    if not isinstance(tangents[3], SymbolicZero):
        changes.append(tangents[3] * jnp.where(u * u < 1, series(slope[:-1] * scale, u), 0))
    if not all(isinstance(t, SymbolicZero) for t in tangents[:3]):
        by_scale, by_offset, by_coefficients = (
            jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t
            for p, t in zip(primals[:3], tangents[:3], strict=True)
        )
        stretch = by_scale / scale
        shift = by_offset - stretch * offset
        moved = stretch * stretched + shift * slope
        ends = (shift + stretch * np.array([1, -1], x.dtype)) * at_ends[:2]
        rows = np.arange(count + 2).reshape(-1, *[1] * u.ndim)
        clamped = u[None] == np.where(rows == count, 1, -1).astype(x.dtype)
        basis = jnp.where(rows < count, _products(u, count + 2, _doubled), clamped.astype(x.dtype))
        weights = jnp.append(by_coefficients + moved, -ends).reshape(rows.shape)
        changes.append((weights * basis).sum(axis=0))
    return _clamped(*primals), functools.reduce(jnp.add, changes)


def _gradients(primals: tuple[Array, ...], weights: Array) -> tuple[Array, ...]:
    """One reduction with a result for each field. JAX cannot make that from a tangent."""
    scale, offset, coefficients, x = primals
    u = _argument(scale, offset, x)
    by_u = jnp.where(u * u < 1, weights * series(_differentiated(coefficients)[0, :-1], u), 0)
    terms = [weights]
    while len(terms) < len(coefficients):
        terms, u = terms + [term * u for term in terms], _doubled(u)
    terms = [by_u * x, by_u, *terms[: len(coefficients)]]
    zeros = [np.zeros((), x.dtype)] * len(terms)
    sums = lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), range(x.ndim))
    return sums[0], sums[1], jnp.stack(sums[2:]), by_u * scale


_reversible = jax.custom_vjp(_clamped.fun)
_reversible.defvjp(lambda *primals: (_clamped(*primals), primals), _gradients)


def _differentiated(coefficients: Array) -> Array:
    matrices = _slopes(len(coefficients)).astype(coefficients.dtype)
    return (coefficients[None, :, None] * matrices).sum(axis=1)


def powers(u: Array, count: int) -> Array:
    """1, u, u^2 and so on, `count` of them on a new first axis."""
    if not xp.traced(u):
        return xp.stack([xp.ones_like(u), *itertools.accumulate([u] * (count - 1), xp.multiply)])
    return _products(u, count, jnp.square)


def _products(u: Array, count: int, following: Callable[[Array], Array]) -> Array:
    """Row n multiplies those of u, following(u), ... that n's bits pick. XLA makes one loop of it."""
    rows = np.arange(count).reshape(-1, *[1] * u.ndim)
    found, factor = jnp.ones((), u.dtype), u[None]
    for bit in range((count - 1).bit_length()):
        found, factor = found * jnp.where(rows >> bit & 1, factor, 1), following(factor)
    return found


def _doubled(t: Array) -> Array:
    """T_2n, from T_n."""
    return (t + t) * t - 1


def series(coefficients: Array | Floats, u: Array) -> Array:
    """sum_n coefficients[n] B_n(u) by Estrin's scheme, for two coefficients or more."""
    terms = [coefficients[n] for n in range(len(coefficients))]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, u = [a + b * u for a, b in pairs] + terms[-1:] * (len(terms) % 2), _doubled(u)
    return terms[0]


def approximate(
    function: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    degree: int,
    points: int | None = None,
) -> Polynomial:
    """Weighted least-squares polynomials, one for each pair of bounds.

    `function` maps rows of points to their values, and to how much a unit length matters at each.
    It is read at this many `points`, by default eight to a degree.
    """
    nodes, basis, to_products = _chebyshev(degree, points or 8 * degree)
    middle, half = 0.5 * (high + low), 0.5 * (high - low)
    values, importance = function(middle[:, None] + half[:, None] * nodes[None])
    weights = importance * np.sqrt(1 - nodes**2)[None]
    weights = weights / weights.max(axis=1, keepdims=True) + 1e-4
    gram = weights @ np.einsum("ni,nj->nij", basis, basis).reshape(len(nodes), -1)
    inverses = inverse(gram.reshape(-1, degree + 1, degree + 1))

    def fitted_to(rows: Array) -> Array:
        return xp.einsum("sij,sj->si", inverses, (weights * rows) @ basis)

    # Taking the level out first keeps a constant exact.
    level = values[:, len(nodes) // 2]
    first = xp.stop_gradient(fitted_to(values - level[:, None]))
    errors = values - level[:, None] - first @ basis.T
    # Fitting the errors adds nothing to the value. It carries the whole first derivative, that of
    # the weights included, without differentiating the inverse.
    coefficients = (first + fitted_to(errors)) @ to_products + level[:, None] * to_products[:1]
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
def _chebyshev(degree: int, points: int) -> tuple[Floats, Floats, Floats]:
    """The nodes, Chebyshev's polynomials there, and the map from their coefficients to those of B_n."""
    nodes, to_products = chebyshev.chebpts1(points), np.linalg.inv(_in_chebyshev(degree + 1))
    return nodes, chebyshev.chebvander(nodes, degree).astype(float), to_products.astype(float)


def _basis(count: int) -> tuple[Floats, Floats]:
    """As many Chebyshev points, and each B_n's values at them in a row."""
    u = chebyshev.chebpts1(count)
    return u, np.asarray(series(np.eye(count)[..., None], xp.asarray(u)))


def _in_chebyshev(count: int) -> Floats:
    """Row n is B_n as a Chebyshev series."""
    u, values = _basis(count)
    return np.asarray(chebyshev.chebfit(u, values.T, count - 1), float).T


@functools.cache
def _slopes(count: int) -> Floats:
    """Three matrices that take coefficients to those of p' and of u p', and to p'(1) and p'(-1)."""
    (u, values), rows = _basis(count), _in_chebyshev(count)
    slopes = np.asarray(chebyshev.chebval(np.r_[u, 1, -1], chebyshev.chebder(rows.T)))
    inside, ends = slopes[:, :count], np.pad(slopes[:, count:], ((0, 0), (0, count - 2)))
    to_products = np.linalg.inv(values)
    return np.stack([inside @ to_products, inside * u @ to_products, ends])
