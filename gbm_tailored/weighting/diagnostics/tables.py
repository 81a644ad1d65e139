"""Tables that show whether weighting worked. They are functions of arrays, and know no model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.encoding import read_covariates
from ..._core.inputs.validation import ARM_NAMES, check_aligned
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Scored, ScoredDesign, read_arrays
from ..._core.table import Table
from ..._core.types import Label, TableLike
from .balance import Moments, balance_table
from .overlap import ScoreHistogram, scarce_share

#: The rows in the table of the largest weights.
_LISTED_ROWS = 10


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Six tables that show whether weighting worked. docs/weighting/diagnostics.md explains how to read them.

    Attributes
    ----------
    balance : Table
        Each covariate's standardised mean difference, variance ratio and Kolmogorov-Smirnov distance, before and after
        weighting.
    effective_size : Table
        Each arm's rows, effective size, sum of weights, and the largest weight's share.
    largest_weights : Table
        The ten largest weights, with their rows' positions.
    overlap : Table
        Each arm's rows in ranges of the score.
    calibration : Table
        The mean score and the observed treatment rate, in tenths of the sample.
    scarce_share : float
        The share of the target population that has hardly any counterparts in an arm that it needs.
    baseline : Table or None
        Each arm's means and standard deviations. It is None only in the pickles of the first release.
    """

    balance: Table
    effective_size: Table
    largest_weights: Table
    overlap: Table
    calibration: Table
    scarce_share: float
    baseline: Table | None = None

    def tables(self) -> dict[str, Table]:
        """Return the tables by name."""
        members = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: member for name, member in members.items() if isinstance(member, Table)}

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{table}" for name, table in self.tables().items())

    def _repr_html_(self) -> str:
        return "".join(f"<h4>{name}</h4>{table._repr_html_()}" for name, table in self.tables().items())


class _HeavyRow(NamedTuple):
    row: int
    arm: int
    score: float
    weight: float


def _heaviest_rows(rows: Scored, weights: np.ndarray) -> list[_HeavyRow]:
    """Return the block's rows with the largest `weights`, by their positions in the user's table."""
    order = np.argsort(-weights, kind="stable")
    positions = np.arange(len(weights))
    if rows.source is not None:  # A row of counts is listed once, by its heaviest piece.
        positions = rows.source
        _, first_pieces = np.unique(positions[order], return_index=True)
        order = order[np.sort(first_pieces)]
    return [
        _HeavyRow(rows.offset + int(positions[i]), int(rows.t[i]), float(rows.p[i]), float(weights[i]))
        for i in order[:_LISTED_ROWS]
    ]


@dataclass(frozen=True)
class WeightSummary:
    """How evenly each arm's weight is spread over its rows. Each array has a figure for each arm."""

    rows: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    largest: np.ndarray
    heaviest: list[_HeavyRow]

    @classmethod
    def of(cls, rows: Scored, estimand: str) -> WeightSummary:
        weights = np.array(rows.arm_weights(estimand))
        count = rows.multiplicity()
        single_weights = weights / np.maximum(count, 1)
        return cls(
            rows=np.rint((weights > 0) @ count).astype(int),
            total=weights.sum(axis=1),
            squares=(weights * single_weights).sum(axis=1),
            largest=single_weights.max(axis=1, initial=0),
            heaviest=_heaviest_rows(rows, single_weights.sum(axis=0)),
        )

    def __add__(self, other: WeightSummary) -> WeightSummary:
        heaviest = sorted(self.heaviest + other.heaviest, key=lambda heavy: (-heavy.weight, heavy.row))
        return WeightSummary(
            rows=self.rows + other.rows,
            total=self.total + other.total,
            squares=self.squares + other.squares,
            largest=np.maximum(self.largest, other.largest),
            heaviest=heaviest[:_LISTED_ROWS],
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
        lines = []
        for row, arm, score, weight in self.heaviest:
            lines.append((row, ARM_NAMES[arm], score, weight, weight / self.total[arm]))
        return Table.from_rows(["row", "arm", "score", "weight", "share_of_arm"], lines)


def tabulate(sample: Blocks[ScoredDesign], estimand: str, moments: Moments, scarce: float) -> Diagnostics:
    """Return the diagnostics of a sample whose `moments` and `scarce` share are known."""
    histogram = sample.sum(ScoreHistogram.of)
    weights = sample.sum(lambda rows: WeightSummary.of(rows, estimand))
    return Diagnostics(
        balance=balance_table(sample, estimand, moments),
        effective_size=weights.sizes_table(),
        largest_weights=weights.largest_table(),
        overlap=histogram.overlap_table(),
        calibration=histogram.calibration_table(),
        scarce_share=scarce,
        baseline=moments.baseline_table(),
    )


def diagnose_sample(sample: Blocks[ScoredDesign], estimand: str, labels: list[str], scarce: float) -> Diagnostics:
    """Return the diagnostics of a sample whose expanded covariates have these `labels`."""
    return tabulate(sample, estimand, Moments.of(sample, estimand, labels), scarce)


def diagnose(
    X: TableLike,
    t: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    treated: Label = None,
    weight_kind: str | None = None,
) -> Diagnostics:
    """Return balance, effective sample size, the largest weights, overlap and calibration for the scores `p`.

    Parameters
    ----------
    X : data frame, array or sparse matrix of shape (n, d)
        The covariates.
    t, p : arrays of shape (n,)
        The treatment, and propensity scores that are out-of-fold or known.
    estimand, sample_weight, treated, weight_kind
        As in `ipw`.

    Returns
    -------
    Diagnostics

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(5000, 1))
    >>> p = 1 / (1 + np.exp(-X[:, 0]))
    >>> balance = gt.diagnose(X, rng.binomial(1, p), p).balance
    >>> bool(balance["smd_before"][0] > 0.8), bool(abs(balance["smd_after"][0]) < 0.1)
    (True, True)
    """
    data = read_covariates(X, t)
    check_aligned({"X": X, "treatment t": t, "p": p, "sample_weight": sample_weight})
    scored = read_arrays(t, p, estimand, sample_weight, None, treated, weight_kind).only()
    sample = Blocks(ScoredDesign(**scored.parts(), X=data))
    return diagnose_sample(sample, estimand, data.schema.expanded_labels(), scarce_share(sample, estimand))
