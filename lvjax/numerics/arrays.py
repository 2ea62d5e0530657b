"""Pytree dataclasses, and elementary functions whose derivatives stay finite."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Real: TypeAlias = Array | Floats | float
T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a pytree field as structure: changing it compiles anew, and it has no derivative."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes through `jit`, `vmap` and `grad`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_concrete(tree: Any) -> bool:
    """Whether every value in `tree` can be read now, so that the host can check it."""
    if tree is None or isinstance(tree, float):  # by far the commonest cases in a large book
        return True
    return not any(
        issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree)))
    )


def moving_leaves(
    tree: Any, tangent: Any
) -> tuple[Callable[[list[Array]], Any], list[Array], list[Array]]:
    """For a custom derivative: a rebuilder of the tree, the leaves that move, and their tangents."""
    (leaves, structure), tangents = jax.tree.flatten(tree), jax.tree.leaves(tangent)
    places = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

    def rebuild(moved: list[Array]) -> Any:
        new = dict(zip(places, moved, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuild, [leaves[i] for i in places], [tangents[i] for i in places]


def as_type(tree: T, dtype: Any) -> T:
    """`tree` with every array in this precision."""
    cast: T = jax.tree.map(lambda x: x.astype(dtype), tree)
    return cast


def padded_size(count: int, least: int = 1) -> int:
    """The power of two that holds `count`, so that similar sizes share compiled code."""
    return max(least, 1 << max(count - 1, 0).bit_length())


def safe_sqrt(x: ArrayLike) -> Array:
    """sqrt(max(x, 0)), with derivatives of zero at and below zero."""
    positive = jnp.greater(x, 0.0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)


def decay_integral(rate: Real, time: Real) -> Array:
    """(1 - exp(-rate * time)) / rate, with every derivative smooth through a rate of zero."""
    x = jnp.multiply(rate, time)
    small = jnp.abs(x) < 1e-2
    far = jnp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6 * (1 - x / 7)))))
    return jnp.where(small, series, -jnp.expm1(-far) / far) * time


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function, with full relative accuracy in the left tail."""
    return 0.5 * jax.lax.erfc(-x * 0.5**0.5)


def normal_pdf(x: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
