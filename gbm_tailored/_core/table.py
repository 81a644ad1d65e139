"""A small table that prints, shows in notebooks and exports, with no data-frame library required."""

from __future__ import annotations

import datetime
import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import narwhals as nw
import numpy as np

from .formats import format_cell, format_labels, format_together, plain_label
from .types import Label, NativeFrame

__all__ = ["Table", "format_cell"]

AnyTable = TypeVar("AnyTable", bound="Table")

#: A table's main estimates are in the first of these columns that it has.
_MAIN_ESTIMATES = ("estimate", "difference")
#: The columns that hold their limits. Any column "x" may also have its own, such as "x_low" and "x_high".
_LIMITS = ("ci_low", "ci_high", "lower", "upper", "ci_lower", "ci_upper")
_JSON_TYPES = (str, int, float, type(None))
#: Polars and Arrow have a column type for each of these.
_ARROW_TYPES = (str, int, float, datetime.date, datetime.time, datetime.timedelta)


class _IntervalColumns(NamedTuple):
    """The names of the columns that are printed to one number of decimal places."""

    estimate: str
    limits: list[str]
    errors: list[str]


class Table:
    """Named columns of equal length. ``table["name"]`` gives a column as an array.

    Parameters
    ----------
    columns : dict
        The values of each column, by its name.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> table = gt.Table({"plan": ["basic", "plus"], "rows": [120, 45]})
    >>> table.to_records()
    [{'plan': 'basic', 'rows': 120}, {'plan': 'plus', 'rows': 45}]
    """

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns = {name: _as_column(values) for name, values in columns.items()}

    @classmethod
    def from_rows(cls: type[AnyTable], names: Sequence[str], rows: Iterable[Sequence[object]]) -> AnyTable:
        """Return a table with the columns `names`, from rows that list their cells in that order."""
        rows = list(rows)
        columns = {}
        for position, name in enumerate(names):
            columns[name] = [row[position] for row in rows]
        return cls(columns)

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._columns)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __len__(self) -> int:
        first_column = next(iter(self._columns.values()))
        return len(first_column)

    def to_frame(self, backend: str = "pandas") -> NativeFrame:
        """Return the table as a data frame.

        Parameters
        ----------
        backend : {"pandas", "polars", "pyarrow"}
            The frame's library, which must be installed. Polars and Arrow hold one type in a column, so there mixed
            labels, intervals and periods become their text.
        """
        columns = {name: _for_frame(column, backend) for name, column in self._columns.items()}
        return nw.from_dict(columns, backend=backend).to_native()  # type: ignore[arg-type]

    def to_records(self) -> list[dict[str, Any]]:
        """Return one dict for each row, fit for JSON.

        A value that is not finite becomes None, and a label for which JSON has no type, such as a date, its text.
        """
        columns = [_for_json(column) for column in self._columns.values()]
        rows = zip(*columns, strict=True)
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def _intervals(self) -> Iterator[_IntervalColumns]:
        """Yield each column of estimates that has limits."""
        floats = [name for name, column in self._columns.items() if column.dtype.kind == "f"]
        main = next((name for name in _MAIN_ESTIMATES if name in floats), None)
        for name in floats:
            limits = [f"{name}_{end}" for end in ("low", "high", *_LIMITS)]
            errors = [f"{name}_std_error"]
            if name == main:
                limits.extend(_LIMITS)
                errors.append("std_error")
            limits = [limit for limit in limits if limit in floats]
            errors = [error for error in errors if error in floats]
            if limits:
                yield _IntervalColumns(name, limits, errors)

    def _texts(self) -> dict[str, list[str]]:
        """Return each column's cells as text. An estimate and its limits have the same number of places."""
        texts = {name: _format_column(column) for name, column in self._columns.items()}
        for interval in self._intervals():
            names = [interval.estimate, *interval.limits, *interval.errors]
            for row, estimate in enumerate(self[interval.estimate]):
                limits = [self[name][row] for name in interval.limits]
                errors = [self[name][row] for name in interval.errors]
                for name, cell in zip(names, format_together(estimate, limits, errors), strict=True):
                    texts[name][row] = cell
        return texts

    def __repr__(self) -> str:
        columns = []
        for name, texts in self._texts().items():
            cells = [name, *texts]
            pad = str.ljust if _holds_labels(self[name]) else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        rows = zip(*columns, strict=True)
        return "\n".join("  ".join(row).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        head = _html_row("th", self._columns)
        rows = zip(*self._texts().values(), strict=True)
        body = "".join(_html_row("td", row) for row in rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _as_column(values: Any) -> np.ndarray:
    """Return an array. A list that is neither all numbers nor all text keeps its objects, which NumPy would convert."""
    if not isinstance(values, (list, tuple)):
        return np.asarray(values)
    kinds = {type(plain_label(value)) for value in values}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        return np.asarray(values)
    return np.fromiter(values, object, len(values))


def _holds_labels(column: np.ndarray) -> bool:
    return column.dtype.kind in "OUMm"


def _format_column(column: np.ndarray) -> list[str]:
    if _holds_labels(column):
        return format_labels(column)
    return [format_cell(value) for value in column.tolist()]


def _html_row(tag: str, cells: Iterable[str]) -> str:
    tagged = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{tagged}</tr>"


def _for_frame(column: np.ndarray, backend: str) -> np.ndarray | list[Any]:
    """Return a column that `backend` can hold. Labels for which it has no one type become their text."""
    if column.dtype.kind not in "OMm":
        return column
    labels = [plain_label(label) for label in column]
    if backend == "pandas":
        has_one_type = len(set(map(type, labels))) == 1
        return labels if has_one_type else np.fromiter(labels, object, len(labels))
    return labels if _fit_arrow(labels) else format_labels(labels)


def _fit_arrow(labels: list[Label]) -> bool:
    """Say if one column type of Polars or Arrow holds all the labels exactly."""
    types_and_zones = set()
    for label in labels:
        if label is None:
            continue
        if not isinstance(label, _ARROW_TYPES) or getattr(label, "nanosecond", False):
            return False
        zone = getattr(label, "tzinfo", None)
        types_and_zones.add((type(label), str(zone)))
    return len(types_and_zones) <= 1


def _for_json(column: np.ndarray) -> list[object]:
    if not _holds_labels(column):
        return [_finite_or_none(value) for value in column.tolist()]
    cells = []
    for label, text in zip(map(plain_label, column), format_labels(column), strict=True):
        cells.append(_finite_or_none(label) if isinstance(label, _JSON_TYPES) else text)
    return cells


def _finite_or_none(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
