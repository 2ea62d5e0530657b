"""The Monte Carlo engine on a `Basket`, as three kernels that are compiled once for all jobs.

A basket and its options are padded to fixed sizes, and the kernels loop over only those that are
real. The host cuts the paths into pieces, and adds up what each piece gives.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines import condensing
from lvjax.engines.local_paths import Basket
from lvjax.engines.monte_carlo import (
    Payoffs,
    Simulation,
    Totals,
    forward_and_deviation,
    payoff_sums,
)
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded, padded_size, rows_of
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.draws import REPLICATES, Draws, Sampling, blank_piece, pieces, with_shocks
from lvjax.numerics.kernels import kernel
from lvjax.numerics.meanwhile import Task
from lvjax.numerics.polynomial import Polynomial
from lvjax.numerics.sharding import map_over_devices
from lvjax.numerics.tuning import tuning

ROOM = 64  # for assets, and for options
# A polynomial has room for the higher of these numbers of terms, and the lower is walked if it will do.
_TERMS = 13, 25
T = TypeVar("T")
U = TypeVar("U")


class _Work(NamedTuple):
    """A padded simulation, and how much of it is real."""

    basket: Basket
    payoffs: Payoffs
    first_asset: int
    options: int
    sharp: bool | None  # whether it needs all the terms; None if the table has no others


def values(simulation: Simulation[Basket], sampling: Sampling, fresh: bool = False) -> Floats:
    """Undiscounted values of up to `ROOM` options, shaped (replicates, options)."""
    found = _averaged(
        _plain_sums if simulation.payoffs.barriers is None else _watched_sums,
        simulation,
        sampling,
        fresh,
    )
    return np.asarray(found[:, : len(simulation.payoffs.strike)])


def loading_slopes(simulation: Simulation[Basket], sampling: Sampling) -> tuple[Floats, Floats]:
    """The mean `values`, and their derivatives in the loadings, shaped (options, assets)."""
    found, slopes = _averaged(_sums_and_slopes, simulation, sampling)
    options, assets = len(simulation.payoffs.strike), len(simulation.paths.loadings)
    return np.mean(found, axis=0)[:options], np.mean(slopes, axis=0)[:options, -assets:]


def gradients(
    simulation: Simulation[Basket], sampling: Sampling, weights: Floats, groups: int = REPLICATES
) -> tuple[Floats, Simulation[Basket]]:
    """The weighted sum of the `values` in each of the first `groups`, and its gradient there.

    The gradient is shaped like `at_full_size(simulation, sampling)`, after a first axis for the groups.
    """
    found, basket, payoffs = _averaged(
        _weighted_gradients, simulation, sampling, False, groups, padded(weights, ROOM, fill=False)
    )
    terms = simulation.paths.table.coefficients.shape[1]
    table = dataclasses.replace(basket.table, coefficients=basket.table.coefficients[..., :terms])
    payoffs = jax.tree.map(
        lambda x: padded(x.swapaxes(0, 1), ROOM, fill=False).swapaxes(0, 1), payoffs
    )
    return np.asarray(found), Simulation(basket._replace(table=table), payoffs)


def rehearsals(sampling: Sampling, slopes: bool) -> list[Task]:
    """Calls that need no model, and compile what `values` needs under one shared shock; and with `slopes`,
    what `loading_slopes` does."""

    def rehearse(stage: Callable[[_Work, Draws], object]) -> None:
        ones, table = xp.ones(2), xp.zeros((sampling.steps, sampling.degree + 1))
        basket = Basket(ones, ones, ones, Polynomial(table[:, 0], table[:, 0], table), None)
        work = _work(Simulation(basket, Payoffs(ones, ones)), sampling, True)
        stage(work, blank_piece(sampling, sampling.steps - 1))

    if tuning().side_by_side:  # that form's kernels wait on the choice of the degree
        return []
    stages = [_sums_and_slopes] * slopes + [_plain_sums]
    draws = functools.partial(pieces, sampling, sampling.steps - 1, 1)
    return [*(functools.partial(rehearse, stage) for stage in stages), draws]


def _averaged(
    stage: Callable[..., T], simulation: Simulation[Basket], sampling: Sampling, fresh: bool = False,
    groups: int = REPLICATES, *more: Floats,
) -> T:  # fmt: skip
    """Each group's mean over its paths, of a kernel that gives sums over one piece of them."""
    # Barriers and gradients are slow to compile, so theirs are compiled for each degree when needed.
    # So are all of a GPU's, where choosing would make the host wait.
    either_degree = not (more or tuning().side_by_side) and simulation.payoffs.barriers is None
    work = _work(simulation, sampling, either_degree)
    more = tuple(x[: len(work.payoffs.strike)] for x in more)
    factors = 1 if work.basket.mixing is None else work.basket.mixing.shape[1]
    every = pieces(sampling, sampling.steps - 1, factors, fresh)
    width, chunks = len(every[0].replicates), sampling.total_paths // REPLICATES // every[0].points
    chosen = every[: -(-groups // width) * chunks]
    parts = list(map_over_cores(lambda piece: stage(work, with_shocks(piece), *more), chosen))

    def means(*sums: Floats) -> Floats:
        by_group = np.reshape(sums, (-1, chunks, *sums[0].shape)).sum(axis=1)
        return np.asarray(
            by_group.reshape(-1, *sums[0].shape[1:])[:groups] / (chunks * every[0].points)
        )

    found: T = jax.tree.map(means, *parts)
    return found


def at_full_size(simulation: Simulation[Basket], sampling: Sampling) -> Simulation[Basket]:
    """The simulation with room for `ROOM` options and, under one shared shock, for any bond's assets."""
    (amounts, start, loadings, table, mixing), payoffs = simulation
    room = condensing.ASSETS if sampling.condensed else ROOM
    size = len(amounts) if mixing is not None else padded_size(len(amounts), room, 4)
    basket = Basket(
        padded(amounts, size, front=True, fill=False),
        padded(start, size, front=True),
        padded(loadings, size, front=True),
        dataclasses.replace(table, misfit=None),
        mixing,
    )
    return Simulation(basket, jax.tree.map(lambda x: padded(x, ROOM), payoffs))


def _work(simulation: Simulation[Basket], sampling: Sampling, either_degree: bool) -> _Work:
    basket, payoffs = at_full_size(simulation, sampling)
    if (
        tuning().side_by_side and len(simulation.payoffs.strike) == 1
    ):  # with no loop to skip the padding
        payoffs = simulation.payoffs
    terms, first = basket.table.coefficients.shape[1], int(np.argmax(basket.amounts != 0))
    sharp = terms > _TERMS[0]
    coefficients = xp.pad(
        basket.table.coefficients, ((0, 0), (0, _TERMS[sharp or either_degree] - terms))
    )
    basket = basket._replace(table=dataclasses.replace(basket.table, coefficients=coefficients))
    return _Work(
        basket, payoffs, first, len(simulation.payoffs.strike), sharp if either_degree else None
    )


def _looped(
    block: Callable[[Array], tuple[T, U]], first: Array | int, last: Array | int, room: int
) -> tuple[T, U]:
    """For first <= i < last, the sum of block(i)'s first results, and its second ones in `room` rows.

    The two bounds are data, and compile nothing. `block` is jitted, so that it is traced only once.
    """
    sums, rows = jax.eval_shape(block, jnp.asarray(0, int))
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), rows)

    def turn(i: Array, so_far: tuple[T, U]) -> tuple[T, U]:
        more, own = block(i)
        placed = jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, i * len(y), 0), so_far[1], own
        )
        return jax.tree.map(jnp.add, so_far[0], more), placed

    found: tuple[T, U] = lax.fori_loop(
        jnp.asarray(first, int), last, turn, (jax.tree.map(jnp.zeros_like, sums), empty)
    )
    return found


def _block(tree: T, number: Array, size: int) -> T:
    part: T = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size), tree)
    return part


def _over_assets(
    work: _Work, function: Callable[[Callable[[Basket], Basket]], tuple[T, U]]
) -> tuple[T, U]:
    """Calls function(select) for each block of assets, where select(basket) is that block: on a CPU
    one asset, unless they have shocks of their own.

    Its first results are added up. Its second have a row for each asset, and are put in their places.
    """
    count = len(work.basket.amounts)
    size = 1 if work.basket.mixing is None else count
    if tuning().side_by_side:
        return function(lambda basket: basket)

    @jax.jit
    def one(number: Array) -> tuple[T, U]:
        def of_terms(terms: int) -> Callable[[], tuple[T, U]]:
            def select(basket: Basket) -> Basket:
                return Basket(*_block(basket[:3], number, size), *basket.with_terms(terms)[3:])

            return lambda: function(select)

        if work.sharp is None:
            return of_terms(_TERMS[1])()
        found: tuple[T, U] = lax.cond(work.sharp, of_terms(_TERMS[1]), of_terms(_TERMS[0]))
        return found

    return _looped(one, work.first_asset // size, count // size, count)


def _over_options(
    work: _Work, function: Callable[[Callable[[Any], Any]], tuple[T, U]]
) -> tuple[T, U]:
    """As `_over_assets`, for the options."""
    if tuning().side_by_side:
        return function(lambda tree: tree)
    block = jax.jit(lambda number: function(lambda tree: _block(tree, number, 1)))
    return _looped(block, 0, work.options, ROOM)


def _totals(work: _Work, shocks: Array) -> Totals:
    watch = work.payoffs.barriers is not None
    return _over_assets(work, lambda select: (select(work.basket).run(shocks, watch), None))[0]


def _shared(function: Callable[[Array, _Work], T], work: _Work, draws: Draws) -> T:
    """function(shocks, work), with the groups of paths split over the devices."""

    def share(replicates: Array, work: _Work, draws: Draws) -> T:
        return function(dataclasses.replace(draws, replicates=replicates).shocks(), work)

    return map_over_devices(share, draws.replicates, work, draws)


def _sums(work: _Work, draws: Draws) -> Array:
    def sums(shocks: Array, own: _Work) -> Array:
        known = _totals(own, shocks), *forward_and_deviation(own.basket), draws.points
        return _over_options(
            own, lambda select: (None, payoff_sums(select(own.payoffs), *known).T)
        )[1].T

    return _shared(sums, work, draws)


# Watching the paths is bound by memory, and gains nothing from the slower compiler.
_plain_sums, _watched_sums = (
    kernel(effort="hot", per_core=True, splits=True, together=True)(_sums),
    kernel(per_core=True, splits=True, together=True)(_sums),
)


@kernel(effort="hot", per_core=True, splits=True, together=True)
def _sums_and_slopes(work: _Work, draws: Draws) -> tuple[Array, Array]:
    """Each group gets the mean of those that were simulated with it."""

    def both(shocks: Array, own: _Work) -> tuple[Array, Array]:
        basket = own.basket
        totals, slopes = _over_assets(own, lambda select: select(basket).with_slopes(shocks))
        today = jnp.stack(forward_and_deviation(basket))
        today_slopes = jax.jacrev(
            lambda b: jnp.stack(forward_and_deviation(basket._replace(loadings=b)))
        )(basket.loadings)

        def means(change: Array, payoffs: Payoffs) -> tuple[Array, Array]:
            forward, deviation = today + today_slopes @ change
            moved = jax.tree.map(jnp.add, totals, basket.summed(slopes, change))
            return (payoff_sums(payoffs, moved, forward, deviation, draws.points).mean(axis=0),) * 2

        def linearised(select: Callable[[Payoffs], Payoffs]) -> tuple[None, tuple[Array, Array]]:
            return None, jax.jacrev(means, has_aux=True)(
                jnp.zeros_like(basket.loadings), select(own.payoffs)
            )

        groups, (jacobian, found) = (
            shocks.shape[-1] // draws.points,
            _over_options(own, linearised)[1],
        )
        return jnp.tile(found, (groups, 1)), jnp.tile(jacobian, (groups, 1, 1))

    return _shared(both, work, draws)


@kernel(per_core=True, splits=True, together=True)
def _weighted_gradients(work: _Work, draws: Draws, weights: Array) -> tuple[Array, Basket, Payoffs]:
    """Reverse mode in two stages, since a loop whose length is data cannot be run backward."""

    def group(shocks: Array, own: _Work) -> tuple[Array, Basket, Payoffs]:
        def weighted(
            totals: Totals, basket: Basket, payoffs: Payoffs, select: Callable[[Any], Any]
        ) -> Array:
            sums = payoff_sums(
                select(payoffs), totals, *forward_and_deviation(basket), draws.points
            )
            return jnp.asarray(sums[0] @ select(weights))

        point, slopes = (
            (_totals(own, shocks), own.basket, own.payoffs),
            jax.value_and_grad(weighted, (0, 1, 2)),
        )
        value, (by_totals, direct, by_payoffs) = _over_options(
            own, lambda select: (slopes(*point, select), None)
        )[0]

        def pulled(select: Callable[[Basket], Basket]) -> tuple[Basket, None]:
            def run(basket: Basket) -> Totals:
                basket = basket._replace(table=dataclasses.replace(basket.table, reverse_only=True))
                return select(basket).run(shocks, own.payoffs.barriers is not None)

            return jax.vjp(run, own.basket)[1](by_totals)[0], None

        return value, jax.tree.map(jnp.add, direct, _over_assets(own, pulled)[0]), by_payoffs

    def each(shocks: Array, own: _Work) -> tuple[Array, Basket, Payoffs]:
        by_group = jnp.moveaxis(shocks.reshape(*shocks.shape[:2], -1, draws.points), 2, 0)
        if len(by_group) == 1:
            return rows_of(group(shocks, own), None)
        side_by_side = len(by_group) if tuning().side_by_side else None
        found: tuple[Array, Basket, Payoffs] = lax.map(
            lambda z: group(z, own), by_group, batch_size=side_by_side
        )
        return found

    return _shared(each, work, draws)
