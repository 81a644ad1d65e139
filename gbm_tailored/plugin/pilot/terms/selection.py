"""Choose terms, and their coefficients, from the normal equations of a weighted regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._core.compiled import kernel

#: A term of which the kept ones explain all but this share adds only rounding.
_COLLINEAR = 3e-5
#: Ridge penalties to choose from, relative to the largest curvature.
_PENALTIES = np.r_[np.inf, np.logspace(2, -5, 36)]


@dataclass(frozen=True, eq=False)
class Equations:
    """``gram @ coefficients = right``."""

    gram: np.ndarray
    right: np.ndarray


@kernel
def _sweep(table: np.ndarray, k: int, sign: float) -> None:
    """The sweep operator: take term `k` into the regression (sign 1), or out of it (sign -1)."""
    pivot, row = table[k, k], table[k].copy()
    for i in range(len(row)):
        multiple = row[i] / pivot
        for j in range(len(row)):
            table[i, j] -= multiple * row[j]
    for i in range(len(row)):
        table[k, i] = table[i, k] = sign * row[i] / pivot
    table[k, k] = -1 / pivot


def stepwise(equations: Equations, penalty: np.ndarray, first: np.ndarray, most: int) -> np.ndarray:
    """Return a mask of at most `most` terms that each lower the sum of squares by more than their `penalty`.

    Selection runs forward and backward, from the terms `first`. One whose penalty is 0 always stays.
    """
    size = len(penalty)
    table = np.block([[equations.gram, equations.right[:, None]], [equations.right, 0.0]])
    least_pivot, kept = _COLLINEAR * equations.gram.diagonal(), np.zeros(size, dtype=bool)
    for k in np.flatnonzero(first).tolist():
        if table[k, k] > least_pivot[k]:
            _sweep(table, k, 1.0)
            kept[k] = True
    for _ in range(4 * most):
        pivots = np.abs(table.diagonal()[:size])
        usable = kept | ((pivots > least_pivot) & (kept.sum() < most))
        reduction = table[:size, size] ** 2 / np.where(usable, pivots, np.inf)
        benefit = np.where(kept, penalty - reduction, reduction - penalty)
        k = int(benefit.argmax())
        if benefit[k] <= 0:
            break
        _sweep(table, k, -1.0 if kept[k] else 1.0)
        kept[k] = not kept[k]
    return kept


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: np.ndarray
    degrees_of_freedom: float


def solve_with_ridge(
    equations: Equations, free: np.ndarray, shrunk: np.ndarray, dispersion: float, ridge_factor: float = 1.0
) -> Solution:
    """Fit the `free` terms in full, and the `shrunk` ones under the ridge penalty of highest marginal likelihood.

    `ridge_factor` multiplies that penalty. Terms in neither mask get the coefficient 0.
    """
    gram, right = equations.gram, equations.right
    cross = gram[np.ix_(free, shrunk)]
    on_free = np.linalg.solve(gram[np.ix_(free, free)], np.c_[cross, right[free]])
    values, vectors = np.linalg.eigh(gram[np.ix_(shrunk, shrunk)] - cross.T @ on_free[:, :-1])
    values, projected = np.maximum(values, 0), vectors.T @ (right[shrunk] - cross.T @ on_free[:, -1])

    penalties = _PENALTIES[:, None] * max(gram.diagonal().max(initial=0), 1e-300)
    deviance = (np.log1p(values / penalties) - projected**2 / (dispersion * (values + penalties))).sum(axis=1)
    inverse = 1 / (values + ridge_factor * penalties[deviance.argmin()])

    coefficients = np.zeros(len(right))
    coefficients[shrunk] = vectors @ (projected * inverse)
    coefficients[free] = on_free[:, -1] - on_free[:, :-1] @ coefficients[shrunk]
    return Solution(coefficients, float(free.sum() + values @ inverse))
