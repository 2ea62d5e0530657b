"""Local-volatility surfaces fitted to spot options through the forward equation in strike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.calibration.problem import (
    Market,
    Solution,
)
from lvjax.engines import pde
from lvjax.engines.lognormal import lognormal_value
from lvjax.market.quotes import black_vols
from lvjax.market.rates import BLACK
from lvjax.models.local_vol import LocalVol, ThesisVol
from lvjax.numerics.arrays import is_concrete
from lvjax.numerics.interpolation import cubic_at
from lvjax.numerics.least_squares import Method, advance, at_optimum, begin
from lvjax.numerics.runtime import kernel

_BAND = 8.0
_SCHEME = pde.Scheme(steps=5, stiff=True)


class Slice(NamedTuple):
    """One expiry's quotes, padded with weights of zero; or all of them, on a first axis."""

    start: Array
    expiry: Array
    shares: Array  # where the segments of time end, from 0 at the start to 1 at expiry
    rows: Array
    strikes: Array
    normal: Array | None
    weights: Array
    by_vega: Array  # whether errors are also divided by vega, into errors of volatility
    log_knots: Array
    typical_log_vol: Array
    penalty: Array  # a matrix on the log volatilities at the knots


class Stage(NamedTuple):
    """What takes the call prices on `grid` from one expiry to the next."""

    model: LocalVol
    grid: Array
    calls: Array
    quotes: Slice
    vols: Array


def _advance_calls(model: LocalVol, stage: Stage) -> Array:
    """dC/dT = vol^2 K^2 C_KK / 2 - (r - q) K C_K - q C, over one interval."""
    grid, quotes = stage.grid, stage.quotes
    times = quotes.start + (quotes.expiry - quotes.start) * quotes.shares[:, None]
    stencil, variance = pde.Stencil.of(grid), model.variance(grid)

    def operator(segment: tuple[Array, Array]) -> Any:
        start, end = segment
        carry = (model.log_growth(end) - model.log_growth(start))[None]
        paid_out = model.dividend_yield * (end - start)[None]
        # Puts come from parity, so the steps must discount the spot and the strike exactly.
        rate, payout = pde.matched_decay(jnp.stack([carry + paid_out, paid_out]), _SCHEME.steps)
        return stencil.generator(variance(start, end) * grid**2, (payout - rate) * grid, payout)

    return pde.march(stage.calls, operator, (times[:-1], times[1:]), _SCHEME)[0]


def _outside_values(model: LocalVol, stage: Stage, calls: Array) -> tuple[Array, Array]:
    """The model's undiscounted out-of-the-money prices, and their weighted errors."""
    q = stage.quotes
    forward = jnp.exp(model.log_growth(q.expiry)) * model.spot
    sign = jnp.where(q.strikes >= forward, 1.0, -1.0)
    vols = black_vols(stage.vols, q.normal, forward, q.strikes, q.expiry)
    calls = cubic_at(stage.grid, calls, q.strikes[:, None])[:, 0] / model.curve.discount(q.expiry)
    market = lognormal_value(forward, q.strikes, vols * jnp.sqrt(q.expiry), sign)
    values = calls - jnp.maximum(forward - q.strikes, 0.0)
    vega = BLACK.floored_vega(forward, q.strikes, q.expiry, vols, 2e-3)
    return values, q.weights * (values - market) / jnp.where(q.by_vega, vega, 1.0)


def _one_spline(log_vols: Array, stage: Stage) -> LocalVol:
    one = stage.quotes
    return stage.model.replace(
        expiries=one.expiry[None], log_knots=one.log_knots[None], log_vols=log_vols[None]
    )


def spline_residuals(log_vols: Array, stage: Stage) -> Array:
    """One expiry's weighted price errors, then the penalties on roughness and on extremes.

    A quote that holds arbitrage asks for a local volatility of zero or infinity. The last penalty
    stops it at `_BAND` times the expiry's typical implied volatility, either way.
    """
    model, one = _one_spline(log_vols, stage), stage.quotes
    errors = _outside_values(model, stage, _advance_calls(model, stage))[1]
    excess = jax.nn.relu(jnp.abs(log_vols - one.typical_log_vol) - np.log(_BAND))
    return jnp.concatenate([errors, one.penalty @ log_vols, 0.01 * excess])


def _through_expiries(
    model: LocalVol, grid: Array, slices: Slice, vols: Array, each: Any, more: Any
) -> Any:
    """Carry the calls through the expiries; each(stage, more) gives an interval's model."""

    def step(calls: Array, now: tuple[Slice, Any]) -> tuple[Array, Any]:
        stage = Stage(model, grid, calls, now[0], vols[now[0].rows])
        surface, found = each(stage, now[1])
        calls = _advance_calls(surface, stage)
        return calls, (found, *_outside_values(surface, stage, calls))

    payoff = pde.ramp(grid[1:], jnp.asarray(model.spot), jnp.asarray(-1.0))
    return lax.scan(step, jnp.concatenate([model.spot - grid[:1], payoff]), (slices, more))[1]


@kernel("method")
def bootstrap(
    model: LocalVol,
    grid: Array,
    slices: Slice,
    vols: Array,
    starts: Any,
    method: Method,
    limit: int,
) -> Any:
    """Fit each expiry's spline in turn: (log vols, converged, iterations), prices and errors."""

    def fit(stage: Stage, start: Array) -> tuple[LocalVol, Any]:
        search = advance(spline_residuals, stage, begin(start, method), method, limit, 1e-7)
        return _one_spline(search.best, stage), (search.best, search.converged, search.iterations)

    return _through_expiries(model, grid, slices, vols, fit, starts)


@jax.jit
def _refitted(model: LocalVol, grid: Array, slices: Slice, vols: Array, log_vols: Array) -> Any:
    def tie(stage: Stage, optimum: Array) -> tuple[LocalVol, Array]:
        tied = at_optimum(spline_residuals, optimum, stage)
        return _one_spline(tied, stage), tied

    return _through_expiries(model, grid, slices, vols, tie, log_vols)[0]


@kernel()
def thesis_values(coefficients: Array, data: tuple[Any, ...]) -> Any:
    """The thesis surface's out-of-the-money prices, and their weighted errors."""
    model = data[0].replace(coefficients=coefficients * THESIS_UNITS)
    return _through_expiries(model, data[1], data[2], data[3], lambda *_: (model, None), None)[1:]


# The typical size of each of the thesis's coefficients, so that the optimiser sees them alike.
THESIS_UNITS = np.array([10.0, 0.3, 0.01, 0.1, 1.0, 0.1])


def thesis_residuals(coefficients: Array, data: tuple[Any, ...]) -> Array:
    """The weighted price errors of all the quotes."""
    errors: Array = thesis_values(coefficients, data)[1]
    return errors.ravel()


def model_at(
    template: LocalVol, grid: Array, slices: Slice, solution: Solution, market: Market, _: None
) -> LocalVol:
    """The fitted surface, whose derivatives in `market` are those of a refit."""
    differentiated, model = not is_concrete(market), template.replace(curve=market.curve)
    data = model, grid, slices, market.vols
    if isinstance(model, ThesisVol):
        found: Any = solution["coefficients"] / THESIS_UNITS
        found = at_optimum(thesis_residuals, found, data) if differentiated else found
        return model.replace(coefficients=found * THESIS_UNITS)
    found = _refitted(*data, solution["log_vols"]) if differentiated else solution["log_vols"]
    return model.replace(log_knots=solution["log_knots"], log_vols=found)
