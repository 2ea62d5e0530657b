"""Finds the table in a file: its separator, header, body and footer."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from lvjax.errors import InputError
from lvjax.io import cells, files, workbooks
from lvjax.io.cells import Cell

MOST_ROWS = 1_000_000
_TOP = 60  # rows searched for the header
_ALIASES = {
    "expiry": "expiration expirationdate expirydate exp t ttm optionexpiry timetomaturity",
    "strike": "k strikeprice exerciseprice",
    "type": "cp callput putcall pc optiontype right",
    "vol": "iv impliedvol impliedvolatility volatility blackvol lognormalvol sigma",
    "normal_vol": "nvol bpvol bacheliervol normalvolatility",
    "price": "premium settle settlement settlementprice mid optionprice",
    "bid": "bidprice",
    "ask": "offer askprice",
    "id": "tradeid name label",
    "quantity": "qty",
    "exercise": "style exercisestyle",
    "lower": "lowerbarrier",
    "upper": "upperbarrier",
    "frequency": "freq",
    "time": "date tenor maturity term years t expiry",
    "zero_rate": "zero spotrate",
    "discount": "df discountfactor",
    "par_rate": "par swaprate paryield",
    "tenor": "term length",
    "forward": "fwd forwardrate",
    "date": "day observationdate effectivedate fixingdate 基準日",
    "rate": "fixing value sofr estr sonia tona euribor",
    "future": "futures futureprice futuresprice underlying underlyingprice",
    "month": "contractmonth deliverymonth",
    "coupon": "cpn couponrate",
    "maturity": "maturitydate",
    "issued": "issuedate dateddate accrualstart",
    "conversion_factor": "cf factor pricefactor",
    "start": "startdate effective effectivedate",
}
_UNIT = re.compile(r"[ _(\[]*(?:in )?(%|(?<![a-z])(?:pct|percent|bps?))[)\]]?$")
# What a row of units may hold. Days and months are left out: they would change a time's meaning.
_UNIT_WORD = re.compile(
    r"[(\[]?(in )?(%|pct|percent|bps?|y|yrs?|years?|decimals?|points?|pts|price|per 100|units?|"
    r"date|text|number|[$€£¥]|usd|eur|gbp|jpy|chf|[ymd]+([-/.][ymd]+){2})( p\.?a\.?)?[)\]]?"
)


class Grid(NamedTuple):
    """A header, and the rows under it with their numbers in the file."""

    header: list[Cell]
    rows: list[tuple[int, list[Cell]]]
    separator: str | None = None
    guessed_code_page: str | None = None
    units: tuple[float | None, ...] = ()  # from a row of units under the header

    def column(self, at: int) -> list[Cell]:
        """The cells under one header."""
        return [row[at] for _, row in self.rows]

    def unit(self, at: int) -> float | None:
        """What a column's header, or the row of units, says to divide its numbers by."""
        own = None if is_number(self.header[at]) else header_unit(self.header[at])
        return own or (self.units[at] if at < len(self.units) else None)


def column_name(cell: Cell, known: Collection[str]) -> str | None:
    """The known column that a header names, whatever its case, spacing and unit."""
    text = re.sub(r"\((years?|yrs?|y)\)", "", _UNIT.sub("", str(cell).lower()))
    word = re.sub(r"[\W_]", "", text)
    exact = (name for name in known if word == name.replace("_", ""))
    usual = (name for name in known if word in _ALIASES.get(name, "").split())
    return next(exact, None) or next(usual, None)


def header_unit(cell: Cell) -> float | None:
    """What a header such as `vol (%)` says to divide its numbers by."""
    unit = _UNIT.search(re.sub(r" p\.?a\.?", "", str(cell).lower()))
    return None if unit is None else 1e4 if unit[1].startswith("b") else 100.0


def is_time(cell: Cell) -> bool:
    """Whether a cell is a tenor or a date."""
    try:
        return cells.tenor(cell) is not None or cells.calendar_date(cell) is not None
    except ValueError as error:
        return "could be" in str(error)


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number."""
    try:
        cells.number(cell)
    except ValueError:
        return False
    return True


def is_filled(cell: Cell) -> bool:
    """Whether a cell is neither empty nor a mark for a missing value."""
    return cell is not None and not cells.is_gap(cell)


def is_at_the_money(cell: Cell) -> bool:
    """Whether a cell stands for the strike at the money."""
    return isinstance(cell, str) and cell.lower() in ("atm", "atmf")


def is_label(cell: Cell) -> bool:
    """Whether a cell can head a row or a column of a matrix."""
    return is_number(cell) or is_time(cell) or is_at_the_money(cell)


def is_remarks(column: Iterable[Cell]) -> bool:
    """Whether a column holds words and no value."""
    filled = [cell for cell in column if is_filled(cell)]
    return bool(filled) and not any(is_number(cell) or cells.is_error(cell) for cell in filled)


def _score(row: list[Cell], known: Collection[str], wide: bool) -> float:
    """How much a row looks like the header: its known names, or else a matrix's labels."""
    filled = [cell for cell in map(cells.tidy, row[:500]) if is_filled(cell)]
    worded = (cell for cell in filled if any(map(str.isalpha, str(cell))))
    names = len({column_name(cell, known) for cell in worded} - {None})
    corner = cells.tidy(row[0]) if row else None
    if wide and names < 2 and len(filled) > 1 and not (is_number(corner) or is_time(corner)):
        labels = filled if corner is None else filled[1:]
        if sum(map(is_label, labels)) > 0.6 * len(labels):
            return 1.2 + 0.3 * names
    # A matrix may have its column of labels on the right, and then its header opens with a number.
    if wide and names == 1 and len(filled) > 2 and all(map(is_label, filled[:-1])):
        return 1.5 if column_name(filled[-1], known) in ("expiry", "maturity", "strike") else 1
    return names


def _records(text: str, separator: str, name: str) -> Iterator[tuple[int, list[Cell]]]:
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, list(row)
    except csv.Error:
        raise InputError(
            f"{name}, row {reader.line_num}: a cell never ends. Close its quote."
        ) from None


def read_grid(path: Path, known: Collection[str], wide: bool, encoding: str | None) -> Grid:
    """The table in a text file or a workbook. `book.xlsx#Sheet` names a sheet."""
    file, _, sheet = path.name.rpartition("#")
    file, sheet = (file, sheet) if file and not path.exists() else (path.name, "")
    data, name = files.read_bytes(path.with_name(file) if sheet else path), str(path)

    def best(rows: Iterable[tuple[int, list[Cell]]]) -> tuple[float, int]:
        scores = [(_score(row, known, wide), -n) for n, row in itertools.islice(rows, _TOP)]
        return max(scores, default=(0, 0))

    rows: Iterator[tuple[int, list[Cell]]]
    if workbooks.is_workbook(data):
        book = workbooks.sheets(data, name)
        ranks = {key: best(book[key]) for key in book if sheet in ("", key)}
        tops = [key for key in ranks if ranks[key][0] == max(ranks.values())[0]]
        if len(tops) != 1:
            raise InputError(
                f"{name}: it is not clear which sheet to read. "
                f"Write {file}#SHEET with one of: {', '.join(tops or book)}."
            )
        separator, (score, line), rows = None, ranks[tops[0]], iter(book[tops[0]])
    else:
        text = files.decode(data, name, encoding)
        if text.count("\n") > MOST_ROWS + _TOP:
            raise InputError(f"{name}: it is over the limit of {MOST_ROWS:,} rows. Split it.")
        ranks = {mark: best(_records(text[:50_000], mark, name)) for mark in ",;\t|"}
        if max(ranks.values())[0] <= 1:
            ranks[" "] = best(_records(text[:50_000], " ", name))
        separator = max(ranks, key=lambda mark: ranks[mark][0])
        (score, line), rows = ranks[separator], _records(text, separator, name)
    if not score:
        raise InputError(f"{name}: no header row was found. Name the columns: {', '.join(known)}.")
    (_, header), *body = ((n, row) for n, row in rows if n >= -line)
    guess = files.guessed_code_page(data, encoding) if separator else None
    return Grid(header, body, separator, guess)


def trim(grid: Grid, name: str, notes: list[str]) -> Grid:
    """Drop empty rows and repeated headers; drop comments and footers with a note."""
    header = [cells.tidy(cell) for cell in grid.header]
    rows = []
    for number, raw in grid.rows:
        row = [cells.tidy(cell) for cell in raw]
        blank = (cell is None or (cells.is_gap(cell) and not cells.is_error(cell)) for cell in row)
        if not all(blank) and row != header:
            rows.append((number, row + [None] * (len(header) - len(row))))
    if broken := next(filter(cells.is_error, header), None):
        raise InputError(f"{name}: a header holds the error {broken}. Name that column.")
    units: tuple[float | None, ...] = ()
    words = [str(c).lower() for c in rows[0][1] if is_filled(c)] if rows else []
    if len(rows) > 1 and words and all(map(_UNIT_WORD.fullmatch, words)):
        units = tuple(map(header_unit, rows.pop(0)[1]))

    def is_prose(row: list[Cell], last: bool) -> bool:
        if not (last or any(str(cell)[0] == "#" for cell in row)) or any(map(cells.is_error, row)):
            return False
        first, *rest = (cell for cell in row if is_filled(cell))
        if not isinstance(first, str) or is_number(first) or is_time(first):
            return False
        worded = not any(is_number(cell) or is_time(cell) for cell in rest)
        if first.startswith("#") and worded:
            return True
        return last and (first.lower() in ("total", "totals", "sum") or (worded and len(rest) < 2))

    kept: list[tuple[int, list[Cell]]] = []
    for number, row in reversed(rows):
        if is_prose(row, last=not kept):
            notes.append(f"{name}, row {number} is read as a comment or a footer, not as data.")
        elif any(cell is not None for cell in row[len(header) :]):
            raise InputError(
                f"{name}, row {number}: it has more cells than the header. "
                "Remove the extra ones, or quote a cell that holds the separator."
            )
        else:
            kept.append((number, row))
    if not kept:
        raise InputError(f"{name}: there are no rows under the header. Add at least one.")
    return Grid(header, kept[::-1], grid.separator, units=units)
