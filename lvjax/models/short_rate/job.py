"""`model = "short-rate"`."""

from datetime import date, timedelta
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from lvjax.calibration.problem import Problem
from lvjax.errors import InputError, suggest
from lvjax.io import schema
from lvjax.io.history import Series, read_series, tenors_of
from lvjax.io.reader import Reader
from lvjax.market.bond import coupon_dates
from lvjax.models.short_rate.fit import History, ShortRateProblem, price_history, yield_history

_MOST_PAYMENT_CELLS = 50_000_000


class HistoryBond(schema.Section):
    """The bond behind the column `name`. Its maturity is a date, or years on the table's own axis."""

    name: str
    coupon: Annotated[schema.Rate, Field(ge=0)]
    maturity: schema.DayOrYears
    frequency: schema.Frequency = 1


class Job(schema.Job):
    """A history of `yields`, or of `prices` of `bonds`."""

    dynamics: Literal["random-walk", "vasicek", "cir"] | None = None
    yields: Any = None
    yield_type: Literal["par", "zero"] | None = None
    frequency: schema.Frequency = 2
    prices: Any = None
    bonds: list[HistoryBond] = Field(default_factory=list)
    price_type: Literal["clean", "dirty"] = "clean"
    day_count: Literal["act/act", "30/360"] | None = None
    ex_coupon_days: Annotated[int, Field(ge=0, le=180)] | None = None


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    if (job.yields is None) == (job.prices is None):
        raise reader.fault("yields", "give exactly one of yields and prices.")
    published = job.variant == "published"
    dynamics = job.dynamics = job.dynamics or ("random-walk" if published else "vasicek")
    key = "prices" if job.yields is None else "yields"
    table = reader.table(key, getattr(job, key), ("date",), series=True)
    series = read_series(table, key == "yields")
    if len(series.dates) < 5:
        raise InputError(f"{table.name}: it has under five dates. Give a longer history.")
    if key == "prices":
        job.day_count = job.day_count or ("30/360" if published else "act/act")
        job.ex_coupon_days = 30 * published if job.ex_coupon_days is None else job.ex_coupon_days
        return ShortRateProblem(
            _prices(job, reader, series, table.name, dynamics), series.dates, series.names
        )
    if job.yield_type is None:
        raise reader.fault("yield_type", 'it is missing. Set it to "par" or "zero".')
    if dynamics == "cir" and (series.values < 0).any():
        day, column = np.argwhere(series.values < 0)[0]
        raise InputError(
            f"{table.name}, {series.dates[day]}, column {series.names[column]}: the yield is negative, "
            'which CIR cannot produce. Set dynamics = "vasicek".'
        )
    tenors = tenors_of(table, series.names)
    history = yield_history(
        series.times, tenors, series.values, job.yield_type, job.frequency, dynamics
    )
    return ShortRateProblem(history, series.dates, series.names)


def _prices(job: Job, reader: Reader, series: Series, source: str, dynamics: str) -> History:
    bonds, dated = {bond.name: bond for bond in job.bonds}, isinstance(series.dates[0], date)
    for name in series.names:
        if name not in bonds:
            hint = suggest(name, bonds) if bonds else "Add a [[bonds]] table for each."
            raise reader.fault("bonds", f"none is named '{name}', a column of {source}. {hint}")
        if isinstance(bonds[name].maturity, date) != dated:
            raise reader.fault(
                "bonds",
                f"the maturity of '{name}' must be a date if the table has dates, else years.",
            )
    flows = [_flows(job, bonds[name], series) for name in series.names]
    paid = np.unique(np.concatenate([times for times, _, _ in flows]))
    if series.values.size * len(paid) > _MOST_PAYMENT_CELLS:
        raise InputError(
            f"{source}: dates x bonds x payments is over {_MOST_PAYMENT_CELLS:,}. Shorten it."
        )
    payments = np.stack([amounts @ (times[:, None] == paid) for times, amounts, _ in flows], axis=1)
    accrued = np.array([interest for *_, interest in flows]).T * (job.price_type == "clean")
    impossible = ~np.isnan(series.values) & (
        (payments.sum(axis=2) == 0) | (series.values + accrued <= 0)
    )
    if dynamics == "cir":
        impossible |= series.values + accrued > payments.sum(axis=2)
    if impossible.any():
        day, column = np.argwhere(impossible)[0]
        raise InputError(
            f"{source}, {series.dates[day]}, column {series.names[column]}: the price is not positive, "
            "follows the bond's maturity, or under CIR implies a negative yield. Remove it."
        )
    lives = (paid[None] - series.times[:, None]).clip(0)
    return price_history(series.times, lives, payments, accrued, series.values, dynamics)


def _flows(job: Job, bond: HistoryBond, series: Series) -> tuple[Any, Any, Any]:
    """A bond's payment times; and on each date, what a buyer will be paid and the accrued interest.

    A buyer in the ex-coupon period does not get the coming coupon, and accrued interest is negative.
    """
    first = series.dates[0]
    if isinstance(bond.maturity, date):
        days = coupon_dates(bond.maturity, bond.frequency, min(first, bond.maturity - timedelta(1)))
        schedule = np.array([(day - first).days / 365 for day in days])
        clock = _thirty_360 if job.day_count == "30/360" else date.toordinal
        marks, now = (
            np.array([clock(day) for day in when], float) for when in (days, series.dates)
        )
    else:
        periods = max(int(np.ceil((bond.maturity - first) * bond.frequency)), 1)
        schedule = bond.maturity - first - np.arange(periods, -1, -1) / bond.frequency
        year = 360 if job.day_count == "30/360" else 365
        marks, now = schedule * year, series.times * year
    coupon, times = 100 * bond.coupon / bond.frequency, schedule[1:]
    due = times > series.times[:, None] + 1e-9
    entitled = due & (
        (marks[1:] - now[:, None] > (job.ex_coupon_days or 0)) | (not job.ex_coupon_days)
    )
    amounts = coupon * entitled + 100.0 * (due & (times == times[-1]))
    period = due.argmax(axis=1)
    gone = (now - marks[period]) / (marks[period + 1] - marks[period])
    return times, amounts, coupon * (gone - ~entitled[np.arange(len(now)), period])


def _thirty_360(day: date) -> int:
    return 360 * day.year + 30 * day.month + min(day.day, 30)
