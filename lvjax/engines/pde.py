"""The PDE engine: dV/ds = L V, for a batch of one-dimensional problems.

With s running back from expiry this is the backward equation; with s running forward and the
strike as the variable it is Dupire's; with L transposed it moves a density. Time is cut into
segments of a few equal steps. The coefficients are averaged over a segment, which is second order
like the steps, so one factorisation serves them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real
from lvjax.numerics.tridiagonal import Bands, extrapolated_solves, solver

_GAMMA = 2 - 2**0.5  # TR-BDF2's first stage; with this share both stages have one matrix


Sideways = Callable[[Any, bool, Array], Array]


class Scheme(NamedTuple):
    """`steps` in each segment, by Crank-Nicolson with damped ends or, if `stiff`, by TR-BDF2.

    TR-BDF2 costs two solves a step but damps at every step, which a barrier or early exercise needs.
    """

    steps: int
    stiff: bool


class Operator(NamedTuple):
    """L as a matrix, and the function that multiplies by it."""

    bands: Bands
    times: Callable[[Array], Array]

    def transposed(self) -> "Operator":
        """The operator that moves probability masses."""
        bands = self.bands.transposed()
        return Operator(bands, bands.times)


class Stencil(NamedTuple):
    """A grid's spacings and difference weights, worked out once. All are shaped (nodes, batch)."""

    left: Array
    right: Array
    below: Array
    above: Array
    inner: Array  # 1, but 0 at the two ends
    moving: Array  # 1, but 0 at an end that is held

    @classmethod
    def of(cls, grid: Array, held: Array | None = None) -> "Stencil":
        """An end is linear, unless `held`, shaped (2, batch), says that it keeps its value."""
        gaps = jnp.diff(grid, axis=0)
        left, right = jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]])
        rows = np.arange(len(grid))[:, None]
        first, last = rows == 0, rows == len(grid) - 1
        moving = jnp.ones((1, 1))
        if held is not None:
            moving = jnp.where((first & held[:1]) | (last & held[1:]), 0.0, 1.0)
        below = jnp.where(first, 0.0, moving / (left * (left + right)))
        above = jnp.where(last, 0.0, moving / (right * (left + right)))
        return cls(left, right, below, above, jnp.where(first | last, 0.0, 1.0), moving)

    def generator(self, variance: Array, drift: Array | None = None, rate: Real = 0.0) -> Operator:
        """L = variance / 2 d2/dx2 + drift d/dx - rate, with each integrated over a segment.

        Where drift swamps diffusion, just enough diffusion is added to prevent oscillation.
        """
        down = up = diffusion = variance * self.inner
        if drift is not None:
            least = jnp.where(drift > 0, drift * self.right, -drift * self.left)
            diffusion = jnp.where(down > least, down, least)
            down, up = diffusion - drift * self.right, diffusion + drift * self.left
        below, above = down * self.below, up * self.above

        def times(x: Array) -> Array:
            # Written so, a change in the variance costs one product, where the bands would take three.
            steps = jnp.diff(x, axis=0)
            before, after = (jnp.pad(steps, (ends, (0, 0))) for ends in ((1, 0), (0, 1)))
            bend = (
                self.moving * (after / self.right - before / self.left) / (self.left + self.right)
            )
            slope = self.right * self.below * before + self.left * self.above * after
            moved = diffusion * bend - rate * self.moving * x
            return moved if drift is None else moved + drift * slope

        return Operator(Bands(below, -below - above - rate * self.moving, above), times)


def matched_decay(decay: Array, steps: int) -> Array:
    """The rate for which `steps` of TR-BDF2 shrink a value by exp(-decay), to third order."""
    return decay * (1 - (2**-0.5 - 2 / 3) * (decay / steps) ** 2)


def ramp(grid: Array | Floats, strike: Real, sign: Real) -> Array:
    """max(sign * (x - strike), 0), averaged over the cell that holds the kink.

    Otherwise the error would jump about with the strike's place between two nodes.
    """
    half = 0.5 * xp.asarray(xp.gradient(grid, axis=0))
    gain = sign * (grid - strike)
    return xp.where(gain >= half, gain, xp.where(gain > -half, (gain + half) ** 2 / (4 * half), 0))


def positive_part(gain: Array, axis: int) -> Array:
    """max(gain, 0), averaged over the cell along `axis` in which it changes sign."""
    half = 0.5 * jnp.abs(jnp.asarray(jnp.gradient(gain, axis=axis))) + 1e-100
    return jnp.where(
        gain >= half, gain, jnp.where(gain > -half, (gain + half) ** 2 / (4 * half), 0)
    )


def march(
    values: Array,
    operator: Callable[[Any], Operator],
    segments: Any,
    scheme: Scheme,
    *,
    floor: Array | None = None,
    edges: Array | None = None,
    observe: Callable[[Array], Array] | None = None,
    sideways: Sideways | None = None,
) -> tuple[Array, Any]:
    """Advance `values` through the segments. Returns them, and what `observe` saw after each step.

    `operator` maps one slice of `segments` to that segment's L, times its length. The options need
    the stiff scheme. `floor` is the exercise value, imposed by Ikonen and
    Toivanen's splitting. `edges`, shaped (segments, steps, 2, batch), gives the two ends' values
    after each step. Reverse mode keeps one state a segment.

    The batch may instead be a second dimension. `sideways(slice, late, values)` then moves the values
    along it over half a segment, before the stiff steps and, if `late`, after them: Strang's splitting.
    """
    count = len(jax.tree.leaves(segments)[0])
    # Two implicit half steps stand in for a Crank-Nicolson step, with the same matrix. They damp
    # the payoff's kink at the start, and at the end whatever rough coefficients have stirred up.
    damped = np.zeros((count, scheme.steps), bool)
    damped[0, :4] = damped[-1, -2:] = True
    shares = 1 / (2 * scheme.steps - damped.sum(axis=1))
    if scheme.stiff:
        shares = np.full(count, _GAMMA / 2 / scheme.steps)

    def segment(state: tuple[Array, Any], now: tuple[Any, ...]) -> tuple[Any, Any]:
        data, share, halves, ends = now
        (below, diagonal, above), times = operator(data)
        matrix = Bands(-share * below, 1 - share * diagonal, -share * above)
        if not scheme.stiff:  # Crank-Nicolson is an implicit half step, and as far again
            return (extrapolated_solves(matrix, state[0], 1 - halves), None), None
        solve = solver(matrix, lambda x: x - share * times(x))

        def tr_bdf2(state: tuple[Array, Any], edge: Array | None) -> tuple[Any, Any]:
            v, push = state

            def stage(b: Array, reached: float) -> Array:
                b = b if push is None else b + push
                if edge is not None:
                    moved = (1 - reached) * jnp.stack([v[0], v[-1]]) + reached * edge
                    b = b.at[0].set(moved[0]).at[-1].set(moved[1])
                return solve(b)

            v = stage((1 + 2**0.5) * stage(v, _GAMMA / 2) - 2**0.5 * v, 1.0)
            if floor is not None:
                # The multiplier acts over the whole step, not just its last stage.
                free = v - push * (2 / _GAMMA)
                v = jnp.where(free > floor, free, floor)
                push = (v - free) * (_GAMMA / 2)
            return (v, push), None if observe is None else observe(v)

        if sideways is None:
            return lax.scan(tr_bdf2, state, ends, length=scheme.steps)
        state = sideways(data, False, state[0]), state[1]
        (moved, push), seen = lax.scan(tr_bdf2, state, ends, length=scheme.steps)
        return (sideways(data, True, moved), push), seen

    start = values, None if floor is None else jnp.zeros_like(values)
    schedule = segments, shares, damped.astype(float), edges
    (values, _), seen = lax.scan(jax.checkpoint(segment, prevent_cse=False), start, schedule)
    return values, seen


def density(
    masses: Array,
    operator: Callable[[Any], Operator],
    segments: Any,
    scheme: Scheme,
    observe: Callable[[Array], Array] | None = None,
) -> tuple[Array, Any]:
    """`march` for probability masses at the nodes. An end that is held absorbs what reaches it."""
    return march(
        masses, lambda data: operator(data).transposed(), segments, scheme, observe=observe
    )
