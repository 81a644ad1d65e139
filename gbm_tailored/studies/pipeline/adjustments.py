"""Adjust a study's scores, so that their weights balance the predicted outcomes or the covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..._core.inputs.covariates import Schema
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy
from ...weighting.cross_fitting.fitting import covariates_vary, without_columns
from ...weighting.diagnostics.balance import Moments
from ...weighting.estimators.bounds import Limits, clip_scores
from ...weighting.estimators.recalibration import recalibrate
from ...weighting.estimators.tilt import scores_of
from ...weighting.scores import balance_study
from .fixed_effects import weight_within_clusters, without_cluster_means
from .options import Options

#: Within clusters, balancing is repeated up to 6 times, until the largest standardised difference is under 0.01.
_MOST_PASSES = 6
_BALANCED = 0.01
#: A pass that leaves over 90% of that difference is not worth its change in the scores.
_LEAST_PROGRESS = 0.9


def with_outcomes(rows: FittedStudy, mu: np.ndarray) -> FittedStudy:
    """Return the rows with other predicted outcomes, shape (2, n)."""
    return replace(rows, mu0=mu[0], mu1=mu[1])


def _schema(study: Blocks[FittedStudy]) -> Schema:
    return study.each(lambda rows: rows.X.schema)[0]


def _clip_limits(options: Options) -> Limits:
    return Limits.for_estimand(options.estimand, options.clip or 0.0)


def recalibrated(
    study: Blocks[FittedStudy],
    estimand: str,
    lenient: bool,
    own_outcomes: Blocks[np.ndarray] | None,
    matched_sets: bool,
) -> Blocks[FittedStudy]:
    """Return the study with scores whose weights balance the predicted outcomes.

    Within clusters those are the model's `own_outcomes`, since the corrected ones hold the rows' outcomes.
    """
    if own_outcomes is None:
        return recalibrate(study, estimand, lenient)

    def as_sample_weights(rows: FittedStudy) -> FittedStudy:
        if rows.response_weight is None:
            return rows
        return replace(rows, w=rows.w * rows.response_weight, response_weight=None)

    tilted = recalibrate(study.combine(own_outcomes, with_outcomes), estimand, lenient)
    if not matched_sets:
        # Weighting within clusters undoes some of that balance, so a second pass balances those weights.
        weighted = weight_within_clusters(tilted, estimand).map(as_sample_weights)
        weighted = weighted.combine(without_cluster_means(study, own_outcomes), with_outcomes)
        tilted = recalibrate(weighted, estimand, lenient)
    return study.combine(tilted, lambda rows, new: replace(rows, p=new.p))


def balanced(study: Blocks[FittedStudy], options: Options, ignored: tuple[int, ...]) -> Blocks[FittedStudy]:
    """Return the study with scores whose weights, after any clipping, balance all covariates but the `ignored`."""
    readable = without_columns(study, ignored)
    if not covariates_vary(readable):
        return study
    scores, _ = balance_study(readable, _schema(study), options.estimand, _clip_limits(options))

    def with_scores(rows: FittedStudy, p: np.ndarray) -> FittedStudy:
        if rows.loose_p is None:
            return replace(rows, p=p)
        loosening = logit(rows.loose_p) - logit(rows.p)
        return replace(rows, p=p, loose_p=scores_of(logit(p) + loosening))

    return study.combine(scores, with_scores)


def balanced_within_clusters(
    study: Blocks[FittedStudy], options: Options, ignored: tuple[int, ...]
) -> Blocks[FittedStudy]:
    """Return the study with weights that balance each cluster and, as far as that allows, the covariates.

    Each of the two steps undoes a little of the other, so they take turns. In pairs, the clusters leave no freedom.
    """
    labels = _schema(study).expanded_labels()

    def within_clusters(rows: Blocks[FittedStudy]) -> tuple[Blocks[FittedStudy], float]:
        weighted = weight_within_clusters(clip_scores(rows, _clip_limits(options)), options.estimand)
        return weighted, Moments.of(weighted, options.estimand, labels).largest_smd

    best, imbalance = within_clusters(study)
    for _ in range(_MOST_PASSES):
        if imbalance < _BALANCED:
            break
        attempt, left = within_clusters(balanced(best, options, ignored))
        if left > _LEAST_PROGRESS * imbalance:
            break
        best = attempt
        imbalance = left
    return best
