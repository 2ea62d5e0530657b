"""The one least-squares driver: a search that any optax optimiser moves, a step at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats
from lvjax.numerics.dense import inverse, one_at_a_time
from lvjax.numerics.levenberg import damped_solve, levenberg_marquardt

# residuals(x, data), where the data is any pytree.
Residuals = Callable[[Array, Any], Array]
_PATIENCE = 50
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Method:
    """An optax optimiser. One that `takes_curvature` is given J'J; any other runs in coordinates
    whitened at the start. The cache knows it by its `lasting_name`, which a user's own lacks."""

    optimizer: optax.GradientTransformationExtraArgs
    takes_curvature: bool
    iterations: int  # the default limit
    lasting_name: str | None = None


@functools.cache
def method_for(optimizer: str | optax.GradientTransformation) -> Method:
    """The method for `levenberg-marquardt`, `lbfgs`, `adam` or any optax transformation.

    `correcting` is the first of them for curved valleys: it corrects a failed step before giving it up.
    """
    if optimizer in ("levenberg-marquardt", "correcting"):
        return Method(
            levenberg_marquardt(correct=optimizer == "correcting"), True, 200, str(optimizer)
        )
    if optimizer == "lbfgs":
        return Method(optax.lbfgs(memory_size=30), False, 1000, "lbfgs")
    if optimizer == "adam":
        adam = optax.adam(optax.exponential_decay(0.05, 1000, 0.1), b1=0.8, b2=0.99)
        return Method(optax.with_extra_args_support(adam), False, 3000, "adam")
    return Method(optax.with_extra_args_support(optimizer), False, 3000)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Stands in for residuals: `loss(x, data)` is minus a log likelihood, minimised by Newton steps."""

    loss: Residuals


@dataclasses.dataclass(frozen=True)
class FullHessian:
    """Residuals to be minimised by Newton steps, where J'J misses the curvature that matters."""

    residuals: Residuals


Objective = Residuals | Likelihood | FullHessian


class Quadratic(NamedTuple):
    """An objective at one point: its value, its gradient, and a curvature that is never negative."""

    value: Array
    gradient: Array
    curvature: Array

    @classmethod
    def of(cls, errors: Array | Floats, jacobian: Array | Floats) -> "Quadratic":
        """Gauss and Newton's model of |errors|^2 / 2."""
        return cls._make((0.5 * errors @ errors, errors @ jacobian, jacobian.T @ jacobian))


def value_of(objective: Objective, x: Array, data: object) -> Array:
    """Half the sum of the squared residuals, or the loss."""
    if isinstance(objective, Likelihood):
        return objective.loss(x, data)
    residuals = objective.residuals if isinstance(objective, FullHessian) else objective
    return 0.5 * jnp.sum(residuals(x, data) ** 2)


def with_jacobian(function: Residuals, x: Array, data: object) -> tuple[Array, Array]:
    """function(x, data), and its Jacobian in x by forward mode."""
    jacobian, values = jax.jacfwd(lambda point: (function(point, data),) * 2, has_aux=True)(x)
    return values, jacobian


def quadratic_at(objective: Objective, x: Array, data: object) -> Quadratic:
    """The model of the objective at x."""
    if not isinstance(objective, Likelihood | FullHessian):
        return Quadratic.of(*with_jacobian(objective, x, data))

    def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(value_of, 1)(objective, point, data)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + 1e-12)
    scales = jnp.outer(scale, scale)
    return Quadratic(value, gradient, one_at_a_time(_absolute, hessian / scales) * scales)


def _absolute(matrix: Array) -> Array:
    sizes, axes = jnp.linalg.eigh(matrix)
    return jnp.asarray((axes * jnp.abs(sizes)[None]) @ axes.T)


class Tolerance(NamedTuple):
    """A search has converged when a Gauss-Newton step would move the residuals by less than
    `resolution` plus a share of their length. A problem with no single optimum may also stop once
    50 iterations gain less than the share `least_gain` of the value."""

    resolution: float
    least_gain: float = 0.0
    share: float = 1e-4  # 0 suits Newton steps, which close in fast


class Search(NamedTuple):
    """A minimisation under way. `best`, `value` and `curvature` are of the best point so far."""

    best: Array
    value: Array
    curvature: Array
    converged: Array
    iterations: Array
    origin: Array  # parameters = origin + basis @ position
    basis: Array
    unit: Array  # the optimiser sees the objective divided by this
    position: Array
    optimizer_state: optax.OptState
    milestone: Array  # the best value when the present `_PATIENCE` iterations began

    @property
    def point(self) -> Array:
        """The parameters to evaluate next."""
        return self.origin + self.basis @ self.position


def begin(start: Array, method: Method) -> Search:
    """A search that has not yet evaluated anything."""
    zeros, eye, one = xp.zeros_like(start), xp.eye(start.size), xp.ones(())
    flags = xp.zeros((), bool), xp.zeros((), int)
    # A weakly typed number in the optimiser's state would change its type in a compiled loop.
    state = jax.tree.map(lambda x: xp.asarray(x, x.dtype), method.optimizer.init(zeros))
    return Search(start, one * np.inf, eye, *flags, start, eye, one, zeros, state, one * np.inf)


def step(
    s: Search, model: Quadratic, method: Method, tolerance: Tolerance,
    value_at: Callable[[Array], Array] | None = None,
) -> Search:  # fmt: skip
    """Judge `s.point` by the objective's `model` there, and let the optimiser choose the next.

    The test of convergence is the same for every optimiser. One that searches along a line does so
    on `value_at`, or without that on the model.
    """
    point, usable = s.point, xp.isfinite(model.value + model.curvature.sum())
    value, gradient = xp.where(usable, model.value, np.inf), model.gradient
    curvature = xp.where(usable, model.curvature, xp.eye(point.size))
    gainable = gradient @ damped_solve(curvature, gradient, 1e-12)
    converged = usable & (gainable <= tolerance.resolution**2 + 2 * tolerance.share**2 * value)
    converged &= value <= s.value + 1e-3 * xp.abs(value)
    keep = converged | (value < s.value)
    basis, unit = s.basis, s.unit
    if not method.takes_curvature:
        first = s.iterations == 0
        unit = jnp.where(first, gainable + 1e-300, unit)
        basis = jnp.where(first, _whitening(curvature) * jnp.sqrt(unit), basis)

    def along(position: Array) -> Array:
        x = s.origin + basis @ position
        modelled = value + (gradient + 0.5 * curvature @ (x - point)) @ (x - point)
        return (modelled if value_at is None else value_at(x)) / unit

    slope = gradient @ basis / unit
    # Line searches refuse an argument that they do not know.
    extra = {"curvature": curvature} if method.takes_curvature else {"value_fn": along}
    move, state = method.optimizer.update(
        slope, s.optimizer_state, s.position, value=value / unit, grad=slope, **extra
    )
    best, least, bend = (
        xp.where(keep, new, old) for new, old in zip((point, value, curvature), s[:3], strict=True)
    )
    due = s.iterations % _PATIENCE == 0
    converged |= due & (xp.abs(s.milestone - least) < tolerance.least_gain * xp.abs(least))
    return Search(
        best, least, bend, converged, s.iterations + 1, s.origin, basis, unit,
        s.position + move, state, xp.where(due, least, s.milestone),
    )  # fmt: skip


def advance(
    objective: Objective, data: object, search: Search, method: Method, until: Array | int,
    tolerance: Tolerance,
) -> Search:  # fmt: skip
    """Take steps in one compiled loop, until it converges or has made `until` iterations."""

    def one(s: Search) -> Search:
        model = quadratic_at(objective, s.point, data)
        return step(s, model, method, tolerance, lambda x: value_of(objective, x, data))

    return lax.while_loop(lambda s: ~s.converged & (s.iterations < until), one, search)


def fitted(
    function: Callable[[Array], tuple[Array, T]], start: Array, method: Method, limit: int,
    tolerance: Tolerance, results: T,
) -> tuple[Search, T]:  # fmt: skip
    """A whole search in one compiled loop, for a `function` that gives residuals and then `results` of
    these shapes. Those of the best point are kept, so that no second solve is compiled for them."""

    def twice(x: Array) -> tuple[Array, tuple[Array, T]]:
        return (found := function(x))[0], found

    def one(state: tuple[Search, T]) -> tuple[Search, T]:
        s, kept = state
        jacobian, (errors, own) = jax.jacfwd(twice, has_aux=True)(s.point)
        model = Quadratic.of(errors, jacobian)
        s = step(s, model, method, tolerance, lambda x: 0.5 * jnp.sum(function(x)[0] ** 2))
        is_best = (s.value == model.value) | (s.iterations == 1)
        return s, jax.tree.map(lambda new, old: jnp.where(is_best, new, old), own, kept)

    first = begin(start, method), results
    return lax.while_loop(lambda now: ~now[0].converged & (now[0].iterations < limit), one, first)


def _whitening(curvature: Array) -> Array:
    """B with B'CB near the identity: gradient methods crawl on the raw, ill-conditioned fits."""
    eye = jnp.eye(len(curvature))
    ridged = curvature + (1e-6 * jnp.diagonal(curvature).mean() + 1e-290) * eye
    return one_at_a_time(lambda c, b: solve_triangular(jnp.linalg.cholesky(c).T, b), ridged, eye)


def optimum_change(hessian: Array | Floats, push: Array | Floats) -> Array:
    """How an optimum moves when the gradient there changes by the columns of `push`: -H^-1 push.

    H is the full Hessian. J'J alone is wrong wherever the fit leaves residuals.
    """
    ridge = 1e-13 * xp.abs(xp.diagonal(hessian)).max() + 1e-290
    return -inverse(xp.asarray(0.5 * (hessian + hessian.T) + ridge * np.eye(len(hessian)))) @ push


def at_optimum(residuals: Residuals, optimum: Array, data: object) -> Array:
    """`optimum`, with its first derivative in the `data` for which it was found. For small fits."""
    gradient = jax.grad(value_of, 1)(residuals, optimum, data)
    hessian = jax.hessian(value_of, 1)(residuals, *lax.stop_gradient((optimum, data)))
    return optimum + optimum_change(hessian, gradient - lax.stop_gradient(gradient))
