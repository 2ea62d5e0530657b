"""One-factor models of the short rate, after Kroijer (1995)."""

import math

import numpy as np
from jax import Array

from lvjax.numerics import xp
from lvjax.numerics.arrays import Real, decay_integral, pytree, static

_POWERS = np.arange(12)
_FACTORIALS = np.array([math.factorial(n + 2) for n in _POWERS], float)
# Series in x = -a t of the integrals of B and of B^2, over t^2 and t^3.
_FIRST, _SECOND = 1 / _FACTORIALS, (2.0 ** (_POWERS + 2) - 2) / _FACTORIALS / (_POWERS + 3)


@pytree
class ShortRate:
    """dr = (drift - mean_reversion r) dt + volatility dW; under `cir` the shock is times sqrt(r).

    The long-run rate is drift / mean_reversion. Keeping the drift instead lets the mean reversion
    pass through zero. The thesis's random walk has both at zero. Bonds are priced on these same
    dynamics, with no market price of risk, as in the thesis.
    """

    drift: Real
    mean_reversion: Real
    volatility: Real
    dynamics: str = static()

    def log_discount(self, rate: Real, life: Real) -> Array:
        """The log price of the discount bond with this life, when the short rate is `rate`."""
        level, slope = self.affine_terms(life)
        return level - slope * rate

    def affine_terms(self, life: Real) -> tuple[Array, Array]:
        """A and B in log P = A - B r."""
        a, variance, drift = map(xp.asarray, (self.mean_reversion, self.volatility**2, self.drift))
        if self.dynamics == "cir":
            root = xp.sqrt(a * a + 2 * variance)
            span = decay_integral(root, life)
            shrink = variance / (root + a) * span
            level = -2 * drift * (xp.divide(life, root + a) + xp.log1p(-shrink) / variance)
            return level, span / (1 - shrink)
        slope, x = decay_integral(a, life), -xp.multiply(a, life)
        small = xp.abs(x) < 0.2
        far = xp.where(small, 1.0, a)
        first = xp.where(small, life**2 * xp.polyval(_FIRST[::-1], x), (life - slope) / far)
        second = xp.where(
            small, life**3 * xp.polyval(_SECOND[::-1], x), (first - slope**2 / 2) / far
        )
        return 0.5 * variance * second - drift * first, slope

    def transition(self, rate: Array, step: Array) -> tuple[Array, Array, Array]:
        """The exact mean after `step`, its slope in the rate, and the exact variance."""
        slope, span = (
            xp.exp(-self.mean_reversion * step),
            decay_integral(self.mean_reversion, step),
        )
        spread = span * (1 + slope) / 2
        if self.dynamics == "cir":  # a filtered rate can stray under zero, where its shock vanishes
            spread = span * (slope * xp.maximum(rate, 1e-6) + self.drift * span / 2)
        return slope * rate + self.drift * span, slope, spread * self.volatility**2
