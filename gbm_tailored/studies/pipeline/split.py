"""The analysis of one set of folds: fit, adjust the scores, and estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.rows.blocks import Blocks, side_by_side
from ..._core.rows.records import FittedStudy, Scored, Study
from ...plugin.rules.base import BELOW_ONE
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.cross_fitting.backend import FoldModel
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.diagnostics.overlap import scarce_share, widen_to_observed
from ...weighting.estimators import formulas
from ...weighting.estimators.bounds import Limits, clip_scores, trim_rows
from ...weighting.estimators.influence import Linearised, as_estimate
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.means import ArmMean
from ...weighting.estimators.rare_events import EventCounts, count_events
from ...weighting.estimators.recalibration import CannotBalanceError, recalibrate
from .clusters import with_cluster_levels
from .options import Options


@dataclass(frozen=True)
class CrossFit:
    """The study with its out-of-fold predictions, and each fold's models. Known scores have none."""

    study: Blocks[FittedStudy]
    score_models: Sequence[FoldModel]
    outcome_models: Sequence[FoldModel]
    #: The default outcome model's predictions before its trees, shape (2, n).
    smooth_outcomes: Blocks[np.ndarray] | None
    #: Where outcomes are missing, each row's chance of having one.
    response_chances: Blocks[np.ndarray] | None
    #: Where the predictions were given their clusters' levels, the model's own.
    own_outcomes: Blocks[np.ndarray] | None = None


def _gaps(study: Blocks[Study], scores: Blocks[np.ndarray], estimand: str) -> Blocks[np.ndarray]:
    """Return each row's share of the estimand's population, less its share of each arm under bounded weights."""
    limits = Limits.for_stable_weights(study, "ate")

    def weights_of(rows: Study, p: np.ndarray) -> np.ndarray:
        scored = Scored(t=rows.t, w=rows.w, p=limits.clip(p))
        return np.array([scored.target(estimand), *scored.arm_weights(estimand)])

    weights = study.combine(scores, weights_of)
    totals = weights.sum(lambda block: block.sum(axis=1, keepdims=True))
    return weights.map(lambda block: block[0] / totals[0] - block[1:] / totals[1:])


def cross_fit_study(
    fitter: CrossFitter,
    study: Blocks[Study],
    known: Blocks[np.ndarray] | None,
    options: Options,
    outcome_rows: Blocks[Study] | None = None,
) -> CrossFit:
    """`outcome_rows` is the study under other weights, if the outcome model is to learn from some rows only."""

    def checked(p: np.ndarray) -> np.ndarray:
        return options.check_scores(p, "the prediction of propensity_model (see clip=)") if p.size else p

    def with_predictions(rows: Study, predicted: tuple[np.ndarray, np.ndarray]) -> FittedStudy:
        p, (mu0, mu1) = predicted
        return FittedStudy(**rows.parts(), p=p, mu0=mu0, mu1=mu1)

    score_models: Sequence[FoldModel] = ()
    if known is None:
        scores = fitter.scores(study, options.propensity_model)
        score_models, known = scores.models, scores.predictions.map(checked)
    learnt = outcome_rows or study
    # With known scores, no error of the outcome model is a bias.
    gaps = _gaps(learnt, known, options.estimand) if score_models else None
    outcomes = fitter.outcomes(learnt, options.outcome_model, gaps)
    predicted, smooth = outcomes.predictions, outcomes.smooth
    if fitter.within_clusters:
        predicted = with_cluster_levels(learnt, predicted)
        smooth = smooth and with_cluster_levels(learnt, smooth)
    fitted = study.combine(known.combine(predicted, lambda p, mu: (p, mu)), with_predictions)
    chances = None
    if options.response_model is not None:
        chances = fitter.response_chances(study, options.response_model)
        fitted = fitted.combine(chances, lambda rows, chance: replace(rows, response_weight=rows.observed / chance))
    return CrossFit(
        fitted, score_models, outcomes.models, smooth, chances, outcomes.predictions if fitter.within_clusters else None
    )


@dataclass(frozen=True)
class Split:
    """`raw` holds the model's scores, and `final` the scores and weights behind the estimates."""

    estimand: str
    raw: Blocks[FittedStudy]
    final: Blocks[FittedStudy]
    rows_beyond_bound: int
    recalibrated: bool
    scores_are_fitted: bool
    events: EventCounts | None

    def finish(self, statistic: Linearised, method: str) -> Estimate:
        added = None if self.events is None else self.events.added_variance()
        return as_estimate(statistic, self.final, method, self.estimand, added)

    def estimate(self, formula: Callable[[Any, str], Linearised], method: str) -> Estimate:
        return self.finish(formula(self.final, self.estimand), method)

    def mean(self, arm: int, estimand: str | None = None) -> ArmMean:
        """Return an arm's mean outcome in the population of the analysis, or of another `estimand`."""
        added = 0.0 if self.events is None else float(self.events.added_variance()[arm])
        return replace(ArmMean.of(self.final, estimand or self.estimand, arm), added_variance=added)

    def main_estimates(self) -> dict[str, Estimate]:
        found = {"aipw": self.estimate(formulas.aipw_effect, "aipw")}
        for method in ("hajek", "ipw"):
            weighted = formulas.EFFECTS[method](self.final, self.estimand)
            if self.scores_are_fitted:
                found[method] = formulas.allow_for_fitted_scores(weighted, method, found["aipw"])
            else:
                found[method] = self.finish(weighted, method)
        return found

    def kept(self) -> Blocks[FittedStudy]:
        """Return the rows that trimming has left, with their raw scores."""
        return self.raw.combine(self.final, lambda before, after: replace(before, w=after.w))

    def scarce_share(self) -> float:
        """Overlap is judged on the raw scores, whose order owes nothing to a row's own treatment."""
        return scarce_share(self.kept(), self.estimand)


def _recalibrated(
    study: Blocks[FittedStudy], estimand: str, lenient: bool, outcomes: Blocks[np.ndarray] | None
) -> Blocks[FittedStudy]:
    """Balance `outcomes`, if given. The noise of small clusters' levels would bias AIPW, were it in the scores too."""
    if outcomes is None:
        return recalibrate(study, estimand, lenient)
    balanced = recalibrate(
        study.combine(outcomes, lambda rows, mu: replace(rows, mu0=mu[0], mu1=mu[1])), estimand, lenient
    )
    return study.combine(balanced, lambda rows, new: replace(rows, p=new.p, loose_p=new.loose_p))


def analyse_split(raw: Blocks[FittedStudy], options: Options, own_outcomes: Blocks[np.ndarray] | None = None) -> Split:
    """Trim, recalibrate, clip. Trimming comes first, so that the outcome has no say in the population."""
    estimand, final, beyond, recalibrated = options.estimand, raw, 0, options.recalibrate
    is_ours = isinstance(options.propensity_model, BoostedClassifier)
    if options.trim:
        limits = Limits.for_estimand(estimand, options.trim)
        if is_ours:
            limits = widen_to_observed(raw, limits)
        final, beyond = trim_rows(raw, limits, options.trim), limits.count(raw)
    if recalibrated:
        try:
            final = _recalibrated(final, estimand, is_ours, own_outcomes)
        except CannotBalanceError:
            recalibrated = False
    if options.clip:
        limits = Limits.for_estimand(estimand, options.clip)
        final, beyond = clip_scores(final, limits), limits.count(final)
    fitted = recalibrated or options.propensity_model is not None
    return Split(estimand, raw, final, beyond, recalibrated, fitted, count_events(final, estimand))


def average(repeats: Sequence[Blocks[FittedStudy]]) -> Blocks[FittedStudy]:
    """Return the study with the mean of the repeats' scores, predictions and weights."""
    if len(repeats) == 1:
        return repeats[0]

    def mean(blocks: list[FittedStudy]) -> FittedStudy:
        names = [name for name in ("p", "w", "mu0", "mu1", "response_weight") if getattr(blocks[0], name) is not None]
        means = {name: np.mean([getattr(block, name) for block in blocks], axis=0) for name in names}
        loose = np.minimum(np.mean([block.loosened().p for block in blocks], axis=0), BELOW_ONE)
        return replace(blocks[0], **means | {"p": np.minimum(means["p"], BELOW_ONE), "loose_p": loose})

    return side_by_side(repeats).map(mean)
