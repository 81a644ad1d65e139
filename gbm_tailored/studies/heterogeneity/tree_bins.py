"""Cut covariates into the bins among which a policy's tree is searched. The thresholds are round numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.rows.column_sums import safe_divide
from ..._core.types import BoolArray, FloatArray, IntArray
from ...weighting.classifiers.lgbm import LIGHTGBM_BASICS
from .trees import Condition, column_values

# The search takes time in the square of the columns and of the bins. These limits keep it to seconds at 200,000 rows.
#: Of more than 100 columns, the search reads those on which boosted trees of 30 rounds gain most.
_MOST_COLUMNS = 100
_SCREENING_ROUNDS = 30
#: The columns share 4,096 bins, and each gets from 64 to 256.
_ALL_BINS = 4096
_BIN_LIMITS = (64, 256)
#: Powers of ten are exact in float64 up to this one.
_MOST_DIGITS = 22


def _roundest(low: FloatArray, high: FloatArray) -> FloatArray:
    """Return the number of fewest digits in each range from `low` up to, but not including, `high`."""
    found = np.full(len(low), np.nan)
    largest = np.abs(np.r_[low, high, 1]).max()
    coarsest = -math.ceil(math.log10(largest)) - 1
    for digits in range(coarsest, _MOST_DIGITS + 1):
        for near in (low, (low + high) / 2):
            rounded = np.round(near, digits)
            fits = np.isnan(found) & (low <= rounded) & (rounded < high)
            found[fits] = rounded[fits]
    return np.where(np.isnan(found), low, found) + 0.0  # Adding zero turns -0.0 into 0.0.


def _thresholds(values: FloatArray, most_bins: int) -> FloatArray:
    """Return a round number between each two distinct values or, if those are too many, between each two quantiles."""
    present = np.sort(values[~np.isnan(values)])
    edges = np.unique(present)
    if len(edges) > most_bins:
        ranks = np.linspace(0, len(present) - 1, most_bins).astype(int)
        edges = np.unique(present[ranks])
    return _roundest(edges[:-1], edges[1:])


@dataclass(frozen=True)
class NumberBins:
    """The bins of the column at `position`: one up to each threshold, one above all, and one of missing values."""

    position: int
    thresholds: FloatArray

    @property
    def size(self) -> int:
        return len(self.thresholds) + 2

    def bin_of(self, values: FloatArray) -> IntArray:
        return np.where(np.isnan(values), self.size - 1, np.searchsorted(self.thresholds, values))

    def conditions(self, left: BoolArray) -> tuple[Condition, Condition]:
        """Return the conditions for lying in the `left` bins, which are the lowest, and for lying in the others."""
        upper_ends = np.r_[self.thresholds, math.inf]
        threshold = float(upper_ends[left[:-1].sum() - 1])
        missing_left = bool(left[-1])
        return (
            Condition(self.position, missing_left, high=threshold),
            Condition(self.position, not missing_left, low=threshold),
        )


@dataclass(frozen=True)
class CategoryBins:
    """The bin of each category of the column at `position`. Missing values have the last bin."""

    position: int
    bin_of_level: IntArray

    @classmethod
    def of(cls, position: int, levels: int, codes: FloatArray, gains: FloatArray, most_bins: int) -> CategoryBins:
        """Give each category a bin. If they are too many, those of like mean gain share one."""
        if levels <= most_bins:
            return cls(position, np.arange(levels))
        is_present = ~np.isnan(codes)
        level = codes[is_present].astype(int)
        means = safe_divide(np.bincount(level, gains[is_present], levels), np.bincount(level, minlength=levels))
        thresholds = np.union1d(_thresholds(means, most_bins), [0.0])
        return cls(position, np.searchsorted(thresholds, means))

    @property
    def size(self) -> int:
        return int(self.bin_of_level.max()) + 2

    def bin_of(self, codes: FloatArray) -> IntArray:
        level = np.nan_to_num(codes).astype(int)
        return np.where(np.isnan(codes), self.size - 1, self.bin_of_level[level])

    def conditions(self, left: BoolArray) -> tuple[Condition, Condition]:
        """Return the conditions for lying in the `left` bins, and for lying in the others."""

        def condition(side: BoolArray) -> Condition:
            levels = np.flatnonzero(side[self.bin_of_level]).tolist()
            return Condition(self.position, bool(side[-1]), levels=frozenset(levels))

        return condition(left), condition(~left)


def _searched_positions(data: Covariates, gains: FloatArray) -> list[int]:
    """Return the positions of all columns or, in a wide table, of those that say most about the sign of the gain."""
    if data.shape[1] <= _MOST_COLUMNS:
        return list(range(data.shape[1]))
    import lightgbm

    stakes = np.abs(gains) / np.abs(gains).mean()
    categorical = list(data.schema.categories)
    rows = lightgbm.Dataset(data.values, np.sign(gains), weight=stakes, categorical_feature=categorical)
    booster = lightgbm.train(LIGHTGBM_BASICS | {"num_threads": 1, "verbose": -1}, rows, _SCREENING_ROUNDS)
    most_used = np.argsort(-booster.feature_importance("gain"), kind="stable")
    return sorted(most_used[:_MOST_COLUMNS].tolist())


@dataclass(frozen=True)
class BinnedColumns:
    """The columns' bins, laid end to end as the slots of one histogram. Column j has those from ``starts[j]`` on."""

    columns: list[NumberBins | CategoryBins]
    starts: IntArray
    is_ordered: BoolArray
    #: Each row's slot in each column.
    slots: IntArray

    @classmethod
    def of(cls, data: Covariates, gains: FloatArray) -> BinnedColumns:
        """Bin the rows in `data`, each of which has a gain if it is treated."""
        positions = _searched_positions(data, gains)
        most_bins = int(np.clip(_ALL_BINS // len(positions), *_BIN_LIMITS))
        columns: list[NumberBins | CategoryBins] = []
        starts = [0]
        slots = np.empty((len(gains), len(positions)), np.uint16)
        for number, position in enumerate(positions):
            values = column_values(data, position)
            if levels := data.schema.categories.get(position):
                columns.append(CategoryBins.of(position, len(levels), values, gains, most_bins))
            else:
                columns.append(NumberBins(position, _thresholds(values, most_bins)))
            slots[:, number] = starts[-1] + columns[-1].bin_of(values)
            starts.append(starts[-1] + columns[-1].size)
        is_ordered = [isinstance(column, NumberBins) for column in columns]
        return cls(columns, np.array(starts), np.array(is_ordered), slots)

    def size(self, column: int) -> int:
        """Return the number of a column's bins."""
        return self.columns[column].size
