"""Option quotes: as they were given, and turned into prices and volatilities."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jax import Array
from numpy.typing import NDArray

from lvjax.errors import InputError
from lvjax.market.black import implied_vol, option_value
from lvjax.market.periods import Periods
from lvjax.market.rates import BLACK
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, Real


@dataclasses.dataclass(frozen=True)
class Quotes:
    """One entry a row of the file. `kind` names the column that `value` came from.

    For the kind `bid` the value is the mid; elsewhere `bid` and `ask` are NaN. `sign` is +1 for
    a call, -1 for a put and 0 where the row does not say.
    """

    source: str
    rows: Ints
    expiry: Floats
    strike: Floats
    sign: Floats
    kind: NDArray[np.str_]
    value: Floats
    bid: Floats
    ask: Floats
    american: Flags
    delta: Floats | None = None  # of the rows that give one in place of a strike; else NaN
    future: Ints | None = None  # which of several futures each row is on
    tick: float = 0.0  # that prices are rounded to
    rounded_up: bool = False

    @property
    def ranges(self) -> tuple[Floats, Floats]:
        """The least and the most that each quote says its price is; NaN for an exact one."""
        rounded = np.where(~self.in_vol & (self.tick * self.value > 0), self.value, np.nan)
        high = rounded + (0.0 if self.rounded_up else self.tick / 2)
        spread = ~np.isnan(self.ask)
        return np.where(spread, self.bid, high - self.tick), np.where(spread, self.ask, high)

    def strikes_at(self, forward: Real, vols: Floats) -> Floats:
        """The strikes. Those of quotes by delta follow the forward and the Black volatilities."""
        if self.delta is None:
            return self.strike
        from scipy.special import ndtri

        deviation = vols * np.sqrt(self.expiry)
        found = forward * np.exp(deviation * (deviation / 2 - self.sign * ndtri(self.delta)))
        return np.where(np.isnan(self.delta), self.strike, found)

    @property
    def in_vol(self) -> Flags:
        """Which quotes are volatilities rather than prices."""
        return np.isin(self.kind, ("vol", "normal_vol"))

    def name(self, index: int | np.integer) -> str:
        """How a message refers to one quote."""
        terms = f"expiry {self.expiry[index]:.4g}, strike {self.strike[index]:g}"
        return f"row {self.rows[index]} ({terms})"


@dataclasses.dataclass(frozen=True)
class OptionMarket:
    """Quotes as European options.

    A price in the quotes' units is scale * (undiscounted Black price) + premium, where `premium`
    is the value of early exercise. Quotes that are not `used` have a `vol` of NaN. One that only
    says `at_most` what its time value is has the `vol` of half of that.
    """

    quotes: Quotes
    forward: Floats
    scale: Floats
    sign: Floats
    premium: Floats
    price: Floats
    vol: Floats
    warnings: tuple[str, ...]
    at_most: Flags

    @property
    def used(self) -> Flags:
        """Which quotes the fit takes."""
        return ~np.isnan(self.vol)

    @property
    def expiries(self) -> Floats:
        """The distinct expiries of the quotes that are used."""
        return np.unique(self.quotes.expiry[self.used])

    @property
    def quoted_vols(self) -> Floats:
        """Each quote's volatility in its own convention; Black where a price was quoted."""
        own = np.where(self.quotes.in_vol, self.quotes.value, self.vol)
        return np.where(self.used, own, 0.0)

    def price_at(self, vol: Real) -> Floats:
        """Prices in the quotes' units at Black volatilities `vol`."""
        q = self.quotes
        value = option_value(self.forward, q.strike, q.expiry, vol, self.sign)
        return np.asarray(self.scale * np.asarray(value) + self.premium)

    def vol_at(self, price: Floats) -> Floats:
        """Black volatilities of prices in the quotes' units; NaN outside the price's bounds."""
        return _vols(self.quotes, (price - self.premium) / self.scale, self.forward, self.sign)

    def time_value_ranges(self) -> tuple[Floats, Floats]:
        """`Quotes.ranges` as undiscounted European time values, which are not negative."""
        intrinsic = np.maximum(self.sign * (self.forward - self.quotes.strike), 0)
        low, high = ((x - self.premium) / self.scale - intrinsic for x in self.quotes.ranges)
        return np.where(self.at_most, 0.0, low.clip(0)), high.clip(0)

    def vega(self) -> Floats:
        """d price / d vol of each quote; NaN where it is not used."""
        terms = self.forward, self.quotes.strike, self.quotes.expiry, self.vol
        return np.asarray(self.scale * np.asarray(BLACK.vega(*terms)))

    def by_expiry(self, width: int | None = None) -> tuple[Ints, Flags]:
        """The used quotes' indices, one padded row an expiry in strike order, and which are real."""
        order = np.argsort(self.quotes.strike, kind="stable")
        groups = [order[(self.used & (self.quotes.expiry == t))[order]] for t in self.expiries]
        width = width or max(map(len, groups))
        index = np.array([np.pad(group, (0, width - len(group)), "edge") for group in groups])
        return index, np.arange(width) < np.array([len(group) for group in groups])[:, None]

    def spread_weights(self) -> Floats:
        """The median bid-ask spread over each quote's own, at most 3; 1 where there is none."""
        spread = np.where(self.used, self.quotes.ask - self.quotes.bid, np.nan)
        if not (spread > 0).any():
            return np.ones(len(spread))
        typical = np.median(spread[spread > 0])
        return np.where(np.isnan(spread), 1.0, typical / np.fmax(spread, typical / 3))


def black_vols(vols: Real, normal: Flags | None, forward: Real, strike: Real, t: Real) -> Array:
    """Differentiable Black volatilities from quoted ones, of which those flagged are normal."""
    if normal is None:
        return xp.asarray(vols)
    sign = xp.where(strike >= forward, 1.0, -1.0)
    price = option_value(forward, strike, t, xp.where(normal, vols, 0.0), sign, normal=True)
    return xp.where(normal, implied_vol(price, forward, strike, t, sign), vols)


def as_european(
    quotes: Quotes,
    forward: Floats,
    discount: Floats,
    premium: Floats | None = None,
    as_ranges: bool = False,
) -> OptionMarket:
    """Find each quote's price and Black volatility, setting aside those that have none.

    Read `as_ranges`, a quote is kept if any price in its range has a volatility.
    """
    q, premium = quotes, np.zeros(len(forward)) if premium is None else premium
    sign = np.where(q.sign == 0, np.where(q.strike >= forward, 1.0, -1.0), q.sign)
    scale = np.where(q.kind == "forward_price", 1.0, discount)
    value = (q.value - premium) / scale
    for kind in ("vol", "normal_vol"):
        if (chosen := q.kind == kind).any():
            vols = np.where(chosen, q.value, 0.0)
            priced = option_value(forward, q.strike, q.expiry, vols, sign, kind != "vol")
            value = np.where(chosen, priced, value)
    vol = q.value if (q.kind == "vol").all() else _vols(q, value, forward, sign)
    vol = np.where(q.kind == "vol", q.value, vol)
    price = np.where(q.in_vol, scale * value + premium, q.value)
    floor = scale * np.maximum(sign * (forward - q.strike), 0) + premium
    cap = scale * np.where(sign > 0, forward, q.strike) + premium
    (low, high), noise = q.ranges, 1e-9 * forward
    at_most = as_ranges & (low <= floor + noise) & (high > floor + noise) & (high < cap)
    if at_most.any():
        vol = np.where(
            at_most, _vols(q, ((floor + high) / 2 - premium) / scale, forward, sign), vol
        )
    no_bid, warnings = (q.bid == 0) & ~at_most, []
    for i in np.flatnonzero(~(vol > 0) & ~no_bid):
        bound = f"is not above its intrinsic value of {floor[i]:.6g}"
        if price[i] >= cap[i]:
            bound = f"is not under its upper bound of {cap[i]:.6g}"
        elif price[i] == 0:
            bound = "or cabinet says only that it is nearly worthless"
        warnings.append(f"{q.source}, {q.name(i)} is set aside: its price {price[i]:.6g} {bound}.")
    if no_bid.any():
        warnings.append(f"{q.source}: rows {listed(q.rows[no_bid])} have no bid and are set aside.")
    vol = np.where((vol > 0) & ~no_bid, vol, np.nan)
    if np.isnan(vol).all():
        raise InputError(
            f"{warnings[0]} No usable quote is left. Check the underlying's price and the units."
        )
    return OptionMarket(q, forward, scale, sign, premium, price, vol, tuple(warnings), at_most)


def parity_forward(quotes: Quotes, discount: Floats, rows: Flags) -> float | None:
    """K + (call - put) / discount, the median over the five pairs of `rows` nearest the money."""
    scale = np.where(quotes.kind == "forward_price", 1.0, discount)
    sides: dict[tuple[float, float], dict[float, float]] = {}
    for i in np.flatnonzero(rows & ~quotes.in_vol & (quotes.bid != 0)):
        pair = sides.setdefault((quotes.expiry[i], quotes.strike[i]), {})
        pair[quotes.sign[i]] = quotes.value[i] / scale[i]
    gaps = [(p[1] - p[-1], strike) for (_, strike), p in sides.items() if len(p) == 2]
    nearest = sorted(gaps, key=lambda gap: abs(gap[0]))[:5]
    return float(np.median([gap + strike for gap, strike in nearest])) if nearest else None


def listed(values: Iterable[float]) -> str:
    """Numbers for a sentence: '1, 2 and 3'."""
    *most, last = (f"{value:.7g}" for value in values)
    return f"{', '.join(most)} and {last}" if most else last


def _vols(quotes: Quotes, value: Floats, forward: Floats, sign: Floats) -> Floats:
    floor = np.maximum(sign * (forward - quotes.strike), 0)
    ceiling = np.minimum(forward, quotes.strike) * (1 - 1e-12)
    possible = (value - floor >= -1e-12 * forward) & (value - floor < ceiling)
    value = np.where(possible, np.maximum(value, floor), floor)
    vol = implied_vol(value, forward, quotes.strike, quotes.expiry, sign)
    return np.where(possible, vol, np.nan)


@dataclasses.dataclass(frozen=True)
class CapQuotes:
    """Spot-starting caps, each on the first `counts` of the `periods`.

    A term rate's first period has already fixed, and is not among them.
    """

    source: str
    rows: Ints
    counts: Ints
    tenors: Floats
    strikes: Floats
    vols: Floats
    periods: Periods

    @property
    def fixings(self) -> Floats:
        """The time over which each caplet of the longest cap gathers its variance."""
        return np.asarray(self.periods.variance_times())

    @property
    def maturities(self) -> Floats:
        """When each cap ends."""
        return np.asarray(self.periods.end[self.counts - 1])

    def name(self, index: int | np.integer) -> str:
        """How a message refers to one cap."""
        return f"row {self.rows[index]} ({self.tenors[index]:g}Y, strike {self.strikes[index]:g})"
