"""Local volatility of forward rates, after Kuan (2000)."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines import pde
from lvjax.market.curve import Curve
from lvjax.market.periods import Periods
from lvjax.numerics import xp
from lvjax.numerics.arrays import Real, as_array, padded, padded_size, pytree, rows_of, static
from lvjax.numerics.grids import crowded_grid
from lvjax.numerics.interpolation import cubic_at, spline_at, spline_curvatures
from lvjax.pricing.model import Model

_SEGMENT_STEPS = 10
# Beyond the outer knots log vol keeps its slope, but levels off within this much of their value.
_WING = 2.5


@pytree
class Surface:
    """The volatility of one forward rate L, or of several on a first axis.

    z(y, t) is the natural tensor-product cubic spline through `values`, and by `form`

    - lognormal: dL = (L + shift) exp(z) dW, with y = log(L + shift)
    - normal: dL = exp(z) dW, with y = L
    - published: dL = (L + shift) z dW, with y = L

    Grids run between `bounds`, and crowd within `width` of `centre`; all three are in y.
    """

    rate_knots: Array
    time_knots: Array
    values: Array
    bounds: Array
    centre: Array
    width: Array
    form: str = static()
    shift: float = static()
    nodes: int = static()
    steps: int = static()

    def at(self, index: Array | int) -> "Surface":
        """One forward's surface."""
        return rows_of(self, index)

    def coordinate(self, rate: Real) -> Array:
        """y for a rate."""
        if self.form != "lognormal":
            return xp.asarray(rate)
        return xp.log(xp.maximum(rate + self.shift, 1e-12))

    def vol(self, rates: Array) -> Callable[[Array], Array]:
        """t -> the volatility at `rates`, in the convention of the form."""
        y, knots = self.coordinate(rates), self.rate_knots
        bends = spline_curvatures(jnp.broadcast_to(knots[:, None], self.values.shape), self.values)
        columns = jax.vmap(spline_at, (None, 1, 1, None), 1)(knots, self.values, bends, y)
        if len(knots) > 1 and self.form != "published":
            gaps, rises = jnp.diff(knots), jnp.diff(self.values, axis=0)
            left = rises[0] / gaps[0] - gaps[0] * bends[1] / 6
            right = rises[-1] / gaps[-1] + gaps[-1] * bends[-2] / 6
            below, above = jnp.minimum(y - knots[0], 0), jnp.maximum(y - knots[-1], 0)
            columns += _WING * jnp.tanh((jnp.outer(below, left) + jnp.outer(above, right)) / _WING)
        units = jnp.eye(len(self.time_knots))
        unit_bends = spline_curvatures(
            jnp.broadcast_to(self.time_knots[:, None], units.shape), units
        )

        def at_time(time: Array) -> Array:
            weights = jax.vmap(spline_at, (None, 1, 1, None))(
                self.time_knots, units, unit_bends, time
            )
            z = (columns * weights[None]).sum(axis=1)
            return z if self.form == "published" else jnp.exp(z)

        return at_time

    def grid(self, barriers: Array | None = None) -> Array:
        """The rates of a grid, shaped (nodes, 1), that ends on `barriers` if they are given."""
        ends = self.bounds if barriers is None else self.coordinate(barriers)
        centre = jnp.clip(self.centre, ends[0], ends[1])
        y = crowded_grid(ends[:1], ends[1:], centre[None, None], self.width[None, None], self.nodes)
        return jnp.exp(y) - self.shift if self.form == "lognormal" else y

    def masses(
        self, grid: Array, forward: Array, start: Real, expiry: Real, watch: bool = False
    ) -> tuple[Array, Array]:
        """The rate's distribution at `expiry` over the nodes, under the payment date's measure.

        The two ends absorb. With `watch`, also what each holds after every step.
        """
        stencil, vol = pde.Stencil.of(grid), self.vol(grid[:, 0])
        level = 1.0 if self.form == "normal" else grid + self.shift
        times = start + (expiry - start) * np.linspace(0, 1, -(-self.steps // _SEGMENT_STEPS) + 1)

        def operator(segment: tuple[Array, Array]) -> pde.Operator:
            opens, closes = segment
            variance = (level * vol(0.5 * (opens + closes))[:, None]) ** 2
            return stencil.generator(variance * (closes - opens))

        # Starting from the weights of cubic interpolation makes this the exact adjoint of the
        # backward equation, so delta and gamma are as smooth as they are there.
        today = jax.grad(lambda v: cubic_at(grid, v, forward[None, None])[0, 0])(grid)
        scheme = pde.Scheme(_SEGMENT_STEPS, stiff=watch)
        ends = (lambda m: jnp.stack([m[0, 0], m[-1, 0]])) if watch else None
        masses, absorbed = pde.density(today, operator, (times[:-1], times[1:]), scheme, ends)
        return masses[:, 0], absorbed


def expected_ramps(grid: Array, masses: Array, forward: Array, strikes: Array) -> Array:
    """The time value at each strike: the expected payoff of the option that is out of the money."""
    outside = jnp.where(strikes >= forward, 1.0, -1.0)
    return masses @ pde.ramp(grid, strikes[None], outside[None])


@pytree
class ForwardLocalVol(Model):
    """Forward rates that fix at `expiries`, each a martingale under its payment date's measure.

    `forwards` are today's rates where the quotes gave them. Otherwise they come from
    `forward_curve`, or from the discount curve if there is no other. A compounded rate's expiry is
    a third of the way through its period.
    """

    family: ClassVar[str] = "forward-local-vol"
    parameter_names: ClassVar[tuple[str, ...]] = ("surfaces.values",)
    shifts_rates: ClassVar[bool] = True

    expiries: Array
    surfaces: Surface
    forwards: Array | None
    forward_curve: Curve | None
    accrual: float = static()

    def padded(self) -> Self:
        size = padded_size(len(self.expiries), 1, 16)
        expiries, surfaces, forwards = jax.tree.map(
            lambda x: padded(x, size), (self.expiries, self.surfaces, self.forwards)
        )
        return self.replace(
            curve=self.curve.padded(), forward_curve=self.forward_curve and self.forward_curve.padded(),
            expiries=expiries, surfaces=surfaces, forwards=forwards,
        )  # fmt: skip

    def at_fixing(self, index: int) -> Self:
        """The model of one forward alone."""
        expiries, surfaces, forwards = rows_of(
            (self.expiries, self.surfaces, self.forwards), slice(index, index + 1)
        )
        return self.replace(expiries=expiries, surfaces=surfaces, forwards=forwards).padded()

    def nearest(self, fixing: Array) -> Array:
        """The index of the fitted forward that stands in for a fixing at this time."""
        return jnp.argmin(jnp.abs(self.expiries - fixing))

    def forward(self, period: Periods) -> Array:
        """Today's forward rate for a period."""
        found = period.forwards(self.floating_curve)
        if self.forwards is not None:
            quoted = xp.interpolate(period.variance_times(), self.expiries, self.forwards)
            found = xp.where(period.growth == 1, quoted, found)
        return found + self.level_shift

    def local_vol(self, time: Real, rate: Real, expiry: Real) -> Array:
        """The volatility of the forward that fixes at `expiry`. It is normal or lognormal as the
        quotes are. Times are in years, and `time` and `rate` broadcast."""
        surface = self.surfaces.at(self.nearest(jnp.asarray(expiry)))
        t, level = jnp.broadcast_arrays(as_array(time), as_array(rate))
        vols = jax.vmap(lambda s, x: surface.vol(x[None])(s)[0])(t.ravel(), level.ravel())
        return jnp.abs(vols).reshape(t.shape)
