"""The first stage of the fit: the mean reversions, from the quotes at the money in the Gaussian limit."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls
from lvjax.calibration.search import minimise, with_jacobian
from lvjax.engines.quasi_gaussian import KNOTS
from lvjax.models.cheyette.claims import Claims
from lvjax.models.cheyette.parameters import USUAL_REVERSIONS, Parameters
from lvjax.models.cheyette.quotes import BLOCK, Block
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, normal_cdf, normal_pdf, padded, padded_size
from lvjax.numerics.least_squares import Quadratic, Search, Tolerance, method_for

_BLOCKS = 16  # in one call


class _Call(NamedTuple):
    parameters: Parameters
    dates: Floats
    claims: Claims
    usual: Floats


def _table(x: Array | Floats, factors: int) -> Array:
    """The rows of `Parameters` with no smile. x holds the reversions, and then each expiry's own."""
    rows = x[factors:].reshape(-1, 2 * factors - 1)
    return xp.concatenate([xp.repeat(rows[:, :1], len(KNOTS), axis=1), rows[:, 1:]], axis=1)


def _time_values(x: Array, call: _Call) -> Array:
    dynamics = call.parameters.dynamics(_table(x, len(call.usual)), x[: len(call.usual)])
    mean, deviation = jax.vmap(lambda own, date: own.moments(dynamics, date))(
        call.claims, call.dates
    )
    if call.claims.widths is not None:
        deviation = jnp.hypot(
            deviation, call.claims.widths * jnp.sqrt(dynamics.covariances[0].sum())
        )
    z = mean / (deviation + 1e-12)
    return jnp.ravel(deviation * (z * normal_cdf(z) + normal_pdf(z)))


@dataclasses.dataclass(frozen=True)
class GaussianProblem:
    """Each expiry has its own volatilities and correlation here too, which start the later stages.

    `weights` are zero for all but the quotes near the money.
    """

    parameters: Parameters
    factors: int
    weights: Floats
    typical_vol: float

    def solve(self, blocks: list[Block], targets: Floats) -> Search:
        """The mean reversions are the first of its parameters."""

        def model_at(x: Floats) -> Quadratic:
            return Quadratic.of(*self.linearised(x, blocks, targets))

        controls = Controls(method_for("levenberg-marquardt"), 300)
        return minimise(model_at, self._start, controls, "", Tolerance(1e-3, share=1e-4))

    def table(self, x: Floats) -> Floats:
        """The rows of `Parameters` that these stand for."""
        return np.asarray(_table(x, self.factors))

    def linearised(self, x: Floats, blocks: list[Block], targets: Floats) -> tuple[Floats, Floats]:
        """The residuals, of the quotes first, and their Jacobian."""
        near = [b for b in blocks if isinstance(b.options, Claims) and self.weights[b.owners].any()]
        values, slopes, rows = (
            np.zeros(len(targets)),
            np.zeros((len(targets), len(x))),
            len(self.parameters.expiries),
        )
        room, width = padded_size(rows, 16), 2 * self.factors - 1
        parameters = self.parameters._replace(expiries=padded(self.parameters.expiries, room))
        roomy = np.r_[
            x[: self.factors], padded(x[self.factors :].reshape(rows, width), room).ravel()
        ]
        for first in range(0, len(near), _BLOCKS):
            part = near[first : first + _BLOCKS]
            dates, claims = jax.tree.map(
                lambda *x: padded(np.stack(x), _BLOCKS), *((b.date, b.options) for b in part)
            )
            found, jacobian = with_jacobian(
                _time_values,
                roomy,
                _Call(parameters, dates, claims, USUAL_REVERSIONS[: self.factors]),
            )
            for n, block in enumerate(part):
                own = slice(n * BLOCK, n * BLOCK + len(block.owners))
                np.add.at(values, block.owners, found[own])
                np.add.at(slopes, block.owners, jacobian[own, : len(x)])
        errors = np.r_[self.weights * (values - targets), self._pulls @ (x - self._start)]
        return errors, np.r_[self.weights[:, None] * slopes, self._pulls]

    def warnings(self, x: Floats, blocks: list[Block], targets: Floats) -> list[str]:
        """A warning if the mean reversion comes more from its pull than from the quotes."""
        jacobian = self.linearised(x, blocks, targets)[1]
        left = np.linalg.inv(jacobian.T @ jacobian)[0, 0] * self._pulls[0, 0] ** 2
        return [
            "The quotes do not fix the mean reversion, which Bermudans depend on, so it stays near 0.03. "
            "Quote several tenors at one expiry, or give mean_reversion."
        ] * bool(left > 0.5 and self.parameters.given_reversion is None)

    @functools.cached_property
    def _start(self) -> Floats:
        row = np.array([np.log(self.typical_vol), 0.0, -0.3])[: 2 * self.factors - 1]
        return np.append(
            USUAL_REVERSIONS[: self.factors], np.tile(row, len(self.parameters.expiries))
        )

    @functools.cached_property
    def _pulls(self) -> Floats:
        """To the start, and from each expiry to the next. The level is left all but free, so that only the
        tenors, and not the expiries, speak for the mean reversion."""
        count, width = len(self.parameters.expiries), 2 * self.factors - 1
        changes = np.kron(np.diff(np.eye(count), axis=0), np.diag([0.05, 3.0, 3.0][:width]))
        to_start = np.r_[np.full(self.factors, 2.0), np.tile([0.01, 0.5, 0.5][:width], count)]
        return np.vstack([np.diag(to_start), np.pad(changes, ((0, 0), (self.factors, 0)))])
