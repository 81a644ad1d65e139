"""Studies whose covariates name the cluster, as those of several hospitals do.

docs/reference/defaults.md gives the method.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.inputs.covariates import Schema
from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import expanded_sums, safe_divide
from ..._core.rows.records import Design, Study
from ..._core.rows.sums import ClusterSums, by_cluster, has_clusters
from ..._core.warnings import DataWarning

#: An indicator lies in one cluster if a number drawn for each cluster varies less than this among its rows.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class NamedClusters:
    """The `columns` that tell the clusters apart, and whether the treatment varies within clusters."""

    columns: tuple[int, ...] = ()
    treatment_varies: bool = False

    @property
    def are_compared_within(self) -> bool:
        return bool(self.columns) and self.treatment_varies

    @property
    def ignored(self) -> tuple[int, ...]:
        """Columns that fix the treatment, and so would take its effect for their own."""
        return () if self.treatment_varies else self.columns

    def warnings(self, schema: Schema) -> list[Warning]:
        message = (
            f"The models leave out {format_values([schema.label(j) for j in self.ignored])}: it names the clusters in "
            "groups, and the treatment hardly varies within them, so that no comparison within clusters is possible. "
            "Give the clusters' traits as covariates instead."
        )
        return [DataWarning(message)] if self.ignored else []


def _naming_columns(study: Blocks[Design], schema: Schema) -> tuple[int, ...]:
    """Return the columns whose categories, or dummies, each lie in one cluster, if they cover most rows."""

    def powers(rows: Design) -> np.ndarray:
        assert rows.groups is not None
        return np.sin(rows.groups % 1_000_003.0) ** np.arange(3)[:, None]

    sums = study.sum(lambda rows: expanded_sums(rows.X, powers(rows)))
    size = sums.first[0]
    mean, mean_square = safe_divide(sums.first[1], size), safe_divide(sums.first[2], size)
    is_confined = (sums.second[0] == size) & (size > 1) & (mean_square - mean**2 < _ROUNDING)

    levels = [j for j, names in schema.categories.items() for _ in names]
    column = np.array([*schema.numeric, *levels], dtype=int)
    covered = np.bincount(column, (size * is_confined)[: len(column)], schema.width)
    half = study.sum(lambda rows: len(rows.t)) / 2
    dummies = [j for j in schema.numeric if covered[j]] if covered[schema.numeric].sum() > half else []
    return tuple(sorted(dummies + [j for j in schema.categories if covered[j] > half]))


def _treatment_varies(study: Blocks[Design]) -> bool:
    """Say if over a tenth of the smaller arm shares its clusters with the other. The first arm is set against all."""

    def are_mixed(first: np.ndarray, others: np.ndarray) -> bool:
        smaller = min(first, others, key=np.sum)
        return bool(smaller[(first > 0) & (others > 0)].sum() > smaller.sum() / 10)

    return by_cluster(study, lambda rows: (rows.w * (rows.t == 0), rows.w * (rows.t > 0)), are_mixed)


def find_named_clusters(study: Blocks[Design], schema: Schema) -> NamedClusters:
    columns = _naming_columns(study, schema) if has_clusters(study) else ()
    return NamedClusters(columns, bool(columns) and _treatment_varies(study))


def with_cluster_levels(study: Blocks[Study], outcomes: Blocks[np.ndarray]) -> Blocks[np.ndarray]:
    """Return predicted `outcomes`, shape (2, n), corrected by a fixed-effects regression of their residuals.

    A model shrinks a small cluster's level, and takes the rest of it for an effect of the treatment. So each row gets
    the mean residual of the other rows in its cluster, after the residuals' slope in the treatment within clusters.
    """
    pairs = study.combine(outcomes, lambda rows, mu: (rows.with_outcome(), mu))

    def parts(rows: Study, mu: np.ndarray) -> list[np.ndarray]:
        residuals = rows.y - np.where(rows.t, mu[1], mu[0])
        return [rows.w, rows.w * rows.t, rows.w * residuals, rows.w * rows.t * residuals]

    def cluster_sums(pair: tuple[Study, np.ndarray]) -> ClusterSums:
        assert pair[0].groups is not None
        return ClusterSums.of(pair[0].groups, *parts(*pair))

    sums = pairs.sum(cluster_sums)
    weight, treated, residual, treated_residual = sums.parts
    share = safe_divide(treated, weight)
    slope = (treated_residual - share * residual).sum() / ((treated * (1 - share)).sum() or np.inf)
    low = min(pairs.each(lambda pair: pair[0].y.min(initial=np.inf)))
    high = max(pairs.each(lambda pair: pair[0].y.max(initial=-np.inf)))

    def corrected(pair: tuple[Study, np.ndarray], sums: ClusterSums) -> np.ndarray:
        rows, mu = pair
        assert rows.groups is not None
        weight, treated, residual, _ = np.subtract(sums.for_rows(rows.groups), parts(rows, mu))
        level = safe_divide(residual - slope * treated, weight.round(9))
        return (mu + level + [[0], [slope]]).clip(np.minimum(mu, low), np.maximum(mu, high))

    return pairs.store(corrected, sums)
