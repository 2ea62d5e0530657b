"""The derivative of a fitted model in the market that it was fitted to."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lvjax.calibration.problem import Link, Market, through
from lvjax.numerics.arrays import Floats, padded_size
from lvjax.numerics.runtime import kernel

# Reverse passes that run side by side. Each keeps its own copy of the time loop.
SIDE_BY_SIDE = 16


def _inputs(market: Market) -> Array:
    """The quoted volatilities, then a shift of zero for each of the curve's pillars."""
    return jnp.append(market.vols, jnp.zeros(len(market.curve.times)))


def _moved(market: Market, inputs: Array) -> Market:
    quotes = len(market.vols)
    return Market(inputs[:quotes], market.curve.shifted(inputs[quotes:]))


@kernel()
def _push(stage: Link, market: Market, earlier: Any, jacobian: Any) -> tuple[Array, Array]:
    """A stage's flattened result and its Jacobian, one row an input, from those of the last."""

    def flat(inputs: Array, before: Any) -> Array:
        return jnp.asarray(ravel_pytree(stage(_moved(market, inputs), before))[0])

    inputs = _inputs(market)
    result, linear = jax.linearize(flat, inputs, earlier)
    return result, lax.map(lambda change: linear(*change), (jnp.eye(len(inputs)), jacobian))


@kernel()
def _pull(stages: Sequence[Link], market: Market, gradients: Any) -> Any:
    def flat(inputs: Array) -> Array:
        return jnp.asarray(ravel_pytree(through(stages, _moved(market, inputs)))[0])

    pull = jax.vjp(flat, _inputs(market))[1]
    return lax.map(lambda gradient: pull(gradient)[0], gradients, batch_size=SIDE_BY_SIDE)


class Refit:
    """The derivative of a fitted model, flattened, in the quoted volatilities and the pillars."""

    def __init__(self, stages: Sequence[Link], market: Market) -> None:
        self.quotes, self._stages, self._market = len(market.vols), stages, market

    def pull_back(self, gradients: Floats, simulated: bool) -> Floats:
        """Rows of derivatives in the model, as rows of derivatives in the market.

        Reverse mode is for a few rows, and only if the fit is not `simulated`: there it costs more
        than the whole Jacobian, which is then kept for later books.
        """
        count, inputs = len(gradients), self.quotes + len(self._market.curve.times)
        if simulated or count >= inputs or "_jacobian" in vars(self):
            return gradients @ self._jacobian
        padded = np.pad(gradients, ((0, padded_size(count) - count), (0, 0)))
        return np.asarray(_pull(self._stages, self._market, padded))[:count]

    @functools.cached_property
    def _jacobian(self) -> Floats:
        reached: tuple[Any, Any] = None, None
        for stage in self._stages:
            reached = _push(stage, self._market, *reached)
        return np.asarray(reached[1]).T
