"""Closed forms for one lognormal martingale step, with and without absorbing barriers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lvjax.numerics import xp
from lvjax.numerics.arrays import normal_cdf, normal_pdf

NO_DEVIATION = 1e-30
# Each image's centre, as multiples of the level, the lower barrier and the upper. The first is its sign too.
_IMAGES = np.array([[1.0, -1, -1, 1, 1], [0, 2, 0, 2, -2], [0, 0, 2, -2, 2]])


def lognormal_value(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    """sign * (F N(sign d1) - K N(sign d2)), d = log(F / K) / s +- s / 2, for a deviation s."""
    terms = forward, strike, deviation, sign
    return _value(*terms) if xp.traced(*terms) else lognormal_slopes(*terms)[0]


@jax.custom_jvp
def _value(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    return lognormal_slopes(forward, strike, deviation, sign)[0]


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The terms through d1 and d2 cancel. Autodiff would compile them all the same.
    value, *slopes = lognormal_slopes(*primals)
    pairs = zip(slopes, tangents, strict=False)
    moves = (slope * t for slope, t in pairs if not isinstance(t, SymbolicZero))
    return value, sum(moves, jnp.zeros_like(value))


def lognormal_slopes(
    forward: Array, strike: Array, deviation: Array, sign: Array
) -> tuple[Array, Array, Array, Array]:
    """`lognormal_value`, and its derivatives in the forward, the strike and the deviation."""
    random = (deviation > NO_DEVIATION) & (strike > 0) & (forward > 0)
    s = xp.where(random, deviation, 1.0)
    logs = xp.log(xp.where(forward > 0, forward, 1.0)) - xp.log(xp.where(strike > 0, strike, 1))
    d1, certain = logs / s + 0.5 * s, 0.5 + 0.5 * xp.sign(sign * (forward - strike))
    asset, cash = (sign * xp.where(random, normal_cdf(sign * d), certain) for d in (d1, d1 - s))
    by_deviation = xp.where(random, forward * normal_pdf(d1), 0.0)
    return forward * asset - strike * cash, asset, -cash, by_deviation


def bridge_survival(start: Array, end: Array, width: Array, variance: Array) -> Array:
    """The chance that a Brownian bridge stays inside (0, width), by the method of images.

    Four images are exact to 1e-8 while the deviation is under a third of the width.
    """
    inside = (jnp.minimum(start, end) > 0) & (jnp.maximum(start, end) < width)
    a, b = jnp.clip(start, 0, width), jnp.clip(end, 0, width)
    rate = -2 / jnp.maximum(variance, 1e-18)
    hit = jnp.exp(rate * a * b) + jnp.exp(rate * (width - a) * (width - b))
    both = jnp.exp(rate * width * (width + a - b)) + jnp.exp(rate * width * (width - a + b))
    return jnp.where(inside, jnp.maximum(1 - hit + both, 0), 0)


def surviving_value(
    level: Array, deviation: Array, strike: Array, sign: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """A knock-out's value and its chance to survive. `level`, `lower`, `upper` are logarithms.

    The killed density is the free one, less its images in each barrier, plus the images of those.
    An image centred on m carries the weight exp((level - m) / 2).
    """
    inside = (level > lower) & (level < upper)
    x, s = jnp.clip(level, lower, upper), jnp.maximum(deviation, 1e-9)
    kink = jnp.clip(jnp.log(jnp.maximum(strike, 1e-100)), lower, upper)
    low, high = jnp.where(sign > 0, kink, lower), jnp.where(sign > 0, upper, kink)
    # The asset, the cash and the survival are on a first axis, and the images on a second: as one
    # array they are compiled once.
    three, five = (-1, 1, *[1] * x.ndim), (1, -1, *[1] * x.ndim)
    signs, of_lower, of_upper = (row.reshape(five) for row in _IMAGES)
    centres = signs * x[None, None] + of_lower * lower[None, None] + of_upper * upper[None, None]
    is_asset, is_survival = (np.reshape(np.arange(3) == n, three) for n in (0, 2))
    weights = signs * jnp.exp(0.5 * x[None, None] + (is_asset - 0.5) * centres)
    starts, ends = (jnp.where(is_survival, *pair) for pair in ((lower, low), (upper, high)))
    near, far = ((end - centres) / s - (is_asset - 0.5) * s for end in (starts, ends))
    side = jnp.where(near > 0, -1.0, 1.0)  # take both from the tail where they are accurate
    masses = side * (normal_cdf(side * far) - normal_cdf(side * near))
    asset, cash, survival = (weights * masses).sum(axis=1)
    value = sign * (asset - strike * cash)
    return jnp.where(inside, jnp.maximum(value, 0), 0), jnp.where(inside, survival, 0)
