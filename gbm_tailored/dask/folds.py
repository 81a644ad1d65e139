"""Assign the rows of a distributed study to folds."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.inputs.validation import check_arm_sizes
from .._core.rows.blocks import Blocks
from .._core.rows.records import Assignment
from .._core.rows.sums import has_clusters
from ..weighting.cross_fitting.folds import Folds, check_cluster_count, check_folds_train_on_both_arms

#: Up to 10,000 clusters are assigned one by one. Among more, chance balances the folds.
_LISTED_CLUSTERS = 10_000


def _assign_rows(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    """Give each arm's rows the folds in turn, going on from the last partition, so tiny partitions fill all folds."""
    rows_before = {}
    total = Counter[int]()
    for offset, sizes in study.each(lambda rows: (rows.offset, Counter(rows.t.tolist()))):
        rows_before[offset] = total
        total = total + sizes

    def assign(rows: Assignment, rows_before: dict[int, Counter[int]]) -> Folds:
        rng = np.random.default_rng([seed, rows.offset])
        fold = np.empty(len(rows.t), dtype=np.int32)
        for arm in np.unique(rows.t).tolist():
            in_arm = rows.t == arm
            turns = rows_before[rows.offset][arm] + rng.permutation(np.count_nonzero(in_arm))
            fold[in_arm] = turns % count
        return Folds(count, fold)

    return study.store(assign, rows_before)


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


def _assign_by_hash(rows: Assignment, odd: np.uint64, count: int) -> Folds:
    """The labels are hashes, which a product with an `odd` number reshuffles. Its high bits are the best mixed."""
    high_bits = _groups(rows) * odd >> np.uint64(33)
    return Folds(count, high_bits.astype(np.int32) % count)


def _assign_clusters(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    """Give whole clusters the folds in turn, in the order of their treated shares."""
    clusters = study.sum(lambda rows: _Clusters.of(_groups(rows), np.ones(len(rows.t)), rows.t))
    size = len(clusters.labels)
    check_cluster_count(size, count)
    rng = np.random.default_rng(seed)
    if size > _LISTED_CLUSTERS:
        odd = 2 * int(rng.integers(2**63, dtype=np.uint64)) + 1  # NumPy 1 would do this sum in floats.
        return study.store(partial(_assign_by_hash, count=count), np.uint64(odd))
    treated_share = np.round(clusters.treated / clusters.rows, 1)
    order = np.lexsort([rng.random(size), treated_share])
    fold_of_cluster = np.argsort(order) % count

    def assign(rows: Assignment, labels: np.ndarray) -> Folds:
        return Folds(count, fold_of_cluster[np.searchsorted(labels, _groups(rows))])

    return study.store(assign, clusters.labels)


def _coded_by_size(study: Blocks[Assignment]) -> Blocks[Assignment]:
    """Return the study with its arms coded from the largest to the smallest, so that their own codes have no say."""
    sizes = study.sum(lambda rows: Counter(rows.t.tolist()))
    largest_first = [arm for arm, _ in sizes.most_common()]  # Arms of one size stay in the order of their first rows.
    codes = np.zeros(max(largest_first) + 1, dtype=int)
    codes[largest_first] = np.arange(len(largest_first))
    return study.map(lambda rows: replace(rows, t=codes[rows.t]))


def assign_folds(study: Blocks[Assignment], count: int, seed: int) -> Blocks[Folds]:
    """Return `count` folds that share out the arms, and keep clusters whole."""
    check_arm_sizes(study.sum(lambda rows: np.bincount(rows.t > 0, minlength=2)), count)
    assign = _assign_clusters if has_clusters(study) else _assign_rows
    folds = assign(_coded_by_size(study), count, seed)
    check_folds_train_on_both_arms(study, folds, count)
    return folds
