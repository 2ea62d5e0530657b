"""Greeks of any product on any model, and their pull-back through the fit to the quotes.

A model needs no code here. Its pricer gives the gradient in every field of the model, and the
`Refit` gives the derivative of those fields in the market.
"""

import operator
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from lvjax.market.curve import ParRates
from lvjax.numerics.arrays import Floats, positions
from lvjax.numerics.devices import both
from lvjax.pricing.batch import Batch, Priced, Sensitivities
from lvjax.pricing.book import Estimate, Progress, for_each_batch, gathered
from lvjax.risk.par import zero_rate_slopes
from lvjax.risk.refit import Refit

_TO_CURVES = ("pillar_rho", "par_rho", "forward_pillar_rho", "forward_par_rho")
THROUGH_THE_FIT = ("vega", "rho", "quote_vega", *_TO_CURVES)
GREEKS = ("delta", "gamma", "vega", "rho", "theta", "quote_vega", *_TO_CURVES, "parameter_risk")


def book_greeks(
    refit: Refit[Any],
    batches: Sequence[Batch],
    wanted: Collection[str],
    swaps: Mapping[str, ParRates],
    progress: Progress,
) -> tuple[list[Priced], dict[str, Estimate]]:
    """What each batch is worth, and the `wanted` Greeks of each product in the book's order.

    `parameter_risk` stands for an entry for each of the model's `parameter_names`. `swaps` are
    those that the market's curves were built from.
    """
    model, place, quotes = refit.model, positions(refit.model), len(refit.problem.market.vols)
    gamma, gradient = "gamma" in wanted, not set(wanted) <= {"delta", "gamma"}
    pillars, to_par = len(model.curve.times), None
    if swaps and not {"par_rho", "forward_par_rho"}.isdisjoint(wanted):
        to_par = zero_rate_slopes(refit.problem.market, swaps)
    refitting = not set(wanted).isdisjoint(THROUGH_THE_FIT)

    def of_trades() -> list[Sensitivities]:
        def of_batch(batch: Batch) -> Sensitivities:
            return batch.pricer.sensitivities(model, batch.contracts, gamma, gradient)

        found = for_each_batch(of_batch, batches, "Greeks", progress)
        if refitting:
            progress("Differentiating the fit", 0, None)
        return found

    def named(own: Sensitivities) -> dict[str, Floats]:
        samples = {"delta": own.delta, "gamma": own.gamma}
        if own.gradient is None:
            return {
                name: column
                for name, column in samples.items()
                if name in wanted and column is not None
            }
        samples["theta"] = own.gradient[..., place.now]
        if refitting:
            market = own.gradient @ refit.jacobian
            vegas, rates = market[..., :quotes], market[..., quotes:]
            rhos, forward = np.split(rates, [pillars], axis=-1)
            if forward.size:
                samples["forward_pillar_rho"] = forward
            if to_par is not None:
                parts = np.split(rates @ to_par, [pillars], axis=-1)
                for key, part in zip(("curve", "forward_curve"), parts, strict=True):
                    samples[key.replace("curve", "par_rho")] = part if key in swaps else None
            samples |= {
                "vega": vegas.sum(-1),
                "rho": rhos.sum(-1),
                "quote_vega": vegas,
                "pillar_rho": rhos,
            }
        return {name: x for name, x in samples.items() if name in wanted and x is not None} | {
            name.rpartition(".")[2]: own.gradient[..., operator.attrgetter(name)(place)]
            for name in (model.parameter_names if "parameter_risk" in wanted else ())
        }

    found = both(of_trades, lambda: refit.jacobian)[0] if refitting else of_trades()
    parts = [named(own) for own in found]
    greeks = {name: gathered(batches, [part[name] for part in parts]) for name in parts[0]}
    return [own.priced for own in found], greeks
