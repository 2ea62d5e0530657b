"""Reads the parts that jobs share, and keeps what it read so that a fit can be saved."""

import dataclasses
import os
from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lvjax.errors import InputError
from lvjax.io.cells import Ticks
from lvjax.io.schema import EXPIRING_TODAY, BondSection, Job, QuotedJob
from lvjax.io.table import Conventions, Table
from lvjax.market.bond import Bond
from lvjax.market.calendars import Days, as_days
from lvjax.market.curve import ParRates
from lvjax.market.dating import Dating, TradeDates
from lvjax.market.fixings import Fixings
from lvjax.market.government import ISSUERS, Issuer, government_bond
from lvjax.market.quotes import Quotes
from lvjax.market.units import RATE_LIMIT, Scaled
from lvjax.numerics.arrays import Floats
from lvjax.numerics.draws import Sampling

MOST_QUOTES = 5000
MOST_EXPIRIES = 200
KINDS = ("vol", "normal_vol", "price", "forward_price", "bid")
TYPES = {"call": "call", "c": "call", "1": "call", "put": "put", "p": "put", "-1": "put"}
EXERCISES = {"european": "european", "e": "european", "american": "american", "a": "american"}


class QuoteValues(NamedTuple):
    """For each row, the column that its quote came from, its value, and its bid and ask or NaN."""

    kind: NDArray[np.str_]
    value: Floats
    bid: Floats
    ask: Floats


def conventions_of(job: Job, saved: bool = False) -> Conventions:
    """How the job says to read its tables."""
    unit = {"decimal": None, "percent": 100.0, "bp": 1e4}[job.unit]
    files = job.files
    return Conventions(
        job.valuation_date, unit, files.decimal, files.date_order, files.encoding, saved, job.ticks,
        job.intraday, job.conventions is not None,
    )  # fmt: skip


class Reader:
    """The tables, curves and bond of one job."""

    def __init__(self, job: Job, name: str, folder: Path, saved: bool) -> None:
        self.job, self.name, self.folder = job, name, folder
        self.conventions = conventions_of(job, saved)
        self.diagnostics: dict[str, float] = {}  # what the inputs imply, for the result
        self.tables: dict[str, list[dict[str, object]]] = {}  # likewise
        self._tables: dict[str, Table] = {}
        self._notes: list[str] = []
        self.swaps: dict[str, ParRates] = {}  # behind each curve that was bootstrapped
        self.own_bond: Bond | None = None
        self.issuer: Issuer | None = None
        self.dating = self._dating()

    def fault(self, key: str, reason: str) -> InputError:
        """An error that names the job and the key."""
        return InputError(f"{self.name}, key {key}: {reason}")

    def note(self, sentence: str) -> None:
        """Add a warning to the result."""
        self._notes.append(sentence)

    @property
    def notes(self) -> list[str]:
        """The warnings raised while reading."""
        return [note for table in self._tables.values() for note in table.notes] + self._notes

    @property
    def trade_dates(self) -> TradeDates | None:
        """How the job's trades are dated, if it has a date."""
        today = self.job.valuation_date
        return None if today is None else TradeDates(today, self.dating, self.issuer)

    def _dating(self) -> Dating | None:
        job = self.job
        if job.conventions is None:
            if job.fixings is not None:
                raise self.fault("fixings", "they need conventions. Add that key, or remove this.")
            if job.valuation_date is not None:
                self.note(
                    "The job names no conventions, so time is ACT/365F with no holidays, and swaps "
                    "and caps have whole periods."
                )
            return None
        if job.valuation_date is None:
            raise self.fault("conventions", "they need today's date. Add valuation_date.")
        dating = Dating(job.valuation_date, job.conventions.terms())
        try:
            dating.calendar.is_open(as_days(job.valuation_date))
        except InputError as error:
            raise self.fault("valuation_date", str(error)) from None
        if job.fixings is None:
            return dating
        table = self.table("fixings", job.fixings, ("date", "rate"))
        days, rates = as_days(table.days("date")), table.rates("rate", RATE_LIMIT, False, True)
        table.refuse(repeated(days), "date", "it appears twice. Remove one of the rows.")
        known = ~np.isnan(rates)  # publishers leave a holiday's cell empty
        if not known.any():
            raise self.fault("fixings", "the table has no rates. Add a column named rate.")
        return dataclasses.replace(dating, fixings=Fixings(tuple(days[known]), tuple(rates[known])))

    def snapshot(self) -> dict[str, Any]:
        """The job with its defaults spelt out and its tables inline."""
        document = self.job.model_dump(by_alias=True, exclude_none=True)
        for key, table in self._tables.items():
            section, _, last = key.rpartition(".")
            (document[section] if section else document)[last] = table.parsed
        return document

    def table(
        self, key: str, source: Any, known: Collection[str], name: str = "", **shape: Any
    ) -> Table:
        """The table that the job's `key` names or holds."""
        if isinstance(source, str | os.PathLike):
            source = self.folder / source
        self._tables[key] = Table(source, name or key, known, self.conventions, **shape)
        return self._tables[key]

    def sampling(self, steps: int = Sampling.steps) -> Sampling:
        """The Monte Carlo settings, with the model's default number of steps."""
        s = self.job.settings
        s.steps = s.steps or steps
        degree = s.degree or Sampling.degree
        return Sampling(s.paths, s.steps, s.seed, s.sampler, s.precision, degree)

    def bond(self, section: BondSection) -> Bond:
        """The job's bond."""
        matures = section.maturity
        if not isinstance(matures, date) and matures < 1e-4:
            raise self.fault("bond.maturity", "the bond has matured. Give a later maturity.")
        coupon, today = Scaled(section.coupon), self.job.valuation_date
        if section.issuer is None:
            if section.issued or section.first_coupon:
                raise self.fault("bond.issuer", "an odd first coupon needs it. Add it.")
            section.frequency = section.frequency or 2
            self.own_bond = Bond.regular(coupon, matures, section.frequency, today)
            return self.own_bond
        self.issuer = ISSUERS[section.issuer]
        if today is None or not isinstance(matures, date):
            raise self.fault(
                "bond.issuer", "it needs dates. Give valuation_date, and a date as maturity."
            )
        if section.frequency not in (None, self.issuer.frequency):
            raise self.fault(
                "bond.frequency", f"this issuer's is {self.issuer.frequency}. Remove it."
            )
        try:
            self.own_bond = government_bond(
                section.issuer, coupon, matures, today, section.issued, section.first_coupon
            )
        except InputError as error:
            raise self.fault("bond", str(error)) from None
        return self.own_bond

    def option_table(
        self, job: QuotedJob, key: str, source: object, *more: str, name: str = ""
    ) -> Table:
        """A table of options on a positive underlying, which may have `more` columns."""
        known = ("expiry", "strike", "type", "exercise", *KINDS, "ask", *more)
        return self.table(
            key, source, known, name, wide=("expiry", "strike", job.quote_column or "vol")
        )

    def option_quotes(
        self, job: QuotedJob, vol_limit: float, american: bool = False, table: Table | None = None
    ) -> Quotes:
        """The quotes in `table`, or in the job's own. `american` is the style of rows with none.

        A row that gives a delta has a strike of NaN, until the forward is known.
        """
        table = table or self.option_table(job, "quotes", job.quotes)
        table.split_suffix("strike", "CP", "type")
        expiry = self.expiries(table, job)
        strike = table.numbers("strike", "delta" not in table, ticks=job.ticks)
        table.refuse(strike <= 0, "strike", "it must be positive, as this underlying is. Zero and "
                     "negative strikes need a rate model with normal or shifted volatilities.")  # fmt: skip
        delta = None
        if (by_delta := np.isnan(strike)).any():
            delta = np.where(by_delta, np.abs(table.numbers("delta", by_delta, ~by_delta)), np.nan)
            delta /= 100 if np.nanmin(delta) >= 1 else 1
            table.refuse(
                (delta <= 0) | (delta >= 1), "delta", "give one between 0 and 1, or all in percent."
            )
        sign = np.array(
            [
                {"call": 1.0, "put": -1.0, None: 0.0}[w]
                for w in table.words("type", TYPES, gaps=True)
            ]
        )
        kind, value, bid, ask = self.quote_values(table, job, vol_limit, on_rate=False)
        priced = ~np.isin(kind, KINDS[:2])
        table.refuse(priced & (sign == 0), "type", "a price needs its type. Write call or put.")
        table.refuse(by_delta & (sign == 0), "type", "a delta needs its type. Write call or put.")
        table.refuse(
            by_delta & (kind != "vol"), "delta", "it goes with a Black vol. Give that, or a strike."
        )
        styles = table.words("exercise", EXERCISES)
        early = np.array([american if style is None else style == "american" for style in styles])
        return Quotes(
            table.name, table.rows, expiry, strike, sign, kind, value, bid, ask, early, delta
        )

    def expiries(self, table: Table, job: QuotedJob) -> Floats:
        """The quotes' expiries, which must lie ahead."""
        if job.expiry is not None:
            table.fill("expiry", job.expiry)
        elif "expiry" not in table.columns:
            raise InputError(
                f"{table.name}: there is no column 'expiry'. Add it, or the job key expiry."
            )
        expiry = table.times("expiry")
        table.refuse(
            expiry < 1e-6, "expiry", f"it is not after today. Remove the row. {EXPIRING_TODAY}"
        )
        if len(expiry) > MOST_QUOTES or len(np.unique(expiry)) > MOST_EXPIRIES:
            limits = f"{MOST_QUOTES:,} quotes or {MOST_EXPIRIES} expiries"
            raise InputError(f"{table.name}: it is over the limit of {limits}. Split it.")
        return expiry

    def quote_values(
        self, table: Table, job: QuotedJob, vol_limit: float, on_rate: bool = True
    ) -> QuoteValues:
        """Each row's quote. The price of an option `on_rate` is per unit of notional."""
        premium = Ticks(64, job.ticks.level / 30, bare=True)  # of an option, a few percent

        def prices(column: str) -> Floats:
            return table.numbers(column, False, True, ticks=premium, per_unit=on_rate)

        kinds = [job.quote_column] if job.quote_column else [k for k in KINDS if k in table]
        if "ask" in table and not job.quote_column:
            # Beside a two-sided market, a price column is a last trade, and may be stale.
            if "price" in kinds:
                self.note(f"{table.name}: the mid of bid and ask is used, not the price column.")
            kinds = [*(k for k in kinds if k not in ("price", "bid")), "bid"]
        if not kinds:
            raise InputError(
                f"{table.name}: there is no column of quotes. "
                "Add one of vol, normal_vol, price, forward_price, or bid and ask."
            )
        columns = {
            k: table.rates(k, vol_limit if k == "vol" else np.inf, False, True)
            if k in KINDS[:2] else prices(k)
            for k in kinds
        }  # fmt: skip
        bid = ask = np.full(len(table), np.nan)
        if "bid" in columns:
            bid, ask = columns["bid"], prices("ask")
            bid = np.where(np.isnan(bid) & ~np.isnan(ask), 0.0, bid)
            table.refuse(
                ~np.isnan(bid) & np.isnan(ask), "ask", "it is empty. Fill it, or remove the row."
            )
            table.refuse(bid < 0, "bid", "it is negative. Correct it, or remove the row.")
            table.refuse(ask < bid, "ask", "it is under the bid. Swap them, or remove the row.")
            columns["bid"] = (bid + ask) / 2
        values = np.array(list(columns.values()))
        filled = ~np.isnan(values)
        table.refuse(
            ~filled.any(axis=0), kinds[0], "the cell is empty. Fill it, or remove the row."
        )
        table.refuse(filled.sum(axis=0) > 1, None, f"it has more than one of {', '.join(kinds)}. "
                     "Choose one with the job key quote_column.")  # fmt: skip
        for k, column in columns.items():
            table.refuse(column < 0, k, "it is negative. Correct it, or remove the row.")
            if k in KINDS[:2]:
                table.refuse(column == 0, k, "it is zero. Correct it, or remove the row.")
        return QuoteValues(
            np.array(kinds)[filled.argmax(axis=0)], np.nansum(values, axis=0), bid, ask
        )


def repeated(values: Floats | Days) -> NDArray[np.bool_]:
    """Flags for the entries that equal an earlier one."""
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True, axis=0)[1])
