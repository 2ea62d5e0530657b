"""The Kalman likelihood against statsmodels, and estimates against the truth."""

from datetime import date, timedelta

import jax
import numpy as np
import pytest
import QuantLib as ql
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import lvjax
from lvjax.models.short_rate.fit import PRIOR_VARIANCE
from lvjax.models.short_rate.model import ShortRate

TRUTH = {"mean_reversion": 0.3, "long_run_rate": 0.04, "volatility": 0.01}
TENORS = np.array([0.5, 2, 5, 10])


def vasicek_terms(lives, mean_reversion, long_run_rate, volatility):
    a, b = mean_reversion, -np.expm1(-mean_reversion * lives) / mean_reversion
    return (long_run_rate - volatility**2 / (2 * a * a)) * (b - lives) - volatility**2 * b * b / (
        4 * a
    ), b


def simulate(rng, times, count):
    rates = [np.full(count, 0.03)]
    for step in np.diff(times):
        spread = 0.01 * np.sqrt(-np.expm1(-0.6 * step) / 0.6)
        rates.append(
            0.04 + (rates[-1] - 0.04) * np.exp(-0.3 * step) + spread * rng.standard_normal(count)
        )
    return np.array(rates).T


def zero_yields(rng, times, count):
    level, slope = vasicek_terms(TENORS, **TRUTH)
    exact = (slope * simulate(rng, times, count)[..., None] - level) / TENORS
    return exact + 5e-4 * rng.standard_normal(exact.shape)


def test_the_likelihood_and_the_smoother_equal_statsmodels():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 3, 7], 104)) / 365
    yields = zero_yields(rng, times, 1)[0]
    yields[1:][rng.random((103, 4)) < 0.15] = np.nan
    table = {"date": times} | {
        f"{tenor:g}Y": column for tenor, column in zip(TENORS, yields.T, strict=True)
    }
    fit = lvjax.calibrate({"model": "short-rate", "yields": table, "yield_type": "zero"})
    a, mean, vol = (fit.parameters[name] for name in TRUTH)
    (level, slope), kept = (
        vasicek_terms(TENORS, a, mean, vol),
        np.exp(-a * np.diff(times, append=9)),
    )
    peer = KalmanSmoother(4, 1, tolerance=0)
    peer.bind(yields.copy())
    peer["design"], peer["obs_intercept"] = (slope / TENORS)[:, None], -level / TENORS
    peer["obs_cov"], peer["selection"] = (
        np.diag(np.square(fit.parameters["error_deviations"])),
        [[1.0]],
    )
    peer["transition"], peer["state_intercept"] = kept[None, None], (mean * (1 - kept))[None]
    peer["state_cov"] = (vol**2 * (1 - kept**2) / (2 * a))[None, None]
    peer.initialize_known(yields[0, :1], np.array([[PRIOR_VARIANCE]]))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(peer.loglike(), abs=1e-8)
    np.testing.assert_allclose(
        fit.tables["rates"]["smoothed"], peer.smooth().smoothed_state[0], atol=1e-10
    )
    assert not fit.warnings


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    times = np.arange(250) / 52
    found = lvjax.estimate_short_rates(
        times, TENORS, zero_yields(np.random.default_rng(1), times, 200)
    )
    assert found["converged"].all()
    for name, truth in TRUTH.items():
        covered = np.mean(
            np.abs(found["parameters"][name] - truth) < 1.96 * found["standard_errors"][name]
        )
        assert 0.93 <= covered <= 0.96


@pytest.mark.slow
def test_coupon_bond_prices_with_ex_coupon_periods():
    rng, days = np.random.default_rng(2), [date(2020, 1, 6) + timedelta(7 * n) for n in range(150)]
    rates, basis = (
        simulate(rng, np.arange(150) * 7 / 365, 1)[0],
        ql.Thirty360(ql.Thirty360.European),
    )
    table, bonds = {"date": days}, []
    for coupon, matures in (
        (0.03, date(2024, 3, 15)),
        (0.06, date(2027, 11, 15)),
        (0.05, date(2034, 5, 15)),
    ):
        paid, prices = [matures.replace(year=year) for year in range(2020, matures.year + 1)], []
        for day, rate in zip(days, rates, strict=True):
            due = [d for d in paid if d > day]
            left = basis.dayCount(ql.Date.from_date(day), ql.Date.from_date(due[0]))
            level, slope = vasicek_terms(np.array([(d - day).days / 365 for d in due]), **TRUTH)
            discounts = np.exp(level - slope * rate)
            dirty = 100 * (coupon * discounts[int(left <= 30) :].sum() + discounts[-1])
            prices.append(
                dirty - 100 * coupon * ((left > 30) - left / 360) + 0.02 * rng.standard_normal()
            )
        table[str(matures)] = prices
        bonds.append({"name": str(matures), "coupon": coupon, "maturity": matures})
    fit = lvjax.calibrate(
        {
            "model": "short-rate",
            "prices": table,
            "bonds": bonds,
            "day_count": "30/360",
            "ex_coupon_days": 30,
        }
    )
    assert all(
        abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name]
        for name, truth in TRUTH.items()
    )
    np.testing.assert_allclose(fit.parameters["error_deviations"], 0.02, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dynamics"),
    [("ust", "vasicek"), ("jgb", "vasicek"), ("ust", "cir"), ("ust", "random-walk")],
)
def test_real_histories_converge(market, name, dynamics):
    job = {"model": "short-rate", "dynamics": dynamics, "yield_type": "par", "unit": "percent"}
    fit = lvjax.calibrate(job | {"yields": market / f"{name}-yields" / "yields.csv"})
    assert fit.converged
    assert 0 < fit.standard_errors["volatility"] < fit.parameters["volatility"]
    assert fit.verdict[1].startswith(
        f"The volatility is {fit.parameters['volatility']:.3g}, with a"
    )


def test_a_volatility_that_the_filtered_rate_belies_is_doubted_wherever_it_is_used(tmp_path):
    # The curve has the convexity of a volatility of 2%, but the rate moves by 1%.
    rng, times, tenors = np.random.default_rng(3), np.arange(104) / 52, np.array([0.5, 2, 10, 30])
    level, slope = vasicek_terms(tenors, 0.1, 0.05, 0.02)
    yields = (slope * simulate(rng, times, 1).T - level) / tenors + 1e-4 * rng.standard_normal(
        (104, 4)
    )
    table = {"date": times} | {
        f"{t:g}Y": column for t, column in zip(tenors, yields.T, strict=True)
    }
    fit = lvjax.calibrate({"model": "short-rate", "yields": table, "yield_type": "zero"})
    (doubt,) = (warning for warning in fit.warnings if "the filtered rate itself moves" in warning)
    fit.save(tmp_path / "rates.json")
    job = {
        "model": "bond-local-vol",
        "bond": {"coupon": 0.03, "maturity": 5},
        "curve": {"rate": 0.03},
    }
    assert (
        doubt in lvjax.calibrate(job | {"base": {"file": str(tmp_path / "rates.json")}}).warnings[0]
    )


def test_cir_refuses_negative_yields():
    table = {"date": np.arange(6.0), "1Y": np.linspace(0.002, -0.001, 6)}
    with pytest.raises(lvjax.InputError, match=r"negative, which CIR cannot produce.*vasicek"):
        lvjax.calibrate(
            {"model": "short-rate", "dynamics": "cir", "yields": table, "yield_type": "zero"}
        )


def test_bond_prices_are_smooth_through_zero_mean_reversion():
    def price(a):
        return jax.numpy.exp(ShortRate(0.03 * a, a, 0.01, "vasicek").log_discount(0.05, 10.0))

    assert jax.jit(price)(1e-7) == pytest.approx(0.6167242683, abs=1e-10)
    curvatures = jax.jit(jax.vmap(jax.hessian(price)))(
        np.array([-1e-7, 0, 1e-7, 0.02 - 1e-9, 0.02 + 1e-9])
    )
    np.testing.assert_allclose(curvatures, np.asarray(curvatures)[[1, 1, 1, 3, 3]], rtol=1e-5)


def test_cir_bond_prices_match_quantlib():
    found = jax.jit(ShortRate.log_discount)(ShortRate(0.012, 0.3, 0.08, "cir"), 0.03, 7.0)
    assert np.exp(found) == pytest.approx(
        ql.CoxIngersollRoss(0.03, 0.04, 0.3, 0.08).discountBond(0, 7, 0.03), rel=1e-12
    )


def test_an_estimate_serves_as_the_base_of_the_main_job(fitted, tmp_path):
    fitted("short-rate").save(tmp_path / "rates.json")
    job = {
        "model": "bond-local-vol",
        "bond": {"coupon": 0.03, "maturity": 5},
        "curve": {"rate": 0.03},
    }
    model = lvjax.calibrate(job | {"base": {"file": str(tmp_path / "rates.json")}}).model
    assert (
        model.mean_reversion
        == fitted("short-rate").parameters["mean_reversion"]
        == pytest.approx(0.3, abs=0.02)
    )
