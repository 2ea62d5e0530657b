"""Reading and scheduling 10,000 dated swaptions, against building them in QuantLib's Python."""

import csv
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import QuantLib as ql

from benchmarks.common import judge, race, show
from lvjax.io.table import Conventions
from lvjax.io.trades import read_trades
from lvjax.market.conventions import CONVENTIONS
from lvjax.market.dating import Dating, TradeDates
from lvjax.pricing.cash_flows import CashFlows, checked

TODAY, COUNT = date(2024, 3, 19), 10_000


def write_book(path):
    rng = np.random.default_rng(0)
    expiries = np.datetime64(TODAY) + rng.integers(10, 3650, COUNT)
    terms = expiries, expiries + rng.integers(365, 3650, COUNT), rng.uniform(0.02, 0.05, COUNT)
    rows = (f"swaption,payer,{e},{m},{k:.6f}\n" for e, m, k in zip(*terms, strict=True))
    path.write_text("product,type,expiry,maturity,strike\n" + "".join(rows))


def ours(path, name):
    dates = TradeDates(TODAY, Dating(TODAY, CONVENTIONS[name]))
    book = read_trades(path, Conventions(TODAY, dated=True))
    return int(CashFlows(checked(book.products, dates), dates).counts.sum())


def quantlib(path, name):
    """Overnight swaps are built with telescopic dates, which spares QuantLib a date for every day."""
    overnight = name == "USD-SOFR"
    index, roll = ql.Sofr() if overnight else ql.Euribor6M(), ql.ModifiedFollowing
    calendar, year, half = index.fixingCalendar(), ql.Period("1Y"), ql.Period("6M")
    act, bond, book, count = ql.Actual360(), ql.Thirty360(ql.Thirty360.European), [], 0
    for row in csv.DictReader(path.read_text().splitlines()):
        expiry = calendar.adjust(ql.DateParser.parseISO(row["expiry"]), roll)
        ends = calendar.advance(expiry, 2, ql.Days), ql.DateParser.parseISO(row["maturity"])
        rules = calendar, roll, roll, ql.DateGeneration.Backward, False
        floating = fixed = ql.Schedule(*ends, year, *rules)
        terms = ql.Swap.Payer, 1.0, fixed, float(row["strike"])
        if overnight:
            swap = ql.OvernightIndexedSwap(*terms, act, index, 0.0, 2, ql.Following, calendar, True)
        else:
            floating = ql.Schedule(*ends, half, *rules)
            swap = ql.VanillaSwap(*terms, bond, floating, index, 0.0, act)
        book.append(ql.Swaption(swap, ql.EuropeanExercise(expiry)))
        count += len(floating) - 1
    return count


def main():
    ql.Settings.instance().evaluationDate = ql.Date.from_date(TODAY)
    with tempfile.TemporaryDirectory() as folder:
        write_book(path := Path(folder, "trades.csv"))
        for name in ("USD-SOFR", "EUR-EURIBOR-6M"):
            times, counts = race(
                3, lvjax=lambda n=name: ours(path, n), quantlib=lambda n=name: quantlib(path, n)
            )
            for who, seconds in times.items():
                show(
                    f"{name}, {who}: time, and floating periods", f"{seconds:.2f} s, {counts[who]}"
                )
            judge(f"{name}: against QuantLib", times["quantlib"] / times["lvjax"], 1)
