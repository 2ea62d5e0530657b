"""Greeks of any product on any model, and their pull-back through the fit to the quotes.

A model needs no code here. Its pricer is differentiated in every field of the model, and the
model, as `Problem.stages` build it, is differentiated in the market.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lvjax.models.base import Model
from lvjax.numerics.arrays import Floats, padded_size
from lvjax.numerics.runtime import kernel, releasing_memory
from lvjax.pricing.batch import Batch, Contracts, Kernel
from lvjax.pricing.book import Estimate, Progress, book_order, estimate, require_finite
from lvjax.risk.refit import SIDE_BY_SIDE, Refit

SCALAR_GREEKS = ("delta", "gamma", "vega", "rho", "theta")


@kernel("price", "gamma_step")
def _derivatives(
    price: Kernel, gamma_step: Any, model: Model, contracts: Contracts, replicates: Any
) -> Array:
    """The gradient in the flattened model, then gamma; shaped (replicates, contracts, fields + 1)."""
    flat, rebuild = ravel_pytree(model)
    here = jnp.asarray(model.level_shift, float)

    def one(contract: Contracts, replicate: Array) -> Array:
        def value(moved: Model) -> Array:
            return price(moved, jax.tree.map(lambda x: x[None], contract), replicate[None])[0, 0]

        def delta(shift: Array) -> Any:
            return jax.jvp(lambda s: value(model.replace(level_shift=s)), (shift,), (1.0,))[1]

        if gamma_step is None:
            gamma = jax.jvp(delta, (here,), (1.0,))[1]
        else:
            step = gamma_step(model, contract)
            up, down = lax.map(delta, here + step * np.array([1.0, -1.0]))
            gamma = jnp.where(step > 1e-9, (up - down) / (2 * step), 0.0)
        return jnp.append(jax.grad(lambda x: value(rebuild(x)))(flat), gamma)

    together: Array = lax.map(lambda r: jax.vmap(one, (0, None))(contracts, r), replicates)
    return together


def _batch_derivatives(model: Model, batch: Batch, advance: Callable[[int], None]) -> Floats:
    count = len(batch.rows)
    size = 1 if len(batch.replicates) > 1 else min(padded_size(count), SIDE_BY_SIDE)
    parts = []
    for first in range(0, count, size):
        chosen = np.minimum(first + np.arange(size), count - 1)
        contracts = jax.tree.map(functools.partial(np.take, indices=chosen), batch.contracts)
        parts.append(
            np.asarray(
                _derivatives(batch.kernel, batch.gamma_step, model, contracts, batch.replicates)
            )
        )
        advance(min(size, count - first))
    return np.concatenate(parts, axis=1)[:, :count]


@releasing_memory()
def book_greeks(
    model: Model, refit: Refit, batches: Sequence[Batch], progress: Progress
) -> dict[str, Estimate]:
    """Each Greek of each product, in the book's order.

    The names are `SCALAR_GREEKS`, `quote_vega`, `pillar_rho`, and the model's `parameter_names`.
    """
    total, done = sum(len(batch.rows) for batch in batches), 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress("Greeks", done, total)

    advance(0)
    raw = [_batch_derivatives(model, batch, advance) for batch in batches]
    progress("Differentiating the fit", 0, None)
    gradients = np.concatenate([r[..., :-1].reshape(-1, r.shape[-1] - 1) for r in raw])
    pulled = refit.pull_back(gradients, any(len(r) > 1 for r in raw))
    ends = np.cumsum([r.shape[0] * r.shape[1] for r in raw])[:-1]
    place, parts = _positions(model), []
    for direct, market in zip(raw, np.split(pulled, ends), strict=True):
        vegas, rhos = np.split(market.reshape(*direct.shape[:2], -1), [refit.quotes], axis=-1)
        samples = {
            "delta": direct[..., place.level_shift],
            "gamma": direct[..., -1],
            "vega": vegas.sum(axis=-1),
            "rho": rhos.sum(axis=-1),
            "theta": direct[..., place.now],
            "quote_vega": vegas,
            "pillar_rho": rhos,
        } | {
            name.rpartition(".")[2]: direct[..., operator.attrgetter(name)(place)]
            for name in model.parameter_names
        }
        parts.append({name: estimate(values) for name, values in samples.items()})
    greeks = {}
    for name in parts[0]:
        value, error = np.concatenate([part[name] for part in parts], axis=1)[
            :, book_order(batches)
        ]
        require_finite(value)
        greeks[name] = Estimate(value, error)
    return greeks


def _positions(model: Model) -> Any:
    """The model with each number replaced by its index in the flattened model."""
    leaves, structure = jax.tree.flatten(model)
    starts = np.cumsum([0, *map(np.size, leaves)])
    indices = (
        start + np.arange(np.size(leaf)).reshape(np.shape(leaf))
        for start, leaf in zip(starts, leaves, strict=False)
    )
    return jax.tree.unflatten(structure, indices)
