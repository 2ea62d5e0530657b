"""A `local-vol` job as a fit: its grid, knots, weights and starting values."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls, Market, Outcome, Response, Solution, quote_columns
from lvjax.calibration.search import minimise_residuals, optimum_slopes
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.products import Option
from lvjax.market.quotes import OptionMarket
from lvjax.models.local_vol import forward_equation as surfaces
from lvjax.models.local_vol import pricing, starts
from lvjax.models.local_vol.forward_equation import Moving, Slice, Stage
from lvjax.models.local_vol.model import FlatVol, LocalVol, SplineVol, ThesisVol
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded, padded_size, rows_of
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.grids import crowded_grid
from lvjax.numerics.least_squares import Search, method_for
from lvjax.pricing import book

_MOST_KNOTS = 40
# Each interval between expiries has these segments. The first interval starts from a kink.
_SHARES = np.array([0.0, 0.1, 0.4, 1.0])
_FINE_SHARES = np.linspace(0, 1, 17) ** 1.5  # for a surface that changes within the interval
# A drift of the forward, in deviations, that those segments follow; and one that strains the grid.
_EASY_DRIFT, _HARD_DRIFT = 0.5, 2.5


@dataclasses.dataclass(frozen=True)
class SpotSolution(Solution):
    """The splines, one row an expiry; or the coefficients of the thesis's surface."""

    log_knots: Floats | None = None
    log_vols: Floats | None = None
    coefficients: Floats | None = None


@dataclasses.dataclass(frozen=True)
class SpotProblem:
    """A `local-vol` job with quotes. `weighting` is `vega`, `spread` or `price`."""

    flat: FlatVol
    options: OptionMarket
    published: bool
    weighting: str
    smoothing: float
    solution_type = SpotSolution

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.flat.curve)

    def model(self, solution: SpotSolution) -> LocalVol:
        f = self.flat
        common = f.curve, f.spot, f.dividend_yield, f.nodes, f.steps
        if solution.coefficients is not None:
            return ThesisVol(*common, solution.coefficients)
        assert solution.log_knots is not None and solution.log_vols is not None
        return SplineVol(*common, self.options.expiries, solution.log_knots, solution.log_vols)

    def solve(self, controls: Controls) -> Outcome[SpotSolution]:
        o = self.options
        solution, searches, values = (self._fit_thesis if self.published else self._fit_splines)(
            controls
        )
        parameters: dict[str, object] = {"coefficients": solution.coefficients}
        if solution.log_knots is not None and solution.log_vols is not None:
            knots, vols = (
                [np.exp(row[:n]) for row, n in zip(table, self._knot_counts, strict=True)]
                for table in (solution.log_knots, solution.log_vols)
            )
            parameters = {"expiries": o.expiries, "knots": knots, "local_vols": vols}
        return Outcome(
            solution,
            all(search.converged for search in searches),
            max(int(search.iterations) for search in searches),
            parameters,
            quote_columns(o, o.price, self._fitted(solution, values)),
            warnings=(*o.warnings, *find_arbitrage(o), *self._warnings()),
        )

    def response(self, solution: SpotSolution, market: Market) -> Response:
        """Each interval's spline moves with its own quotes, and with the calls that it starts from."""
        stages = self._stages(market)
        rates = stages.model.curve.zero_rates
        by_vols, by_rates = market.by_vols()[stages.quotes.rows], market.by_rates(len(rates))
        if solution.coefficients is not None:
            x, moving = (
                solution.coefficients / surfaces.THESIS_UNITS,
                Moving(stages.calls, stages.vols, rates),
            )
            slopes = optimum_slopes(
                surfaces.moved_thesis_residuals, x, stages, moving, stages.vols.size, block=4
            )
            change = np.tensordot(slopes.vols, by_vols, 2) + slopes.zero_rates @ by_rates
            fields = {"coefficients": surfaces.THESIS_UNITS[:, None] * change}
            return Response(fields, fields)
        assert solution.log_vols is not None
        size, rows = stages.quotes.log_knots.shape[1], []
        calls, by_calls = stages.calls, np.zeros((*np.shape(stages.calls), market.inputs))
        for e, count in enumerate(self._knot_counts):
            stage, x = self._stage(stages, e, calls), padded(solution.log_vols[e], size)
            # The padding follows the last knot exactly, so its ties must not hold that knot back.
            penalty = _roughness(
                np.asarray(stage.quotes.log_knots[:count]), size, self.smoothing, 0.0
            )
            stage, moving = (
                stage._replace(quotes=stage.quotes._replace(penalty=xp.asarray(penalty))),
                Moving(calls, stage.vols, rates),
            )
            slopes = optimum_slopes(
                surfaces.moved_spline_residuals, x, stage, moving, stage.vols.size + 3 * size, count
            )
            changes = Moving(by_calls, by_vols[e], by_rates)
            rows.append(
                padded(
                    sum(
                        np.tensordot(a, b, np.ndim(a) - 1)
                        for a, b in zip(slopes, changes, strict=True)
                    ),
                    size,
                )
            )
            if e + 1 < len(self._knot_counts):
                calls, by_calls = _carried(stage, (x, moving), (np.asarray(rows[-1]), changes))
        fields = {"log_vols": np.array(rows)[:, : solution.log_vols.shape[1]]}
        return Response(fields, fields)

    def _fit_thesis(self, controls: Controls) -> tuple[SpotSolution, list[Search], Floats]:
        stages, start = (
            self._stages(self.market),
            controls.starting(
                "coefficients", starts.thesis_coefficients(self.options, self.flat.spot)
            ),
        )
        search = minimise_residuals(
            surfaces.thesis_residuals,
            stages,
            start / surfaces.THESIS_UNITS,
            controls,
            "Surface",
            1e-8,
        )
        values = np.asarray(surfaces.thesis_values(search.best, stages)[0])[
            : len(self._knot_counts)
        ]
        return (
            SpotSolution(coefficients=np.asarray(search.best) * surfaces.THESIS_UNITS),
            [search],
            values,
        )

    def _fit_splines(self, controls: Controls) -> tuple[SpotSolution, list[Search], Floats]:
        stages, knots = self._stages(self.market), np.asarray(self._slices.log_knots)
        saved = -(-max(self._knot_counts) // 4) * 4  # the width of a saved solution
        # Neighbouring knots can stand in for each other, which makes the valleys curved.
        method = method_for("correcting") if controls.method.takes_curvature else controls.method
        calls, found, guess = stages.calls, [], starts.dupire_log_vols(self.options, self._slices)
        for e, start in enumerate(controls.starting("log_vols", guess[:, :saved])):
            controls.progress("Surface", e, len(knots))
            stage, start = self._stage(stages, e, calls), padded(start, knots.shape[1])
            search, calls, values = surfaces.fit_interval(
                stage, start, method, controls.most_iterations
            )
            found.append((search, values))
        log_vols = np.array([search.best[:saved] for search, _ in found])
        return (
            SpotSolution(knots[:, :saved], log_vols),
            [s for s, _ in found],
            np.array([v for _, v in found]),
        )

    def _fitted(self, solution: SpotSolution, outside: Floats) -> Floats:
        """Prices from the forward equation; by the backward one for quotes that were set aside."""
        o, q = self.options, self.options.quotes
        values = np.zeros(len(o.price))
        values[self._slices.rows] = outside.clip(0)
        values = o.scale * (values + np.maximum(o.sign * (o.forward - q.strike), 0))
        if (aside := np.flatnonzero(~o.used)).size:
            model = self.model(solution)
            options = [
                Option("call" if o.sign[i] > 0 else "put", q.expiry[i], q.strike[i]) for i in aside
            ]
            batches = list(pricing.batches(model, options))
            units = o.scale[aside] / np.asarray(model.curve.forward_discount(0.0, q.expiry[aside]))
            values[aside] = book.prices(batches, book.priced_batches(model, batches)).value * units
        return np.asarray(values)

    def _stages(self, market: Market) -> Stage:
        """All the expiries. The thesis's surface is fitted to them at once, so they are padded."""
        blank, slices = np.zeros((1, 1)), self._slices
        solution = (
            SpotSolution(coefficients=np.zeros(6)) if self.published else SpotSolution(blank, blank)
        )
        model = self.model(solution).replace(curve=market.curve.padded())
        if self.published:
            count = len(slices.expiry)
            slices = jax.tree.map(lambda x: padded(x, padded_size(count, 4)), slices)
            real = np.arange(len(slices.expiry)) < count
            slices = slices._replace(
                start=xp.where(real, slices.start, slices.expiry),
                weights=slices.weights * real[:, None],
            )
        else:
            model = model.replace(expiries=np.zeros(1))
        calls = surfaces.first_calls(float(self.flat.spot), self._grid)
        return Stage(model, self._grid, calls, slices, market.vols[slices.rows])

    def _stage(self, stages: Stage, e: int, calls: Array | Floats) -> Stage:
        return stages._replace(calls=calls, quotes=rows_of(stages.quotes, e), vols=stages.vols[e])

    @functools.cached_property
    def _knot_counts(self) -> list[int]:
        return [len(np.unique(row)) for row in self._slices.log_knots]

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
        nodes = crowded_grid(
            xp.asarray(ends[0]),
            xp.asarray(ends[1]),
            xp.full((2, 1), centre),
            xp.asarray(widths),
            self.flat.nodes * 3 // 4,
        )
        return np.asarray(np.exp(np.concatenate([ends[:1] - 20, nodes])))

    @functools.cached_property
    def _slices(self) -> Slice:
        o, expiries = self.options, self.options.expiries
        index, real = o.by_expiry(padded_size(o.by_expiry()[0].shape[1], 16, 4))
        weights = (o.scale / self.flat.spot)[index] if self.weighting == "price" else 1.0
        if self.weighting == "spread":
            typical = np.nanmedian(np.where(o.used, o.vega(), np.nan))
            weights = (o.scale * o.spread_weights())[index] / typical
        knots = [np.unique(np.log(row)) for row in o.quotes.strike[index]]
        knots = [
            k[np.unique(np.linspace(0, len(k) - 1, _MOST_KNOTS).round().astype(int))] for k in knots
        ]
        size = -(-max(map(len, knots)) // 8) * 8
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
            np.log(self._typical_vols),
            np.array([_roughness(k, size, self.smoothing) for k in knots]),
        )
        return Slice(*arrays)

    @functools.cached_property
    def _drifts(self) -> Floats:
        """How far the forward moves in each interval between expiries, in that expiry's deviations."""
        o, index = self.options, self.options.by_expiry()[0]
        moves = np.diff(np.log(o.forward[index[:, 0]] / self.flat.spot), prepend=0.0)
        return np.asarray(np.abs(moves) / (self._typical_vols * np.sqrt(o.expiries)))

    @functools.cached_property
    def _typical_vols(self) -> Floats:
        """Each expiry's median. Its highest strike fills the row, as it did for the saved fits."""
        width = self.options.by_expiry()[0].shape[1]
        return np.asarray(
            np.median(self.options.vol[self.options.by_expiry(width + -width % 4)[0]], axis=1)
        )

    def _shares(self) -> Floats:
        """The segments of an interval, halved until each follows the forward closely."""
        shares = _FINE_SHARES if self.published else _SHARES
        parts = min(padded_size(math.ceil(self._drifts.max() / _EASY_DRIFT)), 16)
        ends = np.arange((len(shares) - 1) * parts + 1) / parts
        return np.interp(ends, np.arange(len(shares)), shares)

    def _warnings(self) -> list[str]:
        return [
            f"Up to expiry {expiry:.4g} the carry moves the forward by {drift:.1f} deviations, so "
            "trades may differ from `fitted` by over 1% of their volatility. Raise settings.nodes."
            for expiry, drift in zip(self.options.expiries, self._drifts, strict=True)
            if drift > _HARD_DRIFT
        ]


def _carried(
    stage: Stage, point: tuple[Floats, Moving], changes: tuple[Floats, Moving]
) -> tuple[Floats, Floats]:
    """`surfaces.carried`, in blocks of the inputs that have had any effect so far."""
    active = np.flatnonzero(
        changes[0].any(axis=0) | changes[1].calls.any(axis=0) | changes[1].zero_rates.any(axis=0)
    )
    blocks = np.pad(active, (0, -len(active) % 16), "edge").reshape(-1, 16)
    found = np.zeros(changes[1].calls.shape)
    parts = list(
        map_over_cores(lambda b: surfaces.carried(stage, point, rows_of(changes, (..., b))), blocks)
    )
    found[..., blocks.ravel()] = np.concatenate([moves for _, moves in parts], axis=-1)
    return np.asarray(parts[0][0]), found


def _roughness(knots: Floats, size: int, smoothing: float, tie: float = 1e-3) -> Floats:
    """Changes of slope at the knots, a tenth of the slopes, and ties for the padding."""
    count, steps = len(knots), np.diff(np.eye(size), axis=0)
    gaps = np.diff(knots)
    slopes = steps[: count - 1] * (np.sqrt(np.median(gaps) / gaps)[:, None] if count > 1 else 1)
    bends = (
        np.diff(steps[: count - 1] * (np.median(gaps) / gaps)[:, None], axis=0)
        if count > 2
        else steps[:0]
    )
    rows = np.concatenate([smoothing * bends, 0.1 * smoothing * slopes, tie * steps[count - 1 :]])
    return np.pad(rows, ((0, 2 * size - len(rows)), (0, 0)))
