"""What past fixings have settled of a floating coupon."""

import dataclasses
from typing import NamedTuple

import numpy as np

from lvjax.errors import InputError
from lvjax.market.calendars import Calendar, Days, as_days
from lvjax.market.conventions import SwapConventions
from lvjax.market.dates import year_fractions


class Begun(NamedTuple):
    """One unit has become `growth` so far, and earns the forward rate from `start` to `end`."""

    growth: float
    start: np.datetime64
    end: np.datetime64


@dataclasses.dataclass(frozen=True)
class Fixings:
    """Published rates, each under the day that it is for."""

    days: tuple[np.datetime64, ...] = ()
    rates: tuple[float, ...] = ()

    def begun(
        self, terms: SwapConventions, today: np.datetime64, start: np.datetime64, end: np.datetime64
    ) -> Begun:
        """The coupon that accrues from `start` to `end`. Today's fixing is used if it is there."""
        calendar, known = Calendar(terms.calendar), dict(zip(self.days, self.rates, strict=True))
        if terms.compounded:
            days = calendar.between(start, end)
            observed = calendar.advanced(days, -terms.lookback)
            days = observed if terms.observation_shift else days
            set_on = observed[
                np.minimum(np.arange(len(days) - 1), max(len(days) - 2 - terms.lockout, 0))
            ]
        else:
            days = observed = as_days([start, end])
            set_on = calendar.advanced(days[:1], -terms.spot_lag)
        past: Days = set_on[(set_on < today) | ((set_on == today) & (today in known))]
        if missing := [str(day) for day in np.unique(past) if day not in known]:
            more = f" and {len(missing) - 1} later days" * (len(missing) > 1)
            raise InputError(
                f"its period from {start} to {end} needs the fixing of {missing[0]}{more}. "
                "Add them to the table of fixings."
            )
        count = len(past)
        spans = year_fractions(terms.floating_day_count, days[:count], days[1 : count + 1])
        growth = np.prod(1 + spans * np.array([known[day] for day in past]))
        return Begun(float(growth), observed[count], observed[count] + (days[-1] - days[count]))
