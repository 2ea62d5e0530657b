"""Cap matrices with cells missing, or with a column at the money."""

import re

import numpy as np
import pytest
from scipy import optimize, special

import lvjax

TENORS, ACCRUAL = np.array([1, 2, 3, 4, 5, 7]), 0.5


def bachelier(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * special.ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * special.ndtr(d) - strike * special.ndtr(d - deviation)


def random_matrix(rng, column):
    """Flat volatilities of caplets that are each a mixture of two laws, and so free of arbitrage."""
    formula, level = (
        (black, rng.uniform(0.25, 0.5))
        if column == "vol"
        else (bachelier, rng.uniform(0.006, 0.012))
    )
    rate = rng.uniform(0.02, 0.04) if column == "vol" else rng.uniform(-0.005, 0.03)
    forward, fixings = np.expm1(rate * ACCRUAL) / ACCRUAL, ACCRUAL * np.arange(1, 2 * TENORS[-1])
    strikes = (
        rate * np.exp(np.linspace(-0.6, 0.6, 7))
        if column == "vol"
        else rate + np.linspace(-0.015, 0.015, 7)
    ).round(5)
    deviations = level * (0.7 + rng.uniform(0, 0.7) * np.exp(-0.4 * fixings)) * np.sqrt(fixings)
    tilt, caps = rng.uniform(-0.1, 0.1) * level * (forward if column == "vol" else 1), []
    for tenor in TENORS:
        weights = np.exp(-rate * fixings) * (fixings < tenor - 0.25)
        for k in strikes:
            price = (
                weights
                @ (
                    formula(forward + tilt, k, 0.8 * deviations)
                    + formula(forward - tilt, k, 1.2 * deviations)
                )
                / 2
            )
            vol = optimize.brentq(
                lambda v, k=k, w=weights, p=price: (
                    w @ formula(forward, k, v * np.sqrt(fixings)) - p
                ),
                1e-4,
                3,
                xtol=1e-14,
            )
            caps.append({"tenor": tenor, "strike": k, column: vol})
    return {"model": "forward-local-vol", "accrual": ACCRUAL, "curve": {"rate": rate}, "caps": caps}


def misses(fit):
    return np.abs(fit.quotes["fitted_vol"] / fit.quotes["market_vol"] - 1)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["normal_vol", "vol"])
def test_a_matrix_with_up_to_half_its_cells_missing_fits_as_well_as_the_full_one(column):
    rng = np.random.default_rng(len(column))
    for share in (0.1, 0.3, 0.5, 0.5, 0.5):
        job = random_matrix(rng, column)
        kept = np.sort(rng.permutation(42)[round(42 * share) :])
        full, ragged = (
            lvjax.calibrate(job),
            lvjax.calibrate(job | {"caps": [job["caps"][i] for i in kept]}),
        )
        assert ragged.converged
        assert ragged.quotes["used"].all()
        assert misses(ragged).max() < 4e-5 > misses(full).max()
        assert not any("arbitrage" in warning for warning in full.warnings + ragged.warnings)


def test_only_caps_that_hold_an_arbitrage_are_blamed_for_one():
    job = random_matrix(np.random.default_rng(0), "normal_vol")
    job["caps"][38]["normal_vol"] *= 1.2
    (blame,) = (w for w in lvjax.calibrate(job).warnings if "arbitrage" in w)
    rows = {int(row) - 1 for row in re.findall(r"row (\d+)", blame)}
    assert 38 in rows
    assert rows <= set(range(28, 42))


@pytest.mark.slow
def test_risk_through_a_ragged_strip_matches_refitting():
    rng = np.random.default_rng(1)
    job = random_matrix(rng, "normal_vol")
    caps = [cap for i, cap in enumerate(job["caps"]) if i % 4 != 1]
    caplet, direction = lvjax.Caplet("call", 2.5, caps[10]["strike"]), rng.uniform(0, 1, len(caps))

    def fit(h):
        moved = [
            cap | {"normal_vol": cap["normal_vol"] + h * d}
            for cap, d in zip(caps, direction, strict=True)
        ]
        return lvjax.calibrate(job | {"caps": moved})

    up, down = (lvjax.price(fit(h).model, caplet) for h in (2e-6, -2e-6))
    risk = lvjax.greeks(fit(0), caplet, only="quote_vega")
    assert risk.quote_vega @ direction == pytest.approx(float(up - down) / 4e-6, rel=5e-3)


@pytest.mark.slow
def test_the_bloomberg_matrix_with_its_column_at_the_money(market):
    # The file has no curve. This is roughly that day's, in percent; it places the ATM strikes.
    curve = {"time": [0.25, 1, 2, 5, 10, 30], "zero_rate": [4.3, 3.95, 3.7, 3.68, 3.8, 3.6]}
    fit = lvjax.calibrate({
        "model": "forward-local-vol", "accrual": 0.25, "unit": "percent", "curve": {"file": curve},
        "caps": market / "as-saved" / "bloomberg_vcub_caps_2025-03-10.xlsx",
    })  # fmt: skip
    q = fit.quotes
    errors = (q["fitted_vol"] - q["market_vol"]).reshape(15, 24)
    assert fit.converged
    assert q["strike"][::24] == pytest.approx(0.0375, abs=0.0015)
    assert np.abs(errors[:, 0]).max() < 0.003
    assert np.median(np.abs(errors)) < 0.001
    # Its lowest strikes are worth more than a rate that stays positive allows.
    assert any("rates stay above 0" in warning for warning in fit.warnings)
