"""The weighted distribution of a value, in a bounded size, so that it adds up over blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

#: More distinct values are thinned to 20,000, which moves no share by over 1/40,000.
_MOST_VALUES = 20_000
#: A cumulative share within 1e-12 of a level has reached it; the rest is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Distribution:
    """Distinct `values` in rising order, each with its positive weight."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Distribution:
        distinct, position = np.unique(values[weights > 0], return_inverse=True)
        exact = cls(distinct, np.bincount(position, weights[weights > 0]).astype(float))
        if len(distinct) <= _MOST_VALUES:
            return exact
        middles = (np.arange(_MOST_VALUES) + 0.5) / _MOST_VALUES
        return cls.of(exact.quantile(middles), np.full(_MOST_VALUES, weights.sum() / _MOST_VALUES))

    def __add__(self, other: Distribution) -> Distribution:
        return self.of(np.r_[self.values, other.values], np.r_[self.weights, other.weights])

    @property
    def shares(self) -> np.ndarray:
        """The share of the weight at or below each of the `values`."""
        cumulative = self.weights.cumsum()
        return cumulative / cumulative[-1]

    def share_up_to(self, points: Any) -> Any:
        """Return the share of the weight at or below each point."""
        return np.r_[0, self.shares][np.searchsorted(self.values, points, side="right")]

    def quantile(self, levels: Any) -> Any:
        """Return the lowest value whose share reaches each level. Levels beyond 0 and 1 give the two ends."""
        return self.values[np.searchsorted(self.shares[:-1], np.asarray(levels) - _ROUNDING)]
