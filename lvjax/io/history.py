"""Tables of histories: a column of dates, and a column for each series."""

import re
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from lvjax.errors import InputError
from lvjax.io import cells
from lvjax.io.reader import repeated
from lvjax.io.table import Table
from lvjax.market.units import RATE_LIMIT
from lvjax.numerics.arrays import Floats

_MOST_VALUES = 2_000_000
_MOST_SERIES = 200


class Series(NamedTuple):
    """A history from its oldest date to its newest. `values` is NaN where one is missing."""

    dates: list[Any]
    times: Floats  # years from the first date, ACT/365F
    names: list[str]
    values: Floats


def read_series(table: Table, yields: bool) -> Series:
    """The history in a table. Series with no value at all are left out, with a note."""
    columns = [name for name in table.columns if name != "date"]
    names = [name for name in columns if name in table]
    if not 0 < len(names) <= _MOST_SERIES or len(names) * len(table) > _MOST_VALUES:
        limits = f"1 to {_MOST_SERIES} series, and at most {_MOST_VALUES:,} values"
        raise InputError(f"{table.name}: give a column of dates and {limits}.")
    if names != columns:
        table.notes.append(
            f"{table.name}: {', '.join(n for n in columns if n not in names)} hold no values."
        )
    dates = table.dates("date")
    dated = np.array([isinstance(day, date) for day in dates])
    table.refuse(dated != dated[0], "date", "it mixes dates and numbers of years. Use one kind.")
    times = np.array([day.toordinal() / 365 if isinstance(day, date) else day for day in dates])
    table.refuse(repeated(times), "date", "it appears twice. Remove one of the rows.")
    cash = cells.Ticks(cash=True)
    read = [
        table.rates(n, RATE_LIMIT, False, True)
        if yields
        else table.numbers(n, False, True, ticks=cash)
        for n in names
    ]
    order = np.argsort(times)
    return Series(
        [dates[i] for i in order], times[order] - times.min(), names, np.array(read).T[order]
    )


def tenors_of(table: Table, names: list[str]) -> Floats:
    """The years that each column's header names."""
    # FRED names its Treasury series DGS10 and DGS3MO.
    labels = (re.sub(r"(?i)^[DW]?GS(?=\d)", "", name.split("(")[0].strip(" %")) for name in names)
    try:
        tenors = np.array([cells.years(label, None) for label in labels])
    except ValueError as error:
        raise InputError(f"{table.name}, header: {error}") from None
    if tenors.min() <= 0:
        raise InputError(f"{table.name}, header: a tenor is not positive. Write it like 6M or 10Y.")
    return tenors
