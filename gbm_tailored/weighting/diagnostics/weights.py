"""How evenly the weight of each arm is spread over its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.inputs.validation import ARM_NAMES
from ..._core.rows.records import Scored
from ..._core.table import Table

_LISTED_ROWS = 10


class _HeavyRow(NamedTuple):
    row: int
    arm: int
    score: float
    weight: float


@dataclass(frozen=True)
class WeightSummary:
    """Each array holds the controls' figure, and then that of the treated."""

    rows: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    largest: np.ndarray
    heaviest: list[_HeavyRow]

    @classmethod
    def of(cls, rows: Scored, estimand: str) -> WeightSummary:
        by_arm = np.array(rows.arm_weights(estimand))
        count = rows.multiplicity()
        single = by_arm / np.maximum(count, 1)
        weights = single.sum(axis=0)
        position = np.arange(len(weights)) if rows.source is None else rows.source
        order = np.argsort(-weights, kind="stable")
        if rows.source is not None:  # A row of counts is listed once, by its heaviest piece.
            order = order[np.sort(np.unique(position[order], return_index=True)[1])]
        heaviest = [
            _HeavyRow(rows.offset + int(position[i]), int(rows.t[i]), float(rows.p[i]), float(weights[i]))
            for i in order[:_LISTED_ROWS]
        ]
        return cls(
            rows=np.rint((by_arm > 0) @ count).astype(int),
            total=by_arm.sum(axis=1),
            squares=(by_arm * single).sum(axis=1),
            largest=single.max(axis=1, initial=0),
            heaviest=heaviest,
        )

    def __add__(self, other: WeightSummary) -> WeightSummary:
        heaviest = sorted(self.heaviest + other.heaviest, key=lambda entry: (-entry.weight, entry.row))
        return WeightSummary(
            self.rows + other.rows,
            self.total + other.total,
            self.squares + other.squares,
            np.maximum(self.largest, other.largest),
            heaviest[:_LISTED_ROWS],
        )

    def sizes_table(self) -> Table:
        return Table(
            {
                "arm": ARM_NAMES,
                "rows": self.rows,
                "effective_size": self.total**2 / self.squares,
                "weight_sum": self.total,
                "largest_share": self.largest / self.total,
            }
        )

    def largest_table(self) -> Table:
        rows = [(h.row, ARM_NAMES[h.arm], h.score, h.weight, h.weight / self.total[h.arm]) for h in self.heaviest]
        return Table.from_rows(["row", "arm", "score", "weight", "share_of_arm"], rows)
