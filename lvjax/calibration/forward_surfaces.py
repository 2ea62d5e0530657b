"""Fits the spline surfaces of many forward rates to their caplets, in one batch."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.market.rates import Convention
from lvjax.models.forward_local_vol import Surface, expected_ramps
from lvjax.numerics.arrays import Floats
from lvjax.numerics.least_squares import Method, advance, at_optimum, begin
from lvjax.numerics.runtime import kernel
from lvjax.numerics.sharding import map_over_devices

_MOST_RATE_KNOTS, _MOST_DATE_KNOTS = 13, 5
_BAND = 8.0  # a volatility is held within this factor of the typical implied one
# The paper's bounds on the knot values, and its grid: (lowest rate, highest, spacing, time step).
_BOUND = 3.0
PUBLISHED_GRID = 0.0005, 0.1736, 0.0011, 0.025


class Caplets(NamedTuple):
    """Caplets shaped (forwards, dates, strikes), padded with weights of zero."""

    expiries: Any  # (forwards,)
    observed: Any  # (forwards, dates): today is 0, the past negative
    forwards: Any  # (forwards, dates)
    strikes: Any
    vols: Any
    weights: Any
    by_vol: Any  # which errors count as relative errors of volatility, rather than as prices


class Choices(NamedTuple):
    """How a job wants its surfaces laid out; None where it leaves that open."""

    convention: Convention
    published: bool
    smoothing: float
    nodes: int
    steps: int
    rate_knots: list[float] | None
    time_knots: list[float] | None


class Layout(NamedTuple):
    """The surfaces at their starting values, and the penalty matrix of each."""

    convention: Convention
    surfaces: Surface
    penalty: Array


def _with_values(surface: Surface, parameters: Array) -> Surface:
    values = parameters.reshape(surface.values.shape)
    bounded = _BOUND * jnp.tanh(values / _BOUND) if surface.form == "published" else values
    return dataclasses.replace(surface, values=bounded)


def time_values(surface: Surface, caplets: Caplets) -> Array:
    """One forward's undiscounted time values, from one solve for each date."""
    grid = surface.grid()

    def on(observed: Array, forward: Array, strikes: Array) -> Array:
        masses, _ = surface.masses(grid, forward, observed, caplets.expiries)
        return expected_ramps(grid, masses, forward, strikes)

    return jnp.asarray(jax.vmap(on)(caplets.observed, caplets.forwards, caplets.strikes))


def residuals(parameters: Array, data: tuple[Layout, Caplets]) -> Array:
    """One forward's weighted price errors, its roughness, and its excursions from the band."""
    layout, c = data
    lives = (c.expiries - c.observed)[:, None]
    terms = c.forwards[:, None], c.strikes, lives, c.vols
    units = jnp.where(c.by_vol, layout.convention.floored_vega(*terms, 0.01) * c.vols, 1.0)
    values = time_values(_with_values(layout.surfaces, parameters), c)
    errors = c.weights * (values - layout.convention.time_value(*terms)) / units
    if layout.surfaces.form == "published":
        return jnp.ravel(errors)
    excess = jax.nn.relu(jnp.abs(parameters - layout.surfaces.values.mean()) - np.log(_BAND))
    return jnp.concatenate([errors.ravel(), layout.penalty @ parameters, 0.05 * excess])


@kernel("method")
def _fit(layout: Layout, caplets: Caplets, starts: Any, method: Method, limit: int) -> Any:
    # The published layout has more knots than quotes, and never stops gaining a little.
    least_gain = 0.05 if layout.surfaces.form == "published" else 0.0

    def one(start: Array, data: tuple[Layout, Caplets]) -> Any:
        search = advance(residuals, data, begin(start, method), method, limit, 3e-7, least_gain)
        surface = _with_values(data[0].surfaces, search.best)
        return search.best, search.converged, search.iterations, time_values(surface, data[1])

    return map_over_devices(lambda work: jax.vmap(one)(*work), (starts, (layout, caplets)))


def fit(layout: Layout, caplets: Caplets, controls: Controls) -> tuple[Floats, Any, Any, Floats]:
    """Each forward's parameters, whether it converged, its iterations, and its time values."""
    values = np.asarray(layout.surfaces.values)
    start = controls.starting("surfaces", values.reshape(len(values), -1))
    controls.progress("Surfaces", 0, None)
    method = dataclasses.replace(controls.method, iterations=0)
    found: tuple[Floats, Any, Any, Floats] = jax.device_get(
        _fit(layout, caplets, start, method, controls.method.iterations)
    )
    return found


def cautions(layout: Layout, caplets: Caplets) -> list[str]:
    """A warning if the quotes cannot fix the surfaces."""
    knots, quotes = layout.surfaces.values[0].size, (caplets.weights > 0).sum(axis=(1, 2)).min()
    if layout.surfaces.form != "published" or knots <= quotes:
        return []
    return [
        f"The published variant fits {knots} knots to {quotes} quotes with no penalty, so many "
        "surfaces fit as well. Do not rely on its quote_vega, or on prices away from the quotes."
    ]


def surfaces_at(layout: Layout, parameters: Array, caplets: Caplets | None) -> Surface:
    """The fitted surfaces; as a differentiable function of `caplets`, if those are given."""
    if caplets is not None:
        parameters = jax.vmap(lambda x, data: at_optimum(residuals, x, data))(
            parameters, (layout, caplets)
        )
    return _with_values(layout.surfaces, parameters)


def lay_out(caplets: Caplets, choices: Choices) -> Layout:
    """Place each forward's knots and grid, and start its volatility from the implied ones."""
    convention, count = choices.convention, len(caplets.expiries)
    form = "published" if choices.published else "normal" if convention.normal else "lognormal"
    live = caplets.weights > 0
    distinct = max(len(np.unique(caplets.strikes[j][live[j]])) for j in range(count))
    size = min(distinct, _MOST_RATE_KNOTS)
    rows = [
        _one_layout(Caplets(*(x[j] for x in caplets)), choices, form, size) for j in range(count)
    ]
    *fields, penalty = (np.array(column) for column in zip(*rows, strict=True))
    arrays: Any = (*fields, form, convention.shift, choices.nodes, choices.steps)
    return Layout(convention, Surface(*arrays), jnp.asarray(penalty))


def _one_layout(c: Caplets, choices: Choices, form: str, size: int) -> tuple[Any, ...]:
    def coordinate(rate: Any) -> Any:
        return (
            np.log(np.asarray(rate) + choices.convention.shift)
            if form == "lognormal"
            else np.asarray(rate)
        )

    live = c.weights > 0
    strikes, forwards, first = coordinate(c.strikes[live]), coordinate(c.forwards), c.observed.min()
    nearest = np.argmin(np.abs(strikes - forwards[-1]))
    typical = c.vols[live][nearest]
    deviation = typical * np.sqrt(c.expiries - first)
    reach = min(6 * max(deviation, np.median(c.vols[live]) * np.sqrt(c.expiries - first)), 9.0)
    inner = np.r_[forwards, strikes.clip(forwards.min() - 2 * reach, forwards.max() + 2 * reach)]
    bounds, width = np.array([inner.min() - reach, inner.max() + reach]), deviation
    distinct = np.unique(strikes)
    if len(distinct) == 1 and size > 1:
        distinct = distinct + deviation * np.array([-1.0, 1.0])
    knots = np.interp(np.linspace(0, len(distinct) - 1, size), np.arange(len(distinct)), distinct)
    # One date says nothing of time. Several get a knot each, within reason, and one at expiry.
    dates = np.unique(c.observed) if first < 0 else np.array([-c.expiries, 0.0])
    places = np.linspace(0, len(dates) - 1, min(len(c.observed), _MOST_DATE_KNOTS))
    times = np.interp(places, np.arange(len(dates)), dates) if len(c.observed) > 1 else np.zeros(0)
    times = np.append(times, c.expiries)
    if form == "published":
        lowest = PUBLISHED_GRID[0] - choices.convention.shift
        bounds, width = (
            np.array([lowest, max(PUBLISHED_GRID[1], 1.4 * np.r_[strikes, forwards].max())]),
            1e3,
        )
        knots, times = np.linspace(bounds[0], bounds[1], 5), np.linspace(first, c.expiries, 5)
    if choices.rate_knots:
        knots = coordinate(choices.rate_knots)
    if choices.time_knots:
        times = np.array(choices.time_knots)
    values = np.full((len(knots), len(times)), typical)
    if form != "published":
        # Near the money, local volatility has twice the skew of implied volatility.
        weights = np.exp(-0.25 * ((strikes - forwards[-1]) / deviation) ** 2) + 1e-9
        design = np.vander(strikes - forwards[-1], 2) * weights[:, None]
        skew = np.linalg.lstsq(design, np.log(c.vols[live] / typical) * weights, rcond=1e-6)[0]
        values = (
            np.log(values) + np.clip(2 * skew[0] * (knots - forwards[-1]) + skew[1], -1, 1)[:, None]
        )
    penalty = choices.smoothing * _roughness(
        (knots - forwards[-1]) / deviation, times / (c.expiries - first)
    )
    return knots, times, values, bounds, forwards[-1], width, penalty


def _roughness(rates: Floats, times: Floats) -> Floats:
    """Rows whose squares sum to the squared curvature in rate, and the squared slope in time."""

    def slopes(x: Floats) -> Floats:
        return np.asarray(np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None])

    bends = np.diff(slopes(rates), axis=0) / np.sqrt(0.5 * (rates[2:] - rates[:-2]))[:, None]
    drifts = 3 * slopes(times) * np.sqrt(np.diff(times))[:, None]
    return np.concatenate([
        np.kron(bends, np.eye(len(times))) / len(times) ** 0.5,
        np.kron(np.eye(len(rates)), drifts) / len(rates) ** 0.5,
    ])  # fmt: skip
