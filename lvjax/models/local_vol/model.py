"""Local volatility of a spot price, after Dupire (1994) and Kroijer (1995)."""

from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.diffusion import SEGMENT_STEPS, Diffusion, Integral
from lvjax.numerics.arrays import Floats, Real, as_array, padded, padded_size, pytree, static
from lvjax.numerics.interpolation import spline_at, spline_curvatures
from lvjax.pricing.model import Model

A = TypeVar("A", Array, Floats)


@pytree
class LocalVol(Model):
    """dS / S = (r(t) - dividend_yield) dt + vol(t, S) dW. A subclass gives the volatility."""

    family: ClassVar[str] = "local-vol"
    is_flat: ClassVar[bool] = False

    spot: Real
    dividend_yield: Real
    nodes: int = static()
    steps: int = static()

    @property
    def dates(self) -> Array:
        """The times at which the volatility may jump."""
        return jnp.zeros(0)

    def variance(self, levels: Array) -> Integral:
        """(start, end) -> the integral of vol^2 at `levels`, which are shaped (nodes, batch)."""
        raise NotImplementedError

    def local_vol(self, time: Real, level: Real) -> Array:
        """vol(t, S) as a decimal, for times in years. The arguments broadcast."""
        t, s = jnp.broadcast_arrays(as_array(time), as_array(level))
        variance = self.variance(s.reshape(1, -1))(t.ravel(), t.ravel() + 1e-7)
        return jnp.sqrt(variance / 1e-7).reshape(t.shape)

    def log_growth(self, time: Real) -> Array:
        """log(forward / spot)."""
        return -self.curve.log_discount(time) - self.dividend_yield * time

    def diffusion(self) -> Diffusion:
        """The input of the PDE engine."""
        spot, now = jnp.asarray(self.spot + self.level_shift), jnp.asarray(self.now)
        rates = self.log_growth, self.curve.log_discount
        return Diffusion(spot, now, self.variance, *rates, self.dates, self.is_flat)


@pytree
class FlatVol(LocalVol):
    """One constant volatility: Black and Scholes."""

    parameter_names: ClassVar[tuple[str, ...]] = ("volatility", "dividend_yield")
    is_flat: ClassVar[bool] = True

    volatility: Real

    def variance(self, levels: Array) -> Integral:
        return lambda start, end: (end - start)[None] * jnp.full_like(levels, self.volatility**2)


@pytree
class SplineVol(LocalVol):
    """log vol is a natural cubic spline in log S, one for the time up to each expiry.

    It is flat outside the knots and after the last expiry. `log_knots` and `log_vols` have one row
    an expiry; a short row repeats its last knot.
    """

    parameter_names: ClassVar[tuple[str, ...]] = ("log_vols", "dividend_yield")

    expiries: Array | Floats
    log_knots: Array | Floats
    log_vols: Array | Floats

    @property
    def dates(self) -> Array:
        return jnp.asarray(self.expiries)[:-1]

    def padded(self) -> Self:
        # An expiry of zero spans no time. It is left out where it would add a segment to each solve.
        count, knots = padded_size(len(self.expiries), 4), -(-self.log_knots.shape[1] // 8) * 8
        count = count if count < self.steps // SEGMENT_STEPS else len(self.expiries)
        log_knots, log_vols = (
            padded(padded(x.T, knots).T, count, front=True) for x in (self.log_knots, self.log_vols)
        )
        expiries = padded(self.expiries, count, front=True, fill=False)
        return self.replace(
            curve=self.curve.padded(), expiries=expiries, log_knots=log_knots, log_vols=log_vols
        )

    def variance(self, levels: Array) -> Integral:
        knots, values = jnp.asarray(self.log_knots), jnp.asarray(self.log_vols)
        curvatures = spline_curvatures(knots.T, values.T).T
        splines = jax.vmap(spline_at, (0, 0, 0, None))(knots, values, curvatures, jnp.log(levels))
        rates = jnp.exp(2 * splines)
        opens, closes = (
            jnp.append(-np.inf, self.dates)[:, None],
            jnp.append(self.dates, np.inf)[:, None],
        )

        def within(time: Array) -> Array:
            return jnp.where(
                time[None] < opens, opens, jnp.where(time[None] >= closes, closes, time[None])
            )

        return lambda start, end: (rates * (within(end) - within(start))[:, None]).sum(axis=0)


@pytree
class ThesisVol(LocalVol):
    """Kroijer's (3.6): 100 vol = c . (1, x, x^2, m, y, y^2), with y = x / (m + 2).

    x = 100 (1 - S / spot) is held within 30 either way, and m, the time in months, within 1 to 60.
    """

    parameter_names: ClassVar[tuple[str, ...]] = ("coefficients", "dividend_yield")

    coefficients: Array | Floats

    @property
    def dates(self) -> Array:
        # The surface changes fastest in the first months, so segments are made short there.
        return jnp.array([1.0, 2, 3, 4.5, 6, 9, 12, 18]) / 12

    def variance(self, levels: Array) -> Integral:
        x = jnp.clip(100 * (1 - levels / self.spot), -30, 30)

        def squared(time: Array) -> Array:
            terms = thesis_terms(x, jnp.clip(12 * time, 1, 60)[None])
            return jnp.asarray(
                sum(0.01 * self.coefficients[n] * term for n, term in enumerate(terms)) ** 2
            )

        def integral(start: Array, end: Array) -> Array:  # by Gauss's two-point rule
            middle, offset = 0.5 * (start + end), (end - start) / 12**0.5
            return 0.5 * (squared(middle - offset) + squared(middle + offset)) * (end - start)[None]

        return integral


def thesis_terms(x: A, months: A) -> list[A]:
    """The six basis functions of `ThesisVol`."""
    y = x / (months + 2)
    return [1 + 0 * y, x, x * x, months, y, y * y]
