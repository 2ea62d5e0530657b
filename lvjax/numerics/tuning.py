"""All that differs between a CPU's form of the kernels and a GPU's. The numbers that they give do not."""

import contextvars
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from lvjax.errors import InputError
from lvjax.numerics.devices import platform


class Tuning(NamedTuple):
    """A CPU wants small loops whose state stays in its cache. A GPU pays for each launch, and for each
    loop whose length the host must wait to learn."""

    name: str
    fused_steps: int  # time steps in one launch
    fused_solves: int  # PDE steps in one turn of a loop
    side_by_side: bool  # whether all assets, options, groups of paths and Sobol digits go at once
    vendor_solver: bool  # the library's tridiagonal solver, in place of Thomas's sweeps
    together: int  # trades or jobs whose simulations share each launch
    widest_batch: int  # options in one PDE solve or transform, as a multiple of the CPU's most


_TUNINGS = {
    "cpu": Tuning("cpu", 1, 1, False, False, 1, 1),
    "gpu": Tuning("gpu", 8, 20, True, True, 8, 8),
}
_own_program = contextvars.ContextVar("own_program", default=False)


def forced() -> Tuning | None:
    """The form that LVJAX_TUNING asks for, if it is set."""
    name = os.environ.get("LVJAX_TUNING", "").strip().lower()
    if name and name not in _TUNINGS:
        raise InputError(f"LVJAX_TUNING is '{name}'. Make it cpu or gpu, or unset it.")
    return _TUNINGS.get(name)


def tuning() -> Tuning:
    """That form, or else the current device's own."""
    return forced() or _TUNINGS["cpu" if platform() == "cpu" else "gpu"]


def settled() -> Tuning | None:
    """The form, if no other can be needed. Under a user's own `jit` any device may run the code."""
    return tuning() if _own_program.get() else forced()


@contextmanager
def for_current_device() -> Iterator[None]:
    """What is traced here is compiled for the current device, and so needs only its form."""
    token = _own_program.set(True)
    try:
        yield
    finally:
        _own_program.reset(token)
