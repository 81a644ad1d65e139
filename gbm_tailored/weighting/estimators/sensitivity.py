"""Bounds on the bias from an unmeasured confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).

The bias is at most ``strength * scale``. The scale is the root of the outcome's residual variance times the mean
squared weight, which the data give. The strength says how much of each the confounder would explain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import PredictedOutcomes
from .formulas import aipw_effect
from .influence import spread_of
from .intervals import Estimate


def strength(cf_y: float, cf_d: float, rho: float = 1.0) -> float:
    """Return the strength of a confounder that explains the shares `cf_y` of the residuals and `cf_d` of weights."""
    return float(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def equal_shares(strength: float) -> float:
    """Return the value of both `cf_y` and `cf_d` that has this strength."""
    if strength > 0:
        return float(2 / (1 + np.sqrt(1 + 4 / strength**2)))
    return 0.0


@dataclass(frozen=True)
class BiasScale:
    """An effect, with the scale of the bias that a confounder would give it."""

    effect: Estimate
    residual_variance: float
    #: The mean squared weight.
    weight_variance: float
    #: The same from the scores alone. It is steadier, where two fits are compared.
    expected_weight_variance: float
    #: The covariance of the scale's estimate with the effect's.
    covariance: float
    #: The variance of the scale's estimate.
    variance: float

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.residual_variance * self.weight_variance))

    def bound(self, signed_strength: float) -> Estimate:
        """Return the upper bound on the effect for a positive strength, and the lower for a negative one."""
        value = self.effect.estimate + signed_strength * self.scale
        variance = self.effect.std_error**2
        variance += 2 * signed_strength * self.covariance
        variance += signed_strength**2 * self.variance
        return replace(self.effect, estimate=value, std_error=float(np.sqrt(max(variance, 0))))


@dataclass(frozen=True)
class BiasTerms:
    """The rows' parts of the residual variance, and of three estimates of the mean squared weight.

    Censored outcomes, and a contrast within several arms, each override some of them.
    """

    estimand: str
    #: The target population's share of all rows.
    target_share: float

    def observed(self, rows: PredictedOutcomes) -> np.ndarray:
        # The confounder acts on the treatment, so the weights for missing outcomes are no part of its reach.
        unweighted = replace(rows, w=np.ones(len(rows.t)), response_weight=None)
        weights = np.add(*unweighted.arm_weights(self.estimand))
        return rows.w * (weights / self.target_share) ** 2

    def expected(self, rows: PredictedOutcomes) -> np.ndarray:
        squared_tilt = rows.target(self.estimand) * rows.tilt(self.estimand)
        return squared_tilt / (rows.p * (1 - rows.p)) / self.target_share**2

    def debiased(self, rows: PredictedOutcomes) -> np.ndarray:
        return 2 * self.expected(rows) - self.observed(rows)

    def outcome_weights(self, rows: PredictedOutcomes) -> np.ndarray:
        """Return the weights under which the rows that have an outcome stand for all."""
        return rows.w if rows.response_weight is None else rows.w * rows.response_weight

    def squared_residuals(self, rows: PredictedOutcomes) -> np.ndarray:
        return rows.residuals() ** 2


def bias_scale(
    study: Blocks[PredictedOutcomes], effect: Estimate, kind: Callable[[str, float], BiasTerms] = BiasTerms
) -> BiasScale:
    """Return the scale of the bias in `effect`, which is AIPW on this `study`."""
    estimand = effect.estimand
    total = study.sum(lambda rows: rows.w.sum())
    squares = kind(estimand, study.sum(lambda rows: rows.target(estimand).sum()) / total)

    outcome_total = study.sum(lambda rows: squares.outcome_weights(rows).sum())
    residual_sum = study.sum(lambda rows: squares.outcome_weights(rows) @ squares.squared_residuals(rows))
    residual_variance = max(residual_sum / outcome_total, 0)

    is_positive = study.sum(lambda rows: squares.debiased(rows).sum()) > 0
    weight_terms = squares.debiased if is_positive else squares.observed
    weight_variance = study.sum(lambda rows: weight_terms(rows).sum()) / total

    scale = np.sqrt(residual_variance * weight_variance)
    aipw = aipw_effect(study, estimand)

    def influences(rows: PredictedOutcomes) -> np.ndarray:
        excess = squares.squared_residuals(rows) - residual_variance
        on_residuals = squares.outcome_weights(rows) * excess / outcome_total
        on_weights = (weight_terms(rows) - rows.w * weight_variance) / total
        on_product = weight_variance * on_residuals + residual_variance * on_weights
        return np.column_stack([aipw.influence(rows), on_product / (2 * scale or 1.0)])

    covariance = spread_of(study, influences, estimand).covariance
    return BiasScale(
        effect=effect,
        residual_variance=float(residual_variance),
        weight_variance=float(weight_variance),
        expected_weight_variance=float(study.sum(lambda rows: squares.expected(rows).sum()) / total),
        covariance=covariance[0, 1],
        variance=covariance[1, 1],
    )
