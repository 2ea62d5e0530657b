"""Swaps, which every model prices from its curves alone."""

from collections.abc import Iterator, Sequence

import jax
from jax import Array

from lvjax.errors import refuse_rows
from lvjax.market.products import Product
from lvjax.numerics.arrays import padded_size
from lvjax.numerics.kernels import kernel
from lvjax.pricing.batch import Batch, Contracts, Priced, groups, stack
from lvjax.pricing.cash_flows import CashFlows
from lvjax.pricing.compiled import Compiled
from lvjax.pricing.model import Model


def batches(model: Model, products: Sequence[Product]) -> Iterator[Batch]:
    """Swaps of a like number of periods go together."""
    optional = (p.has_barrier or p.exercise != "european" for p in products)
    refuse_rows(optional, "a swap has no barrier and no exercise. Leave them empty.")
    flows = CashFlows(products, model.trade_dates)

    def room(row: int) -> int:
        return padded_size(flows.counts[row], 64, 4)

    for rows, part in groups(products, room, 4096):
        contracts = stack(part, flows.periods(rows, room(rows[0])))
        yield Batch(rows, contracts, Compiled(values, (8, 256)), signed=True)


@kernel()
def values(model: Model, contracts: Contracts, replicates: Array) -> Priced:
    """Each floating coupon less the fixed one, discounted, for the payer of the fixed rate."""

    def one(c: Contracts) -> Array:
        assert c.periods is not None
        curve, floating, shift = model.shifted_rates()
        net = c.periods.coupons(floating) - (c.strike - shift) * c.periods.accrual
        return c.sign * (net @ curve.forward_discount(model.now, c.periods.paid))

    return Priced(jax.vmap(one)(contracts)[None], {})
