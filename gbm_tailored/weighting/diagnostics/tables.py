"""Tables that show whether weighting worked. They are functions of arrays, and know no model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from numpy.typing import ArrayLike

from ..._core.inputs.covariates import learn
from ..._core.inputs.validation import check_aligned
from ..._core.rows.arrays import checked_sample
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import ScoredDesign
from ..._core.table import Table
from .balance import Moments, balance_table
from .overlap import ScoreHistogram, scarce_share
from .weights import WeightSummary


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
    data = learn(X)
    check_aligned({"X": X, "treatment t": t, "p": p, "sample_weight": sample_weight})
    scored = checked_sample(t, p, estimand, sample_weight, None, treated, weight_kind).only()
    sample = Blocks(ScoredDesign(**scored.parts(), X=data))
    return diagnose_sample(sample, estimand, data.schema.expanded_labels(), scarce_share(sample, estimand))
