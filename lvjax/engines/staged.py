"""The Monte Carlo engine on a `Basket`, as three kernels that are compiled once for all jobs.

A basket and its options are padded to fixed sizes, and the kernels loop over only those blocks that
hold something. The host cuts the paths into pieces, and adds up what each piece gives.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lvjax.engines.local_paths import Basket
from lvjax.engines.monte_carlo import (
    Payoffs,
    Simulation,
    Totals,
    forward_and_deviation,
    payoff_sums,
)
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded, padded_size
from lvjax.numerics.devices import map_over_cores, platform
from lvjax.numerics.draws import REPLICATES, Draws, Sampling, pieces, with_shocks
from lvjax.numerics.kernels import kernel
from lvjax.numerics.sharding import map_over_devices

ROOM = 64  # for assets, and for options
_BLOCK = 4
# A polynomial has room for the higher of these numbers of terms, and the lower is walked if it will do.
_TERMS = 13, 25
T = TypeVar("T")


class _Work(NamedTuple):
    """A padded simulation, and how much of it is real."""

    basket: Basket
    payoffs: Payoffs
    first_asset: int
    options: int
    sharp: bool | None  # whether it needs all the terms; None if the table has no others


def values(simulation: Simulation[Basket], sampling: Sampling, fresh: bool = False) -> Floats:
    """Undiscounted values of up to `ROOM` options, shaped (replicates, options)."""
    found = _averaged(_sums, simulation, sampling, fresh)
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

    The gradient is shaped like `at_full_size(simulation)`, after a first axis for the groups.
    """
    found, basket, payoffs = _averaged(
        _weighted_gradients, simulation, sampling, False, groups, padded(weights, ROOM, fill=False)
    )
    terms = simulation.paths.table.coefficients.shape[1]
    table = dataclasses.replace(basket.table, coefficients=basket.table.coefficients[..., :terms])
    return np.asarray(found), Simulation(basket._replace(table=table), payoffs)


def _averaged(
    stage: Callable[..., T], simulation: Simulation[Basket], sampling: Sampling, fresh: bool = False,
    groups: int = REPLICATES, *more: Floats,
) -> T:  # fmt: skip
    """Each group's mean over its paths, of a kernel that gives sums over one piece of them."""
    # Barriers and gradients are slow to compile, so theirs are compiled for each degree when needed.
    work = _work(simulation, not more and simulation.payoffs.barriers is None)
    factors = 1 if work.basket.mixing is None else work.basket.mixing.shape[1]
    every = pieces(sampling, sampling.steps - 1, factors, fresh)
    width, chunks = len(every[0].replicates), sampling.total_paths // REPLICATES // every[0].points
    chosen = every[: -(-groups // width) * chunks]
    parts = list(map_over_cores(lambda piece: stage(work, with_shocks(piece), *more), chosen))

    def means(*sums: Floats) -> Floats:
        by_group = np.reshape(sums, (-1, chunks, *sums[0].shape)).sum(axis=1)
        return by_group.reshape(-1, *sums[0].shape[1:])[:groups] / (chunks * every[0].points)

    found: T = jax.tree.map(means, *parts)
    return found


def at_full_size(simulation: Simulation[Basket]) -> Simulation[Basket]:
    """The simulation with room for `ROOM` options and, under one shared shock, as many assets."""
    (amounts, start, loadings, table, mixing), payoffs = simulation
    size = len(amounts) if mixing is not None else padded_size(len(amounts), ROOM, 4)
    basket = Basket(
        padded(amounts, size, front=True, fill=False),
        padded(start, size, front=True),
        padded(loadings, size, front=True),
        dataclasses.replace(table, misfit=None),
        mixing,
    )
    return Simulation(basket, jax.tree.map(lambda x: padded(x, ROOM), payoffs))


def _work(simulation: Simulation[Basket], either_degree: bool) -> _Work:
    basket, payoffs = at_full_size(simulation)
    terms, first = basket.table.coefficients.shape[1], int(np.argmax(basket.amounts != 0))
    sharp = terms > _TERMS[0]
    coefficients = xp.pad(
        basket.table.coefficients, ((0, 0), (0, _TERMS[sharp or either_degree] - terms))
    )
    basket = basket._replace(table=dataclasses.replace(basket.table, coefficients=coefficients))
    return _Work(
        basket, payoffs, first, len(simulation.payoffs.strike), sharp if either_degree else None
    )


def _added(function: Callable[[Array], T], first: Array | int, last: Array | int) -> T:
    """The sum of function(i) for first <= i < last. Those two are data, and compile nothing."""
    once = jax.jit(function)  # so that its shape and the loop share one trace
    zeros = jax.tree.map(jnp.zeros_like, once.eval_shape(jnp.asarray(0, int)))
    total: T = lax.fori_loop(
        jnp.asarray(first, int),
        last,
        lambda i, so_far: jax.tree.map(jnp.add, so_far, once(i)),
        zeros,
    )
    return total


def _block(tree: T, number: Array, size: int) -> T:
    part: T = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size), tree)
    return part


def _over_assets(work: _Work, function: Callable[[Callable[[Basket], Basket]], T]) -> T:
    """Sums function(select) over the blocks of assets, where select(basket) is one block."""
    count = len(work.basket.amounts)
    size = _BLOCK if work.basket.mixing is None and platform() == "cpu" else count

    def one(number: Array) -> T:
        def of_terms(terms: int) -> Callable[[], T]:
            def select(basket: Basket) -> Basket:
                return Basket(*_block(basket[:3], number, size), *basket.with_terms(terms)[3:])

            return lambda: function(select)

        if work.sharp is None:
            return of_terms(_TERMS[1])()
        found: T = lax.cond(work.sharp, of_terms(_TERMS[1]), of_terms(_TERMS[0]))
        return found

    return _added(one, work.first_asset // size, count // size)


def _option_blocks(work: _Work) -> tuple[int, int]:
    """The size of a block of options, and how many there are. One with barriers is a block alone."""
    size = _BLOCK if work.payoffs.barriers is None else 1
    return size, -(-work.options // size)


def _piece_sums(work: _Work, shocks: Array, points: int) -> Array:
    watch, (size, count) = work.payoffs.barriers is not None, _option_blocks(work)
    totals = _over_assets(work, lambda select: select(work.basket).run(shocks, watch))
    today = forward_and_deviation(work.basket)

    def one(number: Array) -> Array:
        sums = payoff_sums(_block(work.payoffs, number, size), totals, *today, points)
        return lax.dynamic_update_slice_in_dim(jnp.zeros((len(sums), ROOM)), sums, number * size, 1)

    return _added(one, 0, count)


def _shared(function: Callable[[Array, _Work], T], work: _Work, draws: Draws) -> T:
    """function(shocks, work), with the groups of paths split over the devices."""

    def share(replicates: Array, work: _Work, draws: Draws) -> T:
        return function(dataclasses.replace(draws, replicates=replicates).shocks(), work)

    return map_over_devices(share, draws.replicates, work, draws)


@kernel(effort="hot")
def _sums(work: _Work, draws: Draws) -> Array:
    return _shared(lambda shocks, own: _piece_sums(own, shocks, draws.points), work, draws)


@kernel(effort="hot")
def _sums_and_slopes(work: _Work, draws: Draws) -> tuple[Array, Array]:
    def both(shocks: Array, own: _Work) -> tuple[Array, Array]:
        def sums(loadings: Array) -> tuple[Array, Array]:
            moved = own._replace(basket=own.basket._replace(loadings=loadings))
            return (_piece_sums(moved, shocks, draws.points),) * 2

        slopes, found = jax.jacfwd(sums, has_aux=True)(own.basket.loadings)
        return found, slopes

    return _shared(both, work, draws)


@kernel(effort="hot")
def _weighted_gradients(work: _Work, draws: Draws, weights: Array) -> tuple[Array, Basket, Payoffs]:
    """Reverse mode in two stages, since a loop whose length is data cannot be run backward."""

    def group(shocks: Array, own: _Work) -> tuple[Array, Basket, Payoffs]:
        watch, (size, count) = own.payoffs.barriers is not None, _option_blocks(own)
        totals = _over_assets(own, lambda select: select(own.basket).run(shocks, watch))

        def weighted(totals: Totals, basket: Basket, payoffs: Payoffs, number: Array) -> Array:
            today = forward_and_deviation(basket)
            sums = payoff_sums(_block(payoffs, number, size), totals, *today, draws.points)
            return sums[0] @ _block(weights, number, size)

        slopes = jax.value_and_grad(weighted, (0, 1, 2))
        value, (by_totals, direct, by_payoffs) = _added(
            lambda number: slopes(totals, own.basket, own.payoffs, number), 0, count
        )

        def pulled(select: Callable[[Basket], Basket]) -> Basket:
            found: Basket = jax.vjp(lambda b: select(b).run(shocks, watch), own.basket)[1](
                by_totals
            )[0]
            return found

        return value, jax.tree.map(jnp.add, direct, _over_assets(own, pulled)), by_payoffs

    def each(shocks: Array, own: _Work) -> tuple[Array, Basket, Payoffs]:
        by_group = jnp.moveaxis(shocks.reshape(*shocks.shape[:2], -1, draws.points), 2, 0)
        side_by_side = None if platform() == "cpu" else len(by_group)
        found: tuple[Array, Basket, Payoffs] = lax.map(
            lambda z: group(z, own), by_group, batch_size=side_by_side
        )
        return found

    return _shared(each, work, draws)
