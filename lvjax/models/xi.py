"""The three sources of xi, the factor that turns the base volatility into a local one.

Each gives `mean_square(start, end, x, level)`: xi^2 averaged over a time step, at the argument
level * exp(x), where `level` is the coupon bond's forward price.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lvjax.market.smile import JetTable, Smiles, density_ratio
from lvjax.numerics.arrays import Floats, Real, decay_integral, pytree

# The fit keeps the smiles well clear of these floors. They guard smiles that were given.
_LEAST_DENSITY_RATIO = 0.01
_LEAST_FORWARD_VARIANCE = 1e-3


def base_clock(mean_reversion: Real, time: Real) -> Array:
    """The integral of exp(2 a t), in step with which the base model accumulates variance."""
    return decay_integral(-2 * mean_reversion, time)


@pytree
class DupireXi:
    """Dupire's local volatility of the smiles, over the base model's volatility of the bond.

    Total variance is linear between expiries on the base clock, so flat smiles made by
    Hull-White give a constant xi. After the last expiry the last smile's own local volatility
    is held.

    The long discount bonds move more than the coupon bond, and would overstate its skew. The
    coupon bond is therefore read as `risky_share` of one discount bond and the rest cash, and xi
    is the volatility that this discount bond needs. A share of 1 makes no correction.
    """

    smiles: Smiles
    table: JetTable
    mean_reversion: Real
    risky_share: Real
    base_volatility: Real

    @jax.jit
    def mean_square(self, start: Array, end: Array, x: Array, level: Array) -> Array:
        k = jnp.log1p(self.risky_share * jnp.expm1(x))
        knots = base_clock(self.mean_reversion, jnp.append(0.0, self.smiles.expiries))
        opens, closes = (base_clock(self.mean_reversion, t) for t in (start, end))
        held, jets = self.table.at(k)
        earlier = jnp.concatenate([jnp.zeros_like(jets[:, :1]), jets[:, :-1]], axis=1)
        # One entry for each interval between expiries, and one for the time after them.
        since, until = knots, jnp.append(knots[1:], jnp.inf)
        first = jnp.where(opens < since, since, jnp.where(opens > until, until, opens))
        last = jnp.where(closes < since, since, jnp.where(closes > until, until, closes))
        lengths = jnp.diff(knots)[:, None]
        through = jnp.maximum((0.5 * (first + last) - since)[:-1, None] / lengths, 1e-9)
        ratio = density_ratio(earlier + through[None] * (jets - earlier), held[None])
        ratio = jnp.concatenate([ratio, density_ratio(jets[:, -1:], held[None])])
        average = jets[0] / knots[1:, None]
        rate = jnp.maximum((jets[0] - earlier[0]) / lengths, _LEAST_FORWARD_VARIANCE * average)
        variance = jnp.concatenate([rate, average[-1:]]) / jnp.maximum(ratio, _LEAST_DENSITY_RATIO)
        weights = last - first + jnp.where((opens >= since) & (opens < until), 1e-14, 0.0)
        return weights @ variance / weights.sum() * jnp.exp(2 * (k - x)) / self.base_volatility**2


@pytree
class PublishedXi:
    """The paper's xi: Dupire on the next expiry's smile, over that smile's at-the-money level."""

    smiles: Smiles
    table: JetTable

    def mean_square(self, start: Array, end: Array, x: Array, level: Array) -> Array:
        time = jnp.maximum(0.5 * (start + end), 1e-9)
        current, (held, jets) = jnp.sum(self.smiles.expiries[:-1] < time), self.table.at(x)
        smile, jet = self.smiles.at(current), jets[:, current]
        ratio = density_ratio(jet * jnp.minimum(time / smile.expiries, 1.0), held)
        at_the_money = jnp.exp(2 * smile.coefficients[0]) * smile.expiries
        return jnp.asarray(jet[0] / at_the_money / jnp.maximum(ratio, _LEAST_DENSITY_RATIO))


@pytree
class GivenXi:
    """log xi = sum_n coefficients[n - 1] * (argument / reference - 1)^n. None gives xi = 1."""

    reference: Real
    coefficients: Array | Floats

    def mean_square(self, start: Array, end: Array, x: Array, level: Array) -> Array:
        moneyness, log_xi = level * jnp.exp(x) / self.reference - 1, jnp.zeros_like(x)
        for n in reversed(range(len(self.coefficients))):
            log_xi = (log_xi + self.coefficients[n]) * moneyness
        return jnp.exp(2 * log_xi)


Xi = DupireXi | PublishedXi | GivenXi
