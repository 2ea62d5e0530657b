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


def gamma_step(contract: Contracts, forward: Array, deviation: Array) -> Array:
    """How far to move the forward either way, to take a barrier option's gamma from two deltas.

    The pathwise gamma is unbiased but several times noisier. An eighth of a deviation costs
    a bias of about 0.3% of a plain option's gamma. The step stays clear of the barriers.
    """
    c = contract
    room = jnp.minimum(
        jnp.where(c.has_lower, jnp.abs(forward - c.lower), jnp.inf),
        jnp.where(c.has_upper, jnp.abs(c.upper - forward), jnp.inf),
    )
    return jnp.minimum(forward * deviation / 8, 0.8 * room)
