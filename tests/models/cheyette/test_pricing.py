"""Cheyette's prices: against QuantLib and quadrature, and one engine against the other."""

import csv
import dataclasses
from datetime import date

import jax
import numpy as np
import pytest
import QuantLib as ql
from dateutil.relativedelta import relativedelta

import lvjax
from lvjax import BondFuture, BondOption, CallableBond, Cap, Option, Swap, Swaption, ZeroBondOption
from lvjax.market.periods import Periods
from lvjax.models.cheyette import pricing
from tests import peers

SOFR = {"valuation_date": date(2024, 3, 19), "conventions": "USD-SOFR"}
SMILE = np.array([[0.45, 0.2, -0.05, -0.15, -0.1, 0.0, 0.25, 0.5, 0.8]])


def gaussian(reversion, vol, rate, model="cheyette", **keys):
    factor = [{"volatility": vol, "mean_reversion": reversion}]
    return lvjax.calibrate({"model": model, "curve": {"rate": rate}, "factor": factor} | keys)


def reference(market, name):
    return list(csv.DictReader((market / "reference" / name).read_text().splitlines()))


def test_published_bermudans(market):
    for row in reference(market, "hw_bermudan_tff.csv"):
        fit = gaussian(float(row["a"]), float(row["sigma"]), float(row["flat_rate_cc"]))
        exercises, times = (
            np.array(row[key].split(), float) for key in ("exercise_times", "swap_times")
        )
        found = 100 * bermudan_on(fit.model, exercises, times, float(row["strike"]))
        assert found == pytest.approx(float(row["recomputed"]), abs=0.002)


def bermudan_on(model, exercises, times, strike):
    """A payer Bermudan on any dates: lvjax's own layout, with these periods in place of regular ones."""
    (batch,) = pricing.batches(
        model, [product := Swaption("payer", 1.0, strike, 5.0, 2, exercise="bermudan")]
    )
    periods = Periods.between(times[None]).padded(32)
    own = jax.tree.map(lambda x: x[0], periods)
    extra = pricing._layout(model, model.underlyings, product, own)
    extra = extra._replace(live=extra.live & np.isin(own.fixing[extra.first], exercises))
    contracts = dataclasses.replace(
        batch.contracts, periods=periods, extra=jax.tree.map(lambda x: np.array(x)[None], extra)
    )
    return batch.pricer.priced(model, contracts).values[0, 0]


def test_published_callable_bonds(market):
    """In the source, time is ACT/ACT, which makes each quarter a quarter; and the price is for settlement."""
    for row in reference(market, "hw_callable_bloomberg.csv"):
        today, settles, maturity = (
            date.fromisoformat(row[key]) for key in ("today", "settlement", "maturity")
        )
        days = ql.ActualActual(ql.ActualActual.Bond)
        life, lag = (
            days.yearFraction(*map(ql.Date.from_date, (today, day))) for day in (maturity, settles)
        )
        rate, last = (
            2 * np.log1p(float(row["flat_rate_semiannual"]) / 2),
            maturity - relativedelta(years=5),
        )
        bond = CallableBond("call", -1.0, 100.0, life, float(row["coupon"]), 4, exercise="bermudan")
        dirty = lvjax.price(
            gaussian(float(row["a"]), float(row["sigma"]), rate).model, bond
        ) * np.exp(rate * lag)
        accrued = 100 * bond.coupon / 4 * (settles - last).days / 91
        assert float(dirty) - accrued == pytest.approx(float(row["recomputed"]), abs=0.002)


@pytest.mark.parametrize("seed", range(6))
def test_random_bermudans_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    a, vol, rate = rng.uniform(0.005, 0.2), rng.uniform(0.004, 0.015), rng.uniform(0, 0.05)
    first, years, side = int(rng.integers(1, 8)), int(rng.integers(2, 20)), seed % 2
    strike, curve, days = (
        rate + rng.uniform(-0.01, 0.01),
        peers.flat_curve(rate),
        ql.Actual365Fixed(),
    )
    dates = ql.Schedule([peers.TODAY + 365 * n for n in range(first, first + years + 1)])
    index = ql.IborIndex(
        "flat",
        ql.Period("1Y"),
        0,
        ql.EURCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        days,
        curve,
    )
    swap = ql.VanillaSwap(
        (ql.Swap.Payer, ql.Swap.Receiver)[side], 1.0, dates, strike, days, dates, index, 0.0, days
    )
    peer = ql.Swaption(swap, ql.BermudanExercise(list(dates)[:-1]))
    peer.setPricingEngine(ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, a, vol), 600, 500))
    ours = Swaption(("payer", "receiver")[side], first, strike, first + years, exercise="bermudan")
    assert float(lvjax.price(gaussian(a, vol, rate).model, ours)) == pytest.approx(
        peer.NPV(), abs=0.2e-4
    )


def test_european_trades_are_those_of_hjm():
    keys = SOFR | {"bond": {"issuer": "treasury", "coupon": 0.04, "maturity": date(2033, 2, 15)}}
    on_rates = [
        Swaption("payer", "3M", 0.041, "63M"),
        Swaption("receiver", "5Y", 0.035, "25Y"),
        Cap("call", 0, 0.04, "3Y"),
    ]
    on_bonds = [ZeroBondOption("put", 2.0, 75.0, 9.0), BondOption("call", "1Y", 99.0)]
    ours, exact = (
        lvjax.value(gaussian(0.05, 0.01, 0.04, name, **keys), on_rates + on_bonds).price
        for name in ("cheyette", "hjm")
    )
    np.testing.assert_allclose((ours - exact) / [1, 1, 1, 100, 100], 0, atol=1e-5)


def test_a_call_date_next_to_a_coupon_date_causes_no_jump():
    model = gaussian(0.03, 0.01, 0.04).model
    for exercise in ("european", "bermudan"):
        bonds = [
            CallableBond("call", 3 + gap, 100.0, 10.0, 0.05, exercise=exercise)
            for gap in (-1 / 365, -1e-7, 0, 1 / 365)
        ]
        before, just_before, on, after = lvjax.price(model, bonds).tolist()
        assert abs(on - just_before) < 1e-6 and max(abs(on - before), abs(after - on)) < 5 / 365


def test_a_puttable_bond_and_its_option_adjusted_spread():
    fit = gaussian(0.03, 0.01, 0.04)
    call, put = (
        CallableBond(side, 3.0, 100.0, 10.0, 0.05, spread=0.012) for side in ("call", "put")
    )
    times = np.arange(1, 21) / 2
    straight, redeemed = (
        2.5 * np.exp(-0.052 * times[:n]).sum() + 100 * np.exp(-0.026 * n) for n in (20, 6)
    )
    prices = lvjax.value(fit, [call, put]).price
    assert prices.sum() == pytest.approx(straight + redeemed, abs=5e-4)
    row = {
        "product": "callable-bond",
        "type": "put",
        "expiry": 3,
        "strike": 100,
        "maturity": 10,
        "coupon": "5%",
    }
    assert lvjax.value(fit, [row | {"clean_price": prices[1]}]).oas == pytest.approx(
        0.012, abs=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.057, 0.06, 0.062])
def test_the_delivery_option_against_quadrature(rate):
    a, vol, delivery, coupons, lives = 0.03, 0.012, 0.75, [0.02, 0.045, 0.08], [7.3, 9.1, 10.4]
    bonds = [lvjax.Bond.regular(*terms) for terms in zip(coupons, lives, strict=True)]
    factors = [float(bond.clean_price(0.06, delivery)) / 100 for bond in bonds]
    basket = {"coupon": coupons, "maturity": lives, "conversion_factor": factors}
    fit = gaussian(a, vol, rate, future={"price": 100, "delivery": delivery, "basket": basket})
    model, z = ql.HullWhite(peers.flat_curve(rate), a, vol), np.linspace(-7, 7, 1401)
    mean = rate + 0.5 * (vol * np.expm1(-a * delivery) / a) ** 2
    rates, chances = (
        mean + vol * np.sqrt(-np.expm1(-2 * a * delivery) / (2 * a)) * z,
        np.exp(-z * z / 2),
    )

    def clean(bond, rate):
        paid = zip(bond.payment_times, bond.payments(delivery), strict=True)
        return sum(c * model.discountBond(delivery, t, rate) for t, c in paid if c) - bond.interest(
            delivery
        )

    prices = np.array([[clean(bond, rate) for rate in rates] for bond in bonds]) / np.c_[factors]
    chances /= chances.sum()
    (row,) = lvjax.value(fit, BondFuture()).trades
    assert row["price"] == pytest.approx(prices.min(axis=0) @ chances, abs=5e-4)
    assert row["delivery_option"] == pytest.approx(
        (prices @ chances).min() - row["price"], abs=5e-4
    )
    assert list(row["delivery_chances"].values()) == pytest.approx(
        np.bincount(prices.argmin(axis=0), chances, 3), abs=0.005
    )
    assert row["delivery_option"] > 0.05


def test_with_a_smile_discount_bonds_reprice():
    model = gaussian(0.03, 0.01, 0.04).model.replace(shapes=SMILE, expiries=np.array([5.0]))
    terms = [(0.1, 10.0), (1.0, 2.0), (5.0, 15.0), (10.0, 20.0), (10.0, 30.0), (20.0, 30.0)]
    prices = lvjax.price(
        model, [ZeroBondOption("call", expiry, 0.0, maturity) for expiry, maturity in terms]
    )
    np.testing.assert_allclose(
        prices / 100, np.exp(-0.04 * np.array(terms)[:, 1]), atol=1e-5, rtol=0
    )


@pytest.mark.slow
def test_with_a_smile_the_pde_and_the_simulation_agree(fitted, tmp_path):
    fitted("cheyette").save(tmp_path / "model.json")
    simulated = lvjax.load(tmp_path / "model.json", settings={"method": "monte-carlo"})
    book = [Swaption("payer", "2Y", strike, "12Y") for strike in (0.025, 0.04, 0.06)]
    book += [Cap("call", 0, 0.04, "5Y"), Swaption("payer", "1Y", 0.04, "8Y", exercise="bermudan")]
    found, exact = lvjax.value(simulated, book), lvjax.value(fitted("cheyette"), book).price
    assert (np.abs(found.price - exact) < 3 * found.std_error).all(), (
        found.price - exact,
        found.std_error,
    )
    assert found.std_error.max() < 2e-4


@pytest.mark.slow
def test_two_gaussian_factors_are_those_of_hjm():
    factor = [
        {"volatility": 0.008, "mean_reversion": 0.03},
        {"volatility": 0.01, "mean_reversion": 0.7},
    ]
    ours, exact = (
        lvjax.calibrate({"model": name, "curve": {"rate": 0.03}, "factor": factor})
        for name in ("cheyette", "hjm")
    )
    book = [Swaption("payer", 2.0, 0.032, maturity) for maturity in (3.0, 12.0)]
    found = lvjax.value(ours, book)
    assert (np.abs(found.price - lvjax.value(exact, book).price) < 3 * found.std_error).all()
    bermudan = lvjax.value(ours, Swaption("payer", 2.0, 0.032, 12.0, exercise="bermudan")).price
    assert bermudan > max(
        lvjax.price(exact.model, [Swaption("payer", t, 0.032, 12.0) for t in range(2, 12)])
    )


@pytest.mark.slow
def test_greeks_and_parity_at_constant_volatility():
    fit, hjm = (gaussian(0.05, 0.01, 0.04, name) for name in ("cheyette", "hjm"))
    book = [
        Swaption("payer", 2.0, 0.04, 9.0),
        Swaption("receiver", 2.0, 0.04, 9.0),
        Swap("payer", 0.04, 9.0, 2.0),
    ]
    ours, exact = lvjax.greeks(fit, book), lvjax.greeks(hjm, book)
    for name in ("vega", "rho", "theta"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), rtol=2e-3, atol=1e-6)
    np.testing.assert_allclose(ours.delta, ours.rho, rtol=1e-9)
    up, down = (
        lvjax.greeks(gaussian(0.05, 0.01, 0.04 + h, "hjm"), book).rho for h in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(ours.gamma, (up - down) / 2e-4, rtol=0.01)
    slope = jax.grad(lambda model: lvjax.price(model, book[0]))(fit.model).volatility
    assert float(slope[0, 0]) == pytest.approx(ours.vega[0])


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (Option("put", 0.5, 100.0), "the job has no future"),
        (Swaption("payer", 1.0, 0.04, 5.0, exercise="american"), "no American exercise"),
        (CallableBond("call", 11.0, 100.0, 10.0, 0.05), "maturity is before expiry"),
        (CallableBond("call", -1.0, 100.0, 10.0, 0.05), "no date left"),
        (CallableBond("call", 1.0, 100.0, 10.0, 5.0), "Was percent meant"),
    ],
)
def test_what_cannot_be_priced(product, message):
    with pytest.raises(lvjax.InputError, match=message):
        lvjax.value(gaussian(0.03, 0.01, 0.04), product)
