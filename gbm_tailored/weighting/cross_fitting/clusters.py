"""Find covariates that name the clusters, as a column of hospitals or of matched sets does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import expanded_sums, safe_divide
from ..._core.rows.records import Design
from ..._core.rows.sums import by_cluster, has_clusters
from ..._core.warnings import DataWarning

#: An indicator lies in one cluster if a number drawn for each cluster varies less than this among its rows.
_ROUNDING = 1e-12
#: The treatment varies within clusters if over a tenth of the smaller arm shares its clusters with the other.
_LEAST_MIXED_SHARE = 0.1


@dataclass(frozen=True)
class NamedClusters:
    """The `columns` that tell the clusters apart, and whether the treatment varies within clusters."""

    columns: tuple[int, ...] = ()
    treatment_varies: bool = False

    @property
    def are_compared_within(self) -> bool:
        """Whether the effect is to be estimated within clusters."""
        return bool(self.columns) and self.treatment_varies

    @property
    def ignored(self) -> tuple[int, ...]:
        """The columns that fix the treatment, and so would take its effect for their own."""
        return () if self.treatment_varies else self.columns

    def warnings(self, schema: Schema) -> list[Warning]:
        """Warn if the clusters are named, but cannot be adjusted for."""
        if not self.columns or self.treatment_varies:
            return []
        names = format_values([schema.label(j) for j in self.columns])
        message = (
            f"The models leave out {names}: it names the clusters in groups, and the treatment hardly varies within "
            "them, so that no comparison within clusters is possible. Give the clusters' traits as covariates instead."
        )
        return [DataWarning(message)]


def _rows_in_confined_indicators(study: Blocks[Design], schema: Schema) -> np.ndarray:
    """Return, for each column, the rows of its categories (or of its ones) that lie within a single cluster."""

    def powers(rows: Design) -> np.ndarray:
        """Return 1, a pseudo-random number for each row's cluster, and its square."""
        assert rows.groups is not None
        drawn = np.sin(rows.groups % 1_000_003.0)
        return drawn ** np.arange(3)[:, None]

    sums = study.sum(lambda rows: expanded_sums(rows.X, powers(rows)))
    size, total, squares = sums.first
    variance = safe_divide(squares, size) - safe_divide(total, size) ** 2
    is_indicator = sums.second[0] == size
    is_confined = is_indicator & (size > 1) & (variance < _ROUNDING)

    column_of_level = [j for j, levels in schema.categories.items() for _ in levels]
    column = np.array([*schema.numeric, *column_of_level], dtype=int)
    confined_rows = (size * is_confined)[: len(column)]
    return np.bincount(column, confined_rows, schema.width)


def _naming_columns(study: Blocks[Design], schema: Schema) -> tuple[int, ...]:
    """Return the columns whose categories, or dummies, each lie in one cluster, if they cover most rows."""
    covered = _rows_in_confined_indicators(study, schema)
    half = study.sum(lambda rows: len(rows.t)) / 2
    columns = [j for j in schema.categories if covered[j] > half]
    if covered[schema.numeric].sum() > half:
        columns += [j for j in schema.numeric if covered[j]]
    return tuple(sorted(columns))


def _treatment_varies(study: Blocks[Design]) -> bool:
    """Say if the arms share clusters. Of many arms, the first is set against all others."""

    def arm_weights(rows: Design) -> tuple[np.ndarray, np.ndarray]:
        return rows.w * (rows.t == 0), rows.w * (rows.t > 0)

    def are_mixed(first: np.ndarray, others: np.ndarray) -> bool:
        smaller = min(first, others, key=np.sum)
        has_both = (first > 0) & (others > 0)
        return bool(smaller[has_both].sum() > _LEAST_MIXED_SHARE * smaller.sum())

    return by_cluster(study, arm_weights, are_mixed)


def find_named_clusters(study: Blocks[Design], schema: Schema) -> NamedClusters:
    """Return the covariates that name the study's clusters, if there are any."""
    columns = _naming_columns(study, schema) if has_clusters(study) else ()
    if not columns:
        return NamedClusters()
    return NamedClusters(columns, _treatment_varies(study))
