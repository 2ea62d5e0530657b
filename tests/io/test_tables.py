"""The table reader, on files as people save them."""

import contextlib
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax
from lvjax.io import cells, files, layout
from lvjax.io.history import read_series, tenors_of
from lvjax.io.table import Conventions, Table
from lvjax.io.trades import read_trades

KNOWN = ("expiry", "strike", "vol")
CLEAN = "expiry,strike,vol\n0.5,110.5,0.042\n1,1200,0.05\n"
EXPECTED = [[0.5, 1.0], [110.5, 1200], [0.042, 0.05]]


def columns(source, **conventions):
    table = Table(source, "quotes", KNOWN, Conventions(**conventions), wide=KNOWN)
    return [
        table.times("expiry"),
        table.numbers("strike", ticks=cells.Ticks()),
        table.rates("vol", 4),
    ]


def written(folder, content):
    (folder / "q.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "q.csv"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r"),
        ("Volatilité €\n\n" + CLEAN + ",,\nSource: écran\n").encode("cp1252"),
        ("国債先物オプション\n" + CLEAN).encode("cp932"),
        "sep=;\nexpiry;strike;vol\n0,5;110,5;0,042\n1;1.200;0,05\n",
        'IV , K ,Expiry\n4.2%, 110-16 ,6M\n\n500bp,"1,200",1Y\n',
        "Implied Vol (%)|STRIKE|T\n4.2|110'16|0.5\n5|1200|1\n",
        "expiry  strike  vol\n0.5  110.5  0.042\n1    1200   0.05\n",
        "expiry,110.5,1200\n6M,0.042,\n1Y,,0.05\n",
        "110.5,1200,expiry\n0.042,,6M\n,0.05,1Y\n",
        ",6M,1Y\n110.5,0.042,\n1200,,0.05\n",
    ],
)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, content):
    np.testing.assert_allclose(columns(written(tmp_path, content)), EXPECTED, rtol=1e-15)


def test_workbooks_and_dataframes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Quotes")
    for row in (["Closing screen"], [], KNOWN, *zip(*EXPECTED, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "q.xlsx")
    frame = pd.DataFrame(dict(zip(KNOWN, EXPECTED, strict=True)))
    for source in (tmp_path / "q.xlsx", frame, frame.set_index("expiry"), frame.to_dict("records")):
        np.testing.assert_array_equal(columns(source), EXPECTED)
    sheet["XFD1000000"] = 1
    book.save(tmp_path / "q.xlsx")
    with pytest.raises(lvjax.InputError, match="over the limit"):
        columns(tmp_path / "q.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "expiry,strike,vol\n0.5,100,0.2\n1,1o0,0.2\n",
            "row 3, column strike: '1o0' is not a number",
        ),
        ("expiry,strike,vol\n0.5,100,81.9\n", r"row 2, column vol: .*Was percent meant\?"),
        ("expiry,strike,vol\n0.5,,0.2\n", "row 2, column strike: the cell is empty"),
        ("expiry,strike,vol\n0,5,100,0,2\n", "row 2: it has more cells than the header"),
        ("expiry;strike;vol\n1;1.200;1\n", "row 2, column strike: .*files.decimal"),
        ("expiry;strike;vol (bp)\n1;100;1.200\n", "row 2, column vol: .*files.decimal"),
        ("expiry;strike;vol\n1;100;1,200bp\n", "row 2, column vol: .*files.decimal"),
        ("expiry,strike,vol\n03/04/2025,100,0.2\n", "row 2, column expiry: .*files.date_order"),
        ("expiry,strike,vol\n2025-02-30,100,0.2\n", "not a day of the calendar"),
        ("expiry,strke,vol\n1,100,0.2\n", "Did you mean 'strike'"),
        ("expiry,strike,K,vol\n1,100,100,0.2\n", "two columns mean 'strike'"),
        ("expiry,strike,vol\n", "no rows under the header"),
        ("", "no header row"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(lvjax.InputError, match=rf"q\.csv.*{message}"):
        columns(written(tmp_path, content), today=date(2025, 1, 2))


@pytest.mark.parametrize(
    "text",
    [
        "2024-11-22",
        "22/11/2024",
        "11/22/24",
        "22.11.2024",
        "22-Nov-24",
        "Nov 22, 2024",
        "R6.11.22",
        "2024-11-22 00:00:00",
    ],
)
def test_date_spellings(text):
    assert cells.calendar_date(text) == date(2024, 11, 22)


def test_fractional_prices():
    assert [
        cells.number(text, ticks=cells.Ticks())[0] for text in ("110-16+", "110-162", "110'167")
    ] == [110 + n / 32 for n in (16.5, 16.25, 16.75)]
    assert cells.number("1'16", ticks=cells.Ticks(64))[0] == 1.25


def test_large_files_are_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    for path in (
        tmp_path / "big.csv",
        written(tmp_path, CLEAN + "1,1,1\n" * (layout.MOST_ROWS + 100)),
    ):
        with pytest.raises(lvjax.InputError, match="over the limit"):
            columns(path)


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("mof_jgbcme_all_head30.csv", "1974-09-24", None),
        ("mof_jgbcm_all_head30.cp932.csv", "1974-09-24", None),
        ("mof_jgbcm_all_era_changes.cp932.csv", "1989-01-04", "2019-05-09"),
        ("ust_archive_1990-2024_head30.csv", None, "2024-12-31"),
        ("ust_archive_1990-2024_header_tail29.csv", "1990-01-02", None),
        ("ust_daily_treasury_rates_2000_head30.csv", None, "2000-12-29"),
        ("ust_daily_treasury_rates_2023_head30.csv", None, "2023-10-10"),
    ],
)
def test_published_yield_files(market, name, first, last):
    path = market / "as-saved" / name
    table = Table(path, name, ("date",), Conventions(unit=100), series=True)
    series = read_series(table, yields=True)
    assert first in (None, str(series.dates[0]))
    assert last in (None, str(series.dates[-1]))
    assert (np.diff(tenors_of(table, series.names)) > 0).all()
    lines = path.read_bytes().decode("cp932").split()[-len(series.dates) :]
    lines = lines[::-1] if name.startswith("ust") else lines
    for n in (0, -1):
        in_file = [
            float(cell) / 100 for cell in lines[n].split(",")[1:] if cell not in ("", "-", "N/A")
        ]
        assert list(series.values[n][~np.isnan(series.values[n])]) == in_file


CELLS = st.one_of(
    st.sampled_from(
        [
            "call",
            "P",
            "cap",
            "6M",
            "1e999",
            "-1",
            "0",
            "1,5",
            "4%",
            "1-40",
            "in",
            "31/31/31",
            "may 99999999999999",
            '"',
            "",
        ]
    ),
    st.text(max_size=6),
    st.floats().map(str),
)


@settings(max_examples=200)
@given(
    st.lists(st.lists(CELLS, max_size=8), max_size=4),
    st.sampled_from(",;\t"),
    st.binary(max_size=4),
)
def test_no_file_gives_a_traceback(tmp_path_factory, rows, separator, noise):
    header = ["id", "type", "expiry", "strike", "product", "maturity", "lower"]
    text = "\n".join(separator.join(row) for row in [header, *rows])
    path = written(tmp_path_factory.getbasetemp(), text.encode(errors="replace") + noise)
    with contextlib.suppress(lvjax.InputError):
        assert all(
            np.isfinite([p.expiry, p.strike]).all()
            for p in read_trades(path, Conventions(date(2025, 1, 2))).products
        )
    with contextlib.suppress(lvjax.InputError):
        assert np.isfinite(
            columns(written(path.parent, text.encode(errors="replace").replace(b"type", b"vol")))
        ).all()


def test_a_guessed_code_page_is_named_if_it_could_change_an_id(tmp_path):
    path = written(tmp_path, "id,type,expiry,strike\nПлюш,put,1,100\n".encode("cp1251"))
    assert "set files.encoding" in read_trades(path, Conventions()).notes[0]
    told = read_trades(path, Conventions(encoding="cp1251"))
    assert (told.ids, told.notes) == (["Плюш"], [])


@pytest.mark.parametrize("header", ["barrier", "Barrier Type", "KO level", "knock_out_at"])
def test_a_barrier_under_another_name_is_not_priced_as_a_plain_option(header):
    trade = {"type": "call", "expiry": 1, "strike": 100, "book": "Tokyo"}
    assert "not used: book" in read_trades([trade], Conventions()).notes[0]
    with pytest.raises(lvjax.InputError, match=f"'{header}' is unknown. Give a barrier's level"):
        read_trades([trade | {header: 120}], Conventions())


@pytest.mark.parametrize("cell", ["2027-03", "202703", "202703.0", 202703.0, "Mar 27", "ZNH7"])
def test_contract_months(cell):
    assert cells.month(cell, date(2026, 12, 1)) == date(2027, 3, 1)


@pytest.mark.parametrize("cell", ["4.125", "4,125"])
def test_a_percentage_with_three_decimals_is_not_taken_for_thousands(tmp_path, cell):
    found = columns(written(tmp_path, f"expiry;strike;vol (%)\n1;100;{cell}\n"))
    assert found[2] == pytest.approx([0.04125])
