"""Turn a user's table into `Covariates`, when a model is fitted and when it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..warnings import DataWarning, warn
from .columns import Column, as_frame, check_text, id_error, read_array, read_frame
from .covariates import Covariates, Schema, dense_blocks, sorted_levels, stays_sparse, to_dense
from .labels import spelling_variants
from .validation import format_values, refuse_rows

#: Past these, time and memory would run out in any case, and a table is refused at once.
MAX_COLUMNS, MAX_CATEGORY_LEVELS = 200_000, 500_000
#: A column should span 2,000 steps of float32.
_FLOAT32_STEPS = 2000
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def _read(X: Any) -> tuple[list[Any] | None, Any]:
    """Return the column names, if any, and either a float matrix or a list of columns."""
    frame = as_frame(X)
    if frame is None and not sparse.issparse(X):
        if np.ma.is_masked(X):
            X = X.astype(float if X.dtype.kind in "biuf" else object).filled(np.nan)
        X = np.array(X, dtype=object) if isinstance(X, (list, tuple)) else np.asarray(X)
    shape = X.shape if frame is None else frame.shape
    if len(shape) != 2:
        raise ValueError(
            f"X must be a two-dimensional table, got shape {shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is a single covariate"
        )
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"X is empty: 0 {what} (shape={shape}) while a minimum of 1 is required.")
    if shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {shape[1]:,} columns, over the limit of {MAX_COLUMNS:,}; transpose it, or reduce it")
    if frame is not None:
        return [getattr(name, "item", lambda v=name: v)() for name in frame.columns], list(read_frame(frame))
    if X.dtype.kind in "biuf":
        X = X.astype(np.float32 if X.dtype == np.float32 else np.float64, copy=False)
        return None, sparse.csr_matrix(X) if sparse.issparse(X) else X
    return None, [read_array(j, column) for j, column in enumerate(to_dense(X).T)]


def find_missing(values: Any, names: list[Any] | None) -> list[int]:
    """Return the columns that hold NaN, after refusing values that a booster's float32 cannot hold."""
    cells = values.data if sparse.issparse(values) else values
    if cells.size == 0 or -_FLOAT32_MAX <= cells.min() <= cells.max() <= _FLOAT32_MAX:
        return []

    def columns_with(mask: np.ndarray) -> np.ndarray:
        return np.unique(values.indices[mask]) if sparse.issparse(values) else np.flatnonzero(mask.any(0))

    for j in columns_with((cells > _FLOAT32_MAX) | (cells < -_FLOAT32_MAX))[:1]:
        column, name = to_dense(values[:, [j]])[:, 0], f"column {int(j) if names is None else names[j]!r} of X"
        refuse_rows(np.isinf(column), name, "infinite values; use NaN for missing ones")
        refuse_rows(np.abs(column) > _FLOAT32_MAX, name, "values too large for float32")
    return columns_with(np.isnan(cells)).tolist()


def find_offsets(values: Any) -> tuple[tuple[int, float], ...]:
    """Find the columns whose values lie so close together, for their size, that float32 would merge many."""
    if sparse.issparse(values) or values.dtype == np.float32:
        return ()
    glance = np.sort(values[:: max(1, len(values) // 1000)], axis=0)
    offsets = []
    for j in np.flatnonzero((np.abs(glance) > 1).any(axis=0)).tolist():
        distinct = np.unique(glance[~np.isnan(glance[:, j]), j])
        middle = float(distinct[len(distinct) // 2])
        spread = np.median(np.abs(distinct - middle))
        if 0 < spread < _FLOAT32_STEPS * np.spacing(np.float32(abs(middle))):
            offsets.append((j, middle))
    return tuple(offsets)


def _codes(column: Column, levels: list[Any]) -> np.ndarray:
    code = {level: float(k) for k, level in enumerate(levels)}
    labels = column.values.tolist()
    if unseen := {label for label in set(labels) if label is not None and label == label} - code.keys():
        message = (
            f"column {column.name!r} of X has categories that the model was not fitted on "
            f"({format_values(sorted_levels(unseen))}); they are treated as missing"
        )
        warn([DataWarning(message)])
    return np.fromiter((code.get(label, np.nan) for label in labels), float, len(labels))


def _numbers(column: Column) -> np.ndarray:
    if column.kind == "number":
        return column.values
    as_read = read_array(column.name, column.values)
    if as_read.kind != "number":
        raise ValueError(f"column {column.name!r} of X holds text, but held numbers when the model was fitted")
    return as_read.values


def stack_columns(columns: list[Column], categories: dict[int, list[Any]]) -> np.ndarray:
    values = np.empty((len(columns[0].values), len(columns)))
    for j, column in enumerate(columns):
        values[:, j] = _codes(column, categories[j]) if j in categories else _numbers(column)
    return values


def _canonical(matrix: Any) -> Any:
    """Return a CSR copy with one way to write each value: XGBoost tells a stored zero from an absent one."""
    matrix = sparse.csr_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def similar_labels(schema: Schema) -> list[Warning]:
    return [found for j, levels in schema.categories.items() for found in spelling_variants(levels, schema.describe(j))]


def read_covariates(X: Any) -> Covariates:
    """Validate and encode a table, and learn its schema."""
    if isinstance(X, Covariates):
        return X
    names, values = _read(X)
    categories = {}
    if isinstance(values, list):
        for j, column in enumerate(values):
            if column.kind != "number":
                levels = column.levels()
                if column.kind == "text":
                    check_text(column.name, levels, len(column.values))
                if len(levels) > MAX_CATEGORY_LEVELS:
                    remedy = f"the limit is {MAX_CATEGORY_LEVELS:,}, so merge levels or leave it out"
                    raise id_error(column.name, f"{len(levels):,}", len(column.values), remedy)
                if levels:
                    categories[j] = sorted_levels(levels)
        values = stack_columns(values, categories)
    is_sparse = stays_sparse(values)
    values = _canonical(values) if is_sparse else to_dense(values)
    schema = Schema(values.shape[1], names, categories, find_missing(values, names), is_sparse, find_offsets(values))
    warn(similar_labels(schema))
    return Covariates(values, schema)


def read_new_rows(X: Any, schema: Schema, owner: str) -> Iterator[Covariates]:
    """Validate new data, and yield it in the form that `schema` describes, in blocks of rows."""
    if isinstance(X, Covariates):
        yield X
        return
    names, values = _read(X)
    if names is not None and schema.names is not None and names != schema.names:
        absent = [name for name in schema.names if name not in names]
        extra = [name for name in names if name not in schema.names]
        causes = [f"{word} {format_values(found)}" for word, found in (("lacks", absent), ("adds", extra)) if found]
        cause = " and ".join(causes) or "has them in another order"
        raise ValueError(f"X must have the columns that {owner} was fitted on, but it {cause}")
    width = len(values) if isinstance(values, list) else values.shape[1]
    if width != schema.width:
        raise ValueError(f"X has {width} features, but {owner} is expecting {schema.width} features as input")
    if schema.categories and not isinstance(values, list):
        values = [read_array(j, column) for j, column in enumerate(to_dense(values).T)]
    if isinstance(values, list):
        values = stack_columns(values, schema.categories)
    find_missing(values, names)
    if schema.sparse:
        yield Covariates(_canonical(values), schema)
    elif sparse.issparse(values):
        for block in dense_blocks(values):
            yield Covariates(block, schema)
    else:
        yield Covariates(values, schema)
