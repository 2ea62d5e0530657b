"""The futures contracts' dates, baskets and conversion factors."""

import csv
from datetime import date

import pytest
import QuantLib as ql

import lvjax
from lvjax.io import cells
from lvjax.jobs import load_job
from lvjax.market.exchanges import CONTRACTS, BondTerms

JUNE = date(2025, 6, 1)


@pytest.mark.parametrize(
    ("name", "contract"), [("cme", "ZN"), ("eurex", "FGBL"), ("ice_gilt", "GILT"), ("jgb", "JGB")]
)
def test_every_published_conversion_factor(market, name, contract):
    text = (market / "reference" / f"conversion_factor_{name}.csv").read_text()
    for row in csv.DictReader(text.splitlines()):
        own = CONTRACTS["ZF" if row.get("round_down_months") == "1" else contract]
        days = (row.get(key) for key in ("maturity", "accrual_start", "reference_date"))
        maturity, issued, month = (day and date.fromisoformat(day) for day in days)
        own, bond = (
            own._replace(notional=float(row["notional_coupon"])),
            BondTerms(float(row["coupon"]), maturity, issued),
        )
        assert own.conversion_factor(bond, month.replace(day=1)) == float(row["factor"]), row


@pytest.mark.parametrize(
    ("contract", "month", "expiry", "delivery"),
    [
        ("ZN", JUNE, "2025-05-23", "2025-06-30"),
        ("ZF", JUNE, "2025-05-23", "2025-07-03"),
        ("ZN", date(2024, 4, 1), "2024-03-22", None),  # the month's last Friday is Good Friday
        ("ZB", date(2022, 1, 1), "2021-12-23", None),  # Christmas is kept on Friday the 24th
        ("FGBL", date(2022, 9, 1), "2022-08-26", "2022-09-12"),
        ("JGB", date(2027, 3, 1), "2027-02-26", "2027-03-23"),  # the equinox is kept on the 22nd
    ],
)
def test_expiries_and_deliveries(contract, month, expiry, delivery):
    own = CONTRACTS[contract]
    assert str(own.option_expiry(month)) == expiry
    assert delivery in (None, str(own.delivery(month)))


def test_a_weekly_option_is_on_the_first_future_whose_options_are_alive():
    months = [CONTRACTS["ZN"].month_for(date(2025, 5, day)).month for day in (2, 23, 30)]
    assert months == [6, 6, 9]


def test_months_as_they_are_written():
    written = "2025-06", "202506", 202506.0, "Jun 25", "JUNE 2025", "M5", "ZNM25", "2025-06-18"
    assert {cells.month(cell, date(2024, 10, 31)) for cell in written} == {JUNE}


@pytest.mark.parametrize("name", CONTRACTS)
def test_each_contract_takes_its_own_bonds_and_finds_the_cheapest(name):
    """When all yield the notional coupon, every bond's factor is its price and none is much cheaper."""
    own, today = CONTRACTS[name], date(2025, 3, 17)
    maturities = [date(2025 + n // 4, 3 * (n % 4) + 3, 20) for n in range(4, 130)]
    rate = 2 * ql.InterestRate(
        own.notional, ql.Actual365Fixed(), ql.Compounded, 1 if own.exchange == "Eurex" else 2
    ).compoundFactor(0.5)
    future = {
        "contract": name,
        "month": "2025-06",
        "price": 100,
        "basket": {"coupon": 0.03, "maturity": maturities},
    }
    job = {"model": "bond-local-vol", "valuation_date": today, "base": {}, "future": future}
    loaded = load_job(job | {"curve": {"file": {"time": [0.5], "discount": [2 / rate]}}})
    rows = loaded.tables["basket"]
    lives = [(row["maturity"] - JUNE).days / 365.25 * 12 for row in rows]
    assert own.shortest - 1 < min(lives) < own.shortest + 4 and max(lives) < own.longest + 2
    assert max(abs(row["net_basis"]) for row in rows) < 0.4
    (cheapest,) = (row for row in rows if row["cheapest"])
    assert cheapest["net_basis"] == min(row["net_basis"] for row in rows)
    assert loaded.problem.given.future.margined == (own.exchange in ("Eurex", "ICE"))


def test_implied_repo_and_net_basis_by_hand():
    """A 4% note bought on 18 March at 98, with a coupon on 15 May, and delivered on 30 June."""
    basket = [{"coupon": "4%", "maturity": "2032-05-15", "price": "98-00"}]
    job = {
        "model": "bond-local-vol",
        "valuation_date": "2025-03-17",
        "base": {},
        "curve": {"rate": 0.04},
    }
    future = {"contract": "ZN", "month": "2025-06", "price": 110, "basket": basket}
    (row,) = lvjax.calibrate(job | {"future": future}).tables["basket"]
    cost, invoice = 98 + 2 * 123 / 181, 110 * row["conversion_factor"] + 2 * 46 / 184
    assert row["implied_repo"] == pytest.approx((invoice + 2 - cost) * 360 / (cost * 104 - 2 * 46))
    growth = 2.718281828459045 ** (0.04 / 365)
    assert row["net_basis"] == pytest.approx(cost * growth**104 - 2 * growth**46 - invoice)
