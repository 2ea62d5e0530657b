"""`model = "local-vol"`."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from lvjax.calibration.american import early_exercise_premiums
from lvjax.calibration.curve import read_curve
from lvjax.calibration.problem import GivenProblem, Problem
from lvjax.io import schema
from lvjax.io.cells import Ticks
from lvjax.io.reader import Reader
from lvjax.market.quotes import OptionMarket, as_european
from lvjax.market.units import VOL_LIMIT
from lvjax.models.local_vol.fit import SpotProblem
from lvjax.models.local_vol.model import FlatVol, ThesisVol

_LIGHT_SMOOTHING = 1e-5


class Job(schema.QuotedJob):
    """A spot, and one of `quotes`, a flat `volatility` and the thesis's six `coefficients`."""

    spot: schema.Positive
    dividend_yield: schema.Rate = 0.0
    volatility: schema.Vol | None = None
    coefficients: Annotated[list[schema.Number], Field(min_length=6, max_length=6)] | None = None
    weights: Literal["vega", "spread", "price"] | None = None

    @property
    def ticks(self) -> Ticks:
        return Ticks(level=self.spot)


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    if sum(given is not None for given in (job.quotes, job.volatility, job.coefficients)) != 1:
        raise reader.fault("quotes", "give exactly one of quotes, volatility and coefficients.")
    settings, curve = job.settings, read_curve(reader, job.curve)
    settings.nodes, settings.steps = settings.nodes or 800, settings.steps or 400
    common = curve, job.spot, job.dividend_yield, settings.nodes, settings.steps
    if job.coefficients is not None:
        return GivenProblem(
            ThesisVol(*common, np.array(job.coefficients)), "coefficients", unit=100.0
        )
    flat = FlatVol(*common, job.volatility or 0.0)
    if job.quotes is None:
        return GivenProblem(flat)
    quotes = reader.option_quotes(job, VOL_LIMIT)
    discount = np.asarray(curve.forward_discount(0.0, quotes.expiry))
    forward = job.spot * np.exp(-job.dividend_yield * quotes.expiry) / discount
    premium = None
    if quotes.american.any():
        premium = early_exercise_premiums(quotes, forward, discount, curve, job.dividend_yield)
    options, published = as_european(quotes, forward, discount, premium), job.variant == "published"
    two_sided = bool((quotes.kind == "bid").all())
    if job.weights == "spread" and not two_sided:
        raise reader.fault(
            "weights", "spread weights need a bid and an ask in every row. Use vega."
        )
    job.weights = job.weights or ("price" if published else "spread" if two_sided else "vega")
    if settings.smoothing is None:
        settings.smoothing = _default_smoothing(options)
    return SpotProblem(flat, options, published, job.weights, settings.smoothing)


def _default_smoothing(options: OptionMarket) -> float:
    """Single quotes are taken as exact. A two-sided market is smoothed to within its spread."""
    half_spreads = 0.5 * (options.quotes.ask - options.quotes.bid) / options.vega()
    known = half_spreads[np.isfinite(half_spreads)]
    return max(float(np.median(known)), _LIGHT_SMOOTHING) if known.size else _LIGHT_SMOOTHING
