"""A Nelson-Siegel curve fitted to deposit and swap rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.market.curve import Curve, par_schedule
from lvjax.market.rates import nelson_siegel_integral
from lvjax.numerics.arrays import Floats
from lvjax.numerics.least_squares import advance, begin, method_for


def _residuals(parameters: Array, data: tuple[Array, ...]) -> Array:
    paid, accruals, rates = data
    discounts = jnp.exp(-nelson_siegel_integral(parameters, paid))
    errors = (1 - discounts[:, -1]) / (accruals * discounts).sum(axis=1) - rates
    # The decay is often barely determined; this keeps it from running off.
    return jnp.append(errors, 1e-7 * parameters[3])


@jax.jit
def _best(starts: Array, data: tuple[Array, ...], pillars: Array) -> tuple[Array, Array]:
    method = method_for("levenberg-marquardt")
    found = jax.vmap(lambda x: advance(_residuals, data, begin(x, method), method, 300, 1e-12))(
        starts
    )
    parameters = found.best[jnp.argmin(found.value)]
    return nelson_siegel_integral(parameters, pillars) / pillars, _residuals(parameters, data)[:-1]


def fit_nelson_siegel(times: Floats, par_rates: Floats, frequency: int) -> tuple[Curve, float]:
    """The fitted curve, on quarterly pillars (monthly in the first year), and its largest miss.

    The objective has several local minima in the decay, so the fit starts from several.
    """
    schedules = [par_schedule(time, frequency) for time in times]
    size = max(map(len, schedules))
    paid = np.array([np.pad(row, (size - len(row), 0)) for row in schedules])
    long, short = par_rates[times.argmax()], par_rates[times.argmin()]
    starts = np.array([[long, short - long, 0, np.log(decay)] for decay in (0.1, 0.3, 1.0, 3.0)])
    pillars = np.r_[np.arange(1, 12) / 12, np.arange(4, 4 * max(times.max(), 1) + 5) / 4]
    data = paid, np.diff(paid, axis=1, prepend=0), par_rates
    zero_rates, errors = jax.device_get(_best(starts, data, pillars))
    return Curve(pillars, zero_rates, log_linear=True), float(np.abs(errors).max())
