"""Carries risk from the curves' zero rates back to the swap rates that they were built from."""

from collections.abc import Mapping

import numpy as np

from lvjax.calibration.problem import Market
from lvjax.market.curve import ParRates
from lvjax.numerics.arrays import Floats

_STEP = 1e-5


def zero_rate_slopes(market: Market, quoted: Mapping[str, ParRates]) -> Floats:
    """The derivative of the market's zero rates in its par rates, which are in their files' order.

    `quoted` holds the swaps behind `curve` and `forward_curve`. Where a curve has none, its own zero
    rates stand in. The bootstrap makes each swap worth nothing, so this is the inverse of how the
    swap rates move.
    """

    def rates(moved: Market) -> Floats:
        found = []
        for key in ("curve", "forward_curve"):
            if (own := getattr(moved, key)) is not None and key in quoted:
                discounting = moved.curve if quoted[key].projects else own
                found.append(quoted[key].periods.swap_rate(discounting, own))
            elif own is not None:
                found.append(own.zero_rates)
        return np.concatenate(found)

    steps = _STEP * np.eye(market.inputs)[len(market.vols) :]
    slopes = np.transpose([rates(market.moved(h)) - rates(market.moved(-h)) for h in steps])
    return np.linalg.inv(slopes / (2 * _STEP))
