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

from lvjax.numerics.arrays import as_type, moving_leaves, safe_sqrt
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
        return _level_and_spread(*self._summed(self._parts(state, step), jnp.ones_like(self.start)))

    def run(self, shocks: Array) -> tuple[Array, Array]:
        return _level_and_spread(*_totals(self.loadings, self._replace(loadings=None), shocks))  # type: ignore[arg-type]

    def _parts(self, state: Array, step: Array | int) -> tuple[Array, Array]:
        """Each asset's value, and the deviation of that value over the coming step."""
        held = self.amounts[:, None] * jnp.exp(state)
        return held, held * self.loadings[:, None] * self._row(step)(state)

    def _last_parts(self, shocks: Array) -> tuple[Array, Array]:
        own, steps = as_type(self, shocks.dtype), len(shocks)
        logs = terminal_logs(own.loadings, own.start, own._row(slice(steps)), own._mixed(shocks))
        return self._parts(logs.astype(float), steps)

    def _summed(self, parts: tuple[Array, Array], weights: Array) -> tuple[Array, Array]:
        """The weighted basket's level, and its exposure to each shock."""
        dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
        by_shock = weights[None] if self.mixing is None else self.mixing.T * weights[None]
        return dot(weights, parts[0]), dot(by_shock, parts[1])

    def _row(self, step: Array | int | slice) -> Polynomial:
        row: Polynomial = jax.tree.map(lambda field: field[step], self.table)
        return row

    def _mixed(self, shocks: Array) -> Array:
        if self.mixing is None:  # XLA would copy the shocks only to move an axis of length one
            return shocks[..., 0, :]
        return jnp.einsum("af,...fp->...ap", self.mixing, shocks, precision=lax.Precision.HIGHEST)


def _level_and_spread(level: Array, exposures: Array) -> tuple[Array, Array]:
    size = jnp.abs(exposures[0]) if len(exposures) == 1 else safe_sqrt((exposures**2).sum(axis=0))
    return level, size / level


def _step(loadings: Array, x: Array, table: Polynomial, shock: Array) -> Array:
    deviation = loadings[:, None] * table(x)
    return x + deviation * (shock - 0.5 * deviation)


def _spread_over(start: Array, shocks: Array) -> Array:
    return jnp.broadcast_to(start[:, None], (len(start), shocks.shape[-1]))


def _walk(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Array:
    step = jax.checkpoint(lambda x, now: (_step(loadings, x, *now), None), prevent_cse=False)
    logs: Array = lax.scan(step, _spread_over(start, shocks), (table, shocks))[0]
    return logs


def _with_loading_rule(
    function: Callable[..., Any], rule: Callable[..., Any]
) -> Callable[..., Any]:
    """`function`, whose derivative is rule(change, loadings, ...) when only the loadings move.

    Each asset depends on its own loading and no other. The rules use that to get the derivative
    to every loading from one tangent, in forward or reverse mode.
    """

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1:])):
            return rule(tangents[0], *primals)
        rebuild, moving, changes = moving_leaves(primals, tangents)
        return jax.jvp(lambda leaves: function(*rebuild(leaves)), (moving,), (changes,))

    custom = jax.custom_jvp(function)
    custom.defjvp(tangent, symbolic_zeros=True)
    return custom


def _by_own_loading(
    function: Callable[..., Any], with_slopes: Callable[..., Any]
) -> Callable[..., Any]:
    """`with_slopes` gives the outputs, and their derivatives in the assets' own loadings."""

    def rule(change: Array, *primals: Any) -> Any:
        outputs, slopes = with_slopes(*primals)
        return outputs, jax.tree.map(lambda slope: slope * change[:, None], slopes)

    return _with_loading_rule(function, rule)


def _walk_with_slope(loadings: Array, start: Array, table: Polynomial, shocks: Array) -> Any:
    # The level and its slope travel as one complex number. XLA gives each array of a CPU loop a
    # pass of its own, and would evaluate the polynomial in both.
    def step(pair: Array, now: tuple[Polynomial, Array]) -> tuple[Array, None]:
        x, slope, (shape, shock) = pair.real, pair.imag, now
        unit = shape(x)
        gained = unit + loadings[:, None] * shape.slope(x) * slope
        slope += gained * (shock - loadings[:, None] * unit)
        return lax.complex(_step(loadings, x, *now), slope), None

    x = _spread_over(start, shocks)
    first = lax.complex(x, jnp.zeros_like(x))
    last = lax.scan(jax.checkpoint(step, prevent_cse=False), first, (table, shocks))[0]
    return last.real, last.imag


def _walk_with_bend(loadings: Array, *rest: Any) -> Any:
    return jax.jvp(lambda b: _walk_with_slope(b, *rest), (loadings,), (jnp.ones_like(loadings),))


def _plain_totals(loadings: Array, rest: Basket, shocks: Array) -> tuple[Array, Array]:
    return rest._summed(
        rest._replace(loadings=loadings)._last_parts(shocks), jnp.ones(len(loadings))
    )


def _totals_rule(change: Array, loadings: Array, rest: Basket, shocks: Array) -> Any:
    # Summing over the assets here spares each tangent an array of assets by paths.
    ones = jnp.ones_like(loadings)
    parts, slopes = jax.jvp(
        lambda b: rest._replace(loadings=b)._last_parts(shocks), (loadings,), (ones,)
    )
    return rest._summed(parts, ones), rest._summed(slopes, change)


_totals = _with_loading_rule(_plain_totals, _totals_rule)
# terminal_logs(loadings, start, table, shocks) is the log levels after all the steps.
terminal_logs = _by_own_loading(_walk, _by_own_loading(_walk_with_slope, _walk_with_bend))
