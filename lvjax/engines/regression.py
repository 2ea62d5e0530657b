"""Early exercise in a simulation, by Longstaff and Schwartz's regression.

Arrays have the exercise dates first and the paths last. The rule is found on paths of its own, so a
price that follows it is low, if anything, by what the rule loses.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from lvjax.numerics.dense import positive_solve


def features(gains: Array, states: Array) -> Array:
    """What the value of waiting is regressed on: a quartic in the gain from exercising, and a quadratic
    in that and the `states`, shaped (dates, states, paths). Give them all in rough deviations."""
    own = [jnp.tanh(x / 4) * 4 for x in (gains, *jnp.moveaxis(states, 1, 0))]
    pairs = (a * b for a, b in itertools.combinations_with_replacement(own, 2))
    return jnp.stack([jnp.ones_like(gains), *own, *pairs, own[0] ** 3, own[0] ** 4], axis=1)


def exercise_rule(gains: Array, discounts: Array, regressors: Array) -> Array:
    """For each date, the coefficients of the value of waiting, fitted where exercising gains something."""

    def earlier(later: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gain, discount, terms = now
        weighted = terms * (gain > 0)[None] / len(gain)
        gram = weighted @ terms.T + 1e-9 * jnp.eye(len(terms))
        rule = positive_solve(gram, weighted @ (later / discount))
        return jnp.where(_exercises(gain, rule, terms), gain * discount, later), rule

    found: Array = lax.scan(
        earlier, jnp.zeros_like(gains[0]), (gains, discounts, regressors), reverse=True
    )[1]
    return found


def exercised(gains: Array, discounts: Array, regressors: Array, rule: Array) -> Array:
    """Each path's discounted gain at the first date when the rule says to exercise."""
    chosen = _exercises(gains, rule, lax.stop_gradient(regressors))
    return jnp.where(chosen & (jnp.cumsum(chosen, axis=0) == 1), gains * discounts, 0.0).sum(axis=0)


def _exercises(gains: Array, rule: Array, regressors: Array) -> Array:
    return (gains > 0) & (gains > (rule[..., None] * regressors).sum(axis=-2))
