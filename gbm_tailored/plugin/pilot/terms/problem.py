"""What a term model is fitted to: the rows with their loss, the penalties, and the residuals of a fit so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logit

from ...._core.types import Matrix
from .factors import BOUND
from .model import Term, columns_of

#: The prior precision of a kept term. It restrains terms that nearly cancel each other.
_WEAK_PENALTY = 2.0
#: For 0/1 labels it only keeps the coefficient finite: a term that separates them must be free to show poor overlap.
_WEAK_BINARY_PENALTY = 0.1
#: A row with a score of 0 or 1 keeps this curvature, so that the normal equations stay solvable.
_LEAST_CURVATURE = 1e-6
#: Below this variance of a standardised label lies the rounding of float32, in which the terms are evaluated.
_LEAST_DISPERSION = 1e-5


@dataclass(frozen=True)
class Penalties:
    """How much a fit asks of a term."""

    #: A term enters if its chi-square is this far above what chance gives the best of all candidates.
    entry: float
    #: Multiplies the ridge penalty of highest marginal likelihood.
    ridge_factor: float
    #: The number of standard deviations over which a plain slope runs.
    slope_range: float = BOUND


@dataclass(frozen=True, eq=False)
class Residuals:
    """The loss's derivatives at each row, times its weight."""

    #: The direction in which the margin should move: the label less its prediction.
    gradient: np.ndarray
    curvature: np.ndarray
    #: The variance of the gradient, for a curvature of 1.
    dispersion: float

    def within(self, parent: np.ndarray) -> Residuals:
        """Return the residuals for a factor that is to be multiplied by the values `parent`."""
        return Residuals(self.gradient * parent, self.curvature * parent**2, self.dispersion)


@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted rows with a label: logistic regression if it is `binary`, and otherwise least squares."""

    matrix: Matrix
    #: The number of levels of each categorical column.
    levels: dict[int, int]
    #: 0/1, or standardised.
    label: np.ndarray
    #: Positive, with a mean of 1.
    w: np.ndarray
    binary: bool
    #: Each row's cluster.
    groups: np.ndarray | None = None
    #: Whether the matrix's last column is the treatment.
    by_arm: bool = False
    #: 1 for each column in which the model must not fall, and -1 for each in which it must not rise.
    signs: dict[int, int] = field(default_factory=dict)

    @property
    def covariate_count(self) -> int:
        """The number of columns other than the treatment."""
        return self.matrix.shape[1] - self.by_arm

    @property
    def numeric(self) -> list[int]:
        """The covariates that are not categorical."""
        return [j for j in range(self.covariate_count) if j not in self.levels]

    @property
    def penalty(self) -> float:
        """The prior precision of a kept term."""
        return _WEAK_BINARY_PENALTY if self.binary else _WEAK_PENALTY

    def is_unconstrained(self, term: Term) -> bool:
        """Say whether a term reads no column with a sign. Only such terms may enter a product or an index."""
        return columns_of(term).isdisjoint(self.signs)

    def sample(self, share: float) -> Regression:
        """Return this share of the rows. They are drawn at random, since a file's order may have a period."""
        draws = np.random.default_rng(0).random(len(self.w))
        rows = np.flatnonzero(draws < share)
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, matrix=self.matrix[rows], label=self.label[rows], w=self.w[rows], groups=groups)

    def leans_left(self) -> bool:
        """Say whether the label's long tail is on the left. A symmetric label goes by its first row."""
        centred = self.label - np.average(self.label, weights=self.w)
        third_moment = np.average(centred**3, weights=self.w)
        return bool(centred[0] > 0 if abs(third_moment) < 1e-9 else third_moment < 0)

    def mirrored(self) -> Regression:
        """Return the problem whose margins are the negatives of this one's."""
        label = 1 - self.label if self.binary else -self.label
        return replace(self, label=label, signs={column: -sign for column, sign in self.signs.items()})

    def best_constant(self) -> float:
        """Return the margin of the best model without terms."""
        mean = np.average(self.label, weights=self.w)
        if self.binary:
            return logit(np.clip(mean, 1e-9, 1 - 1e-9))
        return mean

    def loss(self, margins: np.ndarray) -> float:
        """Return the weighted sum of the log-losses, or of half the squared errors."""
        if self.binary:
            log_losses = np.logaddexp(0, margins) - self.label * margins
            return float(self.w @ log_losses)
        errors = self.label - margins
        return float(self.w @ errors**2) / 2

    def residuals(self, margins: np.ndarray, degrees_of_freedom: float) -> Residuals:
        """Return the residuals of `margins`, which come from a model with these degrees of freedom."""
        if self.binary:
            return self._logistic_residuals(margins)
        gradient = self.w * (self.label - margins)
        rows = len(self.w)
        in_sample_variance = gradient @ gradient / self.w.sum()
        dispersion = in_sample_variance * rows / max(rows - degrees_of_freedom, 1)
        return Residuals(gradient, self.w, max(float(dispersion), _LEAST_DISPERSION))

    def _logistic_residuals(self, margins: np.ndarray) -> Residuals:
        """The dispersion is 1 unless the weights vary: it is their mean over the rows that have errors."""
        p = expit(margins)
        errors = self.label - p
        curvature = self.w * np.maximum(p * (1 - p), _LEAST_CURVATURE)
        squares = self.w * errors**2 + 1e-12
        dispersion = float(self.w @ squares / squares.sum())
        return Residuals(self.w * errors, curvature, dispersion)
