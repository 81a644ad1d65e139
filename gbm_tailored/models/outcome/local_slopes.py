"""Trees with a linear model in each leaf, for an outcome whose slopes change faster than terms and steps can follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..classifiers.lgbm import LIGHTGBM_BASICS
from ..terms.factors import BOUND, Basis
from ..terms.model import Term, TermValues

#: The bins of all columns together, and the fewest rows in a bin. A ratio is steep in a narrow range of its divisor.
_ALL_BINS, _ROWS_IN_A_BIN = 16_384, 5
_PARAMS = LIGHTGBM_BASICS | {
    "objective": "regression",
    "linear_tree": True,
    "linear_lambda": 1e-6,  # A narrow leaf needs a steep slope, which any real penalty would forbid.
    "learning_rate": 0.6,
    "min_child_samples": 30,
    "reg_lambda": 10.0,
    "feature_pre_filter": False,
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class LocalSlopes:
    """`features` are bounded and standardised. Predictions stay within `limit`, as a slope in a leaf need not."""

    features: list[Term]
    booster: Any
    limit: float

    def margins(self, matrix: Any) -> np.ndarray:
        if not matrix.shape[0]:
            return np.empty(0)
        values = TermValues(matrix, []).stack(self.features).T
        return self.booster.predict(values, num_threads=1).clip(-self.limit, self.limit)


def fit_local_slopes(
    matrix: Any, columns: Sequence[int], residuals: np.ndarray, w: np.ndarray, leaves: int, rounds: int
) -> LocalSlopes | None:
    """Fit to the numeric `columns` of `matrix`. Return None if they are all constant."""
    import lightgbm

    table, basis = TermValues(matrix, []), Basis()
    for column in columns:
        basis.add_numeric(column, table.column(column), BOUND)
    features: list[Term] = [(factor,) for factor in basis.main]
    if not features:
        return None
    bins = int(np.clip(len(w) // _ROWS_IN_A_BIN, 2, _ALL_BINS // len(features)))
    params = _PARAMS | {"num_leaves": leaves, "max_bin": bins, "bin_construct_sample_cnt": len(w)}
    booster = lightgbm.train(params, lightgbm.Dataset(table.stack(features).T, residuals, weight=w), rounds)
    return LocalSlopes(features, booster, float(np.abs(residuals).max()))
