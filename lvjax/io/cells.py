"""Numbers, times and dates as people write them. A bad one raises ValueError with the remedy."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from numbers import Real
from typing import NamedTuple, TypeAlias

from dateutil import parser
from dateutil.relativedelta import relativedelta

from lvjax.market.units import Scaled, as_date, percent_meant

Cell: TypeAlias = str | float | date | None
LONGEST_YEARS = 200.0
UNCALCULATED = "#FORMULA!"  # stands for a formula whose value was never stored
_GAPS = {
    "-",
    "--",
    ".",
    "na",
    "n/a",
    "#n/a",
    "#n/a n/a",
    "nan",
    "null",
    "none",
    "nd",
    "<na>",
    "nat",
}
_ERROR = re.compile(r"#[A-Z][A-Z/0_ ]*[!?]|#N/A.*|Err:\d+|#{3,}")
_UNITS = (("%", 100.0), ("bps", 1e4), ("bp", 1e4))
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?|年)")
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_ERAS = {"S": 1925, "H": 1988, "R": 2018}
_NUMERIC_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?:[ T]\d.*)?")
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_DIGITS_ALIKE = str.maketrans("23456789", "11111111")
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"


class Ticks(NamedTuple):
    """How to read a price in fractions of a point, such as 110-162 or 1'04.

    A third digit counts eighths of a tick in the `cash` market. For futures and their options it is
    the first decimal of those eighths, so 2 is 2/8 and 7 is 6/8. The Swiss write thousands as
    11'200 too, and the reading nearer to `level` is taken. With `bare`, '43 is ticks alone.
    """

    per_point: int = 32
    level: float = 100.0
    cash: bool = False
    bare: bool = False


def tidy(cell: object) -> Cell:
    """Trimmed text with plain signs and spaces, a float or a date; None for an empty cell."""
    if type(cell) is str and cell.isascii():  # most cells of most files
        return cell.strip() or None
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):  # pandas's empty cells
        return None
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return None if cell != cell else cell if isinstance(cell, Scaled) else float(cell)
    if isinstance(cell, date):
        return as_date(cell)
    text = unicodedata.normalize("NFKC", str(cell))
    text = re.sub("[\u200b\ufeff]", "", re.sub("[\u2212\u2013\u2014]", "-", text))
    return text.replace("\u2019", "'").strip() or None


def is_gap(cell: Cell) -> bool:
    """Whether a cell says that there is no value, as NA and - do. It is not an empty cell."""
    return isinstance(cell, str) and cell.lower() in _GAPS


def is_error(cell: Cell) -> bool:
    """Whether a cell holds a spreadsheet's error, such as #REF!."""
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def _bare(text: str) -> tuple[str, float | None]:
    """The digits of a number, and what its unit divides them by."""
    text = re.sub("[ $€£¥]", "", text).lower()
    if wrapped := re.fullmatch(r"""="(.*)"|'(.*)""", text):  # how spreadsheets force text
        text = wrapped[1] or wrapped[2] or ""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    for suffix, divisor in _UNITS:
        if text.endswith(suffix):
            return text.removesuffix(suffix), divisor
    return text, None


def _own_mark(digits: str) -> str | None:
    """The decimal mark that a number shows by itself; None for 12, or for 1,234."""
    marks = re.findall("[.,]", digits)
    if not marks or not re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?", digits):
        return None
    if re.fullmatch(_GROUPED % re.escape(marks[0]), digits):
        return None if len(marks) == 1 else {".": ",", ",": "."}[marks[0]]
    return str(marks[-1]) if marks.count(marks[-1]) == 1 else None


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark that these cells agree on, if they show one."""
    # Digits count alike, so each pattern of them is looked at once.
    texts = {cell.translate(_DIGITS_ALIKE) for cell in cells if isinstance(cell, str)}
    marks = {_own_mark(_bare(cell)[0]) for cell in texts} - {None}
    return marks.pop() if len(marks) == 1 else None


def number(cell: Cell, mark: str | None = ".", ticks: Ticks | None = None) -> tuple[float, bool]:
    """A cell's value, and whether it named its unit. `ticks` allows 32nds or 64ths."""
    if isinstance(cell, float):
        value, named = float(cell), isinstance(cell, Scaled)
    elif mark == "." and _PLAIN.fullmatch(str(cell)):
        value, named = float(str(cell)), False
    else:
        text = str(cell)
        if ticks and ticks.bare and (alone := re.fullmatch(r"'(\d{1,3})(\+?)", text)):
            text = f"0'{alone[1]:0>2}{alone[2]}"
        digits, divisor = _bare(text)
        if ticks and (fraction := _fractional(digits, ticks)) is not None:
            return fraction, True
        value, named = _decimal(digits, mark, text) / (divisor or 1), divisor is not None
    if not math.isfinite(value) or abs(value) > 1e15:
        raise ValueError(f"'{cell}' is too large. Give an ordinary number.")
    return value, named


def _decimal(digits: str, mark: str | None, cell: str) -> float:
    if re.fullmatch(_GROUPED % "'" + r"(\.\d+)?", digits):
        digits = digits.replace("'", "")
    mark = _own_mark(digits) or mark
    if mark is None and re.fullmatch(_GROUPED % "[.,]", digits):
        raise ValueError(
            f"'{cell}' could hold a decimal mark or a thousands mark. "
            'Set files.decimal to "." or "," in the job.'
        )
    whole, point, fraction = digits.partition(mark or ".")
    thousands = "." if mark == "," else ","
    if re.fullmatch(_GROUPED % re.escape(thousands), whole):
        whole = whole.replace(thousands, "")
    plain = whole + "." * len(point) + fraction
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", plain):
        raise ValueError(f"'{cell[:40]}' is not a number. Write it like 0.042, 4.2% or 65bp.")
    return float(plain)


def _fractional(digits: str, ticks: Ticks) -> float | None:
    if not (parts := re.fullmatch(r"(\d+)[-'](\d\d)([+\d]|\.\d+)?", digits)):
        return None
    whole, count, extra = int(parts[1]), int(parts[2]), parts[3] or "0"
    # The two readings are a thousand times apart, so half way between them is 32 times either.
    if re.fullmatch(_GROUPED % "'", digits) and 32 * whole < ticks.level:
        return None
    if count >= ticks.per_point:
        raise ValueError(
            f"'{digits}' has {count} ticks, but a point has {ticks.per_point}. Correct it."
        )
    if "." in extra:
        return whole + (count + float(extra)) / ticks.per_point
    eighths = 4 if extra in "+4" else ("01234567" if ticks.cash else "01235678").find(extra)
    if eighths < 0:
        raise ValueError(f"the last digit of '{digits}' is no eighth of a tick. Correct it.")
    return whole + (count + eighths / 8) / ticks.per_point


def scaled(cell: Cell, limit: float, mark: str | None = ".", unit: float | None = None) -> float:
    """A rate or a volatility as a decimal. With no unit, one above `limit` is refused."""
    value, has_unit = number(cell, mark)
    if not has_unit and unit:
        return value / unit
    if not has_unit and abs(value) > limit:
        raise ValueError(percent_meant(value))
    return value


def date_order(cells: Iterable[Cell]) -> str | None:
    """`day-first` or `month-first`, if some date among these cells can be read only one way."""
    found = [m for cell in cells if isinstance(cell, str) and (m := _NUMERIC_DATE.fullmatch(cell))]
    day_first, month_first = (any(int(m[n]) > 12 for m in found) for n in (1, 2))
    return None if day_first == month_first else "day-first" if day_first else "month-first"


def calendar_date(cell: Cell, order: str | None = None) -> date | None:
    """The date in a cell; None if it does not look like one."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, date) else None
    if m := re.fullmatch(r"(\d{4})[/.年-](\d\d?)[/.月-](\d\d?)日?(?:[ T]\d.*)?", cell):
        year, month, day = map(int, m.groups())
    elif m := re.fullmatch(r"([SHR])(\d\d?)\.(\d\d?)\.(\d\d?)", cell):
        year, month, day = _ERAS[m[1]] + int(m[2]), int(m[3]), int(m[4])
    elif m := _NUMERIC_DATE.fullmatch(cell):
        day, month, year = map(int, m.groups())
        order = date_order([cell]) if order is None else order
        if order is None and day != month:
            raise ValueError(
                f"'{cell}' could be day first or month first. "
                'Set files.date_order to "day-first" or "month-first" in the job.'
            )
        day, month = (month, day) if order == "month-first" else (day, month)
        year = _Centuries().convertyear(year)
    elif re.search("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", cell.lower()):
        return _worded_date(cell)
    else:
        return None
    try:
        return date(year, month, day)
    except ValueError:
        raise ValueError(
            f"'{cell}' is not a day of the calendar. Write it like 2024-11-22."
        ) from None


class _Centuries(parser.parserinfo):
    """Two-digit years run from 1970 to 2069. dateutil's own window would move with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if year > 99 else year + (2000 if year < 70 else 1900)


def serial_date(cell: Cell) -> date | None:
    """The date in a whole number: a spreadsheet's count of days from 1900, or 20241122.

    Only a column of times is read so, where no number of years is that large.
    """
    if not (parts := re.fullmatch(r"(\d{5}|\d{8})([.,]\d*)?", str(cell))):
        return None
    if len(digits := parts[1]) == 5:
        return date(1899, 12, 30) + timedelta(int(digits))
    return calendar_date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}")


def any_date(cell: Cell, order: str | None = None) -> date | None:
    """The date in a cell of a column of times, however it is written."""
    return calendar_date(cell, order) or serial_date(cell)


def month(cell: Cell, today: date | None, order: str | None = None) -> date:
    """The first day of a month written like 2025-06, 202506, Jun 25, M5 or ZNM25, or as a date."""
    text = f"{cell:.0f}" if isinstance(cell, float) else str(cell).upper().removesuffix(".0")
    year = number = 0
    if parts := re.fullmatch(r"(\d{4})[-/.年]?(\d\d?)月?", text):
        year, number = int(parts[1]), int(parts[2])
    elif (parts := re.fullmatch(r"([A-Z]{3})[A-Z]*[- ']*(\d\d|\d{4})", text)) and parts[
        1
    ] in _MONTHS:
        year, number = _Centuries().convertyear(int(parts[2])), _MONTHS.index(parts[1]) + 1
    elif today and (parts := re.fullmatch(r"\w*?([FGHJKMNQUVXZ])(\d\d?)", text)):
        year = today.year + (int(parts[2]) - today.year) % 10 ** len(parts[2])
        number = "FGHJKMNQUVXZ".index(parts[1]) + 1
    if 1900 < year < 2200 and 1 <= number <= 12:
        return date(year, number, 1)
    if (day := any_date(cell, order)) is None:
        raise ValueError(f"'{str(cell)[:40]}' is not a month. Write it like 2025-06.")
    return day.replace(day=1)


def _worded_date(cell: str) -> date:
    try:
        # Two defaults show whether the text gave all of day, month and year.
        one, other = (
            parser.parse(
                cell, _Centuries(), default=datetime(2000 + n, n, n), dayfirst=True, ignoretz=True
            )
            for n in (1, 3)
        )
        if one == other:
            return one.date()
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"'{cell[:40]}' is not a whole date. Write it like 2024-11-22.")


def _months_and_days(cell: Cell) -> tuple[float, float] | None:
    text = cell.lower() if isinstance(cell, str) else ""
    if not text[:1].isdigit() or text[-1].isdigit():
        return None
    parts = [_TENOR.fullmatch(part.strip()) for part in re.findall(r"[\d.]+[^\d.]*", text)]
    if not all(parts):
        return None
    spans = [(float(part[1]), part[2][0].replace("年", "y")) for part in parts if part]
    months = sum(count * {"m": 1, "y": 12}.get(unit, 0) for count, unit in spans)
    return months, sum(count * {"d": 1, "w": 7}.get(unit, 0) for count, unit in spans)


def tenor(cell: Cell, today: date | None = None) -> float | None:
    """The years in a tenor such as 6M or 1Y6M; None if the cell is not one.

    From a known `today`, whole months follow the calendar and are counted ACT/365F.
    """
    if (span := _months_and_days(cell)) is None:
        return None
    months, days = span
    if today is None or months % 1 or months > 12 * LONGEST_YEARS:
        return months / 12 + days / 365
    return ((today + relativedelta(months=int(months)) - today).days + days) / 365


def term(cell: Cell, today: date | None, mark: str | None, order: str | None) -> date | str | float:
    """A time as it was written: a date, a tenor in months and days such as 18M0D, or years."""
    time, span = years(cell, today, mark, order), _months_and_days(cell)
    if span is not None and not (span[0] % 1 or span[1] % 1):
        return f"{span[0]:.0f}M{span[1]:.0f}D"
    return (span is None and any_date(cell, order)) or time


def years(
    cell: Cell, today: date | None, mark: str | None = ".", order: str | None = None,
    intraday: float = 0.0,
) -> float:  # fmt: skip
    """Years from today, from a number, a tenor or a date. `intraday` years are added to a date."""
    if (time := tenor(cell, today)) is None:
        if (day := any_date(cell, order)) is None:
            try:
                time = number(cell, mark)[0]
            except ValueError as error:
                if "not a number" not in str(error):
                    raise
                forms = "years (0.5), a tenor (6M) or a date (2024-11-22)"
                raise ValueError(f"'{str(cell)[:40]}' is not a time. Give {forms}.") from None
        elif today is None:
            raise ValueError(f"the date {day} needs today's. Add valuation_date to the job.")
        else:
            time = (day - today).days / 365 + intraday
    if abs(time) > LONGEST_YEARS:
        raise ValueError(
            f"{time:g} years is beyond the limit of {LONGEST_YEARS:g}. "
            "If this is a date, write it like 2024-11-22."
        )
    return time
