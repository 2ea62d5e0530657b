"""The Riccati equation of a square-root variance process, for complex coefficients."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GAUSS = 0.5 + np.array([-1.0, 1.0]) / 12**0.5
_HEAVY = 0.5 + 3**-0.5


def solve_riccati(
    coefficients: Callable[[Array], tuple[Array, Array]],
    square: Array,
    length: Array,
    steps: int,
    start: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """N(length) and the integral of N, where N' = a(s) - b(s) N + square N^2 and N(0) = 0.

    With `start`, the two carry on from the result of an earlier call.
    `coefficients` gives a and b. Each step is two exact solutions with constant coefficients, in
    the commutator-free Magnus scheme of order four, so high frequencies cannot make it unstable.
    Steps are shortest near s = 0, where mean reversion makes the coefficients change fastest.
    """
    shares = np.linspace(0, 1, steps + 1) ** 1.5
    starts, widths = np.repeat(shares[:-1], 2), np.repeat(np.diff(shares), 2)

    def half_step(state: tuple[Array, Array], now: Any) -> tuple[tuple[Array, Array], None]:
        (value, integral), (start, width, weight) = state, now
        early, late = (coefficients(length * (start + node * width)) for node in _GAUSS)
        a, b = (
            weight * first + (1 - weight) * second
            for first, second in zip(early, late, strict=True)
        )
        h = 0.5 * length * width
        root = jnp.sqrt(b * b - 4 * a * square)
        level = 2 * a / jnp.where(b + root == 0, 1.0, b + root)
        gap, decay = value - level, jnp.exp(-root * h)
        span = h * _ratio(root * h, 1 - decay, (-1 / 2, 1 / 6, -1 / 24))
        x = square * gap * span
        gained = level * h + gap * span * _ratio(x, -jnp.log(1 - x), (1 / 2, 1 / 3, 1 / 4))
        return (level + gap * decay / (1 - x), integral + gained), None

    zero = jnp.zeros(
        jnp.broadcast_shapes(*map(jnp.shape, coefficients(length)), square.shape), complex
    )
    schedule: Any = starts, widths, np.tile([_HEAVY, 1 - _HEAVY], steps)
    return lax.scan(half_step, start or (zero, zero), schedule)[0]


def _ratio(x: Array, numerator: Array, series: tuple[float, float, float]) -> Array:
    """numerator / x, by its series 1 + c1 x + c2 x^2 + c3 x^3 near zero."""
    small = x.real**2 + x.imag**2 < 1e-6
    near = 1 + x * (series[0] + x * (series[1] + x * series[2]))
    return jnp.where(small, near, numerator / jnp.where(small, 1.0, x))
