"""Paths for the Monte Carlo engine: a basket driven by factors, whose variances may be random."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lvjax.numerics.arrays import as_type, decay_integral, safe_sqrt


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

    def begin(self, paths: int) -> Any:
        start = jnp.ones_like(self.scales[0]) if self.variance is None else self.variance.start
        return jnp.zeros((len(self.amounts), paths), start.dtype), jnp.tile(
            start[:, None], (1, paths)
        )

    def advance(self, state: Any, step: Array, shocks: Array) -> Any:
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
        spread = safe_sqrt(jnp.log1p(vol**2 * span * (kept + added / 2) / (mean**2 + 1e-24)))
        shock = rho * shocks[:count] + safe_sqrt(1 - rho**2) * shocks[count:]
        return x, mean * jnp.exp(spread * (shock - spread / 2))

    def read(self, state: Any, step: Array | int) -> tuple[Array, Array]:
        growth = jnp.exp(state[0])
        level = _dot(self.amounts, growth)
        exposure = _dot(self.loadings.T * self.amounts[None], growth) * self._deviations(
            state[1], step
        )
        return level, safe_sqrt(jnp.sum(exposure**2, axis=0)) / level

    def run(self, shocks: Array) -> tuple[Array, Array]:
        own = as_type(self, shocks.dtype)
        step = jax.checkpoint(
            lambda state, now: (own.advance(state, *now), None), prevent_cse=False
        )
        state = lax.scan(step, own.begin(shocks.shape[-1]), (jnp.arange(len(shocks)), shocks))[0]
        return self.read(as_type(state, float), len(shocks))

    def _deviations(self, v: Array, step: Array | int) -> Array:
        if (p := self.variance) is not None:  # the expected variance half way through the step
            half = decay_integral(p.reversion[step], p.step / 2)
            v = v + (p.inflow[:, None] - p.reversion[step][:, None] * v) * half[:, None]
        return self.scales[step][:, None] * safe_sqrt(v)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
