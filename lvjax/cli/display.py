"""What the command line shows: tables on standard output, the rest on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from lvjax.report.rows import Rows, shown

_QUIET_SECONDS = 10.0


def _console(stderr: bool = False) -> Console:
    # Markup is off so that a user's labels are printed as they are.
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def tell(kind: str, sentences: Iterable[str]) -> None:
    """Print warnings or errors."""
    for sentence in sentences:
        print(f"{kind}: {shown(sentence)}", file=sys.stderr)


def show_rows(rows: Rows, names: Iterable[str], digits: int = 6) -> None:
    """Print those of the named columns that the rows have. No number is cut to fit the screen."""
    present = [name for name in names if name in rows.names]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in present:
        table.add_column(name, justify="left" if name in ("id", "type") else "right")
    for row in rows:
        table.add_row(*(shown(row.get(name), digits) for name in present))
    console = _console()
    console.width = 10_000
    console.print(table)


def show_facts(facts: dict[str, Any]) -> None:
    """Print labelled values, leaving long arrays to the JSON and the report."""
    table = Table(box=None, show_header=False, pad_edge=False)
    for key, value in facts.items():
        text = shown(value)
        table.add_row(key.replace("_", " "), text if len(text) < 400 else "(see --json or --out)")
    _console().print(table)


def show_fit(result: dict[str, Any], today: date | None, details: bool) -> None:
    """Print the verdict, then what the job is for, and with `details` all the rest."""
    from lvjax.report.page import headline
    from lvjax.report.verdict import leading_tables

    print(*map(shown, result["verdict"]), sep="\n", end="\n\n", flush=True)
    for title, rows in leading_tables(result, today).items():
        print(title, flush=True)
        show_rows(rows, rows.names)
    facts = headline(result) if details else {}
    if details or "discount_bond_vols" not in result["tables"]:
        facts |= result["parameters"] | {k: result[k] for k in ("standard_errors",) if k in result}
    show_facts(facts)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int | None], None]]:
    """A spinner on a terminal; elsewhere a line every few seconds of a long run."""
    console, last = _console(stderr=True), time.monotonic()
    with console.status("Reading") as status:

        def report(stage: str, done: int, total: int | None) -> None:
            nonlocal last
            text = (
                f"{stage}: {done} of {total}"
                if total
                else stage + (f": iteration {done}" * (done > 0))
            )
            status.update(text)
            if not console.is_terminal and time.monotonic() - last > _QUIET_SECONDS:
                tell("progress", [text])
                last = time.monotonic()

        yield report
