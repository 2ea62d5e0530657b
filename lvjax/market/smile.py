"""Implied-volatility smiles with wings, and Dupire's local variance from them.

Throughout, k = log(strike / forward) and w = vol^2 * expiry is the total variance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lvjax.numerics.arrays import pytree

# A wing forgets the smile's curvature over this many at-the-money deviations.
_WING_LENGTH = 0.4
# A falling wing gives up at most this share of the variance at its edge.
_DEEPEST_FALL = 0.75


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

    def at(self, index: ArrayLike) -> "Smiles":
        """The smile of one expiry, or those of an array of indices."""
        one: Smiles = jax.tree.map(lambda field: jnp.asarray(field)[index], self)
        return one

    def total_variance(self, k: Array) -> Array:
        """w(k), for the smile of one expiry."""
        edge = jnp.where(k < self.edges[0], self.edges[0], jnp.where(k > self.edges[1],
                         self.edges[1], k))  # fmt: skip
        w = self._polynomial_variance(edge)
        slopes, curvatures = self._edge_shape()
        right = k > self.edges[1]
        length = _WING_LENGTH * jnp.exp(self.coefficients[0]) * jnp.sqrt(self.expiries)
        s = jnp.where(right, k - edge, edge - k) / length
        fade = jnp.exp(-s)
        rise = (
            jnp.where(right, slopes[1], -slopes[0]) * length * s
            + jnp.where(right, curvatures[1], curvatures[0]) * length**2 * (s - 1 + fade)
            + jnp.where(right, self.bends[1], self.bends[0]) * (s - 2 + (s + 2) * fade)
        )
        return w * (1 + jnp.where(rise > 0, rise, _DEEPEST_FALL * jnp.tanh(rise / _DEEPEST_FALL)))

    def variance_jet(self, k: Array) -> Array:
        """w, dw/dk and d2w/dk2 stacked on a new first axis, for the smile of one expiry."""
        return jnp.stack(_jet(self.total_variance, k))

    def variance_jets(self, k: Array) -> Array:
        """`variance_jet` of every expiry at the same points, shaped (3, expiries, points)."""
        return jax.vmap(Smiles.variance_jet, (0, None), 1)(self, k)

    def _polynomial_variance(self, k: Array) -> Array:
        z, log_vol = jnp.expm1(k) / self.widths, jnp.zeros_like(k)
        for n in reversed(range(len(self.coefficients))):
            log_vol = log_vol * z + self.coefficients[n]
        return jnp.exp(2 * log_vol) * self.expiries

    def _edge_shape(self) -> tuple[Array, Array]:
        w, slope, curvature = _jet(self._polynomial_variance, self.edges)
        return slope / w, curvature / w


def _jet(function: Callable[[Array], Array], k: Array) -> tuple[Array, Array, Array]:
    ones = jnp.ones_like(k)
    (value, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (k,), (ones,))
    return value, slope, curvature


def density_ratio(jet: Array, k: Array) -> Array:
    """The denominator g of Dupire's formula, local variance = (dw/dt) / g.

    g = (1 - k w' / 2w)^2 - w'^2 (1 / w + 1 / 4) / 4 + w'' / 2. It is the smile's density over
    Black's, so a negative value is a butterfly arbitrage.
    """
    w, slope, curvature = jet
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + curvature / 2
