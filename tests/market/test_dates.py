"""Calendars, schedules, day counts, fixings and government bonds, against QuantLib."""

import csv
import dataclasses
import itertools
from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql

import lvjax
from lvjax.market.calendars import Calendar, as_days
from lvjax.market.conventions import CONVENTIONS
from lvjax.market.dates import add_months, schedules
from lvjax.market.dating import Dating, Written
from lvjax.market.fixings import Fixings
from lvjax.market.government import ISSUERS
from tests.dated_peers import CALENDARS, day

EVERY_DAY = np.arange(np.datetime64("2004-01-01"), np.datetime64("2034-01-01"))
ROLLS = {
    "following": ql.Following,
    "modified-following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified-preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}


@pytest.mark.parametrize("name", CALENDARS)
def test_holidays_rolls_and_lags(name):
    ours, peer, days = Calendar(name), CALENDARS[name], [day(d) for d in EVERY_DAY]
    assert ours.is_open(EVERY_DAY).tolist() == [peer.isBusinessDay(d) for d in days]
    for roll, rule in ROLLS.items():
        assert ours.rolled(EVERY_DAY, roll).tolist() == [
            peer.adjust(d, rule).to_date() for d in days
        ]
    for lag in (-2, 0, 2):
        expected = [peer.advance(d, lag, ql.Days).to_date() for d in days]
        assert ours.advanced(EVERY_DAY, lag).tolist() == expected


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("stub", ["short-first", "short-last"])
def test_schedules_and_day_counts(name, stub):
    rng, ours, peer = np.random.default_rng(len(name)), Calendar(name), CALENDARS[name]
    start, months = rng.choice(EVERY_DAY[:7000], 400), rng.choice([1, 3, 6, 12], 400)
    end = add_months(start, rng.integers(1, 120, 400)) + rng.integers(0, 25, 400) * (
        np.arange(400) % 2
    )
    month_end = np.arange(400) % 5 == 0
    start, end = (np.where(month_end, ours.month_ends(x), x) for x in (start, end))
    found = schedules(start, end, months, ours, "modified-following", stub, month_end)
    rule = ql.DateGeneration.Backward if "first" in stub else ql.DateGeneration.Forward
    counts = {
        "ACT/360": ql.Actual360(),
        "ACT/365F": ql.Actual365Fixed(),
        "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
        "30E/360": ql.Thirty360(ql.Thirty360.European),
    }
    fractions = {key: found.fractions(key) for key in counts}
    for n in range(400):
        roll, period = ql.ModifiedFollowing, ql.Period(int(months[n]), ql.Months)
        dates = list(
            ql.Schedule(
                day(start[n]), day(end[n]), period, peer, roll, roll, rule, bool(month_end[n])
            )
        )
        assert np.unique(found.dates[n]).tolist() == [d.to_date() for d in dates]
        for key, count in counts.items():
            expected = [count.yearFraction(a, b) for a, b in itertools.pairwise(dates)]
            assert fractions[key][n, : len(expected)] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("stub", ["short-first", "long-first", "short-last", "long-last"])
def test_stubs_under_icma(stub):
    start, end, none = date(2024, 3, 11), date(2027, 8, 20), ql.NullCalendar()
    terms = as_days([start]), as_days([end]), np.array([6]), Calendar("weekends"), "unadjusted"
    found = schedules(*terms, stub, np.array([False]))
    first = ql.Date(20, 2, 2025) if stub == "long-first" else ql.Date()
    last = ql.Date(11, 9, 2026) if stub == "long-last" else ql.Date()
    rule = ql.DateGeneration.Backward if "first" in stub else ql.DateGeneration.Forward
    dates = ql.Schedule(
        day(start),
        day(end),
        ql.Period("6M"),
        none,
        ql.Unadjusted,
        ql.Unadjusted,
        rule,
        False,
        first,
        last,
    )
    leg = ql.FixedRateLeg(dates, ql.ActualActual(ql.ActualActual.ISMA), [1.0], [1.0])
    assert found.dates[0].tolist() == [d.to_date() for d in dates]
    assert found.fractions("ACT/ACT ICMA")[0] == pytest.approx([c.amount() for c in leg], abs=1e-13)


def test_compounded_sofr_coupons(market):
    def table(name):
        return list(csv.DictReader((market / "reference" / name).read_text().splitlines()))

    published = table("sofr_fixings_quantlib.csv")
    fixings = Fixings(
        tuple(as_days([r["date"] for r in published])), tuple(float(r["rate"]) for r in published)
    )
    for row in table("sofr_compounding.csv"):
        terms = dataclasses.replace(
            CONVENTIONS["USD-SOFR"], lookback=int(row["lookback_days"]), lockout=int(row["lockout_days"]),
            observation_shift=row["observation_shift"] == "1",
        )  # fmt: skip
        dating = Dating(date.fromisoformat(row["end"]), terms, fixings)
        periods = dating.periods(
            dating.legs("caplet", Written([None], [row["start"]], [row["end"]], [None]))
        )
        assert periods.forwards(lvjax.Curve.flat(0.2))[0, 0] == pytest.approx(
            float(row["rate"]), abs=1e-10
        )


def test_the_accrued_interest_of_every_treasury(market):
    rows = csv.DictReader((market / "usd-2024-10-31" / "treasuries.csv").read_text().splitlines())
    for row in rows:
        maturity, issued = (date.fromisoformat(row[key]) for key in ("maturity", "issued"))
        bond = lvjax.government_bond(
            "treasury", row["coupon (%)"] + "%", maturity, date(2024, 10, 31), issued
        )
        assert float(bond.interest(0.0)) == pytest.approx(float(row["accrued"]), abs=1e-6), row


@pytest.mark.parametrize("issuer", ISSUERS)
def test_government_bonds(issuer):
    rng, terms = np.random.default_rng(7), ISSUERS[issuer]
    calendar, period = CALENDARS[terms.calendar], ql.Period(12 // terms.frequency, ql.Months)
    for n in range(60):
        maturity = date(2031, int(rng.integers(1, 13)), int(rng.integers(1, 28)))
        issued = date(2024, 1, 1) + timedelta(int(rng.integers(365)))
        today = calendar.adjust(day(issued) + int(rng.integers(500)))
        dates = day(issued), day(maturity), period, calendar, ql.Unadjusted, ql.Unadjusted
        regular = ql.Schedule(*dates, ql.DateGeneration.Backward, False)
        first = regular[2] if n % 2 and not terms.by_365 else ql.Date()
        schedule = ql.Schedule(*dates, ql.DateGeneration.Backward, False, first)
        days = ql.Actual365Fixed() if terms.by_365 else ql.ActualActual(ql.ActualActual.ISMA)
        peer = ql.FixedRateBond(
            terms.settlement_lag, 100, schedule, [0.04], days, ql.Following, 100, day(issued), calendar,
        )  # fmt: skip
        long = schedule[1].to_date()
        bond = lvjax.government_bond(issuer, 0.04, maturity, today.to_date(), issued, long)
        settles = peer.settlementDate(today)
        assert bond.settlement == (settles - today) / 365
        coupons = [
            c for c in map(ql.as_coupon, peer.cashflows()) if c and c.accrualEndDate() > settles
        ]
        ex = bool(terms.ex_dividend_days) and settles > calendar.advance(
            coupons[0].accrualEndDate(), -7, ql.Days
        )
        accrued = coupons[0].accruedAmount(settles) - ex * coupons[0].amount()
        assert float(bond.interest(bond.settlement)) == pytest.approx(
            min(accrued, 2.0) if terms.by_365 else accrued, abs=1e-12
        )
        amounts = bond.payments(bond.settlement)
        assert (365 * bond.payment_times[amounts > 0]).round().tolist() == [
            c.date() - today for c in coupons[ex:]
        ]
        if not terms.by_365:
            assert amounts.sum() == pytest.approx(
                100 + sum(c.amount() for c in coupons[ex:]), abs=1e-11
            )
        np.testing.assert_allclose(bond.padded().interest(0.3), bond.interest(0.3))


def test_a_gilt_goes_ex_dividend_after_the_seventh_business_day():
    bond = lvjax.government_bond("gilt", 0.045, date(2034, 9, 7), date(2023, 8, 29))
    assert bond.accrued([0, 1 / 365]) == pytest.approx([2.25 * 175 / 184, -2.25 * 8 / 184])
    assert bond.payments(0.0)[0] == 2.25 and bond.payments(1 / 365)[0] == 0
