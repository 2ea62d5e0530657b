"""The Japan Exchange Group's daily file of settlement prices, which mixes all its products."""

import re
from datetime import date
from pathlib import Path

from lvjax.errors import InputError
from lvjax.io import cells, layout
from lvjax.io.cells import Cell
from lvjax.market.exchanges import quarterly

_COLUMNS = ("issue_name", "contract_month", "strike_price", "settlement_price")
_NAME = re.compile(r"(CAL|PUT|FUT)_JBL_(\d\d)(\d\d)(\d\d)(_.*)?")


def jgb_options(
    path: Path, encoding: str | None, today: date | None
) -> tuple[layout.Grid, str] | None:
    """The options on the ten-year JGB future, and a sentence on what was left; None for another file.

    The file's `Underlying Price` can be the wrong future's for a serial month, and is not read. Each
    option takes the settlement price in its future's own row.
    """
    try:
        grid = layout.read_grid(path, _COLUMNS, False, encoding)
    except InputError:  # the table's own reader says what is wrong
        return None
    names = [layout.column_name(cells.tidy(cell), _COLUMNS) for cell in grid.header]
    if not set(_COLUMNS) <= set(names):
        return None
    places, futures, options, left = [names.index(name) for name in _COLUMNS], {}, [], []
    for number, row in grid.rows:
        if len(row) <= places[0] or not (parts := _NAME.fullmatch(str(row[places[0]]).strip())):
            continue
        named, strike, price = (cells.tidy(row[at]) if at < len(row) else None for at in places[1:])
        try:
            month = cells.month(named, today)
            expiry = date(2000 + int(parts[2]), int(parts[3]), int(parts[4]))
        except ValueError as error:
            raise InputError(f"{path}, row {number}: {error}") from None
        if parts[1] == "FUT":
            futures[month] = price
        elif layout.is_filled(price) and expiry != today:
            options.append((number, [expiry, month, parts[1][0], strike, price]))
        else:
            left.append(str(number))
    if not options:
        raise InputError(f"{path}: it holds no option on the ten-year JGB future. Check the file.")
    header: list[Cell] = ["expiry", "month", "type", "strike", "price", "future"]
    rows = [(number, [*row, futures.get(quarterly(row[1]))]) for number, row in options]  # type: ignore[arg-type]
    note = f"{path}: these options expire today or have no price, and are left out: row {', '.join(left)}."
    return layout.Grid(header, rows, grid.separator), note * bool(left)
