import csv
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

import lvjax
from lvjax import Bond, Curve
from lvjax.calibration.curve import fit_nelson_siegel
from lvjax.market.curve import ParRates, par_periods


def test_accrued_yield_and_duration_match_quantlib():
    today = ql.Settings.instance().evaluationDate = ql.Date(14, 6, 2024)
    schedule = ql.MakeSchedule(ql.Date(1, 5, 2023), ql.Date(1, 11, 2033), ql.Period("6M"))
    days = ql.ActualActual(ql.ActualActual.ISMA, schedule)
    peer = ql.FixedRateBond(0, 100, schedule, [0.0435], days, ql.Unadjusted)
    rate = ql.InterestRate(0.039, days, ql.Compounded, ql.Semiannual)
    bond = Bond.regular(0.0435, date(2033, 11, 1), 2, date(2024, 6, 14))
    assert bond.accrued() == pytest.approx(peer.accruedAmount(today), abs=1e-12)
    assert bond.yield_to_maturity(ql.BondFunctions.cleanPrice(peer, rate)) == pytest.approx(
        0.039, abs=1e-11
    )
    assert bond.modified_duration(0.039) == pytest.approx(
        ql.BondFunctions.duration(peer, rate), abs=1e-10
    )


def test_coupons_up_to_delivery_are_not_part_of_the_forward():
    bond, curve = Bond.regular(0.04, 2.0, 1), Curve.flat(0.0)
    assert bond.forward_price(curve, 1.0) == pytest.approx(104)
    assert bond.forward_price(curve, 1.25) == pytest.approx(103)


def test_a_bootstrapped_curve_reprices_its_par_bonds():
    times, rates = [0.25, 1, 2, 5, 10], [-0.003, -0.001, 0.004, 0.012, 0.02]
    curve = Curve.from_par_rates(times, rates, 2)
    assert curve.discount(0.25) == pytest.approx(1 / (1 - 0.003 / 4), abs=1e-14)
    for time, rate in zip(times[1:], rates[1:], strict=True):
        discounts = np.asarray(curve.discount(np.arange(1, 2 * time + 1) / 2))
        assert rate / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-13)


def test_interpolation():
    assert Curve.from_discounts([0, 1, 3], [1, 0.9, 0.4]).discount(2.0) == pytest.approx(0.6)
    assert Curve.from_zero_rates([1, 3], [0.01, 0.03]).discount(2.0) == pytest.approx(np.exp(-0.04))


def test_nelson_siegel_is_recovered_from_its_own_swap_rates():
    def discount(t):
        return np.exp(
            -0.06 * t
            + (0.015 - 0.004 / 0.4) * -np.expm1(-0.4 * t) / 0.4
            + 0.01 * t * np.exp(-0.4 * t)
        )

    years = np.array([1.0, 2, 3, 5, 7, 10, 20])
    rates = np.array([(1 - discount(n)) / discount(np.arange(1, n + 1)).sum() for n in years])
    curve, miss = fit_nelson_siegel(ParRates(par_periods(1.0 * years, 1), rates), None)
    assert miss < 1e-8
    assert curve.discount(15.0) == pytest.approx(discount(15.0), abs=1e-7)


def test_conversion_factors(market):
    for exchange in ("cme", "eurex"):
        for row in csv.DictReader(
            (market / "reference" / f"conversion_factor_{exchange}.csv").read_text().splitlines()
        ):
            start, matures, delivery = (
                date.fromisoformat(row[key])
                for key in ("accrual_start", "maturity", "reference_date")
            )
            terms, notional = (
                (float(row["coupon"]), matures, delivery),
                float(row["notional_coupon"]),
            )
            if exchange == "cme":
                factor = lvjax.cme_conversion_factor(
                    *terms, int(row["round_down_months"]), notional
                )
            else:
                first = matures.replace(year=start.year + 1)
                factor = lvjax.eurex_conversion_factor(
                    *terms, notional, accrual_start=start, first_coupon=first
                )
            assert factor == float(row["factor"])


def test_a_bond_at_the_notional_coupon_has_a_factor_of_one():
    assert lvjax.cme_conversion_factor(0.06, date(2035, 3, 15), date(2025, 3, 1)) == 1
    assert lvjax.eurex_conversion_factor(0.06, date(2035, 3, 10), date(2025, 3, 10)) == 1
