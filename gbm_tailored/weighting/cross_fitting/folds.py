"""Assign rows to cross-fitting folds, from a number, a splitter or a list of index pairs."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold

from ..._core.inputs.validation import ARM_NAMES, check_arm_sizes, check_count
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Assignment, Design, Record, Study
from ..._core.types import Splitter

#: The `folds` argument: a number, a scikit-learn splitter, or (train, test) pairs of row positions.
FoldsLike: TypeAlias = int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]

#: The stratified splitter loops over clusters in Python. Beyond 1,000 in each arm, chance balances the folds.
_MOST_STRATIFIED_CLUSTERS = 1000
_NOT_PAIRS = "folds must hold (train, test) pairs of integer row positions"


@dataclass(frozen=True)
class FoldPlan:
    """How a call wants its rows split: the `folds` as given, drawn anew for each of the `repeats`."""

    folds: FoldsLike = 5
    repeats: int = 1
    seed: int = 0

    @property
    def seeds(self) -> list[int]:
        """One seed for each repeat."""
        later = np.random.default_rng(self.seed).integers(2**31 - 1, size=self.repeats - 1)
        return [self.seed, *later.tolist()]

    @property
    def is_number(self) -> bool:
        """Whether the call leaves the choice of rows to us."""
        return isinstance(self.folds, numbers.Number)

    @property
    def count(self) -> int:
        """The number of folds, where the call gave one."""
        return check_count(self.folds, "folds", minimum=2)


@dataclass(frozen=True, eq=False)
class Folds:
    """The fold in which each row of a block is held out.

    A fold trains on all other rows, unless `training` lists the rows of each fold.
    """

    count: int
    held_out_in: np.ndarray
    training: list[np.ndarray] | None = None

    @classmethod
    def from_pairs(cls, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Folds:
        """Return the folds of (train, test) pairs that test each row once."""
        rows = sum(len(test) for _, test in pairs)
        held_out_in = np.empty(rows, dtype=int)
        for fold, (_, test) in enumerate(pairs):
            held_out_in[test] = fold
        return cls(len(pairs), held_out_in, [train for train, _ in pairs])

    def test(self, fold: int) -> np.ndarray:
        """Return the positions of the rows that this fold holds out."""
        return np.flatnonzero(self.held_out_in == fold)

    def train(self, fold: int) -> np.ndarray:
        """Return the positions of the rows that this fold trains on."""
        if self.training is not None:
            return self.training[fold]
        return np.flatnonzero(self.held_out_in != fold)


def training_rows(study: Blocks[Record], folds: Blocks[Folds], fold: int) -> Blocks[Record]:
    """Return the rows that a fold trains on."""
    return study.combine(folds, lambda rows, assigned: rows.take(assigned.train(fold)))


def held_out_rows(study: Blocks[Record], folds: Blocks[Folds], fold: int) -> Blocks[Record]:
    """Return the rows that a fold holds out."""
    return study.combine(folds, lambda rows, assigned: rows.take(assigned.test(fold)))


def weighted_for_training(study: Blocks[Study], folds: Blocks[Folds], fold: int) -> Blocks[Study]:
    """Return all rows, with a weight of 0 outside the fold's training set. That needs no copy of the covariates."""

    def reweighted(rows: Study, assigned: Folds) -> Study:
        times_used = np.bincount(assigned.train(fold), minlength=len(rows.w))
        return replace(rows, w=rows.w * times_used)

    return study.combine(folds, reweighted)


def _check_training_arms(arm_weights: Iterable[float], fold: int) -> None:
    for name, weight in zip(ARM_NAMES, arm_weights, strict=True):
        if weight == 0:
            raise ValueError(f"too few rows in the {name} arm for these folds: fold {fold} trains on none")


def check_folds_train_on_both_arms(study: Blocks[Assignment], folds: Blocks[Folds], count: int) -> None:
    """Require that each fold trains on the first arm, and on some other."""

    def held_out_weights(rows: Assignment, assigned: Folds) -> np.ndarray:
        cell = 2 * assigned.held_out_in + (rows.t > 0)
        return np.bincount(cell, rows.w, 2 * count).astype(float)

    totals = study.combine(folds, held_out_weights).sum(lambda part: part)
    by_fold = totals.reshape(count, 2)
    for fold in range(count):
        other_folds = np.delete(by_fold, fold, axis=0)
        _check_training_arms(other_folds.sum(axis=0), fold)


def check_cluster_count(clusters: int, folds: int) -> None:
    """Require a cluster for each fold."""
    if clusters < folds:
        raise ValueError(f"groups has {clusters} groups, too few for folds={folds}")


def assign_folds_within(
    study: Blocks[Assignment], strata: Callable[[Assignment], np.ndarray | None], count: int, seed: int
) -> Blocks[Folds]:
    """Return folds that each get their share of every arm of every stratum."""

    def assign(rows: Assignment, _unused: None) -> Folds:
        rng = np.random.default_rng([seed, rows.offset])
        labels, stratum = np.unique(np.asarray(strata(rows)), return_inverse=True)
        # An arm is known by its first row, so that the arms' coding has no say.
        _, first_row, arm = np.unique(rows.t, return_index=True, return_inverse=True)
        row_rank = rng.random(len(rows.t))
        stratum_rank = rng.permutation(len(labels))
        order = np.lexsort([row_rank, first_row[arm], stratum_rank[stratum]])
        turn = np.argsort(order) + rng.integers(count)
        return Folds(count, turn % count)

    folds = study.store(assign, None)
    check_folds_train_on_both_arms(study, folds, count)
    return folds


def _stratified_pairs(design: Design, count: int, seed: int) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Return shuffled folds that share out the arms, and keep clusters whole."""
    t, groups = design.t, design.groups
    check_arm_sizes(np.bincount(t)[:2], count)
    if groups is None:
        return StratifiedKFold(count, shuffle=True, random_state=seed).split(t, t)
    check_cluster_count(groups.max() + 1, count)
    clusters_by_arm = [len(np.unique(groups[t == arm])) for arm in range(t.max() + 1)]
    splitter = GroupKFold if min(clusters_by_arm) > _MOST_STRATIFIED_CLUSTERS else StratifiedGroupKFold
    return splitter(count, shuffle=True, random_state=seed).split(t, t, groups)


def _as_pairs(folds: FoldsLike, design: Design, seed: int) -> Iterable[Sequence[ArrayLike]]:
    """Return the (train, test) pairs that `folds` stands for, unchecked."""
    if isinstance(folds, numbers.Number):
        return _stratified_pairs(design, check_count(folds, "folds", minimum=2), seed)
    if not isinstance(folds, str):
        if hasattr(folds, "split"):
            clusters = () if design.groups is None else (design.groups,)
            return folds.split(design.X.values, design.t, *clusters)
        if isinstance(folds, Iterable):
            return folds
    raise ValueError(f"folds must be a number, a splitter or a list of (train, test) pairs, got {folds!r}")


def _positions(indices: ArrayLike, rows: int) -> np.ndarray:
    """Return row positions in rising order, given positions or a mask."""
    positions = np.asarray(indices)
    if positions.dtype == bool and positions.shape == (rows,):
        return np.flatnonzero(positions)
    if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
        raise ValueError(_NOT_PAIRS)
    if positions.size and not 0 <= positions.min() <= positions.max() < rows:
        raise ValueError(f"folds has row positions outside 0 to {rows - 1}")
    return np.sort(positions).astype(np.intp)


def _checked_pair(pair: Sequence[ArrayLike], fold: int, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return a fold's training and test positions, which must share no row and no cluster."""
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(_NOT_PAIRS)
    rows = len(design.t)
    train, test = (_positions(indices, rows) for indices in pair)
    units = np.arange(rows) if design.groups is None else design.groups
    if np.isin(units[test], units[train], kind="table").any():
        what = "rows" if design.groups is None else "rows or groups"
        raise ValueError(f"folds: fold {fold} has {what} in both its training and its test part")
    arm_weights = np.bincount(design.t[train], design.w[train], 2)
    _check_training_arms(arm_weights[:2], fold)
    return train, test


def assign_folds(design: Design, folds: FoldsLike, seed: int) -> Folds:
    """Return folds for a table in memory. Each row is tested once, by a model that did not train on its cluster."""
    pairs = []
    times_tested = np.zeros(len(design.t), dtype=int)
    for fold, pair in enumerate(_as_pairs(folds, design, seed)):
        train, test = _checked_pair(pair, fold, design)
        times_tested += np.bincount(test, minlength=len(design.t))
        if test.size:
            pairs.append((train, test))
    if (times_tested != 1).any():
        raise ValueError(
            f"folds must test each row exactly once: {(times_tested == 0).sum()} rows are never tested "
            f"and {(times_tested > 1).sum()} more than once"
        )
    return Folds.from_pairs(pairs)
