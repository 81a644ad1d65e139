"""The estimators of an average effect: IPW, Hajek, AIPW and TMLE.

Each is a sum of ratios of sums over rows, so its influence function follows from that of one ratio.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import PredictedOutcomes, ScoredOutcomes
from .influence import Linearised, as_estimate
from .intervals import Estimate
from .rare_events import outcome_range

Rows = TypeVar("Rows", bound=ScoredOutcomes)

#: TMLE's predictions start at least this share of the outcome's range from its ends, so that their logits are finite.
_TMLE_EDGE = 1e-4
#: A shift of this many logits takes any such prediction to an end of the range.
_LARGEST_TMLE_SHIFT = 40.0


@dataclass(frozen=True)
class Ratio:
    """Each row's part of a numerator and of a denominator."""

    top: np.ndarray
    bottom: np.ndarray


def _ratio_of_sums(study: Blocks[Rows], terms: Callable[[Rows], Ratio]) -> Linearised:
    def totals(rows: Rows) -> np.ndarray:
        parts = terms(rows)
        return np.array([parts.top.sum(), parts.bottom.sum()])

    with np.errstate(over="ignore", invalid="ignore"):
        top, bottom = study.sum(totals)
    value = top / bottom

    def influence(rows: Rows) -> np.ndarray:
        parts = terms(rows)
        return (parts.top - value * parts.bottom) / bottom

    return Linearised(value, influence)


def ipw_effect(study: Blocks[ScoredOutcomes], estimand: str) -> Linearised:
    """Return the difference of the arms' weighted sums of outcomes, over the size of the population."""

    def terms(rows: ScoredOutcomes) -> Ratio:
        control, treated = rows.arm_weights(estimand)
        return Ratio((treated - control) * rows.y, rows.target(estimand))

    return _ratio_of_sums(study, terms)


def _weighted_mean(study: Blocks[ScoredOutcomes], estimand: str, arm: int) -> Linearised:
    def terms(rows: ScoredOutcomes) -> Ratio:
        weights = rows.arm_weights(estimand)[arm]
        return Ratio(weights * rows.y, weights)

    return _ratio_of_sums(study, terms)


def hajek_effect(study: Blocks[ScoredOutcomes], estimand: str) -> Linearised:
    """Return the difference of the arms' weighted mean outcomes."""
    control = _weighted_mean(study, estimand, 0)
    treated = _weighted_mean(study, estimand, 1)

    def influence(rows: ScoredOutcomes) -> np.ndarray:
        return treated.influence(rows) - control.influence(rows)

    return Linearised(treated.value - control.value, influence)


def _weighted_residuals(rows: PredictedOutcomes, estimand: str) -> np.ndarray:
    control, treated = rows.arm_weights(estimand)
    return (treated - control) * rows.residuals()


def aipw_terms(rows: PredictedOutcomes, estimand: str) -> Ratio:
    """Return each row's part of AIPW: its predicted effect and weighted residual, over its share of the population."""
    target = rows.target(estimand)
    predicted = target * (rows.mu1 - rows.mu0)
    return Ratio(predicted + _weighted_residuals(rows, estimand), target)


def aipw_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    """Return the mean predicted effect, corrected by IPW of the residuals."""
    return _ratio_of_sums(study, lambda rows: aipw_terms(rows, estimand))


def sample_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    """Return AIPW for the effect in these very rows, so that how the effect varies between them is no error."""
    total = study.sum(lambda rows: rows.target(estimand).sum())

    def influence(rows: PredictedOutcomes) -> np.ndarray:
        return _weighted_residuals(rows, estimand) / total

    return replace(aipw_effect(study, estimand), influence=influence)


def _shifted(predicted: np.ndarray, shift: float, low: float, high: float) -> np.ndarray:
    """Return predictions moved by `shift` logits within the range from `low` to `high`."""
    span = high - low
    share = (predicted - low) / (span or 1.0)
    share = share.clip(_TMLE_EDGE, 1 - _TMLE_EDGE)
    return low + span * expit(logit(share) + shift)


def _tmle_shift(study: Blocks[PredictedOutcomes], estimand: str, arm: int, low: float, high: float) -> float:
    """Return the shift of an arm's predictions at which its weighted residuals add up to 0."""

    def residual_sum(shift: float) -> float:
        def of_block(rows: PredictedOutcomes) -> float:
            predicted = _shifted(rows.mu1 if arm else rows.mu0, shift, low, high)
            return rows.arm_weights(estimand)[arm] @ (rows.y - predicted)

        return study.sum(of_block)

    if residual_sum(-_LARGEST_TMLE_SHIFT) <= 0:  # The arm's outcomes all have the lowest value.
        return -_LARGEST_TMLE_SHIFT
    if residual_sum(_LARGEST_TMLE_SHIFT) >= 0:
        return _LARGEST_TMLE_SHIFT
    return brentq(residual_sum, -_LARGEST_TMLE_SHIFT, _LARGEST_TMLE_SHIFT, xtol=1e-10)


def tmle_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    """Return TMLE: the predictions are shifted, within the outcome's range, until AIPW has nothing to add."""
    low, high = outcome_range(study)
    control_shift = _tmle_shift(study, estimand, 0, low, high)
    treated_shift = _tmle_shift(study, estimand, 1, low, high)

    def updated(rows: PredictedOutcomes) -> PredictedOutcomes:
        mu0 = _shifted(rows.mu0, control_shift, low, high)
        mu1 = _shifted(rows.mu1, treated_shift, low, high)
        return replace(rows, mu0=mu0, mu1=mu1)

    effect = aipw_effect(study.map(updated), estimand)
    return replace(effect, influence=lambda rows: effect.influence(updated(rows)))


EFFECTS: dict[str, Callable[[Blocks[Any], str], Linearised]] = {
    "aipw": aipw_effect,
    "hajek": hajek_effect,
    "ipw": ipw_effect,
}


def estimate(sample: Blocks[ScoredOutcomes], method: str, estimand: str) -> Estimate:
    """Return one of the `EFFECTS`, with a standard error that takes the scores as known."""
    return as_estimate(EFFECTS[method](sample, estimand), sample, method, estimand)


def unweighted(study: Blocks[ScoredOutcomes]) -> Blocks[ScoredOutcomes]:
    """Return the study in which Hajek is the plain difference of the arms' observed means."""

    def with_equal_scores(rows: ScoredOutcomes) -> ScoredOutcomes:
        observed = None if rows.response_weight is None else rows.response_weight > 0
        return replace(rows, p=np.full(len(rows.t), 0.5), loose_p=None, response_weight=observed)

    return study.map(with_equal_scores)


def allow_for_fitted_scores(weighted: Linearised, method: str, efficient: Estimate) -> Estimate:
    """Return IPW or Hajek with a standard error for scores that were fitted to these rows.

    Fitting removes much of the variance that known scores would leave. AIPW is efficient, so the gap between it and
    another estimator is uncorrelated with it (Hausman, 1978), and the gap's square estimates the variance to add.
    """
    gap = weighted.value - efficient.estimate
    std_error = float(np.hypot(efficient.std_error, gap))
    return replace(efficient, estimate=float(weighted.value), std_error=std_error, method=method)
