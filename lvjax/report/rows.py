"""Rows of a result, and their forms as text, CSV, HTML and a DataFrame."""

import csv
import html
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


class Rows(list[dict[str, Any]]):
    """A list of dicts, one a row. `rows["price"]` gives a column as an array."""

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> "Rows":
        """The rows of columns of equal length."""
        return cls(
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if not any(key in row for row in self):
            raise KeyError(key)
        return np.array([np.nan if row.get(key) is None else row[key] for row in self])

    def flattened(self) -> "Rows":
        """The same rows with each list or dict spread over columns: `quote_vega.1`, and so on."""
        return Rows(dict(cell for item in row.items() for cell in _spread(*item)) for row in self)

    @property
    def names(self) -> list[str]:
        """Every column that any row has."""
        return list(dict.fromkeys(name for row in self for name in row))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame of the flattened rows."""
        import pandas

        return pandas.DataFrame(list(self.flattened()))

    def to_csv(self) -> str:
        """The flattened rows. Text that a spreadsheet would run as a formula gets an apostrophe."""
        rows, text = self.flattened(), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(names := rows.names)
        writer.writerows([_inert(row.get(name)) for name in names] for row in rows)
        return text.getvalue()

    def _repr_html_(self) -> str:
        names = [name for name in self.names if not isinstance(self[0].get(name), list | dict)]
        head = "".join(f"<th>{html.escape(name)}</th>" for name in names)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(shown(row.get(n)))}</td>" for n in names) + "</tr>"
            for row in self
        )
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def shown(value: Any, digits: int = 6) -> str:
    """A value as a reader wants it. Control characters are spelt out, so text stays text."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    if isinstance(value, list):
        inner = (f"({shown(v, 4)})" if isinstance(v, list | dict) else shown(v, 4) for v in value)
        return " ".join(inner)
    if isinstance(value, dict):
        return ", ".join(f"{key} {shown(item, 4)}" for key, item in value.items())
    text = "" if value is None else str(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _spread(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _spread(f"{name}.{key}", item)
    else:
        yield name, value


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value
