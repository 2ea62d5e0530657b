"""`model = "bond-local-vol"`."""

import dataclasses
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from lvjax.calibration.american import early_exercise_premiums
from lvjax.calibration.curve import read_curve
from lvjax.calibration.futures import FutureSection, check_expiries, read_futures
from lvjax.calibration.history import volatility_doubt
from lvjax.calibration.problem import GivenProblem, Problem
from lvjax.calibration.smile import SmileProblem
from lvjax.calibration.svi import SviProblem
from lvjax.io import saved, schema
from lvjax.io.cells import Ticks
from lvjax.io.reader import Reader
from lvjax.io.schema import NotNegative, Number, Positive, Section, Time
from lvjax.market.basket import Listing
from lvjax.market.bond import SAME_TIME
from lvjax.market.curve import Curve
from lvjax.market.quotes import Quotes, as_european, listed
from lvjax.market.units import BOND_VOL_LIMIT
from lvjax.models.bond_local_vol.alphas import FIRM_SMOOTHING
from lvjax.models.bond_local_vol.fit import BondProblem
from lvjax.models.bond_local_vol.model import BondLocalVol, Futures
from lvjax.models.bond_local_vol.pricing import discount_factor
from lvjax.models.bond_local_vol.xi import GivenXi
from lvjax.numerics import xp

# A cheapest bond seldom trades this far from its issuer's curve, or from swaps.
_WIDEST_BASIS = 0.0075
_FACTOR_SLACK = 0.015  # exchanges round a bond's life, and delivery may follow the expiry


class BaseSection(Section):
    """The Hull-White volatility that the local volatility multiplies, or a saved fit that gives it."""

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

    bond: schema.BondSection | None = None
    future: FutureSection | None = None
    base: BaseSection = Field(default_factory=BaseSection)
    shocks: ShocksSection = Field(default_factory=ShocksSection)
    reading: Literal["relative", "face"] = "relative"
    alphas: list[Positive] | None = None
    smile: list[SmileSection] | None = None
    xi: XiSection | None = None

    @property
    def ticks(self) -> Ticks:
        return Ticks(cash=self.future is None)


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    if job.base.file is not None:
        job.base = _estimated_base(job.base, reader)
    if job.future is None and job.curve is None:
        raise reader.fault("future", "it is missing. Give [future], or [curve] for bond options.")
    _check_keys(job, reader)
    listings: list[Listing] = []
    curve, quotes = read_curve(reader, job.curve) if job.curve else None, None
    if job.future is not None:
        quotes, listings = read_futures(job, reader, job.future, job.bond, curve)
        longest = max(listings, key=lambda own: len(own.cheapest.bond.payment_times))
        bond, future = longest.cheapest.bond, longest.future
    elif job.bond is None:
        raise reader.fault("bond", "it is missing. Add it.")
    else:
        bond, future = reader.bond(job.bond), None
        if job.quotes is not None:
            table = reader.option_table(job, "quotes", job.quotes, "delta")
            quotes = reader.option_quotes(job, BOND_VOL_LIMIT, table=table)
    count, matures = len(bond.payment_times), float(bond.schedule[-1])
    if job.alphas is not None and len(job.alphas) != count:
        raise reader.fault(
            "alphas", f"the bond has {count} payments left. Give one alpha for each."
        )
    if quotes is not None:
        check_expiries(quotes, listings, matures)
    if curve is None:
        curve = Curve(np.ones(1), np.full(1, _spread(job, listings[0], Curve.flat(0.0))))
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
        futures=Futures.of(listings, count) if len(listings) > 1 else None,
    )
    for listing in listings:
        _check_level(job, reader, listing, curve)
    if quotes is None:
        return GivenProblem(model, more={"payment_times": bond.payment_times})
    return _fitted(job, reader, model, quotes)


def _estimated_base(base: BaseSection, reader: Reader) -> BaseSection:
    if base.model_fields_set != {"file"}:
        raise reader.fault(
            "base.file", "it stands for the other keys of [base]. Remove them, or it."
        )
    result = saved.read(reader.folder / str(base.file))["result"]
    facts = result["diagnostics"]
    if "equivalent_volatility" in facts and result["converged"]:
        return BaseSection(
            mean_reversion=facts["equivalent_mean_reversion"],
            volatility=facts["equivalent_volatility"],
        )
    if facts.get("dynamics") not in ("vasicek", "random-walk") or not result["converged"]:
        raise reader.fault(
            "base.file",
            'it must be a converged cheyette fit, or a short-rate one with dynamics = "vasicek".',
        )
    found = result["parameters"]
    if doubt := volatility_doubt(found["volatility"], result["tables"]["rates"]):
        reader.note(f"{base.file}: {doubt}")
    return BaseSection(
        mean_reversion=found.get("mean_reversion", 0.0), volatility=found["volatility"]
    )


def _check_keys(job: Job, reader: Reader) -> None:
    if job.quotes is None:
        if job.smile or "base" not in job.model_fields_set:
            raise reader.fault("quotes", "it is missing. Name a file of quotes, or give [base].")
        if job.settings.coupons == "condensed":
            raise reader.fault(
                "settings.coupons", 'only a fit to quotes allows it. Make it "each".'
            )
        return
    if job.xi:
        raise reader.fault("xi", "xi comes from the quotes. Remove [xi], or remove quotes.")
    if job.base.volatility == 0:
        raise reader.fault("base.volatility", "a fit cannot scale zero. Give a positive one.")
    settings = job.settings
    papers = job.variant == "published" or job.smile is not None or settings.smile_order is not None
    if papers and settings.smile == "svi":
        reason = "smile_order, [[smile]] and the published variant use the polynomial. Remove it."
        raise reader.fault("settings.smile", reason)
    # A model saved in format 1 does not name its smile, and has the paper's.
    settings.smile = settings.smile or (
        "polynomial" if papers or reader.conventions.saved else "svi"
    )


def _pinned(listing: Listing) -> float:
    """When the future's price fixes the bond's: at delivery, or else the last quoted expiry."""
    return float(listing.future.delivery or listing.last_expiry)


def _spread(job: Job, listing: Listing, curve: Curve) -> float:
    """The rate to add to the curve so that it prices the bond as the future does; NaN if none can."""
    bond, future, time = listing.cheapest.bond, listing.future, _pinned(listing)
    price = future.price * future.conversion_factor + (job.variant != "published") * bond.interest(
        time
    )
    with np.errstate(all="ignore"):
        spread = float(bond.spread_over(curve, xp.reshape(price, 1), time)[0])
        found = abs(bond.dirty_forward(curve.shifted(spread), time) / price - 1) < 1e-9
    return spread if found else np.nan


def _check_level(job: Job, reader: Reader, listing: Listing, curve: Curve) -> None:
    """Put the spread in the result, and warn if it is more than a real basis could explain.

    A mistyped factor fits the quotes just as well, but moves every discount bond's forward price.
    """
    spread, future = _spread(job, listing, curve), listing.future
    if not abs(spread) < 0.5 or not np.abs(curve.zero_rates).max() < 10:
        raise reader.fault("future.price", "no likely yield gives it. Quote it per 100 of face.")
    reader.diagnostics.setdefault("basis_spread", spread)
    reader.tables.setdefault("futures", []).append({
        "month": listing.month, "price": future.price, "delivery": future.delivery,
        "cheapest": listing.cheapest.label, "conversion_factor": future.conversion_factor,
        "basis_spread": spread,
    })  # fmt: skip
    check = "Check the futures price, the conversion factor and the bond"
    if abs(spread) > _WIDEST_BASIS:
        reader.note(
            f"The future prices the bond {1e4 * abs(spread):.0f} bp {'over' if spread > 0 else 'under'} "
            f"the curve, which is more than a basis explains. {check}, and that the curve is the issuer's."
        )
    if job.curve is not None:
        return
    reader.diagnostics["implied_rate"] = float(curve.zero_rates[0])
    # The exchanges' factors are all near the price per unit at a notional yield of 6% or of 4%.
    factor, bond = float(future.conversion_factor), listing.cheapest.bond
    usual = [float(bond.clean_price(rate, _pinned(listing))) / 100 for rate in (0.06, 0.04)]
    if factor != 1 and min(abs(factor - other) for other in usual) > _FACTOR_SLACK:
        reader.note(
            f"The conversion factor is {factor:g}, but this bond's would be near {usual[0]:.3f} under a "
            f"notional coupon of 6%, or {usual[1]:.3f} under 4%. {check}."
        )


def _condenses(job: Job, reader: Reader, model: BondLocalVol) -> bool:
    """Whether three assets will stand for the coupons. By default fits to the paper's smile simulate each,
    and so do fits in which each coupon's own alpha is almost free, and saved ones that do not say."""
    settings = job.settings
    possible = model.shares_one_shock and model.reading == "relative"
    if settings.coupons == "condensed" and not possible:
        reason = 'only one shared shock and the relative reading allow it. Make it "each".'
        raise reader.fault("settings.coupons", reason)
    usual = settings.smile == "svi" and (settings.smoothing or 0) > FIRM_SMOOTHING
    usual &= possible and not reader.conventions.saved
    settings.coupons = settings.coupons or ("condensed" if usual else "each")
    return settings.coupons == "condensed"


def _fitted(job: Job, reader: Reader, model: BondLocalVol, quotes: Quotes) -> BondProblem:
    expiries, own = np.unique(quotes.expiry, return_inverse=True)
    forward = np.array([model.underlying(expiry).forward for expiry in expiries])[own]
    quotes = dataclasses.replace(quotes, strike=quotes.strikes_at(forward, quotes.value))
    discount = np.asarray(discount_factor(model, True, quotes.expiry))
    premium = None
    if quotes.american.any() and not (model.future and model.future.margined):
        if model.future is None:
            raise reader.fault("future", "American quotes must be on a future. Add [future].")
        premium = early_exercise_premiums(quotes, forward, discount, model.curve, None)
    is_svi = job.settings.smile == "svi"
    options = as_european(quotes, forward, discount, premium, as_ranges=is_svi)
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
    sampling = dataclasses.replace(model.sampling, condensed=_condenses(job, reader, model))
    return BondProblem(
        model.replace(
            expiries=options.expiries, scales=np.ones(len(options.expiries)), sampling=sampling
        ),
        options,
        SviProblem(options)
        if is_svi
        else SmileProblem(options, settings.smile_order, published, given),
        discount,
        published,
        settings.smoothing,
        job.alphas is not None,
        settings.degree is not None,
    )
