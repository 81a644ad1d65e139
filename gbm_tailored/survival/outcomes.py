"""From hazards to each row's predicted risk, and to its outcome with the censoring made up for.

AIPW on these two is the one-step estimator of Westling et al. (2024). It is consistent if the hazards of the events
are right, or if the scores and the hazard of censoring both are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..cross_fitting.fitting import CrossFitter
from ..estimators.means import Outcomes
from ..inputs.survival import CENSORED, EVENT
from ..study.blocks import Blocks, side_by_side
from ..study.column_sums import ratio
from ..study.records import FittedStudy
from .grid import GridStudy
from .hazards import ENDINGS, Hazard, fit_hazard


@dataclass(frozen=True, kw_only=True, eq=False)
class GradedStudy(GridStudy):
    """With each row's out-of-fold grades in the three hazards, shape (rows, arms, periods)."""

    event_grades: np.ndarray
    competing_grades: np.ndarray
    censoring_grades: np.ndarray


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

    def weights(self, rows: GradedStudy, arm: int) -> Iterator[np.ndarray]:
        """Yield the censoring weights at each step. They are 0 for a row that is no longer at risk."""
        for step, chance in enumerate(self.followed(rows, arm)):
            yield (rows.step >= step) / np.maximum(chance, 1 / self.largest_weight[arm, step])

    def event_free(self, rows: GradedStudy, arm: int) -> np.ndarray:
        """Return each row's chance of reaching the horizon without an event of any kind."""
        chance = np.ones(len(rows.t))
        for _, no_event in self._chances(rows, arm):
            chance *= no_event
        return chance

    def curves(self, rows: GradedStudy, arm: int) -> Outcomes:
        """Return each row's outcome and predicted risk at each step, shape (rows, steps). Outcomes hold in `arm` only.

        The row counts with its censoring weight while it is at risk. What is missing from a weight of 1, or exceeds
        it, is `imputed`, and has events at the predicted rate. Without censoring, the outcome is the event's indicator.
        """
        count = len(rows.t)
        observed, predicted = np.empty((2, self.steps, count))
        event_free, imputed, carried = np.ones(count), np.zeros(count), np.ones(count)
        steps = zip(self._chances(rows, arm), self.weights(rows, arm), strict=True)
        for step, ((event, no_event), weight) in enumerate(steps):
            imputed += carried - weight
            ends_now = rows.step == step
            observed[step] = weight * (ends_now & (rows.status == EVENT)) + imputed * event
            predicted[step] = event_free * event
            carried = weight * ~(ends_now & (rows.status != CENSORED))
            imputed *= no_event
            event_free *= no_event
        return Outcomes(observed.cumsum(axis=0, out=observed).T, predicted.cumsum(axis=0, out=predicted).T)

    def summaries(self, rows: GradedStudy, area_weights: np.ndarray) -> dict[str, np.ndarray]:
        """Return the fields of a `FittedSurvival` that sum up each row's curves."""

        def at_horizon_and_area(arm: int) -> list[np.ndarray]:
            return [np.array([curve[:, -1], curve @ area_weights[arm]]) for curve in self.curves(rows, arm)]

        (observed0, predicted0), (observed1, predicted1) = map(at_horizon_and_area, (0, 1))
        risks, areas = np.stack([np.where(rows.t, observed1, observed0), predicted0, predicted1], axis=1)
        return dict(zip(("y", "mu0", "mu1", "area", "area0", "area1"), [*risks, *areas], strict=True))


def _largest_weights(study: Blocks[GridStudy], steps: int) -> np.ndarray:
    """Return the Kaplan-Meier weight times the root of the rows at risk, so that no row outweighs their noise."""

    def by_step(rows: GridStudy) -> np.ndarray:
        parts = (rows.sizes(), rows.w, rows.w * (rows.status == CENSORED))
        return np.array([np.bincount(rows.t * steps + rows.step, part, 2 * steps) for part in parts], dtype=float)

    sizes, leaving, censored = study.sum(by_step).reshape(3, 2, steps)
    rows_at_risk, at_risk = (part[:, ::-1].cumsum(axis=1)[:, ::-1] for part in (sizes, leaving))
    growth = 1 + ratio(censored[:, :-1], at_risk[:, 1:])
    return np.sqrt(rows_at_risk) * np.pad(growth.cumprod(axis=1), [(0, 0), (1, 0)], constant_values=1)


def fit_hazards(fitter: CrossFitter, study: Blocks[GridStudy], steps: int) -> tuple[Hazards, Blocks[GradedStudy]]:
    """Cross-fit the hazards of the event, of competing events and of censoring."""
    hazards, grades = zip(*(fit_hazard(fitter, study, status, steps) for status in ENDINGS), strict=True)

    def graded(rows: GridStudy, found: list[np.ndarray]) -> GradedStudy:
        event, competing, censoring = found
        return GradedStudy(**rows.parts(), event_grades=event, competing_grades=competing, censoring_grades=censoring)

    event, competing, censoring = hazards
    return Hazards(event, competing, censoring, _largest_weights(study, steps)), study.combine(
        side_by_side(grades), graded
    )
