"""A `local-vol` job as a fit: its grid, knots, weights and starting values."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lvjax.calibration import spot_surfaces as surfaces
from lvjax.calibration.problem import (
    Controls,
    Market,
    Outcome,
    Solution,
    fitted_model,
    minimise,
    quote_columns,
)
from lvjax.calibration.spot_surfaces import Slice
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.products import Option
from lvjax.market.quotes import OptionMarket
from lvjax.models.local_vol import FlatVol, LocalVol, SplineVol, ThesisVol, thesis_terms
from lvjax.numerics.arrays import Floats, padded_size
from lvjax.numerics.grids import crowded_grid
from lvjax.pricing.book import price

_MOST_KNOTS = 40
# Each interval between expiries has these segments. The first interval starts from a kink.
_SHARES = np.array([0.0, 0.1, 0.4, 1.0])
_FINE_SHARES = np.linspace(0, 1, 17) ** 1.5  # for a surface that changes within the interval
# A drift of the forward, in deviations, that those segments follow; and one that strains the grid.
_EASY_DRIFT, _HARD_DRIFT = 0.5, 2.5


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

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(surfaces.model_at, self._template(), self._grid, self._slices, solution),)

    def solve(self, controls: Controls) -> Outcome:
        o, slices = self.options, self._slices
        data: tuple[Any, Any, Slice, Any] = self._template(), self._grid, slices, self.market.vols
        if self.published:
            start = controls.starting("coefficients", self._regression()) / surfaces.THESIS_UNITS
            search = minimise(surfaces.thesis_residuals, start, data, controls, "Surface", 1e-8)
            solution = {"coefficients": np.asarray(search.best) * surfaces.THESIS_UNITS}
            converged, iterations, parameters = search.converged, search.iterations, dict(solution)
            values = np.asarray(surfaces.thesis_values(search.best, data)[0])
        else:
            controls.progress("Surface", 0, None)
            start = controls.starting("log_vols", self._first_guess())
            method = dataclasses.replace(controls.method, iterations=0)
            found = surfaces.bootstrap(*data, start, method, controls.method.iterations)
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
            warnings=(*o.warnings, *find_arbitrage(o), *self._cautions()),
        )

    def _fitted(self, solution: Solution, outside: Floats) -> Floats:
        """Prices from the forward equation; by the backward one for quotes that were set aside."""
        o, q = self.options, self.options.quotes
        values = np.zeros(len(o.price))
        values[self._slices.rows] = outside.clip(0)
        values = o.scale * (values + np.maximum(o.sign * (o.forward - q.strike), 0))
        if (aside := np.flatnonzero(~o.used)).size:
            model = fitted_model(self, solution)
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
        """Strikes for the forward equation, fine enough at the spot for the first expiry.

        The first is next to zero. An end of the grid has no drift, and only there is that true.
        """
        o, used, centre = self.options, self.options.used, np.log(self.flat.spot)
        deviations, logs = (o.vol * np.sqrt(o.quotes.expiry))[used], np.log(o.quotes.strike[used])
        inner = np.r_[logs, np.log(o.forward), centre]
        reach = min(4.5 * deviations.max(), 12.0)
        ends = np.array([[inner.min() - reach], [inner.max() + reach]])
        widths = np.array([[deviations.min()], [np.median(deviations)]])
        nodes = crowded_grid(*ends, np.full((2, 1), centre), widths, self.flat.nodes * 3 // 4)
        return np.asarray(np.exp(np.concatenate([ends[:1] - 20, nodes])))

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
            np.tile(self._shares(), (len(expiries), 1)),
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

    @functools.cached_property
    def _drifts(self) -> Floats:
        """How far the forward moves in each interval between expiries, in that expiry's deviations."""
        o, index = self.options, self.options.by_expiry()[0]
        moves = np.diff(np.log(o.forward[index[:, 0]] / self.flat.spot), prepend=0.0)
        return np.asarray(np.abs(moves) / (np.median(o.vol[index], axis=1) * np.sqrt(o.expiries)))

    def _shares(self) -> Floats:
        """The segments of an interval, halved until each follows the forward closely."""
        shares = _FINE_SHARES if self.published else _SHARES
        parts = min(padded_size(math.ceil(self._drifts.max() / _EASY_DRIFT)), 16)
        ends = np.arange((len(shares) - 1) * parts + 1) / parts
        return np.interp(ends, np.arange(len(shares)), shares)

    def _cautions(self) -> list[str]:
        return [
            f"Up to expiry {expiry:.4g} the carry moves the forward by {drift:.1f} deviations, so "
            "trades may differ from `fitted` by over 1% of their volatility. Raise settings.nodes."
            for expiry, drift in zip(self.options.expiries, self._drifts, strict=True)
            if drift > _HARD_DRIFT
        ]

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


def _given_at(model: FlatVol | ThesisVol, market: Market, _: None) -> LocalVol:
    if isinstance(model, FlatVol):
        return model.replace(curve=market.curve, volatility=market.vols[0])
    coefficients = jnp.asarray(model.coefficients).at[0].set(100 * market.vols[0])
    return model.replace(curve=market.curve, coefficients=coefficients)


@dataclasses.dataclass(frozen=True)
class GivenSpotProblem:
    """A `local-vol` job without quotes. Its one volatility is the flat one, or the constant term."""

    model: FlatVol | ThesisVol

    @property
    def market(self) -> Market:
        m = self.model
        level = m.volatility if isinstance(m, FlatVol) else m.coefficients[0] / 100
        return Market(np.array([level]), m.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(_given_at, self.model),)

    def solve(self, controls: Controls) -> Outcome:
        names = self.model.parameter_names
        return Outcome({}, parameters={name: getattr(self.model, name) for name in names})
