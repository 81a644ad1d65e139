"""One arm's mean outcome, with each row's influence on it. Contrasts, curves and quantiles are built from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.records import PredictedOutcomes
from .influence import Influences, estimate_from, total_spread
from .intervals import Estimate


class Outcomes(NamedTuple):
    """A block's outcomes, and their predictions in one arm. The shape is (rows,), or (rows, points) for a curve."""

    observed: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True)
class ArmMean:
    """The doubly robust mean of the outcome, had the estimand's whole population been in one arm.

    `value` has an entry for each point of a curve, or just one. `added_variance` allows for an arm with few events.
    """

    value: np.ndarray
    influences: Blocks[Influences]
    added_variance: float = 0.0

    @classmethod
    def of(cls, study: Blocks[Any], estimand: str, arm: int, read: Callable[[Any], Outcomes] | None = None) -> ArmMean:
        """`study` holds scored rows. `read` gives their outcomes, by default from `y`, `mu0` and `mu1`."""

        def own_outcomes(rows: PredictedOutcomes) -> Outcomes:
            return Outcomes(rows.y, rows.mu1 if arm else rows.mu0)

        def terms(rows: Any) -> np.ndarray:
            observed, predicted = (values.T for values in (read or own_outcomes)(rows))
            correction = rows.arm_weights(estimand)[arm] * (observed - predicted)
            return np.atleast_2d(rows.target(estimand) * predicted + correction).T

        total = study.sum(lambda rows: rows.target(estimand).sum())
        value = study.sum(lambda rows: terms(rows).sum(axis=0)) / total

        def influences(rows: Any) -> Influences:
            values = (terms(rows) - np.outer(rows.target(estimand), value)) / total
            return Influences.of(rows, values, rows.arm_weights(estimand)[arm][:, None])

        return cls(value, study.map(lambda rows: influences(rows.loosened())))


def _together(means: Sequence[ArmMean]) -> Blocks[Influences]:
    def stacked(arms: list[Influences]) -> Influences:
        values, weights = np.hstack([arm.values for arm in arms]), np.hstack([arm.arm_weights for arm in arms])
        return replace(arms[0], values=values, arm_weights=weights)

    return side_by_side([mean.influences for mean in means]).map(stacked)


def covariance(means: Sequence[ArmMean]) -> np.ndarray:
    """Return the covariance of all the values of `means`, which must rest on the same rows."""
    added = np.concatenate([np.full(len(mean.value), mean.added_variance) for mean in means])
    return total_spread(_together(means)).covariance + np.diag(added)


def contrast(means: Sequence[ArmMean], slopes: Sequence[float], method: str, estimand: str) -> Estimate:
    """Return the sum of `means`, each of one value, times their `slopes`."""
    by = np.array(slopes)
    influences = _together(means).map(lambda rows: replace(rows, values=rows.values @ by[:, None]))
    value = by @ np.concatenate([mean.value for mean in means])
    added = np.array([mean.added_variance for mean in means])
    return estimate_from(value, influences, by, method, estimand, added)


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
    complements, signs = 1 - means if kind == "odds" else np.ones(2), np.array([-1.0, 1.0])
    linearised = contrast([control, treated], list(signs / (means * complements)), f"{kind}_ratio", estimand)
    return replace(linearised, estimate=float(signs @ np.log(means / complements)))
