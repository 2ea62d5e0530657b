"""`model = "hjm"`, `"random-field"` and `"usv"`."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from lvjax.calibration.curve import read_curves
from lvjax.calibration.problem import GivenProblem, Problem
from lvjax.calibration.rate_screen import ScreenJob, read_screen
from lvjax.io import schema
from lvjax.io.reader import Reader
from lvjax.io.schema import NotNegative, Number
from lvjax.market import screen as screens
from lvjax.market.curve import Curve
from lvjax.market.rates import Convention
from lvjax.models.term_structure import fit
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


class Job(ScreenJob):
    """Factors that are given, or that start a fit to `quotes` and `caps`."""

    factor: Annotated[list[Factor], Field(min_length=1, max_length=_MOST_FACTORS)] | None = None
    factors: Annotated[int, Field(ge=1, le=_MOST_FACTORS)] | None = None
    bond: schema.BondSection | None = None


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    curve, forward_curve = read_curves(reader, job.curve, job.forward_curve)
    curves, quoted = (curve, forward_curve or curve), job.quotes is not None or job.caps is not None
    if job.factor is None and not quoted:
        raise reader.fault("factor", "it is missing. Add [[factor]] tables, or quotes to fit.")
    if job.factor and job.factors not in (None, len(job.factor)):
        raise reader.fault(
            "factors", "it differs from the number of [[factor]] tables. Remove one."
        )
    if not quoted:
        return GivenProblem(_model(job, reader, curve, forward_curve), count=len(job.factor or ()))
    screen, vols, prices, columns = read_screen(job, reader, curves)
    job.factor = job.factor or _default_factors(job, curves, screen, vols)
    job.settings.smoothing = 3e-4 if job.settings.smoothing is None else job.settings.smoothing
    return fit.TermStructureProblem(
        _model(job, reader, curve, forward_curve),
        screen,
        vols,
        prices,
        columns,
        job.settings.smoothing,
    )


def _model(job: Job, reader: Reader, curve: Curve, forward_curve: Curve | None) -> Hjm:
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
    return kind(
        curve,
        bond,
        method,
        reader.sampling(128 if kind is Usv else 64),
        **fields,
        forward_curve=forward_curve,
    )


def _default_factors(
    job: Job, curves: screens.Curves, screen: screens.Screen, vols: Floats
) -> list[Factor]:
    """Factors that share the typical normal volatility, at well separated mean reversions."""
    count = job.factors or 1
    values = screens.time_values(curves, screen, np.nan_to_num(vols))
    typical = np.median(
        screens.flat_vols(curves, screen._replace(convention=Convention(True)), values)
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
