"""Reads a job's `[future]`: which futures its options are on, their prices, and their cheapest bonds."""

import dataclasses
import os
from datetime import date
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from lvjax.calibration.baskets import BondList, bond_label, ranked, read_bonds
from lvjax.errors import InputError
from lvjax.io import jpx, schema
from lvjax.io.reader import Reader
from lvjax.io.table import Table
from lvjax.market.basket import Deliverable, Listing
from lvjax.market.bond import SAME_TIME
from lvjax.market.curve import Curve
from lvjax.market.dates import days_at, years_from
from lvjax.market.exchanges import CONTRACTS, BondTerms, Contract, quarterly
from lvjax.market.future import Future
from lvjax.market.government import ISSUERS
from lvjax.market.quotes import Quotes, parity_forward
from lvjax.market.units import BOND_VOL_LIMIT
from lvjax.numerics.arrays import Flags, Floats, Ints

_USUAL_TICKS = (1 / 64, 0.01, 1 / 128, 0.005)


class FutureSection(schema.Section):
    """A `contract` supplies the keys that are left out. With no `price`, put-call parity gives it."""

    contract: Annotated[str, schema.one_of(CONTRACTS, str.upper)] | None = None
    month: schema.Month | None = None
    basket: Any = None
    price: schema.Positive | None = None
    conversion_factor: Annotated[schema.Positive, Field(le=5)] | None = None
    delivery: schema.Time | None = None
    margining: Literal["futures", "upfront"] | None = None
    exercise: Literal["european", "american"] | None = None
    tick: Annotated[schema.NotNegative, Field(le=1)] | None = None
    rounding: Literal["nearest", "up"] = "nearest"


class _Series(NamedTuple):
    """One future, and which quotes are on it."""

    month: date | None
    rows: Flags
    price: float | None


def read_futures(
    job: schema.QuotedJob, reader: Reader, section: FutureSection, bond: schema.BondSection | None,
    curve: Curve | None, key: str = "quotes",
) -> tuple[Quotes | None, list[Listing]]:  # fmt: skip
    """The options in the job's table `key`, if it has one, and their futures in order of expiry."""
    table = None if getattr(job, key) is None else _table(job, reader, section, key)
    contract = CONTRACTS[section.contract] if section.contract else None
    if contract and job.valuation_date is None:
        raise reader.fault("future.contract", "it needs today's date. Add valuation_date.")
    if section.month and not contract:
        raise reader.fault("future.month", "it needs the contract. Add future.contract.")
    if (bond is None) == (section.basket is None):
        raise reader.fault("bond", "give exactly one of [bond] and future.basket.")
    section.margining = section.margining or (
        "futures" if contract and contract.margined else "upfront"
    )
    section.exercise = section.exercise or ("american" if contract else "european")
    quotes, series = _quotes(job, reader, section, contract, table)
    bonds = None if section.basket is None else read_bonds(reader, section.basket, contract)
    if bonds and section.conversion_factor is not None:
        raise reader.fault(
            "future.conversion_factor", "each bond has its own. Put it in the basket."
        )
    if len(series) > 1 and contract:
        given = section.conversion_factor is not None or (
            bonds and not np.isnan(bonds.factors).all()
        )
        if given or section.delivery is not None:
            raise reader.fault("future", "the quotes are on several futures, whose factors "
                               "and deliveries differ. Leave those out, or fit each apart.")  # fmt: skip
    if bonds and curve is None and np.isnan(bonds.prices).any():
        raise reader.fault(
            "curve", "bonds with no price are priced from it. Add [curve], or prices."
        )
    return quotes, [
        _listing(reader, section, contract, bond or bonds, curve, quotes, s) for s in series
    ]


def _table(job: schema.QuotedJob, reader: Reader, section: FutureSection, key: str) -> Table:
    source, name = getattr(job, key), ""
    if isinstance(source, str | os.PathLike) and section.contract in (None, "JGB"):
        path = reader.folder / source
        if found := jpx.jgb_options(path, job.files.encoding, job.valuation_date):
            (source, note), name = found, str(path)
            # The exchange works its prices out by Black's formula, and rounds them up.
            section.contract, section.exercise = "JGB", section.exercise or "european"
            if "rounding" not in section.model_fields_set:
                section.rounding = "up"
            if note:
                reader.note(note)
    return reader.option_table(
        job, key, source, "delta", "future", *["month"] * bool(section.contract), name=name
    )


def _quotes(
    job: schema.QuotedJob,
    reader: Reader,
    section: FutureSection,
    contract: Contract | None,
    table: Table | None,
) -> tuple[Quotes | None, list[_Series]]:
    if table is None:
        if contract and section.month is None:
            raise reader.fault("future.month", 'it is missing. Add it, such as "2025-06".')
        return None, [
            _Series(section.month and quarterly(section.month), np.zeros(0, bool), section.price)
        ]
    months = [month or section.month for month in table.months("month")]
    if contract and contract.exchange != "ICE" and job.expiry is None:
        for month in {month for month in months if month}:
            table.fill(
                "expiry", contract.option_expiry(month), np.equal(np.array(months), np.array(month))
            )
    quotes = reader.option_quotes(job, BOND_VOL_LIMIT, section.exercise == "american", table)
    prices = np.full(len(table), np.nan)
    if table.is_numeric("future"):
        prices = table.numbers("future", False, ticks=job.ticks)
        table.refuse(prices <= 0, "future", "a futures price is positive. Correct it.")
    keys: list[Any] = np.nan_to_num(prices, nan=section.price or 0.0).tolist()
    if contract and job.valuation_date:
        expiries = days_at(job.valuation_date, quotes.expiry - job.intraday).tolist()
        keys = [
            quarterly(m) if m else contract.month_for(day)
            for m, day in zip(months, expiries, strict=True)
        ]
    in_order = list(dict.fromkeys(keys[i] for i in np.argsort(quotes.expiry, kind="stable")))
    future: Ints = np.array([in_order.index(key) for key in keys])
    crossed = ((quotes.expiry[:, None] >= quotes.expiry) & (future[:, None] < future)).any(axis=0)
    table.refuse(crossed, None, "an option that expires no sooner is on an earlier future. Each expiry "
                 "must be on one future, at one price; fit the futures apart.")  # fmt: skip
    series = []
    for n, key in enumerate(in_order):
        rows = future == n
        given = prices[rows & ~np.isnan(prices)]
        table.refuse(rows & (np.abs(prices - given[:1].sum()) > 0), "future", "an earlier row gives this "
                     "future another price. Make them equal.")  # fmt: skip
        named = key == quarterly(section.month) if section.month else n == 0
        price = (
            float(given[0])
            if given.size
            else section.price
            if named or len(in_order) == 1
            else None
        )
        series.append(_Series(key if contract else None, rows, price))
    if section.tick is None:
        section.tick = contract.tick if contract else _tick_of(quotes)
    if section.tick:
        reader.diagnostics["tick"] = section.tick
    rounding = {"tick": section.tick, "rounded_up": section.rounding == "up"}
    return dataclasses.replace(quotes, future=future, **rounding), series  # type: ignore[arg-type]


def _tick_of(quotes: Quotes) -> float:
    """The usual tick that nearly all of a screen's prices are multiples of; 0 if there is none."""
    prices = np.unique(np.r_[quotes.value[quotes.kind == "price"], quotes.bid, quotes.ask])
    prices = prices[prices > 0]
    fitting = (
        t for t in _USUAL_TICKS if np.mean(np.abs(prices / t - np.round(prices / t)) < 1e-6) > 0.9
    )
    return next(fitting, 0.0) if len(prices) >= 5 else 0.0


def _listing(
    reader: Reader, section: FutureSection, contract: Contract | None,
    bonds: schema.BondSection | BondList | None, curve: Curve | None, quotes: Quotes | None, series: _Series,
) -> Listing:  # fmt: skip
    today, month, margined = reader.job.valuation_date, series.month, section.margining == "futures"
    expiries: Floats = np.zeros(1) if quotes is None else quotes.expiry[series.rows]
    delivery, last_expiry = section.delivery, float(expiries.max())
    if contract and month and today:
        delivery = delivery or float(years_from(today, contract.delivery(month)))
        last_expiry = max(
            last_expiry,
            float(years_from(today, contract.option_expiry(month))) + reader.job.intraday,
        )
        if delivery <= 0:
            raise reader.fault(
                "future.month", f"the future of {month:%Y-%m} has been delivered. Give a later one."
            )
        reader.issuer = ISSUERS[contract.issuer]
    price, label = series.price, f"{month:%Y-%m}" if month else None
    if price is None and quotes is not None:
        discount = np.ones(len(quotes.expiry))
        if curve is not None and not margined:
            discount = np.asarray(curve.forward_discount(0.0, quotes.expiry))
        if (price := parity_forward(quotes, discount, series.rows)) is not None:
            reader.note(f"The futures price {price:.6g} is taken from put-call parity.")
    if price is None or price <= 0:
        remedy = "Add it, or quote prices of a call and a put at one strike."
        raise reader.fault(
            "future.price", f"it is missing{f' for {label}' * bool(label)}. {remedy}"
        )
    if isinstance(bonds, BondList):
        basket = bonds.deliverable(contract, month, delivery or last_expiry, today)
        cheapest, rows = ranked(basket, curve, price, delivery or last_expiry, contract)
        reader.tables.setdefault("basket", []).extend(
            ({"month": label} if label else {}) | row for row in rows
        )
        if (
            contract
            and contract.longest_original
            and "issued" not in bonds.table
            and len(basket) < len(bonds.terms)
        ):
            reader.note(f"{bonds.table.name} has no column issued, so a bond whose original "
                        "life is too long for the contract cannot be told. Add it.")  # fmt: skip
    else:
        assert bonds is not None
        basket = [cheapest := _own_bond(reader, section, contract, bonds, month)]
    reader.own_bond = reader.own_bond or cheapest.bond
    if (delivery or 0) >= cheapest.bond.schedule[-1] - SAME_TIME:
        raise reader.fault("future.delivery", "the bond has matured by then. Give an earlier one.")
    return Listing(
        Future(price, cheapest.factor, delivery, margined), cheapest, basket, last_expiry, label
    )


def _own_bond(
    reader: Reader,
    section: FutureSection,
    contract: Contract | None,
    own: schema.BondSection,
    month: date | None,
) -> Deliverable:
    factor = section.conversion_factor
    if contract and month and isinstance(own.maturity, date):
        own.issuer, terms = (
            own.issuer or contract.issuer,
            BondTerms(own.coupon, own.maturity, own.issued, own.first_coupon),
        )
        if not contract.accepts(terms, month):
            reader.note(
                f"The bond cannot be delivered into {section.contract} in {month:%Y-%m}. Check it."
            )
        factor = factor or contract.conversion_factor(terms, month)
    elif contract and factor is None:
        raise reader.fault(
            "bond.maturity", "a conversion factor needs a date. Give one, or the factor."
        )
    return Deliverable(
        bond_label(own.coupon, own.maturity), own.maturity, reader.bond(own), factor or 1.0
    )


def check_expiries(quotes: Quotes, listings: list[Listing], matures: float) -> None:
    """Refuse an option that outlives its future or, if that has no delivery, the bond."""
    delivered = bool(listings) and listings[0].future.delivery is not None
    last = np.full(len(quotes.expiry), matures - SAME_TIME)
    if delivered:
        last = np.array([own.future.delivery for own in listings])[quotes.future] + SAME_TIME
    if (late := quotes.expiry > last).any():
        event = "the future's delivery" if delivered else "the bond's last day"
        raise InputError(
            f"{quotes.source}, {quotes.name(late.argmax())}: it expires after {event}. Remove it."
        )
