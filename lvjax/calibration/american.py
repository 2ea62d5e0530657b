"""Takes the value of early exercise out of American quotes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.diffusion import Diffusion, Integral, Terms, option_values
from lvjax.errors import InputError
from lvjax.market.curve import Curve
from lvjax.market.quotes import Quotes, as_european
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, rows_of
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.kernels import kernel

_ROUNDS, _BLOCK = 30, 16


def early_exercise_premiums(
    quotes: Quotes, forward: Floats, discount: Floats, curve: Curve, dividend_yield: float | None
) -> Floats:
    """Each quote's American less European value, at the flat volatility that explains the quote.

    `dividend_yield` is None for a future, which has no carry. A quote at or under its exercise
    value implies no volatility; its premium is such that it is then set aside.
    """
    premium = np.zeros(len(forward))
    european = as_european(quotes, forward, discount)
    carry = 0.0 if dividend_yield is None else -np.log(discount) - dividend_yield * quotes.expiry
    spot = forward * np.exp(-carry)
    exercise = european.sign * (spot - quotes.strike)
    dead = quotes.american & ~quotes.in_vol & (quotes.value <= exercise + 1e-9)
    live = np.flatnonzero(quotes.american & european.used & ~dead)
    premium[dead] = (exercise - discount * european.sign * (forward - quotes.strike))[dead]
    if not live.size:
        return premium
    blocks = np.pad(live, (0, -len(live) % _BLOCK), "edge").reshape(-1, _BLOCK)

    def premium_at(vol: Floats) -> Floats:
        terms = [xp.asarray(x) for x in (vol, european.sign, quotes.expiry, quotes.strike / spot)]
        parts = map_over_cores(
            lambda rows: _premiums(curve.padded(), dividend_yield, *rows_of(terms, rows)), blocks
        )
        return np.asarray(np.concatenate(list(parts))[: len(live)].clip(0) * spot[live])

    # The volatility is bracketed by zero and the one that ignores early exercise.
    vol = np.nan_to_num(european.vol)
    low, high, last = np.zeros_like(vol), vol, (vol, np.zeros_like(vol))
    for _ in range(_ROUNDS):
        premium[live] = premium_at(vol)
        gap = np.zeros_like(vol)
        gap[live] = (european.price_at(vol) + premium - european.price)[live]
        gap[quotes.in_vol] = 0.0
        if (np.abs(gap) < 1e-9 * spot).all():
            break
        low, high = np.where(gap < 0, vol, low), np.where(gap < 0, high, vol)
        with np.errstate(all="ignore"):
            slope = np.where(vol == last[0], european.vega(), (gap - last[1]) / (vol - last[0]))
            secant = vol - gap / slope
        step = np.where((secant > low) & (secant < high), secant, 0.5 * (low + high))
        last, vol = (vol, gap), np.where(np.abs(gap) < 1e-9 * spot, vol, step)
    if (worst := np.abs(gap / spot)).max() > 1e-6:
        raise InputError(
            f"{quotes.source}, {quotes.name(worst.argmax())}: no volatility gives this American price. "
            "Check it against its exercise value, or remove the row."
        )
    return premium


@kernel()
def _premiums(
    curve: Curve,
    dividend_yield: float | None,
    vol: Real,
    sign: Array,
    expiry: Array,
    strike: Array,
) -> Array:
    def growth(time: Array) -> Array:
        if dividend_yield is None:
            return jnp.zeros_like(time)
        return -curve.log_discount(time) - dividend_yield * time

    def variance(levels: Array) -> Integral:
        return lambda start, end: ((end - start) * vol**2)[None] * jnp.ones_like(levels)

    process = Diffusion(
        jnp.ones(()), jnp.zeros(()), variance, growth, curve.log_discount, jnp.zeros(0), False
    )
    none = jnp.zeros((2, len(sign)))
    terms = Terms(sign, expiry, strike, none, none > 0, none[0], none[0] > 0)
    american, european = (
        option_values(process, terms, nodes=400, steps=200, american=early).value
        for early in (True, False)
    )
    return american - european
