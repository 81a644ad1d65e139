"""Turn a number, a splitter or a list of index pairs into checked cross-fitting folds."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, StratifiedKFold

from ..._core.inputs.validation import ARM_NAMES, check_arm_sizes, check_count
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Assignment, Design, Record, Study


@dataclass(frozen=True, eq=False)
class Folds:
    """The fold in which each row of a block is held out. It trains on the rest, unless `training` says not."""

    count: int
    held_out_in: np.ndarray
    training: list[np.ndarray] | None = None

    @classmethod
    def from_pairs(cls, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Folds:
        held_out_in = np.empty(sum(len(test) for _, test in pairs), dtype=int)
        for fold, (_, test) in enumerate(pairs):
            held_out_in[test] = fold
        return cls(len(pairs), held_out_in, [train for train, _ in pairs])

    def test(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.held_out_in == fold)

    def train(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.held_out_in != fold) if self.training is None else self.training[fold]


def training_rows(study: Blocks[Record], folds: Blocks[Folds], fold: int) -> Blocks[Record]:
    return study.combine(folds, lambda rows, dealt: rows.take(dealt.train(fold)))


def weighted_for_training(study: Blocks[Study], folds: Blocks[Folds], fold: int) -> Blocks[Study]:
    """Give the rows outside the fold's training set a weight of 0, which needs no copy of the covariates."""
    return study.combine(
        folds, lambda rows, dealt: replace(rows, w=rows.w * np.bincount(dealt.train(fold), minlength=len(rows.w)))
    )


def held_out_rows(study: Blocks[Record], folds: Blocks[Folds], fold: int) -> Blocks[Record]:
    return study.combine(folds, lambda rows, dealt: rows.take(dealt.test(fold)))


def check_training_arms(weights: Iterable[float], fold: int) -> None:
    for name, weight in zip(ARM_NAMES, weights, strict=True):
        if weight == 0:
            raise ValueError(f"too few rows in the {name} arm for these folds: fold {fold} trains on none")


def check_dealt(study: Blocks[Assignment], folds: Blocks[Folds], count: int) -> Blocks[Folds]:
    """Return the `folds`, after requiring that each trains on the first two arms."""

    def weights(rows: Assignment, dealt: Folds) -> np.ndarray:
        return np.bincount(2 * dealt.held_out_in + (rows.t > 0), rows.w, 2 * count).astype(float)

    by_fold = study.combine(folds, weights).sum(lambda totals: totals).reshape(count, 2)
    for fold in range(count):
        check_training_arms(np.delete(by_fold, fold, axis=0).sum(axis=0), fold)
    return folds


def deal_within(study: Blocks[Assignment], strata: Callable[[Any], Any], count: Any, seed: int) -> Blocks[Folds]:
    """Deal the rows of each arm of each stratum in turn, so that every fold gets its share of them."""

    def deal(rows: Assignment, _: None) -> Folds:
        rng = np.random.default_rng([seed, rows.offset])
        labels, stratum = np.unique(strata(rows), return_inverse=True)
        first_row, arm = np.unique(rows.t, return_index=True, return_inverse=True)[1:]  # The arms' coding has no say.
        order = np.lexsort([rng.random(len(rows.t)), first_row[arm], rng.permutation(len(labels))[stratum]])
        return Folds(count, (np.argsort(order) + rng.integers(count)) % count)

    check_count(count, "folds", minimum=2)
    return check_dealt(study, study.store(deal, None), count)


def _split(count: int, t: np.ndarray, groups: np.ndarray | None, seed: int) -> Iterable[Any]:
    check_arm_sizes(np.bincount(t)[:2], count)
    if groups is None:
        return StratifiedKFold(count, shuffle=True, random_state=seed).split(t, t)
    clusters = groups.max() + 1
    if clusters < count:
        raise ValueError(f"groups has {clusters} groups, too few for folds={count}")
    # The stratified splitter loops over groups in Python, and among many groups chance balances the arms.
    rare_arm_clusters = min(len(np.unique(groups[t == arm])) for arm in range(t.max() + 1))
    splitter = GroupKFold if rare_arm_clusters > 1000 else StratifiedGroupKFold
    return splitter(count, shuffle=True, random_state=seed).split(t, t, groups)


def _positions(indices: Any, rows: int) -> np.ndarray:
    positions = np.asarray(indices)
    if positions.dtype == bool and positions.shape == (rows,):
        return np.flatnonzero(positions)
    if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
        raise ValueError("folds must hold (train, test) pairs of integer row positions")
    if positions.size and not 0 <= positions.min() <= positions.max() < rows:
        raise ValueError(f"folds has row positions outside 0 to {rows - 1}")
    return np.sort(positions).astype(np.intp)


def make_folds(folds: Any, design: Design, seed: int) -> Folds:
    """Return folds in which each row is tested once, and by a model that did not train on it."""
    X, t, w, groups = design.X.values, design.t, design.w, design.groups
    if isinstance(folds, numbers.Number):
        pairs = _split(check_count(folds, "folds", minimum=2), t, groups, seed)
    elif hasattr(folds, "get_n_splits") or (hasattr(folds, "split") and not isinstance(folds, str)):
        pairs = folds.split(X, t) if groups is None else folds.split(X, t, groups)
    elif isinstance(folds, Iterable) and not isinstance(folds, str):
        pairs = folds
    else:
        raise ValueError(f"folds must be a number, a splitter or a list of (train, test) pairs, got {folds!r}")

    checked, times_tested = [], np.zeros(len(t), dtype=int)
    for number, pair in enumerate(pairs):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError("folds must hold (train, test) pairs of integer row positions")
        train, test = (_positions(indices, len(t)) for indices in pair)
        units = np.arange(len(t)) if groups is None else groups
        if np.isin(units[test], units[train], kind="table").any():
            what = "rows" if groups is None else "rows or groups"
            raise ValueError(f"folds: fold {number} has {what} in both its training and its test part")
        check_training_arms(np.bincount(t[train], w[train], 2)[:2], number)
        times_tested += np.bincount(test, minlength=len(t))
        if test.size:
            checked.append((train, test))
    if (times_tested != 1).any():
        raise ValueError(
            f"folds must test each row exactly once: {(times_tested == 0).sum()} rows are never tested "
            f"and {(times_tested > 1).sum()} more than once"
        )
    return Folds.from_pairs(checked)
