"""Fits the smiles of all expiries together, under penalties that keep them free of arbitrage."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration.problem import Controls, minimise
from lvjax.errors import InputError
from lvjax.market.quotes import OptionMarket
from lvjax.market.rates import BLACK
from lvjax.market.smile import Smiles, density_ratio
from lvjax.numerics.arrays import Floats, Real
from lvjax.numerics.least_squares import Search, method_for
from lvjax.numerics.runtime import kernel
from lvjax.pricing.book import Progress

HIGHEST_CHOSEN_ORDER = 6
# A density or a forward variance under this share of Black's makes the local volatility spike.
_MARGIN = 0.1
# Where the penalties are checked, as shares of the reach on either side; densest at the money.
_CHECKS = np.sinh(2.5 * np.linspace(-1, 1, 121)) / np.sinh(2.5)


class SmileData(NamedTuple):
    """Quotes by expiry, padded with weights of zero. The second axis of `free` is the power."""

    expiries: Array
    moneyness: Array  # log(strike / forward), increasing along each row
    log_vols: Array
    trust: Array  # from the bid-ask spreads
    priced: Array  # which were quoted as prices
    weights: Array
    reach: Array  # of the penalties, in log moneyness
    widths: Array
    free: Array  # which coefficients are fitted
    fixed: Array  # the values of the others
    firmness: Floats  # the weight of the penalty on arbitrage

    def at(self, moneyness: Array, log_vols: Array) -> "SmileData":
        """The data for other quotes. The weights and the reach follow them, as in a refit."""
        weights, reach = _weigh(self.expiries, moneyness, log_vols, self.trust, self.priced)
        return self._replace(moneyness=moneyness, log_vols=log_vols, weights=weights, reach=reach)


@kernel()
def _weigh(expiries: Any, k: Any, log_vols: Any, trust: Any, priced: Any) -> tuple[Array, Array]:
    """The weights and the reach. An error counts in the unit of its quote: volatility, or price."""
    vols = jnp.exp(log_vols)
    vega = BLACK.vega(1.0, jnp.exp(k), expiries[:, None], vols)
    share = vega / (vega.max(axis=1, keepdims=True) + 1e-100)
    weights = trust * vols * jnp.where(priced, jnp.maximum(share, 0.02), 1.0)
    nearest = jnp.take_along_axis(vols, jnp.abs(k).argmin(axis=1, keepdims=True), axis=1)[:, 0]
    reach = jnp.maximum(12 * nearest * jnp.sqrt(expiries), 1.5 * jnp.abs(k).max(axis=1))
    return weights / weights.max(axis=1, keepdims=True), reach


def unpack(parameters: Array, data: SmileData) -> Smiles:
    """The smiles for a flat vector that holds each expiry's coefficients and two bends."""
    table = parameters.reshape(len(data.expiries), -1)
    edges = jnp.stack([data.moneyness[:, 0], data.moneyness[:, -1]], axis=1)
    coefficients = jnp.where(data.free, table[:, :-2], data.fixed)
    return Smiles.with_wings(data.expiries, coefficients, data.widths, edges, table[:, -2:])


def _margins(smiles: Smiles, data: SmileData) -> Array:
    """Three ratios that are 1 on a flat surface and 0 at the limit."""
    k = data.reach[:, None] * _CHECKS[None]
    count = len(data.expiries)
    pairs = smiles.at(np.r_[np.arange(count), np.arange(count) - 1])
    jets = jax.vmap(Smiles.variance_jet, out_axes=1)(pairs, jnp.tile(k, (2, 1)))
    own, earlier = jets[:, :count], jets[:, count:].at[:, 0].set(0.0)
    share_of_time = jnp.diff(data.expiries, prepend=0.0) / data.expiries
    forward = (1 - earlier[0] / own[0]) / share_of_time[:, None]
    return jnp.stack([density_ratio(own, k), density_ratio(0.5 * (own + earlier), k), forward])


def residuals(parameters: Array, data: SmileData) -> Array:
    """Weighted relative errors in volatility, then the penalties.

    One holds the density and the forward variance above a margin, at each expiry and half way to
    the one before. The other prices a bend, so that the wings give way before the quotes do.
    """
    smiles = unpack(parameters, data)
    fitted = jax.vmap(Smiles.total_variance)(smiles, data.moneyness) / data.expiries[:, None]
    errors = data.weights * (jnp.sqrt(fitted) * jnp.exp(-data.log_vols) - 1)
    table = parameters.reshape(len(data.expiries), -1)
    parts = (
        errors,
        data.firmness * jax.nn.relu(_MARGIN - _margins(smiles, data)),
        0.03 * smiles.bends,
        jnp.where(data.free, 0.0, table[:, :-2]),
    )
    return jnp.concatenate([part.ravel() for part in parts])


def regress(z: Floats, log_vols: Floats, weights: Floats, order: int) -> tuple[Floats, float]:
    """Weighted least squares of log vol on powers of z, and its corrected Akaike criterion."""
    design = weights[:, None] * np.vander(z, order + 1, increasing=True)
    coefficients = np.linalg.lstsq(design, weights * log_vols, rcond=None)[0]
    count, size = len(z), order + 1
    # Errors under a hundredth of a basis point in 10% are rounding, and justify no more terms.
    mean_square = np.mean((design @ coefficients - weights * log_vols) ** 2) + 1e-10
    return np.asarray(coefficients, float), float(
        count * np.log(mean_square) + 2 * size * count / max(count - size - 1, 0.5)
    )


def choose_order(z: Floats, log_vols: Floats, weights: Floats) -> int:
    """The order that the data support. Up to three strikes are simply interpolated."""
    strikes = len(np.unique(z))
    least = min(strikes - 1, 2)
    orders = range(least, max(least, min(strikes - 3, HIGHEST_CHOSEN_ORDER)) + 1)
    return min(orders, key=lambda order: regress(z, log_vols, weights, order)[1])


@dataclasses.dataclass(frozen=True)
class SmileProblem:
    """The smiles behind a set of quotes. `given` holds sigma_B, a_1, a_2, ... for each expiry."""

    options: OptionMarket
    order: int | None = None
    published: bool = False
    given: list[list[float]] | None = None

    def solve(self, progress: Progress) -> tuple[Floats, Search]:
        """Each expiry's order, and the fit, which starts from a regression with no penalty."""
        fits = [np.zeros(len(given)) for given in self.given or []] or self._regressions()
        orders = np.array([len(fit) - 1.0 for fit in fits])
        start = np.concatenate([np.pad(fit, (0, _terms(orders) + 2 - len(fit))) for fit in fits])
        method = dataclasses.replace(method_for("levenberg-marquardt"), iterations=1000)
        controls = Controls(method, {}, progress)
        data = self.data(orders)
        # At full strength from the start, the penalty would throw the search far from the quotes.
        for share in (0.02, 0.15, 1.0):
            eased = data._replace(firmness=np.asarray(share * data.firmness))
            search = minimise(residuals, start, eased, controls, "Smiles", 1e-8)
            start = np.asarray(search.best)
        return orders, search

    def data(self, orders: Floats) -> SmileData:
        """The input of `residuals`."""
        *quoted, widths = self._inputs
        powers = np.arange(_terms(orders))
        free, fixed = powers <= orders[:, None], np.zeros((len(orders), len(powers)))
        for row, (level, *slopes) in enumerate(self.given or []):
            terms = np.r_[np.log(level), slopes]
            fixed[row, : len(terms)], free[row] = terms * widths[row] ** powers[: len(terms)], False
        return SmileData._make((self.options.expiries, *quoted, widths, free, fixed, np.ones(())))

    def prices(self, smiles: Smiles) -> Floats:
        """The smiles' price for each quote; its own where its whole expiry was set aside."""
        o, q = self.options, self.options.quotes
        slices = np.searchsorted(o.expiries, q.expiry).clip(max=len(o.expiries) - 1)
        vols = _vols(smiles, slices, np.log(q.strike / o.forward))
        return np.where(np.isin(q.expiry, o.expiries), o.price_at(vols), o.price)

    @functools.cached_property
    def _inputs(self) -> tuple[Floats, ...]:
        """The fields of `SmileData` from `moneyness` to `widths`."""
        o = self.options
        index, real = o.by_expiry()
        k, log_vols = np.log(o.quotes.strike / o.forward)[index], np.log(o.vol[index])
        quoted = k, log_vols, o.spread_weights()[index] * real, ~o.quotes.in_vol[index]
        widths = np.maximum(np.abs(np.expm1(k)).max(axis=1), 1e-3)
        return *quoted, *jax.device_get(_weigh(o.expiries, *quoted)), widths

    def _regressions(self) -> list[Floats]:
        fits = []
        for expiry, k, logs, _, _, weights, _, width in zip(
            self.options.expiries, *self._inputs, strict=True
        ):
            z, logs, weights = (x[weights > 0] for x in (np.expm1(k) / width, logs, weights))
            most, order = len(np.unique(z)) - 1, self.order
            if order is None:
                order = min(2, most) if self.published else choose_order(z, logs, weights)
            if order > most:
                raise InputError(
                    f"settings.smile_order is {order}, but expiry {expiry:.4g} has only "
                    f"{most + 1} strikes. Lower it, or leave it out."
                )
            fits.append(regress(z, logs, weights, order)[0])
        return fits


def describe(smiles: Smiles, orders: Floats) -> list[dict[str, Any]]:
    """The smiles as the paper writes them: sigma_B and a_1, a_2, ..."""
    powers = np.arange(smiles.coefficients.shape[1])
    terms = np.asarray(smiles.coefficients) / np.asarray(smiles.widths)[:, None] ** powers
    return [
        {"expiry": expiry, "volatility": np.exp(row[0]), "coefficients": row[1 : int(order) + 1]}
        for expiry, row, order in zip(smiles.expiries, terms, orders, strict=True)
    ]


def cautions(parameters: Array, data: SmileData) -> list[str]:
    """A warning if the penalties could not remove all arbitrage, as when the smiles are given."""
    broken = np.asarray(data.expiries)[np.asarray(_worst_margins(parameters, data)) < 0]
    return [
        f"The smile at expiry {expiry:.4g} still holds arbitrage. The local volatility is bounded "
        "there, so the model is free of it but can miss its targets."
        for expiry in broken
    ]


def _terms(orders: Floats) -> int:
    """Coefficients are padded to one size, so that a new choice of order compiles nothing."""
    return max(int(orders.max()), HIGHEST_CHOSEN_ORDER) + 1


@kernel()
def _worst_margins(parameters: Array, data: SmileData) -> Array:
    return _margins(unpack(parameters, data), data).min(axis=(0, 2))


@kernel()
def _vols(smiles: Smiles, slices: Any, k: Real) -> Array:
    own = smiles.at(slices)
    return jnp.sqrt(jax.vmap(Smiles.total_variance)(own, k) / own.expiries)
