"""Options on the spot under `LocalVol`, by the backward equation."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jax import Array

from lvjax.engines.diffusion import Solved, option_values
from lvjax.market.products import Product
from lvjax.models.local_vol.model import LocalVol, SplineVol
from lvjax.numerics.kernels import kernel
from lvjax.numerics.sharding import map_over_devices
from lvjax.numerics.tuning import tuning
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
from lvjax.pricing.terms import pde_terms


def batches(model: LocalVol, products: Sequence[Product]) -> Iterator[Batch]:
    """One solve for each kind of option, whatever the expiries, strikes and barriers."""
    require_products(products, "local-vol", ("option",))
    spot = concrete(model.spot + model.level_shift)
    plain = [_come_in(product, spot) for product in products]
    # A CPU wants a batch for each core that stays in its cache; a GPU wants as many as there are.
    most = 64 * tuning().widest_batch ** 2
    for rows, part in groups(plain, lambda _: None, most):
        yield Batch(rows, stack(part), Compiled(values, (1, 8, 32)), _notes, small=len(rows) < 8)


def _come_in(product: Product, spot: float | None) -> Product:
    """A knock-in whose barrier is already touched is the plain option, to the last digit."""
    lower, upper = concrete(product.lower), concrete(product.upper)
    if product.knock == "out" or spot is None:
        return product
    if (lower is not None and spot <= lower) or (upper is not None and spot >= upper):
        return dataclasses.replace(product, lower=None, upper=None, knock="out", rebate=0.0)
    return product


@kernel(splits=True, per_core=True)
def values(model: LocalVol, contracts: Contracts, replicates: Array) -> Priced:
    """Today's values of options of one kind."""

    def solve(share: Contracts, own: LocalVol) -> Solved:
        return option_values(
            own.diffusion(), pde_terms(share), nodes=own.nodes, steps=own.steps,
            american=share.american, knock=share.knock,
        )  # fmt: skip

    value, drift = map_over_devices(solve, contracts, model)
    return Priced(value[None], {"drift": drift})


def _notes(model: LocalVol, contracts: Contracts, priced: Priced) -> Iterator[Note]:
    for expiry, strike, drift in zip(
        contracts.expiry, contracts.strike, priced.extras["drift"], strict=True
    ):
        # Beyond this a cell's drift outweighs its diffusion, and the scheme must add some.
        if drift > (model.nodes / 16) ** 0.5:
            yield Note(
                f"the price may be off: the carry moves the forward by {drift:.3g} deviations, more than "
                "the grid can follow. Raise settings.nodes and settings.steps."
            )
        elif isinstance(model, SplineVol):
            deviations = np.exp(np.median(model.log_vols, axis=1)) * np.sqrt(model.expiries)
            edges = model.log_knots[:, np.array([0, -1])]
            yield extrapolation(
                float(expiry), np.log(max(strike, 1e-100)), model.expiries, edges, deviations
            )
        else:
            yield Note()
