"""Greeks of any product on any model, and their pull-back through the fit to the quotes.

A model needs no code here. Its pricer gives the gradient in every field of the model, and the
`Refit` gives the derivative of those fields in the market.
"""

import operator
from collections.abc import Collection, Sequence
from typing import Any

from lvjax.numerics.arrays import Floats, positions
from lvjax.numerics.devices import map_over_cores
from lvjax.pricing.batch import Batch, Priced, Sensitivities
from lvjax.pricing.book import Estimate, Progress, for_each_batch, gathered
from lvjax.risk.refit import Refit

THROUGH_THE_FIT = ("vega", "rho", "quote_vega", "pillar_rho")
GREEKS = ("delta", "gamma", "vega", "rho", "theta", "quote_vega", "pillar_rho", "parameter_risk")


def book_greeks(
    refit: Refit[Any], batches: Sequence[Batch], wanted: Collection[str], progress: Progress
) -> tuple[list[Priced], dict[str, Estimate]]:
    """What each batch is worth, and the `wanted` Greeks of each product in the book's order.

    `parameter_risk` stands for an entry for each of the model's `parameter_names`.
    """
    model, place, quotes = refit.model, positions(refit.model), len(refit.problem.market.vols)
    gamma, gradient = "gamma" in wanted, not set(wanted) <= {"delta", "gamma"}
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
            vegas, rhos = market[..., :quotes], market[..., quotes:]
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

    # The two are independent, so their kernels compile side by side.
    tasks: list[Any] = [of_trades, *[lambda: refit.jacobian] * refitting]
    found, *_ = map_over_cores(operator.call, tasks)
    parts = [named(own) for own in found]
    greeks = {name: gathered(batches, [part[name] for part in parts]) for name in parts[0]}
    return [own.priced for own in found], greeks
