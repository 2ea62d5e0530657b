"""A book's dates and cash flows, to check against its confirmations."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvjax.errors import InputError, RowError
from lvjax.fit import Fit
from lvjax.io.reader import conventions_of
from lvjax.io.saved import plain
from lvjax.io.trades import TradeSource, read_trades
from lvjax.jobs import JobSource, LoadedJob, load_job
from lvjax.market.dates import days_at
from lvjax.market.products import Product
from lvjax.numerics.arrays import rows_of
from lvjax.pricing.batch import last_day
from lvjax.pricing.cash_flows import CashFlows, checked
from lvjax.report.rows import Rows

COLUMNS = ("id", "leg", "fixing", "start", "end", "paid", "fraction", "rate", "amount", "discount")


def cash_flows(job: Fit | JobSource, trades: TradeSource) -> Rows:
    """The dates and payments of each trade, under a job or a fit. Nothing is fitted.

    A row has `id` and `leg`, and of `fixing`, `start`, `end`, `paid`, `fraction` (of a year), `rate`,
    `amount` and `discount` those that apply. An amount is what the holder receives, times the
    quantity: for an option, if it is exercised, and at today's forward rates. Times are dates if the
    job has a `valuation_date`, and otherwise years.
    """
    loaded = job._loaded if isinstance(job, Fit) else load_job(job)
    book, found = read_trades(trades, conventions_of(loaded.job)), Rows()
    try:
        products = checked(book.products, loaded.dates)
        flows = CashFlows(products, loaded.dates, getattr(loaded.problem, "accrual", None))
    except RowError as error:
        raise InputError(f"{book.places[error.row]}: {error.reason}") from None
    for row, product in enumerate(products):
        own = (
            _of_rate(loaded, flows, row, product)
            if product.on_rate
            else _of_option(loaded, product)
        )
        for line in own:
            if "amount" in line:
                line["amount"] *= book.quantities[row]
            found.append({"id": book.ids[row]} | plain(line))
    return found


def _when(loaded: LoadedJob, times: ArrayLike) -> Any:
    today: date | None = loaded.job.valuation_date
    return (np.asarray(times) if today is None else days_at(today, times)).tolist()


def _of_rate(
    loaded: LoadedJob, flows: CashFlows, row: int, product: Product
) -> Iterator[dict[str, Any]]:
    market, periods = loaded.problem.market, rows_of(flows.periods([row]), 0)
    assert periods is not None
    if legs := flows.legs.get(product.name):
        days = [x[flows.places[row]].tolist() for x in legs[:4]]
        fractions = legs.floating[flows.places[row]]
    else:
        days = [
            _when(loaded, x) for x in (periods.fixing, periods.start, periods.end, periods.paid)
        ]
        fractions = np.asarray(periods.accrual)
    coupons = periods.coupons(market.forward_curve or market.curve)
    sign, since = 1.0 if product.type in ("call", "payer") else -1.0, days[1][0]
    in_arrears = bool(loaded.dates and loaded.dates.swaps and loaded.dates.swaps.terms.compounded)
    if product.name == "swaption":
        yield {"leg": "exercise", "fixing": days[0][0], "start": since}
    for n, (fixing, start, end, paid) in enumerate(
        zip(*(x[: periods.size] for x in days), strict=True)
    ):
        dates = {"start": start, "end": end, "paid": paid}
        discount = {"discount": market.curve.forward_discount(0.0, periods.paid[n])}
        if periods.weight[n] > 0:
            rate, swapped = coupons[n] / fractions[n], product.name.startswith("swap")
            amount = sign * rate if swapped else max(sign * (rate - product.strike), 0.0)
            yield (
                {"leg": "floating" if swapped else "caplet"} | ({} if in_arrears else {"fixing": fixing})
                | dates | {"fraction": fractions[n], "rate": rate, "amount": amount * fractions[n]} | discount
            )  # fmt: skip
            if swapped and (fraction := periods.accrual[n]) > 0:
                terms = {
                    "fraction": fraction,
                    "rate": product.strike,
                    "amount": -sign * product.strike * fraction,
                }
                yield {"leg": "fixed"} | dates | {"start": since} | terms | discount
        since = end if (legs.fixed[flows.places[row], n] if legs else 1) > 0 else since


def _of_option(loaded: LoadedJob, product: Product) -> Iterator[dict[str, Any]]:
    settles, sign = last_day(product), 1.0 if product.type == "call" else -1.0
    exercise = {"leg": "exercise", "fixing": _when(loaded, product.expiry)}
    payments: list[tuple[Any, Any]] = [(getattr(product, "maturity", None), 100.0)]
    cost, bond = product.strike, loaded.bond
    if product.name == "bond-option" and bond is not None:
        cost = cost + bond.interest(settles)
        payments = list(zip(bond.payment_times, bond.payments(settles), strict=True))
    elif product.name != "zero-bond-option":
        yield exercise
        return
    for n, (time, amount) in enumerate([(settles, -cost), *payments]):
        if amount:
            discount = loaded.problem.market.curve.forward_discount(0.0, time)
            paid = {"paid": _when(loaded, time), "amount": sign * amount, "discount": discount}
            yield ({"leg": "bond"} if n else exercise) | paid
