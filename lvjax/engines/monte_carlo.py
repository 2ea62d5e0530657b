"""The Monte Carlo engine: options on a positive martingale, whatever `Paths` drive it.

The last step is integrated in closed form, treating the level as lognormal over it. That makes
every payoff a smooth function of the path, so pathwise first and second derivatives are right,
where those of the raw payoff would give a gamma of zero and a biased barrier delta.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from lvjax.engines.lognormal import (
    bridge_survival,
    lognormal_slopes,
    lognormal_value,
    surviving_value,
)
from lvjax.numerics.arrays import as_type, normal_cdf, safe_sqrt
from lvjax.numerics.draws import Draws
from lvjax.numerics.sharding import map_over_devices


class Paths(Protocol):
    """A pytree that says how to step. Its states have the paths on their last axis."""

    def begin(self, paths: int) -> Any:
        """Today's state."""

    def advance(self, state: Any, step: Array, shocks: Array) -> Any:
        """The state after one more step."""

    def run(self, shocks: Array) -> tuple[Array, Array]:
        """`read` in float64, after a step for each row of `shocks` in their own precision."""

    def read(self, state: Any, step: Array | int) -> tuple[Array, Array]:
        """The level, and the deviation of its logarithm over the coming `step`."""


class Barriers(NamedTuple):
    """Barriers of several options, as log levels shaped (steps + 1, options)."""

    lower: Array
    upper: Array
    hit_rebate: Array  # the rebate for a hit by each time, carried forward to expiry
    miss_rebate: Array  # (options,), paid at expiry if there was no hit
    knock_in: Array  # (options,)


def expectation(payoff: Callable[[Array], Array], options: int, draws: Draws) -> Array:
    """Each replicate's mean payoff. payoff(shocks) gives a chunk's sums, in the result's shape.

    Only one chunk of paths exists at a time, in reverse mode too. Returns (replicates, options).
    """

    def means(replicates: Array) -> Array:
        share = dataclasses.replace(draws, replicates=replicates)

        def add_chunk(total: Array, chunk: Array) -> tuple[Array, None]:
            return total + payoff(share.shocks(chunk)), None

        body, zeros = (
            jax.checkpoint(add_chunk, prevent_cse=False),
            jnp.zeros((len(replicates), options)),
        )
        sums: Array = lax.scan(body, zeros, jnp.arange(draws.chunks))[0]
        return sums / (draws.points * draws.chunks)

    return map_over_devices(means, draws.replicates)


def outlook(paths: Paths, steps: int) -> tuple[Array, Array]:
    """Today's level, and the deviation of its logarithm to expiry were the state to stand still."""
    levels, spreads = jax.vmap(paths.read, (None, 0))(paths.begin(1), jnp.arange(steps))
    return levels[0, 0], safe_sqrt(jnp.sum(spreads**2))


def option_values(
    paths: Paths, strike: Array, sign: Array, draws: Draws, barriers: Barriers | None = None
) -> Array:
    """Undiscounted option values, shaped (replicates, options).

    `draws` covers every step but the last. Paths are simulated in the draws' precision; payoffs
    and sums are in float64.
    """
    exact: Paths = jax.tree.map(jnp.asarray, paths)
    forward, deviation = outlook(exact, draws.steps + 1)
    hedge = _hedge_ratio(forward, deviation, strike, sign)

    # A static hedge has mean zero. It cuts the noise, and makes put-call parity exact.
    def plain(shocks: Array) -> Array:
        level, spread = (x.reshape(-1, draws.points) for x in exact.run(shocks))
        gain = (level - forward).sum(axis=1, keepdims=True) * hedge[None]
        return _summed_values(level, spread, strike, sign) - gain

    if barriers is None:
        return expectation(plain, len(strike), draws)
    bounds = barriers.lower[-1], barriers.upper[-1]
    out, _ = surviving_value(jnp.log(forward), deviation, strike, sign, *bounds)
    # Knock-in and knock-out split the hedge, so that they add up to the plain option exactly.
    share = jnp.minimum(out / (lognormal_value(forward, strike, deviation, sign) + 1e-30), 1.0)
    share *= _inside(barriers, jnp.log(forward))

    def with_barriers(shocks: Array) -> Array:
        state, alive, rebates = _monitored(as_type(exact, shocks.dtype), shocks, barriers, forward)
        level, spread = (x[None] for x in exact.read(as_type(state, float), draws.steps))
        k, cp = strike[:, None], sign[:, None]
        value, gain = lognormal_value(level, k, spread, cp), hedge[:, None] * (level - forward)
        kept, survival = surviving_value(
            jnp.log(level), spread, k, cp, *(b[:, None] for b in bounds)
        )
        kept = alive * kept - share[:, None] * gain
        rebates += alive * (1 - survival) * barriers.hit_rebate[-1][:, None]
        rebates += alive * survival * barriers.miss_rebate[:, None]
        values = jnp.where(barriers.knock_in[:, None], value - gain - kept, kept) + rebates
        return values.reshape(len(strike), -1, draws.points).sum(axis=2).T

    return expectation(with_barriers, len(strike), draws)


@jax.custom_jvp
def _summed_values(level: Array, spread: Array, strike: Array, sign: Array) -> Array:
    """The last step's values summed over the points, from (replicates, points) and (options,)."""
    terms = level[:, None], strike[None, :, None], spread[:, None], sign[None, :, None]
    return lognormal_value(*terms).sum(axis=2)


@_summed_values.defjvp
def _summed_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # As matrix products, many tangents share one evaluation of the normal distribution.
    level, spread, strike, sign = primals
    terms = level[:, None], strike[None, :, None], spread[:, None], sign[None, :, None]
    value, by_level, by_strike, by_spread = lognormal_slopes(*terms)
    over_points = functools.partial(jnp.einsum, "rop,rp->ro")
    change = over_points(by_level, tangents[0]) + over_points(by_spread, tangents[1])
    return value.sum(axis=2), change + by_strike.sum(axis=2) * tangents[2][None]


def _monitored(
    paths: Paths, shocks: Array, barriers: Barriers, forward: Array
) -> tuple[Any, Array, Array]:
    """The last state, each option's chance to have survived, and the rebates paid so far."""

    def look(state: Any, step: Array | int) -> tuple[Array, Array]:
        level, spread = paths.read(state, step)
        return jnp.log(level.astype(float))[None], spread.astype(float)[None]

    def step(carried: tuple[Any, ...], now: tuple[Array, ...]) -> tuple[tuple[Any, ...], None]:
        (state, (level, spread), alive, rebates), (number, shock, *edges) = carried, now
        before, after, width, rebate = (edge[:, None] for edge in edges)
        state = paths.advance(state, number, shock)
        seen = look(state, number + 1)
        left = alive * bridge_survival(level - before, seen[0] - after, width, spread**2)
        return (state, seen, left, rebates + (alive - left) * rebate), None

    state = paths.begin(shocks.shape[-1])
    alive = jnp.tile(_inside(barriers, jnp.log(forward))[:, None], (1, shocks.shape[-1]))
    first = state, look(state, 0), alive, (1 - alive) * barriers.hit_rebate[0][:, None]
    lower, widths = barriers.lower, (barriers.upper - barriers.lower)[1:-1]
    steps = (
        jnp.arange(len(shocks)),
        shocks,
        lower[:-2],
        lower[1:-1],
        widths,
        barriers.hit_rebate[1:-1],
    )
    (state, _, alive, rebates), _ = lax.scan(jax.checkpoint(step, prevent_cse=False), first, steps)
    return state, alive, rebates


def _inside(barriers: Barriers, log_level: Array) -> Array:
    # The margin makes a barrier set on today's level count as touched, despite rounding.
    gap = jnp.minimum(log_level - barriers.lower[0], barriers.upper[0] - log_level)
    return jnp.where(gap > 1e-12, 1.0, 0.0)


def _hedge_ratio(forward: Array, deviation: Array, strike: Array, sign: Array) -> Array:
    distance = jnp.log(forward / jnp.maximum(strike, 1e-100)) / (deviation + 1e-6)
    return sign * normal_cdf(sign * distance)
