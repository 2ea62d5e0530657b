"""Curves that come as objects, an `lvjax.Curve` or QuantLib's, as the table that a job names."""

from datetime import date
from typing import Any

import numpy as np

from lvjax.market.curve import Curve
from lvjax.market.units import Scaled
from lvjax.numerics.arrays import Floats

_LONGEST_DAYS = 36500
_TOLERANCE = 5e-7  # in a discount factor
_SETTLEMENT_DAYS = 7


def as_table(curve: object, today: date | None) -> dict[str, Any] | None:
    """The columns that give this curve; None if it is no curve object. Raises ValueError."""
    if hasattr(curve, "referenceDate"):
        curve = _from_quantlib(curve, today)
    if not isinstance(curve, Curve):
        return None
    times, rates = np.asarray(curve.times), np.asarray(curve.zero_rates)
    if curve.log_linear:
        return {"time": times, "discount": np.exp(-rates * times)}
    return {"time": times, "zero_rate": [Scaled(rate) for rate in rates]}


def _from_quantlib(curve: Any, today: date | None) -> Curve:
    """The curve as seen from `today`, on as few pillars as give its weekly discount factors."""
    reference = curve.referenceDate()
    gone = (today - reference.to_date()).days if today else 0
    if not -_SETTLEMENT_DAYS <= gone <= _SETTLEMENT_DAYS:
        raise ValueError(
            f"the QuantLib curve is dated {reference.to_date()}, but valuation_date is {today}. "
            "Build it for that day, or move it there with ImpliedTermStructure."
        )
    end = type(reference).maxDate() if curve.allowsExtrapolation() else curve.maxDate()
    last = min(end - reference - gone, _LONGEST_DAYS)
    nodes = {day - reference - gone for day in getattr(curve, "dates", tuple)()}
    nodes |= {curve.maxDate() - reference - gone}
    days = np.array(sorted(d for d in {*range(1, last, 7), last, *nodes} if 0 < d <= last))

    def log_discount(day: int) -> float:
        """Between today and a later settlement, the curve's first overnight rate applies."""
        if day + gone < 0:
            return float((day + gone) * np.log(curve.discount(reference + 1)))
        return float(np.log(curve.discount(reference + int(day + gone))))

    times = days / 365
    rates = (log_discount(0) - np.array([log_discount(day) for day in days])) / times
    own = np.isin(days, list(nodes))
    forms = (_thinned(times, rates, own, log_linear) for log_linear in (True, False))
    return min(forms, key=lambda form: len(form.times))


def _thinned(times: Floats, rates: Floats, own: Any, log_linear: bool) -> Curve:
    """Start from the curve's `own` nodes, and add the worst point between each two until it fits."""
    kept = own.copy()
    kept[0] |= not kept.any()
    while True:
        curve = Curve(times[kept], rates[kept], log_linear)
        misses = np.abs(np.asarray(curve.discount(times)) - np.exp(-rates * times))
        if misses.max() < _TOLERANCE:
            return curve
        for span in np.split(np.arange(len(times)), np.flatnonzero(kept)):
            if span.size and misses[span].max() >= _TOLERANCE:
                kept[span[misses[span].argmax()]] = True
