"""The two summaries from which a table's schema is learnt. Each is made of one block of rows, and they add up."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..types import ColumnName, Matrix
from ..warnings import DataWarning
from .columns import Column, Kind, describe_column
from .covariates import Schema, to_dense
from .labels import plain_numbers
from .levels import Levels
from .missing_codes import Extremes, code_warnings, may_hold_codes
from .text_columns import ColumnPlan, id_error, plan_categories, plan_column
from .text_formats import DateFormat
from .validation import missing_mask, refuse_rows

Key = TypeVar("Key")

#: With more categories in a column, time and memory would run out in any case.
MAX_CATEGORY_LEVELS = 500_000
#: The order of a column's levels is tested on at most this many arms.
_MOST_ARMS_TESTED = 4
#: A column should span this many steps of float32, or a booster's bins would merge its values.
_FLOAT32_STEPS = 2000
#: That span is judged from about this many rows.
_SAMPLED_ROWS = 1000
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def add_by_key(first: Mapping[Key, Any], second: Mapping[Key, Any]) -> dict[Key, Any]:
    """Return the entries of both mappings, added where both have the key."""
    total = dict(first)
    for key, value in second.items():
        total[key] = total[key] + value if key in total else value
    return total


def treatment_targets(t: np.ndarray, arms: int) -> list[np.ndarray]:
    """Return the treatment, coded 0, 1, ..., as the 0/1 vectors on which the order of a column's levels is tested."""
    return [(t == arm).astype(float) for arm in range(1, min(arms, _MOST_ARMS_TESTED))]


@dataclass(frozen=True)
class LabelSummary:
    """What decides how each column becomes numbers. Columns go by position."""

    rows: int
    #: The kinds that each column has where it is not empty.
    kinds: list[frozenset[Kind]]
    levels: dict[int, Levels]
    #: The columns that repeat the clusters' labels. They hold names, even if those are numbers.
    cluster_columns: frozenset[int]

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        targets: Sequence[np.ndarray],
        groups: np.ndarray | None,
        most_levels: int | None = None,
    ) -> LabelSummary:
        """Summarise one block. Of a column with over `most_levels` levels, one more than that is kept."""
        kinds = []
        levels = {}
        cluster_columns = set()
        for j, column in enumerate(columns):
            is_empty = missing_mask(column.values[:1]).all() and missing_mask(column.values).all()
            kinds.append(frozenset([] if is_empty else [column.kind]))
            if groups is not None and _repeats(column, groups):
                cluster_columns.add(j)
                levels[j] = Levels.of(column, targets)
            elif column.holds_labels and not is_empty:
                levels[j] = Levels.of(column, targets)
                if most_levels is not None and len(levels[j]) > most_levels:
                    levels[j] = levels[j].take(range(most_levels + 1))
        return cls(len(columns[0].values), kinds, levels, frozenset(cluster_columns))

    def __add__(self, other: LabelSummary) -> LabelSummary:
        return LabelSummary(
            rows=self.rows + other.rows,
            kinds=[own | more for own, more in zip(self.kinds, other.kinds, strict=True)],
            levels=add_by_key(self.levels, other.levels),
            cluster_columns=self.cluster_columns & other.cluster_columns,
        )

    def plan(
        self, names: list[ColumnName] | None, most_levels: int = MAX_CATEGORY_LEVELS
    ) -> tuple[Schema, list[Warning]]:
        """Return the schema under which the columns are encoded, and the warnings on how it reads them."""
        categories = {}
        formats = []
        found = []
        for j in range(len(self.kinds)):
            title = describe_column(j if names is None else names[j])
            plan = self._plan_column(j, title)
            limit = MAX_CATEGORY_LEVELS if j in self.cluster_columns else most_levels
            if len(plan.levels) > limit:
                remedy = f"the limit is {limit:,}, so merge levels or leave it out"
                raise id_error(title, f"over {limit:,}", self.rows, remedy)
            if plan.levels:
                categories[j] = plan.levels
            if plan.format is not None:
                formats.append((j, plan.format))
            found += plan.warnings
        schema = Schema(len(self.kinds), names, categories, [], formats=tuple(formats), matches_spellings=True)
        return schema, found

    def _plan_column(self, position: int, title: str) -> ColumnPlan:
        kinds = self.kinds[position]
        if len(kinds) > 1 and not kinds <= {"text", "category"}:
            raise ValueError(
                f"{title} holds numbers in some partitions and text in others; give it one dtype, as by astype(str)"
            )
        if kinds & {"date", "duration"}:
            return ColumnPlan(format=DateFormat("ymd" if "date" in kinds else ""), warnings=[_time_warning(title)])
        if position in self.cluster_columns:
            return self._plan_clusters(position, title)
        if kinds <= {"number"}:
            return ColumnPlan()
        return plan_column(title, self.levels[position], self.rows, is_declared="text" not in kinds)

    def _plan_clusters(self, position: int, title: str) -> ColumnPlan:
        """The warnings on their spelling are given for `groups`."""
        levels = self.levels[position]
        if self.kinds[position] != {"number"}:
            return replace(plan_categories(title, levels), warnings=[])
        if len(levels) > MAX_CATEGORY_LEVELS:
            return ColumnPlan()
        return ColumnPlan(levels=plain_numbers(sorted(levels.labels)))


def _repeats(column: Column, groups: np.ndarray) -> bool:
    """Say if a column holds the labels in `groups`, row for row."""
    if column.holds_times or groups.dtype.kind in "mMb":
        return False
    if column.values[:1].tolist() != groups[:1].tolist():
        return False
    return bool((column.values == groups).all())


def _time_warning(title: str) -> Warning:
    return DataWarning(
        f"{title} holds dates or times. They are read as numbers of days, and dates count from the start of 1970. "
        "Convert the column to numbers to end this warning, or leave it out if it is no covariate."
    )


@dataclass(frozen=True)
class NumberSummary:
    """What the encoded columns hold. Columns go by position."""

    incomplete: frozenset[int]
    offsets: dict[int, float]
    extremes: dict[int, Extremes]

    @classmethod
    def of(cls, values: Matrix, schema: Schema, is_whole_table: bool) -> NumberSummary:
        """Summarise one block, after refusing values that a booster cannot hold."""
        incomplete = frozenset(find_missing(values, schema.describe))
        if sparse.issparse(values):
            return cls(incomplete, {}, {})

        checked = may_hold_codes(values) if is_whole_table else np.ones(schema.width, dtype=bool)
        checked[list(schema.categories)] = False
        extremes = {j: Extremes.of(values[:, j]) for j in np.flatnonzero(checked).tolist()}
        return cls(incomplete, _find_offsets(values), extremes)

    def __add__(self, other: NumberSummary) -> NumberSummary:
        return NumberSummary(
            incomplete=self.incomplete | other.incomplete,
            offsets=self.offsets | other.offsets,
            extremes=add_by_key(self.extremes, other.extremes),
        )

    def complete(self, schema: Schema) -> Schema:
        """Return `schema` with its incomplete columns and its offsets."""
        offsets = sorted((j, offset) for j, offset in self.offsets.items() if j not in schema.categories)
        return replace(schema, incomplete=sorted(self.incomplete), offsets=tuple(offsets))

    def warnings(self, schema: Schema) -> list[Warning]:
        columns = {schema.describe(j): extremes for j, extremes in self.extremes.items()}
        return code_warnings(columns, "replace them with NaN")


def find_missing(values: Matrix, describe: Callable[[int], str]) -> list[int]:
    """Return the columns that hold NaN, after refusing values that a booster's float32 cannot hold."""
    cells = values.data if sparse.issparse(values) else values
    if cells.size == 0 or -_FLOAT32_MAX <= cells.min() <= cells.max() <= _FLOAT32_MAX:
        return []

    def columns_with(marked: np.ndarray) -> list[int]:
        if sparse.issparse(values):
            return np.unique(values.indices[marked]).tolist()
        return np.flatnonzero(marked.any(axis=0)).tolist()

    for j in columns_with((cells > _FLOAT32_MAX) | (cells < -_FLOAT32_MAX)):
        column = to_dense(values[:, [j]])[:, 0]
        refuse_rows(np.isinf(column), describe(j), "infinite values; use NaN for missing ones")
        refuse_rows(np.abs(column) > _FLOAT32_MAX, describe(j), "values too large for float32")
    return columns_with(np.isnan(cells))


def _find_offsets(values: np.ndarray) -> dict[int, float]:
    """Return the middle of each column whose values lie so close together, for their size, that float32 merges many."""
    if values.dtype == np.float32:
        return {}
    sample = values[:: max(1, len(values) // _SAMPLED_ROWS)]
    offsets = {}
    for j in np.flatnonzero((np.abs(sample) > 1).any(axis=0)).tolist():
        column = sample[:, j]
        distinct = np.unique(column[~np.isnan(column)])
        middle = float(distinct[len(distinct) // 2])
        spread = np.median(np.abs(distinct - middle))
        if 0 < spread < _FLOAT32_STEPS * np.spacing(np.float32(abs(middle))):
            offsets[j] = middle
    return offsets
