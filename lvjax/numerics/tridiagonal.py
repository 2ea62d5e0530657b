"""Batched tridiagonal systems, factorised once and solved many times.

Rows are on the first axis and the batch on the last, so that a CPU sweeps whole vectors. There is
no pivoting on either platform: keep the matrices diagonally dominant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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


def solver(bands: Bands) -> Callable[[Array], Array]:
    """A function that solves the systems, differentiable in both modes and to any order.

    A CPU uses Thomas's algorithm. On a GPU each turn of its loop would be a kernel launch, so the
    whole batch goes to the vendor's solver in one call.
    """
    fixed = Bands(*map(lax.stop_gradient, bands))
    pivots = lax.platform_dependent(fixed, cpu=_inverse_pivots, default=lambda b: b.diagonal)

    def solving(matrix: Bands) -> Callable[[object, Array], Array]:
        # A matrix and its transpose have the same pivots.
        factors = pivots, matrix.below * pivots, matrix.above * pivots
        return lambda _, b: lax.platform_dependent(
            b, cpu=lambda b: _substitute(*factors, b), default=lambda b: _vendor_solve(matrix, b)
        )

    ways = solving(fixed), solving(fixed.transposed())
    return lambda b: lax.custom_linear_solve(bands.times, b, *ways)


def _down(x: Array) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(1, -1, 0), (0, 0, 0)])


def _up(x: Array) -> Array:
    return lax.pad(x, jnp.zeros((), x.dtype), [(-1, 1, 0), (0, 0, 0)])


def _row(x: Array, i: Array) -> Array:
    return jnp.asarray(lax.dynamic_index_in_dim(x, i, allow_negative_indices=False))


def _sweep(x: Array, update: Callable[[Array, Array, Array], Array], upward: bool) -> Array:
    """Overwrite each row in turn with update(index, row, the row just written)."""

    def step(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, done), i = state, len(state[0]) - 1 - count if upward else count
        row = update(i, _row(x, i), done)
        return lax.dynamic_update_index_in_dim(x, row, i, 0, allow_negative_indices=False), row

    swept: Array = lax.fori_loop(0, len(x), step, (x, jnp.zeros_like(x[:1])))[0]
    return swept


def _inverse_pivots(bands: Bands) -> Array:
    coupling = bands.below * _down(bands.above)
    return _sweep(bands.diagonal, lambda i, row, done: 1 / (row - _row(coupling, i) * done), False)


def _substitute(pivots: Array, below: Array, above: Array, b: Array) -> Array:
    y = _sweep(b * pivots, lambda i, row, done: row - _row(below, i) * done, False)
    return _sweep(y, lambda i, row, done: row - _row(above, i) * done, True)


def _vendor_solve(bands: Bands, b: Array) -> Array:
    # Tying the matrix to b makes vmap fold its axis into the batch. Left alone it would become
    # extra right-hand sides, for which the GPU solver loops over the batch on the host.
    tied = [(band + 0 * b).T for band in bands]
    return lax.linalg.tridiagonal_solve(tied[0], tied[1], tied[2], b.T[..., None])[..., 0].T
