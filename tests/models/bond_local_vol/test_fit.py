"""The main job, against the paper's tables and Hull-White."""

import csv
import tomllib

import numpy as np
import optax
import pytest
import QuantLib as ql
from scipy import special

import lvjax
from lvjax import BondOption, Option, ZeroBondOption
from lvjax.market.smile import density_ratio
from tests import peers

FACTOR = 0.751486
# Fujiwara, Kijima and Nishide (2006), Tables 1, 2, 6, 7 and 8.
TABLE_1 = [41.469, 27.154, 19.326, 15.431, 11.510, 13.673, 12.017, 17.152, 12.571, 2.171]
TABLE_2 = {80: 0.37, 84: 0.72, 88: 1.32, 90: 1.73, 93: 2.52, 96: 3.54, 98: 4.35, 100: 5.27}
TABLE_2_SIMULATED = [0.41, 0.78, 1.38, 1.78, 2.56, 3.54, 4.33, 5.23]
TABLE_6 = """6.54 6.17 5.82 5.48 5.16 4.85 4.56 4.28 4.02 3.77 3.53 3.31
             5.27 5.06 4.85 4.65 4.45 4.25 4.06 3.88"""
TABLE_7 = "0.1 0.336 2.511 2.459 2.256 1.95 1.689 1.496 1.352 1.226 1.135 1.052 0.975 0.915 0.852"
TABLE_8_OBSERVED = """0.0318 0.0375 0.0455 0.0569 0.0733 0.0969 0.1312 0.1823 0.2564 0.3622 0.5113
                      0.7131 0.0793 0.1276 0.2039 0.3219 0.4995 0.7569 1.1124 1.5766"""
TABLE_8_ESTIMATED = """0.0402 0.0479 0.0644 0.0843 0.1066 0.1366 0.1795 0.2374 0.3182 0.4249 0.5796
                       0.7774 0.0780 0.1215 0.1894 0.2915 0.4485 0.6882 1.0299 1.4953"""


def numbers(text):
    return np.array(text.split(), float)


@pytest.fixture
def job(examples):
    keys = tomllib.loads((examples / "jgb" / "job.toml").read_text())
    table = np.genfromtxt(examples / "jgb" / "quotes.csv", delimiter=",", names=True, dtype=None)
    return keys | {"quotes": {name: table[name] for name in table.dtype.names}}


def test_the_jgb_fit(fitted):
    fit = fitted("jgb")
    assert fit.converged
    assert FACTOR * np.abs(fit.quotes["fitted"] - fit.quotes["target"]).max() < 0.003
    assert np.sqrt(np.mean((fit.quotes["fitted_vol"] - fit.quotes["market_vol"]) ** 2)) < 14e-4
    ours, papers = (
        np.abs(x - FACTOR * fit.quotes["market"]).max()
        for x in (FACTOR * fit.quotes["fitted"], numbers(TABLE_8_ESTIMATED))
    )
    assert (ours, papers) == pytest.approx((0.023, 0.10), rel=0.05)
    assert FACTOR * fit.diagnostics["market_max_error"] == pytest.approx(ours)
    assert np.abs(numbers(TABLE_8_ESTIMATED) - numbers(TABLE_8_OBSERVED)).max() == pytest.approx(
        0.0825, abs=0.002
    )
    assert fit.diagnostics["identified_alphas"] == 1
    assert fit.diagnostics["degree"] == 24
    assert FACTOR * fit.diagnostics["fresh_max_error"] < 0.004
    assert "the 129 put (row 5) is cheaper than the 128.5" in fit.warnings[0]
    assert "128.5, 129.5 and 131" in fit.warnings[0]
    assert len(fit.warnings) == 1


def test_the_smiles_are_free_of_arbitrage_far_into_the_wings(fitted):
    k = np.linspace(-0.6, 0.6, 2001)
    jets = fitted("jgb").model.xi.smiles.variance_jets(k)
    assert density_ratio(jets, k).min() > 0
    assert np.diff(jets[0], axis=0).min() > 0


def test_a_smiles_slope_and_curvature_are_those_of_its_variance(fitted):
    smiles, k = fitted("jgb").model.xi.smiles, np.linspace(-0.2, 0.2, 201)
    slopes = (smiles.variance_jets(k + 1e-7) - smiles.variance_jets(k - 1e-7)) / 2e-7
    np.testing.assert_allclose(smiles.variance_jets(k)[1:], slopes[:2], rtol=1e-5, atol=1e-8)


def test_extrapolated_prices_are_free_of_arbitrage_and_say_so(fitted):
    strikes = np.linspace(100, 160, 16)
    early, late = (
        lvjax.value(fitted("jgb"), [Option("put", t, k) for k in strikes]) for t in (0.01, 1.0)
    )
    for book in (early, late):
        (warning,) = book.warnings
        assert warning.count("extrapolated") == 3 and "13 more of this kind" in warning
        assert np.diff(book.price, 2).min() > -1e-6
        assert (book.price >= np.maximum(strikes - 132.35, 0) - 1e-6).all()
    assert (late.price >= early.price - 1e-6).all()


def test_parity_and_barriers(fitted):
    fit = fitted("jgb")
    call, put = lvjax.price(fit.model, [Option(kind, 0.274, 131.0) for kind in ("call", "put")])
    assert call - put == pytest.approx(1.35, abs=1e-10)

    def barrier(lower, knock, rebate=0.0):
        return lvjax.price(
            fit.model, Option("call", 0.274, 131.0, lower=lower, knock=knock, rebate=rebate)
        )

    assert barrier(130.0, "in") + barrier(130.0, "out") == pytest.approx(float(call), abs=1e-10)
    assert barrier(132.35, "out", rebate=0.5) == pytest.approx(0.5, abs=1e-12)
    assert barrier(133.0, "in") == pytest.approx(float(call), abs=1e-10)


def test_a_chain_with_other_counts_and_another_seed_compiles_nothing(fitted, job, compiles):
    fitted("jgb")
    expiry, sds = (
        np.repeat([0.1, 0.3, 0.6], [5, 70, 9]),
        np.concatenate([np.linspace(-2, 2, n) for n in (5, 70, 9)]),
    )
    quotes = {
        "expiry": expiry,
        "strike": 132.35 * np.exp(0.05 * expiry**0.5 * sds),
        "vol": 0.05 - 0.002 * sds,
    }
    other = {
        "quotes": quotes,
        "bond": job["bond"] | {"maturity": 19.6},
        "curve": {"file": {"time": [1, 5, 20], "zero_rate": [0.01, 0.015, 0.017]}},
    }
    compiles.clear()
    fit = lvjax.calibrate(job | other, settings={"seed": 5, "degree": 24})
    assert not compiles
    assert fit.converged
    assert fit.diagnostics["vol_rmse"] < 2e-4


@pytest.mark.slow
def test_ninety_days_of_a_treasury_smile_compile_nothing_after_the_first(market, compiles):
    for day, row in enumerate(
        csv.DictReader((market / "ty-history" / "smiles.csv").read_text().splitlines())
    ):
        future, expiry = float(row["future"]), float(row["t_option"])
        wing = range(5 * (1 + day % 3), 55, 5)  # so that the count of quotes changes too
        vols = np.array([float(row[f"{side}{delta:02}"]) for side in "pc" for delta in wing])
        d1 = np.outer([-1, 1], special.ndtri(np.array(wing) / 100)).ravel()
        strikes = future * np.exp(vols * expiry**0.5 * (vols * expiry**0.5 / 2 - d1))
        fit = lvjax.calibrate({
            "model": "bond-local-vol", "valuation_date": row["date"], "expiry": expiry,
            "quotes": {"strike": strikes, "vol": vols}, "bond": {"coupon": 0.03625, "maturity": "2030-03-31"},
            "future": {"price": future, "conversion_factor": 0.8737, "delivery": float(row["t_future"])},
        })  # fmt: skip
        assert fit.converged
        assert day == 0 or not compiles
        compiles.clear()
    assert day == 89


@pytest.mark.slow
def test_the_published_alphas_are_the_least_squares_ones(job):
    published = job | {"variant": "published"}
    fit = lvjax.calibrate(published, settings={"paths": 4096})
    book = [Option(q["type"], q["expiry"], q["strike"]) for q in fit.quotes]

    def objective(alphas):
        misses = lvjax.price(fit.model.replace(alphas=alphas), book) - fit.quotes["target"]
        return float(0.5 * misses @ misses)

    assert fit.converged
    assert objective(fit.model.alphas) == pytest.approx(fit.objective)
    assert fit.objective < objective(numbers(TABLE_7))
    assert "almost free" in fit.warnings[-1]
    np.testing.assert_allclose(fit.model.alphas[-6:], numbers(TABLE_7)[-6:], rtol=0.1)
    for change in (np.ones(15), np.eye(15)[-1]):
        assert fit.objective < min(
            objective(fit.model.alphas * (1 + h * change)) for h in (0.01, -0.01)
        )


def test_a_quote_under_intrinsic_value_is_set_aside(fitted, job):
    quotes = job["quotes"]
    job["quotes"] = {key: list(quotes[key]) for key in ("expiry", "strike", "type")}
    job["quotes"]["price"] = list(fitted("jgb").quotes["market"])
    for key, value in {"expiry": 0.274, "strike": 140.0, "type": "put", "price": 7.0}.items():
        job["quotes"][key].append(value)
    fit = lvjax.calibrate(job)
    assert "row 21" in fit.warnings[0]
    assert "intrinsic value of 7.65" in fit.warnings[0]
    assert fit.quotes[20]["used"] is False
    assert fit.quotes[20]["fitted"] >= 7.65


def test_a_fit_that_is_cut_short_says_so_and_can_be_resumed(fitted, job):
    short = lvjax.calibrate(job, settings={"max_iterations": 1})
    assert not short.converged
    assert "worst quotes miss at row" in short.warnings[-1]
    assert lvjax.calibrate(job, start=fitted("jgb"), settings={"max_iterations": 1}).converged


@pytest.mark.slow
def test_a_sharp_smile_gets_a_higher_degree_and_keeps_it_when_saved(job, tmp_path):
    expiry, sds = job["quotes"]["expiry"], np.r_[np.linspace(-2, 2, 12), np.linspace(-2, 2, 8)]
    job["quotes"]["strike"] = 132.35 * np.exp(0.06 * expiry**0.5 * sds)
    # Gatheral and Jacquier's SSVI, which is free of arbitrage.
    job["quotes"]["vol"] = 0.06 * np.sqrt((1 - 0.5 * sds + np.hypot(sds - 0.5, 0.75**0.5)) / 2)
    job["settings"] = {"smile": "polynomial"}
    fit, coarse = lvjax.calibrate(job), lvjax.calibrate(job, settings={"degree": 12})
    assert fit.converged
    assert coarse.converged
    assert (fit.diagnostics["degree"], coarse.diagnostics["degree"]) == (24, 12)
    assert fit.diagnostics["max_error"] < 0.008 < coarse.diagnostics["max_error"]
    assert not fit.warnings
    assert "Raise settings.degree" in coarse.warnings[0]
    fit.save(tmp_path / "model.json")
    book = [Option(q["type"], q["expiry"], q["strike"]) for q in fit.quotes]
    np.testing.assert_allclose(
        lvjax.price(lvjax.load(tmp_path / "model.json").model, book),
        fit.quotes["fitted"],
        rtol=1e-12,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", ["lbfgs", "adam", optax.sgd(0.5)], ids=["lbfgs", "adam", "own"]
)
def test_other_optimisers_find_the_same_fit(fitted, job, optimizer):
    fit = lvjax.calibrate(job, optimizer=optimizer)
    assert fit.converged
    np.testing.assert_allclose(fit.quotes["fitted"], fitted("jgb").quotes["fitted"], atol=2e-5)


@pytest.mark.slow
def test_the_published_variant_gives_tables_6_and_8(job):
    smiles = [
        {"expiry": 0.104, "volatility": 0.03604, "coefficients": [-17.19, -25.25]},
        {"expiry": 0.274, "volatility": 0.04187, "coefficients": [-6.05, -9.06]},
    ]
    fit = lvjax.calibrate(
        job | {"variant": "published", "smile": smiles, "alphas": list(numbers(TABLE_7))}
    )
    q = fit.quotes
    vols = lvjax.black_implied_vol(q["target"], 132.35, q["strike"], q["expiry"], -1.0)
    np.testing.assert_allclose(vols, numbers(TABLE_6) / 100, atol=5e-5)
    np.testing.assert_allclose(FACTOR * q["target"], numbers(TABLE_8_OBSERVED), atol=1e-3)
    np.testing.assert_allclose(FACTOR * q["fitted"], numbers(TABLE_8_ESTIMATED), atol=0.03)


def test_the_published_variant_gives_table_2():
    job = {
        "model": "bond-local-vol", "variant": "published", "reading": "face", "alphas": TABLE_1,
        "bond": {"coupon": 0.02, "frequency": 1, "maturity": 10}, "curve": {"rate": 0.02},
        "base": {"mean_reversion": 0.01, "volatility": 0.01}, "xi": {"coefficients": [-1]},
        "shocks": {"correlation": 0},
    }  # fmt: skip
    puts = [BondOption("put", 0.5, strike) for strike in TABLE_2]
    forward_prices = lvjax.price(lvjax.calibrate(job).model, puts) * np.exp(0.01)
    np.testing.assert_allclose(forward_prices, list(TABLE_2.values()), atol=0.035)


@pytest.mark.slow
def test_the_simulated_column_of_table_2():
    # One payment, with a base volatility of 20%, is the paper's coupon bond as a single asset.
    job = {
        "model": "bond-local-vol", "bond": {"coupon": 0, "frequency": 1, "maturity": 1.0},
        "future": {"price": 100.8225, "margining": "futures"}, "xi": {"coefficients": [-1]},
        "base": {"mean_reversion": 0, "volatility": "40%"},
    }  # fmt: skip
    prices = lvjax.price(
        lvjax.calibrate(job).model, [Option("put", 0.5, strike) for strike in TABLE_2]
    )
    np.testing.assert_allclose(prices, TABLE_2_SIMULATED, atol=0.015)


@pytest.mark.slow
def test_the_btp_screen(market):
    fit = lvjax.calibrate(market / "btp" / "job.toml")
    assert len(fit.quotes) == 44
    errors = fit.quotes["fitted"] - fit.quotes["market"]
    assert np.abs(errors).max() < 0.008 and np.sqrt(np.mean(errors**2)) < 0.0037


HULL_WHITE = {
    "model": "bond-local-vol",
    "bond": {"coupon": 0.05, "frequency": 2, "maturity": 7.5},
    "curve": {"rate": 0.03},
    "base": {"mean_reversion": 0.1, "volatility": 0.012},
}


def hull_white(product):
    peer = ql.HullWhite(peers.flat_curve(0.03), 0.1, 0.012)
    times, amounts, strike = [getattr(product, "maturity", 0)], [100.0], product.strike
    if isinstance(product, BondOption):
        times = [t for t in np.arange(1, 16) / 2 if t > product.expiry]
        amounts, strike = (
            [2.5 + 100 * (t == 7.5) for t in times],
            strike + 5 * (product.expiry % 0.5),
        )
    return peers.hull_white_bond_option(peer, product.type, strike, product.expiry, times, amounts)


def at_the_money_zeros(expiry):
    return [
        ZeroBondOption("call", expiry, 100 * np.exp(-0.03 * life), expiry + life)
        for life in (0.5, 2, 6, 15)
    ]


def test_constant_xi_is_hull_white():
    # A coupon falls on the first expiry, and is not part of the forward bond.
    book = [
        BondOption("put", t, k) for t in (0.5, 1.2) for k in (104.0, 111.0, 117.0)
    ] + at_the_money_zeros(1.0)
    found = lvjax.value(lvjax.calibrate(HULL_WHITE), book)
    gaps = (found.price - [hull_white(product) for product in book]) / found.std_error
    assert np.abs(gaps).max() < 1.5
    assert found.std_error.max() < 1e-3


def simulated_bond(correlation, decay, steps):
    """The clean forward price for one year, of `HULL_WHITE`'s bond, at equal steps on exact paths.

    Also the variance of the price over each step.
    """
    rng, lives = np.random.default_rng(0), np.arange(1, 14) / 2
    values = (2.5 + 100 * (lives == 6.5)) * np.exp(-0.03 * lives)
    linked = np.where(np.eye(13), 1, correlation * np.exp(-decay * np.abs(lives[:, None] - lives)))
    sizes, axes = np.linalg.eigh(linked)
    root = (axes * np.sqrt(sizes.clip(0)))[:, sizes > 1e-9] * (
        0.012 * -np.expm1(-0.1 * lives) / 0.1
    )[:, None]
    held, prices, variances = np.tile(values, (100_000, 1)), [], []
    for clock in np.diff(np.exp(-0.2 * np.linspace(1, 0, steps + 1))) / 0.2:
        prices.append(held.sum(axis=1))
        variances.append(clock * ((held @ root) ** 2).sum(axis=1))
        shocks = rng.standard_normal((len(held) // 2, root.shape[1]))
        held = held * np.exp(
            np.r_[shocks, -shocks] @ root.T * clock**0.5 - clock * (root**2).sum(axis=1) / 2
        )
    return np.array([*prices, held.sum(axis=1)]), np.array(variances)


@pytest.mark.slow
def test_a_barrier_on_the_coupon_bond_matches_exact_paths():
    prices, variances = simulated_bond(1.0, 0.0, 25)
    gaps = (prices - 107).clip(0)
    payoffs = (
        np.exp(-0.03)
        * (prices[-1] - 110).clip(0)
        * (-np.expm1(-2 * gaps[1:] * gaps[:-1] / variances)).prod(axis=0)
    )
    found = lvjax.value(lvjax.calibrate(HULL_WHITE), BondOption("call", 1.0, 110.0, lower=107.0))
    assert (
        abs(found.price - payoffs.mean())
        < 3 * np.hypot(found.std_error, payoffs.std() / len(payoffs) ** 0.5)
        < 0.04
    )


@pytest.mark.slow
def test_shocks_that_decay_with_the_gap_match_exact_paths():
    payoffs = np.exp(-0.03) * (111 - simulated_bond(0.9, 0.5, 1)[0][-1]).clip(0)
    put, error = BondOption("put", 1.0, 111.0), 3 * payoffs.std() / len(payoffs) ** 0.5
    found = lvjax.price(
        lvjax.calibrate(HULL_WHITE | {"shocks": {"correlation": 0.9, "decay": 0.5}}).model, put
    )
    assert abs(found - payoffs.mean()) < error < (hull_white(put) - found) / 4


@pytest.mark.slow
def test_a_fit_to_hull_white_recovers_its_discount_bond_options():
    quoted = [BondOption("put", t, k) for t in (0.5, 1.2) for k in np.linspace(105, 117, 9)]
    quotes = [
        {"expiry": p.expiry, "strike": p.strike, "type": "put", "price": hull_white(p)}
        for p in quoted
    ]
    base = {"mean_reversion": 0.1, "volatility": 0.007}  # the level is for the fit to find
    fit, book = (
        lvjax.calibrate(HULL_WHITE | {"quotes": quotes, "base": base}),
        at_the_money_zeros(0.5) + at_the_money_zeros(1.2),
    )
    np.testing.assert_allclose(
        lvjax.price(fit.model, book), [hull_white(product) for product in book], rtol=1e-4
    )


@pytest.mark.slow
def test_american_quotes_lose_their_premium_and_reprice(job):
    process = peers.black_scholes(132.35, 0.06, 0.06, 0.08)
    book = [
        Option("put", days / 365, k, exercise="american")
        for days, n in ((38, 12), (100, 8))
        for k in np.linspace(127, 138, n)
    ]
    prices = [peers.value(process, option) for option in book]
    job["quotes"] = [
        {"expiry": o.expiry, "strike": o.strike, "type": "put", "price": p}
        for o, p in zip(book, prices, strict=True)
    ]
    job["future"] |= {"margining": "upfront", "exercise": "american"}
    fit = lvjax.calibrate(job | {"curve": {"rate": 0.06}})
    np.testing.assert_allclose(fit.quotes["market_vol"], 0.08, atol=2e-5)
    assert fit.quotes["early_exercise_premium"].max() > 0.02
    np.testing.assert_allclose(lvjax.price(fit.model, book[12:]), prices[12:], atol=2e-3)


@pytest.mark.slow
def test_the_barchart_chain(market):
    fit = lvjax.calibrate({
        "model": "bond-local-vol", "quotes": market / "as-saved" / "barchart_tn_options_2025-12-09.csv",
        "valuation_date": "2025-12-09", "expiry": "2025-12-12", "curve": {"rate": 0.04},
        "bond": {"coupon": 0.0425, "maturity": "2035-08-15"},
        "future": {"conversion_factor": 0.877, "exercise": "american"},
    })  # fmt: skip
    q, used = fit.quotes, fit.quotes["used"]
    assert fit.converged
    assert fit.model.future.price == pytest.approx(114.84, abs=0.01)
    assert (q[0]["strike"], q[0]["bid"], q[-1]["strike"], q[-1]["ask"]) == (
        110,
        4.8125,
        119.75,
        4.9375,
    )
    np.testing.assert_allclose(q["market"], (q["bid"] + q["ask"]) / 2)
    assert used[q["bid"] == 0].all()  # with no bid, the ask is still a bound
    assert np.abs(q["fitted"] - q["market"])[used].max() < 2 / 64
