"""Bounds on the bias from an unmeasured confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).

The bias is at most ``strength * scale``. The scale is the root of the outcome's residual variance times the mean
squared weight, which the data give. The strength says how much of each the confounder would explain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import PredictedOutcomes
from .formulas import aipw_effect
from .influence import spread_of
from .intervals import Estimate


def strength(cf_y: float, cf_d: float, rho: float = 1.0) -> float:
    return float(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def equal_shares(strength: float) -> float:
    """Return the value of both `cf_y` and `cf_d` that has this strength."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2))) if strength > 0 else 0.0


@dataclass(frozen=True)
class BiasScale:
    """`covariance` is that of the scale's estimate with the effect's, and `variance` its own."""

    effect: Estimate
    residual_variance: float
    weight_variance: float
    #: The same from the scores alone. It is steadier, where two fits are compared.
    expected_weight_variance: float
    covariance: float
    variance: float

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.residual_variance * self.weight_variance))

    def bound(self, signed_strength: float) -> Estimate:
        variance = self.effect.std_error**2 + 2 * signed_strength * self.covariance + signed_strength**2 * self.variance
        value = self.effect.estimate + signed_strength * self.scale
        return replace(self.effect, estimate=value, std_error=float(np.sqrt(max(variance, 0))))


def bias_scale(study: Blocks[PredictedOutcomes], effect: Estimate) -> BiasScale:
    estimand, total = effect.estimand, study.sum(lambda rows: rows.w.sum())
    target_share = study.sum(lambda rows: rows.target(estimand).sum()) / total

    def observed(rows: PredictedOutcomes) -> np.ndarray:
        return rows.w if rows.response_weight is None else rows.w * rows.response_weight

    def squared_weights(rows: PredictedOutcomes) -> np.ndarray:
        # The confounder acts on the treatment, so the weights for missing outcomes are no part of its reach.
        unweighted = replace(rows, w=np.ones(len(rows.t)), response_weight=None)
        return rows.w * (np.add(*unweighted.arm_weights(estimand)) / target_share) ** 2

    def expected(rows: PredictedOutcomes) -> np.ndarray:
        return rows.target(estimand) * rows.tilt(estimand) / (rows.p * (1 - rows.p)) / target_share**2

    def debiased_squared_weights(rows: PredictedOutcomes) -> np.ndarray:
        return 2 * expected(rows) - squared_weights(rows)

    observed_total = study.sum(lambda rows: observed(rows).sum())
    residual_variance = study.sum(lambda rows: observed(rows) @ rows.residuals() ** 2) / observed_total
    is_positive = study.sum(lambda rows: debiased_squared_weights(rows).sum()) > 0
    weight_terms = debiased_squared_weights if is_positive else squared_weights
    weight_variance = study.sum(lambda rows: weight_terms(rows).sum()) / total
    scale, linearised = np.sqrt(residual_variance * weight_variance), aipw_effect(study, estimand)

    def influences(rows: PredictedOutcomes) -> np.ndarray:
        on_residuals = observed(rows) * (rows.residuals() ** 2 - residual_variance) / observed_total
        on_weights = (weight_terms(rows) - rows.w * weight_variance) / total
        on_scale = (weight_variance * on_residuals + residual_variance * on_weights) / (2 * scale or 1.0)
        return np.column_stack([linearised.influence(rows), on_scale])

    covariance = spread_of(study, influences, estimand).covariance
    return BiasScale(
        effect,
        float(residual_variance),
        float(weight_variance),
        float(study.sum(lambda rows: expected(rows).sum()) / total),
        covariance[0, 1],
        covariance[1, 1],
    )
