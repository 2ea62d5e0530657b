"""Levenberg-Marquardt as an optax transformation."""

from typing import NamedTuple

import numpy as np
import optax
from jax import Array

from lvjax.numerics import xp
from lvjax.numerics.dense import positive_solve


class _State(NamedTuple):
    point: Array  # the best so far, with its value, gradient and curvature
    value: Array
    gradient: Array
    curvature: Array
    damping: Array
    promised: Array  # the fall in value that the last step's model predicted
    corrected: Array  # whether the last step was the correction of a failed one


def damped_solve(curvature: Array, gradient: Array, damping: Array | float) -> Array:
    """Solve (C + damping * D) x = g, where D is the diagonal of C kept away from zero."""
    return positive_solve(curvature + xp.diag(damping * _scale(curvature)), gradient)


def _scale(curvature: Array) -> Array:
    diagonal = xp.diagonal(curvature)
    return xp.add(diagonal, 1e-3 * diagonal.mean() + 1e-290)


def levenberg_marquardt(
    damping: float = 1e-6, longest_step: float = 1.5, *, correct: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Minimise |r|^2 / 2 by steps of -(J'J + damping * diag(J'J))^-1 J'r.

    `update` takes the extra arguments `value` and `curvature` (J'J). A step is judged by the next
    call: if the value did not fall, that call returns to the best point and tries a shorter step.
    Each iteration therefore costs one Jacobian and nothing more. No parameter moves by more than
    `longest_step` at once.

    A long step along a curved valley lands on its wall. With `correct`, one more step is taken from
    there, which comes down to the floor, and the two are judged as one.
    """

    def init(params: Array) -> _State:
        zero = xp.zeros((), params.dtype)
        flat = xp.zeros_like(params)
        best = params, zero + np.inf, flat, xp.diag(flat)
        return _State(*best, zero + damping, zero + 1, xp.zeros((), bool))

    def update(
        updates: Array, state: _State, params: Array, *, value: Array, curvature: Array, **_: object
    ) -> tuple[Array, _State]:
        better = value < state.value
        gain = xp.minimum((state.value - value) / state.promised, 1.0)
        easing = xp.maximum(0.1, 1 - (2 * gain - 1) ** 3)
        correcting = np.bool_(correct) & ~better & ~state.corrected & xp.isfinite(value)
        change = xp.where(better, easing, xp.where(correcting, 1.0, 10.0))
        # A damping far under the curvature along the failed step would only give that step again.
        failed = params - state.point
        along = failed @ state.curvature @ failed / (failed**2 @ _scale(state.curvature) + 1e-300)
        least = xp.where(better | correcting | ~xp.isfinite(along), 0.0, along)
        weight = xp.clip(xp.maximum(state.damping * change, least), 1e-13, 1e12)
        pairs = list(zip((params, value, updates, curvature), state[:4], strict=True))
        best = [xp.where(better, new, old) for new, old in pairs]
        point, _value, gradient, curvature = (
            xp.where(better | correcting, new, old) for new, old in pairs
        )
        step = -damped_solve(curvature, gradient, weight)
        step *= xp.minimum(1.0, longest_step / (xp.abs(step).max() + 1e-300))
        promised = -step @ gradient - 0.5 * step @ curvature @ step + 1e-300
        promised = xp.where(correcting, state.promised, promised)
        return point + step - params, _State._make([*best, weight, promised, correcting])

    return optax.GradientTransformationExtraArgs(init, update)
