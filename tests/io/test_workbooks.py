"""A workbook's formats and errors are part of its cells' meaning."""

import io
import re
import tracemalloc
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pytest
import xlsxwriter
import xlwt

import lvjax
from lvjax.io.table import Conventions, Table
from lvjax.io.trades import read_trades

HEADER = ["type", "expiry", "strike", "quantity"]


def rates(path, **conventions):
    return Table(path, "curve", ("time", "zero_rate"), Conventions(**conventions)).rates(
        "zero_rate", 0.3
    )


def xlsx(path, rows):
    book = openpyxl.Workbook()
    for r, row in enumerate(rows, 1):
        for c, cell in enumerate(row, 1):
            value, style = cell if isinstance(cell, tuple) else (cell, "General")
            book.active.cell(r, c, value).number_format = style
    book.save(path)
    return path


def xls(path, rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet")
    for r, row in enumerate(rows):
        for c, cell in enumerate(row):
            value, style = cell if isinstance(cell, tuple) else (cell, "General")
            if value == "#REF!":
                sheet.row(r).set_cell_error(c, value)
            else:
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=style))
    book.save(path)
    return path


def ods(path, rows, after=""):
    def element(cell):
        value, style = cell if isinstance(cell, tuple) else (cell, "")
        if isinstance(value, str):
            return f'<t:table-cell o:value-type="string"><x:p>{value}</x:p></t:table-cell>'
        kind, shown = (
            "percentage" if style == "0.00%" else "float",
            "".join(re.findall("%|bp", style)),
        )
        text = f"<x:p>{value}{shown}</x:p>"
        return f'<t:table-cell o:value-type="{kind}" o:value="{value}">{text}</t:table-cell>'

    body = "".join(f"<t:table-row>{''.join(map(element, row))}</t:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        spaces = 'xmlns:t="urn:table" xmlns:o="urn:office" xmlns:x="urn:text"'
        archive.writestr(
            "content.xml",
            f'<o:document {spaces}><t:table t:name="S">{body}{after}</t:table></o:document>',
        )
    return path


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_cell_means_what_it_shows_whatever_the_header_and_the_job_say(write, tmp_path):
    shown = [(0.042, "0.00%"), (4.2, '0.00"%"'), (420, '0" bp"')]
    for header, unit in (("zero_rate", None), ("zero_rate (%)", None), ("zero_rate", 100.0)):
        path = write(tmp_path / "book", [["time", header], *([1, cell] for cell in shown)])
        np.testing.assert_allclose(rates(path, unit=unit), 0.042, rtol=1e-15)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_an_error_is_never_an_empty_cell(write, tmp_path):
    path = write(tmp_path / "book", [HEADER, ["call", 1, 100, "#REF!"]])
    with pytest.raises(
        lvjax.InputError, match="row 2, column quantity: it holds the spreadsheet error #REF!"
    ):
        read_trades(path, Conventions())


def test_a_formula_counts_only_if_its_value_was_worked_out(tmp_path):
    path = xlsx(tmp_path / "a.xlsx", [HEADER, ["call", 1, 100, "=-5*100"]])
    with pytest.raises(
        lvjax.InputError, match="row 2, column quantity: its formula has no stored value"
    ):
        read_trades(path, Conventions())
    for stored in (0, -500):  # this library stores a zero unless it is told the value
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, HEADER)
            sheet.write_row(1, 0, ["call", 1, 100])
            sheet.write_formula(1, 3, "=-5*100", None, stored)
        if stored:
            assert read_trades(path, Conventions()).quantities == [-500]
        else:
            with pytest.raises(lvjax.InputError, match="no stored value"):
                read_trades(path, Conventions())


@pytest.mark.parametrize("write", [xlsx, xls])
def test_a_date_cell_is_a_date(write, tmp_path):
    path = write(tmp_path / "book", [HEADER, ["call", (date(2026, 1, 2), "dd/mm/yy"), 100, 1]])
    assert read_trades(path, Conventions(date(2025, 1, 2))).products[0].expiry == 1


def test_one_far_cell_is_refused_in_little_memory_however_it_is_written(tmp_path):
    rows = [["time", "zero_rate"], [1, 0.04]]
    book = openpyxl.load_workbook(xlsx(tmp_path / "a.xlsx", rows))
    book.active["XFD20000"] = 1
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as prefixed:
        for name in source.namelist():
            text = source.read(name).decode()
            if "worksheets/" in name:
                text = re.sub(r"<(/?)(?=\w)", r"<\1x:", text).replace("xmlns=", "xmlns:x=")
            prefixed.writestr(name, text)
    far = '<t:table-row t:number-rows-repeated="999999"><t:table-cell t:number-columns-repeated="999"/>'
    ods(
        tmp_path / "a.ods",
        rows,
        f'{far}<t:table-cell o:value-type="float" o:value="1"/></t:table-row>',
    )
    xls(tmp_path / "a.xls", [*rows, *[[]] * 65000, [""] * 255 + [1]])
    for name, message in (
        ("a.xlsx", "over the limit"),
        ("a.ods", "over the limit"),
        ("a.xls", "more cells"),
    ):
        tracemalloc.start()
        with pytest.raises(lvjax.InputError, match=message):
            rates(tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3e8


def test_a_damaged_workbook_is_named(tmp_path):
    for write in (xlsx, xls):
        path = write(tmp_path / "book", [["time", "zero_rate"], [1, 0.04]])
        path.write_bytes(path.read_bytes()[:700])
        with pytest.raises(lvjax.InputError, match="damaged or locked"):
            rates(path)
