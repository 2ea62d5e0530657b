"""Term-structure models fitted to caps and swaptions."""

import numpy as np
import pytest

import lvjax
from lvjax import Cap, Swaption

BOOK = [Swaption("payer", t, 0.04, t + n) for t in (1, 3) for n in (2, 5)] + [
    Cap("call", 0.5, 0.045, 3, 2)
]


def fit_to(column, values):
    quotes = {"product": [p.name for p in BOOK], "type": [p.type for p in BOOK], column: values}
    quotes |= {
        key: [getattr(p, key) for p in BOOK]
        for key in ("expiry", "maturity", "strike", "frequency")
    }
    return lvjax.calibrate(
        {"model": "hjm", "curve": {"rate": 0.04}, "factors": 1, "quotes": quotes}
    )


@pytest.mark.slow
def test_a_factor_is_recovered_from_its_own_caps_and_swaptions():
    factor = {"volatility": 0.011, "mean_reversion": 0.15}
    truth = lvjax.calibrate({"model": "hjm", "curve": {"rate": 0.04}, "factor": [factor]})
    fit = fit_to("price", np.asarray(lvjax.price(truth.model, BOOK)))
    assert fit.converged
    assert {name: values[0] for name, values in fit.parameters.items()} == pytest.approx(
        factor, rel=1e-3
    )


@pytest.mark.slow
def test_risk_matches_refitting():
    vols, trade = np.array([100, 85, 88, 80, 104]) / 1e4, Swaption("receiver", 2, 0.035, 6)
    refits = [
        [lvjax.price(fit_to("normal_vol", vols + s * h).model, trade) for s in (1, -1)]
        for h in 1e-4 * np.eye(5)
    ]
    np.testing.assert_allclose(
        lvjax.greeks(fit_to("normal_vol", vols), trade).quote_vega,
        -np.diff(refits)[:, 0] / 2e-4,
        rtol=5e-3,
    )


@pytest.mark.slow
def test_two_factors_converge_and_give_risk_where_the_quotes_need_only_one():
    expiry, tenor = np.repeat([0.5, 1, 2, 5, 10], 4), np.tile([1.0, 2, 5, 10], 5)
    humped = 0.011 * np.exp(-0.04 * (expiry + tenor)) * (1 - 0.2 * np.exp(-expiry - tenor / 2))

    def fit(factors, vols):
        quotes = {"expiry": expiry, "tenor": tenor, "strike_offset": 0 * tenor, "normal_vol": vols}
        job = {"model": "hjm", "curve": {"rate": 0.03}, "factors": factors, "quotes": quotes}
        return lvjax.calibrate(job)

    one, two = fit(1, humped), fit(2, humped)
    assert two.converged
    assert two.iterations > 50
    assert "one factor would do" in two.warnings[0]
    assert not one.warnings
    assert np.hypot(*two.parameters["volatility"]) == pytest.approx(
        one.parameters["volatility"][0], rel=1e-3
    )
    trade, bump = Swaption("receiver", 2, 0.03, 6), 1e-5 * np.cos(np.arange(20))
    up, down = (lvjax.price(fit(2, humped + s * bump).model, trade) for s in (1, -1))
    risk = np.asarray(lvjax.greeks(two, trade).quote_vega)
    assert risk @ bump == pytest.approx(float(up - down) / 2, rel=2e-3)


@pytest.mark.slow
def test_stochastic_volatility_fits_the_eur_cube_better_and_has_a_smile(market):
    folder = market / "eur-swaptions"
    usv = lvjax.calibrate(folder / "job.toml")
    hjm = lvjax.calibrate(
        {
            "model": "hjm",
            "factors": 2,
            "quotes": folder / "swaptions.csv",
            "curve": {"file": folder / "curve.csv"},
        }
    )
    assert usv.converged
    assert hjm.converged
    figures = [(fit.objective, fit.diagnostics["vol_rmse"]) for fit in (hjm, usv)]
    np.testing.assert_allclose(figures, [(7.4e-5, 23.1e-4), (2.6e-5, 21.3e-4)], rtol=0.03)
    curved, flat = (
        fit.quotes["fitted_vol"].reshape(18, 9)[11, [1, 4, 7]] @ [1, -2, 1] for fit in (usv, hjm)
    )
    assert curved > 5e-4 > 1e-5 > abs(flat)
