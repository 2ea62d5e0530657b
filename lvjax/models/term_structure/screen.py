"""A screen of swaptions and caps, grouped by schedule, and its values in the market and in a model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.market.curve import Curve
from lvjax.market.rates import Convention
from lvjax.models.term_structure.model import Hjm
from lvjax.models.term_structure.pricing import calls
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, coarse_size, padded, padded_size
from lvjax.numerics.roots import increasing_root


class Block(NamedTuple):
    """Swaptions or caplets: one row a schedule, padded. `owners` are the quotes they are part of."""

    expiries: Floats
    lives: Floats
    owners: Ints
    real: Flags


class Screen(NamedTuple):
    """All the quotes. A strike is `strikes`, plus the forward swap rate where it is `relative`."""

    convention: Convention
    blocks: tuple[Block, ...]
    strikes: Floats
    relative: Floats
    signs: Floats

    def padded(self) -> "Screen":
        """The screen with quotes that no block owns added, up to a number that fits share."""
        size = padded_size(len(self.strikes), 64, 4)
        return Screen(self.convention, self.blocks, *(padded(x, size) for x in self[2:]))


def blocks_for(expiries: Floats, periods: Floats, counts: Ints, is_cap: Flags) -> tuple[Block, ...]:
    """Group the quotes' swaptions and caplets by schedule: one block of one payment, one of more."""
    schedules: dict[tuple[float, float, int], list[int]] = {}
    for i, (expiry, period, count) in enumerate(zip(expiries, periods, counts, strict=True)):
        for start in expiry + period * np.arange(count if is_cap[i] else 1):
            schedules.setdefault((round(start, 12), period, 1 if is_cap[i] else count), []).append(
                i
            )
    blocks = []
    for single in (True, False):
        if chosen := {key: rows for key, rows in schedules.items() if (key[2] == 1) == single}:
            starts, steps, payments = np.transpose(list(chosen))
            lives = steps[:, None] * np.minimum(np.arange(1, payments.max() + 1), payments[:, None])
            size, width = (
                coarse_size(len(chosen), 4),
                coarse_size(max(map(len, chosen.values())), 4),
            )
            owners = np.array([padded(np.array(rows), width) for rows in chosen.values()])
            real = np.array([np.arange(width) < len(rows) for rows in chosen.values()])
            blocks.append(
                Block(
                    padded(starts, size),
                    padded(lives, size),
                    padded(owners, size),
                    padded(real, size, fill=False),
                )
            )
    return tuple(blocks)


class _Swaps(NamedTuple):
    """Each schedule's discount factors, accruals, annuity and swap rate, and its strikes."""

    first: Array
    discounts: Array
    accruals: Array
    annuity: Array
    rate: Array
    strikes: Array


def _swaps(curve: Curve, screen: Screen, block: Block) -> _Swaps:
    first, discounts = (
        curve.forward_discount(0.0, block.expiries[:, None] + t) for t in (0.0, block.lives)
    )
    accruals = xp.diff(block.lives, axis=1, prepend=0.0)
    annuity = (accruals * discounts).sum(axis=1, keepdims=True)
    rate = (first - discounts[:, -1:]) / annuity
    strikes = xp.take(screen.strikes, block.owners) + xp.take(screen.relative, block.owners) * rate
    return _Swaps(first, discounts, accruals, annuity, rate, strikes)


def _summed(screen: Screen, parts: list[Array]) -> Array:
    """What the blocks' entries add up to for each quote."""
    owners = xp.concatenate([block.owners.ravel() for block in screen.blocks])
    values = xp.concatenate(
        [xp.where(b.real, x, 0.0).ravel() for b, x in zip(screen.blocks, parts, strict=True)]
    )
    if xp.traced(owners, values):
        return jnp.zeros(len(screen.strikes)).at[owners].add(values)
    return xp.bincount(owners, values, len(screen.strikes))


def time_values(curve: Curve, screen: Screen, vols: Array | Floats) -> Array:
    """Each quote's time value at these volatilities."""
    parts = []
    for block in screen.blocks:
        s, terms = (
            _swaps(curve, screen, block),
            (block.expiries[:, None], xp.take(vols, block.owners)),
        )
        parts.append(s.annuity * screen.convention.time_value(s.rate, s.strikes, *terms))
    return _summed(screen, parts)


def intrinsic_and_strikes(curve: Curve, screen: Screen) -> tuple[Floats, Floats]:
    """Each quote's intrinsic value, and its strike."""
    swaps = [(_swaps(curve, screen, block), screen.signs[block.owners]) for block in screen.blocks]
    gains = _summed(
        screen, [s.annuity * xp.maximum(sign * (s.rate - s.strikes), 0.0) for s, sign in swaps]
    )
    strikes, count = (_summed(screen, [s.strikes**n for s, _ in swaps]) for n in (1, 0))
    return np.asarray(gains), np.asarray(strikes / count)


def flat_vols(curve: Curve, screen: Screen, values: Array | Floats) -> Floats:
    """The volatilities that give these time values; 0 for no value, and NaN for too much."""
    solvable = np.asarray(values > 1e-13)
    target = np.log(np.where(solvable, values, 1e-4))

    def gap(log_vols: Array) -> Array:
        return xp.log(time_values(curve, screen, xp.exp(log_vols)) + 1e-300) - target

    guess = xp.full(len(target), np.log(0.01 if screen.convention.normal else 0.3))
    return np.where(solvable, np.exp(increasing_root(gap, guess, -25.0, 4.0)), 0.0)


def weights(curve: Curve, screen: Screen, vols: Array | Floats, used: Flags) -> Array:
    """One over vega, so that errors are root-mean-square, as a share of the mean volatility.

    Vega is floored at a tenth of its value at the money, or the far wings would decide the fit.
    """
    typical = (vols * used).sum() / used.sum()
    vols, own, at_the_money = xp.where(used, vols, typical), [], []
    for block in screen.blocks:
        s, terms = (
            _swaps(curve, screen, block),
            (block.expiries[:, None], xp.take(vols, block.owners)),
        )
        own.append(s.annuity * screen.convention.vega(s.rate, s.strikes, *terms))
        at_the_money.append(s.annuity * screen.convention.vega(s.rate, s.rate, *terms))
    vega = xp.maximum(_summed(screen, own), 0.1 * _summed(screen, at_the_money))
    return xp.divide(used, xp.where(used, vega, 1.0) * typical * xp.sqrt(1.0 * used.sum()))


def model_time_values(model: Hjm, screen: Screen) -> tuple[Array, Array]:
    """Each quote's time value under the model by its quick method, and that method's estimated error."""
    values, errors = [], []
    for block in screen.blocks:
        s = _swaps(model.curve, screen, block)
        coupons = s.strikes[:, :, None] * (s.accruals * s.discounts / s.first)[:, None]
        forwards = coupons.at[:, :, -1].add(s.discounts[:, -1:] / s.first)
        price = functools.partial(calls, model, by_fft=False)
        value, error, _ = jax.vmap(price)(
            jnp.asarray(block.expiries),
            jnp.asarray(block.lives),
            forwards,
            jnp.ones_like(s.strikes),
        )
        values.append(s.first * (value - jnp.maximum(forwards.sum(axis=2) - 1, 0.0)))
        errors.append(s.first * error)
    return _summed(screen, values), _summed(screen, errors)
