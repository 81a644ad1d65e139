"""Read a user's table, column by column, into numbers and labels. Doubtful columns raise, by name."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np

from .validation import format_values, missing_mask

_NUMBER = re.compile(r"\s*[-+(]?[$€£]?\s*(\d[\d,.' ]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE = re.compile(r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{2,4})([ T]\d.*)?\s*")
_BLANKS = {"", "na", "n/a", "nan", "null", "none", "missing", "unknown", "?", ".", "-", "<na>", "#n/a"}
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_REALS = (numbers.Real, np.bool_, decimal.Decimal)


class UnsupportedValueError(ValueError, TypeError):
    """A cell is neither text nor a number. scikit-learn's conventions ask for a TypeError here."""


@dataclass(frozen=True)
class Column:
    """`kind` is "number" (floats, NaN for missing), or "text" or "category" (objects, None for missing)."""

    name: Any
    kind: str
    values: np.ndarray

    def levels(self) -> set[Any]:
        return set(self.values.tolist()) - {None}


def as_frame(X: Any) -> Any:
    """Return `X` as a Narwhals frame, or None if it is no data frame."""
    if nw.dependencies.is_pandas_like_dataframe(X):
        check_names(list(X.columns))
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("X is a lazy frame; collect it first, or use gbm_tailored.dask for a Dask frame")
    return frame if isinstance(frame, nw.DataFrame) else None


def check_names(names: Sequence[Any]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has duplicate column names: {format_values(repeated)}; rename or drop them")


def _date_error(name: Any) -> ValueError:
    return ValueError(
        f"column {name!r} of X holds dates or times; convert it to a number (days since some date, say) or leave it out"
    )


def _labels(values: np.ndarray) -> np.ndarray:
    labels = values.astype(object)
    labels[missing_mask(values)] = None
    return labels


def read_array(name: Any, values: np.ndarray) -> Column:
    """Read one column from its values alone."""
    if values.dtype.kind in "biuf":
        return Column(name, "number", values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name!r} of X holds complex numbers")
    if values.dtype.kind in "mM":
        raise _date_error(name)
    labels = _labels(values)
    types = set(map(type, labels)) - {type(None)}
    if any(issubclass(kind, _TIMES) for kind in types):
        raise _date_error(name)
    if all(issubclass(kind, _REALS) for kind in types):
        return Column(name, "number", labels.astype(float))
    if all(issubclass(kind, str) for kind in types):
        return Column(name, "text", labels)
    found = ", ".join(sorted(kind.__name__ for kind in types))
    raise UnsupportedValueError(
        f"column {name!r} of X holds a mix or an unsupported type ({found}); every cell of this argument "
        "must be a string, or every cell a number"
    )


def series_values(series: Any) -> np.ndarray:
    """Return a Narwhals series as an array, with None or NaN for each null.

    On its own way to NumPy, a null in an Arrow dictionary can come out as one of the labels.
    """
    values, nulls = series.to_numpy(), series.is_null().to_numpy()
    if nulls.any() and not missing_mask(values[nulls]).all():
        values = values.astype(object)
        values[nulls] = None
    return values


def read_frame(frame: Any) -> Iterator[Column]:
    """Read the columns of a Narwhals frame."""
    for name in frame.columns:
        series = frame.get_column(name)
        if series.dtype in (nw.Categorical, nw.Enum):
            yield Column(name, "category", _plain_labels(series))
        elif series.dtype.is_temporal():
            raise _date_error(name)
        else:
            yield read_array(name, series_values(series))


def _plain_labels(series: Any) -> np.ndarray:
    """Return categories as str, bool, int or float, which a saved model can hold. Others become text."""
    labels = _labels(series_values(series))
    if not set(map(type, labels)) <= {str, bool, int, float, type(None)}:
        plain = {v: v.item() if isinstance(v, (np.number, np.bool_)) else v for v in set(labels)}
        plain = {k: v if v is None or isinstance(v, (bool, int, float)) else str(v) for k, v in plain.items()}
        labels = np.array([plain[v] for v in labels], dtype=object)
    return labels


def check_text(name: Any, levels: set[str], rows: int) -> None:
    """Refuse a text column that is unlikely to be meant as categories."""
    escape = "or give it a categorical dtype if these are categories"
    filled = sorted(level for level in levels if level.strip().lower() not in _BLANKS)
    if filled and all(_DATE.fullmatch(level) for level in filled):
        raise ValueError(
            f"column {name!r} of X holds dates stored as text ({format_values(filled, 3)}); "
            f"convert it to a number, {escape}"
        )
    words = [level for level in filled if not _NUMBER.fullmatch(level)]
    if filled and len(words) <= 0.1 * len(filled):
        odd = f", and also {format_values(words, 3)}" if words else ""
        raise ValueError(
            f"column {name!r} of X holds numbers stored as text ({format_values(filled, 3)}{odd}); "
            f"convert it to numbers, {escape}"
        )
    if len(levels) > max(20, rows / 2):
        raise id_error(name, str(len(levels)), rows, f"leave it out, {escape}")


def id_error(name: Any, distinct: str, rows: int, remedy: str) -> ValueError:
    return ValueError(f"column {name!r} of X looks like an ID: {distinct} distinct values in {rows} rows; {remedy}")
