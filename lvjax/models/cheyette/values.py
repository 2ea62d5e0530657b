"""The kernels that value trades under `Cheyette`, by the PDE or by simulation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines import regression
from lvjax.engines.quasi_gaussian import STEPS, Cloud, Dynamics, Paths
from lvjax.engines.quasi_gaussian_grid import Grid
from lvjax.models.cheyette.claims import (
    Claims,
    Delivery,
    Engine,
    accruing_width,
    cheapest_of,
    restated,
    standard_lives,
    swap_payments,
)  # fmt: skip
from lvjax.models.cheyette.model import Cheyette
from lvjax.numerics.arrays import Flags, Floats, Ints, Real, rows_of
from lvjax.numerics.draws import make_draws
from lvjax.numerics.kernels import kernel
from lvjax.numerics.sharding import map_over_devices
from lvjax.numerics.tuning import tuning
from lvjax.pricing.batch import Contracts, Priced

T = TypeVar("T")


class BondCash(NamedTuple):
    """What exercise brings at each date: the `cash` at the `times`, less the strike where it is `struck`.

    It is discounted at `spread` over the curve from the time `origin`. The last two are the bond itself.
    """

    times: Floats
    cash: Floats
    struck: Flags
    spread: Real
    origin: Real
    own_times: Floats
    own_cash: Floats


class Layout(NamedTuple):
    """One trade's time grid, and its dates, which are padded."""

    times: Floats  # (intervals, steps + 1)
    lead: Real  # the time that sizes the PDE's first grid
    at: Ints  # the interval that ends on each date
    live: Flags
    first: Ints  # the period that each date leads into
    bond: BondCash | None
    delivery: Delivery | None
    margined: bool
    rule: Array | None = None  # for early exercise on paths


def _claims(model: Cheyette, c: Contracts) -> Claims:
    """One contract's claim at each of its dates, which are on the first axis."""
    own, (curve, floating, _), widths = c.extra, model.shifted_rates(), None
    if c.periods is None:
        bond, side = own.bond, c.sign
        cash = bond.cash - c.strike * bond.struck
        times, values = bond.times, cash * curve.forward_discount(0.0, bond.times)
        values = values * jnp.exp(-bond.spread * (times - bond.origin))
    elif c.product == "swaption":
        later = np.arange(c.periods.size)[None] >= own.first[:, None]
        periods = jax.tree.map(lambda x: jnp.broadcast_to(x, later.shape), c.periods)
        periods = dataclasses.replace(
            periods, weight=periods.weight * later, accrual=periods.accrual * later
        )
        (times, values), side = swap_payments(periods, curve, floating, c.strike[None]), -c.sign
    else:
        periods = rows_of(c.periods, own.first).one_by_one()
        (times, values), side = swap_payments(periods, curve, floating, c.strike[None]), -c.sign
        widths = (
            (own.live * accruing_width(periods, curve, model.now))[:, None]
            if periods.compounded
            else None
        )
    lives = times - own.times[own.at, -1][:, None]
    reach = jnp.maximum(lives.max(axis=1), 0.25)
    amounts = restated(side * own.live[:, None] * values, lives, reach[:, None])
    return Claims(amounts[:, None], reach, widths)


def _times(model: Cheyette, own: Layout) -> Array:
    return jnp.asarray(own.times).at[0, 0].set(model.now)


def _on_clouds(
    function: Callable[[Engine, Cloud], T], model: Cheyette, dynamics: Dynamics, own: Layout,
    replicates: Array, discounted: bool = True,
) -> T:  # fmt: skip
    """function(engine, the cloud at each date), for each replicate on a new first axis.

    A replicate's paths come in chunks, and its result is their mean.
    """
    times, lead = _times(model, own), jnp.asarray(own.lead)
    engine: Engine = Grid(model.nodes, discounted) if model.nodes else Paths(discounted)

    def walked(start: Cloud | Floats, shocks: Array | None) -> T:
        def interval(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return (engine.advance(state, dynamics, now[0], lead, now[1]),) * 2  # type: ignore[arg-type, return-value]

        states = lax.scan(jax.checkpoint(interval, prevent_cse=False), start, (times, shocks))[1]
        clouds = jax.vmap(engine.cloud, (0, None, 0, None))(
            rows_of(states, own.at), dynamics, times[own.at, -1], lead
        )
        return function(engine, clouds)

    if isinstance(engine, Grid):
        return rows_of(walked(engine.start(), None), None)
    paths = engine
    draws = make_draws(
        model.sampling, replicates, steps=times.size - len(times), factors=model.factors, width=8
    )

    def chunk(number: Array, group: Array) -> T:
        shocks = dataclasses.replace(draws, replicates=group[None]).shocks(number).astype(float)
        return walked(
            paths.start(model.factors, draws.points), shocks.reshape(-1, STEPS, *shocks.shape[1:])
        )

    def replicate(group: Array) -> T:
        parts = lax.map(
            jax.checkpoint(lambda n: chunk(n, group), prevent_cse=False), jnp.arange(draws.chunks)
        )
        mean: T = jax.tree.map(lambda x: x.mean(axis=0), parts)
        return mean

    found: T = lax.map(
        replicate,
        jnp.asarray(replicates),
        batch_size=len(replicates) if tuning().side_by_side else None,
    )
    return found


def _split(
    values: Callable[[Cheyette, Contracts, Array], Array],
    model: Cheyette,
    c: Contracts,
    replicates: Array,
) -> Priced:
    def share(groups: tuple[Array], own: Cheyette, contracts: Contracts) -> Array:
        return values(own, contracts, groups[0])

    return Priced(
        map_over_devices(share, (jnp.asarray(replicates),), *jax.tree.map(jnp.asarray, (model, c))),
        {},
    )


def _summed(model: Cheyette, contracts: Contracts, replicates: Array) -> Array:
    own, dynamics = rows_of(contracts.extra, 0), model.dynamics(model.level_shift)
    claims, dates = jax.vmap(_claims, (None, 0), 1)(model, contracts), own.times[own.at, -1]

    def total(engine: Engine, clouds: Cloud) -> Array:
        def on_date(terms: tuple[Claims, Cloud, Array]) -> Array:
            each: Array = lax.map(lambda one: one.values(engine, dynamics, *terms[1:])[0], terms[0])
            return each

        return jnp.sum(lax.map(on_date, (claims, clouds, dates)), axis=0)

    return _on_clouds(total, model, dynamics, own, replicates) / model.shifted_rates()[0].discount(
        model.now
    )


@kernel(splits=True)
def summed_values(model: Cheyette, contracts: Contracts, replicates: Array) -> Priced:
    """European options that share an expiry, or one cap."""
    return _split(_summed, model, contracts, replicates)


def _regressors(
    claims: Claims, dynamics: Dynamics, clouds: Cloud, dates: Array
) -> tuple[Array, Array]:
    """The gains from exercise at each date, and what the value of waiting is regressed on."""
    gains = jax.vmap(lambda own, cloud: own.gains(dynamics, cloud)[0])(claims, clouds)
    mean, deviation = jax.vmap(lambda own, time: own.moments(dynamics, time))(claims, dates)
    variances = jnp.diagonal(dynamics.gaussian_y(dates), axis1=1, axis2=2)[..., None] + 1e-20
    states = jnp.concatenate(
        [(clouds.x / jnp.sqrt(variances))[:, 1:], clouds.y[:, 0, :1] / variances[:, :1] - 1], axis=1
    )
    return gains, regression.features((gains - mean) / (deviation + 1e-12), states)


@kernel()
def exercise_rule(model: Cheyette, contracts: Contracts, replicates: Array) -> Array:
    """The regression's coefficients for one contract, from all the paths of these replicates at once."""
    c, dynamics = (
        rows_of(jax.tree.map(jnp.asarray, contracts), 0),
        model.dynamics(model.level_shift),
    )
    times, claims = _times(model, c.extra), _claims(model, c)
    sampling = dataclasses.replace(model.sampling, paths=min(model.sampling.paths, 1 << 15))
    draws = make_draws(
        sampling, replicates, steps=times.size - len(times), factors=model.factors, width=8
    )

    def chunk(number: Array) -> tuple[Array, Array, Array]:
        shocks = draws.shocks(number).astype(float)

        def interval(state: Cloud, now: tuple[Array, Array]) -> tuple[Cloud, Cloud]:
            moved = Paths().advance(state, dynamics, now[0], c.extra.lead, now[1])
            return moved, moved

        start = Paths().start(model.factors, shocks.shape[-1])
        clouds = rows_of(
            lax.scan(interval, start, (times, shocks.reshape(-1, STEPS, *shocks.shape[1:])))[1],
            c.extra.at,
        )
        gains, regressors = _regressors(claims, dynamics, clouds, times[c.extra.at, -1])
        return gains, clouds.mass * shocks.shape[-1], regressors

    parts = lax.map(chunk, jnp.arange(draws.chunks))
    return regression.exercise_rule(
        *(jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in parts)
    )


def _exercised(model: Cheyette, contracts: Contracts, replicates: Array) -> Array:
    c, dynamics = rows_of(contracts, 0), model.dynamics(model.level_shift)
    own, claims, curve = c.extra, _claims(model, c), model.shifted_rates()[0]
    times = _times(model, own)

    def on_paths(_: Engine, clouds: Cloud) -> Array:
        gains, regressors = _regressors(claims, dynamics, clouds, times[own.at, -1])
        return regression.exercised(gains, clouds.mass, regressors, own.rule).sum()

    def earlier(values: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        is_date = own.live & (own.at == now[1])
        cloud = grid.cloud(values, dynamics, now[0][-1], own.lead)
        gains = rows_of(claims, jnp.argmax(is_date)).gains(dynamics, cloud).reshape(values.shape)
        values = values + jnp.where(is_date.any(), grid.positive_part(gains - values), 0.0)
        return grid.roll_back(values, dynamics, now[0], own.lead), None

    if model.nodes:
        grid, steps = Grid(model.nodes), (times, jnp.arange(len(times)))
        rolled = lax.scan(
            jax.checkpoint(earlier, prevent_cse=False), 0 * grid.start(), steps, reverse=True
        )[0]
        value = (rolled * grid.start()).sum()[None]
    else:
        value = _on_clouds(on_paths, model, dynamics, own, replicates)
    if c.product != "callable-bond":
        return jnp.divide(value[:, None], curve.discount(model.now))
    bond = own.bond
    straight = bond.own_cash @ (
        curve.discount(bond.own_times) * jnp.exp(-bond.spread * bond.own_times)
    )
    return jnp.asarray(
        (straight - c.sign * value)[:, None]
        / (curve.discount(model.now) * jnp.exp(-bond.spread * model.now))
    )


@kernel(splits=True)
def exercise_values(model: Cheyette, contracts: Contracts, replicates: Array) -> Priced:
    """One Bermudan swaption, or one callable or puttable bond."""
    return _split(_exercised, model, contracts, replicates)


def _on_future(model: Cheyette, contracts: Contracts, replicates: Array) -> Array:
    own = rows_of(contracts.extra, 0)
    if contracts.product == "future":
        dynamics, forwards = (
            model.dynamics(model.level_shift),
            own.delivery.forwards(model.shifted_rates()[0]),
        )

        def price(engine: Engine, clouds: Cloud) -> Array:
            prices = own.delivery.bond_prices(forwards, dynamics, cloud := rows_of(clouds, 0))
            return (cheapest_of(engine, prices) @ cloud.mass)[None]

        return _on_clouds(price, model, dynamics, own, replicates, discounted=False)
    forwards, expiry = own.delivery.forwards(model.curve), own.times[-1, -1]
    # The shift is in points of the future. The rates move by what that takes on the cheapest bond.
    cheapest = jnp.argmin(forwards.sum(axis=1) - own.delivery.accrued)
    dynamics = model.dynamics(
        -model.level_shift / (forwards[cheapest] @ standard_lives(own.delivery.reach))
    )
    delivery = own.delivery._replace(price=own.delivery.price + model.level_shift)

    def options(engine: Engine, clouds: Cloud) -> Array:
        terms = rows_of(clouds, 0), expiry, contracts.strike, contracts.sign
        return jnp.asarray(delivery.option_values(engine, forwards, dynamics, *terms))

    discount = jnp.where(own.margined, 1.0, model.curve.forward_discount(model.now, expiry))
    return discount * _on_clouds(options, model, dynamics, own, replicates)


@kernel(splits=True)
def future_values(model: Cheyette, contracts: Contracts, replicates: Array) -> Priced:
    """One future, or options on it that share an expiry."""
    return _split(_on_future, model, contracts, replicates)


@kernel()
def delivery_chances(
    model: Cheyette, contracts: Contracts, replicates: Array
) -> tuple[Array, Array]:
    """Each bond's chance of being the cheapest, and the futures price if it alone could be delivered."""
    own, dynamics = rows_of(contracts.extra, 0), model.dynamics()

    def chances(engine: Engine, clouds: Cloud) -> tuple[Array, Array]:
        prices = own.delivery.bond_prices(
            own.delivery.forwards(model.curve), dynamics, cloud := rows_of(clouds, 0)
        )
        slopes = jax.grad(lambda more: cheapest_of(engine, prices + more[:, None]) @ cloud.mass)
        return slopes(jnp.zeros(len(prices))), prices @ cloud.mass

    first, second = _on_clouds(chances, model, dynamics, own, replicates, discounted=False)
    return first.mean(axis=0), second.mean(axis=0)


def gamma_step(model: Cheyette, contract: Contracts) -> Array:
    """A tenth of the benchmark rate's deviation at the first date, or that in points of a future."""
    own, dynamics = rows_of(contract.extra, 0), model.dynamics()
    weights = dynamics.durations(model.benchmark) / model.benchmark
    step = 0.1 * jnp.sqrt(
        weights @ dynamics.gaussian_y(own.times[own.at[:1], -1])[0] @ weights + 1e-10
    )
    return lax.stop_gradient(
        step * (60 * own.delivery.reach if contract.product == "option" else 1)
    )
