"""Implied-volatility smiles with wings, and Dupire's local variance from them.

Throughout, k = log(strike / forward) and w = vol^2 * expiry is the total variance.
"""

import dataclasses
from typing import Self

import numpy as np
from jax import Array

from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, pytree
from lvjax.numerics.polynomial import powers

# A falling wing gives up at most this share of the variance at its edge.
_DEEPEST_FALL = 0.75
# In deviations. Narrower bumps would put ripples in the local volatility.
_BUMP_WIDTH, _BENDS_FROM = 0.8, 3.0
BUMPS = _BUMP_WIDTH * np.arange(-4.0, 5.0)


@pytree
class Smiles:
    """One smile an expiry: log vol = sum_n coefficients[n] * ((K / F - 1) / width)^n.

    That holds for k between the two `edges`. Beyond them w continues with two continuous
    derivatives into a straight line, as Lee's moment formula allows, or levels off if it is
    falling. A wing forgets the smile's curvature over one deviation, taken at its edge. `bends`
    turn the two wings, which is how a fit keeps them free of arbitrage.
    Every field has the expiries on its first axis.
    """

    expiries: Array | Floats
    coefficients: Array | Floats
    widths: Array | Floats
    edges: Array | Floats
    bends: Array | Floats

    @property
    def deviations(self) -> Array:
        """Each polynomial's vol * sqrt(expiry) at the money."""
        return xp.exp(self.coefficients[:, 0]) * xp.sqrt(self.expiries)

    def with_parameters(self, table: Array | Floats) -> Self:
        """The smiles whose coefficients, and then two bends, are the rows of `table`."""
        return dataclasses.replace(self, coefficients=table[:, :-2], bends=table[:, -2:])

    def inner_vols(self, k: Array | Floats) -> Array:
        """The polynomials' volatilities at points shaped (expiries, points), between the edges."""
        z = xp.expm1(k) / self.widths[:, None]
        return xp.exp(
            xp.einsum("nep,en->ep", powers(z, self.coefficients.shape[1]), self.coefficients)
        )

    def variance_jets(self, k: Array | Floats) -> Array:
        """w, dw/dk and d2w/dk2, shaped (3, expiries, points). The points may differ by expiry."""
        return xp.stack(self.jet(k))

    def total_variance(self, k: Array | Floats) -> Array:
        """w, shaped (expiries, points)."""
        return self.jet(k)[0]

    def jet(self, k: Array | Floats) -> list[Array]:
        """`variance_jets` apart, so that XLA drops whichever is not used."""
        k = xp.broadcast_to(k, (len(self.expiries), k.shape[-1]))
        left, right = k < self.edges[:, :1], k > self.edges[:, 1:]
        edge = xp.where(left, self.edges[:, :1], xp.where(right, self.edges[:, 1:], k))
        w, log_slope, curvature = self._at_polynomial(edge)
        # Between the edges s is zero, and the wing's formulas give back the polynomial's jet.
        length = xp.where(right, 1.0, -1.0) * xp.sqrt(w)
        s, bend = (k - edge) / length, xp.where(right, self.bends[:, 1:], self.bends[:, :1])
        slope, curvature, fade = log_slope * length, curvature * w, xp.exp(-s)
        rise = slope * s + curvature * (s - 1 + fade) + bend * (s - 2 + (s + 2) * fade)
        first = slope + curvature * (1 - fade) + bend * (1 - (s + 1) * fade)
        second = (curvature + bend * s) * fade
        growth, first, second = _kept_positive(rise, first, second)
        return [w * growth, length * first, second]

    def _at_polynomial(self, k: Array) -> tuple[Array, Array, Array]:
        """w, w' / w and w'' / w of the polynomials."""
        count, widths = self.coefficients.shape[1], self.widths[:, None]
        by_z = np.diag(np.arange(1.0, count), -1)  # takes coefficients to those of the slope
        series = xp.einsum(
            "en,dnm->dem", self.coefficients, np.stack([np.eye(count), by_z, by_z @ by_z])
        )
        value, first, second = xp.einsum(
            "dem,mep->dep", 2 * series, powers(xp.expm1(k) / widths, count)
        )
        dz = xp.exp(k) / widths
        return (
            xp.exp(value) * self.expiries[:, None],
            first * dz,
            (second + first * first) * dz * dz + first * dz,
        )


@pytree
class SviSmiles(Smiles):
    """SVI in units of each smile's own deviation, times a smooth correction near the money.

    With s = exp(c0) sqrt(expiry), x = k / s and the coefficients c0, c1, ...,

        w = s^2 (1 + c1 x + c2 (sqrt((x - c4)^2 + a^2) - sqrt(c4^2 + a^2))) exp(2 B(x))

    where a = 0.8 + 0.7 exp(c3), and B is a sum of normal bumps at `BUMPS`, whose heights are the other
    coefficients. Each of the `bends` adds a slope from three deviations out. `edges` only record
    how far the quotes reach.
    """

    def inner_vols(self, k: Array | Floats) -> Array:
        return xp.sqrt(self.total_variance(k) / self.expiries[:, None])

    def jet(self, k: Array | Floats) -> list[Array]:
        s, (skew, wings, width, centre) = (
            self.deviations[:, None],
            self.coefficients.T[1:5, :, None],
        )
        x, square = k / s if k.ndim > 1 else k[None] / s, (0.8 + 0.7 * xp.exp(width)) ** 2
        root = xp.sqrt((x - centre) ** 2 + square)
        rise = skew * x + wings * (root - xp.sqrt(centre**2 + square))
        first, second = skew + wings * (x - centre) / root, wings * square / root**3
        for side, bend in zip((-1.0, 1.0), self.bends.T[..., None], strict=True):
            past = side * x - _BENDS_FROM
            turned = 0.5 + 0.5 * xp.tanh(past)
            rise += bend * xp.logaddexp(2 * past, 0.0) / 2
            first, second = first + bend * side * turned, second + 2 * bend * turned * (1 - turned)
        growth, first, second = _kept_positive(rise, first, second)
        y = (x[..., None] - BUMPS[None, None]) / _BUMP_WIDTH
        bumps = 2 * self.coefficients[:, None, 5:] * xp.exp(-0.5 * y * y)
        slope = first / growth - (bumps * y).sum(axis=2) / _BUMP_WIDTH
        curvature = (
            second / growth
            - (first / growth) ** 2
            + (bumps * (y * y - 1)).sum(axis=2) / _BUMP_WIDTH**2
        )
        level = growth * xp.exp(bumps.sum(axis=2))
        return [s * s * level, s * level * slope, level * (curvature + slope**2)]


def _kept_positive(rise: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """1 + rise and its two derivatives, but levelling off where it falls."""
    fall = xp.tanh(xp.where(rise > 0, 0.0, rise) / _DEEPEST_FALL)
    growth, easing = 1 + xp.where(rise > 0, rise, _DEEPEST_FALL * fall), 1 - fall * fall
    return growth, easing * first, easing * (second - 2 * fall * first * first / _DEEPEST_FALL)


def density_ratio(jet: Array | list[Array], k: Array | Floats) -> Array:
    """The denominator g of Dupire's formula, local variance = (dw/dt) / g.

    g = (1 - k w' / 2w)^2 - w'^2 (1 / w + 1 / 4) / 4 + w'' / 2. It is the smile's density over
    Black's, so a negative value is a butterfly arbitrage.
    """
    w, slope, curvature = jet
    return xp.asarray(
        (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + curvature / 2
    )
