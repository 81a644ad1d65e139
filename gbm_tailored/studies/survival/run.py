"""The analysis of a time to an event: that of `estimate_effect`, on outcomes that make up for the censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.runtime import progress_bar
from ...weighting.cross_fitting.dealing import cross_fitters
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.cross_fitting.reading import Reading
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.tables import tabulate
from ...weighting.estimators.intervals import METHODS, pool
from ..pipeline.fitting_record import Fitting
from ..pipeline.options import Options
from ..pipeline.review import review
from ..pipeline.run import Analysis
from ..pipeline.split import CrossFit, analyse_split, average
from . import checks
from .curves import Curves
from .grid import Grid, GridStudy
from .hazards import ENDINGS
from .outcomes import PredictedRisks, predict_risks, with_cluster_levels, with_observed_events
from .request import SurvivalRequest


@dataclass(frozen=True)
class SurvivalAnalysis:
    """`at_horizon` is the analysis of the risk at the horizon. Its rows are `FittedSurvival`."""

    at_horizon: Analysis
    curves: Curves
    tally: checks.Tally


def _cross_fit(
    fitter: CrossFitter, study: Blocks[GridStudy], known: Blocks[np.ndarray] | None, grid: Grid, options: Options
) -> tuple[CrossFit, PredictedRisks]:
    def checked(p: np.ndarray) -> np.ndarray:
        return options.check_scores(p, "the prediction of propensity_model (see clip=)") if p.size else p

    score_models: Any = ()
    if known is None:
        scores = fitter.scores(study, options.propensity_model)
        score_models, known = scores.models, scores.predictions.map(checked)
        study.each(lambda rows: rows.X.forget())
    risks = predict_risks(fitter, study, known, grid)
    return CrossFit(risks.study, score_models, (), None, None), risks


def analyse_survival(reading: Reading, request: SurvivalRequest, options: Options) -> SurvivalAnalysis:
    """Cross-fit the scores and the hazards, estimate, diagnose and check."""
    fixed, estimand = request.fixed_times(), options.estimand
    alerts = checks.screen_survival(reading, request, fixed[-1])
    grid = Grid.of(reading.study, fixed)
    study, fitters = reading.study.store(grid.place, options.seed), cross_fitters(reading, options)
    count = sum(fitter.count for fitter in fitters) * (len(ENDINGS) + (reading.known is None))
    with progress_bar(count, options.progress) as bar:
        ticking = [replace(fitter, tick=bar.update) for fitter in fitters]
        fits, risks = zip(*(_cross_fit(each, study, reading.known, grid, options) for each in ticking), strict=True)
    fitting = Fitting(study, reading.known, replace(options, folds=None), fitters, fits)

    splits = [with_observed_events(analyse_split(fit.study, options)) for fit in fits]
    if within_clusters := fitters[0].within_clusters:
        splits = [replace(split, final=with_cluster_levels(split.final)) for split in splits]  # type: ignore[arg-type]
    by_split = [split.main_estimates() for split in splits]
    estimates = {method: pool([found[method] for found in by_split]) for method in METHODS}
    shown: Blocks[Any] = average([split.final for split in splits])
    moments = Moments.of(shown, estimand, reading.backend.schema.expanded_labels())
    diagnostics = tabulate(shown, estimand, moments, float(np.mean([split.scarce_share() for split in splits])))

    tally = shown.sum(partial(checks.Tally.of, horizon=fixed[-1]))
    alerts += review(fitting, splits, estimates["aipw"], diagnostics, moments)
    alerts += checks.few_at_risk(tally) + checks.extreme_censoring(shown, risks[0].hazards, estimand)
    at_horizon = Analysis(reading, options, fitting, splits, shown, estimates, diagnostics, alerts)
    curves = Curves.of(grid.times, grid.is_exact, splits, [each.model for each in risks], within_clusters)
    return SurvivalAnalysis(at_horizon, curves, tally)
