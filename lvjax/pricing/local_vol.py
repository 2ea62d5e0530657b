"""Options on the spot under `LocalVol`, by the backward equation."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.diffusion import Terms, option_values
from lvjax.market.products import Product
from lvjax.models.local_vol import LocalVol, SplineVol
from lvjax.numerics.runtime import kernel, platform
from lvjax.numerics.sharding import map_over_devices
from lvjax.pricing.batch import EXACT, Batch, Contracts, groups, known, require_products, stack
from lvjax.pricing.coverage import extrapolation


def plan(model: LocalVol, products: Sequence[Product]) -> Iterator[Batch]:
    """One solve for each kind of option, whatever the expiries, strikes and barriers."""
    require_products(products, "local-vol", ("option",))
    spot = known(model.spot + model.level_shift)
    plain = [_come_in(product, spot) for product in products]
    # A CPU wants a batch for each core that stays in its cache; a GPU wants as many as there are.
    most = 4096 if platform() != "cpu" else 64 if len(plain) >= 128 else 32
    for rows, part in groups(plain, lambda _: None, most):
        yield Batch(rows, stack(part), values, EXACT)


def _come_in(product: Product, spot: float | None) -> Product:
    """A knock-in whose barrier is already touched is the plain option, to the last digit."""
    lower, upper = known(product.lower), known(product.upper)
    if product.knock == "out" or spot is None:
        return product
    if (lower is not None and spot <= lower) or (upper is not None and spot >= upper):
        return dataclasses.replace(product, lower=None, upper=None, knock="out", rebate=0.0)
    return product


def terms_of(contracts: Contracts) -> Terms:
    """The contracts as the PDE engine takes them."""
    c = contracts
    barriers, given = jnp.stack([c.lower, c.upper]), jnp.stack([c.has_lower, c.has_upper])
    return Terms(c.sign, c.expiry, c.strike, barriers, given, c.rebate, c.knock_in)


@kernel()
def values(model: LocalVol, contracts: Contracts, replicates: Array) -> Array:
    """Today's values of options of one kind."""
    solve = functools.partial(
        option_values,
        model.diffusion(),
        nodes=model.nodes,
        steps=model.steps,
        american=contracts.american,
        knock=contracts.knock,
    )
    return map_over_devices(lambda share: solve(terms_of(share)), contracts)[None]


def cautions(model: LocalVol, batch: Batch) -> Iterator[str | None]:
    """For each product of the batch, why its price is extrapolated, if it is."""
    if not isinstance(model, SplineVol):
        return
    expiries, edges = np.asarray(model.expiries), np.asarray(model.log_knots)[:, [0, -1]]
    deviations = np.exp(np.median(model.log_vols, axis=1)) * np.sqrt(expiries)
    strikes = np.log(np.maximum(batch.contracts.strike, 1e-100))
    for expiry, strike in zip(np.asarray(batch.contracts.expiry), strikes, strict=True):
        yield extrapolation(expiry, strike, expiries, edges, deviations)
