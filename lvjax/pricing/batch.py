"""Products stacked into arrays, and the batches in which a book is priced."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from lvjax.errors import InputError
from lvjax.market.products import Product
from lvjax.numerics.arrays import is_concrete, padded_size, pytree, static


class TradeError(InputError):
    """A product that cannot be priced, with its place in the book."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(f"Product {row}: {reason}")
        self.row, self.reason = row, reason


@pytree
class Contracts:
    """Products of one kind, an array entry each. Terms that a product lacks are zero."""

    sign: Array
    expiry: Array
    strike: Array
    maturity: Array
    frequency: Array
    lower: Array
    upper: Array
    rebate: Array
    has_lower: Array
    has_upper: Array
    knock_in: Array
    product: str = static()
    knock: str | None = static()  # None without barriers
    american: bool = static()
    periods: int = static(default=1)  # room for the longest schedule


# kernel(model, contracts, replicates) gives today's values, shaped (replicates, contracts).
Kernel = Callable[[Any, Contracts, Any], Array]
# An engine with no sampling error has one replicate.
EXACT = np.zeros(1, np.uint32)


class Batch(NamedTuple):
    """One call of a kernel. `contracts` holds the book's `rows`, and then padding."""

    rows: list[int]
    contracts: Contracts
    kernel: Kernel
    replicates: NDArray[np.uint32]
    # details(model, contracts) gives further columns for the result, such as the method used.
    details: Callable[[Any, Contracts], dict[str, Any]] | None = None
    # gamma_step(model, contract), if given, is the level shift over which gamma is differenced.
    gamma_step: Callable[[Any, Contracts], Array] | None = None


def stack(products: Sequence[Product], least: int = 1) -> Contracts:
    """Stack products of one kind, repeating the last up to a size that is compiled often."""
    padding = padded_size(len(products), least) - len(products)

    def padded(values: list[Any], dtype: type) -> Any:
        return (np if is_concrete(values) else jnp).array(values + values[-1:] * padding, dtype)

    def column(name: str) -> Any:
        return padded(
            [0.0 if (v := getattr(p, name, None)) is None else v for p in products], float
        )

    first = products[0]
    return Contracts(
        sign=padded([1.0 if p.type in ("call", "payer") else -1.0 for p in products], float),
        expiry=column("expiry"),
        strike=column("strike"),
        maturity=column("maturity"),
        frequency=column("frequency"),
        lower=column("lower"),
        upper=column("upper"),
        rebate=column("rebate"),
        has_lower=padded([p.lower is not None for p in products], bool),
        has_upper=padded([p.upper is not None for p in products], bool),
        knock_in=padded([p.knock == "in" for p in products], bool),
        product=first.name,
        knock=first.knock if first.has_barrier else None,
        american=first.exercise == "american",
    )


def groups(
    products: Sequence[Product], key: Callable[[Any], Hashable], most: int
) -> Iterator[tuple[list[int], list[Product]]]:
    """The rows and products that share a kind and a `key`, at most `most` at a time."""
    found: dict[Hashable, list[int]] = {}
    for row, p in enumerate(products):
        found.setdefault((p.name, p.has_barrier, p.knock, p.exercise, key(p)), []).append(row)
    for rows in found.values():
        for start in range(0, len(rows), most):
            part = rows[start : start + most]
            yield part, [products[row] for row in part]


def known(value: Any) -> float | None:
    """A number, or None while it is being traced."""
    return float(value) if value is not None and is_concrete(value) else None


def same(value: Any) -> Hashable:
    """A key that is equal for equal numbers, and for one traced value."""
    return ("traced", id(value)) if not is_concrete(value) else known(value)


def period_count(row: int, product: Any, frequency: float) -> int:
    """The whole periods from a product's expiry to its maturity, give or take a calendar's days."""
    expiry = known(product.expiry)
    if expiry is None:
        raise TradeError(row, "a schedule depends on its expiry, so that cannot be traced. Fix it.")
    periods: float = (product.maturity - expiry) * frequency
    count = round(periods)
    if count < 1 or abs(periods - count) / frequency > 0.02 + 1e-3 * product.maturity:
        reason = (
            f"from expiry to maturity is {periods:.3g} periods. Make it a whole number of them."
        )
        raise TradeError(row, reason)
    return count


def require_products(products: Sequence[Product], model: str, names: Sequence[str]) -> None:
    """Refuse the first product that this model does not price."""
    for row, product in enumerate(products):
        if product.name not in names:
            raise TradeError(
                row, f"{model} does not price a {product.name}. Use {' or '.join(names)}."
            )
