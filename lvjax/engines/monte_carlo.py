"""The Monte Carlo engine: options on a positive martingale, whatever `Paths` drive it.

The last step is integrated in closed form, treating the level as lognormal over it. That makes
every payoff a smooth function of the path, so pathwise first and second derivatives are right,
where those of the raw payoff would give a gamma of zero and a biased barrier delta.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lvjax.engines.lognormal import (
    bridge_survival,
    lognormal_slopes,
    lognormal_value,
    surviving_value,
)
from lvjax.numerics import xp
from lvjax.numerics.arrays import normal_cdf, safe_sqrt
from lvjax.numerics.draws import Draws
from lvjax.numerics.sharding import map_over_devices
from lvjax.numerics.tuning import tuning


class Totals(NamedTuple):
    """A basket's level, and its exposure to each shock over the coming step.

    They are shaped (steps, paths) and (steps, shocks, paths). Both add up over the assets.
    """

    level: Array
    exposures: Array

    @property
    def deviation(self) -> Array:
        """Of the log level, over the coming step."""
        if self.exposures.shape[1] == 1:
            return xp.abs(self.exposures[:, 0]) / self.level
        return safe_sqrt((self.exposures**2).sum(axis=1)) / self.level


class Paths(Protocol):
    """A pytree that says how a basket moves."""

    def at_rest(self) -> Totals:
        """The totals at each step, on one path whose state stays as it is today."""

    def run(self, shocks: Array, watch: bool) -> Totals:
        """The totals in float64 after a step, in their own precision, for each row of `shocks`.

        With `watch`, also those before each step.
        """


S = TypeVar("S")
P = TypeVar("P", bound=Paths)


class Barriers(NamedTuple):
    """Barriers of several options, which are on the first axis."""

    lower: Array  # log levels
    upper: Array
    hit_rebate: Array  # (options, steps + 1): for a hit by each time, carried forward to expiry
    miss_rebate: Array  # paid at expiry if there was no hit
    knock_in: Array  # 1 or 0


class Payoffs(NamedTuple):
    """Options on the basket's level. `sign` is +1 for a call and -1 for a put."""

    strike: Array
    sign: Array
    barriers: Barriers | None = None


class Simulation(NamedTuple, Generic[P]):
    """All that the engine needs but the draws."""

    paths: P
    payoffs: Payoffs


def walk(step: Callable[[S, Any], tuple[S, Any]], first: S, steps: object) -> tuple[S, Any]:
    """`lax.scan` over time steps. Reverse mode keeps only the states, and a GPU fuses several steps."""
    return lax.scan(
        jax.checkpoint(step, prevent_cse=False), first, steps, unroll=tuning().fused_steps
    )


def forward_and_deviation(paths: Paths) -> tuple[Array, Array]:
    """Today's level, and the deviation of its logarithm to expiry were the state to stand still."""
    totals = paths.at_rest()
    return totals.level[0, 0], safe_sqrt(xp.sum(totals.deviation**2))


def option_values(paths: Paths, payoffs: Payoffs, draws: Draws) -> Array:
    """Undiscounted option values, shaped (replicates, options), as one traceable function.

    `draws` covers every step but the last. Only one chunk of paths exists at a time, in reverse
    mode too. `engines.staged` gives the same numbers from kernels that serve every job.
    """

    def means(work: tuple[Array], paths: Paths, payoffs: Payoffs) -> Array:
        share, today = dataclasses.replace(draws, replicates=work[0]), forward_and_deviation(paths)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add_chunk(total: Array, chunk: Array) -> tuple[Array, None]:
            totals = paths.run(share.shocks(chunk), payoffs.barriers is not None)
            return total + payoff_sums(payoffs, totals, *today, draws.points), None

        zeros = jnp.zeros((len(work[0]), len(payoffs.strike)))
        sums: Array = lax.scan(add_chunk, zeros, jnp.arange(draws.chunks))[0]
        return sums / (draws.points * draws.chunks)

    return map_over_devices(
        means, (draws.replicates,), *jax.tree.map(jnp.asarray, (paths, payoffs))
    )


def payoff_sums(
    payoffs: Payoffs, totals: Totals, forward: Array, deviation: Array, points: int
) -> Array:
    """The payoffs summed over each group of `points` paths, shaped (groups, options).

    Each is hedged with a fixed holding of the basket. That has mean zero, cuts the noise, and makes
    put-call parity exact.
    """
    strike, sign, barriers = payoffs
    distance = jnp.log(jnp.maximum(forward, 1e-100) / jnp.maximum(strike, 1e-100)) / (
        deviation + 1e-6
    )
    hedge, last_step = sign * normal_cdf(sign * distance), totals.deviation[-1:]
    if barriers is None:
        level, last_step = (x.reshape(-1, points) for x in (totals.level, last_step))
        gain = (level - forward).sum(axis=1, keepdims=True) * hedge[None]
        return _summed_values(level, last_step, strike, sign) - gain
    # The margin makes a barrier set on today's level count as touched, despite rounding.
    today, bounds = jnp.log(forward), (barriers.lower, barriers.upper)
    inside = jnp.where(jnp.minimum(today - bounds[0], bounds[1] - today) > 1e-12, 1.0, 0.0)
    # Knock-in and knock-out split the hedge, so that they add up to the plain option exactly.
    out, _ = surviving_value(today, deviation, strike, sign, *bounds)
    share = inside * jnp.minimum(
        out / (lognormal_value(forward, strike, deviation, sign) + 1e-30), 1.0
    )
    alive, rebates = _monitored(totals, barriers, inside)
    level, k, cp = totals.level[-1:], strike[:, None], sign[:, None]
    value, gain = lognormal_value(level, k, last_step, cp), hedge[:, None] * (level - forward)
    kept, survival = surviving_value(
        jnp.log(level), last_step, k, cp, *(b[:, None] for b in bounds)
    )
    kept = alive * kept - share[:, None] * gain
    rebates += alive * (1 - survival) * barriers.hit_rebate[:, -1:]
    rebates += alive * survival * barriers.miss_rebate[:, None]
    values = jnp.where(barriers.knock_in[:, None] > 0, value - gain - kept, kept) + rebates
    return values.reshape(len(strike), -1, points).sum(axis=2).T


@jax.custom_jvp
def _summed_values(level: Array, deviation: Array, strike: Array, sign: Array) -> Array:
    """The last step's values summed over the points, from (groups, points) and (options,)."""
    terms = level[:, None], strike[None, :, None], deviation[:, None], sign[None, :, None]
    return lognormal_value(*terms).sum(axis=2)


@_summed_values.defjvp
def _summed_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # As matrix products, many tangents share one evaluation of the normal distribution.
    level, deviation, strike, sign = primals
    terms = level[:, None], strike[None, :, None], deviation[:, None], sign[None, :, None]
    value, by_level, by_strike, by_deviation = lognormal_slopes(*terms)
    over_points = functools.partial(jnp.einsum, "rop,rp->ro")
    change = over_points(by_level, tangents[0]) + over_points(by_deviation, tangents[1])
    return value.sum(axis=2), change + by_strike.sum(axis=2) * tangents[2][None]


def _monitored(totals: Totals, barriers: Barriers, inside: Array) -> tuple[Array, Array]:
    """Each option's chance to have survived until the last step, and the rebates paid so far."""
    lower, width = barriers.lower[:, None], (barriers.upper - barriers.lower)[:, None]

    def step(
        state: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (alive, rebates), (before, after, variance, rebate) = state, now
        left = alive * bridge_survival(
            before[None] - lower, after[None] - lower, width, variance[None]
        )
        return (left, rebates + (alive - left) * rebate[:, None]), None

    logs = jnp.log(totals.level)
    alive = jnp.tile(inside[:, None], (1, logs.shape[1]))
    steps = logs[:-1], logs[1:], totals.deviation[:-1] ** 2, barriers.hit_rebate.T[1:-1]
    first = alive, (1 - alive) * barriers.hit_rebate[:, :1]
    last: tuple[Array, Array] = walk(step, first, steps)[0]
    return last
