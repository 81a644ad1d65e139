"""Run every check on a finished analysis, with advice that fits the call. All entry points share this one review."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.rows.records import FittedStudy, Scored
from ...weighting.classifiers.boosted import BoostedClassifier
from ...weighting.cross_fitting.memory import MemoryBackend
from ...weighting.diagnostics import bias, checks
from ...weighting.diagnostics.balance import Moments
from ...weighting.diagnostics.checks import Remedies
from ...weighting.diagnostics.clusters import cluster_confounds
from ...weighting.diagnostics.overlap import POOR_OVERLAP_SHARE, SCARCE, scarce_share, unobserved_share
from ...weighting.diagnostics.tables import Diagnostics
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.rare_events import has_two_values
from .fitting_record import Fitting
from .split import Split, average

BOTH_ARMS = (0, 1)
#: With a dozen events in 1,000 rows, this many repeats keep the standard error within a factor of 1.25 over seeds.
_STEADY_REPEATS = 5


def _any_of(choices: Sequence[str]) -> str:
    *first, last = choices
    return f"{', '.join(first)}, or {last}" if first else last


def _other_populations(fitting: Fitting, two_arms: bool) -> list[str]:
    """Return the ways in which the call could turn to a population with better overlap."""
    options = fitting.options
    if not two_arms:
        return ["merging arms", "a narrower population"]
    if options.estimand == "ato":
        return ["a narrower population"]
    trim = "a trim"
    if options.trim:
        trim = "a larger trim"
    elif options.clip:
        trim = "a trim in place of clip"
    return ['estimand="ato"', trim, "a narrower population"]


def _remedies(fitting: Fitting, two_arms: bool) -> Remedies:
    """Return advice that offers only what the entry point takes, and what the call has not already done."""
    options = fitting.options
    populations = _other_populations(fitting, two_arms)
    overlap = f"Consider {_any_of(populations)}."
    balance = overlap if options.balance else "Try balance=True, which makes the weights balance every covariate."
    if fitting.fitters[0].matched_sets:
        balance = "Within matched sets even balance=True can do little, so report AIPW, which adjusts by regression."

    scores = ["recalibrate=True"] if two_arms and not options.recalibrate else []
    if isinstance(options.propensity_model, BoostedClassifier):
        calibration = f"Try {_any_of([*scores, *populations])}."
    else:
        calibration = f"{checks.CHECK_THE_SCORES}. Try {_any_of(['the default scores', *scores, *populations])}."

    outcome = "Add derived columns that reflect it, such as ratios or logarithms"
    if isinstance(fitting.fitters[0].backend, MemoryBackend):
        outcome += ", or compare with another outcome_model"

    folds = ""
    if fitting.known is None and options.repeats < _STEADY_REPEATS:
        folds = f"Pass repeats={_STEADY_REPEATS}, with folds as a number, to average over several splits."
    return Remedies(overlap=overlap, balance=balance, calibration=calibration, bias=f"{outcome}.", folds=folds)


def outcome_given_away(fitting: Fitting, aipw: Estimate) -> list[Warning]:
    """Warn if the covariates nearly determine the outcome, among the rows that the outcome model learnt from."""
    fit = fitting.fits[0]
    learnt = fit.out_of_fold().combine(fitting.study, lambda fitted, rows: replace(fitted, w=rows.w))
    return bias.outcome_given_away(learnt, aipw, partial(fitting.leading_covariates, fit.outcome_models))


def _poor_overlap(fitting: Fitting, split: Split, diagnostics: Diagnostics, remedy: str) -> list[Warning]:
    share = before_trimming = diagnostics.scarce_share
    if fitting.options.trim:
        before_trimming = scarce_share(split.raw, split.estimand)
        if before_trimming > POOR_OVERLAP_SHARE:
            # What trimming leaves of such rows is mixed with their neighbours, and so looks less scarce than it is.
            share = scarce_share(split.kept(), split.estimand, below=2 * SCARCE, added_rows=0.5)
    culprits = partial(fitting.leading_covariates, fitting.fits[0].score_models)
    widened = diagnostics.scarce_share > POOR_OVERLAP_SHARE
    return checks.poor_overlap(share, before_trimming, split.estimand, culprits, remedy, widened)


def _outcomes_never_seen(fitting: Fitting, split: Split, estimand: str, arms: Sequence[int]) -> list[Warning]:
    chances = fitting.fits[0].response_chances
    if chances is None:
        return []

    def responses(rows: FittedStudy, chance: np.ndarray, arm: int) -> Scored:
        """Return the arm's weighted rows, with having an outcome as their treatment."""
        assert rows.observed is not None
        weights = replace(rows, response_weight=None).arm_weights(estimand)[arm]
        return Scored(t=rows.observed.astype(np.int64), w=weights, p=chance)

    found = []
    for arm in arms:
        share = unobserved_share(split.final.combine(chances, partial(responses, arm=arm)))
        found += checks.outcomes_never_seen(share, arm)
    return found


def _rough_interval(split: Split, aipw: Estimate) -> list[Warning]:
    if not checks.rough_interval(aipw):  # Most studies are spared the passes below.
        return []
    is_risk = any(split.final.each(lambda rows: rows.status is not None))
    return checks.rough_interval(aipw, can_cap=not is_risk and not has_two_values(split.final))


def _remaining_bias(fitting: Fitting, split: Split, aipw: Estimate, arms: Sequence[int], remedy: str) -> list[Warning]:
    if fitting.known is not None:  # With the right scores, no error of the outcome model is a bias.
        return []
    found = []
    if not fitting.fitters[0].within_clusters:
        found += cluster_confounds(split.final, split.estimand, aipw.std_error)
    smooth = fitting.fits[0].smooth_outcomes
    if smooth is not None:
        slopes = {arm: 1.0 if arm else -1.0 for arm in arms}
        found += bias.remaining_bias(split.final, smooth, aipw, slopes, remedy)
    return found


def review(
    fitting: Fitting,
    splits: Sequence[Split],
    aipw: Estimate,
    diagnostics: Diagnostics,
    moments: Moments,
    arms: Sequence[int] = BOTH_ARMS,
) -> list[Warning]:
    """Return the warnings about an analysis, whose `diagnostics` and `moments` are those of its repeats' average.

    `aipw` is the difference of both arms' means or, with ``arms=(1,)``, the mean of one arm among many.
    """
    options = fitting.options
    first = splits[0]
    two_arms = len(arms) == 2
    remedies = _remedies(fitting, two_arms)
    shown = average([split.final for split in splits])
    unclipped = first.raw if options.clip and not first.recalibrated else first.final

    found = outcome_given_away(fitting, aipw) if two_arms else []
    found += _poor_overlap(fitting, first, diagnostics, remedies.overlap)
    found += _outcomes_never_seen(fitting, first, aipw.estimand, arms)
    found += checks.failed_recalibration(options.recalibrate and not all(split.recalibrated for split in splits))
    found += checks.heavy_rows(diagnostics)
    found += checks.poor_balance(shown, options.estimand, moments, remedies.balance)
    found += checks.miscalibrated(unclipped, options.estimand, remedies.calibration)
    found += checks.few_events(first.events, arms, remedies.folds)
    found += _rough_interval(first, aipw)
    found += _remaining_bias(fitting, first, aipw, arms, remedies.bias)
    return found
