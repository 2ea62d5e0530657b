"""Paths for the Monte Carlo engine: a basket of assets, each with a local volatility.

Each log level takes lognormal Euler steps, x += s (z - s / 2), with s = loading * table[step](x).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lvjax.engines.monte_carlo import Totals, walk
from lvjax.numerics import xp
from lvjax.numerics.arrays import as_type, moving_leaves, rows_of
from lvjax.numerics.polynomial import Polynomial, series


class Basket(NamedTuple):
    """The level sum_i amounts[i] * exp(x_i), with x = start today."""

    amounts: Array
    start: Array
    loadings: Array
    table: Polynomial  # one a step: the deviation over that step, for a loading of 1
    mixing: Array | None  # (assets, factors), rows of unit length; None for one shared shock

    def at_rest(self) -> Totals:
        t = self.table
        u = xp.clip(self.start[:, None] * t.scale[None] + t.offset[None], -1.0, 1.0)
        held = (self.amounts * xp.exp(self.start))[:, None]
        exposed = held * self.loadings[:, None] * series(t.coefficients.T[:, None], u)
        by_shock = exposed.sum(axis=0)[:, None] if self.mixing is None else exposed.T @ self.mixing
        return Totals(held.sum() * xp.ones((len(t.scale), 1)), by_shock[..., None])

    def run(self, shocks: Array, watch: bool) -> Totals:
        if not watch:
            last: Totals = _last_totals(self.loadings, self._replace(loadings=self.start), shocks)
            return last
        own = as_type(self, shocks.dtype)

        def step(x: Array, now: tuple[Polynomial, Array]) -> tuple[Array, Totals]:
            return _step(own.loadings, x, *now), own.summed(own._parts(x, now[0]))

        steps = rows_of(own.table, slice(-1)), own._mixed(shocks)
        x, seen = walk(step, own._begin(shocks), steps)
        last = self.summed(self._parts(x.astype(float), rows_of(self.table, -1)))
        return Totals(
            *(jnp.concatenate([a[:, 0].astype(float), b]) for a, b in zip(seen, last, strict=True))
        )

    def with_slopes(self, shocks: Array) -> tuple[Totals, tuple[Array, Array]]:
        """The last totals, and the slopes of each asset's value and deviation in its own loading."""
        walked = self._walk(shocks, True)
        parts, slopes = jax.jvp(
            lambda b, logs: self._replace(loadings=b)._last_parts(shocks, logs),
            (self.loadings, walked.real),
            (jnp.ones_like(self.loadings), walked.imag),
        )
        return self.summed(parts), slopes

    def with_terms(self, count: int) -> "Basket":
        """The basket with only the first `count` coefficients of each polynomial."""
        coefficients = self.table.coefficients[:, :count]
        return self._replace(table=dataclasses.replace(self.table, coefficients=coefficients))

    def _begin(self, shocks: Array) -> Array:
        return jnp.broadcast_to(self.start[:, None], (len(self.start), shocks.shape[-1]))

    def _parts(self, x: Array, shape: Polynomial) -> tuple[Array, Array]:
        """Each asset's value, and the deviation of that value over the coming step."""
        held = self.amounts[:, None] * jnp.exp(x)
        return held, held * self.loadings[:, None] * shape(x)

    def _last_parts(self, shocks: Array, logs: Array) -> tuple[Array, Array]:
        return self._parts(logs.astype(float), rows_of(self.table, len(shocks)))

    def summed(self, parts: tuple[Array, Array], weights: Array | None = None) -> Totals:
        """The totals of one step, with the assets weighted if `weights` are given."""
        dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
        if weights is None and self.mixing is None:
            return Totals(parts[0].sum(axis=0)[None], parts[1].sum(axis=0)[None, None])
        weights = jnp.ones_like(parts[0][:, 0]) if weights is None else weights
        by_shock = weights[None] if self.mixing is None else self.mixing.T * weights[None]
        return Totals(dot(weights, parts[0])[None], dot(by_shock, parts[1])[None])

    def _mixed(self, shocks: Array) -> Array:
        if self.mixing is None:  # XLA would copy the shocks only to move an axis of length one
            return shocks[..., 0, :]
        return jnp.einsum("af,...fp->...ap", self.mixing, shocks, precision=lax.Precision.HIGHEST)

    def _walk(self, shocks: Array, with_slope: bool) -> Array:
        """The last log levels; `with_slope`, their slopes in their own loadings as imaginary parts.

        XLA gives each array of a CPU loop a pass of its own, and would evaluate the polynomial in
        both. One complex array takes one pass.
        """
        own = as_type(self, shocks.dtype)

        def step(x: Array, now: tuple[Polynomial, Array]) -> tuple[Array, None]:
            if not with_slope:
                return _step(own.loadings, x, *now), None
            tangents = jnp.ones_like(own.loadings), x.imag
            moved = jax.jvp(lambda b, y: _step(b, y, *now), (own.loadings, x.real), tangents)
            return lax.complex(*moved), None

        x = own._begin(shocks)
        x = lax.complex(x, jnp.zeros_like(x)) if with_slope else x
        steps = rows_of(own.table, slice(len(shocks))), own._mixed(shocks)
        last: Array = walk(step, x, steps)[0]
        return last


def _step(loadings: Array, x: Array, shape: Polynomial, shock: Array) -> Array:
    deviation = loadings[:, None] * shape(x)
    return x + deviation * (shock - 0.5 * deviation)


def _plain_totals(loadings: Array, rest: Basket, shocks: Array) -> Totals:
    basket = rest._replace(loadings=loadings)
    return basket.summed(basket._last_parts(shocks, basket._walk(shocks, False)))


_last_totals = jax.custom_jvp(_plain_totals)


@functools.partial(_last_totals.defjvp, symbolic_zeros=True)
def _totals_tangent(primals: tuple[Array, Basket, Array], tangents: tuple[Any, ...]) -> Any:
    """Each asset depends on its own loading and no other. So when only the loadings move, one
    tangent gives the derivative to every one of them, in forward or reverse mode."""
    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1:])):
        rebuild, moving, changes = moving_leaves(primals, tangents)
        return jax.jvp(lambda leaves: _plain_totals(*rebuild(leaves)), (moving,), (changes,))
    loadings, rest, shocks = primals
    totals, slopes = rest._replace(loadings=loadings).with_slopes(shocks)
    # Summing over the assets here spares each tangent an array of assets by paths.
    return totals, rest.summed(slopes, tangents[0])
