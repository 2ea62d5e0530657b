"""Tables of trades."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.io.cells import Ticks
from lvjax.io.reader import EXERCISES, TYPES
from lvjax.io.table import Conventions, Table, TableSource
from lvjax.market.products import PRODUCTS, BondFuture, CallableBond, Cap, Caplet, Product, Swap
from lvjax.market.units import RATE_LIMIT
from lvjax.numerics.arrays import Flags, Floats

_LEVELS = ("strike", "lower", "upper", "rebate")
_OF_CALLABLES = ("coupon", "spread", "clean_price")
_COLUMNS = (
    "id",
    "quantity",
    "product",
    "type",
    "expiry",
    "start",
    "maturity",
    "exercise",
    "knock",
    "frequency",
    *_OF_CALLABLES,
    *_LEVELS,
)
_TYPES = TYPES | {"cap": "call", "floor": "put", "pay": "payer", "receive": "receiver"}
_TYPES |= {"payer": "payer", "receiver": "receiver"}
_KNOCKS = {"in": "in", "out": "out", "knock-in": "in", "knock-out": "out", "ki": "in", "ko": "out"}
_ABOUT_A_BARRIER = re.compile(r"barrier|knock|(?<![a-z])k[io](?![a-z])", re.IGNORECASE)


TradeSource = Product | Sequence[Product] | TableSource


class Trades(NamedTuple):
    """A book. `places` say where each trade came from, for messages."""

    ids: list[str]
    quantities: Floats
    products: list[Product]
    places: list[str]
    notes: list[str]


def read_trades(source: TradeSource, conventions: Conventions) -> Trades:
    """A book from a file, a DataFrame, a dict of columns, a product or a list of products."""
    listed = [source] if isinstance(source, Product) else source
    if isinstance(listed, list | tuple) and all(isinstance(p, Product) for p in listed):
        ids = [str(n) for n in range(len(listed))]
        return Trades(ids, np.ones(len(ids)), list(listed), [f"Product {n}" for n in ids], [])
    table = Table(source, "trades", _COLUMNS, conventions)
    # Ignoring such a column would price a barrier option as a plain one.
    if unread := next(filter(_ABOUT_A_BARRIER.search, table.ignored), None):
        raise InputError(
            f"{table.name}: the column '{unread}' is unknown. Give a barrier's level in 'lower' or "
            "'upper', and in or out in 'knock'; then remove this column."
        )
    table.fill("product", "option")
    names = table.words("product", {name: name for name in PRODUCTS})
    kinds = [PRODUCTS[str(name)] for name in names]

    def unused_by(term: str) -> list[bool]:
        return [term not in kind.__dataclass_fields__ for kind in kinds]

    def begun(starts: Iterable[object]) -> Flags:
        """Which trades are placed by their start, and need no expiry."""
        given = (start is not None and start == start for start in starts)
        pairs = zip(kinds, given, strict=True)
        return np.array(
            [kind in (Swap, BondFuture) or (has and kind in (Cap, Caplet)) for kind, has in pairs]
        )

    def times(column: str, required: ArrayLike, gaps: ArrayLike) -> Iterable[object]:
        """Years; but under conventions a product on a rate keeps its dates and tenors."""
        on_rate = [conventions.dated and kind.on_rate for kind in kinds]
        years = [] if all(on_rate) else table.times(column, required, gaps).tolist()
        written = table.terms(column, required, gaps) if any(on_rate) else []
        return [(written if dated else years)[n] for n, dated in enumerate(on_rate)]

    terms: dict[str, Any] = {name: _levels(table, name, kinds) for name in _LEVELS} | {
        "frequency": table.numbers("frequency", False, unused_by("frequency")),
        "start": (starts := times("start", False, unused_by("start"))),
        "expiry": times("expiry", ~begun(starts), [kind is Swap for kind in kinds]),
        "maturity": times("maturity", False, unused_by("maturity")),
        "type": table.words("type", _TYPES, [kind is not BondFuture for kind in kinds]),
        "exercise": table.words("exercise", EXERCISES | {"bermudan": "bermudan", "b": "bermudan"}),
        "knock": table.words("knock", _KNOCKS),
    }
    if CallableBond in kinds:
        terms |= {
            key: table.rates(key, RATE_LIMIT, False, unused_by(key)) for key in _OF_CALLABLES[:2]
        }
        terms["clean_price"] = table.numbers("clean_price", False, True, ticks=Ticks(cash=True))
    products = [
        _product(table, i, kind, {key: column[i] for key, column in terms.items()})
        for i, kind in enumerate(kinds)
    ]
    labels = table.read("id", lambda c: f"{c:.15g}" if isinstance(c, float) else str(c), False)
    ids = [(label or "").strip() or str(n) for n, label in enumerate(labels, 1)]
    quantities = np.nan_to_num(table.numbers("quantity", required=False), nan=1.0)
    places = [
        f"{table.name}, row {row} ({label})" for row, label in zip(table.rows, ids, strict=True)
    ]
    return Trades(ids, quantities, products, places, table.notes)


def _levels(table: Table, column: str, kinds: list[type[Product]]) -> Floats:
    """A column in each product's own units: a rate, a cash bond's price, or the job's underlying."""
    own = table.conventions.ticks
    required = np.array([column == "strike" and kind is not BondFuture for kind in kinds])
    on_rate = np.array([kind.on_rate for kind in kinds])
    on_bond = np.array(["bond" in kind.name for kind in kinds])
    levels = np.full(len(table), np.nan)
    for rows, ticks in ((on_rate, None), (on_bond, Ticks(cash=True)), (~on_rate & ~on_bond, own)):
        if rows.any():
            part = table if rows.all() else table.only(rows, column)
            levels[rows] = part.numbers(column, required[rows], ticks=ticks, per_unit=ticks is None)
    reason = 'it is over 100% for a rate. Was percent meant? Write it like "4.2%" or 0.042.'
    table.refuse(on_rate & (np.abs(levels) >= 1) & (column != "rebate"), column, reason)
    return levels


def _product(table: Table, index: int, kind: type[Product], cells: dict[str, Any]) -> Product:
    given = {key: cell for key, cell in cells.items() if cell is not None and cell == cell}
    fields = dataclasses.fields(kind)
    if kind is Swap and "expiry" in given:  # it can only mean the start
        given.setdefault("start", given.pop("expiry"))
    elif kind in (Cap, Caplet):
        given.setdefault("expiry", 0.0)
    for field in fields:
        if field.name not in given and field.default is dataclasses.MISSING:
            raise table.fault(index, field.name, f"a {kind.name} needs it. Fill it in.")
    if "knock" in given and not given.keys() & {"lower", "upper"}:
        raise table.fault(index, "knock", "there is no barrier. Give lower or upper.")
    names = {field.name for field in fields}
    for name in sorted(given.keys() - names):
        table.notes.append(
            f"{table.name}, row {table.rows[index]}: a {kind.name} does not use {name}."
        )
    return kind(**{name: given[name] for name in names & given.keys()})
