"""Implied-volatility smiles with wings, and Dupire's local variance from them.

Throughout, k = log(strike / forward) and w = vol^2 * expiry is the total variance.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from lvjax.numerics.arrays import pytree

# A wing forgets the smile's curvature over this many deviations, taken at its edge.
_WING_LENGTH = 1.0
# A falling wing gives up at most this share of the variance at its edge.
_DEEPEST_FALL = 0.75
_SPAN, _POINTS = 6.0, 1025


@pytree
class Smiles:
    """One smile an expiry: log vol = sum_n coefficients[n] * ((K / F - 1) / width)^n.

    That holds for k between the two `edges`. Beyond them w continues with two continuous
    derivatives into a straight line, as Lee's moment formula allows, or levels off if it is
    falling. `bends` turn the two wings, which is how a fit keeps them free of arbitrage.
    Every field has the expiries on its first axis.
    """

    expiries: Array
    coefficients: Array
    widths: Array
    edges: Array
    bends: Array
    lengths: Array  # over which a wing straightens, in k
    slopes: Array  # dw/dk outward at each edge, per length and as a share of w
    curvatures: Array  # d2w/dk2 there, in the same units

    @classmethod
    def with_wings(
        cls, expiries: Array, coefficients: Array, widths: Array, edges: Array, bends: Array
    ) -> "Smiles":
        """The smiles whose wings join these polynomials smoothly."""
        inside = functools.partial(jax.vmap(_polynomial_vol), coefficients, widths)
        w, slope, curvature = _jet(lambda k: inside(k) ** 2, edges)
        lengths = _WING_LENGTH * jnp.sqrt(w * expiries[:, None])
        shape = np.array([[-1.0, 1.0]]) * slope * lengths / w, curvature * lengths**2 / w
        return cls(expiries, coefficients, widths, edges, bends, lengths, *shape)

    def at(self, index: ArrayLike) -> "Smiles":
        """The smile of one expiry, or those of an array of indices."""
        one: Smiles = jax.tree.map(lambda field: jnp.asarray(field)[index], self)
        return one

    @jax.jit
    def total_variance(self, k: Array) -> Array:
        """w(k), for the smile of one expiry."""
        right = k > self.edges[1]
        own_edge, length, slope, curvature, bend = (
            jnp.where(right, pair[1], pair[0])
            for pair in (self.edges, self.lengths, self.slopes, self.curvatures, self.bends)
        )
        edge = jnp.where(right | (k < self.edges[0]), own_edge, k)
        s = (k - edge) * jnp.where(right, 1.0, -1.0) / length
        fade = jnp.exp(-s)
        rise = slope * s + curvature * (s - 1 + fade) + bend * (s - 2 + (s + 2) * fade)
        growth = 1 + jnp.where(rise > 0, rise, _DEEPEST_FALL * jnp.tanh(rise / _DEEPEST_FALL))
        return jnp.asarray(
            _polynomial_vol(self.coefficients, self.widths, edge) ** 2 * self.expiries * growth
        )

    @jax.jit
    def variance_jet(self, k: Array) -> Array:
        """w, dw/dk and d2w/dk2 stacked on a new first axis, for the smile of one expiry."""
        return jnp.stack(_jet(self.total_variance, k))

    def variance_jets(self, k: Array) -> Array:
        """`variance_jet` of every expiry at the same points, shaped (3, expiries, points)."""
        jets: Array = jax.vmap(Smiles.variance_jet, (0, None), 1)(self, k)
        return jets


@pytree
class JetTable:
    """`Smiles.variance_jets` at the points k = unit * sinh(y), for evenly spaced y.

    Pricing reads this rather than the smiles, so that Greeks need not differentiate their
    derivatives again. That would take minutes to compile.
    """

    unit: Array
    jets: Array

    @classmethod
    def of(cls, smiles: Smiles) -> "JetTable":
        """Tabulate out to 200 of the first expiry's deviations."""
        unit = lax.stop_gradient(jnp.exp(smiles.coefficients[0, 0]) * jnp.sqrt(smiles.expiries[0]))
        return cls(unit, smiles.variance_jets(unit * np.sinh(np.linspace(-_SPAN, _SPAN, _POINTS))))

    def at(self, k: Array) -> tuple[Array, Array]:
        """The points held within the table, and the jets there by linear interpolation."""
        y = jnp.clip(jnp.arcsinh(k / self.unit), -_SPAN, _SPAN)
        place = (y + _SPAN) * (_POINTS - 1) / (2 * _SPAN)
        left = jnp.minimum(place.astype(int), _POINTS - 2)
        low, high = (jnp.take(self.jets, left + n, axis=2, mode="clip") for n in (0, 1))
        return self.unit * jnp.sinh(y), low + (place - left)[None, None] * (high - low)


@jax.jit
def _polynomial_vol(coefficients: Array, width: Array, k: Array) -> Array:
    return jnp.exp(_series(coefficients, jnp.expm1(k) / width))


@jax.custom_jvp
def _series(coefficients: Array, z: Array) -> Array:
    """sum_n coefficients[n] z^n. Its derivatives are series too, which keeps compiled code small."""
    powers = jnp.stack([z**n for n in range(len(coefficients))], axis=-1)
    return powers @ coefficients


@functools.partial(_series.defjvp, symbolic_zeros=True)
def _series_tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (coefficients, z), (by_coefficient, by_z) = primals, tangents
    tangent = jnp.zeros_like(z)
    if not isinstance(by_coefficient, SymbolicZero):
        tangent += _series.fun(by_coefficient, z)
    if not isinstance(by_z, SymbolicZero) and len(coefficients) > 1:
        tangent += by_z * _series(coefficients[1:] * np.arange(1, len(coefficients)), z)
    return _series(coefficients, z), tangent


def _jet(function: Callable[[Array], Array], k: Array) -> tuple[Array, Array, Array]:
    ones = jnp.ones_like(k)
    (value, slope), (_, curvature) = jax.jvp(
        lambda x: jax.jvp(function, (x,), (ones,)), (k,), (ones,)
    )
    return value, slope, curvature


def density_ratio(jet: Array, k: Array) -> Array:
    """The denominator g of Dupire's formula, local variance = (dw/dt) / g.

    g = (1 - k w' / 2w)^2 - w'^2 (1 / w + 1 / 4) / 4 + w'' / 2. It is the smile's density over
    Black's, so a negative value is a butterfly arbitrage.
    """
    w, slope, curvature = jet
    return jnp.asarray(
        (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + curvature / 2
    )
