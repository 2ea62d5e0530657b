"""Reads a job's swaptions, caplets and caps into one screen."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from lvjax.calibration.problem import Columns
from lvjax.io import schema
from lvjax.io.rate_quotes import caplet_length, convention_of, read_caps, strikes_or_offsets
from lvjax.io.reader import TYPES, Reader
from lvjax.io.table import Table
from lvjax.market import screen as screens
from lvjax.market.dating import Written
from lvjax.market.periods import Periods
from lvjax.market.rates import Convention
from lvjax.market.screen import Curves, Screen
from lvjax.market.units import VOL_LIMIT
from lvjax.numerics.arrays import Floats, Ints, rows_of

_TERMS = ("product", "type", "expiry", "tenor", "maturity", "frequency", "strike", "strike_offset")
_PRODUCTS = ("swaption", "cap", "caplet")


class ScreenJob(schema.QuotedJob):
    """A job that may have `quotes` of swaptions and caps, and a matrix of `caps`."""

    caps: Any = None
    accrual: schema.Span | None = None
    frequency: schema.Frequency | None = None
    shift: Annotated[schema.Rate, Field(ge=0)] = 0.0
    forward_curve: schema.AnyCurve | None = None


class _Part(NamedTuple):
    """One table's quotes, and their swaptions and caplets with the index of the quote that owns each."""

    table: Table
    options: list[tuple[Ints, Periods]]
    product: NDArray[np.str_]
    expiry: Floats
    maturity: Floats
    strike: Floats
    relative: Floats
    sign: Floats
    kind: NDArray[np.str_]
    value: Floats


def read_screen(
    job: ScreenJob, reader: Reader, curves: Curves
) -> tuple[Screen, Floats, Floats, Columns]:
    """The quotes, then the caps: how to price them, their volatilities and prices, and their terms."""
    parts = [_quotes(job, reader)] if job.quotes is not None else []
    parts += [_caps(job, reader, curves)] if job.caps is not None else []
    firsts = np.cumsum([0, *(len(part.table) for part in parts)])
    q = {key: np.concatenate([getattr(p, key) for p in parts]) for key in _Part._fields[2:]}
    blocks = screens.blocks_for(
        (first + owners, periods)
        for first, part in zip(firsts, parts, strict=False)
        for owners, periods in part.options
    )
    screen = Screen(Convention(True), blocks, q["strike"], q["relative"], q["sign"])
    conventions = set()
    for p, lowest in zip(
        parts, np.split(screens.lowest_rates(curves, screen), firsts[1:-1]), strict=True
    ):
        convention = convention_of(reader, p.table, p.kind, p.value, lowest, job.shift)
        conventions |= {convention} if np.isin(p.kind, ("vol", "normal_vol")).any() else set()
    if len(conventions) > 1:
        raise reader.fault(
            "caps", "one table has Black volatilities and the other normal. Use one kind."
        )
    screen = screen._replace(convention=conventions.pop()) if conventions else screen
    reader.diagnostics["normal_vols"] = screen.convention.normal
    priced, vols, table = np.isin(q["kind"], ("price", "bid")), q["value"], parts[0].table
    if priced.any():
        intrinsic = screens.intrinsic_and_strikes(curves, screen)[0]
        vols = np.where(
            priced, screens.flat_vols(curves, screen, priced * (vols - intrinsic)), vols
        )
        table.refuse(
            np.isnan(vols), "price", "no volatility gives it. Quote it per unit of notional."
        )
        for i in np.flatnonzero(vols == 0):
            reader.note(
                f"{table.name}, row {table.rows[i]} is set aside: its price is not above its "
                f"intrinsic value of {intrinsic[i]:.6g}."
            )
        if not vols.any():
            raise reader.fault(
                "quotes", "no price is above its intrinsic value. Quote per unit of notional."
            )
    columns: Columns = {"row": np.concatenate([part.table.rows for part in parts])}
    columns |= {key: q[key] for key in ("product", "expiry", "maturity")}
    return screen, np.where(vols > 0, vols, np.nan), np.where(priced, q["value"], np.nan), columns


def _quotes(job: ScreenJob, reader: Reader) -> _Part:
    known = (*_TERMS, "vol", "normal_vol", "price", "bid", "ask")
    table = reader.table(
        "quotes", job.quotes, known, wide=("expiry", "tenor", job.quote_column or "vol")
    )
    words = table.words("product", {name: name for name in _PRODUCTS})
    product = np.array([name or "swaption" for name in words])
    options, times = [], np.zeros((2, len(table)))
    for name, index, periods in _schedules(job, reader, table, product):
        times[:, index] = periods.fixing[:, 0], periods.end[:, -1]
        options.append(_caplets(index, periods) if name == "cap" else (index, periods))
    strike, offset = strikes_or_offsets(table)
    table.refuse(np.isnan(strike) & (product == "cap"), "strike", "a cap needs it. Fill it in.")
    kind, value, *_ = reader.quote_values(table, job, VOL_LIMIT)
    meanings = TYPES | {"payer": "call", "receiver": "put", "floor": "put"}
    sides = np.array(table.words("type", meanings, gaps=True))
    untyped = np.isin(kind, ("price", "bid")) & ~np.isin(sides, ("call", "put"))
    table.refuse(untyped, "type", "a price needs its type. Write payer or receiver.")
    return _Part(
        table, options, product, times[0], times[1], np.where(np.isnan(strike), offset, strike),
        1.0 * np.isnan(strike), np.where(sides == "put", -1.0, 1.0), kind, value,
    )  # fmt: skip


def _schedules(
    job: ScreenJob, reader: Reader, table: Table, product: NDArray[np.str_]
) -> list[tuple[str, Ints, Periods]]:
    """For each kind of product, its rows and their periods."""
    expiry, tenor = reader.expiries(table, job), table.times("tenor", False, True, span=True)
    length = np.where(np.isnan(tenor), table.times("maturity", False, True) - expiry, tenor)
    table.refuse(
        ~(length > 0), "tenor", "give the underlying's length, or a maturity after expiry."
    )
    frequency = table.numbers("frequency", False)
    unknown = ~np.isnan(frequency) & ~np.isin(frequency, (1, 2, 3, 4, 6, 12))
    table.refuse(unknown, "frequency", "use 1, 2, 3, 4, 6 or 12.")
    usual = job.frequency or (np.nan if reader.dating else 1)
    usual_caplets = 1 / caplet_length(reader, job.accrual) if job.accrual else np.nan
    frequency = np.where(
        np.isnan(frequency), np.where(product == "cap", usual_caplets, usual), frequency
    )
    kinds = [(name, np.flatnonzero(product == name)) for name in _PRODUCTS if name in product]
    if dating := reader.dating:
        lengths, ends = table.terms("tenor", False, True), table.terms("maturity", False, True)
        ends = [end if own is None else None for end, own in zip(ends, lengths, strict=True)]
        columns = table.terms("expiry"), [None] * len(table), ends, frequency.round(), lengths
        found = []
        for name, index in kinds:
            with table.naming_rows(index):
                written = Written._make([column[i] for i in index] for column in columns)
                found.append((name, index, dating.periods(dating.legs(name, written))))
        return found
    period = np.where(product == "caplet", length, 1 / frequency)
    table.refuse(
        np.isnan(period), "frequency", "a cap needs it. Fill it in, or set the job key accrual."
    )
    count = np.round(length / period)
    broken = (count < 1) | (np.abs(count * period - length) > 0.04)
    table.refuse(broken, "tenor", "it is not a whole number of periods. Correct it, or frequency.")
    return [(name, i, Periods.regular(expiry[i], period[i], count[i])) for name, i in kinds]


def _caplets(index: Ints, caps: Periods) -> tuple[Ints, Periods]:
    row, place = np.nonzero(caps.weight)
    return index[row], rows_of(caps, (row, place, None))


def _caps(job: ScreenJob, reader: Reader, curves: Curves) -> _Part:
    caps, table, kind = read_caps(
        reader, job, job.caps, caplet_length(reader, job.accrual), *curves
    )
    owners, place = np.nonzero(np.arange(caps.periods.size) < caps.counts[:, None])
    ones = np.ones(len(table))
    return _Part(
        table, [(owners, rows_of(caps.periods, (place, None)))], np.full(len(table), "cap"),
        float(caps.periods.fixing[0]) * ones, caps.maturities, caps.strikes, 0 * ones, ones, kind, caps.vols,
    )  # fmt: skip
