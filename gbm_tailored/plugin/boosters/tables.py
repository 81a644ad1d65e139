"""The covariates that an objective is given: frames whose columns are matched by name, and Dask collections."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._core.inputs.validation import format_values
from ..._core.types import FloatArray
from ..._core.warnings import DataWarning, warn

#: An array, a sparse matrix, a frame of any library, or a Dask collection. Each has its own methods.
AnyTable: TypeAlias = Any


def for_each_row(compute: Callable[[AnyTable], FloatArray], X: AnyTable) -> AnyTable:
    """Return ``compute(X)``. For a Dask collection, return a Dask array of its result on each partition."""
    kind = type(X)
    if hasattr(kind, "map_partitions"):
        return X.map_partitions(compute, meta=np.empty(0))
    if hasattr(kind, "map_blocks"):
        whole_rows = X.rechunk({1: -1})
        return whole_rows.map_blocks(compute, drop_axis=1, meta=np.empty(0))
    return compute(X)


def as_column(compute: Callable[[AnyTable], FloatArray], X: AnyTable) -> AnyTable:
    """Like `for_each_row`, but a Dask frame gives a Dask series: XGBoost 2 cannot read an array made from a frame."""
    if not hasattr(type(X), "map_partitions"):
        return for_each_row(compute, X)

    def as_series(part: AnyTable) -> AnyTable:
        return part[[]].assign(value=compute(part))["value"]

    return X.map_partitions(as_series, meta=("value", float))


def is_empty(X: AnyTable) -> bool:
    """Say whether a table has no rows, as a Dask partition may."""
    return hasattr(X, "shape") and X.shape[0] == 0


def column_names(X: AnyTable) -> list[Any] | None:
    """Return the names of a frame's columns, or None for any other table."""
    names = X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", None)
    return None if names is None else list(names)


def in_trained_order(
    X: AnyTable, trained: list[str] | None, spelling: Callable[[Any], str] = str, quietly: bool = False
) -> AnyTable:
    """Return a frame's columns in the order of the names `trained`. `spelling` gives the model's form of a name.

    A frame with other names is returned as it is, with a warning if the model would take it without a word.
    """
    names = column_names(X)
    if trained is None or names is None:
        return X
    by_spelling = {spelling(name): name for name in names}
    if list(by_spelling) == trained:
        return X
    if set(by_spelling) == set(trained):
        ordered = [by_spelling[name] for name in trained]
        is_arrow = hasattr(type(X), "column_names")
        return X.select(ordered) if is_arrow else X[ordered]
    if not quietly and len(names) == len(trained):
        absent = format_values([name for name in trained if name not in by_spelling])
        warn([DataWarning(f"X lacks the columns {absent} that booster was trained on; check that its own match")])
    return X
