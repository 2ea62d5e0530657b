"""Tenors, day counts and schedules, for many trades at once."""

import functools
import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.market.calendars import Calendar, Days, Roll, as_days
from lvjax.market.units import as_date
from lvjax.numerics.arrays import Flags, Floats, Ints

DayCount = Literal["ACT/360", "ACT/365F", "30/360", "30E/360", "ACT/ACT ICMA"]
Stub = Literal["short-first", "long-first", "short-last", "long-last"]
# A date, a tenor such as "1Y6M", or years from today.
When: TypeAlias = date | str | float


def add_months(days: Days, months: ArrayLike) -> Days:
    """The same day of another month, or that month's last if it is shorter."""
    month = days.astype("datetime64[M]")
    moved = month + np.asarray(months, int)
    return as_days(np.minimum(as_days(moved) + (days - as_days(month)), as_days(moved + 1) - 1))


def years_from(today: date, days: Days | date) -> Floats:
    """Time as every model counts it: ACT/365F."""
    return np.asarray((as_days(days) - as_days(today)).astype(float) / 365)


def days_at(today: date, years: ArrayLike) -> Days:
    """The inverse of `years_from`."""
    return as_days(as_days(today) + np.round(365 * np.asarray(years)).astype(int))


class Terms(NamedTuple):
    """Dates and tenors, mixed. A tenor has no `day`, and a date has no `months` or `days`."""

    day: Days
    months: Ints
    days: Ints

    @classmethod
    def of(cls, values: Iterable[When | None], today: date) -> "Terms":
        """Years that are whole months count as a tenor, and others as the nearest day. None is 0M."""
        plain = (float(v) if isinstance(v, np.ndarray | Array) else v for v in values)
        day, months, days = zip(*(_term(value, today) for value in plain), strict=True)
        return cls(as_days(day), np.array(months), np.array(days))

    @property
    def is_tenor(self) -> Flags:
        """Which are tenors."""
        return np.isnat(self.day)

    def after(self, origin: Days) -> Days:
        """Each date, or the day that each tenor leads to from `origin`. It is not rolled."""
        return np.where(self.is_tenor, add_months(origin, self.months) + self.days, self.day)


@functools.lru_cache(1 << 15)
def _term(value: When | None, today: date) -> tuple[np.datetime64, int, int]:
    value, no_day = as_date(value), np.datetime64("NaT", "D")
    if isinstance(value, str):
        if re.fullmatch(r"(\d{1,5}[DWMY])+", value.upper()):
            parts = {unit: int(n) for n, unit in re.findall(r"(\d+)(.)", value.upper())}
            years, months, weeks, days = (parts.get(unit, 0) for unit in "YMWD")
            return no_day, 12 * years + months, 7 * weeks + days
        try:
            value = date.fromisoformat(value)
        except ValueError:
            raise InputError(f"'{value}' is no tenor or date. Write 6M, or 2024-11-22.") from None
    if not isinstance(value, date):
        time = float(value or 0)
        if not abs(time) <= 200:
            raise InputError(f"{time:g} is no time. Give at most 200 years, a tenor or a date.")
        if abs(12 * time - round(12 * time)) < 1e-6:
            return no_day, round(12 * time), 0
        value = today + timedelta(round(365 * time))
    return np.datetime64(value, "D"), 0, 0


class Schedules(NamedTuple):
    """Accrual dates shaped (trades, periods + 1). A short schedule repeats its last date.

    `shares` are each period's length in regular periods, as ACT/ACT ICMA counts them.
    """

    dates: Days
    shares: Floats
    months: Ints  # in each trade's regular period

    def fractions(self, day_count: DayCount) -> Floats:
        """Each period's length in years."""
        if day_count == "ACT/ACT ICMA":
            return self.shares * self.months[:, None] / 12
        return year_fractions(day_count, self.dates[:, :-1], self.dates[:, 1:])


def year_fractions(day_count: DayCount, start: Days, end: Days) -> Floats:
    """Under a day count that needs no schedule. 30/360 is the bond basis."""
    if day_count.startswith("ACT/3"):
        return np.asarray((end - start).astype(float) / int(day_count[4:7]))
    months = [x.astype("datetime64[M]") for x in (start, end)]
    first, last = (
        (x - as_days(month)).astype(int) + 1 for x, month in zip((start, end), months, strict=True)
    )
    last = np.where((first >= 30) | (day_count == "30E/360"), np.minimum(last, 30), last)
    return np.asarray(
        (30 * (months[1] - months[0]).astype(int) + last - np.minimum(first, 30)) / 360
    )


def schedules(
    start: Days, end: Days, months: Ints, calendar: Calendar, roll: Roll, stub: Stub,
    month_end: Flags,
) -> Schedules:  # fmt: skip
    """Regular periods of `months`, counted from the end that has no stub, and then rolled.

    With `month_end`, the dates between the two ends are the last of their months.
    """
    way = 1 if stub.endswith("last") else -1
    anchor, limit = (start, end)[::way]
    span = (end.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(int)
    steps = np.minimum(np.arange((span // months).max() + 2), (span // months + 1)[:, None])

    def regular(origin: Days, count: Ints) -> Days:
        days = add_months(origin, way * count)
        ends = as_days(days.astype("datetime64[M]") + 1) - 1
        return np.where(month_end[:, None] & (count > 0), ends, days)

    grid, far = regular(anchor[:, None], steps * months[:, None]), calendar.rolled(limit, roll)
    # Dates beyond the far end are not rolled: they may lie outside the calendar's years.
    inside = way * (limit[:, None] - grid).astype(int) >= 0
    grid = np.where(inside, calendar.rolled(np.where(inside, grid, limit[:, None]), roll), grid)
    count = np.maximum((inside & (way * (far[:, None] - grid).astype(int) > 0)).sum(axis=1), 1)
    rows = np.arange(len(count))
    is_stub = calendar.rolled(grid[rows, count], roll) != far
    count -= is_stub & (count > 1) & stub.startswith("long")
    place = np.minimum(np.arange(count.max() + 1), count[:, None])
    place = place if way > 0 else count[:, None] - place
    dates = np.where(place == count[:, None], far[:, None], grid[rows[:, None], place])
    # A stub is measured against the one or two regular periods that it lies in.
    edge = grid[rows, count - 1]
    one = calendar.rolled(regular(edge[:, None], months[:, None])[:, 0], roll)
    two = add_months(one, way * months)
    odd = np.minimum((far - edge) / (one - edge), 1) + np.maximum((far - one) / (two - one), 0)
    shares = 1.0 * (np.arange(count.max()) < count[:, None])
    shares[rows, (count - 1) * (way > 0)] = np.where(is_stub, odd, 1.0)
    return Schedules(dates, shares, months)
