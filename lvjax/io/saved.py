"""Saved fits: versioned, self-contained JSON. docs/saved-models.md gives the format."""

import hashlib
import json
import math
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np

from lvjax import __version__
from lvjax.errors import InputError
from lvjax.io import files

FORMAT_VERSION = 2
_CONTENT = ("job", "solution", "result")


def plain(value: Any) -> Any:
    """Nested lists, dicts and Python scalars. A number that does not exist becomes None."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        finite = array.dtype.kind in "biuf" and np.isfinite(array).all()
        return array.tolist() if finite else plain(array.tolist())
    return value.isoformat() if isinstance(value, date | time) else value


def dumps(job: dict[str, Any], solution: dict[str, Any], result: dict[str, Any]) -> str:
    """The text of a saved fit."""
    content = plain({"job": job, "solution": solution, "result": result})
    head = {"format": "lvjax-model", "format_version": FORMAT_VERSION, "lvjax_version": __version__}
    return json.dumps(head | {"checksum": _checksum(content)} | content, indent=1) + "\n"


def read(path: Path) -> dict[str, Any]:
    """The content of a saved fit, checked against its version and its checksum."""
    remedy = "Restore it, or run lvjax calibrate again."
    try:
        document = json.loads(files.decode(files.read_bytes(path), str(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: the saved model is damaged ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != "lvjax-model":
        raise InputError(f"{path}: it is not a saved model. Name the model.json that --out wrote.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it has format version {version}, from a newer lvjax. "
            f"This one reads up to version {FORMAT_VERSION}. Upgrade lvjax."
        )
    content = {key: document.get(key) for key in _CONTENT}
    if version not in (1, FORMAT_VERSION) or document.get("checksum") != _checksum(content):
        raise InputError(f"{path}: the saved model is damaged or was edited. {remedy}")
    return content


def _checksum(content: Any) -> str:
    # Every number is hashed as a float, so a tool that rewrites 1.0 as 1 does no harm.
    numbers_alike = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()
