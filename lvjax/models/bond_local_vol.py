"""Local volatility of discount bonds, after Fujiwara, Kijima and Nishide (2006)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines.diffusion import Integral, Variance
from lvjax.engines.local_paths import Basket
from lvjax.market.bond import Bond
from lvjax.market.future import Future
from lvjax.models.base import Model
from lvjax.models.xi import Xi, base_clock
from lvjax.numerics.arrays import Real, decay_integral, pytree, safe_sqrt, static
from lvjax.numerics.draws import Sampling
from lvjax.numerics.polynomial import Polynomial, approximate

# xi is tabulated over this many deviations of the most volatile bond, and is flat beyond.
_REACH = 4.0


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


@pytree
class BondLocalVol(Model):
    """dv_i / v_i = sigma_H(t, T_i) * alpha_i * scale(expiry) * xi(t, argument_i) dW_i.

    v_i is the forward price, for the horizon H, of the discount bond that matures at T_i, and
    sigma_H = volatility * exp(-a (H - t)) * (1 - exp(-a (T_i - H))) / a is its Hull-White
    volatility. The argument is Theta(0) v_i(t) / v_i(0) in the `relative` reading, and 100 v_i(t)
    in the `face` reading. Different bonds' shocks have the correlation
    `correlation` * exp(-`correlation_decay` * |T_i - T_j|).
    """

    parameter_names: ClassVar[tuple[str, ...]] = (
        "alphas", "scales", "mean_reversion", "volatility",
    )  # fmt: skip

    bond: Bond
    future: Future | None
    mean_reversion: Real
    volatility: Real
    xi: Xi
    alphas: Array  # at the bond's payment times; linear between them and flat outside
    scales: Array  # at `expiries`, in the same way
    expiries: Array
    reading: str = static()
    correlation: float = static()
    correlation_decay: float = static()
    counts_accrued: bool = static()
    sampling: Sampling = static()

    @property
    def shares_one_shock(self) -> bool:
        """Whether all the bonds are perfectly correlated."""
        return self.correlation == 1 and self.correlation_decay == 0

    def local_vol(self, time: Real, growth: Real, expiry: Real, maturity: Real) -> Array:
        """The volatility at `time` of the discount bond's forward price for `expiry`.

        `growth` is that forward price over today's. `time` and `growth` broadcast.
        """
        bond = self.underlying("zero-bond-option", expiry, maturity)
        t, x = jnp.broadcast_arrays(time, bond.start[0] + jnp.log(growth))
        squares = jax.vmap(self.xi.mean_square, (0, 0, 0, None))
        xi = jnp.sqrt(squares(t.ravel(), t.ravel(), x.reshape(-1, 1), bond.level)).reshape(t.shape)
        return self.loadings(bond, expiry)[0] * jnp.exp(self.mean_reversion * t) * xi

    def underlying(self, product: str, expiry: Real, maturity: Real = 0.0) -> Underlying:
        """What an option of this product and expiry is written on.

        The curve seldom prices the bond exactly as the future does. A constant spread over it
        after delivery closes the gap, so the discount bonds add up to the future's price.
        """
        on_future = product == "option" and self.future is not None
        horizon = jnp.asarray(expiry, float)
        pinned = horizon if on_future else jnp.clip(horizon, self.expiries[0], self.expiries[-1])
        factor = jnp.ones(())
        if self.future is None:
            level = self.bond.forward_price(self.curve, pinned) + self.bond.accrued(pinned)
        else:
            if self.future.delivery is not None:
                pinned = jnp.asarray(self.future.delivery, float)
            horizon = pinned if on_future else horizon
            factor *= self.future.conversion_factor
            level = factor * self.future.price + self._accrued(pinned)
        times, amounts = jnp.asarray(self.bond.payment_times), self.bond.payments(horizon)
        accrued = self._accrued(horizon)
        if product == "zero-bond-option":
            times, amounts, accrued = jnp.reshape(maturity, 1), jnp.full(1, 100.0), jnp.zeros(())
        prices = level + jnp.array([0.0, 1.0]) * self.level_shift * factor
        anchor, spread = jax.vmap(self.bond.spread_over, (None, 0, None))(
            self.curve, prices, pinned
        )
        exposed = jnp.maximum(times, pinned) - jnp.maximum(horizon, pinned)
        logs = self.curve.log_discount(times) - self.curve.log_discount(horizon) - spread * exposed
        start = (anchor - spread) * exposed
        if self.reading == "face":
            start = logs + jnp.log(100 / level)
        factor = factor if on_future else jnp.ones(())
        return Underlying(horizon, times, amounts * jnp.exp(logs), start, level, accrued, factor)

    def base_loadings(self, underlying: Underlying) -> Array:
        """sigma_H(0, T_i). The factor exp(a t) that it gains with time is kept in the table."""
        lives = jnp.maximum(underlying.times - underlying.horizon, 0.0)
        decay = jnp.exp(-self.mean_reversion * underlying.horizon)
        return jnp.asarray(self.volatility * decay * decay_integral(self.mean_reversion, lives))

    def loadings(self, underlying: Underlying, expiry: Real) -> Array:
        """sigma_H(0, T_i) * alpha_i * scale(expiry)."""
        alphas = jnp.interp(underlying.times, self.bond.payment_times, self.alphas)
        scale = jnp.interp(expiry, self.expiries, self.scales)
        return self.base_loadings(underlying) * alphas * scale

    def correlations(self, times: Array) -> Array:
        """The correlation matrix of the shocks to the bonds that mature at `times`."""
        apart = jnp.abs(times[:, None] - times[None])
        off_diagonal = self.correlation * jnp.exp(-self.correlation_decay * apart)
        return jnp.where(np.eye(len(times), dtype=bool), 1.0, off_diagonal)

    def exposure(self, underlying: Underlying, loadings: Array) -> tuple[Array, Array]:
        """The basket's loading, and each bond's beta: its expected move per move of the basket."""
        weights = underlying.values / underlying.values.sum()
        covariances = loadings * (self.correlations(underlying.times) @ (weights * loadings))
        variance = weights @ covariances
        return safe_sqrt(variance), covariances / jnp.where(variance > 0, variance, 1.0)

    def basket(self, underlying: Underlying, expiry: Real) -> Basket:
        """The input of the Monte Carlo engine, in equal steps from `now` to `expiry`."""
        mixing = None
        if not self.shares_one_shock and len(underlying.times) > 1:
            # Factorised from the long end, so the best Sobol dimensions drive the principal.
            matrix = self.correlations(underlying.times)[::-1, ::-1]
            mixing = jnp.linalg.cholesky(matrix + 1e-12 * np.eye(len(matrix)))[::-1]
        amounts = underlying.values * jnp.exp(-underlying.start)
        table = self._table(underlying, expiry)
        return Basket(amounts, underlying.start, self.loadings(underlying, expiry), table, mixing)

    def projection(self, underlying: Underlying, expiry: Real) -> Variance:
        """The local variance of the underlying's own price, as the PDE engine takes it.

        The basket is read as a share of one discount bond and the rest cash, the inverse of the
        correction in `DupireXi`, so on a fitted future this is Dupire's local volatility.
        """
        loading, betas = self.exposure(underlying, self.loadings(underlying, expiry))
        dirty = underlying.values.sum()
        spread = jnp.maximum(underlying.values @ betas**2 / dirty, 1.0)
        start = underlying.values @ (betas * underlying.start) / dirty / spread

        def variance(levels: Array) -> Integral:
            clean = levels * underlying.factor
            risky = jnp.maximum(1 + spread * ((clean + underlying.accrued) / dirty - 1), 1e-6)
            scale = (loading * dirty * risky / clean) ** 2

            def integral(opens: Array, closes: Array) -> Array:
                squares = jax.vmap(self.xi.mean_square, (0, 0, 1, None), 1)
                clock = base_clock(self.mean_reversion, closes) - base_clock(
                    self.mean_reversion, opens
                )
                xi_squared = squares(opens, closes, start + jnp.log(risky), underlying.level)
                return scale * xi_squared * clock[None]

            return integral

        return variance

    def _accrued(self, time: Real) -> Array:
        return self.bond.accrued(time) if self.counts_accrued else jnp.zeros(())

    def _table(self, underlying: Underlying, expiry: Real) -> Polynomial:
        fractions = np.linspace(0, 1, self.sampling.steps + 1)
        times = jnp.multiply(expiry - self.now, fractions) + self.now
        clock = base_clock(self.mean_reversion, times)
        # The range must not follow the alphas, or their derivatives would lose the one-tangent
        # path of the engine; so it follows their value only.
        largest = lax.stop_gradient(jnp.abs(self.loadings(underlying, expiry)).max())
        stride = _REACH / 8 * largest * safe_sqrt(clock[-1] - clock[0])

        def stride_out(x: Array, _: None) -> tuple[Array, Array]:
            xi = jnp.sqrt(self.xi.mean_square(times[0], times[-1], x, underlying.level))
            x += jnp.array([-1.0, 1.0]) * jnp.clip(stride * xi, 1e-4, 0.5)
            return x, x

        origin = lax.stop_gradient(jnp.stack([underlying.start.min(), underlying.start.max()]))
        reached = lax.scan(stride_out, origin, length=8)[1]
        strides = 8 * np.sqrt(fractions[1:])
        between = np.maximum(1 - np.abs(np.maximum(strides, 3)[:, None] - np.arange(1, 9)), 0)
        low, high = (between @ reached).T

        ladder = jnp.concatenate([reached[::-1, 0], origin, reached[:, 1]])
        rungs = _REACH / 8 * np.r_[-8:1, 0:9]

        def deviations(x: Array) -> tuple[Array, Array]:
            squares = jax.vmap(self.xi.mean_square, (0, 0, 0, None))
            xi = jnp.sqrt(squares(times[:-1], times[1:], x, underlying.level))
            # Relative errors count, and most where paths are: by a slightly widened normal density.
            distance = jnp.interp(x, ladder, rungs)
            density = jnp.exp(-0.4 * distance**2 / np.maximum(fractions[1:, None], 9 / 64))
            return xi * safe_sqrt(jnp.diff(clock))[:, None], density / xi**2

        return approximate(deviations, low, high, self.sampling.degree)
