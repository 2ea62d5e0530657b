"""Paths for the Monte Carlo engine: a basket of assets, each with a local volatility.

Each log level takes lognormal Euler steps, x += s (z - s / 2), with s = loading * table[step](x).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lvjax.numerics.arrays import moving_leaves, safe_sqrt
from lvjax.numerics.polynomial import Polynomial


class Basket(NamedTuple):
    """The level sum_i amounts[i] * exp(x_i), with x = start today."""

    amounts: Array
    start: Array
    loadings: Array
    table: Polynomial  # one a step: the deviation over that step, for a loading of 1
    mixing: Array | None  # (assets, factors), rows of unit length; None for one shared shock

    def begin(self, paths: int) -> Array:
        return jnp.broadcast_to(self.start[:, None], (len(self.start), paths))

    def advance(self, state: Array, step: Array, shocks: Array) -> Array:
        return _step(self.loadings, state, self._row(step), self._mixed(shocks))

    def read(self, state: Array, step: Array | int) -> tuple[Array, Array]:
        growth = jnp.exp(state)
        dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
        level, exposure = dot(self.amounts, growth), self.amounts * self.loadings
        moves = growth * self._row(step)(state)
        if self.mixing is None:
            return level, jnp.abs(dot(exposure, moves)) / level
        return level, safe_sqrt(
            jnp.sum(dot(self.mixing.T * exposure[None], moves) ** 2, axis=0)
        ) / level

    def run(self, shocks: Array) -> Array:
        return terminal_logs(
            self.loadings, self.start, self._row(slice(len(shocks))), self._mixed(shocks)
        )

    def _row(self, step: Array | int | slice) -> Polynomial:
        row: Polynomial = jax.tree.map(lambda field: field[step], self.table)
        return row

    def _mixed(self, shocks: Array) -> Array:
        if self.mixing is None:
            return shocks
        return jnp.einsum("af,...fp->...ap", self.mixing, shocks, precision=lax.Precision.HIGHEST)


def _step(loadings: Array, x: Array, table: Polynomial, shock: Array) -> Array:
    deviation = loadings[:, None] * table(x)
    return x + deviation * (shock - 0.5 * deviation)


def _spread_over(start: Array, shocks: Array) -> Array:
    return jnp.broadcast_to(start[:, None], (len(start), shocks.shape[-1]))


def _walk(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Array:
    step = jax.checkpoint(lambda x, now: (_step(loadings, x, *now), None), prevent_cse=False)
    logs: Array = lax.scan(step, _spread_over(start, shocks), (table, shocks))[0]
    return logs


def _by_own_loading(
    function: Callable[..., Any], with_slopes: Callable[..., Any]
) -> Callable[..., Any]:
    """Tell autodiff that each asset's outputs depend on its own loading and no other.

    One tangent then gives the derivative to every loading, in forward or reverse mode.
    `with_slopes` returns the outputs and their derivatives in the assets' own loadings.
    """

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1:])):
            rebuild, moving, changes = moving_leaves(primals, tangents)
            return jax.jvp(lambda leaves: function(*rebuild(leaves)), (moving,), (changes,))
        outputs, slopes = with_slopes(*primals)
        return outputs, jax.tree.map(lambda slope: slope * tangents[0][:, None], slopes)

    custom = jax.custom_jvp(function)
    custom.defjvp(rule, symbolic_zeros=True)
    return custom


def _walk_with_slope(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Any:
    def step(state: tuple[Array, Array], now: tuple[Polynomial, Array]) -> tuple[Any, None]:
        (x, slope), (shape, shock) = state, now
        unit = shape(x)
        gained = unit + loadings[:, None] * shape.slope(x) * slope
        return (_step(loadings, x, *now), slope + gained * (shock - loadings[:, None] * unit)), None

    x = _spread_over(start, shocks)
    return lax.scan(
        jax.checkpoint(step, prevent_cse=False), (x, jnp.zeros_like(x)), (table, shocks)
    )[0]


def _walk_with_bend(loadings: Array, *rest: Any) -> Any:
    return jax.jvp(lambda b: _walk_with_slope(b, *rest), (loadings,), (jnp.ones_like(loadings),))


# terminal_logs(loadings, start, table, shocks) is the log levels after all the steps.
terminal_logs = _by_own_loading(_walk, _by_own_loading(_walk_with_slope, _walk_with_bend))
