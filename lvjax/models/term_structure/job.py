"""`model = "hjm"`, `"random-field"` and `"usv"`."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from lvjax.calibration.curve import read_curve
from lvjax.calibration.problem import Columns, GivenProblem, Problem
from lvjax.io import schema
from lvjax.io.rate_quotes import convention_of, read_caps, strikes_or_offsets
from lvjax.io.reader import TYPES, Reader
from lvjax.io.schema import NotNegative, Number
from lvjax.io.table import Table
from lvjax.market.curve import Curve
from lvjax.market.rates import Convention
from lvjax.market.units import VOL_LIMIT
from lvjax.models.term_structure import fit
from lvjax.models.term_structure import screen as screens
from lvjax.models.term_structure.model import Hjm, RandomField, Usv
from lvjax.numerics.arrays import Floats

_MODELS: dict[str, type[Hjm]] = {"hjm": Hjm, "random-field": RandomField, "usv": Usv}
_MOST_FACTORS = 20


class Factor(schema.Section):
    """One factor. Which keys it needs depends on the model."""

    volatility: Annotated[schema.Rate, Field(ge=0)]
    mean_reversion: schema.MeanReversion
    decay: Annotated[NotNegative, Field(le=1000)] | None = None
    smooth: bool | None = None
    variance: NotNegative | None = None
    long_run_variance: NotNegative | None = None
    variance_reversion: NotNegative | None = None
    vol_of_variance: Annotated[NotNegative, Field(le=20)] | None = None
    correlation: Annotated[Number, Field(ge=-1, le=1)] | None = None


class Job(schema.QuotedJob):
    """Factors that are given, or that start a fit to `quotes` and `caps`."""

    factor: Annotated[list[Factor], Field(min_length=1, max_length=_MOST_FACTORS)] | None = None
    factors: Annotated[int, Field(ge=1, le=_MOST_FACTORS)] | None = None
    caps: Any = None
    accrual: schema.Span | None = None
    frequency: schema.Frequency = 1
    shift: Annotated[schema.Rate, Field(ge=0)] = 0.0
    bond: schema.BondSection | None = None


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    curve, quoted = read_curve(reader, job.curve), job.quotes is not None or job.caps is not None
    if job.factor is None and not quoted:
        raise reader.fault("factor", "it is missing. Add [[factor]] tables, or quotes to fit.")
    if job.factor and job.factors not in (None, len(job.factor)):
        raise reader.fault(
            "factors", "it differs from the number of [[factor]] tables. Remove one."
        )
    if not quoted:
        return GivenProblem(_model(job, reader, curve), count=len(job.factor or ()))
    screen, vols, prices, columns = _screen(job, reader, curve)
    job.factor = job.factor or _default_factors(job, curve, screen, vols)
    job.settings.smoothing = 3e-4 if job.settings.smoothing is None else job.settings.smoothing
    return fit.TermStructureProblem(
        _model(job, reader, curve), screen, vols, prices, columns, job.settings.smoothing
    )


def _model(job: Job, reader: Reader, curve: Curve) -> Hjm:
    kind, factors = _MODELS[job.model], job.factor or []
    defaults = {"variance": 1.0, "long_run_variance": 1.0, "correlation": 0.0, "smooth": False}
    names = (*kind.parameter_names, *(["smooth"] if kind is RandomField else []))
    for number, factor in enumerate(factors, 1):
        for key, given in factor:
            if given is not None and key not in names:
                raise reader.fault(
                    f"factor[{number}].{key}", f"{job.model} has no such key. Remove it."
                )
            if given is None and key in names:
                if key not in defaults:
                    raise reader.fault(f"factor[{number}].{key}", "it is missing. Add it.")
                setattr(factor, key, defaults[key])
    fields: dict[str, Any] = {name: np.array([getattr(f, name) for f in factors]) for name in names}
    if kind is RandomField:
        fields["smooth"] = tuple(bool(f.smooth) for f in factors)
    method = job.settings.method = job.settings.method or (
        "edgeworth" if job.variant == "published" else "auto"
    )
    bond = reader.bond(job.bond) if job.bond else None
    return kind(curve, bond, method, reader.sampling(128 if kind is Usv else 64), **fields)


def _default_factors(job: Job, curve: Curve, screen: screens.Screen, vols: Floats) -> list[Factor]:
    """Factors that share the typical normal volatility, at well separated mean reversions."""
    count = job.factors or 1
    values = screens.time_values(curve, screen, np.nan_to_num(vols))
    typical = np.median(
        screens.flat_vols(curve, screen._replace(convention=Convention(True)), values)
    )
    extra: dict[str, Any] = {
        "hjm": {},
        "random-field": {"decay": 0.1},
        "usv": {"variance_reversion": 0.5, "vol_of_variance": 1.0},
    }[job.model]
    return [
        Factor(
            volatility=float(np.clip(typical / count**0.5, 1e-4, 0.1)),
            mean_reversion=0.02 + n / count,
            **extra,
        )
        for n in range(count)
    ]


def _swaption_rows(job: Job, reader: Reader, curve: Curve) -> tuple[Table, dict[str, Any]]:
    known = (
        "product",
        "type",
        "expiry",
        "tenor",
        "maturity",
        "frequency",
        "strike",
        "strike_offset",
    )
    kinds, wide = (
        ("vol", "normal_vol", "price", "bid", "ask"),
        ("expiry", "tenor", job.quote_column or "vol"),
    )
    table = reader.table("quotes", job.quotes, (*known, *kinds), wide=wide)
    products = {"swaption": "swaption", "cap": "cap", "caplet": "caplet"}
    product = np.array([name or "swaption" for name in table.words("product", products)])
    expiry, tenor = reader.expiries(table, job), table.times("tenor", False, True, span=True)
    tenor = np.where(np.isnan(tenor), table.times("maturity", False, True) - expiry, tenor)
    table.refuse(~(tenor > 0), "tenor", "give the underlying's length, or a maturity after expiry.")
    frequency = table.numbers("frequency", False)
    table.refuse(
        ~np.isnan(frequency) & ~np.isin(frequency, (1, 2, 3, 4, 6, 12)),
        "frequency",
        "use 1, 2, 3, 4, 6 or 12.",
    )
    usual = np.where(product == "cap", 1 / (job.accrual or np.nan), job.frequency)
    period = np.where(
        product == "caplet", tenor, 1 / np.where(np.isnan(frequency), usual, frequency)
    )
    table.refuse(
        np.isnan(period), "frequency", "a cap needs it. Fill it in, or set the job key accrual."
    )
    count = np.round(tenor / period)
    table.refuse(
        (count < 1) | (np.abs(count * period - tenor) > 0.04),
        "tenor",
        "it is not a whole number of periods. Correct it, or frequency.",
    )
    strike, offset = strikes_or_offsets(table)
    table.refuse(np.isnan(strike) & (product == "cap"), "strike", "a cap needs it. Fill it in.")
    kind, value, *_ = reader.quote_values(table, job, VOL_LIMIT)
    words = np.array(
        table.words("type", TYPES | {"payer": "call", "receiver": "put", "floor": "put"}, gaps=True)
    )
    table.refuse(
        np.isin(kind, ("price", "bid")) & ~np.isin(words, ("call", "put")),
        "type",
        "a price needs its type. Write payer or receiver.",
    )
    return table, {
        "row": table.rows, "product": product, "expiry": expiry, "period": period, "count": count.astype(int),
        "strike": np.where(np.isnan(strike), offset, strike), "relative": 1.0 * np.isnan(strike),
        "sign": np.where(words == "put", -1.0, 1.0), "kind": kind, "value": value,
    }  # fmt: skip


def _cap_rows(job: Job, reader: Reader, curve: Curve) -> tuple[Table, dict[str, Any]]:
    if job.accrual is None:
        raise reader.fault("accrual", "caps need their caplets' period. Add it, such as 0.5.")
    caps, table, kind = read_caps(reader, job, job.caps, job.accrual, curve, curve)
    ones = np.ones(len(table))
    return table, {
        "row": caps.rows, "product": np.full(len(table), "cap"), "expiry": job.accrual * ones,
        "period": job.accrual * ones, "count": caps.counts, "strike": caps.strikes,
        "relative": 0 * ones, "sign": ones, "kind": kind, "value": caps.vols,
    }  # fmt: skip


def _screen(
    job: Job, reader: Reader, curve: Curve
) -> tuple[screens.Screen, Floats, Floats, Columns]:
    """The quotes, then the caps: how to price them, their volatilities and prices, and their terms."""
    sources = ((job.quotes, _swaption_rows), (job.caps, _cap_rows))
    tables = [read(job, reader, curve) for source, read in sources if source is not None]
    conventions = set()
    for table, t in tables:
        starts, ends = (
            t["expiry"],
            t["expiry"] + t["period"] * np.where(t["product"] == "cap", 1, t["count"]),
        )
        rate = np.asarray(curve.log_discount(starts) - curve.log_discount(ends)) / (ends - starts)
        lowest = np.minimum(rate, t["strike"] + t["relative"] * rate)
        convention = convention_of(reader, table, t["kind"], t["value"], lowest, job.shift)
        conventions |= {convention} if np.isin(t["kind"], ("vol", "normal_vol")).any() else set()
    if len(conventions) > 1:
        raise reader.fault(
            "caps", "one table has Black volatilities and the other normal. Use one kind."
        )
    q = {key: np.concatenate([t[key] for _, t in tables]) for key in tables[0][1]}
    blocks = screens.blocks_for(q["expiry"], q["period"], q["count"], q["product"] == "cap")
    screen = screens.Screen(
        conventions.pop() if conventions else Convention(True),
        blocks,
        q["strike"],
        q["relative"],
        q["sign"],
    )
    priced, vols = np.isin(q["kind"], ("price", "bid")), q["value"]
    if priced.any():
        intrinsic = screens.intrinsic_and_strikes(curve, screen)[0]
        vols = np.where(priced, screens.flat_vols(curve, screen, priced * (vols - intrinsic)), vols)
        tables[0][0].refuse(
            np.isnan(vols), "price", "no volatility gives it. Quote it per unit of notional."
        )
        for i in np.flatnonzero(vols == 0):
            reader.note(
                f"{tables[0][0].name}, row {q['row'][i]} is set aside: its price is not above its "
                f"intrinsic value of {intrinsic[i]:.6g}."
            )
        if not vols.any():
            raise reader.fault(
                "quotes", "no price is above its intrinsic value. Quote per unit of notional."
            )
    columns: Columns = {key: q[key] for key in ("row", "product", "expiry")}
    columns["maturity"] = q["expiry"] + q["period"] * q["count"]
    return screen, np.where(vols > 0, vols, np.nan), np.where(priced, q["value"], np.nan), columns
