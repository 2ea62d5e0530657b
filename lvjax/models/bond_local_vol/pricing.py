"""Options on the future, the coupon bond and discount bonds, under `BondLocalVol`.

A price is two stages. The set-up turns the model into a `Simulation`, in NumPy; the engine's
kernels run it. A gradient goes back through the same two.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.engines import diffusion, staged
from lvjax.engines.condensing import condense
from lvjax.engines.local_paths import Basket
from lvjax.engines.monte_carlo import Payoffs, Simulation, forward_and_deviation, option_values
from lvjax.errors import RowError
from lvjax.market.bond import SAME_TIME
from lvjax.market.products import Product
from lvjax.models.bond_local_vol.model import BondLocalVol, Underlying
from lvjax.models.bond_local_vol.xi import GivenXi
from lvjax.numerics import xp
from lvjax.numerics.arrays import Floats, Real, flatten, is_concrete, padded, positions, rows_of
from lvjax.numerics.devices import map_over_cores
from lvjax.numerics.draws import REPLICATES, Sampling, make_draws, replicate_numbers
from lvjax.numerics.kernels import kernel
from lvjax.numerics.polynomial import Polynomial
from lvjax.pricing.batch import (
    Batch,
    Contracts,
    Note,
    Priced,
    Pricer,
    Sensitivities,
    concrete,
    groups,
    last_day,
    require_products,
    stack,
    times_key,
)
from lvjax.pricing.book import estimate
from lvjax.pricing.compiled import Compiled
from lvjax.pricing.extrapolation import extrapolation
from lvjax.pricing.terms import barriers_of, gamma_step, pde_terms

# Gamma is a second difference of prices on the same paths, over this share of a deviation. The
# wider step is for barriers and float32, which are noisier. It biases a plain gamma by about 0.3%.
_FINE_STEP, _WIDE_STEP = 0.01, 2**0.5 / 8
# Under a sharp smile a few paths rule the fine difference. If its standard error is over this share of
# it, the wider step is taken instead, narrowed for more paths so that its bias falls with the noise.
_NOISY = 0.01


def batches(model: BondLocalVol, products: Sequence[Product]) -> Iterator[Batch]:
    """One simulation for each underlying and expiry."""
    require_products(products, "bond-local-vol", ("option", "bond-option", "zero-bond-option"))
    for row, product in enumerate(products):
        if reason := _refusal(model, product):
            raise RowError(row, reason)
    for rows, part in groups(products, lambda row: times_key(products[row]), staged.ROOM):
        # Under futures-style margining, early exercise is worth nothing.
        early = part[0].exercise == "american" and not (model.future and model.future.margined)
        yield Batch(rows, stack(part), American() if early else Simulated(), _notes, separable=True)


def _refusal(model: BondLocalVol, product: Product) -> str | None:
    on_future = product.name == "option" and model.future is not None
    if product.exercise == "american" and (product.has_barrier or not on_future):
        return "American exercise is priced only on the future, with no barrier. Make it european."
    model = model.serving(product.expiry)
    expiry, matures = concrete(last_day(product)), concrete(model.bond.schedule[-1])
    if expiry is None or product.name == "zero-bond-option":
        return None
    if matures is not None and expiry >= matures - SAME_TIME:
        return f"expiry {expiry:g} is not before the bond's maturity, {matures:g}. Shorten it."
    delivery = concrete(model.future.delivery) if model.future else None
    if product.name == "option" and delivery is not None and expiry > delivery + SAME_TIME:
        return f"expiry {expiry:g} is after the future's delivery, {delivery:g}. Use a bond-option."
    return None


def discount_factor(model: BondLocalVol, quoted: Array | bool, time: Real) -> Array:
    """The value now of a premium or rebate due at `time`; 1 under futures-style margining."""
    margined = quoted & (model.future is not None and model.future.margined)
    return xp.where(margined, 1.0, model.curve.forward_discount(model.now, time))


class SetUp(NamedTuple):
    """Options that share an expiry and an underlying, ready to simulate."""

    simulation: Simulation[Basket]
    scale: Array  # from the simulation's values to today's
    base_terms: Array  # of the underlying; the fit needs their derivatives too


@dataclasses.dataclass(frozen=True)
class Options:
    """`contracts` on a model, and the way there and back between the two."""

    model: BondLocalVol
    contracts: Contracts

    def underlying(self) -> Underlying:
        """What they are written on."""
        return _underlying(self.model, self.contracts, *self._kind())

    def set_up(self, table: Polynomial | None = None) -> SetUp:
        """The first stage. A `table` of local volatility that is given is not made again."""
        found = _set_up(self.model, self.contracts, *self._kind(), table)
        paths, payoffs = found.simulation
        payoffs = payoffs if self.contracts.knock else payoffs._replace(barriers=None)
        return found._replace(simulation=Simulation(paths, payoffs))

    def pulled_back(
        self,
        simulation: Simulation[Basket] | None = None,
        scale: Floats | None = None,
        base_terms: Floats | None = None,
    ) -> Floats:
        """Rows of gradients in the parts of a full-sized set-up, as gradients in the flattened model."""
        gradients = SetUp._make((simulation, scale, base_terms))
        contracts = jax.tree.map(lambda x: padded(x, staged.ROOM), self.contracts)
        contracts = dataclasses.replace(contracts, product="option", knock="out", american=False)
        shape = _set_up(self.model, contracts, *self._kind())
        shape = shape._replace(
            simulation=staged.at_full_size(shape.simulation, self.model.sampling)
        )
        count = len(jax.tree.leaves(gradients)[0])

        def filled(given: Floats | None, like: object) -> object:
            zeros = jax.tree.map(lambda x: np.zeros((count, *np.shape(x))), like)
            return zeros if given is None else given

        rows = jax.tree.map(filled, gradients, shape, is_leaf=lambda x: x is None)
        blocks = np.arange(count + -count % REPLICATES).clip(max=count - 1).reshape(-1, REPLICATES)
        model, (quoted, maturity, alone) = self.model.padded(), self._kind()
        parts = [
            flatten(_pull_back(model, contracts, quoted, maturity, alone, rows_of(rows, b)), 1)
            for b in blocks
        ]
        return self.model.folded(np.concatenate(parts)[:count])

    def _kind(self) -> tuple[bool, Real, bool]:
        zero = self.contracts.product == "zero-bond-option"
        alone = zero and (
            not self.model.shares_one_shock or not is_concrete((self.model, self.contracts))
        )
        return (
            self.contracts.product == "option",
            self.contracts.maturity[0] if zero else -1.0,
            alone,
        )


def _underlying(
    model: BondLocalVol, c: Contracts, quoted: Array | bool, maturity: Real, alone: bool
) -> Underlying:
    found = model.serving(c.expiry[0]).underlying(c.start[0], quoted, maturity)
    return found.principal() if alone else found


def _set_up(
    model: BondLocalVol, c: Contracts, quoted: Array | bool, maturity: Real, alone: bool,
    table: Polynomial | None = None,
) -> SetUp:  # fmt: skip
    own, expiry = _underlying(model, c, quoted, maturity, alone), c.expiry[0]
    terms = own.level, own.factor, own.accrued, model.now, model.sampling.steps
    barriers = barriers_of(c, *terms, lambda time: discount_factor(model, quoted, time))
    payoffs = Payoffs(c.strike * own.factor + own.accrued, c.sign, barriers)
    scale = discount_factor(model, quoted, c.start[0]) / own.factor
    basket = model.basket(own, expiry, table)
    if model.sampling.condensed and not alone:
        basket = condense(basket).basket
    return SetUp(Simulation(basket, payoffs), scale, model.base_terms(own))


@kernel("alone", effort="set-up", per_core=True, together=True)
def _pull_back(
    model: BondLocalVol,
    contracts: Contracts,
    quoted: Array | bool,
    maturity: Real,
    alone: bool,
    rows: SetUp,
) -> BondLocalVol:
    def full_sized(moved: BondLocalVol) -> SetUp:
        found = _set_up(moved, contracts, quoted, maturity, alone)
        return found._replace(simulation=staged.at_full_size(found.simulation, model.sampling))

    pull = jax.vjp(full_sized, jax.tree.map(lambda x: x.astype(float), model))[1]
    gradients: BondLocalVol = jax.vmap(pull)(rows)[0]
    return gradients


class Simulated:
    """The `Pricer` for European options."""

    def priced(self, model: BondLocalVol, contracts: Contracts) -> Priced:
        simulation, scale, _ = Options(model, contracts).set_up()
        if is_concrete((simulation, scale)):
            return Priced(scale * staged.values(simulation, model.sampling), {})
        (basket, payoffs), sampling = simulation, model.sampling
        draws = make_draws(
            sampling,
            jnp.asarray(replicate_numbers(sampling.seed)),
            steps=sampling.steps - 1,
            factors=1 if basket.mixing is None else basket.mixing.shape[1],
            width=max(len(basket.amounts), len(contracts), 8),
        )
        return Priced(scale * option_values(basket, payoffs, draws), {})

    def sensitivities(
        self, model: BondLocalVol, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        def one(row: int) -> tuple[Floats, Floats, Floats | None]:
            options = Options(model, rows_of(contracts, slice(row, row + 1)))
            simulation, scale, _ = options.set_up()
            values, slopes = staged.gradients(simulation, model.sampling, np.full(1, scale))
            pulled = options.pulled_back(slopes, np.asarray(values / scale))
            return values, pulled, _gamma(options, simulation.paths) if gamma else None

        found = list(map_over_cores(one, range(len(contracts))))
        values, slopes, gammas = jax.tree.map(lambda *x: np.stack(x, axis=1), *found)
        return Sensitivities(
            Priced(values, {}), slopes[..., positions(model).level_shift], gammas, slopes
        )


def _gamma(options: Options, basket: Basket) -> Floats:
    model, c = options.model, options.contracts

    def shifted(shift: Real) -> Options:
        return Options(model.replace(level_shift=model.level_shift + shift), c)

    def values(shift: float) -> Floats:
        simulation, scale, _ = shifted(shift).set_up(basket.table)
        return np.asarray(scale * staged.values(simulation, model.sampling)[:, 0])

    forward, here = options.underlying().forward, values(0.0)
    deviation = forward * forward_and_deviation(basket)[1]
    slope = abs(shifted(1e-3).underlying().forward - forward) / 1e-3

    def over(share: float) -> Floats:
        step = min(
            float(gamma_step(c, forward, share * deviation) / (slope + 1e-12)),
            0.1 * float(options.underlying().level),
        )
        if step < 1e-9:
            return np.zeros(REPLICATES)
        return np.asarray((values(step) - 2 * here + values(-step)) / step**2)

    if c.knock or model.sampling.precision != "float64":
        return over(_WIDE_STEP)
    gamma, error = estimate(fine := over(_FINE_STEP))
    if error <= _NOISY * abs(gamma):
        return fine
    return over(_WIDE_STEP * min(Sampling.paths / model.sampling.total_paths, 1.0) ** 0.25)


@kernel()
def _early_exercise(model: BondLocalVol, contracts: Contracts, replicates: Array) -> Priced:
    """What to add to the European value of an option that is `held`; of another, its whole value."""
    expiry = contracts.expiry[0]
    future = model.underlying(expiry)
    process = diffusion.Diffusion(
        future.forward,
        jnp.asarray(model.now),
        model.projection(future, expiry),
        jnp.zeros_like,
        model.curve.log_discount,
        # The volatility jumps at each expiry but the last. A date of 0 is passed over.
        jnp.where(model.expiries < model.expiries[-1], model.expiries, 0.0)[:-1],
        flat=False,
    )
    american, european = (
        diffusion.option_values(
            process, pde_terms(contracts), nodes=400, steps=200, american=early
        ).value
        for early in (True, False)
    )
    intrinsic = contracts.sign * (future.forward - contracts.strike)
    held = american > intrinsic + 1e-9
    return Priced(jnp.where(held, american - european, intrinsic)[None], {"held": held})


class American:
    """The `Pricer` that adds the early-exercise premium, by PDE, to the simulated European value."""

    _premium = Compiled(_early_exercise, (1, 8))

    def priced(self, model: BondLocalVol, contracts: Contracts) -> Priced:
        added, extras = self._premium.priced(model, contracts)
        return Priced(
            added + extras["held"][None] * Simulated().priced(model, contracts).values, {}
        )

    def sensitivities(
        self, model: BondLocalVol, contracts: Contracts, gamma: bool, gradient: bool
    ) -> Sensitivities:
        parts: tuple[Pricer[BondLocalVol], ...] = self._premium, Simulated()
        added, european = map_over_cores(
            lambda pricer: pricer.sensitivities(model, contracts, gamma, True),
            parts,
        )
        held = added.priced.extras["held"]
        added = added._replace(priced=Priced(added.priced.values, {}))
        total: Sensitivities = jax.tree.map(
            lambda a, b: a + (held[:, None] * b.T).T, added, european
        )
        return total


def _notes(model: BondLocalVol, contracts: Contracts, _: Priced) -> Iterator[Note]:
    if isinstance(model.xi, GivenXi):
        return
    own, smiles = Options(model, contracts).underlying(), model.xi.smiles
    moneyness = np.log(np.maximum(contracts.strike, 1e-100) / own.forward)
    if (
        contracts.product == "zero-bond-option"
    ):  # restated as the coupon bond's move that reaches it
        bond = model.underlying(contracts.expiry[0], False)
        moneyness *= model.exposure(bond, model.base_loadings(bond))[0] / (
            model.base_loadings(own)[-1] + 1e-100
        )
    for expiry, k in zip(np.asarray(contracts.expiry), moneyness, strict=True):
        yield extrapolation(expiry, k, smiles.expiries, smiles.edges, smiles.deviations)
