"""Stacking: in each arm, the convex mix of several outcome models that has the least out-of-fold squared error.

Where overlap is poor, the weighted arm differs from the population, and AIPW bridges that gap by the outcome model
alone. The arm's own rows hardly test that extrapolation, so the mix pays a penalty for its size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ...._core.inputs.covariates import Covariates
from ...._core.rows.blocks import Blocks, side_by_side
from ...._core.rows.records import Study

#: The penalty is that of a normal prior on the extrapolation, of 0.07 standard deviations of the outcome.
_EXTRAPOLATION = 0.07


@dataclass(frozen=True)
class ArmConstants:
    """The simplest outcome model: each arm's mean."""

    means: np.ndarray

    @classmethod
    def fit(cls, study: Blocks[Study]) -> ArmConstants:
        totals, weights = study.sum(lambda rows: np.array([np.bincount(rows.t, rows.w * rows.y, 2), rows.arm_totals()]))
        return cls(np.where(weights > 0, totals, totals.sum()) / np.where(weights > 0, weights, weights.sum()))

    def predict(self, data: Covariates) -> np.ndarray:
        return np.repeat(self.means[:, None], data.shape[0], axis=1)


def _convex_weights(products: np.ndarray) -> np.ndarray:
    """Return the weights, not negative and adding up to 1, that minimise ``weights @ products @ weights``."""
    values, vectors = np.linalg.eigh(products / (products.max() or 1.0))
    root = np.sqrt(values.clip(min=1e-15))[:, None] * vectors.T
    weights = nnls(np.vstack([root, np.ones(len(root))]), np.r_[np.zeros(len(root)), 1])[0]
    return weights / weights.sum()


def stacking_weights(
    study: Blocks[Study], predictions: Sequence[Blocks[np.ndarray]], gaps: Blocks[np.ndarray] | None, deviation: float
) -> np.ndarray:
    """Return the weights, shape (arms, models).

    Each model's out-of-fold `predictions` have the shape (arms, rows). So do `gaps`: each row's share of the
    population, less its share of the weighted arm. `deviation` is the outcome's.
    """

    def error_products(rows: Study, predicted: np.ndarray) -> np.ndarray:
        errors = predicted - rows.y
        return np.array([(errors[arm] * rows.w * (rows.t == arm)) @ errors[arm].T for arm in (0, 1)])

    by_arm = side_by_side(predictions).map(lambda predicted: np.stack(predicted, axis=1))
    products = study.combine(by_arm, error_products).sum(lambda part: part)
    if gaps is not None:
        extrapolations = by_arm.combine(gaps, lambda mu, gap: np.einsum("amn,an->am", mu, gap)).sum(lambda part: part)
        squares = study.sum(lambda rows: np.bincount(rows.t, rows.w**2 / np.maximum(rows.multiplicity(), 1), 2))
        for arm, total in enumerate(study.sum(Study.arm_totals)):
            best, z = _convex_weights(products[arm]), extrapolations[arm] / (_EXTRAPOLATION * deviation)
            error_of_one_row = best @ products[arm] @ best * squares[arm] / (total**2 or 1.0)
            products[arm] += error_of_one_row * np.outer(z, z)
    return np.array([_convex_weights(of_arm) for of_arm in products])


def mix(weights: np.ndarray, predicted: Sequence[Any]) -> np.ndarray:
    """Return the stacked prediction, shape (arms, rows)."""
    return np.einsum("am,man->an", weights, np.array(predicted))
