"""Valuing a book on a fit: prices with standard errors, warnings and Greeks."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lvjax.errors import InputError, RowError, suggest
from lvjax.fit import Fit
from lvjax.io.reader import conventions_of
from lvjax.io.saved import plain
from lvjax.io.trades import Trades, TradeSource, read_trades
from lvjax.market.dating import TradeDates
from lvjax.market.products import Product, Swap
from lvjax.models import FittedModel, family
from lvjax.numerics import blas
from lvjax.numerics.arrays import as_result, is_concrete
from lvjax.numerics.devices import choose_device, computing_on
from lvjax.numerics.kernels import stopwatch
from lvjax.pricing import book, swaps
from lvjax.pricing.batch import Batch
from lvjax.pricing.book import Estimate, Progress, silent
from lvjax.pricing.cash_flows import checked
from lvjax.pricing.model import Model
from lvjax.report.rows import Rows
from lvjax.report.verdict import gathered
from lvjax.risk.greeks import GREEKS, book_greeks

if TYPE_CHECKING:
    import pandas

    from lvjax.report.charts import Chart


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
        market, pillars = self._fit._loaded.problem.market, {}
        if {"rho", "pillar_rho"} & self.total.keys():
            pillars["pillars"] = market.curve.times
        if market.forward_curve and "forward_pillar_rho" in self.total:
            pillars["forward_pillars"] = market.forward_curve.times
        return dict(plain({key: getattr(self, key) for key in keys} | pillars))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The trades as a pandas DataFrame."""
        return self.trades.to_dataframe()

    def plot(self) -> "Chart":
        """The book's `quote_vega`, in buckets of expiry and strike."""
        from lvjax.report.charts import vega_chart

        if "quote_vega" not in self.total or not self._fit.quotes:
            raise InputError("The chart shows quote_vega. Ask for Greeks, on a job with quotes.")
        return vega_chart(self._fit.quotes, self.total["quote_vega"])

    def _repr_html_(self) -> str:
        return Rows([*self.trades, {"id": "total", **self.total}])._repr_html_()


def price(model: "FittedModel | Model", products: Product | Sequence[Product]) -> Array:
    """Today's value of one product on a fit's `model`, or an array of values for a list.

    Values are in the product's units: the underlying's, per 100 face, or per unit of notional.
    It works under `jax.jit`, `jax.vmap` and `jax.grad`, in the model's fields and the products'.
    """
    model, batches = _batches(model, [products] if isinstance(products, Product) else products)
    chosen = 0 if isinstance(products, Product) else slice(None)
    if is_concrete((model, [batch.contracts for batch in batches])):
        with blas.one_thread():
            priced = book.priced_batches(model, batches)
        return as_result(book.prices(batches, priced).value[chosen])
    parts = [batch.pricer.priced(model, batch.contracts).values.mean(axis=0) for batch in batches]
    values = jnp.concatenate(parts)[book.book_order(batches)]
    return jnp.where(values < book.floors(batches), 0.0, values)[chosen]


def value(
    fit: Fit, trades: TradeSource, *, device: str = "auto", progress: Progress = silent
) -> Valuation:
    """Price a product, a list of products, or a table of trades in a file or in memory.

    Each price is today's value times the trade's quantity. `device` and `progress` are as for
    `calibrate`.
    """
    return _valuation(fit, trades, (), device, progress)


def greeks(
    fit: Fit, trades: TradeSource, *, only: str | Iterable[str] | None = None, device: str = "auto",
    progress: Progress = silent,
) -> Valuation:  # fmt: skip
    """As `value`, with the Greeks and the risk to each quote, pillar and parameter, per unit change.

    `only` names those to give, as a list or like "delta,gamma". The fit is differentiated only for
    vega, rho, quote_vega and the risk to each rate.
    """
    names = GREEKS if only is None else only.split(",") if isinstance(only, str) else only
    wanted = [name.strip() for name in names] or [""]
    for name in wanted:
        if name not in GREEKS:
            raise InputError(f"There is no Greek '{name}'. {suggest(name, GREEKS)}")
    found = _valuation(fit, trades, wanted, device, progress)
    if only is not None and (
        lacking := [n for n in wanted if n not in found.total and "_rho" in n]
    ):
        raise InputError(f"This job has no such curve, so it has no {lacking[0]}. Leave it out.")
    return found


def _batches(
    model: object, products: Sequence[Product], dates: TradeDates | None = None
) -> tuple[Model, list[Batch]]:
    """Check the products, and split them into batches that each go to one pricer."""
    if not isinstance(model, Model) or (split := family(model.family).batches) is None:
        raise InputError(
            f"A {type(model).__name__} cannot price. Pass the `model` of a fit that can."
        )
    model = model.replace(trade_dates=dates or model.trade_dates)
    products, found = checked(products, model.trade_dates), []
    for linear, splitter in ((False, split), (True, swaps.batches)):
        rows = [row for row, p in enumerate(products) if isinstance(p, Swap) == linear]
        try:
            for batch in splitter(model, [products[row] for row in rows]) if rows else ():
                found.append(batch._replace(rows=[rows[n] for n in batch.rows]))
        except RowError as error:
            raise RowError(rows[error.row], error.reason) from None
    return model.replace(trade_dates=None), found


def _valuation(
    fit: Fit, source: TradeSource, wanted: Sequence[str], device: str, progress: Progress
) -> Valuation:
    if not isinstance(fit, Fit):
        raise InputError("Pass the fit itself, from lvjax.calibrate or lvjax.load, not its model.")
    trades = read_trades(source, conventions_of(fit._loaded.job))
    chosen, warnings = choose_device(device)
    warnings += trades.notes
    if not fit.converged:
        warnings.append("The fit did not converge, so these results rest on a poor model.")
    try:
        with computing_on(chosen, chosen_freely=device == "auto"), stopwatch() as seconds:
            model, batches = _batches(fit.model, trades.products, fit._loaded.dates)
            if wanted:
                batches = book.one_by_one(batches)
                priced, found = book_greeks(
                    fit._refit, batches, wanted, fit._loaded.swaps, progress
                )
            else:
                priced, found = book.priced_batches(model, batches, progress), {}
            found = {"price": book.prices(batches, priced)} | found
            notes = dict(book.notes(model, batches, priced))
    except RowError as error:
        raise InputError(f"{trades.places[error.row]}: {error.reason}") from None
    rows, total = _rows(trades, found, bool(fit.quotes))
    for row, note in sorted(notes.items()):
        rows[row].update(plain(dict(note.columns)))
        warnings += [f"{trades.places[row]}: {note.warning}"] if note.warning else []
    return Valuation(
        rows, total, gathered(warnings), seconds, chosen.platform, fit, isinstance(source, Product)
    )


def _rows(trades: Trades, found: dict[str, Estimate], quoted: bool) -> tuple[Rows, dict[str, Any]]:
    values = {name: (e.value.T * trades.quantities).T for name, e in found.items()}
    errors = {name: (e.std_error.T * np.abs(trades.quantities)).T for name, e in found.items()}
    if "quote_vega" in values and not quoted:
        values["quote_vega"] = errors["quote_vega"] = values["quote_vega"][:, :0]

    def arranged(columns: dict[str, Any]) -> dict[str, Any]:
        named = {name: columns.pop(name) for name in ("price", *GREEKS) if name in columns}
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
