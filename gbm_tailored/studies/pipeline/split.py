"""The analysis of one set of folds: cross-fit the models, adjust the scores, and estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.inputs.covariates import Covariates
from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.records import Design, FittedStudy, Scored, Study
from ..._core.types import Classifier
from ...plugin.rules.base import BELOW_ONE
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter, OutOfFold, covariates_vary, without_columns
from ...weighting.cross_fitting.folds import Folds
from ...weighting.diagnostics.overlap import scarce_rows, scarce_share, widen_to_observed
from ...weighting.estimators import formulas
from ...weighting.estimators.bounds import Limits, clip_scores, trim_rows
from ...weighting.estimators.extrapolation import Stack, with_doubts
from ...weighting.estimators.influence import Linearised, as_estimate
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.means import ArmMean
from ...weighting.estimators.rare_events import EventCounts, count_events
from ...weighting.estimators.recalibration import CannotBalanceError
from ...weighting.estimators.subgroups import SubgroupEffects, estimate_subgroups
from . import adjustments
from .adjustments import with_outcomes
from .fixed_effects import (
    corrected_outcomes,
    for_subgroups,
    weight_within_clusters,
    with_doubt_of_slopes,
)
from .options import Options
from .outcome.cross_fitting import cross_fit_outcomes
from .outcome.model import with_treatment

#: With fewer missing outcomes for a fold to train on, or no covariate, the chance of being observed is each arm's rate.
_LEAST_MISSING = 5


@dataclass(frozen=True)
class CrossFit:
    """The study with its out-of-fold predictions, and each fold's models. Known scores have none."""

    study: Blocks[FittedStudy]
    score_models: Sequence[FoldModel]
    outcome_models: Sequence[FoldModel] = ()
    #: The default outcome model's predictions before its trees, shape (2, n).
    smooth_outcomes: Blocks[np.ndarray] | None = None
    #: Where outcomes are missing, each row's chance of having one.
    response_chances: Blocks[np.ndarray] | None = None
    #: Where the effect is estimated within clusters, the model's predictions before the fixed-effects correction.
    own_outcomes: Blocks[np.ndarray] | None = None
    #: The models that the default outcome model mixes. A result does not keep them.
    stack: Stack | None = None
    #: The columns that the models did not read.
    ignored: tuple[int, ...] = ()

    @property
    def matched_sets(self) -> bool:
        """Whether the effect is estimated within clusters that the models did not see."""
        return self.own_outcomes is not None and bool(self.ignored)

    def out_of_fold(self) -> Blocks[FittedStudy]:
        """Return the study with the models' own predictions. A cluster's level holds its rows' outcomes."""
        if self.own_outcomes is None:
            return self.study
        return self.study.combine(self.own_outcomes, with_outcomes)


def cross_fit_scores(
    fitter: CrossFitter, study: Blocks[Study], known: Blocks[np.ndarray] | None, options: Options
) -> OutOfFold:
    """Return the `known` scores or, without them, the checked out-of-fold scores of the propensity model."""
    if known is not None:
        return OutOfFold((), known)

    def checked(p: np.ndarray) -> np.ndarray:
        return options.check_scores(p, "the prediction of propensity_model (see clip=)") if p.size else p

    assert options.propensity_model is not None
    scores = fitter.scores(study, options.propensity_model)
    return replace(scores, predictions=scores.predictions.map(checked))


def _response_chances(fitter: CrossFitter, study: Blocks[Study], model: Classifier) -> Blocks[np.ndarray]:
    """Return each row's chance of having an outcome, given its covariates and its treatment."""
    schema = replace(fitter.backend.schema, width=fitter.backend.schema.width + 1, names=None)

    def response(rows: Study) -> Design:
        """Return the rows with being observed as their treatment."""
        assert rows.observed is not None
        X = Covariates(with_treatment(rows.X.values, rows.t), schema)
        return Design(X=X, t=rows.observed.astype(np.int64), w=rows.w, groups=rows.groups, offset=rows.offset)

    def missing_by_fold(rows: Design, folds: Folds) -> np.ndarray:
        is_missing = (rows.t == 0) & (rows.w > 0)
        return np.bincount(folds.held_out_in[is_missing], minlength=folds.count)

    responses = study.map(response)
    missing = responses.combine(fitter.folds, missing_by_fold).sum(lambda counts: counts)
    if missing.sum() - missing.max() >= _LEAST_MISSING and covariates_vary(without_columns(study, fitter.ignored)):
        return fitter.silent().classify(responses, model, schema).predictions
    observed = study.sum(lambda rows: rows.with_outcome().arm_totals())
    rates = observed / study.sum(Study.arm_totals)
    return study.map(lambda rows: rates[rows.t])


def _population_gaps(study: Blocks[Study], scores: Blocks[np.ndarray], estimand: str) -> Blocks[np.ndarray]:
    """Return each row's share of the estimand's population, less its share of each arm under bounded weights."""
    limits = Limits.for_stable_weights(study, "ate")

    def weights_of(rows: Study, p: np.ndarray) -> np.ndarray:
        scored = Scored(t=rows.t, w=rows.w, p=limits.clip(p))
        return np.array([scored.target(estimand), *scored.arm_weights(estimand)])

    def gaps(weights: np.ndarray) -> np.ndarray:
        population, *arms = weights / totals
        return population - np.array(arms)

    weights = study.combine(scores, weights_of)
    totals = weights.sum(lambda block: block.sum(axis=1, keepdims=True))
    return weights.map(gaps)


def _with_predictions(
    study: Blocks[Study], scores: Blocks[np.ndarray], outcomes: Blocks[np.ndarray]
) -> Blocks[FittedStudy]:
    def fitted(rows: Study, predicted: list[np.ndarray]) -> FittedStudy:
        p, (mu0, mu1) = predicted
        return FittedStudy(**rows.parts(), p=p, mu0=mu0, mu1=mu1)

    return study.combine(side_by_side([scores, outcomes]), fitted)


def cross_fit_study(
    fitter: CrossFitter,
    study: Blocks[Study],
    known: Blocks[np.ndarray] | None,
    options: Options,
    outcome_rows: Blocks[Study] | None = None,
) -> CrossFit:
    """Cross-fit the scores, the outcomes and, if some outcomes are missing, the chance of having one.

    `outcome_rows` is the study under other weights, if the outcome model is to learn from some rows only.
    """
    scores = cross_fit_scores(fitter, study, known, options)
    learnt = outcome_rows or study
    gaps = None  # Where the design gives the scores, the outcome model need only aim at its own least error.
    if known is None and not fitter.matched_sets:
        gaps = _population_gaps(learnt, scores.predictions, options.estimand)
    outcomes = cross_fit_outcomes(fitter, learnt, options.outcome_model, gaps)

    def corrected(predicted: Blocks[np.ndarray]) -> Blocks[np.ndarray]:
        if not fitter.within_clusters:
            return predicted
        return corrected_outcomes(_with_predictions(learnt, scores.predictions, predicted), fitter)

    fitted = _with_predictions(study, scores.predictions, corrected(outcomes.predictions))
    smooth = outcomes.smooth and corrected(outcomes.smooth)
    own = outcomes.predictions if fitter.within_clusters else None

    chances = None
    if options.response_model is not None:
        chances = _response_chances(fitter, study, options.response_model)
        fitted = fitted.combine(chances, lambda rows, chance: replace(rows, response_weight=rows.observed / chance))
    return CrossFit(fitted, scores.models, outcomes.models, smooth, chances, own, outcomes.stack, fitter.ignored)


@dataclass(frozen=True)
class Split:
    """The analysis of one set of folds."""

    estimand: str
    #: The rows with the models' own scores and predictions.
    raw: Blocks[FittedStudy]
    #: The rows with the scores, weights and predictions behind the estimates.
    final: Blocks[FittedStudy]
    rows_beyond_bound: int
    recalibrated: bool
    scores_are_fitted: bool
    events: EventCounts | None
    #: Whether the final weights balance each cluster.
    within_clusters: bool = False

    def finish(self, statistic: Linearised, method: str) -> Estimate:
        """Return a statistic of the final rows with its standard error."""
        added = None if self.events is None else self.events.added_variance()
        return as_estimate(statistic, self.final, method, self.estimand, added)

    def estimate(self, formula: Callable[[Any, str], Linearised], method: str) -> Estimate:
        """Return the estimate by one of the `formulas`, under the name `method`."""
        return self.finish(formula(self.final, self.estimand), method)

    def mean(self, arm: int, estimand: str | None = None) -> ArmMean:
        """Return an arm's mean outcome in the population of the analysis, or of another `estimand`."""
        mean = ArmMean.of(self.final, estimand or self.estimand, arm)
        if self.events is None:
            return mean
        return replace(mean, added_variance=float(self.events.added_variance()[arm]))

    def main_estimates(self) -> dict[str, Estimate]:
        """Return AIPW, Hajek and IPW, by name."""
        found = {"aipw": self.estimate(formulas.aipw_effect, "aipw")}
        for method in ("hajek", "ipw"):
            weighted = formulas.EFFECTS[method](self.final, self.estimand)
            if self.scores_are_fitted:
                found[method] = formulas.allow_for_fitted_scores(weighted, method, found["aipw"])
            else:
                found[method] = self.finish(weighted, method)
        return found

    def subgroup_effects(self, codes: Blocks[np.ndarray], count: int) -> SubgroupEffects:
        """Return AIPW in each of `count` subgroups. `codes` holds each row's subgroup, as 0, 1, ..."""
        study = for_subgroups(self.final, codes) if self.within_clusters else self.final
        return estimate_subgroups(study, codes, count, self.estimand)

    def kept(self) -> Blocks[FittedStudy]:
        """Return the rows that trimming has left, with their raw scores."""
        return self.raw.combine(self.final, lambda before, after: replace(before, w=after.w))

    def scarce_share(self) -> float:
        """Return the share of the population that lacks counterparts.

        It is judged on the raw scores, whose order owes nothing to a row's own treatment.
        """
        return scarce_share(self.kept(), self.estimand)


def analyse_split(fit: CrossFit, options: Options) -> Split:
    """Trim, recalibrate, balance the covariates, clip, balance any named clusters, and allow for extrapolation.

    Trimming comes first, so that the outcome has no say in the population.
    """
    raw = fit.out_of_fold()
    estimand = options.estimand
    is_ours = isinstance(options.propensity_model, BoostedClassifier)
    within_clusters = fit.own_outcomes is not None
    final = fit.study
    beyond_bound = 0
    if options.trim:
        limits = Limits.for_estimand(estimand, options.trim)
        if is_ours:
            limits = widen_to_observed(raw, limits)
        final = trim_rows(final, limits, options.trim)
        beyond_bound = limits.count(raw)
    scarce = scarce_rows(final, estimand)

    recalibrated = options.recalibrate
    if recalibrated:
        try:
            final = adjustments.recalibrated(final, estimand, is_ours, fit.own_outcomes, fit.matched_sets)
        except CannotBalanceError:
            recalibrated = False

    if options.balance:
        balance = adjustments.balanced_within_clusters if within_clusters else adjustments.balanced
        final = balance(final, options, fit.ignored)
    if options.clip:
        limits = Limits.for_estimand(estimand, options.clip)
        beyond_bound = limits.count(final)
        final = clip_scores(final, limits)
    if within_clusters:
        final = weight_within_clusters(final, estimand)
    if scarce is not None:
        final = with_doubts(final, estimand, scarce, fit.stack)
    if fit.matched_sets:
        final = with_doubt_of_slopes(final, estimand)
    scores_are_fitted = recalibrated or options.balance or options.propensity_model is not None
    events = count_events(final, estimand)
    return Split(estimand, raw, final, beyond_bound, recalibrated, scores_are_fitted, events, within_clusters)


def _mean_of_repeats(repeats: list[FittedStudy]) -> FittedStudy:
    means: dict[str, Any] = {}
    for name in ("w", "mu0", "mu1", "response_weight"):
        if getattr(repeats[0], name) is not None:
            means[name] = np.mean([getattr(rows, name) for rows in repeats], axis=0)
    p = np.mean([rows.p for rows in repeats], axis=0)
    loose_p = np.mean([rows.loosened().p for rows in repeats], axis=0)
    return replace(repeats[0], **means, p=np.minimum(p, BELOW_ONE), loose_p=np.minimum(loose_p, BELOW_ONE))


def average(repeats: Sequence[Blocks[FittedStudy]]) -> Blocks[FittedStudy]:
    """Return the study with the mean of the repeats' scores, predictions and weights."""
    if len(repeats) == 1:
        return repeats[0]
    return side_by_side(repeats).map(_mean_of_repeats)
