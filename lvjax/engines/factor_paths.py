"""Paths for the Monte Carlo engine: a basket driven by factors, whose variances may be random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lvjax.engines.monte_carlo import Totals, walk
from lvjax.numerics.arrays import as_type, decay_integral, rows_of, safe_sqrt

_State = tuple[Array, Array]  # the log levels and the variances, with the paths on the last axis


class SquareRoot(NamedTuple):
    """dv = (inflow - reversion v) dt + vol sqrt(v) dZ, one for each factor."""

    start: Array
    inflow: Array
    reversion: Array  # (steps, factors)
    vol: Array
    correlation: Array  # of dZ with the factor's shock to the assets
    step: Array


class FactorBasket(NamedTuple):
    """sum_i amounts[i] exp(x_i); x_i has the deviation loadings[i, f] scales[step, f] sqrt(v_f)."""

    amounts: Array
    loadings: Array
    scales: Array
    variance: SquareRoot | None

    @property
    def shock_count(self) -> int:
        """The normals that one step takes."""
        return self.loadings.shape[1] * (1 if self.variance is None else 2)

    def _begin(self, paths: int) -> _State:
        start = jnp.ones_like(self.scales[0]) if self.variance is None else self.variance.start
        return jnp.zeros((len(self.amounts), paths), start.dtype), jnp.tile(
            start[:, None], (1, paths)
        )

    def _advance(self, state: _State, step: Array, shocks: Array) -> _State:
        (x, v), count = state, self.loadings.shape[1]
        deviations = self._deviations(v, step)
        x += _dot(self.loadings, deviations * shocks[:count]) - 0.5 * _dot(
            self.loadings**2, deviations**2
        )
        if (p := self.variance) is None:
            return x, v
        # A lognormal step with the exact mean and variance stays positive and smooth.
        span, vol, rho = (
            a[:, None] for a in (decay_integral(p.reversion[step], p.step), p.vol, p.correlation)
        )
        kept, added = v * jnp.exp(-p.reversion[step] * p.step)[:, None], p.inflow[:, None] * span
        mean = kept + added
        width = safe_sqrt(jnp.log1p(vol**2 * span * (kept + added / 2) / (mean**2 + 1e-24)))
        shock = rho * shocks[:count] + safe_sqrt(1 - rho**2) * shocks[count:]
        return x, mean * jnp.exp(width * (shock - width / 2))

    def at_rest(self) -> Totals:
        return jax.vmap(self._read, (None, 0))(self._begin(1), jnp.arange(len(self.scales)))

    def run(self, shocks: Array, watch: bool) -> Totals:
        own = as_type(self, shocks.dtype)

        def step(state: _State, now: tuple[Array, Array]) -> tuple[_State, Totals | None]:
            return own._advance(state, *now), own._read(state, now[0]) if watch else None

        first, steps = own._begin(shocks.shape[-1]), (jnp.arange(len(shocks)), shocks)
        state, seen = walk(step, first, steps)
        last = rows_of(self._read(as_type(state, float), len(shocks)), None)
        return (
            Totals(*map(jnp.concatenate, zip(as_type(seen, float), last, strict=True)))
            if watch
            else last
        )

    def _read(self, state: _State, step: Array | int) -> Totals:
        growth = jnp.exp(state[0])
        exposures = _dot(self.loadings.T * self.amounts[None], growth)
        return Totals(_dot(self.amounts, growth), exposures * self._deviations(state[1], step))

    def _deviations(self, v: Array, step: Array | int) -> Array:
        if (p := self.variance) is not None:  # the expected variance half way through the step
            half = decay_integral(p.reversion[step], p.step / 2)
            v = v + (p.inflow[:, None] - p.reversion[step][:, None] * v) * half[:, None]
        return self.scales[step][:, None] * safe_sqrt(v)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
