"""Fitting a job, and the result: to read, differentiate, draw and save."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lvjax.calibration.problem import Controls, Outcome, Solution
from lvjax.errors import InputError
from lvjax.io import files, saved
from lvjax.jobs import JobSource, LoadedJob, load_job
from lvjax.market.curve import Curve
from lvjax.market.quotes import listed
from lvjax.models import FittedModel, family
from lvjax.numerics.arrays import Floats, Real, as_array, is_concrete
from lvjax.numerics.devices import choose_device, computing_on, for_small_work, platform
from lvjax.numerics.kernels import stopwatch
from lvjax.numerics.least_squares import Method, method_for
from lvjax.pricing.book import Progress, silent
from lvjax.pricing.model import Model
from lvjax.report import page
from lvjax.report.panels import Shown
from lvjax.report.rows import Rows
from lvjax.report.verdict import gathered, verdict
from lvjax.risk.refit import Refit

if TYPE_CHECKING:
    import optax

    from lvjax.report.charts import Chart


class Fit:
    """A fitted job, from `calibrate` or `load`. Its attributes are the keys of the JSON result."""

    def __init__(self, loaded: LoadedJob, solution: Solution, result: dict[str, Any]) -> None:
        self._loaded, self._solution, self._result = loaded, solution, result
        self.converged: bool = result["converged"]
        self.iterations: int = result["iterations"]
        self.objective: float = result["objective"]
        self.device: str = result["device"]
        self.seconds: dict[str, float] = result["seconds"]
        self.parameters: dict[str, Any] = result["parameters"]
        self.diagnostics: dict[str, Any] = result["diagnostics"]
        self.warnings: list[str] = result["warnings"]
        self.verdict: list[str] = result.get("verdict") or verdict(
            result, loaded.job.valuation_date
        )
        self.quotes = Rows(result["quotes"])
        self.tables = {name: Rows(rows) for name, rows in result["tables"].items()}
        self.standard_errors: dict[str, Any] = result.get("standard_errors", {})
        self._refit = Refit(
            loaded.problem, solution, loaded.problem.model(solution), _is_sequential(loaded)
        )
        self.model: FittedModel = self._dated(self._refit.model)

    @property
    def quoted_vols(self) -> Floats:
        """The volatilities that `quote_vega` is taken against, in the file's order."""
        return np.array(self._loaded.problem.market.vols)

    def model_at(self, vols: Real | None = None, curve: Curve | None = None) -> FittedModel:
        """The model as a function of the quoted volatilities and the curve, for `jax.grad`.

        Its derivatives are those of a refit. It does not run one, so it must be evaluated at the
        market as quoted: `jax.grad(lambda v: f(fit.model_at(v)))(fit.quoted_vols)`.
        """
        quoted = self._loaded.problem.market
        market = as_array(quoted.vols if vols is None else vols), curve or quoted.curve
        pairs = list(zip(jax.tree.leaves(market), jax.tree.leaves(quoted), strict=False))
        if any(np.shape(a) != np.shape(b) for a, b in pairs) or any(
            is_concrete(a) and not np.allclose(a, b, rtol=1e-12, atol=0) for a, b in pairs
        ):
            raise InputError(
                "model_at differentiates at the market as quoted. "
                "For other quotes or another curve, call lvjax.calibrate with start=fit."
            )
        if is_concrete(market):
            return self.model
        changes = jnp.append(
            market[0] - quoted.vols, market[1].zero_rates - quoted.curve.zero_rates
        )
        changes = jnp.pad(changes, (0, quoted.inputs - len(changes)))
        # Under a trace nothing can be raised, and a stale model would be a wrong number.
        stale = jnp.any(jnp.stack([~jnp.allclose(a, b, rtol=1e-12, atol=0) for a, b in pairs]))
        model: FittedModel = jax.tree.map(
            lambda leaf: leaf * jnp.where(stale, jnp.nan, 1.0), self._refit.near(changes)
        )
        return self._dated(model)

    def to_dict(self) -> dict[str, Any]:
        """The document that `lvjax calibrate --json` prints."""
        return dict(saved.plain(self._result))

    def plot(self) -> "Chart":
        """Charts of the fit and of the model."""
        from lvjax.report.charts import fit_chart

        with computing_on(choose_device("auto")[0], chosen_freely=True), for_small_work():
            return fit_chart(
                family(self._result["model"]).panels, Shown(self.model, self.quotes, self.tables)
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as self-contained JSON, all at once or not at all."""
        files.write_files({Path(path): self._saved_text()})

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write model.json, fit.csv, fit.png, report.html and a CSV file for each of `tables`."""
        chart = self.plot()._repr_png_()
        job = saved.plain(self._loaded.document) | {"unit": "decimal"}
        contents: dict[str, str | bytes] = {
            "model.json": self._saved_text(),
            "fit.csv": (self.quotes or self.tables.get("residuals", Rows())).to_csv(),
            "fit.png": chart,
            "report.html": page.report_html(
                self._result, self._loaded.job.valuation_date, job, chart
            ),
        }
        contents |= {f"{name}.csv": rows.to_csv() for name, rows in self.tables.items()}
        files.write_files({Path(folder, name): content for name, content in contents.items()})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Fit {self._result['model']}: {state}, objective {self.objective:.3g}>"

    def _repr_html_(self) -> str:
        return page.summary_html(self._result, self._loaded.job.valuation_date)

    def _dated(self, model: FittedModel) -> FittedModel:
        """The model with the job's conventions. Today alone would only make `jit` compile anew."""
        dates = self._loaded.dates
        if isinstance(model, Model) and dates and (dates.swaps or dates.issuer):
            return model.replace(trade_dates=dates)
        return model

    def _saved_text(self) -> str:
        return saved.dumps(self._loaded.document, self._solution.arrays(), self._result)


def calibrate(
    job: JobSource,
    *,
    optimizer: "str | optax.GradientTransformation | None" = None,
    settings: Mapping[str, Any] | None = None,
    start: Fit | str | os.PathLike[str] | None = None,
    device: str = "auto",
    progress: Progress = silent,
) -> Fit:
    """Fit a job: a TOML file, or a dict with the same keys whose tables may be in memory.

    `optimizer` is a name or any optax optimiser, `settings` override the job's, and `start` is an
    earlier fit or its file. `device` is auto, cpu or gpu, and `progress(stage, done, total)` is
    called as the work goes. A fit that does not converge is returned all the same, and says so.
    """
    _require_float64()
    overrides = {
        **(settings or {}),
        **({"optimizer": optimizer} if isinstance(optimizer, str) else {}),
    }
    earlier = start if start is None or isinstance(start, Fit) else load(start, device=device)
    chosen, warnings = choose_device(device)
    placed = functools.partial(computing_on, chosen, chosen_freely=device == "auto")
    with placed():
        with for_small_work():
            loaded = load_job(job, overrides)
        if earlier and earlier._result["model"] != loaded.job.model:
            raise InputError(
                f"The start is a {earlier._result['model']} fit, not {loaded.job.model}. Leave it out."
            )
        method = _method(loaded, None if isinstance(optimizer, str) else optimizer)
        limit = loaded.job.settings.max_iterations or method.iterations
        given = earlier._solution.arrays() if earlier else {}
        with for_small_work(_is_sequential(loaded)), stopwatch() as seconds:
            outcome, used = (
                loaded.problem.solve(Controls(method, limit, given, progress)),
                platform(),
            )
    found = outcome.solution.arrays()
    if earlier and any(np.shape(given.get(name, [])) != found[name].shape for name in found):
        warnings.append("The start has other sizes than this job, so not all of it was used.")
    seconds = {key: spent + loaded.seconds[key] for key, spent in seconds.items()}
    result = _result(loaded, outcome, warnings) | {"device": used, "seconds": seconds}
    result = saved.plain(result)
    result["verdict"] = verdict(result, loaded.job.valuation_date)
    with placed():
        return Fit(loaded, outcome.solution, result)


def load(
    path: str | os.PathLike[str], *, settings: Mapping[str, Any] | None = None, device: str = "auto"
) -> Fit:
    """Open a saved fit. `settings`, such as more `paths`, override the saved ones for pricing.

    The little that this computes is done on the CPU, unless `device` is gpu.
    """
    return from_saved(saved.read(Path(path)), str(path), settings, device)


def from_saved(
    content: Mapping[str, Any], name: str, settings: Mapping[str, Any] | None, device: str
) -> Fit:
    """The fit whose saved job, solution and result are `content`."""
    _require_float64()
    with computing_on(choose_device(device)[0], chosen_freely=device == "auto"), for_small_work():
        loaded = load_job(content["job"], settings, saved_as=name)
        return Fit(
            loaded, loaded.problem.solution_type.from_arrays(content["solution"]), content["result"]
        )


def _is_sequential(loaded: LoadedJob) -> bool:
    return family(loaded.job.model).sequential(loaded.job)


def _require_float64() -> None:
    if jnp.result_type(float) != np.float64:
        raise InputError(
            "Fits need float64, which JAX_ENABLE_X64 has turned off. Unset it; for float32 "
            'simulation set settings.precision = "float32".'
        )


def _method(loaded: LoadedJob, optimizer: "optax.GradientTransformation | None") -> Method:
    name = loaded.job.settings.optimizer or "lm"
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(
            "optimizer is neither a name nor an optax optimiser, like optax.adam(0.05)."
        )
    return method_for(optimizer or {"lm": "levenberg-marquardt", "l-bfgs": "lbfgs"}.get(name, name))


def _result(loaded: LoadedJob, outcome: Outcome[Any], warnings: list[str]) -> dict[str, Any]:
    quotes = {name: np.asarray(column) for name, column in outcome.quotes.items()}
    diagnostics, objective, worst = {}, 0.0, ""
    warnings = [*warnings, *loaded.notes, *outcome.warnings]
    if quotes:
        used = quotes["used"]
        misses = np.where(used, quotes["fitted"] - quotes["target"], 0.0)
        if not np.isfinite(misses).all():
            raise InputError("The model gave prices that are not finite. Check the job's units.")
        objective, diagnostics["max_error"] = float(0.5 * misses @ misses), np.abs(misses).max()
        diagnostics["market_max_error"] = np.abs(quotes["fitted"] - quotes["market"])[used].max()
        vol_misses = (quotes["fitted_vol"] - quotes["market_vol"])[used]
        if not np.isnan(vol_misses).all():
            diagnostics["vol_rmse"] = np.sqrt(np.nanmean(vol_misses**2))
        if "ask" in quotes:
            outside = (quotes["fitted"] < quotes["bid"] - 1e-9) | (
                quotes["fitted"] > quotes["ask"] + 1e-9
            )
            diagnostics["outside_bid_ask"] = int((used & outside).sum())
        if (lost := used & (quotes["market_vol"] > 0) & ~(quotes["fitted_vol"] > 0)).any():
            warnings.append(
                f"The model's time value is too small to give a volatility at {lost.sum()} of the "
                f"quotes: row {listed(quotes['row'][lost])}."
            )
        worst = (
            " The worst quotes miss at "
            + "; ".join(
                f"row {quotes['row'][i]} (expiry {quotes['expiry'][i]:.4g}, strike "
                f"{quotes['strike'][i]:g}) by {misses[i]:+.3g}"
                for i in np.argsort(-np.abs(misses))[:3]
            )
            + "."
        )
    if not outcome.converged:
        warnings.append(
            f"The fit did not converge in {outcome.iterations} iterations. Raise "
            f"settings.max_iterations or settings.smoothing.{worst}"
        )
    return {
        "model": loaded.job.model,
        "converged": outcome.converged,
        "iterations": outcome.iterations,
        "objective": objective,
        "warnings": gathered(warnings),
        "parameters": outcome.parameters,
        "diagnostics": {**diagnostics, **loaded.diagnostics, **outcome.diagnostics},
        "quotes": Rows.from_columns(quotes),
        "tables": {name: Rows.from_columns(table) for name, table in outcome.tables.items()}
        | loaded.tables,
        **outcome.extras,
    }
