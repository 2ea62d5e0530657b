"""Keeps kernels between runs: the compiled code, and the traced programs that it is made from.

JAX's own cache saves the compiling only. It must trace and lower a kernel to look it up, and that
is most of a short run.
"""

import functools
import hashlib
import io
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np
import optax

_PACKAGE = Path(__file__).parents[1]
# Code from anywhere else could change without changing a program's name.
_VERSIONED = {"lvjax", "jax", "jaxlib", "optax", "numpy", "builtins", "copyreg"}
_folders: list[Path] = []


def use_compile_cache() -> None:
    """Turn both caches on, in a folder that only this user can write.

    JAX's own setting wins if there is one. An empty LVJAX_CACHE turns the caches off.
    """
    chosen = os.environ.get("LVJAX_CACHE")
    if jax.config.values["jax_compilation_cache_dir"] or chosen == "":
        return
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "lvjax"))
        folder = folder.expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    # What the folder holds is run as code, so one that others can write is not trusted.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _folders.append(folder)
    _source_digest()  # now, in case the files are edited while this process runs


def keeps_programs() -> bool:
    """Whether `traced` has a folder to use."""
    return bool(_folders)


def traced(
    function: Callable[..., Any], leaves: list[Any], identity: Any
) -> tuple[Callable[..., Any], Any] | None:
    """`function` of arrays shaped like `leaves`, with a flat result, and that result's structure.

    It is traced once for each `identity`, which must hold all else that it depends on. Returns
    None if the identity cannot be named between runs, as with a closure or a user's own class.
    """
    try:
        path = _folders[0] / f"{_name(identity)}.program"
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    with suppress(Exception):  # a missing or damaged entry is made again
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return _opened(content[32:])
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return results

    flat.__name__ = function.__name__
    program = jax.export.export(jax.jit(flat))(*leaves).serialize()
    content = pickle.dumps((bytes(program), structures[0]))
    with suppress(OSError):  # a full disk only makes the next run slower
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)
    return _opened(content)


def _opened(content: bytes) -> tuple[Callable[..., Any], Any]:
    program, structure = pickle.loads(content)
    return jax.export.deserialize(bytearray(program)).call, structure


class _Namer(pickle.Pickler):
    def persistent_id(self, obj: Any) -> str | None:
        owner = getattr(obj, "__module__", None) or "builtins"
        if callable(obj) and owner.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(owner)
        return None if isinstance(obj, type) else getattr(obj, "lasting_name", None)


def _name(identity: Any) -> str:
    options = {k: v for k, v in jax.config.values.items() if k != "jax_default_device"}
    versions = jax.__version__, optax.__version__, np.__version__, _source_digest()
    stream = io.BytesIO()
    _Namer(stream).dump((identity, repr(sorted(options.items())), versions))
    return hashlib.sha256(stream.getvalue()).hexdigest()


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()
