"""The skewness of an estimate, for outcomes such as revenue and cost.

A small arm has often not yet seen its large values, and so looks both lower and steadier than it is. Its own rows
cannot show that. So the shape of the residuals is taken from all arms together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.rows.column_sums import ratio
from ..._core.rows.sums import Sums


@dataclass(frozen=True)
class ArmMoments(Sums):
    """Each arm's sums of the weights' powers, and the weighted sums of the powers of influence over weight."""

    weight: np.ndarray
    squared_weight: np.ndarray
    cubed_weight: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray

    @classmethod
    def of(cls, rows: Any, scale: float) -> ArmMoments:
        """`rows` holds the `Influences` on one statistic, whose standard error is `scale`."""
        weights = rows.arm_weights
        single = ratio(weights, np.broadcast_to(rows.multiplicity()[:, None], weights.shape))
        residuals = ratio(np.broadcast_to(rows.values / scale, weights.shape), weights)
        terms = (1, single, single**2, np.abs(residuals), residuals**2, residuals**3)
        return cls(*((weights * term).sum(axis=0) for term in terms))

    def skewness(self, slopes: np.ndarray) -> float:
        """Return the skewness of a statistic with these `slopes` in the arms' means.

        The arms' residuals are taken to differ only in scale, which is their mean absolute size. A small arm's
        scale may be low by chance, so no arm's counts as less than that of all together.
        """
        arms = (slopes != 0) & (self.weight > 0)
        if not self.sizes[arms].any():
            return 0.0
        total, squared_weight = self.weight[arms], self.squared_weight[arms]
        rows, to_outcome = total**2 / squared_weight, total / slopes[arms]
        own_scale = self.sizes[arms] / total * np.abs(to_outcome)
        scale = np.maximum(own_scale, np.average(own_scale, weights=rows)) / to_outcome
        second = np.average(self.squares[arms] / total / scale**2, weights=rows)
        third = np.average(self.cubes[arms] / total / scale**3, weights=rows)
        return float(third * (scale**3 @ self.cubed_weight[arms]) / (second * (scale**2 @ squared_weight)) ** 1.5)
