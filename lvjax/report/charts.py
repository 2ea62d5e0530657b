"""Charts of a fit and of its risk. They use no global pyplot state and need no screen."""

import io
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lvjax.models.bond_local_vol import BondLocalVol
from lvjax.models.forward_local_vol import ForwardLocalVol
from lvjax.models.local_vol import LocalVol
from lvjax.models.term_structure import Hjm
from lvjax.report.rows import Rows

Panel = Callable[[Axes, Any, Rows], None]


class Chart(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def fit_chart(model: Any, quotes: Rows, tables: dict[str, Rows]) -> Chart:
    """The smiles and the errors, if there are quotes, and then the model's own panels."""
    panels: list[tuple[Panel, Rows]] = [(_smiles, quotes), (_errors, quotes)] if quotes else []
    panels += [(p, quotes) for kind in type(model).__mro__ for p in _MODEL_PANELS.get(kind, [])]
    panels += [(p, rows) for name, rows in tables.items() for p in _TABLE_PANELS.get(name, [])]
    rows = (len(panels) + 1) // 2
    chart = Chart(figsize=(12, 4.2 * rows), layout="constrained")
    for place, (panel, data) in enumerate(panels, 1):
        panel(chart.add_subplot(rows, 2, place), model, data)
    return chart


def vega_chart(quotes: Rows, quote_vega: Any) -> Chart:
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
    _legend(axes)
    return chart


def bench_chart(rows: Rows) -> Chart:
    """The time of each case once compiled, a bar for each device and precision."""
    labels = [f"{row['case']} x {row['size']:,}".removesuffix(" x 1") for row in rows]
    kinds = [f"{row['device']}, {row['precision']}" for row in rows]
    names, legend = list(dict.fromkeys(labels)), list(dict.fromkeys(kinds))
    chart = Chart(figsize=(10, 1.5 + 0.4 * len(names)), layout="constrained")
    axes, height = chart.add_subplot(), 0.8 / len(legend)
    for n, kind in enumerate(legend):
        chosen = np.flatnonzero(np.array(kinds) == kind)
        places = [names.index(labels[i]) - 0.4 + (n + 0.5) * height for i in chosen]
        axes.barh(places, rows["run"][chosen], height, label=kind)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel="seconds, once compiled", ylim=(len(names) - 0.5, -0.5))
    _legend(axes)
    return chart


def _series(quotes: Rows) -> list[tuple[str, Any, Any]]:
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


def _legend(axes: Axes) -> None:
    count = len(axes.get_legend_handles_labels()[0])
    if count <= 20:
        axes.legend(fontsize=7 if count > 6 else 9, ncols=1 + count // 8, frameon=False)


def _smiles(axes: Axes, model: Any, quotes: Rows) -> None:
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
    _legend(axes)


def _errors(axes: Axes, model: Any, quotes: Rows) -> None:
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


def _surface(axes: Axes, levels: Any, times: Any, vols: Any, title: str, level: str) -> None:
    percent = 100 * np.asarray(vols)
    top = np.quantile(percent, 0.99)  # so that one spike does not take the whole scale
    mesh = axes.pcolormesh(levels, times, percent, cmap="magma", shading="auto", vmax=top)
    axes.figure.colorbar(mesh, ax=axes, label="%", extend="max")
    axes.set(title=title, xlabel=level, ylabel="years")


def _bond_surface(axes: Axes, model: BondLocalVol, quotes: Rows) -> None:
    expiry = float(quotes["expiry"].max() if quotes else min(1.0, model.bond.schedule[-1] / 2))
    moves = np.log(quotes["strike"] / np.median(quotes["strike"])) if quotes else np.array([0.08])
    reach = max(1.4 * np.abs(moves).max(), 0.01)
    x, times = np.linspace(-reach, reach, 81), np.linspace(0, expiry, 42)[1:-1]
    maturity = float(model.bond.schedule[-1])
    vols = jax.jit(BondLocalVol.local_vol)(model, times[:, None], np.exp(x)[None], expiry, maturity)
    title = f"Local volatility of the {maturity:.3g}-year discount bond"
    _surface(axes, 100 * np.exp(x), times, vols, title, "forward price, % of today's")


def _alphas(axes: Axes, model: BondLocalVol, quotes: Rows) -> None:
    axes.plot(model.bond.payment_times, model.alphas, "o-", color=colormaps["viridis"](0.3))
    top = 1.15 * float(np.max(model.alphas))
    axes.set(title="Alphas", xlabel="maturity of the discount bond, years", ylim=(0, top))


def _spot_surface(axes: Axes, model: LocalVol, quotes: Rows) -> None:
    strikes = quotes["strike"] if quotes else model.spot * np.array([0.7, 1.3])
    levels = np.linspace(0.98 * strikes.min(), 1.02 * strikes.max(), 121)
    times = np.linspace(0, quotes["expiry"].max() if quotes else 1.0, 122)[1:-1]
    vols = jax.jit(type(model).local_vol)(model, times[:, None], levels[None])
    _surface(axes, levels, times, vols, "Local volatility", "spot")


def _forward_surface(axes: Axes, model: ForwardLocalVol, quotes: Rows) -> None:
    expiry, strikes = float(model.expiries[len(model.expiries) // 2]), quotes["strike"]
    rates = np.linspace(strikes.min() - 1e-4, strikes.max() + 1e-4, 81)
    times = np.linspace(quotes["observed"].min() if "observed" in quotes.names else 0, expiry, 41)
    vols = jax.jit(ForwardLocalVol.local_vol)(model, times[:, None], rates[None], expiry)
    _surface(
        axes, rates, times, vols, f"Local volatility of the forward fixing at {expiry:.3g}", "rate"
    )


def _across_forwards(axes: Axes, model: ForwardLocalVol, quotes: Rows) -> None:
    if len(model.expiries) == 1:
        axes.set_axis_off()
        return
    rates = np.linspace(quotes["strike"].min() - 1e-4, quotes["strike"].max() + 1e-4, 81)
    vols = jax.jit(jax.vmap(lambda t: model.local_vol(0.0, rates, t)))(model.expiries)
    _surface(axes, rates, model.expiries, vols, "Today's local volatility, by fixing", "rate")


def _factors(axes: Axes, model: Hjm, quotes: Rows) -> None:
    years = np.linspace(0, quotes["maturity"].max() if quotes else 10.0, 101)
    for n, (vol, reversion) in enumerate(
        zip(model.volatility, model.mean_reversion, strict=True), 1
    ):
        axes.plot(years, 1e4 * vol * np.exp(-reversion * years), label=f"factor {n}")
    axes.set(
        title="Forward-rate volatility", xlabel="years to maturity", ylabel="bp", ylim=(0, None)
    )
    _legend(axes)


def _bond_smile(axes: Axes, model: Any, table: Rows) -> None:
    axes.plot(table["strike"], 100 * table["vol"], label="exact")
    axes.plot(table["strike"], 100 * table["duration_vol"], "--", label="duration formula")
    axes.set(title="The bond's smile", xlabel="clean strike", ylabel="volatility, %")
    _legend(axes)


def _duration_error(axes: Axes, model: Any, table: Rows) -> None:
    axes.plot(table["delta"], table["difference_bp"])
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(title="Duration formula less exact price", xlabel="call delta", ylabel="bp of face")


def _short_rate(axes: Axes, model: Any, table: Rows) -> None:
    dates = (
        table["date"] if table["date"].dtype.kind == "f" else table["date"].astype("datetime64[D]")
    )
    smoothed, band = 100 * table["smoothed"], 196 * table["smoothed_std_error"]
    axes.fill_between(dates, smoothed - band, smoothed + band, alpha=0.25, label="95% band")
    axes.plot(dates, 100 * table["filtered"], color="darkorange", linewidth=0.7, label="filtered")
    axes.plot(dates, smoothed, linewidth=1.0, label="smoothed")
    axes.set(title="Short rate", ylabel="%")
    axes.tick_params(axis="x", labelrotation=30)
    _legend(axes)


def _series_errors(axes: Axes, model: Any, table: Rows) -> None:
    places = np.arange(len(table))
    axes.bar(places, table["rms_error"])
    # A header may be in a script that the font lacks, or hold a dollar sign.
    labels = [
        name.replace("年", "Y").encode("ascii", "replace").decode() for name in table["series"]
    ]
    axes.set_xticks(places, labels, rotation=90, parse_math=False)
    axes.set(title="Root-mean-square error of each series")


_TABLE_PANELS: dict[str, list[Panel]] = {
    "bond_smile": [_bond_smile, _duration_error],
    "rates": [_short_rate],
    "residuals": [_series_errors],
}
_MODEL_PANELS: dict[type, list[Panel]] = {
    Hjm: [_factors],
    BondLocalVol: [_bond_surface, _alphas],
    ForwardLocalVol: [_forward_surface, _across_forwards],
    LocalVol: [_spot_surface],
}
