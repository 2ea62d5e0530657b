"""`model = "forward-local-vol"`."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from lvjax.calibration.curve import read_curves
from lvjax.calibration.problem import Problem
from lvjax.io import schema
from lvjax.io.rate_quotes import caplet_length, convention_of, read_caps
from lvjax.io.reader import KINDS, TYPES, Reader
from lvjax.market.curve import Curve
from lvjax.market.dating import Written
from lvjax.market.periods import Periods
from lvjax.market.quotes import Quotes
from lvjax.market.rates import Convention
from lvjax.market.units import RATE_LIMIT, VOL_LIMIT
from lvjax.models.forward_local_vol.caplets import CapletProblem
from lvjax.models.forward_local_vol.caps import CapProblem
from lvjax.models.forward_local_vol.fit import PUBLISHED_GRID, Choices
from lvjax.numerics.arrays import rows_of


class Knots(schema.Section):
    """Rates, and times in years from today, for every forward's spline."""

    rates: Annotated[list[schema.Rate], Field(min_length=1, max_length=40)] | None = None
    times: Annotated[list[schema.Number], Field(min_length=1, max_length=20)] | None = None


class Job(schema.QuotedJob):
    """Caplet `quotes`, or a matrix of `caps`."""

    caps: Any = None
    accrual: schema.Span | None = None
    notional: schema.Positive = 1.0
    shift: Annotated[schema.Rate, Field(ge=0)] = 0.0
    forward_curve: schema.AnyCurve | None = None
    stripping: Literal["bootstrap", "nelson-siegel"] | None = None
    knots: Knots = Field(default_factory=Knots)


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    if (job.quotes is None) == (job.caps is None):
        raise reader.fault("quotes", "give exactly one of quotes and caps.")
    accrual = caplet_length(reader, job.accrual)
    curve, forward_curve = read_curves(reader, job.curve, job.forward_curve)
    if job.quotes is not None:
        return _caplets(job, reader, accrual, curve, forward_curve)
    caps, table, kinds = read_caps(reader, job, job.caps, accrual, curve, forward_curve or curve)
    forwards = np.asarray(caps.periods.forwards(forward_curve or curve))
    lowest = np.minimum(caps.strikes, np.minimum.accumulate(forwards)[caps.counts - 1])
    convention = convention_of(reader, table, kinds, caps.vols, lowest, job.shift)
    job.stripping = job.stripping or (
        "nelson-siegel" if job.variant == "published" else "bootstrap"
    )
    choices = _choices(job, reader, convention, caps.fixings[-1], (200, 40), 1e-3)
    return CapProblem(
        caps, accrual, job.notional, curve, forward_curve, choices, job.stripping == "nelson-siegel"
    )


def _caplets(
    job: Job, reader: Reader, accrual: float, curve: Curve, forward_curve: Curve | None
) -> Problem[Any]:
    known = ("observed", "expiry", "forward", "strike", "type", *KINDS, "ask")
    table = reader.table(
        "quotes", job.quotes, known, wide=("expiry", "strike", job.quote_column or "vol")
    )
    expiry, strike = reader.expiries(table, job), table.rates("strike", RATE_LIMIT)
    periods = Periods.regular(expiry, np.full(len(expiry), accrual), np.ones(len(expiry)))
    if reader.dating:
        none = [None] * len(table)
        written = Written(table.terms("expiry"), none, none, [round(1 / accrual)] * len(table))
        with table.naming_rows():
            periods = reader.dating.periods(reader.dating.legs("caplet", written))
    periods = rows_of(periods, (slice(None), 0))
    expiry = np.asarray(periods.variance_times())
    observed = np.nan_to_num(table.times("observed", required=False))
    table.refuse(observed > 0, "observed", "it is after today. Give 0, or a negative time.")
    table.refuse(
        ~np.isin(expiry, expiry[observed == 0]),
        "observed",
        "this expiry is not quoted today. Add today's quotes.",
    )
    given = "forward" in table or observed.min() < 0
    forward = np.asarray(periods.forwards(forward_curve or curve))
    if given:
        forward = table.rates("forward", RATE_LIMIT)
        _, first, group = np.unique(
            np.c_[expiry, observed], axis=0, return_index=True, return_inverse=True
        )
        table.refuse(
            forward != forward[first[group.ravel()]],  # NumPy 2.0.0 gives a column
            "forward",
            "an earlier row of this date and expiry has another. Make them equal.",
        )
    kinds, values, bid, ask = reader.quote_values(table, job, VOL_LIMIT)
    table.refuse(
        np.isin(kinds, ("price", "bid")) & (observed < 0),
        None,
        "a past date has no curve to discount on. Quote forward_price or a volatility.",
    )
    convention = convention_of(reader, table, kinds, values, np.minimum(strike, forward), job.shift)
    words = table.words(
        "type", TYPES | {"cap": "call", "caplet": "call", "floor": "put", "floorlet": "put"}
    )
    sign = np.where(np.array(words) == "put", -1.0, 1.0)
    quotes = Quotes(
        table.name,
        table.rows,
        expiry,
        strike,
        sign,
        kinds,
        values,
        bid,
        ask,
        np.zeros(len(sign), bool),
    )
    discount = np.where(kinds == "forward_price", 1.0, curve.forward_discount(0.0, periods.paid))
    choices = _choices(job, reader, convention, (expiry - observed).max(), (400, 120), 3e-3)
    scale = np.asarray(job.notional * periods.accrual * discount)
    return CapletProblem(
        quotes, observed, forward, given, scale, periods, accrual, curve, forward_curve, choices
    )


def _choices(
    job: Job,
    reader: Reader,
    convention: Convention,
    life: float,
    grid: tuple[int, int],
    smoothing: float,
) -> Choices:
    settings, published = job.settings, job.variant == "published"
    if published:
        if convention.normal:
            raise reader.fault(
                "variant", "the published form is lognormal. Use the default, or a shift."
            )
        low, high, spacing, step = PUBLISHED_GRID
        grid = round((high - low + convention.shift) / spacing) + 1, max(round(life / step), 20)
        settings.optimizer = settings.optimizer or "lbfgs"
    for key, knots in job.knots:
        if knots and (np.diff(knots) <= 0).any():
            raise reader.fault(f"knots.{key}", "they must increase. Sort them, and drop repeats.")
    if job.knots.rates and not convention.normal and job.knots.rates[0] + convention.shift <= 0:
        raise reader.fault(
            "knots.rates", "a lognormal rate stays positive. Raise the first, or set shift."
        )
    settings.nodes, settings.steps = settings.nodes or grid[0], settings.steps or grid[1]
    settings.smoothing = smoothing if settings.smoothing is None else settings.smoothing
    return Choices(
        convention,
        published,
        settings.smoothing,
        settings.nodes,
        settings.steps,
        job.knots.rates,
        job.knots.times,
    )
