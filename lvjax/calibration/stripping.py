"""Caplet volatilities from the flat volatilities of caps, differentiably.

A stripper has parameters. `fit` finds them, `refitted` ties them to the quotes for a derivative,
and `caplet_vols` turns them into volatilities shaped (fixings, strikes).
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.calibration.search import minimise
from lvjax.market.arbitrage import butterflies
from lvjax.market.rates import Convention, nelson_siegel
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, Real
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import (
    Quadratic,
    Search,
    Tolerance,
    advance,
    at_optimum,
    begin,
    method_for,
)
from lvjax.numerics.roots import increasing_root

# Against a cap's relative error in volatility: the weight of a caplet smile's curvature, of a
# change in its skew from one bucket to the next, and of a change in its level.
_SMILE, _SKEW, _LEVEL = 1e-3, 3e-4, 1e-5
_NO_PRICE = 1e-200


class Strip(NamedTuple):
    """The caplets that the caps are made of, in order of fixing."""

    convention: Convention
    fixings: Floats
    forwards: Array
    annuities: Array  # accrual times the discount factor to payment

    def time_values(self, strikes: Array | Floats, vols: Real) -> Array:
        """Each caplet's discounted time value, shaped (strikes, fixings), as `vols` may be."""
        terms = self.forwards[None], strikes[:, None], self.fixings[None], vols
        return self.annuities[None] * self.convention.time_value(*terms)

    def log_vegas(self, strikes: Array | Floats, vols: Array | Floats) -> Array:
        """The derivatives of `time_values` in the log volatilities."""
        terms = self.forwards[None], strikes[:, None], self.fixings[None], vols
        return self.annuities[None] * vols * self.convention.vega(*terms)

    def cap_time_values(
        self, strikes: Array | Floats, members: Array | Flags, flat_vols: Array | Floats
    ) -> Array:
        """What each cap is worth over its intrinsic value."""
        return xp.where(members, self.time_values(strikes, flat_vols[:, None]), 0.0).sum(axis=1)

    def flat_vols(self, strikes: Floats, members: Flags, time_values: Floats) -> Array:
        """The one volatility at which each row's `members` add up to its time value; 0 for no value."""
        solvable = time_values > 1e-290
        target = np.log(np.where(solvable, time_values, 1.0))

        def gap(log_vol: Array) -> Array:
            total = self.cap_time_values(strikes, members, xp.exp(log_vol))
            return xp.where(solvable, xp.log(xp.maximum(total, 1e-305)) - target, log_vol)

        guess = xp.full(len(strikes), np.log(0.01 if self.convention.normal else 0.3))
        return xp.where(solvable, xp.exp(increasing_root(gap, guess, -25.0, 4.0)), 0.0)


@dataclasses.dataclass(frozen=True)
class CapMatrix:
    """Caps on the first `counts` caplets. Those that are not `used` are left out of the strip."""

    strikes: Floats
    counts: Ints
    used: Flags

    @property
    def members(self) -> Flags:
        """Which caplets each cap holds."""
        return np.arange(self.counts.max())[None] < self.counts[:, None]

    @property
    def columns(self) -> Floats:
        """The distinct strikes."""
        return np.unique(self.strikes)

    @property
    def held(self) -> Flags:
        """For each fixing and strike, whether a cap in use holds that caplet."""
        longest = np.where(self.used & (self.columns[:, None] == self.strikes), self.counts, 0).max(
            axis=1
        )
        return np.asarray(np.arange(self.counts.max())[:, None] < longest)

    def without_negative_caplets(self, time_values: Floats, ceilings: Floats) -> "CapMatrix":
        """Set aside each cap that adds no time value to the one before, or more than it can."""
        used = self.used.copy()
        last: dict[float, tuple[float, float]] = {}
        for i in np.argsort(self.counts, kind="stable"):
            value, ceiling = last.get(self.strikes[i], (0.0, 0.0))
            used[i] &= value * (1 + 1e-9) <= time_values[i] < value + ceilings[i] - ceiling
            if used[i]:
                last[self.strikes[i]] = time_values[i], ceilings[i]
        return dataclasses.replace(self, used=used)

    def arbitrages(self, prices: Floats, strip: Strip) -> Iterator[list[int]]:
        """The caps of each vertical spread and butterfly with a negative price: within one tenor,
        or of the caplets between two tenors that are quoted at the same strikes.

        Under Black's convention the rate has a floor, and a caplet struck there is a forward.
        """
        tenors: dict[int, dict[float, int]] = {0: dict.fromkeys(self.columns, -1)}
        for i in np.flatnonzero(self.used):
            tenors.setdefault(self.counts[i], {})[self.strikes[i]] = int(i)
        prices, floor = np.append(prices, 0.0), -strip.convention.shift
        for short, long in itertools.combinations(sorted(tenors), 2):
            strikes = np.array(sorted(tenors[short].keys() & tenors[long].keys()))
            legs = np.array([[tenors[t][k] for k in strikes] for t in (short, long)], int)
            spread, annuities = prices[legs[1]] - prices[legs[0]], strip.annuities[short:long]
            if not strip.convention.normal:
                strikes, legs = np.r_[floor, strikes], np.c_[[-1, -1], legs]
                spread = np.r_[annuities @ (strip.forwards[short:long] - floor), spread]
            slopes = np.diff(spread) / np.diff(strikes) / annuities.sum()
            spans = [
                slice(i, i + 2) for i in np.flatnonzero((slopes > 1e-9) | (slopes < -1 - 1e-9))
            ]
            spans += [slice(i - 1, i + 2) for i in butterflies(strikes, spread, spread, 1e-11)]
            yield from ([int(i) for i in legs[:, span].ravel() if i >= 0] for span in spans)


class Buckets(NamedTuple):
    """Log volatilities shaped (buckets, strikes), flat over the caplets between two quoted tenors.

    A full matrix fixes them all, by the bootstrap. Where cells are missing, they are the smoothest
    across strikes that reprice the caps, so that a gap is filled from its neighbours' smile.
    """

    columns: Floats
    column: Ints  # of each cap
    members: Flags
    used: Flags
    bucket: Ints  # of each fixing
    roughness: Floats  # rows of a penalty on the parameters; none for a full matrix

    @classmethod
    def of(cls, caps: CapMatrix, strip: Strip, flat_vols: Floats) -> "Buckets":
        ends, columns = np.unique(caps.counts), caps.columns
        column, roughness = (
            np.searchsorted(columns, caps.strikes),
            np.zeros((0, len(ends) * len(columns))),
        )
        if caps.used.sum() < caps.held[ends - 1].sum():
            levels = (
                columns if strip.convention.normal else np.log(columns + strip.convention.shift)
            )
            roughness = _roughness(levels, np.median(flat_vols) * np.sqrt(strip.fixings[ends - 1]))
        bucket = np.searchsorted(ends, np.arange(ends[-1]), side="right")
        return cls(columns, column, caps.members, caps.used, bucket, roughness)

    def parameters(self, caplet_vols: Floats) -> Floats:
        """The inverse of `caplet_vols`."""
        return np.log(caplet_vols[np.unique(self.bucket, return_index=True)[1]]).ravel()

    def caplet_vols(
        self, parameters: Array | Floats, strip: Strip, flat_vols: Array | Floats
    ) -> Array:
        return xp.take(xp.exp(parameters).reshape(-1, len(self.columns)), self.bucket, axis=0)

    def fit(self, strip: Strip, flat_vols: Floats) -> tuple[Floats, bool]:
        """The parameters, and whether they were found."""
        start = self._bootstrap(strip, flat_vols)
        if not self.roughness.size:
            return start, True
        owner = np.eye(len(self.columns))[self.column][:, None]
        in_bucket = np.eye(self.bucket.max() + 1)[self.bucket]

        def model_at(x: Floats) -> Quadratic:
            vols = self.caplet_vols(x, strip, flat_vols).T
            errors, values, weights = self._errors(x, strip, flat_vols)
            slopes = self.members * strip.log_vegas(self.columns, vols)[self.column] @ in_bucket
            jacobian = ((weights / values)[:, None] * slopes)[..., None] * owner
            return Quadratic.of(
                errors, xp.concatenate([jacobian.reshape(len(values), -1), self.roughness])
            )

        search = minimise(
            model_at,
            start,
            Controls(method_for("levenberg-marquardt"), 300),
            "",
            Tolerance(1e-11, share=1e-6),
        )
        return np.asarray(search.best), bool(search.converged)

    def refitted(self, optimum: Floats, strip: Strip, flat_vols: Array) -> Array:
        return at_optimum(
            lambda x, data: self._errors(x, *data)[0], jnp.asarray(optimum), (strip, flat_vols)
        )

    def _errors(
        self, x: Array | Floats, strip: Strip, flat_vols: Array | Floats
    ) -> tuple[Array, Array, Array]:
        """The residuals; the caps' time values; and what turns their log errors into those of volatility."""
        strikes = xp.take(self.columns, self.column)
        quoted = strip.cap_time_values(strikes, self.members, flat_vols)
        vegas = (self.members * strip.log_vegas(strikes, flat_vols[:, None])).sum(axis=1)
        priced = self.used & (quoted > _NO_PRICE**0.5)
        caplets = strip.time_values(self.columns, self.caplet_vols(x, strip, flat_vols).T)
        values = (self.members * xp.take(caplets, self.column, axis=0)).sum(axis=1)
        quoted, vegas, values = (
            xp.where(priced, y, 1.0) for y in (quoted, vegas, xp.maximum(values, _NO_PRICE))
        )
        weights = xp.where(priced, quoted / vegas, 0.0)
        return xp.append(weights * xp.log(values / quoted), self.roughness @ x), values, weights

    def _bootstrap(self, strip: Strip, flat_vols: Floats) -> Floats:
        """Each cap fixes the caplets that it adds to the next shorter one at its strike."""
        counts, strikes = self.members.sum(axis=1), self.columns[self.column]
        earlier = np.where(
            (self.column[:, None] == self.column) & (counts[:, None] > counts) & self.used,
            counts,
            0,
        )
        values = np.asarray(strip.cap_time_values(strikes, self.members, flat_vols))
        gained = np.where(
            self.used & earlier.any(axis=1), values - values[earlier.argmax(axis=1)], 0.0
        )
        added = self.members & (np.arange(len(self.bucket)) >= earlier.max(axis=1, keepdims=True))
        # The first cap, and one too far from the money to have a price, keep their flat volatility.
        solved = strip.flat_vols(strikes, added, np.where(gained > _NO_PRICE, gained, 0.0))
        table = np.tile(flat_vols[0], (len(self.bucket), len(self.columns)))
        for i in np.flatnonzero(self.used)[np.argsort(counts[self.used], kind="stable")]:
            table[added[i].argmax() :, self.column[i]] = (
                solved[i] if solved[i] > 0 else flat_vols[i]
            )
        return self.parameters(table)


def _roughness(levels: Floats, deviations: Floats) -> Floats:
    """Rows on log volatilities shaped (buckets, strikes). Strikes count in each bucket's deviations."""
    # Strikes a hair apart, as those at the money can be, would make the penalty singular.
    levels = np.cumsum(np.diff(levels, prepend=levels[0]).clip(0.01 * deviations.min()))
    slopes = np.diff(np.eye(len(levels)), axis=0) / np.diff(levels)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt(0.5 * (levels[2:] - levels[:-2]))[:, None]
    changes, skews = (
        np.diff(np.eye(len(deviations)), axis=0),
        slopes * np.sqrt(np.diff(levels))[:, None],
    )
    return np.concatenate([
        _SMILE * np.kron(np.diag(deviations**1.5), bends),
        _SKEW * np.kron(changes * np.sqrt(deviations[1:, None]), skews),
        _LEVEL * np.kron(changes, np.eye(len(levels))),
    ])  # fmt: skip


class _Row(NamedTuple):
    """One strike's caps, or all the strikes' on a first axis."""

    strike: Array
    members: Array
    vols: Array
    weights: Array


_CURVE_START = np.array([1.0, 0, 0, np.log(0.5)])


def _curve_residuals(parameters: Array, data: tuple[Strip, _Row]) -> Array:
    """One strike's errors in flat volatility, for caplet volatility of Nelson-Siegel form."""
    strip, (strike, members, vols, weights) = data
    caplets = strip.time_values(strike[None], _curve_vols(parameters, strip.fixings, vols[0])[None])
    strikes = jnp.broadcast_to(strike, vols.shape)
    market, vega = jax.jvp(lambda v: strip.cap_time_values(strikes, members, v), (vols,), (vols,))
    errors = (members @ caplets[0] - market) / (vega + 1e-6 * strip.annuities[0] * vols[0])
    return jnp.append(weights * errors, 1e-3 * (parameters - _CURVE_START))


def _curve_vols(parameters: Array, fixings: Floats, unit: Array) -> Array:
    shape = nelson_siegel(parameters, fixings)
    return unit * xp.logaddexp(50 * shape, 0.0) / 50  # the shape itself, but never negative


@kernel()
def _fit_curves(strip: Strip, rows: _Row) -> Search:
    method = method_for("levenberg-marquardt")
    start = begin(jnp.asarray(_CURVE_START), method)
    return jax.vmap(
        lambda row: advance(_curve_residuals, (strip, row), start, method, 500, Tolerance(1e-8))
    )(rows)


class Curves(NamedTuple):
    """The paper's way: a Nelson-Siegel curve for each strike, fitted to one row of caps."""

    strikes: Floats
    members: Floats
    rows: Ints
    weights: Floats

    @classmethod
    def of(cls, caps: CapMatrix) -> "Curves":
        rows = [np.flatnonzero(caps.strikes == strike) for strike in caps.columns]
        size = max(map(len, rows))
        index = np.array([np.pad(row, (0, size - len(row)), "edge") for row in rows])
        real = np.arange(size) < np.array([len(row) for row in rows])[:, None]
        return cls(caps.columns, 1.0 * caps.members[index], index, 1.0 * (real & caps.used[index]))

    def caplet_vols(
        self, parameters: Array | Floats, strip: Strip, flat_vols: Array | Floats
    ) -> Array:
        units = xp.take(flat_vols, self.rows[:, 0])[None]
        return _curve_vols(xp.asarray(parameters).T[:, None], strip.fixings[:, None], units)

    def fit(self, strip: Strip, flat_vols: Floats) -> tuple[Floats, bool]:
        """Each curve's parameters, and whether they all converged."""
        found = _fit_curves(strip, self._rows(flat_vols))
        return np.asarray(found.best), bool(found.converged.all())

    def refitted(self, optimum: Floats, strip: Strip, flat_vols: Array) -> Array:
        return jax.vmap(lambda x, row: at_optimum(_curve_residuals, x, (strip, row)))(
            optimum, self._rows(flat_vols)
        )

    def _rows(self, flat_vols: Array | Floats) -> _Row:
        return _Row._make((self.strikes, self.members, xp.take(flat_vols, self.rows), self.weights))
