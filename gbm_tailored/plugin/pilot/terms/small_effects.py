"""Effects too many for one regression: the levels of a large categorical, and the columns of a very wide table.

Each is estimated alone and shrunk by empirical Bayes, so the time is that of one pass over the table.
"""

from __future__ import annotations

import numpy as np

from ...._core.rows.column_sums import column_sums, mean_and_scale, safe_divide
from ...._core.types import Matrix
from .model import LevelEffects, WeakSlopes, level_codes
from .problem import Regression, Residuals


def _shrunk(gradient: np.ndarray, curvature: np.ndarray, dispersion: float) -> np.ndarray:
    """Return each effect's posterior mean, given its sums of the gradient and of the curvature.

    The prior variance is what the effects' spread shows beyond chance. Chance is taken as the mean of their
    chi-square plus one standard deviation.
    """
    has_rows = curvature > 0
    count = has_rows.sum()
    spread = (gradient[has_rows] ** 2 / curvature[has_rows]).sum()
    by_chance = dispersion * (count + np.sqrt(2 * count))
    excess = spread - by_chance
    if excess <= 0:
        return np.zeros(len(gradient))
    penalty = dispersion * curvature.sum() / excess
    return gradient / (curvature + penalty)


def fit_level_effects(matrix: Matrix, column: int, levels: int, residuals: Residuals) -> LevelEffects:
    """Return the shrunken mean residual of each of a categorical column's levels."""
    codes = level_codes(matrix, column, levels)
    gradient = np.bincount(codes, residuals.gradient, levels + 1)
    curvature = np.bincount(codes, residuals.curvature, levels + 1)
    effects = _shrunk(gradient, curvature, residuals.dispersion)
    return LevelEffects(column, effects.tolist())


class ColumnScreen:
    """Measures each numeric column's own association with the residuals."""

    def __init__(self, problem: Regression) -> None:
        self.matrix = problem.matrix
        self.signs = problem.signs
        rows, width = self.matrix.shape
        self.means, scales = mean_and_scale(self.matrix, np.ones(rows))
        is_numeric = np.isin(np.arange(width), problem.numeric)
        #: What standardises each column. It is 0 for one that is constant or not numeric.
        self.units = is_numeric / scales

    def _sums(self, residuals: Residuals) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the curvature of each standardised column's slope."""
        weightings = np.array([residuals.gradient, residuals.curvature])
        sums = column_sums(self.matrix, weightings, self.means)
        gradient = sums.first[0] * self.units
        curvature = sums.second[1] * self.units**2
        return gradient, curvature

    def strongest(self, residuals: Residuals, count: int) -> list[int]:
        """Return the positions of the `count` columns whose slopes would gain most."""
        gradient, curvature = self._sums(residuals)
        gains = safe_divide(gradient**2, curvature)
        best_first = np.argsort(-gains, kind="stable")
        usable = best_first[self.units[best_first] > 0]
        return sorted(usable[:count].tolist())

    def fit_slopes(self, residuals: Residuals) -> WeakSlopes:
        """Return a shrunken slope for every column."""
        gradient, curvature = self._sums(residuals)
        slopes = _shrunk(gradient, curvature, residuals.dispersion) * self.units
        for column, sign in self.signs.items():
            if slopes[column] * sign < 0:
                slopes[column] = 0
        means = self.means.tolist()

        # Correlated columns each claim the same effect, so the joint step is cut back to its best length.
        change = WeakSlopes(means, slopes.tolist())(self.matrix)
        best_length = safe_divide(residuals.gradient @ change, residuals.curvature @ change**2)
        slopes = np.clip(best_length, 0, 1) * slopes
        return WeakSlopes(means, slopes.tolist())
