"""Roots of increasing functions, vectorised and differentiable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Elementwise = Callable[[Array], Array]
_State = tuple[Array, Array, Array, Array, Array]


def increasing_root(function: Elementwise, guess: Array, low: float, high: float) -> Array:
    """Solve function(x) = 0 elementwise on [low, high].

    Newton's method, falling back on bisection when a step leaves the bracket. Derivatives with
    respect to whatever `function` closes over come from the implicit function theorem.
    """

    def search(f: Elementwise, start: Array) -> Array:
        def step(state: _State) -> _State:
            x, below, above, done, count = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(value < 0, x, below), jnp.where(value < 0, above, x)
            newton = x - value / slope
            inside = (newton >= below) & (newton <= above) & (count < 40)
            moved = jnp.where(inside, newton, 0.5 * (below + above))
            settled = jnp.abs(moved - x) <= jnp.where(inside, 1e-11, 1e-14)
            return jnp.where(done, x, moved), below, above, done | settled, count + 1

        bracket = jnp.full_like(start, low), jnp.full_like(start, high)
        first = (start, *bracket, jnp.zeros(start.shape, bool), jnp.asarray(0))
        return lax.while_loop(lambda s: ~s[3].all() & (s[4] < 100), step, first)[0]

    start = lax.stop_gradient(jnp.clip(guess, low, high))
    root: Array = lax.custom_root(function, start, search, lambda g, y: y / g(jnp.ones_like(y)))
    return root
