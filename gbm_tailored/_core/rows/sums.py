"""Summaries that add up over blocks of rows: records of sums, sums within clusters, and distributions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..types import Matrix
from .blocks import Blocks

T = TypeVar("T")
SomeSums = TypeVar("SomeSums", bound="Sums")

#: A distribution with more distinct values is thinned to this many, which moves no share by over 1/40,000.
_MOST_VALUES = 20_000
#: A cumulative share this close to a level has reached it; the rest is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Sums:
    """A record of sums. Adding two records adds each of their fields."""

    def __add__(self: SomeSums, other: SomeSums) -> SomeSums:
        names = [field.name for field in fields(self)]
        totals = [getattr(self, name) + getattr(other, name) for name in names]
        return type(self)(*totals)


@dataclass(frozen=True)
class ClusterSums:
    """Sums within clusters, which may span blocks. Each of the `parts` has a row for each of the sorted `labels`."""

    labels: np.ndarray
    parts: tuple[Matrix, ...]

    @classmethod
    def of(cls, groups: np.ndarray, *parts: Matrix) -> ClusterSums:
        """Sum the rows of each of `parts`, dense or sparse, within the clusters that `groups` labels."""
        labels, cluster = np.unique(groups, return_inverse=True)
        rows = len(groups)
        cells = (cluster, np.arange(rows))
        membership = sparse.csr_matrix((np.ones(rows), cells), shape=(len(labels), rows))
        return cls(labels, tuple(membership @ part for part in parts))

    def __add__(self, other: ClusterSums) -> ClusterSums:
        stacked = []
        for pair in zip(self.parts, other.parts, strict=True):
            stack: Any = sparse.vstack if sparse.issparse(pair[0]) else np.concatenate
            stacked.append(stack(pair))
        labels = np.concatenate([self.labels, other.labels])
        return self.of(labels, *stacked)

    def for_rows(self, groups: np.ndarray) -> list[np.ndarray]:
        """Return each part's sum in each row's own cluster."""
        cluster = np.searchsorted(self.labels, groups)
        return [part[cluster] for part in self.parts]


def by_cluster(study: Blocks[Any], parts: Callable[[Any], Iterable[Matrix]], finish: Callable[..., T]) -> T:
    """Return `finish` of the clusters' sums of each array in ``parts(rows)``. The sums stay where the blocks are."""
    return study.sum_then(
        lambda rows: ClusterSums.of(rows.groups, *parts(rows)),
        lambda sums: finish(*sums.parts),
    )


def has_clusters(study: Blocks[Any]) -> bool:
    """Say if the study was given `groups`."""
    return all(study.each(lambda rows: rows.groups is not None))


@dataclass(frozen=True, eq=False)
class Distribution:
    """A weighted distribution, in a bounded size: distinct `values` in rising order, each with its positive weight."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Distribution:
        """Return the distribution of the `values` that have a weight. Too many give way to even quantiles."""
        used = weights > 0
        distinct, position = np.unique(values[used], return_inverse=True)
        exact = cls(distinct, np.bincount(position, weights[used]).astype(float))
        if len(distinct) <= _MOST_VALUES:
            return exact
        levels = (np.arange(_MOST_VALUES) + 0.5) / _MOST_VALUES
        equal_weights = np.full(_MOST_VALUES, weights.sum() / _MOST_VALUES)
        return cls.of(exact.quantile(levels), equal_weights)

    def __add__(self, other: Distribution) -> Distribution:
        values = np.concatenate([self.values, other.values])
        weights = np.concatenate([self.weights, other.weights])
        return self.of(values, weights)

    @property
    def shares(self) -> np.ndarray:
        """The share of the weight at or below each of the `values`."""
        cumulative = self.weights.cumsum()
        return cumulative / cumulative[-1]

    def share_up_to(self, points: ArrayLike) -> np.ndarray:
        """Return the share of the weight at or below each point."""
        values_reached = np.searchsorted(self.values, points, side="right")
        return np.r_[0, self.shares][values_reached]

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """Return the lowest value whose share reaches each level. Levels beyond 0 and 1 give the two ends."""
        position = np.searchsorted(self.shares[:-1], np.asarray(levels) - _ROUNDING)
        return self.values[position]
