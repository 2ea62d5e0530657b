"""Pytree dataclasses, and elementary functions whose derivatives stay finite."""

import dataclasses
import math
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
