"""Search for the small decision tree whose treated rows have the largest sum of gains.

Each column is cut into bins. A histogram of the gains gives the best single question at once, and a histogram for
each bin of a column gives the best two questions after any question on that column. So the search is exact up to
depth 2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._core.compiled import kernel
from ..._core.inputs.covariates import Covariates
from ..._core.types import BoolArray, FloatArray, IntArray
from .tree_bins import BinnedColumns
from .trees import Condition, Path, TreatedLeaves, with_condition

#: The deepest trees for which the search is exact.
_EXACT_DEPTH = 2
#: Two trees gain the same if they differ by less than this share of all that is at stake. The rest is rounding.
_TIE = 1e-9
#: A first question on categories is found among all subsets up to 12 bins, which have 2,047. Then by local search.
_MOST_ENUMERATED = 12
#: In a deeper tree, a node with under 2% of the rows gets one more question at most. That bounds the search's time.
_LEAST_NODE_SHARE = 0.02

#: Maps the histograms of a node's rows on the left of some splits to each split's worth.
Worth = Callable[[FloatArray], FloatArray]


@kernel
def _histograms(slots: IntArray, gains: FloatArray, line: IntArray, out: FloatArray) -> None:
    """Add each row's gain to its slot of every column, in its `line` of `out`."""
    for row in range(len(gains)):
        histogram = out[line[row]]
        for slot in slots[row]:
            histogram[slot] += gains[row]


@kernel
def _gain_of_one_question(sums: FloatArray, is_ordered: bool) -> float:
    """Return the most that one question on a column can gain. `sums` holds its bins' gains, missing values last."""
    total = 0.0
    if not is_ordered:
        for gain in sums:
            total += max(gain, 0.0)
        return total
    highest = 0.0
    lowest = 0.0
    for gain in sums[:-1]:
        total += gain
        highest = max(highest, total)
        lowest = min(lowest, total)
    return max(highest, total - lowest) + max(sums[-1], 0.0)


@kernel
def _gains_of_best_question(histograms: FloatArray, starts: IntArray, is_ordered: BoolArray) -> FloatArray:
    """Return, for each histogram, the most that one question on any column can gain."""
    best = np.zeros(len(histograms))
    for line in range(len(histograms)):
        for column in range(len(is_ordered)):
            sums = histograms[line, starts[column] : starts[column + 1]]
            best[line] = max(best[line], _gain_of_one_question(sums, is_ordered[column]))
    return best


@dataclass(frozen=True)
class _Split:
    """A question: the bins of a `column` that go `left`."""

    worth: float
    column: int
    left: BoolArray


def _best_threshold(column: int, sums: FloatArray, worth: Worth) -> _Split:
    """Return the best split of ordered bins. Each bin has a line of `sums`, and missing values may go either way."""
    below = sums[:-1].cumsum(axis=0)
    worths = worth(below)
    if sums[-1].any():
        worths = np.r_[worths, worth(below + sums[-1])]
    missing_left, last_left = divmod(int(worths.argmax()), len(below))
    left = np.arange(len(sums)) <= last_left
    left[-1] = missing_left
    return _Split(worths.max(), column, left)


def _best_subset(column: int, sums: FloatArray, bin_gains: FloatArray, worth: Worth) -> _Split:
    """Return the best split of categories, or of very many a split that moving one category cannot improve."""
    size = len(sums)
    if size <= _MOST_ENUMERATED:
        numbers = np.arange(2 ** (size - 1))
        subsets = (numbers[:, None] >> np.arange(size)) % 2 == 1
        worths = worth(subsets @ sums)
        return _Split(worths.max(), column, subsets[worths.argmax()])

    single = np.eye(size, dtype=bool)
    lowest_first = bin_gains <= bin_gains[:, None]
    subsets = np.vstack([single, lowest_first])
    worths = worth(subsets @ sums)
    best = _Split(worths.max(), column, subsets[worths.argmax()])
    for _ in range(size):
        moves = np.where(best.left[:, None], -sums, sums)
        worths = worth(best.left @ sums + moves)
        if worths.max() <= best.worth * (1 + _TIE):
            break
        best = _Split(worths.max(), column, best.left ^ single[worths.argmax()])
    return best


@dataclass(frozen=True)
class _Tree:
    """What a tree gains, and the paths to its treated leaves."""

    gain: float
    paths: tuple[Path, ...]

    @property
    def size(self) -> int:
        return sum(len(path) for path in self.paths)


@dataclass(frozen=True)
class _Node:
    """Some rows, with each one's slot in every column and its gain if treated."""

    bins: BinnedColumns
    slots: IntArray
    gains: FloatArray

    def _bin_of_rows(self, column: int) -> IntArray:
        return self.slots[:, column].astype(np.int64) - self.bins.starts[column]

    def _bin_sums(self, column: int, values: FloatArray | None) -> FloatArray:
        """Return the sum of `values` in each bin of a column, or for None the number of rows."""
        return np.bincount(self._bin_of_rows(column), values, self.bins.size(column)).astype(float)

    def _best_split(self, split_of: Callable[[int], _Split]) -> _Split:
        """Return the best of the columns' splits. Of equals it is the first, so that rounding has no say."""
        splits = [split_of(column) for column in range(len(self.bins.columns))]
        enough = max(split.worth for split in splits) * (1 - _TIE)
        return next(split for split in splits if split.worth >= enough)

    def _split(self, column: int, sums: FloatArray, worth: Worth) -> _Split:
        if self.bins.is_ordered[column]:
            return _best_threshold(column, sums, worth)
        return _best_subset(column, sums, self._bin_sums(column, self.gains), worth)

    def _last_question(self, column: int) -> _Split:
        """Return the split on a column that gains most if no question follows."""
        total = self.gains.sum()

        def worth(left: FloatArray) -> FloatArray:
            return np.maximum(left, 0) + np.maximum(total - left, 0)

        sums = self._bin_sums(column, self.gains)
        if self.bins.is_ordered[column]:
            return _best_threshold(column, sums, worth)
        return _Split(sums[sums > 0].sum(), column, sums > 0)

    def _question_before_last(self, column: int) -> _Split:
        """Return the split on a column that gains most if the best question follows on each side."""
        histograms = np.zeros((self.bins.size(column), self.bins.starts[-1]))
        _histograms(self.slots, self.gains, self._bin_of_rows(column), histograms)
        total = histograms.sum(axis=0)
        best_gains = partial(_gains_of_best_question, starts=self.bins.starts, is_ordered=self.bins.is_ordered)
        return self._split(column, histograms, lambda left: best_gains(left) + best_gains(total - left))

    def _greedy_question(self, column: int) -> _Split:
        """Return the split on a column that a classification tree would make, with each row weighted by its stake."""
        gain_and_stake = np.c_[self._bin_sums(column, self.gains), self._bin_sums(column, np.abs(self.gains))]
        total = gain_and_stake.sum(axis=0)

        def purity(sums: FloatArray) -> FloatArray:
            return sums[:, 0] ** 2 / np.maximum(sums[:, 1], _TIE * total[1])

        return self._split(column, gain_and_stake, lambda left: purity(left) + purity(total - left))

    def _conditions(self, split: _Split) -> tuple[Condition, Condition]:
        """Return the conditions of a split's sides. Categories and missing values not seen here go with most rows."""
        counts = self._bin_sums(split.column, None)
        most_go_left = 2 * counts[split.left].sum() >= counts.sum()
        left = np.where(counts > 0, split.left, most_go_left)
        if self.bins.is_ordered[split.column]:
            left[:-1] = split.left[:-1]
        return self.bins.columns[split.column].conditions(left)

    def _grown(self, split: _Split, depth: int, greedy: bool) -> _Tree:
        """Return the tree that starts with `split`."""
        goes_left = split.left[self._bin_of_rows(split.column)]
        gain = 0.0
        paths: list[Path] = []
        for rows, condition in zip((goes_left, ~goes_left), self._conditions(split), strict=True):
            child = _Node(self.bins, self.slots[rows], self.gains[rows])
            subtree = child.best_tree(depth - 1, greedy)
            gain += subtree.gain
            paths += [with_condition(condition, path) for path in subtree.paths]
        return _Tree(gain, tuple(paths))

    def best_tree(self, depth: int, greedy: bool = False) -> _Tree:
        """Return the best tree up to depth 2, and otherwise one that is at least as good.

        A deeper tree starts as the best of depth 2 does or, if `greedy`, as a classification tree does.
        """
        total = self.gains.sum()
        leaf = _Tree(total, ((),)) if total > 0 else _Tree(0.0, ())
        is_mixed = (self.gains > 0).any() and (self.gains < 0).any()
        if depth == 0 or not is_mixed:
            return leaf

        trees = [leaf, self._grown(self._best_split(self._last_question), 1, greedy)]
        if depth > _EXACT_DEPTH and len(self.gains) < _LEAST_NODE_SHARE * len(self.bins.slots):
            depth = 1
        if depth > 1:
            is_greedy = greedy and depth > _EXACT_DEPTH
            split = self._best_split(self._greedy_question if is_greedy else self._question_before_last)
            sides = np.unique(split.left[self._bin_of_rows(split.column)])
            if len(sides) == 2:
                trees.append(self._grown(split, depth, greedy))
        return _simplest_of_best(trees, self.gains)


def _simplest_of_best(trees: list[_Tree], gains: FloatArray) -> _Tree:
    """Return the tree of fewest conditions among those that gain most."""
    enough = max(tree.gain for tree in trees) - _TIE * np.abs(gains).sum()
    best = [tree for tree in trees if tree.gain >= enough]
    return min(best, key=lambda tree: tree.size)


def fit_tree(data: Covariates, net_benefit: FloatArray, weight: FloatArray, max_depth: int) -> TreatedLeaves:
    """Return the tree of at most `max_depth` questions whose treated rows have the most weighted net benefit."""
    gains = weight * net_benefit
    if not (gains > 0).any():
        return TreatedLeaves(())
    if not (gains < 0).any():
        return TreatedLeaves(((),))

    bins = BinnedColumns.of(data, gains)
    root = _Node(bins, bins.slots, gains)
    trees = [root.best_tree(min(max_depth, _EXACT_DEPTH))]
    if max_depth > _EXACT_DEPTH:
        # Two questions may gain nothing where three would, as when three flags must all be set. Greed finds those.
        trees += [root.best_tree(max_depth, greedy) for greedy in (False, True)]
    return TreatedLeaves(_simplest_of_best(trees, gains).paths)
