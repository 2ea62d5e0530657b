"""The one table reader, for quotes, curves, trades and histories."""

import dataclasses
import os
import re
from collections.abc import Callable, Collection, Mapping
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from lvjax.errors import InputError, suggest
from lvjax.io import cells, layout
from lvjax.numerics.arrays import Floats


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What the job says about its tables. A `saved` table is in plain decimals and was checked."""

    today: date | None = None
    unit: float | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    saved: bool = False


class Table:
    """Columns under their standard names, parsed on demand with errors that name the cell.

    `parsed` keeps each column that was read, in plain form, which is how a saved model holds it.
    With `wide`, a matrix is unfolded into the columns `wide` names: down, across and value. With
    `series`, every header that is not known is kept as a column of its own.
    """

    def __init__(
        self,
        source: Any,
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
        else:
            grid = _in_memory(source, name, known)
        written, guess = dict(grid.rows), grid.guessed_code_page
        grid = layout.trim(grid, self.name, self.notes)
        names = [layout.column_name(cell, known) for cell in grid.header]
        if wide and not any(names[1:]) and any(map(_is_label, grid.header[1:])):
            grid = self._unfold(grid, known, wide)
            names = list(grid.header)
        self.rows = np.array([number for number, _ in grid.rows])
        self._cells: dict[str, list[Any]] = {}
        self._units: dict[str, float | None] = {}
        self._take_columns(grid, names, known, series)
        if "id" in names:  # a label is kept as it was typed, even if it reads as "NA"
            at = names.index("id")
            self._cells["id"] = [[*written[n], *[""] * len(names)][at] for n in self.rows]
            if guess and not "".join(self._cells["id"]).isascii():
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
        return any(cell is not None for cell in self._cells.get(column, ()))

    @property
    def columns(self) -> list[str]:
        """The columns that were recognised or kept, in the file's order."""
        return list(self._cells)

    def fault(self, index: int, column: str | None, reason: str) -> InputError:
        """An error that names the file, the row and the column."""
        place = f"{self.name}, row {self.rows[index]}" + (f", column {column}" if column else "")
        return InputError(f"{place}: {reason}")

    def refuse(self, bad: Any, column: str | None, reason: str) -> None:
        """Raise for the first row flagged in `bad`."""
        if np.any(bad):
            raise self.fault(int(np.argmax(bad)), column, reason)

    def fill(self, column: str, value: Any) -> None:
        """Put `value` in a column's empty cells."""
        given = self._cells.get(column, [None] * len(self))
        self._cells[column] = [value if cell is None else cell for cell in given]

    def split_suffix(self, column: str, letters: str, into: str) -> None:
        """Move a trailing letter, as in the strike `112.75C`, to the column `into`."""
        self.fill(into, None)
        for i, cell in enumerate(self._cells.get(column, ())):
            if parts := re.fullmatch(rf"(.*[\d+]) ?([{letters}])", str(cell), re.IGNORECASE):
                self._cells[column][i] = parts[1]
                self._cells[into][i] = self._cells[into][i] or parts[2]

    def read(self, column: str, parse: Callable[[Any], Any], required: bool = True) -> list[Any]:
        """Parse each cell; an empty one is None, or an error if the column is required."""
        if required and column not in self._cells:
            raise InputError(f"{self.name}: there is no column '{column}'. Add it to the header.")
        values = []
        for index, cell in enumerate(self._cells.get(column, [None] * len(self))):
            if cell is None and required:
                raise self.fault(index, column, "the cell is empty. Fill it, or remove the row.")
            try:
                values.append(None if cell is None else parse(cell))
            except ValueError as error:
                raise self.fault(index, column, str(error)) from None
        if column in self:
            self.parsed[column] = values
        return values

    def numbers(self, column: str, required: bool = True, ticks: int | None = None) -> Floats:
        """Plain numbers, NaN where empty. `ticks` allows prices in 32nds or 64ths."""
        parse = self.read(column, lambda c: cells.number(c, self._mark, ticks)[0], required)
        return np.array(parse, float)

    def rates(self, column: str, limit: float, required: bool = True) -> Floats:
        """Rates or volatilities as decimals; one above `limit` must name its unit."""
        unit = None if self.conventions.saved else self._units.get(column) or self.conventions.unit
        limit = np.inf if self.conventions.saved else limit
        parse = self.read(column, lambda c: cells.scaled(c, limit, self._mark, unit), required)
        return np.array(parse, float)

    def times(self, column: str, required: bool = True, span: bool = False) -> Floats:
        """Years from today; with `span`, lengths of time that no calendar applies to."""
        today = None if span else self.conventions.today
        parse = self.read(
            column, lambda c: cells.years(c, today, self._mark, self._order), required
        )
        return np.array(parse, float)

    def dates(self, column: str) -> list[Any]:
        """Calendar dates, or numbers of years where the cells are numbers."""
        return self.read(
            column,
            lambda c: cells.calendar_date(c, self._order) or cells.years(c, None, self._mark),
        )

    def words(self, column: str, meanings: Mapping[str, str], required: bool = False) -> list[Any]:
        """Each cell's meaning, whatever its case."""

        def meaning(cell: Any) -> str:
            word = re.sub(
                "[ _]", "-", f"{cell:g}" if isinstance(cell, float) else str(cell).lower()
            )
            if word not in meanings:
                raise ValueError(
                    f"'{word[:40]}' is not known. {suggest(word, {*meanings.values()})}"
                )
            return meanings[word]

        return self.read(column, meaning, required)

    def _take_columns(
        self, grid: layout.Grid, names: list[Any], known: Collection[str], series: bool
    ) -> None:
        for at, (cell, name) in enumerate(zip(grid.header, names, strict=True)):
            column = [row[at] for _, row in grid.rows]
            if series and name is None and cell is not None:
                name = str(cell)
            if name in self._cells:
                raise InputError(f"{self.name}: two columns mean '{name}'. Remove or rename one.")
            if name is not None:
                self._cells[name], self._units[name] = column, layout.header_unit(cell)
            elif near := get_close_matches(str(cell).lower(), set(known) - set(names), 1, 0.8):
                raise InputError(
                    f"{self.name}: the column '{cell}' is unknown. Did you mean '{near[0]}'?"
                )
            elif any(value is not None for value in column):
                self.ignored.append(str(cell or f"number {at + 1}"))
        if unused := ", ".join(self.ignored):
            self.notes.append(f"{self.name}: these columns are not used: {unused}.")

    def _unfold(
        self, grid: layout.Grid, known: Collection[str], wide: tuple[str, str, str]
    ) -> layout.Grid:
        time, strike, value = wide
        corner = layout.column_name(re.split(r"[/\\]", str(grid.header[0]))[0], known)
        if any(map(layout.is_time, grid.header[1:])) or corner == strike:
            down, across = strike, time
        elif corner == time or any(layout.is_time(row[0]) for _, row in grid.rows):
            down, across = time, strike
        else:
            raise InputError(
                f"{self.name}: it is not clear whether the matrix runs down by {time} or by "
                f"{strike}. Write one of the two in its top left cell."
            )
        self.notes.append(f"{self.name} is read as a matrix of {value}, with {down} down the side.")
        rows = [
            (number, [row[0], label, cell])
            for number, row in grid.rows
            for label, cell in zip(grid.header[1:], row[1:], strict=False)
            if cell is not None
        ]
        if not rows:
            raise InputError(f"{self.name}: the matrix is empty. Fill at least one cell.")
        return layout.Grid([down, across, value], rows, grid.separator)


def _is_label(cell: Any) -> bool:
    return layout.is_number(cell) or layout.is_time(cell)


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
