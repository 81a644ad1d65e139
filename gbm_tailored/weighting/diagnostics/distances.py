"""Kolmogorov-Smirnov distances between the arms, for each numeric covariate."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import ScoredDesign

#: Up to 20,000 rows in one block, the distributions are compared at every value. Beyond, sorting takes too long.
_EXACT_UP_TO_ROWS = 20_000
#: They are then compared in cells, 128 for each doubling of the distance from the median, which are the leading bits
#: of a float32. The cells reach from 2**-20 to 2**8 standard deviations, and the distance is right to about 0.001.
_DROPPED_BITS = 16
_NEAREST, _FARTHEST = (int(np.float32(2.0**power).view(np.int32)) >> _DROPPED_BITS for power in (-20, 8))
_HALF = _FARTHEST - _NEAREST + 1

Weightings = Callable[[ScoredDesign], np.ndarray]


def _sorted_columns(rows: ScoredDesign, weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each numeric column's values, ascending, and their weights. A sparse column's zeros come as one value."""
    matrix, totals = rows.X.values, weights.sum(axis=1, keepdims=True)
    stored = matrix.tocsc() if sparse.issparse(matrix) else None
    for j in rows.X.schema.numeric:
        if stored is None:
            x, own = np.ascontiguousarray(matrix[:, j]), weights
        else:
            cells = slice(stored.indptr[j], stored.indptr[j + 1])
            x, own = np.r_[stored.data[cells], 0], weights[:, stored.indices[cells]]
            own = np.c_[own, totals - own.sum(axis=1, keepdims=True)]
        order = np.argsort(x)[: len(x) - np.count_nonzero(np.isnan(x))]
        yield x[order], own.take(order, axis=1)


def _gaps(cumulative: np.ndarray) -> np.ndarray:
    """Return the largest gap between the first two distributions, and between the last two."""
    if not cumulative.shape[1]:
        return np.full(2, np.nan)
    shares = cumulative * safe_divide(np.ones(4), cumulative[:, -1], np.nan)[:, None]
    return np.abs(shares[1::2] - shares[::2]).max(axis=1)


def _exact_gaps(rows: ScoredDesign, weights: np.ndarray) -> list[np.ndarray]:
    gaps = []
    for x, own in _sorted_columns(rows, weights):
        cumulative, last_of_ties = np.cumsum(own, axis=1, out=own), np.r_[x[1:] != x[:-1], True][: len(x)]
        gaps.append(_gaps(cumulative if last_of_ties.all() else cumulative[:, last_of_ties]))
    return gaps


def _middle_values(rows: ScoredDesign) -> np.ndarray:
    """Return a value near each column's median, or NaN."""
    glance = np.sort(rows.X.values[:: max(1, len(rows.t) // 200)][:, rows.X.schema.numeric], axis=0)
    present = np.count_nonzero(~np.isnan(glance), axis=0)
    return glance[present // 2, np.arange(glance.shape[1])] if len(glance) else np.full(glance.shape[1], np.nan)


def _histograms(rows: ScoredDesign, weights: np.ndarray, middles: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the weight in each cell, shape (columns, weightings, cells)."""
    sums = np.zeros((len(middles), 2, 4 * _HALF))
    before, after = weights[0] + weights[1], weights[2] + weights[3]
    for k, j in enumerate(rows.X.schema.numeric):
        x = ((rows.X.values[:, j] - middles[k]) / scales[k]).astype(np.float32)
        distance = (np.abs(x).view(np.int32) >> _DROPPED_BITS).clip(_NEAREST, _FARTHEST) - _NEAREST
        cells = np.where(x > 0, _HALF + distance, _HALF - 1 - distance) + 2 * _HALF * rows.t
        cells[np.isnan(x)] = 4 * _HALF
        sums[k] = [np.bincount(cells, w, 4 * _HALF + 1)[:-1] for w in (before, after)]
    return sums.reshape(len(middles), 4, 2 * _HALF)


def largest_cdf_gaps(study: Blocks[ScoredDesign], weightings: Weightings, deviations: np.ndarray) -> np.ndarray:
    """Return the distances before and after weighting, shape (2, numeric columns)."""
    is_small = study.each(lambda rows: len(rows.t) <= _EXACT_UP_TO_ROWS or rows.X.schema.sparse)
    if is_small == [True]:
        return np.reshape(study.each(lambda rows: _exact_gaps(rows, weightings(rows)))[0], (-1, 2)).T
    middles = np.ma.median(np.ma.masked_invalid(study.each(_middle_values)), axis=0).filled(0)
    scales = np.where(deviations > 0, deviations, 1)

    def gaps(histograms: np.ndarray) -> np.ndarray:
        return np.reshape([_gaps(column.cumsum(axis=1)) for column in histograms], (-1, 2)).T

    return study.sum_then(lambda rows: _histograms(rows, weightings(rows), middles, scales), gaps)
