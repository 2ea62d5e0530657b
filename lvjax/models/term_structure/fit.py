"""Fits a term-structure model's parameters to caps and swaptions together."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import (
    Columns,
    Controls,
    Market,
    Outcome,
    Response,
    Solution,
    parameters_of,
)
from lvjax.calibration.search import minimise_residuals, optimum_slopes
from lvjax.market import screen as screens
from lvjax.market.periods import Periods
from lvjax.market.quotes import listed
from lvjax.market.screen import Screen
from lvjax.models.term_structure.model import Hjm
from lvjax.models.term_structure.pricing import NOTABLE_ERROR, Legs, calls, rate_legs
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, padded
from lvjax.numerics.devices import compiling_ahead
from lvjax.numerics.kernels import kernel

# The range of each fitted parameter, which the optimiser sees through a logistic map. Today's
# variance is not fitted: it only rescales the volatility.
RANGES = {
    "volatility": (0.0, 0.2),
    "mean_reversion": (-0.3, 3.0),
    "decay": (0.0, 10.0),
    "long_run_variance": (0.0, 100.0),
    "variance_reversion": (0.01, 10.0),
    "vol_of_variance": (0.0, 5.0),
    "correlation": (-0.95, 0.95),
}


def model_time_values(model: Hjm, screen: Screen) -> tuple[Array, Array]:
    """Each quote's time value under the model by its quick method, and that method's estimated error."""
    values, errors = [], []
    for block in screen.blocks:
        own = model.replace(compounds=block.periods.compounded)

        def priced(periods: Periods, strikes: Array, own: Hjm = own) -> tuple[Array, Array]:
            legs: Legs = jax.vmap(rate_legs, (None, None, 0, None))(
                own, periods, strikes, jnp.ones(())
            )
            late = own.deferred(legs.lag[0])
            value, error, _ = calls(
                late, legs.expiry[0], legs.lives[0], legs.forwards, legs.strike, False
            )
            value -= jnp.maximum(legs.forwards.sum(axis=1) - 1, 0.0)
            return legs.discount * value, legs.discount * error

        strikes = screens.swaps_of((model.curve, model.floating_curve), screen, block).strikes
        value, error = jax.vmap(priced)(block.periods, strikes)
        values.append(value)
        errors.append(error)
    return screens.summed(screen, values), screens.summed(screen, errors)


_model_time_values = kernel()(model_time_values)


def _fitted_names(model: Hjm) -> list[str]:
    return [name for name in model.parameter_names if name in RANGES]


def _shares(template: Hjm, parameters: Array | Floats) -> Array:
    """How far along its range each parameter is, one row a name."""
    return (0.5 + 0.5 * xp.tanh(parameters / 2)).reshape(len(_fitted_names(template)), -1)


def _unpacked(template: Hjm, parameters: Array | Floats) -> Hjm:
    pairs = zip(_fitted_names(template), _shares(template, parameters), strict=True)
    return template.replace(**{n: RANGES[n][0] + np.ptp(RANGES[n]) * x for n, x in pairs})


class Targets(NamedTuple):
    """What the factors are fitted to. The arrays are as long as the padded screen."""

    template: Hjm
    screen: Screen
    used: Flags
    start: Floats
    smoothing: float
    time_values: Array | None = None
    weights: Array | None = None

    def at(self, vols: Array | Floats, *zero_rates: Array | Floats) -> "Targets":
        """The targets for these quotes, and these rates of the curve and of any forward curve."""
        named = zip(("curve", "forward_curve"), zero_rates, strict=False)
        model = self.template.replace(
            **{k: dataclasses.replace(getattr(self.template, k), zero_rates=x) for k, x in named}
        )
        curves = model.curve, model.floating_curve
        return self._replace(
            template=model,
            time_values=screens.time_values(curves, self.screen, vols),
            weights=screens.weights(curves, self.screen, vols, self.used),
        )


def residuals(parameters: Array, t: Targets) -> Array:
    """Weighted price errors, then a faint pull to the start for what the quotes leave open."""
    assert t.time_values is not None and t.weights is not None
    errors = model_time_values(_unpacked(t.template, parameters), t.screen)[0] - t.time_values
    return xp.append(t.weights * errors, t.smoothing * (parameters - t.start))


def _moved_residuals(parameters: Array, data: tuple[Targets, tuple[Array, ...]]) -> Array:
    return residuals(parameters, data[0].at(*data[1]))


@dataclasses.dataclass(frozen=True)
class FactorSolution(Solution):
    """The logit of each parameter's place in its range, name by name."""

    factors: Floats


@dataclasses.dataclass(frozen=True)
class TermStructureProblem:
    """A job with quotes. `columns` describe them for the result; `vols` is NaN if set aside."""

    template: Hjm
    screen: Screen
    vols: Floats
    prices: Floats  # as quoted; NaN where a volatility was
    columns: Columns
    smoothing: float
    solution_type = FactorSolution

    @property
    def market(self) -> Market:
        return Market(np.nan_to_num(self.vols), self.template.curve, self.template.forward_curve)

    def model(self, solution: FactorSolution) -> Hjm:
        return _unpacked(self.template, solution.factors)

    def response(self, solution: FactorSolution, market: Market) -> Response:
        moving = self._inputs(market)
        vols, rates, *forward = optimum_slopes(
            _moved_residuals,
            solution.factors,
            self._targets,
            moving,
            len(moving[0]) + len(solution.factors),
            block=2,
        )
        change = vols[:, : len(self.vols)] @ market.by_vols() + rates @ market.by_rates(
            rates.shape[1]
        )
        change += sum(x @ market.by_floating_rates(x.shape[1]) for x in forward)
        shares = np.asarray(_shares(self.template, solution.factors))
        slopes = (shares * (1 - shares))[..., None] * change.reshape(*shares.shape, -1)
        names = _fitted_names(self.template)
        return Response(
            {n: np.ptp(RANGES[n]) * x for n, x in zip(names, slopes, strict=True)},
            {"factors": change},
        )

    def solve(self, controls: Controls) -> Outcome[FactorSolution]:
        targets = self._targets.at(*self._inputs(self.market))
        curves = self.template.curve, self.template.floating_curve
        # Where the quotes need fewer factors, two mean reversions merge. J'J is flat in their gap
        # and the Hessian is not, but under stochastic volatility it is slow to compile.
        patience, start = (
            50 if self.template.is_gaussian else 100,
            controls.starting("factors", targets.start),
        )

        def time_values(factors: Floats) -> tuple[Array, Array]:
            return _model_time_values(_unpacked(targets.template, factors), targets.screen)

        with compiling_ahead(lambda: time_values(start)):
            search = minimise_residuals(
                residuals, targets, start, controls, "Factors", 1e-7, polish=2, newton_from=patience
            )
        solution = FactorSolution(np.asarray(search.best))
        fitted, errors = np.array(time_values(solution.factors))[:, : len(self.vols)].clip(0)
        model = self.model(solution)
        columns = self.columns | screens.result_columns(
            curves, self.screen, self.vols, self.prices, fitted
        )
        warnings = tuple(_idle_factors(model))
        if (rough := errors > 10 * NOTABLE_ERROR).any():
            warnings += (
                f"The fit's quick formula may be off by up to {errors.max():.1g} of notional, at row "
                f"{listed(np.asarray(self.columns['row'])[rough])}. Price those quotes to check them.",
            )
        return Outcome(
            solution,
            bool(search.converged),
            int(search.iterations),
            parameters_of(model),
            columns,
            warnings=warnings,
        )

    def _inputs(self, market: Market) -> tuple[Floats, ...]:
        rates = (np.asarray(curve.padded().zero_rates) for curve in market[1:] if curve)
        return padded(market.vols, len(self._targets.used)), *rates

    @functools.cached_property
    def _targets(self) -> Targets:
        shares = np.concatenate([
            (getattr(self.template, name) - RANGES[name][0]) / np.ptp(RANGES[name])
            for name in _fitted_names(self.template)
        ]).clip(1e-4, 1 - 1e-4)  # fmt: skip
        # The fit uses the quick method, whatever the job asks for when it prices.
        template, screen = (
            self.template.padded().replace(method="auto", bond=None),
            self.screen.padded(),
        )
        used = padded(~np.isnan(self.vols), len(screen.strikes), fill=False)
        return Targets(template, screen, used, np.log(shares / (1 - shares)), self.smoothing)


def _idle_factors(model: Hjm) -> Iterator[str]:
    """A warning for each factor that the fit has no use for."""
    remedy = "Fit one factor fewer, or try other starts."
    shapes = np.array(
        [getattr(model, name) for name in _fitted_names(model) if name != "volatility"]
    ).T
    vols = np.asarray(model.volatility)
    for i in np.flatnonzero(vols < 0.01 * vols.max()):
        yield f"Factor {i + 1} ends with almost no volatility. {remedy}"
    for i, j in itertools.combinations(np.flatnonzero(vols >= 0.01 * vols.max()), 2):
        if model.is_gaussian and np.allclose(shapes[i], shapes[j], rtol=0.02, atol=0.005):
            yield (
                f"Factors {i + 1} and {j + 1} end with the same mean reversion, so one factor would do, "
                f"and only the sum of their variances is fixed. {remedy}"
            )
