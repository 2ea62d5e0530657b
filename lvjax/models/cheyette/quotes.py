"""The quotes that `Cheyette` is fitted to, as blocks of claims on the dates when they are exercised."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lvjax.calibration.problem import Columns, Market, quote_columns
from lvjax.market import screen as screens
from lvjax.market.quotes import OptionMarket
from lvjax.market.rates import BLACK, Convention
from lvjax.market.screen import Curves, Screen
from lvjax.models.cheyette.claims import (
    Claims,
    Delivery,
    accruing_width,
    restated,
    standard_lives,
    swap_payments,
)
from lvjax.models.cheyette.model import Underlyings
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, padded, rows_of

BLOCK = 32
_LEAST_VEGA = 0.03  # of that at the money, which is 2.65 deviations out
_BP = 1e-4


class FutureOptions(NamedTuple):
    """Options on a future with one expiry."""

    delivery: Delivery
    forwards: Floats
    strikes: Floats
    signs: Floats


class Block(NamedTuple):
    """Up to `BLOCK` options that are exercised on one date, and the quote that each is a part of."""

    date: float
    owners: Ints
    options: Claims | FutureOptions


class RateQuotes(NamedTuple):
    """Swaptions and caps, as `read_screen` gives them."""

    screen: Screen
    vols: Floats
    prices: Floats
    columns: Columns


@dataclasses.dataclass(frozen=True)
class Quoted:
    """Swaptions and caps, and then options on futures. Each is fitted by its time value."""

    rates: RateQuotes | None
    futures: OptionMarket | None
    underlyings: Underlyings
    curves: Curves

    @property
    def vols(self) -> Floats:
        """As they were quoted; 0 for a quote that is set aside."""
        on_rates = np.nan_to_num(self.rates.vols) if self.rates else np.zeros(0)
        return np.append(on_rates, self.futures.quoted_vols if self.futures else [])

    @property
    def rate_count(self) -> int:
        """How many of the quotes are on rates."""
        return len(self.rates.vols) if self.rates else 0

    def blocks(self, curves: Curves) -> list[Block]:
        """The options out of the money, in order of date. Only their amounts follow the `curves`."""
        return sorted(
            [*self._rate_blocks(curves), *self._future_blocks(curves)], key=lambda block: block.date
        )

    def targets(self, market: Market) -> Floats:
        """The time values: per unit of notional, or undiscounted in points of the future."""
        found, (own, other) = [], np.split(market.vols, [self.rate_count])
        if self.rates:
            curves = market.curve, market.forward_curve or market.curve
            found.append(screens.time_values(curves, self.rates.screen, own))
        if o := self.futures:
            normal = Convention(True).time_value(o.forward, o.quotes.strike, o.quotes.expiry, other)
            black = BLACK.time_value(
                o.forward, o.quotes.strikes_at(o.forward, other), o.quotes.expiry, other
            )
            # A quote by delta moves its strike too, and its price is compared at the strike that it had.
            found.append(
                xp.where(o.quotes.kind == "normal_vol", normal, black - self._slide(other))
            )
        return np.concatenate(found)

    @functools.cached_property
    def weights(self) -> tuple[Floats, Floats, Floats]:
        """What turns each price error into bp of normal volatility of a rate, with vega floored; that
        volatility; and each vega as a share of its value at the money."""
        parts: list[Any] = []
        if self.rates:
            screen, used = (
                self.rates.screen._replace(convention=Convention(True)),
                ~np.isnan(self.rates.vols),
            )
            values = screens.time_values(
                self.curves, self.rates.screen, np.nan_to_num(self.rates.vols)
            )
            vols = np.maximum(screens.flat_vols(self.curves, screen, values), 1e-5)
            parts.append([used, vols, *screens.vegas(self.curves, screen, vols)])
        if o := self.futures:
            durations, vols = np.ones(len(o.vol)), np.where(o.used, o.vol, 0.1)
            for block in self._future_blocks(self.curves):
                own = block.options
                assert isinstance(own, FutureOptions)
                bond = own.forwards[np.argmin(own.forwards.sum(axis=1) - own.delivery.accrued)]
                durations[block.owners - self.rate_count] = (
                    bond @ standard_lives(own.delivery.reach) / own.delivery.price
                )
            vegas = (
                durations * BLACK.vega(o.forward, k, o.quotes.expiry, vols)
                for k in (o.quotes.strike, o.forward)
            )
            # A quote in the money gives way to those out of it.
            trust = np.where(o.sign * (o.forward - o.quotes.strike) > 0, 0.3, 1.0)
            parts.append([o.used * trust, vols / durations, *vegas])
        used, vols, own_vega, at_the_money = np.concatenate(parts, axis=1)
        return (
            used / (_BP * np.maximum(own_vega, _LEAST_VEGA * at_the_money)),
            vols,
            own_vega / at_the_money,
        )

    def errors(self, values: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """The errors of these time values, very nearly in bp of volatility; and their slopes in the values.

        Near a quote, its price goes as a power of its volatility. A price error over vega alone would
        make light of a wing that is too low.
        """
        weights, vols, shares = self.weights
        unit = vols / _BP * np.minimum(shares / _LEAST_VEGA, 1.0)
        exact = (weights > 0) & (shares > _LEAST_VEGA) & (targets > 0)
        power = np.where(
            exact, np.maximum(unit / np.where(exact, weights * targets, 1.0), 1.0), 1.0
        )
        ratio = np.where(exact, values / np.where(exact, targets, 1.0), 1.0)
        held = np.maximum(ratio, 0.05)  # and linear below, where sampling can make a value negative
        slopes = weights * held ** (1 / power - 1)
        curved = weights * targets * power * (held ** (1 / power) - 1) + slopes * targets * (
            ratio - held
        )
        return np.where(exact, curved, weights * (values - targets)), slopes

    @property
    def at_the_money(self) -> Flags:
        """For each swap or cap, its quote nearest the money if that is within a deviation.

        A Gaussian model has a slight skew too, so with more the smile would set the mean reversion.
        """
        chosen, (weights, _, shares) = np.zeros(len(self.vols), bool), self.weights
        if self.rates:
            order = np.argsort(-(shares * (weights > 0))[: self.rate_count], kind="stable")
            terms = np.c_[self.rates.columns["expiry"], self.rates.columns["maturity"]]
            chosen[order[np.unique(terms[order], axis=0, return_index=True)[1]]] = True
        return chosen & (shares > 0.6)

    def warnings(self) -> list[str]:
        """Counts the quotes that are weighted down."""
        weights, _, shares = self.weights
        far = int(((shares < _LEAST_VEGA) & (weights > 0)).sum())
        reason = "are over 2.65 deviations from the money, where a price says little, and are weighted down"
        return [
            *(self.futures.warnings if self.futures else ()),
            *[f"{far} of the quotes {reason}."] * (far > 0),
        ]

    def columns(self, fitted: Floats) -> Columns:
        """The `quotes` of the result, from the model's time values."""
        parts, (own, other) = [], np.split(fitted.clip(0), [self.rate_count])
        if r := self.rates:
            parts.append(
                r.columns | screens.result_columns(self.curves, r.screen, r.vols, r.prices, own)
            )
        if o := self.futures:
            european = o.scale * (other + np.maximum(o.sign * (o.forward - o.quotes.strike), 0))
            more: Columns = {"product": np.full(len(other), "option"), "maturity": o.quotes.expiry}
            parts.append(quote_columns(o, o.price, european) | more)
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: np.concatenate([np.asarray(part[name]) for part in parts]) for name in names}

    def _slide(self, vols: Floats) -> Floats:
        """What moving each quote's strike along today's smile adds to its time value."""
        o, slopes = self.futures, np.zeros(len(vols))
        assert o is not None
        q, moved = o.quotes, o.quotes.strikes_at(o.forward, vols)
        if q.delta is None:
            return slopes
        for expiry in o.expiries:
            rows = o.used & (q.expiry == expiry)
            z = q.strike[rows] / o.forward[rows] - 1
            smile = np.polyfit(z, o.vol[rows], min(4, len(np.unique(z)) - 1))
            slopes[rows] = np.polyval(np.polyder(smile), z) / o.forward[rows]
        along = BLACK.time_value(
            o.forward, moved, q.expiry, np.nan_to_num(o.vol) + slopes * (moved - q.strike)
        )
        return np.asarray(
            along - BLACK.time_value(o.forward, q.strike, q.expiry, np.nan_to_num(o.vol))
        )

    def _rate_blocks(self, curves: Curves) -> Iterator[Block]:
        if self.rates is None:
            return
        screen, parts = self.rates.screen, []
        accrues = any(block.periods.compounded for block in screen.blocks)
        for block in screen.blocks:
            today, strikes = (screens.swaps_of(c, screen, block) for c in (self.curves, curves))
            row, column = np.nonzero(block.real)
            periods, sides = (
                rows_of(block.periods, row),
                np.where(today.strikes >= today.rate, -1.0, 1.0),
            )
            times, values = swap_payments(periods, *curves, strikes.strikes[row, column])
            dates = np.maximum(periods.fixing[:, 0], 1e-6).round(9)
            parts.append(
                (
                    dates,
                    block.owners[row, column],
                    times - dates[:, None],
                    sides[row, column, None] * values,
                    accruing_width(periods, curves[0]),
                )
            )
        for date in np.unique(np.concatenate([part[0] for part in parts])):
            own = [rows_of(part, part[0] == date) for part in parts if date in part[0]]
            reach = max(0.25, *(float(lives.max()) for _, _, lives, *_ in own))
            owners, widths = (np.concatenate([part[n] for part in own]) for n in (1, 4))
            amounts = np.concatenate(
                [restated(values, lives, reach) for _, _, lives, values, _ in own]
            )
            for first in range(0, len(owners), BLOCK):
                rows = slice(first, first + BLOCK)
                claims = Claims(
                    padded(amounts[rows], BLOCK),
                    reach,
                    padded(widths[rows], BLOCK) if accrues else None,
                )
                yield Block(float(date), owners[rows], claims)

    def _future_blocks(self, curves: Curves) -> Iterator[Block]:
        if (o := self.futures) is None:
            return
        for expiry in np.unique(o.quotes.expiry):
            n, every = (
                self.underlyings.listing_for(expiry),
                np.flatnonzero(o.quotes.expiry == expiry),
            )
            delivery = Delivery.of(
                self.underlyings.listings[n], self.underlyings.spreads[n], expiry
            )
            for rows in np.split(every, range(BLOCK, len(every), BLOCK)):
                strikes = padded(o.quotes.strike[rows], BLOCK)
                signs, forwards = (
                    np.where(strikes >= delivery.price, 1.0, -1.0),
                    np.asarray(delivery.forwards(curves[0])),
                )
                yield Block(
                    float(expiry),
                    self.rate_count + rows,
                    FutureOptions(delivery, forwards, strikes, signs),
                )
