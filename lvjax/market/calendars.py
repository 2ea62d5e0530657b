"""Business days, on whole arrays of dates at once."""

import dataclasses
import functools
from datetime import date, timedelta
from typing import Literal, TypeAlias

import numpy as np
from dateutil.easter import easter
from numpy.typing import ArrayLike, NDArray

from lvjax.errors import InputError

Days: TypeAlias = NDArray[np.datetime64]
Roll = Literal["following", "modified-following", "preceding", "modified-preceding", "unadjusted"]
CalendarName = Literal["us-bonds", "sofr", "target", "eurex", "london", "tokyo", "weekends"]
# Each calendar's market in the package `holidays`, which lists no holiday outside these years.
_MARKETS = {
    "us-bonds": "XSIF",
    "sofr": "XSIF",
    "target": "XECB",
    "eurex": "XECB",
    "london": "XLON",
    "tokyo": "XJPX",
}
_YEARS = range(2000, 2100)


def as_days(days: ArrayLike | date | list[date]) -> Days:
    """Dates as an array of NumPy days."""
    return np.asarray(days, "datetime64[D]")


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The days on which one market settles."""

    name: CalendarName

    def is_open(self, days: Days) -> NDArray[np.bool_]:
        """Which of these are business days."""
        return np.is_busday(self._covered(days), busdaycal=_closed_days(self.name))

    def rolled(self, days: Days, roll: Roll = "following") -> Days:
        """Each day, or the business day that the rule `roll` moves it to."""
        return days if roll == "unadjusted" else self._offset(days, 0, roll.replace("-", ""))

    def advanced(self, days: Days, count: int) -> Days:
        """`count` business days later, or earlier if it is negative. 0 rolls a holiday forward."""
        return self._offset(days, count, "preceding" if count > 0 else "following")

    def month_ends(self, days: Days) -> Days:
        """The last business day of each day's month."""
        return self.rolled(as_days(days.astype("datetime64[M]") + 1) - 1, "preceding")

    def between(self, first: np.datetime64, last: np.datetime64) -> Days:
        """`first`, the business days after it and before `last`, and `last`."""
        inner = np.arange(first + 1, last)
        return as_days(np.r_[first, inner[self.is_open(inner)], last])

    def _offset(self, days: Days, count: int, roll: str) -> Days:
        closed = _closed_days(self.name)
        moved = np.busday_offset(self._covered(days), count, roll, busdaycal=closed)  # type: ignore[call-overload]
        return self._covered(as_days(moved))

    def _covered(self, days: Days) -> Days:
        outside = (days < np.datetime64(f"{_YEARS[0]}")) | (days >= np.datetime64(f"{_YEARS.stop}"))
        if self.name != "weekends" and outside.any():
            raise InputError(
                f"{np.asarray(days)[outside].flat[0]} is outside the {self.name} calendar, which "
                f'covers {_YEARS[0]} to {_YEARS[-1]}. Correct the date, or use the calendar "weekends".'
            )
        return days


@functools.cache
def _closed_days(name: str) -> np.busdaycalendar:
    if name == "weekends":
        return np.busdaycalendar()
    import holidays

    closed = list(holidays.financial_holidays(_MARKETS[name], years=_YEARS))
    if name == "sofr":  # the bond market opens on some Good Fridays, but SOFR is not published
        closed += [easter(year) - timedelta(2) for year in _YEARS]
    if name == "eurex":
        closed += [date(year, 12, day) for year in _YEARS for day in (24, 31)]
    return np.busdaycalendar(holidays=as_days(closed))
