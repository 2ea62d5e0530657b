"""Which device computes, and how work is shared over a CPU's cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax

from lvjax.errors import InputError

Device: TypeAlias = Any  # JAX gives its devices no type that can be checked
T = TypeVar("T")
R = TypeVar("R")


def choose_device(name: str) -> tuple[Device, list[str]]:
    """The device for `auto`, `cpu` or `gpu`, and a warning if a GPU is wanted but unusable."""
    if name not in ("auto", "cpu", "gpu"):
        raise InputError(f"Unknown device '{name}'. Use auto, cpu or gpu.")
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-") and not Path(flags).is_file():  # XLA would abort
        raise InputError(
            f"XLA_FLAGS is '{flags}', which is no flag and no file. Correct or unset it."
        )
    remedy = "Install lvjax with the extra cuda12 or cuda13 and check the driver"
    failed = False
    try:
        jax.devices()
    except (RuntimeError, AssertionError):  # a plugin cannot start, or JAX_PLATFORMS names none
        jax.config.update("jax_platforms", "cpu")
        failed = True
    if name != "cpu":
        try:
            return jax.local_devices(backend="gpu")[0], []
        except RuntimeError:
            if name == "gpu":
                raise InputError(f"JAX finds no GPU. {remedy}, or use device cpu.") from None
    unusable = name == "auto" and (failed or Path("/dev/nvidia0").exists())
    warnings = [
        f"JAX cannot use the GPU that is present or asked for; running on the CPU. {remedy}."
    ]
    try:
        return jax.local_devices(backend="cpu")[0], warnings if unusable else []
    except RuntimeError:
        raise InputError("JAX_PLATFORMS leaves out the CPU. Add cpu to it, or unset it.") from None


def current_device() -> Device:
    """Where new arrays are placed now."""
    device = jax.default_device.value
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def platform() -> str:
    """`cpu` or `gpu`: the kind of `current_device`."""
    return str(current_device().platform)


def is_lone_cpu() -> bool:
    """Whether work goes to a single CPU device, on which a small kernel keeps only one core busy."""
    return platform() == "cpu" and jax.device_count("cpu") == 1


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_device_bytes() -> int:
    """Memory that the current accelerator can still allocate; 4 GB if it does not say."""
    stats = current_device().memory_stats() or {}
    return int(stats.get("bytes_limit", 4 << 30) - stats.get("bytes_in_use", 0))


def map_over_cores(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, with a thread to each core of a lone CPU. What the items compile, they compile at once.

    Several devices must meet in each call that they share, so there the items go in turn.
    """
    work, device = list(items), current_device()
    if len(work) == 1 or not is_lone_cpu():
        yield from map(function, work)
        return

    def on_device(item: T) -> R:
        with jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(core_count())
    try:
        yield from pool.map(on_device, work)
    finally:
        pool.shutdown(cancel_futures=True)
