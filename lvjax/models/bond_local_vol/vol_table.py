"""What the main job is for: the discount bonds' implied volatilities, as a table."""

import numpy as np

from lvjax.calibration.problem import Columns
from lvjax.engines import staged
from lvjax.engines.monte_carlo import forward_and_deviation
from lvjax.market.black import implied_vol
from lvjax.market.products import ZeroBondOption
from lvjax.models.bond_local_vol.model import BondLocalVol
from lvjax.models.bond_local_vol.pricing import Options
from lvjax.numerics.arrays import Floats
from lvjax.numerics.devices import map_over_cores
from lvjax.pricing.batch import stack

_DEVIATIONS = np.arange(-2.0, 3.0)


def discount_bond_vols(model: BondLocalVol) -> Columns:
    """Black volatilities of options on three of the bond's payments, at each quoted expiry.

    The strikes are per 100 face, and lie whole deviations from the forward.
    """
    parts = map_over_cores(lambda expiry: _at_expiry(model, expiry), np.asarray(model.expiries))
    expiry, maturity, deviations, forward, strike, value = np.concatenate(list(parts), axis=1)
    vol = implied_vol(value.clip(0), forward, strike, expiry, np.where(deviations < 0, -1.0, 1.0))
    return {
        "expiry": expiry,
        "maturity": maturity,
        "deviations": deviations,
        "strike": strike,
        "vol": vol,
    }


def _at_expiry(model: BondLocalVol, expiry: float) -> Floats:
    dates = np.asarray(model.serving(expiry).bond.payment_times)
    dates, rows, table = dates[dates > expiry + 0.01], [np.zeros((6, 0))], None
    # The longest bond moves furthest, so its local volatility table covers the others.
    for maturity in np.unique(dates[(len(dates) * np.arange(1, 4) - 1) // 3] if dates.size else [])[
        ::-1
    ]:
        contracts = stack(
            [ZeroBondOption("put" if d < 0 else "call", expiry, 1.0, maturity) for d in _DEVIATIONS]
        )
        paths, payoffs = simulation = Options(model, contracts).set_up(table).simulation
        table = paths.table if model.reading == "relative" else None
        forward, deviation = forward_and_deviation(paths)
        strikes = forward * np.exp(deviation * _DEVIATIONS)
        simulation = simulation._replace(payoffs=payoffs._replace(strike=strikes))
        values = staged.values(simulation, model.sampling).mean(axis=0)
        rows.insert(
            0,
            np.array(np.broadcast_arrays(expiry, maturity, _DEVIATIONS, forward, strikes, values)),
        )
    return np.concatenate(rows, axis=1)
