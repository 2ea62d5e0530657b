"""Splits independent work over several devices, on one host or many.

Work is split along an axis whose entries never interact: groups of paths, trades or fits. Each
device runs the same program on its share, so the result does not depend on how many there are.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from lvjax.errors import InputError
from lvjax.numerics.devices import sharing_devices

R = TypeVar("R")


def join_cluster(
    coordinator: str, processes: int, rank: int, *, bind: str | None = None, timeout: int = 60
) -> None:
    """Join `processes` processes that all make the same calls on the same inputs.

    Call it before anything else in JAX. `coordinator` is the host:port of rank 0, and `bind` the
    address that it listens on, by default that same one. If a process fails to join or stops
    answering, the others end with an error after about `timeout` seconds.
    """
    if not 0 <= rank < processes:
        raise InputError(f"rank is {rank}. Number the processes from 0 to {processes - 1}.")
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=timeout,
        shutdown_timeout_seconds=timeout,
    )


def map_over_devices(function: Callable[..., R], work: object, *shared: object) -> R:
    """function(work, *shared), with the first axis of `work` and of the result split over devices.

    The work is padded to a multiple of their number. Every host gets the whole result.
    Call it under `jit`. Whatever is differentiated must come in as an argument, not by closure.
    """
    count = len(jax.tree.leaves(work)[0])
    devices = sharing_devices()
    # Inside a split, or with fewer items than devices, there is nothing more to share out.
    if len(devices) == 1 or count < len(devices) or jax.sharding.get_abstract_mesh().manual_axes:
        return function(work, *shared)
    size = math.ceil(count / len(devices)) * len(devices)
    index = np.minimum(np.arange(size), count - 1)

    def share(everything: object, *common: object) -> Any:
        mine = jnp.asarray(index).reshape(len(devices), -1)[jax.lax.axis_index("work")]
        found = function(jax.tree.map(lambda x: x[mine], everything), *common)
        return jax.tree.map(lambda x: jax.lax.all_gather(x, "work", tiled=True)[:count], found)

    whole = PartitionSpec()
    split = jax.shard_map(
        share, mesh=Mesh(devices, ("work",)), in_specs=whole, out_specs=whole, check_vma=False
    )
    result: R = split(work, *shared)
    return result
