"""Multi-factor term-structure models behind one transform, after Repplinger (2008).

Factor j gives the forward rate for T the volatility volatility[j] * exp(-mean_reversion[j] (T - t)).
For an option's expiry T0, X_i is the bond that has `lives[i]` left at T0, over its forward price.
"""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines.factor_paths import FactorBasket, SquareRoot
from lvjax.engines.riccati import solve_riccati
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.numerics.arrays import decay_integral, pytree, safe_sqrt, static
from lvjax.numerics.draws import Sampling
from lvjax.pricing.model import Model

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@pytree
class Hjm(Model):
    """Independent Gaussian factors. One is Hull-White; two are G2 with no correlation."""

    family: ClassVar[str] = "hjm"
    parameter_names: ClassVar[tuple[str, ...]] = ("volatility", "mean_reversion")
    is_gaussian: ClassVar[bool] = True
    shifts_rates: ClassVar[bool] = True

    bond: Bond | None
    method: str = static()
    sampling: Sampling = static()
    volatility: Array
    mean_reversion: Array
    _: dataclasses.KW_ONLY
    forward_curve: Curve | None = None  # it keeps its spread over the curve
    # Whether X is instead what a compounded rate takes off 1 over the life, which moves until its end.
    compounds: bool = static(default=False)

    def padded(self) -> Self:
        # The seed reaches a kernel as the numbers of its groups of paths.
        return self.replace(
            curve=self.curve.padded(), sampling=dataclasses.replace(self.sampling, seed=0),
            forward_curve=self.forward_curve and self.forward_curve.padded(),
        )  # fmt: skip

    def deferred(self, lag: Array) -> Self:
        """The model in which the lives count from `lag` after the expiry, when the strike is paid."""
        return self.replace(volatility=self.volatility * jnp.exp(-self.mean_reversion * lag))

    def refined(self) -> Self:
        """The model with more time steps, for a distant expiry. Gaussian steps are exact already."""
        return self

    @property
    def extra_directions(self) -> int:
        """How many directions beyond the first matter to a coupon bond."""
        return min(len(self.volatility) - 1, 3)

    def covariance(self, expiry: Array, lives: Array) -> Array:
        """The covariance of the log X_i; under stochastic volatility, at the expected variance."""
        found = jnp.tensordot(self._clocks(expiry), self._shapes(lives), axes=1)
        if not self.compounds:
            return found
        nodes, weights = np.polynomial.legendre.leggauss(4)
        fading = jnp.diagonal(self._shapes(lives[0] * (nodes + 1) / 2), axis1=1, axis2=2)
        return jnp.asarray(found + lives[0] / 2 * self.volatility**2 @ fading @ weights)

    def covariances(self, expiries: Array, lags: Array, lives: Array) -> Array:
        """`covariance` for many options, which are on the last axis of `lives` and of the result."""
        clocks = jax.vmap(lambda t, lag: self.deferred(lag)._clocks(t), out_axes=1)(expiries, lags)
        durations = decay_integral(self.mean_reversion[:, None, None], lives[None])
        factors = zip(clocks[:, None] * durations, durations, strict=True)
        return jnp.asarray(sum(a[:, None] * b[None] for a, b in factors))

    def log_moment(self, expiry: Array, lives: Array, powers: Array) -> Array:
        """log E[prod_i X_i^powers[..., i]] under the expiry's forward measure. Powers may be complex."""
        covariance = self.covariance(expiry, lives)
        square = jnp.sum(powers @ covariance * powers, axis=-1)
        return 0.5 * jnp.subtract(square, powers @ jnp.diagonal(covariance))

    def paths(self, expiry: Array, lives: Array, amounts: Array) -> FactorBasket:
        """The input of the Monte Carlo engine, in equal steps from `now` to `expiry`."""
        scales = safe_sqrt(self._step_clocks(expiry)) * self.volatility[None]
        return FactorBasket(amounts, self._bond_durations(lives).T, scales, None)

    def _bond_durations(self, lives: Array) -> Array:
        return decay_integral(self.mean_reversion[:, None], lives[None])

    def _shapes(self, lives: Array) -> Array:
        """Each factor's covariance of the log bonds, per unit of its clock."""
        durations = self._bond_durations(lives)
        return durations[:, :, None] * durations[:, None, :]

    def _clocks(self, expiry: Array) -> Array:
        return self.volatility**2 * decay_integral(2 * self.mean_reversion, expiry - self.now)

    def _step_clocks(self, expiry: Array) -> Array:
        left = (expiry - self.now) * np.linspace(1, 0, self.sampling.steps + 1)[:, None]
        return -jnp.diff(decay_integral(2 * self.mean_reversion[None], left), axis=0)


@pytree
class RandomField(Hjm):
    """Each factor is a field: the shocks to the forward rates at U and V are correlated.

    With x = decay * |U - V| the correlation is exp(-x), or (1 + x) exp(-x) if the field is `smooth`.
    """

    parameter_names: ClassVar[tuple[str, ...]] = (*Hjm.parameter_names, "decay")

    decay: Array
    smooth: tuple[bool, ...] = static()

    @property
    def extra_directions(self) -> int:
        return 4

    def covariances(self, expiries: Array, lags: Array, lives: Array) -> Array:
        def one(expiry: Array, lag: Array, own: Array) -> Array:
            return self.deferred(lag).covariance(expiry, own)

        return jax.vmap(one, (0, 0, 1), 2)(expiries, lags, lives)

    def paths(self, expiry: Array, lives: Array, amounts: Array) -> FactorBasket:
        ridge = 1e-12 * (1e-6 + lives.max() ** 2) * np.eye(len(lives))[None]
        # A loop, since a batch of factorisations can hang a CPU; see `numerics.dense`.
        roots = lax.map(jnp.linalg.cholesky, self._shapes(lives)[:, ::-1, ::-1] + ridge)[:, ::-1]
        scales = super().paths(expiry, lives, amounts).scales
        loadings = jnp.transpose(roots, (1, 2, 0)).reshape(len(lives), -1)
        return FactorBasket(amounts, loadings, jnp.tile(scales, (1, len(lives))), None)

    def _shapes(self, lives: Array) -> Array:
        def field(reversion: Array, decay: Array, smooth: Array) -> Array:
            def variance(life: Array) -> Array:
                # The double integral over [0, life]^2, as a single one over the gap U - V.
                reach = jnp.minimum(life, 40 / jnp.maximum(decay + reversion, 1e-3))[..., None]
                gaps = reach * (_NODES + 1) / 2
                kernel = (1 + smooth * decay * gaps) * jnp.exp(-(decay + reversion) * gaps)
                return (
                    reach * kernel * decay_integral(2 * reversion, life[..., None] - gaps)
                ) @ _WEIGHTS

            own, apart = variance(lives), variance(jnp.abs(lives[:, None] - lives[None]))
            nearer = jnp.minimum(lives[:, None], lives[None])
            return 0.5 * (own[:, None] + own[None] - jnp.exp(-2 * reversion * nearer) * apart)

        return jax.vmap(field)(self.mean_reversion, self.decay, jnp.array(self.smooth, float))


@pytree
class Usv(Hjm):
    """Unspanned stochastic volatility: each factor's volatility is multiplied by sqrt(v).

    dv = variance_reversion (long_run_variance - v) dt + vol_of_variance sqrt(v) dZ, and dZ has the
    `correlation` with the factor's shock to the forward rates.
    """

    parameter_names: ClassVar[tuple[str, ...]] = (
        *Hjm.parameter_names, "variance", "long_run_variance", "variance_reversion",
        "vol_of_variance", "correlation",
    )  # fmt: skip
    is_gaussian: ClassVar[bool] = False

    variance: Array
    long_run_variance: Array
    variance_reversion: Array
    vol_of_variance: Array
    correlation: Array
    riccati_steps: int = static(default=6)

    def refined(self) -> Self:
        sampling = dataclasses.replace(self.sampling, steps=4 * self.sampling.steps)
        return self.replace(riccati_steps=3 * self.riccati_steps, sampling=sampling)

    def log_moment(self, expiry: Array, lives: Array, powers: Array) -> Array:
        # A bond's volatility is the expiry bond's, plus a fade times its duration at expiry. So the
        # powers enter through two sums, however many bonds there are.
        durations = self.volatility[:, None] * self._bond_durations(lives)
        first, second = powers @ durations.T, powers @ (durations**2).T
        # The offset keeps the equation regular when both reversion and its volatility are zero.
        reversion, tilt = self.variance_reversion + 1e-9, self.correlation * self.vol_of_variance

        def coefficients(left: Array) -> tuple[Array, Array]:
            fade = jnp.exp(-self.mean_reversion * left)
            numeraire = self.volatility * decay_integral(self.mean_reversion, left)
            return 0.5 * fade**2 * (first**2 - second), reversion + tilt * (
                numeraire + fade * first
            )

        def accruing(left: Array) -> tuple[Array, Array]:
            own = self.volatility * decay_integral(self.mean_reversion, left)
            own = own.reshape(*[1] * (powers.ndim - 1), -1)
            return 0.5 * (powers**2 - powers) * own**2, reversion + tilt * powers * own

        square = 0.5 * self.vol_of_variance**2
        start = solve_riccati(accruing, square, lives[0], 2) if self.compounds else None
        slope, integral = solve_riccati(
            coefficients, square, expiry - self.now, self.riccati_steps, start
        )
        return (slope * self.variance + integral * reversion * self.long_run_variance).sum(axis=-1)

    def convexity_covariance(self, expiry: Array, lives: Array) -> Array:
        """Roughly what the log bonds gain in covariance because their convexity term is random too."""
        life, clocks = expiry - self.now, self._clocks(expiry)
        memory = decay_integral(self.variance_reversion + 1e-9, life / 2)
        level = 0.5 * (self.variance + self.long_run_variance) + 1e-12
        relative = 4 / 3 * self.vol_of_variance**2 * memory**2 / (life + 1e-12) / level
        halves = 0.5 * clocks[:, None] * self._bond_durations(lives) ** 2
        return jnp.einsum("f,fa,fb->ab", relative, halves, halves)

    def paths(self, expiry: Array, lives: Array, amounts: Array) -> FactorBasket:
        steps = self.sampling.steps
        left = (expiry - self.now) * (1 - (np.arange(steps)[:, None] + 0.5) / steps)
        numeraire = self.volatility[None] * decay_integral(self.mean_reversion[None], left)
        variance = SquareRoot(
            self.variance,
            self.variance_reversion * self.long_run_variance,
            self.variance_reversion + self.correlation * self.vol_of_variance * numeraire,
            self.vol_of_variance,
            -self.correlation,  # bonds fall as forward rates rise
            (expiry - self.now) / steps,
        )
        return super().paths(expiry, lives, amounts)._replace(variance=variance)

    def _clocks(self, expiry: Array) -> Array:
        life, fading = expiry - self.now, 2 * self.mean_reversion
        gone = life * (_NODES[:, None] + 1) / 2
        expected = self.long_run_variance + (self.variance - self.long_run_variance) * jnp.exp(
            -self.variance_reversion * gone
        )
        return (
            self.volatility**2
            * life
            / 2
            * (_WEIGHTS @ (expected * jnp.exp(-fading * (life - gone))))
        )
