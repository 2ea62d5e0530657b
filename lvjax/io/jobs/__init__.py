"""Job files. Each model has a module here with its keys, `Job`, and `build(job, reader)`."""

import importlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lvjax.calibration.problem import Problem
from lvjax.errors import InputError, suggest
from lvjax.io import files, schema
from lvjax.io.reader import Reader
from lvjax.numerics.runtime import stopwatch

_MODULES = {
    "bond-local-vol": "bond_local_vol",
    "forward-local-vol": "forward_local_vol",
    "bond-smile": "bond_smile",
    "hjm": "term_structure",
    "random-field": "term_structure",
    "short-rate": "short_rate",
    "usv": "term_structure",
    "local-vol": "local_vol",
}

JobSource = str | os.PathLike[str] | Mapping[str, Any]


class LoadedJob(NamedTuple):
    """A checked job. `document` is the same job with no file behind it, fit to be saved."""

    job: schema.Job
    problem: Problem
    document: dict[str, Any]
    notes: list[str]
    seconds: dict[str, float]  # spent on the quotes before the fit proper


def read_toml(path: Path) -> dict[str, Any]:
    """The content of a job file."""
    try:
        return tomllib.loads(files.decode(files.read_bytes(path), str(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = 'Correct that line; text and values with a unit need quotes, as in "4.2%".'
        raise InputError(f"{path}: it is not valid TOML: {error}. {remedy}") from None


def load_job(
    source: JobSource, settings: Mapping[str, Any] | None = None, saved_as: str | None = None
) -> LoadedJob:
    """Read a job from a file or a dict. `settings` override the job's own."""
    if isinstance(source, Mapping):
        raw, name, folder = dict(source), saved_as or "The job", Path()
    else:
        raw, name, folder = read_toml(Path(source)), str(source), Path(source).parent
    model = raw.get("model")
    if not isinstance(model, str) or model not in _MODULES:
        fault = "it is missing" if model is None else f"'{model}' is unknown"
        raise InputError(f"{name}, key model: {fault}. {suggest(str(model), _MODULES)}")
    if settings and isinstance(raw.get("settings", {}), Mapping):
        raw["settings"] = {**raw.get("settings", {}), **settings}
    for key in {"curve", "forward_curve"} & raw.keys():
        raw[key] = _curve_section(raw[key])
    module = importlib.import_module(f"{__name__}.{_MODULES[model]}")
    job = schema.validate(module.Job, raw, name, saved_as is not None)
    reader = Reader(job, name, folder, saved_as is not None)
    with stopwatch() as seconds:
        problem = module.build(job, reader)
    return LoadedJob(job, problem, reader.snapshot(), reader.notes, seconds)


def _curve_section(curve: Any) -> Any:
    """A `Curve`, or a QuantLib curve or handle, as the table that a job would name."""
    if hasattr(curve, "referenceDate"):
        today = curve.referenceDate()
        last = min(curve.maxDate() - today, 36500)
        nodes: Any = getattr(curve, "dates", tuple)()
        days = sorted({*range(1, last, 7), last, *(day - today for day in nodes if day > today)})
        discounts = [curve.discount(today + day) for day in days]
        return {"file": {"time": [day / 365 for day in days], "discount": discounts}}
    if hasattr(curve, "zero_rates"):
        if curve.log_linear:
            return {"file": {"time": curve.times, "discount": curve.discount(curve.times)}}
        return {"file": {"time": curve.times, "zero_rate": curve.zero_rates}}
    return curve
