"""Finds and names static arbitrage among option quotes.

Only a position that could be traded counts: bought at the ask and sold at the bid, where a quote
has them, or else beyond the rounding to its tick.
No price is interpolated in a way that the quotes themselves do not bound.
"""

import dataclasses
import itertools

import numpy as np

from lvjax.market.black import option_value
from lvjax.market.quotes import OptionMarket, Quotes, listed
from lvjax.numerics.arrays import Floats, Ints

_ROUNDING = 1e-9  # of the forward


def find_arbitrage(market: OptionMarket, shift: float = 0.0) -> list[str]:
    """A sentence for each negative vertical spread, and each expiry's butterflies and calendars.

    `shift` is what was added to the strikes as they were quoted.
    """
    q = market.quotes
    puts = np.asarray(
        option_value(market.forward, q.strike, q.expiry, np.nan_to_num(market.vol), -1)
    )
    low, high = market.time_value_ranges()
    ranged = ~np.isnan(low)
    puts = np.where(ranged, np.maximum(q.strike - market.forward, 0) + (low + high) / 2, puts)
    half = np.where(ranged, high - low, q.tick / market.scale) / 2
    slices = [_one_a_strike(market, expiry) for expiry in market.expiries]
    quoted, slack = (
        dataclasses.replace(q, strike=q.strike - shift),
        _ROUNDING * market.forward.max(),
    )
    found = [s for index in slices for s in strike_arbitrage(quoted, index, puts, half, slack)]
    k, bid, ask = (x / market.forward for x in (q.strike, puts - half, puts + half))
    for early, late in itertools.pairwise(slices):
        if q.future is not None and q.future[early[0]] != q.future[late[0]]:
            continue
        # A later put is worth at most the chord between its neighbours.
        ceiling = np.interp(k[early], k[late], ask[late], left=np.inf, right=np.inf)
        dear = early[bid[early] > ceiling + _ROUNDING]
        cheap = late[ask[late] < _floor(k[late], k[early], bid[early], ask[early]) - _ROUNDING]
        if (index := np.r_[dear, cheap]).size:
            found.append(
                f"Arbitrage in {q.source}: the calendar spread from expiry {q.expiry[early[0]]:.4g} to "
                f"{q.expiry[late[0]]:.4g} is negative at strike {listed(np.unique(quoted.strike[index]))} "
                f"(row {listed(q.rows[index])})."
            )
    return found


def _floor(at: Floats, k: Floats, bid: Floats, ask: Floats) -> Floats:
    """The least that a convex put price can be: the chords of the strikes on each side, extended."""
    rising = np.r_[0.0, (bid[1:] - ask[:-1]) / np.diff(k)].clip(0)
    falling = np.r_[(ask[1:] - bid[:-1]) / np.diff(k), 1.0].clip(0, 1)
    if butterflies(k, bid, ask, _ROUNDING).size:  # then those chords are at fault themselves
        rising, falling = np.zeros(len(k)), np.ones(len(k))
    gaps = at[:, None] - k
    return np.asarray((bid + gaps * np.where(gaps >= 0, rising, falling)).max(axis=1))


def _one_a_strike(market: OptionMarket, expiry: float) -> Ints:
    """The quotes of one expiry in strike order; of a call and a put, the one out of the money."""
    q = market.quotes
    index = np.flatnonzero(market.used & (q.expiry == expiry))
    index = index[np.argsort((market.sign * (market.forward - q.strike))[index], kind="stable")]
    return index[np.unique(q.strike[index], return_index=True)[1]]


def butterflies(strikes: Floats, bid: Floats, ask: Floats, slack: float) -> Ints:
    """The places among increasing strikes whose bid is above the chord of their neighbours' asks."""
    gaps = np.diff(strikes)
    chord = (ask[:-2] * gaps[1:] + ask[2:] * gaps[:-1]) / (gaps[1:] + gaps[:-1])
    return 1 + np.flatnonzero(bid[1:-1] > chord + slack)


def strike_arbitrage(
    quotes: Quotes, index: Ints, puts: Floats, half: Floats, slack: float
) -> list[str]:
    """Negative spreads and butterflies among the quotes `index`, whose strikes increase.

    `puts` are the quotes as undiscounted puts, by parity, and `half` their half spreads.
    """
    strike, rows, signs = quotes.strike[index], quotes.rows[index], quotes.sign[index]
    bid, ask = (puts - half)[index], (puts + half)[index]
    place = f"Arbitrage in {quotes.source}: at expiry {quotes.expiry[index[0]]:.4g}"

    def cheaper(kind: str, i: np.integer, other: np.integer) -> str:
        by_parity = ", by put-call parity," if signs[i] == (1 if kind == "put" else -1) else ""
        quote = f"the {strike[i]:g} {kind} (row {rows[i]})"
        return f"{place}{by_parity} {quote} is cheaper than the {strike[other]:g}."

    found = [cheaper("put", i + 1, i) for i in np.flatnonzero(ask[1:] < bid[:-1] - slack)]
    found += [
        cheaper("call", i, i + 1)
        for i in np.flatnonzero(bid[1:] - ask[:-1] > np.diff(strike) + slack)
    ]
    if (negative := butterflies(strike, bid, ask, slack / 2)).size:
        found.append(
            f"{place} the butterfly is negative at strike {listed(strike[negative])} "
            f"(row {listed(rows[negative])})."
        )
    return found
