"""Fits the smiles of all expiries together, under penalties that keep them free of arbitrage."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.calibration.search import minimise, with_jacobian
from lvjax.errors import InputError
from lvjax.market.quotes import OptionMarket, black_vols
from lvjax.market.rates import BLACK
from lvjax.market.smile import Smiles, density_ratio
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, Ints, padded, rows_of
from lvjax.numerics.least_squares import Quadratic, Search, Tolerance, method_for, optimum_change
from lvjax.pricing.book import Progress

HIGHEST_CHOSEN_ORDER = 6
# A density or a forward variance under this share of Black's makes the local volatility spike.
MARGIN = 0.1
# Where the penalties are checked, as shares of the reach on either side; densest at the money.
_CHECKS = np.sinh(2.5 * np.linspace(-1, 1, 121)) / np.sinh(2.5)
_BEND_PRICE = 0.03  # so that the wings give way before the quotes do
QUOTES_IN_A_BLOCK = 64
_STEP = 1e-6


class Slice(NamedTuple):
    """One expiry's quotes, in order of strike."""

    moneyness: Floats  # log(strike / forward)
    vols: Floats
    weights: Floats
    reach: Floats  # of the penalties, in log moneyness


def _errors_and_margins(pair: Array, data: tuple[Slice, tuple[Smiles, Array, Array]]) -> Array:
    """An expiry's weighted relative errors in volatility at a block of its quotes, then its `margins`."""
    quotes, terms = data
    own = rows_of(terms[0].with_parameters(pair.reshape(2, -1)), slice(1, 2))
    errors = quotes.weights * (own.inner_vols(quotes.moneyness[None])[0] / quotes.vols - 1)
    return xp.concatenate([errors, margins(pair, terms)])


def margins(pair: Array, data: tuple[Smiles, Array, Array]) -> Array:
    """Ratios that are 1 on a flat surface and 0 at the limit of arbitrage, at each checked strike.

    They are the density at an expiry, the density half way to the one before, and the forward
    variance between the two. `pair` holds the earlier smile's parameters and then its own.
    """
    shapes, reach, has_earlier = data
    k = reach * _CHECKS
    jets = shapes.with_parameters(pair.reshape(2, -1)).jet(k)
    earlier, own = [has_earlier * jet[0] for jet in jets], [jet[1] for jet in jets]
    between = [0.5 * (a + b) for a, b in zip(own, earlier, strict=True)]
    share_of_time = 1 - has_earlier * shapes.expiries[0] / shapes.expiries[1]
    forward = (1 - earlier[0] / own[0]) / share_of_time
    return xp.concatenate([density_ratio(own, k), density_ratio(between, k), forward])


def regress(z: Floats, log_vols: Floats, weights: Floats, order: int) -> tuple[Floats, float]:
    """Weighted least squares of log vol on powers of z, and its corrected Akaike criterion."""
    design = weights[:, None] * np.vander(z, order + 1, increasing=True)
    coefficients = np.linalg.lstsq(design, weights * log_vols, rcond=None)[0]
    count, size = len(z), order + 1
    # Errors under a hundredth of a basis point in 10% are rounding, and justify no more terms.
    mean_square = np.mean((design @ coefficients - weights * log_vols) ** 2) + 1e-10
    return np.asarray(coefficients, float), float(
        count * np.log(mean_square) + 2 * size * count / max(count - size - 1, 0.5)
    )


def choose_order(z: Floats, log_vols: Floats, weights: Floats) -> int:
    """The order that the data support. Up to three strikes are simply interpolated."""
    strikes = len(np.unique(z))
    least = min(strikes - 1, 2)
    orders = range(least, max(least, min(strikes - 3, HIGHEST_CHOSEN_ORDER)) + 1)
    return min(orders, key=lambda order: regress(z, log_vols, weights, order)[1])


@dataclasses.dataclass(frozen=True)
class SmileProblem:
    """The smiles behind a set of quotes. `given` holds sigma_B, a_1, a_2, ... for each expiry.

    The parameters are each expiry's coefficients, padded to one length, and then its two bends.
    """

    options: OptionMarket
    order: int | None = None
    published: bool = False
    given: list[list[float]] | None = None

    def solve(self, progress: Progress) -> tuple[Floats, Search]:
        """Each expiry's order, and the fit, which starts from a regression with no penalty."""
        fits = [np.zeros(len(given)) for given in self.given or []] or list(self._regressions())
        orders = np.array([len(fit) - 1.0 for fit in fits])
        start = np.concatenate([np.pad(fit, (0, _terms(orders) + 2 - len(fit))) for fit in fits])
        controls = Controls(method_for("levenberg-marquardt"), 1000, progress=progress)

        def model_at(penalty: float, x: Floats) -> Quadratic:
            return Quadratic.of(*self._linearised(orders, x, self._quoted, penalty))

        # At full strength from the start, the penalty would throw the search far from the quotes.
        for penalty in (0.02, 0.15, 1.0):
            search = minimise(
                functools.partial(model_at, penalty), start, controls, "Smiles", Tolerance(1e-8)
            )
            start = np.asarray(search.best)
        return orders, search

    def smiles(
        self, orders: Floats, parameters: Floats, slices: list[Slice] | None = None
    ) -> Smiles:
        """The smiles that these parameters stand for."""
        table = parameters.reshape(len(orders), -1).copy()
        table[~self._free(orders)] = 0.0
        for row, (level, *slopes) in enumerate(self.given or []):
            terms = np.r_[np.log(level), slopes]
            table[row, : len(terms)] = terms * self._widths[row] ** np.arange(len(terms))
        edges = np.array([one.moneyness[[0, -1]] for one in slices or self._quoted])
        return Smiles(self.options.expiries, table[:, :-2], self._widths, edges, table[:, -2:])

    def slices(self, vols: Floats, forwards: Floats) -> list[Slice]:
        """The quotes at these quoted volatilities, and a forward for each expiry."""
        return [self._slice(e, vols, forward) for e, forward in enumerate(forwards)]

    def response(
        self, orders: Floats, parameters: Floats, vols: Floats, forwards: Floats
    ) -> tuple[Floats, Floats]:
        """How a refit moves the parameters with each quoted volatility, and with each forward.

        The residuals' Jacobian is compiled already, and differences of it give the second derivatives.
        """
        slices, count = self.slices(vols, forwards), len(orders)
        own = np.repeat(np.arange(count), len(parameters) // count).tolist()

        def gradient(x: Floats, moved: list[Slice], e: int) -> Floats:
            """The part of the objective's gradient that can change with the expiry `e`."""
            errors, jacobian = self._linearised(orders, x, moved, 1.0, range(e, min(e + 2, count)))
            return errors @ jacobian

        def by_quotes(e: int, vol_step: Floats | float, forward_step: float) -> Floats:
            moved = (
                self._slice(e, vols + s * vol_step, forwards[e] + s * forward_step) for s in (1, -1)
            )
            up, down = (
                gradient(parameters, [*slices[:e], one, *slices[e + 1 :]], e) for one in moved
            )
            return (up - down) / (2 * (np.max(vol_step) + forward_step))

        steps = _STEP * np.eye(len(parameters))
        hessian = np.array([
            gradient(parameters + h, slices, e) - gradient(parameters - h, slices, e)
            for h, e in zip(steps, own, strict=True)
        ]) / (2 * _STEP)  # fmt: skip
        pushes = np.zeros((len(vols) + count, len(parameters)))
        for e, rows in enumerate(self.rows):
            for row in rows:
                pushes[row] = by_quotes(e, _STEP * vols[row] * (np.arange(len(vols)) == row), 0.0)
            pushes[len(vols) + e] = by_quotes(e, 0.0, 0.1 * _STEP * forwards[e])
        change = np.asarray(optimum_change(hessian, pushes.T)) * self._free(orders).reshape(-1, 1)
        return change[:, : len(vols)], change[:, len(vols) :]

    def prices(self, smiles: Smiles) -> Floats:
        """The smiles' price for each quote; its own where its whole expiry was set aside."""
        o, q = self.options, self.options.quotes
        own = rows_of(smiles, np.searchsorted(o.expiries, q.expiry).clip(max=len(o.expiries) - 1))
        variance = np.asarray(own.total_variance(np.log(q.strike / o.forward)[:, None]))[:, 0]
        return np.where(
            np.isin(q.expiry, o.expiries), o.price_at(np.sqrt(variance / own.expiries)), o.price
        )

    def warnings(self, smiles: Smiles) -> list[str]:
        """A warning if the penalties could not remove all arbitrage, as when the smiles are given."""
        return [
            self._arbitrage_left(expiry)
            for e, expiry in enumerate(smiles.expiries)
            if margins(*with_earlier(smiles, e, self._quoted[e].reach)).min() < 0
        ]

    def describe(self, smiles: Smiles, orders: Floats) -> list[dict[str, object]]:
        """The smiles as the paper writes them: sigma_B and a_1, a_2, ..."""
        powers = np.arange(smiles.coefficients.shape[1])
        terms = np.asarray(smiles.coefficients) / np.asarray(smiles.widths)[:, None] ** powers
        return [
            {
                "expiry": expiry,
                "volatility": np.exp(row[0]),
                "coefficients": row[1 : int(order) + 1],
            }
            for expiry, row, order in zip(smiles.expiries, terms, orders, strict=True)
        ]

    def strikes(self, smiles: Smiles) -> list[Floats]:
        """For each expiry, the increasing strikes at which a model should match its smile."""
        return [self.options.quotes.strike[rows] for rows in self.rows]

    @functools.cached_property
    def rows(self) -> list[Ints]:
        """The indices of each expiry's quotes, in order of strike."""
        return [index[real] for index, real in zip(*self.options.by_expiry(), strict=True)]

    @functools.cached_property
    def forwards(self) -> Floats:
        """Each expiry's forward as quoted."""
        return np.array([self.options.forward[rows[0]] for rows in self.rows])

    @functools.cached_property
    def _quoted(self) -> list[Slice]:
        return self.slices(self.options.quoted_vols, self.forwards)

    @functools.cached_property
    def _trust(self) -> Floats:
        return self.options.spread_weights()

    @functools.cached_property
    def _widths(self) -> Floats:
        return np.array([max(np.abs(np.expm1(one.moneyness)).max(), 1e-3) for one in self._quoted])

    def _arbitrage_left(self, expiry: float) -> str:
        return (
            f"The smile at expiry {expiry:.4g} still holds arbitrage. The local volatility is bounded "
            "there, so the model is free of it but can miss its targets."
        )

    def _slice(self, e: int, quoted: Floats, forward: float) -> Slice:
        """An error counts in the unit of its quote: volatility, or price."""
        q, rows, expiry = self.options.quotes, self.rows[e], self.options.expiries[e]
        normal, k = (
            q.kind[rows] == "normal_vol",
            np.log(q.strikes_at(forward, quoted)[rows] / forward),
        )
        vols = np.asarray(
            black_vols(
                quoted[rows], normal if normal.any() else None, forward, q.strike[rows], expiry
            )
        )
        vega = np.asarray(BLACK.vega(1.0, np.exp(k), expiry, vols))
        share = np.maximum(vega / (vega.max() + 1e-100), 0.02)
        weights = self._trust[rows] * vols * np.where(q.in_vol[rows], 1.0, share)
        reach = np.maximum(12 * vols[np.abs(k).argmin()] * expiry**0.5, 1.5 * np.abs(k).max())
        return Slice(k, vols, weights / weights.max(), reach)

    def _free(self, orders: Floats) -> Flags:
        """Which parameters are fitted, one row an expiry."""
        terms = (np.arange(_terms(orders)) <= orders[:, None]) & (not self.given)
        return np.pad(terms, ((0, 0), (0, 2)), constant_values=True)

    def _linearised(
        self,
        orders: Floats,
        x: Floats,
        slices: list[Slice],
        penalty: float,
        expiries: range | None = None,
    ) -> tuple[Floats, Floats]:
        """The residuals and their Jacobian: errors, shortfalls of the margins, and the bends."""
        smiles, free = self.smiles(orders, x, slices), self._free(orders)
        size, parts = free.shape[1], []

        def add(errors: Floats, slopes: Floats, e: int) -> None:
            jacobian = np.zeros((len(errors), *free.shape))
            for n, owner in enumerate((max(e - 1, 0), e)):
                jacobian[:, owner] += slopes[:, n * size : (n + 1) * size] * free[owner]
            parts.append((errors, jacobian.reshape(len(errors), free.size)))

        for e in expiries or range(len(orders)):
            pair, data = with_earlier(smiles, e, slices[e].reach)
            for block in _blocks(slices[e]):
                linear = with_jacobian(_errors_and_margins, pair, (block, data))
                (errors, found), (by_errors, slopes) = (
                    np.split(x, [QUOTES_IN_A_BLOCK]) for x in linear
                )
                add(errors, by_errors, e)
            short = ~(found >= MARGIN)
            add(penalty * (MARGIN - found[short]), -penalty * slopes[short], e)
        # A parameter that is not fitted is pulled to zero, which keeps the search regular.
        pulls = np.where(free, _BEND_PRICE * (np.arange(size) >= size - 2), 1.0).ravel()
        residuals, jacobians = zip(*parts, (pulls * x, np.diag(pulls)), strict=True)
        return np.concatenate(residuals), np.concatenate(jacobians)

    def _regressions(self) -> Iterator[Floats]:
        for expiry, one, width in zip(
            self.options.expiries, self._quoted, self._widths, strict=True
        ):
            z, logs = np.expm1(one.moneyness) / width, np.log(one.vols)
            most, order = len(np.unique(z)) - 1, self.order
            if order is None:
                order = min(2, most) if self.published else choose_order(z, logs, one.weights)
            if order > most:
                raise InputError(
                    f"settings.smile_order is {order}, but expiry {expiry:.4g} has only "
                    f"{most + 1} strikes. Lower it, or leave it out."
                )
            yield regress(z, logs, one.weights, order)[0]


def _blocks(quotes: Slice) -> Iterator[Slice]:
    size = QUOTES_IN_A_BLOCK
    for first in range(0, len(quotes.vols), size):
        k, vols, weights = (column[first : first + size] for column in quotes[:3])
        yield Slice(
            padded(k, size), padded(vols, size), padded(weights, size, fill=False), quotes.reach
        )


def with_earlier(
    smiles: Smiles, e: int, reach: Floats
) -> tuple[Array, tuple[Smiles, Array, Array]]:
    """The arguments of `margins` for one expiry."""
    pair = rows_of(smiles, np.array([max(e - 1, 0), e]))
    table = xp.concatenate([pair.coefficients, pair.bends], axis=1)
    return table.ravel(), (pair, xp.asarray(reach), xp.asarray(1.0 * (e > 0)))


def field_slopes(by_parameters: Floats, by_log_forwards: Floats, prefix: str) -> dict[str, Floats]:
    """The derivatives of the smiles' fields, from those of the parameters and of the log forwards."""
    table = by_parameters.reshape(len(by_log_forwards), -1, by_parameters.shape[-1])
    edges = np.stack([-by_log_forwards] * 2, axis=1)
    return {
        f"{prefix}.coefficients": table[:, :-2],
        f"{prefix}.bends": table[:, -2:],
        f"{prefix}.edges": edges,
    }


def _terms(orders: Floats) -> int:
    """Coefficients are padded to one size, so that a new choice of order compiles nothing."""
    return max(int(orders.max()), HIGHEST_CHOSEN_ORDER) + 1
