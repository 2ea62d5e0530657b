"""The terms on which each market's swaps, swaptions and caps trade."""

import dataclasses
from typing import Literal

from lvjax.market.calendars import CalendarName, Roll
from lvjax.market.dates import DayCount, Stub

ConventionsName = Literal["USD-SOFR", "EUR-ESTR", "GBP-SONIA", "JPY-TONA", "EUR-EURIBOR-6M"]


@dataclasses.dataclass(frozen=True)
class SwapConventions:
    """Lags are in business days, and frequencies are payments a year."""

    calendar: CalendarName
    spot_lag: int
    payment_lag: int
    fixed_day_count: DayCount
    floating_day_count: Literal["ACT/360", "ACT/365F"]
    compounded: bool = True  # an overnight rate in arrears; else a term rate set in advance
    fixed_frequency: int = 1
    floating_frequency: int = 1
    cap_frequency: int = 4
    roll: Roll = "modified-following"
    stub: Stub = "short-first"
    month_end: bool = True  # a swap that starts and ends at a month's end pays at month ends
    lookback: int = 0
    observation_shift: bool = False
    lockout: int = 0


CONVENTIONS: dict[str, SwapConventions] = {
    "USD-SOFR": SwapConventions("sofr", 2, 2, "ACT/360", "ACT/360"),
    "EUR-ESTR": SwapConventions("target", 2, 1, "ACT/360", "ACT/360"),
    "GBP-SONIA": SwapConventions("london", 0, 0, "ACT/365F", "ACT/365F"),
    "JPY-TONA": SwapConventions("tokyo", 2, 2, "ACT/365F", "ACT/365F"),
    "EUR-EURIBOR-6M": SwapConventions(
        "target",
        2,
        0,
        "30E/360",
        "ACT/360",
        compounded=False,
        floating_frequency=2,
        cap_frequency=2,
    ),
}
# Beside a term rate's forward curve, the discount curve is quoted in these swaps.
DISCOUNTING = {"EUR-EURIBOR-6M": "EUR-ESTR"}
