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

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
Elementwise = Callable[[Array], Array]


class Quoted(NamedTuple):
    """A positive martingale X. Its smile is negligible outside `bounds`, which are levels of X."""

    forward: Array
    deviation: Elementwise  # vol * sqrt(expiry), by strike
    bounds: Array

    def option(self, strikes: Array, sign: Array | float) -> Array:
        """Undiscounted calls (+1) or puts (-1) on X."""
        return lognormal_value(self.forward, strikes, self.deviation(strikes), jnp.asarray(sign))

    def strip(self, function: Elementwise, starts: Array, sides: Array) -> Array:
        """The integral of function'' times the options beyond each start, upward or downward."""
        ends = jnp.where(
            sides > 0, jnp.maximum(self.bounds[1], starts), jnp.minimum(self.bounds[0], starts)
        )
        share = (
            _NODES + 1
        ) / 2  # squared below, to crowd the nodes where the options are worth most
        x = starts[:, None] + (ends - starts)[:, None] * share[None] ** 2
        curvature = _slope(_slope(function))(x.ravel()).reshape(x.shape)
        return jnp.abs(ends - starts) * (
            (curvature * self.option(x, sides[:, None])) @ (_WEIGHTS * share)
        )

    def mean(self, function: Elementwise) -> Array:
        """E[function(X)]."""
        both = self.strip(function, jnp.full(2, self.forward), jnp.array([-1.0, 1.0]))
        return function(self.forward[None])[0] + both.sum()

    def options_on(self, function: Elementwise, roots: Array, signs: Array) -> Array:
        """Calls or puts on a decreasing function of X, struck at function(roots)."""
        sides = jnp.where(
            roots >= self.forward, 1.0, -1.0
        )  # low X gives the calls, high X the puts
        outside = -_slope(function)(roots) * self.option(roots, sides) - sides * self.strip(
            function, roots, sides
        )
        return outside + jnp.where(
            signs == sides, signs * (self.mean(function) - function(roots)), 0.0
        )


def _slope(function: Elementwise) -> Elementwise:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
