"""The commands. Heavy imports wait until a command needs them."""

import enum
import gc
import io
import json
import os
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated

import typer

import lvjax
from lvjax.errors import InputError, suggest

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_EXAMPLES = Path(lvjax.__file__).with_name("examples")
_BAD_INPUT, _NOT_CONVERGED = 2, 3


class Device(enum.StrEnum):
    """Where to compute."""

    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


class Precision(enum.StrEnum):
    """The precision of simulated paths."""

    float64 = "float64"
    float32 = "float32"


DeviceFlag = Annotated[Device, typer.Option(help="auto takes a GPU if there is one.")]
PrecisionFlag = Annotated[
    Precision | None, typer.Option(help="Of simulated paths. Sums and solves stay in float64.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"lvjax {lvjax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Local volatility for interest-rate markets."""


def _prepare(device: Device, precision: Precision | None, *inputs: Path) -> dict[str, str]:
    """Refuse a missing file before JAX loads, and keep it off the GPU if the CPU is asked for."""
    from lvjax.io.files import read_bytes

    for path in inputs:
        if "#" not in path.name and not path.exists():
            read_bytes(path)
    if device == Device.cpu and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
    return {"precision": precision.value} if precision else {}


def _charts_to_come(out: Path | None) -> AbstractContextManager[None]:
    """If a chart will be drawn, load Matplotlib and its fonts while something compiles."""
    from lvjax.numerics.meanwhile import while_compiling

    def draw_blank() -> None:
        from lvjax.report.charts import Chart

        (chart := Chart(figsize=(1, 1))).text(0, 0, "0")
        chart._repr_png_()

    return while_compiling(*[draw_blank] * bool(out))


def _is_saved(model: Path) -> bool:
    from lvjax.io import files

    text = files.decode(files.read_bytes(model), str(model))
    return text.lstrip().startswith("{") or model.suffix.lower() == ".json"


@app.command()
def calibrate(
    jobs: Annotated[
        list[Path], typer.Argument(help="A TOML job file, or several.", metavar="JOB...")
    ],
    out: Annotated[
        Path | None, typer.Option(help="Write model.json, fit.csv, fit.png and report.html here.")
    ] = None,
    start: Annotated[Path | None, typer.Option(help="Start from this saved model.")] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Also print every parameter and diagnostic.")
    ] = False,
    as_json: JsonFlag = False,
    device: DeviceFlag = Device.auto,
    precision: PrecisionFlag = None,
) -> None:
    """Fit a job's model and print the fit. Several jobs are fitted side by side."""
    if len(jobs) > 1:
        raise typer.Exit(_calibrate_many(jobs, out, start, as_json, device, precision))
    settings = _prepare(device, precision, job := jobs[0])
    from lvjax.cli import display

    with display.progress_display() as report, _charts_to_come(out):
        fit = lvjax.calibrate(job, settings=settings, start=start, device=device, progress=report)
    result = fit.to_dict()
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        display.show_fit(result, fit._loaded.job.valuation_date, details)
    display.tell("warning", fit.warnings)
    if out:
        fit.write(out)
    if not fit.converged:
        raise typer.Exit(_NOT_CONVERGED)


def _calibrate_many(
    jobs: list[Path], out: Path | None, start: Path | None, as_json: bool, device: Device,
    precision: Precision | None,
) -> int:  # fmt: skip
    """Returns the worst exit status."""
    settings, status = _prepare(device, precision), 0
    from lvjax.cli import display

    with display.progress_display() as report:
        fits = lvjax.calibrate_many(
            jobs, settings=settings, start=start, device=device, progress=report
        )
    if as_json:
        print(json.dumps(fits.to_list(), allow_nan=False))
    else:
        names = (
            "job",
            "date",
            "converged",
            "market_max_error",
            "vol_rmse",
            "outside_bid_ask",
            "warnings",
        )
        display.show_rows(fits.summary(), names, digits=3)
    holders: dict[str, list[str]] = {}
    for name, fit in zip(fits.names, fits, strict=True):
        if isinstance(fit, InputError):
            display.tell("error", [str(fit)])
            status = max(status, _BAD_INPUT)
            continue
        status = max(status, _NOT_CONVERGED * (not fit.converged))
        for warning in fit.warnings:
            holders.setdefault(warning, []).append(name)
    display.tell(
        "warning",
        (f"{n[0]}{f' and {len(n) - 1} more' * (len(n) > 1)}: {w}" for w, n in holders.items()),
    )
    if out:
        with display.progress_display() as report:
            fits.write(out, report)
    return status


@app.command()
def price(
    model: Annotated[Path, typer.Argument(help="A saved model.json, or a job to fit first.")],
    trades: Annotated[Path, typer.Argument(help="A table of trades.")],
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add Greeks and risk to quotes.")
    ] = False,
    as_json: JsonFlag = False,
    only: Annotated[
        str | None, typer.Option(help="Give only these Greeks, such as delta,gamma. It is quicker.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every column as CSV.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="Write prices.csv here, and with Greeks quote_vega.png.")
    ] = None,
    device: DeviceFlag = Device.auto,
    precision: PrecisionFlag = None,
) -> None:
    """Price a table of trades."""
    if as_json and as_csv:
        raise InputError("--json and --csv both use standard output. Choose one, or add --out.")
    settings = _prepare(device, precision, model, trades)
    from lvjax.cli import display
    from lvjax.io import files
    from lvjax.report.rows import Rows
    from lvjax.report.verdict import readable

    is_saved = _is_saved(model)
    with display.progress_display() as report:
        if is_saved:
            fit = lvjax.load(model, settings=settings, device=device)
        else:
            fit = lvjax.calibrate(model, settings=settings, device=device, progress=report)
        if greeks or only is not None:
            book = lvjax.greeks(fit, trades, only=only, device=device, progress=report)
        else:
            book = lvjax.value(fit, trades, device=device, progress=report)
    has_buckets = "quote_vega" in book.total and bool(fit.quotes)
    result = book.to_dict()
    if not is_saved:
        result["warnings"] = list(dict.fromkeys(fit.warnings + book.warnings))
        result["seconds"] = {key: spent + fit.seconds[key] for key, spent in book.seconds.items()}
    if as_json:
        print(json.dumps(result, allow_nan=False))
    elif as_csv:
        print(book.trades.to_csv(), end="")
    else:
        names = (
            "id",
            "price",
            "std_error",
            "delta",
            "gamma",
            "vega",
            "rho",
            "theta",
            "method",
            "error_estimate",
        )
        display.show_rows(Rows([*book.trades, {"id": "total", **book.total}]), names)
        if has_buckets:
            vegas = zip(fit.quotes, book.total["quote_vega"], strict=True)
            buckets = Rows(quote | {"quote_vega": vega} for quote, vega in vegas)
            buckets = readable(buckets, fit._loaded.job.valuation_date)
            display.show_rows(buckets, ("expiry", "maturity", "strike", "market_vol", "quote_vega"))
    display.tell("warning", result["warnings"])
    if out:
        contents: dict[Path, str | bytes] = {out / "prices.csv": book.trades.to_csv()}
        if has_buckets:
            contents[out / "quote_vega.png"] = book.plot()._repr_png_()
        files.write_files(contents)
    if not fit.converged:
        raise typer.Exit(_NOT_CONVERGED)


@app.command()
def cashflows(
    model: Annotated[Path, typer.Argument(help="A saved model.json, or a job. Nothing is fitted.")],
    trades: Annotated[Path, typer.Argument(help="A table of trades.")],
    as_json: JsonFlag = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print each trade's dates and cash flows, to check against its confirmation."""
    _prepare(Device.cpu, None, model, trades)
    from lvjax.cli import display
    from lvjax.schedules import COLUMNS

    rows = lvjax.cash_flows(lvjax.load(model) if _is_saved(model) else model, trades)
    if as_json:
        print(json.dumps({"cash_flows": rows}, allow_nan=False))
    elif as_csv:
        print(rows.to_csv(), end="")
    else:
        display.show_rows(rows, COLUMNS, digits=10)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The example to copy.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="Where to; by default ./NAME.")] = None,
) -> None:
    """List the bundled examples, or copy one out to edit."""
    from lvjax.io.files import write_files

    jobs = {job.parent.name: job for job in sorted(_EXAMPLES.glob("*/job.toml"))}
    if name is None:
        for key, job in jobs.items():
            print(f"{key:14}{job.read_text().splitlines()[0].removeprefix('# ')}")
        return
    if name not in jobs:
        raise InputError(f"There is no example '{name}'. {suggest(name, jobs)}")
    folder = folder or Path(name)
    contents = {folder / file.name: file.read_bytes() for file in jobs[name].parent.iterdir()}
    for path, content in contents.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise InputError(f"{path} exists and would be overwritten. Choose another folder.")
    write_files(contents)
    print(f"Copied. Next: lvjax calibrate {folder / 'job.toml'}")


@app.command()
def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Delete what it holds.")] = False,
) -> None:
    """Show where compiled code is kept between runs, and how much."""
    from lvjax.numerics import cache as kept

    if kept.folder() is None:
        print("The cache is off: LVJAX_CACHE is empty, or its folder is not yours alone to write.")
        return
    if clear:
        print(f"Freed {kept.clear_cache() / 1e6:.1f} MB.")
    size = sum(size for _, size in kept.entries())
    print(f"{kept.folder()} holds {size / 1e6:.1f} MB, of at most {kept.most_bytes() / 1e6:g}.")


@app.command()
def bench(
    only: Annotated[list[str] | None, typer.Option(help="Time only this case; repeatable.")] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Time every model's fit, and the Greeks.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Write bench.json and bench.png here.")] = None,
    as_json: JsonFlag = False,
    device: Annotated[Device, typer.Option(help="auto times every kind present.")] = Device.auto,
    precision: PrecisionFlag = None,
) -> None:
    """Say whether the GPU is worth it: time the same work on each device, and compare the results."""
    _prepare(device, None)
    from lvjax.bench.cases import CASES, QUICK
    from lvjax.bench.runner import run
    from lvjax.cli import display
    from lvjax.io.files import write_files

    with display.progress_display() as report:
        result = run(
            only or (list(CASES) if full else QUICK), device, precision and precision.value, report
        )
    if as_json:
        print(json.dumps(result))
    else:
        display.show_rows(result["rows"], result["rows"].names, digits=3)
        wins = {
            f"GPU wins {case} from size": size or "never"
            for case, size in result["gpu_wins_from"].items()
        }
        display.show_facts(wins)
        print(result["verdict"])
    display.tell("warning", result["warnings"])
    if out:
        from lvjax.report.charts import bench_chart

        chart = bench_chart(result["rows"])._repr_png_()
        write_files({out / "bench.json": json.dumps(result), out / "bench.png": chart})


def main() -> None:
    """Run the command line. Bad input ends with one message and status 2."""
    gc.set_threshold(100_000, 50, 100)  # importing and tracing make many objects but little garbage
    if isinstance(sys.stdout, io.TextIOWrapper):  # a trade's id may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="lvjax")
    except InputError as error:
        from lvjax.cli.display import tell

        tell("error", [str(error)])
        sys.exit(_BAD_INPUT)
    finally:
        gc.freeze()  # spares the collector a walk over all of JAX at exit
