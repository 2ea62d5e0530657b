"""The Monte Carlo engine: options on a basket of lognormal Euler martingales.

Each log level moves by x += s (z - s / 2), with s = loading * table[step](x). The last step is
integrated in closed form, treating the basket as lognormal over it. That makes every payoff a
smooth function of the path, so pathwise first and second derivatives are right, where those of
the raw payoff would give a gamma of zero and a biased barrier delta.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lvjax.engines.lognormal import bridge_survival, lognormal_value, surviving_value
from lvjax.numerics.arrays import normal_cdf, safe_sqrt
from lvjax.numerics.draws import Draws
from lvjax.numerics.polynomial import Polynomial


class Basket(NamedTuple):
    """The level sum_i amounts[i] * exp(x_i), with x = start today."""

    amounts: Array
    start: Array
    loadings: Array
    table: Polynomial  # one a step: the deviation over that step, for a loading of 1
    mixing: Array | None  # (assets, factors), rows of unit length; None for one shared shock


class Barriers(NamedTuple):
    """Barriers of several options, as log levels shaped (steps + 1, options)."""

    lower: Array
    upper: Array
    hit_rebate: Array  # the rebate for a hit by each time, carried forward to expiry
    miss_rebate: Array  # (options,), paid at expiry if there was no hit
    knock_in: Array  # (options,)


def expectation(payoff: Callable[[Array], Array], draws: Draws) -> Array:
    """Each replicate's mean of payoff(shocks), which is shaped (options, paths).

    Only one chunk of paths exists at a time, in reverse mode too. Returns (replicates, options).
    """

    def chunk_sum(chunk: Array) -> Array:
        values = payoff(draws.shocks(chunk))
        return values.reshape(len(values), -1, draws.points).sum(axis=2).T

    sums: Array = lax.map(jax.checkpoint(chunk_sum, prevent_cse=False), jnp.arange(draws.chunks))
    return sums.sum(axis=0) / (draws.points * draws.chunks)


def option_values(
    basket: Basket, strike: Array, sign: Array, draws: Draws, barriers: Barriers | None = None
) -> Array:
    """Undiscounted values of options on the basket, shaped (replicates, options).

    `draws` has one step fewer than the table. Paths are simulated in the draws' precision;
    payoffs and sums are in float64.
    """
    low: Basket = jax.tree.map(lambda x: x.astype(draws.sampling.precision), basket)
    simulated: Polynomial = jax.tree.map(lambda x: x[:-1], low.table)
    last: Polynomial = jax.tree.map(lambda x: x[-1], basket.table)
    forward, deviation = _outlook(basket)
    hedge = _hedge_ratio(forward, deviation, strike, sign)[:, None]
    k, cp = strike[:, None], sign[:, None]

    def finish(x: Array) -> tuple[Array, Array, Array, Array]:
        level, spread = _level_and_deviation(basket, last, x.astype(float))
        value = lognormal_value(level[None], k, spread[None], cp)
        # A static hedge has mean zero. It cuts the noise, and makes put-call parity exact.
        return level[None], spread[None], value, hedge * (level - forward)[None]

    def plain(shocks: Array) -> Array:
        x = terminal_logs(low.loadings, low.start, simulated, _mixed(low, shocks))
        _, _, value, gain = finish(x)
        return value - gain

    if barriers is None:
        return expectation(plain, draws)
    bounds = barriers.lower[-1], barriers.upper[-1]
    out, _ = surviving_value(jnp.log(forward), deviation, strike, sign, *bounds)
    # Knock-in and knock-out split the hedge, so that they add up to the plain option exactly.
    share = jnp.minimum(out / (lognormal_value(forward, strike, deviation, sign) + 1e-30), 1.0)
    share *= _inside(barriers, jnp.log(forward))

    def with_barriers(shocks: Array) -> Array:
        x, alive, rebates = _monitored_logs(low, simulated, _mixed(low, shocks), barriers)
        level, spread, value, gain = finish(x)
        kept, survival = surviving_value(jnp.log(level), spread, k, cp, *(b[:, None] for b in bounds))
        kept = alive * kept - share[:, None] * gain
        rebates += alive * (1 - survival) * barriers.hit_rebate[-1][:, None]
        rebates += alive * survival * barriers.miss_rebate[:, None]
        return jnp.where(barriers.knock_in[:, None], value - gain - kept, kept) + rebates

    return expectation(with_barriers, draws)


def _mixed(basket: Basket, shocks: Array) -> Array:
    if basket.mixing is None:
        return shocks
    return jnp.einsum("af,sfp->sap", basket.mixing, shocks, precision=lax.Precision.HIGHEST)


def _step(loadings: Array, x: Array, table: Polynomial, shock: Array) -> Array:
    deviation = loadings[:, None] * table(x)
    return x + deviation * (shock - 0.5 * deviation)


def _spread_over(start: Array, shocks: Array) -> Array:
    return jnp.broadcast_to(start[:, None], (len(start), shocks.shape[-1]))


def _walk(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Array:
    step = jax.checkpoint(lambda x, now: (_step(loadings, x, *now), None), prevent_cse=False)
    logs: Array = lax.scan(step, _spread_over(start, shocks), (table, shocks))[0]
    return logs


@jax.custom_jvp
def terminal_logs(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Array:
    """The log levels after all the steps, shaped (assets, paths).

    An asset depends on its own loading alone, so one tangent carried beside the path gives the
    derivative to every loading, in forward or reverse mode.
    """
    return _walk(loadings, start, table, shocks)


def _terminal_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    loadings, start, table, shocks = primals
    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1:])):
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents))
                  if not isinstance(t, SymbolicZero)}  # fmt: skip

        def walk(moved: dict[int, Array]) -> Array:
            return _walk(*structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

        pair: tuple[Array, Array] = jax.jvp(walk, ({i: leaves[i] for i in moving},), (moving,))
        return pair

    def step(state: tuple[Array, Array], now: tuple[Polynomial, Array]) -> tuple[Any, None]:
        (x, slope), (shape, shock) = state, now
        unit = shape(x)
        gained = unit + loadings[:, None] * shape.slope(x) * slope
        return (_step(loadings, x, *now), slope + gained * (shock - loadings[:, None] * unit)), None

    x = _spread_over(start, shocks)
    body = jax.checkpoint(step, prevent_cse=False)
    (x, slope), _ = lax.scan(body, (x, jnp.zeros_like(x)), (table, shocks))
    return x, slope * tangents[0][:, None]


terminal_logs.defjvp(_terminal_tangent, symbolic_zeros=True)


def _monitored_logs(
    basket: Basket, table: Polynomial, shocks: Array, barriers: Barriers
) -> tuple[Array, Array, Array]:
    """The log levels, each option's chance to have survived, and the rebates paid so far."""

    def step(state: tuple[Array, ...], now: tuple[Any, ...]) -> tuple[tuple[Array, ...], None]:
        (x, level, spread, alive, rebates), (shape, following, shock, *edges) = state, now
        before, after, width, rebate = (edge[:, None] for edge in edges)
        x = _step(basket.loadings, x, shape, shock)
        reached, next_spread = _level_and_deviation(basket, following, x)
        reached = jnp.log(reached)
        start, end = level[None].astype(float) - before, reached[None].astype(float) - after
        left = alive * bridge_survival(start, end, width, spread[None].astype(float) ** 2)
        return (x, reached, next_spread, left, rebates + (alive - left) * rebate), None

    x = _spread_over(basket.start, shocks)
    level, spread = _level_and_deviation(basket, jax.tree.map(lambda t: t[0], table), x)
    alive = _inside(barriers, jnp.log(level[0]).astype(float))[:, None] * jnp.ones((1, x.shape[1]))
    first = x, jnp.log(level), spread, alive, (1 - alive) * barriers.hit_rebate[0][:, None]
    following = jax.tree.map(lambda t: t[1:], basket.table)
    lower, widths = barriers.lower, (barriers.upper - barriers.lower)[1:-1]
    steps = table, following, shocks, lower[:-2], lower[1:-1], widths, barriers.hit_rebate[1:-1]
    (x, _, _, alive, rebates), _ = lax.scan(jax.checkpoint(step, prevent_cse=False), first, steps)
    return x, alive, rebates


def _inside(barriers: Barriers, log_level: Array) -> Array:
    # The margin makes a barrier set on today's level count as touched, despite rounding.
    gap = jnp.minimum(log_level - barriers.lower[0], barriers.upper[0] - log_level)
    return jnp.where(gap > 1e-12, 1.0, 0.0)


def _level_and_deviation(basket: Basket, table: Polynomial, x: Array) -> tuple[Array, Array]:
    """The basket's level, and the deviation of its logarithm over the coming step."""
    growth = jnp.exp(x)
    dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    level, exposure = dot(basket.amounts, growth), basket.amounts * basket.loadings
    if basket.mixing is None:
        return level, jnp.abs(dot(exposure, growth * table(x))) / level
    by_factor = dot(basket.mixing.T * exposure[None], growth * table(x))
    return level, safe_sqrt(jnp.sum(by_factor**2, axis=0)) / level


def _outlook(basket: Basket) -> tuple[Array, Array]:
    """Today's level, and its deviation to expiry were the assets to stay where they are."""
    levels, spreads = jax.vmap(
        lambda table: _level_and_deviation(basket, table, basket.start[:, None])
    )(basket.table)
    return levels[0, 0], safe_sqrt(jnp.sum(spreads**2))


def _hedge_ratio(forward: Array, deviation: Array, strike: Array, sign: Array) -> Array:
    distance = jnp.log(forward / jnp.maximum(strike, 1e-100)) / (deviation + 1e-6)
    return sign * normal_cdf(sign * distance)
