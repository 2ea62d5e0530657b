"""Options on one positive diffusion, by the backward equation: dS / S = carry dt + vol(t, S) dW.

Every array has the options on its last axis, and each option has a grid of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines import pde
from lvjax.numerics.arrays import safe_sqrt
from lvjax.numerics.grids import crowded_grid, segment_times, twin_grid
from lvjax.numerics.interpolation import cubic_at

SEGMENT_STEPS = 20
_REACH = 5.0  # deviations from the spot to the end of a grid

# variance(levels)(start, end) is the integral of vol^2 over that time, at those levels.
Integral = Callable[[Array, Array], Array]
Variance = Callable[[Array], Integral]


class Diffusion(NamedTuple):
    """The dynamics. The volatility may jump at `dates`; if `flat`, it ignores the level."""

    spot: Array
    now: Array
    variance: Variance
    log_growth: Callable[[Array], Array]  # the integral of the carry up to a time
    log_discount: Callable[[Array], Array]
    dates: Array
    flat: bool


class Terms(NamedTuple):
    """The options. `barriers` and `given` are shaped (2, options): lower, then upper."""

    sign: Array
    expiry: Array
    strike: Array
    barriers: Array
    given: Array
    rebate: Array
    knock_in: Array


class Solved(NamedTuple):
    """Each option's value, and how many deviations its forward drifts across a fixed grid."""

    value: Array
    drift: Array


class _Mesh(NamedTuple):
    levels: Array
    held: Array | None  # the ends that are barriers


def option_values(
    process: Diffusion,
    terms: Terms,
    *,
    nodes: int,
    steps: int,
    american: bool,
    knock: str | None = None,
) -> Solved:
    """Values now. `knock` is `out` or `in` for barrier options; all in a batch are alike."""
    stiff = american or knock is not None
    count = max(-(-steps // SEGMENT_STEPS), len(process.dates) + 2)
    times = jax.vmap(
        lambda end: segment_times(end, process.now, process.dates, count, 2.0 if stiff else 1.0),
        out_axes=1,
    )(terms.expiry)
    bounds, deviation = _bounds(process, terms)
    spot = jnp.broadcast_to(process.spot, terms.strike.shape)[None]

    def mesh(barriers: bool) -> _Mesh:
        return _mesh(process, terms, bounds, deviation, nodes, barriers)

    def payoff(on: _Mesh) -> Array:
        return pde.ramp(on.levels, terms.strike[None], terms.sign[None])

    def solve(on: _Mesh, values: Array, early: bool, damp: bool, **more: Any) -> tuple[Array, Any]:
        scheme = pde.Scheme(SEGMENT_STEPS, damp)
        return _march(process, terms, on, values, times, scheme, early, **more)

    # With a flat volatility a grid with no barrier on it can ride with the forward, which removes
    # the drift. Elsewhere a drift that swamps the volatility smears the solution.
    grown, rides = (
        process.log_growth(terms.expiry) - process.log_growth(process.now),
        process.flat and not american,
    )

    def at_spot(on: _Mesh, values: Array, level: Array, damp: bool) -> Array:
        riding = jnp.full(len(grown), rides) & (True if on.held is None else ~on.held.any(axis=0))
        values = solve(
            on, values, american, damp, riding=riding if rides and on.held is not None else rides
        )[0]
        return cubic_at(on.levels, values, level * jnp.exp(jnp.where(riding, grown, 0.0))[None])[0]

    if knock is None:
        free, held = mesh(False), jnp.zeros(len(grown), bool)
        value = at_spot(free, payoff(free), spot, stiff)
    else:
        value, held = _barrier_values(terms, spot, mesh, payoff, solve, at_spot, american, knock)
    if american:  # the cubic can dip under the exercise value next to its boundary
        alive = jnp.where(_touched(terms, spot[0]), knock != "out", knock != "in")
        value = jnp.where(alive, jnp.maximum(value, terms.sign * (spot[0] - terms.strike)), value)
    random = deviation > 1e-9
    drift = jnp.where(random & (held | (not rides)), jnp.abs(grown) / (deviation + 1e-300), 0.0)
    return Solved(
        jnp.where(random, value, _certain_values(process, terms, american)),
        lax.stop_gradient(drift),
    )


def _touched(terms: Terms, level: Array) -> Array:
    below, above = level <= terms.barriers[0], level >= terms.barriers[1]
    return (terms.given[0] & below) | (terms.given[1] & above)


def _barrier_values(
    terms: Terms, spot: Array, mesh: Callable[[bool], _Mesh], payoff: Callable[[_Mesh], Array],
    solve: Callable[..., tuple[Array, Array]], at_spot: Callable[[_Mesh, Array, Array, bool], Array],
    american: bool, knock: str,
) -> tuple[Array, Array]:  # fmt: skip
    """The values, and whether each option has a barrier within reach."""
    inner, touched = mesh(True), _touched(terms, spot[0])
    assert inner.held is not None
    inside, held = jnp.where(touched[None], inner.levels[:1], spot), inner.held

    def with_ends(values: Array, ends: Array) -> Array:
        ends = jnp.where(held, ends, jnp.stack([values[0], values[-1]]))
        return values.at[0].set(ends[0]).at[-1].set(ends[1])

    rebate, free = terms.rebate[None], mesh(False)
    if knock == "out":
        value = jnp.where(
            touched, terms.rebate, at_spot(inner, with_ends(payoff(inner), rebate), inside, True)
        )
    elif american:
        # The plain option's values along the barriers are the knock-in's boundary condition.
        ends = jnp.stack([inner.levels[0], inner.levels[-1]])
        values, seen = solve(
            free, payoff(free), True, True, observe=lambda v: cubic_at(free.levels, v, ends)
        )
        start = with_ends(
            jnp.broadcast_to(rebate, inner.levels.shape), payoff(inner)[np.array([0, -1])]
        )
        waiting = cubic_at(inner.levels, solve(inner, start, False, True, edges=seen)[0], inside)[0]
        value = jnp.where(touched, cubic_at(free.levels, values, spot)[0], waiting)
    else:
        missed = at_spot(inner, with_ends(payoff(inner) - rebate, jnp.zeros(())), inside, True)
        value = at_spot(free, payoff(free), spot, True) - jnp.where(touched, 0.0, missed)
    return value, held.any(axis=0)


def _bounds(process: Diffusion, terms: Terms) -> tuple[Array, Array]:
    """The log levels that paths do not pass, and the deviation at the spot."""
    centre = jnp.log(lax.stop_gradient(process.spot)) + jnp.zeros((2, len(terms.expiry)))
    now = jnp.broadcast_to(process.now, terms.expiry.shape)
    sides = np.array([[-1.0], [1.0]])

    def stride(x: Array, _: None) -> tuple[Array, Array]:
        deviation = safe_sqrt(lax.stop_gradient(process.variance(jnp.exp(x))(now, terms.expiry)))
        return x + sides * jnp.minimum(0.5 * deviation, 1.0), deviation

    reached, deviations = lax.scan(stride, centre, length=int(2 * _REACH))
    # A lull in the volatility must not cut a grid short.
    deviation = deviations[:3].mean(axis=(0, 1))
    reach = jnp.maximum(
        sides * (reached - centre), jnp.minimum(_REACH * deviation, 10)[None] + 1e-5
    )
    grown = process.log_growth(terms.expiry) - process.log_growth(process.now)
    bounds: tuple[Array, Array] = lax.stop_gradient(
        (centre + sides * (reach + jnp.maximum(sides * grown[None], 0.0)), deviation)
    )
    return bounds


def _mesh(
    process: Diffusion, terms: Terms, bounds: Array, deviation: Array, nodes: int, barriers: bool
) -> _Mesh:
    centre = jnp.broadcast_to(jnp.log(process.spot), deviation.shape)
    centres = jnp.stack([centre, jnp.log(jnp.maximum(terms.strike, 1e-100))])
    width = jnp.minimum(deviation, 1.0) + 1e-6
    if not barriers:
        centres = jnp.clip(centres, bounds[:1], bounds[1:])
        return _Mesh(jnp.exp(twin_grid(bounds[0], bounds[1], centres, 0.5 * width, nodes)), None)
    logs = jnp.log(jnp.where(terms.barriers > 0, terms.barriers, 1e-100))
    held = terms.given & (logs > bounds[:1]) & (logs < bounds[1:])
    held &= ~_touched(terms, process.spot)[None]
    bounds = jnp.where(held, logs, bounds)
    centres = jnp.clip(jnp.concatenate([centres, bounds]), bounds[:1], bounds[1:])
    widths = width[None] * jnp.concatenate([jnp.full(held.shape, 0.5), jnp.where(held, 0.5, 100.0)])
    return _Mesh(jnp.exp(crowded_grid(bounds[0], bounds[1], centres, widths, nodes)), held)


def _march(
    process: Diffusion, terms: Terms, mesh: _Mesh, values: Array, times: Array, scheme: pde.Scheme,
    early: bool, riding: Array | bool = False, **more: Any,
) -> tuple[Array, Any]:  # fmt: skip
    levels, variance = mesh.levels, process.variance(mesh.levels)
    stencil = pde.Stencil.of(levels, mesh.held)
    growth, discount = (
        jnp.diff(f(times), axis=0) for f in (process.log_growth, process.log_discount)
    )

    def operator(segment: tuple[Array, ...]) -> pde.Operator:
        late, soon, carry, rate = segment
        drift = None if riding is True else jnp.where(riding, 0.0, carry)[None] * levels
        return stencil.generator(variance(soon, late) * levels**2, drift, rate[None])

    exercise = jnp.maximum(terms.sign[None] * (levels - terms.strike[None]), 0.0)
    floor = exercise if early else None
    segments = times[:-1], times[1:], -growth, discount
    return pde.march(values, operator, segments, scheme, floor=floor, **more)


def _certain_values(process: Diffusion, terms: Terms, american: bool) -> Array:
    """The values when no variance is left, so that the path is known."""
    times = process.now + np.linspace(0, 1, 65)[:, None] * (terms.expiry - process.now)[None]
    path = process.spot * jnp.exp(process.log_growth(times) - process.log_growth(process.now))
    discounts = jnp.exp(process.log_discount(times) - process.log_discount(process.now))
    hit = jnp.cumsum(jax.vmap(lambda level: _touched(terms, level))(path), axis=0) > 0
    gains = discounts * jnp.maximum(terms.sign[None] * (path - terms.strike[None]), 0.0)
    gains = jnp.where(hit == terms.knock_in[None], gains, 0.0)
    paid = jnp.where(terms.knock_in, len(times) - 1, jnp.argmax(hit, axis=0))
    rebate = terms.rebate * jnp.take_along_axis(discounts, paid[None], axis=0)[0]
    rebate = jnp.where(hit[-1] != terms.knock_in, rebate, 0.0)
    return jnp.maximum(gains.max(axis=0) if american else gains[-1], rebate)
