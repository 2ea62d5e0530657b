"""Prices a book of products on any model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.market.products import Product
from lvjax.models.base import Model
from lvjax.models.bond_local_vol import BondLocalVol
from lvjax.models.bond_smile import BondSmile
from lvjax.models.forward_local_vol import ForwardLocalVol
from lvjax.models.local_vol import LocalVol
from lvjax.models.term_structure import Hjm
from lvjax.numerics.arrays import Floats, is_concrete
from lvjax.numerics.runtime import map_over_cores, tracing
from lvjax.pricing import bond_local_vol, bond_smile, forward_local_vol, local_vol, term_structure
from lvjax.pricing.batch import Batch, TradeError

# report(stage, done, total); the total is None when it is not known.
Progress = Callable[[str, int, int | None], None]

# Each module has plan(model, products) and cautions(model, batch).
_PRICERS: dict[type[Model], Any] = {
    BondLocalVol: bond_local_vol,
    LocalVol: local_vol,
    ForwardLocalVol: forward_local_vol,
    Hjm: term_structure,
    BondSmile: bond_smile,
}


def silent(stage: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


def _pricer(model: Model) -> Any:
    for kind, pricer in _PRICERS.items():
        if isinstance(model, kind):
            return pricer
    raise InputError(f"A {type(model).__name__} cannot price. Pass the `model` of a fit that can.")


def _run(model: Model, batches: Sequence[Batch]) -> Iterator[Array]:
    """Each batch's replicates. XLA spreads a simulation over the cores, but not a PDE's sweeps."""
    serial = all(len(batch.replicates) == 1 for batch in batches) and len(batches) > 1
    spread = serial and is_concrete((model, [batch.contracts for batch in batches]))
    mapper: Any = map_over_cores if spread else map
    yield from mapper(lambda b: b.kernel(model, b.contracts, b.replicates), batches)


def plan(model: Model, products: Sequence[Product]) -> list[Batch]:
    """Check the products, and split them into batches that each take one call of an engine."""
    pricer = _pricer(model)
    if not products:
        raise InputError("There is nothing to price. Give at least one product.")
    for row, product in enumerate(products):
        try:
            product.check()
        except InputError as error:
            raise TradeError(row, str(error)) from None
    return list(pricer.plan(model, products))


def book_order(batches: Sequence[Batch]) -> Any:
    """The permutation from the batches' rows, end to end, back to the book's order."""
    return np.argsort(np.concatenate([batch.rows for batch in batches]))


def price(model: Model, products: Product | Sequence[Product]) -> Array:
    """Today's value of one product, or an array of values for a list.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, in the model's fields and the products'.
    """
    book = [products] if isinstance(products, Product) else products
    batches = plan(model, book)
    chosen = 0 if isinstance(products, Product) else slice(None)
    if is_concrete((model, [batch.contracts for batch in batches])) and not tracing():
        return jnp.asarray(value_batches(model, batches).value[chosen])
    pairs = zip(batches, _run(model, batches), strict=True)
    values = jnp.concatenate([v.mean(axis=0)[: len(b.rows)] for b, v in pairs])[book_order(batches)]
    return jnp.where(values < 0, 0.0, values)[chosen]


class Estimate(NamedTuple):
    """Means over replicates, with standard errors that are NaN where nothing was sampled."""

    value: Floats
    std_error: Floats


def estimate(samples: Floats) -> Estimate:
    """Reduce the first axis, which holds independent replicates."""
    count, mean = len(samples), samples.mean(axis=0)
    spread = samples.std(axis=0, ddof=1) if count > 1 else np.full_like(mean, np.nan)
    return Estimate(mean, spread / count**0.5)


def value_batches(model: Model, batches: Sequence[Batch], progress: Progress = silent) -> Estimate:
    """The book's prices and standard errors, on the host."""
    parts = []
    progress("Pricing", 0, len(batches))
    for batch, samples in zip(batches, _run(model, batches), strict=True):
        parts.append(estimate(np.asarray(samples)[:, : len(batch.rows)]))
        progress("Pricing", len(parts), len(batches))
    value, error = np.concatenate(parts, axis=1)[:, book_order(batches)]
    require_finite(value)
    # A hedged estimate of a worthless option can fall a rounding error under zero.
    return Estimate(np.maximum(value, 0.0), error)


def require_finite(values: Floats) -> None:
    """Refuse to hand back a NaN or an infinity. Products are on the first axis."""
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        reason = "the result is not a finite number. Check its terms and the model's parameters."
        raise TradeError(int(bad.argmax()), reason)


def details(model: Model, batches: Sequence[Batch]) -> Iterator[tuple[int, dict[str, Any]]]:
    """The book's rows that have further columns, each with those."""
    for batch in batches:
        if batch.details is not None:
            columns = batch.details(model, batch.contracts)
            yield from (
                (row, {k: v[i] for k, v in columns.items()}) for i, row in enumerate(batch.rows)
            )


def cautions(model: Model, batches: Sequence[Batch]) -> Iterator[tuple[int, str]]:
    """The book's rows whose prices need a warning, each with the warning."""
    for batch in batches:
        found = _pricer(model).cautions(model, batch)
        yield from ((row, text) for row, text in zip(batch.rows, found, strict=False) if text)
