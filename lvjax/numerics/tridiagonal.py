"""Batched tridiagonal systems, factorised once and solved many times.

Rows are on the first axis and the batch on the last, so that a CPU sweeps whole vectors. There is
no pivoting on either platform: keep the matrices diagonally dominant.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics.arrays import moving_leaves
from lvjax.numerics.tuning import settled, tuning

_BLOCKS = 16


class Bands(NamedTuple):
    """Row i is below[i] x[i-1] + diagonal[i] x[i] + above[i] x[i+1]; below[0] = above[-1] = 0."""

    below: Array
    diagonal: Array
    above: Array

    def times(self, x: Array) -> Array:
        """The product with the columns of x."""
        return self.below * _down(x) + self.diagonal * x + self.above * _up(x)

    def transposed(self) -> "Bands":
        """The transposed matrices."""
        return Bands(_down(self.above), self.diagonal, _up(self.below))


def _by_form(*operands: Any, cpu: Callable[..., Array], default: Callable[..., Array]) -> Array:
    """The form that is `settled`, or else that of the platform that the code is compiled for."""
    if form := settled():
        return (default if form.vendor_solver else cpu)(*operands)
    found: Array = lax.platform_dependent(*operands, cpu=cpu, default=default)
    return found


def solver(bands: Bands, times: Callable[[Array], Array] | None = None) -> Callable[[Array], Array]:
    """A function that solves the systems, differentiable in both modes and to any order.

    A CPU uses Thomas's algorithm. On a GPU each turn of its loop would be a kernel launch, so the
    whole batch goes to the vendor's solver in one call. `times`, if given, is the same product as
    `bands.times`, in a form that is cheaper to differentiate.
    """
    fixed = Bands(*map(lax.stop_gradient, bands))
    pivots = _by_form(fixed, cpu=_inverse_pivots, default=lambda b: b.diagonal)

    def solving(matrix: Bands) -> Callable[[object, Array], Array]:
        # A matrix and its transpose have the same pivots.
        factors = pivots, matrix.below * pivots, matrix.above * pivots
        return lambda _, b: _by_form(
            b, cpu=lambda b: _substitute(*factors, b), default=lambda b: _vendor_solve(matrix, b)
        )

    ways = solving(fixed), solving(fixed.transposed())
    return lambda b: lax.custom_linear_solve(times or bands.times, b, *ways)


@jax.custom_jvp
def extrapolated_solves(bands: Bands, x: Array, beyond: Array) -> Array:
    """For each entry c of `beyond` in turn, solve for y and replace x with y + c (y - x).

    Undifferentiated on a CPU, all of that happens inside the two sweeps, which halves the
    traffic to memory.
    """
    last: Array = _by_form(bands, x, beyond, cpu=_fused_solves, default=_plain_solves)
    return last


@functools.partial(extrapolated_solves.defjvp, symbolic_zeros=True)
def _solves_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    rebuild, moving, changes = moving_leaves(primals, tangents)
    return jax.jvp(lambda leaves: _plain_solves(*rebuild(leaves)), (moving,), (changes,))


def _plain_solves(bands: Bands, x: Array, beyond: Array) -> Array:
    solve = solver(bands)
    return lax.scan(
        lambda x, c: ((1 + c) * solve(x) - c * x, None), x, beyond, unroll=tuning().fused_solves
    )[0]


def _fused_solves(bands: Bands, x: Array, beyond: Array) -> Array:
    pivots = _inverse_pivots(bands)
    below, _, above = bands
    if x.shape[1] == 1:
        return _lone_solves(pivots, below * pivots, above * pivots, x, beyond)

    def solve(state: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        x, scratch = state

        def down(i: Array, _: Array, done: Array) -> Array:
            return (_row(x, i) - _row(below, i) * done) * _row(pivots, i)

        def up(i: Array, _: Array, done: Array) -> Array:
            return _row(y, i) - _row(above, i) * _row(pivots, i) * done

        # Scaled as it is stored, a row is written as vectors. A plain copy goes a number at a time.
        y = _sweep(scratch, down, stored=lambda _, new: (1 + c) * new)
        return (_sweep(x, up, True, lambda old, new: new - c * old), y), None

    return lax.scan(solve, (x, jnp.zeros_like(x)), beyond)[0][0]


def _lone_solves(pivots: Array, below: Array, above: Array, x: Array, beyond: Array) -> Array:
    """`_fused_solves` for one system, whose sweeps would leave the vector lanes empty.

    The rows are cut into blocks, which are swept side by side as if nothing entered them. A sweep
    is linear, so what does enter each block is then added in, times the running product of factors.
    """
    count = len(x)
    pivots, below, above, x = (
        jnp.pad(column[:, 0], (0, -count % _BLOCKS)).reshape(_BLOCKS, -1).T
        for column in (pivots, below, above, x)
    )
    ones = jnp.ones((1, _BLOCKS))
    sinking = _sweep(-below, lambda i, row, done: row * jnp.where(i == 0, ones, done))
    rising = _sweep(-above, lambda i, row, done: row * jnp.where(i == len(x) - 1, ones, done), True)
    from_above, from_below = _relay(sinking[-1]), _relay(rising[0, ::-1])[::-1, ::-1]

    def solve(state: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        x, scratch = state
        y = _sweep(scratch, lambda i, _, done: _row(x, i) * _row(pivots, i) - _row(below, i) * done)
        entering = (from_above * y[-1][:, None]).sum(axis=0, keepdims=True)
        y = _sweep(
            y, lambda i, row, done: row + _row(sinking, i) * entering - _row(above, i) * done, True
        )
        entering = (from_below * y[0][:, None]).sum(axis=0, keepdims=True)
        return ((1 + c) * (y + rising * entering) - c * x, y), None

    return lax.scan(solve, (x, jnp.zeros_like(x)), beyond)[0][0].T.reshape(-1, 1)[:count]


def _relay(passed: Array) -> Array:
    """[k, n] is the share of block k's last value that enters block n, given what each passes on."""
    k, n = np.indices((_BLOCKS, _BLOCKS))
    between = (k[None] < k[:, :1, None]) & (k[:, :1, None] < n[None])
    return jnp.where(between, passed[:, None, None], 1.0).prod(axis=0) * (k < n)


def _down(x: Array) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(1, -1, 0), (0, 0, 0)])


def _up(x: Array) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(-1, 1, 0), (0, 0, 0)])


def _row(x: Array, i: Array) -> Array:
    return jnp.asarray(lax.dynamic_index_in_dim(x, i, allow_negative_indices=False))


def _sweep(
    x: Array,
    update: Callable[[Array, Array, Array], Array],
    upward: bool = False,
    stored: Callable[[Array, Array], Array] = lambda _, new: new,
) -> Array:
    """Work out update(index, row, the last update) for each row in turn, and overwrite the row."""

    def step(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, done), i = state, len(state[0]) - 1 - count if upward else count
        old = _row(x, i)
        new = update(i, old, done)
        x = lax.dynamic_update_index_in_dim(x, stored(old, new), i, 0, allow_negative_indices=False)
        return x, new

    swept: Array = lax.fori_loop(0, len(x), step, (x, jnp.zeros_like(x[:1])))[0]
    return swept


def _inverse_pivots(bands: Bands) -> Array:
    def pivot(i: Array, row: Array, done: Array) -> Array:
        return 1 / (row - _row(bands.below, i) * _row(bands.above, jnp.maximum(i - 1, 0)) * done)

    return _sweep(bands.diagonal, pivot)


def _substitute(pivots: Array, below: Array, above: Array, b: Array) -> Array:
    y = _sweep(b, lambda i, row, done: row * _row(pivots, i) - _row(below, i) * done)
    return _sweep(y, lambda i, row, done: row - _row(above, i) * done, True)


def _vendor_solve(bands: Bands, b: Array) -> Array:
    # Tying the matrix to b makes vmap fold its axis into the batch. Left alone it would become
    # extra right-hand sides, for which the GPU solver loops over the batch on the host.
    tied = [(band + 0 * b).T for band in bands]
    return lax.linalg.tridiagonal_solve(tied[0], tied[1], tied[2], b.T[..., None])[..., 0].T
