"""Government bonds as they trade: accrual, settlement, odd first coupons and ex-dividend days."""

from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from lvjax.errors import InputError, suggest
from lvjax.market.bond import Bond, Coupons, coupon_dates
from lvjax.market.calendars import Calendar, CalendarName, Days, as_days
from lvjax.market.dates import years_from
from lvjax.market.units import as_date, as_rates

IssuerName = Literal["treasury", "bund", "oat", "btp", "gilt", "jgb"]


class Issuer(NamedTuple):
    """The conventions of one government's bonds. Lags are in business days."""

    calendar: CalendarName
    frequency: int
    settlement_lag: int
    ex_dividend_days: int = (
        0  # a bond that settles later than this before a coupon comes without it
    )
    month_end: bool = False  # whether a bond that matures at a month's end pays at month ends
    by_365: bool = False  # interest accrues ACT/365F, and not ACT/ACT ICMA
    long_first: bool = False  # whether a first period of under half a year is joined to the next

    def first_coupon(self, issued: date | None, maturity: date) -> date | None:
        """When a new bond first pays, if by this issuer's habit that is not on its first coupon date."""
        if not self.long_first or issued is None:
            return None
        dates = coupon_dates(maturity, self.frequency, issued, self.month_end)
        return dates[2] if len(dates) > 2 and (dates[1] - issued).days < 183 else None

    def settlement(self, days: Days) -> Days:
        """When the bonds that are traded on these days change hands."""
        return Calendar(self.calendar).advanced(days, self.settlement_lag)


ISSUERS: dict[str, Issuer] = {
    "treasury": Issuer("us-bonds", 2, 1, month_end=True),
    "bund": Issuer("target", 1, 2, long_first=True),
    "oat": Issuer("target", 1, 2),
    "btp": Issuer("target", 2, 2, month_end=True),
    "gilt": Issuer("london", 2, 1, ex_dividend_days=7),
    "jgb": Issuer("tokyo", 2, 1, by_365=True),
}


def government_bond(
    issuer: str, coupon: float, maturity: date, today: date, issued: date | None = None,
    first_coupon: date | None = None,
) -> Bond:  # fmt: skip
    """A bond under the conventions of `issuer`: treasury, bund, oat, btp, gilt or jgb.

    `coupon` is the annual rate as a decimal. Interest runs from `issued`, which makes the first
    coupon short, or long if `first_coupon` says so or it is a Bund's of under half a year.
    The bond's times are years from `today`, ACT/365F;
    `bond.accrued(bond.settlement)` is what a buyer pays today on top of the clean price.
    """
    if (terms := ISSUERS.get(issuer.lower())) is None:
        raise InputError(f"The issuer '{issuer}' is unknown. {suggest(issuer, ISSUERS)}")
    maturity, today, issued, first_coupon = map(as_date, (maturity, today, issued, first_coupon))  # type: ignore[assignment]
    if maturity <= max(today, issued or today):
        raise InputError(f"The bond matures on {maturity}, before today or its issue. Correct it.")
    first_coupon = first_coupon or terms.first_coupon(issued, maturity)
    since = min(today, issued or today) if first_coupon and first_coupon > today else today
    dates = coupon_dates(maturity, terms.frequency, since, terms.month_end)
    if first_coupon and first_coupon > today and (first_coupon not in dates or not issued):
        raise InputError(
            f"The first coupon, {first_coupon}, needs the date of issue, and must be a whole number "
            "of periods before maturity. Correct it."
        )
    calendar, times = Calendar(terms.calendar), years_from(today, as_days(dates))
    ends, lengths = as_days(dates[1:]), np.diff(times)
    pace = lengths * terms.frequency if terms.by_365 else np.ones(len(ends))
    # What would have accrued before the issue is taken off. A skipped coupon passes to the next.
    unborn = (years_from(today, issued or dates[0]) - times[:-1]).clip(0, lengths) / lengths
    earned = np.where(unborn > 0, pace * (1 - unborn), 1.0)
    skipped = ends < as_days(first_coupon or dates[0])
    carried = np.r_[0.0, np.cumsum(earned * skipped)[:-1] * skipped[:-1]]
    last_cum = (
        calendar.advanced(ends, -terms.ex_dividend_days) if terms.ex_dividend_days else ends - 1
    )
    coupons = Coupons(
        shares=(carried + earned) * ~skipped,
        opening=carried - pace * unborn,
        pace=pace,
        delays=years_from(today, calendar.rolled(ends)) - times[1:],
        ex_dividend=times[1:] - years_from(today, last_cum + 1),
    )
    gone = int((times[1:] <= 0).sum())
    return Bond(
        as_rates(coupon, "coupon"), times[gone:], terms.frequency,
        Coupons._make(x[gone:] for x in coupons),
        float(years_from(today, terms.settlement(as_days(today)))),
    )  # fmt: skip
