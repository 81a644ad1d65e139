"""The checks of weights and estimates. Each returns the warnings that it finds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..._core.inputs.validation import ARM_NAMES, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Scored
from ..._core.warnings import (
    BalanceWarning,
    BiasWarning,
    CalibrationWarning,
    LeakageWarning,
    OverlapWarning,
    SmallSampleWarning,
)
from ..estimators.intervals import Estimate
from ..estimators.rare_events import EventCounts
from .balance import Moments
from .clusters import rows_per_unit
from .overlap import POOR_OVERLAP_SHARE, ScoreHistogram
from .tables import Diagnostics

#: One row is too heavy if it holds over a fifth of its arm's weight, and over 20 times an equal share.
_HEAVY_SHARE, _HEAVY_FACTOR = 0.2, 20
#: After trimming has removed most of an overlap problem, the warning stays down to this share.
_SHARE_LEFT_BY_TRIMMING = 0.01
#: The customary limits of a standardised mean difference: for good balance, and for failed weighting.
_BALANCED, _UNBALANCED = 0.1, 0.25
#: A message names five covariates.
_NAMED = 5
#: Scores disagree with the observed rate if the gap has 4.5 standard errors, and the odds differ by a factor of 1.6.
_CALIBRATION_ERRORS, _CALIBRATION_ODDS = 4.5, 1.6
#: A tenth of the rows is not checked if it holds less than this share of the target population.
_RELEVANT_SHARE = 0.03
#: With fewer events, or effective rows or clusters, in an arm, no interval can be relied on.
_LEAST_EVENTS, _LEAST_UNITS = 5, 4.5
#: Beyond this skewness of the estimate itself, its correction is no longer reliable.
_MOST_SKEWNESS = 1.0
#: The trees may move the estimate by 0.3 of its standard errors, plus 2 of the move's own. Trees find only
#: a part of what the terms have missed, so the bias that is left can be several times the move.
_LARGEST_MOVE, _CHANCE_MOVE = 0.3, 2.0
#: The trees' moves can also cancel. So it is enough that they find 12% of the error, where a twentieth of the
#: confounding would be a whole standard error.
_MUCH_FOUND, _MUCH_CONFOUNDING = 0.12, 20
#: The covariates give the outcome away if they leave this share of its variance: always, or while hiding any effect.
_EXACT_FIT, _CLOSE_FIT, _CLOSE_BINARY_FIT, _HIDDEN_EFFECT = 1e-4, 0.01, 0.06, 0.02

#: Returns the names of the covariates that a model leans on most. It is slow, and called only for a warning.
Culprits = Callable[[], Sequence[str]]


@dataclass(frozen=True)
class Remedies:
    """The last sentence of each warning. These defaults suit any call."""

    overlap: str = "Consider a narrower population."
    balance: str = "Try other scores, or a narrower population."
    calibration: str = (
        "Check that they are out-of-fold probabilities of treatment, from a model without class weights; or "
        "recalibrate them by balance_scores."
    )
    bias: str = "Add derived columns that reflect it, such as ratios or logarithms."


def poor_overlap(
    scarce_share: float, before_trimming: float, estimand: str, culprits: Culprits, remedy: str = Remedies.overlap
) -> list[Warning]:
    if before_trimming > POOR_OVERLAP_SHARE:
        is_poor = scarce_share > _SHARE_LEFT_BY_TRIMMING
    else:
        is_poor = scarce_share > POOR_OVERLAP_SHARE
    if not is_poor:
        return []
    who = {"ate": "all rows", "att": "treated rows", "atc": "control rows", "ato": "the overlap population"}[estimand]
    message = (
        f"Poor overlap: {scarce_share:.0%} of {who} have hardly any counterparts in the other arm. The estimate "
        "rests on extrapolation, and its interval may be too narrow. "
    )
    if names := culprits():
        message += (
            f"The arms are told apart mostly by {format_values(names)}; leave out any that the treatment affects. "
        )
    return [OverlapWarning(message + remedy)]


def outcomes_never_seen(share: float, arm: int) -> list[Warning]:
    message = (
        f"Poor overlap: {share:.0%} of the {ARM_NAMES[arm]} arm's weight lies on rows of a kind that hardly ever has "
        "an outcome. No weights can stand in for them, so the estimate rests on extrapolation. Narrow the population "
        "to the rows whose outcome could be measured."
    )
    return [OverlapWarning(message)] if share > POOR_OVERLAP_SHARE else []


def failed_recalibration(failed: bool) -> list[Warning]:
    message = "Poor overlap: no weights balance the predicted outcomes, so the scores were not recalibrated."
    return [OverlapWarning(message)] if failed else []


def heavy_rows(diagnostics: Diagnostics) -> list[Warning]:
    sizes = diagnostics.effective_size
    return [
        OverlapWarning(f"Poor overlap: one row holds {share:.0%} of the {arm} arm's weight.")
        for arm, rows, share in zip(sizes["arm"], sizes["rows"], sizes["largest_share"], strict=True)
        if share > max(_HEAVY_SHARE, _HEAVY_FACTOR / rows)
    ]


def _unbalanced(moments: Moments, limits: np.ndarray | float) -> str:
    """List the covariates whose standardised difference after weighting exceeds its limit, the largest first."""
    gaps = np.nan_to_num(np.abs(moments.smd_after), posinf=np.inf)
    beyond = np.flatnonzero(gaps > limits)
    worst = beyond[np.argsort(-gaps[beyond], kind="stable")]
    more = f" and {len(worst) - _NAMED} more" if len(worst) > _NAMED else ""
    return ", ".join(f"{moments.labels[j]!r} ({gaps[j]:.2f})" for j in worst[:_NAMED]) + more


def cannot_balance(moments: Moments) -> list[Warning]:
    if not (names := _unbalanced(moments, _BALANCED)):
        return []
    message = (
        f"No weights balance these covariates; their standardised mean differences stay at: {names}. The arms overlap "
        "too little in them, or there are too few rows for so many columns. Narrow the population, choose another "
        "estimand, or leave out the columns that are no confounders."
    )
    return [BalanceWarning(message)]


def poor_balance(moments: Moments, rows_per_unit: float, remedy: str = Remedies.balance) -> list[Warning]:
    """Find differences that are large, and beyond what chance gives the worst of so many covariates."""
    chance = np.sqrt(2 * np.log(2 * len(moments.labels))) + 1
    noise = np.nan_to_num(moments.smd_noise, posinf=np.inf) * np.sqrt(rows_per_unit)
    if not (names := _unbalanced(moments, np.maximum(_UNBALANCED, _BALANCED + chance * noise))):
        return []
    message = (
        f"Poor balance: after weighting, the arms still differ, in standard deviations, on {names}. IPW and Hajek are "
        f"biased, and AIPW rests on the outcome model alone. {remedy}"
    )
    return [BalanceWarning(message)]


def miscalibrated(study: Blocks[Scored], estimand: str, remedy: str = Remedies.calibration) -> list[Warning]:
    table = study.sum(ScoreHistogram.of).calibration_table()
    score, rate, rows = table["mean_score"].clip(1e-9, 1 - 1e-9), table["treated_share"], table["rows"]
    units = rows / rows_per_unit(study)
    steadied = (rate * units + 1) / (units + 2)
    errors = np.abs(rate - score) / np.sqrt(np.maximum(score * (1 - score), steadied * (1 - steadied)) / units)
    odds_gap = np.abs(np.log(steadied / (1 - steadied) * (1 - score) / score))
    target = rows * np.maximum(*(Scored(t=rows, w=rows, p=p).tilt(estimand) for p in (score, rate)))
    wrong = (errors > _CALIBRATION_ERRORS) & (odds_gap > np.log(_CALIBRATION_ODDS))
    wrong &= target > _RELEVANT_SHARE * target.sum()
    if not wrong.any():
        return []
    worst = np.argmax(errors * wrong)
    message = (
        f"The scores disagree with the observed treatment rates: where they average {score[worst]:.3f}, "
        f"{rate[worst]:.1%} of {rows[worst]:,} rows are treated. {remedy}"
    )
    return [CalibrationWarning(message)]


def few_events(counts: EventCounts | None, arms: Sequence[int] = (0, 1)) -> list[Warning]:
    if counts is None:
        return []
    found: list[Warning] = []
    for arm in arms:
        clusters = counts.clusters[arm] if isinstance(counts.clusters, np.ndarray) else None
        if (counts.events[arm] if clusters is None else clusters) < _LEAST_EVENTS:
            message = (
                f"Few events: in the {ARM_NAMES[arm]} arm, {counts.events[arm]:,} of {counts.rows[arm]:,} outcomes "
                f"differ from the usual value{f', in {clusters} of the clusters' if clusters else ''}. An interval "
                "from so few is rough. Report the counts, and consider an exact method or a more common outcome."
            )
            found.append(SmallSampleWarning(message))
    return found


def rough_interval(estimate: Estimate) -> list[Warning]:
    """Warn where an interval rests on few clusters, on few rows, or on a few extreme outcomes."""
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
        message = (
            f"Skewed outcome: the estimate rests on a few extreme values, and has a skewness of {estimate.skewness:.1f}"
            ". Its interval is lengthened on one side for that, but may still be too short. Consider an outcome "
            "capped at a bound that was fixed beforehand, or a larger sample in the smaller arm."
        )
    else:
        return []
    return [SmallSampleWarning(message)]


def rough_subgroups(
    labels: Sequence[str], effects: Sequence[Estimate], events: Sequence[EventCounts | None]
) -> list[Warning]:
    faults = {
        "one arm has very few rows or clusters": [effect.effective_units < _LEAST_UNITS for effect in effects],
        f"one arm has few events (under {_LEAST_EVENTS})": [bool(few_events(counts)) for counts in events],
        "a few extreme outcomes carry the estimate": [abs(effect.skewness) > _MOST_SKEWNESS for effect in effects],
    }
    named = {fault: list(compress(labels, found)) for fault, found in faults.items()}
    return [
        SmallSampleWarning(
            f"In these subgroups {fault}: {format_values(names, 12)}. Their intervals are rough; merge them."
        )
        for fault, names in named.items()
        if names
    ]


def remaining_bias(
    move: Estimate, std_error: float, found_by_trees: float, confounding: float, remedy: str = Remedies.bias
) -> list[Warning]:
    """`move` is the change that the outcome trees made to AIPW, and `confounding` that which all adjustment made.

    `found_by_trees` is the share of the term model's held-out error that they removed.
    """
    if abs(move.estimate) - _CHANCE_MOVE * move.std_error > _LARGEST_MOVE * std_error:
        evidence = f"the outcome's trees moved the estimate by {abs(move.estimate) / std_error:.1f} standard errors"
    elif found_by_trees > _MUCH_FOUND and abs(confounding) > _MUCH_CONFOUNDING * std_error:
        evidence = (
            f"adjustment moved the estimate by {abs(confounding) / std_error:,.0f} standard errors, and the outcome's "
            f"trees removed {found_by_trees:.0%} of the error that its regression left"
        )
    else:
        return []
    message = (
        f"Bias may remain: {evidence}, so the confounding has a shape that both models approach only slowly, and the "
        f"interval may be too narrow. {remedy}"
    )
    return [BiasWarning(message)]


def outcome_given_away(unexplained: float, by_treatment: float, binary: bool, culprits: Culprits) -> list[Warning]:
    """The two figures are shares of the outcome's variance: what the model leaves, and what the effect makes.

    A strong baseline measure also fits closely, but it leaves the effect in view.
    """
    is_close = unexplained < (_CLOSE_BINARY_FIT if binary else _CLOSE_FIT)
    hides_effect = by_treatment < _HIDDEN_EFFECT * unexplained
    if not (unexplained + by_treatment < _EXACT_FIT or (is_close and hides_effect)):
        return []
    names = culprits()
    message = (
        f"The covariates nearly determine the outcome: they leave {unexplained:.2g} of its variance"
        f"{f', mostly through {format_values(names)}' if names else ''}. A column that was "
        "measured after the treatment "
        "hides the effect. Name the pre-treatment columns in covariates=."
    )
    return [LeakageWarning(message)]
