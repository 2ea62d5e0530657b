"""Cheyette's model of the whole curve, with one or two factors under one local volatility."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
from jax import Array

from lvjax.engines.quasi_gaussian import KNOTS, Dynamics
from lvjax.market.basket import Listing
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.numerics import xp
from lvjax.numerics.arrays import (
    Floats,
    Real,
    as_array,
    as_result,
    decay_integral,
    padded,
    padded_size,
    pytree,
    static,
)
from lvjax.numerics.draws import Sampling
from lvjax.pricing.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class Underlyings:
    """What the host needs to lay out a trade: the dates at which the volatility jumps, and the job's
    bonds. `spreads` hold, for each future, the rate over the curve of each bond after delivery."""

    expiries: Floats
    bond: Bond | None = None
    bond_spread: float = 0.0
    listings: tuple[Listing, ...] = ()
    spreads: tuple[Floats, ...] = ()

    def listing_for(self, expiry: float) -> int:
        """Which future an option of this expiry is on."""
        return sum(own.last_expiry + 1e-6 < expiry for own in self.listings[:-1])


@pytree
class Cheyette(Model):
    """The forward rate for T has the volatility s_i(t) exp(-a_i (T - t)) under each factor i.

    Up to the k-th of `expiries`, s_i = volatility[k, i] exp(shapes[k](z)), and the two factors have
    `correlation[k]`. z is the move of the zero rate with the life `benchmark`, in its deviations at that
    expiry; a shape is linear between the nine `KNOTS` and flat outside. `level_shift` moves every zero
    rate, or for an option on a future that future's price.
    """

    family: ClassVar[str] = "cheyette"
    parameter_names: ClassVar[tuple[str, ...]] = (
        "volatility",
        "shapes",
        "correlation",
        "mean_reversion",
    )

    forward_curve: Curve | None
    expiries: Array | Floats
    volatility: Array | Floats
    shapes: Array | Floats
    correlation: Array | Floats
    mean_reversion: Array | Floats
    benchmark: Real
    sampling: Sampling = static()
    nodes: int = static()  # of the PDE, or 0 to simulate
    underlyings: Underlyings | None = static()

    @property
    def factors(self) -> int:
        """1 or 2."""
        return len(self.mean_reversion)

    def dynamics(self, shift: Real = 0.0) -> Dynamics:
        """The input of the engines, with the benchmark rate moved by `shift`."""
        arrays = self.expiries, self.volatility, self.shapes, self.correlation, self.mean_reversion
        return Dynamics._make((*map(xp.asarray, arrays), self.benchmark, shift, self.now))

    def shifted_rates(self) -> tuple[Curve, Curve, Real]:
        return (
            self.curve.shifted(self.level_shift),
            self.floating_curve.shifted(self.level_shift),
            0.0,
        )

    def padded(self) -> Self:
        size = padded_size(len(self.expiries), 16)
        by_expiry = ("expiries", "volatility", "shapes", "correlation")
        return self.replace(
            curve=self.curve.padded(), forward_curve=self.forward_curve and self.forward_curve.padded(),
            sampling=dataclasses.replace(self.sampling, seed=0, steps=0), underlyings=None,
            **{name: padded(getattr(self, name), size) for name in by_expiry},
        )  # fmt: skip

    def local_vol(self, time: Real, move: Real) -> Array:
        """The normal volatility of the benchmark zero rate at `time` in years, when it has moved by
        `move` from its forward. Both are decimals, and they broadcast."""
        own, (t, moves) = self.dynamics(), xp.broadcast_arrays(as_array(time), as_array(move))
        k, weights = (
            xp.sum(own.expiries[:-1] < t[..., None], axis=-1),
            own.durations(own.benchmark) / own.benchmark,
        )
        levels, spreads = (
            xp.sqrt(xp.einsum("i,kij,j->k", weights, x, weights))
            for x in (own.covariances, own.gaussian_y(own.expiries))
        )
        z = (moves / xp.maximum(xp.take(spreads, k), 1e-10))[..., None]
        shapes = xp.take(own.shapes, k, axis=0)
        rises = xp.diff(shapes, axis=-1) * xp.clip((z - KNOTS[:-1]) / np.diff(KNOTS), 0.0, 1.0)
        return as_result(xp.take(levels, k) * xp.exp(shapes[..., 0] + rises.sum(axis=-1)))

    def as_hull_white(self) -> tuple[float, float]:
        """The mean reversion and volatility that give the same two- and ten-year bonds a year on."""
        from scipy.optimize import brentq

        own, lives = self.dynamics(), np.array([2.0, 10.0])
        durations = own.durations(lives)
        short, long = np.sqrt(
            np.einsum("bi,ij,bj->b", durations, own.gaussian_y(np.ones(1))[0], durations) + 1e-300
        )

        def gap(reversion: float) -> float:
            return float(
                np.divide(*decay_integral(reversion, lives)) - np.clip(short / long, 0.01, 0.99)
            )

        reversion = float(own.mean_reversion[0]) if self.factors == 1 else brentq(gap, -1, 5)
        return reversion, float(
            long / decay_integral(reversion, 10.0) / np.sqrt(decay_integral(2 * reversion, 1.0))
        )
