"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.bond_local_vol.model import BondLocalVol
from lvjax.report.panels import Shown, surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bond_surface(axes: "Axes", shown: Shown[BondLocalVol]) -> None:
    model, quotes, _ = shown
    expiry = float(quotes["expiry"].max() if quotes else min(1.0, model.bond.schedule[-1] / 2))
    moves = np.log(quotes["strike"] / np.median(quotes["strike"])) if quotes else np.array([0.08])
    reach = max(1.4 * np.abs(moves).max(), 0.01)
    x, times = np.linspace(-reach, reach, 81), np.linspace(0, expiry, 42)[1:-1]
    maturity = float(model.bond.schedule[-1])
    vols = model.local_vols(times, np.tile(x, (len(times), 1)), expiry, maturity)
    title = f"Local volatility of the {maturity:.3g}-year discount bond"
    surface(axes, 100 * np.exp(x), times, vols, title, "forward price, % of today's")


def _alphas(axes: "Axes", shown: Shown[BondLocalVol]) -> None:
    model = shown.model
    axes.plot(model.bond.payment_times, model.alphas, "o-")
    top = 1.15 * float(np.max(model.alphas))
    axes.set(title="Alphas", xlabel="maturity of the discount bond, years", ylim=(0, top))


PANELS = (_bond_surface, _alphas)
