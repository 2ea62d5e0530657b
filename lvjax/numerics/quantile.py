"""The normal quantile of 32-bit integers, in arithmetic that vectorises.

`lax.erf_inv` gives the same numbers, but on a CPU takes its float64 logarithm one at a time.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from lvjax.numerics.arrays import Floats
from lvjax.numerics.polynomial import evaluate

# With x = 2p - 1 and w = -log(1 - x^2), the quantile over x is smooth in 1 / (w + _SHIFT), from
# the middle to the last integer. The shift is the one that needs the fewest terms.
_SHIFT, _DEGREE = 10.0, 26
_LOW, _HIGH = 1 / (31 * math.log(2) + _SHIFT), 1 / _SHIFT
_MIDDLE, _HALF = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2


def normal_quantile(integers: Array) -> Array:
    """The standard normal quantile of p = (n + 1/2) / 2^32 for each uint32 n, within 1e-12."""
    x = (integers.astype(float) + 0.5) * 2.0**-31 - 1.0
    u = (1 / _HALF) / (_SHIFT - _log((1 - x) * (1 + x))) - _MIDDLE / _HALF
    return x * evaluate(_coefficients(), u)


def _log(y: Array) -> Array:
    """log(y) for a positive normal float64: y = 2^e m, and log(m) = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(y, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52  # so m is within sqrt(2) of 1
    m = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (m - 1) / (m + 1)
    series = evaluate(2 / np.arange(1, 20, 2), ratio * ratio)
    return exponent.astype(jnp.int32).astype(float) * math.log(2) + ratio * series


@functools.cache
def _coefficients() -> Floats:
    from scipy.special import ndtri

    nodes = chebyshev.chebpts1(_DEGREE + 1)
    w = 1 / (_MIDDLE + _HALF * nodes) - _SHIFT
    x = np.sqrt(-np.expm1(-w))
    quantiles = -ndtri(0.5 * np.exp(-w) / (1 + x))  # from the tail, 1 - p, which keeps its digits
    return np.asarray(chebyshev.cheb2poly(chebyshev.chebfit(nodes, quantiles / x, _DEGREE)), float)
