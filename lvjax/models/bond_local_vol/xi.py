"""The three sources of xi, the factor that turns the base volatility into a local one.

Each gives the function mean_square(start, end, x): xi^2 averaged over time steps shaped (steps,),
at the arguments level * exp(x) shaped (steps, points). `level` is the coupon bond's forward price.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax import Array

from lvjax.market.smile import Smiles, density_ratio
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, decay_integral, padded, pytree

MeanSquare = Callable[[Array, Array, Array], Array]
# The fit keeps the smiles well clear of these floors. They guard smiles that were given.
_LEAST_DENSITY_RATIO = 0.01
_LEAST_FORWARD_VARIANCE = 1e-3
# The smiles are tabulated at k = deviation * sinh(y), out to 200 of the first expiry's deviations.
_SPAN, _POINTS = 6.0, 1025


def base_clock(mean_reversion: Real, time: Real) -> Array:
    """The integral of exp(2 a t), in step with which the base model accumulates variance."""
    return decay_integral(-2 * mean_reversion, time)


@pytree
class SmileXi:
    """An xi that comes from smiles."""

    smiles: Smiles

    def with_expiries(self, count: int) -> Self:
        """The same xi, with its last smile repeated up to `count` of them."""
        return dataclasses.replace(
            self, smiles=jax.tree.map(lambda x: padded(x, count), self.smiles)
        )

    def _jet_table(self) -> Callable[[Array], tuple[Array, Array]]:
        """k -> k held within the table, and the smiles' jets there by linear interpolation."""
        unit = xp.stop_gradient(self.smiles.deviations[0])
        jets = self.smiles.variance_jets(unit * np.sinh(np.linspace(-_SPAN, _SPAN, _POINTS)))
        cells = xp.concatenate([jets[..., :-1], xp.diff(jets, axis=-1)])

        def at(k: Array) -> tuple[Array, Array]:
            y = xp.clip(xp.arcsinh(k / unit), -_SPAN, _SPAN)
            place = (y + _SPAN) * (_POINTS - 1) / (2 * _SPAN)
            left = xp.minimum(place.astype(int), _POINTS - 2)
            found = xp.take(cells, left, axis=2, mode="clip")
            return unit * xp.sinh(y), found[:3] + (place - left)[None, None] * found[3:]

        return at


@pytree
class DupireXi(SmileXi):
    """Dupire's local volatility of the smiles, over the base model's volatility of the bond.

    Total variance is linear between expiries on the base clock, so flat smiles made by
    Hull-White give a constant xi. After the last expiry the last smile's own local volatility
    is held.

    The long discount bonds move more than the coupon bond, and would overstate its skew. The
    coupon bond is therefore read as `risky_share` of one discount bond and the rest cash, and xi
    is the volatility that this discount bond needs. A share of 1 makes no correction.
    """

    mean_reversion: Real
    risky_share: Real
    base_volatility: Real

    def mean_square(self, level: Array) -> MeanSquare:
        table, ends = self._jet_table(), base_clock(self.mean_reversion, self.smiles.expiries)
        # One entry for each interval between expiries, and one for the time after them.
        since, until = (xp.append(*pair)[:, None] for pair in ((0.0, ends), (ends, np.inf)))
        lengths = xp.diff(since, axis=0)
        lengths = xp.where(lengths > 0, lengths, 1.0)  # a repeated smile spans no time
        # The last smile stands alone after its expiry, as if it were the first.
        later, sooner = np.r_[: len(ends), -1], np.r_[0, : len(ends) - 1, 0]
        follows = np.r_[0, np.ones(len(ends) - 1), 0][None, :, None, None]

        def at(start: Array, end: Array, x: Array) -> Array:
            k = xp.log1p(self.risky_share * xp.expm1(x))
            opens, closes = (base_clock(self.mean_reversion, t)[None] for t in (start, end))
            first, last = (
                xp.where(t < since, since, xp.where(t > until, until, t)) for t in (opens, closes)
            )
            gone = xp.maximum((0.5 * (first + last) - since)[:-1] / lengths, 1e-9)
            gone = xp.concatenate([gone, xp.ones_like(gone[:1])])[None, :, :, None]
            held, jets = table(k)
            own, earlier = jets[:, later], follows * jets[:, sooner]
            ratio = density_ratio(earlier + gone * (own - earlier), held[None])
            rate = (own[0] - earlier[0]) / xp.append(lengths, ends[-1])[:, None, None]
            least = _LEAST_FORWARD_VARIANCE * own[0] / ends[later][:, None, None]
            variance = xp.maximum(rate, least) / xp.maximum(ratio, _LEAST_DENSITY_RATIO)
            weights = last - first + xp.where((opens >= since) & (opens < until), 1e-14, 0.0)
            mean = ((weights / weights.sum(axis=0, keepdims=True))[..., None] * variance).sum(
                axis=0
            )
            return mean * xp.exp(2 * (k - x)) / self.base_volatility**2

        return at


@pytree
class PublishedXi(SmileXi):
    """The paper's xi: Dupire on the next expiry's smile, over that smile's at-the-money level."""

    def mean_square(self, level: Array) -> MeanSquare:
        table, expiries = self._jet_table(), self.smiles.expiries

        def at(start: Array, end: Array, x: Array) -> Array:
            time, (held, jets) = xp.maximum(0.5 * (start + end), 1e-9), table(x)
            current = xp.sum(expiries[:-1, None] < time[None], axis=0)
            jet = xp.take_along_axis(jets, current[None, None, :, None], axis=1)[:, 0]
            gone = xp.minimum(time / xp.take(expiries, current), 1.0)
            ratio = xp.maximum(density_ratio(jet * gone[None, :, None], held), _LEAST_DENSITY_RATIO)
            return jet[0] / xp.take(self.smiles.deviations, current)[:, None] ** 2 / ratio

        return at


@pytree
class GivenXi:
    """log xi = sum_n coefficients[n - 1] * (argument / reference - 1)^n. None gives xi = 1."""

    reference: Real
    coefficients: Array | Floats

    def with_expiries(self, count: int) -> Self:
        """The same xi, which has none."""
        return self

    def mean_square(self, level: Array) -> MeanSquare:
        def at(start: Array, end: Array, x: Array) -> Array:
            moneyness, log_xi = level * xp.exp(x) / self.reference - 1, xp.zeros_like(x)
            for n in reversed(range(len(self.coefficients))):
                log_xi = (log_xi + self.coefficients[n]) * moneyness
            return xp.exp(2 * log_xi)

        return at


Xi = DupireXi | PublishedXi | GivenXi
