"""Charts of a fit and of its risk. They use no global pyplot state and need no screen."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lvjax.numerics.arrays import Ints
from lvjax.report.panels import Panel, Shown, legend
from lvjax.report.rows import Rows


class Chart(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def fit_chart(own: Sequence[Panel], shown: Shown[Any]) -> Chart:
    """The smiles and the errors, if there are quotes, and then the model's `own` panels."""
    panels = [*((_smiles, _errors) if shown.quotes else ()), *own]
    rows = (len(panels) + 1) // 2
    chart = Chart(figsize=(12, 4.2 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        panel(chart.add_subplot(rows, 2, place), shown)
    return chart


def vega_chart(quotes: Rows, quote_vega: Sequence[float]) -> Chart:
    """A book's risk to each quote, per volatility point, in buckets of expiry and strike."""
    chart = Chart(figsize=(12, 4.5), layout="constrained")
    axes, vegas, place, ticks = chart.add_subplot(), np.asarray(quote_vega) / 100, 0, []
    for label, colour, index in _series(quotes):
        axes.bar(place + np.arange(len(index)), vegas[index], color=colour, label=label)
        ticks += [(place + n, f"{quotes[i]['strike']:.5g}") for n, i in enumerate(index)]
        place += len(index) + 1
    ticks = ticks[:: len(ticks) // 50 + 1]
    axes.set_xticks([at for at, _ in ticks], [text for _, text in ticks], rotation=90, fontsize=8)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(title="Risk to each quote", xlabel="strike", ylabel="value per 0.01 of volatility")
    legend(axes)
    return chart


def history_chart(rows: Rows, names: Sequence[str]) -> Chart:
    """A panel for each of these columns that varies: against the dates, if each row has its own."""
    flat, days = rows.flattened(), [row.get("date") for row in rows]
    dated = all(days) and len(set(days)) == len(days)
    x = np.array(days, "datetime64[D]") if dated else np.arange(1, len(rows) + 1)
    lines = {name: [key for key in flat.names if key.partition(".")[0] == name] for name in names}
    shown = [
        n for n, keys in lines.items() if any(len(set(flat[key].round(12))) > 1 for key in keys)
    ]
    shown = shown or [name for name, keys in lines.items() if keys][:1] or ["objective"]
    chart = Chart(figsize=(12, 3 * ((len(shown) + 1) // 2)), layout="constrained")
    for place, name in enumerate(shown, 1):
        axes, order = chart.add_subplot((len(shown) + 1) // 2, 2, place), np.argsort(x)
        for key in lines.get(name, [name]):
            axes.plot(x[order], flat[key][order], ".-", linewidth=1)
        axes.set(title=name.replace("_", " "), xlabel="" if dated else "job")
        axes.tick_params("x", labelrotation=30 * dated)
    return chart


def bench_chart(rows: Rows) -> Chart:
    """The time of each case once compiled, a bar for each device and precision."""
    labels = [f"{row['case']} x {row['size']:,}".removesuffix(" x 1") for row in rows]
    kinds = [f"{row['device']}, {row['precision']}" for row in rows]
    names, series = list(dict.fromkeys(labels)), list(dict.fromkeys(kinds))
    chart = Chart(figsize=(10, 1.5 + 0.4 * len(names)), layout="constrained")
    axes, height = chart.add_subplot(), 0.8 / len(series)
    for n, kind in enumerate(series):
        chosen = np.flatnonzero(np.array(kinds) == kind)
        places = [names.index(labels[i]) - 0.4 + (n + 0.5) * height for i in chosen]
        axes.barh(places, rows["run"][chosen], height, label=kind)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel="seconds, once compiled", ylim=(len(names) - 0.5, -0.5))
    legend(axes)
    return chart


def _series(quotes: Rows) -> list[tuple[str, tuple[float, float, float, float], Ints]]:
    """A label, a colour and the rows in strike order, for each expiry and underlying."""
    names = [name for name in ("observed", "expiry", "maturity") if name in quotes.names]
    keys = np.array([quotes[name] for name in names]).T
    varying = [n for n in range(len(names)) if np.ptp(keys[:, n])] or [names.index("expiry")]
    distinct, order, series = np.unique(keys, axis=0), np.argsort(quotes["strike"]), []
    for n, key in enumerate(distinct):
        label = ", ".join(f"{names[i]} {key[i]:.3g}" for i in varying)
        colour = colormaps["viridis"](0.85 * n / max(len(distinct) - 1, 1))
        series.append((label, colour, order[(keys[order] == key).all(axis=1)]))
    return series


def _smiles(axes: Axes, shown: Shown[Any]) -> None:
    quotes = shown.quotes
    strike, market, fitted = (quotes[name] for name in ("strike", "market_vol", "fitted_vol"))
    for label, colour, index in _series(quotes):
        index = index[~np.isnan(market[index])]
        axes.plot(strike[index], 100 * market[index], "o", color=colour, markersize=3.5)
        style = "_" if len(index) == 1 else "-"  # one point makes no line
        axes.plot(
            strike[index], 100 * fitted[index], style, color=colour, label=label, markersize=14
        )
    middle = 100 * np.nanmean(market)
    axes.update_datalim([(strike[0], 0.99 * middle), (strike[0], 1.01 * middle)])  # if it is flat
    axes.set(title="Smiles: quotes (dots) and model", xlabel="strike", ylabel="volatility, %")
    axes.locator_params("x", nbins=6)
    legend(axes)


def _errors(axes: Axes, shown: Shown[Any]) -> None:
    quotes = shown.quotes
    strike, market = quotes["strike"], quotes["market"]
    spreads = "bid" in quotes.names
    for _, colour, index in _series(quotes):
        if spreads:
            low, high = ((quotes[side] - market)[index] for side in ("bid", "ask"))
            axes.vlines(strike[index], low, high, color=colour, alpha=0.25, linewidth=4)
        axes.plot(strike[index], (quotes["fitted"] - market)[index], ".", color=colour)
    axes.axhline(0, color="black", linewidth=0.6)
    title = "Price errors" + (" (bars: bid to ask)" if spreads else "")
    axes.set(title=title, xlabel="strike", ylabel="model - market")
    axes.locator_params("x", nbins=6)
