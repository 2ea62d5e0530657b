"""The main job on screens as exchanges give them, and its default smile."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

import lvjax
from lvjax import Option, ZeroBondOption
from lvjax.jobs import load_job
from lvjax.market.smile import density_ratio
from lvjax.pricing.book import silent
from lvjax.report.verdict import gathered

DATA = Path(__file__).parents[2] / "data"
PLAIN = {
    "model": "bond-local-vol",
    "bond": {"coupon": 0.04, "maturity": 7.2},
    "future": {"price": 110.0, "conversion_factor": 0.89, "margining": "futures"},
    "expiry": 0.25,
}


def smiles_of(job):
    problem = load_job(job).problem.smiles
    orders, search = problem.solve(silent)
    assert search.converged
    return problem, problem.smiles(orders, np.asarray(search.best)), np.asarray(search.best)


def svi(strikes, forward=110.0, expiry=0.25, level=0.06):
    x = np.log(strikes / forward) / (level * expiry**0.5)
    return level * np.sqrt(1 - 0.1 * x + 0.25 * (np.hypot(x, 1.5) - 1.5))


def test_the_treasury_example(fitted):
    fit = fitted("treasury")
    assert fit.converged and not fit.warnings and fit.diagnostics["outside_bid_ask"] == 0
    assert "53 of 53 prices lie inside" in fit.verdict[2]
    june, september = fit.tables["futures"]
    assert june["cheapest"] != september["cheapest"]
    # Each expiry is priced on its own future: a call less a put gives that future back.
    for expiry, future in zip(fit.model.expiries, (june, june, september), strict=True):
        call, put = lvjax.price(
            fit.model, [Option(side, expiry, 110.0) for side in ("call", "put")]
        )
        assert (call - put) / fit.model.curve.discount(expiry) + 110 == pytest.approx(
            future["price"]
        )
    row = fit.tables["discount_bond_vols"][-1]
    call = ZeroBondOption("call", row["expiry"], row["strike"], row["maturity"])
    forward = fit.model.underlying(row["expiry"], False, row["maturity"]).forward
    black = lvjax.black_price(forward, row["strike"], row["expiry"], row["vol"])
    assert lvjax.price(fit.model, call) == pytest.approx(
        black * fit.model.curve.discount(row["expiry"])
    )


def test_a_saved_fit_on_several_futures_opens_to_the_same_prices(fitted, examples, tmp_path):
    fit, trades = fitted("treasury"), examples / "treasury" / "trades.csv"
    fit.save(tmp_path / "model.json")
    again = lvjax.load(tmp_path / "model.json")
    assert lvjax.value(again, trades).price == pytest.approx(
        lvjax.value(fit, trades).price, rel=1e-12
    )
    assert again.verdict == fit.verdict


def test_the_jpx_file(tmp_path):
    fit = lvjax.calibrate(DATA / "jpx" / "job.toml")
    assert (
        len(fit.warnings) <= 3 and len(set(fit.quotes["expiry"])) == 3 and fit.quotes["used"].all()
    )
    assert fit.diagnostics["market_max_error"] < 0.015
    assert fit.tables["futures"]["price"].tolist() == [131.2, 130.55]
    fit.save(tmp_path / "model.json")
    np.testing.assert_array_equal(lvjax.load(tmp_path / "model.json").quoted_vols, fit.quoted_vols)


def test_wide_spreads_give_a_flat_smile_and_no_arbitrage():
    fit = lvjax.calibrate(DATA / "faults" / "wide-spreads" / "job.toml")
    near = (fit.quotes["strike"] >= 114) & (fit.quotes["strike"] <= 116)
    np.testing.assert_allclose(fit.quotes["fitted_vol"][near], 0.06, atol=0.003)
    assert not any("rbitrage" in warning for warning in fit.warnings)


def test_the_june_2025_note_future_by_delta(market):
    fit = lvjax.calibrate(market / "usd-2024-10-31" / "job.toml")
    (cheapest,) = (row for row in fit.tables["basket"] if row["cheapest"])
    assert fit.converged and len(fit.warnings) <= 3 and abs(cheapest["net_basis"]) < 0.01
    assert fit.quotes["expiry"] == pytest.approx(204 / 365) and fit.diagnostics["vol_rmse"] < 5e-4


def test_the_barchart_chain(market):
    job = PLAIN | {"valuation_date": "2025-12-09", "expiry": "2025-12-12", "curve": {"rate": 0.038}}
    job |= {"bond": {"coupon": 0.0425, "maturity": "2035-08-15"}, "future": {"contract": "TN"}}
    fit = lvjax.calibrate(
        job | {"quotes": market / "as-saved" / "barchart_tn_options_2025-12-09.csv"}
    )
    q = fit.quotes
    assert len(q) == 80 and ((q["bid"] <= q["fitted"]) & (q["fitted"] <= q["ask"])).all()
    assert not any("rbitrage" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_the_wings_of_ninety_days_are_predicted_from_15_delta_inward(market):
    errors, deltas = [], np.arange(5, 55, 5)
    for row in csv.DictReader((market / "ty-history" / "smiles.csv").read_text().splitlines()):
        vols, expiry = (
            np.array([[float(row[f"{s}{d:02}"]) for d in deltas] for s in "pc"]),
            float(row["t_option"]),
        )
        quotes = {
            "type": np.repeat(["put", "call"], 8),
            "delta": np.tile(deltas[2:], 2),
            "vol": vols[:, 2:].ravel(),
        }
        smiles = smiles_of(PLAIN | {"expiry": expiry, "quotes": quotes})[1]
        s = vols[:, :2] * expiry**0.5
        k = s * (s / 2 - np.outer([-1, 1], ndtri(deltas[:2] / 100)))
        errors.append(smiles.inner_vols(k.reshape(1, 4)).reshape(2, 2) / vols[:, :2] - 1)
    five, ten = np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    assert ten < 0.017 and five < 0.05


@pytest.mark.parametrize("bad", [0, 3, 8, 16])
def test_one_bad_quote_does_not_move_its_neighbours(bad):
    strikes = np.linspace(104, 116, 17)
    vols = svi(strikes) * (1 + 0.2 * (np.arange(17) == bad))
    problem, smiles, _ = smiles_of(PLAIN | {"quotes": {"strike": strikes, "vol": vols}})
    np.testing.assert_allclose(
        smiles.inner_vols(np.log(strikes / 110)[None])[0], svi(strikes), rtol=0.005
    )
    assert f"weighted down: row {bad + 1}." in problem.warnings(smiles)[0]


@pytest.mark.parametrize("seed", range(12))
def test_random_rounded_screens_give_tame_smiles_with_exact_slopes(seed):
    rng = np.random.default_rng(seed)
    expiry, level, count = (
        10 ** rng.uniform(-2.3, 0.3),
        rng.uniform(0.02, 0.15),
        rng.integers(1, 60),
    )
    strikes = 110 * np.exp(level * expiry**0.5 * np.sort(np.r_[0.1, rng.uniform(-4, 4, count - 1)]))
    signs, vols = rng.choice([-1, 1], count), svi(strikes, expiry=expiry, level=level)
    prices = 64 * np.asarray(lvjax.black_price(110.0, strikes, expiry, vols, signs))
    quotes = {
        "strike": strikes,
        "type": signs,
        "bid": np.floor(prices) / 64,
        "ask": np.ceil(prices + 0.3) / 64,
    }
    problem, smiles, _ = smiles_of(PLAIN | {"expiry": expiry, "quotes": quotes})
    assert np.abs(problem.prices(smiles) - prices / 64).max() < 1 / 64
    k = level * expiry**0.5 * np.linspace(-7, 7, 2001)
    jets = smiles.variance_jets(k)[:, 0]
    assert density_ratio(jets, k).min() > 0 and np.sqrt(jets[0] / expiry).max() < 3 * level
    for low, high in zip(jets, jets[1:], strict=False):  # noqa: RUF007
        np.testing.assert_allclose(
            np.gradient(low, k)[1:-1], high[1:-1], atol=2e-3 * np.abs(high).max() + 1e-12
        )


@pytest.mark.parametrize("form", ["delta", "spread"])
def test_the_smile_responds_to_each_quote_in_its_own_terms(form):
    signs, deltas = np.repeat([-1, 1], 5), np.tile([0.1, 0.2, 0.3, 0.4, 0.5], 2)
    strikes = 110 * np.exp(-0.03 * signs * ndtri(deltas))
    quoted = svi(strikes) * (1 + 0.01 * np.sin(3 * np.arange(10)))

    def job(vols):
        if form == "delta":
            return PLAIN | {"quotes": {"type": signs, "delta": deltas, "vol": vols}}
        mids = np.asarray(lvjax.black_price(110.0, strikes, 0.25, vols, signs))
        return PLAIN | {
            "quotes": {"type": signs, "strike": strikes, "bid": mids - 0.01, "ask": mids + 0.01}
        }

    problem, _, optimum = smiles_of(job(quoted))
    slopes = problem.response(np.zeros(1), optimum, quoted, problem.forwards)[0]
    for n in (0, 4, 7):
        up, down = (smiles_of(job(quoted + h * (np.arange(10) == n)))[2] for h in (3e-5, -3e-5))
        np.testing.assert_allclose(
            slopes[:, n], (up - down) / 6e-5, atol=0.02 * np.abs(slopes[:, n]).max()
        )


def test_an_option_that_expires_today():
    job = PLAIN | {"valuation_date": "2025-12-12", "expiry": "2025-12-12"}
    job["quotes"] = {"strike": [109.75, 110, 110.25], "vol": 0.08}
    with pytest.raises(lvjax.InputError, match="valuation_time and expiry_time"):
        lvjax.calibrate(job)
    fit = lvjax.calibrate(job | tomllib.loads("valuation_time = 09:30:00\nexpiry_time = 14:00:00"))
    black = lvjax.black_price(110.0, 110.0, 4.5 / 24 / 365, 0.08)
    trade = [{"type": "put", "expiry": "2025-12-12", "strike": 110}]
    assert lvjax.value(fit, trade).price == pytest.approx(float(black), rel=1e-3)


def test_warnings_of_one_kind_are_gathered_and_every_row_is_named(fitted):
    book = [Option("put", 0.104, 100.0 + n) for n in range(9)]
    (warning,) = lvjax.value(fitted("jgb"), book).warnings
    assert warning.endswith("6 more of this kind, at row 3, 4, 5, 6, 7, 8.")
    assert gathered(["One thing.", "Another thing."]) == ["One thing.", "Another thing."]


@pytest.mark.parametrize(
    ("future", "quotes", "message"),
    [
        ({"contract": "TY"}, {}, "'TY' is unknown"),
        ({"month": "2025-13"}, {}, "is not a month"),
        ({"contract": "UB"}, {}, "none of its bonds can be delivered in 2025-06"),
        (
            {},
            {"future": [110, 111]},
            "row 2, column future: an earlier row gives this future another price",
        ),
        ({}, {"month": ["2025-06", "2025-09"]}, "future.price: it is missing for 2025-09"),
        ({}, {"strike": [110, None], "delta": [None, 0.3], "type": None}, "a delta needs its type"),
    ],
)
def test_bad_futures(examples, future, quotes, message):
    future = {
        "contract": "ZN",
        "month": "2025-06",
        "price": 110,
        "basket": examples / "treasury" / "notes.csv",
    } | future
    quotes = {"strike": [109, 111], "vol": 0.06, "type": "put"} | quotes
    with pytest.raises(lvjax.InputError, match=message):
        load_job(
            {
                "model": "bond-local-vol",
                "valuation_date": "2025-03-17",
                "future": future,
                "quotes": quotes,
            }
        )


@pytest.mark.slow
def test_risk_to_quotes_by_delta_on_two_futures_matches_refitting(examples):
    job = tomllib.loads((examples / "treasury" / "job.toml").read_text())
    job["future"]["basket"], job["curve"]["file"] = (
        examples / "treasury" / n for n in ("notes.csv", "swaps.csv")
    )
    job["future"]["exercise"], job["settings"] = "european", {"paths": 8192}
    vols = np.tile([0.069, 0.066, 0.0645, 0.065, 0.068], 2)
    quotes = {
        "month": np.repeat(["2025-06", "2025-09"], 5),
        "future": np.repeat([110.36, 110.53], 5),
    }
    quotes |= {"type": [-1, -1, 1, 1, 1] * 2, "delta": [0.1, 0.25, 0.5, 0.25, 0.1] * 2}
    put = ZeroBondOption("put", 0.3, 74.0, 7.0)

    def refit(bump):
        return lvjax.calibrate(job | {"quotes": quotes | {"vol": vols + bump}})

    found = lvjax.greeks(refit(0), put, only="quote_vega").quote_vega
    for n in (1, 6, 7):
        up, down = (lvjax.value(refit(h * (np.arange(10) == n)), put).price for h in (2e-4, -2e-4))
        assert found[n] == pytest.approx((up - down) / 4e-4, abs=0.01 * np.abs(found).max())


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 7, 9])
def test_a_few_quotes_on_a_steep_smile_are_not_taken_for_noise(count):
    sds = np.linspace(-2, 2, count)
    vols = 0.06 * np.sqrt((1 - 0.5 * sds + np.hypot(sds - 0.5, 0.75**0.5)) / 2)
    smiles = smiles_of(PLAIN | {"quotes": {"strike": 110 * np.exp(0.03 * sds), "vol": vols}})[1]
    np.testing.assert_allclose(smiles.inner_vols(0.03 * sds[None])[0], vols, rtol=0.005)
