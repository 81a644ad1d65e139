"""Clip scores, or trim rows, on the sides where the estimand's weights can explode."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Assignment, Scored

Rows = TypeVar("Rows", bound=Scored)

#: Under stable weights, no row holds over 1 / (3 sqrt(m)) of the weight of an arm of m rows.
#: But in a small arm, a row may always have three times the mean weight.
_FLOOR, _LARGEST_FLOOR = 3.0, 1 / 3
#: Standard errors allow for weights twice as large.
_LOOSENING = 2


@dataclass(frozen=True)
class Limits:
    low: float
    high: float

    @classmethod
    def for_estimand(cls, estimand: str, bound: float) -> Limits:
        """The ATT divides by 1 - p alone, and the ATC by p alone."""
        return cls(0.0 if estimand == "att" else bound, 1.0 if estimand == "atc" else 1 - bound)

    @classmethod
    def for_stable_weights(cls, study: Blocks[Assignment], estimand: str) -> Limits:
        """Return limits that tend to 0 and 1 as the rows grow, and bound each row's share of its arm's weight."""
        totals, count = study.sum(Assignment.arm_totals), study.sum(lambda rows: rows.sizes().sum())
        shares = totals / totals.sum()
        control, treated = np.minimum(_FLOOR * np.sqrt(shares / count), _LARGEST_FLOOR * shares).tolist()
        return cls(treated if estimand in ("ate", "atc") else 0.0, 1 - control if estimand in ("ate", "att") else 1.0)

    def loosened(self) -> Limits:
        return Limits(self.low / _LOOSENING, 1 - (1 - self.high) / _LOOSENING)

    def clip(self, p: np.ndarray) -> np.ndarray:
        return p.clip(self.low, self.high)

    def exceeded(self, rows: Scored) -> np.ndarray:
        return (rows.p < self.low) | (rows.p > self.high)

    def count(self, study: Blocks[Scored]) -> int:
        return int(study.sum(lambda rows: self.exceeded(rows) @ rows.multiplicity()))


def clip_scores(study: Blocks[Rows], limits: Limits) -> Blocks[Rows]:
    return study.map(lambda rows: replace(rows, p=limits.clip(rows.p), loose_p=limits.clip(rows.loosened().p)))


def trim_rows(study: Blocks[Rows], limits: Limits, bound: float) -> Blocks[Rows]:
    """Give the rows beyond the limits the weight 0."""
    trimmed = study.map(lambda rows: replace(rows, w=rows.w * ~limits.exceeded(rows)))
    for name, left in zip(ARM_NAMES, trimmed.sum(lambda rows: np.sum(rows.arm_weights("ato"), axis=1)), strict=True):
        if left == 0:
            raise ValueError(f"trim={bound} leaves no row in the {name} arm")
    return trimmed
