"""Each cluster's level in many outcomes at once, where the covariates name the clusters.

This is the fixed-effects correction of `analysis.clusters`, without its bounds. The noise of a small cluster's level
averages out only if a predicted chance may leave [0, 1].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Assignment
from ..._core.rows.sums import ClusterSums

#: Gives a block's residuals, shape (rows, points).
Residuals = Callable[[Any], np.ndarray]


def _parts(rows: Assignment, residuals: Residuals) -> list[np.ndarray]:
    w = rows.w[:, None]
    return [w, w * rows.t[:, None], w * residuals(rows)]


@dataclass(frozen=True, eq=False)
class ClusterLevels:
    """`slope` is that of the residuals in the treatment, within clusters, at each point."""

    residuals: Residuals
    sums: ClusterSums
    slope: np.ndarray

    @classmethod
    def of(cls, study: Blocks[Assignment], residuals: Residuals) -> ClusterLevels:
        sums = study.sum(lambda rows: ClusterSums.of(rows.groups, *_parts(rows, residuals)))  # type: ignore[arg-type]
        weight, treated, residual = sums.parts
        share = safe_divide(treated, weight)
        covariation = study.sum(lambda rows: (rows.w * rows.t) @ residuals(rows)) - (share * residual).sum(axis=0)
        return cls(residuals, sums, covariation / ((treated * (1 - share)).sum() or np.inf))

    def correction(self, rows: Assignment, arm: int) -> np.ndarray:
        """Return what the other rows of its cluster add to each row's predictions in `arm`, shape (rows, points)."""
        assert rows.groups is not None
        pairs = zip(self.sums.for_rows(rows.groups), _parts(rows, self.residuals), strict=True)
        weight, treated, residual = (total - own for total, own in pairs)
        return safe_divide(residual - self.slope * treated, weight.round(9)) + arm * self.slope

    def corrections(self, study: Blocks[Assignment]) -> Blocks[np.ndarray]:
        """Return both arms' `correction`, computed once, shape (arms, points, rows)."""
        return study.store(lambda rows, levels: np.array([levels.correction(rows, arm).T for arm in (0, 1)]), self)
