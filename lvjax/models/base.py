"""What every model that prices has in common."""

import dataclasses
from typing import Any, ClassVar, Self

from lvjax.market.curve import Curve
from lvjax.numerics.arrays import Real, pytree


@pytree
class Model:
    """A pytree of parameters. Pricers honour `level_shift` and `now`, which gives the Greeks.

    `level_shift` moves the spot, future or forward, and `now` lets calendar time pass. Neither
    changes the local volatility as a function of level and date.
    """

    parameter_names: ClassVar[tuple[str, ...]] = ()

    curve: Curve
    _: dataclasses.KW_ONLY
    level_shift: Real = 0.0
    now: Real = 0.0

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)
