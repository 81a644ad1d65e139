"""Stacking: in each arm, the convex mix of several outcome models that has the least out-of-fold squared error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ...inputs.covariates import Covariates
from ...study.blocks import Blocks, side_by_side
from ...study.records import Study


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


def stacking_weights(study: Blocks[Study], predictions: Sequence[Blocks[np.ndarray]]) -> np.ndarray:
    """Return the weights, shape (arms, models). Each model's out-of-fold `predictions` have the shape (arms, rows)."""

    def error_products(rows: Study, predicted: list[np.ndarray]) -> np.ndarray:
        errors = np.stack(predicted, axis=1) - rows.y
        return np.array([(errors[arm] * rows.w * (rows.t == arm)) @ errors[arm].T for arm in (0, 1)])

    products = study.combine(side_by_side(predictions), error_products).sum(lambda part: part)
    return np.array([_convex_weights(of_arm) for of_arm in products])


def mix(weights: np.ndarray, predicted: Sequence[Any]) -> np.ndarray:
    """Return the stacked prediction, shape (arms, rows)."""
    return np.einsum("am,man->an", weights, np.array(predicted))
