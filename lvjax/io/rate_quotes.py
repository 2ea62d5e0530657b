"""Tables of options on interest rates, and the checks that they share."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from lvjax.errors import InputError
from lvjax.io.reader import MOST_QUOTES, Reader, repeated
from lvjax.io.schema import QuotedJob
from lvjax.io.table import Table
from lvjax.market.curve import Curve
from lvjax.market.dating import Written
from lvjax.market.periods import Periods
from lvjax.market.quotes import CapQuotes
from lvjax.market.rates import Convention
from lvjax.market.units import RATE_LIMIT, VOL_LIMIT, Scaled
from lvjax.numerics.arrays import Floats, rows_of

_MOST_CAPLETS = 1200


def strikes_or_offsets(table: Table) -> tuple[Floats, Floats]:
    """The columns `strike` and `strike_offset`. Each row has one, and NaN for the other."""
    columns = "strike", "strike_offset"
    at_the_money = np.logical_or(*map(table.take_at_the_money, columns)) | table.was_matrix
    table.fill("strike_offset", 0.0, at_the_money)
    strike, offset = (table.rates(name, RATE_LIMIT, False, True) for name in columns)
    table.refuse(
        np.isnan(strike) == np.isnan(offset),
        "strike",
        "give exactly one of strike and strike_offset.",
    )
    return strike, offset


def convention_of(
    reader: Reader,
    table: Table,
    kinds: NDArray[np.str_],
    values: Floats,
    lowest: Floats,
    shift: float,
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
    reader.diagnostics["normal_vols"] = is_normal
    return Convention(is_normal, 0.0 if is_normal else shift)


def read_caps(
    reader: Reader,
    job: QuotedJob,
    source: object,
    accrual: float,
    curve: Curve,
    forward_curve: Curve,
) -> tuple[CapQuotes, Table, NDArray[np.str_]]:
    """A table of flat cap volatilities, and each row's kind of volatility.

    The strike ATM is the swap rate of the cap's own caplets.
    """
    known = ("tenor", "strike", "vol", "normal_vol")
    table = reader.table("caps", source, known, wide=("tenor", "strike", job.quote_column or "vol"))
    if len(table) > MOST_QUOTES:
        raise InputError(f"{table.name}: it is over the limit of {MOST_QUOTES:,} quotes. Split it.")
    dating = reader.dating
    tenors = table.times("tenor", span=dating is not None)
    periods, fixed = np.round(tenors / accrual), int(not (dating and dating.terms.compounded))
    table.refuse(np.abs(tenors - periods * accrual) > 0.04 + 0.001 * tenors, "tenor",
                 f"it is not a whole number of periods of {accrual:g}. Correct it, or accrual.")  # fmt: skip
    table.refuse(periods <= fixed, "tenor", "its only caplet has already fixed. Remove the row.")
    table.refuse(
        periods > _MOST_CAPLETS, "tenor", f"a cap has at most {_MOST_CAPLETS} caplets. Remove it."
    )
    longest = Periods.regular(np.zeros(1), np.full(1, accrual), periods.max(keepdims=True))
    if dating:
        # Counted from spot, so that a shorter cap's caplets are the first of a longer one's.
        dating = dataclasses.replace(
            dating, terms=dataclasses.replace(dating.terms, stub="short-last")
        )
        written = Written([0.0], [None], [periods.max() * accrual], [round(1 / accrual)])
        with table.naming_rows([int(periods.argmax())]):
            longest = dating.periods(dating.legs("cap", written))
    caplets = rows_of(longest, (0, slice(fixed, None)))
    annuities = caplets.annuities(curve)
    swap_rates = np.cumsum(annuities * caplets.forwards(forward_curve)) / np.cumsum(annuities)
    at_the_money = table.take_at_the_money("strike")
    for count in np.unique(periods[at_the_money]):
        table.fill(
            "strike",
            Scaled(swap_rates[int(count) - fixed - 1].round(10)),
            at_the_money & (periods == count),
        )
    strikes = table.rates("strike", RATE_LIMIT)
    table.refuse(
        repeated(np.c_[periods, strikes]), None, "this cap appears twice. Remove one of the rows."
    )
    kinds, vols, *_ = reader.quote_values(table, job, VOL_LIMIT)
    counts = periods.astype(int) - fixed
    caps = CapQuotes(table.name, table.rows, counts, periods * accrual, strikes, vols, caplets)
    return caps, table, kinds


def caplet_length(reader: Reader, accrual: float | None) -> float:
    """The years in a caplet's period: the job's `accrual`, or else what its conventions say."""
    if accrual is None:
        if reader.dating is None:
            raise reader.fault("accrual", "it is missing. Add the caplets' period, such as 0.5.")
        return 1 / reader.dating.terms.cap_frequency
    if reader.dating and np.abs(1 / np.array([1, 2, 3, 4, 6, 12]) - accrual).min() > 1e-6:
        raise reader.fault("accrual", "under conventions it must divide a year. Use 1M, 3M or 6M.")
    return accrual
