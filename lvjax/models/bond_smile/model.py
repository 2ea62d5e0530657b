"""A bond's price smile from the smile of its yield, after Polyakov (2013)."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines.replication import Elementwise, Quoted
from lvjax.market.bond import Bond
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
        forward = jnp.asarray(self.forward_yield + self.shift)
        fading = safe_sqrt(1 - self.now / self.expiry)

        def deviation(strikes: Array) -> Array:
            k = jnp.log(jnp.maximum(strikes, 1e-12) / forward)
            return fading * jnp.sqrt(self.smiles.total_variance(k.ravel())).reshape(k.shape)

        def widen(_: int, bounds: Array) -> Array:
            return forward * jnp.exp(
                np.array([-1.0, 1.0]) * jnp.minimum(_REACH * deviation(bounds), 6.0)
            )

        bounds = lax.stop_gradient(lax.fori_loop(0, 3, widen, jnp.full(2, forward)))
        return Quoted(forward, deviation, jnp.maximum(bounds, self.shift - 0.5))

    def price_of(self, adjustment: Real) -> Elementwise:
        """The bond's clean price at expiry as a function of X."""
        return lambda x: self.bond.clean_price(x - self.shift + adjustment, self.expiry)

    def forward_and_adjustment(self) -> tuple[Array, Array]:
        """The expected clean price, and what is added to every yield to give it."""
        quoted = self.quoted()
        target = self.bond.clean_price(self.forward_yield, self.expiry)
        target = (target if self.convexity else quoted.mean(self.price_of(0.0))) + self.level_shift

        def newton(adjustment: Array) -> Array:
            mean, slope = jax.jvp(lambda a: quoted.mean(self.price_of(a)), (adjustment,), (1.0,))
            return jnp.asarray(adjustment - (mean - target) / slope)

        # What is left after the last step shows whether there is a root at all.
        *_, before, root = xp.iterate(newton, jnp.zeros(()), 5)
        return target, jnp.where(jnp.abs(root - before) < 1e-7, root, jnp.nan)

    def yields_at(self, prices: Array) -> Array:
        """The yields at expiry of these clean prices."""
        return self.bond.yield_to_maturity(prices, self.expiry)

    def options(self, strikes: Array, signs: Array) -> Array:
        """Undiscounted options on the clean price."""
        forward, adjustment = self.forward_and_adjustment()
        # Beyond this range an option is worth its intrinsic value, and its yield may not exist.
        held = jnp.clip(strikes, 0.02 * forward, 5 * forward)
        roots = self.yields_at(held) + self.shift - adjustment
        values = self.quoted().options_on(self.price_of(adjustment), roots, signs)
        return jnp.where(held == strikes, values, jnp.maximum(signs * (forward - strikes), 0.0))
