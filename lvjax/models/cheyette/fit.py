"""Fits `Cheyette`: the mean reversions first, and then one expiry after another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lvjax.calibration.problem import Controls, Market, Outcome, Response, Solution, parameters_of
from lvjax.calibration.search import minimise
from lvjax.engines.quasi_gaussian import KNOTS, Dynamics
from lvjax.models.cheyette.claims import Claims
from lvjax.models.cheyette.gaussian import GaussianProblem
from lvjax.models.cheyette.model import Cheyette
from lvjax.models.cheyette.parameters import Parameters, penalties
from lvjax.models.cheyette.quotes import Block, Quoted
from lvjax.models.cheyette.walk import Dual, Walk
from lvjax.numerics.arrays import Floats, Ints, padded, padded_size
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.least_squares import Quadratic, Tolerance

_STEP = 1e-6


@dataclasses.dataclass(frozen=True)
class CheyetteSolution(Solution):
    """The parameters of `GaussianProblem`, which begin with the mean reversions', and each expiry's."""

    gaussian: Floats
    table: Floats


@dataclasses.dataclass(frozen=True)
class CheyetteProblem:
    """A `cheyette` job with quotes. An error of 1 is 1 bp of a rate's normal volatility."""

    template: Cheyette
    quoted: Quoted
    parameters: Parameters
    smoothing: float
    solution_type = CheyetteSolution

    @property
    def market(self) -> Market:
        return Market(self.quoted.vols, self.template.curve, self.template.forward_curve)

    def model(self, solution: CheyetteSolution) -> Cheyette:
        own = self._dynamics(solution.table, solution.gaussian)
        return self.template.replace(
            **{name: getattr(own, name) for name in self.template.parameter_names}
        )

    def solve(self, controls: Controls) -> Outcome[CheyetteSolution]:
        controls.progress("Mean reversions", 0, None)
        targets, walk = self.quoted.targets(self.market), self._walk
        first = self._gaussian.solve(walk.blocks, targets)
        reversions, level = np.asarray(first.best), self._gaussian.table(np.asarray(first.best))
        table, states, searches = controls.starting("table", level).copy(), walk.start(), [first]
        earlier = Dual(np.zeros(len(targets)), np.zeros((len(targets), table.shape[1])))
        for k in range(len(table)):
            if k and "table" not in controls.start:  # the last smile, about this expiry's own level
                table[k, : len(KNOTS)] += self._dynamics(table, reversions).shapes[k - 1]
            tried: list[tuple[Floats, list[Dual], Dual]] = []

            def model_at(
                row: Floats,
                k: int = k,
                states: list[Any] = states,
                earlier: Dual = earlier,
                tried: Any = tried,
            ) -> Quadratic:
                table[k], found = row, Dual(earlier.value.copy(), 0 * earlier.slopes)
                dynamics = self._dual(table, reversions, k)
                tried.append(
                    (
                        row,
                        walk.through(
                            walk.intervals(k), dynamics, walk.at_rest(states, len(row)), found
                        ),
                        found,
                    )
                )
                (errors, slopes), mine = self.quoted.errors(found.value, targets), self._stages == k
                pulls = self._pulls(k, table.shape)
                own = pulls.reshape(len(pulls), *table.shape)[:, k]
                return Quadratic.of(
                    np.r_[errors[mine], pulls @ table.ravel()],
                    np.r_[(slopes[:, None] * found.slopes)[mine], own],
                )

            # On paths the objective has tiny kinks, among which no step gets any closer.
            tolerance = (
                Tolerance(0.005, share=0.003)
                if self.template.nodes
                else Tolerance(0.05, share=0.03)
            )
            rough = 0.1 * float(np.sum(self._stages == k)) ** 0.5
            searches.append(
                minimise(
                    model_at,
                    table[k].copy(),
                    controls,
                    f"Expiry {k + 1} of {len(table)}",
                    tolerance,
                    rough,
                )
            )
            table[k], duals, earlier = min(
                tried, key=lambda own: np.abs(own[0] - searches[-1].best).max()
            )
            states = [dual.value for dual in duals]
        solution = CheyetteSolution(reversions, table)
        model = self.model(solution)
        names = "equivalent_mean_reversion", "equivalent_volatility"
        more = {"expiries": model.expiries, "knots": KNOTS, "benchmark": model.benchmark}
        return Outcome(
            solution,
            all(search.converged for search in searches),
            max(int(search.iterations) for search in searches[1:]),
            parameters_of(model) | more,
            self.quoted.columns(earlier.value),
            dict(zip(names, model.as_hull_white(), strict=True)),
            (*self.quoted.warnings(), *self._gaussian.warnings(reversions, walk.blocks, targets)),
        )

    def response(self, solution: CheyetteSolution, market: Market) -> Response:
        """Each stage keeps J'r at zero, and is moved by those before it. The residuals' own curvature
        is left out, which is exact where the quotes are matched."""
        table, reversions, walk, quotes = (
            solution.table,
            solution.gaussian,
            self._walk,
            len(market.vols),
        )
        factors, width, weights = self.template.factors, table.shape[1], self.quoted.weights[0]

        def slopes(k: int | None, states: list[Any]) -> Floats:
            found, later = (
                Dual(np.zeros(quotes), np.zeros((quotes, width))),
                range(k or 0, len(table)),
            )
            intervals = [i for stage in later for i in walk.intervals(stage)]
            walk.through(
                intervals, self._dual(table, reversions, k), walk.at_rest(states, width), found
            )
            return np.asarray(weights[:, None] * found.slopes)

        starts, unused = [walk.start()], Dual(np.zeros(quotes), np.zeros((quotes, width)))
        for k in range(len(table) - 1):
            duals = walk.through(
                walk.intervals(k),
                self._dual(table, reversions, k),
                walk.at_rest(starts[-1], width),
                unused,
            )
            starts.append([dual.value for dual in duals])
        columns = list(
            map_over_cores(lambda k: slopes(k, starts[k or 0]), [None, *range(len(table))])
        )
        by_reversions, jacobian = columns[0][:, :factors], np.concatenate(columns[1:], axis=1)
        by_inputs, gaussian = self._input_slopes(solution, market)
        pushes = weights[:, None] * by_inputs + by_reversions @ gaussian[:factors]
        matrix, push = [], []
        for k in range(len(table)):
            own, pulls, rows = (
                slice(k * width, (k + 1) * width),
                self._pulls(k, table.shape),
                self._stages == k,
            )
            matrix.append(jacobian[rows, own].T @ jacobian[rows] + pulls[:, own].T @ pulls)
            push.append(jacobian[rows, own].T @ pushes[rows])
        change = -np.linalg.solve(np.concatenate(matrix), np.concatenate(push))
        moves = np.r_[change, gaussian[:factors]]
        by_parameters = _differences(
            lambda x: self._dynamics(x[: table.size].reshape(table.shape), x[table.size :]),
            np.r_[table.ravel(), reversions[:factors]],
        )
        fields = {
            name: np.tensordot(getattr(by_parameters, name), moves, (0, 0))
            for name in self.template.parameter_names
        }
        return Response(fields, {"table": change.reshape(*table.shape, -1), "gaussian": gaussian})

    def _input_slopes(self, solution: CheyetteSolution, market: Market) -> tuple[Floats, Floats]:
        """How the market's inputs move each quote's error while the model stands still, and how they
        move the first stage's parameters."""
        blocks, quotes, gaussian = self._walk.blocks, len(market.vols), self._gaussian
        exposures = self._walk.by_amounts(self._dual(solution.table, solution.gaussian, None))
        errors, targets = np.zeros((quotes, market.inputs)), self.quoted.targets(market)
        bumped = self.quoted.targets(market._replace(vols=market.vols + _STEP * market.vols))
        errors[:, :quotes] = -np.diag(
            (bumped - targets) / (_STEP * np.where(market.vols > 0, market.vols, 1.0))
        )
        for n in range(quotes, market.inputs):
            moved = market.moved(0.1 * _STEP * (np.arange(market.inputs) == n))
            errors[:, n] = targets - self.quoted.targets(moved)
            others = self.quoted.blocks((moved.curve, moved.forward_curve or moved.curve))
            for old, new, exposure in zip(blocks, others, exposures, strict=True):
                gained = (
                    (exposure * (_amounts(new) - _amounts(old)))
                    .reshape(len(exposure), -1)
                    .sum(axis=1)
                )
                np.add.at(errors[:, n], old.owners, gained[: len(old.owners)])
            errors[:, n] /= 0.1 * _STEP
        # Near the money the Gaussian limit moves with the curve as the model does.
        jacobian = gaussian.linearised(solution.gaussian, blocks, targets)[1]
        push = jacobian[:quotes].T @ (gaussian.weights[:, None] * errors)
        return errors, np.asarray(-np.linalg.solve(jacobian.T @ jacobian, push), float)

    def _dynamics(self, table: Floats, reversions: Floats) -> Dynamics:
        return self.parameters.dynamics(table, reversions[: self.template.factors])

    def _dual(self, table: Floats, reversions: Floats, stage: int | None) -> Dual:
        """The dynamics at the size that kernels share, with its slopes in one row of the table or, for no
        `stage`, in the mean reversions."""
        size, factors = padded_size(len(table), 16), self.template.factors

        parameters = self.parameters._replace(expiries=padded(self.parameters.expiries, size))
        rows, moving = padded(table, size), padded(np.arange(len(table)) == stage, size)

        def roomy(change: Floats) -> Dynamics:
            moved = reversions[:factors] + (stage is None) * change[:factors]
            return parameters.dynamics(rows + np.outer(moving, change), moved)

        return Dual(roomy(np.zeros(table.shape[1])), _differences(roomy, np.zeros(table.shape[1])))

    def _pulls(self, stage: int, shape: tuple[int, ...]) -> Floats:
        """One stage's penalties, as rows on the whole table.

        They grow with the quotes: the smiles of many tenors cannot all be matched, and the far knots
        would run off in the attempt.
        """
        crowd = max((self._stages == stage).sum() / 12, 1.0)
        (own, changes), here = (
            penalties(shape[1], self.smoothing * crowd**0.75),
            np.eye(shape[0])[stage],
        )
        before = np.eye(shape[0])[max(stage - 1, 0)]
        return np.vstack([np.kron(here, own), np.kron(here - before, changes)])

    @functools.cached_property
    def _walk(self) -> Walk:
        return Walk(self.template, self.quoted.blocks(self.quoted.curves))

    @functools.cached_property
    def _stages(self) -> Ints:
        """In which each quote is fitted."""
        return np.searchsorted(
            self.parameters.expiries, last_dates(self._walk.blocks, len(self.quoted.vols))
        )

    @functools.cached_property
    def _gaussian(self) -> GaussianProblem:
        weights, vols, _ = self.quoted.weights
        near = self.quoted.at_the_money
        return GaussianProblem(
            self.parameters,
            self.template.factors,
            weights * near,
            float(np.median(vols[weights > 0])),
        )


def last_dates(blocks: list[Block], quotes: int) -> Floats:
    """When the last of each quote's options is exercised."""
    dates = np.zeros(quotes)
    for block in blocks:
        dates[block.owners] = block.date
    return dates


def _amounts(block: Block) -> Floats:
    own = block.options
    return np.asarray(own.amounts if isinstance(own, Claims) else own.forwards)


def _differences(function: Callable[[Floats], Dynamics], x: Floats) -> Dynamics:
    """The slopes of a cheap function on the host, with one for each entry of x on a first axis."""
    pairs = ((function(x + h), function(x - h)) for h in _STEP * np.eye(len(x)))
    slopes = [
        jax.tree.map(lambda up, down: np.subtract(up, down) / (2 * _STEP), *pair) for pair in pairs
    ]
    found: Dynamics = jax.tree.map(lambda *rows: np.stack(rows), *slopes)
    return found
