"""Option values from transforms: all strikes of one asset by the fractional FFT, and baskets."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from lvjax.engines.lognormal import lognormal_value
from lvjax.numerics.arrays import Floats
from lvjax.numerics.interpolation import cubic_at

# Frequencies and strikes are measured in deviations. A spacing of 2 pi / period aliases the
# distribution onto itself after that many of them.
_ASSET_PERIOD, _ASSET_FREQUENCIES, _ASSET_STRIKES = 64.0, 512, 3584
_BASKET_PERIOD, _BASKET_FREQUENCIES = 40.0, 128


def fractional_fft(values: Array, fraction: float, count: int) -> Array:
    """sum_j values[j] exp(-2 pi i j k fraction) for k < count, as Bluestein's convolution."""
    size = len(values)
    chirp = np.exp(-1j * np.pi * fraction * np.arange(1 - size, count) ** 2.0)
    padded = size + count
    spectrum = jnp.fft.fft(values * chirp[size - 1 :: -1], padded) * np.fft.fft(1 / chirp, padded)
    return jnp.fft.ifft(spectrum)[size - 1 : size - 1 + count] * chirp[size - 1 :]


def time_values(log_moment: Callable[[Array], Array], deviation: Array, strikes: Array) -> Array:
    """Out-of-the-money option values on X, with E[X] = 1 and log_moment(z) = log E[X^z].

    Lewis's integral along Re z = 1/2, less that of a lognormal X with this `deviation`. Taking
    the difference removes the poles, so the trapezoid rule converges geometrically.
    """
    s = lax.stop_gradient(jnp.maximum(deviation, 1e-12))
    spacing, reach = 2 * np.pi / _ASSET_PERIOD, 0.4 * _ASSET_PERIOD
    scaled, grid = (
        spacing * np.arange(_ASSET_FREQUENCIES),
        np.linspace(-reach, reach, _ASSET_STRIKES),
    )
    u = scaled / s
    gap = jnp.exp(-0.5 * s * s * (u * u + 0.25)) - jnp.exp(log_moment(0.5 + 1j * u))
    terms = gap / (u * u + 0.25) * np.exp(1j * scaled * reach) * np.where(scaled == 0, 0.5, 1.0)
    sums = fractional_fft(terms, (grid[1] - grid[0]) / _ASSET_PERIOD, _ASSET_STRIKES).real
    k = jnp.log(jnp.maximum(strikes, 1e-100))
    at = cubic_at(
        jnp.asarray(grid[:, None]), sums[:, None], jnp.clip(k / s, -reach, reach)[:, None]
    )
    correction = jnp.exp(0.5 * k) * at[:, 0] * spacing / (np.pi * s)
    control = lognormal_value(jnp.ones(()), strikes, s, jnp.where(strikes >= 1, 1.0, -1.0))
    return control + jnp.where((jnp.abs(k) < reach * s) & (deviation > 1e-12), correction, 0.0)


@functools.cache
def _frequency_interpolation() -> tuple[Floats, Floats]:
    """A few frequencies, and the matrix that carries a log transform from them to all the rest.

    The log transform is analytic, and over 1 + u^2 it is bounded, so a Chebyshev interpolant in
    asinh(2u) converges geometrically. That saves four fifths of the transforms.
    """
    u = 2 * np.pi / _BASKET_PERIOD * (np.arange(_BASKET_FREQUENCIES) + 0.5)
    top, nodes = np.arcsinh(2 * u[-1]), chebyshev.chebpts1(24)
    sampled = np.sinh(top * (nodes + 1) / 2) / 2
    known, wanted = (chebyshev.chebvander(x, 23) for x in (nodes, 2 * np.arcsinh(2 * u) / top - 1))
    return sampled, np.linalg.solve(known.T, wanted.T) * (1 + u**2) / (1 + sampled[:, None] ** 2)


def basket_calls(
    log_moment: Callable[[Array], Array],
    direction: Array,
    deviation: Array,
    values: Array,
    strikes: Array,
    guess: Array,
) -> tuple[Array, Array]:
    """Calls on sum_i values[k, i] X_i, one for each strike k, and a bound on the quadrature's tail.

    log_moment(z) = log E[prod X_i^z_i], with the assets on the last axis. The exercise region is
    taken as a half-space, Y = direction . log X > y, at the best y. That is a lower bound whose
    error is of second order in the boundary's curvature. `deviation` is that of Y, and `guess` is
    roughly y, in deviations.
    """
    s = lax.stop_gradient(jnp.maximum(deviation, 1e-12))
    count, spacing = len(direction), 2 * np.pi / _BASKET_PERIOD
    u = spacing * (np.arange(_BASKET_FREQUENCIES) + 0.5)
    measures = jnp.eye(count + 1, count)  # each asset's own, and last the strike's
    sampled, carry = _frequency_interpolation()
    logs = log_moment(measures[:, None] + 1j * (sampled[:, None] * direction[None] / s)[None])
    transforms = jnp.exp(logs @ carry)
    payoff = jnp.concatenate([values, -strikes[:, None]], axis=1) @ transforms
    intrinsic = values.sum(axis=1) - strikes

    def calls(y: Array, payoff: Array) -> Array:
        """Gil-Pelaez's inversion of E[(basket - K) 1(Y > y)], with y shaped (strikes, points)."""
        waves = jnp.exp(-1j * y[..., None] * u[None, None])
        return (waves * (payoff / u[None])[:, None]).imag.sum(axis=2) * spacing / np.pi

    # The best boundary is where the basket's conditional mean equals the strike.
    fixed, reach = lax.stop_gradient(payoff), 0.4 * _BASKET_PERIOD
    slope = lax.stop_gradient(s * jnp.abs(values).sum(axis=1))
    # Far from the money the value is flat to within rounding, so the search starts from the
    # boundary that a normal Y would have.
    y = jnp.clip(lax.stop_gradient(guess), -reach, reach)

    def narrowed(y: Array, width: Array) -> tuple[Array, None]:
        trials = y[:, None] + width * np.linspace(-1, 1, 11)[None]
        return jnp.take_along_axis(trials, calls(trials, fixed).argmax(axis=1)[:, None], axis=1)[
            :, 0
        ], None

    y = lax.scan(narrowed, y, jnp.array([3.0, 0.6, 0.1, 0.01]))[0]
    # One differentiable Newton step moves the boundary with the inputs, which gamma needs.
    rate, bend = jax.jvp(lambda t: jax.jvp(lambda x: calls(x, payoff), (t,), (jnp.ones_like(t),))[1],
                         (y[:, None],), (jnp.ones((len(y), 1)),))  # fmt: skip
    curved = bend[:, 0] < -1e-5 * slope
    gain = jnp.where(curved, -0.5 * rate[:, 0] ** 2 / jnp.where(curved, bend[:, 0], -1.0), 0.0)
    value = 0.5 * intrinsic + calls(y[:, None], payoff)[:, 0] + gain
    inside = (jnp.abs(y) < reach - 1) & (deviation > 1e-12)
    tail = jnp.abs(payoff[:, -1]) / (np.pi * (1 + u[-1] * jnp.abs(y)))
    return jnp.where(inside, value, jnp.maximum(intrinsic, 0.0)), jnp.where(inside, tail, 0.0)
