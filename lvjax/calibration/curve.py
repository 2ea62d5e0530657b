"""A job's curve: through its table's pillars, or a Nelson-Siegel form fitted to its par rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.io.reader import Reader, repeated
from lvjax.io.schema import CurveSection
from lvjax.market.curve import Curve, par_schedule
from lvjax.market.rates import nelson_siegel_integral
from lvjax.market.units import RATE_LIMIT, Scaled
from lvjax.numerics.arrays import Floats
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import Tolerance, advance, begin, method_for


def read_curve(reader: Reader, section: CurveSection | None, key: str = "curve") -> Curve:
    """A flat curve, or one through a table's zero rates, discount factors or par rates."""
    if section is None or (section.rate is None) == (section.file is None):
        raise reader.fault(key, f"give [{key}] with exactly one of rate and file.")
    if section.rate is not None:
        return Curve.flat(Scaled(section.rate))
    kinds = ("zero_rate", "discount", "par_rate")
    table = reader.table(f"{key}.file", section.file, ("time", *kinds))
    given = [kind for kind in kinds if kind in table]
    if len(given) != 1:
        raise InputError(f"{table.name}: give exactly one of the columns {', '.join(kinds)}.")
    times = table.times("time")
    table.refuse(times < 0, "time", "it is before today. Remove the row.")
    table.refuse(repeated(times), "time", "it appears twice. Remove one of the rows.")
    table.refuse(np.arange(len(times)) >= 20_000, None, "a curve has at most 20,000 pillars.")
    values = (
        table.numbers("discount") if given == ["discount"] else table.rates(given[0], RATE_LIMIT)
    )
    if given == ["discount"]:
        most = np.maximum(3, np.exp(0.1 * times))  # a negative rate compounds past any constant
        table.refuse((values <= 0) | (values > most), "discount", "give a factor near or under 1.")
    if section.fit == "nelson-siegel":
        if given != ["par_rate"] or len(times) < 4 or times.min() == 0:
            raise reader.fault(
                f"{key}.fit", "Nelson-Siegel needs a par_rate at four or more later times."
            )
        curve, miss = fit_nelson_siegel(times, values, section.frequency)
        reader.note(f"{table.name}: the Nelson-Siegel curve misses by at most {1e4 * miss:.2g} bp.")
        return curve
    pillars = list(times), [Scaled(value) for value in values]
    try:
        if given == ["par_rate"]:
            return Curve.from_par_rates(*pillars, section.frequency)
        return (Curve.from_discounts if given == ["discount"] else Curve.from_zero_rates)(*pillars)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _residuals(parameters: Array, data: tuple[Floats, ...]) -> Array:
    paid, accruals, rates = data
    discounts = jnp.exp(-nelson_siegel_integral(parameters, paid))
    errors = (1 - discounts[:, -1]) / (accruals * discounts).sum(axis=1) - rates
    # The decay is often barely determined; this keeps it from running off.
    return jnp.append(errors, 1e-7 * parameters[3])


@kernel()
def _best(starts: Floats, data: tuple[Floats, ...], pillars: Floats) -> tuple[Array, Array]:
    method = method_for("levenberg-marquardt")
    found = jax.vmap(
        lambda x: advance(_residuals, data, begin(x, method), method, 300, Tolerance(1e-12))
    )(starts)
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
    zero_rates, errors = map(np.asarray, _best(starts, data, pillars))
    return Curve(pillars, zero_rates, log_linear=True), float(np.abs(errors).max())
