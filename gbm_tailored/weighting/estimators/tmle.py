"""Targeted maximum likelihood: shift the predictions, within the outcome's range, until AIPW has nothing to add."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import PredictedOutcomes
from .formulas import aipw_effect
from .influence import Linearised
from .rare_events import outcome_range

#: Predictions start at least this share of the range away from its ends, so that their logits are finite.
_EDGE = 1e-4
#: A shift of 40 logits takes any prediction to an end of the range.
_LARGEST_SHIFT = 40.0


def targeted_effect(study: Blocks[PredictedOutcomes], estimand: str) -> Linearised:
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
