"""Prices the batches of a book, on any model."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from lvjax.errors import RowError
from lvjax.numerics.arrays import Floats, Ints, rows_of
from lvjax.numerics.devices import for_small_work, map_in_step
from lvjax.numerics.tuning import tuning
from lvjax.pricing.batch import Batch, Note, Priced
from lvjax.pricing.model import Model

# report(stage, done, total); the total is None when it is not known.
Progress = Callable[[str, int, int | None], None]
T = TypeVar("T")


def silent(stage: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


class Estimate(NamedTuple):
    """Means over replicates, with standard errors that are NaN where nothing was sampled."""

    value: Floats
    std_error: Floats


def estimate(samples: Floats) -> Estimate:
    """Reduce the first axis, which holds independent replicates."""
    count, mean = len(samples), samples.mean(axis=0)
    deviation = samples.std(axis=0, ddof=1) if count > 1 else np.full_like(mean, np.nan)
    return Estimate(mean, deviation / count**0.5)


def book_order(batches: Sequence[Batch]) -> Ints:
    """The permutation from the batches' rows, end to end, back to the book's order."""
    return np.argsort(np.concatenate([batch.rows for batch in batches]))


def for_each_batch(
    function: Callable[[Batch], T], batches: Sequence[Batch], stage: str, progress: Progress
) -> list[T]:
    """`function` of each batch, with the count of trades done as progress."""
    found, done, total = [], 0, sum(len(batch.rows) for batch in batches)
    progress(stage, done, total)

    def placed(batch: Batch) -> T:
        with for_small_work(batch.small):
            return function(batch)

    for batch, result in zip(batches, map_in_step(placed, batches, tuning().together), strict=True):
        found.append(result)
        progress(stage, done := done + len(batch.rows), total)
    return found


def one_by_one(batches: Sequence[Batch]) -> list[Batch]:
    """The batches, with the `separable` ones cut into trades that can share launches with any other."""
    return [
        batch._replace(rows=batch.rows[part], contracts=rows_of(batch.contracts, part))
        for batch in batches
        for part in (
            [slice(n, n + 1) for n in range(len(batch.rows))] if batch.separable else [slice(None)]
        )
    ]


def priced_batches(
    model: Model, batches: Sequence[Batch], progress: Progress = silent
) -> list[Priced]:
    """What each batch's pricer gives."""
    return for_each_batch(
        lambda b: b.pricer.priced(model, b.contracts), batches, "Pricing", progress
    )


def gathered(batches: Sequence[Batch], samples: Sequence[Floats]) -> Estimate:
    """The estimates from each batch's replicates, in the book's order. None may be NaN or infinite."""
    value, error = np.concatenate([estimate(part) for part in samples], axis=1)[
        :, book_order(batches)
    ]
    if (bad := ~np.isfinite(value).reshape(len(value), -1).all(axis=1)).any():
        reason = "the result is not a finite number. Check its terms and the model's parameters."
        raise RowError(int(bad.argmax()), reason)
    return Estimate(value, error)


def prices(batches: Sequence[Batch], priced: Sequence[Priced]) -> Estimate:
    """The book's prices and standard errors."""
    value, error = gathered(batches, [np.asarray(part.values) for part in priced])
    # A hedged estimate of a worthless option can fall a rounding error under zero.
    return Estimate(np.maximum(value, floors(batches)), error)


def floors(batches: Sequence[Batch]) -> Floats:
    """The least that each product of the book can be worth."""
    least = [np.full(len(batch.rows), -np.inf if batch.signed else 0.0) for batch in batches]
    return np.concatenate(least)[book_order(batches)]


def notes(
    model: Model, batches: Sequence[Batch], priced: Sequence[Priced]
) -> Iterator[tuple[int, Note]]:
    """The book's rows that have a note, each with it."""
    for batch, part in zip(batches, priced, strict=True):
        yield from zip(batch.rows, batch.notes(model, batch.contracts, part), strict=False)
