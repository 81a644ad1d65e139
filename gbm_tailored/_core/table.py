"""A small table that prints, shows in notebooks and exports, with no data-frame library required."""

from __future__ import annotations

import datetime
import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from .formats import format_cell, format_labels, format_together, plain_label

__all__ = ["Table", "format_cell"]

#: The columns that hold the limits of "estimate". A column "x" may also have its own: "x_low" and "x_high".
_LIMITS = ("ci_low", "ci_high", "lower", "upper", "ci_lower", "ci_upper")
_JSON_TYPES = (str, int, float, type(None))
#: Polars and Arrow have a column type for each of these.
_ARROW_TYPES = (str, int, float, datetime.date, datetime.time, datetime.timedelta)


def _as_column(values: Any) -> np.ndarray:
    """Return an array. A list that is neither all numbers nor all text keeps its objects, which NumPy would convert."""
    if isinstance(values, (list, tuple)):
        kinds = {type(plain_label(value)) for value in values}
        if not (kinds <= {int, float} or kinds in ({str}, {bool})):
            return np.fromiter(values, object, len(values))
    return np.asarray(values)


def _holds_labels(column: np.ndarray) -> bool:
    return column.dtype.kind in "OUMm"


def _for_frame(column: np.ndarray, backend: str) -> Any:
    """Return a column that `backend` can hold. Labels for which it has no one type become their text."""
    if column.dtype.kind not in "OMm":
        return column
    labels = list(map(plain_label, column))
    if backend == "pandas":
        kinds = set(map(type, labels))
        return labels if len(kinds) == 1 else np.fromiter(labels, object, len(labels))
    present = [label for label in labels if label is not None]
    types_and_zones = {(type(label), str(getattr(label, "tzinfo", None))) for label in present}
    fits = all(isinstance(label, _ARROW_TYPES) and not getattr(label, "nanosecond", 0) for label in present)
    return labels if len(types_and_zones) <= 1 and fits else format_labels(labels)


def _for_json(column: np.ndarray) -> list[Any]:
    values = column.tolist()
    if _holds_labels(column):
        labels = zip(map(plain_label, column), format_labels(list(column)), strict=True)
        values = [label if isinstance(label, _JSON_TYPES) else text for label, text in labels]
    return [None if isinstance(value, float) and not math.isfinite(value) else value for value in values]


class Table:
    """Named columns of equal length. ``table["name"]`` gives a column as an array."""

    def __init__(self, columns: dict[str, Any]) -> None:
        self._columns = {name: _as_column(values) for name, values in columns.items()}

    @classmethod
    def from_rows(cls, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
        rows = list(rows)
        return cls({name: [row[j] for row in rows] for j, name in enumerate(names)})

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return a "pandas", "polars" or "pyarrow" frame. That library must be installed.

        Polars and Arrow hold one type in a column, so there mixed labels, intervals and periods become their text.
        """
        columns = {name: _for_frame(column, backend) for name, column in self._columns.items()}
        return nw.from_dict(columns, backend=backend).to_native()  # type: ignore[arg-type]

    def to_records(self) -> list[dict[str, Any]]:
        """Return one dict for each row, fit for JSON.

        A value that is not finite becomes None, and a label for which JSON has no type, such as a date, its text.
        """
        rows = zip(*map(_for_json, self._columns.values()), strict=True)
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def _intervals(self) -> Iterable[tuple[str, list[str], list[str]]]:
        """Yield the name of each column of estimates, with those of its limits and of its standard error."""
        floats = [name for name, column in self._columns.items() if column.dtype.kind == "f"]
        main = next((name for name in ("estimate", "difference") if name in floats), None)
        for name in floats:
            shared = name == main
            limits = [f"{name}_{end}" for end in ("low", "high", *_LIMITS)] + list(_LIMITS) * shared
            errors = [f"{name}_std_error"] + ["std_error"] * shared
            if limits := [limit for limit in limits if limit in floats]:
                yield name, limits, [error for error in errors if error in floats]

    def _texts(self) -> dict[str, list[str]]:
        """Return each column's cells. An estimate and its limits have the same number of places."""
        texts = {
            name: format_labels(list(column)) if _holds_labels(column) else list(map(format_cell, column.tolist()))
            for name, column in self._columns.items()
        }
        for name, limits, errors in self._intervals():
            for row, estimate in enumerate(self[name]):
                cells = format_together(estimate, [self[c][row] for c in limits], [self[c][row] for c in errors])
                for column, cell in zip([name, *limits, *errors], cells, strict=True):
                    texts[column][row] = cell
        return texts

    def __repr__(self) -> str:
        columns = []
        for name, texts in self._texts().items():
            cells = [name, *texts]
            pad = str.ljust if _holds_labels(self[name]) else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in zip(*self._texts().values(), strict=True))
        return f"<table><thead>{line('th', self._columns)}</thead><tbody>{body}</tbody></table>"
