"""Fits a term-structure model's parameters to caps and swaptions together."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from lvjax.calibration.problem import Controls, Market, Outcome, Solution, fitted_model, minimise
from lvjax.market.curve import Curve
from lvjax.market.rates import Convention
from lvjax.models.term_structure import Hjm
from lvjax.numerics.arrays import Floats, is_concrete
from lvjax.numerics.least_squares import at_optimum
from lvjax.numerics.roots import increasing_root
from lvjax.numerics.runtime import kernel
from lvjax.pricing.term_structure import calls

# The range of each fitted parameter, which the optimiser sees through a logistic map. Today's
# variance is not fitted: it only rescales the volatility.
RANGES = {
    "volatility": (0.0, 0.2),
    "mean_reversion": (-0.3, 3.0),
    "decay": (0.0, 10.0),
    "long_run_variance": (0.0, 100.0),
    "variance_reversion": (0.01, 10.0),
    "vol_of_variance": (0.0, 5.0),
    "correlation": (-0.95, 0.95),
}


class Block(NamedTuple):
    """Swaptions or caplets: one row a schedule, padded. `owners` are the quotes they are part of."""

    expiries: Any
    lives: Any
    owners: Any
    real: Any


class Screen(NamedTuple):
    """All the quotes. A strike is `strikes`, plus the forward swap rate where it is `relative`."""

    convention: Convention
    blocks: tuple[Block, ...]
    strikes: Any
    relative: Any
    signs: Any


def _swaps(curve: Curve, screen: Screen, block: Block) -> tuple[Array, ...]:
    """Each schedule's discount factors, accruals, annuity and swap rate, and its strikes."""
    discounts = curve.discount(block.expiries[:, None] + block.lives)
    accruals, first = jnp.diff(block.lives, axis=1, prepend=0.0), curve.discount(block.expiries)
    annuity = (accruals * discounts).sum(axis=1, keepdims=True)
    rate = (first[:, None] - discounts[:, -1:]) / annuity
    strikes = screen.strikes[block.owners] + screen.relative[block.owners] * rate
    return discounts, accruals, annuity, rate, strikes


def _summed(screen: Screen, parts: list[Array]) -> Array:
    total = jnp.zeros(len(screen.strikes))
    for block, part in zip(screen.blocks, parts, strict=True):
        total = total.at[block.owners].add(jnp.where(block.real, part, 0.0))
    return total


@jax.jit
def market_values(curve: Curve, screen: Screen, vols: Array) -> tuple[Array, ...]:
    """Each quote's time value at these volatilities, its intrinsic value, and its strike."""
    parts = []
    for block in screen.blocks:
        _, _, annuity, rate, strikes = _swaps(curve, screen, block)
        outside = screen.convention.time_value(
            rate, strikes, block.expiries[:, None], vols[block.owners]
        )
        gain = jnp.maximum(screen.signs[block.owners] * (rate - strikes), 0.0)
        parts.append((annuity * outside, annuity * gain, strikes, jnp.ones_like(strikes)))
    time_value, intrinsic, strike, count = (
        _summed(screen, list(x)) for x in zip(*parts, strict=True)
    )
    return time_value, intrinsic, strike / count


@jax.jit
def flat_vols(curve: Curve, screen: Screen, time_values: Array) -> Array:
    """The volatilities that give these time values; 0 where there is none."""
    solvable = time_values > 1e-13
    target = jnp.log(jnp.where(solvable, time_values, 1e-4))

    def gap(log_vols: Array) -> Array:
        return jnp.log(market_values(curve, screen, jnp.exp(log_vols))[0] + 1e-300) - target

    guess = jnp.full(len(target), np.log(0.01 if screen.convention.normal else 0.3))
    return jnp.where(solvable, jnp.exp(increasing_root(gap, guess, -15.0, 3.0)), 0.0)


@kernel()
def model_time_values(model: Hjm, screen: Screen) -> Array:
    """Each quote's time value under the model."""
    parts = []
    for block in screen.blocks:
        discounts, accruals, _, _, strikes = _swaps(model.curve, screen, block)
        first = model.curve.discount(block.expiries)[:, None]
        coupons = strikes[:, :, None] * (accruals * discounts / first)[:, None]
        forwards = coupons.at[:, :, -1].add(discounts[:, -1:] / first)
        price = functools.partial(calls, model, by_fft=False)
        value = jax.vmap(price)(block.expiries, block.lives, forwards, jnp.ones_like(strikes))[0]
        parts.append(first * (value - jnp.maximum(forwards.sum(axis=2) - 1, 0.0)))
    return _summed(screen, parts)


@jax.jit
def _weights(curve: Curve, screen: Screen, vols: Array, used: Array) -> Array:
    """One over vega, so that errors are root-mean-square, as a share of the mean volatility.

    Vega is floored at a tenth of its value at the money, or the far wings would decide the fit.
    """
    typical = vols.mean(where=used)
    vols, own, at_the_money = jnp.where(used, vols, typical), [], []
    for block in screen.blocks:
        _, _, annuity, rate, strikes = _swaps(curve, screen, block)
        terms = block.expiries[:, None], vols[block.owners]
        own.append(annuity * screen.convention.vega(rate, strikes, *terms))
        at_the_money.append(annuity * screen.convention.vega(rate, rate, *terms))
    vega = jnp.maximum(_summed(screen, own), 0.1 * _summed(screen, at_the_money))
    return used / (vega * typical * jnp.sqrt(used.sum()))


def _fitted_names(model: Hjm) -> list[str]:
    return [name for name in model.parameter_names if name in RANGES]


def _unpacked(template: Hjm, parameters: Array) -> Hjm:
    names = _fitted_names(template)
    shares = jax.nn.sigmoid(parameters).reshape(len(names), -1)
    return template.replace(
        **{n: RANGES[n][0] + np.ptp(RANGES[n]) * x for n, x in zip(names, shares, strict=True)}
    )


def residuals(parameters: Array, data: tuple[Any, ...]) -> Array:
    """Weighted price errors, then a faint pull to the start for what the quotes leave open."""
    template, screen, vols, weights, start, smoothing = data
    model = _unpacked(template, parameters)
    errors = model_time_values(model, screen) - market_values(model.curve, screen, vols)[0]
    return jnp.append(weights * errors, smoothing * (parameters - start))


class Layout(NamedTuple):
    """The parts of the fit that do not move with the market."""

    template: Hjm
    screen: Screen
    used: Any
    start: Floats
    smoothing: float

    def data(self, market: Market) -> tuple[Any, ...]:
        """What `residuals` takes."""
        # The fit uses the fast method, whatever the job asks for when it prices.
        template = self.template.replace(curve=market.curve, method="auto")
        weights = _weights(market.curve, self.screen, market.vols, self.used)
        return template, self.screen, market.vols, weights, self.start, self.smoothing


def _model_at(layout: Layout, parameters: Array, market: Market, _: None) -> Hjm:
    if not is_concrete(market):
        parameters = at_optimum(residuals, parameters, layout.data(market))
    return _unpacked(layout.template.replace(curve=market.curve), parameters)


def describe(model: Hjm) -> dict[str, Any]:
    """The `parameters` of a result, each with one value a factor."""
    return {name: getattr(model, name) for name in model.parameter_names}


@dataclasses.dataclass(frozen=True)
class TermStructureProblem:
    """A job with quotes. `columns` describe them for the result; `vols` is NaN if set aside."""

    template: Hjm
    screen: Screen
    vols: Floats
    prices: Floats  # as quoted; NaN where a volatility was
    columns: dict[str, Any]
    smoothing: float

    @property
    def market(self) -> Market:
        return Market(np.nan_to_num(self.vols), self.template.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(_model_at, self._layout, solution["factors"]),)

    def solve(self, controls: Controls) -> Outcome:
        start = controls.starting("factors", self._layout.start)
        data = self._layout.data(self.market)
        # Where the quotes need fewer factors, two mean reversions merge. J'J is flat in their gap
        # and the Hessian is not, but under stochastic volatility it takes minutes to compile.
        patience = 50 if self.template.is_gaussian else 100
        search = minimise(
            residuals, start, data, controls, "Factors", 1e-7, polish=2, newton_from=patience
        )
        solution = {"factors": np.asarray(search.best)}
        model = fitted_model(self, solution)
        quoted, intrinsic, strikes = jax.device_get(
            market_values(model.curve, self.screen, self.market.vols)
        )
        fitted = np.asarray(model_time_values(model, self.screen)).clip(0)
        market = np.where(np.isnan(self.prices), quoted + intrinsic, self.prices)
        columns = self.columns | {
            "strike": strikes,
            "market": market,
            "target": market,
            "fitted": fitted + intrinsic,
            "market_vol": self.vols,
            "fitted_vol": np.asarray(flat_vols(model.curve, self.screen, fitted)),
            "used": ~np.isnan(self.vols),
        }
        return Outcome(
            solution, bool(search.converged), int(search.iterations), describe(model), columns
        )

    @functools.cached_property
    def _layout(self) -> Layout:
        shares = np.concatenate([
            (getattr(self.template, name) - RANGES[name][0]) / np.ptp(RANGES[name])
            for name in _fitted_names(self.template)
        ]).clip(1e-4, 1 - 1e-4)  # fmt: skip
        start = np.log(shares / (1 - shares))
        return Layout(self.template, self.screen, ~np.isnan(self.vols), start, self.smoothing)


def _given_at(model: Hjm, market: Market, _: None) -> Hjm:
    return model.replace(volatility=market.vols, curve=market.curve)


@dataclasses.dataclass(frozen=True)
class GivenTermStructureProblem:
    """A job without quotes. Its volatilities are those of the factors."""

    model: Hjm

    @property
    def market(self) -> Market:
        return Market(self.model.volatility, self.model.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(_given_at, self.model),)

    def solve(self, controls: Controls) -> Outcome:
        return Outcome({}, parameters=describe(self.model))


def blocks_for(expiries: Floats, periods: Floats, counts: Any, is_cap: Any) -> tuple[Block, ...]:
    """Group the quotes' swaptions and caplets by schedule: one block of one payment, one of more."""
    schedules: dict[tuple[float, float, int], list[int]] = {}
    for i, (expiry, period, count) in enumerate(zip(expiries, periods, counts, strict=True)):
        for start in expiry + period * np.arange(count if is_cap[i] else 1):
            schedules.setdefault((round(start, 12), period, 1 if is_cap[i] else count), []).append(
                i
            )
    blocks = []
    for single in (True, False):
        if chosen := {key: rows for key, rows in schedules.items() if (key[2] == 1) == single}:
            payments, width = max(key[2] for key in chosen), max(map(len, chosen.values()))
            blocks.append(
                Block(
                    np.array([key[0] for key in chosen]),
                    np.array(
                        [
                            period * np.minimum(np.arange(1, payments + 1), n)
                            for _, period, n in chosen
                        ]
                    ),
                    np.array(
                        [np.pad(rows, (0, width - len(rows)), "edge") for rows in chosen.values()]
                    ),
                    np.array([np.arange(width) < len(rows) for rows in chosen.values()]),
                )
            )
    return tuple(blocks)
