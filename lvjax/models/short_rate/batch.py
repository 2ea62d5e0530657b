"""Short-rate estimates for many histories at once."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lvjax.errors import InputError
from lvjax.market.units import RATE_LIMIT, percent_meant
from lvjax.models.short_rate import fit as short_rate
from lvjax.numerics.least_squares import method_for


def estimate_short_rates(
    times: ArrayLike,
    tenors: ArrayLike,
    yields: ArrayLike,
    *,
    dynamics: str = "vasicek",
    yield_type: str = "zero",
    frequency: int = 2,
) -> dict[str, Any]:
    """Fit `yields`, shaped (histories, dates, tenors), in one batch. NaN marks a missing value.

    `times` are increasing years. The result has `parameters` and `standard_errors` by name, and
    `converged`, `iterations` and `log_likelihood`; each array has the histories on its first axis.
    """
    times, tenors, yields = (np.asarray(x, float) for x in (times, tenors, yields))
    if dynamics not in ("random-walk", "vasicek", "cir") or yield_type not in ("par", "zero"):
        raise InputError("dynamics is random-walk, vasicek or cir, and yield_type is par or zero.")
    if yields.shape[1:] != (times.size, tenors.size) or times.size < 5 or not yields.size:
        raise InputError("Shape yields as (histories, dates, tenors), with five or more dates.")
    if (
        not (np.r_[np.diff(times), tenors] > 0).all()
        or np.isnan(yields).all(axis=1).any()
        or np.isinf(yields).any()
    ):
        raise InputError(
            "Times must increase, tenors be positive, and each series have a finite value."
        )
    if np.nanmedian(np.abs(yields)) > RATE_LIMIT:
        raise InputError(
            f"yields: {percent_meant(float(np.nanmedian(yields))).partition('?')[0]}? Give decimals."
        )
    if dynamics == "cir" and np.nanmin(yields) < 0:
        raise InputError('A yield is negative, which CIR cannot produce. Use dynamics="vasicek".')
    histories = [
        short_rate.yield_history(times, tenors, one, yield_type, frequency, dynamics)
        for one in yields
    ]
    stacked = jax.tree.map(
        lambda *x: np.stack(x),
        *((short_rate.with_room(h), short_rate.first_guess(h)) for h in histories),
    )
    method = method_for("levenberg-marquardt")
    found = short_rate.estimate_batch(stacked[0], stacked[1], method, method.iterations)
    return {key: value for key, value in jax.device_get(found)._asdict().items() if key != "raw"}
