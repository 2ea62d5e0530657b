"""Kernels: functions that are compiled once for each shape, and the clock that times the compiling."""

import ctypes
import functools
import inspect
import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from lvjax.numerics import cache, lockstep, meanwhile, xp
from lvjax.numerics.devices import Device, current_device, for_small_work, sharing_devices
from lvjax.numerics.tuning import for_current_device, settled, tuning

P = ParamSpec("P")
R = TypeVar("R")
Effort = Literal["set-up", "normal", "hot"]

_VECTORS = {
    "xla_cpu_prefer_vector_width": 512,  # it would stop at 256 bits
    # Its library routine for sums is many times slower than its own loops on a short first axis.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# XLA's older code generator takes half as long over each fused loop.
_BRIEF = _VECTORS | {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "set-up": _BRIEF | {"xla_backend_optimization_level": 0},
    "normal": _BRIEF | {"xla_backend_optimization_level": 1},
    "hot": _VECTORS,
}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Settings of JAX with these words in their names do not change what it compiles.
_BYSTANDERS = ("cache", "log", "platform", "device", "traceback")
# Kernels share traces, and JAX fails if two threads differentiate a custom rule of one at once.
# Tracing holds Python's own lock anyway. XLA's compiling still runs side by side.
_TRACING = threading.RLock()


class _Program(NamedTuple):
    run: Callable[..., list[jax.Array]]
    results: Any  # the structure of the result, a PyTreeDef


def kernel(
    *static: str, effort: Effort = "normal", stays: bool = False, splits: bool = False,
    together: bool = False, per_core: bool = False,
) -> Callable[[Callable[P, R]], Callable[P, R]]:  # fmt: skip
    """`jax.jit` with these static arguments, whose compiled code is kept on disk.

    Called on numbers, it runs at once and returns NumPy arrays, unless its result `stays` on the
    device. Called on traced values, it becomes part of the caller's program. `effort` trades the
    time to compile on a CPU against the time to run, and `auto` leaves a "set-up" on the CPU. One that
    `splits` its work over the devices is compiled for each number of them. Calls that can go `together`
    are batched with those of other threads in a `lockstep.Group`. One that is called `per_core`, from a
    thread on each, is not split over XLA's own threads, which would only wait for those.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature, name = (
            inspect.signature(function),
            f"{function.__module__}.{function.__qualname__}",
        )
        options = _CPU_OPTIONS[effort] | (_ONE_THREAD if per_core else {})
        programs: dict[Hashable, _Program] = {}
        locks: dict[Hashable, threading.Lock] = {}

        @functools.cache
        def nested(*_: object) -> Callable[P, R]:
            """One for each tuning, which JAX's own cache of traces does not know of."""
            return jax.jit(
                functools.wraps(function)(lambda *a, **k: function(*a, **k)), static_argnames=static
            )

        def run(flat: Callable[..., R], identity: Hashable, leaves: list[Any]) -> R:
            if (key := (identity, current_device())) not in programs:
                with locks.setdefault(key, threading.Lock()):
                    if key not in programs:
                        programs[key] = _program(flat, leaves, name, identity, options)
            jax.monitoring.record_event("/lvjax/launch", kernel=name)
            found = programs[key].run(*leaves)
            result: R = jax.tree.unflatten(
                programs[key].results, found if stays else map(np.asarray, found)
            )
            return result

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            given = signature.bind(*args, **kwargs).arguments
            fixed = {name: given.pop(name) for name in static if name in given}
            leaves, structure = jax.tree.flatten(given)
            if xp.traced(*leaves):
                return nested(tuning(), settled())(*args, **kwargs)

            def flat(*arrays: jax.Array) -> R:
                staged = signature.bind_partial()
                staged.arguments.update(jax.tree.unflatten(structure, arrays), **fixed)
                return function(*staged.args, **staged.kwargs)

            with for_small_work(effort == "set-up"):
                device, form = current_device(), tuning()
                leaves = [leaf if _is_on(leaf, device) else np.asarray(leaf) for leaf in leaves]
                kinds = tuple((leaf.shape, leaf.dtype.char) for leaf in leaves)
                identity = (
                    tuple(fixed.items()),
                    structure,
                    kinds,
                    splits and len(sharing_devices()),
                    form,
                )
                if (group := lockstep.current.get()) and together and form.together > 1:
                    serve = functools.partial(_batched, run, flat, identity, form.together)
                    return group.call((name, identity), serve, leaves)
                return run(flat, identity, leaves)

        return call

    return decorate


def _batched(
    run: Callable[..., R],
    flat: Callable[..., R],
    identity: Hashable,
    size: int,
    calls: list[list[Any]],
) -> list[R]:
    """Several calls as one of a fixed `size`. An array on the device that they all share goes in once."""
    columns = list(zip(*calls, *[calls[-1]] * (size - len(calls)), strict=True))
    axes = tuple(
        None if isinstance(c[0], jax.Array) and all(x is c[0] for x in c) else 0 for c in columns
    )
    leaves = [
        c[0] if axis is None else (jnp if isinstance(c[0], jax.Array) else np).stack(c)
        for c, axis in zip(columns, axes, strict=True)
    ]
    found = run(jax.vmap(flat, axes), (identity, axes), leaves)
    return [jax.tree.map(lambda x, n=n: x[n], found) for n in range(len(calls))]


def _is_on(leaf: object, device: Device) -> bool:
    return isinstance(leaf, jax.Array) and leaf.size > 1000 and leaf.devices() == {device}


def _program(
    function: Callable[..., object],
    leaves: list[Any],
    name: str,
    identity: object,
    cpu_options: dict[str, Any],
) -> _Program:
    """The compiled function, from the disk if it is there."""
    device, settings, path = current_device(), jax.config.values, None
    ours = name.startswith("lvjax.") and "<locals>" not in name
    if ours and not settings["jax_compilation_cache_dir"] and jax.process_count() == 1:
        relevant = sorted(k for k in settings if not any(word in k for word in _BYSTANDERS))
        target = device.device_kind, device.id, device.client.platform_version
        options = repr([settings[k] for k in relevant]), os.environ.get("XLA_FLAGS")
        path = cache.path_for((name, identity, target, options))
    began = time.time()
    if path and (content := cache.read(path)):
        with suppress(Exception):  # whatever is wrong with an entry, it is made again
            program = _loaded(content, device)
            jax.monitoring.record_event_time_span("/lvjax/compile/load", began, time.time())
            return program
    _announce(path is not None)
    structures = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return results

    flat.__name__ = name.rpartition(".")[2]
    wanted = cpu_options if device.platform == "cpu" else {}
    chosen = {option: value for option, value in wanted.items() if _is_known(option, value)}
    shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with jax.disable_jit(False), for_current_device():
        with _TRACING:
            lowered = jax.jit(flat).lower(*shapes)
        meanwhile.start_waiting()
        compiled = lowered.compile(chosen)
    if path:
        used = sorted({d.id for sharding in compiled.output_shardings for d in sharding.device_set})
        with suppress(
            NotImplementedError, ValueError, jax.errors.JaxRuntimeError
        ):  # not every back end can
            code = serialize_executable.serialize(compiled)
            cache.write(path, pickle.dumps((code, used, structures[0])))
    with suppress(OSError, AttributeError, TypeError):  # glibc would keep what the compiler freed
        ctypes.CDLL(None).malloc_trim(0)
    return _Program(compiled, structures[0])


def _loaded(content: bytes, device: Device) -> _Program:
    code, used, results = pickle.loads(content)
    if b"lapack_" in code[0]:  # JAX links LAPACK only when it lowers a call to it
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
    devices = [d for d in device.client.devices() if d.id in used]
    run = serialize_executable.deserialize_and_load(
        code[0], code[1], code[2], backend=device.client, execution_devices=devices
    )
    return _Program(run, results)


@functools.cache
def _announce(kept: bool) -> None:
    where = f", and is kept in {cache.folder()}" if kept else " in each process"
    logging.getLogger("lvjax").warning(
        "Compiling for this kind of work. This happens once%s.", where
    )


@functools.cache
def _is_known(option: str, value: object) -> bool:
    """XLA's options are no stable interface, so each is tried once and dropped if it is refused."""
    try:
        jax.jit(jnp.asarray).lower(0.0).compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dict that on exit holds the seconds spent to `compile` and to `run`.

    Tracing, and loading compiled code from the disk, count as compiling.
    """
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if "/compile/" in event:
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
        for start, end in sorted(spans):  # nested traces and threads overlap, so take their union
            compiling += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        seconds.update(compile=compiling, run=max(elapsed - compiling, 0.0))
