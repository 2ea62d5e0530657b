"""Caplets, caps and discount-bond options under `ForwardLocalVol`, by the forward density."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines import pde
from lvjax.errors import RowError
from lvjax.market.periods import Periods
from lvjax.market.products import Product
from lvjax.models.forward_local_vol.model import ForwardLocalVol, expected_ramps
from lvjax.numerics.arrays import Real, coarse_size, rows_of
from lvjax.numerics.kernels import kernel
from lvjax.pricing.batch import (
    Batch,
    Contracts,
    Note,
    Priced,
    concrete,
    groups,
    require_products,
    stack,
)
from lvjax.pricing.cash_flows import CashFlows
from lvjax.pricing.compiled import Compiled
from lvjax.pricing.extrapolation import extrapolation

# Calendars move a date by a few days; within this many years a period is the model's own.
_SLACK = 0.02


def batches(model: ForwardLocalVol, products: Sequence[Product]) -> Iterator[Batch]:
    """A cap shares the densities of a longer one on its dates; other products are solved side by side."""
    require_products(products, "forward-local-vol", ("caplet", "cap", "zero-bond-option"))
    flows, dated = (
        CashFlows(products, model.trade_dates, model.accrual),
        model.trade_dates and model.trade_dates.swaps,
    )
    for row, product in enumerate(products):
        if reason := _refusal(model, product, flows.periods([row]) if dated else None):
            raise RowError(row, reason)
    longest: dict[object, int] = {}
    for row in np.argsort(-flows.counts, kind="stable").tolist():
        if products[row].name == "cap" and flows.identity(row) not in longest:
            for count in range(flows.counts[row]):
                longest.setdefault(flows.identity(row, count + 1), row)

    def shared(row: int) -> int | None:
        return longest[flows.identity(row)] if products[row].name == "cap" else None

    for rows, part in groups(products, shared, 256):
        contracts = stack(part, flows.periods(rows, coarse_size(flows.counts[rows].max())))
        pricer = (
            Compiled(cap_values, (16, 256))
            if part[0].name == "cap"
            else Compiled(values, (1, 8, 64))
        )
        yield Batch(rows, contracts, pricer, _notes, small=flows.counts[rows].sum() < 8)


def _refusal(model: ForwardLocalVol, product: Product, dated: Periods | None) -> str | None:
    if product.exercise != "european" or (product.name == "cap" and product.has_barrier):
        return "this model prices no American exercise, and no barrier on a cap. Leave it empty."
    if dated and dated.compounded and product.has_barrier:
        return "this model prices no barrier on a compounded rate. Leave it empty."
    frequency = concrete(getattr(product, "frequency", None))
    period = None if frequency is None else 1 / frequency
    if product.name != "cap" and dated:
        period = float(dated.end[0, 0] - dated.start[0, 0]) if dated.fixing[0, 0] > 0 else None
    elif product.name != "cap":
        expiry, maturity = concrete(product.expiry), concrete(getattr(product, "maturity", None))
        period = period if expiry is None or maturity is None else maturity - expiry
    if period is not None and abs(period - model.accrual) > _SLACK:
        return (
            f"its period is {period:.4g} years, but the model's forward rates accrue over "
            f"{model.accrual:g}. Match maturity and frequency to that."
        )
    return None


def _discount(model: ForwardLocalVol, time: Real) -> Array:
    return model.curve.forward_discount(model.now, time)


def _options(model: ForwardLocalVol, period: Periods, strikes: Array, signs: Array) -> Array:
    """E[max(sign (L - K), 0)] for one period and many strikes."""
    surface, forward = (
        model.surfaces.at(model.nearest(period.variance_times())),
        model.forward(period),
    )
    grid, fixing = surface.grid(), period.variance_times(model.now)
    masses, _ = surface.masses(grid, forward, model.now, fixing)
    time_value = jnp.where(fixing > model.now, expected_ramps(grid, masses, forward, strikes), 0.0)
    # At the money the call's time value is used, so the intrinsic value must break the tie alike.
    inside = jnp.where(strikes >= forward, signs < 0, signs > 0)
    return time_value + jnp.where(inside, signs * (forward - strikes), 0.0)


@kernel()
def cap_values(model: ForwardLocalVol, contracts: Contracts, replicates: Array) -> Priced:
    """Caps and floors whose periods are the first of the longest one's."""
    own = contracts.periods
    assert own is not None
    longest = rows_of(own, jnp.argmax(own.end[:, -1]))
    caplets = jax.vmap(_options, (None, 0, None, None), 1)(
        model, longest, contracts.strike, contracts.sign
    )
    return Priced((own.accrual * _discount(model, own.paid) * caplets).sum(axis=1)[None], {})


@kernel()
def values(model: ForwardLocalVol, contracts: Contracts, replicates: Array) -> Priced:
    """Caplets, or options on the discount bond that spans one forward's period.

    The bond is worth 100 / (1 + accrual L) at expiry, so a put on it struck at K is K accrual
    caplets struck at the rate where the bond equals K, and its barriers are barriers on the rate.
    """

    def as_rate(price: Array) -> Array:
        return (100 / jnp.maximum(price, 1e-6) - 1) / model.accrual

    def one(c: Contracts) -> Array:
        spanned = c.periods or Periods.between(c.expiry + np.array([0.0, model.accrual]))
        period = rows_of(jax.tree.map(jnp.asarray, spanned), 0)
        units = jnp.asarray(period.accrual)
        if c.product == "zero-bond-option":
            units *= jnp.maximum(c.strike, 1e-6)
            c = dataclasses.replace(
                c, sign=-c.sign, strike=as_rate(c.strike), lower=as_rate(c.upper),
                upper=as_rate(c.lower), has_lower=c.has_upper, has_upper=c.has_lower,
            )  # fmt: skip
        plain = units * _options(model, period, c.strike[None], c.sign[None])[0]
        value = plain if c.knock is None else _with_barriers(model, c, period, units, plain)
        return value * _discount(model, period.paid)

    return Priced(jax.vmap(one)(contracts)[None], {})


def _with_barriers(
    model: ForwardLocalVol, c: Contracts, period: Periods, units: Array, plain: Array
) -> Array:
    """The value in units of the bond that pays at the period's end."""
    surface, forward = model.surfaces.at(model.nearest(c.expiry)), model.forward(period)
    given, barriers = jnp.stack([c.has_lower, c.has_upper]), jnp.stack([c.lower, c.upper])
    touched = jnp.any(given & (np.array([-1.0, 1.0]) * (forward - barriers) >= -1e-14))
    free = surface.grid()[np.array([0, -1]), 0]
    held = given & (barriers > free[0]) & (barriers < free[1]) & ~touched
    grid = surface.grid(jnp.where(held, barriers, free))
    masses, absorbed = surface.masses(grid, forward, model.now, c.expiry, watch=True)
    alive = masses.at[np.array([0, -1])].multiply(jnp.where(held, 0.0, 1.0))
    out = units * alive @ pde.ramp(grid, c.strike, c.sign)[:, 0]
    out = jnp.where(touched, 0.0, jnp.where(c.expiry > model.now, out, plain))
    # Cash at expiry is 1 + accrual L of the payment date's bond. Cash at a hit is carried to
    # expiry along today's curve.
    growth = 1 + period.accrual * grid[:, 0]
    if c.knock == "in":
        return plain - out + jnp.where(touched, 0.0, c.rebate * alive @ growth)
    hits = jnp.diff(absorbed.reshape(-1, 2), axis=0, prepend=0.0) @ (
        held * growth[np.array([0, -1])]
    )
    times = model.now + (c.expiry - model.now) * (np.arange(len(hits)) + 0.5) / len(hits)
    carried = hits @ _discount(model, times) / _discount(model, c.expiry)
    return out + c.rebate * jnp.where(touched, 1 / _discount(model, period.paid), carried)


def _notes(model: ForwardLocalVol, c: Contracts, _: Priced) -> Iterator[Note]:
    surfaces, expiries = model.surfaces, np.asarray(model.expiries)
    edges = np.asarray(surfaces.rate_knots)[:, [0, -1]]
    times = c.expiry[:, None] if c.periods is None else c.periods.variance_times()
    live = np.ones(times.shape, bool) if c.periods is None else c.periods.accrual > 0
    for own, real, strike in zip(times, live, c.strike, strict=True):
        expiry, fixings = own[real.argmax()], own[real & (own > 0)]
        if (np.abs(fixings[:, None] - expiries).min(axis=1) > 2 * _SLACK).any():
            yield Note(
                "the price is extrapolated: a fixing was not quoted, and the nearest stands in."
            )
        else:
            rate = (
                (100 / max(strike, 1e-6) - 1) / model.accrual
                if c.product == "zero-bond-option"
                else strike
            )
            deviations = np.minimum(surfaces.width, np.ptp(edges, axis=1))
            yield extrapolation(
                expiry, float(surfaces.coordinate(rate)), expiries, edges, deviations
            )
