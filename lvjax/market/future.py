"""Bond futures and the exchanges' conversion factors."""

from datetime import date

from dateutil.relativedelta import relativedelta

from lvjax.errors import InputError
from lvjax.market.bond import coupon_dates
from lvjax.market.units import as_date, as_rates
from lvjax.numerics.arrays import Real, pytree, static


@pytree
class Future:
    """A future, treated as a forward on one bond: clean forward price = price * factor.

    Without `delivery`, the future behind each option delivers when that option expires. With
    `margined`, option premiums are settled futures-style, and so are not discounted.
    """

    price: Real
    conversion_factor: Real
    delivery: Real | None
    margined: bool = static()


def cme_conversion_factor(
    coupon: float, maturity: date, delivery: date, round_months: int = 3, notional: float = 0.06
) -> float:
    """The clean price per unit face at a semi-annual yield of `notional`, to four decimals.

    `coupon` and `notional` are decimals.
    The life runs from the first day of the delivery month and is rounded down to a multiple of
    `round_months`: 3 for the ten-year and bond contracts, 1 for the two-, three- and five-year.
    """
    coupon, notional, maturity, delivery = _checked(coupon, notional, maturity, delivery)
    life = relativedelta(maturity, delivery.replace(day=1))
    periods, months = divmod((12 * life.years + life.months) // round_months * round_months, 6)
    principal = (1 + notional / 2) ** -periods
    at_next_coupon = coupon / 2 + coupon / notional * (1 - principal) + principal
    dirty = at_next_coupon * (1 + notional / 2) ** (-months / 6)
    return round(float(dirty - coupon / 2 * (1 - months / 6)), 4)


def eurex_conversion_factor(
    coupon: float,
    maturity: date,
    delivery: date,
    notional: float = 0.06,
    frequency: int = 1,
    accrual_start: date | None = None,
    first_coupon: date | None = None,
) -> float:
    """The clean price per unit face on `delivery` at an annual yield of `notional`, six decimals.

    `coupon` and `notional` are decimals.
    For a bond still in an irregular first period give `accrual_start`, and `first_coupon` too if
    that period is long.
    """
    coupon, notional, maturity, delivery = _checked(coupon, notional, maturity, delivery)
    accrual_start, first_coupon = as_date(accrual_start), as_date(first_coupon)
    dates = coupon_dates(maturity, frequency, min(delivery, accrual_start or delivery))

    def periods_to(day: date) -> float:
        n = max(i for i, start in enumerate(dates[:-1]) if start <= day)
        return n + (day - dates[n]).days / (dates[n + 1] - dates[n]).days

    now, accruing_since = periods_to(delivery), periods_to(accrual_start or dates[0])
    growth, value, accrued = (1 + notional) ** (1 / frequency), 0.0, None
    for n, day in enumerate(dates[1:], start=1):
        if first_coupon and day < first_coupon:
            continue
        if day > delivery:
            accrued = now - accruing_since if accrued is None else accrued
            value += (n - accruing_since) * growth ** (now - n)
        accruing_since = n
    coupons = coupon / frequency * (value - (accrued or 0.0))
    return round(float(coupons + growth ** (now - len(dates) + 1)), 6)


def _checked(
    coupon: float, notional: float, maturity: date, delivery: date
) -> tuple[float, float, date, date]:
    maturity, delivery = as_date(maturity), as_date(delivery)
    if maturity <= delivery:
        raise InputError(
            f"The bond matures on {maturity}, so it cannot be delivered on {delivery}."
        )
    return (
        float(as_rates(coupon, "coupon")),
        float(as_rates(notional, "notional")),
        maturity,
        delivery,
    )
