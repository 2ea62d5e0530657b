"""`forward-local-vol` from caplets seen today and on past dates."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lvjax.calibration import forward_surfaces as surfaces
from lvjax.calibration.problem import Controls, Market, Outcome, Solution, fitted_model
from lvjax.errors import InputError
from lvjax.market.arbitrage import strike_arbitrage
from lvjax.market.curve import Curve
from lvjax.market.quotes import Quotes
from lvjax.market.rates import forward_rate
from lvjax.models.forward_local_vol import ForwardLocalVol
from lvjax.numerics.arrays import Floats, is_concrete


def describe(model: ForwardLocalVol) -> dict[str, Any]:
    """The `parameters` of a result: the volatility at each knot."""
    s = jax.device_get(model.surfaces)
    return {
        "expiries": model.expiries,
        "convention": "normal" if s.form == "normal" else "black",
        "shift": s.shift,
        "rate_knots": np.exp(s.rate_knots) - s.shift if s.form == "lognormal" else s.rate_knots,
        "time_knots": s.time_knots,
        "local_vols": s.values if s.form == "published" else np.exp(s.values),
    }


def _model_at(
    template: ForwardLocalVol,
    layout: surfaces.Layout,
    caplets: surfaces.Caplets,
    index: Any,
    parameters: Floats,
    market: Market,
    _: None,
) -> ForwardLocalVol:
    moved = None
    if not is_concrete(market):
        moved = caplets._replace(vols=market.vols[index])
        if template.forwards is None and template.forward_curve is None:
            today = forward_rate(market.curve, caplets.expiries[:, None], template.accrual)
            moved = moved._replace(forwards=jnp.broadcast_to(today, caplets.forwards.shape))
    fitted = surfaces.surfaces_at(layout, jnp.asarray(parameters), moved)
    return template.replace(curve=market.curve, surfaces=fitted)


@dataclasses.dataclass(frozen=True)
class CapletProblem:
    """Caplet quotes. A price in the quotes' units is `scale` times E[max(sign (L - K), 0)]."""

    quotes: Quotes
    observed: Floats
    forward: Floats
    forwards_given: bool
    scale: Floats
    accrual: float
    curve: Curve
    forward_curve: Curve | None
    choices: surfaces.Choices

    @property
    def market(self) -> Market:
        return Market(np.nan_to_num(self._vols), self.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        caplets = self._caplets
        forwards = caplets.forwards[:, -1] if self.forwards_given else None
        template = ForwardLocalVol(
            self.curve, caplets.expiries, self._layout.surfaces, forwards, self.forward_curve,
            self.accrual,
        )  # fmt: skip
        parts = template, self._layout, caplets, self._index[0], solution["surfaces"]
        return (Partial(_model_at, *parts),)

    def solve(self, controls: Controls) -> Outcome:
        q, used, (index, real) = self.quotes, ~np.isnan(self._vols), self._index
        parameters, converged, iterations, values = surfaces.fit(
            self._layout, self._caplets, controls
        )
        solution = {"surfaces": parameters}
        model, time_values = fitted_model(self, solution), np.zeros(len(used))
        time_values[index[real]] = values[real].clip(0)
        if (aside := np.flatnonzero(~used)).size:
            given = (x[aside] for x in (q.expiry, self.observed, self.forward, q.strike))
            time_values[aside] = np.asarray(_time_values(model, *given)).clip(0)
        columns = {
            "row": q.rows,
            "observed": self.observed,
            "expiry": q.expiry,
            "strike": q.strike,
            "market": self._prices,
            "target": self._prices,
            "fitted": self.scale * (time_values + self._intrinsic),
            "market_vol": self._vols,
            "fitted_vol": self.choices.convention.vol(time_values, *self._terms),
            "used": used,
        } | ({} if np.isnan(q.bid).all() else {"bid": q.bid, "ask": q.ask})
        return Outcome(
            solution, bool(converged.all()), int(iterations.max()), describe(model), columns,
            warnings=(*self._warnings(), *surfaces.cautions(self._layout, self._caplets)),
        )  # fmt: skip

    @property
    def _terms(self) -> tuple[Floats, Floats, Floats]:
        return self.forward, self.quotes.strike, self.quotes.expiry - self.observed

    @property
    def _intrinsic(self) -> Floats:
        return np.maximum(self.quotes.sign * (self.forward - self.quotes.strike), 0)

    @functools.cached_property
    def _vols(self) -> Floats:
        q = self.quotes
        implied = self.choices.convention.vol(q.value / self.scale - self._intrinsic, *self._terms)
        vols = np.where(q.in_vol, q.value, implied)
        return np.where((vols > 0) & (q.bid != 0), vols, np.nan)

    @functools.cached_property
    def _prices(self) -> Floats:
        q = self.quotes
        values = self.choices.convention.price(*self._terms, np.nan_to_num(self._vols), q.sign)
        return np.where(q.in_vol, self.scale * np.asarray(values), q.value)

    @functools.cached_property
    def _index(self) -> tuple[Any, Any]:
        """The used quotes' indices, shaped (forwards, dates, strikes), and which are real."""
        q, used = self.quotes, ~np.isnan(self._vols)
        if not used.any():
            raise InputError(
                f"{next(self._warnings())} No usable quote is left. Check notional and accrual."
            )
        order = np.argsort(q.strike, kind="stable")
        order = order[used[order]]
        groups = [
            [rows[self.observed[rows] == day] for day in np.unique(self.observed[rows])]
            for rows in (order[q.expiry[order] == expiry] for expiry in np.unique(q.expiry[used]))
        ]
        shape = len(groups), max(map(len, groups)), max(len(day) for days in groups for day in days)
        index, real = np.zeros(shape, int), np.zeros(shape, bool)
        for j, days in enumerate(groups):
            index[j] = days[0][0]
            for d, day in enumerate(days, shape[1] - len(days)):  # the latest date comes last
                index[j, d], real[j, d, : len(day)] = (
                    np.pad(day, (0, shape[2] - len(day)), "edge"),
                    True,
                )
        return index, real

    @functools.cached_property
    def _caplets(self) -> surfaces.Caplets:
        q, (index, real), convention = self.quotes, self._index, self.choices.convention
        (forward, strike, life), vols = (x[index] for x in self._terms), self._vols[index]
        # Prices count as they are quoted, as in the paper; volatilities count as volatilities.
        typical = np.asarray(convention.vega(forward, forward, life, vols)) * vols * real
        level = typical.sum(axis=(1, 2), keepdims=True) / real.sum(axis=(1, 2), keepdims=True)
        by_vol = q.in_vol[index] & (not self.choices.published)
        weights = real / np.where(by_vol, 1.0, level)
        first = index[:, :, 0]
        return surfaces.Caplets(
            q.expiry[first[:, -1]],
            self.observed[first],
            self.forward[first],
            strike,
            vols,
            weights,
            by_vol,
        )

    @functools.cached_property
    def _layout(self) -> surfaces.Layout:
        return surfaces.lay_out(self._caplets, self.choices)

    def _warnings(self) -> Iterator[str]:
        q = self.quotes
        for i in np.flatnonzero(np.isnan(self._vols)):
            bound = f"its intrinsic value of {self.scale[i] * self._intrinsic[i]:.6g}"
            reason = (
                "it has no bid"
                if q.bid[i] == 0
                else f"no volatility gives {q.value[i]:.6g}, against {bound}"
            )
            yield f"{q.source}, {q.name(i)} is set aside: {reason}."
        puts = self._prices / self.scale - (q.sign > 0) * (self.forward - q.strike)
        index, real = self._index
        for rows, kept in zip(
            index.reshape(-1, index.shape[2]), real.reshape(-1, index.shape[2]), strict=True
        ):
            if kept.any():
                distinct = rows[kept][np.unique(q.strike[rows[kept]], return_index=True)[1]]
                yield from strike_arbitrage(q, distinct, puts, 1e-10)


@jax.jit
def _time_values(model: ForwardLocalVol, *terms: Floats) -> Any:
    def one(expiry: Any, observed: Any, forward: Any, strike: Any) -> Any:
        caplet = surfaces.Caplets(
            expiry, observed[None], forward[None], strike[None, None], None, None, None
        )
        return surfaces.time_values(model.surfaces.at(model.nearest(expiry)), caplet)[0, 0]

    return jax.vmap(one)(*terms)
