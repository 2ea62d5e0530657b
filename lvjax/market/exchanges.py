"""Each bond future's specification: what can be delivered, at what factor, and when."""

import math
from datetime import date, timedelta
from typing import Literal, NamedTuple

from dateutil.relativedelta import relativedelta

from lvjax.market.calendars import Calendar, CalendarName, Roll, as_days
from lvjax.market.future import cme_conversion_factor, eurex_conversion_factor
from lvjax.market.government import ISSUERS, government_bond
from lvjax.market.units import Scaled

_CALENDARS: dict[str, CalendarName] = {
    "CME": "us-bonds",
    "Eurex": "eurex",
    "ICE": "london",
    "JPX": "tokyo",
}


class BondTerms(NamedTuple):
    """A bond as a basket lists it. `coupon` is a decimal."""

    coupon: float
    maturity: date
    issued: date | None = None
    first_coupon: date | None = None


class Contract(NamedTuple):
    """One futures contract. A month is given by its first day, and lives are in months."""

    exchange: Literal["CME", "Eurex", "ICE", "JPX"]
    issuer: str
    tick: float  # of its options
    shortest: int
    longest: int = 1200
    longest_original: int | None = None
    notional: float = 0.06
    short_end: bool = False  # at CME: factors in whole months, and delivery into the next month

    @property
    def margined(self) -> bool:
        """Whether its options' premiums are settled futures-style."""
        return self.exchange in ("Eurex", "ICE")

    def delivery(self, month: date) -> date:
        """The last day on which a bond can be delivered."""
        if self.exchange in ("Eurex", "JPX"):
            return self._rolled(month.replace(day=10 if self.exchange == "Eurex" else 20))
        return self._advanced(self._last_day(month), 3 * self.short_end)

    def option_expiry(self, month: date) -> date:
        """When the options named for a month expire, in the month before. For ICE it is only a bound."""
        last = self._last_day(month - timedelta(1))
        if self.exchange in ("ICE", "JPX"):
            return last
        latest = self._advanced(last, -2)
        return self._rolled(latest - timedelta((latest.weekday() - 4) % 7), "preceding")

    def month_for(self, expiry: date) -> date:
        """The future that an option is on: the first whose own options have not expired by then."""
        month = quarterly(expiry.replace(day=1))
        while self.option_expiry(month) < expiry:
            month += relativedelta(months=3)
        return month

    def accepts(self, bond: BondTerms, month: date) -> bool:
        """Whether a bond can be delivered. Its original life is checked only if its issue is known."""
        if bond.issued and bond.issued > self.delivery(month):
            return False
        if bond.issued and self.longest_original:
            most = relativedelta(months=self.longest_original, days=15)
            if bond.maturity > bond.issued + most:
                return False
        if self.exchange == "JPX":
            return self.shortest <= _months_between(month, bond.maturity) < self.longest
        since = self.delivery(month) if self.exchange == "Eurex" else month
        until = since + relativedelta(months=self.longest, day=31 if self.short_end else None)
        return since + relativedelta(months=self.shortest) <= bond.maturity <= until

    def conversion_factor(self, bond: BondTerms, month: date) -> float:
        """The bond's clean price per unit at the notional yield, as the exchange rounds it."""
        coupon, maturity, issued = Scaled(bond.coupon), bond.maturity, bond.issued
        if self.exchange == "CME":
            months = 1 if self.short_end else 3
            return cme_conversion_factor(coupon, maturity, month, months, self.notional)
        if self.exchange == "Eurex":
            issuer, day = ISSUERS[self.issuer], self.delivery(month)
            first = bond.first_coupon or issuer.first_coupon(issued, maturity)
            terms = self.notional, issuer.frequency, issued, first
            return eurex_conversion_factor(coupon, maturity, day, *terms)
        if self.exchange == "ICE":
            gilt = government_bond(self.issuer, coupon, maturity, month, issued, bond.first_coupon)
            return round(float(gilt.clean_price(self.notional)) / 100, 7)
        life, growth = _months_between(month, maturity), 1 + self.notional / 2
        count = math.ceil(life / 6)
        factor = (coupon * (growth**count - 1) / self.notional + 1) / growth ** (life / 6)
        return float(math.floor(1e6 * (factor - coupon * (6 * count - life) / 12) + 1e-7) / 1e6)

    def _last_day(self, month: date) -> date:
        return self._rolled(month + relativedelta(day=31), "preceding")

    def _rolled(self, day: date, roll: Roll = "following") -> date:
        return date.fromisoformat(
            str(Calendar(_CALENDARS[self.exchange]).rolled(as_days(day), roll))
        )

    def _advanced(self, day: date, count: int) -> date:
        return date.fromisoformat(
            str(Calendar(_CALENDARS[self.exchange]).advanced(as_days(day), count))
        )


def quarterly(month: date) -> date:
    """The month itself if futures are listed for it; for a serial month, the next that has them."""
    return month + relativedelta(months=-month.month % 3)


def _months_between(first: date, last: date) -> int:
    return 12 * (last.year - first.year) + last.month - first.month


CONTRACTS = {
    "ZT": Contract("CME", "treasury", 1 / 128, 21, 24, 63, short_end=True),
    "Z3N": Contract("CME", "treasury", 1 / 64, 33, 36, 84, short_end=True),
    "ZF": Contract("CME", "treasury", 1 / 128, 50, 63, 63, short_end=True),
    "ZN": Contract("CME", "treasury", 1 / 64, 78, 96, 120),
    "TN": Contract("CME", "treasury", 1 / 64, 113, 120, 120),
    "TWE": Contract("CME", "treasury", 1 / 64, 230, 239),
    "ZB": Contract("CME", "treasury", 1 / 64, 180, 300),
    "UB": Contract("CME", "treasury", 1 / 64, 300),
    "FGBS": Contract("Eurex", "bund", 0.005, 21, 27),
    "FGBM": Contract("Eurex", "bund", 0.005, 54, 66),
    "FGBL": Contract("Eurex", "bund", 0.01, 102, 126),
    "FGBX": Contract("Eurex", "bund", 0.02, 288, 420, notional=0.04),
    "FOAT": Contract("Eurex", "oat", 0.01, 102, 126),
    "FBTP": Contract("Eurex", "btp", 0.01, 102, 132),
    "GILT": Contract("ICE", "gilt", 0.01, 105, 156, notional=0.04),
    "JGB": Contract("JPX", "jgb", 0.01, 84, 132),
}
