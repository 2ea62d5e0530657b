"""Maximum likelihood for a short-rate model, from a history of yields or of bond prices."""

import dataclasses
from datetime import date
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.history import volatility_doubt
from lvjax.calibration.problem import Controls, Market, Outcome, Response, Solution
from lvjax.engines.kalman import Filtered, kalman_filter, smooth
from lvjax.errors import InputError
from lvjax.market.curve import Curve, par_periods
from lvjax.models.short_rate.model import ShortRate
from lvjax.numerics import xp
from lvjax.numerics.arrays import Flags, Floats, coarse_size, padded, pytree, rows_of, static
from lvjax.numerics.dense import inverse
from lvjax.numerics.devices import compiling_ahead
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import Likelihood, Method, Tolerance, advance, begin
from lvjax.numerics.sharding import map_over_devices

PRIOR_VARIANCE = 0.05**2
# The optimiser's units: of the drift, the mean reversion, and an error that a rate move explains.
_DRIFT, _REVERSION, _ERROR = 0.005, 0.1, 1e-3
# No error is under this share of that unit, a hundredth of a basis point, so none is singular.
_LEAST_ERROR = 1e-3


@pytree
class History:
    """Series that are functions of the discount factors at `lives`.

    A `zero` yield is -log P / life. A `par` yield is (1 - final . P) / (weights . P). A `price` is
    weights . P less `offsets`, and then `lives`, `weights` and `offsets` have a row for each date.
    """

    steps: Floats
    values: Floats
    seen: Flags
    lives: Floats
    weights: Floats | None
    offsets: Floats | None
    units: Floats  # how much each series moves with the rate
    first_rate: float
    kind: str = static()
    dynamics: str = static()


def yield_history(
    times: Floats, tenors: Floats, yields: Floats, kind: str, frequency: int, dynamics: str
) -> History:
    """The history of `yields`, shaped (dates, tenors) with NaN where missing."""
    lives, weights, final = tenors, None, None
    if kind == "par":
        schedules = [par_periods(np.array([t]), frequency).end[0].round(10) for t in tenors]
        lives = np.unique(np.concatenate(schedules))
        weights = np.array(
            [np.diff(paid, prepend=0) @ (paid[:, None] == lives) for paid in schedules]
        )
        final = np.array([1.0 * (lives == paid[-1]) for paid in schedules])
    seen = ~np.isnan(yields)
    short = yields[np.arange(len(yields)), np.where(seen, tenors, np.inf).argmin(axis=1)]
    first = short[~np.isnan(short)][0]
    steps = np.diff(times, prepend=times[0])
    return History(
        steps,
        np.nan_to_num(yields),
        seen,
        lives,
        weights,
        final,
        np.ones(len(tenors)),
        first,
        kind,
        dynamics,
    )


def price_history(
    times: Floats, lives: Floats, payments: Floats, accrued: Floats, prices: Floats, dynamics: str
) -> History:
    """The history of `prices` (dates, bonds); `payments` (dates, bonds, lives) are those still due."""
    seen = ~np.isnan(prices)
    total, weighted = payments.sum(axis=2), (payments * lives[:, None]).sum(axis=2)
    units = np.where(seen, weighted, 0).sum(axis=0) / seen.sum(axis=0)
    day = seen.any(axis=1).argmax()
    rates = (np.log(total[day] / (prices + accrued)[day]) * total[day] / weighted[day].clip(1e-9))[
        seen[day]
    ]
    steps = np.diff(times, prepend=times[0])
    return History(
        steps,
        np.nan_to_num(prices),
        seen,
        lives,
        payments,
        accrued,
        units,
        np.median(rates),
        "price",
        dynamics,
    )


def unpack(parameters: Array, history: History) -> tuple[ShortRate, Array]:
    """The model, and each series' error deviation."""
    log_vol, reversion, drift = parameters[:3]
    moves = history.dynamics != "random-walk"
    drift = xp.logaddexp(10 * drift, 0.0) / 10 if history.dynamics == "cir" else drift
    model = ShortRate(
        moves * _DRIFT * drift, moves * _REVERSION * reversion, xp.exp(log_vol), history.dynamics
    )
    return model, xp.hypot(parameters[3:], _LEAST_ERROR) * _ERROR * history.units


def _measured(history: History, rate: Array, terms: tuple[Any, ...]) -> Array:
    level, slope, weights, offsets = terms
    if history.kind == "zero":
        return jnp.asarray((slope * rate - level) / history.lives)
    discounts = jnp.exp(level - slope * rate)
    if history.kind == "par":
        return jnp.asarray((1 - offsets @ discounts) / (weights @ discounts))
    return jnp.asarray(weights @ discounts - offsets)


def run_filter(model: ShortRate, errors: Array, history: History) -> tuple[Filtered, Array]:
    """The filter's output, and each series' value at the filtered rate."""
    h, dated = history, history.kind == "price"
    terms = (*model.affine_terms(h.lives), h.weights, h.offsets)

    def measure(rate: Array, today: Any) -> Array:
        return _measured(h, rate, today if dated else terms)

    prior, context = (
        (jnp.asarray(h.first_rate), jnp.asarray(PRIOR_VARIANCE)),
        terms if dated else None,
    )
    filtered = kalman_filter(
        model.transition, measure, prior, h.steps, h.values, h.seen, errors**2, context
    )
    return filtered, jax.vmap(measure)(filtered.mean, context)


def _loss(parameters: Array, history: History) -> Array:
    # The random walk has no drift or reversion; a unit pull keeps their places regular.
    idle = 0.5 * jnp.sum(parameters[1:3] ** 2) if history.dynamics == "random-walk" else 0.0
    return idle - run_filter(*unpack(parameters, history), history)[0].log_likelihood.sum()


def _named(parameters: Array, history: History) -> dict[str, Array]:
    model, errors = unpack(parameters, history)
    named: dict[str, Any] = {"volatility": model.volatility, "error_deviations": errors}
    if history.dynamics == "random-walk":
        return named
    rates: dict[str, Any] = {
        "mean_reversion": model.mean_reversion,
        "long_run_rate": model.drift / model.mean_reversion,
    }
    return {**rates, "drift": jnp.asarray(model.drift), **named}


def first_guess(history: History) -> Floats:
    """The volatility of the series' common moves, a slow pull to today's rate, and loose errors."""
    h, both = history, history.seen[1:] & history.seen[:-1]
    moves = np.where(both, np.diff(h.values, axis=0) / h.units / np.sqrt(h.steps[1:, None]), 0.0)
    common = moves.sum(axis=1)[both.any(axis=1)] / both.sum(axis=1)[both.any(axis=1)]
    vol = np.clip(common.std() if common.size > 1 else 0.01, 1e-3, 0.1)
    vol /= np.sqrt(max(h.first_rate, 0.005)) if h.dynamics == "cir" else 1.0
    drift = _REVERSION * max(h.first_rate, 0.01) / _DRIFT
    return np.asarray(np.r_[np.log(vol), 1.0, drift, np.ones(len(h.units))])


class Estimates(NamedTuple):
    """Maximum-likelihood estimates by name; `raw` is what the optimiser saw."""

    raw: Array
    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    converged: Array
    iterations: Array
    log_likelihood: Array


def _estimate(history: History, start: Array, method: Method, limit: int) -> Estimates:
    search = advance(
        Likelihood(_loss), history, begin(start, method), method, limit, Tolerance(1e-4, share=0.0)
    )
    covariance = inverse(search.curvature)
    slopes = jax.jacfwd(_named)(search.best, history)
    errors = {
        name: jnp.sqrt((slope @ covariance * slope).sum(axis=-1)) for name, slope in slopes.items()
    }
    return Estimates(
        search.best,
        _named(search.best, history),
        errors,
        search.converged,
        search.iterations,
        -search.value,
    )


@kernel("method", splits=True)
def estimate_batch(histories: History, starts: Array, method: Method, limit: int) -> Estimates:
    """Fit histories that are stacked on a first axis. Standard errors come from the Hessian."""
    if len(starts) == 1:
        return rows_of(_estimate(*rows_of((histories, starts), 0), method, limit), None)
    fit = jax.vmap(lambda one, most: _estimate(one[0], one[1], method, most), (0, None))
    return map_over_devices(fit, (histories, starts), limit)


def with_room(history: History) -> History:
    """The history with dates of no values and no length after it, so that a new day compiles nothing."""
    size = coarse_size(len(history.steps), 8)
    h = dataclasses.replace(
        history, **{k: padded(getattr(history, k), size, fill=False) for k in ("steps", "seen")}
    )
    dated = ("values", *(("lives", "weights", "offsets") if h.kind == "price" else ()))
    return dataclasses.replace(h, **{name: padded(getattr(h, name), size) for name in dated})


@kernel()
def _paths(parameters: Array, history: History) -> tuple[Filtered, Array, Array, Array]:
    filtered, fitted = run_filter(*unpack(parameters, history), history)
    return filtered, fitted, *smooth(filtered)


@dataclasses.dataclass(frozen=True)
class ShortRateSolution(Solution):
    """The parameters that `unpack` takes."""

    estimates: Floats


@dataclasses.dataclass(frozen=True)
class ShortRateProblem:
    """A `short-rate` job. `dates` and `series` label the history's rows and columns."""

    history: History
    dates: list[date] | list[float]
    series: list[str]
    solution_type = ShortRateSolution

    @property
    def market(self) -> Market:
        return Market(np.zeros(0), Curve.flat(0.0))

    def model(self, solution: ShortRateSolution) -> ShortRate:
        return unpack(xp.asarray(solution.estimates), self.history)[0]

    def response(self, solution: ShortRateSolution, market: Market) -> Response:
        raise InputError("A short-rate fit has no quotes and no curve to differentiate in.")

    def solve(self, controls: Controls) -> Outcome[ShortRateSolution]:
        h, start = self.history, controls.starting("estimates", first_guess(self.history))
        controls.progress("Likelihood", 0, None)
        roomy = with_room(h)
        histories, starts = jax.tree.map(lambda x: np.asarray(x)[None], (roomy, start))
        with compiling_ahead(
            lambda: _paths(xp.asarray(start), roomy), lambda: import_module("scipy.special")
        ):
            found = estimate_batch(histories, starts, controls.method, controls.most_iterations)
        found = rows_of(found, 0)
        paths = rows_of(_paths(found.raw, roomy), slice(len(h.steps)))
        filtered, fitted, smoothed, variance = jax.tree.map(np.asarray, paths)
        misses = np.where(h.seen, h.values - fitted, 0.0)
        residuals = self._residual_table(misses, filtered.innovations)
        rates = {
            "date": self.dates,
            "filtered": filtered.mean,
            "filtered_std_error": np.sqrt(filtered.variance),
            "smoothed": smoothed,
            "smoothed_std_error": np.sqrt(variance.clip(0)),
        }
        rows = [
            {"date": day, "filtered": rate}
            for day, rate in zip(self.dates, filtered.mean, strict=True)
        ]
        doubt = volatility_doubt(
            float(found.parameters["volatility"]), rows, 0.5 * (h.dynamics == "cir")
        )
        return Outcome(
            ShortRateSolution(np.asarray(found.raw)),
            bool(found.converged),
            int(found.iterations),
            found.parameters,
            diagnostics={
                "dynamics": h.dynamics,
                "log_likelihood": found.log_likelihood,
                "observations": h.seen.sum(),
            },
            warnings=(*_warnings(found, residuals), *filter(None, [doubt])),
            tables={"rates": rates, "residuals": residuals},
            extras={"standard_errors": found.standard_errors, "objective": 0.5 * (misses**2).sum()},
        )

    def _residual_table(self, misses: Floats, innovations: Floats) -> dict[str, Any]:
        """Each series' fit, and whether its one-step errors look like white noise."""
        from scipy.special import chdtrc

        seen = self.history.seen
        count = seen.sum(axis=0)
        mean = innovations.sum(axis=0) / count
        centred, lags = np.where(seen, innovations - mean, 0.0), np.arange(1, min(11, len(seen)))
        squares = (centred**2).sum(axis=0).clip(1e-300)
        correlations = np.array([(centred[n:] * centred[:-n]).sum(axis=0) for n in lags]) / squares
        box = count * (count + 2) * (correlations**2 / (count - lags[:, None]).clip(1)).sum(axis=0)
        return {
            "series": self.series,
            "observations": count,
            "rms_error": np.sqrt((misses**2).sum(axis=0) / count),
            "innovation_mean": mean,
            "innovation_deviation": np.sqrt(squares / count),
            "autocorrelation": correlations[0],
            "ljung_box_p": chdtrc(len(lags), box),
        }


def _warnings(found: Estimates, residuals: dict[str, Any]) -> list[str]:
    warnings = []
    if np.median(residuals["autocorrelation"]) > 0.3:
        warnings.append(
            "The errors are strongly autocorrelated: one factor does not describe this history, "
            "and the standard errors are too small."
        )
    if found.parameters.get("mean_reversion", 1.0) <= 0:
        warnings.append(
            "The mean reversion is not positive, so long_run_rate is no level that rates return to."
        )
    return warnings
