"""Lays out trades under `Cheyette`: their exercise dates, their payments and their time grids."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lvjax.engines.quasi_gaussian import STEPS, time_grid
from lvjax.errors import InputError, RowError
from lvjax.market.bond import SAME_TIME, Bond
from lvjax.market.dates import days_at
from lvjax.market.products import TIMES, CallableBond, Product
from lvjax.market.units import Scaled
from lvjax.models.cheyette import values
from lvjax.models.cheyette.claims import Delivery
from lvjax.models.cheyette.model import Cheyette, Underlyings
from lvjax.models.cheyette.values import BondCash, Layout
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, is_concrete, padded, padded_size, rows_of
from lvjax.numerics.draws import replicate_numbers
from lvjax.pricing.batch import (
    Batch,
    Contracts,
    Note,
    Priced,
    Pricer,
    Sensitivities,
    groups,
    last_day,
    stack,
)
from lvjax.pricing.cash_flows import CashFlows
from lvjax.pricing.compiled import Compiled

_SOON = 1e-6  # an exercise today is held this many years on
_MOST_DATES = 400


def batches(model: Cheyette, products: Sequence[Product]) -> Iterator[Batch]:
    """European options with one expiry share a cloud of states. Any other trade has its own grid."""
    market = model.underlyings
    assert market is not None
    for row, product in enumerate(products):
        if reason := _refusal(market, product):
            raise RowError(row, reason)
    flows = CashFlows(products, model.trade_dates)

    def shared(row: int) -> object:
        p, periods = products[row], flows.periods([row])
        if _is_alone(p):
            return row
        return (
            float(p.expiry)
            if periods is None
            else (periods.fixing[0, 0], padded_size(periods.size, 32))
        )

    for rows, part in groups(products, shared, 256):
        first, size = part[0], padded_size(flows.counts[rows].max(), 32)
        contracts = stack(part, flows.periods(rows, 1 if first.name == "caplet" else size))
        try:
            layouts = [
                _layout(model, market, p, rows_of(contracts.periods, n)) for n, p in enumerate(part)
            ]
        except InputError as error:
            raise RowError(rows[0], str(error)) from None
        extra = jax.tree.map(lambda *x: np.stack(x), *layouts)
        contracts, alone = dataclasses.replace(contracts, extra=extra), _is_alone(first)
        replicates = (
            np.zeros(1, np.uint32) if model.nodes else replicate_numbers(model.sampling.seed)
        )
        formula = values.future_values if extra.delivery else values.summed_values
        early = first.exercise == "bermudan" or first.name == "callable-bond"
        compiled = Compiled(
            values.exercise_values if early else formula,
            (1,) if alone else (16,) if model.nodes else (16, 128),
            replicates,
            values.gamma_step,
            True,
        )
        pricer: Pricer[Cheyette] = Regressed(compiled) if early and not model.nodes else compiled
        yield Batch(
            rows,
            contracts,
            pricer,
            lambda *terms, p=first, pricer=pricer: _notes(p, pricer, *terms),
            small=model.nodes > 0,
        )


def _is_alone(product: Product) -> bool:
    return product.exercise == "bermudan" or product.name in ("cap", "callable-bond", "future")


def _refusal(market: Underlyings, product: Product) -> str | None:
    on_future = product.name in ("option", "future")
    if on_future and not market.listings:
        return "the job has no future. Add [future] to it."
    if product.name == "bond-option" and market.bond is None:
        return "the job has no bond. Add [bond] to it, or use a zero-bond-option."
    # Under futures-style margining, early exercise is worth nothing.
    if product.has_barrier or (
        product.exercise == "american" and not (on_future and market.listings[0].future.margined)
    ):
        return (
            "cheyette prices no barrier and no American exercise. Use bermudan, or bond-local-vol."
        )
    if not is_concrete([getattr(product, name, None) for name in TIMES]):
        return "its time grid depends on its dates, so they cannot be traced. Fix them."
    return None


def _layout(model: Cheyette, market: Underlyings, product: Product, periods: Any) -> Layout:
    """`periods` are the product's own, if it is on a rate."""
    first, bond, delivery, dates = (
        np.zeros(1, int),
        None,
        None,
        np.array([float(product.expiry)] if periods is None else []),
    )
    if periods is not None:
        begins = np.r_[True, periods.accrual[:-1] > 0] & (periods.weight > 0)
        every = product.name == "cap" or product.exercise == "bermudan"
        first = np.flatnonzero(begins) if every else first
        dates = periods.fixing[first]
    elif product.name in ("option", "future"):
        n = market.listing_for(dates[0])
        own = market.listings[n]
        if product.name == "future" and own.future.delivery is None:
            raise InputError(
                "the future has no delivery date. Add future.delivery, or future.contract."
            )
        delivery = Delivery.of(own, market.spreads[n], dates[0])
        if dates[0] > delivery.time + SAME_TIME:
            raise InputError(
                f"expiry {dates[0]:g} is after the future's delivery, {delivery.time:g}. Shorten it."
            )
        dates = np.array([delivery.time]) if product.name == "future" else dates
    else:
        dates, bond = _bond_cash(model, market, product)
    if len(dates) > _MOST_DATES:
        raise InputError(f"it has over {_MOST_DATES} dates. Split it.")
    dates = np.maximum(dates, _SOON)
    stops = np.unique(np.r_[dates, market.expiries[:-1][market.expiries[:-1] < dates[-1]]])
    lead, room = (
        min(stops[-1], max(stops[0], 0.02)),
        1 if len(dates) == 1 else padded_size(len(dates), 32),
    )
    times = time_grid(
        stops, lead, padded_size(int(1.25 * len(stops)), max(model.sampling.steps // STEPS, 1))
    )
    at, live = np.searchsorted(times[:, -1], dates), np.arange(room) < len(dates)
    if bond is not None:
        bond = bond._replace(
            **{k: padded(getattr(bond, k), room) for k in ("times", "cash", "struck")}
        )
    margined = bool(delivery and market.listings[0].future.margined)
    return Layout(
        times, lead, padded(at, room), live, padded(first, room), bond, delivery, margined
    )


def _bond_cash(model: Cheyette, market: Underlyings, product: Any) -> tuple[Floats, BondCash]:
    """The exercise dates, and what changes hands at each."""
    spread, dates = market.bond_spread, np.array([float(product.expiry)])
    settles = np.array([float(last_day(product))])
    if isinstance(product, CallableBond):
        bond, spread = (
            _callable(model, product),
            spread if product.spread is None else product.spread,
        )
        later = np.asarray(bond.schedule[1:-1]) if product.exercise == "bermudan" else np.zeros(0)
        settles = dates = np.r_[dates[dates >= 0], later[later > dates[0] + SAME_TIME]]
        if not dates.size or dates[0] >= bond.schedule[-1] - SAME_TIME:
            raise InputError(
                "it has no date left for early redemption. Correct expiry, or exercise."
            )
    elif product.name == "bond-option":
        assert market.bond is not None
        if settles[0] >= (bond := market.bond).schedule[-1] - SAME_TIME:
            raise InputError("expiry is not before the bond's maturity. Shorten it.")
    else:
        bond = Bond(
            0.0, np.array([-1.0, max(float(product.maturity), settles[0] + 2 * SAME_TIME)]), 1
        )
    bond = bond.padded()
    times = np.c_[settles, np.maximum(bond.payment_times, settles[:, None])]
    cash = np.array([np.r_[-bond.interest(t), bond.payments(t)] for t in settles])
    # An issuer's own redemption is as risky as its bond. An option on the bond is not.
    origin = 0.0 if isinstance(product, CallableBond) else settles[0]
    struck = np.tile(np.arange(times.shape[1]) == 0, (len(dates), 1))
    return dates, BondCash(
        times,
        cash,
        struck,
        spread,
        origin,
        np.asarray(bond.payment_times),
        np.asarray(bond.payments(0.0)),
    )


def _callable(model: Cheyette, product: CallableBond) -> Bond:
    """A maturity that is a whole number of days from the job's date has its coupons on the calendar."""
    dates, days = model.trade_dates, 365 * product.maturity
    maturity: Any = (
        days_at(dates.today, product.maturity).item()
        if dates and abs(days - round(days)) < 1e-6
        else product.maturity
    )
    return Bond.regular(
        Scaled(product.coupon), maturity, int(product.frequency), dates and dates.today
    )


@dataclasses.dataclass(frozen=True)
class Regressed:
    """The `Pricer` for early exercise by simulation. It first finds the rule, on paths of its own."""

    following: Compiled[Cheyette]

    def priced(self, model: Cheyette, contracts: Contracts) -> Priced:
        return self.following.priced(model, self._with_rule(model, contracts))

    def sensitivities(
        self, model: Cheyette, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        return self.following.sensitivities(
            model, self._with_rule(model, contracts), gamma, gradient
        )

    def _with_rule(self, model: Cheyette, contracts: Contracts) -> Contracts:
        fixed = (
            jax.lax.stop_gradient((model, contracts))
            if not is_concrete((model, contracts))
            else (model.padded(), contracts)
        )
        rule = values.exercise_rule(
            *fixed, xp.asarray(replicate_numbers(model.sampling.seed, fresh=True))
        )
        return dataclasses.replace(contracts, extra=contracts.extra._replace(rule=rule[None]))


def _notes(
    product: Product, pricer: Pricer[Cheyette], model: Cheyette, c: Contracts, priced: Priced
) -> Iterator[Note]:
    market, columns = model.underlyings, {"method": "PDE" if model.nodes else "Monte Carlo"}
    assert market is not None
    more: dict[str, object] = {}
    if product.name == "future":
        basket = market.listings[market.listing_for(float(product.expiry))].basket
        replicates = xp.asarray(replicate_numbers(model.sampling.seed))
        chances, alone = values.delivery_chances(model.padded(), c, replicates)
        more["delivery_option"] = float(alone[: len(basket)].min() - priced.values.mean())
        more["delivery_chances"] = {
            own.label: float(chance) for own, chance in zip(basket, chances, strict=False)
        }
    elif isinstance(product, CallableBond):
        more["accrued"] = accrued = float(_callable(model, product).interest(0.0))
        if product.clean_price is not None:
            more["oas"] = _option_adjusted_spread(model, pricer, c, product.clean_price + accrued)
    last = float(c.extra.times[0, -1, -1])
    late = len(market.expiries) > 1 and last > 1.05 * market.expiries[-1] + 1
    warning = (
        f"the price is extrapolated: it runs to {last:.4g} years, past the last quoted expiry."
    )
    if more.get("oas", 0) is None:
        late, warning = (
            True,
            "no spread within 50% of the curve gives its clean_price, so it has no oas.",
        )
    yield from [Note(warning if late else None, columns | more)] * len(c)


def _option_adjusted_spread(
    model: Cheyette, pricer: Pricer[Cheyette], c: Contracts, dirty: float
) -> float | None:
    """The spread at which the model gives this price; None if there is none."""
    from scipy.optimize import brentq

    def gap(spread: float) -> float:
        extra = c.extra._replace(bond=c.extra.bond._replace(spread=np.full(1, spread)))
        return float(
            np.log(pricer.priced(model, dataclasses.replace(c, extra=extra)).values.mean() / dirty)
        )

    widths = (width for width in (0.02, 0.1, 0.5) if gap(-width) > 0 > gap(width))
    return (
        None
        if (width := next(widths, None)) is None
        else float(brentq(gap, -width, width, xtol=1e-8))
    )
