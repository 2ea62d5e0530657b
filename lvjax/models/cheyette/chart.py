"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.cheyette.model import Cheyette
from lvjax.report.panels import Shown, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _local_vol(axes: "Axes", shown: Shown[Cheyette]) -> None:
    model = shown.model
    last = float(model.expiries[-1])
    reach = max(2.5 * float(model.local_vol(last, 0.0)) * last**0.5, 1e-3)
    moves, times = np.linspace(-reach, reach, 81), np.linspace(0, last, 122)[1:-1]
    vols = model.local_vol(times[:, None], moves[None])
    title = f"Normal local volatility of the {float(model.benchmark):g}-year zero rate"
    surface(axes, 1e4 * moves, times, vols, title, "move from its forward, bp")


def _term_structure(axes: "Axes", shown: Shown[Cheyette]) -> None:
    model = shown.model
    for n, vols in enumerate(np.transpose(model.volatility)):
        label = f"mean reversion {model.mean_reversion[n]:.3g}"
        axes.stairs(1e4 * vols, np.r_[0, model.expiries], baseline=None, label=label)
    top = 1.15e4 * float(np.max(model.volatility))
    axes.set(title="Each factor's volatility", xlabel="years", ylabel="bp", ylim=(0, top))
    axes.legend(frameon=False)


PANELS = (_local_vol, _term_structure)
