"""An allowance for the error of extrapolation, which no residual shows.

Where rows have hardly any counterparts in an arm, their outcome in that arm is the model's guess. Each such row gets a
*doubt*: the standard error of that guess, in units of the arm's mean absolute residual. The guesses in one arm err
together, so a mean over any rows has the standard error of their mean doubt. Since a doubt has no unit, it also serves
for what is derived from the outcome, such as a distribution function or a survival curve.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import PredictedOutcomes, Scored
from ..._core.rows.sums import Sums
from ..._core.types import BoolArray, FloatArray

Rows = TypeVar("Rows", bound=PredictedOutcomes)

#: The doubt of a guess on which all models agree. For normal residuals it is 0.3 standard deviations. It was tuned on
#: the tuning designs of benchmarks/helpers/overlap_designs.py, for coverage of 90% at the least length.
_LEAST_DOUBT = 0.375


@dataclass(frozen=True)
class Extrapolation(Sums):
    """The sums behind one arm's allowance."""

    #: The size of the estimand's population, and the sum of its rows' doubts.
    population: float
    doubt: float = 0.0
    #: The sample weight of the arm's rows, and the weighted sum of their absolute residuals at each point.
    weight: float = 0.0
    absolute_residual: FloatArray | float = 0.0

    @classmethod
    def of(cls, rows: Scored, estimand: str, arm: int, residuals: Callable[[], FloatArray]) -> Extrapolation:
        """Add up one block. `residuals` gives the arm's, shape (rows,) or (rows, points), if they are needed."""
        target = rows.target(estimand)
        doubt = rows.doubt1 if arm else rows.doubt0
        if doubt is None:
            return cls(target.sum())
        weights = rows.w * (rows.arm_weights(estimand)[arm] > 0)
        return cls(target.sum(), target @ doubt, weights.sum(), weights @ np.abs(residuals()))

    @property
    def std_error(self) -> FloatArray | float:
        """The standard error that extrapolation gives the arm's mean, at each point."""
        if not self.doubt or not self.weight:
            return 0.0
        return self.doubt / self.population * self.absolute_residual / self.weight


@dataclass(frozen=True)
class Stack:
    """The models that an outcome's prediction is mixed from."""

    #: Each model's out-of-fold predictions, shape (arms, rows).
    members: Sequence[Blocks[FloatArray]]
    #: Their weights in the mix, shape (arms, models).
    shares: FloatArray


def _in_both_arms(study: Blocks[Scored], estimand: str) -> list[Extrapolation]:
    def of_block(rows: Scored) -> np.ndarray:
        residuals = partial(PredictedOutcomes.residuals, rows)  # type: ignore[arg-type]
        return np.array([Extrapolation.of(rows, estimand, arm, residuals) for arm in (0, 1)])

    return study.sum(of_block).tolist()


def extrapolation_variance(study: Blocks[Scored], estimand: str) -> FloatArray:
    """Return the variance that extrapolation gives each arm's mean outcome. It is 0 unless rows have doubts."""
    return np.array([arm.std_error**2 for arm in _in_both_arms(study, estimand)])


def _disagreement(study: Blocks[Rows], estimand: str, stack: Stack) -> FloatArray:
    """Return the spread of each arm's AIPW mean over the members of the `stack`, each by its share."""

    def weights(rows: Rows) -> FloatArray:
        return np.array([rows.target(estimand), *rows.arm_weights(estimand)])

    totals = study.sum(lambda rows: weights(rows).sum(axis=1, keepdims=True))

    def changes(rows: Rows, predicted: list[FloatArray]) -> FloatArray:
        """Return how far each member's predictions would move each arm's mean, shape (arms, members)."""
        row_shares = weights(rows) / totals
        unmatched = row_shares[0] - row_shares[1:]
        return np.einsum("man,an->am", np.array(predicted), unmatched)

    means = study.combine(side_by_side(stack.members), changes).sum(lambda part: part)
    stacked = (stack.shares * means).sum(axis=1, keepdims=True)
    return np.sqrt((stack.shares * (means - stacked) ** 2).sum(axis=1))


def _outcome_deviation(study: Blocks[Rows], estimand: str) -> float:
    def weights(rows: Rows) -> FloatArray:
        return rows.w * (np.add(*rows.arm_weights(estimand)) > 0)

    total = study.sum(lambda rows: weights(rows).sum())
    mean = study.sum(lambda rows: weights(rows) @ rows.y) / total
    return float(np.sqrt(study.sum(lambda rows: weights(rows) @ (rows.y - mean) ** 2) / total))


def with_doubts(
    study: Blocks[Rows], estimand: str, scarce: Blocks[BoolArray], stack: Stack | None = None
) -> Blocks[Rows]:
    """Return the study with a doubt in each row for which an arm is `scarce`, shape (arms, rows).

    Members of the outcome's `stack` that fit an arm's own rows alike, but extrapolate differently, add to the doubt.
    Their part is at most the outcome's standard deviation in each row.
    """

    def marked(rows: Rows, is_scarce: BoolArray, doubts: FloatArray) -> Rows:
        return replace(rows, doubt0=doubts[0] * is_scarce[0], doubt1=doubts[1] * is_scarce[1])

    doubts = np.full(2, _LEAST_DOUBT)
    if stack is not None:
        at_unit_doubt = _in_both_arms(study.combine(scarce, partial(marked, doubts=np.ones(2))), estimand)
        unit_errors = np.array([arm.std_error for arm in at_unit_doubt])
        scarce_shares = np.array([arm.doubt / arm.population for arm in at_unit_doubt])
        widest = scarce_shares * _outcome_deviation(study, estimand)
        disagreement = np.minimum(_disagreement(study, estimand, stack), widest)
        doubts = np.hypot(doubts, safe_divide(disagreement, unit_errors))
    return study.combine(scarce, partial(marked, doubts=doubts))
