"""Implied-volatility smiles with wings, and Dupire's local variance from them.

Throughout, k = log(strike / forward) and w = vol^2 * expiry is the total variance.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lvjax.numerics.arrays import pytree

# A wing forgets the smile's curvature over this many deviations, taken at its edge.
_WING_LENGTH = 1.0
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


@jax.jit
def _polynomial_vol(coefficients: Array, width: Array, k: Array) -> Array:
    z, log_vol = jnp.expm1(k) / width, coefficients[-1]
    for n in reversed(range(len(coefficients) - 1)):
        log_vol = log_vol * z + coefficients[n]
    return jnp.exp(log_vol)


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
