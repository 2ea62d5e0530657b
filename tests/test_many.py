"""Many jobs in one call, and the GPU's form of the kernels, run on a CPU."""

import csv
import json
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest

import lvjax
from lvjax import Option, ZeroBondOption
from lvjax.numerics import lockstep
from lvjax.numerics.devices import map_in_step

SAMPLES = Path(__file__).parent / "data" / "format-1"
FEW = {"paths": 256, "steps": 17}


@pytest.fixture
def days(examples):
    job = tomllib.loads((examples / "jgb" / "job.toml").read_text())
    strikes = np.linspace(128, 136, 7)

    def day(n):
        quotes = {"strike": strikes, "vol": 0.04 + 0.002 * n - 0.001 * (strikes - 132)}
        return job | {"quotes": quotes, "expiry": 0.25, "valuation_date": f"2025-03-{10 + n}"}

    return [day(n) for n in range(3)]


@pytest.fixture
def launches():
    counts = Counter()

    def listen(event, **details):
        counts[details.get("kernel", "").rpartition(".")[2]] += event == "/lvjax/launch"

    jax.monitoring.register_event_listener(listen)
    yield counts
    jax.monitoring.unregister_event_listener(listen)


def test_each_equals_its_single_fit_and_a_bad_one_stops_nothing(days, tmp_path):
    fits = lvjax.calibrate_many([*days[:2], days[2] | {"expiry": -1}, days[2]])
    assert isinstance(fits[2], lvjax.InputError)
    for fit, job in zip((*fits[:2], fits[3]), days, strict=True):
        assert fit.quotes == lvjax.calibrate(job).quotes
    fits.write(tmp_path)
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [row["date"] for row in rows] == ["2025-03-10", "2025-03-11", "", "2025-03-12"]
    assert float(rows[1]["smile_volatility.1"]) == pytest.approx(0.0417, abs=2e-4)
    assert (
        lvjax.load(tmp_path / "job-4" / "model.json").converged
        and (tmp_path / "parameters.png").exists()
    )


def test_the_command_prints_a_list_and_ends_with_the_worst_status(examples, tmp_path):
    jobs = (
        examples / "flat-vol" / "job.toml",
        tmp_path / "missing" / "job.toml",
        examples / "usv" / "job.toml",
    )
    done = subprocess.run(
        [sys.executable, "-m", "lvjax", "calibrate", *jobs, "--json"],
        capture_output=True,
        text=True,
    )
    found = json.loads(done.stdout)
    assert [(row["job"], row.get("model")) for row in found] == [
        ("flat-vol", "local-vol"),
        ("missing", None),
        ("usv", "usv"),
    ]
    assert done.returncode == 2 and "no such file" in done.stderr


def test_members_of_a_group_share_calls_and_an_error_strands_nobody():
    served = []

    def serve(items):
        served.append(sorted(items))
        return [10 * item for item in items]

    def member(n):
        if n == 3:
            raise ValueError("the fourth")
        return [
            lockstep.current.get().call(kernel, serve, n)
            for kernel in ["first"] * (1 + n) + ["last"]
        ]

    assert list(map_in_step(member, range(3), 8)) == [[0, 0], [10] * 3, [20] * 4]
    assert served == [[0, 1, 2], [1, 2], [2], [0, 1, 2]]
    with pytest.raises(ValueError, match="the fourth"):
        list(map_in_step(member, range(4), 8))


def test_an_unknown_tuning(days, monkeypatch):
    monkeypatch.setenv("LVJAX_TUNING", "tpu")
    with pytest.raises(lvjax.InputError, match="Make it cpu or gpu"):
        lvjax.calibrate(days[0])


def assert_alike(found, expected):
    for name in ("price", "delta", "gamma", "theta", "quote_vega", "pillar_rho"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=1e-8, atol=1e-8
        )


@pytest.mark.slow
def test_the_gpus_form_of_the_main_job(days, monkeypatch, launches):
    """It gives the CPU's numbers, and its calls do not grow with the days or the trades in a block."""
    book = [
        Option("put", 0.25, 131.0),
        Option("call", 0.2, 133.0),
        ZeroBondOption("put", 0.1, 88.0, 7.33),
    ]
    expected = lvjax.calibrate_many(days, settings=FEW)
    risk = lvjax.greeks(expected[0], book)
    monkeypatch.setenv("LVJAX_TUNING", "gpu")
    calls = []
    for count in (2, 3):
        launches.clear()
        fits = lvjax.calibrate_many(days[:count], settings=FEW)
        lvjax.greeks(fits[0], book[:count], only="delta,gamma")
        calls.append(
            [
                launches[name]
                for name in ("_sums", "_sums_and_slopes", "_weighted_gradients", "_pull_back")
            ]
        )
    assert calls[0] == calls[1] and all(calls[0])
    for fit, other in zip(fits, expected, strict=True):
        np.testing.assert_allclose(fit.quotes["fitted"], other.quotes["fitted"], rtol=1e-8)
    assert_alike(lvjax.greeks(fits[0], book), risk)
    assert jax.jit(lambda model: lvjax.price(model, book[0]))(fits[0].model) == pytest.approx(
        risk.price[0], rel=1e-8
    )


@pytest.mark.slow
def test_the_gpus_form_of_the_pde(monkeypatch):
    book = [Option("put", 1.0, 100.0), Option("put", 0.5, 104.0, exercise="american")]
    fit = lvjax.load(SAMPLES / "ftse.json")
    expected = lvjax.greeks(fit, book, only="delta,gamma")
    monkeypatch.setenv("LVJAX_TUNING", "gpu")
    found = lvjax.greeks(fit, book, only="delta,gamma")
    for name in ("price", "delta", "gamma"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8)
