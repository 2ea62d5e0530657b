"""Curves, swaps, swaptions and caps under each market's conventions, against QuantLib."""

import copy
import json
import subprocess
import sys
from datetime import date

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq

import lvjax
from lvjax.jobs import load_job
from tests import dated_peers as peers
from tests.dated_peers import MARKETS

HULL_WHITE = {"model": "hjm", "factor": [{"volatility": 0.01, "mean_reversion": 0.05}]}
SOFR = HULL_WHITE | {
    "valuation_date": date(2024, 3, 19),
    "conventions": "USD-SOFR",
    "curve": {"rate": 0.04},
}
every_market = pytest.mark.parametrize("name", MARKETS)


@every_market
def test_curves_and_swaps_with_stubs(name):
    for seed in range(6):
        job, today, forwarding, discounting = peers.market(name, seed)
        model, rng = lvjax.calibrate(HULL_WHITE | job).model, np.random.default_rng(seed)
        days = np.arange(1, 7300, 37)
        for ours, peer in ((model.curve, discounting), (model.floating_curve, forwarding)):
            expected = [peer.discount(today + int(n)) for n in days]
            np.testing.assert_allclose(ours.discount(days / 365), expected, atol=1e-10, rtol=0)
        calendar, swaps, values = peers.calendar_of(name), [], []
        spot = calendar.advance(today, MARKETS[name][1], ql.Days)
        for _ in range(8):
            start = calendar.adjust(spot + int(rng.integers(1500)))
            end, rate = start + int(rng.integers(40, 5000)), rng.uniform(-0.01, 0.06)
            swaps.append(lvjax.Swap("payer", rate, end.to_date(), start.to_date()))
            values.append(peers.swap(name, start, end, rate, forwarding, discounting).NPV())
        start = calendar.adjust(spot + ql.Period("1Y"), ql.ModifiedFollowing)
        end = peers.end_of(name, start, "10Y")
        swaps += [
            lvjax.Swap("receiver", 0.03, "11Y", "1Y"),
            lvjax.Swap("receiver", 0.03, 11.0, 1.0),
        ]
        values += [-peers.swap(name, start, end, 0.03, forwarding, discounting).NPV()] * 2
        swaps.append(
            lvjax.Swap(
                "payer", job.get("forward_curve", job["curve"])["file"]["par_rate"][-3], "10Y"
            )
        )
        np.testing.assert_allclose(lvjax.price(model, swaps), [*values, 0], atol=1e-10, rtol=0)


def hull_white_swaption(name, today, forwarding, discounting, expiry, end, rate, lag):
    """QuantLib's swap on its Hull-White curves at expiry, integrated over the short rate."""
    a, vol, time = 0.05, 0.01, (expiry - today) / 365
    models = [ql.HullWhite(curve, a, vol) for curve in (forwarding, discounting)]
    handles = [ql.RelinkableYieldTermStructureHandle() for _ in models]
    start = peers.calendar_of(name).advance(expiry, MARKETS[name][1], ql.Days)
    swap = peers.swap(name, start, end, rate, *handles, lag)
    coupons = [ql.as_coupon(c) for leg in (0, 1) for c in swap.leg(leg)]
    dates = sorted(
        {expiry, start, *(c.accrualEndDate() for c in coupons), *(c.date() for c in coupons)}
    )
    deviation = vol * np.sqrt(-np.expm1(-2 * a * time) / (2 * a))
    means = [
        c.forwardRate(time, time, ql.Continuous, ql.NoFrequency).rate()
        for c in (forwarding, discounting)
    ]

    def value(z):
        for model, handle, mean in zip(models, handles, means, strict=True):
            bonds = [
                model.discountBond(time, (d - today) / 365, mean + deviation * z) for d in dates[1:]
            ]
            handle.linkTo(ql.DiscountCurve(dates, [1.0, *bonds], ql.Actual365Fixed()))
        return swap.NPV()

    boundary, (nodes, weights) = brentq(value, -30, 30), np.polynomial.legendre.leggauss(24)
    z = boundary + (8 - boundary) * (nodes + 1) / 2
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * weights * (8 - boundary) / 2
    return discounting.discount(expiry) * density @ [value(x) for x in z]


@every_market
def test_hull_white_swaptions(name):
    """QuantLib's swap has the convexity of a late payment from expiry on, but not today. lvjax leaves it
    out throughout, so that a payer less a receiver is the swap; see docs/conventions.md."""
    for seed in range(3):
        job, today, forwarding, discounting = peers.market(name, seed)
        rng, calendar = np.random.default_rng(seed), peers.calendar_of(name)
        expiry = calendar.adjust(today + int(rng.integers(30, 2500)))
        end, rate = (
            expiry + int(rng.integers(3400, 3640)),
            job["curve"]["file"]["par_rate"][-3] + 0.004 * seed,
        )
        terms = expiry.to_date(), rate, end.to_date()
        start = calendar.advance(expiry, MARKETS[name][1], ql.Days).to_date()
        book = [lvjax.Swaption(side, *terms) for side in ("payer", "receiver")]
        book.append(lvjax.Swap("payer", rate, end.to_date(), start))
        for lag, most in {MARKETS[name][2]: 4e-5, 0: 1e-8}.items():
            changed = {"conventions": {"name": name, "payment_lag": lag}}
            for key in {"curve", "forward_curve"} & job.keys():
                job[key]["conventions"] = (
                    "EUR-ESTR" if peers.is_term(name) and key == "curve" else name
                )
            payer, receiver, swap = lvjax.price(
                lvjax.calibrate(HULL_WHITE | job | changed).model, book
            )
            expected = hull_white_swaption(
                name, today, forwarding, discounting, expiry, end, rate, lag
            )
            assert float(payer) == pytest.approx(expected, abs=most)
            assert float(payer - receiver) == pytest.approx(float(swap), abs=1e-13)


def bachelier_cap(name, today, forwarding, discounting, tenor, strike, vol):
    calendar, (make, spot_lag, lag, _) = peers.calendar_of(name), MARKETS[name]
    spot, index = calendar.advance(today, spot_lag, ql.Days), make(forwarding)
    dates = peers.schedule(
        name, spot, peers.end_of(name, spot, tenor), "6M" if peers.is_term(name) else "3M"
    )
    if peers.is_term(name):
        cap = ql.Cap(ql.IborLeg([1.0], dates, index)[1:], [strike])
        cap.setPricingEngine(
            ql.BachelierCapFloorEngine(discounting, ql.QuoteHandle(ql.SimpleQuote(vol)))
        )
        return cap.NPV()
    total = 0.0
    for coupon in map(
        ql.as_coupon, ql.OvernightLeg([1.0], dates, index, paymentLag=lag, paymentCalendar=calendar)
    ):
        opens, closes = (
            (d - today) / 365 for d in (coupon.accrualStartDate(), coupon.accrualEndDate())
        )
        deviation = vol * (opens + (closes - opens) / 3) ** 0.5
        value = ql.bachelierBlackFormula(ql.Option.Call, strike, coupon.rate(), deviation)
        total += value * coupon.accrualPeriod() * discounting.discount(coupon.date())
    return total


@every_market
def test_the_prices_of_quoted_caps_and_swaptions(name):
    from lvjax.market import screen

    for seed in range(4):
        job, today, *curves = peers.market(name, seed)
        caps = {
            "tenor": ["1Y", "5Y", "10Y"],
            "strike": [0.01, 0.03, 0.05],
            "normal_vol": [0.012, 0.01, 0.008],
        }
        swaption = {"expiry": "2Y", "tenor": "5Y", "strike": 0.03, "normal_vol": 0.009}
        problem = load_job(job | {"model": "hjm", "caps": caps, "quotes": [swaption]}).problem
        own = problem.template.curve, problem.template.floating_curve
        found = screen.time_values(own, problem.screen, problem.vols)
        found += screen.intrinsic_and_strikes(own, problem.screen)[0]
        calendar = peers.calendar_of(name)
        expiry = calendar.adjust(today + ql.Period("2Y"), ql.ModifiedFollowing)
        start = calendar.advance(expiry, MARKETS[name][1], ql.Days)
        swap = peers.swap(name, start, peers.end_of(name, start, "5Y"), 0.03, *curves)
        peer = ql.Swaption(swap, ql.EuropeanExercise(expiry))
        peer.setPricingEngine(
            ql.BachelierSwaptionEngine(curves[1], ql.QuoteHandle(ql.SimpleQuote(0.009)))
        )
        expected = [
            bachelier_cap(name, today, *curves, *terms)
            for terms in zip(*caps.values(), strict=True)
        ]
        np.testing.assert_allclose(found, [peer.NPV(), *expected], atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["hjm", "usv"])
def test_a_compounded_caplet_moves_until_its_end(model):
    """The variance of the integral of a Hull-White short rate over the period."""
    a, vol = 0.3, 0.01
    factor = {"volatility": vol, "mean_reversion": a}
    factor |= {"variance_reversion": 1.0, "vol_of_variance": 0.0} if model == "usv" else {}
    fit = lvjax.calibrate(SOFR | {"model": model, "factor": [factor]})
    for first in ("0M", "2Y"):
        caplet = lvjax.Caplet("call", first, 0.042)
        (row,) = lvjax.cash_flows(fit, caplet)
        opens, closes = (
            (date.fromisoformat(row[k]) - date(2024, 3, 19)).days / 365 for k in ("start", "end")
        )
        life, fade = closes - opens, -np.expm1(-a * (closes - opens)) / a
        variance = -(fade**2) * np.expm1(-2 * a * opens) / (2 * a)
        variance += (life - 2 * fade - np.expm1(-2 * a * life) / (2 * a)) / a**2
        growth, strike = (1 + rate * row["fraction"] for rate in (row["rate"], 0.042))
        expected = ql.blackFormula(
            ql.Option.Call, strike, growth, vol * variance**0.5, row["discount"]
        )
        assert float(lvjax.price(fit.model, caplet)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", ["USD-SOFR", "EUR-EURIBOR-6M"])
def test_a_swap_that_has_begun(name):
    job, today, forwarding, discounting = peers.market(name, 1)
    calendar, index = peers.calendar_of(name), MARKETS[name][0]()
    past = [d for n in range(1, 500) if calendar.isBusinessDay(d := today - n)]
    rates = np.random.default_rng(0).uniform(0.01, 0.05, len(past))
    fixings = {"date": [d.to_date() for d in past], "rate": rates}
    start, end = calendar.adjust(today - 430), today + 1000
    try:
        index.addFixings(past, rates.tolist())
        expected = peers.swap(name, start, end, 0.03, forwarding, discounting).NPV()
    finally:
        index.clearFixings()
    terms = {"strike": 0.03, "start": start.to_date(), "maturity": end.to_date()}
    book = [{"product": "swap", "type": "payer"} | terms]
    book += [{"product": "cap", "type": side} | terms for side in ("call", "put")]
    fit = lvjax.calibrate(HULL_WHITE | job | {"fixings": fixings})
    swap, cap, floor = lvjax.value(fit, book).price
    assert swap == pytest.approx(expected, abs=1e-10)
    rows = lvjax.cash_flows(fit, book[:2])
    worth = [row["amount"] * row["discount"] for row in rows if row["id"] == "1"]
    assert sum(worth) == pytest.approx(expected, abs=1e-10)
    caplets = [(r["rate"] - 0.03) * r["fraction"] * r["discount"] for r in rows if r["id"] == "2"]
    assert cap - floor == pytest.approx(sum(caplets), abs=1e-12)
    with pytest.raises(lvjax.InputError, match=r"row \d .*needs the fixing of 20"):
        lvjax.value(lvjax.calibrate(HULL_WHITE | job), book)
    with pytest.raises(lvjax.InputError, match="no rates"):
        lvjax.calibrate(HULL_WHITE | job | {"fixings": {"date": fixings["date"]}})


@pytest.mark.slow
def test_risk_to_each_swap_rate_through_a_fit_on_two_curves(tmp_path):
    job = peers.market("EUR-EURIBOR-6M", 0)[0] | {"model": "hjm"}
    job["quotes"] = {
        "expiry": ["1Y", "2Y", "5Y"],
        "tenor": ["2Y", "5Y", "5Y"],
        "strike": 0.03,
        "normal_vol": [0.01, 0.009, 0.0085],
    }
    book = [
        lvjax.Swaption("payer", "3Y", 0.035, "8Y"),
        lvjax.Swap("payer", job["forward_curve"]["file"]["par_rate"][5], "5Y"),
    ]
    lvjax.calibrate(job).save(tmp_path / "model.json")
    risk = lvjax.greeks(lvjax.load(tmp_path / "model.json"), book, only="par_rho,forward_par_rho")
    # A swap at its own quote moves with that quote alone.
    assert np.abs(np.r_[risk.par_rho[1], np.delete(risk.forward_par_rho[1], 5)]).max() < 1e-7
    for key, found, n in (("curve", risk.par_rho, 7), ("forward_curve", risk.forward_par_rho, 6)):
        prices = []
        for bump in (1e-5, -1e-5):
            moved = copy.deepcopy(job)
            moved[key]["file"]["par_rate"][n] += bump
            prices.append(lvjax.value(lvjax.calibrate(moved), book).price[0])
        assert found[0, n] == pytest.approx((prices[0] - prices[1]) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_the_sofr_caps(market):
    folder = market / "sofr-2024-03-19"
    job = SOFR | {
        "model": "forward-local-vol",
        "caps": folder / "caps.csv",
        "curve": {"file": folder / "discount.csv"},
    }
    fit = lvjax.calibrate({key: value for key, value in job.items() if key != "factor"})
    assert np.median(np.abs(fit.quotes["fitted_vol"] - fit.quotes["market_vol"])) < 0.1e-4
    quotes = [q for q in fit.quotes if 1.9 < q["maturity"] < 5.1 and q["strike"] > 0.02]
    caps = [lvjax.Cap("call", 0, q["strike"], round(q["maturity"])) for q in quotes]
    np.testing.assert_allclose(
        lvjax.price(fit.model, caps), [q["fitted"] for q in quotes], atol=1e-9
    )


def test_a_new_date_compiles_nothing(compiles):
    book = [lvjax.Swaption("payer", "1Y", 0.04, "11Y"), lvjax.Swap("payer", 0.04, date(2031, 5, 7))]
    lvjax.value(lvjax.calibrate(SOFR), book)
    compiles.clear()
    fit = lvjax.calibrate(SOFR | {"valuation_date": date(2025, 7, 30)})
    prices = lvjax.value(fit, book).price
    assert not compiles
    assert jax.jit(lambda model: lvjax.price(model, book[1]))(fit.model) == pytest.approx(prices[1])


def test_an_option_on_a_gilt_settles_a_day_after_its_expiry():
    bond = {"issuer": "gilt", "coupon": 0.045, "maturity": date(2034, 9, 7)}
    fit = lvjax.calibrate(SOFR | {"bond": bond})
    call, put = (lvjax.BondOption(side, date(2024, 8, 30), 103.0) for side in ("call", "put"))
    rows = lvjax.cash_flows(fit, call)
    assert (rows[0]["paid"], rows[1]["paid"]) == ("2024-09-02", "2025-03-07")
    assert rows[0]["amount"] == pytest.approx(-103 + 2.25 * 5 / 184)
    assert -np.diff(lvjax.price(fit.model, [call, put])) == pytest.approx(
        rows["amount"] @ rows["discount"]
    )


@pytest.mark.parametrize(
    ("keys", "trade", "message"),
    [
        ({"conventions": "USD-SOFT"}, {}, "conventions.name: 'USD-SOFT' is unknown. Did you mean 'USD-SOFR'"),
        ({"conventions": {"name": "USD-SOFR", "calender": "x"}}, {}, "Did you mean 'calendar'"),
        ({"valuation_date": None}, {}, "conventions: they need today's date"),
        ({"valuation_date": "1995-03-01"}, {}, "valuation_date: 1995-03-01 is outside the sofr calendar"),
        ({}, {"maturity": "2104-01-15"}, r"row 2 .*2104-01-\d+ is outside the sofr calendar"),
        ({}, {"start": "2030-01-15", "maturity": "2029-01-15"}, "row 2 .*not after its start on 2030-01-15"),
        ({}, {"start": "2020-01-15", "maturity": "2022-01-15"}, "row 2 .*all of it has been paid"),
        ({}, {"product": "swaption", "expiry": "2024-03-01"}, "row 2 .*it has expired"),
    ],
)  # fmt: skip
def test_bad_dates_and_conventions(keys, trade, message):
    good = {"product": "swap", "type": "payer", "strike": 0.04, "maturity": "5Y"}
    with pytest.raises(lvjax.InputError, match=message):
        lvjax.cash_flows(SOFR | keys, [good, good | trade, good])


def test_a_job_with_dates_and_no_conventions_says_what_it_assumed():
    (warning,) = lvjax.calibrate(SOFR | {"conventions": None}).warnings
    assert "ACT/365F" in warning and not lvjax.calibrate(SOFR).warnings


def test_the_command_prints_dates(examples):
    words = [
        "cashflows",
        examples / "sofr" / "job.toml",
        examples / "sofr" / "trades.csv",
        "--json",
    ]
    rows = json.loads(subprocess.check_output([sys.executable, "-m", "lvjax", *words]))[
        "cash_flows"
    ]
    first = next(row for row in rows if row["id"] == "swap-1y-10y")
    assert [first[key] for key in ("start", "end", "paid")] == [
        "2026-03-19",
        "2027-03-19",
        "2027-03-23",
    ]
