"""`bond-smile`: fits the yield's smile, and sets the bond's exact smile beside the duration formula."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.calibration import smile
from lvjax.calibration.problem import (
    Columns,
    Controls,
    Market,
    Outcome,
    Response,
    Solution,
    quote_columns,
)
from lvjax.errors import InputError
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.bond import Bond
from lvjax.market.curve import Curve
from lvjax.market.quotes import OptionMarket
from lvjax.market.rates import BLACK, Convention
from lvjax.models.bond_smile.model import BondSmile
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, normal_cdf
from lvjax.numerics.kernels import kernel

_TABLE_ROWS = 41


def curve_yield(bond: Bond, curve: Curve, expiry: Real) -> Array:
    """The yield of the forward price that the curve gives."""
    return bond.yield_to_maturity(bond.dirty_forward(curve, expiry) - bond.interest(expiry), expiry)


@kernel(effort="set-up")
def _yield_slopes(bond: Bond, curve: Curve, expiry: float) -> Array:
    slopes: Curve = jax.grad(curve_yield, 1)(bond, curve, expiry)
    return jnp.asarray(slopes.zero_rates)


@dataclasses.dataclass(frozen=True)
class SmileSolution(Solution):
    """The order of the yield's smile, and the parameters of `SmileProblem`."""

    orders: Floats
    smile: Floats


@dataclasses.dataclass(frozen=True)
class BondSmileProblem:
    """`options` are on the yield plus `shift`; normal quotes get a shift that is far out of reach."""

    bond: Bond
    curve: Curve
    options: OptionMarket
    shift: float
    yield_given: bool
    convexity: bool
    order: int | None
    solution_type = SmileSolution

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.curve)

    def model(self, solution: SmileSolution) -> BondSmile:
        smiles, forward = (
            self._smiles.smiles(solution.orders, solution.smile),
            self.options.forward[0],
        )
        return BondSmile(
            self.curve, self.bond, smiles, forward - self.shift, self.shift, self.convexity
        )

    def response(self, solution: SmileSolution, market: Market) -> Response:
        forward, by_inputs = self.options.forward[:1], np.zeros((1, market.inputs))
        if not self.yield_given:
            curve, expiry = market.curve.padded(), self.options.expiries[0]
            forward = np.full(1, float(curve_yield(self.bond, curve, expiry)) + self.shift)
            by_inputs += np.asarray(
                _yield_slopes(self.bond.padded(), curve, expiry)
            ) @ market.by_rates(len(curve.times))
        by_vols, by_forward = self._smiles.response(
            solution.orders, solution.smile, market.vols, forward
        )
        shape = by_vols @ market.by_vols() + by_forward @ by_inputs
        fields = smile.field_slopes(shape, by_inputs / forward, "smiles")
        return Response(fields | {"forward_yield": by_inputs}, {"smile": shape})

    def solve(self, controls: Controls) -> Outcome[SmileSolution]:
        o, (orders, search) = self.options, self._smiles.solve(controls.progress)
        solution = SmileSolution(orders, np.asarray(search.best))
        model = self.model(solution)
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
        written: Columns = {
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
                *self._smiles.warnings(model.smiles),
            ),
            {"bond_smile": dict(table), "bond_quotes": written},
        )

    @functools.cached_property
    def _smiles(self) -> smile.SmileProblem:
        return smile.SmileProblem(self.options, self.order)

    @property
    def _normal(self) -> bool:
        return bool(self.options.quotes.kind[0] == "normal_vol")

    def _own_vols(self, time_values: Floats, strikes: Floats) -> Floats:
        o = self.options
        return Convention(self._normal).vol(time_values, o.forward[0], strikes, o.expiries[0])

    def _comparison(self, model: BondSmile) -> tuple[dict[str, Floats], float, float]:
        """The bond's smile over three deviations either side, exactly and by the duration formula."""
        expiry, quoted = self.options.expiries[0], model.quoted()
        with np.errstate(all="ignore"):
            forward, adjustment = model.forward_and_adjustment(quoted)
        if not np.isfinite(adjustment):
            raise InputError(
                "No shift of the yields gives the bond's forward price. Check the volatilities."
            )
        moves = quoted.deviation(quoted.forward) * np.linspace(3, -3, _TABLE_ROWS)
        roots, price = quoted.forward * xp.exp(moves), model.price_of(adjustment)
        strikes, slopes = price(roots, 0), price(roots, 1)
        exact = quoted.options_on(price, forward, roots, xp.where(strikes >= forward, 1.0, -1.0))
        of_yield = quoted.option(roots, xp.where(roots >= quoted.forward, 1.0, -1.0))
        vols = BLACK.vol(np.asarray(exact), np.asarray(forward), np.asarray(strikes), expiry)
        yield_vols = self._own_vols(np.asarray(of_yield), np.asarray(roots))
        by_duration = -slopes / strikes * yield_vols * (1.0 if self._normal else roots)
        deviations = vols * expiry**0.5
        table = {
            "strike": strikes,
            "yield": roots - self.shift + adjustment,
            "delta": normal_cdf(xp.log(forward / strikes) / deviations + deviations / 2),
            "yield_vol": yield_vols,
            "vol": vols,
            "duration_vol": by_duration,
            "difference_bp": 100
            * (BLACK.time_value(forward, strikes, expiry, by_duration) - exact),
        }
        return {name: np.asarray(x) for name, x in table.items()}, float(forward), float(adjustment)
