"""Grids in space that crowd around chosen points, and in time that land on chosen dates."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics import xp


def crowded_grid(low: Array, high: Array, centres: Array, widths: Array, count: int) -> Array:
    """Nodes from `low` to `high`, with the density sum_c 1 / sqrt(width_c^2 + (x - centre_c)^2).

    The bounds are shaped (batch,), the centres and widths (centres, batch), and the result
    (count, batch). The spacing varies smoothly, which keeps differences second order. Derivatives
    stretch the grid with its ends, and do not reshape it.
    """
    span = high - low
    centres, widths = xp.stop_gradient(((centres - low[None]) / span[None], widths / span[None]))

    def rank(x: Array) -> tuple[Array, Array]:
        z = (x[None] - centres[:, None]) / widths[:, None]
        root = xp.sqrt(1 + z * z)
        asinh = xp.sign(z) * xp.log(xp.abs(z) + root)
        return asinh.sum(axis=0), (1 / (root * widths[:, None])).sum(axis=0)

    # Ranks are tabulated on each centre's own sinh grid, which resolves it however narrow it is.
    ends = xp.arcsinh((np.array([0.0, 1.0])[:, None, None] - centres[None]) / widths[None])
    steps = np.linspace(0, 1, 33)[:, None, None]
    table = centres[None] + widths[None] * xp.sinh(ends[:1] + steps * (ends[1:] - ends[:1]))
    table = xp.sort(table.reshape(-1, len(low)), axis=0)
    ranks = rank(table)[0]
    wanted = ranks[:1] + np.linspace(0, 1, count)[:, None] * (ranks[-1:] - ranks[:1])
    right = xp.sum(ranks[1:-1, None] <= wanted[None], axis=0, dtype=np.int32) + 1
    r0, r1, x0, x1 = (
        xp.take_along_axis(column, index, axis=0)
        for column in (ranks, table)
        for index in (right - 1, right)
    )
    x = x0 + (x1 - x0) * (wanted - r0) / xp.where(r1 > r0, r1 - r0, 1.0)
    reached, density = rank(x)
    inner = (x + (wanted - reached) / density)[1:-1]
    x = xp.concatenate([np.zeros((1, len(low))), inner, np.ones((1, len(low)))])
    return low[None] + span[None] * x


def twin_grid(low: Array, high: Array, centres: Array, width: Array, count: int) -> Array:
    """`crowded_grid` for two centres of one `width`, in closed form.

    In widths from the middle, with the centres at -h and h, asinh(z - h) + asinh(z + h) = 2 r
    gives z = tanh(r) sqrt(cosh(r)^2 + h^2).
    """
    span = high - low
    centres, width = lax.stop_gradient(((centres - low[None]) / span[None], (width / span)[None]))
    ends = jnp.arcsinh((np.array([0.0, 1.0])[:, None, None] - centres[None]) / width).mean(axis=1)
    shares = np.linspace(0, 1, count)[:, None]
    rise = jnp.exp(ends[:1] + shares * (ends[1:] - ends[:1]))
    cosh, half = 0.5 * (rise + 1 / rise), 0.5 * (centres[1:] - centres[:1]) / width
    x = centres.mean(axis=0)[None] + width * (rise / cosh - 1) * jnp.sqrt(cosh**2 + half**2)
    return low[None] + span[None] * x


def segment_times(start: Array, end: Array, dates: Array, count: int, grading: float) -> Array:
    """count + 1 times from `start` to `end`, which may run backward, that include `dates`.

    Apart from the dates, the share of the way gone grows as the power `grading` of the index.
    `count` must exceed the number of dates.
    """
    span = lax.stop_gradient(end - start)
    gone = lax.stop_gradient(dates - start) / jnp.where(span == 0, 1.0, span)
    inside = (gone > 1e-9) & (gone < 1 - 1e-9) & (span != 0)
    order = jnp.argsort(jnp.where(inside, gone, 1.0))
    shares = jnp.concatenate([jnp.zeros(1), jnp.where(inside, gone, 1.0)[order], jnp.ones(1)])
    stops = jnp.concatenate([start[None], jnp.where(inside, dates, end)[order], end[None]])
    intervals, graded = inside.sum() + 1.0, shares ** (1 / grading)
    # Every interval gets one segment, and the rest are shared out by length.
    marks = jnp.minimum(np.arange(len(shares)), intervals) + jnp.round((count - intervals) * graded)
    index = np.arange(count, dtype=float)
    j = jnp.sum(marks[None] <= index[:, None], axis=1) - 1
    through = (index - marks[j]) / (marks[j + 1] - marks[j])
    share = (graded[j] + through * (graded[j + 1] - graded[j])) ** grading
    weight = (share - shares[j]) / jnp.maximum(shares[j + 1] - shares[j], 1e-300)
    return jnp.append(stops[j] + weight * (stops[j + 1] - stops[j]), end)
