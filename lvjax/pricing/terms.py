"""Contracts as the Monte Carlo and PDE engines take them."""

from collections.abc import Callable

import numpy as np
from jax import Array

from lvjax.engines.diffusion import Terms
from lvjax.engines.monte_carlo import Barriers
from lvjax.numerics import xp
from lvjax.numerics.arrays import Real
from lvjax.pricing.batch import Contracts

# Where a barrier is missing, one stands this far from the forward in logs, out of all reach.
_FAR = 12.0


def barriers_of(
    contracts: Contracts,
    level: Array,
    factor: Real,
    accrued: Real,
    now: Real,
    steps: int,
    discount: Callable[[Array], Array],
) -> Barriers:
    """The barriers on a simulated level, near `level`, that is price * factor + accrued."""
    c, centre = contracts, xp.log(level)

    def log_level(barrier: Array, given: Array, side: float) -> Array:
        dirty = xp.maximum(barrier * factor + accrued, 1e-9)
        near = xp.clip(xp.log(dirty), centre - _FAR + 1, centre + _FAR - 1)
        return xp.where(given, near, centre + side * _FAR)

    # A hit is dated at the middle of its step.
    hits = now + (c.expiry[0] - now) * np.maximum(np.arange(steps + 1) - 0.5, 0) / steps
    carry, rebate = discount(hits) / discount(c.expiry[0]), c.rebate * factor
    return Barriers(
        log_level(c.lower, c.has_lower, -1.0),
        log_level(c.upper, c.has_upper, 1.0),
        xp.where(c.knock_in, 0.0, rebate)[:, None] * carry[None],
        xp.where(c.knock_in, rebate, 0.0),
        xp.where(c.knock_in, 1.0, 0.0),
    )


def gamma_step(contract: Contracts, forward: Array, width: Array) -> Array:
    """`width`, or less if moving the forward that far either way would come near a barrier."""
    c = contract
    room = xp.minimum(
        xp.where(c.has_lower, xp.abs(forward - c.lower), np.inf),
        xp.where(c.has_upper, xp.abs(c.upper - forward), np.inf),
    )
    return xp.minimum(width, 0.8 * room)[0]


def pde_terms(contracts: Contracts) -> Terms:
    """The contracts as the PDE engine takes them."""
    c = contracts
    barriers, given = xp.stack([c.lower, c.upper]), xp.stack([c.has_lower, c.has_upper])
    return Terms(c.sign, c.expiry, c.strike, barriers, given, c.rebate, c.knock_in)
