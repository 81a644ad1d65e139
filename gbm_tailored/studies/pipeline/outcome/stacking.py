"""Stacking: in each arm, the convex mix of several outcome models that has the least out-of-fold squared error.

Where overlap is poor, the weighted arm differs from the population, and AIPW bridges that gap by the outcome model
alone. The arm's own rows hardly test that extrapolation, so the mix pays a penalty for its size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ...._core.inputs.covariates import Covariates
from ...._core.rows.blocks import Blocks, side_by_side
from ...._core.rows.column_sums import safe_divide
from ...._core.rows.records import Study

#: The penalty is that of a normal prior on the extrapolation, of 0.07 standard deviations of the outcome.
_EXTRAPOLATION = 0.07


@dataclass(frozen=True)
class ArmConstants:
    """The simplest outcome model: each arm's mean."""

    means: np.ndarray

    @classmethod
    def fit(cls, study: Blocks[Study]) -> ArmConstants:
        """Return the arms' weighted means. An arm without rows gets the mean of all rows."""
        totals = study.sum(lambda rows: np.bincount(rows.t, rows.w * rows.y, 2).astype(float))
        weights = study.sum(Study.arm_totals)
        overall = totals.sum() / weights.sum()
        return cls(safe_divide(totals, weights, overall))

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        return np.repeat(self.means[:, None], data.shape[0], axis=1)


def _convex_weights(products: np.ndarray) -> np.ndarray:
    """Return the weights, not negative and adding up to 1, that minimise ``weights @ products @ weights``.

    Non-negative least squares on a root of `products`, with a last row for the sum, gives a multiple of them.
    """
    values, vectors = np.linalg.eigh(products / (products.max() or 1.0))
    root = np.sqrt(values.clip(min=1e-15))[:, None] * vectors.T
    matrix = np.vstack([root, np.ones(len(root))])
    goal = np.r_[np.zeros(len(root)), 1]
    weights, _ = nnls(matrix, goal)
    return weights / weights.sum()


def _error_products(rows: Study, predicted: np.ndarray) -> np.ndarray:
    """Return each arm's weighted products of the models' errors. `predicted` has the shape (arms, models, rows)."""
    errors = predicted - rows.y
    return np.array([(errors[arm] * rows.w * (rows.t == arm)) @ errors[arm].T for arm in (0, 1)])


def _squared_weights(rows: Study) -> np.ndarray:
    """Return each arm's sum of squared weights, over the rows that its rows stand for."""
    squares = rows.w**2 / np.maximum(rows.multiplicity(), 1)
    return np.bincount(rows.t, squares, 2).astype(float)


def stacking_weights(
    study: Blocks[Study], predictions: Sequence[Blocks[np.ndarray]], gaps: Blocks[np.ndarray] | None, deviation: float
) -> np.ndarray:
    """Return the weights, shape (arms, models).

    Each model's out-of-fold `predictions` have the shape (arms, rows). So do `gaps`: each row's share of the
    population, less its share of the weighted arm. `deviation` is the outcome's.
    """
    by_arm = side_by_side(predictions).map(lambda predicted: np.stack(predicted, axis=1))
    products = study.combine(by_arm, _error_products).sum(lambda part: part)
    if gaps is not None:
        bridged = by_arm.combine(gaps, lambda mu, gap: np.einsum("amn,an->am", mu, gap))
        extrapolations = bridged.sum(lambda part: part) / (_EXTRAPOLATION * deviation)
        squares = study.sum(_squared_weights)
        for arm, total in enumerate(study.sum(Study.arm_totals)):
            best = _convex_weights(products[arm])
            error_of_one_row = best @ products[arm] @ best * squares[arm] / (total**2 or 1.0)
            products[arm] += error_of_one_row * np.outer(extrapolations[arm], extrapolations[arm])
    return np.array([_convex_weights(of_arm) for of_arm in products])


def mix(weights: np.ndarray, predicted: Sequence[np.ndarray]) -> np.ndarray:
    """Return the stacked prediction, shape (arms, rows)."""
    return np.einsum("am,man->an", weights, np.array(predicted))
