"""Bond options, caps and swaptions under the term-structure models.

Each is an option on payments after its expiry: a payer swaption is a put on a coupon bond struck
at 1, and a caplet is a payer swaption of one period.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines import edgeworth, fourier, gaussian_basket
from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.monte_carlo import Barriers, Payoffs, forward_and_deviation, option_values
from lvjax.market.bond import SAME_TIME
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
    TradeError,
    concrete,
    grouping_key,
    groups,
    period_count,
    require_products,
    stack,
)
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
    periods = {id(p): _periods(model, row, p) for row, p in enumerate(products)}

    def simulated(p: Any) -> bool:
        return bool(p.has_barrier or model.method == "monte-carlo")

    def schedule(p: Any) -> Any:
        room = periods[id(p)]
        if model.is_gaussian and not simulated(p):
            return room if room < 3 or model.method == "edgeworth" else -(-room // 5) * 5
        return (
            room,
            grouping_key(p.expiry),
            grouping_key(getattr(p, "maturity", None)),
            getattr(p, "frequency", None),
        )

    for rows, part in groups(products, schedule, 512 if model.is_gaussian else 64):
        room = schedule(part[0])
        room = room if isinstance(room, int) else room[0]
        contracts = dataclasses.replace(
            stack(part), periods=room, distant=_is_distant(model, part[0])
        )
        yield Batch(rows, contracts, _pricer(model, contracts, simulated(part[0])), _notes)


def _pricer(model: Hjm, c: Contracts, simulated: bool) -> Pricer[Hjm]:
    if simulated:
        replicates = replicate_numbers(model.sampling.seed)
        return Compiled(simulated_values, (1, 8), replicates, _gamma_step if c.knock else None)
    quick = Compiled(values, (4, 32, 512) if model.is_gaussian else (4, 32))
    if not (model.is_gaussian and _has_coupons(c)):
        return quick
    return WithFallback(
        quick,
        Compiled(careful_values, (1,) if model.extra_directions > 1 else (8,)),
        _QUICK_ENOUGH * _face(c),
    )


def _is_distant(model: Hjm, product: Any) -> bool:
    last = concrete(product.maturity if product.name == "cap" else product.expiry)
    return not model.is_gaussian and (last or 0) > _DISTANT


def _has_coupons(c: Contracts) -> bool:
    return c.product in ("swaption", "bond-option") and c.periods > 1


def _face(c: Contracts) -> float:
    return 100.0 if "bond" in c.product else 1.0


def _periods(model: Hjm, row: int, product: Any) -> int:
    """The number of payments, or for a cap of caplets. Refuses what cannot be priced."""
    if product.exercise == "american" or (product.on_rate and product.has_barrier):
        raise TradeError(
            row, "this model has no American exercise, and barriers only on bonds. Leave it empty."
        )
    if product.name == "bond-option":
        if model.bond is None:
            raise TradeError(
                row, "the job has no bond. Add [bond] to it, or use a zero-bond-option."
            )
        expiry, matures = concrete(product.expiry), concrete(model.bond.schedule[-1])
        if expiry is not None and matures is not None and expiry >= matures - SAME_TIME:
            raise TradeError(row, "expiry is not before the bond's maturity. Shorten it.")
        return len(model.bond.payment_times)
    if product.name == "caplet" and product.maturity is None and product.frequency is None:
        raise TradeError(row, "a caplet needs its period. Give maturity or frequency.")
    if product.name == "cap" and product.frequency is None:
        raise TradeError(row, "a cap needs its payments a year. Give frequency.")
    return (
        period_count(row, product, product.frequency) if product.name in ("cap", "swaption") else 1
    )


def legs(model: Hjm, c: Contracts) -> tuple[Array, ...]:
    """One contract as options on payments, with the legs on the first axis.

    Each leg has an expiry, the payments' lives after it, their forward values, a strike, a sign
    and a discount factor. A cap has a leg for each caplet; every other product has one.
    """
    expiry, strike, sign, used = c.expiry[None], c.strike[None], c.sign[None], jnp.ones(1)
    if c.product == "bond-option":
        assert model.bond is not None
        lives = jnp.maximum(model.bond.payment_times - c.expiry, 0.0)[None]
        amounts, strike = (
            model.bond.payments(c.expiry)[None],
            strike + model.bond.interest(c.expiry),
        )
    elif c.product == "zero-bond-option":
        lives, amounts = (c.maturity - c.expiry)[None, None], jnp.full((1, 1), 100.0)
    else:
        number, rate = np.arange(1.0, c.periods + 1), c.strike - model.level_shift
        period = 1 / jnp.maximum(c.frequency, 1)
        count = jnp.round((c.maturity - c.expiry) / period)
        if c.product == "caplet":
            period, count = jnp.where(c.maturity > 0, c.maturity - c.expiry, period), jnp.ones(())
        lives = (period * jnp.minimum(number, count))[None]
        amounts = (jnp.where(number <= count, rate * period, 0.0) + (number == count))[None]
        if c.product == "cap":
            expiry, used = c.expiry + period * (number - 1), jnp.where(number <= count, 1.0, 0.0)
            lives, amounts = (jnp.full((c.periods, 1), x) for x in (period, 1 + rate * period))
        strike, sign = jnp.ones_like(expiry), -c.sign * jnp.ones_like(expiry)
    to_expiry = model.curve.discount(expiry)
    forwards = amounts * model.curve.discount(expiry[:, None] + lives) / to_expiry[:, None]
    if "bond" in c.product:
        forwards *= 1 + model.level_shift / forwards.sum()
    return expiry, lives, forwards, strike, sign, used * to_expiry / model.curve.discount(model.now)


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
    expiry, lives, forwards, strike, sign, discount = jax.vmap(legs, (None, 0), 1)(model, contracts)

    def leg(expiry: Array, lives: Array, forwards: Array, strike: Array) -> tuple[Array, ...]:
        if not model.is_gaussian:
            return calls(model, expiry[0], lives[0], forwards, strike)
        if careful or (lives.shape[1] > 1 and model.method != "edgeworth"):
            covariance, rest = model.covariances(expiry, lives.T), model.extra_directions
            rule = gaussian_basket.careful_calls if careful else gaussian_basket.basket_calls
            found = rule(covariance, forwards.T, strike, rest)
            return *found, jnp.zeros_like(strike)
        each = jax.vmap(functools.partial(calls, model))(
            expiry, lives, forwards[:, None], strike[:, None]
        )
        return tuple(x[:, 0] for x in each)

    call, error, order = jax.vmap(leg)(expiry, lives, forwards, strike)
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

    def leg(terms: tuple[Array, ...]) -> Array:
        expiry, lives, forwards, strike, sign, discount = terms

        def simulate(
            amounts: Array, strikes: Array, signs: Array, barriers: Barriers | None = None
        ) -> Array:
            paths = model.paths(expiry[0], lives[0], amounts)
            width = max(len(amounts), len(strikes), paths.shock_count)
            draws = make_draws(
                model.sampling, replicates, steps=steps - 1, factors=paths.shock_count, width=width
            )
            return option_values(paths, Payoffs(strikes, signs, barriers), draws)

        if "bond" not in c.product:  # the strike is in the payments, so each has its own basket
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
    expiry, lives, forwards, strike, *_ = (part[0] for part in legs(model, rows_of(contract, 0)))
    level, deviation = forward_and_deviation(model.paths(expiry, lives, forwards))
    forward = level - (strike - contract.strike[0])
    return gamma_step(contract, forward, forward * deviation / 8)


def _notes(model: Hjm, c: Contracts, priced: Priced) -> Iterator[Note]:
    """Each product's method, and a warning if that method's own error is large."""
    for error, order in zip(
        priced.extras.get("error", ()), priced.extras.get("order", ()), strict=True
    ):
        if not _has_coupons(c):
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
