"""The extended Kalman filter and smoother for one hidden state and many series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.numerics.arrays import Flags, Floats

# transition(state, step) gives the next state's mean, its slope in this state, and its variance.
Transition = Callable[[Array, Array], tuple[Array, Array, Array]]


class Filtered(NamedTuple):
    """The filter's output, one entry a date."""

    log_likelihood: Array
    mean: Array
    variance: Array
    predicted_mean: Array
    predicted_variance: Array
    slope: Array
    innovations: Array  # each series' one-step error over its deviation; zero where missing


def kalman_filter(
    transition: Transition, measure: Callable[[Array, Any], Array], prior: tuple[Array, Array],
    steps: Floats, observations: Floats, seen: Flags, noise: Array, context: Any,
) -> Filtered:  # fmt: skip
    """Filter observations = measure(state, context of the date) + errors of variance `noise`.

    `prior` is the state's mean and variance before the first of `steps`. A value that was not
    `seen` is skipped. The update is in information form, so the variance stays positive and no
    matrix is inverted.
    """

    def update(state: tuple[Array, Array], today: tuple[Any, ...]) -> tuple[Any, Filtered]:
        step, values, present, given = today
        guess, slope, added = transition(state[0], step)
        prior_variance = slope**2 * state[1] + added
        expected, loading = jax.jvp(lambda x: measure(x, given), (guess,), (jnp.ones_like(guess),))
        errors, precision = jnp.where(present, values - expected, 0.0), present / noise
        gain = 1 + prior_variance * (precision @ loading**2)
        move = prior_variance * (precision * loading) @ errors / gain
        misfit = precision @ (errors - loading * move) ** 2 + move**2 / prior_variance
        likelihood = -0.5 * (misfit + jnp.log(gain) + present @ jnp.log(2 * np.pi * noise))
        after = guess + move, prior_variance / gain
        return after, Filtered(
            likelihood,
            *after,
            guess,
            prior_variance,
            slope,
            errors / jnp.sqrt(noise + prior_variance * loading**2),
        )

    return lax.scan(update, prior, (steps, observations, 1.0 * seen, context))[1]


def smooth(filtered: Filtered) -> tuple[Array, Array]:
    """The state's mean and variance given all the dates, by Rauch, Tung and Striebel."""
    f = filtered

    def back(later: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Any]:
        mean, variance, guess, prior_variance, slope = now
        gain = variance * slope / prior_variance
        both = mean + gain * (later[0] - guess), variance + gain**2 * (later[1] - prior_variance)
        return both, both

    ahead = (
        f.mean[:-1],
        f.variance[:-1],
        f.predicted_mean[1:],
        f.predicted_variance[1:],
        f.slope[1:],
    )
    means, variances = lax.scan(back, (f.mean[-1], f.variance[-1]), ahead, reverse=True)[1]
    return jnp.append(means, f.mean[-1]), jnp.append(variances, f.variance[-1])
