"""Job files, and saved fits."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import lvjax
from lvjax.jobs import load_job
from tests import peers

SAMPLES = Path(__file__).parents[1] / "data" / "format-1"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("coupon =", "cupon =", "key bond.cupon: it is unknown. Did you mean 'coupon'"),
        ("coupon = 0.016", "coupon = 4.35", r"key bond.coupon: .*Was percent meant\?"),
        ("coupon = 0.016", "coupon = 1.6%", "not valid TOML.*line 6"),
        ("maturity = 7.33", "maturity = 2013-09-20", "key bond.maturity: .*valuation_date"),
        ("maturity = 7.33", "maturity = 0.2", r"row 14 .*expires after the bond's last day"),
        ("price = 132.35", "price = -1", "key future.price: .*greater than 0"),
        ("price = 132.35", "", "key future.price: it is missing"),
        ('"quotes.csv"', '"gone.csv"', "gone.csv: there is no such file"),
        ("bond-local-vol", "bond-localvol", "key model: .*Did you mean 'bond-local-vol'"),
        ("[base]", "[settings]\npaths = 1e12\n[base]", "key settings.paths: .*less than or equal"),
        ("[base]", "[settings]\nnodes = 99999999\n[base]", "key settings.nodes"),
    ],
)
def test_a_bad_job_is_named_with_its_key_and_remedy(examples, tmp_path, old, new, message):
    job = shutil.copytree(examples / "jgb", tmp_path / "jgb") / "job.toml"
    job.write_text(job.read_text().replace(old, new))
    with pytest.raises(lvjax.InputError, match=message):
        load_job(job)


def test_a_job_saved_on_windows(examples, tmp_path):
    job = examples / "flat-vol" / "job.toml"
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "job.toml").write_text(job.read_text(), encoding, newline="\r\n")
        assert load_job(tmp_path / "job.toml").document == load_job(job).document


def caplets(**quotes):
    job = {"model": "forward-local-vol", "accrual": "6M", "curve": {"rate": "2%"}}
    return load_job(job | {"quotes": {"expiry": 1, "strike": 0.02} | quotes})


def test_rate_volatilities_of_the_wrong_kind():
    assert "may be swapped" in caplets(normal_vol=0.3).notes[0]
    assert "may be swapped" in caplets(vol=0.006).notes[0]
    assert not caplets(normal_vol="60bp").notes
    with pytest.raises(lvjax.InputError, match=r"normal_vol.*shift"):
        caplets(vol=0.3, strike=-0.01)


def test_a_quantlib_curve_serves_as_a_curve():
    peer = ql.ZeroCurve([peers.TODAY + n for n in (0, 400, 4000)], [0.01, 0.02, 0.035], peers.DAYS)
    job = {"model": "local-vol", "spot": 100, "volatility": 0.2}
    for curve in (peer, ql.YieldTermStructureHandle(peer)):
        assert lvjax.calibrate(job | {"curve": curve}).model.curve.discount(3.3) == pytest.approx(
            peer.discount(3.3), abs=1e-6
        )


@pytest.mark.slow
def test_a_saved_fit_needs_no_files_and_gives_the_same_risk(tmp_path):
    (tmp_path / "q.csv").write_text(
        "T;K;IV\n0,5;85;23%\n0,5;95;21%\n0,5;100;20%\n0,5;105;19,5%\n0,5;115;19%\n1;90;22%\n1;100;20%\n1;110;19%\n"
    )
    fit = lvjax.calibrate(
        {"model": "local-vol", "spot": 100, "curve": {"rate": 0.03}, "quotes": tmp_path / "q.csv"}
    )
    fit.save(tmp_path / "model.json")
    (tmp_path / "q.csv").unlink()
    again, book = (
        lvjax.load(tmp_path / "model.json"),
        [lvjax.Option("put", 0.7, k) for k in range(92, 108, 2)],
    )
    assert again.to_dict() == fit.to_dict()
    assert lvjax.greeks(again, book).trades == lvjax.greeks(fit, book).trades


@pytest.mark.parametrize(
    "name",
    [
        "jgb",
        "ftse",
        "cev-caplets",
        "shekel-bond",
        "hjm",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("caps", "usv", "random-field")),
    ],
)
def test_format_1_still_opens_to_the_same_prices(name):
    check_saved_prices(SAMPLES, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["treasury", "sofr", "cheyette"])
def test_format_2_still_opens_to_the_same_prices(name):
    check_saved_prices(SAMPLES.with_name("format-2"), name)


def check_saved_prices(folder, name):
    expected = json.loads((folder / "prices.json").read_text())[name]
    trades = [{key: cell for key, cell in row.items() if key != "price"} for row in expected]
    np.testing.assert_allclose(
        lvjax.value(lvjax.load(folder / f"{name}.json"), trades).price,
        [row["price"] for row in expected],
        rtol=1e-7,
    )


def test_a_format_1_short_rate_fit_still_opens():
    fit = lvjax.load(SAMPLES / "short-rate.json")
    assert fit.model.volatility == pytest.approx(fit.parameters["volatility"], rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-200], "damaged"),
        (lambda text: text.replace("132.35", "123.35"), "damaged or was edited"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "newer lvjax"),
        (lambda text: "[1]", "not a saved model"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    (tmp_path / "model.json").write_text(change((SAMPLES / "jgb.json").read_text()))
    with pytest.raises(lvjax.InputError, match=message):
        lvjax.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_write_leaves_earlier_results_whole(fitted, tmp_path, monkeypatch, failure):
    (tmp_path / "model.json").write_text("earlier")
    calls = iter([None, failure])  # the second file fails

    def fsync(_):
        if error := next(calls):
            raise error

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises((lvjax.InputError, KeyboardInterrupt)):
        fitted("flat-vol").write(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"model.json": "earlier"}
