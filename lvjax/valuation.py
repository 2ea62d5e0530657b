"""Valuing a book on a fit: prices with standard errors, warnings and Greeks."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lvjax.errors import InputError
from lvjax.fit import Fit
from lvjax.io.reader import conventions_of
from lvjax.io.saved import plain
from lvjax.io.trades import Trades, read_trades
from lvjax.market.products import Product
from lvjax.numerics.runtime import choose_device, stopwatch
from lvjax.pricing import book
from lvjax.pricing.batch import TradeError
from lvjax.pricing.book import Estimate, Progress, silent
from lvjax.report.rows import Rows
from lvjax.risk.greeks import SCALAR_GREEKS, book_greeks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREEKS = (*SCALAR_GREEKS, "quote_vega", "pillar_rho")


@dataclasses.dataclass(frozen=True)
class Valuation:
    """The rows of a book, and their `total`.

    Each column is also an attribute: `valuation.delta` is an array with a row for each trade, or
    that trade's own value if a single product was given.
    """

    trades: Rows
    total: dict[str, Any]
    warnings: list[str]
    seconds: dict[str, float]
    device: str
    _fit: Fit = dataclasses.field(repr=False)
    _single: bool = dataclasses.field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self.trades.names:
            raise AttributeError(name)
        return self.trades[name][0] if self._single else self.trades[name]

    def to_dict(self) -> dict[str, Any]:
        """The document that `lvjax price --json` prints."""
        keys = ("device", "seconds", "warnings", "trades", "total")
        pillars = {"pillars": self._fit.model.curve.times} if "rho" in self.total else {}
        return dict(plain({key: getattr(self, key) for key in keys} | pillars))

    def to_dataframe(self) -> Any:
        """The trades as a pandas DataFrame."""
        return self.trades.to_dataframe()

    def plot(self) -> "Figure":
        """The book's `quote_vega`, in buckets of expiry and strike."""
        from lvjax.report.charts import vega_chart

        if "quote_vega" not in self.total or not self._fit.quotes:
            raise InputError("The chart shows quote_vega. Ask for Greeks, on a job with quotes.")
        return vega_chart(self._fit.quotes, self.total["quote_vega"])

    def _repr_html_(self) -> str:
        return Rows([*self.trades, {"id": "total", **self.total}])._repr_html_()


def value(fit: Fit, trades: Any, *, device: str = "auto", progress: Progress = silent) -> Valuation:
    """Price a product, a list of products, or a table of trades in a file or in memory."""
    return _valuation(fit, trades, False, device, progress)


def greeks(
    fit: Fit, trades: Any, *, device: str = "auto", progress: Progress = silent
) -> Valuation:
    """As `value`, with the Greeks and the risk to each quote, pillar and parameter."""
    return _valuation(fit, trades, True, device, progress)


def _valuation(fit: Fit, source: Any, risk: bool, device: str, progress: Progress) -> Valuation:
    if not isinstance(fit, Fit):
        raise InputError("Pass the fit itself, from lvjax.calibrate or lvjax.load, not its model.")
    trades = read_trades(source, conventions_of(fit._loaded.job))
    chosen, warnings = choose_device(device)
    warnings += trades.notes
    if not fit.converged:
        warnings.append("The fit did not converge, so these results rest on a poor model.")
    try:
        with jax.default_device(chosen), stopwatch() as seconds:
            batches = book.plan(fit.model, trades.products)
            prices = book.value_batches(fit.model, batches, progress)
            cautions = sorted(book.cautions(fit.model, batches))
            details = dict(book.details(fit.model, batches))
            found = book_greeks(fit.model, fit._refit, batches, progress) if risk else {}
    except TradeError as error:
        raise InputError(f"{trades.places[error.row]}: {error.reason}") from None
    warnings += [f"{trades.places[row]}: {text}" for row, text in cautions]
    rows, total = _rows(trades, {"price": prices} | found, bool(fit.quotes))
    for row, columns in details.items():
        rows[row].update(plain(columns))
    return Valuation(
        rows, total, warnings, seconds, chosen.platform, fit, isinstance(source, Product)
    )


def _rows(trades: Trades, found: dict[str, Estimate], quoted: bool) -> tuple[Rows, dict[str, Any]]:
    values = {name: (e.value.T * trades.quantities).T for name, e in found.items()}
    errors = {name: (e.std_error.T * np.abs(trades.quantities)).T for name, e in found.items()}
    if "quote_vega" in values and not quoted:
        values["quote_vega"] = errors["quote_vega"] = values["quote_vega"][:, :0]

    def arranged(columns: dict[str, Any]) -> dict[str, Any]:
        named = {name: columns.pop(name) for name in ("price", *_GREEKS) if name in columns}
        return dict(plain(named | ({"parameter_risk": columns} if columns else {})))

    rows = Rows()
    for i, label in enumerate(trades.ids):
        row = {"id": label} | arranged({name: column[i] for name, column in values.items()})
        if not np.isnan(errors["price"][i]):
            sampled = arranged({name: column[i] for name, column in errors.items()})
            row["std_error"] = sampled.pop("price")
            row |= {"std_errors": sampled} if sampled else {}
        rows.append(row)
    return rows, arranged({name: column.sum(axis=0) for name, column in values.items()})
