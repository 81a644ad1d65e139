"""Run every check on a finished analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.rows.records import FittedStudy, Scored
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.cross_fitting.backend import Backend
from ...weighting.cross_fitting.memory import MemoryBackend
from ...weighting.diagnostics import bias, checks
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.checks import Remedies
from ...weighting.diagnostics.clusters import cluster_confounds, rows_per_unit
from ...weighting.diagnostics.overlap import POOR_OVERLAP_SHARE, SCARCE, scarce_share, unobserved_share
from ...weighting.diagnostics.tables import Diagnostics
from ...weighting.estimators.intervals import Estimate
from .fitting_record import Fitting
from .options import Options
from .split import Split


def remaining_bias(fitting: Fitting, split: Split, aipw: Estimate, slopes: dict[int, float]) -> list[Warning]:
    """Compare `aipw`, which has these `slopes` in the arms' means, with its value before the outcome model's trees."""
    smooth = fitting.fits[0].smooth_outcomes
    if smooth is None or fitting.known is not None:  # With the right scores, no error of the outcome model is a bias.
        return []
    remedy = remedies_for(fitting.options, fitting.fitters[0].backend).bias
    return bias.remaining_bias(split.final, smooth, aipw, slopes, remedy)


def confounding_cluster(fitting: Fitting, split: Split, estimand: str, aipw: Estimate) -> list[Warning]:
    is_allowed_for = fitting.fitters[0].within_clusters or fitting.known is not None
    return [] if is_allowed_for else cluster_confounds(split.final, estimand, aipw.std_error)


def outcome_given_away(fitting: Fitting, aipw: Estimate) -> list[Warning]:
    raw = fitting.fits[0].study.combine(fitting.study, lambda fitted, rows: replace(fitted, w=rows.w))
    culprits = partial(fitting.leading_covariates, fitting.fits[0].outcome_models)
    return bias.outcome_given_away(raw, aipw, culprits)


def outcomes_never_seen(fitting: Fitting, split: Split, estimand: str, arms: Sequence[int] = (0, 1)) -> list[Warning]:
    chances, found = fitting.fits[0].response_chances, list[Warning]()
    if chances is None:
        return found

    def responses(rows: FittedStudy, chance: np.ndarray, arm: int) -> Scored:
        assert rows.observed is not None
        weights = replace(rows, response_weight=None).arm_weights(estimand)[arm]
        return Scored(t=rows.observed.astype(np.int64), w=weights, p=chance)

    for arm in arms:
        share = unobserved_share(split.final.combine(chances, partial(responses, arm=arm)))
        found += checks.outcomes_never_seen(share, arm)
    return found


def review(
    fitting: Fitting, splits: Sequence[Split], aipw: Estimate, diagnostics: Diagnostics, moments: Moments
) -> list[Warning]:
    options, first = fitting.options, splits[0]
    estimand, scarce = options.estimand, diagnostics.scarce_share
    before_trimming = scarce_share(first.raw, estimand) if options.trim else scarce
    if options.trim and before_trimming > POOR_OVERLAP_SHARE:
        # What trimming leaves of such rows is mixed with their neighbours, and so looks less scarce than it is.
        scarce = scarce_share(first.kept(), estimand, below=2 * SCARCE, added_rows=0.5)
    culprits = partial(fitting.leading_covariates, fitting.fits[0].score_models)
    remedies = remedies_for(options, fitting.fitters[0].backend)
    unclipped = first.raw if options.clip and not first.recalibrated else first.final
    return [
        *outcome_given_away(fitting, aipw),
        *checks.poor_overlap(scarce, before_trimming, estimand, culprits, remedies.overlap),
        *outcomes_never_seen(fitting, first, estimand),
        *checks.failed_recalibration(options.recalibrate and not all(split.recalibrated for split in splits)),
        *checks.heavy_rows(diagnostics),
        *checks.poor_balance(moments, rows_per_unit(first.final) if aipw.clusters else 1.0, remedies.balance),
        *checks.miscalibrated(unclipped, estimand, remedies.calibration),
        *checks.few_events(first.events),
        *checks.rough_interval(aipw),
        *confounding_cluster(fitting, first, estimand, aipw),
        *remaining_bias(fitting, first, aipw, {0: -1.0, 1: 1.0}),
    ]


def _one_of(choices: dict[str, bool]) -> str:
    *first, last = (words for words, is_open in choices.items() if is_open)
    return f"{', '.join(first)}, or {last}" if first else last


def remedies_for(options: Options, backend: Backend, two_arms: bool = True) -> Remedies:
    """Offer only what the entry point takes, and what the call has not already done."""
    in_memory, is_ours = isinstance(backend, MemoryBackend), isinstance(options.propensity_model, BoostedClassifier)
    trim = "a larger trim" if options.trim else "a trim in place of clip" if options.clip else "a trim"
    population = {
        'estimand="ato"': two_arms and options.estimand != "ato",
        trim: two_arms and options.estimand != "ato",
        "merging arms": not two_arms,
        "a narrower population": True,
    }
    scores = {"the default scores": not is_ours, "recalibrate=True": two_arms and not options.recalibrate}
    balancing = {"scores from balance_scores": in_memory and two_arms}
    check = "Check that they are out-of-fold probabilities of treatment, from a model without class weights. "
    return Remedies(
        overlap=f"Consider {_one_of(population)}.",
        balance=f"Try {_one_of(scores | balancing | population)}.",
        calibration=f"{'' if is_ours else check}Try {_one_of(scores | population)}.",
        bias=f"{Remedies.bias[:-1]}, or compare with another outcome_model." if in_memory else Remedies.bias,
    )
