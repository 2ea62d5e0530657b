"""The one table reader, for quotes, curves, trades and histories."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lvjax.errors import InputError, RowError, suggest
from lvjax.io import cells, layout, reshape
from lvjax.io.cells import Cell
from lvjax.market.units import VOL_LIMIT
from lvjax.numerics.arrays import Floats

T = TypeVar("T")


class Frame(Protocol):
    """A DataFrame or a dict of columns."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


TableSource = str | os.PathLike[str] | Frame | Sequence[Mapping[str, object]]


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What the job says about its tables. A `saved` table is in plain decimals and was checked.

    `ticks` is how to read a price of the job's underlying.
    """

    today: date | None = None
    unit: float | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    saved: bool = False
    ticks: cells.Ticks = dataclasses.field(default_factory=cells.Ticks)
    intraday: float = 0.0  # years from the time of valuation to that at which options expire
    dated: bool = False  # whether a market's conventions turn tenors into dates


class Table:
    """Columns under their standard names, parsed on demand with errors that name the cell.

    `parsed` keeps each column that was read, in plain form, which is how a saved model holds it.
    With `wide`, a matrix is unfolded into the columns `wide` names: down, across and value. With
    `series`, every header that is not known is kept as a column of its own.
    """

    def __init__(
        self,
        source: object,
        name: str,
        known: Collection[str],
        conventions: Conventions,
        wide: tuple[str, str, str] | None = None,
        series: bool = False,
    ) -> None:
        self.conventions, self.name = conventions, name
        self.notes: list[str] = []
        self.ignored: list[str] = []  # the headers of columns that hold something but are not known
        if isinstance(source, str | os.PathLike):
            self.name = str(source)
            grid = layout.read_grid(Path(source), known, bool(wide) or series, conventions.encoding)
        elif isinstance(source, layout.Grid):
            grid = source
        else:
            grid = _in_memory(source, name, known)
        written, guess = dict(grid.rows), grid.guessed_code_page
        grid = layout.trim(grid, self.name, self.notes)
        matrix = wide and reshape.as_matrix(grid, known, wide[:2])
        self.was_matrix = bool(matrix)
        if wide and matrix:
            grid = reshape.unfold(matrix, self.name, known, wide, self.notes)
        elif {"type", "bid"} <= set(known):
            grid = reshape.stack_sides(grid, self.name, known, self.notes)
        names = [layout.column_name(cell, known) for cell in grid.header]
        self.rows = np.array([number for number, _ in grid.rows])
        self._cells: dict[str, list[Cell]] = {}
        self._units: dict[str, float | None] = {}
        self._take_columns(grid, names, known, series)
        if "id" in names:  # a label is kept as it was typed, even if it reads as "NA"
            at = names.index("id")
            self._cells["id"] = [[*written[n], *[""] * len(names)][at] for n in self.rows]
            if guess and not "".join(map(str, self._cells["id"])).isascii():
                self.notes.append(
                    f"{self.name} is not Unicode, so its ids are read as {guess}. "
                    "If they look wrong, set files.encoding in the job."
                )
        numeric = (cell for key, column in self._cells.items() if key != "id" for cell in column)
        self._mark = conventions.decimal or cells.decimal_mark(numeric)
        if self._mark is None and grid.separator != ";":
            commas = any("," in str(cell) for column in self._cells.values() for cell in column)
            self._mark = None if commas else "."
        everything = (cell for column in self._cells.values() for cell in column)
        self._order = conventions.date_order or cells.date_order(everything)
        self.parsed: dict[str, list[Any]] = {"#row": self.rows.tolist()}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        given = self._cells.get(column, ())
        return any(cell is not None and not cells.is_gap(cell) for cell in given)

    @property
    def columns(self) -> list[str]:
        """The columns that were recognised or kept, in the file's order."""
        return list(self._cells)

    def fault(self, index: int, column: str | None, reason: str) -> InputError:
        """An error that names the file, the row and the column."""
        place = f"{self.name}, row {self.rows[index]}" + (f", column {column}" if column else "")
        return InputError(f"{place}: {reason}")

    def refuse(self, bad: ArrayLike, column: str | None, reason: str) -> None:
        """Raise for the first row flagged in `bad`."""
        if np.any(bad):
            raise self.fault(int(np.argmax(bad)), column, reason)

    def fill(self, column: str, value: Cell, rows: ArrayLike = True) -> None:
        """Put `value` in a column's empty cells, or in those of the flagged `rows`."""
        given = self._cells.get(column, [None] * len(self))
        pairs = zip(given, np.broadcast_to(rows, len(self)), strict=True)
        self._cells[column] = [value if cell is None and chosen else cell for cell, chosen in pairs]

    def only(self, rows: NDArray[np.bool_], column: str) -> "Table":
        """Some rows of one column, for a column whose rows are not all read alike."""
        part = copy.copy(self)
        part.rows, part.parsed = self.rows[rows], {}
        part._cells = {
            k: list(itertools.compress(v, rows)) for k, v in self._cells.items() if k == column
        }
        return part

    def split_suffix(self, column: str, letters: str, into: str) -> None:
        """Move a trailing letter, as in the strike `112.75C`, to the column `into`."""
        self.fill(into, None)
        for i, cell in enumerate(self._cells.get(column, ())):
            if parts := re.fullmatch(rf"(.*[\d+]) ?([{letters}])", str(cell), re.IGNORECASE):
                self._cells[column][i] = parts[1]
                self._cells[into][i] = self._cells[into][i] or parts[2]

    def take_at_the_money(self, column: str) -> NDArray[np.bool_]:
        """Which of a column's cells say ATM. They are emptied."""
        given = self._cells.get(column, [None] * len(self))
        found = np.array([layout.is_at_the_money(cell) for cell in given])
        if found.any():
            self._cells[column] = [None if atm else c for c, atm in zip(given, found, strict=True)]
        return found

    def read(
        self,
        column: str,
        parse: Callable[[Cell], T],
        required: ArrayLike = True,
        gaps: ArrayLike = False,
    ) -> list[T | None]:
        """Parse each cell. An empty one is None, or an error in a row where it is `required`.

        A cell that is marked as missing counts as empty only where `gaps` are allowed, which is
        never where a default would stand in for it.
        """
        if np.any(required) and column not in self._cells:
            raise InputError(f"{self.name}: there is no column '{column}'. Add it to the header.")
        values: list[T | None] = []
        parse = functools.lru_cache(None, typed=True)(parse)  # a column repeats itself
        needed, optional = (np.broadcast_to(x, len(self)).tolist() for x in (required, gaps))
        for index, cell in enumerate(self._cells.get(column, [None] * len(self))):
            cell = None if optional[index] and cells.is_gap(cell) else cell
            if cell is None and needed[index]:
                raise self.fault(index, column, "the cell is empty. Fill it, or remove the row.")
            try:
                values.append(None if cell is None else parse(cell))
            except ValueError as error:
                raise self.fault(index, column, _unreadable(cell) or str(error)) from None
        if column in self:
            self.parsed[column] = values
        return values

    def numbers(
        self, column: str, required: ArrayLike = True, gaps: ArrayLike = False, *,
        ticks: cells.Ticks | None = None, per_unit: bool = False,
    ) -> Floats:  # fmt: skip
        """Plain numbers, NaN where empty. `ticks` allows prices in 32nds or 64ths.

        Numbers that are `per_unit` of notional take the unit that their header names.
        """
        unit = (per_unit and self._units.get(column)) or 1.0
        if ticks and ticks.bare:
            # An apostrophe before any other number shows that it is there only to force text.
            marked = [c for c in self._cells.get(column, ()) if isinstance(c, str) and c[0] == "'"]
            ticks = ticks._replace(bare=all(re.fullmatch(r"'\d{1,3}\+?", c) for c in marked))

        def parse(cell: Cell) -> float:
            if ticks and ticks.bare and str(cell).lower() in ("cab", "cabinet"):
                return 0.0  # the token price at which a worthless option is closed
            value, named = cells.number(cell, self._mark, ticks)
            return value if named else value / unit

        return np.array(self.read(column, parse, required, gaps), float)

    def rates(
        self, column: str, limit: float, required: ArrayLike = True, gaps: ArrayLike = False
    ) -> Floats:
        """Rates or volatilities as decimals; one above `limit` must name its unit."""
        unit = None if self.conventions.saved else self._units.get(column) or self.conventions.unit

        def mark(cell: cells.Cell) -> str | None:
            """Only in basis points can a rate run to thousands."""
            if self._mark or unit == 1e4 or "b" in str(cell).lower():
                return self._mark
            return "," if "," in str(cell) else "."

        def within(most: float) -> Floats:
            found = self.read(
                column, lambda c: cells.scaled(c, most, mark(c), unit), required, gaps
            )
            return np.array(found, float)

        values = within(np.inf)
        if self.conventions.saved or not (np.abs(values) > limit).any():
            return values
        # A short option's far wing can pass the limit in a column that is plainly in decimals.
        wing = limit == VOL_LIMIT and np.nanmedian(values) < limit / 2
        return within(2.5 * limit if wing else limit)

    def times(
        self,
        column: str,
        required: ArrayLike = True,
        gaps: ArrayLike = False,
        *,
        span: bool = False,
    ) -> Floats:
        """Years from today; with `span`, lengths of time that no calendar applies to."""
        today = None if span else self.conventions.today
        terms = today, self._mark, self._order, self.conventions.intraday * (column == "expiry")
        return np.array(self.read(column, lambda c: cells.years(c, *terms), required, gaps), float)

    def months(self, column: str) -> list[date | None]:
        """The first days of months."""
        today = self.conventions.today
        return self.read(column, lambda c: cells.month(c, today, self._order), False)

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds values, and not only words."""
        return column in self and not all(
            isinstance(cell, str) and cell[0].isalpha() for cell in self._cells[column] if cell
        )

    def terms(self, column: str, required: ArrayLike = True, gaps: ArrayLike = False) -> list[Any]:
        """Dates, tenors or years, as they were written, for conventions to turn into days."""
        today = self.conventions.today
        return self.read(
            column, lambda c: cells.term(c, today, self._mark, self._order), required, gaps
        )

    def days(self, column: str, required: bool = True, gaps: bool = False) -> list[Any]:
        """Calendar dates."""

        def day(cell: Cell) -> date:
            if (found := cells.any_date(cell, self._order)) is None:
                raise ValueError(f"'{str(cell)[:40]}' is not a date. Write it like 2024-11-22.")
            return found

        return self.read(column, day, required, gaps)

    @contextlib.contextmanager
    def naming_rows(self, index: Sequence[int] | NDArray[np.int_] | None = None) -> Iterator[None]:
        """Turn a `RowError` about the table's rows, or those at `index`, into one that names the row."""
        try:
            yield
        except RowError as error:
            at = error.row if index is None else index[error.row]
            raise self.fault(at, None, error.reason) from None

    def dates(self, column: str) -> list[Any]:
        """Calendar dates, or numbers of years where the cells are numbers."""
        return self.read(
            column, lambda c: cells.any_date(c, self._order) or cells.years(c, None, self._mark)
        )

    def words(
        self,
        column: str,
        meanings: Mapping[str, str],
        required: ArrayLike = False,
        gaps: ArrayLike = False,
    ) -> list[str | None]:
        """Each cell's meaning, whatever its case."""

        def meaning(cell: Cell) -> str:
            word = re.sub(
                "[ _]", "-", f"{cell:g}" if isinstance(cell, float) else str(cell).lower()
            )
            if word not in meanings:
                raise ValueError(
                    f"'{word[:40]}' is not known. {suggest(word, {*meanings.values()})}"
                )
            return meanings[word]

        return self.read(column, meaning, required, gaps)

    def _take_columns(
        self, grid: layout.Grid, names: list[Any], known: Collection[str], series: bool
    ) -> None:
        for at, (cell, name) in enumerate(zip(grid.header, names, strict=True)):
            column = grid.column(at)
            remarks = series and not layout.is_time(cell) and layout.is_remarks(column)
            if series and name is None and cell is not None and not remarks:
                name = str(cell)
            if name in self._cells:
                raise InputError(f"{self.name}: two columns mean '{name}'. Remove or rename one.")
            if name is not None:
                self._cells[name], self._units[name] = column, grid.unit(at)
            elif near := get_close_matches(str(cell).lower(), set(known) - set(names), 1, 0.8):
                raise InputError(
                    f"{self.name}: the column '{cell}' is unknown. Did you mean '{near[0]}'?"
                )
            elif any(value is not None for value in column):
                self.ignored.append(str(cell or f"number {at + 1}"))
        if unused := ", ".join(self.ignored):
            self.notes.append(f"{self.name}: these columns are not used: {unused}.")


def _unreadable(cell: Cell) -> str | None:
    """Why a cell has no value at all, if that is the matter with it."""
    if cell == cells.UNCALCULATED:
        return "its formula has no stored value. Open the workbook, let it calculate, and save it."
    if cells.is_error(cell):
        return f"it holds the spreadsheet error {cell}. Correct it."
    if cells.is_gap(cell):
        return f"'{cell}' marks a missing value. Give one; only an empty cell takes the default."
    return None


def _in_memory(source: Any, name: str, known: Collection[str]) -> layout.Grid:
    """A DataFrame, a dict of columns, or a list of dicts."""
    if hasattr(source, "reset_index"):
        labelled = source.index.name is not None or source.index.dtype.kind in "MO"
        source = source.reset_index() if labelled else source
        source = source.rename(columns={"index": "date"}) if "date" in known else source
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        keys = dict.fromkeys(key for row in source for key in row)
        source = {key: [row.get(key) for row in source] for key in keys}
    if not hasattr(source, "items"):
        raise InputError(f"{name}: give a file's path, a DataFrame or a dict of columns.")
    arrays = {key: np.atleast_1d(np.asarray(column, object)) for key, column in source.items()}
    length = max(map(len, arrays.values()), default=0)
    if length > layout.MOST_ROWS:
        raise InputError(f"{name}: it is over the limit of {layout.MOST_ROWS:,} rows. Split it.")
    if any(array.shape not in ((1,), (length,)) for array in arrays.values()):
        raise InputError(f"{name}: the columns differ in length. Give each one value a row.")
    numbers = arrays.pop("#row", np.arange(1, length + 1))
    columns = [np.broadcast_to(array, length) for array in arrays.values()]
    rows = [(int(n), list(row)) for n, *row in zip(numbers, *columns, strict=True)]
    return layout.Grid(list(arrays), rows)
