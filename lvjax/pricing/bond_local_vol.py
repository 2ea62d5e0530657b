"""Options on the future, the coupon bond and discount bonds, under `BondLocalVol`."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines import diffusion
from lvjax.engines.monte_carlo import option_values, outlook
from lvjax.market.bond import SAME_TIME
from lvjax.market.products import Product
from lvjax.models.bond_local_vol import BondLocalVol
from lvjax.models.xi import GivenXi
from lvjax.numerics.arrays import Real
from lvjax.numerics.draws import Draws, make_draws, replicate_numbers
from lvjax.numerics.runtime import kernel
from lvjax.pricing.batch import (
    Batch,
    Contracts,
    TradeError,
    groups,
    known,
    require_products,
    same,
    stack,
)
from lvjax.pricing.coverage import extrapolation
from lvjax.pricing.local_vol import terms_of
from lvjax.pricing.simulation import barriers_of, gamma_step


def plan(model: BondLocalVol, products: Sequence[Product]) -> Iterator[Batch]:
    """One simulation for each underlying and expiry."""
    require_products(products, "bond-local-vol", ("option", "bond-option", "zero-bond-option"))
    for row, product in enumerate(products):
        if reason := _refusal(model, product):
            raise TradeError(row, reason)
    replicates = replicate_numbers(model.sampling.seed)
    for rows, part in groups(
        products, lambda p: (same(p.expiry), same(getattr(p, "maturity", None))), 64
    ):
        early = part[0].exercise == "american" and not (model.future and model.future.margined)
        least = 1 if part[0].has_barrier or early else 16
        contracts = dataclasses.replace(stack(part, least), american=False)
        step = _gamma_step if contracts.knock else None
        yield Batch(rows, contracts, american_values if early else values, replicates, None, step)


def _refusal(model: BondLocalVol, product: Product) -> str | None:
    on_future = product.name == "option" and model.future is not None
    if product.exercise == "american" and (product.has_barrier or not on_future):
        return "American exercise is priced only on the future, with no barrier. Make it european."
    expiry, matures = known(product.expiry), known(model.bond.schedule[-1])
    if expiry is None or product.name == "zero-bond-option":
        return None
    if matures is not None and expiry >= matures - SAME_TIME:
        return f"expiry {expiry:g} is not before the bond's maturity, {matures:g}. Shorten it."
    delivery = known(model.future.delivery) if model.future else None
    if product.name == "option" and delivery is not None and expiry > delivery + SAME_TIME:
        return f"expiry {expiry:g} is after the future's delivery, {delivery:g}. Use a bond-option."
    return None


def draws_for(model: BondLocalVol, replicates: Array, bonds: int, options: int) -> Draws:
    """The shocks that `values` uses for a basket of this many bonds."""
    factors = 1 if model.shares_one_shock else bonds
    steps, width = model.sampling.steps - 1, max(bonds, options)
    return make_draws(model.sampling, replicates, steps=steps, factors=factors, width=width)


def discount_factor(model: BondLocalVol, product: str, time: Real) -> Array:
    """The value now of a premium or rebate due at `time`; 1 under futures-style margining."""
    if product == "option" and model.future is not None and model.future.margined:
        return jnp.ones_like(time, float)
    return model.curve.discount(time) / model.curve.discount(model.now)


@kernel()
def values(model: BondLocalVol, contracts: Contracts, replicates: Array) -> Array:
    """Today's values of options that share an expiry and an underlying."""
    expiry = contracts.expiry[0]
    underlying = model.underlying(contracts.product, expiry, contracts.maturity[0])
    discount = functools.partial(discount_factor, model, contracts.product)
    units = underlying.level, underlying.factor, underlying.accrued
    barriers = barriers_of(contracts, *units, model.now, model.sampling.steps, discount)
    draws = draws_for(model, replicates, len(underlying.times), len(contracts.strike))
    strikes = contracts.strike * underlying.factor + underlying.accrued
    basket = model.basket(underlying, expiry)
    forwards = option_values(basket, strikes, contracts.sign, draws, barriers)
    return forwards * discount(expiry) / underlying.factor


@kernel()
def american_values(model: BondLocalVol, contracts: Contracts, replicates: Array) -> Array:
    """The European value by Monte Carlo, plus the early-exercise premium by PDE.

    Under futures-style margining early exercise is worth nothing, and this is not called.
    """
    expiry = contracts.expiry[0]
    future = model.underlying("option", expiry)
    process = diffusion.Diffusion(
        future.forward,
        jnp.asarray(model.now),
        model.projection(future, expiry),
        jnp.zeros_like,
        model.curve.log_discount,
        jnp.asarray(model.expiries)[:-1],
        flat=False,
    )
    american, european = (
        diffusion.option_values(process, terms_of(contracts), nodes=400, steps=200, american=early)
        for early in (True, False)
    )
    intrinsic = contracts.sign * (future.forward - contracts.strike)
    held = values(model, contracts, replicates) + (american - european)[None]
    return jnp.where((american <= intrinsic + 1e-9)[None], intrinsic[None], held)


def _gamma_step(model: BondLocalVol, contract: Contracts) -> Array:
    def underlying(shift: Array) -> Any:
        moved = model.replace(level_shift=model.level_shift + shift)
        found = moved.underlying(contract.product, contract.expiry, contract.maturity)
        return found.forward, found

    forward, slope, own = jax.jvp(underlying, (0.0,), (1.0,), has_aux=True)
    deviation = outlook(model.basket(own, contract.expiry), model.sampling.steps)[1]
    return jnp.asarray(gamma_step(contract, forward, deviation) / (jnp.abs(slope) + 1e-12))


def cautions(model: BondLocalVol, batch: Batch) -> Iterator[str | None]:
    """For each product of the batch, why its price is extrapolated, if it is."""
    if isinstance(model.xi, GivenXi):
        return
    smiles = jax.device_get(model.xi.smiles)
    deviations = np.exp(smiles.coefficients[:, 0]) * np.sqrt(smiles.expiries)
    moneyness = np.asarray(_bond_moneyness(model, batch.contracts))
    for expiry, k in zip(np.asarray(batch.contracts.expiry), moneyness, strict=True):
        yield extrapolation(expiry, k, smiles.expiries, smiles.edges, deviations)


@kernel()
def _bond_moneyness(model: BondLocalVol, contracts: Contracts) -> Array:
    """Each strike's log moneyness, restated as the move of the coupon bond that reaches it."""
    expiry = contracts.expiry[0]
    own = model.underlying(contracts.product, expiry, contracts.maturity[0])
    moneyness = jnp.log(contracts.strike / own.forward)
    if contracts.product != "zero-bond-option":
        return moneyness
    bond = model.underlying("bond-option", expiry)
    return moneyness * model.exposure(bond, model.base_loadings(bond))[0] / model.base_loadings(own)
