"""Carries the state through the quotes' dates, with its derivatives in a block of parameters."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines.quasi_gaussian import STEPS, Dynamics, Paths, time_grid
from lvjax.engines.quasi_gaussian_grid import Grid
from lvjax.models.cheyette.claims import Claims, Engine
from lvjax.models.cheyette.model import Cheyette
from lvjax.models.cheyette.quotes import Block, FutureOptions
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, padded_size
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.draws import REPLICATES, Draws, replicate_numbers
from lvjax.numerics.kernels import kernel

_MOST_PATHS = 1 << 17
_PIECES = 2  # of the paths, which go through the cores side by side


class Dual(NamedTuple):
    """Something, and its derivatives in some parameters on a first axis."""

    value: Any
    slopes: Any


@kernel("engine", stays=True)
def _advance(
    engine: Engine, dynamics: Dual, state: Dual, times: Array, lead: Array, shocks: Array | None
) -> Dual:
    def moved(own: Dynamics, earlier: Any) -> Any:
        return engine.advance(earlier, own, times, lead, shocks)  # type: ignore[arg-type]

    push = functools.partial(jax.jvp, moved, (dynamics.value, state.value))
    return Dual(*jax.vmap(push, out_axes=(None, 0))((dynamics.slopes, state.slopes)))


def _options(
    engine: Engine,
    options: Claims | FutureOptions,
    time: Array,
    lead: Array,
    own: Dynamics,
    state: Any,
) -> Array:
    cloud = engine.cloud(state, own, time, lead)
    if isinstance(options, Claims):
        return options.values(engine, own, cloud, time)
    return options.delivery.option_values(
        engine, jnp.asarray(options.forwards), own, cloud, time, *map(jnp.asarray, options[2:])
    )


@kernel("engine")
def _values(
    engine: Engine,
    dynamics: Dual,
    state: Dual,
    time: Array,
    lead: Array,
    options: Claims | FutureOptions,
) -> Dual:
    push = functools.partial(
        jax.jvp,
        functools.partial(_options, engine, options, time, lead),
        (dynamics.value, state.value),
    )
    return Dual(*jax.vmap(push, out_axes=(None, 1))((dynamics.slopes, state.slopes)))


@kernel("engine")
def _by_amounts(
    engine: Engine,
    dynamics: Dynamics,
    state: Any,
    time: Array,
    lead: Array,
    options: Claims | FutureOptions,
) -> Array:
    """The derivatives of the options in their own amounts, or for a future's in all its `forwards`."""
    if isinstance(options, Claims):
        return jnp.asarray(
            jax.grad(
                lambda x: _options(
                    engine, options._replace(amounts=x), time, lead, dynamics, state
                ).sum()
            )(options.amounts)
        )
    return jnp.asarray(
        jax.jacrev(
            lambda x: _options(engine, options._replace(forwards=x), time, lead, dynamics, state)
        )(options.forwards)
    )


@kernel()
def _shocks(draws: Draws) -> Array:
    """A bridge for each interval, so that the best Sobol dimensions drive the intervals' totals."""
    return draws.shocks()


@dataclasses.dataclass(frozen=True)
class Walk:
    """The intervals of a fit. Its state is one `Dual` for each piece of the paths, or one for the PDE."""

    model: Cheyette
    blocks: list[Block]

    @functools.cached_property
    def times(self) -> Floats:
        """The time grid. The PDE's steps are of second order, and may be longer."""
        pace = 1.3 if self.model.nodes else 0.8
        return time_grid(np.unique([block.date for block in self.blocks]), self.lead, pace=pace)

    @functools.cached_property
    def lead(self) -> Any:
        """The time that sizes the PDE's first grid."""
        return min(self.blocks[-1].date, max(self.blocks[0].date, 0.02))

    def intervals(self, stage: int) -> list[int]:
        """Those that lie between an expiry of the model and the one before."""
        return np.flatnonzero(
            np.searchsorted(self.model.expiries, self.times[:, -1]) == stage
        ).tolist()

    def start(self) -> list[Any]:
        """Today's state, without slopes."""
        engine = self._engine
        if isinstance(engine, Grid):
            return [engine.start()]
        return [engine.start(self.model.factors, self._points * REPLICATES // _PIECES)] * _PIECES

    def at_rest(self, states: Sequence[Any], count: int) -> list[Dual]:
        """These states, with `count` slopes of zero."""
        return [
            Dual(own, jax.tree.map(lambda x: np.zeros((count, *x.shape)), own)) for own in states
        ]

    def through(
        self, intervals: Sequence[int], dynamics: Dual, states: list[Dual], found: Dual
    ) -> list[Dual]:
        """The states after the intervals. Each option is added to its quote in `found`."""

        def piece(n: int) -> tuple[Dual, list[tuple[Block, Dual]]]:
            state, priced = states[n], []
            for i in intervals:
                state = _advance(
                    self._engine, dynamics, state, self.times[i], self.lead, self._drawn(n, i)
                )
                priced += [
                    (
                        b,
                        _values(
                            self._engine, dynamics, state, xp.asarray(b.date), self.lead, b.options
                        ),
                    )
                    for b in self._on(i)
                ]
            return state, priced

        parts = list(map_over_cores(piece, range(len(states))))
        for block, own in (pair for _, priced in parts for pair in priced):
            for total, more in zip(found, own, strict=True):
                np.add.at(total, block.owners, more[: len(block.owners)] / len(states))
        return [state for state, _ in parts]

    def by_amounts(self, dynamics: Dual) -> list[Floats]:
        """`_by_amounts` for each block."""
        found, states = [], self.at_rest(self.start(), len(dynamics.slopes.benchmark))
        for i, times in enumerate(self.times):
            states = [
                _advance(self._engine, dynamics, s, times, self.lead, self._drawn(n, i))
                for n, s in enumerate(states)
            ]
            for b in self._on(i):
                terms = xp.asarray(b.date), self.lead, b.options
                found.append(
                    np.mean(
                        [
                            _by_amounts(self._engine, dynamics.value, s.value, *terms)
                            for s in states
                        ],
                        axis=0,
                    )
                )
        return found

    @property
    def _engine(self) -> Engine:
        """The fit has half the nodes or the paths that prices have."""
        return Grid(self.model.nodes // 2 | 1) if self.model.nodes else Paths()

    @property
    def _points(self) -> int:
        return max(min(self.model.sampling.total_paths, _MOST_PATHS) // (2 * REPLICATES), 2)

    def _on(self, interval: int) -> list[Block]:
        return [block for block in self.blocks if block.date == self.times[interval, -1]]

    def _drawn(self, piece: int, interval: int) -> Any:
        if self.model.nodes:
            return None
        return self._draws[piece][
            :, interval * self.model.factors : (interval + 1) * self.model.factors
        ]

    @functools.cached_property
    def _draws(self) -> list[Any]:
        sampling, factors = (
            self.model.sampling,
            self.model.factors * padded_size(len(self.times), 32),
        )
        shape = sampling.sampler, "float64", STEPS, factors, self._points, 1, 12
        # The fit has paths of its own, so that a price is never on those that it was fitted to.
        groups = (replicate_numbers(sampling.seed) + (1 << 31)).reshape(_PIECES, -1)
        return list(
            map_over_cores(
                lambda own: _shocks(Draws(xp.asarray(own), xp.asarray(0), None, *shape)), groups
            )
        )
