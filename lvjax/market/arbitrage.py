"""Finds and names static arbitrage among option quotes."""

import dataclasses
import itertools

import numpy as np
from numpy.typing import NDArray

from lvjax.market.black import black_price
from lvjax.market.quotes import OptionMarket, Quotes, listed
from lvjax.numerics.arrays import Floats

_ROUNDING = 1e-9  # of the forward


def find_arbitrage(market: OptionMarket, shift: float = 0.0) -> list[str]:
    """A sentence for each negative vertical spread, and each expiry's butterflies and calendars.

    `shift` is what was added to the strikes as they were quoted.
    """
    q = market.quotes
    puts = np.asarray(
        black_price(market.forward, q.strike, q.expiry, np.nan_to_num(market.vol), -1)
    )
    slices = [_one_a_strike(market, expiry) for expiry in market.expiries]
    quoted = dataclasses.replace(q, strike=q.strike - shift)
    slack = _ROUNDING * market.forward.max()
    found = [
        sentence for index in slices for sentence in strike_arbitrage(quoted, index, puts, slack)
    ]
    k, variance = np.log(q.strike / market.forward), market.vol**2 * q.expiry
    for early, late in itertools.pairwise(slices):
        ceiling = np.interp(k[early], k[late], variance[late], left=np.inf, right=np.inf)
        floor = np.interp(k[late], k[early], variance[early], left=0, right=0)
        high, low = early[variance[early] > ceiling + 1e-12], late[variance[late] < floor - 1e-12]
        if high.size or low.size:
            strikes = np.unique(q.strike[np.r_[high, low]])
            found.append(
                f"Arbitrage in {q.source}: the calendar spread from expiry {q.expiry[early[0]]:.4g} to "
                f"{q.expiry[late[0]]:.4g} is negative at strike {listed(strikes)} "
                f"(row {listed(q.rows[np.r_[high, low]])})."
            )
    return found


def _one_a_strike(market: OptionMarket, expiry: float) -> NDArray[np.int_]:
    """The quotes of one expiry in strike order; of a call and a put, the one out of the money."""
    q = market.quotes
    index = np.flatnonzero(market.used & (q.expiry == expiry))
    index = index[np.argsort((market.sign * (market.forward - q.strike))[index], kind="stable")]
    return index[np.unique(q.strike[index], return_index=True)[1]]


def strike_arbitrage(
    quotes: Quotes, index: NDArray[np.int_], puts: Floats, slack: float
) -> list[str]:
    """Negative spreads and butterflies among the quotes `index`, whose strikes increase."""
    strike, rows, put = quotes.strike[index], quotes.rows[index], puts[index]
    place, gaps = (
        f"Arbitrage in {quotes.source}: at expiry {quotes.expiry[index[0]]:.4g}",
        np.diff(strike),
    )
    found = [
        f"{place} the {strike[i + 1]:g} put (row {rows[i + 1]}) is cheaper than the {strike[i]:g}."
        for i in np.flatnonzero(np.diff(put) < -slack)
    ] + [
        f"{place} the {strike[i]:g} call (row {rows[i]}) is cheaper than the {strike[i + 1]:g}."
        for i in np.flatnonzero(np.diff(put) > gaps + slack)
    ]
    negative = 1 + np.flatnonzero(np.diff(np.diff(put) / gaps) * gaps[1:] < -slack)
    if negative.size:
        found.append(
            f"{place} the butterfly is negative at strike {listed(strike[negative])} "
            f"(row {listed(rows[negative])})."
        )
    return found
