"""Reads a future's basket, and finds its cheapest bond."""

from datetime import date
from typing import NamedTuple

import numpy as np

from lvjax.errors import InputError, RowError
from lvjax.io.cells import Ticks
from lvjax.io.reader import Reader
from lvjax.io.table import Table
from lvjax.market.basket import Deliverable
from lvjax.market.bond import SAME_TIME, Bond
from lvjax.market.curve import Curve
from lvjax.market.exchanges import BondTerms, Contract
from lvjax.market.government import government_bond
from lvjax.market.units import RATE_LIMIT, Scaled
from lvjax.numerics.arrays import Floats

_COLUMNS = (
    "id",
    "coupon",
    "maturity",
    "issued",
    "first_coupon",
    "conversion_factor",
    "price",
    "bid",
    "ask",
)


class BondList(NamedTuple):
    """A table of bonds. A factor or a price that it does not give is NaN."""

    table: Table
    labels: list[str]
    terms: list[BondTerms]
    factors: Floats
    prices: Floats

    def deliverable(
        self, contract: Contract | None, month: date | None, delivery: float, today: date | None
    ) -> list[Deliverable]:
        """Those that the contract accepts in this month; with no contract, all of them."""
        found = []
        for n, terms in enumerate(self.terms):
            if contract and month and not contract.accepts(terms, month):
                continue
            with self.table.naming_rows():
                try:
                    bond, factor = _bond(terms, contract, today), self.factors[n]
                    if bond.schedule[-1] <= delivery + SAME_TIME:
                        raise InputError("it matures before delivery. Remove the row.")
                    if contract and month and np.isnan(factor):
                        factor = contract.conversion_factor(terms, month)
                except InputError as error:
                    raise RowError(n, str(error)) from None
            found.append(Deliverable(self.labels[n], terms.maturity, bond, factor, self.prices[n]))
        if not found:
            raise InputError(
                f"{self.table.name}: none of its bonds can be delivered in {month:%Y-%m}. "
                "Check future.contract and future.month."
            )
        return found


def _bond(terms: BondTerms, contract: Contract | None, today: date | None) -> Bond:
    if contract is None or today is None:
        return Bond.regular(Scaled(terms.coupon), terms.maturity, 2, today)
    return government_bond(contract.issuer, Scaled(terms.coupon), terms.maturity, today, *terms[2:])


def read_bonds(reader: Reader, source: object, contract: Contract | None) -> BondList:
    """The table that `future.basket` names."""
    table = reader.table("future.basket", source, _COLUMNS)
    coupons = table.rates("coupon", RATE_LIMIT)
    table.refuse(coupons < 0, "coupon", "it is negative. Correct it.")
    maturities = table.days("maturity") if contract else table.dates("maturity")
    dates = maturities, table.days("issued", False, True), table.days("first_coupon", False, True)
    factors = table.numbers("conversion_factor", contract is None, contract is not None)
    table.refuse(
        (factors <= 0) | (factors > 5), "conversion_factor", "give one near 1, per unit of face."
    )
    price, bid, ask = (
        table.numbers(side, False, True, ticks=Ticks(cash=True)) for side in _COLUMNS[-3:]
    )
    table.refuse(ask < bid, "ask", "it is under the bid. Swap them.")
    table.refuse(np.isnan(price) & (np.isnan(bid) != np.isnan(ask)), None, "it has only one of bid and ask. "
                 "Give both, or a price.")  # fmt: skip
    prices = np.where(np.isnan(bid + ask), price, (bid + ask) / 2)
    table.refuse((prices < 5) | (prices > 500), None, "its price is not per 100 face. Correct it.")
    ids = table.read("id", lambda c: f"{c:.15g}" if isinstance(c, float) else str(c).strip(), False)
    terms = [BondTerms._make(row) for row in zip(coupons, *dates, strict=True)]
    labels = [
        label or bond_label(own.coupon, own.maturity) for label, own in zip(ids, terms, strict=True)
    ]
    return BondList(table, labels, terms, factors, prices)


def bond_label(coupon: float, maturity: date | float) -> str:
    """How a trader names a bond."""
    return f"{100 * coupon:g}% {maturity}" + " years" * (not isinstance(maturity, date))


def ranked(
    basket: list[Deliverable],
    curve: Curve | None,
    price: float,
    delivery: float,
    contract: Contract | None,
) -> tuple[Deliverable, list[dict[str, object]]]:
    """The bond with the lowest net basis, and a row for each bond.

    With no curve, every bond is financed at the highest implied repo rate.
    """
    year = 365 if contract and contract.exchange in ("ICE", "JPX") else 360
    repos = [own.implied_repo(curve or Curve.flat(0.0), price, delivery, year) for own in basket]
    if curve is None:
        lent = max(delivery - float(basket[0].bond.settlement), 1 / 365)
        rate = np.log1p(max(np.nan_to_num(repos)) * 365 / year * lent) / lent
        curve = Curve(np.ones(1), np.full(1, rate))
    bases = [own.net_basis(curve, price, delivery) for own in basket]
    cheapest = basket[int(np.argmin(bases))]
    return cheapest, [
        {
            "id": own.label, "coupon": own.bond.coupon, "maturity": own.maturity,
            "price": own.dirty_price(curve) - own.bond.interest(own.bond.settlement),
            "conversion_factor": own.factor, "net_basis": basis, "implied_repo": repo,
            "cheapest": own is cheapest,
        }
        for own, basis, repo in zip(basket, bases, repos, strict=True)
    ]  # fmt: skip
