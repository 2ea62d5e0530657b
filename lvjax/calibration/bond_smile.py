"""`bond-smile`: fits the yield's smile, and sets the bond's exact smile beside the duration formula."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from lvjax.calibration import smile
from lvjax.calibration.problem import (
    Columns,
    Controls,
    Market,
    Outcome,
    Solution,
    fitted_model,
    quote_columns,
)
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.market.quotes import OptionMarket, black_vols
from lvjax.market.rates import BLACK, Convention
from lvjax.models.bond_smile import BondSmile
from lvjax.numerics.arrays import Floats, Real, is_concrete, normal_cdf, pytree, static
from lvjax.numerics.least_squares import at_optimum

_TABLE_ROWS = 41


@jax.jit
def curve_yield(bond: Bond, curve: Curve, expiry: float) -> Array:
    """The yield of the forward price that the curve gives."""
    return bond.yield_to_maturity(bond.forward_price(curve, expiry), expiry)


@pytree
class Layout:
    """The parts of the fit that do not move with the market. `strikes` include the shift."""

    bond: Bond
    smile_data: smile.SmileData
    index: Any
    strikes: Any
    forward_yield: Real
    shift: Real
    normal: bool = static()
    yield_given: bool = static()
    convexity: bool = static()


def _model_at(layout: Layout, parameters: Array, market: Market, _: None) -> BondSmile:
    data, forward = layout.smile_data, layout.forward_yield
    if not is_concrete(market):
        if not layout.yield_given:
            forward = curve_yield(layout.bond, market.curve, data.expiries[0])
        shifted = jnp.asarray(forward + layout.shift)
        normal = jnp.asarray(True) if layout.normal else None
        vols = black_vols(
            market.vols[layout.index], normal, shifted, layout.strikes, data.expiries[0]
        )
        data = data.at(jnp.log(layout.strikes / shifted), jnp.log(vols))
        parameters = at_optimum(smile.residuals, parameters, data)
    smiles = jax.jit(smile.unpack)(parameters, data)
    return BondSmile(market.curve, layout.bond, smiles, forward, layout.shift, layout.convexity)


@dataclasses.dataclass(frozen=True)
class BondSmileProblem:
    """`options` are on the yield plus `shift`; normal quotes get a shift that is far out of reach."""

    bond: Bond
    curve: Curve
    options: OptionMarket
    shift: float
    yield_given: bool
    convexity: bool
    order: int

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        o = self.options
        index = o.by_expiry()[0]
        layout = Layout(
            self.bond,
            self._smiles.data(solution["orders"]),
            index,
            o.quotes.strike[index],
            o.forward[0] - self.shift,
            self.shift,
            self._normal,
            self.yield_given,
            self.convexity,
        )
        return (Partial(_model_at, layout, solution["smile"]),)

    def solve(self, controls: Controls) -> Outcome:
        o, (orders, search) = self.options, self._smiles.solve(controls.progress)
        solution = {"orders": orders, "smile": np.asarray(search.best)}
        model = fitted_model(self, solution)
        fitted = self._smiles.prices(model.smiles)
        columns = quote_columns(o, fitted, fitted) | {"strike": o.quotes.strike - self.shift}
        columns |= {"market_vol": np.where(o.used, o.quoted_vols, np.nan)}
        columns |= {
            "fitted_vol": self._own_vols(
                fitted - np.maximum(o.sign * (o.forward - o.quotes.strike), 0), o.quotes.strike
            )
        }
        table, forward, adjustment = self._comparison(model)
        parameters = {
            "forward_price": forward,
            "forward_yield": model.forward_yield,
            "convexity_adjustment": adjustment,
        }
        written = {
            "expiry": np.full(_TABLE_ROWS, o.expiries[0]),
            "strike": table["strike"],
            "vol": table["vol"],
        }
        widest = np.abs(table["difference_bp"]).argmax()
        return Outcome(
            solution,
            bool(search.converged),
            int(search.iterations),
            parameters,
            columns,
            {
                "widest_difference_bp": table["difference_bp"][widest],
                "at_strike": table["strike"][widest],
            },
            (
                *o.warnings,
                *find_arbitrage(o, self.shift),
                *smile.cautions(search.best, self._smiles.data(orders)),
            ),
            {"bond_smile": table, "bond_quotes": written},
        )

    @property
    def _smiles(self) -> smile.SmileProblem:
        return smile.SmileProblem(self.options, self.order)

    @property
    def _normal(self) -> bool:
        return bool(self.options.quotes.kind[0] == "normal_vol")

    def _own_vols(self, time_values: Floats, strikes: Floats) -> Floats:
        o = self.options
        return Convention(self._normal).vol(time_values, o.forward[0], strikes, o.expiries[0])

    def _comparison(self, model: BondSmile) -> tuple[Columns, float, float]:
        """The bond's smile over three deviations either side, exactly and by the duration formula."""
        found, expiry, black = (
            jax.device_get(_by_strike(model)),
            self.options.expiries[0],
            BLACK,
        )
        forward, strikes, roots = found["forward"], found["strike"], found["root"]
        vols = black.vol(found["price"], forward, strikes, expiry)
        yield_vols = self._own_vols(found["yield_option"], roots)
        by_duration = found["duration"] * yield_vols * (1.0 if self._normal else roots)
        deviations = vols * expiry**0.5
        table = {
            "strike": strikes,
            "yield": roots - self.shift + found["adjustment"],
            "delta": np.asarray(
                normal_cdf(np.log(forward / strikes) / deviations + deviations / 2)
            ),
            "yield_vol": yield_vols,
            "vol": vols,
            "duration_vol": by_duration,
            "difference_bp": 100
            * (
                np.asarray(black.time_value(forward, strikes, expiry, by_duration)) - found["price"]
            ),
        }
        return table, forward, found["adjustment"]


@jax.jit
def _by_strike(model: BondSmile) -> dict[str, Array]:
    quoted, (forward, adjustment) = model.quoted(), model.forward_and_adjustment()
    roots = quoted.forward * jnp.exp(
        quoted.deviation(quoted.forward) * np.linspace(3, -3, _TABLE_ROWS)
    )
    price_of = model.price_of(adjustment)
    strikes, slopes = jax.jvp(price_of, (roots,), (jnp.ones_like(roots),))
    return {
        "forward": forward,
        "adjustment": adjustment,
        "root": roots,
        "strike": strikes,
        "duration": -slopes / strikes,
        "price": quoted.options_on(price_of, roots, jnp.where(strikes >= forward, 1.0, -1.0)),
        "yield_option": quoted.option(roots, jnp.where(roots >= quoted.forward, 1.0, -1.0)),
    }
