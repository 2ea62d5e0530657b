"""The one least-squares driver, and the derivative of its optimum."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from lvjax.numerics.arrays import moving_leaves
from lvjax.numerics.dense import inverse, one_at_a_time
from lvjax.numerics.levenberg import damped_solve, levenberg_marquardt

Residuals = Callable[[Array, Any], Array]
_PATIENCE = 50


@dataclasses.dataclass(frozen=True)
class Method:
    """An optax optimiser, and whether to run it in coordinates whitened at the start."""

    optimizer: Any
    whiten: bool
    iterations: int
    name: str | None = None

    @property
    def lasting_name(self) -> str | None:
        """What the cache knows it by. A user's own optimiser has none."""
        return self.name and f"{self.name} {self.whiten} {self.iterations}"


@functools.cache
def method_for(optimizer: Any) -> Method:
    """The method for `levenberg-marquardt`, `lbfgs`, `adam` or any optax transformation."""
    if optimizer == "levenberg-marquardt":
        return Method(levenberg_marquardt(), whiten=False, iterations=200, name=optimizer)
    if optimizer == "lbfgs":
        return Method(optax.lbfgs(memory_size=30), whiten=True, iterations=1000, name=optimizer)
    if optimizer == "adam":
        optimizer = optax.adam(optax.exponential_decay(0.05, 1000, 0.1), b1=0.8, b2=0.99)
    return Method(optax.with_extra_args_support(optimizer), whiten=True, iterations=3000)


NEWTON = Method(levenberg_marquardt(correct=True), whiten=False, iterations=0, name="newton")


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Stands in for residuals: `loss(x, data)` is minus a log likelihood, minimised by Newton steps."""

    loss: Residuals


@dataclasses.dataclass(frozen=True)
class FullHessian:
    """Residuals to be minimised by the method `NEWTON`, where J'J misses the curvature that matters."""

    residuals: Residuals

    def __call__(self, x: Array, data: Any) -> Array:
        return self.residuals(x, data)


def _value(objective: Residuals | Likelihood, x: Array, data: Any) -> Array:
    if isinstance(objective, Likelihood):
        return objective.loss(x, data)
    return 0.5 * jnp.sum(objective(x, data) ** 2)


def _quadratic(
    objective: Residuals | Likelihood, x: Array, data: Any
) -> tuple[Array, Array, Array]:
    """The value, the gradient, and a curvature that is never negative."""
    if isinstance(objective, Likelihood | FullHessian):

        def slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(_value, 1)(objective, point, data)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)) + 1e-12)
        scales = jnp.outer(scale, scale)
        return value, gradient, one_at_a_time(_absolute, hessian / scales) * scales
    jacobian, errors = jax.jacfwd(lambda point: (objective(point, data),) * 2, has_aux=True)(x)
    return 0.5 * errors @ errors, errors @ jacobian, jacobian.T @ jacobian


def _absolute(matrix: Array) -> Array:
    sizes, axes = jnp.linalg.eigh(matrix)
    return jnp.asarray((axes * jnp.abs(sizes)[None]) @ axes.T)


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
    optimizer_state: Any
    milestone: Array  # the best value when the present `_PATIENCE` iterations began


def begin(start: Array, method: Method) -> Search:
    """A search that has not yet evaluated anything."""
    zeros, eye, one = jnp.zeros_like(start), jnp.eye(start.size), jnp.ones((), start.dtype)
    flags = jnp.zeros((), bool), jnp.zeros((), int)
    # A weakly typed number in the optimiser's state would make the second call compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), method.optimizer.init(zeros))
    return Search(start, one * jnp.inf, eye, *flags, start, eye, one, zeros, state, one * jnp.inf)


def advance(
    residuals: Residuals | Likelihood, data: Any, search: Search, method: Method, until: Array | int,
    resolution: Array | float, least_gain: float = 0.0,
) -> Search:  # fmt: skip
    """Minimise |residuals(x, data)|^2 / 2 until it converges or has made `until` iterations.

    It has converged when a Gauss-Newton step would move the residuals by less than `resolution`
    plus 1e-4 of their length. The test is the same for every optimiser, but Newton steps, which
    close in fast, are held to `resolution` alone. A problem with no single optimum may also stop
    once 50 iterations gain less than the share `least_gain` of the value.
    """

    share = 0.0 if isinstance(residuals, Likelihood | FullHessian) else 2e-8

    def step(s: Search) -> Search:
        point = s.origin + s.basis @ s.position
        value, gradient, curvature = _quadratic(residuals, point, data)
        value = jnp.where(jnp.isfinite(value + curvature.sum()), value, jnp.inf)
        gainable = gradient @ damped_solve(curvature, gradient, 1e-12)
        converged = (gainable <= resolution**2 + share * value) & (
            value <= s.value + 1e-3 * jnp.abs(value)
        )
        converged &= jnp.isfinite(value)
        keep = converged | (value < s.value)
        basis, unit = s.basis, s.unit
        if method.whiten:
            first = s.iterations == 0
            unit = jnp.where(first, gainable + 1e-300, unit)
            basis = jnp.where(first, _whitening(curvature) * jnp.sqrt(unit), basis)

        def value_at(position: Array) -> Array:
            return _value(residuals, s.origin + basis @ position, data) / unit

        slope = gradient @ basis / unit
        # Line searches refuse an argument that they do not know.
        extra = {"value_fn": value_at} if method.whiten else {"curvature": curvature}
        move, state = method.optimizer.update(
            slope, s.optimizer_state, s.position, value=value / unit, grad=slope,
            **extra,
        )  # fmt: skip
        point, value, curvature = (
            jnp.where(keep, new, old)
            for new, old in zip((point, value, curvature), s[:3], strict=True)
        )
        due = s.iterations % _PATIENCE == 0
        converged |= due & (jnp.abs(s.milestone - value) < least_gain * jnp.abs(value))
        return Search(
            point, value, curvature, converged, s.iterations + 1, s.origin, basis, unit,
            s.position + move, state, jnp.where(due, value, s.milestone),
        )  # fmt: skip

    return lax.while_loop(lambda s: ~s.converged & (s.iterations < until), step, search)


def _whitening(curvature: Array) -> Array:
    """B with B'CB near the identity: gradient methods crawl on the raw, ill-conditioned fits."""
    eye = jnp.eye(len(curvature))
    ridged = curvature + (1e-6 * jnp.diagonal(curvature).mean() + 1e-290) * eye
    return one_at_a_time(lambda c, b: solve_triangular(jnp.linalg.cholesky(c).T, b), ridged, eye)


def at_optimum(residuals: Residuals, optimum: Array, data: Any, *, forward: bool = False) -> Array:
    """`optimum`, as a differentiable function of the `data` for which it was found.

    The gradient g of the objective is zero there, so d(optimum) = -H^-1 (dg/d data) d(data). H is
    the full Hessian: J'J alone is wrong wherever the fit leaves residuals. One pass gives both
    matrices, which keeps compiling short. With `forward`, each change in the data is pushed
    through g instead, for residuals whose reverse mode in the data is costly.
    """
    tied: Array = _tied(residuals, forward, optimum, data)
    return tied


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tied(residuals: Residuals, forward: bool, optimum: Array, data: Any) -> Array:
    return optimum


@functools.partial(_tied.defjvp, symbolic_zeros=True)
def _optimum_tangent(
    residuals: Residuals, forward: bool, primals: tuple[Array, Any], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    optimum = _tied(residuals, forward, *primals)
    rebuild, moving, changes = moving_leaves(primals[1], tangents[1])

    def value(x: Array, leaves: list[Array]) -> Array:
        return _value(residuals, x, rebuild(leaves))

    if forward:
        hessian = jax.hessian(value)(optimum, moving)
        # Recomputed for each change, since storing the pass would take memory for every path.
        slope = jax.checkpoint(lambda leaves: jax.jacfwd(value)(optimum, leaves), prevent_cse=False)
        push = jax.jvp(slope, (moving,), (changes,))[1]
    else:
        hessian, mixed = jax.jacfwd(jax.grad(value, (0, 1)))(optimum, moving)
        pushes = (jnp.tensordot(d, m, jnp.ndim(d)) for d, m in zip(changes, mixed, strict=True))
        push = sum(pushes, jnp.zeros_like(optimum))
    ridge = 1e-13 * jnp.abs(jnp.diagonal(hessian)).max() + 1e-290
    return optimum, -inverse(hessian + ridge * jnp.eye(optimum.size)) @ push
