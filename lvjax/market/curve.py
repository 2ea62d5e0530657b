"""Discount curves."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.market.periods import Periods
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
    rows_of,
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
        t, par = _pillars(times, as_rates(rates, "rates"))
        return ParRates(par_periods(t, frequency), par).bootstrapped()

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


class ParRates(NamedTuple):
    """Swaps, one a row of `periods`, that are worth nothing at their `rates`.

    The curve that they give `projects` if it only gives their floating rate, and another discounts.
    """

    periods: Periods
    rates: Floats
    projects: bool = False

    def bootstrapped(self, discounting: Curve | None = None) -> Curve:
        """The curve that reprices them, log-linear between pillars at their last payments."""
        from scipy.optimize import brentq

        ends = np.asarray(self.periods.paid[:, -1])
        discounting = discounting if self.projects else None
        order = np.argsort(ends)
        times, zero_rates = ends[order], np.zeros(len(ends))
        if times[0] <= 0 or (np.diff(times) == 0).any():
            raise InputError("A curve's swaps must end on different days, after today.")

        def gap(zero_rate: float, n: int, swap: Periods) -> float:
            zero_rates[n] = zero_rate
            curve = Curve(times[: n + 1], zero_rates[: n + 1], log_linear=True)
            return float(swap.swap_rate(discounting or curve, curve) - self.rates[order[n]])

        for n, row in enumerate(order):
            own = n, rows_of(self.periods, row)
            if gap(-1, *own) * gap(2, *own) > 0:
                raise InputError(
                    f"No discount factor fits the par rate {self.rates[row]:g} at {times[n]:.4g} years. "
                    "Check it against its neighbours."
                )
            zero_rates[n] = brentq(gap, -1, 2, args=own, xtol=1e-15)
        return Curve(times, zero_rates, log_linear=True)


def par_periods(maturities: Floats, frequency: int | Floats) -> Periods:
    """Periods counted back from each maturity, with no calendar. A stub of a few days joins the first."""
    counts = np.maximum(np.ceil(maturities * frequency - 0.05), 1)[:, None]
    steps = np.arange(counts.max() + 1)
    times = maturities[:, None] - np.maximum(counts - steps, 0) / np.reshape(frequency, (-1, 1))
    return Periods.between(np.where(steps > 0, times, 0.0))


def _pillars(times: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    t, v = np.asarray(times, float), np.asarray(values, float)
    if t.ndim != 1 or t.shape != v.shape or not t.size or not np.isfinite(t + v).all():
        raise InputError("A curve needs one finite value for each of one or more times.")
    order = np.argsort(t)
    if t.min() < 0 or (np.diff(t[order]) == 0).any():
        raise InputError("A curve's times must differ and must not be in the past.")
    return t[order], v[order]
