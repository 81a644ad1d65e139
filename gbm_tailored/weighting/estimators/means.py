"""One arm's mean outcome, with each row's influence on it. Contrasts, ratios, curves and quantiles come from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.records import PredictedOutcomes, Scored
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
    #: The variance that no row's influence shows.
    added_variance: float = 0.0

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

        total = study.sum(lambda rows: rows.target(estimand).sum())
        value = study.sum(lambda rows: terms(rows).sum(axis=0)) / total

        def influences(rows: Scored) -> Influences:
            rows = rows.loosened()
            centred = terms(rows) - np.outer(rows.target(estimand), value)
            weights = rows.arm_weights(estimand)[arm]
            return Influences.of(rows, centred / total, weights[:, None])

        return cls(value, study.map(influences))


def _joint_influences(means: Sequence[ArmMean]) -> Blocks[Influences]:
    def stacked(arms: list[Influences]) -> Influences:
        values = np.hstack([arm.values for arm in arms])
        weights = np.hstack([arm.arm_weights for arm in arms])
        return replace(arms[0], values=values, arm_weights=weights)

    return side_by_side([mean.influences for mean in means]).map(stacked)


def covariance(means: Sequence[ArmMean]) -> np.ndarray:
    """Return the covariance of all the values of `means`, which must rest on the same rows."""
    added = np.concatenate([np.full(len(mean.value), mean.added_variance) for mean in means])
    return total_spread(_joint_influences(means)).covariance + np.diag(added)


def contrast(means: Sequence[ArmMean], slopes: Sequence[float], method: str, estimand: str) -> Estimate:
    """Return the sum of `means`, each of one value, times their `slopes`."""
    factors = np.array(slopes)

    def combined(rows: Influences) -> Influences:
        return replace(rows, values=rows.values @ factors[:, None])

    value = factors @ np.concatenate([mean.value for mean in means])
    added = np.array([mean.added_variance for mean in means])
    return estimate_from(value, _joint_influences(means).map(combined), factors, method, estimand, added)


def log_ratio(control: ArmMean, treated: ArmMean, kind: str, estimand: str) -> Estimate:
    """Return the logarithm of the "risk" ratio of two means, or of their "odds" ratio."""
    means = np.r_[control.value, treated.value]
    for mean, words in zip(means, ("without", "with"), strict=True):
        if mean <= 0 or (kind == "odds" and mean >= 1):
            needed = "between 0 and 1" if kind == "odds" else "above zero"
            raise ValueError(
                f"a ratio needs both means {needed}, but the mean outcome {words} treatment is {mean:.4g}; "
                "report the difference instead"
            )
    complements = 1 - means if kind == "odds" else np.ones(2)
    signs = np.array([-1.0, 1.0])
    slopes = signs / (means * complements)
    linearised = contrast([control, treated], list(slopes), f"{kind}_ratio", estimand)
    return replace(linearised, estimate=float(signs @ np.log(means / complements)))
