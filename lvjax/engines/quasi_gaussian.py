"""Cheyette's state, and its simulation.

    dx_i = (sum_j y_ij - a_i x_i) dt + s_i dW_i        dy_ij = (s_i s_j rho_ij - (a_i + a_j) y_ij) dt

A bond with the life T is worth its forward price times exp(-G.x - G.y.G / 2), where
G_i = (1 - exp(-a_i T)) / a_i. So no curve enters here: values are in units of today's discount factors.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, decay_integral, safe_sqrt
from lvjax.numerics.tuning import tuning

KNOTS = np.array([-3.5, -2.25, -1.25, -0.5, 0.0, 0.5, 1.25, 2.25, 3.5])  # in deviations
STEPS = 8  # between two dates of a time grid


class Dynamics(NamedTuple):
    """s_i = volatility[k, i] exp(shape(z)) up to the k-th of `expiries`, and the last after that.

    The shape is linear between `KNOTS`, and flat outside. z is the benchmark rate's move plus
    `shift`, over the deviation that it would have at that expiry if every shape were zero.
    """

    expiries: Array
    volatility: Array  # (expiries, factors)
    shapes: Array  # (expiries, knots)
    correlation: Array  # (expiries,); not read with one factor
    mean_reversion: Array
    benchmark: Real  # the life of the zero rate whose move z is
    shift: Real = 0.0
    now: Real = 0.0

    @property
    def covariances(self) -> Array:
        """Of the factors' shocks where the shape is zero, shaped (expiries, factors, factors)."""
        same = np.eye(self.volatility.shape[1], dtype=bool)[None]
        correlations = xp.where(same, 1.0, self.correlation[:, None, None])
        return self.volatility[:, :, None] * self.volatility[:, None] * correlations

    @property
    def decays(self) -> Array:
        """a_i + a_j."""
        return self.mean_reversion[:, None] + self.mean_reversion[None]

    def durations(self, lives: Real) -> Array:
        """G, with the factors on a last axis."""
        lives = xp.asarray(lives)[..., None]
        return decay_integral(self.mean_reversion.reshape(*[1] * (lives.ndim - 1), -1), lives)

    def gaussian_y(self, times: Array | Floats, since: Real = 0.0) -> Array:
        """y at each time if every shape were zero, which is then the covariance of x too."""
        ends, t = self.expiries[:-1], times[:, None]
        opens, closes = xp.append(-np.inf, ends)[None], xp.append(ends, np.inf)[None]
        first = xp.where(opens > since, xp.where(opens > t, t, opens), since)
        last = xp.where(closes < t, xp.where(closes < first, first, closes), t)
        decays, left, span = (
            self.decays[None, None],
            *((x)[..., None, None] for x in (t - last, last - first)),
        )
        return (self.covariances[None] * xp.exp(-decays * left) * decay_integral(decays, span)).sum(
            axis=1
        )

    def between(self, times: Array) -> "Stretch":
        """The coefficients over these times, which must not pass an expiry."""
        k = jnp.sum(self.expiries[:-1] < 0.5 * (times[0] + times[-1]))
        weights = self.durations(self.benchmark) / self.benchmark
        deviation = jnp.sqrt(weights @ self.gaussian_y(self.expiries[k][None])[0] @ weights + 1e-20)
        return Stretch(
            self.covariances[k],
            self.shapes[k],
            weights / deviation,
            jnp.divide(self.shift, deviation),
        )


class Stretch(NamedTuple):
    """The coefficients between two expiries, where z = weights . x + offset."""

    covariance: Array
    shape: Array
    weights: Array
    offset: Array

    def gain(self, move: Array) -> Array:
        """exp(shape(z)), for `move` = weights . x. It needs no search and no gather."""
        z, slopes = move + self.offset, jnp.diff(self.shape) / np.diff(KNOTS)
        logs = self.shape[0]
        for n, (low, high) in enumerate(zip(KNOTS[:-1], KNOTS[1:], strict=True)):  # noqa: RUF007
            logs = logs + slopes[n] * jnp.where(
                z <= low, 0.0, jnp.where(z > high, high - low, z - low)
            )
        return jnp.exp(logs)


class Cloud(NamedTuple):
    """Weighted states at one time, with the points on the last axis: paths, or a grid's nodes.

    A payoff is worth its sum over the `mass`, times the curve's discount factor.
    """

    x: Array
    y: Array
    mass: Array

    def bonds(self, durations: Array) -> Array:
        """Discount bonds over their forward prices, for `durations` shaped (bonds, factors)."""
        squares = (durations[:, :, None] * durations[:, None]).reshape(len(durations), -1)
        state = jnp.concatenate([self.x, self.y.reshape(-1, self.y.shape[-1])])
        return jnp.exp(-jnp.concatenate([durations, 0.5 * squares], axis=1) @ state)


@dataclasses.dataclass(frozen=True)
class Paths:
    """Simulation, whose state is a `Cloud`. Unless it is `discounted`, all paths keep one mass.

    Each step holds the volatility, and is exact under the measure of the bond that matures at its end.
    The numeraire rolls from one such bond to the next, so every discount bond is a martingale
    however long the steps are.
    """

    discounted: bool = True

    def start(self, factors: int, count: int) -> Cloud:
        """Today."""
        return Cloud(
            xp.zeros((factors, count)),
            xp.zeros((factors, factors, count)),
            xp.full(count, 1 / count),
        )

    def cloud(self, state: Cloud, dynamics: Dynamics, time: Array, lead: Array) -> Cloud:
        """The state as a cloud."""
        return state

    def positive_part(self, gains: Array) -> Array:
        """max(gains, 0)."""
        return jnp.where(gains > 0, gains, 0.0)

    def advance(
        self, state: Cloud, dynamics: Dynamics, times: Array, lead: Array, shocks: Array
    ) -> Cloud:
        """From the first of `times` to the last, on `shocks` shaped (steps, factors, paths)."""
        own, spans, factors = dynamics.between(times), jnp.diff(times), range(len(state.x))
        covariances = own.covariance[None] * decay_integral(
            dynamics.decays[None], spans[:, None, None]
        )
        # The volatility is read where the benchmark is likely to be half way through the step.
        spreads = jnp.einsum("i,tij,j->t", own.weights, dynamics.gaussian_y(times), own.weights)
        stretches = jnp.sqrt(
            jnp.minimum(0.5 + 0.5 * (spreads[1:] + 1e-9) / (spreads[:-1] + 1e-9), 2.0)
        )
        fades = jnp.exp(-spans[:, None] * dynamics.mean_reversion[None])

        def step(
            now: tuple[Array, Array, Array], terms: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array, Array], None]:
            (x, y, logs), (covariance, root, durations, fade, stretch, z) = now, terms
            gain = own.gain(stretch * sum(own.weights[i] * x[i] for i in factors))
            drift: Any = sum(y[:, j] * durations[j] for j in factors)
            logs = logs - sum(durations[i] * (x[i] + 0.5 * drift[i]) for i in factors)
            x = fade[:, None] * (x + drift) + gain[None] * sum(
                root[:, j, None] * z[j][None] for j in factors
            )
            y = (
                jnp.outer(fade, fade)[..., None] * y
                + covariance[..., None] * (gain * gain)[None, None]
            )
            return (x, y, logs), None

        terms = (
            covariances,
            jax.vmap(_root)(covariances),
            dynamics.durations(spans),
            fades,
            stretches,
            shocks,
        )
        first = state.x, state.y, jnp.zeros_like(state.mass)
        x, y, logs = lax.scan(step, first, terms, unroll=tuning().fused_steps)[0]
        return Cloud(x, y, state.mass * jnp.exp(logs) if self.discounted else state.mass)


def _root(covariance: Array) -> Array:
    """Cholesky's factor for one or two factors, which may have no volatility."""
    first = safe_sqrt(covariance[0, 0])
    if len(covariance) == 1:
        return first[None, None]
    shared = covariance[0, 1] / jnp.where(first > 0, first, 1.0)
    return jnp.array([[first, 0.0], [shared, safe_sqrt(covariance[1, 1] - shared**2)]])


def time_grid(dates: Floats, lead: float, count: int | None = None, pace: float = 0.8) -> Floats:
    """Times from 0 that land on all the `dates`, shaped (intervals, `STEPS` + 1).

    They are even in log(t + lead / 4) + t / 4, which is fine early, while the state spreads fast.
    There are `count` intervals, or else enough that none is longer than `pace` on that scale.
    """
    ends = np.r_[0.0, dates]

    def scaled(time: Floats) -> Floats:
        return np.log(time + lead / 4) + time / 4

    lengths = np.diff(scaled(ends))
    shares = (
        np.ceil(lengths / pace).clip(1).astype(int) if count is None else np.ones(len(dates), int)
    )
    for _ in range((count or 0) - len(dates)):
        shares[(lengths / shares).argmax()] += 1
    table, rows = (
        np.unique(
            np.r_[ends, np.geomspace(lead / 4, ends[-1] + lead / 4, 2000) - lead / 4].clip(0)
        ),
        [],
    )
    for first, last, share in zip(ends[:-1], ends[1:], shares, strict=True):
        times = np.interp(
            np.linspace(scaled(first), scaled(last), int(share) * STEPS + 1), scaled(table), table
        )
        times[[0, -1]] = first, last
        rows += [times[n * STEPS : (n + 1) * STEPS + 1] for n in range(share)]
    return np.array(rows)
