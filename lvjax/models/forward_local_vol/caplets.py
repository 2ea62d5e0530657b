"""`forward-local-vol` from caplets seen today and on past dates."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jax import Array

from lvjax.calibration.problem import Columns, Controls, Market, Outcome, Response, Solution
from lvjax.errors import InputError
from lvjax.market.arbitrage import strike_arbitrage
from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.market.quotes import Quotes
from lvjax.models.forward_local_vol import fit as surfaces
from lvjax.models.forward_local_vol.model import ForwardLocalVol, Surface, expected_ramps
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, rows_of
from lvjax.numerics.kernels import kernel


@dataclasses.dataclass(frozen=True)
class CapletSolution(Solution):
    """Each forward's spline values, as the optimiser sees them."""

    surfaces: Floats


@dataclasses.dataclass(frozen=True)
class CapletProblem:
    """Caplet quotes. A price in the quotes' units is `scale` times E[max(sign (L - K), 0)]."""

    quotes: Quotes
    observed: Floats
    forward: Floats
    forwards_given: bool
    scale: Floats
    periods: Periods  # of each quote
    accrual: float
    curve: Curve
    forward_curve: Curve | None
    choices: surfaces.Choices
    solution_type = CapletSolution

    @property
    def market(self) -> Market:
        return Market(np.nan_to_num(self._vols), self.curve, self.forward_curve)

    def model(self, solution: CapletSolution) -> ForwardLocalVol:
        caplets, fitted = (
            self._caplets,
            surfaces.with_values(self._layout.surfaces, solution.surfaces),
        )
        forwards = xp.asarray(caplets.forwards[:, -1]) if self.forwards_given else None
        return ForwardLocalVol(
            self.curve,
            xp.asarray(caplets.expiries),
            fitted,
            forwards,
            self.forward_curve,
            self.accrual,
        )

    def response(self, solution: CapletSolution, market: Market) -> Response:
        caplets, index = self._caplets, self._index[0]
        forwards, by_forwards = caplets.forwards, np.zeros((*caplets.forwards.shape, market.inputs))
        if not self.forwards_given:
            periods = rows_of(self.periods, index[:, -1, 0])
            forwards = np.asarray(periods.forwards(market.forward_curve or market.curve))[:, None]
            by_forwards += surfaces.forward_slopes(market, periods)[:, None]
        moved = caplets._replace(vols=market.vols[index], forwards=forwards)
        return surfaces.response(
            self._layout, moved, solution.surfaces, market.by_vols()[index], by_forwards
        )

    def solve(self, controls: Controls) -> Outcome[CapletSolution]:
        q, used, (index, real) = self.quotes, ~np.isnan(self._vols), self._index
        parameters, converged, iterations, values = surfaces.fit(
            self._layout, self._caplets, controls
        )
        solution = CapletSolution(parameters)
        model, time_values = self.model(solution), np.zeros(len(used))
        time_values[index[real]] = values[real].clip(0)
        for i in np.flatnonzero(~used):
            surface = model.surfaces.at(int(np.abs(self._caplets.expiries - q.expiry[i]).argmin()))
            time_values[i] = _time_value(
                surface, self.forward[i], self.observed[i], q.expiry[i], q.strike[i]
            ).clip(0)
        columns: Columns = {
            "row": q.rows,
            "observed": self.observed,
            "expiry": self.periods.fixing,
            "strike": q.strike,
            "market": self._prices,
            "target": self._prices,
            "fitted": self.scale * (time_values + self._intrinsic),
            "market_vol": self._vols,
            "fitted_vol": self.choices.convention.vol(time_values, *self._terms),
            "used": used,
        }
        if not np.isnan(q.bid).all():
            columns |= {"bid": q.bid, "ask": q.ask}
        return Outcome(
            solution, bool(converged.all()), int(iterations.max()), surfaces.describe(model), columns,
            warnings=(*self._warnings(), *surfaces.warnings(self._layout, self._caplets)),
        )  # fmt: skip

    @property
    def _terms(self) -> tuple[Floats, Floats, Floats]:
        return self.forward, self.quotes.strike, self.quotes.expiry - self.observed

    @property
    def _intrinsic(self) -> Floats:
        return np.maximum(self.quotes.sign * (self.forward - self.quotes.strike), 0)

    @functools.cached_property
    def _vols(self) -> Floats:
        q = self.quotes
        implied = self.choices.convention.vol(q.value / self.scale - self._intrinsic, *self._terms)
        vols = np.where(q.in_vol, q.value, implied)
        return np.where((vols > 0) & (q.bid != 0), vols, np.nan)

    @functools.cached_property
    def _prices(self) -> Floats:
        q = self.quotes
        values = self.choices.convention.price(*self._terms, np.nan_to_num(self._vols), q.sign)
        return np.where(q.in_vol, self.scale * np.asarray(values), q.value)

    @functools.cached_property
    def _index(self) -> tuple[Ints, Flags]:
        """The used quotes' indices, shaped (forwards, dates, strikes), and which are real."""
        q, used = self.quotes, ~np.isnan(self._vols)
        if not used.any():
            raise InputError(
                f"{next(self._warnings())} No usable quote is left. Check notional and accrual."
            )
        order = np.argsort(q.strike, kind="stable")
        order = order[used[order]]
        groups = [
            [rows[self.observed[rows] == day] for day in np.unique(self.observed[rows])]
            for rows in (order[q.expiry[order] == expiry] for expiry in np.unique(q.expiry[used]))
        ]
        shape = len(groups), max(map(len, groups)), max(len(day) for days in groups for day in days)
        index, real = np.zeros(shape, int), np.zeros(shape, bool)
        for j, days in enumerate(groups):
            index[j] = days[0][0]
            for d, day in enumerate(days, shape[1] - len(days)):  # the latest date comes last
                index[j, d], real[j, d, : len(day)] = (
                    np.pad(day, (0, shape[2] - len(day)), "edge"),
                    True,
                )
        return index, real

    @functools.cached_property
    def _caplets(self) -> surfaces.Caplets:
        q, (index, real), convention = self.quotes, self._index, self.choices.convention
        (forward, strike, life), vols = (x[index] for x in self._terms), self._vols[index]
        # Prices count as they are quoted, as in the paper; volatilities count as volatilities.
        typical = np.asarray(convention.vega(forward, forward, life, vols)) * vols * real
        level = typical.sum(axis=(1, 2), keepdims=True) / real.sum(axis=(1, 2), keepdims=True)
        by_vol = q.in_vol[index] & (not self.choices.published)
        weights = real / np.where(by_vol, 1.0, level)
        first = index[:, :, 0]
        return surfaces.Caplets(
            q.expiry[first[:, -1]],
            self.observed[first],
            self.forward[first],
            strike,
            vols,
            weights,
            by_vol,
        )

    @functools.cached_property
    def _layout(self) -> surfaces.Surfaces:
        return surfaces.lay_out(self._caplets, self.choices)

    def _warnings(self) -> Iterator[str]:
        q = self.quotes
        for i in np.flatnonzero(np.isnan(self._vols)):
            bound = f"its intrinsic value of {self.scale[i] * self._intrinsic[i]:.6g}"
            reason = (
                "it has no bid"
                if q.bid[i] == 0
                else f"no volatility gives {q.value[i]:.6g}, against {bound}"
            )
            yield f"{q.source}, {q.name(i)} is set aside: {reason}."
        puts = self._prices / self.scale - (q.sign > 0) * (self.forward - q.strike)
        (index, real), half = self._index, np.nan_to_num(0.5 * (q.ask - q.bid)) / self.scale
        for rows, kept in zip(
            index.reshape(-1, index.shape[2]), real.reshape(-1, index.shape[2]), strict=True
        ):
            if kept.any():
                distinct = rows[kept][np.unique(q.strike[rows[kept]], return_index=True)[1]]
                yield from strike_arbitrage(q, distinct, puts, half, 1e-10)


@kernel()
def _time_value(
    surface: Surface, forward: Array, observed: Array, expiry: Array, strike: Array
) -> Array:
    grid = surface.grid()
    return expected_ramps(
        grid, surface.masses(grid, forward, observed, expiry)[0], forward, strike[None]
    )[0]
