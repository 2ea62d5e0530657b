"""Discount curves."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.market.units import as_rates
from lvjax.numerics import xp
from lvjax.numerics.arrays import (
    Floats,
    Real,
    as_array,
    as_result,
    padded,
    padded_size,
    pytree,
    static,
)


@pytree
class Curve:
    """Continuously compounded zero rates at increasing times, in years from today.

    Between pillars the zero rate is linear, or with `log_linear` the log discount factor is.
    Outside them the zero rate is flat.
    """

    times: Array | Floats
    zero_rates: Array | Floats
    log_linear: bool = static(default=False)

    @classmethod
    def flat(cls, rate: Real) -> "Curve":
        """One continuously compounded rate for every maturity, as a decimal."""
        return cls(np.ones(1), np.ones(1) * as_rates(rate, "rate"))

    @classmethod
    def from_zero_rates(cls, times: Sequence[float], rates: Sequence[float]) -> "Curve":
        """Linear in the continuously compounded zero rate. `times` are years, `rates` decimals."""
        return cls(*_pillars(times, as_rates(rates, "rates")))

    @classmethod
    def from_discounts(cls, times: Sequence[float], discounts: Sequence[float]) -> "Curve":
        """Linear in the log discount factor, so that forward rates are flat between pillars."""
        t, factors = _pillars(times, discounts)
        if (factors > np.maximum(3, np.exp(0.1 * t))).any():
            raise InputError("A discount factor is far over 1. Give it per unit, not per 100.")
        if factors.min() <= 0 or t[-1] == 0 or (t[0] == 0 and abs(factors[0] - 1) > 1e-9):
            raise InputError(
                "Give discount factors that are positive, 1 today, and not only today."
            )
        return cls(t[t > 0], -np.log(factors[t > 0]) / t[t > 0], log_linear=True)

    @classmethod
    def from_par_rates(
        cls, times: Sequence[float], rates: Sequence[float], frequency: int = 1
    ) -> "Curve":
        """Bootstrap from swaps or bonds at par that pay `frequency` times a year.

        Payments are counted back from maturity and the first period may be short, so a pillar
        inside one period is a simple-interest deposit.
        """
        from scipy.optimize import brentq

        t, par = _pillars(times, as_rates(rates, "rates"))
        logs = np.zeros(len(t) + 1)

        def par_gap(zero_rate: float, n: int) -> float:
            logs[n + 1] = -zero_rate * t[n]
            paid = par_schedule(t[n], frequency)
            factors = np.exp(np.interp(paid, np.r_[0, t[: n + 1]], logs[: n + 2]))
            return float(par[n] * np.diff(paid, prepend=0) @ factors + factors[-1] - 1)

        for n in range(len(t)):
            if t[n] == 0 or par_gap(-1, n) * par_gap(2, n) > 0:
                raise InputError(
                    f"No discount factor fits the par rate {par[n]:g} at {t[n]:g} years. "
                    "Check it against its neighbours."
                )
            logs[n + 1] = -t[n] * brentq(par_gap, -1, 2, args=(n,), xtol=1e-15)
        return cls(t, -logs[1:] / t, log_linear=True)

    def log_discount(self, time: Real) -> Array:
        """log P(0, time)."""
        if len(self.times) == 1:
            return -xp.multiply(self.zero_rates[0], time)
        if not self.log_linear:
            return -xp.interpolate(time, self.times, self.zero_rates) * time
        inside = xp.clip(time, self.times[0], self.times[-1])
        return -xp.interpolate(inside, self.times, self.zero_rates * self.times) * time / inside

    def discount(self, time: Real) -> Array:
        """P(0, time): today's value of 1 paid at `time`, in years. A list gives an array."""
        return as_result(self.forward_discount(0.0, as_array(time)))

    def forward_discount(self, start: Real, end: Real) -> Array:
        """P(0, end) / P(0, start): the value at `start` of 1 paid at `end`."""
        logs = self.log_discount(end)
        return xp.exp(
            logs if isinstance(start, float) and start == 0 else logs - self.log_discount(start)
        )

    def padded(self) -> "Curve":
        """The same curve with its last pillar repeated, up to a size that kernels share."""
        size = 1 if len(self.times) == 1 else padded_size(len(self.times), 64, 4)
        return Curve(
            padded(self.times, size), padded(self.zero_rates, size), self.log_linear and size > 1
        )

    def shifted(self, shift: Real) -> "Curve":
        """The curve with `shift` added to its zero rates: one number, or one a pillar."""
        return dataclasses.replace(self, zero_rates=self.zero_rates + as_array(shift))


def par_schedule(maturity: float, frequency: int) -> Floats:
    """Payment times counted back from maturity. A stub of a few days joins the first period."""
    count = max(int(np.ceil(maturity * frequency - 0.05)), 1)
    return maturity - np.arange(count, dtype=float)[::-1] / frequency


def _pillars(times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    t, v = np.asarray(times, float), np.asarray(values, float)
    if t.ndim != 1 or t.shape != v.shape or not t.size or not np.isfinite(t + v).all():
        raise InputError("A curve needs one finite value for each of one or more times.")
    order = np.argsort(t)
    if t.min() < 0 or (np.diff(t[order]) == 0).any():
        raise InputError("A curve's times must differ and must not be in the past.")
    return t[order], v[order]
