"""Fixed-coupon bonds, per 100 of face."""

from datetime import date, timedelta

import jax.numpy as jnp
import numpy as np
from dateutil.relativedelta import relativedelta
from jax import Array, lax

from lvjax.errors import InputError
from lvjax.market.curve import Curve
from lvjax.numerics.arrays import Floats, Real, pytree, static
from lvjax.numerics.roots import increasing_root

# Times closer than this, about half a minute, are the same day however they were rounded.
SAME_TIME = 1e-6


def coupon_dates(maturity: date, frequency: int, since: date) -> list[date]:
    """Regular coupon dates up to `maturity`, from the last one on or before `since`."""
    month_end = (maturity + timedelta(days=1)).day == 1
    dates = [maturity]
    while dates[-1] > since:
        back = relativedelta(months=-12 // frequency * len(dates), day=31 if month_end else None)
        dates.append(maturity + back)
    return dates[::-1]


@pytree
class Bond:
    """A bond paying 100 * coupon / frequency at each of `schedule[1:]`, and 100 at the last.

    `schedule[0]` is the start of the current period, today or earlier. Interest accrues in
    proportion to the time through a period (ACT/ACT ICMA).
    """

    coupon: Real
    schedule: Array | Floats
    frequency: int = static()

    @classmethod
    def regular(
        cls, coupon: Real, maturity: float | date, frequency: int = 2, today: date | None = None
    ) -> "Bond":
        """A bond with coupons counted back from `maturity`: years, or a date given `today`."""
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
        return self.schedule[1:]

    def payments(self, after: Real = 0.0) -> Array:
        """The amount at each of `payment_times`; zero for those on or before `after`."""
        amounts = jnp.full(len(self.payment_times), 100.0 * self.coupon / self.frequency)
        return jnp.where(self.payment_times > after + SAME_TIME, amounts.at[-1].add(100), 0.0)

    def accrued(self, time: Real = 0.0) -> Array:
        """Interest accrued at `time`; zero on a coupon date."""
        return jnp.asarray(100 * self.coupon / self.frequency * self._periods(time)[1])

    def forward_price(self, curve: Curve, time: Real = 0.0) -> Array:
        """The clean price for delivery at `time`. Coupons up to then are not part of it."""
        dirty = self.payments(time) @ curve.discount(self.payment_times) / curve.discount(time)
        return dirty - self.accrued(time)

    def spread_over(self, curve: Curve, dirty_price: Real, time: Real) -> Array:
        """The constant rate, added to the curve after `time`, that gives this forward price."""
        lives = jnp.maximum(self.payment_times - time, 0.0)
        values = self.payments(time) * curve.discount(self.payment_times) / curve.discount(time)

        # The log price is convex and nearly linear in the spread, so Newton's method cannot fail.
        def newton(_: int, spread: Array) -> Array:
            moved = values * jnp.exp(-spread * lives)
            return spread + jnp.log(moved.sum() / dirty_price) * moved.sum() / (moved @ lives)

        spread: Array = lax.fori_loop(0, 8, newton, jnp.zeros(()))
        return spread

    def clean_price(self, rate: Real, time: Real = 0.0) -> Array:
        """The clean price at `time` for a yield compounded `frequency` times a year."""
        return self._present_values(rate, time)[0].sum() - self.accrued(time)

    def yield_to_maturity(self, clean_price: Real, time: Real = 0.0) -> Array:
        """The yield at which `clean_price` is the price at `time`."""
        return increasing_root(
            lambda rate: -self.clean_price(rate, time) + clean_price, jnp.asarray(0.03), -0.9, 100.0
        )

    def modified_duration(self, rate: Real, time: Real = 0.0) -> Array:
        """-(d price / d yield) / dirty price, in years."""
        values, periods = self._present_values(rate, time)
        return values @ periods / values.sum() / (self.frequency + rate)

    def _periods(self, time: Real) -> tuple[Array, Array]:
        """The number of payments made by `time`, and the share of the next period gone."""
        schedule = jnp.asarray(self.schedule)
        paid = jnp.sum(schedule[1:-1] <= time + SAME_TIME)
        return paid, jnp.subtract(time, schedule[paid]) / (schedule[paid + 1] - schedule[paid])

    def _present_values(self, rate: Real, time: Real) -> tuple[Array, Array]:
        paid, gone = self._periods(time)
        periods = jnp.arange(1.0, len(self.schedule)) - paid.astype(float) - gone
        return self.payments(time) * (1 + rate / self.frequency) ** -periods, periods
