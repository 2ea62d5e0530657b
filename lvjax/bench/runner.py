"""Runs each case in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import os
import sys
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from lvjax.bench.cases import CASES
from lvjax.errors import InputError, suggest
from lvjax.numerics.devices import choose_device
from lvjax.numerics.kernels import stopwatch
from lvjax.pricing.book import Progress
from lvjax.report.rows import Rows

_MOST_GAP = {"float64": 1e-7, "float32": 1e-4}


def peak_megabytes(device: str = "cpu") -> float | None:
    """The most memory that this process has held so far: on the GPU, or resident on the host."""
    if device == "gpu":
        return float(choose_device(device)[0].memory_stats()["peak_bytes_in_use"] / 1e6)
    if sys.platform == "win32":
        return None
    if sys.platform == "linux":  # getrusage would count the parent's memory at the fork too
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1.024e-3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measure(name: str, device: str, precision: str) -> list[dict[str, Any]]:
    rows = []
    for size in CASES[name].sizes:  # they increase, so each peak is that size's own
        work = CASES[name].prepare(size, device, precision)
        times: list[float] = []
        with stopwatch() as first:
            error, result = map(float, work())
        while len(times) < 5 and sum(times) < 2.0:
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        rows.append({
            "case": name, "size": size, "device": device, "precision": precision,
            "compile": first["compile"], "run": min(times), "peak_mb": peak_megabytes(device),
            "result": result, "error": error, "error_is": CASES[name].error,
        })  # fmt: skip
    return rows


def run(
    names: Sequence[str], device: str, precision: str | None, progress: Progress
) -> dict[str, Any]:
    """Time the named cases. `auto` means the CPU, and the GPU too if there is one."""
    for name in names:
        if name not in CASES:
            raise InputError(f"There is no case '{name}'. {suggest(name, CASES)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave the card to the workers
    chosen, warnings = choose_device(device)
    devices = dict.fromkeys(["cpu", chosen.platform] if device == "auto" else [chosen.platform])
    jobs = [
        (name, where, kind)
        for name in names
        for where in devices
        for kind in ((precision,) if precision else ("float64", "float32"))[
            : 2 if CASES[name].simulates else 1
        ]
    ]
    rows = Rows()
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for done, (name, where, kind) in enumerate(jobs):
            progress(f"Timing {name}", done, len(jobs))
            rows += pool.submit(
                _measure, name, where, kind if CASES[name].simulates else "float64"
            ).result()
    wins = compare(rows)
    warnings += [
        f"{row['case']} in {row['precision']} differs by {row['gap']:.1g} of itself between the GPU and "
        "the CPU. Use --device cpu, and report it."
        for row in rows
        if row.get("gap", 0) > _MOST_GAP[row["precision"]]
    ]
    return {
        "devices": list(devices),
        "rows": rows,
        "gpu_wins_from": wins,
        "verdict": verdict(rows),
        "warnings": warnings,
    }


def verdict(rows: Rows) -> str:
    """Whether the GPU is worth it, from each case's largest size in float64."""
    speeds = {
        row["case"]: row["speedup"]
        for row in rows
        if "speedup" in row and row["precision"] == "float64"
    }
    if not speeds:
        return "Nothing was compared. That needs a GPU that JAX can use, and --device auto."
    times = ", ".join(f"{speed:.2g} times as fast on {case}" for case, speed in speeds.items())
    return f"The GPU is {'' if max(speeds.values()) > 1.5 else 'not '}worth it here: it is {times}."


def compare(rows: Iterable[dict[str, Any]]) -> dict[str, int | None]:
    """Add each GPU row's `speedup`, and its result's relative `gap`.

    Returns, by case, the size from which the GPU always wins.
    """
    on_cpu = {(r["case"], r["precision"], r["size"]): r for r in rows if r["device"] == "cpu"}
    wins: dict[str, int | None] = {}
    for row in rows:
        key = row["case"], row["precision"], row["size"]
        if row["device"] == "gpu" and key in on_cpu:
            row["gap"] = abs(row["result"] / on_cpu[key]["result"] - 1)
            row["speedup"], label = (
                on_cpu[key]["run"] / row["run"],
                f"{row['case']} {row['precision']}",
            )
            wins[label] = (wins.get(label) or row["size"]) if row["speedup"] > 1 else None
    return wins
