"""Deal the rows of a distributed study into folds."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core.inputs.validation import check_arm_sizes
from .._core.rows.blocks import Blocks
from .._core.rows.records import Assignment
from ..weighting.cross_fitting.folds import Folds, check_dealt

#: Up to 10,000 clusters are dealt out one by one. Among more, chance balances the folds.
_LISTED_CLUSTERS = 10_000


def _deal_rows(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    """Each arm is dealt out in turn, going on from the last partition, so even tiny partitions fill all folds."""
    before, total = {}, Counter[int]()
    for offset, sizes in study.each(lambda rows: (rows.offset, Counter(rows.t.tolist()))):
        before[offset], total = total, total + sizes

    def deal(rows: Assignment, before: dict[int, Counter[int]]) -> Folds:
        rng, fold = np.random.default_rng([seed, rows.offset]), np.empty(len(rows.t), dtype=np.int32)
        for arm in np.unique(rows.t).tolist():
            turns = before[rows.offset][arm] + rng.permutation(np.count_nonzero(rows.t == arm))
            fold[rows.t == arm] = turns % count
        return Folds(count, fold)

    return study.store(deal, before)


@dataclass(frozen=True)
class _Clusters:
    """Labels, ascending, with each one's rows and treated rows. The list ends just past `_LISTED_CLUSTERS`."""

    labels: np.ndarray
    rows: np.ndarray
    treated: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, rows: np.ndarray, treated: np.ndarray) -> _Clusters:
        labels, position = np.unique(groups, return_inverse=True)
        listed = slice(_LISTED_CLUSTERS + 1)
        return cls(labels[listed], np.bincount(position, rows)[listed], np.bincount(position, treated)[listed])

    def __add__(self, other: _Clusters) -> _Clusters:
        labels = np.r_[self.labels, other.labels]
        return self.of(labels, np.r_[self.rows, other.rows], np.r_[self.treated, other.treated])


def _groups(rows: Assignment) -> np.ndarray:
    assert rows.groups is not None
    return rows.groups


def _deal_by_hash(rows: Assignment, odd: np.uint64, count: int) -> Folds:
    """The labels are hashes, which a product with an `odd` number reshuffles. Its high bits are the best mixed."""
    return Folds(count, (_groups(rows) * odd >> np.uint64(33)).astype(np.int32) % count)


def _deal_clusters(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    clusters = study.sum(lambda rows: _Clusters.of(_groups(rows), np.ones(len(rows.t)), rows.t))
    size, rng = len(clusters.labels), np.random.default_rng(seed)
    if size < count:
        raise ValueError(f"groups has {size} groups, too few for folds={count}")
    if size > _LISTED_CLUSTERS:
        odd = 2 * int(rng.integers(2**63, dtype=np.uint64)) + 1  # NumPy 1 would do this sum in floats.
        return study.store(partial(_deal_by_hash, count=count), np.uint64(odd))
    by_treated_share = np.lexsort([rng.random(size), np.round(clusters.treated / clusters.rows, 1)])
    fold = np.argsort(by_treated_share) % count
    return study.store(lambda rows, labels: Folds(count, fold[np.searchsorted(labels, _groups(rows))]), clusters.labels)


def deal(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    check_arm_sizes(study.sum(lambda rows: np.bincount(rows.t > 0, minlength=2)), count)
    clustered = study.sum(lambda rows: rows.groups is not None)
    return check_dealt(study, (_deal_clusters if clustered else _deal_rows)(study, count, seed), count)
