"""Rows held in blocks, so that a formula written on sums serves both memory and a cluster."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class Rows:
    """One block: treatment, outcome, score, sample weight and, where there are any, the rest."""

    t: np.ndarray
    y: np.ndarray
    p: np.ndarray
    w: np.ndarray
    mu0: Any = None
    mu1: Any = None
    groups: np.ndarray | None = None
    X: Any = None
    #: The position of the block's first row in the whole table.
    offset: int = 0
    #: On a cluster, the fold in which each row is held out.
    fold: Any = None

    def __sizeof__(self) -> int:
        """Tell Dask how costly the block is to move."""
        arrays = (self.t, self.y, self.p, self.w, self.mu0, self.mu1, getattr(self.X, "values", self.X))
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    def target(self, estimand: str) -> np.ndarray:
        """Return each row's weight in the population that the estimand averages over."""
        return self.w * (1 if estimand == "ate" else self.t if estimand == "att" else 1 - self.t)

    def arm_weights(self, estimand: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights that carry the controls, and the treated, over to that population."""
        tilt = self.w * (1 if estimand == "ate" else self.p if estimand == "att" else 1 - self.p)
        return (1 - self.t) * tilt / (1 - self.p), self.t * tilt / self.p


class Sample:
    """A sample in memory. `gbm_tailored.dask` has a subclass whose blocks stay on the workers."""

    def __init__(self, *blocks: Any) -> None:
        self.blocks = blocks

    def each(self, summarise: Callable[[Rows], T]) -> list[T]:
        """Return a small summary of each block."""
        return [summarise(block) for block in self.blocks]

    def map(self, change: Callable[[Rows], Rows]) -> Sample:
        """Return the sample with every block changed."""
        return Sample(*map(change, self.blocks))

    def combine(self, other: Sample, merge: Callable[[Rows, Rows], Rows]) -> Sample:
        """Merge each block with its counterpart in `other`."""
        return Sample(*map(merge, self.blocks, other.blocks))

    def sum(self, summarise: Callable[[Rows], Any]) -> np.ndarray:
        """Add up an array of sums over the blocks."""
        return np.sum(self.each(summarise), axis=0)
