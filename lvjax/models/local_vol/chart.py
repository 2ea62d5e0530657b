"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.local_vol.model import LocalVol
from lvjax.numerics.kernels import kernel
from lvjax.report.panels import Shown, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_local_vols = kernel(effort="set-up")(LocalVol.local_vol)


def _spot_surface(axes: "Axes", shown: Shown[LocalVol]) -> None:
    model, quotes, _ = shown
    strikes = quotes["strike"] if quotes else model.spot * np.array([0.7, 1.3])
    levels = np.linspace(0.98 * strikes.min(), 1.02 * strikes.max(), 121)
    times = np.linspace(0, quotes["expiry"].max() if quotes else 1.0, 122)[1:-1]
    vols = _local_vols(model.padded(), times[:, None], levels[None])
    surface(axes, levels, times, vols, "Local volatility", "spot")


PANELS = (_spot_surface,)
