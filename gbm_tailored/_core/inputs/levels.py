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

#: A band of neighbouring levels has at least this many.
_LEAST_BAND_LEVELS = 4
#: Names pass for ordered this rarely, for each target.
_SIGNIFICANCE = 1e-4


class Trend(Enum):
    """How far an order of the levels accounts for their differences in the treatment and the outcome."""

    NONE = "the order accounts for little of them"
    MIXED = "it accounts for most of them in one target, but in another the levels have effects of their own"
    DOMINANT = "it accounts for most of them"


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

    def trend(self, most_bands: int = 10) -> Trend:
        """Return how far the levels, in the order in which they stand, predict the targets.

        This is an analysis of variance of the levels' means: between bands of neighbours, against within them.
        """
        bands = min(most_bands, len(self) // _LEAST_BAND_LEVELS)
        if bands < 2:
            return Trend.NONE
        means = self.sums / self.rows[:, None]
        spare_levels = len(self) - bands
        squares_within = np.sum([len(band) * band.var(axis=0) for band in np.array_split(means, bands)], axis=0)
        within = squares_within / spare_levels
        between = (len(self) * means.var(axis=0) - squares_within) / (bands - 1)
        noise = self._noise_of_means(otherwise=within)

        variance_of_order = (between - within) * bands / len(self)
        variance_of_own = within - noise
        order_leads = variance_of_order > variance_of_own
        if not (order_leads & _exceeds(between, within, bands - 1, spare_levels)).any():
            return Trend.NONE
        has_own_effects = ~order_leads & _exceeds(within, noise, spare_levels, self.rows.sum() - len(self))
        return Trend.MIXED if has_own_effects.any() else Trend.DOMINANT

    def _noise_of_means(self, otherwise: np.ndarray) -> np.ndarray:
        """Return the mean sampling variance of a level's mean, or `otherwise` if no level has two rows."""
        spare_rows = self.rows.sum() - len(self)
        if not spare_rows:
            return otherwise
        residual_squares = self.squares - self.sums**2 / self.rows[:, None]
        return residual_squares.sum(axis=0) / spare_rows * np.mean(1 / self.rows)


def _exceeds(variance: np.ndarray, other: np.ndarray, dof: float, other_dof: float) -> np.ndarray:
    """Return where one estimate of a variance is significantly above another, by the F test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return fdtrc(dof, other_dof, variance / other) < _SIGNIFICANCE
