"""Find covariates that name the clusters, as a column of hospitals or of matched sets does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..._core.inputs.covariates import Schema
from ..._core.inputs.roles import is_name
from ..._core.inputs.validation import format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import expanded_sums, safe_divide
from ..._core.rows.records import Design
from ..._core.rows.sums import ClusterSums, by_cluster, has_clusters
from ..._core.warnings import DataWarning

#: An indicator lies in one cluster if a number drawn for each cluster varies less than this among its rows.
_ROUNDING = 1e-12
#: The treatment varies within clusters if over a tenth of the smaller arm shares its clusters with the other.
_LEAST_MIXED_SHARE = 0.1
#: Clusters are matched sets if most rows are in clusters of up to 10, and there are 20 clusters to fill the folds.
_LARGEST_MATCHED_SET = 10
_LEAST_MATCHED_SETS = 20
#: Scores are held this far from 0 and 1 for their logits.
_LEAST_SCORE = 1e-6


@dataclass(frozen=True)
class NamedClusters:
    """The `columns` that tell the clusters apart, and whether the treatment varies within clusters."""

    columns: tuple[int, ...] = ()
    treatment_varies: bool = False
    #: The number of clusters, if they are too small for a model to learn anything of one. Otherwise 0.
    matched_sets: int = 0

    @property
    def are_compared_within(self) -> bool:
        """Whether the effect is to be estimated within clusters."""
        return bool(self.columns) and self.treatment_varies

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


def _naming_columns(study: Blocks[Design], schema: Schema) -> set[int]:
    """Return the columns whose categories, or dummies, each lie in one cluster, if they cover most rows."""
    covered = _rows_in_confined_indicators(study, schema)
    half = study.sum(lambda rows: len(rows.t)) / 2
    columns = [j for j in schema.categories if covered[j] > half]
    if covered[schema.numeric].sum() > half:
        columns += [j for j in schema.numeric if covered[j]]
    return set(columns)


def _treatment_varies(study: Blocks[Design]) -> bool:
    """Say if the arms share clusters. Of many arms, the first is set against all others."""

    def arm_weights(rows: Design) -> tuple[np.ndarray, np.ndarray]:
        return rows.w * (rows.t == 0), rows.w * (rows.t > 0)

    def are_mixed(first: np.ndarray, others: np.ndarray) -> bool:
        smaller = min(first, others, key=np.sum)
        has_both = (first > 0) & (others > 0)
        return bool(smaller[has_both].sum() > _LEAST_MIXED_SHARE * smaller.sum())

    return by_cluster(study, arm_weights, are_mixed)


def _count_matched_sets(sizes: np.ndarray) -> int:
    """Return the number of clusters of these `sizes` if they are matched sets, and otherwise 0."""
    count = np.count_nonzero(sizes)
    are_small = sizes[sizes <= _LARGEST_MATCHED_SET].sum() > sizes.sum() / 2
    return int(count) if are_small and count >= _LEAST_MATCHED_SETS else 0


def find_named_clusters(study: Blocks[Design], schema: Schema, groups: object = None) -> NamedClusters:
    """Return the covariates that name the study's clusters, if there are any. `groups` is as the call gave it."""
    if not has_clusters(study):
        return NamedClusters()
    columns = _naming_columns(study, schema)
    if is_name(groups) and groups in (schema.names or ()):  # Dask reads very many labels as numbers.
        columns.add(list(schema.names or ()).index(groups))
    if not columns or not _treatment_varies(study):
        return NamedClusters(tuple(sorted(columns)))
    matched_sets = by_cluster(study, lambda rows: [rows.sizes()], _count_matched_sets)
    return NamedClusters(tuple(sorted(columns)), treatment_varies=True, matched_sets=matched_sets)


def finite_logits(p: np.ndarray) -> np.ndarray:
    """Return the logits of scores that may be 0 or 1."""
    return logit(p.clip(_LEAST_SCORE, 1 - _LEAST_SCORE))


def centre_on_treated_shares(study: Blocks[Design], scores: Blocks[np.ndarray]) -> Blocks[np.ndarray]:
    """Return the scores, shifted in each cluster of both arms so that their mean logit is that of its treated share.

    Matching fixes that share, and a model that does not see the sets could only guess it.
    """

    def cluster_sums(block: tuple[Design, np.ndarray]) -> ClusterSums:
        rows, p = block
        assert rows.groups is not None
        return ClusterSums.of(rows.groups, rows.w * (1 - rows.t), rows.w * rows.t, rows.w * finite_logits(p))

    def shifted(block: tuple[Design, np.ndarray], shifts: ClusterSums) -> np.ndarray:
        rows, p = block
        assert rows.groups is not None
        (shift,) = shifts.for_rows(rows.groups)
        return expit(finite_logits(p) + shift)

    blocks = study.combine(scores, lambda rows, p: (rows, p))
    sums = blocks.sum(cluster_sums)
    control, treated, logit_total = sums.parts
    mixed = (control > 0) & (treated > 0)
    mean_logit = safe_divide(logit_total, control + treated)
    shifts = np.zeros(len(mixed))
    shifts[mixed] = np.log(treated[mixed] / control[mixed]) - mean_logit[mixed]
    return blocks.store(shifted, ClusterSums(sums.labels, (shifts,)))
