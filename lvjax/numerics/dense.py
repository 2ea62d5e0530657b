"""Small dense solves that are safe under `vmap`.

On a CPU, jaxlib shares a batch of LAPACK work out to XLA's threads, and blocks one of them until it
is done. Two such calls at once leave a two-core machine waiting for ever. A single matrix is never
shared out, so there a batch becomes a loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve

from lvjax.numerics import xp
from lvjax.numerics.devices import platform
from lvjax.numerics.tuning import tuning


def one_at_a_time(function: Callable[..., Array], *arrays: Array) -> Array:
    """function(*arrays), which `vmap` turns into a loop on a CPU. It has no reverse mode."""
    looped = sequential_vmap(function)
    if tuning().side_by_side:  # that form can be forced on a CPU too
        return jnp.asarray(jax.lax.platform_dependent(*arrays, cpu=looped, default=function))
    return jnp.asarray(looped(*arrays) if platform() == "cpu" else function(*arrays))


def positive_solve(matrix: Array, b: Array) -> Array:
    """Solve A x = b for a positive definite A. It has no reverse mode."""
    if not xp.traced(matrix, b):
        return xp.asarray(np.linalg.solve(matrix, b))
    return one_at_a_time(lambda a, y: cho_solve(cho_factor(a), y), matrix, b)


def inverse(matrices: Array) -> Array:
    """The inverse of a square matrix, or of each in a stack. It has no derivative."""
    if not xp.traced(matrices):
        return xp.asarray(np.linalg.inv(matrices))
    if matrices.ndim > 2:
        return jax.vmap(inverse)(matrices)
    return one_at_a_time(jnp.linalg.inv, jax.lax.stop_gradient(matrices))
