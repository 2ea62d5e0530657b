"""Reads the parts that jobs share, and keeps what it read so that a fit can be saved."""

import os
from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from lvjax.calibration.curve import fit_nelson_siegel
from lvjax.errors import InputError
from lvjax.io.schema import RATE_LIMIT, BondSection, CurveSection, Job, QuotedJob
from lvjax.io.table import Conventions, Table
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.market.quotes import Quotes
from lvjax.numerics.arrays import Floats
from lvjax.numerics.draws import Sampling

MOST_QUOTES = 5000
MOST_EXPIRIES = 200
KINDS = ("vol", "normal_vol", "price", "forward_price", "bid")
TYPES = {"call": "call", "c": "call", "1": "call", "put": "put", "p": "put", "-1": "put"}
EXERCISES = {"european": "european", "e": "european", "american": "american", "a": "american"}


def conventions_of(job: Job, saved: bool = False) -> Conventions:
    """How the job says to read its tables."""
    unit = {"decimal": None, "percent": 100.0, "bp": 1e4}[job.unit]
    files = job.files
    return Conventions(
        job.valuation_date, unit, files.decimal, files.date_order, files.encoding, saved
    )


class Reader:
    """The tables, curves and bond of one job."""

    def __init__(self, job: Job, name: str, folder: Path, saved: bool) -> None:
        self.job, self.name, self.folder = job, name, folder
        self.conventions = conventions_of(job, saved)
        self._tables: dict[str, Table] = {}
        self._notes: list[str] = []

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

    def snapshot(self) -> dict[str, Any]:
        """The job with its defaults spelt out and its tables inline."""
        document = self.job.model_dump(by_alias=True, exclude_none=True)
        for key, table in self._tables.items():
            section, _, last = key.rpartition(".")
            (document[section] if section else document)[last] = table.parsed
        return document

    def table(self, key: str, source: Any, known: Collection[str], **shape: Any) -> Table:
        """The table that the job's `key` names or holds."""
        if isinstance(source, str | os.PathLike):
            source = self.folder / source
        self._tables[key] = Table(source, key, known, self.conventions, **shape)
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
        return Bond.regular(section.coupon, matures, section.frequency, self.job.valuation_date)

    def curve(self, section: CurveSection | None, key: str = "curve") -> Curve:
        """A flat curve, or one through a table's zero rates, discount factors or par rates."""
        if section is None or (section.rate is None) == (section.file is None):
            raise self.fault(key, f"give [{key}] with exactly one of rate and file.")
        if section.rate is not None:
            return Curve.flat(section.rate)
        kinds = ("zero_rate", "discount", "par_rate")
        table = self.table(f"{key}.file", section.file, ("time", *kinds))
        given = [kind for kind in kinds if kind in table]
        if len(given) != 1:
            raise InputError(f"{table.name}: give exactly one of the columns {', '.join(kinds)}.")
        times: Any = table.times("time")
        table.refuse(times < 0, "time", "it is before today. Remove the row.")
        table.refuse(repeated(times), "time", "it appears twice. Remove one of the rows.")
        table.refuse(np.arange(len(times)) >= 20_000, None, "a curve has at most 20,000 pillars.")
        values: Any = table.rates(given[0], RATE_LIMIT) if given != ["discount"] else None
        if values is None:
            values = table.numbers("discount")
            table.refuse((values <= 0) | (values > 3), "discount", "give a factor near or under 1.")
        if section.fit == "nelson-siegel":
            if given != ["par_rate"] or len(times) < 4 or times.min() == 0:
                raise self.fault(
                    f"{key}.fit", "Nelson-Siegel needs a par_rate at four or more later times."
                )
            curve, miss = fit_nelson_siegel(times, values, section.frequency)
            self.note(
                f"{table.name}: the Nelson-Siegel curve misses by at most {1e4 * miss:.2g} bp."
            )
            return curve
        try:
            if given == ["par_rate"]:
                return Curve.from_par_rates(times, values, section.frequency)
            return (Curve.from_discounts if given == ["discount"] else Curve.from_zero_rates)(
                times, values
            )
        except InputError as error:
            raise InputError(f"{table.name}: {error}") from None

    def option_quotes(self, job: QuotedJob, vol_limit: float, american: bool = False) -> Quotes:
        """Quotes of options on a positive underlying. `american` is the style of rows with none."""
        known = ("expiry", "strike", "type", "exercise", *KINDS, "ask")
        wide = ("expiry", "strike", job.quote_column or "vol")
        table = self.table("quotes", job.quotes, known, wide=wide)
        table.split_suffix("strike", "CP", "type")
        expiry, strike = self.expiries(table, job), table.numbers("strike", ticks=32)
        table.refuse(strike <= 0, "strike", "it must be positive, as this underlying is. Zero and "
                     "negative strikes need a rate model with normal or shifted volatilities.")  # fmt: skip
        sign = np.array(
            [{"call": 1.0, "put": -1.0, None: 0.0}[w] for w in table.words("type", TYPES)]
        )
        kind, value, bid, ask = self.quote_values(table, job, vol_limit)
        priced = ~np.isin(kind, KINDS[:2])
        table.refuse(priced & (sign == 0), "type", "a price needs its type. Write call or put.")
        styles = table.words("exercise", EXERCISES)
        early = np.array([american if style is None else style == "american" for style in styles])
        return Quotes(table.name, table.rows, expiry, strike, sign, kind, value, bid, ask, early)

    def expiries(self, table: Table, job: QuotedJob) -> Floats:
        """The quotes' expiries, which must lie ahead."""
        if job.expiry is not None:
            table.fill("expiry", job.expiry)
        elif "expiry" not in table.columns:
            raise InputError(
                f"{table.name}: there is no column 'expiry'. Add it, or the job key expiry."
            )
        expiry = table.times("expiry")
        table.refuse(expiry < 1e-6, "expiry", "it is not after today. Remove the row.")
        if len(expiry) > MOST_QUOTES or len(np.unique(expiry)) > MOST_EXPIRIES:
            limits = f"{MOST_QUOTES:,} quotes or {MOST_EXPIRIES} expiries"
            raise InputError(f"{table.name}: it is over the limit of {limits}. Split it.")
        return expiry

    def quote_values(self, table: Table, job: QuotedJob, vol_limit: float) -> tuple[Any, ...]:
        """Each row's kind of quote, its value, and its bid and ask."""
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
            k: table.rates(k, vol_limit if k == "vol" else np.inf, False)
            if k in KINDS[:2] else table.numbers(k, False, ticks=64)
            for k in kinds
        }  # fmt: skip
        bid = ask = np.full(len(table), np.nan)
        if "bid" in columns:
            bid, ask = columns["bid"], table.numbers("ask", False, ticks=64)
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
        return np.array(kinds)[filled.argmax(axis=0)], np.nansum(values, axis=0), bid, ask


def repeated(values: Any) -> Any:
    """Flags for the entries that equal an earlier one."""
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True, axis=0)[1])
