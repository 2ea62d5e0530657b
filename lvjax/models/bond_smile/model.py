"""A bond's price smile from the smile of its yield, after Polyakov (2013)."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.replication import Expectation, Quoted, Smooth
from lvjax.market.bond import Bond, dirty_price
from lvjax.market.smile import Smiles
from lvjax.numerics import xp
from lvjax.numerics.arrays import Real, padded, padded_size, pytree, safe_sqrt, static
from lvjax.pricing.model import Model

_REACH = 9.0  # deviations over which the smile is integrated


@pytree
class BondSmile(Model):
    """The yield at expiry is X - shift + adjustment, where X has the one smile in `smiles`.

    X has the mean forward_yield + shift. With `convexity`, the adjustment makes the expected bond
    price the forward bond price; without, the expected yield is the forward yield, as in the paper.
    """

    family: ClassVar[str] = "bond-smile"
    parameter_names: ClassVar[tuple[str, ...]] = ("forward_yield", "smiles.coefficients")

    bond: Bond
    smiles: Smiles
    forward_yield: Real
    shift: Real
    convexity: bool = static()

    def padded(self) -> Self:
        size = padded_size(len(self.bond.payment_times), 8) + 1  # every payment costs time here
        bond = dataclasses.replace(self.bond, schedule=padded(self.bond.schedule, size, front=True))
        return self.replace(curve=self.curve.padded(), bond=bond)

    @property
    def expiry(self) -> Array:
        """The one expiry that the smile is for."""
        return xp.asarray(self.smiles.expiries[0])

    def quoted(self) -> Quoted:
        """The distribution of X."""
        forward = xp.asarray(self.forward_yield + self.shift)
        held, centre = xp.stop_gradient((self, forward * np.ones(2)))

        def widen(so_far: Array) -> Array:
            reach = xp.minimum(_REACH * held._deviation(so_far), 6.0)
            return centre * xp.exp(np.array([-1.0, 1.0]) * reach)

        widest = xp.iterate(widen, centre, 3)[-1]
        return Quoted(forward, self._deviation, xp.maximum(widest, self.shift - 0.5))

    def price_of(self, adjustment: Real) -> Smooth:
        """The bond's clean price at expiry as a function of X."""

        def price(x: Array, order: int = 0) -> Array:
            dirty = dirty_price(
                self.bond, xp.asarray(x) - self.shift + adjustment, self.expiry, order
            )
            return dirty if order else dirty - self.bond.interest(self.expiry)

        return price

    def forward_and_adjustment(self, quoted: Quoted | None = None) -> tuple[Array, Array]:
        """The expected clean price, and what is added to every yield to give it.

        `quoted` is `self.quoted()`, if the caller has it already.
        """
        quoted = quoted or self.quoted()
        mean, price = quoted.expectation(), self.price_of(0.0)
        target = price(quoted.forward, 0) if self.convexity else mean.of(price)
        terms = self, mean, target + self.level_shift
        held = xp.stop_gradient(terms)
        *_, near = xp.iterate(lambda adjustment: _newton(*held, adjustment), xp.zeros(()), 4)
        # From a root, two steps carry its first three derivatives. Their size shows whether it is one.
        root = _newton(*terms, _newton(*terms, near))
        return terms[2], xp.where(xp.abs(root - near) < 1e-7, root, np.nan)

    def yields_at(self, prices: Array) -> Array:
        """The yields at expiry of these clean prices."""
        return self.bond.yield_to_maturity(prices, self.expiry)

    def options(self, strikes: Array, signs: Array) -> Array:
        """Undiscounted options on the clean price."""
        forward, adjustment = self.forward_and_adjustment(quoted := self.quoted())
        # Beyond this range an option is worth its intrinsic value, and its yield may not exist.
        held = jnp.clip(strikes, 0.02 * forward, 5 * forward)
        roots = self.yields_at(held) + self.shift - adjustment
        values = quoted.options_on(self.price_of(adjustment), forward, roots, signs)
        return jnp.where(held == strikes, values, jnp.maximum(signs * (forward - strikes), 0.0))

    def _deviation(self, strikes: Array) -> Array:
        k = xp.log(xp.maximum(strikes, 1e-12) / (self.forward_yield + self.shift))
        fading = safe_sqrt(1 - self.now / self.expiry)
        return fading * xp.sqrt(self.smiles.total_variance(k.ravel())).reshape(k.shape)


def _newton(model: BondSmile, mean: Expectation, target: Array, adjustment: Array) -> Array:
    """A step toward the adjustment at which the expected price is the target."""
    price = model.price_of(adjustment)
    return adjustment - (mean.of(price) - target) / mean.of(lambda x, order: price(x, order + 1))
