"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.term_structure.model import Hjm
from lvjax.report.panels import Shown, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _factors(axes: "Axes", shown: Shown[Hjm]) -> None:
    model, quotes, _ = shown
    years = np.linspace(0, quotes["maturity"].max() if quotes else 10.0, 101)
    for n, (vol, reversion) in enumerate(
        zip(model.volatility, model.mean_reversion, strict=True), 1
    ):
        axes.plot(years, 1e4 * vol * np.exp(-reversion * years), label=f"factor {n}")
    axes.set(
        title="Forward-rate volatility", xlabel="years to maturity", ylabel="bp", ylim=(0, None)
    )
    legend(axes)


PANELS = (_factors,)
