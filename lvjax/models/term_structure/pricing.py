"""Bond options, caps and swaptions under the term-structure models.

Each is an option on payments after its expiry: a payer swaption is a put on a coupon bond struck
at 1, and a caplet is a payer swaption of one period.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lvjax.engines import edgeworth, fourier, gaussian_basket
from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.monte_carlo import Barriers, Payoffs, forward_and_deviation, option_values
from lvjax.errors import RowError
from lvjax.market.bond import SAME_TIME
from lvjax.market.periods import Periods
from lvjax.market.products import Product
from lvjax.models.term_structure.model import Hjm, Usv
from lvjax.numerics.arrays import rows_of, safe_sqrt
from lvjax.numerics.draws import make_draws, replicate_numbers
from lvjax.numerics.kernels import kernel
from lvjax.pricing.batch import (
    Batch,
    Contracts,
    Note,
    Priced,
    Pricer,
    concrete,
    groups,
    last_day,
    require_products,
    stack,
    times_key,
)
from lvjax.pricing.cash_flows import CashFlows
from lvjax.pricing.compiled import Compiled, WithFallback
from lvjax.pricing.terms import barriers_of, gamma_step

# The Edgeworth series is used if its estimated error is under this, per unit of face.
_TRUSTED = 2e-6
# Over these estimated errors a Gaussian price is worked out again, and any price gets a warning.
_QUICK_ENOUGH, NOTABLE_ERROR = 3e-7, 1e-5
_DISTANT = 5.5  # years
_MOST_TERMS = 60_000
_LEAST_ORDER = 5


def batches(model: Hjm, products: Sequence[Product]) -> Iterator[Batch]:
    """Products with one schedule share a transform or a simulation; Gaussian ones need not."""
    require_products(
        products, "this model", ("zero-bond-option", "bond-option", "caplet", "cap", "swaption")
    )
    for row, product in enumerate(products):
        if reason := _refusal(model, product):
            raise RowError(row, reason)
    flows = CashFlows(products, model.trade_dates)

    def simulated(p: Product) -> bool:
        return p.has_barrier or model.method == "monte-carlo"

    def schedule(row: int) -> tuple[int, object]:
        room, p = int(flows.counts[row]), products[row]
        if model.is_gaussian and not simulated(p):
            return room if room < 3 or model.method == "edgeworth" else -(-room // 5) * 5, None
        return room, flows.identity(row) if p.on_rate else times_key(p)

    for rows, part in groups(products, schedule, 512 if model.is_gaussian else 64):
        contracts = stack(part, flows.periods(rows, schedule(rows[0])[0]))
        if simulated(part[0]) and contracts.periods and contracts.periods.compounded:
            raise RowError(rows[0], "a compounded rate is not simulated. Remove settings.method.")
        contracts = dataclasses.replace(contracts, distant=_is_distant(model, contracts))
        yield Batch(rows, contracts, _pricer(model, contracts, simulated(part[0])), _notes)


def _pricer(model: Hjm, c: Contracts, simulated: bool) -> Pricer[Hjm]:
    if simulated:
        replicates = replicate_numbers(model.sampling.seed)
        return Compiled(simulated_values, (1, 8), replicates, _gamma_step if c.knock else None)
    quick = Compiled(values, (4, 32, 512) if model.is_gaussian else (4, 32))
    if not (model.is_gaussian and _has_coupons(model, c)):
        return quick
    return WithFallback(
        quick,
        Compiled(careful_values, (1,) if model.extra_directions > 1 else (8,)),
        _QUICK_ENOUGH * _face(c),
    )


def _is_distant(model: Hjm, c: Contracts) -> bool:
    last = c.maturity if c.product == "cap" else c.expiry
    return not model.is_gaussian and (concrete(last[0]) or 0) > _DISTANT


def _has_coupons(model: Hjm, c: Contracts) -> bool:
    if c.product == "bond-option":
        return model.bond is not None and len(model.bond.payment_times) > 1
    return c.product == "swaption" and c.periods is not None and c.periods.size > 1


def _face(c: Contracts) -> float:
    return 1.0 if c.periods else 100.0


def _refusal(model: Hjm, product: Product) -> str | None:
    if product.exercise != "european" or (product.on_rate and product.has_barrier):
        return "this model has no American exercise, and barriers only on bonds. Bermudans need cheyette."
    if product.name != "bond-option":
        return None
    if model.bond is None:
        return "the job has no bond. Add [bond] to it, or use a zero-bond-option."
    expiry, matures = concrete(last_day(product)), concrete(model.bond.schedule[-1])
    if expiry is not None and matures is not None and expiry >= matures - SAME_TIME:
        return "expiry is not before the bond's maturity. Shorten it."
    return None


class Legs(NamedTuple):
    """Options on payments. The strike is paid `lag` after the expiry, and the `lives` count from then."""

    expiry: Array
    lag: Array
    lives: Array
    forwards: Array  # each payment's value, for delivery when the strike is paid
    strike: Array
    sign: Array
    discount: Array


def rate_legs(model: Hjm, periods: Periods, rate: Array, sign: Array) -> Legs:
    """Swaptions or caplets, which are options on a bond struck at 1. The periods are on the last axis."""
    cost, payments = periods.as_bond(model.curve, model.floating_curve, rate)
    fixing, start = periods.fixing[..., 0], periods.start[..., 0]
    expiry = jnp.where(fixing >= model.now, fixing, model.now)
    start, live = jnp.where(start > expiry, start, expiry), cost > 0
    forwards = jnp.where(live[..., None], payments / jnp.where(live, cost, 1.0)[..., None], 1.0)
    lives, ones = jnp.maximum(periods.end - start[..., None], 0.0), jnp.ones_like(cost)
    discount = cost / model.curve.discount(model.now)
    return Legs(expiry, start - expiry, lives, forwards, ones, -sign * ones, discount)


def legs(model: Hjm, c: Contracts) -> Legs:
    """One contract, with its legs on the first axis. A cap has one for each caplet, and others one."""
    if c.periods is not None:
        periods = c.periods.one_by_one() if c.product == "cap" else rows_of(c.periods, None)
        return rate_legs(model, periods, c.strike - model.level_shift, c.sign)
    times, amounts, strike = c.maturity[None], jnp.full(1, 100.0), c.strike
    if c.product == "bond-option":
        assert model.bond is not None
        times = jnp.maximum(model.bond.payment_times, c.start)
        amounts, strike = model.bond.payments(c.start), strike + model.bond.interest(c.start)
    forwards = amounts * model.curve.forward_discount(c.start, times)
    forwards *= 1 + model.level_shift / forwards.sum()
    discount = model.curve.forward_discount(model.now, c.start)
    found = Legs(c.expiry, c.start - c.expiry, times - c.start, forwards, strike, c.sign, discount)
    return rows_of(found, None)


def calls(
    model: Hjm, expiry: Array, lives: Array, forwards: Array, strikes: Array, by_fft: bool = True
) -> tuple[Array, Array, Array]:
    """Undiscounted calls on one schedule, with `forwards` shaped (options, payments).

    Also their estimated errors, and the Edgeworth order used, which is 0 for other methods.
    """
    covariance, total = model.covariance(expiry, lives), forwards.sum(axis=1)
    log_moment, none = functools.partial(model.log_moment, expiry, lives), jnp.zeros_like(total)
    if len(lives) == 1 and (model.is_gaussian or by_fft):
        deviation = safe_sqrt(covariance[0, 0])
        if model.is_gaussian:
            return lognormal_value(total, strikes, deviation, jnp.ones(())), none, none
        outside = fourier.time_values(lambda z: log_moment(z[:, None]), deviation, strikes / total)
        return total * outside + jnp.where(strikes >= total, 0.0, total - strikes), none, none
    if model.is_gaussian:
        value, error = gaussian_basket.basket_calls(
            covariance[:, :, None], forwards.T, strikes, model.extra_directions
        )
    else:
        # The direction is that of the bond at par, so that it is the same for every strike.
        discounts = model.curve.discount(expiry + lives) / model.curve.discount(expiry)
        weights = jnp.diff(lives, prepend=0.0) * discounts
        direction = (
            (weights * (1 - discounts[-1]) / (weights.sum() + 1e-300)).at[-1].add(discounts[-1])
        )
        direction = lax.stop_gradient(direction)
        deviation = safe_sqrt(direction @ covariance @ direction)
        assert isinstance(model, Usv)
        whole = lax.stop_gradient(
            (covariance + model.convexity_covariance(expiry, lives), direction, forwards.T, strikes)
        )
        guess, loss = gaussian_basket.half_space(*whole)
        value, error = fourier.basket_calls(
            log_moment, direction, deviation, forwards, strikes, guess
        )
        error += 2 * jnp.abs(loss)
    order = edgeworth.affordable_order(len(lives), _MOST_TERMS)
    if model.method != "edgeworth" or order < _LEAST_ORDER:
        return value, error, none
    series = jax.vmap(functools.partial(edgeworth.basket_call, log_moment, order=order))(
        forwards, strikes
    )
    trusted = series.error < _TRUSTED * total
    return (
        jnp.where(trusted, series.value, value),
        jnp.where(trusted, series.error, error),
        trusted * series.order,
    )


def _valued(model: Hjm, contracts: Contracts, careful: bool) -> Priced:
    model = model.refined() if contracts.distant else model
    model = model.replace(compounds=bool(contracts.periods and contracts.periods.compounded))
    every = jax.vmap(legs, (None, 0), 1)(model, contracts)
    forwards, strike, sign, discount = every[3:]

    def leg(own: Legs) -> tuple[Array, ...]:
        expiry, lag, lives, forwards, strike = own[:5]
        if not model.is_gaussian:
            return calls(model.deferred(lag[0]), expiry[0], lives[0], forwards, strike)
        if careful or (lives.shape[1] > 1 and model.method != "edgeworth"):
            covariance, rest = model.covariances(expiry, lag, lives.T), model.extra_directions
            rule = gaussian_basket.careful_calls if careful else gaussian_basket.basket_calls
            found = rule(covariance, forwards.T, strike, rest)
            return *found, jnp.zeros_like(strike)
        each = jax.vmap(lambda late, *terms: calls(model.deferred(late), *terms))(
            lag, expiry, lives, forwards[:, None], strike[:, None]
        )
        return tuple(x[:, 0] for x in each)

    call, error, order = jax.vmap(leg)(every)
    value = call - (sign < 0) * (forwards.sum(axis=2) - strike)
    return Priced(
        (discount * value).sum(axis=0)[None],
        {"error": (discount * error).sum(axis=0), "order": order[0]},
    )


@kernel()
def values(model: Hjm, contracts: Contracts, replicates: Array) -> Priced:
    """Today's values by closed form, quadrature or transform."""
    return _valued(model, contracts, False)


@kernel()
def careful_values(model: Hjm, contracts: Contracts, replicates: Array) -> Priced:
    """Today's values of Gaussian options on coupons, by a full quadrature."""
    return _valued(model, contracts, True)


@kernel(splits=True)
def simulated_values(model: Hjm, contracts: Contracts, replicates: Array) -> Priced:
    """Today's values by Monte Carlo, for contracts with one schedule."""
    model = model.refined() if contracts.distant else model
    c, steps = contracts, model.sampling.steps

    def leg(terms: Legs) -> Array:
        expiry, lag, lives, forwards, strike, sign, discount = terms

        def simulate(
            amounts: Array, strikes: Array, signs: Array, barriers: Barriers | None = None
        ) -> Array:
            paths = model.deferred(lag[0]).paths(expiry[0], lives[0], amounts)
            width = max(len(amounts), len(strikes), paths.shock_count)
            draws = make_draws(
                model.sampling, replicates, steps=steps - 1, factors=paths.shock_count, width=width
            )
            return option_values(paths, Payoffs(strikes, signs, barriers), draws)

        if c.periods:  # the strike is in the payments, so each has its own basket
            each: Array = lax.map(
                lambda one: simulate(*one)[:, 0], (forwards, strike[:, None], sign[:, None])
            )
            return each.T * discount[None]
        level, accrued = forwards[0].sum(), strike[0] - c.strike[0]
        barriers = barriers_of(c, level, 1.0, accrued, model.now, steps, model.curve.discount)
        return simulate(forwards[0], strike, sign, barriers if c.knock else None) * discount[None]

    by_leg: Array = lax.map(leg, jax.vmap(legs, (None, 0), 1)(model, contracts))
    return Priced(by_leg.sum(axis=0), {})


def _gamma_step(model: Hjm, contract: Contracts) -> Array:
    """An eighth of a deviation: a barrier's pathwise gamma is unbiased, but several times noisier."""
    expiry, _, lives, forwards, strike, *_ = (part[0] for part in legs(model, rows_of(contract, 0)))
    level, deviation = forward_and_deviation(model.paths(expiry, lives, forwards))
    forward = level - (strike - contract.strike[0])
    return gamma_step(contract, forward, forward * deviation / 8)


def _notes(model: Hjm, c: Contracts, priced: Priced) -> Iterator[Note]:
    """Each product's method, and a warning if that method's own error is large."""
    for error, order in zip(
        priced.extras.get("error", ()), priced.extras.get("order", ()), strict=True
    ):
        if not _has_coupons(model, c):
            yield Note(None, {"method": "closed form" if model.is_gaussian else "fractional FFT"})
            continue
        other = "quadrature" if model.is_gaussian else "Fourier inversion"
        warning = (
            f'the price may be off by {error:.2g}. Check it with settings.method = "monte-carlo".'
        )
        columns: dict[str, str | float] = {
            "method": f"Edgeworth, order {order:.0f}" if order else other,
            "error_estimate": error,
        }
        yield Note(None if error <= NOTABLE_ERROR * _face(c) else warning, columns)
