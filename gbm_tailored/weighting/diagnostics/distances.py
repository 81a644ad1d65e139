"""Kolmogorov-Smirnov distances between the arms, for each numeric covariate.

There are four weightings throughout: the controls and the treated before weighting, and then both after it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import ScoredDesign

#: Up to this many rows in one block, the distributions are compared at every value. Beyond, sorting takes too long.
_EXACT_UP_TO_ROWS = 20_000
#: They are then compared in cells, which are the leading bits of a float32. Dropping this many bits leaves 128 cells
#: for each doubling of the distance from the median, and the distance is right to about 0.001.
_DROPPED_BITS = 16
#: A column's median is judged from about this many rows of each block.
_ROWS_FOR_MEDIAN = 200

#: Returns each row's weight in each weighting, shape (4, rows).
Weightings = Callable[[ScoredDesign], np.ndarray]


def _leading_bits(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).view(np.int32) >> _DROPPED_BITS


#: The cells reach from 2**-20 to 2**8 standard deviations, on either side of the median.
_NEAREST_CELL, _FARTHEST_CELL = _leading_bits(np.array([2.0**-20, 2.0**8])).tolist()
_CELLS_PER_SIDE = _FARTHEST_CELL - _NEAREST_CELL + 1
_CELLS = 2 * _CELLS_PER_SIDE


def _largest_gaps(cumulative: np.ndarray) -> np.ndarray:
    """Return the distances before and after weighting, from the four weightings' cumulative weights."""
    if not cumulative.shape[1]:
        return np.full(2, np.nan)
    inverse_totals = safe_divide(np.ones(4), cumulative[:, -1], np.nan)
    shares = cumulative * inverse_totals[:, None]
    return np.abs(shares[1::2] - shares[::2]).max(axis=1)


def _weighted_columns(rows: ScoredDesign, weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each numeric column's values and their weights. A sparse column's zeros come as one value."""
    matrix = rows.X.values
    if not sparse.issparse(matrix):
        for j in rows.X.schema.numeric:
            yield np.ascontiguousarray(matrix[:, j]), weights
        return
    matrix = matrix.tocsc()
    totals = weights.sum(axis=1, keepdims=True)
    for j in rows.X.schema.numeric:
        cells = slice(matrix.indptr[j], matrix.indptr[j + 1])
        stored_weights = weights[:, matrix.indices[cells]]
        zero_weights = totals - stored_weights.sum(axis=1, keepdims=True)
        yield np.r_[matrix.data[cells], 0], np.c_[stored_weights, zero_weights]


def _exact_gaps(rows: ScoredDesign, weights: np.ndarray) -> list[np.ndarray]:
    gaps = []
    for values, value_weights in _weighted_columns(rows, weights):
        present = np.count_nonzero(~np.isnan(values))
        order = np.argsort(values)[:present]
        values = values[order]
        cumulative = value_weights.take(order, axis=1)
        np.cumsum(cumulative, axis=1, out=cumulative)
        is_last_of_ties = np.r_[values[1:] != values[:-1], True][:present]
        if not is_last_of_ties.all():
            cumulative = cumulative[:, is_last_of_ties]
        gaps.append(_largest_gaps(cumulative))
    return gaps


def _rough_medians(rows: ScoredDesign) -> np.ndarray:
    """Return a value near each numeric column's median, or NaN."""
    step = max(1, len(rows.t) // _ROWS_FOR_MEDIAN)
    sample = np.sort(rows.X.values[::step][:, rows.X.schema.numeric], axis=0)
    columns = sample.shape[1]
    if not len(sample):
        return np.full(columns, np.nan)
    present = np.count_nonzero(~np.isnan(sample), axis=0)
    return sample[present // 2, np.arange(columns)]


def _histograms(rows: ScoredDesign, weights: np.ndarray, medians: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the weight in each cell, shape (columns, weightings, cells)."""
    before = weights[0] + weights[1]
    after = weights[2] + weights[3]
    missing_cell = 2 * _CELLS  # It follows the cells of both arms, and is dropped.
    sums = np.zeros((len(medians), 2, missing_cell))
    for k, j in enumerate(rows.X.schema.numeric):
        values = (rows.X.values[:, j] - medians[k]) / scales[k]
        distance = _leading_bits(np.abs(values)).clip(_NEAREST_CELL, _FARTHEST_CELL) - _NEAREST_CELL
        cells = np.where(values > 0, _CELLS_PER_SIDE + distance, _CELLS_PER_SIDE - 1 - distance)
        cells = cells + _CELLS * rows.t
        cells[np.isnan(values)] = missing_cell
        sums[k] = [np.bincount(cells, w, missing_cell + 1)[:-1] for w in (before, after)]
    return sums.reshape(len(medians), 4, _CELLS)


def _gaps_in_cells(histograms: np.ndarray) -> list[np.ndarray]:
    return [_largest_gaps(column.cumsum(axis=1)) for column in histograms]


def largest_cdf_gaps(study: Blocks[ScoredDesign], weightings: Weightings, deviations: np.ndarray) -> np.ndarray:
    """Return the distances before and after weighting, shape (2, numeric columns).

    `deviations` holds the columns' standard deviations, which set the cells of a large study.
    """
    can_be_sorted = study.each(lambda rows: len(rows.t) <= _EXACT_UP_TO_ROWS or rows.X.schema.sparse)
    if can_be_sorted == [True]:
        (gaps,) = study.each(lambda rows: _exact_gaps(rows, weightings(rows)))
    else:
        by_block = np.ma.masked_invalid(study.each(_rough_medians))
        medians = np.ma.median(by_block, axis=0).filled(0)
        scales = np.where(deviations > 0, deviations, 1)
        gaps = study.sum_then(lambda rows: _histograms(rows, weightings(rows), medians, scales), _gaps_in_cells)
    return np.reshape(gaps, (-1, 2)).T
