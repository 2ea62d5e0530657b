"""Black, shifted Black and Bachelier prices, and the volatilities that they imply.

Prices are undiscounted. `sign` is +1 for a call and -1 for a put. Arguments broadcast, and may be
numbers, lists, arrays or pandas Series. Times are in years, and volatilities are per root year.
"""

import numpy as np
from jax import Array

from lvjax.engines.lognormal import NO_DEVIATION, lognormal_value
from lvjax.errors import InputError
from lvjax.numerics import xp
from lvjax.numerics.arrays import Real, as_array, as_result, normal_cdf, normal_pdf, safe_sqrt
from lvjax.numerics.kernels import kernel
from lvjax.numerics.roots import increasing_root

_TINY = 1e-300
_WORTH_COMPILING = 4096  # options in one call


def black_price(
    forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real = 1.0, shift: Real = 0.0
) -> Array:
    """sign (F N(sign d1) - K N(sign d2)), where F and K are `forward` and `strike` plus `shift`.

    `vol` is a decimal, such as 0.2. The result is in the forward's units.
    """
    return _public_price(*_shifted(forward, strike, shift), expiry, vol, sign, normal=False)


def bachelier_price(
    forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real = 1.0
) -> Array:
    """The undiscounted price when the forward is normal. `vol` is in the forward's units."""
    return _public_price(forward, strike, expiry, vol, sign, normal=True)


def black_implied_vol(
    price: Real, forward: Real, strike: Real, expiry: Real, sign: Real = 1.0, shift: Real = 0.0
) -> Array:
    """The `vol` at which `black_price` gives `price`; 0 for a price at its intrinsic value.

    A price outside its bounds raises `InputError`. Under `jit` or `vmap`, where nothing can be
    raised, that element is NaN.
    """
    return _public_vol(price, *_shifted(forward, strike, shift), expiry, sign, normal=False)


def bachelier_implied_vol(
    price: Real, forward: Real, strike: Real, expiry: Real, sign: Real = 1.0
) -> Array:
    """The `vol` at which `bachelier_price` gives `price`. See `black_implied_vol` for bounds."""
    return _public_vol(price, forward, strike, expiry, sign, normal=True)


def option_value(
    forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real, normal: bool = False
) -> Array:
    """Black's formula, or Bachelier's, with no check of the arguments."""
    f, k, t, vol, cp = xp.broadcast_arrays(*map(as_array, (forward, strike, expiry, vol, sign)))
    return (_normal_value if normal else lognormal_value)(f, k, vol * safe_sqrt(t), cp)


def implied_vol(
    price: Real, forward: Real, strike: Real, expiry: Real, sign: Real, normal: bool = False
) -> Array:
    """The inverse of `option_value`; NaN where there is none."""
    p, f, k, t, cp = xp.broadcast_arrays(*map(as_array, (price, forward, strike, expiry, sign)))
    intrinsic = xp.maximum(cp * (f - k), 0.0)
    rounding = 4 * np.finfo(p.dtype).eps * xp.maximum(xp.abs(f), xp.abs(k))
    time_value = p - intrinsic
    worthless = time_value <= xp.where(intrinsic > 0, rounding, _TINY)
    possible = (time_value >= -rounding) & (worthless | (t > 0))
    if not normal:
        possible &= worthless | (time_value < xp.minimum(f, k))
    solvable = possible & ~worthless
    f, k, t = (xp.where(solvable, x, 1.0) for x in (f, k, t))
    target = xp.where(solvable, time_value, 0.1)
    outside, formula = xp.where(k >= f, 1.0, -1.0), _normal_value if normal else lognormal_value

    # The log of the out-of-the-money price is concave in the log deviation, and stays well
    # scaled however far out the strike is.
    def gap(log_deviation: Array) -> Array:
        value = formula(f, k, xp.exp(log_deviation), outside)
        return xp.log(xp.maximum(value, 1e-5 * _TINY)) - xp.log(target)

    guess = xp.log((2.5 * target + 0.3 * xp.abs(f - k)) / (1.0 if normal else xp.sqrt(f * k)))
    vol = xp.exp(increasing_root(gap, guess, -60.0, 40.0 if normal else 4.0)) / xp.sqrt(t)
    return xp.where(solvable, vol, xp.where(possible, 0.0, np.nan))


def _normal_value(forward: Array, strike: Array, deviation: Array, sign: Array) -> Array:
    random = deviation > NO_DEVIATION
    s, gain = xp.where(random, deviation, 1.0), sign * (forward - strike)
    value = gain * normal_cdf(gain / s) + s * normal_pdf(gain / s)
    return xp.where(random, value, xp.maximum(gain, 0.0))


_compiled_value, _compiled_vol = (
    kernel("normal", effort="hot")(f) for f in (option_value, implied_vol)
)


def _is_large(*arrays: Array) -> bool:
    return xp.traced(arrays) or np.broadcast(*arrays).size > _WORTH_COMPILING


def _public_price(*terms: Real, normal: bool) -> Array:
    f, k, t, vol, cp = arrays = tuple(map(as_array, terms))
    if not xp.traced(t, vol) and not (np.min(t) >= 0 and np.min(vol) >= 0):
        raise InputError("An expiry or a volatility is negative or missing. Give zero or more.")
    if not xp.traced(f, k) and not np.isfinite(f + k).all():
        raise InputError("A forward or a strike is missing or infinite. Give finite ones.")
    formula = _compiled_value if _is_large(*arrays) else option_value
    return as_result(formula(f, k, t, vol, cp, normal))


def _public_vol(*terms: Real, normal: bool) -> Array:
    p, f, k, t, cp = arrays = tuple(map(as_array, terms))
    vol = (_compiled_vol if _is_large(*arrays) else implied_vol)(p, f, k, t, cp, normal)
    if not xp.traced(vol) and np.isnan(vol).any():
        raise InputError(
            f"No volatility gives the price at position {np.flatnonzero(np.isnan(vol))[0]}: it is "
            "under its intrinsic value or above its upper bound. Give undiscounted prices."
        )
    return as_result(vol)


def _shifted(forward: Real, strike: Real, shift: Real) -> tuple[Array, Array]:
    f, k = (as_array(level) + as_array(shift) for level in (forward, strike))
    if not xp.traced(f, k) and min(np.min(f), np.min(k)) < 0:
        raise InputError(
            "Black volatilities need a forward and strike that are not negative. "
            "Use normal volatilities, or a shift that lifts both above zero."
        )
    return f, k
