"""Between yields and bond prices: the reverse smile, and the diagnostics of Polyakov (2013)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.replication import Quoted, smooth
from lvjax.errors import InputError
from lvjax.market.black import black_implied_vol
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.market.rates import Convention
from lvjax.market.units import as_rates
from lvjax.numerics.arrays import Floats, Real, decay_integral
from lvjax.numerics.interpolation import spline_at, spline_curvatures
from lvjax.numerics.roots import increasing_root


def yield_smile(
    bond: Bond, expiry: float, forward: float, strikes: ArrayLike, vols: ArrayLike, yields: ArrayLike, *,
    forward_yield: float | None = None, normal: bool = False, shift: float = 0.0,
) -> Floats:  # fmt: skip
    """The yield's implied volatilities at the strikes `yields`, from the bond's Black smile.

    `forward` and `strikes` are clean prices. The smile is a natural spline through `vols`, flat
    outside, so quote it a few deviations wider than the yields asked for. The yield's
    distribution is moved to have the mean `forward_yield`, which undoes a convexity adjustment;
    by default it is left where it is.
    """
    strikes, vols = (np.atleast_1d(np.asarray(x, float)) for x in (strikes, vols))
    yields = np.atleast_1d(as_rates(yields, "yields"))
    forward_yield = (
        None if forward_yield is None else float(as_rates(forward_yield, "forward_yield"))
    )
    order = np.argsort(strikes)
    if (
        strikes.shape != vols.shape
        or not (np.r_[vols, np.diff(strikes[order], prepend=0), expiry] > 0).all()
    ):
        raise InputError(
            "Give a positive expiry, and one positive volatility for each distinct strike."
        )
    mean, values = _yield_options(
        bond, expiry, forward, strikes[order], vols[order], yields, forward_yield
    )
    if not normal and min(float(mean), yields.min()) + shift <= 0:
        raise InputError("Black volatilities need positive yields. Pass normal=True, or a shift.")
    found = Convention(normal, shift).vol(
        np.asarray(values), np.asarray(mean), yields, np.asarray(expiry)
    )
    if np.isnan(found).any():
        raise InputError(
            f"No volatility fits the yield {yields[np.isnan(found)][0]:g}. Pass normal=True."
        )
    return found


@jax.jit
def _yield_options(
    bond: Bond,
    expiry: Array,
    forward: Array,
    strikes: Array,
    vols: Array,
    yields: Array,
    centre: Array | None,
) -> tuple[Array, Array]:
    bends = spline_curvatures(strikes[:, None], vols[:, None])[:, 0]
    reach = jnp.minimum(
        9 * jnp.stack([vols[0], vols[-1]]).clip(vols.mean()) * jnp.sqrt(expiry), 3.0
    )
    quoted = Quoted(
        jnp.asarray(forward),
        lambda k: spline_at(strikes, vols, bends, k) * jnp.sqrt(expiry),
        forward * jnp.exp(np.array([-1.0, 1.0]) * reach),
    )

    def to_yield(prices: Array) -> Array:
        return jax.vmap(bond.yield_to_maturity, (0, None))(prices, expiry)

    mean = quoted.expectation().of(smooth(to_yield))
    centre = mean if centre is None else centre
    roots = jax.vmap(bond.clean_price, (0, None))(yields + mean - centre, expiry)
    signs = jnp.where(yields >= centre, 1.0, -1.0)
    return centre, quoted.options_on(smooth(to_yield), mean, roots, signs)


def duration_error_map(
    coupon: Real, rate: Real, maturity: Real, vol: Real, expiry: Real, *, strike: Real | None = None
) -> dict[str, Floats]:
    """Where and by how much the duration formula misprices options, in one batched call.

    The bond pays `coupon` annually for `maturity` years after `expiry`. Its yield is lognormal
    with the mean `rate` and a flat `vol`. The arguments broadcast. The result has the largest
    `difference_bp` of face in undiscounted price, the `strike` where it is, the `exact_vol` and
    `duration_vol` there, and the expected price, `forward`. Given a `strike`, it is for that one.
    """
    coupon, rate = as_rates(coupon, "coupon"), as_rates(rate, "rate")
    given = (coupon, rate, maturity, vol, expiry, *(() if strike is None else (strike,)))
    arrays = np.broadcast_arrays(*(np.asarray(x, float) for x in given))
    if arrays[0].min() < 0 or not min(x.min() for x in arrays[1:]) > 0:
        raise InputError("The coupon must not be negative, and the other inputs must be positive.")
    gap, strikes, value, sign, by_duration, forward = jax.device_get(
        _widest_gaps(*(x.ravel() for x in arrays))
    )
    if np.isnan(strikes).any():
        raise InputError(
            "No yield gives that strike. Quote it per 100 face, near the bond's price."
        )
    exact = np.asarray(black_implied_vol(value, forward, strikes, arrays[4].ravel(), sign))
    columns = 100 * gap, strikes, exact, by_duration, forward
    names = "difference_bp", "strike", "exact_vol", "duration_vol", "forward"
    return {name: x.reshape(arrays[0].shape) for name, x in zip(names, columns, strict=True)}


def _widest_gap(
    coupon: Array,
    rate: Array,
    maturity: Array,
    vol: Array,
    expiry: Array,
    strike: Array | None = None,
) -> tuple[Array, ...]:
    def price(y: Array) -> Array:
        growth = jnp.log1p(y)
        return 100 * (
            coupon * decay_integral(growth, maturity) * growth / y + jnp.exp(-growth * maturity)
        )

    deviation = vol * jnp.sqrt(expiry)
    quoted = Quoted(
        rate,
        lambda k: deviation * jnp.ones_like(k),
        rate * jnp.exp(np.array([-9.0, 9.0]) * deviation),
    )
    forward = quoted.expectation().of(smooth(price))

    def compare(z: Array) -> tuple[Array, ...]:
        roots = rate * jnp.exp(deviation * z)
        strikes, slopes = jax.jvp(price, (roots,), (roots,))
        signs, by_duration = jnp.where(strikes >= forward, 1.0, -1.0), -slopes / strikes * vol
        exact = quoted.options_on(smooth(price), forward, roots, signs)
        gaps = jnp.abs(
            lognormal_value(forward, strikes, by_duration * jnp.sqrt(expiry), signs) - exact
        )
        return tuple(x[gaps.argmax()] for x in (z, gaps, strikes, exact, signs, by_duration))

    if strike is not None:
        at = increasing_root(
            lambda z: strike - price(rate * jnp.exp(deviation * z)), jnp.zeros(1), -30, 30
        )
        return *compare(at)[1:], forward
    coarse = compare(jnp.linspace(-3, 3, 41))[0]
    return *compare(coarse + np.linspace(-0.15, 0.15, 61))[1:], forward


_widest_gaps = jax.jit(jax.vmap(_widest_gap))


def yields_against_swap(
    curve: Curve, coupons: ArrayLike, maturity: float, frequency: int = 1
) -> tuple[Floats, float]:
    """The yields to maturity of bonds with these coupons, and the swap rate, on one curve."""

    def one(coupon: Array) -> Array:
        bond = Bond.regular(coupon, maturity, frequency)
        return bond.yield_to_maturity(bond.forward_price(curve))

    paid = np.asarray(Bond.regular(0.0, maturity, frequency).payment_times)
    discounts = np.asarray(curve.discount(paid))
    swap = (1 - discounts[-1]) / (np.diff(paid, prepend=0) @ discounts)
    return np.asarray(jax.jit(jax.vmap(one))(np.atleast_1d(as_rates(coupons, "coupons")))), float(
        swap
    )


def rolling_comparison(
    first: ArrayLike,
    second: ArrayLike,
    window: int = 63,
    *,
    normal: bool = False,
    per_year: float = 252,
) -> dict[str, Floats]:
    """The annualised volatility of two rate histories and their correlation, over each `window`.

    Changes are relative, or absolute if `normal`. Entry i is for the window that ends on
    observation i + window.
    """
    if (
        np.shape(first) != np.shape(second)
        or np.ndim(first) != 1
        or not 2 <= window < np.size(first)
    ):
        raise InputError(
            "Give two histories of one length, and a window from 2 to under that length."
        )
    levels = np.array([first, second], float)
    if not np.isfinite(levels).all():
        raise InputError("A history has a missing value. Keep the dates that both have.")
    if not normal and levels.min() <= 0:
        raise InputError("Relative changes need positive rates. Pass normal=True.")
    moves = np.lib.stride_tricks.sliding_window_view(
        np.diff(levels if normal else np.log(levels)), window, axis=1
    )
    moves = moves - moves.mean(axis=2, keepdims=True)
    sizes = np.sqrt((moves**2).sum(axis=2))
    if sizes.min() == 0:
        raise InputError(
            "A rate does not move in one window, so it has no correlation. Widen the window."
        )
    vols = sizes * np.sqrt(per_year / (window - 1))
    return {
        "first_vol": vols[0],
        "second_vol": vols[1],
        "correlation": moves.prod(axis=0).sum(axis=1) / sizes.prod(axis=0),
    }
