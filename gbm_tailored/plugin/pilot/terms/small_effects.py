"""Effects too many for one regression: the levels of a large categorical, and the columns of a very wide table.

Each is estimated alone and shrunk by empirical Bayes, so the time is that of one pass over the table.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._core.rows.column_sums import column_sums, mean_and_scale, safe_divide
from .model import LevelEffects, WeakSlopes, level_codes
from .search import Residuals


def _shrunk(total: np.ndarray, curvature: np.ndarray, dispersion: float) -> np.ndarray:
    """Return posterior means, under the prior variance that the spread of the totals shows beyond chance."""
    used = curvature > 0
    excess = (total[used] ** 2 / curvature[used]).sum() - dispersion * (used.sum() + np.sqrt(2 * used.sum()))
    if excess <= 0:
        return np.zeros(len(total))
    return total / (curvature + dispersion * curvature.sum() / excess)


def fit_level_effects(matrix: Any, column: int, levels: int, residuals: Residuals) -> LevelEffects:
    codes = level_codes(matrix, column, levels)
    total, curvature = (np.bincount(codes, part, levels + 1) for part in (residuals.gradient, residuals.curvature))
    return LevelEffects(column, _shrunk(total, curvature, residuals.dispersion).tolist())


class ColumnScreen:
    """Each numeric column's own association with residuals."""

    def __init__(self, matrix: Any, numeric: list[int]) -> None:
        self.matrix = matrix
        self.means, scale = mean_and_scale(matrix, np.ones(matrix.shape[0]))
        self.units = np.isin(np.arange(matrix.shape[1]), numeric) / scale

    def _sums(self, residuals: Residuals) -> tuple[np.ndarray, np.ndarray]:
        sums = column_sums(self.matrix, np.array([residuals.gradient, residuals.curvature]), self.means)
        return sums.first[0] * self.units, sums.second[1] * self.units**2

    def strongest(self, residuals: Residuals, count: int) -> list[int]:
        total, curvature = self._sums(residuals)
        order = np.argsort(-safe_divide(total**2, curvature), kind="stable")
        return sorted(order[self.units[order] > 0][:count].tolist())

    def fit_slopes(self, residuals: Residuals) -> WeakSlopes:
        slopes = _shrunk(*self._sums(residuals), residuals.dispersion) * self.units
        change = WeakSlopes(self.means.tolist(), slopes.tolist())(self.matrix)
        # Correlated columns each claim the same effect, so the joint step is cut back to its best length.
        length = np.clip(safe_divide(residuals.gradient @ change, residuals.curvature @ change**2), 0, 1)
        return WeakSlopes(self.means.tolist(), (length * slopes).tolist())
