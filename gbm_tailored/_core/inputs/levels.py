"""Summarise the levels of a covariate of labels, and test whether an order of them predicts anything.

The test tells amounts from names. Neighbouring incomes have like rates of treatment, and neighbouring school numbers
do not, however much the schools differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from scipy.special import fdtrc

from ..types import Label
from .columns import Column

#: The ordered levels are cut into at most this many bands, of at least this many levels.
_MOST_BANDS = 10
_LEAST_BAND_LEVELS = 4
#: Names pass for ordered this rarely, for each target.
_SIGNIFICANCE = 1e-4


class Trend(Enum):
    """How far an order of the levels accounts for their differences in the treatment and the outcome."""

    NONE = "the order predicts nothing"
    PARTIAL = "it predicts, but neighbouring levels differ by more"
    DOMINANT = "it accounts for most of the differences"


@dataclass(frozen=True, eq=False)
class Levels:
    """A column's distinct `labels`, each with its `rows`. It adds up over blocks.

    `sums` and `squares` have a row for each label and a column for each target: the treatment, and any outcome.
    """

    labels: list[Any]
    rows: np.ndarray
    sums: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, column: Column, targets: Sequence[np.ndarray]) -> Levels:
        """Summarise one block of a column. Each of the `targets` has a number for each row."""
        labels = column.labelled.labels
        codes = column.labelled.codes
        sums = np.empty((len(labels), len(targets)))
        squares = np.empty_like(sums)
        for k, target in enumerate(targets):
            sums[:, k] = np.bincount(codes, target)
            squares[:, k] = np.bincount(codes, np.square(target, dtype=float))
        present = [k for k, label in enumerate(labels) if label is not None and label == label]
        return cls(labels, np.bincount(codes), sums, squares).take(present)

    def take(self, positions: Sequence[int] | np.ndarray) -> Levels:
        labels = [self.labels[k] for k in positions]
        index = np.asarray(positions, dtype=np.intp)
        return Levels(labels, self.rows[index], self.sums[index], self.squares[index])

    def __add__(self, other: Levels) -> Levels:
        position = {label: k for k, label in enumerate(dict.fromkeys(self.labels + other.labels))}
        others = np.array([position[label] for label in other.labels], dtype=np.intp)

        def added(own: np.ndarray, more: np.ndarray) -> np.ndarray:
            total = np.zeros((len(position), *own.shape[1:]), own.dtype)
            total[: len(own)] = own
            total[others] += more
            return total

        return Levels(
            labels=list(position),
            rows=added(self.rows, other.rows),
            sums=added(self.sums, other.sums),
            squares=added(self.squares, other.squares),
        )

    def __len__(self) -> int:
        return len(self.labels)

    def rows_by_label(self) -> dict[Label, int]:
        return dict(zip(self.labels, self.rows.tolist(), strict=True))

    def trend(self) -> Trend:
        """Return how far the levels, in the order in which they stand, predict the targets.

        This is an analysis of variance of the levels' means: between bands of neighbours, against within them.
        """
        bands = min(_MOST_BANDS, len(self) // _LEAST_BAND_LEVELS)
        if bands < 2:
            return Trend.NONE
        means = self.sums / self.rows[:, None]
        banded = np.array_split(means, bands)
        within = sum(len(band) * band.var(axis=0) for band in banded) / (len(self) - bands)
        between = (len(self) * means.var(axis=0) - (len(self) - bands) * within) / (bands - 1)

        with np.errstate(divide="ignore", invalid="ignore"):
            predicts = fdtrc(bands - 1, len(self) - bands, between / within) < _SIGNIFICANCE
        variance_of_order = (between - within) * bands / len(self)
        variance_of_own = within - self._noise_of_means(within)
        if not predicts.any():
            return Trend.NONE
        is_dominant = variance_of_order > variance_of_own
        return Trend.DOMINANT if is_dominant[predicts].any() else Trend.PARTIAL

    def _noise_of_means(self, otherwise: np.ndarray) -> np.ndarray:
        """Return the mean sampling variance of a level's mean, or `otherwise` if no level has two rows."""
        spare_rows = self.rows.sum() - len(self)
        if not spare_rows:
            return otherwise
        residual_squares = self.squares - self.sums**2 / self.rows[:, None]
        return residual_squares.sum(axis=0) / spare_rows * np.mean(1 / self.rows)
