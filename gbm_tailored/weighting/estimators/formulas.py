"""The estimators, each as a sum of ratios of sums over rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import PredictedOutcomes, ScoredOutcomes
from ..._core.rows.sums import Sums
from .influence import Linearised, as_estimate
from .intervals import Estimate
from .rare_events import outcome_range


@dataclass(frozen=True)
class Ratio(Sums):
    """Each row's part of a numerator and a denominator, or their totals."""

    top: Any
    bottom: Any

    def total(self) -> Ratio:
        return Ratio(self.top.sum(), self.bottom.sum())


def _ratio_of_sums(study: Blocks[Any], terms: Callable[[Any], Ratio]) -> Linearised:
    with np.errstate(over="ignore", invalid="ignore"):
        total = study.sum(lambda rows: terms(rows).total())
    value = total.top / total.bottom

    def influence(rows: Any) -> np.ndarray:
        parts = terms(rows)
        return (parts.top - value * parts.bottom) / total.bottom

    return Linearised(value, influence)


def difference(control: Linearised, treated: Linearised) -> Linearised:
    return Linearised(treated.value - control.value, lambda rows: treated.influence(rows) - control.influence(rows))


def ipw_effect(study: Blocks[ScoredOutcomes], estimand: str) -> Linearised:
    def terms(rows: ScoredOutcomes) -> Ratio:
        control, treated = rows.arm_weights(estimand)
        return Ratio((treated - control) * rows.y, rows.target(estimand))

    return _ratio_of_sums(study, terms)


def hajek_effect(study: Blocks[ScoredOutcomes], estimand: str) -> Linearised:
    def mean(arm: int) -> Linearised:
        def terms(rows: ScoredOutcomes) -> Ratio:
            weights = rows.arm_weights(estimand)[arm]
            return Ratio(weights * rows.y, weights)

        return _ratio_of_sums(study, terms)

    return difference(mean(0), mean(1))


def _correction(rows: PredictedOutcomes, estimand: str) -> np.ndarray:
    control, treated = rows.arm_weights(estimand)
    return (treated - control) * rows.residuals()


def aipw_terms(rows: PredictedOutcomes, estimand: str) -> Ratio:
    target = rows.target(estimand)
    return Ratio(target * (rows.mu1 - rows.mu0) + _correction(rows, estimand), target)


def aipw_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    return _ratio_of_sums(study, lambda rows: aipw_terms(rows, estimand))


def sample_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    """AIPW, for the effect in these very rows: how the effect varies between them is then no source of error."""
    total = study.sum(lambda rows: rows.target(estimand).sum())
    return replace(aipw_effect(study, estimand), influence=lambda rows: _correction(rows, estimand) / total)


def unweighted(study: Blocks[ScoredOutcomes]) -> Blocks[ScoredOutcomes]:
    """Return the study in which Hajek is the plain difference of the arms' observed means."""

    def change(rows: ScoredOutcomes) -> ScoredOutcomes:
        observed = None if rows.response_weight is None else rows.response_weight > 0
        return replace(rows, p=np.full(len(rows.t), 0.5), loose_p=None, response_weight=observed)

    return study.map(change)


EFFECTS: dict[str, Callable[[Any, str], Linearised]] = {"aipw": aipw_effect, "hajek": hajek_effect, "ipw": ipw_effect}


def estimate(sample: Blocks[ScoredOutcomes], method: str, estimand: str) -> Estimate:
    """Compute one estimator, with a standard error that takes the scores as known."""
    return as_estimate(EFFECTS[method](sample, estimand), sample, method, estimand)


def allow_for_fitted_scores(weighted: Linearised, method: str, efficient: Estimate) -> Estimate:
    """Return IPW or Hajek with a standard error for scores that were fitted to these rows.

    Fitting removes much of the variance that known scores would leave. AIPW is efficient, so the gap between it and
    another estimator is uncorrelated with it (Hausman, 1978), and the gap's square estimates the variance to add.
    """
    std_error = float(np.hypot(efficient.std_error, weighted.value - efficient.estimate))
    return replace(efficient, estimate=float(weighted.value), std_error=std_error, method=method)


#: Predictions start at least this share of the range away from its ends, so that their logits are finite.
_EDGE = 1e-4
#: A shift of 40 logits takes any prediction to an end of the range.
_LARGEST_SHIFT = 40.0


def tmle_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
    low, high = outcome_range(study)
    span = (high - low) or 1.0

    def shifted(predicted: np.ndarray, shift: float) -> np.ndarray:
        return low + (high - low) * expit(logit(np.clip((predicted - low) / span, _EDGE, 1 - _EDGE)) + shift)

    def weighted_residual(shift: float, arm: int) -> float:
        def total(rows: PredictedOutcomes) -> float:
            return rows.arm_weights(estimand)[arm] @ (rows.y - shifted((rows.mu0, rows.mu1)[arm], shift))

        return study.sum(total)

    def solve(arm: int) -> float:
        gap = partial(weighted_residual, arm=arm)
        if gap(-_LARGEST_SHIFT) <= 0:  # The arm's outcomes all have the lowest value.
            return -_LARGEST_SHIFT
        return _LARGEST_SHIFT if gap(_LARGEST_SHIFT) >= 0 else brentq(gap, -_LARGEST_SHIFT, _LARGEST_SHIFT, xtol=1e-10)

    shift0, shift1 = solve(0), solve(1)

    def update(rows: PredictedOutcomes) -> PredictedOutcomes:
        return replace(rows, mu0=shifted(rows.mu0, shift0), mu1=shifted(rows.mu1, shift1))

    effect = aipw_effect(study.map(update), estimand)
    return replace(effect, influence=lambda rows: effect.influence(update(rows)))
