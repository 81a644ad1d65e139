"""One arm's mean outcome, with each row's influence on it. Contrasts, curves and quantiles come from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.records import PredictedOutcomes, Scored
from .extrapolation import Extrapolation
from .influence import Influences, estimate_from, total_spread
from .intervals import Estimate


class Outcomes(NamedTuple):
    """A block's outcomes, and their predictions in one arm. The shape is (rows,), or (rows, points) for a curve."""

    observed: np.ndarray
    predicted: np.ndarray


def _own_outcomes(rows: PredictedOutcomes, arm: int) -> Outcomes:
    return Outcomes(rows.y, rows.mu1 if arm else rows.mu0)


@dataclass(frozen=True)
class ArmMean:
    """The doubly robust mean of the outcome, had the estimand's whole population been in one arm."""

    #: An entry for each point of a curve, or just one.
    value: np.ndarray
    influences: Blocks[Influences]
    #: The variance of the events that the arm has not seen.
    added_variance: float = 0.0
    #: The standard error of extrapolation at each point. It moves all points together.
    extrapolation_error: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls, study: Blocks[Scored], estimand: str, arm: int, read: Callable[[Any], Outcomes] | None = None
    ) -> ArmMean:
        """Return the mean in `arm`. `read` gives a block's outcomes, by default from `y`, `mu0` and `mu1`."""
        outcomes_of: Callable[[Any], Outcomes] = read or partial(_own_outcomes, arm=arm)

        def terms(rows: Scored) -> np.ndarray:
            """Return each row's part of the mean's numerator, shape (rows, points)."""
            outcomes = outcomes_of(rows)
            predicted = outcomes.predicted.T
            correction = rows.arm_weights(estimand)[arm] * (outcomes.observed.T - predicted)
            return np.atleast_2d(rows.target(estimand) * predicted + correction).T

        def residuals(rows: Scored) -> np.ndarray:
            outcomes = outcomes_of(rows)
            return outcomes.observed - outcomes.predicted

        extrapolation = study.sum(lambda rows: Extrapolation.of(rows, estimand, arm, partial(residuals, rows)))
        total = extrapolation.population
        value = study.sum(lambda rows: terms(rows).sum(axis=0)) / total

        def influences(rows: Scored) -> Influences:
            rows = rows.loosened()
            centred = terms(rows) - np.outer(rows.target(estimand), value)
            weights = rows.arm_weights(estimand)[arm]
            return Influences.of(rows, centred / total, weights[:, None])

        return cls(value, study.map(influences), extrapolation_error=extrapolation.std_error)

    def unseen_covariance(self) -> np.ndarray:
        """Return the covariance that no row's influence shows, shape (points, points)."""
        shift = np.broadcast_to(self.extrapolation_error, self.value.shape)
        return self.added_variance * np.eye(len(shift)) + np.outer(shift, shift)


def _joint_influences(means: Sequence[ArmMean]) -> Blocks[Influences]:
    def stacked(arms: list[Influences]) -> Influences:
        values = np.hstack([arm.values for arm in arms])
        weights = np.hstack([arm.arm_weights for arm in arms])
        return replace(arms[0], values=values, arm_weights=weights)

    return side_by_side([mean.influences for mean in means]).map(stacked)


def covariance(means: Sequence[ArmMean]) -> np.ndarray:
    """Return the covariance of all the values of `means`, which must rest on the same rows."""
    unseen = block_diag(*(mean.unseen_covariance() for mean in means))
    return total_spread(_joint_influences(means)).covariance + unseen


def contrast(means: Sequence[ArmMean], slopes: Sequence[float], method: str, estimand: str) -> Estimate:
    """Return the sum of `means`, each of one value, times their `slopes`."""
    factors = np.array(slopes)

    def combined(rows: Influences) -> Influences:
        return replace(rows, values=rows.values @ factors[:, None])

    value = factors @ np.concatenate([mean.value for mean in means])
    unseen = np.array([mean.unseen_covariance().item() for mean in means])
    return estimate_from(value, _joint_influences(means).map(combined), factors, method, estimand, unseen)
