"""Pytree dataclasses, and elementary functions whose derivatives stay finite."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike
from numpy.typing import NDArray

from lvjax.numerics import xp

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int_]
Flags: TypeAlias = NDArray[np.bool_]
Real: TypeAlias = Array | Floats | float
T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a pytree field as structure: changing it compiles anew, and it has no derivative."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes through `jit`, `vmap` and `grad`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_concrete(tree: object) -> bool:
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


def as_type(tree: T, dtype: DTypeLike) -> T:
    """`tree` with every array in this precision."""
    cast: T = jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)
    return cast


def padded_size(count: int, least: int = 1, factor: int = 2) -> int:
    """The first of least, least * factor, ... that holds `count`. Such sizes share compiled code."""
    return least if count <= least else padded_size(count, least * factor, factor)


def coarse_size(count: int, per_doubling: int = 2) -> int:
    """`count` rounded up to one of a few sizes in each doubling, for padding that costs time."""
    unit = max(padded_size(count) // (2 * per_doubling), 1)
    return -(-count // unit) * unit


def padded(array: T, size: int, *, front: bool = False, fill: bool = True) -> T:
    """An array with `size` rows: its own, and copies of the nearest or, without `fill`, zeros."""
    rows: Any = array if xp.traced(array) else np.asarray(array)
    held, real = _padding(len(rows), size, front)
    result: T = rows[held] if fill else rows[held] * real.reshape(-1, *[1] * (rows.ndim - 1))
    return result


@functools.lru_cache(1024)
def _padding(count: int, size: int, front: bool) -> tuple[Ints, Flags]:
    places = np.arange(size) - front * (size - count)
    held = places.clip(0, count - 1)
    return held, places == held


def rows_of(tree: T, index: Any) -> T:
    """`tree` with the first axis of every array indexed."""
    chosen: T = jax.tree.map(lambda x: (jnp.asarray(x) if xp.traced(index) else x)[index], tree)
    return chosen


def flatten(tree: object, leading: int = 0) -> Floats:
    """All the numbers in `tree` along one last axis, after the `leading` axes that they share."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([x.reshape(*x.shape[:leading], -1) for x in leaves], axis=-1)


def unflatten(like: T, flat: Array | Floats) -> T:
    """The inverse of `flatten`, for a tree shaped `like` this one."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    parts = (
        flat[..., end - np.size(leaf) : end].reshape((*flat.shape[:-1], *np.shape(leaf)))
        for leaf, end in zip(leaves, ends, strict=True)
    )
    tree: T = jax.tree.unflatten(structure, parts)
    return tree


def positions(tree: T, first: int = 0) -> T:
    """`tree` with each number replaced by its index in `flatten(tree)`, counted from `first`."""
    count = sum(map(np.size, jax.tree.leaves(tree)))
    return unflatten(tree, np.arange(first, first + count))  # type: ignore[arg-type]


def as_array(values: ArrayLike | Sequence[float]) -> Array:
    """Floats, from an array, a list or a pandas Series. Traced values stay traced."""
    return xp.asarray(values, dtype=float)


def as_result(values: Real) -> Array:
    """What a public function returns: a JAX array, however it was worked out."""
    result: Array = values if xp.traced(values) else jax.device_put(np.asarray(values))  # type: ignore[assignment]
    return result


def safe_sqrt(x: ArrayLike) -> Array:
    """sqrt(max(x, 0)), with derivatives of zero at and below zero."""
    positive = xp.greater(x, 0.0)
    return xp.where(positive, xp.sqrt(xp.where(positive, x, 1.0)), 0.0)


def decay_integral(rate: Real, time: Real) -> Array:
    """(1 - exp(-rate * time)) / rate, with every derivative smooth through a rate of zero."""
    x = xp.multiply(rate, time)
    small, square = xp.abs(x) < 1e-2, x * x
    # The series of the reciprocal, x / (1 - exp(-x)), is the shorter one to differentiate.
    series = 1 + 0.5 * x + square * (1 / 12 - square * (1 / 720))
    return xp.where(small, 1.0, -xp.expm1(-x)) / xp.where(small, series, x) * time


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function, with full relative accuracy in the left tail."""
    return 0.5 * xp.erfc(-x * 0.5**0.5)


def normal_pdf(x: Array) -> Array:
    """The standard normal density."""
    return xp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
