"""Local-volatility surfaces fitted to spot options through the forward equation in strike."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from lvjax.calibration.problem import (
    Controls,
    Market,
    Outcome,
    Solution,
    minimise,
    quote_columns,
    through,
)
from lvjax.engines import pde
from lvjax.engines.lognormal import lognormal_value
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.products import Option
from lvjax.market.quotes import OptionMarket, black_vols
from lvjax.market.rates import BLACK
from lvjax.models.local_vol import FlatVol, LocalVol, SplineVol, ThesisVol, thesis_terms
from lvjax.numerics.arrays import Floats, is_concrete
from lvjax.numerics.grids import crowded_grid
from lvjax.numerics.interpolation import cubic_at
from lvjax.numerics.least_squares import Method, advance, at_optimum, begin
from lvjax.numerics.runtime import kernel
from lvjax.pricing.book import price

_MOST_KNOTS = 40
_BAND = 8.0
# Each interval between expiries has these segments. The first interval starts from a kink.
_SHARES = np.array([0.0, 0.1, 0.4, 1.0])
_FINE_SHARES = np.linspace(0, 1, 17) ** 1.5  # for a surface that changes within the interval
_SCHEME = pde.Scheme(steps=5, stiff=True)


class Slice(NamedTuple):
    """One expiry's quotes, padded with weights of zero; or all of them, on a first axis."""

    start: Array
    expiry: Array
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
    shares = _SHARES if isinstance(model, SplineVol) else _FINE_SHARES
    times = quotes.start + (quotes.expiry - quotes.start) * shares[:, None]
    stencil, variance = pde.Stencil.of(grid), model.variance(grid)

    def operator(segment: tuple[Array, Array]) -> Any:
        start, end = segment
        carry = (model.log_growth(end) - model.log_growth(start))[None]
        paid_out = model.dividend_yield * (end - start)[None]
        return stencil.generator(variance(start, end) * grid**2, -carry * grid, paid_out)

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

    today = pde.ramp(grid, jnp.asarray(model.spot), jnp.asarray(-1.0))
    return lax.scan(step, today, (slices, more))[1]


@kernel("method")
def _bootstrap(
    model: LocalVol,
    grid: Array,
    slices: Slice,
    vols: Array,
    starts: Any,
    method: Method,
    limit: int,
) -> Any:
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
def _thesis_values(coefficients: Array, data: tuple[Any, ...]) -> Any:
    model = data[0].replace(coefficients=coefficients * _THESIS_UNITS)
    return _through_expiries(model, data[1], data[2], data[3], lambda *_: (model, None), None)[1:]


# The typical size of each of the thesis's coefficients, so that the optimiser sees them alike.
_THESIS_UNITS = np.array([10.0, 0.3, 0.01, 0.1, 1.0, 0.1])


def thesis_residuals(coefficients: Array, data: tuple[Any, ...]) -> Array:
    """The weighted price errors of all the quotes."""
    errors: Array = _thesis_values(coefficients, data)[1]
    return errors.ravel()


def _model_at(
    template: LocalVol, grid: Array, slices: Slice, solution: Solution, market: Market, _: None
) -> LocalVol:
    differentiated, model = not is_concrete(market), template.replace(curve=market.curve)
    data = model, grid, slices, market.vols
    if isinstance(model, ThesisVol):
        found: Any = solution["coefficients"] / _THESIS_UNITS
        found = at_optimum(thesis_residuals, found, data) if differentiated else found
        return model.replace(coefficients=found * _THESIS_UNITS)
    found = _refitted(*data, solution["log_vols"]) if differentiated else solution["log_vols"]
    return model.replace(log_knots=solution["log_knots"], log_vols=found)


@dataclasses.dataclass(frozen=True)
class SpotProblem:
    """A `local-vol` job with quotes. `weighting` is `vega`, `spread` or `price`."""

    flat: FlatVol
    options: OptionMarket
    published: bool
    weighting: str
    smoothing: float

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.flat.curve)

    def model_at(self, solution: Solution, market: Market) -> LocalVol:
        model: LocalVol = through(self.stages(solution), market)
        return model

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(_model_at, self._template(), self._grid, self._slices, solution),)

    def solve(self, controls: Controls) -> Outcome:
        o, slices = self.options, self._slices
        data: tuple[Any, Any, Slice, Any] = self._template(), self._grid, slices, self.market.vols
        if self.published:
            start = controls.starting("coefficients", self._regression()) / _THESIS_UNITS
            search = minimise(thesis_residuals, start, data, controls, "Surface", 1e-8)
            solution = {"coefficients": np.asarray(search.best) * _THESIS_UNITS}
            converged, iterations, parameters = search.converged, search.iterations, dict(solution)
            values = np.asarray(_thesis_values(search.best, data)[0])
        else:
            controls.progress("Surface", 0, None)
            start = controls.starting("log_vols", self._first_guess())
            method = dataclasses.replace(controls.method, iterations=0)
            found = _bootstrap(*data, start, method, controls.method.iterations)
            (log_vols, converged, iterations), values, _ = jax.device_get(found)
            solution = {"log_knots": np.asarray(slices.log_knots), "log_vols": log_vols}
            counts = [len(np.unique(row)) for row in slices.log_knots]
            parameters = {
                "expiries": o.expiries,
                "knots": [np.exp(row[:n]) for row, n in zip(slices.log_knots, counts, strict=True)],
                "local_vols": [np.exp(row[:n]) for row, n in zip(log_vols, counts, strict=True)],
            }
        return Outcome(
            solution,
            bool(np.all(converged)),
            int(np.max(iterations)),
            parameters,
            quote_columns(o, o.price, self._fitted(solution, values)),
            warnings=(*o.warnings, *find_arbitrage(o)),
        )

    def _fitted(self, solution: Solution, outside: Floats) -> Floats:
        """Prices from the forward equation; by the backward one for quotes that were set aside."""
        o, q = self.options, self.options.quotes
        values = np.zeros(len(o.price))
        values[self._slices.rows] = outside.clip(0)
        values = o.scale * (values + np.maximum(o.sign * (o.forward - q.strike), 0))
        if (aside := np.flatnonzero(~o.used)).size:
            model = self.model_at(solution, self.market)
            book = [
                Option("call" if o.sign[i] > 0 else "put", q.expiry[i], q.strike[i]) for i in aside
            ]
            units = o.scale[aside] / np.asarray(model.curve.discount(q.expiry[aside]))
            values[aside] = np.asarray(price(model, book)) * units
        return np.asarray(values)

    def _template(self) -> LocalVol:
        f, knots = self.flat, np.asarray(self._slices.log_knots)
        common = f.curve, f.spot, f.dividend_yield, f.nodes, f.steps
        if self.published:
            return ThesisVol(*common, np.zeros(6))
        return SplineVol(*common, self.options.expiries, knots, np.zeros_like(knots))

    @functools.cached_property
    def _grid(self) -> Floats:
        """Strikes for the forward equation, fine enough at the spot for the first expiry."""
        o, used, centre = self.options, self.options.used, np.log(self.flat.spot)
        deviations, logs = (o.vol * np.sqrt(o.quotes.expiry))[used], np.log(o.quotes.strike[used])
        inner = np.r_[logs, np.log(o.forward), centre]
        reach = min(4.5 * deviations.max(), 12.0)
        ends = np.array([[inner.min() - reach], [inner.max() + reach]])
        widths = np.array([[deviations.min()], [np.median(deviations)]])
        nodes = crowded_grid(*ends, np.full((2, 1), centre), widths, self.flat.nodes * 3 // 4)
        return np.asarray(np.exp(nodes))

    @functools.cached_property
    def _slices(self) -> Slice:
        o, expiries = self.options, self.options.expiries
        index, real = o.by_expiry()
        weights = (o.scale / self.flat.spot)[index] if self.weighting == "price" else 1.0
        if self.weighting == "spread":
            typical = np.nanmedian(np.where(o.used, o.vega(), np.nan))
            weights = (o.scale * o.spread_weights())[index] / typical
        knots = [np.unique(np.log(row)) for row in o.quotes.strike[index]]
        knots = [
            k[np.unique(np.linspace(0, len(k) - 1, _MOST_KNOTS).round().astype(int))] for k in knots
        ]
        size = -(-max(map(len, knots)) // 4) * 4
        normal = (o.quotes.kind == "normal_vol")[index]
        arrays: Any = (
            np.r_[0, expiries[:-1]],
            expiries,
            index,
            o.quotes.strike[index],
            normal if normal.any() else None,
            weights * real,
            np.full(len(expiries), self.weighting == "vega"),
            np.array([np.pad(k, (0, size - len(k)), "edge") for k in knots]),
            np.log(np.median(o.vol[index], axis=1)),
            np.array([_roughness(k, size, self.smoothing) for k in knots]),
        )
        return Slice(*arrays)

    def _first_guess(self) -> Floats:
        """Each interval's forward volatility at the knots, with no allowance for the skew."""
        s, rows, earlier = self._slices, [], None
        for start, expiry, index, knots in zip(s.start, s.expiry, s.rows, s.log_knots, strict=True):
            smile = np.log(self.options.quotes.strike[index]), self.options.vol[index] ** 2
            now = np.interp(knots, *smile)
            before = now if earlier is None else np.interp(knots, *earlier)
            forward = (now * expiry - before * start) / (expiry - start)
            rows.append(0.5 * np.log(np.clip(forward, 0.4 * now, 2.5 * now)))
            earlier = smile
        return np.array(rows)

    def _regression(self) -> Floats:
        """The thesis's own start: its six terms fitted to the implied volatilities."""
        o, used = self.options, self.options.used
        x = np.clip(100 * (1 - o.quotes.strike / self.flat.spot), -30, 30)
        design = np.array(thesis_terms(x, np.clip(12 * o.quotes.expiry, 1, 60))).T
        return np.asarray(np.linalg.lstsq(design[used], 100 * o.vol[used], rcond=None)[0])


def _roughness(knots: Floats, size: int, smoothing: float) -> Floats:
    """Changes of slope at the knots, a tenth of the slopes, and ties for the padding."""
    count, steps = len(knots), np.diff(np.eye(size), axis=0)
    gaps = np.diff(knots)
    slopes = steps[: count - 1] * (np.sqrt(np.median(gaps) / gaps)[:, None] if count > 1 else 1)
    bends = (
        np.diff(steps[: count - 1] * (np.median(gaps) / gaps)[:, None], axis=0)
        if count > 2
        else steps[:0]
    )
    rows = np.concatenate([smoothing * bends, 0.1 * smoothing * slopes, 1e-3 * steps[count - 1 :]])
    return np.pad(rows, ((0, 2 * size - len(rows)), (0, 0)))


@dataclasses.dataclass(frozen=True)
class GivenSpotProblem:
    """A `local-vol` job without quotes. Its one volatility is the flat one, or the constant term."""

    model: FlatVol | ThesisVol

    @property
    def market(self) -> Market:
        m = self.model
        level = m.volatility if isinstance(m, FlatVol) else m.coefficients[0] / 100
        return Market(np.array([level]), m.curve)

    def model_at(self, solution: Solution, market: Market) -> LocalVol:
        model = self.model.replace(curve=market.curve)
        if isinstance(model, FlatVol):
            return model.replace(volatility=market.vols[0])
        return model.replace(
            coefficients=jnp.asarray(model.coefficients).at[0].set(100 * market.vols[0])
        )

    def solve(self, controls: Controls) -> Outcome:
        names = self.model.parameter_names
        return Outcome({}, parameters={name: getattr(self.model, name) for name in names})
