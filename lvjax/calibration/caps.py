"""`forward-local-vol` from a matrix of flat cap volatilities."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lvjax.calibration import forward_surfaces as surfaces
from lvjax.calibration import stripping
from lvjax.calibration.caplets import describe
from lvjax.calibration.problem import Controls, Market, Outcome, Solution, fitted_model
from lvjax.market.curve import Curve
from lvjax.market.rates import Convention, forward_rate
from lvjax.models.forward_local_vol import ForwardLocalVol
from lvjax.numerics.arrays import Floats, is_concrete

# A cap is named in a warning if it is missed by more than this, in normal volatility.
_NOTABLE_MISS = 2e-4


@dataclasses.dataclass(frozen=True)
class CapQuotes:
    """Spot-starting caps, less their first caplet, which has already fixed."""

    source: str
    rows: Any
    counts: Any  # of caplets
    strikes: Floats
    vols: Floats
    accrual: float

    @property
    def fixings(self) -> Floats:
        """When each caplet of the longest cap fixes."""
        return self.accrual * np.arange(1.0, self.counts.max() + 1)

    @property
    def maturities(self) -> Floats:
        """When each cap ends."""
        return np.asarray(self.accrual * (self.counts + 1.0))

    def name(self, index: int | np.integer) -> str:
        """How a message refers to one cap."""
        return (
            f"row {self.rows[index]} ({self.maturities[index]:g}Y, strike {self.strikes[index]:g})"
        )


@functools.partial(jax.jit, static_argnames="accrual")
def _strip(
    curve: Curve, forward_curve: Curve | None, convention: Convention, fixings: Any, accrual: float
) -> stripping.Strip:
    forwards = forward_rate(forward_curve or curve, fixings, accrual)
    annuities = accrual * curve.discount(fixings + accrual)
    return stripping.Strip(convention, fixings, forwards, annuities)


def _model_at(
    template: ForwardLocalVol,
    layout: surfaces.Layout,
    caplets: surfaces.Caplets,
    stripper: stripping.Buckets | stripping.Curves,
    parameters: Floats,
    market: Market,
    _: None,
) -> ForwardLocalVol:
    moved = None
    if not is_concrete(market):
        terms = layout.convention, caplets.expiries, template.accrual
        strip = _strip(market.curve, template.forward_curve, *terms)
        vols = stripper.caplet_vols(strip, market.vols)
        moved = caplets._replace(forwards=strip.forwards[:, None], vols=vols[:, None])
    fitted = surfaces.surfaces_at(layout, jnp.asarray(parameters), moved)
    return template.replace(curve=market.curve, surfaces=fitted)


@dataclasses.dataclass(frozen=True)
class CapProblem:
    """Strips the caps to caplets, fits every forward, and reprices the caps."""

    caps: CapQuotes
    notional: float
    curve: Curve
    forward_curve: Curve | None
    choices: surfaces.Choices
    by_curves: bool  # Nelson-Siegel stripping rather than the bootstrap

    @property
    def market(self) -> Market:
        return Market(self.caps.vols, self.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        caplets = self._quoted_caplets(solution)
        layout = surfaces.lay_out(caplets, self.choices)
        template = ForwardLocalVol(
            self.curve, caplets.expiries, layout.surfaces, None, self.forward_curve,
            self.caps.accrual,
        )  # fmt: skip
        parts = template, layout, caplets, self._stripper(solution), solution["surfaces"]
        return (Partial(_model_at, *parts),)

    def solve(self, controls: Controls) -> Outcome:
        caps, matrix, strip = self.caps, self._matrix, self._today
        solution: Solution = {}
        stripped = True
        if self.by_curves:
            curves, done = jax.device_get(stripping.Curves.of(matrix).fit(strip, caps.vols))
            solution["curves"], stripped = curves, done.all()
        solution["caplet_vols"] = np.asarray(self._stripper(solution).caplet_vols(strip, caps.vols))
        caplets = self._quoted_caplets(solution)
        layout = surfaces.lay_out(caplets, self.choices)
        solution["surfaces"], converged, iterations, values = surfaces.fit(
            layout, caplets, controls
        )
        column = np.searchsorted(matrix.columns, caps.strikes)
        weights = matrix.members * strip.annuities
        intrinsic = (weights * np.maximum(strip.forwards - caps.strikes[:, None], 0)).sum(axis=1)
        fitted = (weights * values[:, 0, column].T.clip(0)).sum(axis=1)
        stripped_values = np.asarray(strip.time_values(matrix.columns, solution["caplet_vols"].T))
        target = np.where(
            matrix.used, (matrix.members * stripped_values[column]).sum(axis=1), self._time_values
        )
        columns = {
            "row": caps.rows,
            "expiry": np.full(len(fitted), caps.accrual),
            "maturity": caps.maturities,
            "strike": caps.strikes,
            "market": self.notional * (intrinsic + self._time_values),
            "target": self.notional
            * (intrinsic + (target if self.by_curves else self._time_values)),
            "fitted": self.notional * (intrinsic + fitted),
            "market_vol": caps.vols,
            "fitted_vol": np.asarray(
                jax.jit(stripping.Strip.flat_vols)(strip, caps.strikes, matrix.members, fitted)
            ),
            "used": matrix.used,
        }
        quoted = np.where(matrix.owners()[1], solution["caplet_vols"], np.nan)
        parameters = describe(fitted_model(self, solution))
        parameters |= {
            "forwards": strip.forwards,
            "caplet_strikes": matrix.columns,
            "caplet_vols": quoted,
        }
        warnings = tuple(self._warnings(columns["fitted_vol"], stripped_values))
        return Outcome(
            solution,
            bool(converged.all() and stripped),
            int(iterations.max()),
            parameters,
            columns,
            warnings=(*warnings, *surfaces.cautions(layout, caplets)),
        )

    @functools.cached_property
    def _today(self) -> Any:
        terms = self.choices.convention, self.caps.fixings, self.caps.accrual
        return jax.device_get(_strip(self.curve, self.forward_curve, *terms))

    @functools.cached_property
    def _time_values(self) -> Floats:
        members = np.arange(len(self.caps.fixings)) < self.caps.counts[:, None]
        return np.asarray(
            stripping.cap_time_values(self._today, self.caps.strikes, members, self.caps.vols)
        )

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

    def _stripper(self, solution: Solution) -> stripping.Buckets | stripping.Curves:
        if self.by_curves:
            return stripping.Curves.of(self._matrix, solution["curves"])
        return stripping.Buckets.of(self._matrix)

    def _quoted_caplets(self, solution: Solution) -> surfaces.Caplets:
        vols, held = solution["caplet_vols"][:, None], self._matrix.owners()[1][:, None]
        forwards, fixings = self._today.forwards[:, None], self.caps.fixings
        strikes = np.broadcast_to(self._matrix.columns, vols.shape)
        # If every long cap was set aside, the last forwards lean on the first cap's volatility.
        weights = np.where(held.any(axis=2, keepdims=True), held, 1.0)
        return surfaces.Caplets(
            fixings, np.zeros_like(forwards), forwards, strikes, vols, weights, weights > 0
        )

    def _warnings(self, fitted_vols: Floats, caplet_values: Floats) -> Iterator[str]:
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
        missed = matrix.used & (np.abs(fitted_vols - caps.vols) * level > _NOTABLE_MISS)
        calls = caplet_values + strip.annuities * np.maximum(
            strip.forwards - matrix.columns[:, None], 0
        )
        slopes = np.diff(calls, axis=0) / np.diff(matrix.columns)[:, None]
        broken = (np.diff(slopes, axis=0, append=0.0) < -1e-9).any(axis=0) | (
            slopes < -strip.annuities
        ).any(axis=0)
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
        causes = {
            "are so far from the money that their prices say little of their volatility": (
                vega < 0.01 * at_the_money
            ),
            "hold stripped caplets with arbitrage across strikes, which no model can match": (
                (matrix.members & broken).any(axis=1)
            ),
            "are smoothed over; lower settings.smoothing, or strip by bootstrap": missed,
        }
        for cause, applies in causes.items():
            if (chosen := np.flatnonzero(missed & applies)).size:
                names = "; ".join(caps.name(i) for i in chosen)
                lead = f"{caps.source}: these caps are missed by over 2 bp of normal volatility."
                yield f"{lead} They {cause}: {names}."
            missed = missed & ~applies
