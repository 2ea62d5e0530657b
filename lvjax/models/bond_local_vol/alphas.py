"""The last stage of the main job: alphas that make the simulation reprice the smiles."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from lvjax.calibration.search import with_jacobian
from lvjax.engines import staged
from lvjax.engines.condensing import condense
from lvjax.engines.local_paths import Basket
from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.monte_carlo import Simulation
from lvjax.market.products import Option
from lvjax.market.smile import Smiles
from lvjax.models.bond_local_vol.model import BondLocalVol
from lvjax.models.bond_local_vol.pricing import Options
from lvjax.models.bond_local_vol.xi import SmileXi
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded, positions, rows_of
from lvjax.numerics.draws import REPLICATES
from lvjax.numerics.least_squares import Quadratic, optimum_change
from lvjax.pricing.batch import stack

# A combination of an expiry's prices that the alphas move less than this, beside the one that they
# move most, is left out of the response.
_FAINT = 1e-4
# Above this smoothing the residuals' curvature is small beside it, and four groups of paths will do.
FIRM_SMOOTHING = 0.03
# Of the log loadings, for second derivatives. A path's gradient jumps where its polynomial is
# clamped, and a short step would make one such path count for all of them.
_STEP = 0.04


def with_alphas(unit: BondLocalVol, parameters: Floats) -> BondLocalVol:
    """The model for the log alphas and, unless the variant is the published one, log scales."""
    alphas, scales = np.split(np.exp(parameters), [len(unit.alphas)])
    return unit.replace(alphas=alphas, scales=unit.scales * (scales if scales.size else 1.0))


def smile_prices(x: Array, data: tuple[Smiles, Array, Array]) -> Array:
    """One smile's undiscounted prices, and last its deviation at the quoted strike nearest the money.

    `x` holds its parameters and its log forward. The two last strikes are its lowest and highest.
    """
    shape, strikes, signs = data
    k = xp.log(strikes) - x[-1]
    k = xp.append(k[:-2], xp.clip(0.0, k[-2], k[-1]))
    deviations = shape.with_parameters(x[None, :-1]).inner_vols(k[None])[0]
    deviations = deviations * xp.sqrt(shape.expiries[0])
    return xp.append(
        lognormal_value(xp.exp(x[-1]), strikes[:-2], deviations[:-1], signs), deviations[-1]
    )


class _Block(NamedTuple):
    """Out-of-the-money options at up to `staged.ROOM` of one expiry's strikes."""

    expiry: int
    options: Options
    simulation: Simulation[Basket]
    bonds: Basket  # with every coupon, even if the simulation's is condensed
    factor: float
    smile: tuple[Array, tuple[Smiles, Array, Array]]  # the arguments of `smile_prices`
    targets: Floats
    deviation: float


@dataclasses.dataclass(frozen=True)
class AlphaProblem:
    """Weighted price errors, and a pull of the log alphas toward their mean.

    The scales are held to a mean of zero, since the alphas carry the level. The local volatility is
    tabulated once, over the range that the parameters `start` give.
    """

    unit: BondLocalVol
    smiles: Smiles
    strikes: list[Floats]  # of each expiry, increasing
    start: Floats
    smoothing: float
    typical_forward: float
    _tried: list[tuple[Floats, Floats]] = dataclasses.field(default_factory=list, init=False)
    _made: dict[int, list[_Block]] = dataclasses.field(default_factory=dict, init=False)

    def misfits(self) -> Iterator[float]:
        """For each expiry in turn, the root-mean-square relative error of the tabulated local volatility."""
        for e in range(len(self.strikes)):
            steps = np.asarray(self._blocks_of(e)[0].simulation.paths.table.misfit)
            yield float(np.linalg.norm(steps) / steps.size**0.5)

    @functools.cached_property
    def weight(self) -> float:
        """Makes price errors root-mean-square, as a share of a typical at-the-money price."""
        count = sum(map(len, self.strikes))
        return float(1 / (0.4 * self.typical_forward * self._deviation * count**0.5))

    def model_at(self, x: Floats) -> Quadratic:
        """The objective at these parameters."""
        linear = [self._linearised(block, x) for block in self._blocks]
        self._tried.append((x, np.concatenate([jacobian for _, jacobian in linear])))
        return self._quadratic(x, linear)

    def singular_values(self, x: Floats) -> Floats:
        """Of the prices' derivatives in the log alphas, at the point nearest x that was tried."""
        bonds = len(self.unit.alphas)
        _, jacobian = min(self._tried, key=lambda tried: np.abs(tried[0] - x).max())
        found = np.linalg.svd(jacobian[:, :bonds], compute_uv=False)
        return padded(found / self.weight, bonds, fill=False)

    def response(self, by_inputs: Floats, log_forwards: Floats) -> Floats:
        """How a refit moves the parameters, which are at their optimum, with the market's inputs.

        `by_inputs` is how the flattened model moves while they stand still, and `log_forwards` how
        each expiry's log forward does. For the gradient g = J'r, dg = J'dr + dJ'r.
        """
        x, model = self.start, self._model
        place, bonds = positions(model), len(model.alphas)
        assert isinstance(place.xi, SmileXi)
        linear = [self._linearised(block, x) for block in self._blocks]
        by_parameters = np.zeros((len(by_inputs), len(x)))
        for column, (row, size) in enumerate(
            zip([*place.alphas, *place.scales], [*model.alphas, *model.scales], strict=True)
        ):
            by_parameters[row, column : column + 1] = size
        hessian, push = (
            np.array(self._quadratic(x, linear).curvature),
            np.zeros((len(x), by_inputs.shape[1])),
        )
        deviations = {}
        for block, (errors, jacobian) in zip(self._blocks, linear, strict=True):
            smile = np.r_[
                by_inputs[place.xi.smiles.coefficients[block.expiry]],
                by_inputs[place.xi.smiles.bends[block.expiry]],
                log_forwards[block.expiry][None],
            ]
            moves = np.asarray(with_jacobian(smile_prices, *block.smile)[1]) @ smile
            deviations[block.expiry] = moves[-1]
            combinations, slopes, curvature = self._in_model(block, errors, jacobian[:, :bonds])
            # The prices nearly follow their targets, so both must leave out the same combinations.
            gaps = slopes @ by_inputs - self.weight * combinations.T @ moves[: len(errors)]
            onto = self._onto_parameters(block)
            push += jacobian.T @ combinations @ gaps + onto.T @ curvature @ by_inputs
            hessian += onto.T @ curvature @ by_parameters
        # The weight follows the smiles' level, and the price errors' part of g is of its square.
        price_gradient = sum(errors @ jacobian for errors, jacobian in linear)
        push -= (
            2
            * np.outer(price_gradient, np.mean(list(deviations.values()), axis=0))
            / self._deviation
        )
        return np.asarray(optimum_change(hessian, push))

    def _in_model(
        self, block: _Block, errors: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The combinations of prices that the alphas move, as columns; their gradients in the model;
        and those of dJ'r, one row a bond."""
        sampling, (basket, payoffs), unit = (
            self.unit.sampling,
            block.simulation,
            self.weight / block.factor,
        )

        def gradient(
            loadings: Array, weights: Floats, groups: int = REPLICATES
        ) -> Simulation[Basket]:
            moved = Simulation(basket._replace(loadings=loadings), payoffs)
            paths, rest = jax.tree.map(
                lambda x: x.mean(axis=0),
                staged.gradients(moved, sampling, unit * weights, groups)[1],
            )
            growth = np.divide(
                loadings, basket.loadings, out=np.ones(len(loadings)), where=basket.loadings != 0
            )
            return Simulation(
                paths._replace(
                    loadings=paths.loadings * padded(growth, len(paths.loadings), front=True)
                ),
                rest,
            )

        # The alphas move all of an expiry's prices much alike, so J has only a few strong directions.
        combinations, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
        strong = np.flatnonzero(sizes > _FAINT * sizes[0])
        rows = [gradient(basket.loadings, combinations[:, n]) for n in strong]
        # So has dJ'r, and a firm pull swamps what it has in the others.
        firm = self.smoothing > FIRM_SMOOTHING
        basis = directions[strong] if firm else np.eye(jacobian.shape[1])[jacobian.any(axis=0)]
        # Rounding picks a singular vector's sign, and a one-sided difference would show it.
        basis = basis * np.sign([row[np.abs(row).argmax()] for row in basis])[:, None]
        moves = condense(block.bonds).averaged(basis) if sampling.condensed else basis
        bumps = np.r_[np.ones((1, moves.shape[1])), np.exp(_STEP * moves)]
        rows += [
            gradient(basket.loadings * bump, errors, 4 if firm else REPLICATES) for bump in bumps
        ]
        pulled = block.options.pulled_back(simulation=jax.tree.map(lambda *x: np.stack(x), *rows))
        second = basis.T @ (pulled[len(strong) + 1 :] - pulled[len(strong)]) / _STEP
        return combinations[:, strong], pulled[: len(strong)], second

    def _onto_parameters(self, block: _Block) -> Floats:
        """The derivative of a block's log loadings in the parameters."""
        bonds = len(self.unit.alphas)
        onto = np.eye(bonds, len(self.start))
        onto[:, bonds + block.expiry : bonds + block.expiry + 1] = 1.0
        return onto

    def _linearised(self, block: _Block, x: Floats) -> tuple[Floats, Floats]:
        sampling, onto = self.unit.sampling, self._onto_parameters(block)
        loadings = block.bonds.loadings * np.exp(onto @ (x - self.start))
        bonds = block.bonds._replace(loadings=loadings)
        fewer = condense(bonds) if sampling.condensed else None
        values, slopes = staged.loading_slopes(
            block.simulation._replace(paths=fewer.basket if fewer else bonds), sampling
        )
        slopes = fewer.slopes(slopes) if fewer else slopes
        errors = self.weight * (values / block.factor - block.targets)
        return errors, self.weight / block.factor * np.asarray(slopes * loadings) @ onto

    def _quadratic(self, x: Floats, linear: list[tuple[Floats, Floats]]) -> Quadratic:
        bonds = len(self.unit.alphas)
        pull = self.smoothing * (np.eye(bonds) - 1 / bonds) / bonds**0.5 @ np.eye(bonds, len(x))
        pull = np.r_[pull, [(np.arange(len(x)) >= bonds) / len(self.strikes)]]
        return Quadratic.of(*map(np.concatenate, zip(*linear, (pull @ x, pull), strict=True)))

    @property
    def _deviation(self) -> float:
        return float(
            np.mean(list({block.expiry: block.deviation for block in self._blocks}.values()))
        )

    @functools.cached_property
    def _model(self) -> BondLocalVol:
        return with_alphas(self.unit, self.start)

    @property
    def _blocks(self) -> list[_Block]:
        return [block for e in range(len(self.strikes)) for block in self._blocks_of(e)]

    def _blocks_of(self, e: int) -> list[_Block]:
        if e not in self._made:
            self._made[e] = list(self._set_up(e))
        return self._made[e]

    def _set_up(self, e: int) -> Iterator[_Block]:
        expiry, every, table = float(self.smiles.expiries[e]), self.strikes[e], None
        bonds, shape = self._model.underlying(expiry), rows_of(self.smiles, slice(e, e + 1))
        x = xp.concatenate([shape.coefficients[0], shape.bends[0], xp.log(bonds.forward)[None]])
        for strikes in np.split(every, range(staged.ROOM, len(every), staged.ROOM)):
            contracts = stack(
                [Option("call" if k >= bonds.forward else "put", expiry, k) for k in strikes]
            )
            options = Options(self._model, contracts)
            simulation = options.set_up(table).simulation
            table = simulation.paths.table
            data = (
                shape,
                xp.append(padded(strikes, staged.ROOM), every[[0, -1]]),
                padded(contracts.sign, staged.ROOM),
            )
            found = np.asarray(smile_prices(x, data))
            yield _Block(
                e,
                options,
                simulation,
                self._model.basket(bonds, expiry, table),
                float(bonds.factor),
                (x, data),
                found[: len(strikes)],
                found[-1],
            )
