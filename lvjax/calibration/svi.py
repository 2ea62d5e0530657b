"""Fits `SviSmiles` to what the quotes really say: ranges, of which any one may be wrong.

All errors are in log volatility. The objective is a negative log posterior: each quote pulls
toward its middle as far as its noise and its width allow, and pushes back from outside its range.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.calibration.search import minimise, with_jacobian
from lvjax.calibration.smile import (
    MARGIN,
    QUOTES_IN_A_BLOCK,
    Slice,
    SmileProblem,
    margins,
    regress,
    with_earlier,
)  # fmt: skip
from lvjax.market.black import implied_vol
from lvjax.market.quotes import black_vols, listed
from lvjax.market.rates import BLACK
from lvjax.market.smile import BUMPS, Smiles, SviSmiles
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded, rows_of
from lvjax.numerics.least_squares import Quadratic, Search, Tolerance, method_for, optimum_change
from lvjax.pricing.book import Progress

# What a quote at the money is trusted to, as a share of its volatility.
# One that states its own range has only a part of that.
_NOISE, _RANGED = 0.005, 0.25
# How far each parameter is expected to stray from a flat smile's: the level, the skew, the wings, the
# width and the centre of the turn between them, each bump, and the two bends.
_PRIOR = np.r_[np.inf, 0.75, 0.45, 0.5, 0.5, np.full(len(BUMPS), 0.022), 0.2, 0.2]
# A quote loses half its weight at this many times the expiry's scatter, or its own noise if more.
_SCATTERS, _NOISES = 5.0, 3.0
# Where that threshold is about this many noises, the screen is rough, and its quotes count half.
# However rough it is, a quote's deviation grows only about so many times.
_ROUGH, _ROUGHEST = 10.0, 3.0
# The push begins this far along the way from a range's middle to its end, and over this share of it.
_INSIDE, _SOFTNESS = 0.7, 0.12
_NO_BOUND = 1e3  # from the middle of a range with no lower end
_REACH = 40.0  # deviations within which arbitrage is penalised
# The penalty on arbitrage sets in smoothly over this much of a margin, so that risk does not jump.
_PENALTY, _EASING = 1.5, 0.03
_MOST_TARGETS = 16
_STEP = 1e-6


class Said(NamedTuple):
    """What one expiry's quotes say, in order of strike."""

    moneyness: Floats
    middle: Floats  # the log volatility
    below: Floats  # from there to the ends of the range; 0 for an exact quote
    above: Floats
    noise: Floats

    @property
    def doubt(self) -> Floats:
        """The deviation of each quote's middle from the truth."""
        return np.hypot(self.noise, (self.below + self.above) / 12**0.5)

    def pilot(self) -> tuple[Floats, float]:
        """Each quote's error from a robust polynomial, in its doubts; and the error that counts as large.

        That follows the quotes' scatter, so that a rough screen is not taken for many bad quotes.
        """
        trust = self.doubt**-2 / (self.doubt**-2).sum()
        z = self.moneyness - trust @ self.moneyness
        z = np.arcsinh(z / (2 * np.sqrt(trust @ z**2) + 1e-12))
        sharp = 1.0 * (self.below < _NO_BOUND) + 1e-9
        design = np.vander(z, int(np.clip(sharp.sum() - 3, 1, 5))) / self.doubt[:, None]
        overfit = sharp.sum() / max(sharp.sum() - design.shape[1], 1)
        weights, target = np.ones(len(z)), self.middle / self.doubt
        for _ in range(8):
            inverse = np.linalg.pinv(design * weights[:, None], 1e-9) * weights
            errors = design @ (inverse @ target) - target
            # Left out in turn, or a bad quote at the end would draw the polynomial to itself.
            alone = errors / (1.02 - np.einsum("qp,pq->q", design, inverse))
            scatter = np.average((errors**2 + 0.04) ** 0.25, weights=sharp) ** 2 * overfit
            large = float(np.hypot(_NOISES, _SCATTERS * scatter))
            weights = 1 / (1 + (2 * alone / large) ** 2)
        return errors, large

    def residuals(self, logs: Floats, large: float, robust: bool = True) -> tuple[Floats, Floats]:
        """The pull and the push on a smile with these log volatilities, and their slopes in them."""
        gap, (push, by_push) = logs - self.middle, np.zeros((2, len(logs)))
        for side, room in ((1, self.above), (-1, self.below)):
            unit = np.hypot(_NOISE, _SOFTNESS * np.minimum(room, 2 * self.above))
            past = (side * gap - _INSIDE * room) / unit
            push += side * np.logaddexp(past, 0) * (self.above > 0)
            by_push += (0.5 + 0.5 * np.tanh(past / 2)) / unit * (self.above > 0)
        errors, slopes = np.stack([gap / self.doubt, push]), np.stack([1 / self.doubt, by_push])
        # Geman and McClure's loss, written as a square. A quote far enough out has no pull at all.
        shrink = (1 + robust * (errors / (large * np.array([[1.6], [3.2]]))) ** 2) ** -0.5
        # Among a few quotes, scatter cannot be told from the smile's own shape.
        evidence = np.clip(((self.below < _NO_BOUND).sum() - 6) / 2, 0, 1)
        excess = evidence * (large**2 - _NOISES**2) / _ROUGH**2
        rough = np.hypot(1, _ROUGHEST * np.tanh(excess / _ROUGHEST))
        return errors * shrink / rough, slopes * shrink**3 / rough


class _Model(NamedTuple):
    """One smile's log volatilities at its quotes, its margins, and their slopes in the parameters."""

    logs: Floats
    by_logs: Floats
    margins: Floats
    by_margins: Floats


def _logs_and_margins(pair: Array, data: tuple[Floats, Smiles, Array]) -> Array:
    moneyness, shapes, has_earlier = data
    own = rows_of(shapes.with_parameters(pair.reshape(2, -1)), slice(1, 2))
    found = margins(pair, (shapes, _REACH * own.deviations[0], has_earlier))
    return xp.concatenate([xp.log(own.inner_vols(moneyness[None])[0]), found])


@dataclasses.dataclass(frozen=True)
class SviProblem(SmileProblem):
    """The default smiles. They have no order, so `orders` are all zero."""

    def solve(self, progress: Progress) -> tuple[Floats, Search]:
        orders, said = np.zeros(len(self.rows)), self._as_quoted
        controls = Controls(method_for("levenberg-marquardt"), 1000, progress=progress)
        start, pilots = np.zeros((len(said), len(_PRIOR))), [one.pilot() for one in said]
        start[:, 0] = [np.average(one.middle, weights=one.doubt**-2) for one in said]
        # The robust loss has local minima, so it starts from a plain fit to quotes that the pilot calmed.
        calmed = [
            one._replace(
                middle=one.middle + one.doubt * errors / (1 + (large / (errors + 1e-30)) ** 2)
            )
            for one, (errors, large) in zip(said, pilots, strict=True)
        ]
        robust, point = [large for _, large in pilots], start.ravel()
        for quotes, penalty, resolution in (
            (calmed, 0.1, 1.0),
            (said, 1.0, 1e-4),
        ):
            model_at = functools.partial(self._quadratic, quotes, robust, penalty, quotes is said)
            search = minimise(
                model_at, point, controls, "Smiles", Tolerance(resolution, share=1e-5)
            )
            point = np.asarray(search.best)
        return orders, search

    def smiles(
        self, orders: Floats, parameters: Floats, slices: list[Slice] | None = None
    ) -> Smiles:
        table = parameters.reshape(len(self.rows), -1)
        edges = self._edges + (self._shifts(slices) if slices else 0.0)
        return SviSmiles(
            self.options.expiries, table[:, :-2], np.ones(len(table)), edges, table[:, -2:]
        )

    def response(
        self, orders: Floats, parameters: Floats, vols: Floats, forwards: Floats
    ) -> tuple[Floats, Floats]:
        """Each quote's own terms depend on it alone, so one bump of them all serves every quote."""
        count, size = len(self.rows), len(_PRIOR)
        said = [self._said(e, vols, forwards[e]) for e in range(count)]
        larges = [one.pilot()[1] for one in said]

        def gradient(e: int, one: Said, model: _Model, large: float) -> Floats:
            errors, jacobian = self._linear(e, one, model, large, 1.0)
            return errors @ jacobian

        def near(x: Floats, e: int) -> Floats:
            found = (
                gradient(n, said[n], self._model(x, n, said[n]), larges[n])
                for n in range(e, min(e + 2, count))
            )
            return np.asarray(np.sum(list(found), axis=0))

        steps = _STEP * np.eye(len(parameters))
        hessian = np.array(
            [
                near(parameters + h, n // size) - near(parameters - h, n // size)
                for n, h in enumerate(steps)
            ]
        ) / (2 * _STEP) + np.diag(np.tile(_PRIOR**-2, count))
        pushes = np.zeros((len(vols) + count, len(parameters)))
        for e, rows in enumerate(self.rows):
            here = self._model(parameters, e, said[e])
            for step in (_STEP, -_STEP):
                bumped = self._said(e, vols * (1 + step), forwards[e])
                there = self._model(parameters, e, bumped)
                for n, row in enumerate(rows):
                    one = Said._make(_mixed(said[e], bumped, n))
                    model = _Model._make([*_mixed(here[:2], there[:2], n), *here[2:]])
                    pushes[row] += gradient(e, one, model, one.pilot()[1]) / (2 * step * vols[row])
                moved = self._said(e, vols, forwards[e] * (1 + 0.1 * step))
                found = gradient(e, moved, self._model(parameters, e, moved), moved.pilot()[1])
                pushes[len(vols) + e] += found / (0.2 * step * forwards[e])
        change = np.asarray(optimum_change(hessian, pushes.T))
        return change[:, : len(vols)], change[:, len(vols) :]

    def warnings(self, smiles: Smiles) -> list[str]:
        """Names the quotes that were weighted down, and any arbitrage that is left."""
        q, doubted, found = self.options.quotes, [], []
        for e, (rows, one) in enumerate(zip(self.rows, self._as_quoted, strict=True)):
            model = self._model(np.c_[smiles.coefficients, smiles.bends].ravel(), e, one)
            gap = model.logs - one.middle
            outside = (gap > one.above) | (gap < -one.below)
            doubted += q.rows[rows][
                outside & (np.abs(gap) > 2 * one.pilot()[1] * one.doubt)
            ].tolist()
            found += [self._arbitrage_left(float(smiles.expiries[e]))] * bool(
                model.margins.min() < 0
            )
        lead = (
            f"{q.source}: these quotes are far from their neighbours' smile, and are weighted down"
        )
        return found + ([f"{lead}: row {listed(sorted(doubted))}."] if doubted else [])

    def describe(self, smiles: Smiles, orders: Floats) -> list[dict[str, object]]:
        """Each smile's own parameters, and the nearest of the paper's form over its quotes."""
        found: list[dict[str, object]] = []
        for e, (low, high) in enumerate(np.asarray(smiles.edges)):
            own, k = (
                rows_of(smiles, slice(e, e + 1)),
                np.linspace(min(low, -1e-3), max(high, 1e-3), 41),
            )
            width = np.abs(np.expm1(k)).max()
            logs = np.log(own.inner_vols(k[None])[0])
            terms = regress(np.expm1(k) / width, logs, np.ones(41), 6)[0] / width ** np.arange(7)
            found.append({
                "expiry": own.expiries[0], "volatility": np.exp(terms[0]), "coefficients": terms[1:],
                "svi": np.r_[own.coefficients[0], own.bends[0]],
            })  # fmt: skip
        return found

    def strikes(self, smiles: Smiles) -> list[Floats]:
        """The smile has few degrees of freedom, so a few strikes across its quotes stand for them all."""
        found = []
        for rows, forward, edges, s in zip(
            self.rows, self.forwards, self._edges, smiles.deviations, strict=True
        ):
            own = np.unique(self.options.quotes.strike[rows][~self.options.at_most[rows]])
            low, high = edges.clip(-3.5 * s, 3.5 * s)
            spread = forward * np.exp(np.linspace(low, high, _MOST_TARGETS))
            found.append(own if 0 < len(own) <= _MOST_TARGETS else np.unique(spread))
        return found

    @functools.cached_property
    def _as_quoted(self) -> list[Said]:
        vols = self.options.quoted_vols
        return [self._said(e, vols, forward) for e, forward in enumerate(self.forwards)]

    @functools.cached_property
    def _edges(self) -> Floats:
        """How far each expiry's quotes reach, leaving out those that only give a bound."""
        found = []
        for rows, one in zip(self.rows, self._as_quoted, strict=True):
            sharp = one.moneyness[~self.options.at_most[rows]]
            found.append((sharp if sharp.size else one.moneyness)[[0, -1]])
        return np.array(found)

    def _shifts(self, slices: list[Slice]) -> Floats:
        pairs = zip(slices, self._as_quoted, strict=True)
        return np.array([[now.moneyness[0] - then.moneyness[0]] for now, then in pairs])

    def _said(self, e: int, quoted: Floats, forward: float) -> Said:
        o, rows, expiry = self.options, self.rows[e], self.options.expiries[e]
        strike, normal = (
            o.quotes.strikes_at(forward, quoted)[rows],
            o.quotes.kind[rows] == "normal_vol",
        )
        vols = np.asarray(
            black_vols(quoted[rows], normal if normal.any() else None, forward, strike, expiry)
        )
        k, ends = np.log(strike / forward), np.array([vols] * 3)
        low, high = (x[rows] for x in o.time_value_ranges())
        if (ranged := ~np.isnan(low)).any():
            # A range moves with its quote's price, and like it keeps its volatilities if the forward moves.
            terms = self.forwards[e], strike, expiry
            moved = BLACK.time_value(*terms, vols) - BLACK.time_value(*terms, o.vol[rows])
            values = np.nan_to_num([low, (low + high) / 2, high]) + moved
            found = implied_vol(values.clip(0), *terms, np.where(strike >= terms[0], 1.0, -1.0))
            ends = np.where(ranged, np.where(np.isnan(found), 2 * vols, found), ends)
        logs = np.log(np.maximum(ends, 1e-9))
        below = np.where(low == 0, _NO_BOUND, np.minimum(logs[1] - logs[0], _NO_BOUND))
        # A price's noise is worth more volatility where vega is low. And in the money a quote gives
        # way to those of the other type, if there are any on its side.
        distance, sign = k / (vols * expiry**0.5), o.sign[rows]
        rivalled = np.array([((sign * k > 0) & (sign == -own)).any() for own in sign])
        noise = np.hypot(1, 0.5 / (np.exp(-0.5 * distance**2) + 0.1))
        noise *= 1 + 3 * rivalled * np.minimum(sign * distance, 0) ** 2
        return Said(
            k, logs[1], below, logs[2] - logs[1], _NOISE * noise * np.where(ranged, _RANGED, 1)
        )

    def _model(self, x: Floats, e: int, one: Said) -> _Model:
        pair, (shapes, _, has_earlier) = with_earlier(self.smiles(np.zeros(0), x), e, np.zeros(0))
        size, count, parts = QUOTES_IN_A_BLOCK, len(one.moneyness), []
        for first in range(0, count, size):
            data = padded(one.moneyness[first : first + size], size), shapes, has_earlier
            parts.append(with_jacobian(_logs_and_margins, pair, data))
        logs, slopes = (np.concatenate([part[n][:size] for part in parts])[:count] for n in (0, 1))
        return _Model(logs, slopes, *(np.asarray(x[size:]) for x in parts[0]))

    def _linear(
        self, e: int, one: Said, model: _Model, large: float, penalty: float, robust: bool = True
    ) -> tuple[Floats, Floats]:
        """One expiry's residuals, and their Jacobian in all the parameters.

        A penalty r bends where it sets in, which adds r r'' to the curvature r'^2. Rows with a residual
        of zero carry that part. Without them the steps overshoot, and the search crawls.
        """
        errors, slopes = one.residuals(model.logs, large, robust)
        near, size = ~(model.margins > MARGIN + 15 * _EASING), len(_PRIOR)
        short = (MARGIN - model.margins[near]) / _EASING
        excess, onset = np.logaddexp(short, 0), 0.5 + 0.5 * np.tanh(short / 2)
        by_short = -penalty * _PENALTY / _EASING * model.by_margins[near]
        factors = np.stack([onset, np.sqrt(excess * onset * (1 - onset))])
        by_pair = np.concatenate(
            [*(slopes[..., None] * model.by_logs), *(factors[..., None] * by_short)]
        )
        jacobian = np.zeros((len(by_pair), len(self.rows), size))
        jacobian[:, max(e - 1, 0)] += by_pair[:, :size]
        jacobian[:, e] += by_pair[:, size:]
        residuals = [errors.ravel(), penalty * _PENALTY * excess, np.zeros_like(excess)]
        return np.concatenate(residuals), jacobian.reshape(len(by_pair), -1)

    def _quadratic(
        self, said: list[Said], larges: list[float], penalty: float, robust: bool, x: Floats
    ) -> Quadratic:
        parts = [
            self._linear(e, one, self._model(x, e, one), larges[e], penalty, robust)
            for e, one in enumerate(said)
        ]
        pulls = np.tile(1 / _PRIOR, len(said))
        return Quadratic.of(
            *map(np.concatenate, zip(*parts, (pulls * x, np.diag(pulls)), strict=True))
        )


def _mixed(old: Iterable[Floats], new: Iterable[Floats], row: int) -> list[Floats]:
    """The `old` arrays, with one row of each taken from the `new`."""
    return [
        np.concatenate([a[:row], b[row : row + 1], a[row + 1 :]])
        for a, b in zip(old, new, strict=True)
    ]
