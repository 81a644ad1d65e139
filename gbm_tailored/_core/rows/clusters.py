"""Sums within clusters, which may span blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .blocks import Blocks

T = TypeVar("T")


@dataclass(frozen=True)
class ClusterSums:
    """Each of the `parts` has a row for each of the sorted `labels`. A part may be sparse."""

    labels: np.ndarray
    parts: tuple[Any, ...]

    @classmethod
    def of(cls, groups: np.ndarray, *parts: Any) -> ClusterSums:
        labels, position = np.unique(groups, return_inverse=True)
        rows = len(groups)
        members = sparse.csr_matrix((np.ones(rows), (position, np.arange(rows))), (len(labels), rows))
        return cls(labels, tuple(members @ part for part in parts))

    def __add__(self, other: ClusterSums) -> ClusterSums:
        pairs = zip(self.parts, other.parts, strict=True)
        stacked = (sparse.vstack(pair) if sparse.issparse(pair[0]) else np.concatenate(pair) for pair in pairs)
        return self.of(np.r_[self.labels, other.labels], *stacked)

    def for_rows(self, groups: np.ndarray) -> list[np.ndarray]:
        """Return each part's sum in each row's own cluster."""
        position = np.searchsorted(self.labels, groups)
        return [part[position] for part in self.parts]


def by_cluster(study: Blocks[Any], parts: Callable[[Any], Any], finish: Callable[..., T]) -> T:
    """Return `finish` of the clusters' sums of each array in ``parts(rows)``. The sums stay where the blocks are."""
    return study.sum_then(lambda rows: ClusterSums.of(rows.groups, *parts(rows)), lambda sums: finish(*sums.parts))


def has_clusters(study: Blocks[Any]) -> bool:
    return all(study.each(lambda rows: rows.groups is not None))
