"""Fit the models that a user gives, in memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder

from ..._core.inputs.columns import as_frame
from ..._core.inputs.covariates import Covariates
from ..._core.inputs.validation import check_vector
from ..._core.rows.records import Design, Study
from ...plugin.objectives import LightGBMObjective, XGBoostObjective
from ..classifiers.base import TailoredClassifier
from .routing import fit_nested

_READ_FRAMES = (ColumnTransformer, FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)


def check_model(model: Any, name: str, method: str) -> None:
    if isinstance(model, type) or not all(hasattr(model, needed) for needed in ("fit", method)):
        raise ValueError(f"{name} must be a scikit-learn estimator object with fit and {method}, got {model!r}")
    if any(isinstance(value, (XGBoostObjective, LightGBMObjective)) for value in _parameters(model).values()):
        raise ValueError(
            f"{name} is a stock wrapper around a tailored objective, so its predictions are not probabilities; "
            "use TailoredXGBClassifier or TailoredLGBMClassifier"
        )


def _parameters(model: Any) -> dict[str, Any]:
    return model.get_params(deep=True) if hasattr(model, "get_params") else {}


@dataclass(frozen=True)
class RowReader:
    """Gives a model its rows, in the form that it can read.

    Our classifiers take the encoded table. A model with its own column handling takes the user's `frame`.
    Any other takes numbers, with categories one-hot coded.
    """

    encoded: bool = True
    frame: Any = None
    #: Where the rows are pieces of counts, each one's row in the frame.
    source: np.ndarray | None = None

    @classmethod
    def for_model(cls, model: Any, X: Any, source: np.ndarray | None = None) -> RowReader:
        if isinstance(model, TailoredClassifier):
            return cls()
        reads_frames = any(isinstance(part, _READ_FRAMES) for part in _parameters(model).values())
        return cls(False, X if reads_frames and as_frame(X) is not None else None, source)

    def __call__(self, data: Covariates) -> Any:
        if self.encoded:
            return data
        if self.frame is None:
            return data.expand(indicators=False)
        return as_frame(self.frame)[data.rows if self.source is None else self.source[data.rows]].to_native()


def seeded_copy(model: Any, seed: int) -> Any:
    """Return an unfitted copy. A random_state left at None is seeded, so that one seed gives one result."""
    model = clone(model, safe=False)
    unseeded = [k for k, value in _parameters(model).items() if k.endswith("random_state") and value is None]
    return model.set_params(**dict.fromkeys(unseeded, seed)) if unseeded else model


def _fit_copy(model: Any, read: RowReader, rows: Design, label: np.ndarray, seed: int) -> Any:
    weights = None if (rows.w == 1).all() else rows.w
    return fit_nested(seeded_copy(model, seed), read(rows.X), label, weights, rows.groups)


@dataclass(frozen=True)
class ScoreModel:
    classifier: Any
    read: RowReader = RowReader()

    def predict(self, data: Covariates) -> np.ndarray:
        return np.asarray(self.classifier.predict_proba(self.read(data)))[:, 1]


def fit_score_model(model: Any, read: RowReader, rows: Design, seed: int) -> ScoreModel:
    if getattr(type(model), "fit", None) is TailoredClassifier.fit:  # A subclass may have a fit of its own.
        return ScoreModel(seeded_copy(model, seed)._fit_checked(rows, np.arange(2), cross_fitting=True))
    return ScoreModel(_fit_copy(model, read, rows, rows.t, seed), read)


@dataclass(frozen=True)
class ArmModels:
    """A user's outcome model, fitted in each arm. A number stands for an arm whose outcome never varies.

    `levels` holds the outcome's two values if the models are classifiers.
    """

    control: Any
    treated: Any
    read: RowReader
    levels: np.ndarray | None

    def _predict_arm(self, model: Any, data: Covariates) -> np.ndarray:
        if isinstance(model, float):
            return np.full(data.shape[0], model)
        if self.levels is None:
            return np.ravel(model.predict(self.read(data)))
        return model.predict_proba(self.read(data)) @ self.levels

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        predictions = (self._predict_arm(model, data) for model in (self.control, self.treated))
        return np.array([check_vector(values, "the prediction of outcome_model") for values in predictions])


def outcome_levels(model: Any, y: np.ndarray) -> np.ndarray | None:
    """Return the outcome's values if `model` is a classifier."""
    levels = np.unique(y) if hasattr(model, "__sklearn_tags__") and is_classifier(model) else None
    if levels is not None and len(levels) > 2:
        raise ValueError(f"outcome_model is a classifier, but the outcome has {len(levels)} distinct values")
    return levels


def fit_arm_models(model: Any, read: RowReader, arms: list[Study], levels: np.ndarray | None, seed: int) -> ArmModels:
    def fit(rows: Study) -> Any:
        if levels is None:
            return _fit_copy(model, read, rows, rows.y, seed)
        if np.ptp(rows.y) == 0:
            return float(rows.y[0])
        return _fit_copy(model, read, rows, (rows.y == levels[1]).astype(int), seed)

    return ArmModels(fit(arms[0]), fit(arms[1]), read, levels)
