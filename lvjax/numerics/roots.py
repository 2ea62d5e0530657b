"""Roots of increasing functions, vectorised and differentiable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics import xp

Elementwise = Callable[[Array], Array]
_State = tuple[Array, Array, Array, Array, Array, Array]
_NUDGE = 1e-6


def increasing_root(function: Elementwise, guess: Array, low: float, high: float) -> Array:
    """Solve function(x) = 0 elementwise on [low, high]; NaN where there is no root.

    Newton's method, falling back on bisection when a step leaves the bracket. A point counts as a
    root only if its residual is less than a step of 1e-6 would make. Derivatives with respect to
    whatever `function` closes over come from the implicit function theorem.
    """
    start = xp.stop_gradient(xp.clip(guess, low, high))
    with np.errstate(all="ignore"):
        if not xp.traced(function(start)):
            return _search(function, start, low, high, on_host=True)
    root: Array = lax.custom_root(
        function,
        jnp.asarray(start),
        lambda f, x: _search(f, x, low, high, on_host=False),
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return root


def _search(f: Elementwise, start: Array, low: float, high: float, on_host: bool) -> Array:
    def with_slope(x: Array) -> tuple[Array, Array]:
        if on_host:
            value = f(x)
            return value, (f(x + _NUDGE) - value) / _NUDGE
        both: tuple[Array, Array] = jax.jvp(f, (x,), (jnp.ones_like(x),))
        return both

    def step(state: _State) -> _State:
        x, below, above, done, _, count = state
        value, slope = with_slope(x)
        below, above = xp.where(value < 0, x, below), xp.where(value < 0, above, x)
        newton = x - value / slope
        inside = (newton >= below) & (newton <= above) & (count < 40)
        moved = xp.where(inside, newton, 0.5 * (below + above))
        settled = xp.abs(moved - x) <= xp.where(inside, 1e-11, 1e-14)
        found = xp.abs(value) <= _NUDGE * xp.abs(slope)
        return xp.where(done, x, moved), below, above, done | settled, found, count + 1

    def unfinished(state: _State) -> Array:
        return ~state[3].all() & (state[5] < 100)

    none = xp.zeros(start.shape, bool)
    state = (
        start,
        xp.full(start.shape, 1.0 * low),
        xp.full(start.shape, 1.0 * high),
        none,
        none,
        xp.asarray(0),
    )
    while on_host and unfinished(state):
        state = step(state)
    state = state if on_host else lax.while_loop(unfinished, step, state)
    return xp.where(state[4], state[0], np.nan)
