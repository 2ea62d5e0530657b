"""Bond options under `BondSmile`."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.market.products import Product
from lvjax.models.bond_smile import BondSmile
from lvjax.numerics.runtime import kernel
from lvjax.pricing.batch import (
    EXACT,
    Batch,
    Contracts,
    TradeError,
    groups,
    known,
    require_products,
    stack,
)
from lvjax.pricing.coverage import extrapolation

_SLACK = 0.01  # years by which calendars can move the smile's expiry


def plan(model: BondSmile, products: Sequence[Product]) -> Iterator[Batch]:
    """All options share the one distribution."""
    require_products(products, "bond-smile", ("bond-option",))
    for row, product in enumerate(products):
        if product.has_barrier or product.exercise == "american":
            raise TradeError(
                row, "a smile prices only plain European options. Fit bond-local-vol to it."
            )
        asked, quoted = known(product.expiry), known(model.expiry)
        if asked is not None and quoted is not None and abs(asked - quoted) > _SLACK:
            raise TradeError(row, f"the smile is for expiry {quoted:.4g} only. Use that expiry.")
    for rows, part in groups(products, lambda _: None, 1024):
        yield Batch(rows, stack(part, 16), values, EXACT)


@kernel()
def values(model: BondSmile, contracts: Contracts, replicates: Array) -> Array:
    """Today's values."""
    discount = model.curve.discount(contracts.expiry) / model.curve.discount(model.now)
    return (discount * model.options(contracts.strike, contracts.sign))[None]


@jax.jit
def _moneyness(model: BondSmile, strikes: Array) -> Array:
    rates = jnp.maximum(model.yields_at(strikes) + model.shift, 1e-12)
    return jnp.log(rates / (model.forward_yield + model.shift))


def cautions(model: BondSmile, batch: Batch) -> Iterator[str | None]:
    """For each product of the batch, why its price is extrapolated, if it is."""
    smiles = jax.device_get(model.smiles)
    deviations = np.exp(smiles.coefficients[:, 0]) * np.sqrt(smiles.expiries)
    for k in np.asarray(_moneyness(model, batch.contracts.strike)):
        yield extrapolation(smiles.expiries[0], k, smiles.expiries, smiles.edges, deviations)
