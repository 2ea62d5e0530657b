"""From the terms of swaps, swaptions and caps to their dates, and on to the times that models take."""

import dataclasses
import functools
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from lvjax.errors import InputError, RowError, locating, refuse_rows
from lvjax.market.calendars import Calendar, Days, as_days
from lvjax.market.conventions import SwapConventions
from lvjax.market.dates import Schedules, Terms, When, schedules, year_fractions, years_from
from lvjax.market.fixings import Fixings
from lvjax.market.government import Issuer
from lvjax.market.periods import Periods
from lvjax.numerics.arrays import Flags, Floats, Ints


class Legs(NamedTuple):
    """The dates of floating periods, shaped (trades, periods), and the two legs' year fractions."""

    fixing: Days
    start: Days
    end: Days
    paid: Days
    floating: Floats
    fixed: Floats  # of the fixed period that ends with this one; else 0
    caplets: bool


class Written(NamedTuple):
    """The terms of trades of one kind, as they were written. None is a term that was left out."""

    expiry: Sequence[When | None]
    start: Sequence[When | None]
    maturity: Sequence[When | None]
    frequency: Sequence[float | None]
    length: Sequence[When | None] = ()  # a tenor that stands in for the maturity


@dataclasses.dataclass(frozen=True)
class Dating:
    """Today, and the market's conventions. A fault in one trade raises `RowError`."""

    today: date
    terms: SwapConventions
    fixings: Fixings = dataclasses.field(default_factory=Fixings)

    @property
    def calendar(self) -> Calendar:
        """The days on which rates fix and payments are made."""
        return Calendar(self.terms.calendar)

    @property
    def spot(self) -> Days:
        """When a swap that is traded today starts."""
        return self.calendar.advanced(as_days(self.today), self.terms.spot_lag)

    def legs(self, product: str, written: Written) -> Legs:
        """The dates of products of one kind: `swap`, `swaption`, `cap` or `caplet`.

        A swaption's expiry counts from today, and its swap starts at spot after that. A start, or a
        cap's first fixing, counts from spot. Two tenors give a length: 1Y and 11Y make ten years.
        """
        return locating(
            lambda rows: self._written_legs(product, Written._make(x[rows] for x in written)),
            len(written.expiry),
        )

    def _written_legs(self, product: str, written: Written) -> Legs:
        terms, calendar = self.terms, self.calendar
        has_start = np.array([start is not None for start in written.start]) | (product == "swap")
        pairs = zip(written.start, written.expiry, has_start, strict=True)
        lead = Terms.of((start if has else expiry for start, expiry, has in pairs), self.today)
        if product == "swaption":
            expiry = calendar.rolled(lead.after(as_days(self.today)), terms.roll)
            refuse_rows(expiry < as_days(self.today), "it has expired. Remove it.")
            first = calendar.advanced(expiry, terms.spot_lag)
        else:
            first = lead.after(self.spot)
            first = np.where(lead.is_tenor, calendar.rolled(first, terms.roll), first)
            is_fixing = ~(lead.is_tenor | has_start | terms.compounded)
            first = np.where(is_fixing, calendar.advanced(first, terms.spot_lag), first)
        frequency = np.array(written.frequency, float)
        usual = [f"{12 // int(f)}M" for f in np.nan_to_num(frequency, nan=terms.cap_frequency)]
        is_length = np.array([maturity is None for maturity in written.maturity])
        ends = zip(written.maturity, written.length or usual, strict=True)
        maturity = Terms.of((length if end is None else end for end, length in ends), self.today)
        origin = np.where(lead.is_tenor | is_length, first, self.spot)
        last = maturity._replace(
            months=maturity.months - lead.months * ~is_length,
            days=maturity.days - lead.days * ~is_length,
        ).after(origin)
        to_month_end = maturity.is_tenor & (maturity.days == 0) & self._at_month_end(origin)
        last = np.where(to_month_end, calendar.month_ends(last), last)
        if product.startswith("swap"):
            return self._swap_legs(first, last, frequency)
        return self._cap_legs(first, last, frequency if product == "cap" else np.zeros(len(last)))

    def periods(self, legs: Legs) -> Periods:
        """The legs as times. What has been paid is left out, and what has fixed is filled in."""
        terms, today = self.terms, np.datetime64(self.today)
        live = (legs.floating > 0) & (legs.paid > today)
        refuse_rows(live.sum(axis=1) == 0, "all of it has been paid. Remove it.")
        start, end, weight = legs.start.copy(), legs.end.copy(), np.ones(live.shape)
        first_fixing = legs.fixing
        if terms.compounded:
            start = first_fixing = self.calendar.advanced(start, -terms.lookback)
            end = start + (legs.end - legs.start)
            if terms.observation_shift:
                end = self.calendar.advanced(legs.end, -terms.lookback)
                observed = year_fractions(terms.floating_day_count, start, end)
                weight = legs.floating / np.where(observed > 0, observed, 1.0)
        begun, start, growth = (
            functools.cache(self.fixings.begun),
            start.copy(),
            np.ones(live.shape),
        )
        for row, n in np.argwhere(live & (first_fixing <= today)):
            try:
                found = begun(terms, today, legs.start[row, n], legs.end[row, n])
            except InputError as error:
                raise RowError(int(row), str(error)) from None
            growth[row, n], start[row, n], end[row, n] = found
        times = (years_from(self.today, days) for days in (legs.fixing, start, end, legs.paid))
        fixing, opens, closes, paid = times
        compounded = terms.compounded and legs.caplets
        return Periods(
            fixing, opens, closes, paid, legs.fixed * live, weight * live, growth, compounded
        )

    def _swap_legs(self, start: Days, end: Days, given: Floats) -> Legs:
        """A `given` frequency is the fixed leg's, and overnight legs pay alike."""
        terms = self.terms
        fixed = np.nan_to_num(given, nan=terms.fixed_frequency).astype(int)
        floating = np.where(~np.isnan(given) & terms.compounded, fixed, terms.floating_frequency)
        refuse_rows(floating % fixed != 0, "its fixed leg pays on days when its floating leg does not. "
                "Change frequency, or conventions.floating_frequency.")  # fmt: skip
        own = self._schedules(start, end, floating)
        if (fixed == floating).all():
            return self._legs(own, own.fractions(terms.fixed_day_count), terms.spot_lag)
        other, accruals = self._schedules(start, end, fixed), np.zeros(own.shares.shape)
        places = (own.dates[:, None, 1:] < other.dates[:, 1:, None]).sum(axis=2)
        rows = np.arange(len(start))[:, None]
        np.add.at(accruals, (rows, places), other.fractions(terms.fixed_day_count))
        return self._legs(own, accruals, terms.spot_lag)

    def _cap_legs(self, start: Days, end: Days, frequency: Floats) -> Legs:
        """Caps, with `frequency` caplets a year: the usual number where it is NaN, or one for 0."""
        count = np.nan_to_num(frequency, nan=self.terms.cap_frequency).astype(int)
        own = self._schedules(start, end, count)
        lag = self.terms.lookback if self.terms.compounded else self.terms.spot_lag
        return self._legs(own, own.fractions(self.terms.floating_day_count), lag, caplets=True)

    def _schedules(self, start: Days, end: Days, frequency: Ints) -> Schedules:
        terms, calendar = self.terms, self.calendar
        empty = calendar.rolled(end, terms.roll) <= calendar.rolled(start, terms.roll)
        first = empty.argmax()
        refuse_rows(empty, f"it ends on {end[first]}, which is not after its start on {start[first]}. "
                "Correct its maturity.")  # fmt: skip
        month_end = self._at_month_end(start) & self._at_month_end(end)
        span = (end.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(int)
        months = np.where(frequency > 0, 12 // np.maximum(frequency, 1), span + 1)
        return schedules(start, end, months, calendar, terms.roll, terms.stub, month_end)

    def _at_month_end(self, days: Days) -> Flags:
        return np.asarray((days >= self.calendar.month_ends(days)) & self.terms.month_end)

    def _legs(self, own: Schedules, fixed: Floats, notice: int, caplets: bool = False) -> Legs:
        start, end = own.dates[:, :-1], own.dates[:, 1:]
        return Legs(
            self.calendar.advanced(start, -notice), start, end,
            self.calendar.advanced(end, self.terms.payment_lag),
            own.fractions(self.terms.floating_day_count), fixed, caplets,
        )  # fmt: skip


class TradeDates(NamedTuple):
    """What a job says of its trades' dates: today, its swaps' conventions, and its bond's."""

    today: date
    swaps: Dating | None = None
    issuer: Issuer | None = None
