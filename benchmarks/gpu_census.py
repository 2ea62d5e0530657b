"""Compiles a function for an NVIDIA card that need not be there, and counts what it would do.

XLA's real GPU compiler runs, down to machine code. Nothing is run: these are counts, not timings.
It needs JAX's CUDA plugin, and JAX_PLATFORMS=cpu.
"""

import functools
import re
from collections import Counter
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# The cards' published limits. The second is a workstation's, with 24 GB.
CARDS = {
    "H100": {
        "major": 9,
        "minor": 0,
        "cores": 132,
        "ghz": 1.98,
        "gb": 85,
        "gb_s": 3352,
        "l2_mb": 50,
        "threads": 2048,
        "shared_kb": 228,
    },
    "RTX 4090": {
        "major": 8,
        "minor": 9,
        "cores": 128,
        "ghz": 2.52,
        "gb": 25,
        "gb_s": 1008,
        "l2_mb": 72,
        "threads": 1536,
        "shared_kb": 100,
    },
}
_TARGET = """
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: {minor} }} core_count: {cores} fpus_per_core: 128
  clock_rate_ghz: {ghz} device_memory_size: {gb}000000000 memory_bandwidth: {gb_s}000000000
  l2_cache_size: {l2} threads_per_warp: 32 threads_per_block_limit: 1024
  threads_per_core_limit: {threads} registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {optin} shared_memory_per_core: {shared}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
platform_name: "CUDA" device_description_str: "{name}"
runtime_version {{ major: 12 minor: 9 }} dnn_version_info {{ major: 9 minor: 7 }}
"""
_LAUNCH = re.compile(r" (fusion|custom-call|copy|sort|cholesky|triangular-solve|fft)\(")


class Census(NamedTuple):
    """Of one call. A loop of unknown length counts for one turn and a wait; a branch for its dearest arm."""

    launches: int
    waits: int
    megabytes: int


@functools.cache
def _placement(card):
    own = CARDS[card]
    shared = 1024 * own["shared_kb"]
    target = _TARGET.format(
        name=card, l2=own["l2_mb"] << 20, shared=shared, optin=shared - 1024, **own
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def census(function, *arguments, card="H100"):
    def placed(x):
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=_placement(card))

    compiled = jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile()
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S)
    bodies = {name: text for _, name, text in blocks}

    @functools.cache
    def count(name):
        total = Counter()
        for line in bodies[name].splitlines():
            if " while(" in line:
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                inner = count(re.search(r"body=%([\w.-]+)", line)[1])
                total.update({key: n * (int(turns[1]) if turns else 1) for key, n in inner.items()})
                total["waits"] += not turns
            elif " conditional(" in line:
                arms = re.findall(r"%([\w.-]+)", line.split("_computation", 1)[1])
                total.update(max((count(arm) for arm in arms if arm in bodies), key=Counter.total))
                total["waits"] += 1
            elif " call(" in line:
                total.update(count(re.search(r"to_apply=%([\w.-]+)", line)[1]))
            elif _LAUNCH.search(line):
                total["launches"] += 1
        return total

    found = count(next(name for entry, name, _ in blocks if entry))
    return Census(
        found["launches"],
        found["waits"],
        round(compiled.memory_analysis().temp_size_in_bytes / 1e6),
    )
