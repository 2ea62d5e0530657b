"""The cells of xlsx, xls and ods workbooks, with what their formats and errors mean.

A number shown as a percentage comes back `Scaled`. An error, or a formula with no stored value,
comes back as its text, which no reader of numbers accepts.
"""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date
from xml.etree import ElementTree

from lvjax.errors import InputError
from lvjax.io.cells import UNCALCULATED, Cell
from lvjax.io.files import MOST_BYTES
from lvjax.market.units import Scaled

_MOST_CELLS = 20_000_000
Sheet = list[tuple[int, list[Cell]]]  # the rows that hold something, with their numbers
_Cells = Iterator[tuple[str, int, int, Cell]]  # sheet, row from 1, column from 0, value


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a spreadsheet, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(data: bytes, name: str) -> dict[str, Sheet]:
    """Each sheet that holds something. Cells are streamed, so a stray far one costs no memory."""
    book: dict[str, dict[int, list[Cell]]] = {}
    widths: dict[str, int] = {}
    try:
        for title, number, column, value in _cells(data, name):
            widths[title] = max(widths.get(title, 0), column + 1)
            if number * widths[title] > _MOST_CELLS:
                raise _too_large(name)
            row = book.setdefault(title, {}).setdefault(number, [])
            row += [*[None] * (column - len(row)), value]
    except InputError:
        raise
    except Exception:  # each library fails in many ways of its own
        raise InputError(f"{name}: the workbook is damaged or locked. Save it again.") from None
    if not book:
        raise InputError(f"{name}: the workbook is empty. Add a table to it.")
    return {title: list(rows.items()) for title, rows in book.items()}


def _too_large(name: str) -> InputError:
    return InputError(f"{name}: a sheet is over the limit of {_MOST_CELLS:,} cells. Trim it.")


def _cells(data: bytes, name: str) -> _Cells:
    if not data.startswith(b"PK"):
        return _xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(entry.file_size for entry in archive.infolist()) > 4 * MOST_BYTES:
        raise _too_large(name)
    if "xl/workbook.bin" in archive.namelist():
        raise InputError(f"{name}: the formats of an xlsb file cannot be read. Save it as xlsx.")
    return _ods(archive) if "content.xml" in archive.namelist() else _xlsx(data, archive, name)


def _as_shown(value: float, style: str) -> float:
    """A number under its format. A `%` in quotes is a mere label, and does not multiply by 100."""
    labels = "".join(re.findall(r'"[^"]*"|\\.', style)).replace("\\", "").lower()
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", style):
        return Scaled(value)
    divisor = 100 if "%" in labels else 1e4 if "bp" in labels else None
    return Scaled(value / divisor) if divisor else value


def _xlsx(data: bytes, archive: zipfile.ZipFile, name: str) -> _Cells:
    import openpyxl

    # A program that writes formulas but cannot work them out stores zeros, and sets this flag.
    listing = next(entry for entry in archive.namelist() if entry.endswith("workbook.xml"))
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(listing)))
    with warnings.catch_warnings(action="ignore"):  # about features that hold no value
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored)
            for stored in (True, False)
        ]
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            values.reset_dimensions()
            formulas.reset_dimensions()
            scanned = 0
            for number, rows in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
                if (scanned := scanned + 1 + len(rows[0])) > _MOST_CELLS:
                    raise _too_large(name)
                for column, (cell, source) in enumerate(zip(*rows, strict=True)):
                    value, numeric = cell.value, cell.data_type == "n"
                    if (
                        source.data_type == "f"
                        and numeric
                        and not value
                        and (stale or value is None)
                    ):
                        value = UNCALCULATED
                    elif numeric and value is not None:
                        value = _as_shown(float(value), cell.number_format or "")
                    if value is not None:
                        yield values.title, number, column, value


def _xls(data: bytes) -> _Cells:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, on_demand=True,
        logfile=io.StringIO(),
    )  # fmt: skip
    for title in book.sheet_names():
        for number, row in enumerate(book.sheet_by_name(title).get_rows(), 1):
            for column, cell in enumerate(row):
                value = cell.value
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    value = xlrd.error_text_from_code[value]
                elif cell.ctype == xlrd.XL_CELL_DATE:
                    value = xlrd.xldate_as_datetime(value, book.datemode)
                elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                    value = str(bool(value))
                elif cell.ctype == xlrd.XL_CELL_NUMBER:
                    style = book.format_map[book.xf_list[cell.xf_index].format_key]
                    value = _as_shown(value, style.format_str or "")
                if value != "":
                    yield title, number, column, value
        book.unload_sheet(title)


def _ods(archive: zipfile.ZipFile) -> _Cells:
    title, number = "", 1
    for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if (event, tag) == ("start", "table"):
            title, number = _attributes(element)["name"], 1
        elif (event, tag) == ("end", "table-row"):
            filled, column = [], 0
            for cell in element:
                count, value = (
                    int(_attributes(cell).get("number-columns-repeated", 1)),
                    _value(cell),
                )
                filled += [(range(column, column + count), value)] * (value is not None)
                column += count
            rows = range(number, number + int(_attributes(element).get("number-rows-repeated", 1)))
            for row in rows if filled else ():
                yield from ((title, row, at, value) for span, value in filled for at in span)
            number = rows.stop
            element.clear()


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    # LibreOffice's own value-type comes last and wins. It alone marks an error.
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _value(cell: ElementTree.Element) -> Cell:
    given = _attributes(cell)
    kind, text = (
        given.get("value-type"),
        " ".join("".join(p.itertext()) for p in cell.iterfind("{*}p")),
    )
    if kind in ("float", "currency", "percentage"):
        value = float(given["value"])
        label = '"' + re.sub(r"[^%bp]", "", text) + '"'
        return Scaled(value) if kind == "percentage" else _as_shown(value, label)
    with contextlib.suppress(KeyError):
        return date.fromisoformat(given["date-value"][:10])
    return text or (UNCALCULATED if "formula" in given and kind is None else None)
