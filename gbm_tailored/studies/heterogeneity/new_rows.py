"""Read new rows as the study's were read, in memory or partition by partition."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from ..._core.inputs.columns import as_frame
from ..._core.inputs.covariates import Covariates, Schema, to_dense
from ..._core.inputs.encoding import read_new_rows
from ..._core.inputs.validation import format_values
from ..._core.types import ColumnName, FloatArray, Label, NativeFrame, NativeSeries, TableLike
from ...weighting.cross_fitting.fitting import CrossFitter

#: Maps a table in memory to named columns of predictions.
PredictColumns = Callable[[TableLike], dict[str, np.ndarray]]


def _holds_records(X: object) -> bool:
    """Say whether `X` is a dict, a series, or a list of dicts."""
    if isinstance(X, (list, tuple)):
        return len(X) > 0 and isinstance(X[0], Mapping)
    return isinstance(X, Mapping) or nw.dependencies.is_into_series(X)


@dataclass(frozen=True)
class Columns:
    """The covariates that a model reads, and how to find them in a user's table."""

    #: That of these columns alone.
    schema: Schema
    labels: list[str]
    #: Where they lie among the study's `study_width` covariates.
    positions: list[int]
    study_width: int
    #: The frame library of the user's table, and the names of its columns of two types that encoding loses.
    library: str
    booleans: frozenset[ColumnName]
    categoricals: frozenset[ColumnName]

    @classmethod
    def of(cls, schema: Schema, table: TableLike | None, positions: Sequence[int] | None = None) -> Columns:
        """Describe the study's covariates at `positions`, or all. `table` is None if it is on a cluster."""
        positions = list(range(schema.width) if positions is None else positions)
        frame = as_frame(table)
        dtypes = {} if frame is None else dict(frame.schema)
        booleans = [name for name, dtype in dtypes.items() if dtype == nw.Boolean]
        categoricals = [name for name, dtype in dtypes.items() if dtype in (nw.Categorical, nw.Enum)]
        return cls(
            schema=schema.select(positions),
            labels=[schema.label(j) for j in positions],
            positions=positions,
            study_width=schema.width,
            library="pandas" if frame is None else frame.implementation.value,
            booleans=frozenset(booleans),
            categoricals=frozenset(categoricals),
        )

    @property
    def are_all(self) -> bool:
        """Whether these are all the study's covariates, in the study's order."""
        return self.positions == list(range(self.study_width))

    def narrow(self, data: Covariates) -> Covariates:
        """Return these columns of the study's encoded rows."""
        if self.are_all:
            return data
        return Covariates(data.values[:, self.positions], self.schema)

    def widen(self, data: Covariates, schema: Schema) -> Covariates:
        """Return rows of these columns as rows of the study's `schema`, with zeros in the other columns."""
        if self.are_all:
            return data
        values = data.values
        shape = (data.shape[0], self.study_width)
        if schema.sparse:
            study_columns = np.take(self.positions, values.indices)
            wide = sparse.csr_matrix((values.data, study_columns, values.indptr), shape)
        else:
            wide = np.zeros(shape, values.dtype)
            wide[:, self.positions] = values
        return Covariates(wide, schema)

    def check_names(self, names: Sequence[ColumnName]) -> None:
        """Raise unless `names` includes every column that the model reads."""
        given = set(names)
        absent = [name for name in self.schema.names or () if name not in given]
        if absent:
            raise ValueError(f"X lacks covariates that the model reads: {format_values(absent, 12)}")

    def select(self, X: Any) -> TableLike:
        """Return these columns of a table: by name where both have names, and otherwise by position."""
        frame = as_frame(X)
        if frame is None and _holds_records(X):
            raise ValueError(
                f"X must be a data frame or a two-dimensional array, got {type(X).__name__}; "
                "for one record, give pandas.DataFrame([record])"
            )
        if not self.positions:  # A frame without columns would lose its rows.
            return np.empty((np.shape(X)[0], 0))
        if frame is not None and self.schema.names is not None:
            self.check_names(frame.columns)
            position = {name: j for j, name in enumerate(frame.columns)}
            wanted = [position[name] for name in self.schema.names]
            return frame[:, wanted].to_native()

        if self.are_all:
            return X
        shape = np.shape(X) if frame is None else frame.shape
        if shape[1:] != (self.study_width,):  # It holds just these columns, or else reading it will fail.
            return X
        if frame is not None:
            return frame[:, self.positions].to_native()
        if sparse.issparse(X):
            return X.tocsr()[:, self.positions]
        dtype = object if isinstance(X, (list, tuple)) else None
        return np.asanyarray(X, dtype)[:, self.positions]

    def read(self, X: TableLike) -> Iterator[Covariates]:
        """Validate and encode new rows, and yield them in blocks."""
        return read_new_rows(self.select(X), self.schema, "the model")

    def _decoded(self, position: int, name: ColumnName, values: FloatArray) -> np.ndarray | list[Label]:
        """Return one encoded column as the user gave it: labels, flags or numbers."""
        if position in self.schema.categories:
            levels = [*self.schema.categories[position], None]
            codes = np.nan_to_num(values, nan=-1).astype(int)
            return [levels[code] for code in codes]
        is_complete = position not in self.schema.incomplete and not np.isnan(values).any()
        if name in self.booleans and is_complete:
            return values.astype(bool)
        return values

    def as_frame(self, data: Covariates) -> NativeFrame:
        """Return encoded rows as a frame with the user's names and labels, for a model that picks its own columns."""
        values = to_dense(data.values)
        columns: dict[Any, Any] = {}
        for position, name in enumerate(self.schema.names or self.labels):
            columns[name] = self._decoded(position, name, values[:, position])
        frame = nw.from_dict(columns, backend=self.library)  # type: ignore[arg-type]
        categorical = [frame.get_column(name) for name in columns if name in self.categoricals]
        casts = [column.cast(nw.Categorical) for column in categorical]
        return frame.with_columns(*casts).to_native()


def read_by_analysis(fitter: CrossFitter) -> list[int]:
    """Return the positions of all covariates but those that name matched sets, or clusters that were treated whole."""
    ignored = set(fitter.ignored)
    width = fitter.backend.schema.width
    return [j for j in range(width) if j not in ignored]


def is_on_dask(X: object) -> bool:
    """Say whether `X` is a Dask frame."""
    return nw.dependencies.is_dask_dataframe(X)


@dataclass(frozen=True)
class _OnPartition:
    """Applies `predict` to one partition of a Dask frame, which may be empty."""

    predict: PredictColumns
    dtypes: dict[str, type]

    def __call__(self, part: NativeFrame) -> NativeFrame:
        import pandas as pd

        if len(part):
            return pd.DataFrame(self.predict(part), part.index)
        empty: dict[str, np.ndarray] = {name: np.empty(0, dtype) for name, dtype in self.dtypes.items()}
        return pd.DataFrame(empty, part.index)


def over_partitions(
    frame: NativeFrame, columns: Columns, predict: PredictColumns, dtypes: dict[str, type]
) -> NativeFrame:
    """Return a lazy Dask frame of the columns that `predict` gives, partitioned and indexed like `frame`."""
    columns.check_names(list(frame.columns))
    on_partition = _OnPartition(predict, dtypes)
    return frame.map_partitions(on_partition, meta=on_partition(frame._meta))


@dataclass(frozen=True)
class Predictor:
    """Applies a `function` of encoded rows to a user's table. Its values have this `name` and `dtype`."""

    columns: Columns
    function: Callable[[Covariates], np.ndarray]
    name: str
    dtype: type

    def _in_memory(self, X: TableLike) -> dict[str, np.ndarray]:
        blocks = [self.function(data) for data in self.columns.read(X)]
        return {self.name: np.concatenate(blocks).astype(self.dtype)}

    def __call__(self, X: TableLike) -> np.ndarray | NativeSeries:
        """Return an array or, for a Dask frame, a lazy series."""
        if is_on_dask(X):
            frame = over_partitions(X, self.columns, self._in_memory, {self.name: self.dtype})
            return frame[self.name]
        return self._in_memory(X)[self.name]
