"""What a model's own charts are made with. It does not load matplotlib."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lvjax.report.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M")


class Shown(NamedTuple, Generic[M]):
    """The parts of a fit that its charts show."""

    model: M
    quotes: Rows
    tables: dict[str, Rows]


Panel: TypeAlias = Callable[["Axes", Shown[Any]], None]


def legend(axes: "Axes") -> None:
    """A legend, unless there are too many lines to name."""
    count = len(axes.get_legend_handles_labels()[0])
    if 6 < count <= 20:  # inside, so many would cover the lines
        axes.legend(fontsize=7, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    elif count <= 6:
        axes.legend(fontsize=9, frameon=False)


def surface(
    axes: "Axes", levels: ArrayLike, times: ArrayLike, vols: ArrayLike, title: str, level: str
) -> None:
    """Volatilities shaped (times, levels), as colours."""
    percent = 100 * np.asarray(vols)
    top = np.quantile(percent, 0.99)  # so that one spike does not take the whole scale
    mesh = axes.pcolormesh(levels, times, percent, cmap="magma", shading="auto", vmax=top)
    axes.figure.colorbar(mesh, ax=axes, label="%", extend="max")
    axes.set(title=title, xlabel=level, ylabel="years")
    axes.locator_params("x", nbins=6)  # more would run together, if the levels are rates
