"""The main job: smiles from the quotes, xi from the smiles, and alphas by Monte Carlo."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from lvjax.calibration import smile
from lvjax.calibration.problem import (
    Columns,
    Controls,
    Market,
    Outcome,
    Solution,
    fitted_model,
    minimise,
    quote_columns,
)
from lvjax.engines.local_paths import Basket
from lvjax.engines.lognormal import lognormal_value
from lvjax.engines.monte_carlo import option_values
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.products import Option
from lvjax.market.quotes import OptionMarket, black_vols
from lvjax.market.smile import JetTable, Smiles
from lvjax.models.bond_local_vol import BondLocalVol
from lvjax.models.xi import DupireXi, PublishedXi
from lvjax.numerics.arrays import Floats, Real, is_concrete, pytree, static
from lvjax.numerics.draws import Draws, replicate_numbers
from lvjax.numerics.least_squares import at_optimum
from lvjax.numerics.runtime import kernel
from lvjax.pricing import book
from lvjax.pricing.bond_local_vol import draws_for

# The alphas only correct what xi already does, so their response to the quotes is small, and more
# paths than this would cost minutes to refine it.
_MOST_REFIT_PATHS = 1 << 16
# A misfit of 2% in the simulated local volatility costs about 0.3% of an at-the-money price, and
# the fit would bend the alphas to make up for it. Above that the polynomial gets more terms.
_CLOSE_MISFIT, _POOR_MISFIT, _HIGH_DEGREE = 0.02, 0.03, 24
# A search that has stalled is held to this share of a typical price: less than its sampling error.
_ROUGH_RESOLUTION = 1e-4


@pytree
class Layout:
    """The parts of the fit that do not move with the market. Quotes are one row an expiry."""

    template: BondLocalVol
    smile_data: smile.SmileData
    index: Array
    strikes: Array
    normal: Array | None
    price_weights: Array
    smoothing: Array
    published: bool = static()
    alphas_given: bool = static()


class AlphaData(NamedTuple):
    """What the alphas are fitted to. All but the last two have the expiries on the first axis."""

    baskets: Basket  # loadings at alphas of 1
    strikes: Array
    signs: Array
    targets: Array
    weights: Array
    smoothing: Array
    draws: Draws


def _smile_data(layout: Layout, market: Market) -> smile.SmileData:
    model, data = layout.template.replace(curve=market.curve), layout.smile_data
    forwards = jax.vmap(lambda t: model.underlying("option", t).forward)(data.expiries)[:, None]
    vols = black_vols(
        market.vols[layout.index], layout.normal, forwards, layout.strikes, data.expiries[:, None]
    )
    return data.at(jnp.log(layout.strikes / forwards), jnp.log(vols))


def _unit_model(layout: Layout, market: Market, smiles: Smiles) -> BondLocalVol:
    """The model with alphas of 1, and the scales that should then match each expiry's level."""
    model = layout.template.replace(curve=market.curve)
    if layout.published:
        return model.replace(xi=PublishedXi(smiles, JetTable.of(smiles)))

    def base(expiry: Array) -> tuple[Array, Array]:
        bonds = model.underlying("option", expiry)
        loading, betas = model.exposure(bonds, model.base_loadings(bonds))
        gearing = bonds.values.sum() / (bonds.values.sum() - bonds.accrued)
        return loading * gearing, gearing * bonds.values.sum() / (bonds.values @ betas**2)

    vols, shares = jax.vmap(base)(smiles.expiries)
    xi = DupireXi(
        smiles, JetTable.of(smiles), model.mean_reversion, jnp.minimum(shares[-1], 1.0), vols[-1]
    )
    return model.replace(xi=xi, scales=vols[-1] / vols)


@jax.jit
def _typical_deviation(smiles: Smiles) -> Array:
    """vol * sqrt(expiry) at the quoted strike nearest the money, averaged over the expiries."""
    nearest = jnp.clip(0.0, smiles.edges[:, 0], smiles.edges[:, 1])
    return jnp.sqrt(jax.vmap(Smiles.total_variance)(smiles, nearest)).mean()


def _alpha_data(layout: Layout, model: BondLocalVol, smiles: Smiles) -> AlphaData:
    def one(curve: Smiles, strikes: Array, weights: Array) -> tuple[Any, ...]:
        bonds = model.underlying("option", curve.expiries)
        signs = jnp.where(strikes >= bonds.forward, 1.0, -1.0)
        deviations = jnp.sqrt(curve.total_variance(jnp.log(strikes / bonds.forward)))
        targets = lognormal_value(bonds.forward, strikes, deviations, signs) * bonds.factor
        basket = model.basket(bonds, curve.expiries)
        basket = basket._replace(loadings=model.base_loadings(bonds))
        return (
            basket,
            strikes * bonds.factor + bonds.accrued,
            signs,
            targets,
            weights / bonds.factor,
        )

    replicates = jnp.asarray(replicate_numbers(model.sampling.seed))
    draws = draws_for(model, replicates, len(model.alphas), layout.strikes.shape[1]).kept()
    parts = jax.vmap(one)(smiles, layout.strikes, layout.price_weights / _typical_deviation(smiles))
    return AlphaData._make((*parts, layout.smoothing, draws))


@jax.jit
def _split(parameters: Array, unit: BondLocalVol) -> BondLocalVol:
    alphas, scales = jnp.split(jnp.exp(parameters), [len(unit.alphas)])
    return unit.replace(alphas=alphas, scales=unit.scales * (scales if scales.size else 1.0))


def alpha_residuals(parameters: Array, data: AlphaData) -> Array:
    """Weighted price errors, then the pull of the log alphas toward their mean.

    The parameters are the log alphas and, unless the variant is the published one, a log scale
    for each expiry. The scales are held to a mean of zero, since the alphas carry the level.
    """
    count, bonds = data.baskets.loadings.shape
    log_alphas, log_scales = parameters[:bonds], parameters[bonds:]
    loadings = data.baskets.loadings * jnp.exp(log_alphas)[None]
    if log_scales.size:
        loadings *= jnp.exp(log_scales)[:, None]
    prices = lax.map(
        lambda one: option_values(one[0], one[1], one[2], data.draws).mean(axis=0),
        (data.baskets._replace(loadings=loadings), data.strikes, data.signs),
    )
    pull = data.smoothing * (log_alphas - log_alphas.mean()) / bonds**0.5
    errors = data.weights * (prices - data.targets)
    return jnp.concatenate([errors.ravel(), pull, log_scales.sum(keepdims=True) / count])


@kernel()
def _shaped(layout: Layout, market: Market, smile_parameters: Array) -> tuple[Smiles, BondLocalVol]:
    smiles = smile.unpack(smile_parameters, _smile_data(layout, market))
    return smiles, _unit_model(layout, market, smiles)


@kernel()
def _prepare(layout: Layout, smiles: Smiles, unit: BondLocalVol, parameters: Any) -> AlphaData:
    """The data of the fit. `parameters` only set the range over which xi is tabulated."""
    data = _alpha_data(layout, _split(parameters, unit), smiles)
    loadings = data.baskets.loadings * unit.scales[:, None]
    return data._replace(baskets=data.baskets._replace(loadings=loadings))


def _smiles_at(layout: Layout, parameters: Array, market: Market, _: None) -> Array:
    if is_concrete(market):  # nothing is being differentiated
        return parameters
    return at_optimum(smile.residuals, parameters, _smile_data(layout, market))


def _model_at(layout: Layout, parameters: Array, market: Market, smile_parameters: Array) -> Any:
    smiles, unit = _shaped(layout, market, smile_parameters)
    if not (layout.alphas_given or is_concrete(market)):
        paths = min(unit.sampling.paths, _MOST_REFIT_PATHS)
        lighter = unit.replace(sampling=dataclasses.replace(unit.sampling, paths=paths))
        data = _prepare(layout, smiles, lighter, parameters)
        parameters = at_optimum(alpha_residuals, parameters, data, forward=True)
    return _split(parameters, unit)


@dataclasses.dataclass(frozen=True)
class BondProblem:
    """A `bond-local-vol` job with quotes. Given smiles or alphas are kept rather than fitted."""

    template: BondLocalVol
    options: OptionMarket
    smiles: smile.SmileProblem
    discount: Floats  # what the pricer applies at each quote's expiry
    published: bool
    smoothing: float
    alphas_given: bool
    degree_given: bool

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.template.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        layout = self._layout(solution)
        return (
            Partial(_smiles_at, layout, solution["smile"]),
            Partial(_model_at, layout, solution["alphas"]),
        )

    def solve(self, controls: Controls) -> Outcome:
        orders, shaped = self.smiles.solve(controls.progress)
        alphas = np.log(self.template.alphas)
        if not self.alphas_given:
            scales = np.zeros(0 if self.published else len(orders))
            alphas = controls.starting("alphas", np.r_[alphas, scales])
        solution = {"orders": orders, "smile": np.asarray(shaped.best), "alphas": alphas}
        for degree in (self.template.sampling.degree, _HIGH_DEGREE):
            solution["degree"] = np.full(1, float(degree))
            layout = self._layout(solution)
            smiles, unit = _shaped(layout, self.market, shaped.best)
            data = _prepare(layout, smiles, unit, alphas)
            misfit = np.sqrt(np.mean(np.square(np.asarray(data.baskets.table.misfit)), axis=1))
            if self.degree_given or misfit.max() < _CLOSE_MISFIT:
                break
        search = shaped
        if not self.alphas_given:
            fine = 1e-6 if self.template.sampling.precision == "float64" else 2e-5
            search = minimise(
                alpha_residuals, alphas, data, controls, "Alphas", fine, rough=_ROUGH_RESOLUTION
            )
            solution["alphas"] = np.asarray(search.best)
        model, smiles = fitted_model(self, solution), jax.device_get(smiles)
        columns, diagnostics = self._reprice(model, self.smiles.prices(smiles), controls)
        if not self.alphas_given:
            weight = layout.price_weights.max() / float(_typical_deviation(smiles))
            diagnostics |= self._identification(np.asarray(search.curvature), weight, columns)
        return Outcome(
            solution,
            bool(shaped.converged and search.converged),
            int(search.iterations),
            describe(model) | {"smiles": smile.describe(smiles, orders)},
            columns,
            diagnostics | {"degree": degree},
            (
                *self.options.warnings,
                *find_arbitrage(self.options),
                *smile.cautions(shaped.best, layout.smile_data),
                *self._cautions(misfit, degree),
            ),
        )

    def _cautions(self, misfit: Floats, degree: int) -> list[str]:
        remedy = "Raise settings.degree" if degree < _HIGH_DEGREE else "Lower settings.smile_order"
        return [
            f"Up to expiry {expiry:.4g} the local volatility bends too sharply for the simulation, "
            f"which follows it only within {error:.1%}. That can distort the alphas. {remedy}."
            for expiry, error in zip(self.options.expiries, misfit, strict=True)
            if error > _POOR_MISFIT
        ]

    def _layout(self, solution: Solution) -> Layout:
        o, data, template = self.options, self.smiles.data(solution["orders"]), self.template
        if not self.degree_given:
            sampling = dataclasses.replace(template.sampling, degree=int(solution["degree"][0]))
            template = template.replace(sampling=sampling)
        index, real = o.by_expiry()
        # Price errors are root-mean-square, as a share of a typical at-the-money price.
        typical = 0.4 * o.forward[index[:, 0]].mean()  # per unit of deviation
        normal = (o.quotes.kind == "normal_vol")[index]
        arrays: tuple[Any, Any, Any, Any, Any] = (
            index,
            o.quotes.strike[index],
            normal if normal.any() else None,
            real / (typical * real.sum() ** 0.5),
            np.float64(self.smoothing),
        )
        return Layout(template, data, *arrays, self.published, self.alphas_given)

    def _reprice(
        self, model: BondLocalVol, target: Floats, controls: Controls
    ) -> tuple[Columns, dict[str, Any]]:
        """Price the quotes as `lvjax.price` would, and again on paths that the fit never saw."""
        o, q = self.options, self.options.quotes
        products = [
            Option("call" if sign > 0 else "put", expiry, strike)
            for sign, expiry, strike in zip(o.sign, q.expiry, q.strike, strict=True)
        ]
        batches, to_quoted = book.plan(model, products), o.scale / self.discount
        fresh_paths = replicate_numbers(model.sampling.seed, fresh=True)
        fitted, fresh = (
            book.value_batches(model, chosen, controls.progress)
            for chosen in (batches, [batch._replace(replicates=fresh_paths) for batch in batches])
        )
        columns = quote_columns(o, target, fitted.value * to_quoted)
        columns["std_error"] = fitted.std_error * to_quoted
        misses = (fresh.value * to_quoted + o.premium - target)[o.used]
        return columns, {
            "paths": model.sampling.total_paths,
            "fresh_max_error": np.abs(misses).max(),
            "fresh_objective": 0.5 * misses @ misses,
            "fresh_max_std_error": (fresh.std_error * to_quoted).max(),
        }

    def _identification(self, curvature: Floats, weight: Real, columns: Any) -> dict[str, Any]:
        """Count the directions in which a unit move of the log alphas would show in the prices.

        It shows if it moves them by more than their distance from the market, and by more than
        1% of what the strongest direction does.
        """
        bonds = len(self.template.alphas)
        pull = self.smoothing**2 * (np.eye(bonds) - 1 / bonds) / bonds
        eigenvalues = np.linalg.eigvalsh(curvature[:bonds, :bonds] - pull)[::-1]
        singular = np.sqrt(eigenvalues.clip(0)) / weight
        noise = np.linalg.norm((columns["fitted"] - columns["market"])[self.options.used])
        seen = singular > max(noise, 0.01 * singular[0])
        return {"identified_alphas": int(seen.sum()), "singular_values": singular}


def _given_at(model: BondLocalVol, market: Market, _: None) -> BondLocalVol:
    return model.replace(volatility=market.vols[0], curve=market.curve)


@dataclasses.dataclass(frozen=True)
class GivenBondProblem:
    """A `bond-local-vol` job without quotes: xi and the alphas are as given."""

    model: BondLocalVol

    @property
    def market(self) -> Market:
        return Market(np.array([self.model.volatility]), self.model.curve)

    def stages(self, solution: Solution) -> tuple[Partial, ...]:
        return (Partial(_given_at, self.model),)

    def solve(self, controls: Controls) -> Outcome:
        return Outcome({}, parameters=describe(self.model))


def describe(model: BondLocalVol) -> dict[str, Any]:
    """The `parameters` of a result."""
    named = {name: getattr(model, name) for name in model.parameter_names}
    return named | {"payment_times": model.bond.payment_times}
