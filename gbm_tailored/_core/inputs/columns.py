"""Read a user's table, column by column, into numbers and labels. A column that cannot be read raises, by name."""

from __future__ import annotations

import datetime
import decimal
import numbers
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import narwhals as nw
import numpy as np

from ..types import ColumnName, Label
from .labels import Labelled
from .validation import arrow_cells, as_floats, format_values, holds_wide_integers, missing_mask

#: The first three hold floats, with NaN for missing. A "date" is in days since the start of 1970, and a "duration" or a
#: time of day is in days. The others hold labels, with None for missing. A "category" has a categorical dtype.
Kind = Literal["number", "date", "duration", "text", "category"]

_REALS = (numbers.Real, np.bool_, decimal.Decimal)
_TEXTS = (str, bytes, uuid.UUID)
_DURATIONS = (datetime.time, datetime.timedelta, np.timedelta64)
_TIMES = (datetime.date, np.datetime64, *_DURATIONS)
#: The types of label that a saved model can hold.
_PLAIN = (str, bool, int, float, type(None))
_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1)


class UnsupportedValueError(ValueError, TypeError):
    """A cell is neither text nor a number. scikit-learn's conventions ask for a TypeError here."""


@dataclass(frozen=True)
class Column:
    """One covariate, as the user gave it."""

    name: ColumnName
    kind: Kind
    values: np.ndarray
    #: For categories that are times in nanoseconds: those as integers, by which the first releases' models know them.
    nanoseconds: np.ndarray | None = None

    @property
    def holds_labels(self) -> bool:
        return self.kind in ("text", "category")

    @property
    def holds_times(self) -> bool:
        return self.kind in ("date", "duration")

    @property
    def title(self) -> str:
        return describe_column(self.name)

    @cached_property
    def labelled(self) -> Labelled:
        """The distinct values, with None or NaN for the missing ones, and each row's position among them."""
        return Labelled.of(self.values, self.title)


def describe_column(name: ColumnName) -> str:
    """Name a covariate for a message."""
    return f"column {name!r} of X"


def as_frame(X: Any) -> Any:
    """Return `X` as a Narwhals frame, or None if it is no data frame."""
    if nw.dependencies.is_pandas_like_dataframe(X):
        check_names(list(X.columns))
    frame: Any = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("X is a lazy frame; collect it first, or use gbm_tailored.dask for a Dask frame")
    return frame if isinstance(frame, nw.DataFrame) else None


def check_names(names: Sequence[ColumnName]) -> None:
    """Require that no two columns have the same name."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"X has duplicate column names: {format_values(repeated)}; rename or drop them")


def series_values(series: nw.Series[Any]) -> np.ndarray:
    """Return a Narwhals series as a vector, with None or NaN for each null. Nested cells stay lists and dicts."""
    try:
        if series.dtype.is_nested() or holds_wide_integers(series.to_native()):
            return np.fromiter(series.to_list(), object, len(series))
        values = series.to_numpy()
    except NotImplementedError:
        return arrow_cells(series.to_native())

    # On its way to NumPy, a null in an Arrow dictionary can come out as one of the labels.
    nulls = series.is_null().to_numpy()
    if nulls.any() and not missing_mask(values[nulls]).all():
        values = values.astype(object)
        values[nulls] = None
    return values


def read_frame(frame: nw.DataFrame[Any]) -> Iterator[Column]:
    """Yield the columns of a Narwhals frame."""
    for series in frame.iter_columns():
        values = series_values(series)
        if series.dtype in (nw.Categorical, nw.Enum):
            yield _read_categories(series.name, values)
        else:
            yield read_array(series.name, values)


def _read_categories(name: ColumnName, values: np.ndarray) -> Column:
    if values.dtype != "datetime64[ns]":
        return Column(name, "category", _plain_labels(values))
    as_datetimes = values.astype("datetime64[us]")
    return Column(name, "category", _plain_labels(as_datetimes), nanoseconds=_plain_labels(values))


def read_array(name: ColumnName, values: np.ndarray) -> Column:
    """Read one column from its values alone."""
    if values.dtype.kind in "biuf":
        return Column(name, "number", values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {describe_column(name)} holds complex numbers")
    if values.dtype.kind in "mM":
        return Column(name, "date" if values.dtype.kind == "M" else "duration", _numpy_days(values))

    cells = _with_none_for_missing(values)
    types = set(map(type, cells)) - {type(None)}
    if types and all(_is_time(kind) for kind in types):
        are_durations = all(issubclass(kind, _DURATIONS) for kind in types)
        days = np.array([_days(cell) for cell in cells])
        return Column(name, "duration" if are_durations else "date", days)
    if all(issubclass(kind, _REALS) for kind in types):
        return Column(name, "number", as_floats(cells, describe_column(name)))
    if types == {str}:
        return Column(name, "text", cells)
    if all(issubclass(kind, _TEXTS + _REALS + _TIMES) for kind in types):  # As a spreadsheet mixes them.
        return Column(name, "text", np.array([_as_text(cell) for cell in cells], dtype=object))

    found = ", ".join(sorted(kind.__name__ for kind in types))
    raise UnsupportedValueError(
        f"{describe_column(name)} holds an unsupported type ({found}); every cell of this argument must be a string, "
        "a number or a date. Give each part of a list or a struct a column of its own, or leave it out"
    )


def _with_none_for_missing(values: np.ndarray) -> np.ndarray:
    cells = values.astype(object)
    cells[missing_mask(values)] = None
    return cells


def _as_text(cell: object) -> str | None:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return None if cell is None else str(cell)


def _plain_labels(values: np.ndarray) -> np.ndarray:
    """Return categories as str, bool, int or float, which a saved model can hold. Others become text."""
    labels = _with_none_for_missing(values)
    if set(map(type, labels)) <= set(_PLAIN):
        return labels
    plain = {label: _plain_label(label) for label in set(labels)}
    return np.array([plain[label] for label in labels], dtype=object)


def _plain_label(label: Label) -> Label:
    if isinstance(label, (np.number, np.bool_)):
        label = label.item()
    if label is None or isinstance(label, (bool, int, float)):
        return label
    return str(label)


def _is_time(kind: type) -> bool:
    is_period = hasattr(kind, "to_timestamp")
    return is_period or issubclass(kind, _TIMES)


def _numpy_days(times: Any) -> Any:
    """Return NumPy's dates as days since the start of 1970, and its durations as days."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "D")
    return times.astype("timedelta64[us]") / np.timedelta64(1, "D")


def _days(time: Any) -> float:
    """Return a date as days since the start of 1970, and a duration or a time of day as days."""
    if time is None:
        return np.nan
    if isinstance(time, np.generic):
        return float(_numpy_days(time))
    if isinstance(time, datetime.timedelta):
        return time / _DAY
    if hasattr(time, "to_timestamp"):
        time = time.to_timestamp()
    if isinstance(time, datetime.time):
        time = datetime.datetime.combine(_EPOCH, time)
    if not isinstance(time, datetime.datetime):
        time = datetime.datetime.combine(time, datetime.time())
    in_utc = time.replace(tzinfo=None) - (time.utcoffset() or datetime.timedelta())
    return (in_utc - _EPOCH) / _DAY
