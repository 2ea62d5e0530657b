"""The cash flows of swaps, swaptions and caps, as arrays of times that every model shares."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, pytree, static

if TYPE_CHECKING:
    from lvjax.market.curve import Curve


@pytree
class Periods:
    """The periods of a floating leg, on the last axis. Times are years from today.

    At `paid`, a unit of notional gets weight * (growth * P(start) / P(end) - 1) from the floating
    leg, and rate * accrual from the fixed one. `growth` is what has been fixed already, and
    `start` is then where the rest begins. A period that is padding, or was paid, has no weight.
    """

    fixing: Array | Floats  # when the rate first fixes, or an option on the swap is exercised
    start: Array | Floats
    end: Array | Floats
    paid: Array | Floats
    accrual: Array | Floats  # 0 where the fixed leg pays nothing
    weight: Array | Floats
    growth: Array | Floats
    compounded: bool = static(
        default=False
    )  # whether these are caplets whose rate moves until `end`

    @classmethod
    def between(cls, times: Array | Floats) -> "Periods":
        """Periods from each time to the next, with no calendar. A repeated time is padding."""
        start, end = times[..., :-1], times[..., 1:]
        real = xp.where(end > start, 1.0, 0.0)
        return cls(start, start, end, end, end - start, real, np.ones(start.shape))

    @classmethod
    def regular(cls, start: Real, length: Real, count: Real) -> "Periods":
        """`count` periods of one `length` from each `start`. The three are lists of one size."""
        steps = np.minimum(np.arange(np.max(count) + 1), np.asarray(count)[:, None])
        return cls.between(xp.asarray(start)[:, None] + xp.asarray(length)[:, None] * steps)

    @property
    def size(self) -> int:
        """The room for periods."""
        return int(self.end.shape[-1])

    def padded(self, size: int) -> "Periods":
        """With room for `size` periods. Only padding may be cut off."""
        held = np.minimum(np.arange(size), self.size - 1)
        own: Periods = jax.tree.map(lambda x: x[..., held], self)
        real = np.arange(size) < self.size
        return dataclasses.replace(
            own, start=xp.where(real, own.start, own.end), accrual=own.accrual * real,
            weight=own.weight * real,
        )  # fmt: skip

    def one_by_one(self) -> "Periods":
        """Each period as a schedule of its own, on a new last axis, as a cap has them."""
        alone: Periods = jax.tree.map(lambda x: x[..., None], self)
        return alone

    def coupons(self, forward_curve: "Curve") -> Array:
        """What the floating leg is expected to pay for each period."""
        logs = forward_curve.log_discount(self.start) - forward_curve.log_discount(self.end)
        return xp.multiply(self.weight, self.growth * xp.expm1(logs) + (self.growth - 1))

    def forwards(self, forward_curve: "Curve") -> Array:
        """Each caplet's forward rate."""
        return self.coupons(forward_curve) / xp.where(self.accrual > 0, self.accrual, 1.0)

    def annuities(self, curve: "Curve") -> Array:
        """Today's value of a fixed rate of 1 over each period."""
        return xp.multiply(self.accrual, curve.forward_discount(0.0, self.paid))

    def swap_rate(self, curve: "Curve", forward_curve: "Curve") -> Array:
        """The fixed rate at which the swap is worth nothing."""
        floating = self.coupons(forward_curve) * curve.forward_discount(0.0, self.paid)
        return floating.sum(axis=-1) / self.annuities(curve).sum(axis=-1)

    def variance_times(self, now: Real = 0.0) -> Array:
        """The time until which each caplet's rate gathers variance at its full volatility.

        A compounded rate's volatility fades to nothing over its period, which so counts for a third.
        """
        opens = xp.where(self.fixing >= now, self.fixing, now)
        if not self.compounded:
            return opens
        left, whole = xp.maximum(self.end - opens, 0.0), self.end - self.fixing
        return opens + left / 3 * (left / xp.where(whole > 0, whole, 1.0)) ** 2

    def as_bond(self, curve: "Curve", forward_curve: "Curve", rate: Real) -> tuple[Array, Array]:
        """The swap that receives `rate`, as a coupon bond bought at the first start.

        Returns today's values of its cost, and of its payment at each `end`. The forward curve
        keeps its spread over the other. Among several coupons, one that is paid late moves with the
        bonds at the two ends of its period, extrapolated.
        """
        discounts, coupons = curve.forward_discount(0.0, self.paid), self.coupons(forward_curve)
        net = (xp.asarray(rate)[..., None] * self.accrual - coupons) * discounts
        lent = (coupons + self.weight) * discounts
        if self.size > 1:
            length = self.end - self.start
            lent = lent + net * (self.paid - self.end) / xp.where(length > 0, length, np.inf)
        following = xp.concatenate([lent[..., 1:], 0 * lent[..., :1]], axis=-1)
        return lent[..., 0], lent + net - following
