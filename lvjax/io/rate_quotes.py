"""Tables of options on interest rates, and the checks that they share."""

from typing import Any

import numpy as np

from lvjax.calibration.caps import CapQuotes
from lvjax.errors import InputError
from lvjax.io.reader import MOST_QUOTES, Reader, repeated
from lvjax.io.schema import RATE_LIMIT, VOL_LIMIT, QuotedJob
from lvjax.io.table import Table
from lvjax.market.rates import Convention
from lvjax.numerics.arrays import Floats

_MOST_CAPLETS = 1200


def strikes_or_offsets(table: Table) -> tuple[Floats, Floats]:
    """The columns `strike` and `strike_offset`. Each row has one, and NaN for the other."""
    strike, offset = (table.rates(name, RATE_LIMIT, False) for name in ("strike", "strike_offset"))
    table.refuse(
        np.isnan(strike) == np.isnan(offset),
        "strike",
        "give exactly one of strike and strike_offset.",
    )
    return strike, offset


def convention_of(
    reader: Reader, table: Table, kinds: Any, values: Floats, lowest: Floats, shift: float
) -> Convention:
    """The table's volatility convention. `lowest` is the lesser of each row's strike and forward.

    Prices are read as Black where that is possible, and as normal otherwise.
    """
    black, normal = kinds == "vol", kinds == "normal_vol"
    if black.any():
        table.refuse(normal, "normal_vol", "other rows have Black volatilities. Use one kind.")
        table.refuse(
            lowest + shift <= 0,
            "vol",
            "a Black volatility needs a positive strike and forward. Quote normal_vol instead, "
            "or set the job key shift for shifted volatilities.",
        )
        if np.median(values[black]) < 0.025:
            reader.note(f"{table.name}: vol is near {np.median(values[black]):.2g}, which is small for a "
                        "rate. The two kinds may be swapped: is it a normal_vol?")  # fmt: skip
    if normal.any():
        table.refuse(normal & (values > VOL_LIMIT), "normal_vol", "it is too large. Were percent or "
                     'basis points meant? Write it like "65bp" or 0.0065.')  # fmt: skip
        if np.median(values[normal]) > 0.08:
            reader.note(f"{table.name}: normal_vol is near {np.median(values[normal]):.2g}, which is large "
                        "for a rate. The two kinds may be swapped: is it a Black vol?")  # fmt: skip
    is_normal = bool(normal.any() or (lowest + shift <= 0).any())
    return Convention(is_normal, 0.0 if is_normal else shift)


def read_caps(
    reader: Reader, job: QuotedJob, source: Any, accrual: float
) -> tuple[CapQuotes, Table, Any]:
    """A table of flat cap volatilities, and each row's kind of volatility."""
    known = ("tenor", "strike", "vol", "normal_vol")
    table = reader.table("caps", source, known, wide=("tenor", "strike", job.quote_column or "vol"))
    if len(table) > MOST_QUOTES:
        raise InputError(f"{table.name}: it is over the limit of {MOST_QUOTES:,} quotes. Split it.")
    tenors, strikes = table.times("tenor"), table.rates("strike", RATE_LIMIT)
    periods = np.round(tenors / accrual)
    table.refuse(np.abs(tenors - periods * accrual) > 0.04 + 0.001 * tenors, "tenor",
                 f"it is not a whole number of periods of {accrual:g}. Correct it, or accrual.")  # fmt: skip
    table.refuse(periods < 2, "tenor", "its only caplet has already fixed. Remove the row.")
    table.refuse(
        periods > _MOST_CAPLETS, "tenor", f"a cap has at most {_MOST_CAPLETS} caplets. Remove it."
    )
    table.refuse(
        repeated(np.c_[periods, strikes]), None, "this cap appears twice. Remove one of the rows."
    )
    kinds, vols, *_ = reader.quote_values(table, job, VOL_LIMIT)
    return (
        CapQuotes(table.name, table.rows, periods.astype(int) - 1, strikes, vols, accrual),
        table,
        kinds,
    )
