"""Options on interest rates: the conventions that they are quoted in, and reference formulas."""

import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.market.black import implied_vol, option_value
from lvjax.market.curve import Curve
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, decay_integral, normal_pdf, pytree, static


@pytree
class Convention:
    """Normal volatilities, or Black's of the rate plus `shift`. Prices are undiscounted."""

    normal: bool = static()
    shift: float = static(default=0.0)

    def price(self, forward: Real, strike: Real, expiry: Real, vol: Real, sign: Real) -> Array:
        """The value per unit of notional and of accrual."""
        return option_value(
            forward + self.shift, strike + self.shift, expiry, vol, sign, self.normal
        )

    def time_value(self, forward: Real, strike: Real, expiry: Real, vol: Real) -> Array:
        """The price of whichever of the call and the put is out of the money."""
        return self.price(forward, strike, expiry, vol, xp.where(strike >= forward, 1.0, -1.0))

    def vol(self, time_value: Floats, forward: Floats, strike: Floats, expiry: Floats) -> Floats:
        """The inverse of `time_value`, on the host; NaN where there is none."""
        ceiling = np.inf if self.normal else np.minimum(forward, strike) + self.shift
        possible = (time_value > -1e-14) & (time_value < ceiling * (1 - 1e-12))
        given, sign = (
            np.where(possible, time_value, 0).clip(0),
            np.where(strike >= forward, 1.0, -1.0),
        )
        found = implied_vol(
            given, forward + self.shift, strike + self.shift, expiry, sign, self.normal
        )
        return np.where(possible, found, np.nan)

    def vega(self, forward: Real, strike: Real, expiry: Real, vol: Real) -> Array:
        """d price / d vol."""
        forward, strike, expiry, vol = xp.broadcast_arrays(forward, strike, expiry, vol)
        deviation, level = vol * xp.sqrt(expiry), 1.0 if self.normal else forward + self.shift
        distance = (forward - strike) / deviation
        if not self.normal:
            distance = xp.log(level / (strike + self.shift)) / deviation + deviation / 2
        return level * xp.sqrt(expiry) * normal_pdf(distance)

    def floored_vega(
        self, forward: Real, strike: Real, expiry: Real, vol: Real, least: float
    ) -> Array:
        """Vega, but at least this share of its value at the money.

        A price error over it is one of volatility, yet a quote with next to no time value cannot
        outweigh the rest.
        """
        own, at_the_money = (self.vega(forward, k, expiry, vol) for k in (strike, forward))
        return xp.maximum(own, least * at_the_money)


BLACK = Convention(normal=False)


def forward_rate(curve: Curve, start: Real, accrual: Real) -> Array:
    """The simple rate from `start` for `accrual` years."""
    return xp.expm1(curve.log_discount(start) - curve.log_discount(start + accrual)) / accrual


def nelson_siegel(parameters: Array, time: Real) -> Array:
    """b0 + (b1 + b2 t) exp(-eta t), for the parameters b0, b1, b2 and log eta."""
    level, slope, hump, log_decay = parameters
    return xp.asarray(level + (slope + hump * time) * xp.exp(-xp.exp(log_decay) * time))


def nelson_siegel_integral(parameters: Array, time: Real) -> Array:
    """The integral of `nelson_siegel` from 0: minus the log discount, for forward rates."""
    level, slope, hump, log_decay = parameters
    decay = xp.exp(log_decay)
    faded = decay_integral(decay, time)
    return xp.asarray(
        level * time + slope * faded + hump * (faded - time * xp.exp(-decay * time)) / decay
    )


def cev_price(
    forward: Real, strike: Real, expiry: Real, scale: float, power: float, sign: Real = 1.0
) -> Floats:
    """The undiscounted option on dL = scale * L^power dW, absorbed at zero, for power < 1.

    This is the formula of Andersen and Andreasen. Times the accrual it is a caplet's forward
    price. It is a reference, computed by SciPy, and is not differentiable.
    """
    from scipy.stats import ncx2

    forward, strike, expiry = (np.asarray(x, float) for x in (forward, strike, expiry))
    if not power < 1 or min(np.min(forward), np.min(strike), np.min(expiry), scale) <= 0:
        raise InputError(
            "The CEV formula needs a power under 1, and all its other inputs positive."
        )
    variance, freedom = (1 - power) ** 2 * scale**2 * expiry, 1 / (1 - power)
    a, c = (level ** (2 * (1 - power)) / variance for level in (strike, forward))
    call = forward * ncx2.sf(a, freedom + 2, c) - strike * ncx2.cdf(c, freedom, a)
    return np.asarray(call - (np.asarray(sign) < 0) * (forward - strike))
