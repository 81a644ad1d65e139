"""The default outcome model: a ridge regression, then boosted trees on what it leaves.

Both parts see both arms, so a small arm borrows from the large one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._moved import forward
from ..inputs.covariates import Covariates
from ..objectives.settings import MAX_BINS
from ..study.records import Study
from .lgbm import LIGHTGBM_BASICS
from .outcome_linear import LinearPart, OutcomeScale

__getattr__ = forward(__name__)

MAX_ROUNDS, PATIENCE = 300, 15
TREE_PARAMS = LIGHTGBM_BASICS | {
    "max_depth": 4,
    "num_leaves": 16,
    "min_child_samples": 10,
    "reg_lambda": 10.0,
    "max_bin": MAX_BINS,
    "feature_pre_filter": False,
    "verbose": -1,
}


def learning_rate(rows: float) -> float:
    """Large samples bear longer steps, and so need fewer rounds."""
    return 0.15 * float(np.clip((rows / 10_000) ** 0.3, 1, 2))


def with_treatment(values: Any, t: Any) -> Any:
    """Append the treatment as the last column."""
    column = np.broadcast_to(t, values.shape[:1]).astype(values.dtype)[:, None]
    return sparse.hstack([values, column], format="csr") if sparse.issparse(values) else np.hstack([values, column])


def predict_outcomes(trees: Callable[[Any], Any], scale: OutcomeScale, values: Any, starts: np.ndarray) -> np.ndarray:
    """Return the predicted outcomes without and with treatment, shape (2, n). `trees` gives raw margins."""
    return scale.outcome(starts + [trees(with_treatment(values, arm)) for arm in (0, 1)])


@dataclass(frozen=True, eq=False)
class TreeRows:
    """What the outcome trees train on: covariates and treatment, the label, weights, and starting margins."""

    values: Any
    label: np.ndarray
    w: np.ndarray
    start: np.ndarray


def tree_rows(rows: Study, linear: LinearPart) -> TreeRows:
    start = np.choose(rows.t, linear.margins(rows.X))
    return TreeRows(with_treatment(rows.X.values, rows.t), linear.scale.label(rows.y), rows.w, start)


@dataclass(frozen=True)
class OutcomeModel:
    """`trees` gives the booster's raw margins, without any start."""

    linear: LinearPart
    trees: Callable[[Any], np.ndarray]

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        return predict_outcomes(self.trees, self.linear.scale, data.values, self.linear.margins(data))
