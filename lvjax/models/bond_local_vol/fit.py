"""The main job: smiles from the quotes, xi from the smiles, and alphas by Monte Carlo."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from lvjax.calibration import smile
from lvjax.calibration.problem import (
    Controls,
    Market,
    Outcome,
    Response,
    Solution,
    parameters_of,
    quote_columns,
)
from lvjax.calibration.search import minimise
from lvjax.engines import staged
from lvjax.market.arbitrage import find_arbitrage
from lvjax.market.products import Option
from lvjax.market.quotes import OptionMarket
from lvjax.market.smile import Smiles, SviSmiles
from lvjax.models.bond_local_vol import pricing
from lvjax.models.bond_local_vol.alphas import FIRM_SMOOTHING, AlphaProblem, with_alphas
from lvjax.models.bond_local_vol.model import BondLocalVol
from lvjax.models.bond_local_vol.pricing import Options
from lvjax.models.bond_local_vol.vol_table import discount_bond_vols
from lvjax.models.bond_local_vol.xi import DupireXi, PublishedXi
from lvjax.numerics.arrays import Floats, positions
from lvjax.numerics.devices import both, compiling_ahead, for_small_work
from lvjax.numerics.least_squares import Tolerance
from lvjax.pricing import book
from lvjax.pricing.batch import Batch, Priced, stack

# The alphas only correct what xi already does, so their response to the quotes is small, and more
# paths than this would cost minutes to refine it.
_MOST_REFIT_PATHS = 1 << 16
# A misfit of 2% in the simulated local volatility costs about 0.3% of an at-the-money price, and the fit
# would bend the alphas to make up for it. Past a close one the polynomial gets more terms. For the default
# smile that is half of what a quote is trusted to. The paper's has spikes that no degree follows so closely.
_CLOSE_MISFIT = {SviSmiles: 0.0025, Smiles: 0.02}
_POOR_MISFIT, _HIGH_DEGREE = 0.03, 24
# A search that has stalled is held to this share of a typical price: less than its sampling error.
_ROUGH_RESOLUTION = 1e-4
# Alphas that are almost free never stop gaining a little. They stop once 50 iterations gain this share.
_LEAST_GAIN = 5e-3


@dataclasses.dataclass(frozen=True)
class BondSolution(Solution):
    """The fitted smiles and alphas."""

    orders: Floats  # of each expiry's smile
    smile: Floats  # the parameters of `SmileProblem`
    alphas: Floats  # the parameters of `AlphaProblem`
    degree: int  # of the simulation's polynomials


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
    solution_type = BondSolution

    @property
    def market(self) -> Market:
        return Market(self.options.quoted_vols, self.template.curve)

    def model(self, solution: BondSolution) -> BondLocalVol:
        return with_alphas(self._unit(solution, self.market)[0], solution.alphas)

    def solve(self, controls: Controls) -> Outcome[BondSolution]:
        early = staged.rehearsals(self.template.sampling, slopes=not self.alphas_given)
        with compiling_ahead(*early * self.template.shares_one_shock):
            return self._solve(controls)

    def _solve(self, controls: Controls) -> Outcome[BondSolution]:
        with for_small_work():
            orders, shaped = self.smiles.solve(controls.progress)
        start = usual = np.log(self.template.alphas)
        if not self.alphas_given:
            usual = np.r_[usual, np.zeros(0 if self.published else len(orders))]
            start = controls.starting("alphas", usual)
        for degree in (self.template.sampling.degree, _HIGH_DEGREE):
            solution = BondSolution(orders, np.asarray(shaped.best), start, degree)
            unit, smiles, _ = self._unit(solution, self.market)
            alphas = self._alphas(unit, smiles, usual)  # the same objective from any start
            if self.degree_given or all(x < _CLOSE_MISFIT[type(smiles)] for x in alphas.misfits()):
                break
        search = shaped
        if not self.alphas_given:
            resolution = 1e-6 if unit.sampling.precision == "float64" else 2e-5
            tolerance = Tolerance(resolution, _LEAST_GAIN * self._is_loose)
            search = minimise(
                alphas.model_at, start, controls, "Alphas", tolerance, _ROUGH_RESOLUTION
            )
            solution = dataclasses.replace(solution, alphas=np.asarray(search.best))
        o, model, target = (
            self.options,
            with_alphas(unit, solution.alphas),
            self.smiles.prices(smiles),
        )
        repriced, bond_vols = both(
            lambda: list(self._repriced(model, controls)), lambda: discount_bond_vols(model)
        )
        fitted, fresh = repriced
        misses = (fresh.value + o.premium - target)[o.used]
        diagnostics: dict[str, object] = {
            "paths": model.sampling.total_paths,
            "fresh_max_error": np.abs(misses).max(),
            "fresh_objective": 0.5 * misses @ misses,
            "fresh_max_std_error": fresh.std_error.max(),
        }
        if not self.alphas_given:
            from_market = fitted.value + o.premium - o.price
            diagnostics |= self._identification(
                alphas.singular_values(solution.alphas), from_market
            )
        return Outcome(
            solution,
            bool(shaped.converged and search.converged),
            int(search.iterations),
            parameters_of(model)
            | {
                "payment_times": model.bond.payment_times,
                "smiles": self.smiles.describe(smiles, orders),
            },
            quote_columns(o, target, fitted.value) | {"std_error": fitted.std_error},
            diagnostics | {"degree": degree},
            (
                *o.warnings,
                *find_arbitrage(o),
                *self.smiles.warnings(smiles),
                *self._warnings(alphas.misfits(), degree),
            ),
            {"discount_bond_vols": bond_vols},
        )

    def response(self, solution: BondSolution, market: Market) -> Response:
        """Stage by stage: the forwards and base volatilities, the smiles, and then the alphas."""
        unit, smiles, terms = self._unit(solution, market)
        model = with_alphas(unit, solution.alphas)
        # The derivatives of the log of each of `base_terms`, shaped (expiries, inputs).
        rates = np.asarray(positions(model).curve.zero_rates, int)
        options = (Options(model, stack([Option("call", t, 1.0)])) for t in self.options.expiries)
        slopes = np.stack(
            [
                one.pulled_back(base_terms=np.eye(3))[:, rates] @ market.by_rates()
                for one in options
            ],
            axis=1,
        )
        forwards, vols, shares = slopes / terms[..., None]
        with for_small_work():
            by_vols, by_forwards = self.smiles.response(
                solution.orders, solution.smile, market.vols, terms[0]
            )
        shapes = by_vols @ market.by_vols() + (by_forwards * terms[0]) @ forwards
        fields, scales = (
            smile.field_slopes(shapes, forwards, "xi.smiles"),
            np.asarray(model.scales)[:, None],
        )
        if not self.published:
            fields["xi.risky_share"] = (terms[2, -1] < 1) * terms[2, -1] * shares[-1]
            fields["xi.base_volatility"], fields["scales"] = (
                terms[1, -1] * vols[-1],
                scales * (vols[-1] - vols),
            )
        if self.alphas_given:
            return Response(fields, {"smile": shapes})
        lighter = dataclasses.replace(
            unit.sampling, paths=min(unit.sampling.paths, _MOST_REFIT_PATHS)
        )
        alphas = self._alphas(unit.replace(sampling=lighter), smiles, solution.alphas)
        change = alphas.response(Response(fields, {}).matrix(model, market), forwards)
        fields["alphas"] = np.asarray(model.alphas)[:, None] * change[: len(model.alphas)]
        if not self.published:
            fields["scales"] += scales * change[len(model.alphas) :]
        return Response(fields, {"smile": shapes, "alphas": change})

    def _unit(self, solution: BondSolution, market: Market) -> tuple[BondLocalVol, Smiles, Floats]:
        """The model with alphas of 1 and the scales that should then match each expiry's level; its
        smiles; and its `base_terms`, shaped (3, expiries)."""
        model = self.template.replace(curve=market.curve)
        if not self.degree_given:
            model = model.replace(
                sampling=dataclasses.replace(model.sampling, degree=solution.degree)
            )
        terms = np.transpose([model.base_terms(model.underlying(t)) for t in self.options.expiries])
        forwards, vols, shares = terms
        smiles = self.smiles.smiles(
            solution.orders, solution.smile, self.smiles.slices(market.vols, forwards)
        )
        if self.published:
            return model.replace(xi=PublishedXi(smiles)), smiles, terms
        xi = DupireXi(smiles, model.mean_reversion, min(shares[-1], 1.0), vols[-1])
        return model.replace(xi=xi, scales=vols[-1] / vols), smiles, terms

    def _alphas(self, unit: BondLocalVol, smiles: Smiles, start: Floats) -> AlphaProblem:
        strikes = self.smiles.strikes(smiles)
        return AlphaProblem(
            unit, smiles, strikes, start, self.smoothing, self.smiles.forwards.mean()
        )

    def _repriced(self, model: BondLocalVol, controls: Controls) -> Iterator[book.Estimate]:
        """The quotes' European prices in their own units, as `lvjax.price` would give them; and
        then again, on paths that the fit never saw."""
        o, q = self.options, self.options.quotes
        # The simulation keeps put-call parity exactly, so each strike is priced once.
        outside = np.where(q.strike >= o.forward, 1.0, -1.0)
        terms, place = np.unique(np.c_[q.expiry, q.strike, outside], axis=0, return_inverse=True)
        options = [Option("call" if sign > 0 else "put", t, k) for t, k, sign in terms]
        batches, intrinsic = (
            list(pricing.batches(model, options)),
            np.maximum(o.sign * (o.forward - q.strike), 0),
        )

        def on_both(batch: Batch) -> list[Priced]:
            simulation, scale, _ = Options(model, batch.contracts).set_up()
            return [
                Priced(scale * staged.values(simulation, model.sampling, fresh), {})
                for fresh in (False, True)
            ]

        for priced in zip(
            *book.for_each_batch(on_both, batches, "Pricing", controls.progress), strict=True
        ):
            value, error = (x[place.ravel()] / self.discount for x in book.prices(batches, priced))
            yield book.Estimate(o.scale * (value + intrinsic), o.scale * error)

    @property
    def _is_loose(self) -> bool:
        return self.smoothing <= FIRM_SMOOTHING and not self.alphas_given

    def _warnings(self, misfit: Iterable[float], degree: int) -> list[str]:
        loose = (
            f"With a smoothing of {self.smoothing:g} the alphas are almost free, and many fit as well. "
            "Do not rely on quote_vega, or on discount-bond prices."
        )
        remedy = (
            "Raise settings.degree" if degree < _HIGH_DEGREE else "Set a low settings.smile_order"
        )
        return [loose] * self._is_loose + [
            f"Up to expiry {expiry:.4g} the local volatility bends too sharply for the simulation, "
            f"which follows it only within {error:.1%}. That can distort the alphas. {remedy}."
            for expiry, error in zip(self.options.expiries, misfit, strict=True)
            if error > _POOR_MISFIT
        ]

    def _identification(self, singular: Floats, misses: Floats) -> dict[str, object]:
        """Count the directions in which a unit move of the log alphas would show in the prices.

        It shows if it moves them by more than their distance from the market, and by more than
        1% of what the strongest direction does.
        """
        noise = float(np.linalg.norm(misses[self.options.used]))
        seen = singular > max(noise, 0.01 * singular[0])
        return {"identified_alphas": int(seen.sum()), "singular_values": singular}
