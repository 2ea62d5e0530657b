"""Payoffs at one date, as the fit and the pricer both value them on a cloud of states.

A bond's price is smooth in its life, so any payments can be restated, to about 1e-9, as amounts of
twenty bonds at Chebyshev points. No kernel then depends on a count of coupons.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from lvjax.engines.quasi_gaussian import Cloud, Dynamics, Paths
from lvjax.engines.quasi_gaussian_grid import Grid
from lvjax.market.basket import Listing
from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.numerics import xp
from lvjax.numerics.arrays import (
    Floats,
    Real,
    normal_cdf,
    normal_pdf,
    padded,
    padded_size,
    safe_sqrt,
)

Engine: TypeAlias = Grid | Paths
_POINTS = chebyshev.chebpts2(20)
_TO_POINTS = np.linalg.inv(chebyshev.chebvander(_POINTS, 19))
_SHOCKS, _CHANCES = np.polynomial.hermite_e.hermegauss(5)


def standard_lives(reach: Real) -> Array:
    """The lives of the twenty bonds, from 0 to `reach`."""
    return xp.expm1(xp.log1p(reach) * (_POINTS + 1) / 2)


def restated(amounts: Real, lives: Real, reach: Real) -> Array:
    """Today's values of payments with these lives, on the last axis, as values of the twenty bonds."""
    place = xp.stop_gradient(
        xp.clip(2 * xp.log1p(xp.maximum(lives, 0.0)) / xp.log1p(reach) - 1, -1, 1)
    )
    series = xp.cos(xp.arccos(place)[..., None] * np.arange(20.0).reshape(*[1] * place.ndim, -1))
    return (xp.asarray(amounts)[..., None] * series).sum(axis=-2) @ _TO_POINTS


def swap_payments(
    periods: Periods, curve: Curve, floating: Curve, rate: Real
) -> tuple[Array, Array]:
    """The times and today's values of what the receiver of `rate` gets."""
    cost, payments = periods.as_bond(curve, floating, rate)
    times = xp.concatenate([periods.start[..., :1], periods.end], axis=-1)
    return times, xp.concatenate([-cost[..., None], payments], axis=-1)


def accruing_width(periods: Periods, curve: Curve, now: Real = 0.0) -> Array:
    """What a compounded caplet's value may still move by within its period, per unit of volatility."""
    left = xp.maximum(periods.end - xp.where(periods.fixing >= now, periods.fixing, now), 0.0)
    left = xp.where(periods.end > periods.start, left, 0.0)
    lent = periods.weight * periods.growth * curve.forward_discount(0.0, periods.start)
    return xp.multiply(periods.compounded * lent, safe_sqrt(left**3 / 3))[..., 0]


class Claims(NamedTuple):
    """Options on payments. The `amounts`, shaped (options, 20), are what exercise brings."""

    amounts: Array | Floats
    reach: Real
    widths: Array | Floats | None = None  # `accruing_width`, for compounded caplets

    def gains(self, dynamics: Dynamics, cloud: Cloud) -> Array:
        """From exercising, shaped (options, points)."""
        return jnp.asarray(self.amounts) @ cloud.bonds(
            dynamics.durations(standard_lives(self.reach))
        )

    def values(self, engine: Engine, dynamics: Dynamics, cloud: Cloud, time: Array) -> Array:
        """Today's values. On paths, each is hedged with a fixed share of its own payments."""
        gains = self.gains(dynamics, cloud)
        payoffs = engine.positive_part(gains)
        if (
            self.widths is not None
        ):  # by Bachelier's formula, at the volatility that the period opens with
            own = dynamics.between(jnp.stack([time, time + 0.01]))
            vol = safe_sqrt(own.covariance.sum()) * own.gain(own.weights @ cloud.x)
            deviation = self.widths[:, None] * vol[None]
            z = gains / jnp.where(deviation > 1e-12, deviation, 1.0)
            payoffs = jnp.where(
                deviation > 1e-12, deviation * (z * normal_cdf(z) + normal_pdf(z)), payoffs
            )
        if isinstance(engine, Grid):
            return payoffs @ cloud.mass
        mean, deviation = self.moments(dynamics, time)
        hedge = normal_cdf(mean / (deviation + 1e-12))
        return payoffs @ cloud.mass - hedge * (gains @ cloud.mass - mean)

    def moments(self, dynamics: Dynamics, time: Array) -> tuple[Array, Array]:
        """The gains' means, and their deviations in the Gaussian limit."""
        exposures = self.amounts @ dynamics.durations(standard_lives(self.reach))
        variance = (exposures @ dynamics.gaussian_y(time[None])[0] * exposures).sum(axis=1)
        return xp.sum(self.amounts, axis=1), safe_sqrt(variance)


class Delivery(NamedTuple):
    """A future's bonds. Over its factor, each one's clean price at delivery is the value of its `cash` at
    the `times`, less `accrued`. The cash has the bond's spread in it."""

    time: Real
    times: Floats  # (bonds, payments)
    cash: Floats
    accrued: Floats
    price: Real  # of the future, in the market

    @classmethod
    def of(cls, listing: Listing, spreads: Floats, time: float) -> "Delivery":
        """At the future's delivery, or if it has none at `time`. The bonds are padded with dearer copies."""
        time = float(listing.future.delivery or time)
        size = padded_size(max(len(own.bond.payment_times) for own in listing.basket), 64)
        bonds, factors = (
            [own.bond.padded(size) for own in listing.basket],
            np.array([own.factor for own in listing.basket]),
        )
        times = np.array([np.maximum(bond.payment_times, time) for bond in bonds])
        cash = np.array([bond.payments(time) for bond in bonds]) * np.exp(
            -spreads[:, None] * (times - time)
        )
        accrued, room = (
            np.array([bond.interest(time) for bond in bonds]),
            padded_size(len(bonds), 8, 8),
        )
        dearer = 1e3 * (np.arange(room) >= len(bonds))
        return cls(
            time, padded(times, room), padded(cash / factors[:, None], room),
            padded(accrued / factors, room) - dearer, listing.future.price,
        )  # fmt: skip

    def forwards(self, curve: Curve) -> Array:
        """The payments as forward values of the twenty bonds, shaped (bonds, 20)."""
        values = self.cash * curve.forward_discount(self.time, self.times)
        return restated(values, self.times - self.time, self.reach)

    @property
    def reach(self) -> Array:
        """The longest life at delivery."""
        return xp.max(self.times - self.time)

    def bond_prices(self, forwards: Array, dynamics: Dynamics, cloud: Cloud) -> Array:
        """Over their factors, on a cloud at delivery."""
        return Claims(forwards, self.reach).gains(dynamics, cloud) - self.accrued[:, None]

    def option_values(
        self, engine: Engine, forwards: Array, dynamics: Dynamics, cloud: Cloud, time: Array,
        strikes: Array, signs: Array,
    ) -> Array:  # fmt: skip
        """Undiscounted options on the future that expire at `time`.

        The futures price then is the mean of the cheapest bond's, over five Gaussian shocks that stand
        for the time until delivery. It is scaled so that its own mean is the market's.
        """
        lives, left = standard_lives(self.reach), self.time - time
        bonds = cloud.bonds(dynamics.durations(left + lives))
        durations, remaining = (
            dynamics.durations(lives),
            dynamics.gaussian_y(jnp.asarray(self.time)[None], time)[0],
        )
        deviations = safe_sqrt((durations @ remaining * durations).sum(axis=1))
        shocked = jnp.exp(deviations[None] * (_SHOCKS[:, None] - deviations[None] / 2))
        prices = (shocked[:, None] * forwards[None]) @ (bonds / bonds[:1]) - self.accrued[
            None, :, None
        ]
        future, chances = (
            _CHANCES / _CHANCES.sum() @ prices.min(axis=1),
            cloud.mass / cloud.mass.sum(),
        )
        future = future * self.price / (future @ chances)
        return engine.positive_part(signs[:, None] * (future[None] - strikes[:, None])) @ chances


def cheapest_of(engine: Engine, prices: Array) -> Array:
    """The least of the rows, with the engine's smoothing where two cross."""
    while len(prices) > 1:
        prices = prices[::2] - engine.positive_part(prices[::2] - prices[1::2])
    return prices[0]
