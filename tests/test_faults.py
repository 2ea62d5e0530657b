"""Inputs that are easy to get wrong, each with its right outcome. The files are made up."""

import os
import subprocess
import sys
import tomllib
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import lvjax
from lvjax import Bond, Curve, InputError
from lvjax.io import cells
from lvjax.io.table import Conventions
from lvjax.io.trades import read_trades
from lvjax.jobs import load_job
from lvjax.market.arbitrage import find_arbitrage
from tests import peers

FAULTS = Path(__file__).with_name("data") / "faults"
SPOT = {"model": "local-vol", "spot": 100, "volatility": 0.2}


def valued(name, trades="trades.csv"):
    return lvjax.value(lvjax.calibrate(FAULTS / name / "job.toml"), FAULTS / name / trades)


def problem(name):
    return load_job(FAULTS / name / "job.toml").problem


def curve_of(curve, **keys):
    return load_job(SPOT | {"curve": curve, **keys}).problem.market.curve


def quotes_in(folder, text, **keys):
    (folder / "q.csv").write_text(text)
    job = {"model": "local-vol", "spot": 50, "curve": {"rate": 0}, "quotes": folder / "q.csv"}
    return load_job(job | keys).problem.options.quotes


def test_a_swaption_with_a_negative_strike():
    assert valued("swaption-negative-strike").price[1] == pytest.approx(0.026733, abs=1e-6)


@pytest.mark.slow
def test_a_ragged_cap_matrix_is_fitted_and_not_blamed():
    fit = lvjax.calibrate(FAULTS / "ragged-caps" / "job.toml")
    np.testing.assert_allclose(fit.quotes["fitted_vol"], fit.quotes["market_vol"], atol=1e-4)
    assert not fit.warnings


def test_a_cell_that_shows_a_percentage():
    assert valued("percent-cells").price == pytest.approx(10.029, abs=1e-3)


def test_broken_cells_take_no_default():
    with pytest.raises(
        InputError, match="row 2, column lower: it holds the spreadsheet error #REF!"
    ):
        valued("error-cells", "trades.xlsx")
    with pytest.raises(
        InputError, match="row 3, column upper: it holds the spreadsheet error #N/A"
    ):
        valued("na-quantity-and-barrier")


@pytest.mark.parametrize("cell", ["#N/A", "NA", "-", "null", "#DIV/0!", "#VALUE!"])
@pytest.mark.parametrize("column", ["quantity", "lower", "rebate", "exercise", "knock", "product"])
def test_only_an_empty_cell_takes_a_default(column, cell):
    trade = {"type": "call", "expiry": 1, "strike": 100, "maturity": "N/A"}
    assert read_trades([trade | {column: np.nan}], Conventions()).products == [
        lvjax.Option("call", 1, 100)
    ]
    with pytest.raises(InputError, match=f"row 1, column {column}"):
        read_trades([trade | {column: cell}], Conventions())


def test_a_last_row_of_errors_is_no_footer(tmp_path):
    (tmp_path / "t.csv").write_text("type,expiry,strike\ncall,1,100\n#REF!,#REF!,#REF!\n")
    with pytest.raises(InputError, match="row 3"):
        read_trades(tmp_path / "t.csv", Conventions())


def test_ticks_with_no_whole_part(tmp_path):
    assert list(64 * problem("ticks-without-whole-part").options.price) == [
        14,
        26,
        43,
        68,
        68,
        44,
        27,
        16,
    ]
    forced = quotes_in(tmp_path, "strike,type,price\n45,call,'12\n55,call,'2.5\n", expiry=4)
    assert list(forced.value) == [12, 2.5]


def test_cash_bonds_count_eighths_and_the_swiss_count_thousands(tmp_path):
    trades = [
        {"product": p, "type": "put", "expiry": 1, "strike": "99-166"}
        for p in ("bond-option", "option")
    ]
    assert [p.strike for p in read_trades(trades, Conventions()).products] == [
        99 + 16.75 / 32,
        99 + 16.625 / 32,
    ]
    assert cells.number("110'164", ticks=cells.Ticks())[0] == 110 + 16.5 / 32
    swiss = quotes_in(tmp_path, "strike,type,price\n11'200,call,1'050\n", spot="11'900", expiry=1)
    assert (swiss.strike, swiss.value) == (11200, 1050)


@pytest.mark.parametrize(("year", "full"), [("71", 1971), ("69", 2069), ("70", 1970), ("24", 2024)])
def test_two_digit_years_follow_one_rule(year, full):
    spellings = f"22-Nov-{year}", f"22/11/{year}", f"Nov 22, {year}"
    assert {cells.calendar_date(text) for text in spellings} == {date(full, 11, 22)}


def test_a_curve_object_is_never_rescaled():
    for curve in (Curve.flat(0.04), Curve.flat("45%"), Curve.from_discounts([1, 2], [0.97, 0.9])):
        assert curve_of(curve, unit="percent").discount(1.5) == pytest.approx(
            float(curve.discount(1.5)), rel=1e-14
        )


def test_a_quantlib_curve_of_another_day():
    peer = ql.FlatForward(peers.TODAY, 0.04, peers.DAYS)
    with pytest.raises(InputError, match="dated 2025-01-15, but valuation_date is 2026-01-15"):
        curve_of(peer, valuation_date="2026-01-15")
    for day in ("2025-01-13", "2025-01-17"):  # as when it starts at settlement
        assert curve_of(peer, valuation_date=day).discount(1.0) == pytest.approx(
            np.exp(-0.04), abs=1e-9
        )


@pytest.mark.parametrize("kind", [ql.ZeroCurve, ql.ForwardCurve])
def test_a_quantlib_curve_is_extrapolated_as_quantlib_does(kind):
    peer = kind([peers.TODAY + n for n in (0, 400, 4000)], [0.01, 0.02, 0.035], peers.DAYS)
    peer.enableExtrapolation()
    times, curve = [0.3, 3.3, 11.0, 20.0, 60.0], curve_of(ql.YieldTermStructureHandle(peer))
    np.testing.assert_allclose(curve.discount(times), [peer.discount(t) for t in times], atol=1e-6)
    assert len(curve.times) < 500  # of over 5,000 weeks


@pytest.mark.parametrize("rate", [-0.012, 0.05])
def test_a_flat_quantlib_curve_is_one_pillar(rate):
    curve = curve_of(ql.FlatForward(peers.TODAY, rate, peers.DAYS))
    assert curve.zero_rates == pytest.approx([rate], abs=1e-12)


def test_a_yield_reprices_its_bond_or_is_refused():
    bond = Bond.regular(0.04, date(2027, 6, 15), 2, date(2027, 6, 7))
    assert bond.clean_price(bond.yield_to_maturity([105.0, 81.0])) == pytest.approx(
        [105, 81], rel=1e-12
    )
    for price in (-3.0, 1e4):
        with pytest.raises(InputError, match="No yield gives"):
            bond.yield_to_maturity(price)
    rng = np.random.default_rng(0)
    for coupon, life, rate in rng.uniform([0, 0.01, -0.2], [0.2, 60, 0.6], (100, 3)):
        bond = Bond.regular(coupon, life)
        assert bond.yield_to_maturity(bond.clean_price(rate)) == pytest.approx(rate, abs=1e-10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lvjax.cme_conversion_factor(4.5, date(2052, 8, 15), date(2026, 3, 1)),
        lambda: lvjax.eurex_conversion_factor(2.4, date(2035, 8, 15), date(2026, 3, 10)),
        lambda: lvjax.eurex_conversion_factor(0.024, date(2035, 8, 15), date(2026, 3, 10), 6),
        lambda: Bond.regular(4.25, 5.3),
        lambda: Curve.flat(3.9),
        lambda: Curve.from_zero_rates([1, 2], [3.9, 3.6]),
        lambda: Curve.from_par_rates([1, 2], [3.9, 3.6]),
        lambda: lvjax.yields_against_swap(Curve.flat(0.03), [4, 5], 5),
        lambda: lvjax.duration_error_map(5, 5, 5, 0.35, 0.25),
        lambda: lvjax.Swaption("payer", 1, 4.2, 6).check(),
        lambda: lvjax.estimate_short_rates(np.arange(6.0), [1.0], np.full((1, 6, 1), 3.9)),
    ],
)
def test_python_tools_ask_whether_percent_was_meant(call):
    with pytest.raises(InputError, match="Was percent meant"):
        call()


def test_a_barrier_that_a_tiny_volatility_never_reaches():
    book = valued("barrier-tiny-vol")
    assert book.price == pytest.approx(3.13684, abs=1e-5)
    assert not book.warnings


def test_a_mistyped_conversion_factor_is_named(examples):
    job = tomllib.loads((examples / "jgb" / "job.toml").read_text()) | {
        "quotes": examples / "jgb" / "quotes.csv"
    }
    for curve, message in (
        ({}, "this bond's would be near 0.75"),
        ({"curve": {"rate": 0.017}}, "bp under the curve"),
    ):
        right = load_job(job | curve)
        assert abs(right.diagnostics["basis_spread"]) < 1e-3
        assert not right.notes
        wrong = load_job(job | curve | {"future": job["future"] | {"conversion_factor": 0.811486}})
        assert message in wrong.notes[0]


def test_lists_series_and_timestamps_are_taken():
    prices = lvjax.black_price(100.0, [100.0, 110.0], 1.0, 0.2)
    vols = lvjax.black_implied_vol(pd.Series(np.asarray(prices)), 100.0, pd.Series([100, 110]), 1.0)
    assert vols == pytest.approx(0.2)
    assert lvjax.bachelier_price([0.01], pd.Series([0.01]), [1], [0.01]) == pytest.approx(
        0.0039894228
    )
    assert lvjax.cev_price([0.1], [0.1], [1], 0.06, 0.5).shape == (1,)
    assert Curve.flat(0.03).discount([1.0, 2.0]) == pytest.approx(np.exp([-0.03, -0.06]))
    for kind in (pd.Timestamp, datetime.fromisoformat, np.datetime64):
        bond = Bond.regular(0.04, kind("2032-05-15"), 2, date(2026, 1, 5))
        assert bond.accrued([0.0, 1 / 365]) == pytest.approx(2 * np.array([51, 52]) / 181)
        assert lvjax.cme_conversion_factor(0.06, kind("2035-03-15"), date(2025, 3, 1)) == 1


@pytest.mark.parametrize(
    ("variable", "value", "status", "message"),
    [
        ("XLA_FLAGS", "flags.txt", 0, ""),
        ("XLA_FLAGS", "gone.txt", 2, "is no flag and no file"),
        ("JAX_PLATFORMS", "cuda", 0, "running on the CPU" * (not Path("/dev/nvidia0").exists())),
    ],
)
def test_an_odd_environment_does_not_crash(examples, tmp_path, variable, value, status, message):
    (tmp_path / "flags.txt").write_text("--xla_cpu_enable_fast_math=false\n")
    words = [sys.executable, "-m", "lvjax", "calibrate", examples / "flat-vol" / "job.toml"]
    done = subprocess.run(
        words,
        cwd=tmp_path,
        env=os.environ | {variable: value},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == status
    assert message in done.stderr


def test_calls_and_puts_side_by_side(tmp_path):
    options = problem("calls-and-puts-side-by-side").options
    assert list(options.sign) == [1, -1] * 5
    assert options.vol == pytest.approx(0.25, abs=0.002)
    for text in (
        "Put Bid,Put Ask,Strike,Call Bid,Call Ask\n1,2,45,6,7\n6,7,55,,\n",
        "bid,ask,strike,bid,ask\n1,2,45,6,7\n6,7,55,-,-\n",
        "Strike,Call,Put\n45,6.5,1.5\n55,,6.5\n",
    ):
        q = quotes_in(tmp_path, text, expiry=1)
        assert np.c_[q.strike, q.sign, q.value].tolist() == [
            [45, 1, 6.5],
            [45, -1, 1.5],
            [55, -1, 6.5],
        ]


def test_a_swaption_matrix():
    found = problem("swaption-matrix")
    assert list(found.columns["expiry"]) == [1, 1, 1, 2, 2, 2, 5, 5, 5]
    assert list(found.columns["maturity"] - found.columns["expiry"]) == [2, 5, 10] * 3
    assert found.vols == pytest.approx(1e-4 * np.array([88, 84, 79, 86, 82, 77, 81, 77, 72]))
    assert (found.screen.relative.all(), found.screen.strikes.any()) == (True, False)


@pytest.mark.slow
def test_a_cap_matrix_with_a_column_at_the_money():
    fit = lvjax.calibrate(FAULTS / "cap-matrix-atm-column" / "job.toml")
    assert fit.quotes["strike"][::4] == pytest.approx(2 * np.expm1(0.015))
    np.testing.assert_allclose(fit.quotes["fitted_vol"], fit.quotes["market_vol"], atol=2e-5)


def test_a_cabinet_price_is_set_aside():
    options = problem("cabinet-price").options
    assert list(options.used) == [False] + [True] * 8
    assert "row 2 (expiry 0.2, strike 100) is set aside" in options.warnings[0]


def test_one_wing_over_four_is_a_decimal_but_a_percentage_among_decimals_is_not(tmp_path):
    assert problem("one-wing-vol-over-four").options.vol[0] == 4.6
    with pytest.raises(InputError, match="Was percent meant"):
        quotes_in(tmp_path, "strike,vol\n45,0.25\n50,24\n55,0.23\n", expiry=1)


@pytest.mark.parametrize("name", ["fred-header", "dot-for-missing"])
def test_freds_downloads(name):
    history = problem(name).history
    assert (history.seen.sum(), history.lives[-1], history.values[0, 0]) == (
        26,
        10,
        pytest.approx(0.0301),
    )


def test_serial_dates_currency_signs_and_a_row_of_units(tmp_path):
    text = "expiry,strike,type,price,vol,note\ndate,USD,,USD,%,\n"
    text += "45828,$50,call,$0.42,,stale\n20250620,55,,,4.5,\n"
    q = quotes_in(tmp_path, text, valuation_date="2025-03-03")
    assert np.c_[365 * q.expiry, q.strike, q.value] == pytest.approx(
        np.array([[109, 50, 0.42], [109, 55, 0.045]])
    )


def test_a_column_of_remarks_in_a_matrix_or_a_history(tmp_path):
    assert list(
        quotes_in(tmp_path, "expiry,45,55,Remarks\n1Y,0.2,0.19,wide\n2Y,0.21,0.2,\n").value
    ) == [0.2, 0.19, 0.21, 0.2]
    table = {"date": np.arange(6.0), "1Y": np.full(6, 0.03), "Remarks": ["auction", *[None] * 5]}
    loaded = load_job({"model": "short-rate", "yields": table, "yield_type": "zero"})
    assert (loaded.problem.series, loaded.notes) == (
        ["1Y"],
        ["yields: these columns are not used: Remarks."],
    )


def test_a_rate_takes_its_headers_unit_in_a_trade():
    trade = {"product": "swaption", "type": "payer", "expiry": 1, "maturity": 6, "strike (%)": 0.5}
    assert read_trades([trade], Conventions()).products[0].strike == 0.005


def test_no_arbitrage_is_blamed_that_could_not_be_traded():
    assert not find_arbitrage(problem("wide-spreads").options)
    # A smile that is linear between the first expiry's strikes would lie over the second's.
    quotes = {"expiry": [1.0, 1.0, 1.01], "strike": [70, 140, 100], "vol": [0.25, 0.25, 0.2]}
    job = {"model": "local-vol", "spot": 100, "curve": {"rate": 0}, "quotes": quotes}
    assert not find_arbitrage(load_job(job).problem.options)
