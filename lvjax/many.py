"""Many jobs in one call: a year of daily chains, or a set of scenarios."""

import json
import os
import queue
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lvjax.errors import InputError
from lvjax.fit import Fit, calibrate, from_saved, load
from lvjax.io import files
from lvjax.jobs import JobSource
from lvjax.numerics.devices import Device, choose_device, computing_on, core_count, map_in_step
from lvjax.numerics.tuning import tuning
from lvjax.pricing.book import Progress, silent
from lvjax.report.rows import Rows

if TYPE_CHECKING:
    from lvjax.report.charts import Chart

# Python's own part of a fit holds one lock, and so gains nothing from more threads than this.
_MOST_THREADS = 4


class Fits(list[Fit | InputError]):
    """For each job in order, its `Fit`, or the `InputError` that stopped it. `names` label them."""

    names: list[str]

    def summary(self) -> Rows:
        """A row for each job: how it went, and its parameters."""
        rows = Rows()
        for name, fit in zip(self.names, self, strict=True):
            if isinstance(fit, InputError):
                rows.append({"job": name, "converged": False, "error": str(fit)})
                continue
            today = fit._loaded.job.valuation_date
            facts = {k: v for k, v in fit.diagnostics.items() if isinstance(v, int | float)}
            rows.append(
                {
                    "job": name,
                    "date": today and str(today),
                    "converged": fit.converged,
                    "objective": fit.objective,
                }
                | facts
                | {"warnings": len(fit.warnings)}
                | _parameters(fit)
            )
        return rows

    def to_list(self) -> list[dict[str, Any]]:
        """The document that `lvjax calibrate JOB JOB --json` prints."""
        return [
            {"job": name}
            | (
                {"converged": False, "error": str(fit)}
                if isinstance(fit, InputError)
                else fit.to_dict()
            )
            for name, fit in zip(self.names, self, strict=True)
        ]

    def plot(self) -> "Chart":
        """The parameters and the errors through time, or from job to job."""
        from lvjax.report.charts import history_chart

        rows = Rows(row for row in self.summary() if "error" not in row)
        if not rows:
            raise InputError("No job was fitted, so there is nothing to chart. Correct the jobs.")
        names = dict.fromkeys(
            name for fit in self if isinstance(fit, Fit) for name in _parameters(fit)
        )
        return history_chart(rows, [*names, "basis_spread", "vol_rmse"])

    def write(self, folder: str | os.PathLike[str], progress: Progress = silent) -> None:
        """Write a folder for each fit, as `Fit.write` does, and summary.csv and parameters.png."""
        contents: dict[Path, str | bytes] = {Path(folder, "summary.csv"): self.summary().to_csv()}
        if any(isinstance(fit, Fit) for fit in self):
            contents[Path(folder, "parameters.png")] = self.plot()._repr_png_()
        files.write_files(contents)
        for done, (name, fit) in enumerate(zip(self.names, self, strict=True)):
            progress("Writing", done, len(self))
            if isinstance(fit, Fit):
                fit.write(Path(folder, name))


def calibrate_many(
    jobs: Iterable[JobSource], *, settings: Mapping[str, Any] | None = None,
    start: Fit | str | os.PathLike[str] | None = None, device: str = "auto", progress: Progress = silent,
) -> Fits:  # fmt: skip
    """Fit each job as `calibrate` would, to the same numbers. One that fails does not stop the rest.

    The jobs are shared out over the hosts of a cluster and over the devices of each. On a GPU they go
    in blocks, whose simulations share each launch.
    """
    if isinstance(jobs, str | os.PathLike | Mapping) or not (work := list(jobs)):
        raise InputError("calibrate_many takes a list of jobs. For one job, use calibrate.")
    earlier = start if start is None or isinstance(start, Fit) else load(start, device=device)
    kind, found, lock = choose_device(device)[0].platform, {}, threading.Lock()
    with jax.default_device(jax.local_devices(backend=kind)[0]):
        size = tuning().together
    mine = range(jax.process_index(), len(work), jax.process_count())
    blocks: queue.SimpleQueue[range] = queue.SimpleQueue()
    for first in range(0, len(mine), size):
        blocks.put(mine[first : first + size])

    def one(n: int) -> None:
        try:
            fit: Fit | InputError = calibrate(
                work[n], settings=settings, start=earlier, device=device
            )
        except InputError as error:
            fit = error
        with lock:
            found[n] = fit
            progress("Jobs", len(found), len(mine))

    def serve(own: Device) -> None:
        with computing_on(own, alone=True):
            while block := _next(blocks):
                list(map_in_step(one, block, size))

    devices = jax.local_devices(backend=kind)
    workers = devices * (
        max(min(core_count(), _MOST_THREADS) // len(devices), 1) if size == 1 else 1
    )
    progress("Jobs", 0, len(mine))
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            list(pool.map(serve, workers))
        finally:  # after an interrupt, the workers find nothing more to do
            while _next(blocks):
                pass
    found = _from_all_hosts(found, device) if jax.process_count() > 1 else found
    fits = Fits(found[n] for n in range(len(work)))
    fits.names = _names(work)
    return fits


def _next(blocks: "queue.SimpleQueue[range]") -> range | None:
    try:
        return blocks.get_nowait()
    except queue.Empty:
        return None


def _from_all_hosts(found: dict[int, Fit | InputError], device: str) -> dict[int, Fit | InputError]:
    """The fits travel as they are saved."""
    from jax.experimental.multihost_utils import process_allgather

    own = {
        n: json.loads(fit._saved_text()) if isinstance(fit, Fit) else str(fit)
        for n, fit in found.items()
    }
    text = json.dumps(own).encode()
    room = int(process_allgather(np.array(len(text))).max())
    everything = dict(found)
    for row in process_allgather(np.frombuffer(text.ljust(room), np.uint8)):
        for key, content in json.loads(row.tobytes()).items():
            if int(key) not in found:
                is_fit = isinstance(content, dict)
                everything[int(key)] = (
                    from_saved(content, key, None, device) if is_fit else InputError(content)
                )
    return everything


def _names(jobs: Sequence[JobSource]) -> list[str]:
    """Each file's own name or, where those are alike, its folder's; and a number if that will not do."""
    paths = [
        Path(f"job-{n}" if isinstance(job, Mapping) else job).absolute()
        for n, job in enumerate(jobs, 1)
    ]
    for names in ([path.stem for path in paths], [path.parent.name for path in paths]):
        if len({name.lower() for name in names} - {"", ".."}) == len(names):
            return names
    return [f"{n}-{path.stem}" for n, path in enumerate(paths, 1)]


def _parameters(fit: Fit) -> dict[str, Any]:
    """Those that are a number or a short list. Smiles give their volatility and skew at the money."""
    found = dict(fit.parameters)
    if smiles := found.pop("smiles", None):
        found = {
            "smile_volatility": [smile["volatility"] for smile in smiles],
            "smile_skew": [(smile["coefficients"] or [0.0])[0] for smile in smiles],
        } | found

    def is_short(value: Any) -> bool:
        return (
            isinstance(value, list)
            and len(value) <= 16
            and all(isinstance(x, float) for x in value)
        )

    times = ("payment_times", "expiries", "knots")
    return {
        k: v for k, v in found.items() if k not in times and (isinstance(v, float) or is_short(v))
    }
