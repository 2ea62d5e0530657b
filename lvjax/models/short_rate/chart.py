"""The model's own charts."""

from typing import TYPE_CHECKING

import numpy as np

from lvjax.models.short_rate.model import ShortRate
from lvjax.report.panels import Shown, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _short_rate(axes: "Axes", shown: Shown[ShortRate]) -> None:
    table = shown.tables["rates"]
    dates = (
        table["date"] if table["date"].dtype.kind == "f" else table["date"].astype("datetime64[D]")
    )
    smoothed, band = 100 * table["smoothed"], 196 * table["smoothed_std_error"]
    axes.fill_between(dates, smoothed - band, smoothed + band, alpha=0.25, label="95% band")
    axes.plot(dates, 100 * table["filtered"], color="darkorange", linewidth=0.7, label="filtered")
    axes.plot(dates, smoothed, linewidth=1.0, label="smoothed")
    axes.set(title="Short rate", ylabel="%")
    axes.tick_params(axis="x", labelrotation=30)
    legend(axes)


def _series_errors(axes: "Axes", shown: Shown[ShortRate]) -> None:
    table = shown.tables["residuals"]
    places = np.arange(len(table))
    axes.bar(places, table["rms_error"])
    # A header may be in a script that the font lacks, or hold a dollar sign.
    labels = [
        name.replace("年", "Y").encode("ascii", "replace").decode() for name in table["series"]
    ]
    axes.set_xticks(places, labels, rotation=90, parse_math=False)
    axes.set(title="Root-mean-square error of each series")


PANELS = (_short_rate, _series_errors)
