"""Trees with a linear model in each leaf. A result pickled by 0f921e3 may hold them in its outcome models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._core.types import Matrix
from ..plugin.pilot.terms.model import Term, TermValues

if TYPE_CHECKING:
    import lightgbm


@dataclass(frozen=True)
class LocalSlopes:
    """`features` are bounded and standardised. Predictions stay within `limit`."""

    features: list[Term]
    booster: lightgbm.Booster
    limit: float

    def margins(self, matrix: Matrix) -> np.ndarray:
        """Return what these trees add to each row's margin."""
        if not matrix.shape[0]:
            return np.empty(0)
        values = TermValues(matrix, []).stack(self.features).T
        margins = self.booster.predict(values, num_threads=1)
        return np.clip(margins, -self.limit, self.limit)
