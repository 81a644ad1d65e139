"""Choose terms, and their coefficients, from the normal equations of a weighted regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._core.compiled import kernel

#: A term of which the kept ones explain all but this share adds only the rounding of float32.
_COLLINEAR = 3e-5
#: Stepwise selection makes at most 4 changes for each term that it has room for.
_CHANGES_PER_TERM = 4
#: Ridge penalties to choose from, relative to the largest curvature: infinity, then five to each factor of ten.
_RIDGE_PENALTIES = np.r_[np.inf, np.logspace(2, -5, 36)]
_ENTER = 1.0
_LEAVE = -1.0


@dataclass(frozen=True, eq=False)
class Equations:
    """The normal equations, ``gram @ coefficients = right``."""

    gram: np.ndarray
    right: np.ndarray


@kernel
def _sweep(table: np.ndarray, term: int, direction: float) -> None:
    """Apply the sweep operator in place, so that a term enters the regression or leaves it."""
    pivot = table[term, term]
    row = table[term].copy()
    size = len(row)
    for i in range(size):
        multiple = row[i] / pivot
        for j in range(size):
            table[i, j] -= multiple * row[j]
    for i in range(size):
        table[term, i] = table[i, term] = direction * row[i] / pivot
    table[term, term] = -1 / pivot


def stepwise(equations: Equations, penalty: np.ndarray, first: np.ndarray, most: int) -> np.ndarray:
    """Return a mask of at most `most` terms that each lower the sum of squares by more than their `penalty`.

    Selection runs forward and backward, from the mask `first`. A term whose penalty is 0 always stays.
    """
    size = len(penalty)
    gram, right = equations.gram, equations.right
    table = np.block([[gram, right[:, None]], [right, 0.0]])
    least_pivot = _COLLINEAR * gram.diagonal()

    kept = np.zeros(size, dtype=bool)
    for term in np.flatnonzero(first).tolist():
        if table[term, term] > least_pivot[term]:
            _sweep(table, term, _ENTER)
            kept[term] = True

    for _ in range(_CHANGES_PER_TERM * most):
        pivots = np.abs(table.diagonal()[:size])
        may_enter = (pivots > least_pivot) & (kept.sum() < most)
        pivots = np.where(kept | may_enter, pivots, np.inf)
        explained = table[:size, size] ** 2 / pivots
        benefit_of_change = np.where(kept, penalty - explained, explained - penalty)

        term = int(benefit_of_change.argmax())
        if benefit_of_change[term] <= 0:
            break
        _sweep(table, term, _LEAVE if kept[term] else _ENTER)
        kept[term] = not kept[term]
    return kept


@dataclass(frozen=True, eq=False)
class Solution:
    """A coefficient for each term, and their effective number."""

    coefficients: np.ndarray
    degrees_of_freedom: float


def _likeliest_penalty(eigenvalues: np.ndarray, projected: np.ndarray, dispersion: float, unit: float) -> np.ndarray:
    """Return the ridge penalty of highest marginal likelihood, for equations in their eigenbasis."""
    penalties = _RIDGE_PENALTIES[:, None] * unit
    complexity = np.log1p(eigenvalues / penalties)
    fit = projected**2 / (dispersion * (eigenvalues + penalties))
    deviance = (complexity - fit).sum(axis=1)
    return penalties[deviance.argmin()]


def solve_with_ridge(
    equations: Equations, free: np.ndarray, shrunk: np.ndarray, dispersion: float, ridge_factor: float = 1.0
) -> Solution:
    """Fit the `free` terms in full, and the `shrunk` ones under the ridge penalty of highest marginal likelihood.

    `ridge_factor` multiplies that penalty. Terms in neither mask get the coefficient 0.
    """
    gram, right = equations.gram, equations.right

    # Regress the shrunk terms and the label on the free terms, and keep the equations of what is left.
    cross = gram[np.ix_(free, shrunk)]
    on_free = np.linalg.solve(gram[np.ix_(free, free)], np.c_[cross, right[free]])
    shrunk_on_free = on_free[:, :-1]
    label_on_free = on_free[:, -1]
    gram_left = gram[np.ix_(shrunk, shrunk)] - cross.T @ shrunk_on_free
    right_left = right[shrunk] - cross.T @ label_on_free

    # In their eigenbasis, every penalty is cheap to try.
    eigenvalues, eigenvectors = np.linalg.eigh(gram_left)
    eigenvalues = np.maximum(eigenvalues, 0)
    projected = eigenvectors.T @ right_left
    largest_curvature = max(gram.diagonal().max(initial=0), 1e-300)
    penalty = ridge_factor * _likeliest_penalty(eigenvalues, projected, dispersion, largest_curvature)
    inverse = 1 / (eigenvalues + penalty)

    coefficients = np.zeros(len(right))
    coefficients[shrunk] = eigenvectors @ (projected * inverse)
    coefficients[free] = label_on_free - shrunk_on_free @ coefficients[shrunk]
    return Solution(coefficients, float(free.sum() + eigenvalues @ inverse))
