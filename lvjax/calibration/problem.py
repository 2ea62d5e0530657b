"""What every fit has in common."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.tree_util import Partial

from lvjax.market.curve import Curve
from lvjax.market.quotes import OptionMarket
from lvjax.numerics.arrays import Floats
from lvjax.numerics.least_squares import (
    NEWTON,
    FullHessian,
    Method,
    Residuals,
    Search,
    advance,
    begin,
)
from lvjax.numerics.runtime import kernel
from lvjax.pricing.book import Progress, silent

# The arrays that a fit found, by name. With the job they define the model, and are what is saved.
Solution = dict[str, Floats]
Columns = dict[str, Any]


class Market(NamedTuple):
    """What a fit is differentiated against: the quoted volatilities, and the curve.

    A job without quotes has the one volatility that it gives.
    """

    vols: Any
    curve: Curve


Link = Callable[[Market, Any], Any]


class Controls(NamedTuple):
    """How to run a fit."""

    method: Method
    start: Solution
    progress: Progress = silent

    def starting(self, name: str, default: Floats) -> Floats:
        """The earlier solution's array of this name if it has the right shape, else `default`."""
        earlier = self.start.get(name)
        return earlier if earlier is not None and earlier.shape == default.shape else default


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished fit. `quotes` holds columns; a NaN there is a value that does not exist."""

    solution: Solution
    converged: bool = True
    iterations: int = 0
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    quotes: Columns = dataclasses.field(default_factory=dict)
    diagnostics: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    tables: dict[str, Columns] = dataclasses.field(default_factory=dict)
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)  # further keys of the result


class Problem(Protocol):
    """A job's inputs, ready to be fitted."""

    @property
    def market(self) -> Market:
        """The market as quoted."""

    def solve(self, controls: Controls) -> Outcome:
        """Run the fit."""

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        """The way from a market to the fitted model, whose derivatives are those of a refit.

        Each stage holds its data as leaves, so its derivative compiles once for all jobs of the
        same shape. See `through`.
        """


def through(stages: Sequence[Link], market: Market) -> Any:
    """Call each stage on the market and what the one before gave. The last gives the model."""
    return functools.reduce(lambda earlier, stage: stage(market, earlier), stages, None)


def fitted_model(problem: Problem, solution: Solution) -> Any:
    """The model at the market as quoted, as NumPy arrays."""
    return jax.device_get(through(problem.stages(solution), problem.market))


_advance = kernel("residuals", "method")(advance)
_begin: Callable[[Any, Method], Search] = jax.jit(begin, static_argnums=1)


def minimise(
    residuals: Residuals,
    start: Floats,
    data: Any,
    controls: Controls,
    stage: str,
    resolution: float,
    polish: int = 0,
    rough: float = 0.0,
    newton_from: int | None = None,
) -> Search:
    """Drive the least-squares search from Python, a few iterations at a time, to show progress.

    `polish` more iterations follow convergence. Where large residuals remain, Gauss-Newton steps
    close in only linearly, and a refit to a bumped quote would show where they stopped.

    A simulated objective has tiny kinks, among which no step reaches the `resolution`. After a
    round that gains less than a step of the length `rough` would, that length is enough.

    From the iteration `newton_from`, Levenberg-Marquardt gives way to damped Newton steps.
    """
    method = dataclasses.replace(controls.method, iterations=0)  # the limit is not compiled in
    search, limit = _begin(start, method), controls.method.iterations
    done, stalled = 0, False
    switch = limit if newton_from is None or method.whiten else newton_from
    while done < limit and not search.converged:
        controls.progress(stage, done, None)
        if done == switch:
            residuals, method = FullHessian(residuals), NEWTON
            search = _begin(search.best, method)._replace(iterations=search.iterations)
        until = min(done + 1 + done // 2, limit, switch if done < switch else limit)
        before, enough = float(search.value), max(resolution, rough * stalled)
        search = _advance(residuals, data, search, method, until, enough)
        done, stalled = int(search.iterations), before - float(search.value) < 0.5 * rough**2
    if search.converged:
        for until in range(done + 1, min(done + polish, limit) + 1):
            resumed = search._replace(converged=~search.converged)
            further = _advance(residuals, data, resumed, method, until, resolution)
            search = further if further.converged else search
    found: Search = jax.device_get(search)
    return found


def quote_columns(market: OptionMarket, target: Floats, fitted: Floats) -> Columns:
    """The `quotes` of a result. `fitted` is the European price, in the quotes' units."""
    q, fitted = market.quotes, fitted + market.premium
    columns = {
        "row": q.rows,
        "expiry": q.expiry,
        "strike": q.strike,
        "type": np.where(market.sign > 0, "call", "put"),
        "market": market.price,
        "target": target,
        "fitted": fitted,
        "market_vol": market.vol,
        "fitted_vol": market.vol_at(fitted),
        "used": market.used,
    }
    if not np.isnan(q.bid).all():
        columns |= {"bid": q.bid, "ask": q.ask}
    if q.american.any():
        columns["early_exercise_premium"] = market.premium
    return columns
