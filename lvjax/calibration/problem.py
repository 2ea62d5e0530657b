"""What every fit has in common."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.market.curve import Curve
from lvjax.market.quotes import OptionMarket
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, flatten, padded, positions
from lvjax.numerics.least_squares import Method
from lvjax.pricing.book import Progress, silent
from lvjax.pricing.model import Model

Columns = dict[str, ArrayLike]


@dataclasses.dataclass(frozen=True)
class Solution:
    """What a fit found. With the job it defines the model, and its fields are what is saved."""

    def arrays(self) -> dict[str, Floats]:
        """The fields that have a value, as they are saved."""
        return {
            k: np.atleast_1d(np.asarray(v, float)) for k, v in vars(self).items() if v is not None
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> Self:
        """The inverse of `arrays`."""
        whole = {field.name for field in dataclasses.fields(cls) if field.type is int}
        floats = {name: np.array(values, float) for name, values in arrays.items()}
        return cls(**{name: int(x[0]) if name in whole else x for name, x in floats.items()})


S = TypeVar("S", bound=Solution)


class Market(NamedTuple):
    """What a fit is differentiated against: the quoted volatilities, and the curve.

    A job without quotes has the one volatility that it gives. The market's *inputs* are the
    volatilities, the curve's zero rates, and then those of any forward curve.
    """

    vols: Floats
    curve: Curve
    forward_curve: Curve | None = None

    @property
    def inputs(self) -> int:
        """How many inputs there are."""
        return len(self.vols) + sum(len(c.times) for c in (self.curve, self.forward_curve) if c)

    def moved(self, change: Array | Floats) -> "Market":
        """The market with `change` added to its inputs."""
        vols, rates, forward = xp.split(
            change, [len(self.vols), len(self.vols) + len(self.curve.times)]
        )
        forward_curve = self.forward_curve and self.forward_curve.shifted(forward)
        return Market(
            self.vols + vols,
            self.curve.shifted(rates),
            forward_curve,
        )

    def by_vols(self) -> Floats:
        """The derivative of the volatilities in the inputs."""
        return np.eye(len(self.vols), self.inputs)

    def by_rates(self, size: int | None = None) -> Floats:
        """The derivative of the zero rates in the inputs; of `size` of them, if they are padded."""
        pillars = len(self.curve.times)
        rows = np.eye(pillars, self.inputs, len(self.vols))
        return padded(rows, size or pillars)

    def by_floating_rates(self, size: int | None = None) -> Floats:
        """As `by_rates`, for the curve that floating rates are read from."""
        pillars = len((self.forward_curve or self.curve).times)
        return padded(np.eye(self.inputs)[-pillars:], size or pillars)


class Response(NamedTuple):
    """How a refit moves things: each array's derivatives, with the market's inputs on a last axis.

    The keys are fields of the model, such as `surfaces.values`, and of the solution. The model's
    curves move with the market's, and are not listed.
    """

    model: dict[str, Floats]
    solution: dict[str, Floats]

    def matrix(self, model: object, market: Market) -> Floats:
        """The derivative of the flattened model, shaped (fields, inputs)."""
        place = positions(model)
        found = np.zeros((len(flatten(place)), market.inputs))
        curves = {"curve.zero_rates": market.by_rates()}
        if market.forward_curve:
            curves["forward_curve.zero_rates"] = market.by_floating_rates()
        for field, slopes in (self.model | curves).items():
            found[np.ravel(operator.attrgetter(field)(place))] = slopes.reshape(-1, market.inputs)
        return found


class Controls(NamedTuple):
    """How to run a fit. `start` holds the arrays of an earlier solution."""

    method: Method
    most_iterations: int
    start: Mapping[str, Floats] = {}
    progress: Progress = silent

    def starting(self, name: str, default: Floats) -> Floats:
        """The earlier solution's array of this name if it has the right shape, else `default`."""
        earlier = self.start.get(name)
        return earlier if earlier is not None and earlier.shape == default.shape else default


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[S]):
    """A finished fit. `quotes` holds columns; a NaN there is a value that does not exist."""

    solution: S
    converged: bool = True
    iterations: int = 0
    parameters: Mapping[str, object] = dataclasses.field(default_factory=dict)
    quotes: Columns = dataclasses.field(default_factory=dict)
    diagnostics: Mapping[str, object] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    tables: Mapping[str, Columns] = dataclasses.field(default_factory=dict)
    extras: Mapping[str, object] = dataclasses.field(
        default_factory=dict
    )  # further keys of the result


class Problem(Protocol[S]):
    """A job's inputs, ready to be fitted."""

    @property
    def solution_type(self) -> type[S]:
        """The class that a saved solution is read into."""

    @property
    def market(self) -> Market:
        """The market as quoted."""

    def solve(self, controls: Controls) -> Outcome[S]:
        """Run the fit."""

    def model(self, solution: S) -> Any:
        """The fitted model, in NumPy arrays."""

    def response(self, solution: S, market: Market) -> Response:
        """The derivatives of a refit, given that `solution` is the optimum for `market`."""


@dataclasses.dataclass(frozen=True)
class GivenProblem:
    """A job without quotes. Its volatilities are the model's `field`, or its first entries, over `unit`."""

    given: Model
    field: str = "volatility"
    count: int = 1
    unit: float = 1.0
    more: Mapping[str, Array | Floats] = dataclasses.field(
        default_factory=dict
    )  # to show as parameters
    solution_type = Solution

    @property
    def market(self) -> Market:
        vols = np.ravel(getattr(self.given, self.field))[: self.count] / self.unit
        return Market(vols, self.given.curve, getattr(self.given, "forward_curve", None))

    def solve(self, controls: Controls) -> Outcome[Solution]:
        return Outcome(Solution(), parameters={**parameters_of(self.given), **self.more})

    def model(self, solution: Solution) -> Model:
        return self.given

    def response(self, solution: Solution, market: Market) -> Response:
        size = np.size(getattr(self.given, self.field))
        return Response({self.field: self.unit * np.eye(size, self.count) @ market.by_vols()}, {})


def parameters_of(model: Model) -> dict[str, object]:
    """The model's parameters by name."""
    return {name: getattr(model, name) for name in model.parameter_names}


def quote_columns(market: OptionMarket, target: Floats, fitted: Floats) -> Columns:
    """The `quotes` of a result. `fitted` is the European price, in the quotes' units."""
    q, fitted = market.quotes, fitted + market.premium
    columns: Columns = {
        "row": q.rows,
        "expiry": q.expiry,
        "strike": q.strike,
        "type": np.where(market.sign > 0, "call", "put"),
        "market": market.price,
        "target": target,
        "fitted": fitted,
        "market_vol": np.where(market.at_most, np.nan, market.vol),
        "fitted_vol": market.vol_at(fitted),
        "used": market.used,
    }
    if not np.isnan(q.bid).all():
        columns |= {"bid": q.bid, "ask": q.ask}
    if q.delta is not None:
        columns["delta"] = q.delta
    if q.american.any():
        columns["early_exercise_premium"] = market.premium
    return columns
