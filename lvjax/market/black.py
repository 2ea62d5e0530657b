"""Black, shifted Black and Bachelier prices, and the volatilities that they imply.

Prices are undiscounted. `sign` is +1 for a call and -1 for a put. Arguments broadcast.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.lognormal import NO_DEVIATION, lognormal_value
from lvjax.errors import InputError
from lvjax.numerics.arrays import Real, is_concrete, normal_cdf, normal_pdf, safe_sqrt
from lvjax.numerics.roots import increasing_root

_TINY = 1e-300


def _normal_value(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    random = deviation > NO_DEVIATION
    s, gain = jnp.where(random, deviation, 1.0), sign * (forward - strike)
    value = gain * normal_cdf(gain / s) + s * normal_pdf(gain / s)
    return jnp.where(random, value, jnp.maximum(gain, 0.0))


def black_price(
    forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real = 1.0, shift: Real = 0.0
) -> Array:
    """The undiscounted price when forward + shift is lognormal with volatility `vol`."""
    forward, strike = _shifted(forward, strike, shift)
    _check_spread(expiry, vol)
    return _price(lognormal_value, forward, strike, expiry, vol, sign)


def bachelier_price(
    forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real = 1.0
) -> Array:
    """The undiscounted price when the forward is normal; `vol` is in its units per root year."""
    _check_spread(expiry, vol)
    return _price(_normal_value, forward, strike, expiry, vol, sign)


def black_implied_vol(
    price: Real, forward: Real, strike: Real, expiry: Real, sign: Real = 1.0, shift: Real = 0.0
) -> Array:
    """The `vol` at which `black_price` gives `price`; 0 for a price at its intrinsic value.

    A price outside its bounds raises `InputError`. Under `jit` or `vmap`, where nothing can be
    raised, that element is NaN.
    """
    return _checked(_implied(price, *_shifted(forward, strike, shift), expiry, sign, True))


def bachelier_implied_vol(
    price: Real, forward: Real, strike: Real, expiry: Real, sign: Real = 1.0
) -> Array:
    """The `vol` at which `bachelier_price` gives `price`. See `black_implied_vol` for bounds."""
    return _checked(_implied(price, forward, strike, expiry, sign, False))


def _shifted(forward: Real, strike: Real, shift: Real) -> tuple[Real, Real]:
    forward, strike = forward + shift, strike + shift
    if is_concrete((forward, strike)) and min(np.min(forward), np.min(strike)) < 0:
        raise InputError(
            "Black volatilities need a forward and strike that are not negative. "
            "Use normal volatilities, or a shift that lifts both above zero."
        )
    return forward, strike


def _check_spread(expiry: Real, vol: Real) -> None:
    if is_concrete((expiry, vol)) and not (np.min(expiry) >= 0 and np.min(vol) >= 0):
        raise InputError("An expiry or a volatility is negative or missing. Give zero or more.")


def _checked(vol: Array) -> Array:
    if is_concrete(vol) and np.isnan(vol).any():
        raise InputError(
            f"No volatility gives the price at position {np.flatnonzero(np.isnan(vol))[0]}: it is "
            "under its intrinsic value or above its upper bound. Give undiscounted prices."
        )
    return vol


def _broadcast_price(formula: Callable[..., Array], *arguments: Real) -> Array:
    forward, strike, expiry, vol, sign = jnp.broadcast_arrays(*(1.0 * x for x in arguments))
    return formula(forward, strike, vol * safe_sqrt(expiry), sign)


_price: Callable[..., Array] = jax.jit(_broadcast_price, static_argnums=0)


def _solve(price: Real, forward: Real, strike: Real, expiry: Real, sign: Real, log: bool) -> Array:
    p, f, k, t, cp = jnp.broadcast_arrays(
        *(1.0 * x for x in (price, forward, strike, expiry, sign))
    )
    intrinsic = jnp.maximum(cp * (f - k), 0.0)
    rounding = 4 * np.finfo(p.dtype).eps * jnp.maximum(jnp.abs(f), jnp.abs(k))
    time_value = p - intrinsic
    worthless = time_value <= jnp.where(intrinsic > 0, rounding, _TINY)
    possible = (time_value >= -rounding) & (worthless | (t > 0))
    if log:
        possible &= worthless | (time_value < jnp.minimum(f, k))
    solvable = possible & ~worthless
    f, k, t = (jnp.where(solvable, x, 1.0) for x in (f, k, t))
    target = jnp.where(solvable, time_value, 0.1)
    outside, formula = jnp.where(k >= f, 1.0, -1.0), lognormal_value if log else _normal_value

    # The log of the out-of-the-money price is concave in the log deviation, and stays well
    # scaled however far out the strike is.
    def gap(log_deviation: Array) -> Array:
        value = formula(f, k, jnp.exp(log_deviation), outside)
        return jnp.log(jnp.maximum(value, 1e-5 * _TINY)) - jnp.log(target)

    guess = jnp.log((2.5 * target + 0.3 * jnp.abs(f - k)) / (jnp.sqrt(f * k) if log else 1.0))
    vol = jnp.exp(increasing_root(gap, guess, -60.0, 4.0 if log else 40.0)) / jnp.sqrt(t)
    return jnp.where(solvable, vol, jnp.where(possible, 0.0, jnp.nan))


_implied: Callable[..., Array] = jax.jit(_solve, static_argnums=5)
