"""Turn a user's table into `Covariates`, when a model is fitted and when it predicts.

Fitting takes two steps, each from a summary that adds up over blocks, so that a Dask frame is read as the same table
in memory would be. A `LabelSummary` decides how the columns become numbers, and a `NumberSummary` completes the schema.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..types import ColumnName, Label, Matrix, TableLike
from ..warnings import DataWarning, warn
from .columns import Column, as_frame, describe_column, read_array, read_frame
from .covariates import Covariates, Schema, dense_blocks, stays_sparse, to_dense
from .labels import Labelled, sorted_levels
from .spelling import describe_pairs, match_labels
from .summaries import LabelSummary, NumberSummary, find_missing, treatment_targets
from .text_columns import means_no_number
from .text_formats import DateFormat, TextFormat
from .validation import as_vector, format_values

#: With more columns, time and memory would run out in any case, so such a table is refused at once.
MAX_COLUMNS = 200_000


@dataclass(frozen=True)
class RawTable:
    """A user's table, as either a float `matrix` or a list of `columns`. A plain matrix has no `names`."""

    names: list[ColumnName] | None
    matrix: Matrix | None
    columns: list[Column]

    @classmethod
    def read(cls, X: TableLike, may_lack_columns: bool = False) -> RawTable:
        """Check the shape of `X`, and read its cells."""
        frame = as_frame(X)
        matrix = _as_matrix(X) if frame is None else None
        rows, width = _checked_shape(frame if matrix is None else matrix, may_lack_columns)
        if width == 0:
            return cls(None if frame is None else [], np.empty((rows, 0)), [])
        if matrix is None:
            names = [name.item() if isinstance(name, np.generic) else name for name in frame.columns]
            return cls(names, None, list(read_frame(frame)))
        if matrix.dtype.kind not in "biuf":
            return cls(None, None, _split_columns(matrix))

        matrix = matrix.astype(np.float32 if matrix.dtype == np.float32 else np.float64, copy=False)
        return cls(None, sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix, [])

    @property
    def width(self) -> int:
        return len(self.columns) if self.matrix is None else self.matrix.shape[1]


def _as_matrix(X: TableLike) -> Matrix:
    if sparse.issparse(X):
        return X
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        can_hold_nan = float if X.dtype.kind in "biuf" else object
        return np.ma.filled(X.astype(can_hold_nan), np.nan)
    return np.array(X, dtype=object) if isinstance(X, (list, tuple)) else np.asarray(X)


def _checked_shape(table: Matrix, may_lack_columns: bool) -> tuple[int, int]:
    shape = table.shape
    if len(shape) != 2:
        raise ValueError(
            f"X must be a two-dimensional table, got shape {shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is a single covariate"
        )
    rows, width = shape
    if rows == 0 or (width == 0 and not may_lack_columns):
        what = "sample(s)" if rows == 0 else "feature(s)"
        raise ValueError(f"X is empty: 0 {what} (shape={shape}) while a minimum of 1 is required.")
    if width > MAX_COLUMNS:
        raise ValueError(f"X has {width:,} columns, over the limit of {MAX_COLUMNS:,}; transpose it, or reduce it")
    return rows, width


def _split_columns(matrix: Matrix) -> list[Column]:
    return [read_array(j, values) for j, values in enumerate(to_dense(matrix).T)]


def _canonical(matrix: Matrix) -> Matrix:
    """Return a CSR copy with one way to write each value: XGBoost tells a stored zero from an absent one."""
    matrix = sparse.csr_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


# When a model is fitted


def learn_covariates(
    table: RawTable, targets: Sequence[np.ndarray] = (), groups: np.ndarray | None = None
) -> tuple[Covariates, list[Warning]]:
    """Return a table in memory as numbers under a new schema, with the warnings on how it was read.

    `targets` holds the treatment and any outcome as numbers. A column that repeats the labels in `groups` holds names.
    """
    found: list[Warning] = []
    if table.matrix is None:
        schema, found = LabelSummary.of(table.columns, targets, groups).plan(table.names)
        values, _ = encode_columns(table.columns, schema)
    else:
        is_sparse = stays_sparse(table.matrix)
        values = _canonical(table.matrix) if is_sparse else to_dense(table.matrix)
        schema = Schema(table.width, table.names, {}, [], is_sparse, matches_spellings=True)

    data = Covariates(values, schema)
    if table.matrix is not None and groups is not None:
        data = _with_clusters_as_categories(data, groups)
    numbers = NumberSummary.of(data.values, data.schema, is_whole_table=True)
    return Covariates(data.values, numbers.complete(data.schema)), found + numbers.warnings(data.schema)


def _with_clusters_as_categories(data: Covariates, groups: np.ndarray) -> Covariates:
    if data.schema.sparse or groups.dtype.kind not in "iuf":
        return data
    for column in np.flatnonzero(data.values[0] == groups[0]).tolist():
        if (data.values[:, column] == groups).all():
            data = data.with_categories(column)
    return data


def read_covariates(X: TableLike | Covariates, t: ArrayLike | None = None) -> Covariates:
    """Validate and encode a table, learn its schema, and warn of any column that is not read as it stands.

    The treatment `t`, in any coding, helps to tell amounts that are written as text from names.
    """
    if isinstance(X, Covariates):
        return X
    table = RawTable.read(X)
    data, found = learn_covariates(table, _targets_if_valid(table, t))
    warn(found)
    return data


def _targets_if_valid(table: RawTable, t: ArrayLike | None) -> list[np.ndarray]:
    """Return the treatment as targets, where they are needed. If it is invalid, the caller says so in its own words."""
    if t is None or not any(column.holds_labels for column in table.columns):
        return []
    try:
        codes = Labelled.of(as_vector(t, "t"), "t").codes
    except ValueError:
        return []
    return treatment_targets(codes, 2) if len(codes) == len(table.columns[0].values) else []


# Under a schema


def encode_columns(columns: list[Column], schema: Schema) -> tuple[np.ndarray, list[Warning]]:
    """Return the columns as one float matrix, with warnings of the cells that `schema` did not foresee."""
    formats = dict(schema.formats)
    values = np.empty((len(columns[0].values), len(columns)))
    found: list[Warning] = []
    for j, column in enumerate(columns):
        if j in schema.categories:
            values[:, j] = _category_codes(column, schema.categories[j], schema.matches_spellings, found)
        elif j in formats and column.holds_labels:
            values[:, j] = _numbers_in_text(column, formats[j], found)
        else:
            values[:, j] = _numbers(column, may_be_times=isinstance(formats.get(j), DateFormat))
    return values, found


def _category_codes(column: Column, levels: list[Label], matches_spellings: bool, found: list[Warning]) -> np.ndarray:
    """Return each row's position among the `levels`, or NaN. Warnings are added to `found`."""
    if column.holds_times:
        raise ValueError(f"{column.title} holds dates or times, but held categories when the model was fitted")
    if column.nanoseconds is not None and not matches_spellings:
        column = replace(column, values=column.nanoseconds)
    position = {level: float(k) for k, level in enumerate(levels)}
    labels = column.labelled.labels
    strangers = [label for label in labels if label is not None and label == label and label not in position]

    matches = match_labels(strangers, levels) if matches_spellings else {}
    if matches:
        message = f"{column.title} spells some categories in another way, and is read so: {describe_pairs(matches)}"
        found.append(DataWarning(message))
    unseen = [label for label in strangers if label not in matches]
    if unseen:
        message = (
            f"{column.title} has categories that the model was not fitted on "
            f"({format_values(sorted_levels(unseen))}); they are treated as missing"
        )
        found.append(DataWarning(message))
    codes = [position.get(matches.get(label, label), np.nan) for label in labels]
    return np.array(codes)[column.labelled.codes]


def _numbers_in_text(column: Column, written: TextFormat, found: list[Warning]) -> np.ndarray:
    """Return the number that each row's label spells, or NaN. Warnings are added to `found`."""
    labels = column.labelled.labels
    numbers = np.array([np.nan if label is None else written.read(str(label)) for label in labels])
    unread = [labels[k] for k in np.flatnonzero(np.isnan(numbers))]
    strangers = [label for label in unread if label is not None and not means_no_number(label)]
    if strangers:
        message = (
            f"{column.title} has values that are not written as those that the model was fitted on "
            f"({format_values(sorted_levels(strangers))}); they are treated as missing"
        )
        found.append(DataWarning(message))
    return numbers[column.labelled.codes]


def _numbers(column: Column, may_be_times: bool) -> np.ndarray:
    if column.holds_labels:  # It may hold only numbers, or only missing values.
        column = read_array(column.name, column.values)
    if column.kind == "number" or (column.holds_times and may_be_times):
        return column.values
    held = "dates or times" if column.holds_times else "text"
    raise ValueError(f"{column.title} holds {held}, but held numbers when the model was fitted; convert it to numbers")


def read_new_rows(X: TableLike | Covariates, schema: Schema, owner: str) -> Iterator[Covariates]:
    """Validate new data, and yield it in the form that `schema` describes, in blocks of rows.

    `owner` names the model, for messages.
    """
    if isinstance(X, Covariates):
        yield X
        return
    table = RawTable.read(X, may_lack_columns=schema.width == 0)
    _check_same_columns(table, schema, owner)
    if table.matrix is not None and schema.categories:
        table = replace(table, matrix=None, columns=_split_columns(table.matrix))

    values = table.matrix
    if values is None:
        values, found = encode_columns(table.columns, schema)
        warn(found)
    find_missing(values, lambda j: describe_column(j if table.names is None else table.names[j]))

    if schema.sparse:
        yield Covariates(_canonical(values), schema)
    elif sparse.issparse(values):
        yield from (Covariates(block, schema) for block in dense_blocks(values))
    else:
        yield Covariates(values, schema)


def _check_same_columns(table: RawTable, schema: Schema, owner: str) -> None:
    given = table.names
    if given is not None and schema.names is not None and given != schema.names:
        causes = []
        if absent := _not_among(schema.names, given):
            causes.append(f"lacks {format_values(absent)}")
        if extra := _not_among(given, schema.names):
            causes.append(f"adds {format_values(extra)}")
        cause = " and ".join(causes) or "has them in another order"
        raise ValueError(f"X must have the columns that {owner} was fitted on, but it {cause}")
    if table.width != schema.width:
        raise ValueError(f"X has {table.width} features, but {owner} is expecting {schema.width} features as input")


def _not_among(names: list[ColumnName], others: list[ColumnName]) -> list[ColumnName]:
    known = set(others)
    return [name for name in names if name not in known]
