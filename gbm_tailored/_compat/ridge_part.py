"""A ridge regression from sums, and the settings of the trees that went with it. `models.terms` has its job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, expit, logit

from .._core.inputs.covariates import Covariates, row_blocks, to_dense
from .._core.rows.blocks import Blocks
from .._core.rows.column_sums import ColumnSums, column_sums, safe_divide
from .._core.rows.records import Study
from .constants import MAX_LINEAR_COLUMNS, MAX_PRODUCTS, MAX_SCREENED_COLUMNS, PRODUCTS_FROM_ROWS


def learning_rate(rows: float) -> float:
    """Large samples bear longer steps, and so need fewer rounds."""
    return 0.15 * float(np.clip((rows / 10_000) ** 0.3, 1, 2))


def _ridge(moments: np.ndarray, rows: float) -> np.ndarray:
    """Return coefficients from centred moments of (x, y), with the penalty of lowest generalised CV error."""
    values, vectors = np.linalg.eigh(moments[:-1, :-1])
    values, projected = np.maximum(values, 0), vectors.T @ moments[:-1, -1]
    penalties = np.r_[np.logspace(-7, 3, 31) * rows, np.inf][:, None]
    inverse = 1 / (values + penalties)
    error = np.maximum(moments[-1, -1] - (projected**2 * inverse * (2 - values * inverse)).sum(axis=1), 0)
    # Counting each degree of freedom 1.4 times guards against GCV's habit of too little smoothing.
    spare = rows - 1.4 * (values * inverse).sum(axis=1) - 1
    best = safe_divide(error, np.maximum(spare, 0) ** 2, np.inf)[::-1].argmin()
    return vectors @ (projected * inverse[::-1][best])


@dataclass(frozen=True)
class OutcomeScale:
    """The centres and units in which both parts work, learnt once for all folds."""

    centre: np.ndarray
    y_mean: float
    y_scale: float
    low: float
    high: float
    binary: bool

    @classmethod
    def learn(cls, sample: Blocks[Study]) -> OutcomeScale:
        def columns(rows: Study) -> ColumnSums:
            wide = len(rows.X.schema.expanded_labels()) > MAX_LINEAR_COLUMNS
            return column_sums(np.empty((len(rows.t), 0)) if wide else rows.X.expand(), rows.w[None])

        weight = sample.sum(lambda rows: rows.w.sum())
        mean = sample.sum(lambda rows: rows.w @ rows.y) / weight
        variance = sample.sum(lambda rows: rows.w @ (rows.y - mean) ** 2) / weight
        low = min(sample.each(lambda rows: rows.y.min(initial=np.inf)))
        high = max(sample.each(lambda rows: rows.y.max(initial=-np.inf)))
        between = sample.sum(lambda rows: np.count_nonzero((rows.y > low) & (rows.y < high)))
        binary = low < high and not between
        return cls(sample.sum(columns).mean()[0], mean, float(np.sqrt(variance)) or 1.0, low, high, binary)

    @property
    def objective(self) -> str:
        return "binary" if self.binary else "regression"

    def design(self, expanded: Any) -> np.ndarray:
        """Return a block of the ridge part's columns: centred, with a missing value at its column's mean."""
        values = to_dense(expanded[:, : len(self.centre)]) - self.centre
        values[np.isnan(values)] = 0
        return values

    def label(self, y: np.ndarray) -> np.ndarray:
        return (y - self.low) / (self.high - self.low) if self.binary else (y - self.y_mean) / self.y_scale

    def margin(self, y: np.ndarray) -> np.ndarray:
        """Carry a linear prediction to the trees' scale, reining in far extrapolation."""
        if self.binary:
            rate = np.clip(self.label(np.array(self.y_mean)), 1e-9, 1 - 1e-9)
            return logit(np.clip(self.label(y), rate / 5, 1 - (1 - rate) / 5))
        span = self.high - self.low
        return self.label(np.clip(y, self.low - span / 2, self.high + span / 2))

    def outcome(self, margin: np.ndarray) -> np.ndarray:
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
        """Standardise, and bound at three standard deviations so that no outlier is squared."""
        return np.clip(values * units, -3, 3)

    def append_to(self, values: np.ndarray) -> np.ndarray:
        if not self.pairs.size:
            return values
        first, second = (self.factors(values[:, columns], self.units[columns]) for columns in self.pairs)
        return np.hstack([values, first * second])


@dataclass(frozen=True)
class LinearPart:
    """Slopes shared by the arms, plus each arm's own ridge correction. `units` standardise the columns."""

    scale: OutcomeScale
    products: Products
    intercepts: np.ndarray
    slopes: np.ndarray
    units: np.ndarray

    @classmethod
    def fit(cls, sample: Blocks[Study], scale: OutcomeScale) -> LinearPart:
        """Fit to the rows of positive weight. The weights should average about 1."""
        plain = cls._fit(sample, scale, Products(np.empty((2, 0), int), np.empty(0)))
        rows = sample.sum(lambda rows: np.count_nonzero(rows.w))
        if rows < PRODUCTS_FROM_ROWS or not 0 < len(scale.centre) <= MAX_SCREENED_COLUMNS:
            return plain
        products = plain._screen(sample)
        return cls._fit(sample, scale, products) if products.pairs.size else plain

    def _screen(self, sample: Blocks[Study]) -> Products:
        """Return the products that correlate with the residuals by more than chance allows among so many.

        Greedy trees find a pure interaction late and fit it slowly. If the scores miss it too, AIPW is biased.
        """
        width = len(self.units)

        def evidence(rows: Study) -> np.ndarray:
            expanded, sums = rows.X.expand(), np.zeros((2, width, width))
            for block in row_blocks(len(rows.t), width):
                values, t = self.scale.design(expanded[block]), rows.t[block]
                fitted = np.choose(t, self.slopes @ values.T) + self.intercepts[t]
                residual = rows.w[block] * (rows.y[block] - fitted) / self.scale.y_scale
                factors = Products.factors(values, self.units)
                weighted = factors * residual[:, None]
                sums += weighted.T @ factors, (weighted**2).T @ factors**2
            return sums

        pairs = np.array(np.triu_indices(width))
        total, variance = sample.sum(evidence)[:, pairs[0], pairs[1]]
        chi_square = safe_divide(total**2, variance)
        best = np.argsort(-chi_square, kind="stable")[:MAX_PRODUCTS]
        return Products(pairs[:, best[chi_square[best] > chdtri(1, 0.05 / len(total))]], self.units)

    @classmethod
    def _fit(cls, sample: Blocks[Study], scale: OutcomeScale, products: Products) -> LinearPart:
        def cross_moments(rows: Study) -> np.ndarray:
            expanded, width = rows.X.expand(), len(scale.centre) + products.pairs.shape[1] + 2
            sums = np.zeros((2, width, width))
            for block in row_blocks(len(rows.t), width):
                y, t, w = rows.y[block] - scale.y_mean, rows.t[block], rows.w[block]
                columns = np.column_stack([np.ones(len(y)), products.append_to(scale.design(expanded[block])), y])
                for arm in (0, 1):
                    keep = (t == arm) & (w > 0)
                    weighted = columns[keep] * np.sqrt(w[keep])[:, None]
                    sums[arm] += weighted.T @ weighted
            return sums

        sums = sample.sum(cross_moments)
        counts = sums[:, 0, 0]
        means = sums[:, 0, 1:] / counts[:, None]
        moments = sums[:, 1:, 1:] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
        spread, size = moments.sum(axis=0).diagonal()[:-1], sums.sum(axis=0).diagonal()[1:-1]
        units = np.r_[np.sqrt(safe_divide(np.full(len(spread), counts.sum()), spread * (spread > 1e-10 * size))), 1]
        moments *= np.outer(units, units)
        shared = _ridge(moments.sum(axis=0), counts.sum())
        to_residual = np.eye(len(units))
        to_residual[-1, :-1] = -shared
        own = [_ridge(to_residual @ moments[arm] @ to_residual.T, counts[arm]) for arm in (0, 1)]
        slopes = (shared + np.array(own)) * units[:-1]
        intercepts = scale.y_mean + means[:, -1] - (slopes * means[:, :-1]).sum(axis=1)
        return cls(scale, products, intercepts, slopes, units[:-1])

    def margins(self, data: Covariates) -> np.ndarray:
        """Return the trees' starting margins without and with treatment, shape (2, n)."""
        expanded, predictions = data.expand(), np.empty((2, data.shape[0]))
        for block in row_blocks(data.shape[0], len(self.scale.centre)):
            predictions[:, block] = self.slopes @ self.products.append_to(self.scale.design(expanded[block])).T
        return self.scale.margin(predictions + self.intercepts[:, None])
