"""Turns a matrix, or a chain with its calls and puts side by side, into one row a quote."""

import re
from collections.abc import Collection

import numpy as np

from lvjax.errors import InputError
from lvjax.io import cells, layout
from lvjax.io.cells import Cell
from lvjax.io.layout import Grid
from lvjax.market.units import Scaled

_QUOTES = ("price", "forward_price", "ask", "bid", "vol", "normal_vol")
_SIDE = re.compile(r"(?<![a-z])(call|put)s?(?![a-z])|^([cp])[ _]", re.IGNORECASE)


def as_matrix(grid: Grid, known: Collection[str], axes: Collection[str]) -> Grid | None:
    """The grid with its column of labels first, if its header is a row of strikes or times."""
    names = [layout.column_name(cell, known) for cell in grid.header]
    at = next((at for at, name in enumerate(names) if name in axes), 0)
    order = [at, *range(at), *range(at + 1, len(names))]
    if any(names[n] for n in order[1:]) or not any(
        layout.is_label(grid.header[n]) for n in order[1:]
    ):
        return None
    rows = [(number, [row[n] for n in order]) for number, row in grid.rows]
    return Grid(
        [grid.header[n] for n in order], rows, grid.separator, units=tuple(map(grid.unit, order))
    )


def unfold(
    grid: Grid, name: str, known: Collection[str], axes: tuple[str, str, str], notes: list[str]
) -> Grid:
    """A matrix as the three columns `axes`: a time, a strike or a second time, and the value."""
    time, other, value = axes
    corner = layout.column_name(re.split(r"[/\\]", str(grid.header[0]))[0], known)
    if corner == other or (other == "strike" and any(map(layout.is_time, grid.header[1:]))):
        down, across = other, time
    elif corner == time or any(map(layout.is_time, grid.column(0))):
        down, across = time, other
    else:
        raise InputError(
            f"{name}: it is not clear whether the matrix runs down by {time} or by "
            f"{other}. Write one of the two in its top left cell."
        )
    notes.append(f"{name} is read as a matrix of {value}, with {down} down the side.")
    places = range(1, len(grid.header))
    remarks = [
        at
        for at in places
        if not layout.is_label(grid.header[at]) and layout.is_remarks(grid.column(at))
    ]
    if remarks:
        unused = ", ".join(str(grid.header[at] or f"number {at + 1}") for at in remarks)
        notes.append(f"{name}: these columns are not used: {unused}.")
    filled = [
        (number, [row[0], grid.header[at], _with_unit(row[at], grid.unit(at))])
        for number, row in grid.rows
        for at in places
        if at not in remarks and row[at] is not None
    ]
    rows = [(number, row) for number, row in filled if not cells.is_gap(row[2])]
    if failed := [
        number for number, row in filled if cells.is_gap(row[2]) and cells.is_error(row[2])
    ]:
        notes.append(
            f"{name}: {len(failed)} cells hold #N/A and give no quote, from row {failed[0]}."
        )
    if not rows:
        raise InputError(f"{name}: the matrix is empty. Fill at least one cell.")
    return Grid([down, across, value], rows, grid.separator)


def _with_unit(cell: Cell, unit: float | None) -> Cell:
    """A cell that is about to leave its column takes the column's unit with it."""
    if not (unit and layout.is_number(cell)) or cells.number(cell)[1]:
        return cell
    return (
        Scaled(cell / unit) if isinstance(cell, float) else f"{cell}{'%' if unit == 100 else 'bp'}"
    )


def stack_sides(grid: Grid, name: str, known: Collection[str], notes: list[str]) -> Grid:
    """A row for each call and each put of a chain that has both in a row. Any other grid as it is.

    The sides are told by their headers (`Call Bid`), by columns `Calls` and `Puts` before them,
    or else by the prices: a call's fall with the strike.
    """
    sides = [_SIDE.search(str(cell)) for cell in grid.header]
    rests = [re.sub(r"\.1$", "", _SIDE.sub("", str(cell))).strip() for cell in grid.header]
    names = [layout.column_name(rest, known) for rest in rests]
    if "strike" not in names or "type" in [layout.column_name(cell, known) for cell in grid.header]:
        return grid
    marks = {at: (side[1] or side[2])[0].lower() for at, side in enumerate(sides) if side}
    if not set(names) & set(_QUOTES):  # then the columns Call and Put hold the prices
        names = ["price" if at in marks and not rests[at] else n for at, n in enumerate(names)]
    pairs = {
        n: [at for at, m in enumerate(names) if m == n] for n in names if names.count(n) == 2 and n
    }
    quoted = [n for n in _QUOTES if n in pairs]
    if not quoted:
        return grid
    first = pairs[quoted[0]][0]
    left = marks.get(first) or next(iter(marks.values()), None)
    left = left or _side_of(grid, first, pairs.get("strike", [names.index("strike")])[0], quoted[0])
    shared = [at for at, n in enumerate(names) if n not in pairs and (n or at not in marks)]
    rows = []
    for number, row in grid.rows:
        for kind in ("call", "put"):
            own = {
                n: next((at for at in both if marks.get(at) == kind[0]), both[left != kind[0]])
                for n, both in pairs.items()
            }
            if any(layout.is_filled(row[own[n]]) for n in quoted):
                quotes = [
                    _with_unit(row[at], grid.unit(at) if "vol" in n else None)
                    for n, at in own.items()
                ]
                rows.append((number, [kind, *quotes, *(row[at] for at in shared)]))
    if not rows:
        raise InputError(f"{name}: the chain holds no quote. Fill at least one cell.")
    order = "calls, then puts" if left == "c" else "puts, then calls"
    notes.append(f"{name} is read as a chain with two sides in each row: {order}.")
    header = ["type", *pairs, *(grid.header[at] for at in shared)]
    units = (*[None] * (1 + len(pairs)), *map(grid.unit, shared))
    return Grid(header, rows, grid.separator, units=units)


def _side_of(grid: Grid, quotes: int, strikes: int, kind: str) -> str:
    """`p` if these are prices that mostly rise with the strike, else `c`."""
    ticks, known = cells.Ticks(64, 1.0, bare=True), []
    for _, row in grid.rows:
        try:
            known.append([cells.number(row[at], ticks=ticks)[0] for at in (strikes, quotes)])
        except ValueError:  # the table's own reader reports it
            continue
    rising = np.sign(np.diff(np.reshape(known, (-1, 2)), axis=0)).prod(axis=1).sum() > 0
    return "p" if rising and "vol" not in kind else "c"
