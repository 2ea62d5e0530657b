"""A check of an estimated volatility against the moves of the rate that it was estimated from."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np


def volatility_doubt(
    volatility: float, rates: Sequence[Mapping[str, Any]], power: float = 0.0
) -> str | None:
    """A warning if the filtered rate moves much more or less than the `volatility` says it should.

    `rates` are the rows of a fit's table of that name, and shocks are scaled by rate^`power`. The
    cross-section of yields also bears on the estimate, through convexity, and can outweigh history.
    """
    days = [
        date.fromisoformat(row["date"]) if isinstance(row["date"], str) else row["date"]
        for row in rates
    ]
    steps = np.diff([day.toordinal() / 365 if isinstance(day, date) else day for day in days])
    levels = np.array([row["filtered"] for row in rates])
    realised = float(np.std(np.diff(levels) / np.sqrt(steps) / levels[:-1].clip(1e-6) ** power))
    # A fifth either way, and three standard errors of a sample deviation, is no disagreement.
    if abs(np.log(max(realised, 1e-12) / volatility)) < max(0.2, 3 / np.sqrt(2 * len(steps))):
        return None
    return (
        f"The estimated volatility is {1e4 * volatility:.0f} bp, but the filtered rate itself moves "
        f"{1e4 * realised:.0f} bp a year. The estimate also fits the curve's shape; do not take it "
        "as the history's volatility."
    )
