"""The self-contained HTML report of a fit."""

import base64
import html
import json
from datetime import date
from typing import Any

from lvjax import __version__
from lvjax.report.rows import Rows, shown
from lvjax.report.verdict import leading_tables, verdict

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d232a; max-width: 1200px; margin: 2em auto;
       padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 2px 12px; border-bottom: 1px solid #e1e5ea; text-align: right }
.facts th, .facts td { text-align: left; vertical-align: top }
.verdict { border-left: 4px solid #2a6f97; padding-left: 1em } .verdict p { margin: 0.3em 0 }
li { color: #8a4b00 } img { max-width: 100% } pre { white-space: pre-wrap; word-break: break-word }
"""


def headline(result: dict[str, Any]) -> dict[str, Any]:
    """The few facts that say how a fit went, by label."""
    facts = {
        key: result[key] for key in ("model", "converged", "iterations", "objective", "device")
    }
    return {**facts, **result["diagnostics"], "seconds": result["seconds"]}


def summary_html(result: dict[str, Any], today: date | None) -> str:
    """The verdict and the warnings."""
    lines = "".join(f"<p>{html.escape(shown(text))}</p>" for text in verdict(result, today))
    warnings = "".join(f"<li>{html.escape(shown(text))}</li>" for text in result["warnings"])
    return f'<div class="verdict">{lines}</div>' + (f"<ul>{warnings}</ul>" if warnings else "")


def report_html(
    result: dict[str, Any], today: date | None, job: dict[str, Any], chart: bytes
) -> str:
    """One page that makes no requests."""
    title = html.escape(f"lvjax fit: {result['model']}")
    image = base64.b64encode(chart).decode()
    leading = {
        name: f"<h2>{html.escape(name)}</h2>{rows._repr_html_()}"
        for name, rows in leading_tables(result, today).items()
    }
    quotes = leading.pop("Quotes", "")
    tables = "".join(
        f"<details><summary>{html.escape(name.replace('_', ' '))}</summary>"
        f"{Rows(rows)._repr_html_()}</details>"
        for name, rows in result["tables"].items()
    )
    errors = {"standard errors": result["standard_errors"]} if "standard_errors" in result else {}
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><style>{_STYLE}</style></head><body>
<h1>{title}</h1>{summary_html(result, today)}{"".join(leading.values())}
<h2>Fit</h2><img alt="Charts of the fit" src="data:image/png;base64,{image}">
{quotes}<h2>Details</h2>
<details{" open" * ("discount_bond_vols" not in result["tables"])}><summary>parameters</summary>
{_facts(result["parameters"] | errors)}</details>
<details><summary>diagnostics</summary>{_facts(headline(result))}</details>{tables}
<h2>To repeat it</h2>
<p>Made by lvjax {__version__}. Load this job as JSON and pass it to <code>lvjax.calibrate</code>.</p>
{_facts(job["settings"])}
<details><summary>The whole job</summary><pre>{html.escape(json.dumps(job))}</pre></details>
</body></html>
"""


def _facts(facts: dict[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{html.escape(key.replace('_', ' '))}</th><td>{html.escape(shown(value))}</td></tr>"
        for key, value in facts.items()
    )
    return f'<table class="facts">{rows}</table>'
