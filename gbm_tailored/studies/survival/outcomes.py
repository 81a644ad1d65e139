"""From hazards to each row's predicted risk, and to its outcome with the censoring made up for.

AIPW on these two is the one-step estimator of Westling et al. (2024). It is consistent if the hazards of the events
are right, or if the scores and the hazard of censoring both are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import FittedStudy
from ..._core.types import FloatArray, IntArray
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.estimators.means import Outcomes
from ...weighting.estimators.rare_events import count_events
from ..pipeline.fixed_effects import FixedEffects
from ..pipeline.split import Split
from .grid import Grid, GridStudy, sums_from_each_step
from .hazards import Hazard, fit_hazard
from .kaplan_meier import KaplanMeier
from .request import CENSORED, COMPETING, EVENT

GradedRows = TypeVar("GradedRows", bound="GradedStudy")


@dataclass(frozen=True, kw_only=True, eq=False)
class GradedStudy(GridStudy):
    """With each row's observed `time`, and its out-of-fold grades in the three hazards, shape (rows, arms, periods)."""

    time: FloatArray
    event_grades: IntArray
    competing_grades: IntArray
    censoring_grades: IntArray

    def take(self: GradedRows, rows: IntArray) -> GradedRows:
        return replace(
            super().take(rows),
            event_grades=self.event_grades[rows],
            competing_grades=self.competing_grades[rows],
            censoring_grades=self.censoring_grades[rows],
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedSurvival(GradedStudy, FittedStudy):
    """Here `y`, `mu0` and `mu1` are the outcome and the predictions of the risk at the horizon."""

    #: The same three for the area under the risk curve, which is the time lost to the event.
    area: FloatArray
    area0: FloatArray
    area1: FloatArray
    #: The outcome for the square of the time lost. A pickle of an earlier release lacks it.
    squared_area: FloatArray | None = None


class Summaries(NamedTuple):
    """Each row's outcome and prediction in one arm: of the risk at the horizon, of the time lost, and of its square."""

    risk: Outcomes
    area: Outcomes
    squared_area: Outcomes


class RiskModel(Protocol):
    """Gives each row an outcome that makes up for censoring, and a prediction. The outcome holds in its own arm."""

    def curves(self, rows: GradedStudy, arm: int) -> Outcomes:
        """Return them for the risk until each time of the grid, shape (rows, times)."""

    def summaries(self, rows: GradedStudy, arm: int) -> Summaries:
        """Return them at the horizon."""


class _StepChances(NamedTuple):
    """Each row's chances at one step, given that it has had no event before."""

    event: FloatArray
    no_event_of_any_kind: FloatArray


@dataclass(frozen=True, eq=False)
class Hazards:
    """The `RiskModel` of three fitted hazards. The two arrays have the shape (arms, steps)."""

    event: Hazard
    competing: Hazard
    censoring: Hazard
    #: The bound on the censoring weights.
    largest_weight: FloatArray
    #: The mean time from each step's events to the horizon.
    time_lost: FloatArray

    @property
    def steps(self) -> int:
        return self.largest_weight.shape[1]

    def _chances(self, rows: GradedStudy, arm: int) -> Iterator[_StepChances]:
        for step in range(self.steps):
            event = self.event.at(step, arm, rows.event_grades[:, arm])
            competing = self.competing.at(step, arm, rows.competing_grades[:, arm])
            yield _StepChances(event, (1 - event) * (1 - competing))

    def followed(self, rows: GradedStudy, arm: int) -> Iterator[FloatArray]:
        """Yield each row's chance of not having been censored before each step."""
        chance = np.ones(len(rows.t))
        for step in range(self.steps):
            yield chance
            chance = chance * (1 - self.censoring.at(step, arm, rows.censoring_grades[:, arm]))

    def _censoring_weights(self, rows: GradedStudy, arm: int) -> Iterator[FloatArray]:
        """Yield the censoring weights at each step. They are 0 for a row that is not at risk."""
        for step, chance in enumerate(self.followed(rows, arm)):
            least_chance = 1 / self.largest_weight[arm, step]
            yield (rows.step >= step) / np.maximum(chance, least_chance)

    def event_free(self, rows: GradedStudy, arm: int) -> FloatArray:
        """Return each row's chance of reaching the horizon without an event of any kind."""
        chance = np.ones(len(rows.t))
        for chances in self._chances(rows, arm):
            chance *= chances.no_event_of_any_kind
        return chance

    def _rises(self, rows: GradedStudy, arm: int) -> Iterator[Outcomes]:
        """Yield the rise of each row's outcome, and of its predicted risk, at each step.

        The row counts with its censoring weight while it is at risk. What that leaves of a weight of 1, or takes
        beyond it, is imputed: it has events at the predicted rate. Without censoring, the outcome is 0 or 1.
        """
        event_free = np.ones(len(rows.t))
        imputed = np.zeros(len(rows.t))
        carried_over = np.ones(len(rows.t))
        steps = zip(self._chances(rows, arm), self._censoring_weights(rows, arm), strict=True)
        for step, (chances, weight) in enumerate(steps):
            imputed += carried_over - weight
            leaves_now = rows.step == step
            observed = weight * (leaves_now & (rows.status == EVENT))
            yield Outcomes(observed + imputed * chances.event, event_free * chances.event)

            ends_now = leaves_now & (rows.status != CENSORED)
            carried_over = weight * ~ends_now
            imputed *= chances.no_event_of_any_kind
            event_free *= chances.no_event_of_any_kind

    def curves(self, rows: GradedStudy, arm: int) -> Outcomes:
        observed, predicted = np.cumsum(list(self._rises(rows, arm)), axis=0).transpose(1, 2, 0)
        return Outcomes(observed, predicted)

    def summaries(self, rows: GradedStudy, arm: int) -> Summaries:
        risk, area, squared_area = np.zeros((3, 2, len(rows.t)))
        for rise, time_lost in zip(self._rises(rows, arm), self.time_lost[arm], strict=True):
            rises = np.array(rise)
            risk += rises
            area += time_lost * rises
            squared_area += time_lost**2 * rises
        return Summaries(Outcomes(*risk), Outcomes(*area), Outcomes(*squared_area))


@dataclass(frozen=True, eq=False)
class UnadjustedRisks:
    """The `RiskModel` that knows no covariate. `times` are those of the grid."""

    estimate: KaplanMeier
    times: FloatArray

    def curves(self, rows: GradedStudy, arm: int) -> Outcomes:
        return self.estimate.outcomes(rows, arm, 1.0, self.times)

    def summaries(self, rows: GradedStudy, arm: int) -> Summaries:
        def at_horizon(costs: FloatArray | float) -> Outcomes:
            outcomes = self.estimate.outcomes(rows, arm, costs, self.times[-1:])
            return Outcomes(outcomes.observed[:, 0], outcomes.predicted[:, 0].copy())

        time_lost = self.times[-1] - self.estimate.times
        return Summaries(at_horizon(1.0), at_horizon(time_lost), at_horizon(time_lost**2))


def curve_residuals(rows: GradedStudy, model: RiskModel) -> FloatArray:
    """Return each row's outcome less its predicted risk, in its own arm, shape (rows, times)."""
    control = np.subtract(*model.curves(rows, 0))
    treated = np.subtract(*model.curves(rows, 1))
    return np.where(rows.t[:, None], treated, control)


def outcome_fields(rows: GradedStudy, model: RiskModel) -> dict[str, FloatArray]:
    """Return the fields of a `FittedSurvival` that `model` gives."""
    control = model.summaries(rows, 0)
    treated = model.summaries(rows, 1)
    return {
        "y": np.where(rows.t, treated.risk.observed, control.risk.observed),
        "mu0": control.risk.predicted,
        "mu1": treated.risk.predicted,
        "area": np.where(rows.t, treated.area.observed, control.area.observed),
        "area0": control.area.predicted,
        "area1": treated.area.predicted,
        "squared_area": np.where(rows.t, treated.squared_area.observed, control.squared_area.observed),
    }


def _largest_weights(study: Blocks[GridStudy], steps: int) -> FloatArray:
    """Return the bound on the censoring weights, shape (arms, steps).

    It is the Kaplan-Meier weight times the root of the rows at risk, so that no row outweighs the noise of those.
    """

    def by_step(rows: GridStudy) -> FloatArray:
        kinds = (rows.sizes(), rows.w, rows.w * (rows.status == CENSORED))
        return np.array([np.bincount(rows.t * steps + rows.step, kind, 2 * steps) for kind in kinds], dtype=float)

    rows_leaving, weight_leaving, weight_censored = study.sum(by_step).reshape(3, 2, steps)
    rows_at_risk = sums_from_each_step(rows_leaving).clip(min=1)
    weight_at_risk = sums_from_each_step(weight_leaving)
    growth = 1 + safe_divide(weight_censored[:, :-1], weight_at_risk[:, 1:])
    kaplan_meier_weights = np.c_[np.ones(2), growth.cumprod(axis=1)]
    return np.sqrt(rows_at_risk) * kaplan_meier_weights


class PredictedRisks(NamedTuple):
    """One repeat's fitted `hazards`, the `model` behind the outcomes, and the `study` with those outcomes."""

    hazards: Hazards
    model: RiskModel
    study: Blocks[FittedSurvival]


def predict_risks(
    fitter: CrossFitter, study: Blocks[GridStudy], scores: Blocks[FloatArray], grid: Grid
) -> PredictedRisks:
    """Cross-fit the three hazards, and give each row its outcomes, its predictions and its score.

    Without covariates, the outcomes are those of the Kaplan-Meier estimate, which needs no grid.
    """
    event, event_grades = fit_hazard(fitter, study, EVENT, len(grid))
    competing, competing_grades = fit_hazard(fitter, study, COMPETING, len(grid))
    censoring, censoring_grades = fit_hazard(fitter, study, CENSORED, len(grid))
    hazards = Hazards(event, competing, censoring, _largest_weights(study, len(grid)), grid.time_lost(study))

    def with_grades(rows: GridStudy, grades: list[IntArray]) -> GradedStudy:
        return GradedStudy(
            **rows.parts(), time=rows.y, event_grades=grades[0], competing_grades=grades[1], censoring_grades=grades[2]
        )

    def with_predictions(rows: GradedStudy, fields: dict[str, Any]) -> FittedSurvival:
        return FittedSurvival(**rows.parts() | fields)

    graded = study.combine(side_by_side([event_grades, competing_grades, censoring_grades]), with_grades)
    model: RiskModel = hazards
    if fitter.backend.schema.width == 0:
        model = UnadjustedRisks(KaplanMeier.of(graded, grid.times), grid.times)
    fields = graded.store(outcome_fields, model).combine(scores, lambda outcomes, p: outcomes | {"p": p})
    return PredictedRisks(hazards, model, graded.combine(fields, with_predictions))


def with_observed_events(split: Split) -> Split:
    """Return the split with a count of the events that were seen. With censoring, the outcomes do not show those."""
    seen = split.final.map(lambda rows: replace(rows, y=np.where(rows.status == EVENT, 1.0, 0.0)))
    return replace(split, events=count_events(seen, split.estimand))


def with_fixed_effects(study: Blocks[FittedSurvival], matched_sets: bool) -> Blocks[FittedSurvival]:
    """Return the study with its predicted risks and areas corrected within clusters."""

    def residuals(rows: FittedSurvival) -> FloatArray:
        predicted_area = np.where(rows.t, rows.area1, rows.area0)
        return np.column_stack([rows.residuals(), rows.area - predicted_area])

    def corrected(rows: FittedSurvival, corrections: FloatArray) -> FittedSurvival:
        (risk0, area0), (risk1, area1) = corrections
        return replace(
            rows, mu0=rows.mu0 + risk0, mu1=rows.mu1 + risk1, area0=rows.area0 + area0, area1=rows.area1 + area1
        )

    fixed_effects = FixedEffects.fit(study, residuals, matched_sets)
    return study.combine(fixed_effects.corrections(study), corrected)
