"""Memory, growth with size, and what float32 costs in accuracy."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import lvjax
from benchmarks.common import EXAMPLES, judge, race, show
from lvjax.bench.runner import peak_megabytes

JOB = EXAMPLES / "jgb" / "job.toml"
PUT = lvjax.Option("put", 0.274, 131.0)


def peak(saved, paths, greeks):
    (lvjax.greeks if greeks else lvjax.value)(lvjax.load(saved, settings={"paths": paths}), PUT)
    return peak_megabytes()


def in_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(peak, *arguments).result()


def growth(label, work):
    times, _ = race(3, small=work(1), large=work(10))
    judge(f"time for ten times the {label}", times["large"] / times["small"], most=12)


def trades(scale):
    model = lvjax.calibrate(EXAMPLES / "flat-vol" / "job.toml").model
    book = [lvjax.Option("call", 1.0, k) for k in np.linspace(80, 120, 256 * scale)]
    return lambda: lvjax.price(model, book)


def quotes(scale):
    table = {
        "expiry": np.repeat(np.linspace(0.5, 3, 2 * scale), 8),
        "strike": np.tile(np.linspace(80, 125, 8), 2 * scale),
    }
    table["vol"] = 0.2 - 0.1 * np.log(table["strike"] / 100)
    return lambda: (
        lvjax.calibrate(
            {"model": "local-vol", "spot": 100, "curve": {"rate": 0}, "quotes": table}
        ).objective
    )


def dates(scale):
    rng, count = np.random.default_rng(0), 250 * scale
    yields = (
        0.03
        + 6e-4 * rng.standard_normal((1, count, 1)).cumsum(axis=1)
        + 3e-4 * rng.standard_normal((1, count, 3))
    )
    return lambda: lvjax.estimate_short_rates(
        np.arange(count) / 250, [1, 2, 5], yields, dynamics="random-walk"
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "model.json")
        fit = lvjax.calibrate(JOB)
        fit.save(saved)
        book = [lvjax.Option(q["type"], q["expiry"], q["strike"]) for q in fit.quotes]
        single = lvjax.price(lvjax.load(saved, settings={"precision": "float32"}).model, book)
        show(
            "float32: largest change in a JGB price",
            f"{np.abs(single - fit.quotes['fitted']).max():.1e}",
        )

        def paths(scale):
            model = lvjax.load(saved, settings={"paths": 65536 * scale}).model
            return lambda: lvjax.price(model, PUT)

        for label, work in (
            ("paths", paths),
            ("trades", trades),
            ("quotes", quotes),
            ("dates", dates),
        ):
            growth(label, work)
        show(
            "peak memory, pricing on 400,000 paths",
            f"{in_new_process(saved, 400_000, False):.0f} MB",
        )
        judge(
            "peak memory, pricing on four million paths",
            in_new_process(saved, 4_000_000, False),
            most=1000,
            unit=" MB",
        )
        judge(
            "peak memory, Greeks on a million paths",
            in_new_process(saved, 1_000_000, True),
            most=1000,
            unit=" MB",
        )
