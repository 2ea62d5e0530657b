"""`model = "cheyette"`."""

import dataclasses
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from lvjax.calibration.american import early_exercise_premiums
from lvjax.calibration.curve import read_curves
from lvjax.calibration.futures import FutureSection, check_expiries, read_futures
from lvjax.calibration.problem import GivenProblem, Problem
from lvjax.calibration.rate_screen import ScreenJob, read_screen
from lvjax.engines.quasi_gaussian import KNOTS
from lvjax.io import schema
from lvjax.io.cells import Ticks
from lvjax.io.reader import Reader
from lvjax.market.basket import Listing
from lvjax.market.curve import Curve
from lvjax.market.quotes import OptionMarket, Quotes, as_european
from lvjax.models.cheyette.fit import CheyetteProblem, last_dates
from lvjax.models.cheyette.model import Cheyette, Underlyings
from lvjax.models.cheyette.parameters import Parameters
from lvjax.models.cheyette.quotes import Quoted, RateQuotes
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats

_APART = (
    1.08  # expiries closer than this ratio share a volatility, or a few days would carry a quote
)


class Factor(schema.Section):
    """One Gaussian factor. The second may give its `correlation` with the first."""

    volatility: Annotated[schema.Rate, Field(ge=0)]
    mean_reversion: schema.MeanReversion
    correlation: Annotated[schema.Number, Field(ge=-1, le=1)] = 0.0


class Job(ScreenJob):
    """Swaptions, caps and options on a bond future to fit; or, with none, the factors."""

    factors: Annotated[int, Field(ge=1, le=2)] | None = None
    factor: Annotated[list[Factor], Field(min_length=1, max_length=2)] | None = None
    mean_reversion: Annotated[list[schema.MeanReversion], schema.LISTED] | None = None
    benchmark: Annotated[schema.Positive, Field(le=50)] | None = None
    future: FutureSection | None = None
    future_quotes: Any = None
    bond: schema.BondSection | None = None
    bond_spread: schema.Rate | None = None

    @property
    def ticks(self) -> Ticks:
        return Ticks(cash=self.future is None)


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    curve, forward_curve = read_curves(reader, job.curve, job.forward_curve)
    curves, factors = (curve, forward_curve or curve), _factors(job, reader)
    listings: list[Listing] = []
    quotes = None
    if job.future is not None:
        quotes, listings = read_futures(job, reader, job.future, job.bond, curve, "future_quotes")
    elif job.future_quotes is not None:
        raise reader.fault("future", "future_quotes need it. Add [future].")
    elif job.bond is not None:
        reader.bond(job.bond)
    spreads = tuple(_spreads(own, curve, job.bond_spread or 0.0) for own in listings)
    if (spread := job.bond_spread) is None:
        spread = spreads[0][listings[0].basket.index(listings[0].cheapest)] if listings else 0.0
    market = Underlyings(np.ones(1), reader.own_bond, float(spread), tuple(listings), spreads)
    settings = job.settings
    if settings.method == "edgeworth":
        raise reader.fault(
            "settings.method", 'cheyette has no such method. Use "auto" or "monte-carlo".'
        )
    settings.nodes = settings.nodes or 201
    nodes = settings.nodes | 1 if is_by_pde(job) else 0
    given = job.factor or [Factor(volatility=0.01, mean_reversion=0.0)] * factors
    model = Cheyette(
        curve,
        forward_curve,
        np.ones(1),
        np.array([[own.volatility for own in given]]),
        np.zeros((1, len(KNOTS))),
        np.array([given[-1].correlation]),
        np.array([own.mean_reversion for own in given]),
        job.benchmark or 10.0,
        reader.sampling(256),
        nodes,
        market,
    )
    if job.factor:
        return GivenProblem(model, count=factors)
    rates = (
        RateQuotes(*read_screen(job, reader, curves))
        if job.quotes is not None or job.caps is not None
        else None
    )
    quoted = Quoted(rates, _options(quotes, listings, curve) if quotes else None, market, curves)
    blocks, expiries = quoted.blocks(curves), [np.inf]
    for date in np.unique(last_dates(blocks, len(quoted.vols)))[::-1]:
        expiries += [date] * bool(date * _APART < expiries[-1])
    if job.benchmark is None:
        tenors = np.subtract(rates.columns["maturity"], rates.columns["expiry"]) if rates else [7.0]
        job.benchmark = float(np.clip(np.median(tenors), 1, 30).round())
    settings.smoothing = 1.0 if settings.smoothing is None else max(settings.smoothing, 1e-3)
    stages, reversion = (
        np.array(expiries[:0:-1]),
        np.array(job.mean_reversion) if job.mean_reversion else None,
    )
    model = model.replace(
        expiries=stages,
        benchmark=job.benchmark,
        underlyings=dataclasses.replace(market, expiries=stages),
    )
    return CheyetteProblem(
        model, quoted, Parameters(stages, job.benchmark, reversion), settings.smoothing
    )


def is_by_pde(job: Job) -> bool:
    """Whether the job has one factor, and does not ask for simulation."""
    factors = job.factors or len(job.factor or job.mean_reversion or [0])
    return factors == 1 and job.settings.method != "monte-carlo"


def _factors(job: Job, reader: Reader) -> int:
    quoted = any(table is not None for table in (job.quotes, job.caps, job.future_quotes))
    if quoted == bool(job.factor):
        remedy = "Give quotes, or [[factor]] tables. A fit takes a fixed mean_reversion."
        raise reader.fault(
            "factor", f"{'it cannot go with quotes' if quoted else 'it is missing'}. {remedy}"
        )
    counts = {len(own) for own in (job.factor, job.mean_reversion) if own} | (
        {job.factors} if job.factors else set()
    )
    if len(counts) > 1 or max(counts, default=1) > 2:
        raise reader.fault(
            "factors", "give one or two, and as many mean reversions or [[factor]] tables."
        )
    if job.factor and job.factor[0].correlation:
        raise reader.fault(
            "factor[1].correlation", "it belongs to the second factor. Move it there."
        )
    return max(counts, default=1)


def _spreads(listing: Listing, curve: Curve, usual: float) -> Floats:
    """The rate over the curve, after delivery, that gives each bond its forward price.

    A lone bond with no price takes the future's; any other with none has the `usual` spread.
    """
    time, found = float(listing.future.delivery or listing.last_expiry), []
    for own in listing.basket:
        clean = own.forward_price(curve, time)
        if np.isnan(own.price) and len(listing.basket) == 1:
            clean = float(listing.future.price) * own.factor
        elif np.isnan(own.price):
            found.append(usual)
            continue
        found.append(
            float(
                own.bond.spread_over(curve, xp.reshape(clean + own.bond.interest(time), 1), time)[0]
            )
        )
    return np.array(found)


def _options(quotes: Quotes, listings: list[Listing], curve: Curve) -> OptionMarket:
    check_expiries(quotes, listings, min(float(own.cheapest.bond.schedule[-1]) for own in listings))
    forward, margined = (
        np.array([own.future.price for own in listings])[quotes.future],
        listings[0].future.margined,
    )
    quotes = dataclasses.replace(quotes, strike=quotes.strikes_at(forward, quotes.value))
    discount = (
        np.ones(len(forward))
        if margined
        else np.asarray(curve.forward_discount(0.0, quotes.expiry))
    )
    early = quotes.american.any() and not margined
    premium = early_exercise_premiums(quotes, forward, discount, curve, None) if early else None
    return as_european(quotes, forward, discount, premium)
