"""How the fit's unbounded parameters give the model's, and what they are expected to be."""

from typing import NamedTuple

import numpy as np
from jax import Array

from lvjax.engines.quasi_gaussian import KNOTS, Dynamics
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real

# Left free, the second mean reversion runs off and the correlation goes to -1.
_FIRST_REVERSION, _REVERSION_GAP, _MOST_CORRELATION = (-0.15, 0.5), (0.05, 1.5), 0.95
USUAL_REVERSIONS = np.array([np.log(0.18 / 0.47), -1.0])  # 0.03, and 0.44 more
_WIDEST = 1.8  # of a shape: left free, a far knot that few paths reach runs off
_LEVEL = (
    np.exp(-0.5 * KNOTS**2) * np.gradient(KNOTS) / (np.exp(-0.5 * KNOTS**2) @ np.gradient(KNOTS))
)


def _within(bounds: tuple[float, float], x: Real) -> Array:
    return bounds[0] + (bounds[1] - bounds[0]) * (0.5 + 0.5 * xp.tanh(x / 2))


class Parameters(NamedTuple):
    """A row of a `table` holds an expiry's log volatility at each knot and, with two factors, the log
    of the second's ratio to the first and the logit of their correlation."""

    expiries: Floats
    benchmark: float
    given_reversion: Floats | None

    def dynamics(self, table: Array | Floats, reversions: Array | Floats) -> Dynamics:
        """For a table, and the logits of the first mean reversion and of the gap to the second."""
        logs, level = table[:, : len(KNOTS)], table[:, : len(KNOTS)] @ _LEVEL
        volatility, correlation, reversion = (
            xp.exp(level)[:, None],
            0 * level,
            _within(_FIRST_REVERSION, reversions[:1]),
        )
        if len(reversions) == 2:
            volatility = xp.concatenate([volatility, volatility * xp.exp(table[:, -2:-1])], axis=1)
            correlation = _MOST_CORRELATION * xp.tanh(table[:, -1])
            reversion = xp.concatenate(
                [reversion, reversion + _within(_REVERSION_GAP, reversions[1:])]
            )
        reversion = reversion if self.given_reversion is None else xp.asarray(self.given_reversion)
        return Dynamics(
            xp.asarray(self.expiries),
            volatility,
            _WIDEST * xp.tanh((logs - level[:, None]) / _WIDEST),
            correlation,
            reversion,
            self.benchmark,
        )


def penalties(width: int, smoothing: float) -> tuple[Floats, Floats]:
    """Rows on one expiry's parameters, and on their change from the last. 1 is 1 bp on one quote."""
    knots = np.eye(len(KNOTS), width)
    slopes = np.diff(knots, axis=0) / np.diff(KNOTS)[:, None]
    own = np.r_[
        np.diff(slopes, axis=0),
        0.3 * np.abs(KNOTS[1:] + KNOTS[:-1]).clip(1)[:, None] / 2 * slopes,
        np.eye(width)[len(KNOTS) :] * 0.5,
    ]
    changes = np.r_[slopes, 0.5 * (_LEVEL @ knots)[None], 2 * np.eye(width)[len(KNOTS) :]]
    return smoothing * own, smoothing * changes
