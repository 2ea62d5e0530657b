"""A bond's many coupons, simulated as three.

Under one shared shock, assets differ only in their loadings, and a path's growth is a smooth function of
the loading. So the sum over the coupons is a quadrature, and three assets at Gauss's nodes match its
first six moments. The last asset, the principal, stays as it is.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from lvjax.engines.local_paths import Basket
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats
from lvjax.numerics.quadrature import POINTS, gauss_nodes, lagrange_basis

ASSETS = POINTS + 1
# Three faint coupons, at these shares of the principal's loading, keep the rule defined for a bond
# that has fewer of its own.
_SPARES, _FAINT = np.array([0.1, 0.5, 0.9]), 1e-9


class Condensed(NamedTuple):
    """The basket of `ASSETS`, and how its coupons stand for the real ones."""

    basket: Basket
    basis: Array  # (nodes, coupons): each real coupon's mass, times `lagrange_basis` at its loading
    shares: Array  # (nodes, coupons): what share of each node each real coupon makes up
    masses: Array  # each node's share of the coupons' value

    def slopes(self, by_loadings: Floats) -> Floats:
        """Derivatives in this basket's loadings, on the last axis, as those in the real ones."""
        return np.column_stack([by_loadings[:, :-1] / self.masses @ self.basis, by_loadings[:, -1]])

    def averaged(self, values: Floats) -> Floats:
        """For rows of values at the real assets, their means at each of this basket's."""
        return np.column_stack([values[:, :-1] @ self.shares.T, values[:, -1]])


def condense(real: Basket) -> Condensed:
    """The basket with the same level, and with its coupons at three loadings."""
    held, unit = real.amounts * xp.exp(real.start), real.loadings[-1]
    unit, total = xp.where(unit > 0, unit, 1.0), held[:-1].sum()
    points = xp.concatenate([_SPARES, real.loadings[:-1] / unit])
    masses = xp.concatenate([np.full(POINTS, _FAINT), held[:-1] / xp.where(total > 0, total, 1.0)])
    masses = masses / masses.sum()
    nodes = gauss_nodes(points, masses)
    basis = lagrange_basis(nodes, points)
    squares = (
        masses[None] * basis**2
    )  # each row adds up to its node's weight, and is never negative
    weights = squares.sum(axis=1)
    shares = squares / weights[:, None]
    start = xp.append(
        shares @ xp.concatenate([_SPARES * real.start[-1], real.start[:-1]]), real.start[-1]
    )
    basket = real._replace(
        amounts=xp.append(total * weights / weights.sum(), held[-1]) * xp.exp(-start),
        start=start,
        loadings=xp.append(nodes, 1.0) * real.loadings[-1],
    )
    return Condensed(basket, (masses[None] * basis)[:, POINTS:], shares[:, POINTS:], weights)
