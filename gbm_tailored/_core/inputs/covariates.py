"""Covariates as one numeric matrix, with the schema that says what its columns are."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..types import ColumnName, Label, Matrix
from .columns import as_frame, describe_column
from .labels import plain_numbers
from .text_formats import DateFormat, NumberFormat, TextFormat, date_of

T = TypeVar("T")

#: A sparse matrix of up to this many cells (160 MB) is made dense, so that it gives the result of its dense form.
DENSE_CELLS = 20_000_000
#: A larger table is expanded into a sparse matrix if its categories make it this many times as wide.
_SPARSE_WIDENING = 4
_CACHE_LOCK = threading.Lock()


@dataclass(frozen=True)
class Schema:
    """What was learnt about a table's columns, so that new rows are read in the same way. Columns go by position."""

    width: int
    #: None for a plain matrix.
    names: list[Any] | None
    #: The sorted levels of each column of categories.
    categories: dict[int, list[Any]]
    #: The columns with missing values.
    incomplete: list[int]
    #: Whether the matrix stays sparse.
    sparse: bool = False
    #: The columns that float32 would blur, each with the value to subtract first.
    offsets: tuple[tuple[int, float], ...] = ()
    #: The columns of text or dates that are read as numbers, each with its format.
    formats: tuple[tuple[int, TextFormat], ...] = ()
    #: Whether a new row's label finds its category under another spelling. In models of the first releases it does not.
    matches_spellings: bool = False

    def label(self, position: int) -> str:
        """Return a column's name as text. The columns of a plain matrix are "x0", "x1", ..."""
        return f"x{position}" if self.names is None else str(self.names[position])

    def describe(self, position: int) -> str:
        """Name a column for a message."""
        return describe_column(int(position) if self.names is None else self.names[position])

    @cached_property
    def positions(self) -> dict[ColumnName, int]:
        """Each column's position, by its name and by its `label`."""
        names = range(self.width) if self.names is None else self.names
        by_label: dict[ColumnName, int] = {self.label(j): j for j in range(self.width)}
        return by_label | {name: j for j, name in enumerate(names)}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "positions"}

    def as_labels(self, position: int, values: np.ndarray) -> list[Label]:
        """Return what some encoded values of a column, none of them missing, stand for."""
        if position in self.categories:
            return [self.categories[position][int(code)] for code in values]
        written = dict(self.formats).get(position)
        if isinstance(written, DateFormat) and written.order:
            return [date_of(days) for days in values.tolist()]
        are_whole = not (values % 1).any()
        return values.astype(int).tolist() if are_whole else values.tolist()

    @property
    def numeric(self) -> list[int]:
        """The columns that are not categories."""
        return [j for j in range(self.width) if j not in self.categories]

    def expanded_labels(self) -> list[str]:
        """Name the columns of `Covariates.expand`."""
        labels = [self.label(j) for j in self.numeric]
        for j, levels in self.categories.items():
            labels.extend(f"{self.label(j)} = {level}" for level in levels)
        labels.extend(f"{self.label(j)} is missing" for j in self.incomplete)
        return labels

    def select(self, positions: Sequence[int]) -> Schema:
        """Return the schema of a table that has only these columns, in this order."""
        place = {old: new for new, old in enumerate(positions)}
        return replace(
            self,
            width=len(positions),
            names=None if self.names is None else [self.names[j] for j in positions],
            categories={place[j]: self.categories[j] for j in positions if j in self.categories},
            incomplete=sorted(place[j] for j in self.incomplete if j in place),
            offsets=tuple((place[j], offset) for j, offset in self.offsets if j in place),
            formats=tuple((place[j], written) for j, written in self.formats if j in place),
        )

    def for_float32(self, values: Matrix) -> Matrix:
        """Return the matrix with the `offsets` subtracted."""
        if not self.offsets:
            return values
        offsets = dict(self.offsets)
        shifted = values.astype(float)
        shifted[:, list(offsets)] -= list(offsets.values())
        return shifted

    def stored(self, values: np.ndarray) -> Matrix:
        """Return a dense matrix in the form in which this table is held."""
        return sparse.csr_matrix(values) if self.sparse else values


def schema_to_json(schema: Schema) -> dict[str, Any]:
    """Return a schema as JSON can hold it."""
    return asdict(schema) | {"categories": list(schema.categories.items())}


def schema_from_json(data: dict[str, Any]) -> Schema:
    """Return the schema that `schema_to_json` wrote, in this release or an earlier one."""
    formats = []
    for column, fields in data.get("formats", ()):
        kind = DateFormat if "order" in fields else NumberFormat
        formats.append((column, kind(**fields)))
    converted: dict[str, Any] = {
        "categories": dict(data["categories"]),
        "offsets": tuple(map(tuple, data.get("offsets", ()))),
        "formats": tuple(formats),
    }
    return Schema(**data | converted)


@dataclass(frozen=True, eq=False)
class Covariates:
    """A float matrix, dense or CSR. Categories are the codes 0, 1, ..., and missing values are NaN.

    A subset made by `take` remembers its `parent` and its `rows` there, so that all folds can share one binning.
    """

    values: Matrix
    schema: Schema
    parent: Covariates | None = None
    rows: np.ndarray | None = None
    _cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def take(self, rows: np.ndarray) -> Covariates:
        """Return the rows at these positions."""
        return Covariates(self.values[rows], self.schema, self, rows)

    def detached_from(self, X: object) -> Covariates:
        """Return a table that a later change to the user's `X` cannot alter."""
        is_copy = self.schema.sparse or sparse.issparse(X) or as_frame(X) is not None
        return self if is_copy else Covariates(self.values.copy(), self.schema)

    def with_categories(self, column: int) -> Covariates:
        """Return the dense table in which a complete numeric column is read as categories."""
        numbers, codes = np.unique(self.values[:, column], return_inverse=True)
        values = self.values.copy()
        values[:, column] = codes

        levels: list[Label] = plain_numbers(numbers.tolist())
        categories = self.schema.categories | {column: levels}
        offsets = tuple((j, offset) for j, offset in self.schema.offsets if j != column)
        schema = replace(self.schema, categories=dict(sorted(categories.items())), offsets=offsets)
        return Covariates(values, schema)

    def without(self, columns: list[int]) -> Covariates:
        """Return the table with zeros in these columns."""
        values = self.values.copy()
        if self.schema.sparse:
            values.data[np.isin(values.indices, columns)] = 0
            values.eliminate_zeros()
        else:
            values[:, columns] = 0
        return Covariates(values, self.schema)

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return ``build()``, which is called only once for this table and `key`."""
        with _CACHE_LOCK:
            if key not in self._cache:
                self._cache[key] = build()
            return self._cache[key]

    def forget(self) -> None:
        """Free what `shared` has built."""
        self._cache.clear()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    def numeric(self) -> Matrix:
        """Return the columns that are not categories."""
        return self.values[:, self.schema.numeric] if self.schema.categories else self.values

    def indicators(self, of_missing: bool = True) -> Matrix:
        """Return the one-hot categories, then the marks of missing values, as a sparse matrix."""
        parts = [self._one_hot(j) for j in self.schema.categories]
        parts.append(self._missing_marks(self.schema.incomplete if of_missing else []))
        no_columns = sparse.csr_matrix((self.shape[0], 0))
        return sparse.hstack([no_columns, *parts], "csr", float)

    def _one_hot(self, column: int) -> Matrix:
        codes = to_dense(self.values[:, [column]])[:, 0]
        known = np.flatnonzero(~np.isnan(codes))
        shape = (len(codes), len(self.schema.categories[column]))
        return sparse.csr_matrix((np.ones(len(known)), (known, codes[known])), shape)

    def _missing_marks(self, columns: list[int]) -> Matrix:
        selected = self.values[:, columns]
        if not self.schema.sparse:
            return sparse.csr_matrix(np.isnan(selected))
        selected.data = np.isnan(selected.data).astype(float)
        return selected

    def expand(self, indicators: bool = True) -> Matrix:
        """Return the numeric columns, then one-hot categories, then, with `indicators`, marks of missing values."""
        schema = self.schema
        if not schema.categories and not (indicators and schema.incomplete):
            return self.values
        parts = [self.numeric(), self.indicators(indicators)]
        width = sum(part.shape[1] for part in parts)
        is_large = self.shape[0] * width > DENSE_CELLS
        if schema.sparse or (is_large and width > _SPARSE_WIDENING * schema.width):
            return sparse.hstack([sparse.csr_matrix(part) for part in parts], format="csr")
        return np.hstack([to_dense(part) for part in parts])


def to_dense(matrix: Matrix) -> np.ndarray:
    """Return a matrix, sparse or not, as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_blocks(rows: int, width: int, cells: int = 1_000_000) -> Iterator[slice]:
    """Yield slices of rows with at most so many `cells` each, to keep temporary arrays small."""
    step = max(1, cells // max(width, 1))
    for start in range(0, rows, step):
        yield slice(start, start + step)


def stays_sparse(matrix: Matrix) -> bool:
    """Say if a matrix is sparse, and too large to be made dense."""
    return sparse.issparse(matrix) and matrix.shape[0] * matrix.shape[1] > DENSE_CELLS


def dense_blocks(matrix: Matrix) -> Iterator[np.ndarray]:
    """Yield a sparse matrix as dense blocks of rows."""
    rows, width = matrix.shape
    for block in row_blocks(rows, width, DENSE_CELLS):
        yield matrix[block].toarray()
