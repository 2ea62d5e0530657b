"""Devices, compilation and the clock that tells compiling from running."""

import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from lvjax.errors import InputError
from lvjax.numerics.arrays import is_concrete

P = ParamSpec("P")
R = TypeVar("R")


def choose_device(name: str) -> tuple[Any, list[str]]:
    """The device for `auto`, `cpu` or `gpu`, and a warning if a GPU is there but unusable."""
    if name not in ("auto", "cpu", "gpu"):
        raise InputError(f"Unknown device '{name}'. Use auto, cpu or gpu.")
    remedy = "Install lvjax with the extra cuda12 or cuda13 and check the driver"
    failed = False
    try:
        jax.devices()
    except RuntimeError:  # a GPU plugin is installed, but cannot start
        jax.config.update("jax_platforms", "cpu")
        failed = True
    if name != "cpu":
        try:
            return jax.local_devices(backend="gpu")[0], []
        except RuntimeError:
            if name == "gpu":
                raise InputError(f"JAX finds no GPU. {remedy}, or use device cpu.") from None
    unusable = name == "auto" and (failed or Path("/dev/nvidia0").exists())
    warnings = [f"A GPU is present but JAX cannot use it; running on the CPU. {remedy}."]
    return jax.local_devices(backend="cpu")[0], warnings if unusable else []


def platform() -> str:
    """`cpu` or `gpu`: where new arrays are placed now."""
    device = jax.default_device.value
    return str(getattr(device, "platform", device or jax.default_backend()))


def free_device_bytes() -> int:
    """Memory that the current accelerator can still allocate; 4 GB if it does not say."""
    stats = jax.local_devices(backend=platform())[0].memory_stats() or {}
    return int(stats.get("bytes_limit", 4 << 30) - stats.get("bytes_in_use", 0))


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """XLA's options are no stable interface, so each is tried once and dropped if it is refused."""
    wanted = {
        "xla_cpu_prefer_vector_width": 512,  # it would stop at 256 bits
        # Its library routine for sums is many times slower than its own loops on a short first axis.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    accepted = {}
    for name, value in wanted.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative, compiler_options={name: value}).lower(0.0).compile()
            accepted[name] = value
    return accepted


def tracing() -> bool:
    """Whether an outer `jit` is tracing, in which even an operation on constants is staged."""
    return not is_concrete(jnp.negative(0.0))


def map_over_cores(function: Callable[[Any], R], items: Sequence[Any]) -> Iterator[R]:
    """`map`, a thread to each core of a CPU, for kernels that would each keep only one busy."""
    if platform() != "cpu" or jax.device_count("cpu") > 1 or tracing():
        yield from map(function, items)
        return

    def finished(item: Any) -> R:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            result: R = jax.block_until_ready(function(item))
            return result

    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        yield from pool.map(finished, items)
    finally:
        pool.shutdown(cancel_futures=True)


def kernel(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`jax.jit` with these static arguments, tuned for the CPU when it is the outermost call."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        nested: Callable[P, R] = jax.jit(function, static_argnames=static)

        @functools.cache
        def tuned() -> Callable[P, R]:
            return jax.jit(function, static_argnames=static, compiler_options=_cpu_options())

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            outermost = is_concrete((args, kwargs)) and not tracing()
            return (tuned() if outermost and platform() == "cpu" else nested)(*args, **kwargs)

        return call

    return decorate


def use_compile_cache() -> None:
    """Keep compiled kernels between runs, in a folder that only this user can write.

    JAX's own setting wins if there is one. An empty LVJAX_CACHE turns the cache off.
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
    # The cache holds machine code, so a folder that others can write is not trusted.
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dict that on exit holds the seconds spent to `compile` (with tracing) and `run`."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    seconds: dict[str, float] = {}
    jax.monitoring.register_event_time_span_listener(listen)
    began = time.time()
    try:
        yield seconds
    finally:
        elapsed = time.time() - began
        jax.monitoring.unregister_event_time_span_listener(listen)
        compiling, reached = 0.0, began
        for start, end in sorted(spans):  # nested traces overlap, so take their union
            compiling += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        seconds.update(compile=compiling, run=max(elapsed - compiling, 0.0))
