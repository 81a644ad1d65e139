"""Covariates as one numeric matrix, with the schema that encodes new data in the same way."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .columns import as_frame

#: A sparse matrix of up to 20 million cells is made dense, so that it gives the result of its dense form.
DENSE_CELLS = 20_000_000
_BUILDING = threading.Lock()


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
            codes = to_dense(self.values[:, [j]])[:, 0]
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
        return np.hstack([to_dense(part) for part in parts])


def to_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_blocks(rows: int, width: int, cells: int = 1_000_000) -> Iterator[slice]:
    """Cut rows into blocks of bounded size, to keep temporary arrays small."""
    step = max(1, cells // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def plain_numbers(labels: Iterable[Any]) -> list[Any]:
    """Return the labels with each whole float as an int."""
    return [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def schema_to_json(schema: Schema) -> dict[str, Any]:
    return asdict(schema) | {"categories": list(schema.categories.items())}


def schema_from_json(data: dict[str, Any]) -> Schema:
    offsets = tuple((column, offset) for column, offset in data.get("offsets", ()))
    converted: dict[str, Any] = {"categories": dict(data["categories"]), "offsets": offsets}
    return Schema(**data | converted)


def stays_sparse(matrix: Any) -> bool:
    return sparse.issparse(matrix) and matrix.shape[0] * matrix.shape[1] > DENSE_CELLS


def dense_blocks(matrix: Any) -> Iterator[np.ndarray]:
    for block in row_blocks(*matrix.shape, DENSE_CELLS):
        yield matrix[block].toarray()
