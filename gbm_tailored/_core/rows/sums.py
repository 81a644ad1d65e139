"""Summaries that add up over blocks of rows: records of sums, sums within clusters, and distributions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .blocks import Blocks

S = TypeVar("S", bound="Sums")


@dataclass(frozen=True)
class Sums:
    """Adding two records adds each of their fields."""

    def __add__(self: S, other: S) -> S:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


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


#: More distinct values are thinned to 20,000, which moves no share by over 1/40,000.
_MOST_VALUES = 20_000
#: A cumulative share within 1e-12 of a level has reached it; the rest is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Distribution:
    """Distinct `values` in rising order, each with its positive weight."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Distribution:
        distinct, position = np.unique(values[weights > 0], return_inverse=True)
        exact = cls(distinct, np.bincount(position, weights[weights > 0]).astype(float))
        if len(distinct) <= _MOST_VALUES:
            return exact
        middles = (np.arange(_MOST_VALUES) + 0.5) / _MOST_VALUES
        return cls.of(exact.quantile(middles), np.full(_MOST_VALUES, weights.sum() / _MOST_VALUES))

    def __add__(self, other: Distribution) -> Distribution:
        return self.of(np.r_[self.values, other.values], np.r_[self.weights, other.weights])

    @property
    def shares(self) -> np.ndarray:
        """The share of the weight at or below each of the `values`."""
        cumulative = self.weights.cumsum()
        return cumulative / cumulative[-1]

    def share_up_to(self, points: Any) -> Any:
        """Return the share of the weight at or below each point."""
        return np.r_[0, self.shares][np.searchsorted(self.values, points, side="right")]

    def quantile(self, levels: Any) -> Any:
        """Return the lowest value whose share reaches each level. Levels beyond 0 and 1 give the two ends."""
        return self.values[np.searchsorted(self.shares[:-1], np.asarray(levels) - _ROUNDING)]
