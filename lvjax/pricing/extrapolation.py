"""Says when a price rests on extrapolation rather than on quotes."""

import numpy as np
from jax import Array

from lvjax.numerics.arrays import Floats
from lvjax.pricing.batch import Note


def extrapolation(
    expiry: float,
    moneyness: float,
    expiries: Array | Floats,
    edges: Array | Floats,
    deviations: Array | Floats,
) -> Note:
    """A note that warns if an option lies outside the quotes.

    `edges` are each quoted expiry's lowest and highest moneyness, and `deviations` its
    at-the-money deviation in the same unit. Half a deviation beyond an edge still counts as in.
    """
    if expiry <= 0:
        return Note()
    if expiry < 0.5 * expiries[0] or expiry > 1.05 * expiries[-1]:
        quoted = f"{expiries[0]:.4g} to {expiries[-1]:.4g}"
        return Note(
            f"the price is extrapolated: expiry {expiry:.4g} is outside the quoted {quoted}."
        )
    low, high, deviation = (np.interp(expiry, expiries, y) for y in (*edges.T, deviations))
    if not low - deviation / 2 <= moneyness <= high + deviation / 2:
        return Note("the price is extrapolated: the strike is far outside the quoted strikes.")
    return Note()
