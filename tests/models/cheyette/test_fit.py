"""Cheyette's fits, repriced away from the grids and paths that they were made on."""

import csv
import tomllib

import numpy as np
import pytest

import lvjax
from lvjax import Cap, Option, Swaption
from lvjax.market import screen

SOFR = {"model": "cheyette", "valuation_date": "2024-03-19", "conventions": "USD-SOFR"}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def repriced(fit, rows):
    """The errors in bp of normal volatility."""

    def months(tenor):
        return int(tenor[:-1]) * (12 if tenor[-1] == "Y" else 1)

    book = [
        Swaption(
            "payer",
            row["expiry"],
            quote["strike"],
            f"{months(row['expiry']) + months(row['tenor'])}M",
        )
        for row, quote in zip(rows, fit.quotes, strict=False)
    ]
    quoted = fit._loaded.problem.quoted
    terms = quoted.curves, quoted.rates.screen
    values = lvjax.value(fit, book).price - screen.intrinsic_and_strikes(*terms)[0]
    return 1e4 * (screen.flat_vols(*terms, values) - fit.quotes["market_vol"][: len(rows)])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_the_example_gives_the_main_job_its_mean_reversion(fitted, examples, tmp_path):
    fit = fitted("cheyette")
    assert fit.converged and not fit.warnings
    assert rms(repriced(fit, table(examples / "cheyette" / "swaptions.csv"))) < 0.5
    assert fit.parameters["mean_reversion"] == pytest.approx([0.03], abs=0.005)  # as they were made
    fit.write(tmp_path)
    job = {
        "model": "bond-local-vol",
        "bond": {"coupon": 0.04, "maturity": 7},
        "curve": {"rate": 0.04},
    }
    main = lvjax.calibrate(job | {"base": {"file": str(tmp_path / "model.json")}})
    assert main.parameters["mean_reversion"] == fit.parameters["mean_reversion"][0]
    assert main.parameters["volatility"] == pytest.approx(fit.parameters["volatility"][0][0])


@pytest.mark.slow
def test_one_factor_on_the_sofr_ten_year_smiles(market):
    folder = market / "sofr-2024-03-19"
    fit = lvjax.calibrate(
        SOFR | {"quotes": folder / "swaptions-10y.csv", "curve": {"file": folder / "discount.csv"}}
    )
    assert fit.converged and "do not fix the mean reversion" in fit.warnings[0]
    assert rms(repriced(fit, table(folder / "swaptions-10y.csv"))) < 0.2


@pytest.mark.slow
def test_two_factors_on_the_eur_cube(market):
    folder = market / "eur-swaptions"
    job = {"model": "cheyette", "factors": 2, "quotes": folder / "swaptions-near.csv"}
    fit = lvjax.calibrate(job | {"curve": {"file": folder / "curve.csv"}})
    assert fit.converged and rms(repriced(fit, table(folder / "swaptions-near.csv"))) < 1.5


@pytest.mark.slow
def test_two_factors_on_the_sofr_cube(market):
    folder = market / "sofr-2024-03-19"
    job = SOFR | {
        "factors": 2,
        "quotes": folder / "swaptions-near.csv",
        "curve": {"file": folder / "discount.csv"},
    }
    errors = repriced(fit := lvjax.calibrate(job), table(folder / "swaptions-near.csv"))
    assert fit.converged and rms(errors) < 5 and np.median(np.abs(errors)) < 2


@pytest.mark.slow
def test_swaptions_and_options_on_the_note_future_in_one_model(market):
    fit = lvjax.calibrate(market / "usd-2024-10-31" / "joint.toml")
    assert (
        fit.converged and rms(repriced(fit, table(market / "usd-2024-10-31" / "swaptions.csv"))) < 3
    )
    problem = fit._loaded.problem.quoted.futures
    sides = np.where(problem.sign > 0, "call", "put").tolist()
    book = [
        Option(*terms)
        for terms in zip(sides, problem.quotes.expiry, problem.quotes.strike, strict=True)
    ]
    misses = lvjax.value(fit, book).price + problem.premium - problem.price
    assert (
        np.abs(misses[problem.sign * (problem.forward - problem.quotes.strike) < 0]).max() < 1 / 64
    )


@pytest.mark.slow
def test_caps_are_recovered_and_far_quotes_are_counted():
    keys = SOFR | {"curve": {"rate": 0.04}}
    caps = {"tenor": np.repeat(["1Y", "2Y", "4Y"], 4), "strike": [0.03, 0.04, 0.05, 0.12] * 3}
    caps["normal_vol"] = np.tile([0.0098, 0.01, 0.0104, 0.013], 3)
    fit = lvjax.calibrate(keys | {"caps": caps, "mean_reversion": 0.05})
    near = fit.quotes["strike"] < 0.1
    assert fit.converged and "3 of the quotes are over 2.65 deviations" in fit.warnings[0]
    np.testing.assert_allclose(
        fit.quotes["fitted_vol"][near], caps["normal_vol"][near], atol=0.3e-4
    )
    assert float(lvjax.price(fit.model, Cap("call", 0, 0.05, "4Y"))) == pytest.approx(
        fit.quotes[10]["market"], rel=3e-3
    )


@pytest.mark.slow
def test_a_bermudans_risk_to_quotes_and_swap_rates_matches_refitting(fitted, examples):
    folder, bermudan = (
        examples / "cheyette",
        Swaption("payer", "1Y", 0.04, "8Y", exercise="bermudan"),
    )
    job, fit = tomllib.loads((folder / "job.toml").read_text()), fitted("cheyette")
    risk = lvjax.greeks(fit, bermudan, only="quote_vega,par_rho")

    def refit(name, column, n, bump):
        tables = {key: table(folder / f"{key}.csv") for key in ("swaptions", "swaps")}
        tables[name][n][column] = float(tables[name][n][column]) + bump
        moved = job | {"quotes": tables["swaptions"], "curve": {"file": tables["swaps"]}}
        return lvjax.value(lvjax.calibrate(moved), bermudan).price

    for found, name, column, unit in (
        (risk.quote_vega, "swaptions", "normal_vol (bp)", 1),
        (risk.par_rho, "swaps", "par_rate (%)", 0.01),
    ):
        for n in np.argsort(-np.abs(found))[[0, 1, 5]]:
            slope = (
                refit(name, column, n, 0.2 * unit) - refit(name, column, n, -0.2 * unit)
            ) / 0.4e-4
            assert found[n] == pytest.approx(slope, abs=0.01 * np.abs(found).max())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "factor: it is missing"),
        ({"factors": 3}, "factors: '3' is not allowed"),
        ({"future_quotes": {"strike": 110, "vol": 0.06}}, "future_quotes need it"),
        ({"factors": 2, "mean_reversion": 0.03, "caps": {}}, "as many mean reversions"),
    ],
)
def test_bad_jobs(keys, message):
    with pytest.raises(lvjax.InputError, match=message):
        lvjax.calibrate({"model": "cheyette", "curve": {"rate": 0.04}} | keys)
