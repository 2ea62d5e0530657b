"""Bond options under `BondSmile`."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax import Array

from lvjax.errors import RowError
from lvjax.market.products import Product
from lvjax.models.bond_smile.model import BondSmile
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
from lvjax.pricing.compiled import Compiled
from lvjax.pricing.extrapolation import extrapolation

_SLACK = 0.01  # years by which calendars can move the smile's expiry


def batches(model: BondSmile, products: Sequence[Product]) -> Iterator[Batch]:
    """All options share the one distribution."""
    require_products(products, "bond-smile", ("bond-option",))
    for row, product in enumerate(products):
        if product.has_barrier or product.exercise == "american":
            raise RowError(
                row, "a smile prices only plain European options. Fit bond-local-vol to it."
            )
        asked, quoted = concrete(product.expiry), concrete(model.expiry)
        if asked is not None and quoted is not None and abs(asked - quoted) > _SLACK:
            raise RowError(row, f"the smile is for expiry {quoted:.4g} only. Use that expiry.")
    for rows, part in groups(products, lambda _: None, 1024):
        yield Batch(rows, stack(part), Compiled(values, (16, 128)), _notes)


@kernel()
def values(model: BondSmile, contracts: Contracts, replicates: Array) -> Priced:
    """Today's values."""
    discount = model.curve.forward_discount(model.now, contracts.expiry)
    return Priced((discount * model.options(contracts.strike, contracts.sign))[None], {})


def _notes(model: BondSmile, contracts: Contracts, _: Priced) -> Iterator[Note]:
    smiles, forward = model.smiles, float(model.bond.clean_price(model.forward_yield, model.expiry))
    yields = np.asarray(model.yields_at(contracts.strike.clip(0.02 * forward, 5 * forward)))
    for k in np.log(np.maximum(yields + model.shift, 1e-12) / (model.forward_yield + model.shift)):
        yield extrapolation(
            float(model.expiry), k, smiles.expiries, smiles.edges, smiles.deviations
        )
