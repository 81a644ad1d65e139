"""From hazards to each row's predicted risk, and to its outcome with the censoring made up for.

AIPW on these two is the one-step estimator of Westling et al. (2024). It is consistent if the hazards of the events
are right, or if the scores and the hazard of censoring both are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import FittedStudy
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.estimators.means import Outcomes
from ..results.cluster_levels import ClusterLevels
from .grid import GridStudy, sums_from_each_step
from .hazards import ENDINGS, Hazard, fit_hazard
from .request import CENSORED, EVENT


@dataclass(frozen=True, kw_only=True, eq=False)
class GradedStudy(GridStudy):
    """With each row's out-of-fold grades in the three hazards, shape (rows, arms, periods)."""

    event_grades: np.ndarray
    competing_grades: np.ndarray
    censoring_grades: np.ndarray

    def take(self, rows: np.ndarray) -> Any:
        grades = {name: part[rows] for name, part in self.parts().items() if name.endswith("_grades")}
        return replace(super().take(rows), **grades)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedSurvival(GradedStudy, FittedStudy):
    """Here `y`, `mu0` and `mu1` are those of the risk at the horizon, and `time` is the observed time.

    `area`, `area0` and `area1` are the same three for the area under the risk curve, the time lost to the event.
    """

    time: np.ndarray
    area: np.ndarray
    area0: np.ndarray
    area1: np.ndarray


@dataclass(frozen=True, eq=False)
class Hazards:
    """`largest_weight` bounds the censoring weights, and has the shape (arms, steps)."""

    event: Hazard
    competing: Hazard
    censoring: Hazard
    largest_weight: np.ndarray

    @property
    def steps(self) -> int:
        return self.largest_weight.shape[1]

    def _chances(self, rows: GradedStudy, arm: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each step, the chance of the event and that of no event of any kind."""
        for step in range(self.steps):
            event = self.event.at(step, arm, rows.event_grades[:, arm])
            yield event, (1 - event) * (1 - self.competing.at(step, arm, rows.competing_grades[:, arm]))

    def followed(self, rows: GradedStudy, arm: int) -> Iterator[np.ndarray]:
        """Yield each row's chance of not having been censored before each step."""
        chance = np.ones(len(rows.t))
        for step in range(self.steps):
            yield chance
            chance = chance * (1 - self.censoring.at(step, arm, rows.censoring_grades[:, arm]))

    def _weights(self, rows: GradedStudy, arm: int) -> Iterator[np.ndarray]:
        """Yield the censoring weights at each step. They are 0 for a row that is no longer at risk."""
        for step, chance in enumerate(self.followed(rows, arm)):
            yield (rows.step >= step) / np.maximum(chance, 1 / self.largest_weight[arm, step])

    def event_free(self, rows: GradedStudy, arm: int) -> np.ndarray:
        """Return each row's chance of reaching the horizon without an event of any kind."""
        chance = np.ones(len(rows.t))
        for _, no_event in self._chances(rows, arm):
            chance *= no_event
        return chance

    def _rises(self, rows: GradedStudy, arm: int) -> Iterator[Outcomes]:
        """Yield the rise of each row's outcome, and of its predicted risk, at each step. Outcomes hold in `arm` only.

        The row counts with its censoring weight while it is at risk. What is missing from a weight of 1, or exceeds
        it, is `imputed`, and has events at the predicted rate. Without censoring, the outcome is the event's indicator.
        """
        event_free, imputed, carried = np.ones(len(rows.t)), np.zeros(len(rows.t)), np.ones(len(rows.t))
        steps = zip(self._chances(rows, arm), self._weights(rows, arm), strict=True)
        for step, ((event, no_event), weight) in enumerate(steps):
            imputed += carried - weight
            ends_now = rows.step == step
            yield Outcomes(weight * (ends_now & (rows.status == EVENT)) + imputed * event, event_free * event)
            carried = weight * ~(ends_now & (rows.status != CENSORED))
            imputed *= no_event
            event_free *= no_event

    def curves(self, rows: GradedStudy, arm: int) -> Outcomes:
        """Return each row's outcome and predicted risk until each step, shape (rows, steps)."""
        observed, predicted = np.cumsum(list(self._rises(rows, arm)), axis=0).transpose(1, 2, 0)
        return Outcomes(observed, predicted)

    def residuals(self, rows: GradedStudy) -> np.ndarray:
        """Return each row's outcome less its predicted risk, in its own arm, shape (rows, steps)."""
        control, treated = (np.subtract(*self.curves(rows, arm)) for arm in (0, 1))
        return np.where(rows.t[:, None], treated, control)

    def summaries(self, rows: GradedStudy, time_lost: np.ndarray) -> dict[str, np.ndarray]:
        """Return the fields of a `FittedSurvival` that sum up each row's curves. An event costs its `time_lost`."""

        def risk_and_area(arm: int) -> tuple[Outcomes, Outcomes]:
            risk, area = np.zeros((2, 2, len(rows.t)))
            for rise, lost in zip(self._rises(rows, arm), time_lost[arm], strict=True):
                risk += rise
                area += np.multiply(lost, rise)
            return Outcomes(*risk), Outcomes(*area)

        (risk0, area0), (risk1, area1) = risk_and_area(0), risk_and_area(1)
        return {
            "y": np.where(rows.t, risk1.observed, risk0.observed),
            "mu0": risk0.predicted,
            "mu1": risk1.predicted,
            "area": np.where(rows.t, area1.observed, area0.observed),
            "area0": area0.predicted,
            "area1": area1.predicted,
        }


def _largest_weights(study: Blocks[GridStudy], steps: int) -> np.ndarray:
    """Return the Kaplan-Meier weight times the root of the rows at risk, so that no row outweighs their noise."""

    def by_step(rows: GridStudy) -> np.ndarray:
        parts = (rows.sizes(), rows.w, rows.w * (rows.status == CENSORED))
        return np.array([np.bincount(rows.t * steps + rows.step, part, 2 * steps) for part in parts], dtype=float)

    sizes, leaving, censored = study.sum(by_step).reshape(3, 2, steps)
    rows_at_risk, at_risk = sums_from_each_step(sizes), sums_from_each_step(leaving)
    growth = 1 + safe_divide(censored[:, :-1], at_risk[:, 1:])
    return np.sqrt(rows_at_risk) * np.pad(growth.cumprod(axis=1), [(0, 0), (1, 0)], constant_values=1)


def fit_hazards(fitter: CrossFitter, study: Blocks[GridStudy], steps: int) -> tuple[Hazards, Blocks[GradedStudy]]:
    """Cross-fit the hazards of the event, of competing events and of censoring."""
    hazards, grades = zip(*(fit_hazard(fitter, study, status, steps) for status in ENDINGS), strict=True)

    def graded(rows: GridStudy, found: list[np.ndarray]) -> GradedStudy:
        event, competing, censoring = found
        return GradedStudy(**rows.parts(), event_grades=event, competing_grades=competing, censoring_grades=censoring)

    event, competing, censoring = hazards
    fitted = Hazards(event, competing, censoring, _largest_weights(study, steps))
    return fitted, study.combine(side_by_side(grades), graded)


def with_cluster_levels(study: Blocks[FittedSurvival]) -> Blocks[FittedSurvival]:
    """Return the study with its predicted risks and areas corrected."""

    def residuals(rows: FittedSurvival) -> np.ndarray:
        return np.column_stack([rows.residuals(), rows.area - np.where(rows.t, rows.area1, rows.area0)])

    def corrected(rows: FittedSurvival, corrections: np.ndarray) -> FittedSurvival:
        (risk0, area0), (risk1, area1) = corrections
        return replace(
            rows, mu0=rows.mu0 + risk0, mu1=rows.mu1 + risk1, area0=rows.area0 + area0, area1=rows.area1 + area1
        )

    return study.combine(ClusterLevels.of(study, residuals).corrections(study), corrected)
