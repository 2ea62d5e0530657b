"""`forward-local-vol` from a matrix of flat cap volatilities."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from lvjax.calibration import stripping
from lvjax.calibration.problem import Columns, Controls, Market, Outcome, Response, Solution
from lvjax.calibration.stripping import Buckets, Curves, Strip
from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.market.quotes import CapQuotes
from lvjax.market.rates import Convention
from lvjax.models.forward_local_vol import fit as surfaces
from lvjax.models.forward_local_vol.model import ForwardLocalVol
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats
from lvjax.numerics.kernels import kernel

# A cap is named in a warning if it is missed by more than this, in normal volatility.
_NOTABLE_MISS = 2e-4


def _strip(market: Market, convention: Convention, periods: Periods) -> Strip:
    forwards = periods.forwards(market.forward_curve or market.curve)
    return Strip(convention, periods.variance_times(), forwards, periods.annuities(market.curve))  # type: ignore[arg-type]


@kernel()
def _strip_slopes(
    stripper: Buckets | Curves,
    optimum: Floats,
    market: Market,
    convention: Convention,
    periods: Periods,
) -> tuple[Array, Array]:
    """The derivatives of the caplets' volatilities, and of the stripper's parameters, in the market."""

    def stripped(change: Array) -> tuple[Array, Array]:
        moved = market.moved(change)
        strip, vols = _strip(moved, convention, periods), xp.asarray(moved.vols)
        parameters = stripper.refitted(optimum, strip, vols)
        return stripper.caplet_vols(parameters, strip, vols), parameters

    slopes: tuple[Array, Array] = jax.jacfwd(stripped)(xp.zeros(market.inputs))
    return slopes


@dataclasses.dataclass(frozen=True)
class CapSolution(Solution):
    """The stripped volatilities (fixings, strikes), the splines, and any Nelson-Siegel parameters."""

    caplet_vols: Floats
    surfaces: Floats
    curves: Floats | None = None


@dataclasses.dataclass(frozen=True)
class CapProblem:
    """Strips the caps to caplets, fits every forward, and reprices the caps."""

    caps: CapQuotes
    accrual: float
    notional: float
    curve: Curve
    forward_curve: Curve | None
    choices: surfaces.Choices
    by_curves: bool  # Nelson-Siegel stripping rather than the bootstrap
    solution_type = CapSolution

    @property
    def market(self) -> Market:
        return Market(self.caps.vols, self.curve, self.forward_curve)

    def model(self, solution: CapSolution) -> ForwardLocalVol:
        layout = surfaces.lay_out(self._caplets(solution.caplet_vols), self.choices)
        fixings = xp.asarray(self.caps.fixings)
        fitted = surfaces.with_values(layout.surfaces, solution.surfaces)
        return ForwardLocalVol(self.curve, fixings, fitted, None, self.forward_curve, self.accrual)

    def response(self, solution: CapSolution, market: Market) -> Response:
        stripper, caps = self._stripper, self.caps
        optimum = (
            solution.curves
            if isinstance(stripper, Curves)
            else stripper.parameters(solution.caplet_vols)
        )
        assert optimum is not None
        terms = self.choices.convention, caps.periods
        by_vols, by_curves = map(np.asarray, _strip_slopes(stripper, optimum, market, *terms))
        by_forwards = surfaces.forward_slopes(market, caps.periods)[:, None]
        caplets = self._caplets(solution.caplet_vols)
        moved = self._attainable(caplets)._replace(
            forwards=np.asarray(_strip(market, *terms).forwards)[:, None]
        )
        layout = surfaces.lay_out(caplets, self.choices)
        found = surfaces.response(layout, moved, solution.surfaces, by_vols[:, None], by_forwards)
        stripped = {"caplet_vols": by_vols} | ({"curves": by_curves} if self.by_curves else {})
        return Response(found.model, found.solution | stripped)

    def solve(self, controls: Controls) -> Outcome[CapSolution]:
        caps, matrix, strip = self.caps, self._matrix, self._today
        parameters, stripped = self._stripper.fit(strip, caps.vols)
        caplet_vols = np.asarray(self._stripper.caplet_vols(parameters, strip, caps.vols))
        caplets = self._caplets(caplet_vols)
        layout = surfaces.lay_out(caplets, self.choices)
        found = surfaces.fit(layout, self._attainable(caplets), controls)
        solution = CapSolution(
            caplet_vols, found.parameters, parameters if self.by_curves else None
        )
        column, weights = (
            np.searchsorted(matrix.columns, caps.strikes),
            matrix.members * strip.annuities,
        )
        intrinsic = (weights * np.maximum(strip.forwards - caps.strikes[:, None], 0)).sum(axis=1)
        fitted = (weights * found.time_values[:, 0, column].T.clip(0)).sum(axis=1)
        smoothed = (matrix.members * strip.time_values(matrix.columns, caplet_vols.T)[column]).sum(
            axis=1
        )
        fitted_vols = np.asarray(strip.flat_vols(caps.strikes, matrix.members, fitted))
        columns: Columns = {
            "row": caps.rows,
            "expiry": np.full(len(fitted), caps.periods.fixing[0]),
            "maturity": caps.maturities,
            "strike": caps.strikes,
            "market": self.notional * (intrinsic + self._time_values),
            "target": self.notional
            * (intrinsic + np.where(matrix.used & self.by_curves, smoothed, self._time_values)),
            "fitted": self.notional * (intrinsic + fitted),
            "market_vol": caps.vols,
            "fitted_vol": fitted_vols,
            "used": matrix.used,
        }
        described = surfaces.describe(self.model(solution)) | {
            "forwards": strip.forwards,
            "caplet_strikes": matrix.columns,
            "caplet_vols": np.where(matrix.held, caplet_vols, np.nan),
        }
        return Outcome(
            solution,
            bool(found.converged.all() and stripped),
            int(found.iterations.max()),
            described,
            columns,
            warnings=(*self._warnings(fitted_vols, intrinsic), *surfaces.warnings(layout, caplets)),
        )

    @functools.cached_property
    def _today(self) -> Strip:
        return _strip(self.market, self.choices.convention, self.caps.periods)

    @functools.cached_property
    def _time_values(self) -> Floats:
        members = np.arange(len(self.caps.fixings)) < self.caps.counts[:, None]
        return np.asarray(self._today.cap_time_values(self.caps.strikes, members, self.caps.vols))

    @functools.cached_property
    def _matrix(self) -> stripping.CapMatrix:
        caps, strip, convention = self.caps, self._today, self.choices.convention
        matrix = stripping.CapMatrix(caps.strikes, caps.counts, np.ones(len(caps.rows), bool))
        most = (
            1e3
            if convention.normal
            else np.minimum(strip.forwards, caps.strikes[:, None]) + convention.shift
        )
        ceilings = (matrix.members * strip.annuities * most).sum(axis=1)
        return matrix.without_negative_caplets(self._time_values, ceilings)

    @functools.cached_property
    def _stripper(self) -> Buckets | Curves:
        return (
            Curves.of(self._matrix)
            if self.by_curves
            else Buckets.of(self._matrix, self._today, self.caps.vols)
        )

    def _caplets(self, caplet_vols: Floats) -> surfaces.Caplets:
        vols, held = caplet_vols[:, None], self._matrix.held[:, None]
        forwards, strikes = (
            np.asarray(self._today.forwards)[:, None],
            np.broadcast_to(self._matrix.columns, vols.shape),
        )
        # If every long cap was set aside, the last forwards lean on the first cap's volatility.
        weights = np.where(held.any(axis=2, keepdims=True), held, 1.0)
        return surfaces.Caplets(
            self.caps.fixings,
            np.zeros_like(forwards),
            forwards,
            strikes,
            vols,
            weights,
            weights > 0,
        )

    def _attainable(self, caplets: surfaces.Caplets) -> surfaces.Caplets:
        """Take the weight off floorlets that no positive rate can match, or they would bend the rest.

        Under Black's convention a floorlet over its shifted strike must rise with the strike. Quotes
        that come from a model with negative rates break that at their lowest strikes.
        """
        convention = self.choices.convention
        if convention.normal:
            return caplets
        terms = (
            caplets.forwards[..., None],
            caplets.strikes,
            caplets.expiries[:, None, None],
            caplets.vols,
        )
        shares = np.asarray(convention.price(*terms, -1.0)) / (caplets.strikes + convention.shift)
        shares = np.where(caplets.weights > 0, shares, np.inf)
        least_above = np.minimum.accumulate(shares[..., ::-1], axis=-1)[..., ::-1]
        return caplets._replace(weights=caplets.weights * (shares <= least_above + 1e-9))

    def _warnings(self, fitted_vols: Floats, intrinsic: Floats) -> Iterator[str]:
        """Name the caps that were set aside, and give the cause of every notable miss."""
        caps, matrix, strip, convention = (
            self.caps,
            self._matrix,
            self._today,
            self.choices.convention,
        )
        for i in np.flatnonzero(~matrix.used):
            yield (
                f"{caps.source}, {caps.name(i)} is set aside: against the shorter caps it implies "
                "a caplet price that is negative, or above its bound."
            )
        level = 1.0 if convention.normal else strip.forwards.mean() + convention.shift
        missed = matrix.used & ~(np.abs(fitted_vols - caps.vols) * level <= _NOTABLE_MISS)
        vega, at_the_money = (
            (
                matrix.members
                * np.asarray(
                    convention.vega(strip.forwards, strike, caps.fixings, caps.vols[:, None])
                )
            )
            @ strip.annuities
            for strike in (caps.strikes[:, None], strip.forwards)
        )
        lead, far = (
            f"{caps.source}: these caps are missed by over 2 bp of normal volatility",
            vega < 0.01 * at_the_money,
        )
        # The smallest arbitrage that each missed cap is part of.
        positions = sorted(matrix.arbitrages(intrinsic + self._time_values, strip), key=len)
        blamed = {i: p for p in reversed(positions) for i in p if missed[i] and not far[i]}
        legs = np.isin(
            np.arange(len(missed)), [i for position in blamed.values() for i in position]
        )
        bounded = "" if convention.normal else f" whose rates stay above {0.0 - convention.shift:g}"
        causes = {
            f"{lead}. They are so far from the money that their prices say little of their volatility": missed
            & far,
            f"{caps.source}: these caps hold arbitrage across strikes, alone or as spreads between tenors, "
            f"so no model{bounded} can match them all": legs,
            f"{lead}. They are smoothed over; lower settings.smoothing, or strip by bootstrap": missed
            & ~far
            & ~legs,
        }
        for cause, chosen in causes.items():
            if chosen.any():
                yield f"{cause}: {'; '.join(caps.name(i) for i in np.flatnonzero(chosen))}."
