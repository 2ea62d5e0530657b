"""The `Pricer` for a method that is one kernel, called on blocks of a few fixed sizes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics.arrays import Floats, flatten, is_concrete, positions, rows_of
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.kernels import kernel
from lvjax.numerics.tuning import tuning
from lvjax.pricing.batch import Contracts, Priced, Sensitivities
from lvjax.pricing.model import Model

M = TypeVar("M", bound=Model)
T = TypeVar("T")
# formula(model, contracts, replicates), where `replicates` number the groups of paths, if any.
Formula = Callable[[M, Contracts, Array], Priced]
_EXACT = np.zeros(1, np.uint32)
_GREEKS_SIZES = (1, 8)  # each reverse pass in a block keeps its own copy of the time loop


@dataclasses.dataclass(frozen=True)
class Compiled(Generic[M]):
    """`formula` is a kernel. `gamma_step(model, contract)`, if given, is the shift of the level
    over which gamma is a difference of deltas."""

    formula: Formula[M]
    sizes: tuple[int, ...]
    replicates: Any = dataclasses.field(default_factory=_EXACT.copy)
    gamma_step: Callable[[M, Contracts], Array] | None = None
    heavy: bool = False  # whether one contract is work enough for a core

    def priced(self, model: M, contracts: Contracts) -> Priced:
        if not is_concrete((model, contracts)):
            return self.formula(model, contracts, self.replicates)
        sizes = tuple(
            dict.fromkeys(
                (*self.sizes, self.sizes[-1] * (1 if self.heavy else tuning().widest_batch))
            )
        )
        run = functools.partial(self.formula, model.padded())
        return _turned(
            _in_blocks(lambda block: _turned(run(block, self.replicates)), contracts, sizes)
        )

    def sensitivities(
        self, model: M, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        light = not self.heavy and len(self.replicates) == 1
        sizes, padded = _GREEKS_SIZES[: 2 if light or tuning().side_by_side else 1], model.padded()

        def in_level(block: Contracts) -> Any:
            return _level_derivatives(self.formula, self.gamma_step, padded, block, self.replicates)

        def in_model(block: Contracts) -> Any:
            priced, slopes = _gradients(self.formula, padded, block, self.replicates)
            return priced, model.folded(flatten(slopes, 2))

        stages = [in_model] * gradient + [in_level] * (gamma or not gradient)
        found = list(map_over_cores(lambda stage: _in_blocks(stage, contracts, sizes), stages))
        slopes = found[0][1].swapaxes(0, 1) if gradient else None
        delta = found[0][1].T if slopes is None else slopes[..., positions(model).level_shift]
        return Sensitivities(
            _turned(found[-1][0]), delta, found[-1][2].T if gamma else None, slopes
        )


@dataclasses.dataclass(frozen=True)
class WithFallback(Generic[M]):
    """A `quick` method, which gives way to a `careful` one for each contract whose extra `error`
    is over the `limit`."""

    quick: Compiled[M]
    careful: Compiled[M]
    limit: float

    def priced(self, model: M, contracts: Contracts) -> Priced:
        first = self.quick.priced(model, contracts)
        doubtful = ~(first.extras["error"] <= self.limit)
        if not is_concrete(doubtful):
            second = lax.cond(
                doubtful.any(), lambda: self.careful.priced(model, contracts), lambda: first
            )
            chosen: Priced = jax.tree.map(lambda a, b: jnp.where(doubtful, b, a), first, second)
            return chosen
        if not doubtful.any():
            return first
        return _merged(first, self.careful.priced(model, rows_of(contracts, doubtful)), doubtful)

    def sensitivities(
        self, model: M, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        first = self.quick.sensitivities(model, contracts, gamma, gradient)
        if not (doubtful := ~(first.priced.extras["error"] <= self.limit)).any():
            return first
        second = self.careful.sensitivities(model, rows_of(contracts, doubtful), gamma, gradient)
        return _merged(first, second, doubtful)


def _merged(whole: T, part: T, rows: Any) -> T:
    def merge(old: Floats, new: Floats) -> Floats:
        merged = old.copy()
        merged[rows if old.ndim == 1 else (slice(None), rows)] = new
        return merged

    found: T = jax.tree.map(merge, whole, part)
    return found


def _turned(priced: Priced) -> Priced:
    """Between the contracts and the replicates on the first axis."""
    return priced._replace(values=priced.values.T)


def _in_blocks(
    function: Callable[[Contracts], T], contracts: Contracts, sizes: tuple[int, ...]
) -> T:
    """`function` on blocks of one of the `sizes`. Its results have the contracts on the first axis."""
    count = len(contracts)
    repeats = 1 if tuning().side_by_side else 3  # a GPU takes no longer over a block's padding
    size = next((size for size in sizes if count <= repeats * size), sizes[-1])
    blocks = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    parts = map_over_cores(lambda rows: function(rows_of(contracts, rows)), blocks)
    joined: T = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    return joined


def _for_each(
    function: Callable[[Contracts, Array], Any], contracts: Contracts, replicates: Array
) -> Any:
    """function(contract, replicate) gives (extras, value, ...). Gathers them, contracts first."""

    def for_replicates(contract: Contracts) -> Any:
        if len(replicates) == 1:
            return rows_of(function(contract, replicates), None)
        at_once = len(replicates) if tuning().side_by_side else None
        return lax.map(
            lambda number: function(contract, number[None]), replicates, batch_size=at_once
        )

    if len(contracts) == 1:
        extras, value, *rest = rows_of(for_replicates(contracts), None)
    else:
        extras, value, *rest = jax.vmap(lambda one: for_replicates(rows_of(one, None)))(contracts)
    return Priced(value, {name: column[:, 0, 0] for name, column in extras.items()}), *rest


@kernel("formula", per_core=True)
def _gradients(formula: Formula[M], model: M, contracts: Contracts, replicates: Array) -> Any:
    def one(contract: Contracts, replicate: Array) -> Any:
        def value(moved: M) -> Any:
            values, extras = formula(moved, contract, replicate)
            return values[0, 0], extras

        (found, extras), slopes = jax.value_and_grad(value, has_aux=True)(floats)
        return extras, found, slopes

    floats = jax.tree.map(lambda x: x.astype(float), model)
    return _for_each(one, contracts, replicates)


@kernel("formula", "gamma_step", per_core=True)
def _level_derivatives(
    formula: Formula[M], gamma_step: Callable[[M, Contracts], Array] | None, model: M,
    contracts: Contracts, replicates: Array,
) -> Any:  # fmt: skip
    here = jnp.asarray(model.level_shift, float)

    def one(contract: Contracts, replicate: Array) -> Any:
        def value(shift: Array) -> Any:
            values, extras = formula(model.replace(level_shift=shift), contract, replicate)
            return values[0, 0], extras

        def delta(shift: Array) -> Any:
            found, slope, extras = jax.jvp(value, (shift,), (1.0,), has_aux=True)
            return slope, (extras, found)

        if gamma_step is None:
            slope, gamma, known = jax.jvp(delta, (here,), (1.0,), has_aux=True)
            return *known, slope, gamma
        step = gamma_step(model, contract)
        slopes, known = lax.map(delta, here + step * np.array([0.0, 1.0, -1.0]))
        gamma = jnp.where(step > 1e-9, (slopes[1] - slopes[2]) / (2 * step), 0.0)
        return *rows_of(known, 0), slopes[0], gamma

    return _for_each(one, contracts, replicates)
