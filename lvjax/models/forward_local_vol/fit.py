"""Fits the spline surfaces of many forward rates to their caplets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls, Market, Response
from lvjax.calibration.search import optimum_slopes, with_jacobian
from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.market.rates import Convention
from lvjax.models.forward_local_vol.model import ForwardLocalVol, Surface, expected_ramps
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, padded, padded_size, rows_of
from lvjax.numerics.devices import is_lone_cpu, map_over_cores
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import Method, Tolerance, fitted
from lvjax.numerics.sharding import map_over_devices

_MOST_RATE_KNOTS, _MOST_DATE_KNOTS = 13, 5
_BAND = 8.0  # a volatility is held within this factor of the typical implied one
# The paper's bounds on the knot values, and its grid: (lowest rate, highest, spacing, time step).
_BOUND = 3.0
PUBLISHED_GRID = 0.0005, 0.1736, 0.0011, 0.025


class Caplets(NamedTuple):
    """Caplets shaped (forwards, dates, strikes), padded with weights of zero."""

    expiries: Floats  # (forwards,)
    observed: Floats  # (forwards, dates): today is 0, the past negative
    forwards: Floats  # (forwards, dates)
    strikes: Floats
    vols: Floats
    weights: Floats
    by_vol: Flags  # which errors count as relative errors of volatility, rather than as prices


class Choices(NamedTuple):
    """How a job wants its surfaces laid out; None where it leaves that open."""

    convention: Convention
    published: bool
    smoothing: float
    nodes: int
    steps: int
    rate_knots: list[float] | None
    time_knots: list[float] | None


class Surfaces(NamedTuple):
    """The surfaces at their starting values, and the penalty matrix of each."""

    convention: Convention
    surfaces: Surface
    penalty: Floats


def with_values(surface: Surface, parameters: Array | Floats) -> Surface:
    """The surface, or all of them, for what the optimiser sees."""
    values = xp.reshape(parameters, surface.values.shape)
    bounded = _BOUND * xp.tanh(values / _BOUND) if surface.form == "published" else values
    return dataclasses.replace(surface, values=bounded)


def time_values(surface: Surface, caplets: Caplets) -> Array:
    """One forward's undiscounted time values, from one solve for each date."""
    grid = surface.grid()

    def on(observed: Any, forward: Any, strikes: Any) -> Array:
        masses, _ = surface.masses(grid, forward, observed, caplets.expiries)
        return expected_ramps(grid, masses, forward, strikes)

    return jnp.asarray(jax.vmap(on)(caplets.observed, caplets.forwards, caplets.strikes))


def _solved(parameters: Array, layout: Surfaces, c: Caplets) -> tuple[Array, Array]:
    """One forward's weighted price errors, its roughness and its excursions from the band; and beside
    them its time values."""
    lives = (c.expiries - c.observed)[:, None]
    terms = c.forwards[:, None], c.strikes, lives, c.vols
    units = jnp.where(c.by_vol, layout.convention.floored_vega(*terms, 0.01) * c.vols, 1.0)
    values = time_values(with_values(layout.surfaces, parameters), c)
    errors = c.weights * (values - layout.convention.time_value(*terms)) / units
    if layout.surfaces.form == "published":
        return jnp.ravel(errors), values
    excess = jax.nn.relu(jnp.abs(parameters - layout.surfaces.values.mean()) - np.log(_BAND))
    return jnp.concatenate([errors.ravel(), layout.penalty @ parameters, 0.05 * excess]), values


class Fitted(NamedTuple):
    """Each forward's parameters, whether they converged, in how many iterations, and its time values."""

    parameters: Floats
    converged: Flags
    iterations: Ints
    time_values: Floats


@kernel("method", splits=True)
def _fit(work: tuple[Floats, tuple[Surfaces, Caplets]], method: Method, limit: int) -> Fitted:
    # The published layout has more knots than quotes, and never stops gaining a little.
    tolerance = Tolerance(3e-7, 0.05 if work[1][0].surfaces.form == "published" else 0.0)

    def one(own: tuple[Array, tuple[Surfaces, Caplets]], most: int) -> Fitted:
        start, data = own
        shape = jnp.zeros_like(data[1].strikes)
        search, values = fitted(lambda x: _solved(x, *data), start, method, most, tolerance, shape)
        return Fitted._make((search.best, search.converged, search.iterations, values))

    if len(work[0]) == 1:
        return rows_of(one(rows_of(work, 0), limit), None)  # type: ignore[arg-type]
    return map_over_devices(jax.vmap(one, (0, None)), work, limit)


def _with_room(caplets: Caplets) -> Caplets:
    """The caplets with strikes of no weight added, up to a number that fits share."""
    size = padded_size(caplets.strikes.shape[2], 16, 4)
    strikes, vols, by_vol = jax.tree.map(
        lambda x: padded(x.T, size).T, (caplets.strikes, caplets.vols, caplets.by_vol)
    )
    weights = padded(caplets.weights.T, size, fill=False).T
    return caplets._replace(strikes=strikes, vols=vols, weights=weights, by_vol=by_vol)


def fit(layout: Surfaces, caplets: Caplets, controls: Controls) -> Fitted:
    """Fit every forward: one at a time on each core of a lone CPU, and elsewhere in blocks."""
    count = len(caplets.expiries)
    start = controls.starting("surfaces", np.reshape(layout.surfaces.values, (count, -1)))
    size = 1 if count == 1 or is_lone_cpu() else 16
    work, parts = (start, (layout, _with_room(caplets))), []
    blocks = np.arange(count + -count % size).clip(max=count - 1).reshape(-1, size)
    controls.progress("Surfaces", 0, count)
    for part in map_over_cores(
        lambda b: _fit(rows_of(work, b), controls.method, controls.most_iterations), blocks
    ):
        parts.append(part)
        controls.progress("Surfaces", min(len(parts) * size, count), count)
    found: Fitted = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    return found._replace(time_values=found.time_values[..., : caplets.strikes.shape[2]])


def _moved_residuals(
    parameters: Array, data: tuple[tuple[Surfaces, Caplets], tuple[Floats, Floats]]
) -> Array:
    (layout, caplets), (vols, forwards) = data
    return _solved(parameters, layout, caplets._replace(vols=vols, forwards=forwards))[0]


def response(
    layout: Surfaces, caplets: Caplets, parameters: Floats, by_vols: Floats, by_forwards: Floats
) -> Response:
    """How a refit moves the surfaces, given how the caplets' vols and forwards move with the inputs."""
    roomy, strikes = _with_room(caplets), caplets.strikes.shape[2]
    room = roomy.vols[0].size + sum(layout.penalty.shape[1:])

    def one(j: int) -> Floats:
        own = rows_of(roomy, j)
        vols, forwards = optimum_slopes(
            _moved_residuals,
            parameters[j],
            (rows_of(layout, j), own),
            (own.vols, own.forwards),
            room,
        )
        return np.asarray(
            np.tensordot(vols[..., :strikes], by_vols[j], 2) + forwards @ by_forwards[j]
        )

    change = np.array(list(map_over_cores(one, range(len(parameters)))))
    bounding = (
        np.cosh(parameters / _BOUND) ** -2 if layout.surfaces.form == "published" else np.ones(1)
    )
    return Response({"surfaces.values": change * bounding[..., None]}, {"surfaces": change})


def describe(model: ForwardLocalVol) -> dict[str, object]:
    """The `parameters` of a result: the volatility at each knot."""
    s = model.surfaces
    return {
        "expiries": model.expiries,
        "convention": "normal" if s.form == "normal" else "black",
        "shift": s.shift,
        "rate_knots": np.exp(s.rate_knots) - s.shift if s.form == "lognormal" else s.rate_knots,
        "time_knots": s.time_knots,
        "local_vols": s.values if s.form == "published" else np.exp(s.values),
    }


def forward_slopes(market: Market, periods: Periods) -> Floats:
    """The derivatives of the periods' forward rates in the market's inputs."""
    curve = (market.forward_curve or market.curve).padded()
    data = curve, periods.padded(padded_size(periods.size, 16, 16))
    slopes = with_jacobian(_forward_rates, xp.asarray(curve.zero_rates), data)[1]
    return np.asarray(slopes[: periods.size] @ market.by_floating_rates(len(curve.times)))


def _forward_rates(zero_rates: Array, data: tuple[Curve, Periods]) -> Array:
    return data[1].forwards(dataclasses.replace(data[0], zero_rates=zero_rates))


def warnings(layout: Surfaces, caplets: Caplets) -> list[str]:
    """A warning if the quotes cannot fix the surfaces."""
    knots, quotes = layout.surfaces.values[0].size, (caplets.weights > 0).sum(axis=(1, 2)).min()
    if (layout.surfaces.form != "published" and layout.penalty.any()) or knots <= quotes:
        return []
    return [
        f"This fits {knots} knots to {quotes} quotes with no penalty, so many "
        "surfaces fit as well. Do not rely on its quote_vega, or on prices away from the quotes."
    ]


def lay_out(caplets: Caplets, choices: Choices) -> Surfaces:
    """Place each forward's knots and grid, and start its volatility from the implied ones."""
    convention, count = choices.convention, len(caplets.expiries)
    form = "published" if choices.published else "normal" if convention.normal else "lognormal"
    live = caplets.weights > 0
    distinct = max(len(np.unique(caplets.strikes[j][live[j]])) for j in range(count))
    size = min(distinct, _MOST_RATE_KNOTS)
    rows = [_one_layout(rows_of(caplets, j), choices, form, size) for j in range(count)]
    *fields, penalty = (np.array(column) for column in zip(*rows, strict=True))
    arrays: Any = (*fields, form, convention.shift, choices.nodes, choices.steps)
    return Surfaces(convention, Surface(*arrays), penalty)


def _one_layout(c: Caplets, choices: Choices, form: str, size: int) -> tuple[Any, ...]:
    def coordinate(rate: Floats | list[float]) -> Floats:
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
