"""A screen of swaptions and caps, grouped by schedule, and its values in the market."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.market.rates import Convention
from lvjax.numerics import xp
from lvjax.numerics.arrays import (
    Flags,
    Floats,
    Ints,
    coarse_size,
    flatten,
    padded,
    padded_size,
    rows_of,
)
from lvjax.numerics.roots import increasing_root

Curves = tuple[Curve, Curve]  # the one that discounts, and the one that gives floating rates


class Block(NamedTuple):
    """Swaptions or caplets: one row a schedule, padded. `owners` are the quotes they are part of."""

    periods: Periods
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


def blocks_for(options: Iterable[tuple[Ints, Periods]]) -> tuple[Block, ...]:
    """Group swaptions and caplets, each given with the quote that it is part of, by their schedules.

    There is a block for those of one payment, one for those of more, and one for compounded caplets.
    """
    kinds: dict[tuple[bool, bool], list[tuple[Ints, Periods]]] = {}
    for owners, periods in options:
        counts = (periods.weight > 0).sum(axis=1)
        for single, rows in ((True, counts == 1), (False, counts > 1)):
            if rows.any():
                own = rows_of(periods, rows).padded(int(counts[rows].max()))
                kinds.setdefault((single, periods.compounded), []).append((owners[rows], own))
    return tuple(_block(kinds[key]) for key in sorted(kinds, reverse=True))


def _block(parts: list[tuple[Ints, Periods]]) -> Block:
    room, owners = max(p.size for _, p in parts), np.concatenate([own for own, _ in parts])
    periods = jax.tree.map(lambda *x: np.concatenate(x), *(p.padded(room) for _, p in parts))
    _, first, group = np.unique(
        flatten(periods, 1).round(12), axis=0, return_index=True, return_inverse=True
    )
    members = [owners[group.ravel() == n] for n in range(len(first))]
    size, width = coarse_size(len(first), 4), coarse_size(max(map(len, members)), 4)
    return Block(
        rows_of(periods, padded(first, size)),
        padded(np.array([padded(rows, width) for rows in members]), size),
        padded(np.array([np.arange(width) < len(rows) for rows in members]), size, fill=False),
    )


class Swaps(NamedTuple):
    """Each schedule's time to gather variance, annuity and swap rate, and its strikes."""

    expiry: Array
    annuity: Array
    rate: Array
    strikes: Array


def swaps_of(curves: Curves, screen: Screen, block: Block) -> Swaps:
    annuity = block.periods.annuities(curves[0]).sum(axis=1, keepdims=True)
    rate = block.periods.swap_rate(*curves)[:, None]
    strikes = xp.take(screen.strikes, block.owners) + xp.take(screen.relative, block.owners) * rate
    return Swaps(block.periods.variance_times()[:, :1], annuity, rate, strikes)


def lowest_rates(curves: Curves, screen: Screen) -> Floats:
    """For each quote, the least of its strike and its forward rates."""
    found = np.full(len(screen.strikes), np.inf)
    for block in screen.blocks:
        s = swaps_of(curves, screen, block)
        np.minimum.at(found, block.owners, np.minimum(s.rate, s.strikes))
    return found


def summed(screen: Screen, parts: list[Array]) -> Array:
    """What the blocks' entries add up to for each quote."""
    owners = xp.concatenate([block.owners.ravel() for block in screen.blocks])
    values = xp.concatenate(
        [xp.where(b.real, x, 0.0).ravel() for b, x in zip(screen.blocks, parts, strict=True)]
    )
    if xp.traced(owners, values):
        return jnp.zeros(len(screen.strikes)).at[owners].add(values)
    return xp.bincount(owners, values, len(screen.strikes))


def time_values(curves: Curves, screen: Screen, vols: Array | Floats) -> Array:
    """Each quote's time value at these volatilities."""
    parts = []
    for block in screen.blocks:
        s = swaps_of(curves, screen, block)
        terms = s.expiry, xp.take(vols, block.owners)
        parts.append(s.annuity * screen.convention.time_value(s.rate, s.strikes, *terms))
    return summed(screen, parts)


def intrinsic_and_strikes(curves: Curves, screen: Screen) -> tuple[Floats, Floats]:
    """Each quote's intrinsic value, and its strike."""
    swaps = [
        (swaps_of(curves, screen, block), screen.signs[block.owners]) for block in screen.blocks
    ]
    gains = summed(
        screen, [s.annuity * xp.maximum(sign * (s.rate - s.strikes), 0.0) for s, sign in swaps]
    )
    strikes, count = (summed(screen, [s.strikes**n for s, _ in swaps]) for n in (1, 0))
    return np.asarray(gains), np.asarray(strikes / count)


def flat_vols(curves: Curves, screen: Screen, values: Array | Floats) -> Floats:
    """The volatilities that give these time values; 0 for no value, and NaN for too much."""
    solvable = np.asarray(values > 1e-13)
    target = np.log(np.where(solvable, values, 1e-4))

    def gap(log_vols: Array) -> Array:
        return xp.log(time_values(curves, screen, xp.exp(log_vols)) + 1e-300) - target

    guess = xp.full(len(target), np.log(0.01 if screen.convention.normal else 0.3))
    return np.where(solvable, np.exp(increasing_root(gap, guess, -25.0, 4.0)), 0.0)


def vegas(curves: Curves, screen: Screen, vols: Array | Floats) -> tuple[Array, Array]:
    """Each quote's vega, and what it would be at the money."""
    own, at_the_money = [], []
    for block in screen.blocks:
        s = swaps_of(curves, screen, block)
        terms = s.expiry, xp.take(vols, block.owners)
        own.append(s.annuity * screen.convention.vega(s.rate, s.strikes, *terms))
        at_the_money.append(s.annuity * screen.convention.vega(s.rate, s.rate, *terms))
    return summed(screen, own), summed(screen, at_the_money)


def weights(curves: Curves, screen: Screen, vols: Array | Floats, used: Flags) -> Array:
    """One over vega, so that errors are root-mean-square, as a share of the mean volatility.

    Vega is floored at a tenth of its value at the money, or the far wings would decide the fit.
    """
    typical = (vols * used).sum() / used.sum()
    own, at_the_money = vegas(curves, screen, xp.where(used, vols, typical))
    vega = xp.maximum(own, 0.1 * at_the_money)
    return xp.divide(used, xp.where(used, vega, 1.0) * typical * xp.sqrt(1.0 * used.sum()))


def result_columns(
    curves: Curves, screen: Screen, vols: Floats, prices: Floats, fitted: Floats
) -> dict[str, ArrayLike]:
    """The `quotes` of a result, from the `fitted` time values. `prices` are NaN where none was quoted."""
    intrinsic, strikes = intrinsic_and_strikes(curves, screen)
    market = np.where(
        np.isnan(prices), time_values(curves, screen, np.nan_to_num(vols)) + intrinsic, prices
    )
    return {
        "strike": strikes, "market": market, "target": market, "fitted": fitted + intrinsic,
        "market_vol": vols, "fitted_vol": flat_vols(curves, screen, fitted), "used": ~np.isnan(vols),
    }  # fmt: skip
