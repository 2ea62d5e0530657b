"""Products stacked into arrays, and the batches in which a book is priced."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.market.products import Product
from lvjax.numerics.arrays import Floats, Real, is_concrete, pytree, static
from lvjax.pricing.model import Model

M = TypeVar("M", bound=Model, contravariant=True)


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
    distant: bool = static(default=False)  # whether the expiry calls for more time steps

    def __len__(self) -> int:
        return len(self.sign)


class Priced(NamedTuple):
    """Today's values, shaped (replicates, contracts), and what else the method found for each.

    An engine with no sampling error has one replicate.
    """

    values: Array | Floats
    extras: dict[str, Array | Floats]


class Sensitivities(NamedTuple):
    """`Priced` with derivatives, which are None if they were not asked for."""

    priced: Priced
    delta: Floats
    gamma: Floats | None
    gradient: Floats | None  # (replicates, contracts, fields), in the flattened model


class Pricer(Protocol[M]):
    """One method for one kind of contract."""

    def priced(self, model: M, contracts: Contracts) -> Priced:
        """The values. This one works under a JAX trace too."""

    def sensitivities(
        self, model: M, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        """The values and their deltas, and their gammas and whole gradients if asked for."""


class Note(NamedTuple):
    """What there is to say of a trade besides its price: a warning, and further columns."""

    warning: str | None = None
    columns: Mapping[str, str | float] = {}


class Batch(NamedTuple):
    """The book's `rows` that one `pricer` takes together, and the source of a `Note` for each."""

    rows: list[int]
    contracts: Contracts
    pricer: Pricer[Any]
    notes: Callable[[Any, Contracts, Priced], Iterable[Note]]


def stack(products: Sequence[Product]) -> Contracts:
    """Stack products of one kind."""

    def array(values: list[Any], dtype: type) -> Any:
        return (np if is_concrete(values) else jnp).array(values, dtype)

    def column(name: str) -> Any:
        return array([0.0 if (v := getattr(p, name, None)) is None else v for p in products], float)

    first = products[0]
    return Contracts(
        sign=array([1.0 if p.type in ("call", "payer") else -1.0 for p in products], float),
        expiry=column("expiry"),
        strike=column("strike"),
        maturity=column("maturity"),
        frequency=column("frequency"),
        lower=column("lower"),
        upper=column("upper"),
        rebate=column("rebate"),
        has_lower=array([p.lower is not None for p in products], bool),
        has_upper=array([p.upper is not None for p in products], bool),
        knock_in=array([p.knock == "in" for p in products], bool),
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


def concrete(value: Real | None) -> float | None:
    """A number, or None while it is being traced."""
    return float(value) if value is not None and is_concrete(value) else None


def grouping_key(value: Real | None) -> Hashable:
    """A key that is equal for equal numbers, and for one traced value."""
    return ("traced", id(value)) if not is_concrete(value) else concrete(value)


def period_count(row: int, product: Any, frequency: float) -> int:
    """The whole periods from a product's expiry to its maturity, give or take a calendar's days."""
    expiry = concrete(product.expiry)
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
