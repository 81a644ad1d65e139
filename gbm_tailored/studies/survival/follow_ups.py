"""What the shared follow-ups must know about censored rows, for the risk and for the restricted mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.types import FloatArray, IntArray, Label
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import contrast
from ...weighting.estimators.rare_events import count_events
from ...weighting.estimators.sensitivity import BiasTerms
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.split import CrossFit, Split
from ..results.follow_ups import FollowUps
from . import checks
from .grid import Grid
from .kaplan_meier import KaplanMeier
from .outcomes import FittedSurvival, UnadjustedRisks, outcome_fields, with_fixed_effects, with_observed_events
from .request import EVENT
from .run import cross_fit_survival


class InArms(NamedTuple):
    """One measure in each arm, and the treated arm's less the control arm's."""

    control: Estimate
    treated: Estimate
    difference: Estimate


def estimate_in_arms(splits: Sequence[Split], measure: str, highest: float) -> InArms:
    """Return both arms' means of the outcome in `splits`, held between 0 and `highest`, and their difference."""
    repeats = [(split.mean(0), split.mean(1)) for split in splits]
    values = np.mean([np.r_[control.value, treated.value] for control, treated in repeats], axis=0)
    values = values.clip(0, highest)

    def combined(name: str, slopes: tuple[float, float]) -> Estimate:
        pooled = pool([contrast(means, slopes, f"{measure}_{name}", splits[0].estimand) for means in repeats])
        return replace(pooled, estimate=float(values @ slopes))

    return InArms(combined("control", (1, 0)), combined("treated", (0, 1)), combined("difference", (-1, 1)))


def restricted_mean_split(split: Split, horizon: float) -> Split:
    """Return the split whose outcome is the time free of the event, up to the horizon."""

    def time_free(rows: Any) -> FittedSurvival:
        return replace(rows, y=horizon - rows.area, mu0=horizon - rows.area0, mu1=horizon - rows.area1)

    def time_seen_lost(rows: Any) -> FittedSurvival:
        return replace(rows, y=(horizon - rows.time) * (rows.status == EVENT))

    events = count_events(split.final.map(time_seen_lost), split.estimand)
    return replace(split, raw=split.raw.map(time_free), final=split.final.map(time_free), events=events)


def unadjusted_split(split: Split, model: UnadjustedRisks) -> Split:
    """Return the split on which AIPW is the Kaplan-Meier estimate of all its rows, trimmed or not."""
    treated_share = model.estimate.treated_share

    def unadjusted(rows: Any, fields: dict[str, FloatArray]) -> FittedSurvival:
        return replace(rows, **fields, p=np.full(len(rows.t), treated_share), loose_p=None)

    raw: Blocks[Any] = split.raw
    study = raw.combine(raw.store(outcome_fields, model), unadjusted)
    return with_observed_events(replace(split, estimand="ate", raw=study, final=study))


def _cross_fit_again(
    fitter: CrossFitter, study: Blocks[Any], known: Blocks[FloatArray] | None, options: Options, grid: Grid
) -> CrossFit:
    """Cross-fit the scores and the hazards for a benchmark, with any clusters' levels in the predictions."""
    fit, risks = cross_fit_survival(fitter, study, known, grid, options)
    if not fitter.within_clusters:
        return fit
    return replace(fit, study=with_fixed_effects(risks.study, fitter.matched_sets))


class _RiskTerms(BiasTerms):
    """A confounder explains a share of the event's own variance. The noise that censoring adds is no part of that."""

    def squared_residuals(self, rows: Any) -> FloatArray:
        # The outcome is unbiased for the event's indicator, and so for the indicator's square.
        return rows.residuals() ** 2 + rows.y - rows.y**2


class _RestrictedMeanTerms(BiasTerms):
    """The same for the time free of the event."""

    def squared_residuals(self, rows: Any) -> FloatArray:
        if rows.squared_area is None:
            raise ValueError(
                'measure="restricted_mean" needs a figure that the release which pickled this result did not keep; '
                "run estimate_survival again"
            )
        return rows.residuals() ** 2 + rows.squared_area - rows.area**2


@dataclass(frozen=True)
class RiskFollowUps(FollowUps):
    """Rows whose outcome is the event by the horizon, which is the last of the grid's `times`."""

    times: FloatArray

    measure: ClassVar[str | None] = "risk"
    _BIAS_TERMS: ClassVar[type[BiasTerms]] = _RiskTerms

    def kaplan_meier(self) -> KaplanMeier:
        """Return the unadjusted estimate, before any trimming."""
        return KaplanMeier.of(self.splits[0].raw, self.times)  # type: ignore[arg-type]

    def subgroup_warnings(self, labels: list[Label], codes: Blocks[IntArray]) -> list[Warning]:
        return checks.thin_subgroups(self.splits[0].final, self.times[-1], labels, codes)

    def refit_without(self, fitting: Fitting, columns: list[int]) -> Split:
        grid = replace(Grid.of(fitting.study, self.times), times=self.times)
        cross_fit = partial(_cross_fit_again, grid=grid)
        return with_observed_events(fitting.refit_without(columns, self.splits[0].final, cross_fit))

    def for_restricted_mean(self) -> RestrictedMeanFollowUps:
        """Return the same rows with the time free of the event as their outcome."""
        splits = [restricted_mean_split(split, self.times[-1]) for split in self.splits]
        return RestrictedMeanFollowUps(splits, self.schema, self.index, self.columns, self.times)


@dataclass(frozen=True)
class RestrictedMeanFollowUps(RiskFollowUps):
    """Rows whose outcome is the time free of the event, up to the horizon."""

    measure: ClassVar[str | None] = "restricted_mean"
    _BIAS_TERMS: ClassVar[type[BiasTerms]] = _RestrictedMeanTerms

    def refit_without(self, fitting: Fitting, columns: list[int]) -> Split:
        return restricted_mean_split(super().refit_without(fitting, columns), self.times[-1])
