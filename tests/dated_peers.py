"""Each market's calendar, index and swaps, as QuantLib has them."""

from datetime import date

import numpy as np
import QuantLib as ql

CALENDARS = {
    "us-bonds": ql.UnitedStates(ql.UnitedStates.GovernmentBond),
    "sofr": ql.UnitedStates(ql.UnitedStates.SOFR),
    "target": ql.TARGET(),
    "london": ql.UnitedKingdom(),
    "tokyo": ql.Japan(),
}
# The index, the spot lag, the payment lag and the fixed leg's day count.
MARKETS = {
    "USD-SOFR": (ql.Sofr, 2, 2, ql.Actual360()),
    "EUR-ESTR": (ql.Estr, 2, 1, ql.Actual360()),
    "GBP-SONIA": (ql.Sonia, 0, 0, ql.Actual365Fixed()),
    "JPY-TONA": (ql.Tonar, 2, 2, ql.Actual365Fixed()),
    "EUR-EURIBOR-6M": (ql.Euribor6M, 2, 0, ql.Thirty360(ql.Thirty360.European)),
}
TENORS = ["1M", "3M", "6M", "1Y", "18M", "2Y", "3Y", "5Y", "7Y", "10Y", "15Y", "20Y"]


def day(value):
    return ql.Date.from_date(value if isinstance(value, date) else value.item())


def is_term(name):
    return "EURIBOR" in name


def calendar_of(name):
    return MARKETS[name][0]().fixingCalendar()


def business_day(name, rng):
    """One in three is such that spot is a month's last business day."""
    calendar = calendar_of(name)
    today = calendar.adjust(ql.Date(1, 1, 2020) + int(rng.integers(1800)))
    if rng.random() < 1 / 3:
        today = calendar.advance(calendar.endOfMonth(today), -MARKETS[name][1], ql.Days)
    return today


def schedule(name, start, end, period):
    calendar = calendar_of(name)
    month_end = calendar.isEndOfMonth(start) and calendar.isEndOfMonth(end)
    roll = ql.ModifiedFollowing
    return ql.Schedule(
        start, end, ql.Period(period), calendar, roll, roll, ql.DateGeneration.Backward, month_end
    )


def end_of(name, start, tenor):
    end, calendar = start + ql.Period(tenor), calendar_of(name)
    return calendar.endOfMonth(end) if calendar.isEndOfMonth(start) else end


def swap(name, start, end, rate, forwarding, discounting, lag=None):
    """A payer swap of notional 1."""
    make, _, usual_lag, days = MARKETS[name]
    index, fixed = make(forwarding), schedule(name, start, end, "1Y")
    if is_term(name):
        floating = schedule(name, start, end, "6M")
        found = ql.VanillaSwap(
            ql.Swap.Payer, 1, fixed, rate, days, floating, index, 0, ql.Actual360()
        )
    else:
        lag = usual_lag if lag is None else lag
        found = ql.OvernightIndexedSwap(
            ql.Swap.Payer, 1, fixed, rate, days, index, 0, lag, ql.Following, calendar_of(name)
        )
    found.setPricingEngine(ql.DiscountingSwapEngine(discounting))
    return found


def bootstrap(name, today, tenors, rates, discounting=None):
    make, spot_lag, lag, days = MARKETS[name]

    def helper(tenor, rate):
        if not is_term(name):
            return ql.OISRateHelper(spot_lag, ql.Period(tenor), rate, make(), paymentLag=lag)
        if tenor == "6M":
            return ql.DepositRateHelper(rate, make())
        return ql.SwapRateHelper(
            rate, ql.Period(tenor), ql.TARGET(), ql.Annual, ql.ModifiedFollowing, days, make(),
            ql.QuoteHandle(), ql.Period("0D"), discounting, 2, ql.Pillar.LastRelevantDate, ql.Date(),
            ql.TARGET().isEndOfMonth(ql.TARGET().advance(today, 2, ql.Days)),
        )  # fmt: skip

    helpers = [helper(tenor, float(rate)) for tenor, rate in zip(tenors, rates, strict=True)]
    nodes = ql.PiecewiseLogLinearDiscount(today, helpers, ql.Actual365Fixed()).nodes()
    # A copy, which does not follow the evaluation date of later tests.
    fixed = ql.DiscountCurve(*map(list, zip(*nodes, strict=True)), ql.Actual365Fixed())
    return ql.YieldTermStructureHandle(fixed)


def market(name, seed):
    """A job's keys for made-up swap rates on a random day; that day; and QuantLib's two curves."""
    rng = np.random.default_rng([seed, len(name)])
    today = ql.Settings.instance().evaluationDate = business_day(name, rng)
    level, slope = rng.uniform(-0.005, 0.05), rng.uniform(-0.01, 0.02)
    rates = level + slope * np.linspace(0, 1, len(TENORS)) ** 2
    job = {"valuation_date": today.to_date(), "conventions": name}
    job["curve"] = {"file": {"tenor": TENORS, "par_rate": rates}}
    discounting = bootstrap("EUR-ESTR" if is_term(name) else name, today, TENORS, rates)
    forwarding = discounting
    if is_term(name):
        quoted = TENORS[2:], rates[2:] + rng.uniform(0.002, 0.003, len(TENORS) - 2)
        job["forward_curve"] = {"file": dict(zip(("tenor", "par_rate"), quoted, strict=True))}
        forwarding = bootstrap(name, today, *quoted, discounting)
    return job, today, forwarding, discounting
