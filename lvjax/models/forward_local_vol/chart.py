"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.forward_local_vol.model import ForwardLocalVol
from lvjax.numerics.kernels import kernel
from lvjax.report.panels import Shown, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_local_vols = kernel(effort="set-up")(ForwardLocalVol.local_vol)


def _forward_surface(axes: "Axes", shown: Shown[ForwardLocalVol]) -> None:
    model, quotes, _ = shown
    expiry, strikes = float(model.expiries[len(model.expiries) // 2]), quotes["strike"]
    rates = np.linspace(strikes.min() - 1e-4, strikes.max() + 1e-4, 81)
    times = np.linspace(quotes["observed"].min() if "observed" in quotes.names else 0, expiry, 41)
    vols = _local_vols(
        model.at_fixing(len(model.expiries) // 2), times[:, None], rates[None], expiry
    )
    surface(
        axes, rates, times, vols, f"Local volatility of the forward fixing at {expiry:.3g}", "rate"
    )


def _across_forwards(axes: "Axes", shown: Shown[ForwardLocalVol]) -> None:
    model, quotes, _ = shown
    if len(model.expiries) == 1:
        axes.set_axis_off()
        return
    rates = np.linspace(quotes["strike"].min() - 1e-4, quotes["strike"].max() + 1e-4, 81)
    fixings = enumerate(np.asarray(model.expiries))
    vols = [_local_vols(model.at_fixing(j), 0.0, rates, fixing) for j, fixing in fixings]
    surface(axes, rates, model.expiries, vols, "Today's local volatility, by fixing", "rate")


PANELS = (_forward_surface, _across_forwards)
