"""The bonds that can be delivered into a future, and which of them is the cheapest."""

from datetime import date
from typing import NamedTuple

import numpy as np

from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.market.future import Future
from lvjax.numerics.arrays import Floats


class Deliverable(NamedTuple):
    """A bond of a basket. `price` is clean, for settlement today, or NaN if it has none."""

    label: str
    maturity: date | float
    bond: Bond
    factor: float
    price: float = np.nan

    def dirty_price(self, curve: Curve) -> float:
        """With accrued interest, on its settlement day. With no price of its own, from the curve."""
        settles = self.bond.settlement
        if np.isnan(self.price):
            return float(self.bond.dirty_forward(curve, settles))
        return self.price + float(self.bond.interest(settles))

    def forward_price(self, curve: Curve, delivery: float) -> float:
        """Its clean price at `delivery`, if it is bought today and financed on the curve."""
        bond, settles = self.bond, self.bond.settlement
        income = self._income(delivery) @ curve.forward_discount(settles, bond.payment_times)
        carried = (self.dirty_price(curve) - income) / curve.forward_discount(settles, delivery)
        return float(carried - bond.interest(delivery))

    def net_basis(self, curve: Curve, future: float, delivery: float) -> float:
        """What is lost, per 100 face, by buying it and delivering it at this futures price."""
        return self.forward_price(curve, delivery) - future * self.factor

    def implied_repo(self, curve: Curve, future: float, delivery: float, year: int) -> float:
        """The simple rate that the same trade earns, on a year of `year` days."""
        bond, cost, income = self.bond, self.dirty_price(curve), self._income(delivery)
        gain = future * self.factor + bond.interest(delivery) + income.sum() - cost
        lent = cost * (delivery - bond.settlement) - income @ (delivery - bond.payment_times)
        return float(gain / lent * year / 365) if lent > 0 else np.nan

    def _income(self, delivery: float) -> Floats:
        return np.asarray(self.bond.payments(self.bond.settlement) - self.bond.payments(delivery))


class Listing(NamedTuple):
    """One future: its cheapest bond, its whole basket, and the last expiry of the options on it."""

    future: Future
    cheapest: Deliverable
    basket: list[Deliverable]
    last_expiry: float
    month: str | None
