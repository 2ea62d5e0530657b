"""A fit as a trader reads it: the verdict, tables in percent and dates, and warnings gathered by kind."""

import re
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np

from lvjax.market.dates import days_at
from lvjax.report.rows import Rows

_TIMES = ("observed", "expiry", "maturity", "delivery")
_AS_QUOTED = ("market_vol", "fitted_vol", "yield_vol")  # Black or normal
_PERCENT = (*_AS_QUOTED, "vol", "duration_vol", "yield", "coupon", "implied_repo")
_NOTABLE = 1e-3  # a miss, as a share of the quote's volatility
_QUOTE_COLUMNS = (
    "observed expiry maturity strike delta type bid ask market fitted market_vol fitted_vol"
)
_IN_FULL = 3  # warnings of one kind


def gathered(warnings: Iterable[str]) -> list[str]:
    """One warning for each kind: those that differ only in their numbers, or all that name arbitrage."""
    kinds: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        shape = re.sub(
            r"-?\d[\d.e+-]*((, | and )-?\d[\d.e+-]*)*", "0", re.sub(r"\(.*?\)", "", warning)
        )
        kinds.setdefault("arbitrage" if warning.startswith("Arbitrage") else shape, []).append(
            warning
        )
    found = []
    for same in kinds.values():
        rest = same[_IN_FULL:]
        named = (re.findall(r"(?:rows?|Product) (\d+(?:(?:, | and )\d+)*)", text) for text in rest)
        rows = dict.fromkeys(
            n for lists in named for text in lists for n in re.findall(r"\d+", text)
        )
        more = (
            f" There are {len(rest)} more of this kind{', at row ' * bool(rows)}{', '.join(rows)}."
        )
        lead = same[0].partition(": ")[0] + ": "
        others = (re.sub(f"^{re.escape(lead)}", "Also, ", text) for text in same[1:_IN_FULL])
        found.append(" ".join([same[0], *others]) + more * bool(rest))
    return found


def verdict(result: Mapping[str, Any], today: date | None) -> list[str]:
    """A few sentences on how far the fit is from the market, and on what to look at."""
    found, facts = [], result["diagnostics"]
    state = "converged" if result["converged"] else "DID NOT CONVERGE"
    quotes = Rows(row for row in result["quotes"] if row["used"])
    if quotes:
        aside, tick = len(result["quotes"]) - len(quotes), facts.get("tick")
        found.append(
            f"The fit to {len(quotes)} quotes {state}."
            + f" {aside} more were set aside." * (aside > 0)
        )
        misses = np.abs(quotes["fitted"] - quotes["market"])

        def size(miss: float) -> str:
            return f"{miss:.2g}" + (f" ({miss / tick:.1f} ticks)" if tick else "")

        sizes = f"by {size(np.sqrt(np.mean(misses**2)))} root-mean-square and {size(misses.max())} at most"
        vol = facts.get("vol_rmse")
        scale, unit = (1e4, " bp") if facts.get("normal_vols") else (100, "%")
        found.append(
            f"It misses market prices {sizes}"
            + (f", and volatilities by {round(scale * vol, 4):.2g}{unit}." if vol else ".")
        )
        if "outside_bid_ask" in facts:
            count = int((~np.isnan(quotes["ask"])).sum())
            found.append(
                f"{count - facts['outside_bid_ask']} of {count} prices lie inside their bid and ask."
            )
    else:
        found.append(
            f"The fit {state}." if result["iterations"] else "The model is as the job gives it."
        )
    found += [
        f"The {name.replace('_', ' ')} is {result['parameters'][name]:.3g}, "
        f"with a standard error of {error:.2g}."
        for name in ("volatility", "mean_reversion")
        if (error := result.get("standard_errors", {}).get(name))
    ]
    for future in result["tables"].get("futures", ()):
        own = (
            r
            for r in result["tables"].get("basket", ())
            if r["cheapest"] and r.get("month") == future["month"]
        )
        text = f"factor {future['conversion_factor']:g}"
        if bond := next(own, None):
            repo = (
                f", implied repo {100 * bond['implied_repo']:.2f}%"
                if bond["implied_repo"] is not None
                else ""
            )
            text += f", net basis {bond['net_basis']:.3f}{repo}"
        if "implied_rate" not in facts:
            text += f", {1e4 * future['basis_spread']:+.0f} bp over the curve"
        name = future["month"] or f"the future at {future['price']:g}"
        found.append(
            f"For {name} the {'cheapest ' * bool(bond)}bond is {future['cheapest']}: {text}."
        )
    count = len(result["warnings"])
    sights = ["the warning" if count == 1 else f"the {count} warnings"] * (count > 0)
    if quotes and "ask" in quotes.names:
        misses = np.where(
            (quotes["bid"] <= quotes["fitted"]) & (quotes["fitted"] <= quotes["ask"]), 0, misses
        )
    if quotes:  # NaN, where a volatility does not exist, is notable
        close = (
            np.abs(quotes["fitted_vol"] - quotes["market_vol"]) < _NOTABLE * quotes["market_vol"]
        )
        misses = np.where(close, 0, misses)
    if quotes and misses.any():
        worst = readable(Rows([quotes[int(misses.argmax())]]), today)[0]
        terms = f"expiry {worst['expiry']}, strike {worst['strike']:.6g}"
        sights.append(f"the largest miss, in row {worst['row']} ({terms})")
    return found + [f"Look at {', and at '.join(sights)}."] * bool(sights)


def readable(rows: Rows, today: date | None, normal: bool = False) -> Rows:
    """The rows with volatilities and rates in percent, and times as dates if today's is known.

    If the quotes are `normal` volatilities, those are in basis points.
    """

    def cell(name: str, value: Any) -> Any:
        if isinstance(value, float) and normal and name in _AS_QUOTED:
            return f"{1e4 * value:.2f} bp"
        if isinstance(value, float) and name in _PERCENT:
            return f"{100 * value:.3f}%"
        if isinstance(value, float) and name in _TIMES:
            return str(days_at(today, value)) if today else f"{value:.4g}"
        return value

    return Rows({name: cell(name, value) for name, value in row.items()} for row in rows)


def leading_tables(result: Mapping[str, Any], today: date | None) -> dict[str, Rows]:
    """The tables to read after the verdict, by title."""
    tables, found, normal = result["tables"], {}, result["diagnostics"].get("normal_vols", False)
    if "discount_bond_vols" in tables:
        lines: dict[tuple[str, str], dict[str, str]] = {}
        for row in readable(Rows(tables["discount_bond_vols"]), today):
            line = lines.setdefault(
                (row["expiry"], row["maturity"]), {k: row[k] for k in ("expiry", "maturity")}
            )
            head = f"{row['deviations']:+.0f} deviation" + "s" * (abs(row["deviations"]) > 1)
            line[head if row["deviations"] else "at the money"] = (
                f"{row['vol'] or '-'} at {row['strike']:.2f}"
            )
        found["Discount-bond volatilities, at strikes per 100 face"] = Rows(lines.values())
    for name, title in (
        ("basket", "Basket"),
        ("bond_smile", "The bond's smile"),
        ("residuals", "Residuals"),
    ):
        if name in tables:
            found[title] = readable(Rows(tables[name]), today if name == "basket" else None, normal)
    if result["quotes"]:
        names = [name for name in _QUOTE_COLUMNS.split() if name in result["quotes"][0]]
        found["Quotes"] = readable(
            Rows({n: row[n] for n in ("row", *names)} for row in result["quotes"]), today, normal
        )
    return found
