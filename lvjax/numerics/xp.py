"""`jax.numpy` for traced values, and NumPy for all others.

Set-up code is written once with these functions. On numbers it then runs at once, with nothing to
compile whatever their shapes; under `jit` or `grad` the same lines are traced and differentiated.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.typing import ArrayLike

from lvjax.numerics.tuning import tuning

T = TypeVar("T")

if TYPE_CHECKING:
    from jax.numpy import *  # noqa: F403
else:

    def __getattr__(name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        on_host, in_trace = getattr(np, name), getattr(jnp, name)

        def either(*args: Any, **kwargs: Any) -> Any:
            return (in_trace if traced(*args, *kwargs.values()) else on_host)(*args, **kwargs)

        globals()[name] = either
        return either


def traced(*values: object) -> bool:
    """Whether JAX is tracing one of these arrays, or lists of arrays."""
    for value in values:
        if isinstance(value, Tracer) or (isinstance(value, (list, tuple)) and traced(*value)):
            return True
    return False


def stop_gradient(tree: T) -> T:
    """`tree`, with a derivative of zero."""
    held: T = jax.tree.map(lambda x: lax.stop_gradient(x) if traced(x) else x, tree)
    return held


def erfc(x: Array) -> Array:
    """The complementary error function."""
    if traced(x):
        return lax.erfc(x)
    if np.size(x) > 1000:  # for fewer, importing SciPy would take far longer than the work
        from scipy import special

        return cast(Array, special.erfc(x))
    values = np.array(list(map(math.erfc, np.ravel(x).tolist())))
    return cast(Array, values.reshape(np.shape(x))[()])


def interpolate(x: ArrayLike, knots: ArrayLike, values: ArrayLike) -> Array:
    """Linear between increasing knots, of which some may repeat, and flat outside them."""
    if not traced(x, knots, values):
        found: Array = np.interp(*map(np.asarray, (x, knots, values)))  # type: ignore[call-overload]
        return found
    x, knots, values = map(jnp.asarray, (x, knots, values))
    if len(knots) == 1:
        return jnp.broadcast_to(values[0], x.shape)
    # A binary search is a loop, which compiles slowly and on a GPU costs a launch at each turn.
    method = "compare_all" if len(knots) <= 256 else "scan"
    left = jnp.searchsorted(knots[1:-1], x, side="right", method=method)
    table = jnp.stack([knots[:-1], jnp.diff(knots), values[:-1], jnp.diff(values)], axis=1)[left]
    start, width, level, rise = (table[..., n] for n in range(4))
    share = (x - start) / jnp.where(width > 0, width, 1.0)
    return level + rise * jnp.where(share < 0, 0.0, jnp.where(share > 1, 1.0, share))


def iterate(step: Callable[[Array], Array], start: Array, count: int) -> Array:
    """step(start), step(step(start)) and so on, `count` of them on a new first axis."""
    states = [step(start)]
    if traced(states[0]):  # the step just taken is left unused, and XLA removes it
        walked: Array = lax.scan(
            lambda x, _: (step(x),) * 2,
            jnp.asarray(start),
            length=count,
            unroll=tuning().fused_steps,
        )[1]
        return walked
    for _ in range(count - 1):
        states.append(step(states[-1]))
    return np.stack(states)  # type: ignore[return-value]
