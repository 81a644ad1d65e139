"""Trees with a linear model in each leaf. A result pickled by 0f921e3 may hold them in its outcome models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plugin.pilot.terms.model import Term, TermValues


@dataclass(frozen=True)
class LocalSlopes:
    """`features` are bounded and standardised. Predictions stay within `limit`."""

    features: list[Term]
    booster: Any
    limit: float

    def margins(self, matrix: Any) -> np.ndarray:
        if not matrix.shape[0]:
            return np.empty(0)
        values = TermValues(matrix, []).stack(self.features).T
        return self.booster.predict(values, num_threads=1).clip(-self.limit, self.limit)
