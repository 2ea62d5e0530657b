"""From the command to the answer, beside the last release: with an empty cache, and with a warm one."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import history
from benchmarks.common import EXAMPLES, MARKET, judge, show

RELEASE = "4e982db"
ROOT = Path(__file__).parents[1]
FIT = "import lvjax, sys; lvjax.calibrate(sys.argv[1])"


def python(source, cache, *words):
    """The seconds that a command takes, and what it prints."""
    variables = os.environ | {"PYTHONPATH": str(source), "LVJAX_CACHE": str(cache)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=source,
        env=variables,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began, done.stdout


def first_answers(source, folder, example):
    """The seconds to fit an example from an empty cache, and then for the Greeks of its trades."""
    job, trades = example / "job.toml", example / "trades.csv"
    fit = python(source, folder, "-m", "lvjax", "calibrate", job, "--out", folder / "fit")[0]
    if not trades.exists():
        return [fit]
    return [
        fit,
        python(
            source,
            folder,
            "-m",
            "lvjax",
            "price",
            folder / "fit" / "model.json",
            trades,
            "--greeks",
        )[0],
    ]


def other_chain(folder):
    """The JGB job with 24 quotes on three expiries, and a bond with two coupons fewer."""
    expiry, sds = np.repeat([0.08, 0.2, 0.33], 8), np.tile(np.linspace(-1.8, 1.8, 8), 3)
    rows = np.c_[
        expiry, 132.35 * np.exp(0.04 * expiry**0.5 * sds), 0.04 - 0.002 * sds + 0.0005 * sds**2
    ]
    folder.mkdir()
    np.savetxt(folder / "quotes.csv", rows, "%.5f", ",", header="expiry,strike,vol", comments="")
    (folder / "job.toml").write_text(
        (EXAMPLES / "jgb" / "job.toml").read_text().replace("7.33", "6.4")
    )
    return folder / "job.toml"


def repeats(sources, scratch):
    job, caches = EXAMPLES / "jgb" / "job.toml", [scratch / f"jgb-{n}" for n in range(2)]
    calibrate = "-m", "lvjax", "calibrate"
    judged = {
        "imports": (ROOT, caches[1], "-c", "import jax, optax"),
        "other": (ROOT, caches[1], *calibrate, other_chain(scratch / "other")),
        "repeat": (ROOT, caches[1], *calibrate, job),
        "python": (ROOT, caches[1], "-c", FIT, job),
        "released": (sources[0], caches[0], *calibrate, job),
    }
    rounds = [{name: python(*words)[0] for name, words in judged.items()} for _ in range(3)]
    best = {name: min(times[name] for times in rounds) for name in judged}
    show("jgb: a repeated calibrate", f"{best['repeat']:.1f} s, against {best['released']:.1f}")
    if (MARKET / "ty-history").is_dir():
        jobs = history.write_jobs(scratch / "days")
        python(ROOT, caches[1], *calibrate, *jobs[:4])
        seconds = python(ROOT, caches[1], *calibrate, *jobs)[0]
        judge(
            f"90 days in one command, {seconds:.0f} s, over one released",
            seconds / best["released"],
            most=4,
        )
    judge("a repeat, over importing jax and optax", best["repeat"] / best["imports"], most=2)
    judge("a second Python process, over the same", best["python"] / best["imports"], most=2)
    judge(
        "the first fit of another chain, over a repeat",
        rounds[0]["other"] / rounds[0]["repeat"],
        most=1.3,
    )


COMPILED = """
import json, sys, time, lvjax
from pathlib import Path
getattr(__import__("lvjax.numerics.cache", fromlist="x"), "use_compile_cache", int)()
example, times = Path(sys.argv[1]), []
for _ in range(2 if example.name == "jgb" else 4):
    marks = [time.perf_counter()]
    fit = lvjax.calibrate(example / "job.toml")
    marks.append(time.perf_counter())
    for work in (lvjax.value, lvjax.greeks) * (example / "trades.csv").exists():
        work(fit, example / "trades.csv")
        marks.append(time.perf_counter())
    times.append([b - a for a, b in zip(marks, marks[1:])])
print(json.dumps([min(column) for column in zip(*times)]))
"""


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        subprocess.run(
            ["git", "archive", "-o", scratch / "release.tar", RELEASE, "lvjax"],
            cwd=ROOT,
            check=True,
        )
        shutil.unpack_archive(scratch / "release.tar", scratch / "release")
        # The release needs two packages that lvjax no longer does.
        install = (
            "-m",
            "pip",
            "install",
            "--quiet",
            "--target",
            scratch / "release",
            "python-calamine",
            "flatbuffers",
        )
        python(ROOT, scratch, *install)
        sources = scratch / "release", ROOT
        released = sorted(path.name for path in (sources[0] / "lvjax" / "examples").iterdir())
        names = os.environ.get("EXAMPLES", "").split() or released
        for example in (EXAMPLES / name for name in names):
            runs = [(source, scratch / f"{example.name}-{n}") for n, source in enumerate(sources)]
            before, now = (first_answers(*run, example) for run in runs)
            for work, old, new, most in zip(
                ("fit", "Greeks"), before, now, (1 / 3, 1 / 6), strict=False
            ):
                label = f"{example.name}: first {work}, {new:.1f} s against {old:.1f}"
                judge(label, new / old, most=most if example.name == "jgb" else 0.5)
            before, now = (json.loads(python(*run, "-c", COMPILED, example)[1]) for run in runs)
            for work, old, new in zip(("fit", "prices", "Greeks"), before, now, strict=False):
                judge(
                    f"{example.name}: compiled {work}, {new:.3f} s against {old:.3f}",
                    new / old,
                    most=1,
                )
            if example.name == "jgb":
                repeats(sources, scratch)
