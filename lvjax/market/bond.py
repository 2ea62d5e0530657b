"""Fixed-coupon bonds, per 100 of face."""

import functools
from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple

import jax
import numpy as np
from dateutil.relativedelta import relativedelta
from jax import Array

from lvjax.errors import InputError
from lvjax.market.curve import Curve
from lvjax.market.units import as_date, as_rates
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
from lvjax.numerics.roots import increasing_root

# Times closer than this, about half a minute, are the same day however they were rounded.
SAME_TIME = 1e-6


def coupon_dates(maturity: date, frequency: int, since: date, month_end: bool = True) -> list[date]:
    """Regular coupon dates up to `maturity`, from the last one on or before `since`.

    With `month_end`, a bond that matures on a month's last day pays on last days.
    """
    month_end &= (maturity + timedelta(days=1)).day == 1
    dates = [maturity]
    while dates[-1] > since:
        back = relativedelta(months=-12 // frequency * len(dates), day=31 if month_end else None)
        dates.append(maturity + back)
    return dates[::-1]


class Coupons(NamedTuple):
    """How each period departs from a regular one. Amounts are in regular coupons, and times in years."""

    shares: Floats  # what is paid for it
    opening: Floats  # what has accrued at its start; negative if interest starts later
    pace: Floats  # what accrues over the whole of it
    delays: Floats  # from its end to the payment
    ex_dividend: Floats  # how long before its end a buyer first goes without the coupon


@pytree
class Bond:
    """A bond paying 100 * coupon / frequency at each of `schedule[1:]`, and 100 at the last.

    `schedule[0]` is the start of the current period, today or earlier. Interest accrues in
    proportion to the time through a period (ACT/ACT ICMA). A bond from `government_bond` also has
    its market's `coupons`, and the `settlement` time of a trade made today.
    """

    coupon: Real
    schedule: Array | Floats
    frequency: int = static()
    coupons: Coupons | None = None
    settlement: Real = 0.0

    @classmethod
    def regular(
        cls, coupon: Real, maturity: float | date, frequency: int = 2, today: date | None = None
    ) -> "Bond":
        """A bond with coupons counted back from `maturity`: years, or a date given `today`.

        `coupon` is the annual rate as a decimal, paid in `frequency` parts.
        """
        coupon, maturity, today = as_rates(coupon, "coupon"), as_date(maturity), as_date(today)
        if frequency not in (1, 2, 3, 4, 6, 12):
            raise InputError(f"A bond pays 1, 2, 3, 4, 6 or 12 coupons a year, not {frequency}.")
        if not isinstance(maturity, date):
            periods = int(np.ceil((maturity - SAME_TIME) * frequency))
            schedule = maturity - np.arange(periods, -1, -1) / frequency
        elif today is None:
            raise InputError("A maturity given as a date needs today's date too.")
        else:
            schedule = np.array(
                [(d - today).days for d in coupon_dates(maturity, frequency, today)]
            )
            schedule = schedule / 365
        if len(schedule) < 2:
            raise InputError("The bond has already matured. Give a maturity after today.")
        return cls(coupon, schedule, frequency)

    @property
    def payment_times(self) -> Array | Floats:
        """When the remaining payments fall, in years from today."""
        return self.schedule[1:] + (self.coupons.delays if self.coupons else 0.0)

    def padded(self, size: int | None = None) -> "Bond":
        """The same bond with past dates in front, up to `size` payments or a number that kernels share."""
        size = size or padded_size(len(self.payment_times), 64, 4)
        coupons = jax.tree.map(lambda x: padded(x, size, front=True, fill=False), self.coupons)
        schedule = padded(self.schedule, size + 1, front=True)
        return Bond(self.coupon, schedule, self.frequency, coupons, self.settlement)

    def payments(self, after: Real = 0.0) -> Array:
        """The amount at each of `payment_times` for one who takes delivery at the time `after`."""
        ends, (shares, *_, ex_dividend) = self.schedule[1:], self.coupons or (1.0, 0.0)
        coupons = xp.where(ends - ex_dividend > after + SAME_TIME, shares * self.coupon, 0.0)
        principal = (np.arange(len(ends)) == len(ends) - 1) & (ends > after + SAME_TIME)
        return 100.0 * coupons / self.frequency + xp.where(principal, 100.0, 0.0)

    def interest(self, time: Real) -> Array:
        """`accrued`, for use inside a model."""
        paid, share = self._periods(time)
        if self.coupons:
            own = Coupons._make(xp.take(x, paid) for x in self.coupons)
            is_ex = time + SAME_TIME >= xp.take(self.schedule, paid + 1) - own.ex_dividend
            share = xp.maximum(own.opening + xp.minimum(own.pace * share, 1.0), 0.0)
            share -= xp.where(is_ex, own.shares, 0.0)
        return xp.asarray(100 * self.coupon / self.frequency * share)

    def dirty_forward(self, curve: Curve, time: Real) -> Array:
        """The price with accrued interest for delivery at `time`."""
        return self.payments(time) @ curve.forward_discount(time, self.payment_times)

    def spread_over(self, curve: Curve, dirty_prices: Array, time: Real) -> Array:
        """For each of these forward prices, the constant rate after `time` to add to the curve."""
        lives = xp.maximum(self.payment_times - time, 0.0)
        values = self.payments(time) * curve.forward_discount(time, self.payment_times)

        # The log price is convex and nearly linear in the spread, so Newton's method cannot fail.
        def newton(values: Array, lives: Array, prices: Array, spreads: Array) -> Array:
            moved = values[None] * xp.exp(-spreads[:, None] * lives[None])
            total = moved.sum(axis=1)
            return spreads + xp.log(total / prices) * total / (moved @ lives)

        # The last step alone carries the derivative, which it gives exactly at a root.
        held = functools.partial(newton, *xp.stop_gradient((values, lives, dirty_prices)))
        near = xp.iterate(held, xp.zeros(len(dirty_prices)), 7)[-1]
        return newton(values, lives, dirty_prices, near)

    def accrued(self, time: Real = 0.0) -> Array:
        """Interest accrued at `time` in years, per 100 face; negative when ex-dividend."""
        return _each(self.interest, time)

    def forward_price(self, curve: Curve, time: Real = 0.0) -> Array:
        """The clean price for delivery at `time` in years. Coupons up to then are not part of it."""
        return _each(lambda t: self.dirty_forward(curve, t) - self.interest(t), time)

    def clean_price(self, rate: Real, time: Real = 0.0) -> Array:
        """The clean price at `time` for a yield, a decimal compounded `frequency` times a year."""
        return _each(
            lambda y: self._present_values(self._growth(y), time)[0].sum() - self.interest(time),
            rate,
        )

    def yield_to_maturity(self, clean_price: Real, time: Real = 0.0) -> Array:
        """The yield at which `clean_price` is the price at `time`.

        A price that no yield gives raises `InputError`, or under `jit` or `vmap` gives NaN.
        """

        def one(clean: Array) -> Array:
            dirty = clean + self.interest(time)

            def gap(growth: Array) -> Array:
                return xp.log(dirty / self._present_values(growth, time)[0].sum())

            # Under this bound, too few digits are left in 1 + yield / frequency to reprice the bond.
            growth = increasing_root(gap, xp.asarray(0.015), -15.0, 700.0)
            if not xp.traced(growth) and np.isnan(growth):
                raise InputError(
                    f"No yield gives the clean price {clean:g}. Quote it per 100 face, before maturity."
                )
            return self.frequency * xp.expm1(growth)

        return _each(one, clean_price)

    def modified_duration(self, rate: Real, time: Real = 0.0) -> Array:
        """-(d price / d yield) / dirty price, in years, at the yield `rate`."""

        def one(y: Array) -> Array:
            values, periods = self._present_values(self._growth(y), time)
            return values @ periods / values.sum() / (self.frequency + y)

        return _each(one, rate)

    def _growth(self, rate: Array) -> Array:
        if not xp.traced(rate) and not rate > -self.frequency:
            raise InputError(f"The yield {rate:g} is not above {-self.frequency}. Give a decimal.")
        return xp.log1p(rate / self.frequency)

    def _periods(self, time: Real) -> tuple[Array, Array]:
        """The number of payments made by `time`, and the share of the next period gone."""
        paid = xp.sum(self.schedule[1:-1] <= time + SAME_TIME)
        start, end = xp.take(self.schedule, paid), xp.take(self.schedule, paid + 1)
        return paid, xp.subtract(time, start) / (end - start)

    def _present_values(self, growth: Array, time: Real) -> tuple[Array, Array]:
        """Each payment's value and its distance in periods, at this log growth a period."""
        (paid, gone), payments = self._periods(time), self.payments(time)
        periods = xp.where(
            payments != 0, np.arange(1.0, len(self.schedule)) - 1.0 * paid - gone, 0.0
        )
        return payments * xp.exp(-growth * periods), periods


def dirty_price(bond: Bond, yields: Array, time: Real, order: int = 0) -> Array:
    """The price with accrued interest at `time` for each yield, or its derivative of this `order`."""
    payments, periods = bond._present_values(xp.zeros(()), time)
    for _ in range(order):
        payments, periods = -payments * periods / bond.frequency, periods + 1
    growth = xp.log1p(yields.reshape(1, -1) / bond.frequency)
    return (payments @ xp.exp(-periods[:, None] * growth)).reshape(yields.shape)


def _each(function: Callable[[Array], Array], values: Real) -> Array:
    """A function of one number, for a number or for each of a list, an array or a Series."""
    given = as_array(values)
    if given.ndim == 0:
        return as_result(function(given))
    flat = given.ravel()
    found = jax.vmap(function)(flat) if xp.traced(flat) else xp.stack([function(x) for x in flat])
    return as_result(found.reshape(given.shape))
