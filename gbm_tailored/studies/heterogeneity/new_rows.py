"""Read new rows as the study's were read, in memory or partition by partition."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from ..._core.inputs.columns import as_frame
from ..._core.inputs.covariates import Covariates, Schema, to_dense
from ..._core.inputs.encoding import read_new_rows
from ..._core.inputs.validation import format_values
from ...weighting.cross_fitting.fitting import CrossFitter


def _holds_records(X: Any) -> bool:
    """Say if `X` is a dict or a series, or a list of dicts."""
    first = X[0] if isinstance(X, (list, tuple)) and X else X
    return isinstance(first, Mapping) or (first is X and nw.dependencies.is_into_series(X))


@dataclass(frozen=True)
class Columns:
    """The covariates that a model reads. They lie at `positions` among the study's `study_width` covariates.

    Of the user's table it remembers the frame `library`, and which columns were `booleans` or `categoricals`.
    """

    schema: Schema
    labels: list[str]
    positions: list[int]
    study_width: int
    library: str
    booleans: frozenset[Any]
    categoricals: frozenset[Any]

    @classmethod
    def of(cls, schema: Schema, table: Any, positions: Sequence[int] | None = None) -> Columns:
        """`table` is the user's, or None where it is on a cluster. Without `positions`, all covariates are read."""
        positions = list(range(schema.width) if positions is None else positions)
        place = {old: new for new, old in enumerate(positions)}
        narrowed = replace(
            schema,
            width=len(positions),
            names=None if schema.names is None else [schema.names[j] for j in positions],
            categories={place[j]: schema.categories[j] for j in positions if j in schema.categories},
            incomplete=sorted(place[j] for j in schema.incomplete if j in place),
            offsets=tuple((place[j], offset) for j, offset in schema.offsets if j in place),
        )
        frame = as_frame(table)
        dtypes = {} if frame is None else frame.schema
        return cls(
            schema=narrowed,
            labels=[schema.label(j) for j in positions],
            positions=positions,
            study_width=schema.width,
            library="pandas" if frame is None else frame.implementation.value,
            booleans=frozenset(name for name, dtype in dtypes.items() if dtype == nw.Boolean),
            categoricals=frozenset(name for name, dtype in dtypes.items() if dtype in (nw.Categorical, nw.Enum)),
        )

    @property
    def are_all(self) -> bool:
        return self.positions == list(range(self.study_width))

    def narrow(self, data: Covariates) -> Covariates:
        """Return these columns of the study's encoded rows."""
        return data if self.are_all else Covariates(data.values[:, self.positions], self.schema)

    def widen(self, data: Covariates, schema: Schema) -> Covariates:
        """Return rows of these columns as rows of the study's `schema`, with zeros in the others."""
        if self.are_all:
            return data
        shape, values = (data.shape[0], self.study_width), data.values
        if schema.sparse:
            cells = (values.data, np.take(self.positions, values.indices), values.indptr)
            return Covariates(sparse.csr_matrix(cells, shape), schema)
        wide = np.zeros(shape, values.dtype)
        wide[:, self.positions] = values
        return Covariates(wide, schema)

    def check_names(self, names: Sequence[Any]) -> None:
        if absent := [name for name in self.schema.names or () if name not in names]:
            raise ValueError(f"X lacks covariates that the model reads: {format_values(absent, 12)}")

    def select(self, X: Any) -> Any:
        """Return these columns of a table: by name where both have names, and otherwise by position."""
        frame = as_frame(X)
        if frame is None and _holds_records(X):
            raise ValueError(
                f"X must be a data frame or a two-dimensional array, got {type(X).__name__}; "
                "for one record, give pandas.DataFrame([record])"
            )
        if frame is not None and self.schema.names is not None:
            self.check_names(frame.columns)
            place = {name: j for j, name in enumerate(frame.columns)}
            return frame[:, [place[name] for name in self.schema.names]].to_native()
        if self.are_all or np.shape(X if frame is None else frame)[1:] != (self.study_width,):
            return X
        if frame is not None:
            return frame[:, self.positions].to_native()
        if sparse.issparse(X):
            return X.tocsr()[:, self.positions]
        return np.asanyarray(X, object if isinstance(X, (list, tuple)) else None)[:, self.positions]

    def read(self, X: Any) -> Iterator[Covariates]:
        """Validate and encode new rows, in blocks."""
        return read_new_rows(self.select(X), self.schema, "the model")

    def as_frame(self, data: Covariates) -> Any:
        """Return encoded rows as a frame with the user's names and labels, for a model that picks its own columns."""
        values, columns = to_dense(data.values), dict[Any, Any]()
        for j, name in enumerate(self.schema.names or self.labels):
            column = values[:, j]
            if j in self.schema.categories:
                levels = [*self.schema.categories[j], None]
                columns[name] = [levels[code] for code in np.nan_to_num(column, nan=-1).astype(int)]
            else:
                is_flag = name in self.booleans and j not in self.schema.incomplete and not np.isnan(column).any()
                columns[name] = column.astype(bool) if is_flag else column
        frame = nw.from_dict(columns, backend=self.library)  # type: ignore[arg-type]
        casts = [frame.get_column(name).cast(nw.Categorical) for name in columns if name in self.categoricals]
        return frame.with_columns(*casts).to_native()


def read_by_analysis(fitter: CrossFitter) -> list[int]:
    """Return the positions of all covariates but those that name clusters which were treated whole."""
    ignored = set(fitter.ignored)
    return [j for j in range(fitter.backend.schema.width) if j not in ignored]


def is_on_dask(X: Any) -> bool:
    return nw.dependencies.is_dask_dataframe(X)


@dataclass(frozen=True)
class _OnPartition:
    predict: Callable[[Any], dict[str, np.ndarray]]
    dtypes: dict[str, type]

    def __call__(self, part: Any) -> Any:
        import pandas as pd

        empty: dict[str, np.ndarray] = {name: np.empty(0, dtype) for name, dtype in self.dtypes.items()}
        return pd.DataFrame(self.predict(part) if len(part) else empty, part.index)


def over_partitions(
    frame: Any, columns: Columns, predict: Callable[[Any], dict[str, np.ndarray]], dtypes: dict[str, type]
) -> Any:
    """Return a lazy Dask frame of the columns that `predict` gives, partitioned and indexed like `frame`."""
    columns.check_names(list(frame.columns))
    on_partition = _OnPartition(predict, dtypes)
    return frame.map_partitions(on_partition, meta=on_partition(frame._meta))


@dataclass(frozen=True)
class Predictor:
    """Applies a function of encoded rows to a user's table. Its values have this `name` and `dtype`."""

    columns: Columns
    function: Callable[[Covariates], np.ndarray]
    name: str
    dtype: type

    def _in_memory(self, X: Any) -> dict[str, np.ndarray]:
        return {self.name: np.concatenate([self.function(data) for data in self.columns.read(X)]).astype(self.dtype)}

    def __call__(self, X: Any) -> Any:
        """Return an array or, for a Dask frame, a lazy series."""
        if is_on_dask(X):
            return over_partitions(X, self.columns, self._in_memory, {self.name: self.dtype})[self.name]
        return self._in_memory(X)[self.name]
