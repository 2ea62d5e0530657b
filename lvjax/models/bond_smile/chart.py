"""The model's own charts."""

from typing import TYPE_CHECKING

from lvjax.models.bond_smile.model import BondSmile
from lvjax.report.panels import Shown, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bond_smile(axes: "Axes", shown: Shown[BondSmile]) -> None:
    table = shown.tables["bond_smile"]
    axes.plot(table["strike"], 100 * table["vol"], label="exact")
    axes.plot(table["strike"], 100 * table["duration_vol"], "--", label="duration formula")
    axes.set(title="The bond's smile", xlabel="clean strike", ylabel="volatility, %")
    legend(axes)


def _duration_error(axes: "Axes", shown: Shown[BondSmile]) -> None:
    table = shown.tables["bond_smile"]
    axes.plot(table["delta"], table["difference_bp"])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(title="Duration formula less exact price", xlabel="call delta", ylabel="bp of face")


PANELS = (_bond_smile, _duration_error)
