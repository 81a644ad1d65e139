"""Weighted sums over the columns of a dense or sparse matrix that may hold NaN."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ._covariates import row_blocks


def column_sums(matrix: Any, weights: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
    """Return the sums of 1, ``x - centre`` and its square over the values present, shape (3, k, columns).

    `weights` has shape (k, rows).
    """
    centre = np.zeros(matrix.shape[1]) if centre is None else centre
    if sparse.issparse(matrix):
        gaps, values = matrix.astype(float), impute(matrix, np.zeros_like(centre))
        gaps.data = np.isnan(gaps.data).astype(float)
        count = weights.sum(axis=1, keepdims=True) - weights @ gaps
        first, second = weights @ values, weights @ values.power(2)
        return np.array([count, first - centre * count, second - 2 * centre * first + centre**2 * count])
    sums = np.zeros((3, len(weights), matrix.shape[1]))
    for block in row_blocks(*matrix.shape):
        values, w = matrix[block] - centre, weights[:, block]
        gaps = np.isnan(values)
        values[gaps] = 0
        sums += [w @ ~gaps, w @ values, w @ values**2]
    return sums


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)


def mean_and_scale(matrix: Any, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and standard deviation. A constant column gets an infinite scale."""
    count, first, _ = column_sums(matrix, w[None])[:, 0]
    mean = ratio(first, count)
    _, first, second = column_sums(matrix, w[None], mean)[:, 0]
    scale = np.sqrt(np.maximum(ratio(second, count) - ratio(first, count) ** 2, 0))
    rounding = (1e-7 if sparse.issparse(matrix) else 1e-14) * np.abs(mean)
    return mean, np.where(scale > rounding, scale, np.inf)


def impute(matrix: Any, means: np.ndarray) -> Any:
    """Return a float64 copy with each NaN replaced by its column's entry in `means`."""
    if not sparse.issparse(matrix):
        return np.where(np.isnan(matrix), means, matrix)
    matrix = matrix.astype(float)
    matrix.data = np.where(np.isnan(matrix.data), means[matrix.indices], matrix.data)
    return matrix
