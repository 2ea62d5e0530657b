"""Ninety days of a Treasury smile: how much a put's risk moves from day to day, under each smile."""

import csv
import tempfile
from pathlib import Path

import numpy as np

import lvjax
from benchmarks.common import MARKET, judge, show

JOB = """model = "bond-local-vol"
valuation_date = {date}
expiry = {t_option}
quotes = "{date}.csv"
bond = {{ coupon = 0.03625, maturity = 2030-03-31 }}
future = {{ price = {future}, conversion_factor = 0.8737, delivery = {t_future}, margining = "futures" }}
"""


def days():
    return list(csv.DictReader((MARKET / "ty-history" / "smiles.csv").read_text().splitlines()))


def write_jobs(folder):
    """A job for each day, with its quotes from 15 delta inward."""
    folder.mkdir(exist_ok=True)
    for day in days():
        rows = (
            f"{side},{delta},{day[f'{side}{delta}']}\n"
            for side in "pc"
            for delta in range(15, 55, 5)
        )
        (folder / f"{day['date']}.csv").write_text("type,delta,vol\n" + "".join(rows))
        (folder / f"{day['date']}.toml").write_text(JOB.format(**day))
    return sorted(folder.glob("*.toml"))


def daily_moves(jobs, smile):
    """Of a 25-delta put on the longest discount bond: its gamma's, and its vega buckets', over themselves."""
    risks = []
    for day, fit in zip(
        days(), lvjax.calibrate_many(jobs, settings={"smile": smile, "paths": 8192}), strict=True
    ):
        expiry, maturity = float(day["t_option"]), float(fit.model.bond.schedule[-1])
        forward = float(fit.model.underlying(expiry, False, maturity).forward)
        strike = forward * np.exp(-0.674 * 1.13 * float(day["p25"]) * expiry**0.5)
        risks.append(
            lvjax.greeks(
                fit, lvjax.ZeroBondOption("put", expiry, strike, maturity), only="gamma,quote_vega"
            )
        )
    gamma, vegas = np.array([r.gamma for r in risks]), np.array([r.quote_vega for r in risks])
    return np.abs(np.diff(gamma)) / gamma[1:], np.linalg.norm(
        np.diff(vegas, axis=0), axis=1
    ) / vegas[1:].sum(axis=1)


def main():
    if not (MARKET / "ty-history").is_dir():
        return show("skipped", "the history is not beside the checkout")
    with tempfile.TemporaryDirectory() as folder:
        jobs = write_jobs(Path(folder))
        moves = [daily_moves(jobs, smile) for smile in ("svi", "polynomial")]
    flat = np.array(
        [(float(d["p50"]) + float(d["c50"])) * float(d["t_option"]) ** 0.5 for d in days()]
    )
    level = np.sqrt(np.mean((np.diff(flat) / flat[:-1]) ** 2))
    show("gamma: the daily move that the at-the-money volatility alone makes", f"{level:.1%}")
    for name, ours, papers in zip(("gamma", "the vega buckets"), *moves, strict=True):
        show(
            f"{name}: the median daily move, and the polynomial's",
            f"{np.median(ours):.1%}, {np.median(papers):.1%}",
        )
        ours, papers = (np.sqrt(np.mean(x**2)) for x in (ours, papers))
        judge(
            f"{name}: a daily move of {ours:.1%}, over the polynomial's {papers:.1%}",
            ours / papers,
            most=0.5,
        )
    return None
