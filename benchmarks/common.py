"""Timing, and the line that each result is printed as."""

import time
from pathlib import Path

import lvjax
from lvjax.numerics.kernels import stopwatch

import jax  # isort: skip

EXAMPLES = Path(lvjax.__file__).with_name("examples")
MARKET = Path(__file__).parents[2] / "shared" / "market"


def once(work):
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def first(name, work):
    """The result of a first call, whose time is shown if it compiled or was long."""
    with stopwatch() as spent:
        seconds, result = once(work)
    if spent["compile"] > 0.05 or seconds > 1:
        show(f"{name}: the first call", f"{seconds:.1f} s")
    return result


def race(rounds=7, **works):
    """The best time and the result of each work, after a first call that may compile.

    The works take turns, so that a busy spell on the machine falls on all of them.
    """
    results = {name: first(name, work) for name, work in works.items()}
    times = [[once(work)[0] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(min, zip(*times, strict=True)), strict=True)), results


def show(label, value):
    print(f"  {label:65} {value}", flush=True)


def judge(label, value, least=None, most=None, unit="x"):
    met = value >= least if least is not None else value <= most
    target = f"at least {least:g}" if least is not None else f"at most {most:g}"
    show(
        label,
        f"{value:.{3 if value < 999 else 4}g}{unit}  ({target}: {'met' if met else 'NOT MET'})",
    )
