"""Kuan's caplet surfaces, cap matrices, and the bond options that follow from them."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import lvjax
from lvjax import Cap, Caplet, ZeroBondOption

JOB = {"model": "forward-local-vol", "accrual": 0.25, "curve": {"rate": 0.05}}


def local_vols(fit, times, rates):
    return np.asarray(
        jax.jit(type(fit.model).local_vol)(fit.model, times[:, None], rates[None], times[-1])
    )


def test_the_cev_volatility_is_recovered(fitted, tmp_path):
    fit, rates = fitted("cev-caplets"), np.linspace(0.085, 0.12, 15)
    error = np.abs(local_vols(fit, np.linspace(0, 0.75, 7), rates) - 0.06 / rates**0.5).max()
    fit.save(tmp_path / "model.json")
    finer = lvjax.load(tmp_path / "model.json", settings={"nodes": 1600, "steps": 480})
    book = [Caplet("call", 0.75, strike) for strike in rates]
    moved = (
        1000
        * np.exp(0.1)
        * np.abs(lvjax.price(fit.model, book) - lvjax.price(finer.model, book)).max()
    )
    assert fit.objective < 5e-15
    assert fit.iterations <= 4
    assert error < 0.0015
    assert moved < 6e-5


def test_the_gbp_caplets(fitted):
    fit = fitted("gbp-caplets")
    vols = local_vols(fit, np.linspace(-0.5, 1.5, 21), np.linspace(0.03, 0.1, 29))
    assert fit.converged
    assert fit.objective < 2.5e-4
    assert (vols.min(), vols.max()) == pytest.approx((0.12, 0.44), abs=0.01)


def cev_job(power, vol, forward, expiry):
    strikes = forward * np.exp(vol * expiry**0.5 * np.linspace(-1.8, 1.8, 7))
    prices = 0.25 * lvjax.cev_price(forward, strikes, expiry, vol * forward ** (1 - power), power)
    return JOB | {
        "quotes": {"expiry": expiry, "forward": forward, "strike": strikes, "forward_price": prices}
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [(0.1, 0.3, 0.03, 2.0), (0.8, 0.15, 0.06, 0.25), (0.5, 0.4, 0.02, 5.0)]
)
def test_other_cev_processes_are_matched_between_the_strikes(case):
    (power, vol, forward, expiry), job = case, cev_job(*case)
    strikes = (job["quotes"]["strike"][1:] + job["quotes"]["strike"][:-1]) / 2
    found = lvjax.price(lvjax.calibrate(job).model, [Caplet("call", expiry, k) for k in strikes])
    exact = (
        0.25
        * np.exp(-0.05 * (expiry + 0.25))
        * lvjax.cev_price(forward, strikes, expiry, vol * forward ** (1 - power), power)
    )
    np.testing.assert_allclose(found, exact, rtol=3e-4)


def test_a_caplet_is_its_discount_bond_puts(fitted):
    model, growth = fitted("cev-caplets").model, 1 + 0.25 * 0.105
    puts = growth / 100 * lvjax.price(model, ZeroBondOption("put", 0.75, 100 / growth, 1.0))
    assert lvjax.price(model, Caplet("call", 0.75, 0.105)) == pytest.approx(float(puts), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("barriers", [{"upper": 97.9}, {"lower": 96.9, "upper": 98.0}])
def test_barrier_bond_options_agree_with_simulation(fitted, barriers):
    """The paper's (9) and (12), simulated under the expiry's own measure with a Brownian bridge."""
    rng, bond, alive, step = np.random.default_rng(0), np.full(100_000, 1 / 1.025), 1.0, 0.75 / 100
    for _ in range(100):
        spread = bond**2 * 0.25 * 0.06 * np.sqrt(((1 / bond - 1) / 0.25).clip(1e-9) * step)
        before, bond = bond, bond + spread * rng.standard_normal(len(bond))
        for level in barriers.values():
            alive *= -np.expm1(
                -2 * ((level / 100 - before) * (level / 100 - bond)).clip(0) / spread**2
            )
    payoffs = np.exp(-0.1) * 1.025 * alive * (97.6 - 100 * bond).clip(0)
    out = ZeroBondOption("put", 0.75, 97.6, 1.0, **barriers)
    book = [out, dataclasses.replace(out, knock="in"), ZeroBondOption("put", 0.75, 97.6, 1.0)]
    knocked_out, knocked_in, plain = lvjax.price(fitted("cev-caplets").model, book)
    assert abs(knocked_out - payoffs.mean()) < 3 * payoffs.std() / len(bond) ** 0.5
    assert knocked_in + knocked_out == pytest.approx(float(plain), abs=1e-12)


@pytest.mark.slow
def test_the_published_variant_matches_the_papers_objective(examples):
    fit = lvjax.calibrate(
        JOB
        | {
            "variant": "published",
            "notional": 1000,
            "quotes": examples / "gbp-caplets" / "quotes.csv",
        }
    )
    assert fit.converged
    assert fit.objective < 9.47e-4
    assert "25 knots to 16 quotes" in fit.warnings[-1]
    assert np.shape(fit.parameters["local_vols"]) == (1, 5, 5)


@pytest.mark.slow
def test_the_eur_cap_matrix(market):
    fit = lvjax.calibrate(market / "eur-caps" / "job.toml")
    misses = np.abs(fit.quotes["fitted_vol"] - fit.quotes["market_vol"])
    assert fit.converged
    assert np.median(misses) < 0.2e-4
    assert all(f"row {row} " in " ".join(fit.warnings) for row in fit.quotes["row"][misses > 2e-4])
    # QuantLib interpolates the flat volatilities, so the strips differ inside each gap between
    # tenors; over each gap the caplets must still add up to nearly the same volatility.
    today = ql.Settings.instance().evaluationDate = ql.Date(30, 4, 2015)
    discount, forward = (
        ql.YieldTermStructureHandle(
            ql.ZeroCurve(
                [today + round(365 * t) for t in c.times], list(c.zero_rates), ql.Actual365Fixed()
            )
        )
        for c in (fit.model.curve, fit.model.forward_curve)
    )
    for handle in (discount, forward):
        handle.enableExtrapolation()
    years, strikes = np.unique(fit.quotes["maturity"]), np.unique(fit.quotes["strike"])
    flat = ql.CapFloorTermVolSurface(
        0, ql.TARGET(), ql.ModifiedFollowing, [ql.Period(round(12 * y), ql.Months) for y in years],
        list(strikes), fit.quoted_vols.reshape(len(years), -1).tolist(), ql.Actual365Fixed(),
    )  # fmt: skip
    stripper = ql.OptionletStripper1(
        flat, ql.Euribor6M(forward), ql.nullDouble(), 1e-6, 100, discount, ql.Normal
    )
    theirs = np.array([stripper.optionletVolatilities(i) for i in range(59)])
    gaps = np.split(
        theirs - np.array(fit.parameters["caplet_vols"]), (2 * years[:-1] - 1).astype(int)
    )
    gaps = np.abs([gap.mean(axis=0) for gap in gaps])
    assert np.median(gaps) < 0.5e-4


def cap_job(vols, **keys):
    caps = {
        "tenor": np.repeat([1, 2, 3], 3),
        "strike": np.tile([-0.005, 0.005, 0.015], 3),
        "normal_vol": vols,
    }
    return {
        "model": "forward-local-vol",
        "accrual": 0.5,
        "curve": {"rate": 0.004},
        "caps": caps,
        **keys,
    }


CAP_VOLS = np.array([52, 50, 54, 58, 56, 59, 62, 60, 63]) / 1e4


@pytest.mark.slow
def test_a_cap_that_implies_a_negative_caplet_is_named_and_the_rest_are_stripped():
    fit = lvjax.calibrate(cap_job(np.where(np.arange(9) == 4, 0.0005, CAP_VOLS)))
    assert "row 5 (2Y, strike 0.005) is set aside" in fit.warnings[0]
    used = fit.quotes["used"]
    np.testing.assert_allclose(fit.quotes["fitted_vol"][used], CAP_VOLS[used], atol=2e-5)
    assert lvjax.price(fit.model, Cap("call", 0.5, 0.015, 3.0)) == pytest.approx(
        fit.quotes[8]["fitted"], rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("stripping", ["bootstrap", "nelson-siegel"])
def test_risk_through_the_strip_matches_refitting(stripping):
    caplet, direction = Caplet("put", 1.5, 0.002), np.random.default_rng(0).uniform(0, 1, 9)
    risk = lvjax.greeks(lvjax.calibrate(cap_job(CAP_VOLS, stripping=stripping)), caplet)

    def slope(vols, rate):
        jobs = (
            cap_job(CAP_VOLS + h * vols, stripping=stripping, curve={"rate": 0.004 + h * rate})
            for h in (2e-5, -2e-5)
        )
        up, down = (lvjax.price(lvjax.calibrate(job).model, caplet) for job in jobs)
        return (up - down) / 4e-5

    assert risk.quote_vega @ direction == pytest.approx(float(slope(direction, 0)), rel=5e-3)
    assert risk.rho == pytest.approx(float(slope(0, 1)), rel=5e-3)


@pytest.mark.slow
def test_caplet_greeks_at_a_flat_volatility_are_blacks():
    quotes = {
        "expiry": 1.0,
        "forward": 0.04,
        "strike": [0.03, 0.035, 0.04, 0.045, 0.05],
        "vol": 0.2,
    }
    risk = lvjax.greeks(lvjax.calibrate(JOB | {"quotes": quotes}), Caplet("call", 1.0, 0.04))

    def black(forward, vol, rate, expiry):
        return (
            0.25
            * jax.numpy.exp(-rate * (expiry + 0.25))
            * lvjax.black_price(forward, 0.04, expiry, vol)
        )

    delta, vega, rho, decay = jax.grad(black, (0, 1, 2, 3))(0.04, 0.2, 0.05, 1.0)
    exact = [delta, jax.hessian(black)(0.04, 0.2, 0.05, 1.0), vega, rho, -decay]
    np.testing.assert_allclose(
        [risk.delta, risk.gamma, risk.vega, risk.rho, risk.theta], exact, rtol=1e-3
    )
    assert risk.quote_vega[2] > 0.9 * vega
