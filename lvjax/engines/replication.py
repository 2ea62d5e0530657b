"""Options on a decreasing function of a quoted variable, from that variable's smile.

Integrating a payoff against the smile's density by parts twice gives a strip of the quoted
options: E[f(X)] = f(F) + integral of f''(x) * (the out-of-the-money option struck at x) dx.
That is the same expectation, but the integrand is two derivatives smoother than the density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.lognormal import lognormal_value
from lvjax.numerics import xp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
Elementwise = Callable[[Array], Array]
# function(x, order) is a derivative at each x; the order 0 gives the function itself.
Smooth = Callable[[Array, int], Array]


def smooth(function: Elementwise) -> Smooth:
    """A function of flat arrays, with its derivatives by autodiff."""

    def derivative(x: Array, order: int) -> Array:
        if order == 0:
            return function(x.ravel()).reshape(x.shape)
        slope: Array = jax.jvp(lambda y: derivative(y, order - 1), (x,), (jnp.ones_like(x),))[1]
        return slope

    return derivative


class Strips(NamedTuple):
    """Quoted options at a quadrature's nodes, one row a strip. They serve any function."""

    strikes: Array
    weighted_values: Array

    def integrals(self, function: Smooth) -> Array:
        """Of function'' times the options, along each strip."""
        return (function(self.strikes, 2) * self.weighted_values).sum(axis=1)


class Expectation(NamedTuple):
    """The two strips that run outward from the forward."""

    forward: Array
    strips: Strips

    def of(self, function: Smooth) -> Array:
        """E[function(X)]."""
        return function(self.forward[None], 0)[0] + self.strips.integrals(function).sum()


class Quoted(NamedTuple):
    """A positive martingale X. Its smile is negligible outside `bounds`, which are levels of X."""

    forward: Array
    deviation: Elementwise  # vol * sqrt(expiry), by strike
    bounds: Array

    def option(self, strikes: Array, sign: Array | float) -> Array:
        """Undiscounted calls (+1) or puts (-1) on X."""
        return lognormal_value(self.forward, strikes, self.deviation(strikes), xp.asarray(sign))

    def expectation(self) -> Expectation:
        """What gives the mean of any function of X."""
        strips = self._strips(self.forward * np.ones(2), xp.asarray([-1.0, 1.0]))[0]
        return Expectation(self.forward, strips)

    def options_on(self, function: Smooth, mean: Array, roots: Array, signs: Array) -> Array:
        """Calls or puts on a decreasing function of X that has this `mean`, struck at function(roots)."""
        sides = xp.where(roots >= self.forward, 1.0, -1.0)  # low X gives the calls, high X the puts
        strips, nearest = self._strips(roots, sides)
        outside = -function(roots, 1) * nearest - sides * strips.integrals(function)
        return outside + xp.where(signs == sides, signs * (mean - function(roots, 0)), 0.0)

    def _strips(self, starts: Array, sides: Array) -> tuple[Strips, Array]:
        """The options beyond each start, upward or downward; and the one struck at it."""
        low, high = xp.minimum(self.bounds[0], starts), xp.maximum(self.bounds[1], starts)
        spans = (xp.where(sides > 0, high, low) - starts)[:, None]
        # Squared, the shares crowd the nodes where the options are worth most.
        shares = np.r_[0.0, (_NODES + 1) / 2][None]
        strikes = starts[:, None] + spans * shares**2
        values = self.option(strikes, sides[:, None])
        return Strips(strikes, xp.abs(spans) * values * (np.r_[0, _WEIGHTS] * shares)), values[:, 0]
