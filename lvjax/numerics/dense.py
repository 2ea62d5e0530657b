"""Small dense solves that are safe under `vmap`.

On a CPU, jaxlib shares a batch of LAPACK work out to XLA's threads, and blocks one of them until it
is done. Two such calls at once leave a two-core machine waiting for ever. A single matrix is never
shared out, so there a batch becomes a loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve

from lvjax.numerics.runtime import platform


def one_at_a_time(function: Callable[..., Array], *arrays: Array) -> Array:
    """function(*arrays), which `vmap` turns into a loop on a CPU. It has no reverse mode."""
    result: Array = (sequential_vmap(function) if platform() == "cpu" else function)(*arrays)
    return result


def positive_solve(matrix: Array, b: Array) -> Array:
    """Solve A x = b for a positive definite A. It has no reverse mode."""
    return one_at_a_time(lambda a, y: cho_solve(cho_factor(a), y), matrix, b)


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of one square matrix."""
    return one_at_a_time(jnp.linalg.inv, matrix)


@inverse.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found
