"""Which device computes, and how work is shared over a CPU's cores."""

import contextvars
import functools
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax

from lvjax.errors import InputError
from lvjax.numerics import blas, lockstep
from lvjax.numerics.meanwhile import Task, while_compiling

Device: TypeAlias = Any  # JAX gives its devices no type that can be checked
T = TypeVar("T")
R = TypeVar("R")
_placement = contextvars.ContextVar("placement", default=(False, False))


def choose_device(name: str) -> tuple[Device, list[str]]:
    """The device for `auto`, `cpu` or `gpu`, and a warning if a GPU is wanted but unusable."""
    if name not in ("auto", "cpu", "gpu"):
        raise InputError(f"Unknown device '{name}'. Use auto, cpu or gpu.")
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-") and not Path(flags).is_file():  # XLA would abort
        raise InputError(
            f"XLA_FLAGS is '{flags}', which is no flag and no file. Correct or unset it."
        )
    if _placement.get()[1] and name in ("auto", platform()):  # one of many jobs, on its own device
        return current_device(), []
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


@contextmanager
def computing_on(
    device: Device, *, chosen_freely: bool = False, alone: bool = False
) -> Iterator[None]:
    """Place work on a device. If it was `chosen_freely`, small work may stay on the CPU all the same.
    Work that is `alone` is not split over the other devices of its kind."""
    token = _placement.set((chosen_freely, alone or _placement.get()[1]))
    try:
        with jax.default_device(device), blas.one_thread():
            yield
    finally:
        _placement.reset(token)


def for_small_work(is_small: bool = True) -> AbstractContextManager[None]:
    """The CPU, if `auto` chose the device: a GPU would spend longer launching such work than doing it."""
    if is_small and _placement.get()[0] and platform() != "cpu":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return computing_on(jax.local_devices(backend="cpu")[0], alone=True)
    return nullcontext()


def sharing_devices() -> list[Device]:
    """The devices that one piece of work is split over."""
    return [current_device()] if _placement.get()[1] else jax.devices(platform())


def is_lone_cpu() -> bool:
    """Whether work goes to a single CPU device, on which a small kernel keeps only one core busy."""
    return platform() == "cpu" and len(sharing_devices()) == 1


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_bytes() -> int:
    """What JAX may take on the current accelerator; if it does not say, what it takes of 24 GB."""
    return int((current_device().memory_stats() or {}).get("bytes_limit", 18e9))


def in_another_thread(function: Callable[[T], R]) -> Callable[[T], R]:
    """`function`, to run in any thread with this one's device and placement."""
    device, context = current_device(), contextvars.copy_context()

    def placed(item: T) -> R:
        with jax.default_device(device):
            return context.copy().run(function, item)

    return placed


def compiling_ahead(*calls: Task) -> AbstractContextManager[None]:
    """`while_compiling`, for calls of kernels that the block will need. As in `map_over_cores`, only a lone
    CPU takes them out of turn."""
    placed = in_another_thread(operator.call)
    free = is_lone_cpu() and not lockstep.current.get()
    return while_compiling(*(functools.partial(placed, call) for call in calls if free))


def map_over_cores(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, with a thread to each core of a lone CPU. What the items compile, they compile at once.

    Several devices must meet in each call that they share, so there the items go in turn. So they do
    in work that is in step with other work.
    """
    work = list(items)
    if len(work) == 1 or not is_lone_cpu() or lockstep.current.get():
        yield from map(function, work)
        return
    pool = ThreadPoolExecutor(core_count())
    try:
        yield from pool.map(in_another_thread(function), work)
    finally:
        pool.shutdown(cancel_futures=True)


def both(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """Two independent calls. On a lone CPU, one's kernels run or compile while the other is in Python."""
    calls: list[Callable[[], Any]] = [first, second]
    one, other = map_over_cores(operator.call, calls)
    return one, other


def map_in_step(function: Callable[[T], R], items: Iterable[T], size: int) -> Iterator[R]:
    """`map` in blocks of `size`, whose members share each launch of a kernel that can go `together`."""
    work = list(items)
    if size == 1 or len(work) == 1 or len(sharing_devices()) > 1 or lockstep.current.get():
        yield from map_over_cores(function, work)
        return
    for first in range(0, len(work), size):
        block = work[first : first + size]
        group = lockstep.Group(len(block))
        with ThreadPoolExecutor(len(block)) as pool:
            yield from pool.map(in_another_thread(functools.partial(group.run, function)), block)
