"""The size of each arm, which the default booster settings depend on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..rows.sums import Sums
from .validation import (
    check_aligned,
    check_arm_totals,
    check_arm_weights,
    check_labels,
    check_treatment,
    check_vector,
    check_weights,
    treated_value,
)


@dataclass(frozen=True)
class Arms(Sums):
    """Each arm's total weight and rows, and what tells counts from relative weights."""

    control: float = 0.0
    treated: float = 0.0
    control_rows: int = 0
    treated_rows: int = 0
    weighted_rows: int = 0
    weights_of_one: int = 0
    fractional_weights: int = 0

    @classmethod
    def of(cls, t: np.ndarray, w: np.ndarray) -> Arms:
        """Total a treatment and weights that are already validated."""
        return cls(
            control=float(w @ (1 - t)),
            treated=float(w @ t),
            control_rows=int(np.count_nonzero(t == 0)),
            treated_rows=int(np.count_nonzero(t)),
            weighted_rows=int(np.count_nonzero(w)),
            weights_of_one=int(np.count_nonzero(w == 1)),
            fractional_weights=int(np.count_nonzero(w != np.floor(w))),
        )

    @property
    def total(self) -> float:
        return self.control + self.treated

    @property
    def rate(self) -> float:
        return self.treated / self.total

    @property
    def unit(self) -> float:
        """The weight that stands for one row.

        Whole weights that start at 1 count repeated rows. Any others are relative, and their scale is ignored.
        """
        are_counts = self.weights_of_one > 0 and self.fractional_weights == 0
        return 1.0 if are_counts else self.total / self.weighted_rows


def _count_partition(t: Any, sample_weight: Any) -> Arms:
    if len(t) == 0:
        return Arms()
    t = check_labels(check_vector(t, "treatment t"), "treatment t")
    w = np.ones(len(t)) if sample_weight is None else check_weights(sample_weight)
    check_aligned({"treatment t": t, "sample_weight": w})
    return Arms.of(t, w)


def _count_on_dask(t: Any, sample_weight: Any) -> Arms:
    import dask

    if sample_weight is not None and not hasattr(sample_weight, "to_delayed"):
        raise ValueError("sample_weight must be a Dask collection, as treatment t is")
    labels = list(np.ravel(t.to_delayed()))
    weights = [None] * len(labels) if sample_weight is None else list(np.ravel(sample_weight.to_delayed()))
    if len(weights) != len(labels):
        raise ValueError("treatment t and sample_weight must be partitioned in the same way")
    arms = sum(dask.compute(*map(dask.delayed(_count_partition), labels, weights)), Arms())
    treated_value(np.flatnonzero([arms.control_rows, arms.treated_rows]).tolist(), None, "treatment t")
    check_arm_totals(arms.control, arms.treated, "sample_weight")
    return arms


def count_arms(t: Any, sample_weight: Any = None) -> Arms:
    """Validate a treatment and its weights, in memory or as Dask collections, and total them."""
    if hasattr(t, "to_delayed"):
        return _count_on_dask(t, sample_weight)
    check_aligned({"treatment t": t, "sample_weight": sample_weight})
    labels = check_treatment(t)
    return Arms.of(labels, check_arm_weights(sample_weight, labels))
