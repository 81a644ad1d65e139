"""Weighted sums over the columns of a dense or sparse matrix that may hold NaN."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..inputs.covariates import Covariates, row_blocks
from .sums import Sums


@dataclass(frozen=True)
class ColumnSums(Sums):
    """Sums of 1, ``x - centre`` and its square, over the values present. Each has the shape (weightings, columns)."""

    weight: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def mean(self, otherwise: float = 0.0) -> np.ndarray:
        """Return the means of ``x - centre``, and `otherwise` where no value is present."""
        return safe_divide(self.first, self.weight, otherwise)

    def variance(self, otherwise: float = 0.0) -> np.ndarray:
        return np.maximum(safe_divide(self.second, self.weight, otherwise) - self.mean() ** 2, 0)


def _sparse_sums(matrix: Any, weights: np.ndarray, centre: np.ndarray) -> ColumnSums:
    gaps, values = matrix.astype(float), impute(matrix, np.zeros_like(centre))
    gaps.data = np.isnan(gaps.data).astype(float)
    weight = weights.sum(axis=1, keepdims=True) - weights @ gaps
    first, second = weights @ values, weights @ values.power(2)
    return ColumnSums(weight, first - centre * weight, second - 2 * centre * first + centre**2 * weight)


def column_sums(matrix: Any, weights: np.ndarray, centre: np.ndarray | None = None) -> ColumnSums:
    """Sum each column under each row of `weights`, which has the shape (weightings, rows)."""
    centre = np.zeros(matrix.shape[1]) if centre is None else centre
    if sparse.issparse(matrix):
        return _sparse_sums(matrix, weights, centre)
    sums = ColumnSums(*np.zeros((3, len(weights), matrix.shape[1])))
    for block in row_blocks(*matrix.shape):
        values, w = matrix[block] - centre, weights[:, block]
        gaps = np.isnan(values)
        present = w.sum(axis=1, keepdims=True)
        if gaps.any():
            values[gaps], present = 0, w @ ~gaps
        sums += ColumnSums(present, w @ values, w @ values**2)
    return sums


def safe_divide(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)


def mean_and_scale(matrix: Any, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and standard deviation. A constant column gets an infinite scale."""
    mean = column_sums(matrix, w[None]).mean()[0]
    scale = np.sqrt(column_sums(matrix, w[None], mean).variance()[0])
    rounding = (1e-7 if sparse.issparse(matrix) else 1e-14) * np.abs(mean)
    return mean, np.where(scale > rounding, scale, np.inf)


def impute(matrix: Any, means: np.ndarray) -> Any:
    """Return a float64 copy with each NaN replaced by its column's entry in `means`."""
    if not sparse.issparse(matrix):
        return np.where(np.isnan(matrix), means, matrix)
    matrix = matrix.astype(float)
    matrix.data = np.where(np.isnan(matrix.data), means[matrix.indices], matrix.data)
    return matrix


def expanded_sums(data: Covariates, weights: np.ndarray, centre: np.ndarray | None = None) -> ColumnSums:
    """Return the `column_sums` of ``data.expand()``, without ever making its indicators dense."""
    numeric = data.numeric()
    centres = (None, None) if centre is None else np.split(centre, [numeric.shape[1]])
    first, second = column_sums(numeric, weights, centres[0]), column_sums(data.indicators(), weights, centres[1])
    return ColumnSums(
        np.c_[first.weight, second.weight], np.c_[first.first, second.first], np.c_[first.second, second.second]
    )
