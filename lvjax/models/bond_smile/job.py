"""`model = "bond-smile"`."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from lvjax.calibration.curve import read_curve
from lvjax.calibration.problem import Problem
from lvjax.calibration.smile import HIGHEST_CHOSEN_ORDER
from lvjax.io import schema
from lvjax.io.rate_quotes import convention_of, strikes_or_offsets
from lvjax.io.reader import Reader
from lvjax.io.table import Table
from lvjax.market.bond import SAME_TIME
from lvjax.market.quotes import Quotes, as_european
from lvjax.market.units import VOL_LIMIT
from lvjax.models.bond_smile.fit import BondSmileProblem, curve_yield
from lvjax.numerics.arrays import Flags


class YieldSection(schema.Section):
    """The yield at the money; by default that of the curve's forward bond price."""

    forward: schema.Rate | None = None


class Job(schema.QuotedJob):
    """A yield smile or a swaption cube, and the bond and expiry to carry it to."""

    quotes: Any = Field()
    expiry: schema.Time = Field()
    bond: schema.BondSection
    yield_: YieldSection = Field(default_factory=YieldSection, alias="yield")
    shift: Annotated[schema.Rate, Field(ge=0)] = 0.0


def build(job: Job, reader: Reader) -> Problem[Any]:
    """The problem that the job describes."""
    bond, curve = reader.bond(job.bond), read_curve(reader, job.curve)
    life = float(bond.schedule[-1]) - job.expiry
    if life <= SAME_TIME:
        raise reader.fault("expiry", "the bond has matured by then. Give an earlier one.")
    forward = job.yield_.forward
    forward = float(curve_yield(bond, curve, job.expiry)) if forward is None else forward
    table = reader.table(
        "quotes", job.quotes, ("expiry", "tenor", "strike", "strike_offset", "vol", "normal_vol")
    )
    strike, offset = strikes_or_offsets(table)
    strike = np.where(np.isnan(strike), forward + offset, strike)
    kinds, vols, bid, ask = reader.quote_values(table, job, VOL_LIMIT)
    rows = _matching_swap(reader, table, job.expiry, life)
    convention = convention_of(
        reader, table, kinds, vols, np.where(rows, np.minimum(strike, forward), 1), job.shift
    )
    shift = convention.shift
    if convention.normal:
        shift = (
            max(40 * vols[rows].max() * job.expiry**0.5, 4 * np.abs(strike[rows] - forward).max())
            - forward
        )
    ones = np.ones(rows.sum())
    quotes = Quotes(
        table.name, table.rows[rows], job.expiry * ones, strike[rows] + shift, 0 * ones, kinds[rows],
        vols[rows], bid[rows], ask[rows], ones < 0,
    )  # fmt: skip
    options = as_european(quotes, (forward + shift) * ones, ones)
    if job.settings.smile_order is None:  # the smile is to be carried over, so follow it closely
        job.settings.smile_order = min(
            len(np.unique(quotes.strike[options.used])) - 1, HIGHEST_CHOSEN_ORDER
        )
    given, convexity = job.yield_.forward is not None, job.variant != "published"
    return BondSmileProblem(bond, curve, options, shift, given, convexity, job.settings.smile_order)


def _matching_swap(reader: Reader, table: Table, expiry: float, life: float) -> Flags:
    """Of a cube's rows, those of the swap that starts at expiry and matures with the bond."""
    rows = np.ones(len(table), bool)
    for column, wanted, slack in (("expiry", expiry, 0.02), ("tenor", life, 0.1)):
        if column in table:
            times = table.times(column, span=column == "tenor")
            nearest = times[rows][np.abs(times[rows] - wanted).argmin()]
            rows &= times == nearest
            if abs(nearest - wanted) > slack:
                reader.note(
                    f"{table.name} has no {column} of {wanted:.3g}; that of {nearest:.3g} stands in."
                )
    if not rows.all():
        reader.note(
            f"{table.name}: the {rows.sum()} rows of the swap that matures with the bond are used."
        )
    return rows
