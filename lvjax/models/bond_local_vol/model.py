"""Local volatility of discount bonds, after Fujiwara, Kijima and Nishide (2006)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.diffusion import Integral, Variance
from lvjax.engines.local_paths import Basket
from lvjax.market.basket import Listing
from lvjax.market.bond import SAME_TIME, Bond
from lvjax.market.future import Future
from lvjax.market.smile import SviSmiles
from lvjax.models.bond_local_vol.xi import Xi, base_clock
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
    rows_of,
    safe_sqrt,
    static,
)
from lvjax.numerics.draws import Sampling
from lvjax.numerics.polynomial import Polynomial, approximate
from lvjax.pricing.model import Model

# xi is tabulated over this many deviations of the most volatile bond, and is flat beyond.
_REACH = 4.0
# The default smile needs no more at any degree, and the set-up is slow to differentiate.
_POINTS = 96


class Underlying(NamedTuple):
    """Discount-bond forwards for one horizon. Its price is (sum(values) - accrued) / factor."""

    horizon: Array
    times: Array
    values: Array  # each payment times its forward discount factor
    start: Array  # the log of xi's argument today, relative to `level`
    level: Array
    accrued: Array
    factor: Array

    @property
    def forward(self) -> Array:
        """The forward price, in the units of the strikes."""
        return (self.values.sum() - self.accrued) / self.factor

    def principal(self) -> "Underlying":
        """Its last payment alone, which is all that a discount bond has."""
        return self._replace(times=self.times[-1:], values=self.values[-1:], start=self.start[-1:])


class Futures(NamedTuple):
    """Several futures and their cheapest bonds, on a first axis, with the last expiry that each serves."""

    futures: Future
    bonds: Bond
    last_expiries: Array | Floats

    @classmethod
    def of(cls, listings: Sequence[Listing], payments: int) -> "Futures":
        """With each bond padded to this number of payments."""
        rows = (
            cls(own.future, own.cheapest.bond.padded(payments), np.array(own.last_expiry))
            for own in listings
        )
        stacked: Futures = jax.tree.map(lambda *x: np.stack(x), *rows)
        return stacked

    def padded(self, payments: int) -> "Futures":
        """With this number of payments, and a number of futures that kernels share."""
        rows = padded(
            np.arange(len(self.last_expiries)), padded_size(len(self.last_expiries), 4, 4)
        )
        bonds = jax.tree.map(
            lambda *x: np.stack(x), *(rows_of(self.bonds, n).padded(payments) for n in rows)
        )
        return rows_of(self, rows)._replace(bonds=bonds)


@pytree
class BondLocalVol(Model):
    """dv_i / v_i = sigma_H(t, T_i) * alpha_i * scale(expiry) * xi(t, argument_i) dW_i.

    v_i is the forward price, for the horizon H, of the discount bond that matures at T_i, and
    sigma_H = volatility * exp(-a (H - t)) * (1 - exp(-a (T_i - H))) / a is its Hull-White
    volatility. The argument is Theta(0) v_i(t) / v_i(0) in the `relative` reading, and 100 v_i(t)
    in the `face` reading. Different bonds' shocks have the correlation
    `correlation` * exp(-`correlation_decay` * |T_i - T_j|).

    With several `futures`, each expiry takes its own future and cheapest bond. The bonds share the
    alphas, counted back from their last payments.
    """

    family: ClassVar[str] = "bond-local-vol"
    parameter_names: ClassVar[tuple[str, ...]] = (
        "alphas", "scales", "mean_reversion", "volatility",
    )  # fmt: skip

    bond: Bond
    future: Future | None
    mean_reversion: Real
    volatility: Real
    xi: Xi
    alphas: Array | Floats  # at the bond's payment times; linear between them and flat outside
    scales: Array | Floats  # at `expiries`, in the same way
    expiries: Array | Floats
    reading: str = static()
    correlation: float = static()
    correlation_decay: float = static()
    counts_accrued: bool = static()
    sampling: Sampling = static()
    futures: Futures | None = None

    def serving(self, expiry: Real) -> Self:
        """The model with the one future and bond that an option of this expiry is on."""
        if self.futures is None:
            return self
        own = rows_of(self.futures, xp.sum(self.futures.last_expiries[:-1] + SAME_TIME < expiry))
        return self.replace(future=own.futures, bond=own.bonds, futures=None)

    @property
    def shares_one_shock(self) -> bool:
        """Whether all the bonds are perfectly correlated."""
        return self.correlation == 1 and self.correlation_decay == 0

    def padded(self) -> Self:
        # Bonds with shocks of their own each take dimensions of the draws, so none may be added.
        bond = self.bond.padded() if self.shares_one_shock else self.bond
        count, own = padded_size(len(self.expiries), 4, 4), self.sampling
        return self.replace(
            curve=self.curve.padded(),
            bond=bond,
            futures=self.futures and self.futures.padded(len(bond.payment_times)),
            alphas=padded(self.alphas, len(bond.payment_times), front=True),
            scales=padded(self.scales, count),
            expiries=padded(self.expiries, count),
            xi=self.xi.with_expiries(count),
            sampling=Sampling(steps=own.steps, degree=own.degree, condensed=own.condensed),
        )

    def local_vol(self, time: Real, growth: Real, expiry: Real, maturity: Real) -> Array:
        """The Black volatility at `time` of the forward price for `expiry` of one discount bond.

        `growth` is that forward price over today's. Times are in years. `time` and `growth` broadcast.
        """
        t, x = xp.broadcast_arrays(as_array(time), xp.log(as_array(growth)))
        return as_result(
            self.local_vols(t.ravel(), x.reshape(-1, 1), expiry, maturity).reshape(t.shape)
        )

    def local_vols(self, times: Real, moves: Real, expiry: Real, maturity: Real) -> Array:
        """`local_vol` at log growths shaped (times, points)."""
        bond, t = self.underlying(expiry, False, maturity), xp.asarray(times)
        xi = xp.sqrt(self.xi.mean_square(bond.level)(t, t, bond.start[-1] + moves))
        return self.loadings(bond, expiry)[-1] * xp.exp(self.mean_reversion * t)[:, None] * xi

    def underlying(
        self, expiry: Real, quoted: Array | bool = True, maturity: Real = -1.0
    ) -> Underlying:
        """What an option is written on: the `quoted` future or bond; else the coupon bond or, given
        a `maturity`, that discount bond. All three have one shape, so that they share kernels.

        The curve seldom prices the bond exactly as the future does. A constant spread over it
        after delivery closes the gap, so the discount bonds add up to the future's price.
        """
        if self.futures is not None:
            return self.serving(expiry).underlying(expiry, quoted, maturity)
        on_future, zero = quoted & (self.future is not None), xp.asarray(maturity) >= 0
        horizon, factor = xp.asarray(expiry, float), xp.ones(())
        pinned = xp.where(on_future, horizon, xp.clip(horizon, self.expiries[0], self.expiries[-1]))
        if self.future is None:
            level = self.bond.dirty_forward(self.curve, pinned)
        else:
            if self.future.delivery is not None:
                pinned = xp.asarray(self.future.delivery, float)
            horizon, factor = (
                xp.where(on_future, pinned, horizon),
                factor * self.future.conversion_factor,
            )
            level = factor * self.future.price + self._accrued(pinned)
        # Padding takes the date of the first real payment, so that it widens no range.
        dates = self.bond.payment_times
        times = xp.maximum(dates, xp.where(dates > self.bond.schedule[0], dates, np.inf).min())
        times = xp.where(zero, maturity, times)
        amounts = xp.where(
            zero, 100.0 * (np.arange(len(dates)) == len(dates) - 1), self.bond.payments(horizon)
        )
        prices = level + np.array([0.0, 1.0]) * self.level_shift * factor
        anchor, spread = self.bond.spread_over(self.curve, prices, pinned)
        exposed = xp.maximum(times, pinned) - xp.maximum(horizon, pinned)
        logs = self.curve.log_discount(times) - self.curve.log_discount(horizon) - spread * exposed
        start = (
            logs + xp.log(100 / level) if self.reading == "face" else (anchor - spread) * exposed
        )
        accrued, factor = (
            xp.where(zero, 0.0, self._accrued(horizon)),
            xp.where(on_future, factor, 1.0),
        )
        return Underlying(horizon, times, amounts * xp.exp(logs), start, level, accrued, factor)

    def base_loadings(self, underlying: Underlying) -> Array:
        """sigma_H(0, T_i). The factor exp(a t) that it gains with time is kept in the table."""
        lives = xp.maximum(underlying.times - underlying.horizon, 0.0)
        decay = xp.exp(-self.mean_reversion * underlying.horizon)
        return xp.asarray(self.volatility * decay * decay_integral(self.mean_reversion, lives))

    def loadings(self, underlying: Underlying, expiry: Real) -> Array:
        """sigma_H(0, T_i) * alpha_i * scale(expiry)."""
        alphas = xp.interpolate(
            underlying.times, self.serving(expiry).bond.payment_times, self.alphas
        )
        scale = xp.interpolate(expiry, self.expiries, self.scales)
        return self.base_loadings(underlying) * alphas * scale

    def correlations(self, times: Array) -> Array:
        """The correlation matrix of the shocks to the bonds that mature at `times`."""
        apart = xp.abs(times[:, None] - times[None])
        off_diagonal = self.correlation * xp.exp(-self.correlation_decay * apart)
        return xp.where(np.eye(len(times), dtype=bool), 1.0, off_diagonal)

    def exposure(self, underlying: Underlying, loadings: Array) -> tuple[Array, Array]:
        """The basket's loading, and each bond's beta: its expected move per move of the basket."""
        weighted = loadings * underlying.values / underlying.values.sum()
        linked = (
            weighted.sum()
            if self.shares_one_shock
            else self.correlations(underlying.times) @ weighted
        )
        variance = (weighted * linked).sum()
        return safe_sqrt(variance), loadings * linked / xp.where(variance > 0, variance, 1.0)

    def base_terms(self, underlying: Underlying) -> Array:
        """The forward, its volatility at alphas of 1, and the share of it that is a discount bond."""
        loading, betas = self.exposure(underlying, self.base_loadings(underlying))
        dirty, squares = underlying.values.sum(), underlying.values @ betas**2
        gearing = dirty / (dirty - underlying.accrued)
        share = gearing * dirty / xp.where(squares > 0, squares, 1.0)
        return xp.stack([underlying.forward, loading * gearing, share])

    def basket(
        self, underlying: Underlying, expiry: Real, table: Polynomial | None = None
    ) -> Basket:
        """The input of the Monte Carlo engine, in equal steps from `now` to `expiry`."""
        mixing = None
        if not self.shares_one_shock and len(underlying.times) > 1:
            # Factorised from the long end, so the best Sobol dimensions drive the principal.
            matrix = self.correlations(underlying.times)[::-1, ::-1] + 1e-12 * np.eye(
                len(underlying.times)
            )
            mixing = (jnp if xp.traced(matrix) else np).linalg.cholesky(matrix)[::-1]
        amounts, loadings = (
            underlying.values * xp.exp(-underlying.start),
            self.loadings(underlying, expiry),
        )
        table = table or self._table(underlying, expiry, xp.abs(loadings).max())
        return Basket(amounts, underlying.start, loadings, table, mixing)

    def projection(self, underlying: Underlying, expiry: Real) -> Variance:
        """The local variance of the underlying's own price, as the PDE engine takes it.

        The basket is read as a share of one discount bond and the rest cash, the inverse of the
        correction in `DupireXi`, so on a fitted future this is Dupire's local volatility.
        """
        loading, betas = self.exposure(underlying, self.loadings(underlying, expiry))
        dirty = underlying.values.sum()
        gearing, mean_square = (
            xp.maximum(underlying.values @ betas**2 / dirty, 1.0),
            self.xi.mean_square(underlying.level),
        )
        start = underlying.values @ (betas * underlying.start) / dirty / gearing

        def variance(levels: Array) -> Integral:
            clean = levels * underlying.factor
            risky = xp.maximum(1 + gearing * ((clean + underlying.accrued) / dirty - 1), 1e-6)
            scale = (loading * dirty * risky / clean) ** 2

            def integral(opens: Array, closes: Array) -> Array:
                clock = base_clock(self.mean_reversion, closes) - base_clock(
                    self.mean_reversion, opens
                )
                xi_squared = mean_square(opens, closes, (start + xp.log(risky)).T).T
                return scale * xi_squared * clock[None]

            return integral

        return variance

    def _accrued(self, time: Real) -> Array:
        return self.bond.interest(time) if self.counts_accrued else xp.zeros(())

    def _table(self, underlying: Underlying, expiry: Real, largest_loading: Array) -> Polynomial:
        """The deviation of each step as a polynomial in x, over the range that paths reach by then.

        That range is found by striding out from today's x, half a local deviation at a time.
        """
        fractions, mean_square = (
            np.linspace(0, 1, self.sampling.steps + 1),
            self.xi.mean_square(underlying.level),
        )
        times = xp.multiply(expiry - self.now, fractions) + self.now
        clock = base_clock(self.mean_reversion, times)
        # The range follows the alphas' value but not their derivative, as it does in the fit.
        stride = _REACH / 8 * xp.stop_gradient(largest_loading) * safe_sqrt(clock[-1] - clock[0])

        def stride_out(x: Array) -> Array:
            xi = xp.sqrt(mean_square(times[:1], times[-1:], x[None])[0])
            return x + xp.clip(stride * xi, 1e-4, 0.5) * np.array([-1.0, 1.0])

        origin = xp.stop_gradient(xp.stack([underlying.start.min(), underlying.start.max()]))
        reached, strides = xp.iterate(stride_out, origin, 8), 8 * np.sqrt(fractions[1:])
        between = np.maximum(1 - np.abs(np.maximum(strides, 3)[:, None] - np.arange(1, 9)), 0)
        low, high = (between @ reached).T
        ladder = xp.concatenate([reached[::-1, 0], origin, reached[:, 1]])

        # An Euler step reads xi half a step early, which loses 1 / steps of the skew. Fits to the
        # paper's smile keep that loss, as those saved in format 1 have it.
        mended = self.reading == "relative" and isinstance(
            getattr(self.xi, "smiles", None), SviSmiles
        )
        stretch = 1 + mended / (self.sampling.steps - 1)

        def deviations(x: Array) -> tuple[Array, Array]:
            xi = xp.sqrt(mean_square(times[:-1], times[1:], stretch * x))
            # Relative errors count, and most where paths are: by a slightly widened normal density.
            distance = xp.interpolate(x, ladder, _REACH / 8 * np.r_[-8:1, 0:9])
            density = xp.exp(-0.4 * distance**2 / np.maximum(fractions[1:, None], 9 / 64))
            return xi * safe_sqrt(xp.diff(clock))[:, None], density / xi**2

        return approximate(deviations, low, high, self.sampling.degree, _POINTS if mended else None)
