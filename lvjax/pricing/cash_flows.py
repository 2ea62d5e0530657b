"""Turns a book's products into times and cash flows, on the host, before any kernel sees them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from lvjax.errors import InputError, RowError, refuse_rows
from lvjax.io import cells
from lvjax.market.curve import par_periods
from lvjax.market.dates import days_at
from lvjax.market.dating import Dating, Legs, TradeDates, Written
from lvjax.market.periods import Periods
from lvjax.market.products import TIMES, USUAL, BondOption, Product, is_dated
from lvjax.numerics import xp
from lvjax.numerics.arrays import is_concrete, rows_of
from lvjax.pricing.batch import column, concrete


def checked(products: Sequence[Product], dates: TradeDates | None) -> list[Product]:
    """The products, checked, with their dates as years. Those that conventions govern keep theirs."""
    if not products:
        raise InputError("There is nothing to price. Give at least one product.")
    found = []
    for row, product in enumerate(products):
        governed = product.on_rate and dates is not None and dates.swaps is not None
        try:
            found.append(product if governed else _in_years(product, dates))
            found[-1].check(begun=governed)
        except InputError as error:
            raise RowError(row, str(error)) from None
    return found


def _in_years(product: Product, dates: TradeDates | None) -> Product:
    terms = vars(product)
    if written := [name for name in TIMES if is_dated(terms.get(name))]:
        try:
            times = [
                cells.years(cells.tidy(terms[name]), dates and dates.today) for name in written
            ]
        except ValueError as error:
            raise InputError(str(error)) from None
        changes: dict[str, Any] = dict(zip(written, times, strict=True))
        product = dataclasses.replace(product, **changes)
    if isinstance(product, BondOption) and product.start is None and dates and dates.issuer:
        if (expiry := concrete(product.expiry)) is None:
            raise InputError("its settlement follows its expiry, which is traced. Give its start.")
        day = days_at(dates.today, expiry)
        lag = (dates.issuer.settlement(day) - day).astype(float) / 365
        return dataclasses.replace(product, start=expiry + float(lag))
    return product


class CashFlows:
    """The periods of a book's swaps, swaptions and caps.

    With no conventions they are whole periods, and a caplet or a cap that names none has the
    length `accrual`.
    """

    def __init__(
        self, products: Sequence[Product], dates: TradeDates | None, accrual: float | None = None
    ) -> None:
        self.counts = np.ones(len(products), int)  # of each product's periods
        self.legs: dict[str, Legs] = {}  # for each kind of product, under conventions
        self.places = np.zeros(len(products), int)  # of each product among those of its kind
        self._products, self._periods = products, {}
        kinds: dict[str, list[int]] = {}
        for row, product in enumerate(products):
            kinds.setdefault(product.name, []).extend([row] * product.on_rate)
        for name, rows in ((name, rows) for name, rows in kinds.items() if rows):
            own = [products[row] for row in rows]
            try:
                if dates and dates.swaps:
                    self.legs[name] = _legs(name, own, dates.swaps)
                    periods = dates.swaps.periods(self.legs[name])
                    counts = (self.legs[name].floating > 0).sum(axis=1)
                else:
                    periods = _whole_periods(name, own, accrual)
                    counts = 1 if name == "caplet" else np.asarray(periods.weight).sum(axis=1)
            except RowError as error:
                raise RowError(rows[error.row], error.reason) from None
            self._periods[name], self.counts[rows] = periods, counts
            self.places[rows] = np.arange(len(rows))

    def periods(self, rows: Sequence[int], size: int | None = None) -> Periods | None:
        """Of these products, which are of one kind, with room for `size`; None if they have none."""
        if (table := self._periods.get(self._products[rows[0]].name)) is None:
            return None
        return rows_of(table, self.places[rows]).padded(size or self.counts[rows].max())

    def identity(self, row: int, count: int | None = None) -> object:
        """Equal for products whose periods are the same; with `count`, their first so many."""
        table = self._periods.get(self._products[row].name)
        if table is None or not is_concrete(table):
            return table and row
        place = self.places[row], slice(count or self.counts[row])
        return np.round([table.fixing[place], table.start[place], table.end[place]], 12).tobytes()


def _legs(name: str, products: list[Product], dating: Dating) -> Legs:
    terms = {key: [getattr(p, key, None) for p in products] for key in (*TIMES, "frequency")}
    terms["frequency"] = [None if given is USUAL else given for given in terms["frequency"]]
    if not all(is_concrete(terms[key]) for key in TIMES):
        traced = (not is_concrete([terms[key][n] for key in TIMES]) for n in range(len(products)))
        refuse_rows(traced, "under conventions its times are dates, so they cannot be traced.")
    return dating.legs(name, Written(**terms))


def _whole_periods(name: str, products: list[Product], accrual: float | None) -> Periods:
    frequencies = [getattr(p, "frequency", None) for p in products]
    if name == "swap":
        starts = column(products, "start")
        lives = column(products, "maturity") - starts
        refuse_rows(lives <= 0, "maturity is not after today. Correct it.")
        own = par_periods(np.asarray(lives), np.array(frequencies))
        return Periods.between(starts[:, None] + np.c_[own.start[:, 0], own.end])
    begun = [getattr(p, "start", None) is not None for p in products]
    refuse_rows(
        begun, "start needs conventions. Add them to the job, or give the first fixing as expiry."
    )
    expiry, lengths = column(products, "expiry"), [accrual or (f and 1 / f) for f in frequencies]
    if name == "caplet":
        ends = [None if accrual else getattr(p, "maturity", None) for p in products]
        refuse_rows([end is None and not length for end, length in zip(ends, lengths, strict=True)],
                "a caplet needs its period. Give maturity or frequency.")  # fmt: skip
        usual = expiry + np.array([length or 0.0 for length in lengths])
        given = np.array([end is not None for end in ends])
        return Periods.between(
            xp.stack([expiry, xp.where(given, column(products, "maturity"), usual)], axis=1)
        )
    refuse_rows(
        [not length for length in lengths], "a cap needs its payments a year. Give frequency."
    )
    if not is_concrete(expiry):
        traced = [not is_concrete(p.expiry) for p in products]
        refuse_rows(traced, "a schedule depends on its expiry, so that cannot be traced. Fix it.")
    maturity, length = column(products, "maturity"), np.array(lengths)
    periods = np.asarray((maturity - expiry) / length)
    counts = np.round(periods)
    broken = (counts < 1) | (np.abs(periods - counts) * length > 0.02 + 1e-3 * maturity)
    refuse_rows(broken, f"from expiry to maturity is {periods[broken.argmax()]:.3g} periods. Make it a "
            "whole number of them, or add conventions to the job.")  # fmt: skip
    return Periods.regular(expiry, length, counts)
