"""The variance of an estimate, from each row's influence on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..study.blocks import Blocks
from ..study.records import Assignment

Rows = TypeVar("Rows", bound=Assignment)


@dataclass(frozen=True)
class Spread:
    variance: float
    clusters: int | None


@dataclass(frozen=True)
class _ClusterSums:
    """Sums within clusters. A cluster may span blocks, so records are merged by label."""

    labels: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, influence: np.ndarray) -> _ClusterSums:
        labels, position = np.unique(groups, return_inverse=True)
        return cls(labels, np.bincount(position, influence))

    def __add__(self, other: _ClusterSums) -> _ClusterSums:
        return self.of(np.r_[self.labels, other.labels], np.r_[self.influence, other.influence])

    def spread(self) -> Spread:
        return Spread(float(self.influence @ self.influence), len(self.labels))


def spread_of(study: Blocks[Rows], influence: Callable[[Rows], np.ndarray]) -> Spread:
    """Add up the squared influences, within clusters first."""

    def cluster_sums(rows: Rows) -> _ClusterSums:
        assert rows.groups is not None
        return _ClusterSums.of(rows.groups[rows.w > 0], influence(rows)[rows.w > 0])

    if not study.sum(lambda rows: rows.groups is not None):
        return Spread(float(study.sum(lambda rows: np.square(influence(rows)).sum())), None)
    spread = study.sum_then(cluster_sums, _ClusterSums.spread)
    if spread.clusters == 1:
        raise ValueError("groups has only one group with positive weight; clustered errors need at least two")
    return spread
