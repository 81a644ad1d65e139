"""The size of each arm, which the default booster settings depend on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..rows.sums import Sums
from .labels import check_treatment
from .validation import (
    check_aligned,
    check_arm_totals,
    check_arm_weights,
    check_labels,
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
    #: The rows whose weight is not 0, is exactly 1, and is not whole.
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
        """The weight of both arms."""
        return self.control + self.treated

    @property
    def rate(self) -> float:
        """The treated arm's share of the weight."""
        return self.treated / self.total

    @property
    def unit(self) -> float:
        """The weight that stands for one row.

        Whole weights that start at 1 count repeated rows. Any others are relative, and their scale is ignored.
        """
        are_counts = self.weights_of_one > 0 and self.fractional_weights == 0
        return 1.0 if are_counts else self.total / self.weighted_rows


def is_on_dask(collection: object) -> bool:
    return hasattr(collection, "to_delayed")


def dask_partitions(collection: Any) -> list[Any]:
    """Return the delayed partitions of a Dask frame, series or array."""
    return list(np.ravel(collection.to_delayed()))


def partitions_like(collection: Any, name: str, leader: str, count: int) -> list[Any]:
    """Return the partitions of an optional argument, which must match the `count` of the argument `leader`."""
    if collection is None:
        return [None] * count
    if not is_on_dask(collection):
        raise ValueError(f"{name} must be a Dask collection, as {leader} is")
    parts = dask_partitions(collection)
    if len(parts) != count:
        raise ValueError(f"{leader} and {name} must be partitioned in the same way")
    return parts


def _count_partition(t: Any, sample_weight: ArrayLike | None) -> Arms:
    if len(t) == 0:
        return Arms()
    labels = check_labels(check_vector(t, "treatment t"), "treatment t")
    w = np.ones(len(labels)) if sample_weight is None else check_weights(sample_weight)
    check_aligned({"treatment t": labels, "sample_weight": w})
    return Arms.of(labels, w)


def _count_on_dask(t: ArrayLike, sample_weight: ArrayLike | None) -> Arms:
    import dask

    labels = dask_partitions(t)
    weights = partitions_like(sample_weight, "sample_weight", "treatment t", len(labels))
    tasks = map(dask.delayed(_count_partition), labels, weights)
    arms = sum(dask.compute(*tasks), Arms())

    present = np.flatnonzero([arms.control_rows, arms.treated_rows])
    treated_value(present.tolist(), None, "treatment t")
    check_arm_totals(arms.control, arms.treated, "sample_weight")
    return arms


def count_arms(t: ArrayLike, sample_weight: ArrayLike | None = None) -> Arms:
    """Validate a treatment and its weights, in memory or as Dask collections, and return their totals."""
    if is_on_dask(t):
        return _count_on_dask(t, sample_weight)
    check_aligned({"treatment t": t, "sample_weight": sample_weight})
    labels = check_treatment(t)
    return Arms.of(labels, check_arm_weights(sample_weight, labels))
