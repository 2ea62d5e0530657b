"""`model = "bond-local-vol"`."""

from typing import Annotated, Any, Literal

import jax
import numpy as np
from pydantic import Field

from lvjax.calibration.american import early_exercise_premiums
from lvjax.calibration.bond_local_vol import BondProblem, GivenBondProblem
from lvjax.calibration.problem import Problem
from lvjax.calibration.smile import SmileProblem
from lvjax.errors import InputError
from lvjax.io import saved, schema
from lvjax.io.reader import Reader
from lvjax.io.schema import NotNegative, Number, Positive, Section, Time
from lvjax.market.bond import SAME_TIME, Bond
from lvjax.market.curve import Curve
from lvjax.market.future import Future
from lvjax.market.quotes import Quotes, as_european, listed, parity_forward
from lvjax.models.bond_local_vol import BondLocalVol
from lvjax.models.xi import GivenXi
from lvjax.numerics.arrays import Floats
from lvjax.numerics.runtime import kernel
from lvjax.pricing.bond_local_vol import discount_factor


class FutureSection(Section):
    """Without a `price`, it is taken from put-call parity."""

    price: Positive | None = None
    conversion_factor: Annotated[Positive, Field(le=5)] = 1.0
    delivery: Time | None = None
    margining: Literal["futures", "upfront"] = "upfront"
    exercise: Literal["european", "american"] = "european"


class BaseSection(Section):
    """The Hull-White volatility that the local volatility multiplies, or a saved Vasicek fit."""

    file: str | None = None
    mean_reversion: schema.MeanReversion = 0.03
    volatility: Annotated[schema.Rate, Field(ge=0)] = 0.01


class ShocksSection(Section):
    """Different bonds' shocks have the correlation `correlation` * exp(-`decay` * gap)."""

    correlation: Annotated[NotNegative, Field(le=1)] = 1.0
    decay: NotNegative = 0.0


class SmileSection(Section):
    """A smile that is given, not fitted: sigma_B and a_1, a_2, ..."""

    expiry: Time
    volatility: Annotated[schema.Vol, Field(gt=0)]
    coefficients: list[Number] = Field(default_factory=list, max_length=20)


class XiSection(Section):
    """xi for a job with no quotes; see `GivenXi`."""

    reference: Positive = 100.0
    coefficients: list[Number] = Field(default_factory=list, max_length=20)


class Job(schema.QuotedJob):
    """The keys of the main job."""

    bond: schema.BondSection
    future: FutureSection | None = None
    base: BaseSection = Field(default_factory=BaseSection)
    shocks: ShocksSection = Field(default_factory=ShocksSection)
    reading: Literal["relative", "face"] = "relative"
    alphas: list[Positive] | None = None
    smile: list[SmileSection] | None = None
    xi: XiSection | None = None


def build(job: Job, reader: Reader) -> Problem:
    """The problem that the job describes."""
    bond = reader.bond(job.bond)
    if job.base.file is not None:
        job.base = _estimated_base(job.base, reader)
    count, matures = len(bond.payment_times), float(bond.schedule[-1])
    if job.alphas is not None and len(job.alphas) != count:
        raise reader.fault(
            "alphas", f"the bond has {count} payments left. Give one alpha for each."
        )
    if job.future is None and job.curve is None:
        raise reader.fault("future", "it is missing. Give [future], or [curve] for bond options.")
    if job.future and (job.future.delivery or 0) >= matures - SAME_TIME:
        raise reader.fault("future.delivery", "the bond has matured by then. Give an earlier one.")
    quotes = _quotes(job, reader, matures)
    curve = reader.curve(job.curve) if job.curve else None
    future = _future(job, reader, quotes, curve)
    if curve is None:
        assert future is not None
        curve = _implied_curve(job, bond, future, quotes)
    xi = job.xi or XiSection()
    arrays: dict[str, Any] = {
        "alphas": np.array(job.alphas or np.ones(count), float),
        "scales": np.ones(2),
        "expiries": np.array([0.0, matures - 2 * SAME_TIME]),
        "xi": GivenXi(xi.reference, np.array(xi.coefficients, float)),
    }
    model = BondLocalVol(
        curve,
        bond,
        future,
        job.base.mean_reversion,
        job.base.volatility,
        **arrays,
        reading=job.reading,
        correlation=job.shocks.correlation,
        correlation_decay=job.shocks.decay,
        counts_accrued=job.variant != "published",
        sampling=reader.sampling(),
    )
    _check_level(model, reader, quotes)
    return GivenBondProblem(model) if quotes is None else _fitted(job, reader, model, quotes)


def _estimated_base(base: BaseSection, reader: Reader) -> BaseSection:
    if base.model_fields_set != {"file"}:
        raise reader.fault(
            "base.file", "it stands for the other keys of [base]. Remove them, or it."
        )
    result = saved.read(reader.folder / str(base.file))["result"]
    if (
        result["diagnostics"].get("dynamics") not in ("vasicek", "random-walk")
        or not result["converged"]
    ):
        raise reader.fault(
            "base.file", 'it must be a converged short-rate fit with dynamics = "vasicek".'
        )
    found = result["parameters"]
    return BaseSection(
        mean_reversion=found.get("mean_reversion", 0.0), volatility=found["volatility"]
    )


def _quotes(job: Job, reader: Reader, matures: float) -> Quotes | None:
    if job.quotes is None:
        if job.smile or "base" not in job.model_fields_set:
            raise reader.fault("quotes", "it is missing. Name a file of quotes, or give [base].")
        return None
    if job.xi:
        raise reader.fault("xi", "xi comes from the quotes. Remove [xi], or remove quotes.")
    if job.base.volatility == 0:
        raise reader.fault("base.volatility", "a fit cannot scale zero. Give a positive one.")
    american = job.future is not None and job.future.exercise == "american"
    quotes = reader.option_quotes(job, schema.BOND_VOL_LIMIT, american)
    delivery = job.future.delivery if job.future else None
    late = quotes.expiry > (delivery + SAME_TIME if delivery else matures - SAME_TIME)
    if late.any():
        event = "the future's delivery" if delivery else "the bond's last day"
        raise InputError(
            f"{quotes.source}, {quotes.name(late.argmax())}: it expires after {event}. Remove it."
        )
    return quotes


def _future(job: Job, reader: Reader, quotes: Quotes | None, curve: Curve | None) -> Future | None:
    if job.future is None:
        return None
    margined = job.future.margining == "futures"
    if job.future.price is None and quotes is not None:
        discount = np.ones(len(quotes.expiry))
        if curve is not None and not margined:
            discount = np.asarray(curve.discount(quotes.expiry))
        job.future.price = parity_forward(quotes, discount)
        if job.future.price is not None:
            reader.note(f"The futures price {job.future.price:.6g} is taken from put-call parity.")
    if job.future.price is None or job.future.price <= 0:
        remedy = "Add it, or quote prices of a call and a put at one strike."
        raise reader.fault("future.price", f"it is missing. {remedy}")
    return Future(job.future.price, job.future.conversion_factor, job.future.delivery, margined)


def _pinned(future: Future, quotes: Quotes | None) -> float:
    """When the future's price fixes the bond's: at delivery, or else the last quoted expiry."""
    return float(future.delivery or (0.0 if quotes is None else quotes.expiry.max()))


def _implied_curve(job: Job, bond: Bond, future: Future, quotes: Quotes | None) -> Curve:
    spread = _spread(
        bond, Curve.flat(0.0), future, _pinned(future, quotes), job.variant != "published"
    )
    return Curve.flat(float(spread))


@jax.jit
def _spread(bond: Bond, curve: Curve, future: Future, time: float, counts_accrued: bool) -> Any:
    price = future.price * future.conversion_factor + counts_accrued * bond.accrued(time)
    return bond.spread_over(curve, price, time)


def _check_level(model: BondLocalVol, reader: Reader, quotes: Quotes | None) -> None:
    if model.future is None:
        return
    time = _pinned(model.future, quotes)
    spread = float(_spread(model.bond, model.curve, model.future, time, model.counts_accrued))
    if not abs(spread) < 0.5 or not np.abs(model.curve.zero_rates).max() < 10:
        raise reader.fault("future.price", "no likely yield gives it. Quote it per 100 of face.")
    if abs(spread) > 0.02:
        reader.note(
            f"The future prices the bond {1e4 * spread:.0f} bp over the curve. "
            "Check the futures price, the conversion factor and the curve."
        )


@kernel()
def _forwards_and_discounts(model: BondLocalVol, expiries: Floats) -> Any:
    forwards = jax.vmap(lambda t: model.underlying("option", t).forward)(expiries)
    return forwards, discount_factor(model, "option", expiries)


def _fitted(job: Job, reader: Reader, model: BondLocalVol, quotes: Quotes) -> BondProblem:
    forward, discount = jax.device_get(_forwards_and_discounts(model, quotes.expiry))
    premium = None
    if quotes.american.any() and not (model.future and model.future.margined):
        if model.future is None:
            raise reader.fault("future", "American quotes must be on a future. Add [future].")
        premium = early_exercise_premiums(quotes, forward, discount, model.curve, None)
    options = as_european(quotes, forward, discount, premium)
    given = None
    if job.smile is not None:
        smiles = sorted(job.smile, key=lambda smile: smile.expiry)
        times = np.array([smile.expiry for smile in smiles])
        if times.shape != options.expiries.shape or not np.allclose(times, options.expiries):
            raise reader.fault("smile", f"give one for each expiry: {listed(options.expiries)}.")
        given = [[smile.volatility, *smile.coefficients] for smile in smiles]
    published, settings = job.variant == "published", job.settings
    if settings.smoothing is None:
        settings.smoothing = 1e-3 if published else 0.1
    return BondProblem(
        model.replace(expiries=options.expiries, scales=np.ones(len(options.expiries))),
        options,
        SmileProblem(options, settings.smile_order, published, given),
        discount,
        published,
        settings.smoothing,
        job.alphas is not None,
        settings.degree is not None,
    )
