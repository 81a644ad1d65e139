"""The ridge regression from which the outcome model of the release 6043c8f started, and its trees' learning rate.

Nothing else in the package calls it, and it calls nothing there but the methods of the rows that it is given.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import issparse
from scipy.special import chdtri, expit, logit

from .constants import MAX_LINEAR_COLUMNS, MAX_PRODUCTS, MAX_SCREENED_COLUMNS, PRODUCTS_FROM_ROWS

if TYPE_CHECKING:
    from .._core.inputs.covariates import Covariates
    from .._core.rows.blocks import Blocks
    from .._core.rows.records import Study
    from .._core.types import Matrix

#: Rows are made dense a million cells at a time, which takes 8 MB.
_DENSE_CELLS = 1_000_000
#: Generalised cross-validation tends to smooth too little, so each degree of freedom counts 1.4 times.
_DEGREE_COST = 1.4


def learning_rate(rows: float) -> float:
    """Return the trees' learning rate. Large samples bear longer steps, and so need fewer rounds."""
    growth = (rows / 10_000) ** 0.3
    return 0.15 * float(np.clip(growth, 1, 2))


def _divide(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if issparse(matrix) else matrix


def _row_slices(rows: int, width: int) -> Iterator[slice]:
    step = max(_DENSE_CELLS // max(width, 1), 1)
    for first in range(0, rows, step):
        yield slice(first, first + step)


def _column_totals(rows: Study) -> np.ndarray:
    """Return each column's weighted sum, and the weight of its rows that have a value. A wide table gets none."""
    width = len(rows.X.schema.expanded_labels())
    if width > MAX_LINEAR_COLUMNS:
        return np.zeros((2, 0))
    expanded = rows.X.expand()
    sums = np.zeros(width)
    weights = np.zeros(width)
    for part in _row_slices(len(rows.t), width):
        values = _dense(expanded[part])
        sums += rows.w[part] @ np.nan_to_num(values)
        weights += rows.w[part] @ ~np.isnan(values)
    return np.array([sums, weights])


def _ridge(moments: np.ndarray, rows: float) -> np.ndarray:
    """Return coefficients from the centred moments of (x, y), at the penalty of least generalised CV error."""
    eigenvalues, eigenvectors = np.linalg.eigh(moments[:-1, :-1])
    eigenvalues = np.maximum(eigenvalues, 0)
    projected = eigenvectors.T @ moments[:-1, -1]

    # Each row of these arrays is one penalty. The heaviest comes first, so that it wins a tie.
    penalties = np.r_[np.inf, np.logspace(3, -7, 31) * rows]
    inverse = 1 / (eigenvalues + penalties[:, None])
    shrinkage = eigenvalues * inverse
    explained = (projected**2 * inverse * (2 - shrinkage)).sum(axis=1)
    error = np.maximum(moments[-1, -1] - explained, 0)
    spare_rows = rows - _DEGREE_COST * shrinkage.sum(axis=1) - 1
    best = _divide(error, np.maximum(spare_rows, 0) ** 2, np.inf).argmin()
    return eigenvectors @ (projected * inverse[best])


@dataclass(frozen=True)
class OutcomeScale:
    """The centres and units in which the regression and the trees work, learnt once for all folds."""

    centre: np.ndarray
    y_mean: float
    y_scale: float
    low: float
    high: float
    binary: bool

    @classmethod
    def learn(cls, sample: Blocks[Study]) -> OutcomeScale:
        """Return the scale of these rows."""
        weight = sample.sum(lambda rows: rows.w.sum())
        mean = sample.sum(lambda rows: rows.w @ rows.y) / weight
        variance = sample.sum(lambda rows: rows.w @ (rows.y - mean) ** 2) / weight
        low = min(sample.each(lambda rows: rows.y.min(initial=np.inf)))
        high = max(sample.each(lambda rows: rows.y.max(initial=-np.inf)))
        between = sample.sum(lambda rows: np.count_nonzero((rows.y > low) & (rows.y < high)))
        sums, weights = sample.sum(_column_totals)
        return cls(
            centre=_divide(sums, weights),
            y_mean=mean,
            y_scale=float(np.sqrt(variance)) or 1.0,
            low=low,
            high=high,
            binary=low < high and not between,
        )

    @property
    def objective(self) -> str:
        """LightGBM's name for the trees' loss."""
        return "binary" if self.binary else "regression"

    def design(self, expanded: Matrix) -> np.ndarray:
        """Return some rows of the regression's columns: centred, with a missing value at its column's mean."""
        values = _dense(expanded[:, : len(self.centre)]) - self.centre
        values[np.isnan(values)] = 0
        return values

    def label(self, y: np.ndarray) -> np.ndarray:
        """Return the outcome as the trees learn it: 0 or 1 if it is binary, and otherwise standardised."""
        if self.binary:
            return (y - self.low) / (self.high - self.low)
        return (y - self.y_mean) / self.y_scale

    def margin(self, y: np.ndarray) -> np.ndarray:
        """Return a linear prediction on the trees' scale, with far extrapolation reined in."""
        if self.binary:
            rate = np.clip(self.label(np.array(self.y_mean)), 1e-9, 1 - 1e-9)
            least = rate / 5
            most = 1 - (1 - rate) / 5
            return logit(np.clip(self.label(y), least, most))
        reach = (self.high - self.low) / 2
        return self.label(np.clip(y, self.low - reach, self.high + reach))

    def outcome(self, margin: np.ndarray) -> np.ndarray:
        """Return the trees' margins in the outcome's units."""
        if self.binary:
            return self.low + (self.high - self.low) * expit(margin)
        return self.y_mean + self.y_scale * margin


@dataclass(frozen=True)
class Products:
    """Products of pairs of centred columns, named by positions in `pairs`, shape (2, products)."""

    pairs: np.ndarray
    units: np.ndarray

    @staticmethod
    def factors(values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return standardised columns, bounded at three standard deviations so that no outlier is squared."""
        return np.clip(values * units, -3, 3)

    def append_to(self, values: np.ndarray) -> np.ndarray:
        """Return the columns `values`, followed by their products."""
        if not self.pairs.size:
            return values
        first, second = (self.factors(values[:, columns], self.units[columns]) for columns in self.pairs)
        return np.hstack([values, first * second])


def _cross_products(rows: Study, scale: OutcomeScale, products: Products) -> np.ndarray:
    """Return each arm's weighted cross products of a constant, the regression's columns and the outcome."""
    expanded = rows.X.expand()
    width = len(scale.centre) + products.pairs.shape[1] + 2
    sums = np.zeros((2, width, width))
    for part in _row_slices(len(rows.t), width):
        y = rows.y[part] - scale.y_mean
        weights = rows.w[part]
        design = products.append_to(scale.design(expanded[part]))
        columns = np.column_stack([np.ones(len(y)), design, y])
        for arm in (0, 1):
            kept = (rows.t[part] == arm) & (weights > 0)
            weighted = columns[kept] * np.sqrt(weights[kept])[:, None]
            sums[arm] += weighted.T @ weighted
    return sums


def _slopes_by_arm(moments: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the slopes that the arms share, plus each arm's own ridge regression of what those leave."""
    shared = _ridge(moments.sum(axis=0), sizes.sum())
    to_residual = np.eye(len(shared) + 1)
    to_residual[-1, :-1] = -shared
    own = [_ridge(to_residual @ moments[arm] @ to_residual.T, sizes[arm]) for arm in (0, 1)]
    return shared + np.array(own)


@dataclass(frozen=True)
class LinearPart:
    """A linear model of the outcome in each arm. `units` standardise the columns."""

    scale: OutcomeScale
    products: Products
    intercepts: np.ndarray
    slopes: np.ndarray
    units: np.ndarray

    @classmethod
    def fit(cls, sample: Blocks[Study], scale: OutcomeScale) -> LinearPart:
        """Return the model of the rows that have a positive weight. The weights should average about 1."""
        no_products = Products(np.empty((2, 0), int), np.empty(0))
        plain = cls._fit_with(no_products, sample, scale)
        size = sample.sum(lambda rows: np.count_nonzero(rows.w))
        if size < PRODUCTS_FROM_ROWS or not 0 < len(scale.centre) <= MAX_SCREENED_COLUMNS:
            return plain
        products = plain._find_products(sample)
        return cls._fit_with(products, sample, scale) if products.pairs.size else plain

    def margins(self, data: Covariates) -> np.ndarray:
        """Return the trees' starting margins without and with treatment, shape (2, n)."""
        expanded = data.expand()
        predictions = np.empty((2, data.shape[0]))
        for part in _row_slices(data.shape[0], len(self.scale.centre)):
            design = self.products.append_to(self.scale.design(expanded[part]))
            predictions[:, part] = self.slopes @ design.T
        return self.scale.margin(predictions + self.intercepts[:, None])

    @classmethod
    def _fit_with(cls, products: Products, sample: Blocks[Study], scale: OutcomeScale) -> LinearPart:
        sums = sample.sum(lambda rows: _cross_products(rows, scale, products))
        sizes = sums[:, 0, 0]
        means = sums[:, 0, 1:] / sizes[:, None]
        products_of_means = means[:, :, None] * means[:, None, :]
        moments = sums[:, 1:, 1:] - sizes[:, None, None] * products_of_means

        spread = moments.sum(axis=0).diagonal()[:-1]
        squares = sums.sum(axis=0).diagonal()[1:-1]
        varies = spread > 1e-10 * squares  # Any less is rounding.
        units = np.sqrt(_divide(np.full(len(spread), sizes.sum()), spread * varies))
        with_outcome = np.r_[units, 1]

        slopes = _slopes_by_arm(moments * np.outer(with_outcome, with_outcome), sizes) * units
        intercepts = scale.y_mean + means[:, -1] - (slopes * means[:, :-1]).sum(axis=1)
        return cls(scale, products, intercepts, slopes, units)

    def _product_evidence(self, rows: Study) -> np.ndarray:
        """Return the residuals' sum with each product of two columns, and the variance of that sum."""
        expanded = rows.X.expand()
        width = len(self.units)
        totals = np.zeros((width, width))
        variances = np.zeros((width, width))
        for part in _row_slices(len(rows.t), width):
            values = self.scale.design(expanded[part])
            t = rows.t[part]
            fitted = np.choose(t, self.slopes @ values.T) + self.intercepts[t]
            residuals = rows.w[part] * (rows.y[part] - fitted) / self.scale.y_scale
            factors = Products.factors(values, self.units)
            weighted = factors * residuals[:, None]
            totals += weighted.T @ factors
            variances += (weighted**2).T @ factors**2
        return np.array([totals, variances])

    def _find_products(self, sample: Blocks[Study]) -> Products:
        """Return the products that correlate with the residuals by more than chance allows among so many.

        Greedy trees find a pure interaction late and fit it slowly. If the scores miss it too, AIPW is biased.
        """
        pairs = np.triu_indices(len(self.units))
        totals, variances = sample.sum(self._product_evidence)
        chi_square = _divide(totals[pairs] ** 2, variances[pairs])
        critical = chdtri(1, 0.05 / len(chi_square))  # Bonferroni's bound, at 5%.
        best = np.argsort(-chi_square, kind="stable")[:MAX_PRODUCTS]
        significant = best[chi_square[best] > critical]
        return Products(np.array(pairs)[:, significant], self.units)
