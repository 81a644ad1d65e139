"""Weighted sums over the columns of a dense or sparse matrix that may hold NaN."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..inputs.covariates import Covariates, row_blocks
from ..types import Matrix
from .sums import Sums

#: A standard deviation under this share of the mean is the rounding of a constant column.
_DENSE_ROUNDING = 1e-14
#: Sparse columns are squared before they are centred, which loses half the digits.
_SPARSE_ROUNDING = 1e-7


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
        """Return the variances, and `otherwise` where no value is present."""
        mean_square = safe_divide(self.second, self.weight, otherwise)
        return np.maximum(mean_square - self.mean() ** 2, 0)


def safe_divide(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Return ``top / bottom``, and `otherwise` where `bottom` is not positive."""
    quotient = np.full(np.shape(top), otherwise)
    return np.divide(top, bottom, out=quotient, where=bottom > 0)


def column_sums(matrix: Matrix, weights: np.ndarray, centre: np.ndarray | None = None) -> ColumnSums:
    """Sum each column under each row of `weights`, which has the shape (weightings, rows)."""
    if centre is None:
        centre = np.zeros(matrix.shape[1])
    if sparse.issparse(matrix):
        return _sparse_sums(matrix, weights, centre)

    sums = ColumnSums(*np.zeros((3, len(weights), matrix.shape[1])))
    for block in row_blocks(*matrix.shape):
        sums += _dense_sums(matrix[block], weights[:, block], centre)
    return sums


def _dense_sums(matrix: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> ColumnSums:
    centred = matrix - centre
    missing = np.isnan(centred)
    if missing.any():
        centred[missing] = 0
        weight = weights @ ~missing
    else:
        weight = weights.sum(axis=1, keepdims=True)
    return ColumnSums(weight, weights @ centred, weights @ centred**2)


def _sparse_sums(matrix: Matrix, weights: np.ndarray, centre: np.ndarray) -> ColumnSums:
    """Sum about 0 and then shift the sums, since a centred matrix would be dense."""
    missing = matrix.astype(float)
    missing.data = np.isnan(missing.data).astype(float)
    values = impute(matrix, np.zeros_like(centre))

    weight = weights.sum(axis=1, keepdims=True) - weights @ missing
    first = weights @ values
    second = weights @ values.power(2)
    return ColumnSums(
        weight=weight,
        first=first - centre * weight,
        second=second - 2 * centre * first + centre**2 * weight,
    )


def expanded_sums(data: Covariates, weights: np.ndarray, centre: np.ndarray | None = None) -> ColumnSums:
    """Return the `column_sums` of ``data.expand()``, without ever making its indicators dense."""
    numeric = data.numeric()
    width = numeric.shape[1]
    of_numbers = column_sums(numeric, weights, None if centre is None else centre[:width])
    of_indicators = column_sums(data.indicators(), weights, None if centre is None else centre[width:])
    return ColumnSums(
        weight=np.hstack([of_numbers.weight, of_indicators.weight]),
        first=np.hstack([of_numbers.first, of_indicators.first]),
        second=np.hstack([of_numbers.second, of_indicators.second]),
    )


def mean_and_scale(matrix: Matrix, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's weighted mean and standard deviation. A constant column gets an infinite scale."""
    (mean,) = column_sums(matrix, w[None]).mean()
    (variance,) = column_sums(matrix, w[None], mean).variance()
    scale = np.sqrt(variance)
    rounding = _SPARSE_ROUNDING if sparse.issparse(matrix) else _DENSE_ROUNDING
    varies = scale > rounding * np.abs(mean)
    return mean, np.where(varies, scale, np.inf)


def impute(matrix: Matrix, means: np.ndarray) -> Matrix:
    """Return a float64 copy with each NaN replaced by its column's entry in `means`."""
    if not sparse.issparse(matrix):
        return np.where(np.isnan(matrix), means, matrix)
    filled = matrix.astype(float)
    filled.data = np.where(np.isnan(filled.data), means[filled.indices], filled.data)
    return filled
