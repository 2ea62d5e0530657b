"""The PDE for one factor of `quasi_gaussian`: x along the nodes, and y along the batch.

The grid widens with the state. Its coordinates are u = x / d and w = sqrt((y + e) / d^2), where
d^2 is e more than the Gaussian y, and e is a quarter of that y at the time `lead`. A Gaussian model
so stays on the layer w = 1, exactly. y has no diffusion, and moves by interpolation between layers.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from lvjax.engines import pde
from lvjax.engines.quasi_gaussian import Cloud, Dynamics
from lvjax.numerics.arrays import Floats

_REACH, _CROWDING = 10.0, 1.5  # deviations
_LAYERS, _HOME, _LOWEST = 11, 3, 0.3  # w is 1 on the layer `_HOME`
_POINTS = -np.cos(np.pi * np.arange(_LAYERS) / (_LAYERS - 1))
_HALF = (1 - _LOWEST) / (1 + _POINTS[_HOME])
_W = 1 + _HALF * (_POINTS - _POINTS[_HOME])
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _LAYERS - 1))


class _Step(NamedTuple):
    """The Gaussian y at the start, the middle and the end of a time step, and its length."""

    y: Array
    span: Array


@dataclasses.dataclass(frozen=True)
class Grid:
    """States are shaped (nodes, layers): values going back, or masses going forward.

    Unless it is `discounted`, it takes plain risk-neutral expectations, as a futures price does.
    """

    nodes: int  # odd, so that one lies on x = 0
    discounted: bool = True

    @functools.cached_property
    def u(self) -> Floats:
        """The nodes."""
        return _CROWDING * np.sinh(math.asinh(_REACH / _CROWDING) * np.linspace(-1, 1, self.nodes))

    def start(self) -> Floats:
        """Today's masses, which are also the weights that read today's value."""
        return np.outer(
            np.arange(self.nodes) == self.nodes // 2, 1.0 * (np.arange(_LAYERS) == _HOME)
        )

    def cloud(self, state: Array, dynamics: Dynamics, time: Array, lead: Array) -> Cloud:
        """The nodes at a time, with these masses."""
        floor = _floor(dynamics, lead)
        square = dynamics.gaussian_y(time[None], dynamics.now)[0, 0, 0] + floor
        x, y = (
            jnp.sqrt(square) * np.repeat(self.u, _LAYERS),
            square * np.tile(_W**2, self.nodes) - floor,
        )
        return Cloud(x[None], y[None, None], state.ravel())

    def positive_part(self, gains: Array) -> Array:
        """max(gains, 0), smoothed, for the nodes of a `cloud` on the last axis."""
        return pde.positive_part(gains.reshape(-1, self.nodes, _LAYERS), 1).reshape(gains.shape)

    def advance(
        self, state: Array, dynamics: Dynamics, times: Array, lead: Array, shocks: None
    ) -> Array:
        """Masses, from the first of `times` to the last. It is the exact adjoint of `roll_back`."""
        return self._march(state, dynamics, times, lead, forward=True)

    def roll_back(self, values: Array, dynamics: Dynamics, times: Array, lead: Array) -> Array:
        """Values, from the last of `times` to the first."""
        return self._march(values, dynamics, times, lead, forward=False)

    def _march(
        self, state: Array, dynamics: Dynamics, times: Array, lead: Array, forward: bool
    ) -> Array:
        own, floor, reversion = (
            dynamics.between(times),
            _floor(dynamics, lead),
            dynamics.mean_reversion[0],
        )
        marks = jnp.stack([times[:-1], 0.5 * (times[:-1] + times[1:]), times[1:]], axis=1)
        ys = dynamics.gaussian_y(marks.ravel(), dynamics.now).reshape(marks.shape)
        u, stencil = self.u[:, None], pde.Stencil.of(jnp.asarray(self.u[:, None]))

        def squared_gain(step: _Step) -> Array:
            return own.gain(own.weights[0] * jnp.sqrt(step.y[1] + floor) * u) ** 2

        def operator(step: _Step) -> pde.Operator:
            squares = step.y + floor
            widening, deviation = 0.5 * jnp.log(squares[2] / squares[0]), jnp.sqrt(squares[1])
            variance = 2 * (widening + reversion * step.span * step.y[1] / squares[1])
            y = squares[1] * _W[None] ** 2 - floor
            drift = y * step.span / deviation - u * (reversion * step.span + widening)
            rate = self.discounted * step.span * deviation * u
            backward = stencil.generator(variance * squared_gain(step), drift, rate)
            return backward.transposed() if forward else backward

        def sideways(step: _Step, late: bool, values: Array) -> Array:
            before, after = (step.y[1], step.y[2]) if late == forward else (step.y[0], step.y[1])
            fade = jnp.exp(-reversion * step.span)
            y = ((before + floor) * _W[None] ** 2 - floor) * fade + squared_gain(step) * (
                after - before * fade
            )
            w = jnp.sqrt(jnp.maximum((y + floor) / (after + floor), 1e-4))
            place = jnp.clip((w - 1) / _HALF + _POINTS[_HOME], -1.0, 1.0)
            series = [jnp.ones_like(place), place]
            while len(series) < _LAYERS:
                series.append(2 * place * series[-1] - series[-2])
            if forward:
                return (jnp.stack(series, axis=1) * values[:, None]).sum(axis=2) @ _TO_SERIES
            return (jnp.stack(series, axis=1) * (values @ _TO_SERIES.T)[..., None]).sum(axis=1)

        steps = _Step(ys, jnp.diff(times)) if forward else _Step(ys[::-1], jnp.diff(times)[::-1])
        return pde.march(state, operator, steps, pde.Scheme(1, True), sideways=sideways)[0]


def _floor(dynamics: Dynamics, lead: Array) -> Array:
    return dynamics.gaussian_y(lead[None])[0, 0, 0] / 4 + 1e-16
