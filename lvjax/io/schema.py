"""The keys and value types that all jobs share, and their error messages."""

import dataclasses
import datetime
import math
import typing
from collections.abc import Callable, Iterable
from datetime import date
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from lvjax.errors import InputError, suggest
from lvjax.io import cells, curve_objects
from lvjax.market.calendars import CalendarName, Roll
from lvjax.market.conventions import CONVENTIONS, SwapConventions
from lvjax.market.dates import DayCount, Stub
from lvjax.market.government import ISSUERS
from lvjax.market.units import RATE_LIMIT, VOL_LIMIT

EXPIRING_TODAY = "For an option that expires today, give valuation_time and expiry_time."
S = TypeVar("S", bound="Section")


def _decimal(limit: float) -> BeforeValidator:
    def parse(value: Any, info: ValidationInfo) -> float:
        saved = bool(info.context and info.context["saved"])
        return cells.scaled(cells.tidy(value), math.inf if saved else limit)

    return BeforeValidator(parse)


def _years(value: Any, info: ValidationInfo) -> float:
    context = info.context or {}
    intraday = context.get("intraday", 0.0) * (info.field_name == "expiry")
    return cells.years(cells.tidy(value), context.get("today"), ".", context.get("order"), intraday)


def _years_or_date(value: Any, info: ValidationInfo) -> float | date:
    if (time := _years(value, info)) <= 0:
        raise ValueError("it is not after today. Give a later one.")
    return cells.any_date(cells.tidy(value), (info.context or {}).get("order")) or time


def _day(value: Any, info: ValidationInfo) -> date:
    day = cells.any_date(cells.tidy(value), (info.context or {}).get("order"))
    if day is None or not 1800 < day.year < 3000:
        raise ValueError(f"'{value}' is not a date. Write it like 2024-06-14.")
    return day


def _day_or_years(value: Any, info: ValidationInfo) -> date | float:
    cell = cells.tidy(value)
    return cells.years(cell, None) if isinstance(cell, float) and cell < 1e4 else _day(value, info)


# With nothing to compare it to, 110'162 is a bond future's price and 11'200 a Swiss index level.
_TICKS = cells.Ticks(level=2000.0)
Rate = Annotated[float, Field(gt=-1, lt=10), _decimal(RATE_LIMIT)]
Vol = Annotated[float, Field(ge=0, lt=20), _decimal(VOL_LIMIT)]
Number = Annotated[float, BeforeValidator(lambda v: cells.number(cells.tidy(v), ticks=_TICKS)[0])]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
MeanReversion = Annotated[Number, Field(ge=-1, le=20)]
Time = Annotated[float, Field(gt=0), BeforeValidator(_years)]
Span = Annotated[
    float, Field(ge=1 / 53, le=2), BeforeValidator(lambda v: cells.years(cells.tidy(v), None))
]
Maturity = Annotated[float | date, BeforeValidator(_years_or_date)]
DayOrYears = Annotated[date | float, BeforeValidator(_day_or_years)]
Day = Annotated[date, BeforeValidator(_day)]
Month = Annotated[
    date,
    BeforeValidator(lambda v, info: cells.month(cells.tidy(v), (info.context or {}).get("today"))),
]
LISTED = BeforeValidator(
    lambda v: v if isinstance(v, list | tuple) else [v]
)  # one value may stand alone
Frequency = Literal[1, 2, 3, 4, 6, 12]
QuoteColumn = Literal["vol", "normal_vol", "price", "forward_price", "bid"]


class Section(BaseModel):
    """A table of a job file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class Files(Section):
    """Settles what a table's own content leaves open."""

    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    encoding: str | None = None


def one_of(names: Iterable[str], tidied: Callable[[str], str]) -> BeforeValidator:
    def parse(value: object) -> str:
        if (name := tidied(str(value).strip())) not in names:
            raise ValueError(f"'{value}' is unknown. {suggest(name, names)}")
        return name

    return BeforeValidator(parse)


Lag = Annotated[int, Field(ge=0, le=30)]


class ConventionsSection(Section):
    """A market's conventions by `name`, and those of its terms that are to differ."""

    name: Annotated[str, one_of(CONVENTIONS, str.upper)]
    calendar: Annotated[str, one_of(typing.get_args(CalendarName), str.lower)] | None = None
    spot_lag: Lag | None = None
    payment_lag: Lag | None = None
    fixed_day_count: DayCount | None = None
    floating_day_count: Literal["ACT/360", "ACT/365F"] | None = None
    compounded: bool | None = None
    fixed_frequency: Frequency | None = None
    floating_frequency: Frequency | None = None
    cap_frequency: Frequency | None = None
    roll: Roll | None = None
    stub: Stub | None = None
    month_end: bool | None = None
    lookback: Lag | None = None
    observation_shift: bool | None = None
    lockout: Lag | None = None

    def terms(self) -> SwapConventions:
        """The named terms, with the changes."""
        changes = self.model_dump(exclude={"name"}, exclude_none=True)
        return dataclasses.replace(CONVENTIONS[self.name], **changes)


AnyConventions = Annotated[
    ConventionsSection, BeforeValidator(lambda v: {"name": v} if isinstance(v, str) else v)
]


class CurveSection(Section):
    """A flat `rate`, or a `file`. Par rates are of swaps under the job's `conventions` or the curve's
    own; with neither, they pay `frequency` times a year."""

    rate: Rate | None = None
    file: Any = None
    frequency: Frequency = 1
    fit: Literal["bootstrap", "nelson-siegel"] = "bootstrap"
    conventions: AnyConventions | None = None


def _curve_section(value: object, info: ValidationInfo) -> object:
    table = curve_objects.as_table(value, (info.context or {}).get("today"))
    return value if table is None else {"file": table}


AnyCurve = Annotated[CurveSection, BeforeValidator(_curve_section)]


class BondSection(Section):
    """A fixed-coupon bond. With an `issuer`, it follows that government's conventions."""

    coupon: Annotated[Rate, Field(ge=0)]
    maturity: Maturity
    frequency: Frequency | None = None
    issuer: Annotated[str, one_of(ISSUERS, str.lower)] | None = None
    issued: Day | None = None
    first_coupon: Day | None = None


class Settings(Section):
    """Numerical choices. Each model reads those of the engines it uses; None is its default."""

    paths: Annotated[int, Field(ge=32, le=1 << 28)] = 32768
    steps: Annotated[int, Field(ge=8, le=10_000)] | None = None
    nodes: Annotated[int, Field(ge=20, le=10_000)] | None = None
    seed: Annotated[int, Field(ge=0, lt=1 << 27)] = 0
    sampler: Literal["sobol", "antithetic"] = "sobol"
    degree: Annotated[int, Field(ge=2, le=24)] | None = None
    precision: Literal["float64", "float32"] = "float64"
    method: Literal["auto", "edgeworth", "monte-carlo"] | None = None
    smoothing: NotNegative | None = None
    smile: Literal["svi", "polynomial"] | None = None
    coupons: Literal["condensed", "each"] | None = None
    smile_order: Annotated[int, Field(ge=0, le=20)] | None = None
    optimizer: Literal["levenberg-marquardt", "lm", "lbfgs", "l-bfgs", "adam"] | None = None
    max_iterations: Annotated[int, Field(ge=1, le=1_000_000)] | None = None


class Job(Section):
    """The keys of every job."""

    model: str
    variant: Literal["default", "published"] = "default"
    valuation_date: Day | None = None
    valuation_time: datetime.time | None = None
    expiry_time: datetime.time | None = None
    conventions: AnyConventions | None = None
    fixings: Any = None
    unit: Literal["decimal", "percent", "bp"] = "decimal"
    files: Files = Field(default_factory=Files)
    curve: AnyCurve | None = None
    settings: Settings = Field(default_factory=Settings)

    @property
    def intraday(self) -> float:
        """The years from the time of day of the valuation to that at which options expire."""
        if self.valuation_time is None or self.expiry_time is None:
            return 0.0
        now, then = (
            t.hour + t.minute / 60 + t.second / 3600
            for t in (self.valuation_time, self.expiry_time)
        )
        return (then - now) / (24 * 365)

    @property
    def ticks(self) -> cells.Ticks:
        """How to read a price of the underlying that is written in fractions."""
        return cells.Ticks(cash=True)


class QuotedJob(Job):
    """A job that may have a table of quotes. `expiry` fills that column where it is empty."""

    quotes: Any = None
    quote_column: QuoteColumn | None = None
    expiry: Time | None = None


def validate(schema: type[S], raw: dict[str, Any], name: str, saved: bool) -> S:
    """Check a job's keys, and report the first fault with its key and remedy."""
    files = raw.get("files")
    context: dict[str, object] = {
        "saved": saved,
        "order": files.get("date_order") if isinstance(files, dict) else None,
    }
    try:
        when = {key: raw.get(key) for key in ("valuation_date", "valuation_time", "expiry_time")}
        dated = Job.model_validate({"model": ""} | when, context=context)
        if (dated.valuation_time is None) != (dated.expiry_time is None):
            raise InputError(f"{name}: valuation_time and expiry_time go together. Give both.")
        context |= {"today": dated.valuation_date, "intraday": dated.intraday}
        return schema.model_validate(raw, context=context)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the better clue.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = [part for part in error["loc"] if isinstance(part, str)]
    if error["type"] == "extra_forbidden":
        reason = f"it is unknown. {suggest(path[-1], _keys(schema, path[:-1]))}"
    elif error["type"] == "missing":
        reason = "it is missing. Add it."
    elif error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    elif error["type"] == "greater_than" and path == ["expiry"]:
        reason = f"it is not after today. {EXPIRING_TODAY}"
    elif error["type"] == "model_type":
        reason = f"it must be a table. Write it as [{'.'.join(path)}] with its keys below."
    else:
        wanted = error["msg"].replace("Input should be", "Make it")
        reason = f"{str(error['input'])[:40]!r} is not allowed. {wanted}."
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])[1:]
    raise InputError(f"{name}, key {key}: {reason}")


def _keys(schema: type[Section], path: list[str]) -> list[str]:
    for part in path:
        candidates = [schema.model_fields[part].annotation]
        while not (isinstance(candidates[0], type) and issubclass(candidates[0], Section)):
            candidates = [*typing.get_args(candidates[0]), *candidates[1:]]
        schema = candidates[0]
    return [field.alias or key for key, field in schema.model_fields.items()]
