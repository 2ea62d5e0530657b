"""Contracts, apart from any model or method."""

import dataclasses
import math
from datetime import date
from typing import ClassVar

import numpy as np
from jax.core import Tracer

from lvjax.errors import InputError
from lvjax.market.units import percent_meant
from lvjax.numerics.arrays import Real, pytree, static

_KNOCKS = ("out", "in")
TIMES = ("expiry", "start", "maturity")
_DATED = str, date, np.datetime64
_WORDS, _SIGNED = {"type", "exercise", "knock"}, ("strike", "lower", "upper")


class _Usual(int):
    """1, but told apart from a 1 that was given."""


USUAL = _Usual(1)


def is_dated(time: object) -> bool:
    """Whether a time is given as a date or a tenor, and not in years."""
    return isinstance(time, _DATED)


@pytree
class Product:
    """The terms that all options share. Times are years from today, tenors such as "6M" or, if the
    job has a `valuation_date`, dates.

    `lower` and `upper` are continuously monitored barriers in the strike's units. A knock-out
    pays its `rebate` at the hit; a knock-in that never comes in pays it at expiry.
    """

    name: ClassVar[str]
    types: ClassVar[tuple[str, ...]] = ("call", "put")
    exercises: ClassVar[tuple[str, ...]] = ("european", "american")
    on_rate: ClassVar[bool] = False  # if so, strikes and barriers may be negative

    type: str = static()
    expiry: Real
    strike: Real
    _: dataclasses.KW_ONLY
    exercise: str = static(default="european")
    lower: Real | None = None
    upper: Real | None = None
    knock: str = static(default="out")
    rebate: Real = 0.0

    @property
    def has_barrier(self) -> bool:
        """Whether there is a lower or an upper barrier."""
        return self.lower is not None or self.upper is not None

    def check(self, begun: bool = False) -> None:
        """Raise `InputError` for impossible terms. Values under a JAX trace cannot be checked.

        A trade that may have `begun` can start in the past.
        """
        past = ("start", "expiry") * (begun or isinstance(self, CallableBond))
        for field, allowed in (
            ("type", self.types),
            ("exercise", self.exercises),
            ("knock", _KNOCKS),
        ):
            if (word := getattr(self, field)) not in allowed:
                raise InputError(f"{field} is '{word}'. Use {' or '.join(allowed)}.")
        terms = {}
        for field, value in vars(self).items():
            if value is None or field in _WORDS:
                continue
            if not isinstance(value, (float, int)):
                if field in TIMES and is_dated(value):
                    continue
                if isinstance(value, list) or getattr(value, "shape", None):
                    raise InputError(
                        "A product's terms are single numbers. Pass a list, or use jax.vmap."
                    )
                if isinstance(value, Tracer):
                    continue
                value = float(value)
            signed = (self.on_rate and field in _SIGNED) or field == "spread"
            if not math.isfinite(value) or (value < 0 and not (signed or field in past)):
                raise InputError(f"{field} is {value:g}. Give a number that is not negative.")
            if signed and abs(value) >= 1:
                raise InputError(f"{field} is {value:g}, over 100% for a rate. Was percent meant?")
            terms[field] = value
        if terms.get("coupon", 0) > 0.3:
            raise InputError(f"coupon: {percent_meant(terms['coupon'])}")
        if terms.get("lower", -math.inf) >= terms.get("upper", math.inf):
            raise InputError("lower is not under upper. Swap the barriers, or drop one.")
        if terms.get("frequency", 1) not in (1, 2, 3, 4, 6, 12):
            raise InputError("frequency is the payments a year. Use 1, 2, 3, 4, 6 or 12.")
        if terms.get("maturity", math.inf) < terms.get("expiry", -math.inf):
            raise InputError("maturity is before expiry. Count both from today.")
        if terms.get("maturity", math.inf) <= terms.get("start", -math.inf):
            raise InputError("maturity is not after start. Count both from today.")
        if not self.on_rate and terms.get("start", math.inf) < terms.get("expiry", 0):
            raise InputError("start, when the bond is paid for, is before expiry. Correct it.")
        if not self.has_barrier and (self.knock == "in" or terms.get("rebate")):
            raise InputError("A knock-in or a rebate needs a barrier. Give lower or upper.")


@pytree
class Option(Product):
    """An option on the model's spot or future, in its units."""

    name: ClassVar[str] = "option"


@pytree
class BondOption(Product):
    """An option on the model's coupon bond, per 100 face.

    The strike is a clean price, paid at `start`: by default the expiry, or a government bond's
    settlement lag after it. Barriers watch the clean forward price for that day.
    """

    name: ClassVar[str] = "bond-option"

    start: Real | None = dataclasses.field(default=None, kw_only=True)


@pytree
class ZeroBondOption(Product):
    """An option on the discount bond that pays 100 at `maturity`.

    Barriers watch the bond's forward price for the option's expiry.
    """

    name: ClassVar[str] = "zero-bond-option"

    maturity: Real


@pytree
class Caplet(Product):
    """Pays accrual * max(L - strike, 0) at `maturity`, per unit of notional; a put is a floorlet.

    The period ends at `maturity`, or lasts 1 / `frequency`, or is the model's own. Under
    conventions, its `start` may be given, and then `expiry` is not read.
    """

    name: ClassVar[str] = "caplet"
    on_rate: ClassVar[bool] = True

    maturity: Real | None = None
    frequency: float | None = static(default=None)
    start: float | None = static(default=None)


@pytree
class Cap(Product):
    """Caplets that fix from `expiry` on, `frequency` a year, until `maturity`; a put is a floor."""

    name: ClassVar[str] = "cap"
    on_rate: ClassVar[bool] = True

    maturity: float = static()
    frequency: float | None = static(default=None)
    start: float | None = static(default=None)


@pytree
class Swaption(Product):
    """The right to pay or receive the fixed rate `strike` until `maturity`, per unit of notional.

    The fixed leg pays `frequency` times a year: by default as the conventions say, or else once.
    A `bermudan` one can also be exercised for each later date of the fixed leg, into what is left.
    """

    name: ClassVar[str] = "swaption"
    exercises: ClassVar[tuple[str, ...]] = ("european", "american", "bermudan")
    types: ClassVar[tuple[str, ...]] = ("payer", "receiver")
    on_rate: ClassVar[bool] = True

    maturity: float = static()
    frequency: float = static(default=USUAL)


@pytree
class Swap(Product):  # type: ignore[misc]  # mypy misses that `expiry` has become a keyword
    """Pays or receives the fixed rate `strike` from `start` to `maturity`, per unit of notional.

    With no `start` it starts at spot. `frequency` is as for a `Swaption`.
    """

    name: ClassVar[str] = "swap"
    types: ClassVar[tuple[str, ...]] = ("payer", "receiver")
    on_rate: ClassVar[bool] = True

    expiry: Real = dataclasses.field(default=0.0, kw_only=True)  # it has none
    maturity: float = static()  # type: ignore[misc]
    start: float | None = static(default=None)
    frequency: float = static(default=USUAL)


@pytree
class CallableBond(Product):
    """A bond per 100 face, with accrued interest, that can be redeemed early at the clean `strike`.

    With a `call` the issuer chooses, and with a `put` the holder: at `expiry` or, if `bermudan`, then
    and on each later coupon date. `coupon` is the annual rate. All of it is discounted at `spread` over
    the curve, by default the job's. Given its market `clean_price`, the result has the `oas` that
    matches it.
    """

    name: ClassVar[str] = "callable-bond"
    exercises: ClassVar[tuple[str, ...]] = ("european", "bermudan")

    maturity: float = static()
    coupon: float = static()
    frequency: float = static(default=2)
    spread: float | None = static(default=None)
    clean_price: float | None = static(default=None)


@pytree
class BondFuture(Product):
    """The model's price of the job's future, with the seller's choice of bond.

    Of several futures, it is the one that an option with this `expiry` would be on.
    """

    name: ClassVar[str] = "future"

    type: str = dataclasses.field(default="call", kw_only=True, metadata={"static": True})
    expiry: Real = 0.0
    strike: Real = dataclasses.field(default=0.0, kw_only=True)


PRODUCTS: dict[str, type[Product]] = {
    kind.name: kind
    for kind in (
        Option,
        BondOption,
        ZeroBondOption,
        Caplet,
        Cap,
        Swaption,
        Swap,
        CallableBond,
        BondFuture,
    )
}
