"""Devices, compilation and the clock that tells compiling from running."""

import ctypes
import functools
import inspect
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from lvjax.errors import InputError
from lvjax.numerics import cache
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


@contextmanager
def releasing_memory() -> Iterator[None]:
    """Give back what each long compilation frees. glibc would keep it, up to a gigabyte a kernel."""

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.endswith("backend_compile_duration") and end_time - start_time > 1:
            with suppress(OSError, AttributeError, TypeError):  # other C libraries lack the call
                ctypes.CDLL(None).malloc_trim(0)

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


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
    """`jax.jit` with these static arguments. As the outermost call on a CPU it is also tuned, and
    its trace is kept between runs if the cache is on."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        nested: Callable[P, R] = jax.jit(function, static_argnames=static)
        signature, lock = inspect.signature(function), threading.Lock()
        programs: dict[Any, Any] = {}

        @functools.cache
        def tuned() -> Callable[P, R]:
            return jax.jit(function, static_argnames=static, compiler_options=_cpu_options())

        def kept(bound: inspect.BoundArguments) -> Any:
            given = bound.arguments
            fixed = {name: given[name] for name in static if name in given}
            leaves, structure = jax.tree.flatten({k: given[k] for k in given if k not in fixed})
            kinds = tuple(map(jax.typeof, leaves))

            @functools.wraps(function, assigned=("__name__",))
            def flat(*arrays: Any) -> R:
                staged = signature.bind_partial()
                staged.arguments.update(jax.tree.unflatten(structure, arrays), **fixed)
                return function(*staged.args, **staged.kwargs)

            key = *fixed.values(), structure, kinds
            with lock:
                if key not in programs:
                    shapes = [(k.shape, k.dtype.name, k.weak_type) for k in kinds]
                    where = function.__module__, function.__qualname__
                    found = cache.traced(flat, leaves, (where, fixed, structure, shapes))
                    options = _cpu_options()
                    programs[key] = found and (
                        jax.jit(found[0], compiler_options=options),
                        found[1],
                    )
            if programs[key] is None:
                return tuned()(*bound.args, **bound.kwargs)
            program, results = programs[key]
            return jax.tree.unflatten(results, program(*leaves))

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if not is_concrete((args, kwargs)) or tracing() or platform() != "cpu":
                return nested(*args, **kwargs)
            closure = "<locals>" in function.__qualname__
            if closure or not cache.keeps_programs() or jax.device_count("cpu") > 1:
                return tuned()(*args, **kwargs)
            result: R = kept(signature.bind(*args, **kwargs))
            return result

        return call

    return decorate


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
