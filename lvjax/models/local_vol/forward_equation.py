"""Local-volatility surfaces fitted to spot options through the forward equation in strike."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines import pde
from lvjax.engines.lognormal import lognormal_value
from lvjax.market.quotes import black_vols
from lvjax.market.rates import BLACK
from lvjax.models.local_vol.model import LocalVol
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats
from lvjax.numerics.interpolation import cubic_at
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import Method, Search, Tolerance, fitted

_BAND = 8.0
_SCHEME = pde.Scheme(steps=5, stiff=True)


class Slice(NamedTuple):
    """One expiry's quotes, padded with weights of zero; or all of them, on a first axis."""

    start: Array
    expiry: Array
    shares: Array  # where the segments of time end, from 0 at the start to 1 at expiry
    rows: Array
    strikes: Array
    normal: Flags | None
    weights: Array
    by_vega: Array  # whether errors are also divided by vega, into errors of volatility
    log_knots: Array
    typical_log_vol: Array
    penalty: Array  # a matrix on the log volatilities at the knots


class Stage(NamedTuple):
    """What takes the call prices on `grid` from one expiry to the next."""

    model: LocalVol
    grid: Array | Floats
    calls: Array | Floats
    quotes: Slice
    vols: Array | Floats


def _advance_calls(model: LocalVol, stage: Stage) -> Array:
    """dC/dT = vol^2 K^2 C_KK / 2 - (r - q) K C_K - q C, over one interval."""
    grid, quotes = xp.asarray(stage.grid), stage.quotes
    times = quotes.start + (quotes.expiry - quotes.start) * quotes.shares[:, None]
    stencil, variance = pde.Stencil.of(grid), model.variance(grid)

    def operator(segment: tuple[Array, Array]) -> pde.Operator:
        start, end = segment
        carry = (model.log_growth(end) - model.log_growth(start))[None]
        paid_out = model.dividend_yield * (end - start)[None]
        # Puts come from parity, so the steps must discount the spot and the strike exactly.
        rate, payout = pde.matched_decay(jnp.stack([carry + paid_out, paid_out]), _SCHEME.steps)
        return stencil.generator(variance(start, end) * grid**2, (payout - rate) * grid, payout)

    return pde.march(xp.asarray(stage.calls), operator, (times[:-1], times[1:]), _SCHEME)[0]


def _outside_values(model: LocalVol, stage: Stage, calls: Array) -> tuple[Array, Array]:
    """The model's undiscounted out-of-the-money prices, and their weighted errors."""
    q = stage.quotes
    forward = jnp.exp(model.log_growth(q.expiry)) * model.spot
    sign = jnp.where(q.strikes >= forward, 1.0, -1.0)
    vols = black_vols(stage.vols, q.normal, forward, q.strikes, q.expiry)
    calls = cubic_at(xp.asarray(stage.grid), calls, q.strikes[:, None])[
        :, 0
    ] / model.curve.forward_discount(0.0, q.expiry)
    market = lognormal_value(forward, q.strikes, vols * jnp.sqrt(q.expiry), sign)
    values = calls - jnp.maximum(forward - q.strikes, 0.0)
    vega = BLACK.floored_vega(forward, q.strikes, q.expiry, vols, 2e-3)
    return values, q.weights * (values - market) / jnp.where(q.by_vega, vega, 1.0)


def _one_spline(log_vols: Array, stage: Stage) -> LocalVol:
    one = stage.quotes
    return stage.model.replace(
        expiries=one.expiry[None], log_knots=one.log_knots[None], log_vols=log_vols[None]
    )


def _solved(log_vols: Array, stage: Stage) -> tuple[Array, tuple[Array, Array]]:
    """One expiry's weighted price errors, then the penalties on roughness and on extremes; and beside
    them the calls at that expiry, and the quotes' prices.

    A quote that holds arbitrage asks for a local volatility of zero or infinity. The last penalty
    stops it at `_BAND` times the expiry's typical implied volatility, either way.
    """
    model, one = _one_spline(log_vols, stage), stage.quotes
    calls = _advance_calls(model, stage)
    values, errors = _outside_values(model, stage, calls)
    excess = jax.nn.relu(jnp.abs(log_vols - one.typical_log_vol) - np.log(_BAND))
    return jnp.concatenate([errors, one.penalty @ log_vols, 0.01 * excess]), (calls, values)


def first_calls(spot: float, grid: Floats) -> Floats:
    """The calls' values at no time to expiry."""
    return np.concatenate([spot - grid[:1], pde.ramp(grid[1:], spot, -1.0)])


@kernel("method")
def fit_interval(
    stage: Stage, start: Floats, method: Method, limit: int
) -> tuple[Search, Array, Array]:
    """Fit one expiry's spline. Also gives the calls at that expiry, and the quotes' prices."""
    shapes = jnp.zeros_like(stage.calls), jnp.zeros_like(stage.quotes.strikes)
    search, results = fitted(
        lambda x: _solved(x, stage), jnp.asarray(start), method, limit, Tolerance(1e-7), shapes
    )
    return search, *results


class Moving(NamedTuple):
    """What a refit changes in a `Stage`."""

    calls: Array | Floats
    vols: Array | Floats
    zero_rates: Array | Floats

    def into(self, stage: Stage) -> Stage:
        """The stage with these values."""
        model = stage.model.replace(
            curve=dataclasses.replace(stage.model.curve, zero_rates=self.zero_rates)
        )
        return stage._replace(model=model, calls=self.calls, vols=self.vols)


def moved_spline_residuals(log_vols: Array, data: tuple[Stage, Moving]) -> Array:
    """One expiry's residuals, in the form that `optimum_slopes` takes."""
    return _solved(log_vols, data[1].into(data[0]))[0]


@kernel(per_core=True)
def carried(
    stage: Stage, point: tuple[Floats, Moving], changes: tuple[Floats, Moving]
) -> tuple[Array, Array]:
    """The calls at a stage's expiry, and how they move with changes that are on a last axis."""

    def calls(log_vols: Array, moving: Moving) -> Array:
        moved = moving.into(stage)
        return _advance_calls(_one_spline(log_vols, moved), moved)

    both: tuple[Array, Array] = jax.vmap(lambda by: jax.jvp(calls, point, by), -1, (None, -1))(
        changes
    )
    return both


# The typical size of each of the thesis's coefficients, so that the optimiser sees them alike.
THESIS_UNITS = np.array([10.0, 0.3, 0.01, 0.1, 1.0, 0.1])


@kernel()
def thesis_values(coefficients: Array, stages: Stage) -> tuple[Array, Array]:
    """The thesis surface's out-of-the-money prices, and their weighted errors.

    The quotes and volatilities of `stages` have all the expiries on a first axis.
    """
    model = stages.model.replace(coefficients=coefficients * THESIS_UNITS)

    def step(calls: Array, now: tuple[Slice, Array]) -> tuple[Array, tuple[Array, Array]]:
        stage = Stage(model, stages.grid, calls, *now)
        calls = _advance_calls(model, stage)
        return calls, _outside_values(model, stage, calls)

    return lax.scan(step, xp.asarray(stages.calls), (stages.quotes, xp.asarray(stages.vols)))[1]


def thesis_residuals(coefficients: Array, stages: Stage) -> Array:
    """The weighted price errors of all the quotes."""
    return thesis_values(coefficients, stages)[1].ravel()


def moved_thesis_residuals(coefficients: Array, data: tuple[Stage, Moving]) -> Array:
    """`thesis_residuals`, in the form that `optimum_slopes` takes."""
    return thesis_residuals(coefficients, data[1].into(data[0]))
