"""Rates and dates as a caller may hand them over, and the check for a percentage with no sign."""

from datetime import date, datetime
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.numerics.arrays import Floats, is_concrete

# Above these, a number with no unit is more likely a percentage than a decimal.
RATE_LIMIT, VOL_LIMIT, BOND_VOL_LIMIT = 0.3, 4.0, 1.0
T = TypeVar("T")


class Scaled(float):
    """A decimal whose unit has been applied, so that nothing rescales or doubts it again."""


def percent_meant(value: float) -> str:
    """The question to put to someone who gave `value` as a rate or a volatility."""
    return (
        f"{value:g} would be {100 * value:g}%. Was percent meant? "
        f'Write "{value:g}%" or {value / 100:g}; or "{100 * value:g}%" if it is right.'
    )


def as_rates(rates: ArrayLike, name: str) -> Floats:
    """Rates as decimals. One above 30% must be text that names its unit, such as "45%".

    A traced value cannot be checked, and is returned as it is.
    """
    if not is_concrete(rates):
        return rates  # type: ignore[return-value]

    def decimal(rate: object) -> float:
        named = isinstance(rate, str) and rate.endswith("%")
        try:
            value = float(str(rate)[:-1]) / 100 if named else float(rate)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise InputError(f"{name}: {rate!r} is not a rate. Write it like 0.042.") from None
        if not np.isfinite(value):
            raise InputError(f"{name}: a value is missing or infinite. Give a finite one.")
        if abs(value) > RATE_LIMIT and not (named or isinstance(rate, Scaled)):
            raise InputError(f"{name}: {percent_meant(value)}")
        return value

    given = np.asarray(rates, object)
    return np.array([decimal(rate) for rate in given.flat]).reshape(given.shape)[()]


def as_date(day: T) -> T | date:
    """A plain date for a datetime, a pandas Timestamp or a NumPy datetime64; else `day` itself."""
    if isinstance(day, np.datetime64):
        return date.fromisoformat(str(day.astype("datetime64[D]")))
    return day.date() if isinstance(day, datetime) else day
