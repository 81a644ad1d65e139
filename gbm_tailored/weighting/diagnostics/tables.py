"""Tables that show whether weighting worked. They are functions of arrays, and know no model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.encoding import read_covariates
from ..._core.inputs.validation import ARM_NAMES, check_aligned
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Scored, ScoredDesign, read_arrays
from ..._core.table import Table
from .balance import Moments, balance_table
from .overlap import ScoreHistogram, scarce_share


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Six tables, and `scarce_share`. docs/weighting/diagnostics.md explains how to read them."""

    balance: Table
    effective_size: Table
    largest_weights: Table
    overlap: Table
    calibration: Table
    #: The share of the target population among whose like a needed arm is hardly ever observed.
    scarce_share: float
    #: None in a result that was pickled before this table existed.
    baseline: Table | None = None

    def tables(self) -> dict[str, Table]:
        members = {f.name: getattr(self, f.name) for f in fields(self)}
        return {name: member for name, member in members.items() if isinstance(member, Table)}

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{table}" for name, table in self.tables().items())

    def _repr_html_(self) -> str:
        return "".join(f"<h4>{name}</h4>{table._repr_html_()}" for name, table in self.tables().items())


def diagnose_sample(sample: Blocks[ScoredDesign], estimand: str, labels: list[str], scarce: float) -> Diagnostics:
    return tabulate(sample, estimand, Moments.of(sample, estimand, labels), scarce)


def tabulate(sample: Blocks[ScoredDesign], estimand: str, moments: Moments, scarce: float) -> Diagnostics:
    histogram, weights = sample.sum(ScoreHistogram.of), sample.sum(lambda rows: WeightSummary.of(rows, estimand))
    return Diagnostics(
        balance=balance_table(sample, estimand, moments),
        effective_size=weights.sizes_table(),
        largest_weights=weights.largest_table(),
        overlap=histogram.overlap_table(),
        calibration=histogram.calibration_table(),
        scarce_share=scarce,
        baseline=moments.baseline_table(),
    )


def diagnose(
    X: Any,
    t: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    treated: Any = None,
    weight_kind: str | None = None,
) -> Diagnostics:
    """Return balance, effective sample size, the largest weights, overlap and calibration for the scores `p`.

    The scores should be out-of-fold or known. The keywords are those of `ipw`.
    """
    data = read_covariates(X)
    check_aligned({"X": X, "treatment t": t, "p": p, "sample_weight": sample_weight})
    scored = read_arrays(t, p, estimand, sample_weight, None, treated, weight_kind).only()
    sample = Blocks(ScoredDesign(**scored.parts(), X=data))
    return diagnose_sample(sample, estimand, data.schema.expanded_labels(), scarce_share(sample, estimand))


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
