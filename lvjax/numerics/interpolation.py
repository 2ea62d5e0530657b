"""Natural cubic splines, and local cubic interpolation on a grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics.tridiagonal import Bands, solver


def spline_curvatures(knots: Array, values: Array) -> Array:
    """The second derivatives of natural splines. Both arrays are shaped (knots, splines).

    Knots increase. A spline with fewer knots than the others repeats its last one.
    """
    if len(knots) < 3:
        return jnp.zeros_like(values)
    widths = jnp.diff(knots, axis=0)
    slopes = jnp.diff(values, axis=0) / jnp.where(widths > 0, widths, 1.0)
    inner = widths[1:] > 0

    def rows(interior: Array, otherwise: float = 0.0) -> Array:
        chosen = jnp.where(inner, interior, otherwise)
        return jnp.pad(chosen, ((1, 1), (0, 0)), constant_values=otherwise)

    bands = Bands(rows(widths[:-1]), rows(2 * (widths[:-1] + widths[1:]), 1.0), rows(widths[1:]))
    return solver(bands)(rows(6 * jnp.diff(slopes, axis=0)))


def spline_at(knots: Array, values: Array, curvatures: Array, x: Array) -> Array:
    """One spline at any points. It is flat outside its knots."""
    if len(knots) == 1:
        return jnp.broadcast_to(values[0], x.shape)
    x = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
    i = jnp.searchsorted(knots[1:-1], x, side="left", method="compare_all")
    table = jnp.stack([knots, values, curvatures], axis=1)
    pairs = jnp.concatenate([table[:-1], table[1:]], axis=1)[i]
    x0, y0, c0, x1, y1, c1 = (pairs[..., n] for n in range(6))
    t = (x - x0) / jnp.where(x1 > x0, x1 - x0, 1.0)
    return y0 + t * (y1 - y0 - (x1 - x0) ** 2 / 6 * (1 - t) * ((2 - t) * c0 + (1 + t) * c1))


def cubic_at(grid: Array, values: Array, x: Array) -> Array:
    """The cubic through the four nodes around each x, for columns shaped (nodes, batch).

    `x` is shaped (points, batch). The second derivative lies between the second differences at
    the two nearest nodes, so a convex solution gives a gamma that is not negative.
    """
    first = jnp.clip(
        jnp.sum(grid[None] <= lax.stop_gradient(x)[:, None], axis=1) - 2, 0, len(grid) - 4
    )
    index = (first[None] + np.arange(4)[:, None, None]).reshape(-1, grid.shape[1])
    nodes, table = (
        jnp.take_along_axis(column, index, axis=0, mode="promise_in_bounds").reshape(4, *x.shape)
        for column in (grid, values)
    )
    for order in (1, 2, 3):  # Neville's scheme
        left, right = nodes[:-order], nodes[order:]
        table = table[:-1] + (table[1:] - table[:-1]) * (x[None] - left) / (right - left)
    return table[0]
