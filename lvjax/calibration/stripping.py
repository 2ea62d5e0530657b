"""Caplet volatilities from the flat volatilities of caps, differentiably."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.market.rates import Convention, nelson_siegel
from lvjax.numerics.arrays import Floats
from lvjax.numerics.least_squares import advance, at_optimum, begin, method_for
from lvjax.numerics.roots import increasing_root


class Strip(NamedTuple):
    """The caplets that the caps are made of, in order of fixing."""

    convention: Convention
    fixings: Array
    forwards: Array
    annuities: Array  # accrual times the discount factor to payment

    def time_values(self, strikes: Array, vols: Array) -> Array:
        """Each caplet's discounted time value, shaped (caps, fixings), as `vols` may be."""
        forwards, fixings = self.forwards[None], self.fixings[None]
        return self.annuities[None] * self.convention.time_value(
            forwards, strikes[:, None], fixings, vols
        )

    def flat_vols(self, strikes: Array, members: Array, time_values: Array) -> Array:
        """The one volatility at which each row's `members` add up to its time value."""
        solvable = time_values > 1e-290

        def gap(log_vol: Array) -> Array:
            total = jnp.where(members, self.time_values(strikes, jnp.exp(log_vol)[:, None]), 0).sum(
                axis=1
            )
            target = jnp.where(solvable, jnp.log(jnp.where(solvable, time_values, 1.0)), 0.0)
            return jnp.where(solvable, jnp.log(jnp.maximum(total, 1e-305)) - target, log_vol)

        guess = jnp.full(len(strikes), np.log(0.01 if self.convention.normal else 0.3))
        return jnp.where(solvable, jnp.exp(increasing_root(gap, guess, -15.0, 3.0)), 0.0)


@dataclasses.dataclass(frozen=True)
class CapMatrix:
    """Caps on the first `counts` caplets. Those that are not `used` are left out of the strip."""

    strikes: Floats
    counts: Any
    used: Any

    @property
    def members(self) -> Any:
        """Which caplets each cap holds."""
        return np.arange(self.counts.max())[None] < self.counts[:, None]

    @property
    def columns(self) -> Floats:
        """The distinct strikes."""
        return np.unique(self.strikes)

    def shorter(self) -> Any:
        """For each cap, the next shorter one in use at its strike; -1 if there is none."""
        earlier = (
            (self.strikes[:, None] == self.strikes)
            & (self.counts[:, None] > self.counts)
            & self.used
        )
        return np.where(earlier.any(axis=1), np.where(earlier, self.counts, 0).argmax(axis=1), -1)

    def owners(self) -> tuple[Any, Any]:
        """For each fixing and strike, the shortest cap in use that holds it, and whether one does."""
        holds = self.members.T[:, None] & self.used & (self.columns[:, None] == self.strikes)
        return np.where(holds, self.counts, np.inf).argmin(axis=2), holds.any(axis=2)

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


@jax.jit
def cap_time_values(strip: Strip, strikes: Array, members: Array, flat_vols: Array) -> Array:
    """What each cap is worth over its intrinsic value."""
    return jnp.where(members, strip.time_values(strikes, flat_vols[:, None]), 0.0).sum(axis=1)


class Buckets(NamedTuple):
    """A matrix laid out for the bootstrap. A cap's bucket is what it adds to the `shorter` one."""

    strikes: Any
    members: Any
    shorter: Any
    used: Any
    owners: Any

    @classmethod
    def of(cls, caps: CapMatrix) -> "Buckets":
        return cls(caps.strikes, caps.members, caps.shorter(), caps.used, caps.owners()[0])

    @jax.jit
    def caplet_vols(self, strip: Strip, flat_vols: Array) -> Array:
        """Volatilities (fixings, strikes) that reprice the caps, flat within each bucket."""
        strikes, members, shorter, used, owners = self
        added = members & ~(members[shorter] & (shorter >= 0)[:, None])
        values = cap_time_values(strip, strikes, members, flat_vols)
        gained = jnp.where(used & (shorter >= 0), values - values[shorter], 0.0)
        # The first cap, and one too far from the money to have a price, keep their flat volatility.
        solved = strip.flat_vols(strikes, added, jnp.where(gained > 1e-200, gained, 0))
        return jnp.asarray(jnp.where(gained > 1e-200, solved, flat_vols)[owners])


def _curve_residuals(parameters: Array, data: tuple[Any, ...]) -> Array:
    """One strike's errors in flat volatility, for caplet volatility of Nelson-Siegel form."""
    strip, strike, members, vols, weights = data
    caplets = strip.time_values(strike[None], _curve_vols(parameters, strip.fixings, vols[0])[None])
    strikes = jnp.broadcast_to(strike, vols.shape)
    market, vega = jax.jvp(lambda v: cap_time_values(strip, strikes, members, v), (vols,), (vols,))
    errors = (members @ caplets[0] - market) / (vega + 1e-6 * strip.annuities[0] * vols[0])
    return jnp.append(weights * errors, 1e-3 * (parameters - np.array([1.0, 0, 0, np.log(0.5)])))


def _curve_vols(parameters: Array, fixings: Array, unit: Array) -> Array:
    shape = nelson_siegel(parameters, fixings)
    return unit * jnp.logaddexp(50 * shape, 0.0) / 50  # the shape itself, but never negative


_STRIKE_AXES = (None, 0, 0, 0, 0)


class Curves(NamedTuple):
    """The paper's way: a Nelson-Siegel curve for each strike, fitted to one row of caps."""

    parameters: Any
    strikes: Any
    members: Any
    rows: Any
    weights: Any

    @classmethod
    def of(cls, caps: CapMatrix, parameters: Floats | None = None) -> "Curves":
        rows = [np.flatnonzero(caps.strikes == strike) for strike in caps.columns]
        size = max(map(len, rows))
        index = np.array([np.pad(row, (0, size - len(row)), "edge") for row in rows])
        real = np.arange(size) < np.array([len(row) for row in rows])[:, None]
        weights = 1.0 * (real & caps.used[index])
        return cls(parameters, caps.columns, 1.0 * caps.members[index], index, weights)

    @jax.jit
    def fit(self, strip: Strip, flat_vols: Array) -> tuple[Array, Array]:
        """Each curve's parameters, and whether it converged."""
        method = method_for("levenberg-marquardt")
        start = begin(jnp.array([1.0, 0, 0, np.log(0.5)]), method)
        found = jax.vmap(
            lambda data: advance(_curve_residuals, data, start, method, 500, 1e-8), (_STRIKE_AXES,)
        )(self._data(strip, flat_vols))
        return found.best, found.converged

    @jax.jit
    def caplet_vols(self, strip: Strip, flat_vols: Array) -> Array:
        """Volatilities (fixings, strikes) on the curves, given the `parameters` that `fit` found."""

        def one(optimum: Array, data: tuple[Any, ...]) -> Array:
            parameters = at_optimum(_curve_residuals, optimum, data)
            return _curve_vols(parameters, strip.fixings, data[3][0])

        return jax.vmap(one, (0, _STRIKE_AXES), 1)(self.parameters, self._data(strip, flat_vols))

    def _data(self, strip: Strip, flat_vols: Array) -> tuple[Any, ...]:
        return strip, self.strikes, self.members, flat_vols[self.rows], self.weights
