"""Clip scores, or trim rows, on the sides where the estimand's weights can explode."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Assignment, Scored

Rows = TypeVar("Rows", bound=Scored)

#: Under stable weights, no row holds over 1 / (this * sqrt(m)) of the weight of an arm of m rows. On the tuning tables
#: and designs, the bound takes 5% to 11% off AIPW's RMSE.
_STABILITY = 3.0
#: In a small arm, a row may always have this many times the mean weight.
_ALWAYS_ALLOWED = 3.0
#: Standard errors allow for weights this many times the bound. Without that, intervals covered 90% on the tuning tables
#: under strong selection.
_LOOSENING = 2


@dataclass(frozen=True)
class Limits:
    """The lowest and the highest score that are allowed."""

    low: float
    high: float

    @classmethod
    def for_estimand(cls, estimand: str, bound: float) -> Limits:
        """Return limits at `bound` from 0 and from 1. The ATT divides by 1 - p alone, and the ATC by p alone."""
        low = 0.0 if estimand == "att" else bound
        high = 1.0 if estimand == "atc" else 1 - bound
        return cls(low, high)

    @classmethod
    def for_stable_weights(cls, study: Blocks[Assignment], estimand: str) -> Limits:
        """Return limits that bound each row's share of its arm's weight. They tend to 0 and 1 as the rows grow."""
        totals = study.sum(Assignment.arm_totals)
        count = study.sum(lambda rows: rows.sizes().sum())
        shares = totals / totals.sum()
        floors = np.minimum(_STABILITY * np.sqrt(shares / count), shares / _ALWAYS_ALLOWED)
        control_floor, treated_floor = floors.tolist()
        low = treated_floor if estimand in ("ate", "atc") else 0.0
        high = 1 - control_floor if estimand in ("ate", "att") else 1.0
        return cls(low, high)

    def loosened(self) -> Limits:
        """Return the wider limits under which standard errors are computed."""
        return Limits(self.low / _LOOSENING, 1 - (1 - self.high) / _LOOSENING)

    def clip(self, p: np.ndarray) -> np.ndarray:
        return p.clip(self.low, self.high)

    def exceeded(self, rows: Scored) -> np.ndarray:
        """Mark the rows whose scores lie beyond the limits."""
        return (rows.p < self.low) | (rows.p > self.high)

    def count(self, study: Blocks[Scored]) -> int:
        """Return the number of rows whose scores lie beyond the limits."""
        return int(study.sum(lambda rows: self.exceeded(rows) @ rows.multiplicity()))


def clip_scores(study: Blocks[Rows], limits: Limits) -> Blocks[Rows]:
    """Return the study with its scores held within the `limits`."""

    def clipped(rows: Rows) -> Rows:
        return replace(rows, p=limits.clip(rows.p), loose_p=limits.clip(rows.loosened().p))

    return study.map(clipped)


def trim_rows(study: Blocks[Rows], limits: Limits, bound: float) -> Blocks[Rows]:
    """Return the study in which the rows beyond the `limits` have the weight 0. `bound` is the user's `trim`."""
    trimmed = study.map(lambda rows: replace(rows, w=rows.w * ~limits.exceeded(rows)))
    weights_left = trimmed.sum(lambda rows: np.sum(rows.arm_weights("ato"), axis=1))
    for name, weight in zip(ARM_NAMES, weights_left, strict=True):
        if weight == 0:
            raise ValueError(f"trim={bound} leaves no row in the {name} arm")
    return trimmed
