"""Compiled kernels on disk, so that a new process neither traces nor compiles them again.

JAX's own cache saves the compiling only: it must trace and lower a kernel to look it up, and that
is most of a short run. This one is looked up by the kernel's name and the shapes of its arguments,
and changes none of JAX's settings.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import tempfile
from contextlib import suppress
from pathlib import Path

from lvjax.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# Code from anywhere else could change without changing an entry's name.
_VERSIONED = {"lvjax", "jax", "jaxlib", "optax", "numpy", "builtins", "copyreg"}
_DEFAULT_MEGABYTES = 500
_ENTRIES = ("*.kernel", "*.kernel-part", "*.program", "jit_*-cache", "jit_*-atime")


def folder() -> Path | None:
    """Where the entries are; None if LVJAX_CACHE is empty, or the folder cannot be trusted."""
    if (chosen := os.environ.get("LVJAX_CACHE")) == "":
        return None
    try:
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "lvjax"))
        path = path.expanduser()
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # What the folder holds is run as code, so one that others can write is not used.
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else path


def most_bytes() -> float:
    """The bound on the folder's size, from LVJAX_CACHE_MB."""
    text = os.environ.get("LVJAX_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"LVJAX_CACHE_MB is '{text}'. Give a number of megabytes, such as 500.")
    return 1e6 * float(text)


def entries() -> list[tuple[Path, int]]:
    """Each entry and its size, the one last used first. Earlier releases' entries count too."""
    found, home = [], folder()
    for path in (p for pattern in _ENTRIES for p in home.glob(pattern)) if home else ():
        with suppress(OSError):  # another process may have just removed it
            status = path.stat()
            found.append((-status.st_mtime, path, status.st_size))
    return [(path, size) for _, path, size in sorted(found)]


def clear_cache() -> int:
    """Delete the compiled code that lvjax keeps on disk. Returns the number of bytes freed."""
    return _prune(0)


def _prune(room: float) -> int:
    freed = 0
    for path, size in entries():
        if (room := room - size) < 0:
            with suppress(OSError):
                path.unlink()
                freed += size
    return freed


def path_for(identity: object) -> Path | None:
    """The entry for all that a kernel depends on. None if there is no folder, or if the identity
    cannot be named between runs, as with a closure or a user's own class."""
    if (home := folder()) is None:
        return None
    stream = io.BytesIO()
    namer = _Namer(stream)
    namer.fast = True  # no memo, so that equal values give equal bytes whatever they share
    try:
        namer.dump((identity, _installation()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return home / f"{hashlib.sha256(stream.getvalue()).hexdigest()}.kernel"


def read(path: Path) -> bytes | None:
    """An entry's content; None if it is missing or damaged, so that it is made again."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            with suppress(OSError):
                path.touch()
            return content[32:]
    return None


def write(path: Path, content: bytes) -> None:
    """Keep an entry, and remove the longest unused ones that no longer fit."""
    room = most_bytes()
    with suppress(OSError):  # a full disk only makes the next run slower
        handle, name = tempfile.mkstemp(".kernel-part", dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
    _prune(room)


class _Namer(pickle.Pickler):
    def persistent_id(self, obj: object) -> str | None:
        owner = getattr(obj, "__module__", None) or "builtins"
        if callable(obj) and owner.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(owner)
        return None if isinstance(obj, type) else getattr(obj, "lasting_name", None)


@functools.cache
def _installation() -> tuple[str, ...]:
    """The source, the libraries and the processor, which machine code is made for."""
    from importlib.metadata import version

    sources = b"\0".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    processor = platform.machine()
    try:
        with Path("/proc/cpuinfo").open() as lines:
            processor += next(
                (line for line in lines if line.startswith(("flags", "Features"))), ""
            )
    except OSError:
        processor += platform.processor() + platform.node()
    libraries = map(version, ("jax", "jaxlib", "optax", "numpy"))
    return hashlib.sha256(sources).hexdigest(), processor, platform.python_version(), *libraries
