"""The checks of weights and intervals. Each returns a list of the warnings that it finds.

Limits that name no source were set by judgement. benchmarks/effects/real_tables.py gives each warning's rate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import logit

from ..._core.inputs.validation import ARM_NAMES, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Scored, ScoredDesign
from ..._core.warnings import BalanceWarning, CalibrationWarning, OverlapWarning, SmallSampleWarning
from ..estimators.intervals import Estimate
from ..estimators.rare_events import FEW_EVENTS, EventCounts
from .balance import BALANCED, Moments, chance_p_values
from .clusters import rows_per_unit
from .overlap import POOR_OVERLAP_SHARE, ScoreHistogram
from .tables import Diagnostics

#: One row is too heavy if it holds over this share of its arm's weight, and over `_HEAVY_FACTOR` times an equal share.
_HEAVY_SHARE = 0.2
_HEAVY_FACTOR = 20
#: After trimming has removed most of an overlap problem, the warning stays down to this share.
_SHARE_LEFT_BY_TRIMMING = 0.01

#: The customary limit of a standardised mean difference beyond which weighting has failed.
_UNBALANCED = 0.25
#: A difference is beyond chance if chance gives the worst of all covariates one so large this rarely.
_IMBALANCE_P_VALUE = 0.01
#: Only the covariates with the largest differences are tested, so that a wide table stays cheap.
_TESTED_COVARIATES = 30
#: The most covariates, and subgroups, that a message names.
_NAMED_COVARIATES = 5
_NAMED_SUBGROUPS = 12

#: Scores disagree with an observed rate if the gap has this many standard errors, and the odds differ by this factor.
_CALIBRATION_ERRORS = 4.5
_CALIBRATION_ODDS = 1.6
#: A tenth of the rows is not checked if it holds less than this share of the target population.
_RELEVANT_SHARE = 0.03

#: With fewer events in an arm, no interval can be relied on. Five is the customary limit of a chi-square test.
_LEAST_EVENTS = 5
#: The same holds with fewer effective rows or clusters. Five of nearly equal weight pass.
_LEAST_UNITS = 4.5
#: Beyond this skewness of the estimate itself, its correction is no longer reliable.
_MOST_SKEWNESS = 1.0

CHECK_THE_SCORES = "Check that they are out-of-fold probabilities of treatment, from a model without class weights"
_FOR_ANY_SCORES = f"{CHECK_THE_SCORES}; or recalibrate them by balance_scores."
_POPULATIONS = {"ate": "all rows", "att": "treated rows", "atc": "control rows", "ato": "the overlap population"}

#: Returns the names of the covariates that a model leans on most. It is slow, and called only for a warning.
Culprits = Callable[[], Sequence[str]]


@dataclass(frozen=True)
class Remedies:
    """The advice that ends each kind of warning, fitted to a study's call."""

    overlap: str
    balance: str
    calibration: str
    bias: str
    #: Against a standard error that changes with the folds. It is empty where they do not set the weights.
    folds: str


def poor_overlap(
    scarce_share: float, before_trimming: float, estimand: str, culprits: Culprits, remedy: str, widened: bool
) -> list[Warning]:
    """Warn if much of the target population has hardly any counterparts in an arm that it needs.

    `widened` says if the interval has an allowance for extrapolation.
    """
    was_poor = before_trimming > POOR_OVERLAP_SHARE
    if scarce_share <= (_SHARE_LEFT_BY_TRIMMING if was_poor else POOR_OVERLAP_SHARE):
        return []
    message = (
        f"Poor overlap: {scarce_share:.0%} of {_POPULATIONS[estimand]} have hardly any counterparts in the other arm. "
        "The estimate rests on extrapolation, "
    )
    if widened:
        message += "which no data can test, and its interval is widened for that. "
    else:
        message += "and its interval may be too narrow. "
    if names := culprits():
        message += f"The arms are told apart mostly by {format_values(names)}; "
        message += "leave out any that the treatment affects. "
    return [OverlapWarning(message + remedy)]


def outcomes_never_seen(share: float, arm: int) -> list[Warning]:
    """Warn if a large `share` of an arm's weight lies on rows that hardly ever have an outcome."""
    if share <= POOR_OVERLAP_SHARE:
        return []
    message = (
        f"Poor overlap: {share:.0%} of the {ARM_NAMES[arm]} arm's weight lies on rows of a kind that hardly ever has "
        "an outcome. No weights can stand in for them, so the estimate rests on extrapolation. Narrow the population "
        "to the rows whose outcome could be measured."
    )
    return [OverlapWarning(message)]


def failed_recalibration(failed: bool) -> list[Warning]:
    """Warn if the scores were to be recalibrated, and could not be."""
    message = "Poor overlap: no weights balance the predicted outcomes, so the scores were not recalibrated."
    return [OverlapWarning(message)] if failed else []


def heavy_rows(diagnostics: Diagnostics) -> list[Warning]:
    """Warn of each arm in which one row holds much of the weight."""
    sizes = diagnostics.effective_size
    found: list[Warning] = []
    for arm, rows, share in zip(sizes["arm"], sizes["rows"], sizes["largest_share"], strict=True):
        if share > max(_HEAVY_SHARE, _HEAVY_FACTOR / rows):
            found.append(OverlapWarning(f"Poor overlap: one row holds {share:.0%} of the {arm} arm's weight."))
    return found


def _columns_beyond(moments: Moments, limit: float) -> np.ndarray:
    """Return the columns whose standardised difference after weighting exceeds `limit`, the largest first."""
    gaps = np.abs(moments.smd_after)
    beyond = np.flatnonzero(gaps > limit)
    return beyond[np.argsort(-gaps[beyond], kind="stable")]


def _format_imbalances(moments: Moments, columns: np.ndarray) -> str:
    gaps = np.abs(moments.smd_after)
    text = ", ".join(f"{moments.labels[j]!r} ({gaps[j]:.2f})" for j in columns[:_NAMED_COVARIATES])
    unnamed = len(columns) - _NAMED_COVARIATES
    return f"{text} and {unnamed} more" if unnamed > 0 else text


def cannot_balance(moments: Moments) -> list[Warning]:
    """Warn of the covariates that stay unbalanced under weights that were chosen to balance them."""
    columns = _columns_beyond(moments, BALANCED)
    if not columns.size:
        return []
    message = (
        "No weights balance these covariates; their standardised mean differences stay at: "
        f"{_format_imbalances(moments, columns)}. The arms overlap too little in them, or there are too few rows for "
        "so many columns. Narrow the population, choose another estimand, or leave out the columns that are no "
        "confounders."
    )
    return [BalanceWarning(message)]


def poor_balance(study: Blocks[ScoredDesign], estimand: str, moments: Moments, remedy: str) -> list[Warning]:
    """Warn of large differences that weighting has left, unless chance alone explains them.

    With few rows or clusters, chance could give even a large one. It still counts if the covariate plainly differed the
    same way before weighting, for then it is confounding that the weights have failed to remove.
    """
    columns = _columns_beyond(moments, _UNBALANCED)[:_TESTED_COVARIATES]
    if not columns.size:
        return []
    p_values = chance_p_values(study, estimand, moments, columns)
    is_plain_before, is_plain_after = p_values * len(moments.labels) < _IMBALANCE_P_VALUE
    kept_its_sign = np.sign(moments.smd_before[columns]) == np.sign(moments.smd_after[columns])
    columns = columns[is_plain_after | (is_plain_before & kept_its_sign)]
    if not columns.size:
        return []
    message = (
        "Poor balance: after weighting, the arms still differ, in standard deviations, on "
        f"{_format_imbalances(moments, columns)}. IPW and Hajek are biased, and AIPW rests on the outcome model "
        f"alone. {remedy}"
    )
    return [BalanceWarning(message)]


def miscalibrated(study: Blocks[Scored], estimand: str, remedy: str = _FOR_ANY_SCORES) -> list[Warning]:
    """Warn if the scores miss the observed treatment rate, in a tenth of the rows that matters to the estimand."""
    table = study.sum(ScoreHistogram.of).calibration_table()
    score = table["mean_score"].clip(1e-9, 1 - 1e-9)
    rate = table["treated_share"]
    rows = table["rows"]

    units = rows / rows_per_unit(study)
    steadied_rate = (rate * units + 1) / (units + 2)
    variance = np.maximum(score * (1 - score), steadied_rate * (1 - steadied_rate)) / units
    errors = np.abs(rate - score) / np.sqrt(variance)
    logit_gap = np.abs(logit(steadied_rate) - logit(score))

    # A range matters if either its scores or its observed rate put it in the target population.
    tilts = [Scored(t=rows, w=rows, p=p).tilt(estimand) for p in (score, rate)]
    target = rows * np.maximum(*tilts)
    matters = target > _RELEVANT_SHARE * target.sum()
    is_wrong = matters & (errors > _CALIBRATION_ERRORS) & (logit_gap > np.log(_CALIBRATION_ODDS))
    if not is_wrong.any():
        return []
    worst = np.argmax(errors * is_wrong)
    message = (
        f"The scores disagree with the observed treatment rates: where they average {score[worst]:.3f}, "
        f"{rate[worst]:.1%} of {rows[worst]:,} rows are treated. {remedy}"
    )
    return [CalibrationWarning(message)]


def _has_too_few_events(counts: EventCounts, arm: int) -> bool:
    """Say if an arm's events, or with clusters those that have any, are too few for any interval."""
    units = counts.clusters if isinstance(counts.clusters, np.ndarray) else counts.events
    return bool(units[arm] < _LEAST_EVENTS)


def _format_events(counts: EventCounts, arm: int) -> str:
    text = (
        f"Few events: in the {ARM_NAMES[arm]} arm, {counts.events[arm]:,} of {counts.rows[arm]:,} outcomes differ "
        "from the usual value"
    )
    if isinstance(counts.clusters, np.ndarray) and counts.clusters[arm]:
        text += f", in {counts.clusters[arm]} of the clusters"
    return text


def few_events(counts: EventCounts | None, arms: Sequence[int] = (0, 1), steadier: str = "") -> list[Warning]:
    """Warn of each arm that has too few events for an interval, or so few that the folds sway it.

    `steadier` is the advice against the second, and is empty where the folds do not set the weights.
    """
    if counts is None:
        return []
    found: list[Warning] = []
    for arm in arms:
        advice = []
        if _has_too_few_events(counts, arm):
            advice.append("An interval from so few is rough.")
            advice.append("Report the counts, and consider an exact method or a more common outcome.")
        if steadier and counts.events[arm] < FEW_EVENTS:
            advice.append(f"The standard error rests on those rows' weights, which change with the folds. {steadier}")
        if advice:
            found.append(SmallSampleWarning(f"{_format_events(counts, arm)}. {' '.join(advice)}"))
    return found


def rough_interval(estimate: Estimate, can_cap: bool = False) -> list[Warning]:
    """Warn if an interval rests on few clusters, on few rows, or on a few extreme rows.

    `can_cap` says that the outcome has more than two values, so that capping it would help.
    """
    units = estimate.effective_units
    if units < _LEAST_UNITS and estimate.clusters is not None:
        message = (
            f"Few clusters: one arm's weight rests on the equivalent of {units:.1f} of the {estimate.clusters:,} "
            "clusters in groups. The interval is widened for that, but no correction is reliable with so few. "
            "Consider a randomisation test on the clusters."
        )
    elif units < _LEAST_UNITS:
        message = (
            f"Few rows: one arm's weight rests on the equivalent of {units:.1f} rows. The interval is widened for "
            "that, but no correction is reliable with so few."
        )
    elif abs(estimate.skewness) > _MOST_SKEWNESS:
        cause = "extreme values" if can_cap else "events of large weight"
        remedy = "an outcome capped at a bound that was fixed beforehand" if can_cap else "a narrower population"
        message = (
            f"Skewed outcome: the estimate rests on a few {cause}, and has a skewness of {estimate.skewness:.1f}. Its "
            f"interval is lengthened on one side for that, but may still be too short. Consider {remedy}, or a larger "
            "sample in the smaller arm."
        )
    else:
        return []
    return [SmallSampleWarning(message)]


def rough_subgroups(
    labels: Sequence[str], effects: Sequence[Estimate], events: Sequence[EventCounts | None]
) -> list[Warning]:
    """Warn of the subgroups whose intervals are rough, once for each cause."""
    causes = {
        "one arm has very few rows or clusters": [effect.effective_units < _LEAST_UNITS for effect in effects],
        f"one arm has few events (under {_LEAST_EVENTS})": [bool(few_events(counts)) for counts in events],
        "a few extreme outcomes carry the estimate": [abs(effect.skewness) > _MOST_SKEWNESS for effect in effects],
    }
    found: list[Warning] = []
    for cause, applies in causes.items():
        if any(applies):
            names = format_values(list(compress(labels, applies)), _NAMED_SUBGROUPS)
            message = f"In these subgroups {cause}: {names}. Their intervals are rough; merge them."
            found.append(SmallSampleWarning(message))
    return found
