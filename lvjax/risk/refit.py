"""The derivative of a fitted model in the market that it was fitted to."""

import dataclasses
import functools
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Problem, Response, S
from lvjax.numerics.arrays import Floats, flatten, unflatten
from lvjax.numerics.devices import for_small_work

_BUMP = 1e-5  # of a volatility or a rate, for second derivatives


@dataclasses.dataclass(frozen=True)
class Refit(Generic[S]):
    """A fitted model as a function of the market's inputs, near the market as quoted."""

    problem: Problem[S]
    solution: S
    model: Any
    sequential: bool = False

    @functools.cached_property
    def jacobian(self) -> Floats:
        """The derivative of the flattened model, shaped (fields, inputs). It is found once for a fit."""
        return self._response.matrix(self.model, self.problem.market)

    def near(self, changes: Array) -> Any:
        """The model at inputs that differ from the quoted ones by `changes`, which must be zero.

        Its first and second derivatives in them are those of a refit.
        """

        @jax.custom_jvp
        def curvature(_: Array) -> Array:
            return jnp.asarray(self._curvature)

        @curvature.defjvp
        def no_further(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            raise NotImplementedError("model_at has first and second derivatives only.")

        @jax.custom_jvp
        def slopes(_: Array) -> Array:
            return jnp.asarray(self.jacobian)

        @jax.custom_jvp
        def fields(_: Array) -> Array:
            return jnp.asarray(flatten(self.model))

        for function, derivative in ((slopes, curvature), (fields, slopes)):
            function.defjvp(lambda at, by, f=function, d=derivative: (f(*at), d(*at) @ by[0]))
        return unflatten(self.model, fields(changes))

    @functools.cached_property
    def _response(self) -> Response:
        with for_small_work(self.sequential):
            return self.problem.response(self.solution, self.problem.market)

    @functools.cached_property
    def _curvature(self) -> Floats:
        """Differences of the Jacobian, with the solution carried along its own tangent."""
        market = self.problem.market

        def at(bump: Floats) -> Floats:
            moved = {
                k: getattr(self.solution, k) + v @ bump for k, v in self._response.solution.items()
            }
            there = market.moved(bump)
            return self.problem.response(dataclasses.replace(self.solution, **moved), there).matrix(
                self.model, there
            )

        return np.stack([at(h) - at(-h) for h in _BUMP * np.eye(market.inputs)], axis=-1) / (
            2 * _BUMP
        )
