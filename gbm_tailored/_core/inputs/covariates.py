"""Covariates as one numeric matrix, with the schema that encodes new data in the same way."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..warnings import DataWarning, warn
from .columns import Column, as_frame, check_text, id_error, read_array, read_frame
from .labels import spelling_variants
from .validation import listing, reject

#: A sparse matrix of up to 20 million cells is made dense, so that it gives the result of its dense form.
DENSE_CELLS = 20_000_000
#: Past these, time and memory would run out in any case, and a table is refused at once.
MAX_COLUMNS, MAX_CATEGORY_LEVELS = 200_000, 500_000
#: A column should span 2,000 steps of float32.
_FLOAT32_STEPS = 2000
_BUILDING = threading.Lock()
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Schema:
    """What was learnt about a table's columns.

    `names` is None for a plain matrix. `categories` maps a column's position to its sorted levels.
    `incomplete` lists the positions of columns with missing values. `sparse` says that the matrix stays sparse.
    """

    width: int
    names: list[Any] | None
    categories: dict[int, list[Any]]
    incomplete: list[int]
    sparse: bool = False
    #: Positions of the columns that float32 would blur, each with the value to subtract first.
    offsets: tuple[tuple[int, float], ...] = ()

    def label(self, position: int) -> str:
        return f"x{position}" if self.names is None else str(self.names[position])

    @property
    def numeric(self) -> list[int]:
        return [j for j in range(self.width) if j not in self.categories]

    def for_float32(self, values: Any) -> Any:
        """Return the matrix with the `offsets` subtracted."""
        if self.offsets:
            columns, offsets = map(list, zip(*self.offsets, strict=True))
            values = values.astype(float)
            values[:, columns] -= offsets
        return values

    def stored(self, values: np.ndarray) -> Any:
        """Return a dense matrix in the form in which this table is held."""
        return sparse.csr_matrix(values) if self.sparse else values

    def describe(self, position: int) -> str:
        """Name a column for a message."""
        return f"column {int(position) if self.names is None else self.names[position]!r} of X"

    def expanded_labels(self) -> list[str]:
        """Name the columns of `Covariates.expand`."""
        return [
            *(self.label(j) for j in self.numeric),
            *(f"{self.label(j)} = {level}" for j, levels in self.categories.items() for level in levels),
            *(f"{self.label(j)} is missing" for j in self.incomplete),
        ]


@dataclass(frozen=True, eq=False)
class Covariates:
    """A float matrix, dense or CSR. Categories are the codes 0, 1, ..., and missing values are NaN.

    A subset made by `take` remembers its `parent`, so that all folds can share one binning.
    """

    values: Any
    schema: Schema
    parent: Covariates | None = None
    rows: np.ndarray | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def take(self, rows: np.ndarray) -> Covariates:
        return Covariates(self.values[rows], self.schema, self, rows)

    def detached_from(self, X: Any) -> Covariates:
        """Return a table that a later change to the user's `X` cannot alter."""
        is_view = not self.schema.sparse and as_frame(X) is None and not sparse.issparse(X)
        return Covariates(self.values.copy(), self.schema) if is_view else self

    def with_categories(self, column: int) -> Covariates:
        """Return the dense table in which a complete numeric column is read as categories."""
        levels, codes = np.unique(self.values[:, column], return_inverse=True)
        values = self.values.copy()
        values[:, column] = codes
        categories = dict(sorted((self.schema.categories | {column: plain_numbers(levels.tolist())}).items()))
        offsets = tuple(entry for entry in self.schema.offsets if entry[0] != column)
        return Covariates(values, replace(self.schema, categories=categories, offsets=offsets))

    def without(self, columns: list[int]) -> Covariates:
        """Return the table with zeros in these columns."""
        values = self.values.copy()
        if self.schema.sparse:
            values.data[np.isin(values.indices, columns)] = 0
            values.eliminate_zeros()
        else:
            values[:, columns] = 0
        return Covariates(values, self.schema)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    def forget(self) -> None:
        """Free what `shared` has built."""
        self._cache.clear()

    def shared(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Build something once for this table."""
        with _BUILDING:
            if key not in self._cache:
                self._cache[key] = build()
            return self._cache[key]

    def indicators(self, of_missing: bool = True) -> Any:
        """Return the one-hot categories, then the marks of missing values, as a sparse matrix."""
        schema, n = self.schema, self.shape[0]
        parts = [sparse.csr_matrix((n, 0))]
        for j, levels in schema.categories.items():
            codes = dense(self.values[:, [j]])[:, 0]
            known = np.flatnonzero(~np.isnan(codes))
            parts.append(sparse.csr_matrix((np.ones(len(known)), (known, codes[known])), (n, len(levels))))
        gaps = self.values[:, schema.incomplete if of_missing else []]
        if schema.sparse:
            gaps.data = np.isnan(gaps.data).astype(float)
        return sparse.hstack([*parts, gaps if schema.sparse else sparse.csr_matrix(np.isnan(gaps))], "csr", float)

    def numeric(self) -> Any:
        return self.values[:, self.schema.numeric] if self.schema.categories else self.values

    def expand(self, indicators: bool = True) -> Any:
        """Return the numeric columns, then one-hot categories, then indicators of missing values."""
        schema, n = self.schema, self.shape[0]
        if not schema.categories and not (indicators and schema.incomplete):
            return self.values
        parts = [self.numeric(), self.indicators(indicators)]
        width = sum(part.shape[1] for part in parts)
        if schema.sparse or (n * width > DENSE_CELLS and width > 4 * schema.width):
            return sparse.hstack([sparse.csr_matrix(part) for part in parts], format="csr")
        return np.hstack([dense(part) for part in parts])


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_blocks(rows: int, width: int, cells: int = 1_000_000) -> Iterator[slice]:
    """Cut rows into blocks of bounded size, to keep temporary arrays small."""
    step = max(1, cells // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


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
    return None, [read_array(j, column) for j, column in enumerate(dense(X).T)]


def find_missing(values: Any, names: list[Any] | None) -> list[int]:
    """Return the columns that hold NaN, after refusing values that a booster's float32 cannot hold."""
    cells = values.data if sparse.issparse(values) else values
    if cells.size == 0 or -_FLOAT32_MAX <= cells.min() <= cells.max() <= _FLOAT32_MAX:
        return []

    def columns_with(mask: np.ndarray) -> np.ndarray:
        return np.unique(values.indices[mask]) if sparse.issparse(values) else np.flatnonzero(mask.any(0))

    for j in columns_with((cells > _FLOAT32_MAX) | (cells < -_FLOAT32_MAX))[:1]:
        column, name = dense(values[:, [j]])[:, 0], f"column {int(j) if names is None else names[j]!r} of X"
        reject(np.isinf(column), name, "infinite values; use NaN for missing ones")
        reject(np.abs(column) > _FLOAT32_MAX, name, "values too large for float32")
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


def plain_numbers(labels: Iterable[Any]) -> list[Any]:
    """Return the labels with each whole float as an int."""
    return [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def _codes(column: Column, levels: list[Any]) -> np.ndarray:
    code = {level: float(k) for k, level in enumerate(levels)}
    labels = column.values.tolist()
    if unseen := {label for label in set(labels) if label is not None and label == label} - code.keys():
        message = (
            f"column {column.name!r} of X has categories that the model was not fitted on "
            f"({listing(sorted_levels(unseen))}); they are treated as missing"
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


def learn(X: Any) -> Covariates:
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
    stays_sparse = sparse.issparse(values) and values.shape[0] * values.shape[1] > DENSE_CELLS
    values = _canonical(values) if stays_sparse else dense(values)
    schema = Schema(values.shape[1], names, categories, find_missing(values, names), stays_sparse, find_offsets(values))
    warn(similar_labels(schema))
    return Covariates(values, schema)


def encode(X: Any, schema: Schema, owner: str) -> Iterator[Covariates]:
    """Validate new data, and yield it in the form that `schema` describes, in blocks of rows."""
    if isinstance(X, Covariates):
        yield X
        return
    names, values = _read(X)
    if names is not None and schema.names is not None and names != schema.names:
        absent = [name for name in schema.names if name not in names]
        extra = [name for name in names if name not in schema.names]
        causes = [f"{word} {listing(found)}" for word, found in (("lacks", absent), ("adds", extra)) if found]
        cause = " and ".join(causes) or "has them in another order"
        raise ValueError(f"X must have the columns that {owner} was fitted on, but it {cause}")
    width = len(values) if isinstance(values, list) else values.shape[1]
    if width != schema.width:
        raise ValueError(f"X has {width} features, but {owner} is expecting {schema.width} features as input")
    if schema.categories and not isinstance(values, list):
        values = [read_array(j, column) for j, column in enumerate(dense(values).T)]
    if isinstance(values, list):
        values = stack_columns(values, schema.categories)
    find_missing(values, names)
    if schema.sparse:
        yield Covariates(_canonical(values), schema)
    elif sparse.issparse(values):
        for block in row_blocks(values.shape[0], width, DENSE_CELLS):
            yield Covariates(values[block].toarray(), schema)
    else:
        yield Covariates(values, schema)
