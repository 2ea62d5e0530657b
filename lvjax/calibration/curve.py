"""A job's curve: through its table's pillars, or a Nelson-Siegel form fitted to its par rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError
from lvjax.io.reader import Reader, repeated
from lvjax.io.schema import ConventionsSection, CurveSection
from lvjax.io.table import Table
from lvjax.market.conventions import DISCOUNTING
from lvjax.market.curve import Curve, ParRates, par_periods
from lvjax.market.dating import Dating, Written
from lvjax.market.periods import Periods
from lvjax.market.rates import nelson_siegel_integral
from lvjax.market.units import RATE_LIMIT, Scaled
from lvjax.numerics.arrays import Floats, Real, pytree
from lvjax.numerics.kernels import kernel
from lvjax.numerics.least_squares import Tolerance, advance, begin, method_for


def read_curves(
    reader: Reader, discount: CurveSection | None, forward: CurveSection | None
) -> tuple[Curve, Curve | None]:
    """The curve that discounts, and any other that floating rates are read from."""
    named = reader.job.conventions
    if forward is None:
        if reader.dating and not reader.dating.terms.compounded:
            reader.note(
                "There is no [forward_curve], so [curve] both discounts and gives the forwards."
            )
        return read_curve(reader, discount), None
    if discount and not discount.conventions and named and named.name in DISCOUNTING:
        discount.conventions = ConventionsSection(name=DISCOUNTING[named.name])
    curve = read_curve(reader, discount)
    return curve, read_curve(reader, forward, "forward_curve", curve)


def read_curve(
    reader: Reader,
    section: CurveSection | None,
    key: str = "curve",
    discounting: Curve | None = None,
) -> Curve:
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
    smooth = section.fit == "nelson-siegel"
    if smooth and (given != ["par_rate"] or len(times) < 4 or times.min() == 0):
        raise reader.fault(
            f"{key}.fit", "Nelson-Siegel needs a par_rate at four or more later times."
        )
    if given == ["par_rate"]:
        table.refuse(times == 0, "time", "a par rate's swap ends after today. Remove the row.")
        periods = _dated_swaps(reader, section, key, table)
        swaps = ParRates(
            periods or par_periods(times, section.frequency), values, bool(periods and discounting)
        )
        if smooth:
            curve, miss = fit_nelson_siegel(swaps, discounting if swaps.projects else None)
            reader.note(
                f"{table.name}: the Nelson-Siegel curve misses by at most {1e4 * miss:.2g} bp."
            )
            return curve
        reader.swaps[key] = swaps
    pillars = list(times), [Scaled(value) for value in values]
    try:
        if given == ["par_rate"]:
            return swaps.bootstrapped(discounting)
        return (Curve.from_discounts if given == ["discount"] else Curve.from_zero_rates)(*pillars)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _dated_swaps(reader: Reader, section: CurveSection, key: str, table: Table) -> Periods | None:
    """The swaps that start at spot and end at the table's times; None with no conventions."""
    named, today = section.conventions or reader.job.conventions, reader.job.valuation_date
    if named is None:
        return None
    if today is None:
        raise reader.fault(f"{key}.conventions", "they need today's date. Add valuation_date.")
    dating, none = Dating(today, named.terms()), [None] * len(table)
    frequency = [section.frequency if section.frequency > 1 else None] * len(table)
    with table.naming_rows():
        legs = dating.legs("swap", Written(none, none, table.terms("time"), frequency))
        if not dating.terms.compounded:  # a lone period is the term rate's own fixing
            lone = (legs.floating > 0).sum(axis=1, keepdims=True) == 1
            legs = legs._replace(fixed=np.where(lone, legs.floating, legs.fixed))
        return dating.periods(legs)


@pytree
class _NelsonSiegel(Curve):
    """Its `zero_rates` are the form's four parameters."""

    def log_discount(self, time: Real) -> Array:
        return -nelson_siegel_integral(jnp.asarray(self.zero_rates), time)


_Swaps = tuple[Periods, Floats, Curve | None]


def _residuals(parameters: Array, data: _Swaps) -> Array:
    (periods, rates, discounting), curve = data, _NelsonSiegel(parameters, parameters)
    errors = periods.swap_rate(discounting or curve, curve) - rates
    # The decay is often barely determined; this keeps it from running off.
    return jnp.append(errors, 1e-7 * parameters[3])


@kernel()
def _best(starts: Floats, data: _Swaps, pillars: Floats) -> tuple[Array, Array]:
    method = method_for("levenberg-marquardt")
    found = jax.vmap(
        lambda x: advance(_residuals, data, begin(x, method), method, 300, Tolerance(1e-12))
    )(starts)
    parameters = found.best[jnp.argmin(found.value)]
    return nelson_siegel_integral(parameters, pillars) / pillars, _residuals(parameters, data)[:-1]


def fit_nelson_siegel(swaps: ParRates, discounting: Curve | None) -> tuple[Curve, float]:
    """The fitted curve, on quarterly pillars (monthly in the first year), and its largest miss.

    The objective has several local minima in the decay, so the fit starts from several.
    """
    times, par_rates = np.asarray(swaps.periods.paid[:, -1]), swaps.rates
    long, short = par_rates[times.argmax()], par_rates[times.argmin()]
    starts = np.array([[long, short - long, 0, np.log(decay)] for decay in (0.1, 0.3, 1.0, 3.0)])
    pillars = np.r_[np.arange(1, 12) / 12, np.arange(4, 4 * max(times.max(), 1) + 5) / 4]
    data = swaps.periods, par_rates, discounting
    zero_rates, errors = map(np.asarray, _best(starts, data, pillars))
    return Curve(pillars, zero_rates, log_linear=True), float(np.abs(errors).max())
