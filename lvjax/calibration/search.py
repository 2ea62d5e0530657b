"""Runs a search from Python, and differentiates the optimum that it finds."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.numerics import least_squares, xp
from lvjax.numerics.arrays import Floats, flatten, padded, unflatten
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import (
    FullHessian,
    Objective,
    Quadratic,
    Residuals,
    Search,
    Tolerance,
    begin,
    method_for,
    optimum_change,
)

T = TypeVar("T")
# A second derivative is a central difference, over this step, of a first that is compiled already.
_STEP = 1e-5

with_jacobian = kernel("function")(least_squares.with_jacobian)
_quadratic_at = kernel("objective")(least_squares.quadratic_at)
_advance = kernel("objective", "method")(least_squares.advance)
_compiled_step = kernel("method", effort="set-up")(least_squares.step)


def minimise(
    model_at: Callable[[Floats], Quadratic], start: Floats, controls: Controls, stage: str,
    tolerance: Tolerance, rough: float = 0.0,
) -> Search:  # fmt: skip
    """Minimise an objective that the host puts together, such as a sum over expiries.

    A simulated objective has tiny kinks, among which no step reaches the tolerance. After a step
    that gains less than one of the length `rough` would, that length is enough.
    """
    method, stalled = controls.method, False
    step = least_squares.step if method.takes_curvature else _compiled_step
    search = begin(xp.asarray(start), method)
    while search.iterations < controls.most_iterations and not search.converged:
        controls.progress(stage, int(search.iterations), None)
        enough = tolerance._replace(resolution=max(tolerance.resolution, rough * stalled))
        with np.errstate(
            all="ignore"
        ):  # a step too far gives values that are not finite, and is undone
            before, search = (
                search.value,
                step(search, model_at(np.asarray(search.point)), method, enough),
            )
            stalled = method.takes_curvature and bool(before - search.value < 0.5 * rough**2)
    return search


def minimise_residuals(
    residuals: Residuals, data: object, start: Floats, controls: Controls, stage: str,
    resolution: float, polish: int = 0, newton_from: int | None = None,
) -> Search:  # fmt: skip
    """Minimise |residuals(x, data)|^2 / 2, for residuals that are one kernel.

    `polish` more iterations follow convergence. Where large residuals remain, Gauss-Newton steps
    close in only linearly, and a refit to a bumped quote would show where they stopped.
    From the iteration `newton_from`, Levenberg-Marquardt gives way to damped Newton steps.
    """
    method, limit, tolerance = controls.method, controls.most_iterations, Tolerance(resolution)
    objective: Objective = residuals

    def advanced(s: Search) -> Search:
        if not method.takes_curvature:  # its line search must evaluate the residuals itself
            until = min(int(1.5 * s.iterations) + 1, limit)
            return _advance(objective, data, s, method, until, tolerance)
        with np.errstate(all="ignore"):
            return least_squares.step(s, _quadratic_at(objective, s.point, data), method, tolerance)

    search = begin(xp.asarray(start), method)
    while search.iterations < limit and not search.converged:
        controls.progress(stage, int(search.iterations), None)
        if search.iterations == newton_from and method.takes_curvature:
            objective, method = FullHessian(residuals), method_for("correcting")
            search = begin(search.best, method)._replace(iterations=search.iterations)
            tolerance = tolerance._replace(share=0.0)
        search = advanced(search)
    for _ in range(min(polish, limit - int(search.iterations)) * bool(search.converged)):
        further = advanced(search._replace(converged=~search.converged))
        search = further if further.converged else search
    return search


def optimum_slopes(
    residuals: Residuals,
    optimum: Floats,
    fixed: object,
    moving: T,
    room: int,
    count: int | None = None,
    block: int = 8,
) -> T:
    """The derivative of the optimum of r = residuals(x, (fixed, moving)), in each array of `moving`.

    The gradient J'r is zero there, so dx = -H^-1 (J'dr + dJ'r). One compiled reverse pass gives all
    of it: dJ'r by differences along x with r held, and J'dr from J's columns. Keeping J'J apart
    keeps H exact in the directions that the quotes barely fix. `room` is at least the number of
    residuals. Each result has a first axis for the first `count` parameters; the rest are padding.
    """

    def passes(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        weights = np.broadcast_to(padded(weights.T, room, fill=False).T, (len(points), room))
        rows = (
            np.arange(len(points) + -len(points) % block)
            .clip(max=len(points) - 1)
            .reshape(-1, block)
        )
        parts = list(
            map_over_cores(lambda r: _pulled(residuals, points[r], weights[r], fixed, moving), rows)
        )
        values, gradients = (
            np.concatenate([flatten(part[n], 1) for part in parts]) for n in (0, 1)
        )
        return values[: len(points)], gradients[: len(points)]

    count, size = count or len(optimum), len(optimum)
    errors = passes(optimum[None], np.zeros((1, 1)))[0]
    moved = passes(optimum + np.kron(np.eye(count, size), [[_STEP], [-_STEP]]), errors)
    columns, second = ((x[::2] - x[1::2]) / (2 * _STEP) for x in moved)
    first = passes(np.tile(optimum, (count, 1)), columns)[1]
    hessian, push = columns @ columns.T + second[:, :count], (first + second)[:, size:]
    return unflatten(moving, optimum_change(hessian, push))


@kernel("residuals", per_core=True)
def _pulled(
    residuals: Residuals, points: Floats, weights: Floats, fixed: object, moving: T
) -> tuple[Array, tuple[Array, T]]:
    """The residuals at each point, and the gradient of their weighted sum."""

    def one(x: Array, own: Array) -> tuple[Array, tuple[Array, T]]:
        values, pull = jax.vjp(lambda y, m: residuals(y, (fixed, m)), x, moving)
        return values, pull(own[: len(values)])

    return jax.vmap(one)(xp.asarray(points), xp.asarray(weights))
