"""The covariates that an objective is given: frames whose columns are matched by name, and Dask collections."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.inputs.validation import format_values
from ..._core.warnings import DataWarning


def for_each_row(compute: Callable[[Any], np.ndarray], X: Any) -> Any:
    """Return ``compute(X)``. For a Dask collection, return a Dask array of its result on each partition."""
    if hasattr(X, "map_partitions"):
        return X.map_partitions(compute, meta=np.empty(0))
    if hasattr(X, "map_blocks"):
        return X.rechunk({1: -1}).map_blocks(compute, drop_axis=1, meta=np.empty(0))
    return compute(X)


def as_column(compute: Callable[[Any], np.ndarray], X: Any) -> Any:
    """Like `for_each_row`, but a Dask frame gives a Dask series: XGBoost 2 cannot read an array made from a frame."""
    if not hasattr(X, "map_partitions"):
        return for_each_row(compute, X)
    return X.map_partitions(lambda part: part[[]].assign(value=compute(part))["value"], meta=("value", float))


def in_trained_order(X: Any, trained: list[str] | None, spelling: Any = str, warn: bool = True) -> Any:
    """Return a frame's columns in the order of the names `trained`. `spelling` gives the model's form of a name."""
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if trained is None or names is None:
        return X
    by_spelling = {spelling(name): name for name in names}
    if list(by_spelling) == trained:
        return X
    if set(by_spelling) == set(trained):
        ordered = [by_spelling[name] for name in trained]
        return X.select(ordered) if hasattr(X, "column_names") else X[ordered]
    if warn and len(names) == len(trained):
        absent = format_values([name for name in trained if name not in by_spelling])
        warn([DataWarning(f"X lacks the columns {absent} that booster was trained on; check that its own match")])
    return X
