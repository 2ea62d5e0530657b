"""Where the fit of a surface starts."""

import numpy as np

from lvjax.market.quotes import OptionMarket
from lvjax.market.smile import density_ratio
from lvjax.models.local_vol.forward_equation import Slice
from lvjax.models.local_vol.model import thesis_terms
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real


def dupire_log_vols(options: OptionMarket, slices: Slice) -> Floats:
    """Dupire's formula at the knots, half way through each interval, on a smile smoothed by a quartic.

    Both parts of its ratio are held within bounds, since quotes are noisy and may hold arbitrage.
    """
    o, s, rows, earlier = options, slices, [], None
    for start, expiry, index, knots in zip(s.start, s.expiry, s.rows, s.log_knots, strict=True):
        centre = np.log(o.forward[index[0]])
        k, smile = knots - centre, (np.log(o.quotes.strike[index]) - centre, o.vol[index] ** 2)
        now = np.interp(k, *smile)
        before = now if earlier is None else np.interp(k, *earlier)
        forward = np.clip((now * expiry - before * start) / (expiry - start), 0.4 * now, 2.5 * now)
        variance = 0.5 * (now * expiry + before * start)
        ratio = density_ratio(xp.stack([variance, *_quartic_slopes(k, variance)]), k)
        rows.append(0.5 * np.log(forward / np.clip(ratio, 0.25, 4.0)))
        earlier = smile
    return np.array(rows)


def _quartic_slopes(x: Floats, y: Floats) -> list[Floats]:
    """The first two derivatives at x of a least-squares quartic; of a lower degree if the points are few."""
    distinct, width = np.unique(x, return_index=True)[1], np.ptp(x) + 1e-9
    z = (x - x.mean()) / width
    design = np.vander(z[distinct], min(len(distinct), 5))
    fitted = np.linalg.lstsq(design, y[distinct], rcond=1e-6)[0]
    return [np.polyval(np.polyder(fitted, n), z) / width**n for n in (1, 2)]


def thesis_coefficients(options: OptionMarket, spot: Real) -> Floats:
    """The thesis's own start: its six terms fitted to the implied volatilities."""
    o, used = options, options.used
    x = np.clip(100 * (1 - o.quotes.strike / spot), -30, 30)
    design = np.array(thesis_terms(x, np.clip(12 * o.quotes.expiry, 1, 60))).T
    return np.asarray(np.linalg.lstsq(design[used], 100 * o.vol[used], rcond=None)[0])
