"""Contracts as the Monte Carlo engine takes them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.monte_carlo import Barriers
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
) -> Barriers | None:
    """The barriers on a simulated level, near `level`, that is price * factor + accrued."""
    c, centre = contracts, jnp.log(level)
    if c.knock is None:
        return None

    def log_level(barrier: Array, given: Array, side: float) -> Array:
        dirty = jnp.maximum(barrier * factor + accrued, 1e-9)
        near = jnp.clip(jnp.log(dirty), centre - _FAR + 1, centre + _FAR - 1)
        return jnp.tile(jnp.where(given, near, centre + side * _FAR), (steps + 1, 1))

    # A hit is dated at the middle of its step.
    hits = now + (c.expiry[0] - now) * np.maximum(np.arange(steps + 1) - 0.5, 0) / steps
    carry, rebate = discount(hits) / discount(c.expiry[0]), c.rebate * factor
    return Barriers(
        log_level(c.lower, c.has_lower, -1.0),
        log_level(c.upper, c.has_upper, 1.0),
        carry[:, None] * jnp.where(c.knock_in, 0.0, rebate)[None],
        jnp.where(c.knock_in, rebate, 0.0),
        c.knock_in,
    )
