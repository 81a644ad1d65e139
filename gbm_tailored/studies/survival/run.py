"""The analysis of a time to an event: that of `estimate_effect`, on outcomes that make up for the censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.reading import Reading
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.run import Analysis, conclude, fit_repeats
from ..pipeline.split import CrossFit, Split, analyse_split, cross_fit_scores
from . import checks
from .curves import Curves
from .grid import Grid, GridStudy
from .hazards import ENDINGS
from .outcomes import PredictedRisks, predict_risks, with_fixed_effects, with_observed_events
from .request import SurvivalRequest
from .ties import tie_times


@dataclass(frozen=True)
class SurvivalAnalysis:
    """A finished study of a time to an event."""

    #: The analysis of the risk at the horizon. Its rows are `FittedSurvival`.
    at_horizon: Analysis
    curves: Curves
    tally: checks.Tally


def cross_fit_survival(
    fitter: CrossFitter, study: Blocks[GridStudy], known: Blocks[np.ndarray] | None, grid: Grid, options: Options
) -> tuple[CrossFit, PredictedRisks]:
    """Cross-fit the scores and the hazards on one set of folds."""
    scores = cross_fit_scores(fitter, study, known, options)
    study.each(lambda rows: rows.X.forget())
    risks = predict_risks(fitter, study, scores.predictions, grid)
    own = risks.study.map(lambda rows: np.array([rows.mu0, rows.mu1])) if fitter.within_clusters else None
    return CrossFit(risks.study, scores.models, own_outcomes=own, ignored=fitter.ignored), risks


def analyse_survival_split(fit: CrossFit, options: Options, fitter: CrossFitter) -> Split:
    """Return the analysis of the risk at the horizon, for one set of folds."""
    split = with_observed_events(analyse_split(fit, options))
    if not fitter.within_clusters:
        return split
    final: Blocks[Any] = split.final
    return replace(split, final=with_fixed_effects(final, fitter.matched_sets))


def analyse_survival(reading: Reading, request: SurvivalRequest, options: Options) -> SurvivalAnalysis:
    """Return the analysis of two arms and a censored time."""
    fixed_times = request.fixed_times()
    horizon = fixed_times[-1]
    reading = replace(reading, study=tie_times(reading.study, fixed_times))
    alerts = checks.screen_survival(reading, request, horizon)
    grid = Grid.of(reading.study, fixed_times)
    study = reading.study.store(grid.place, options.seed)

    fit = partial(cross_fit_survival, study=study, known=reading.known, grid=grid, options=options)
    fitters, repeats = fit_repeats(reading, options, fit, score_models=1, other_models=len(ENDINGS))
    fits, risks = zip(*repeats, strict=True)
    splits = [analyse_survival_split(each, options, fitters[0]) for each in fits]
    fitting = Fitting.of(study, reading.known, options, fitters, fits)
    at_horizon = conclude(reading, options, fitting, splits, alerts)

    shown: Blocks[Any] = at_horizon.shown
    tally = shown.sum(partial(checks.Tally.of, horizon=horizon))
    at_horizon.alerts.extend(checks.few_at_risk(tally))
    at_horizon.alerts.extend(checks.extreme_censoring(shown, risks[0].hazards, options.estimand))
    curves = Curves.of(grid.times, grid.is_exact, splits, [each.model for each in risks], fitters[0])
    return SurvivalAnalysis(at_horizon, curves, tally)
