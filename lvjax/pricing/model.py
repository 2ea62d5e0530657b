"""What every model that prices has in common."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from lvjax.market.curve import Curve
from lvjax.market.dating import TradeDates
from lvjax.numerics.arrays import Floats, Real, flatten, positions, pytree, static


@pytree
class Model:
    """A pytree of parameters. Pricers honour `level_shift` and `now`, which gives the Greeks.

    `level_shift` moves the spot, future or forward, and `now` lets calendar time pass. Neither
    changes the local volatility as a function of level and date.
    """

    family: ClassVar[str]  # a name in the table of models, which leads to its pricer
    parameter_names: ClassVar[tuple[str, ...]] = ()
    shifts_rates: ClassVar[bool] = False  # whether `level_shift` moves floating rates

    curve: Curve
    _: dataclasses.KW_ONLY
    level_shift: Real = 0.0
    now: Real = 0.0
    # For the host alone: it is taken off before pricing, so that a new date compiles nothing.
    trade_dates: TradeDates | None = static(default=None)

    @property
    def floating_curve(self) -> Curve:
        """The curve that floating rates are read from."""
        return getattr(self, "forward_curve", None) or self.curve

    def shifted_rates(self) -> tuple[Curve, Curve, Real]:
        """The two curves under `level_shift`, and what it adds to floating rates besides."""
        return self.curve, self.floating_curve, self.shifts_rates * self.level_shift

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def padded(self) -> Self:
        """The same model with its arrays at the sizes that kernels share. Padding only repeats
        entries or adds zeros, so that a gradient can be folded back onto the real ones."""
        return self.replace(curve=self.curve.padded())

    def folded(self, gradients: Floats) -> Floats:
        """Gradients in `flatten(self.padded())`, on the last axis, as gradients in `flatten(self)`."""
        own = positions(self, 1)
        sources = flatten(own.padded()).astype(int)
        found = np.zeros((len(flatten(own)) + 1, *gradients.shape[-2::-1]))
        np.add.at(found, sources, gradients.T)
        return found[1:].T
