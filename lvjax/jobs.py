"""Reads a job, and hands it to its model."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lvjax.calibration.problem import Problem
from lvjax.errors import InputError, suggest
from lvjax.io import files, schema
from lvjax.io.reader import Reader
from lvjax.market.bond import Bond
from lvjax.market.curve import ParRates
from lvjax.market.dating import TradeDates
from lvjax.models import FOLDERS, family
from lvjax.numerics.kernels import stopwatch

JobSource = str | os.PathLike[str] | Mapping[str, Any]


class LoadedJob(NamedTuple):
    """A checked job. `document` is the same job with no file behind it, fit to be saved."""

    job: schema.Job
    problem: Problem[Any]
    document: dict[str, Any]
    notes: list[str]
    diagnostics: dict[str, float]
    seconds: dict[str, float]  # spent on the quotes before the fit proper
    dates: TradeDates | None
    swaps: dict[str, ParRates]  # behind each curve that was bootstrapped, by its key
    bond: Bond | None
    tables: dict[str, list[dict[str, object]]]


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
    if not isinstance(model, str) or model not in FOLDERS:
        fault = "it is missing" if model is None else f"'{model}' is unknown"
        raise InputError(f"{name}, key model: {fault}. {suggest(str(model), FOLDERS)}")
    if settings and isinstance(raw.get("settings", {}), Mapping):
        raw["settings"] = {**raw.get("settings", {}), **settings}
    job = schema.validate(family(model).job, raw, name, saved_as is not None)
    reader = Reader(job, name, folder, saved_as is not None)
    with stopwatch() as seconds:
        problem = family(model).build(job, reader)
    dates = reader.trade_dates
    return LoadedJob(
        job, problem, reader.snapshot(), reader.notes, reader.diagnostics, seconds, dates,
        reader.swaps, reader.own_bond, reader.tables,
    )  # fmt: skip
