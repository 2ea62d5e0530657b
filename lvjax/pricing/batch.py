"""Products stacked into arrays, and the batches in which a book is priced."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import RowError
from lvjax.market.periods import Periods
from lvjax.market.products import TIMES, Product
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, is_concrete, pytree, static
from lvjax.pricing.model import Model

M = TypeVar("M", bound=Model, contravariant=True)


@pytree
class Contracts:
    """Products of one kind, an array entry each: an exercise, what it is into, and any barriers.

    A product on a rate is exercised into its `periods`. Any other is exercised into the model's
    underlying, or a discount bond's `maturity`, and is paid for at `start`.
    """

    sign: Array
    expiry: Array
    strike: Array
    maturity: Array
    start: Array
    periods: Periods | None
    lower: Array
    upper: Array
    rebate: Array
    has_lower: Array
    has_upper: Array
    knock_in: Array
    product: str = static()
    knock: str | None = static()  # None without barriers
    american: bool = static()
    extra: Any = None  # a pricer's own arrays, such as its time grid, with the contracts first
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
    columns: Mapping[str, object] = {}


class Batch(NamedTuple):
    """The book's `rows` that one `pricer` takes together, and the source of a `Note` for each."""

    rows: list[int]
    contracts: Contracts
    pricer: Pricer[Any]
    notes: Callable[[Any, Contracts, Priced], Iterable[Note]] = lambda *_: ()
    small: bool = False  # whether it is too little work for a GPU, as a lone PDE is
    separable: bool = False  # whether each contract's Greeks are worked out alone anyway
    signed: bool = False  # whether a value can be negative, as an option's cannot


def _array(values: list[Any], dtype: type) -> Array:
    found: Array = (np if is_concrete(values) else jnp).array(values, dtype)
    return found


def column(products: Sequence[Product], name: str) -> Array:
    """One term of each product, or 0 where it has none."""
    return _array([0.0 if (v := getattr(p, name, None)) is None else v for p in products], float)


def stack(products: Sequence[Product], periods: Periods | None = None) -> Contracts:
    """Stack products of one kind, with their periods if they are on a rate."""
    first = products[0]
    if periods is None:
        expiry, maturity = column(products, "expiry"), column(products, "maturity")
        starts = [getattr(p, "start", None) for p in products]
        given = np.array([start is not None for start in starts])
        start = xp.where(given, column(products, "start"), expiry)
    else:
        expiry, start = xp.asarray(periods.fixing[:, 0]), xp.asarray(periods.start[:, 0])
        maturity = xp.asarray(periods.end[:, -1])
    return Contracts(
        sign=_array([1.0 if p.type in ("call", "payer") else -1.0 for p in products], float),
        expiry=expiry,
        strike=column(products, "strike"),
        maturity=maturity,
        start=start,
        periods=periods,
        lower=column(products, "lower"),
        upper=column(products, "upper"),
        rebate=column(products, "rebate"),
        has_lower=_array([p.lower is not None for p in products], bool),
        has_upper=_array([p.upper is not None for p in products], bool),
        knock_in=_array([p.knock == "in" for p in products], bool),
        product=first.name,
        knock=first.knock if first.has_barrier else None,
        american=first.exercise == "american",
    )


def groups(
    products: Sequence[Product], key: Callable[[int], Hashable], most: int
) -> Iterator[tuple[list[int], list[Product]]]:
    """The rows and products that share a kind and a `key` of the row, at most `most` at a time."""
    found: dict[Hashable, list[int]] = {}
    for row, p in enumerate(products):
        found.setdefault((p.name, p.has_barrier, p.knock, p.exercise, key(row)), []).append(row)
    for rows in found.values():
        for start in range(0, len(rows), most):
            part = rows[start : start + most]
            yield part, [products[row] for row in part]


def concrete(value: Real | None) -> float | None:
    """A number, or None while it is being traced."""
    return float(value) if value is not None and is_concrete(value) else None


def times_key(product: Product) -> Hashable:
    """A key that is equal for products whose times are equal numbers, or the same traced values."""
    times = (getattr(product, name, None) for name in TIMES)
    return tuple(concrete(time) if is_concrete(time) else ("traced", id(time)) for time in times)


def last_day(product: Product) -> Real:
    """When an option on a bond or a future is paid for."""
    start: Real | None = getattr(product, "start", None)
    return product.expiry if start is None else start


def require_products(products: Sequence[Product], model: str, names: Sequence[str]) -> None:
    """Refuse the first product that this model does not price."""
    for row, product in enumerate(products):
        if product.name not in names:
            raise RowError(
                row, f"{model} does not price a {product.name}. Use {' or '.join(names)}."
            )
