"""Fit copies of the models that a user gives, in memory."""

from __future__ import annotations

from collections.abc import Sequence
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
from ..._core.types import Classifier, Matrix, NativeFrame, Regressor, TableLike
from ...plugin.objectives import LightGBMObjective, XGBoostObjective
from ..classifiers.base import TailoredClassifier, has_our_fit
from .routing import Model, fit_nested, nested_parameters

#: A model with one of these parts handles its own columns, and so gets the user's frame.
_READ_FRAMES = (ColumnTransformer, FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)


def _has_part(model: object, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(part, kinds) for part in nested_parameters(model).values())


def picks_own_columns(model: object) -> bool:
    """Say if a model handles its own columns, and so is given the user's frame."""
    return _has_part(model, _READ_FRAMES)


def check_model(model: object, name: str, method: str) -> None:
    """Require an estimator object with `fit` and `method`, whose predictions mean what they seem to."""
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, method)):
        raise ValueError(f"{name} must be a scikit-learn estimator object with fit and {method}, got {model!r}")
    if _has_part(model, (XGBoostObjective, LightGBMObjective)):
        raise ValueError(
            f"{name} is a stock wrapper around a tailored objective, so its predictions are not probabilities; "
            "use TailoredXGBClassifier or TailoredLGBMClassifier"
        )


@dataclass(frozen=True)
class RowReader:
    """Gives a model its rows, in the form that it can read.

    Our classifiers take the `encoded` table. A model with its own column handling takes the user's `frame`.
    Any other takes numbers, with categories one-hot coded.
    """

    encoded: bool = True
    frame: NativeFrame = None
    #: Where the rows are pieces of counts, each one's row in the frame.
    source: np.ndarray | None = None

    @classmethod
    def for_model(cls, model: object, X: TableLike | None, source: np.ndarray | None = None) -> RowReader:
        """Return the reader that suits `model`, for the user's table `X`."""
        if isinstance(model, TailoredClassifier):
            return cls()
        reads_frame = picks_own_columns(model) and as_frame(X) is not None
        return cls(encoded=False, frame=X if reads_frame else None, source=source)

    def __call__(self, data: Covariates) -> Covariates | Matrix | NativeFrame:
        if self.encoded:
            return data
        if self.frame is None:
            return data.expand(indicators=False)
        rows = data.rows if self.source is None else self.source[data.rows]
        return as_frame(self.frame)[rows].to_native()


def seeded_copy(model: Model, seed: int) -> Model:
    """Return an unfitted copy. A random_state left at None is seeded, so that one seed gives one result."""
    copy = clone(model, safe=False)
    parameters = nested_parameters(copy)
    seeds = {name: seed for name in parameters if name.endswith("random_state") and parameters[name] is None}
    return copy.set_params(**seeds) if seeds else copy


def _fit_copy(model: Model, read: RowReader, rows: Design, label: np.ndarray, seed: int) -> Model:
    weights = None if (rows.w == 1).all() else rows.w
    return fit_nested(seeded_copy(model, seed), read(rows.X), label, weights, rows.groups)


@dataclass(frozen=True)
class ScoreModel:
    """One fold's fitted classifier of the treatment."""

    classifier: Any
    read: RowReader = RowReader()

    def predict(self, data: Covariates) -> np.ndarray:
        """Return each row's probability of treatment."""
        probabilities = self.classifier.predict_proba(self.read(data))
        return np.asarray(probabilities)[:, 1]


def fit_score_model(model: Classifier, read: RowReader, rows: Design, seed: int) -> ScoreModel:
    """Return a copy of `model`, fitted to the treatment."""
    # A subclass of our classifiers may have a fit of its own, which must then be called.
    if isinstance(model, TailoredClassifier) and has_our_fit(model):
        copy = seeded_copy(model, seed)
        return ScoreModel(copy._fit_checked(rows, np.arange(2), cross_fitting=True))
    return ScoreModel(_fit_copy(model, read, rows, rows.t, seed), read)


@dataclass(frozen=True)
class ArmModels:
    """A user's outcome model, fitted in each arm. A number stands for an arm whose outcome never varies."""

    control: Any
    treated: Any
    read: RowReader
    #: The outcome's two values, if the models are classifiers.
    levels: np.ndarray | None

    @classmethod
    def fit(
        cls, model: Regressor, read: RowReader, arms: Sequence[Study], levels: np.ndarray | None, seed: int
    ) -> ArmModels:
        """Fit a copy of `model` to the rows of each of the two `arms`."""

        def fit_arm(own: Study) -> Regressor | float:
            if levels is None:
                return _fit_copy(model, read, own, own.y, seed)
            if np.ptp(own.y) == 0:
                return float(own.y[0])
            is_high = own.y == levels[1]
            return _fit_copy(model, read, own, is_high.astype(int), seed)

        return cls(fit_arm(arms[0]), fit_arm(arms[1]), read, levels)

    def _predict_arm(self, model: Any, data: Covariates) -> np.ndarray:
        if isinstance(model, float):
            predicted = np.full(data.shape[0], model)
        elif self.levels is None:
            predicted = np.ravel(model.predict(self.read(data)))
        else:
            predicted = model.predict_proba(self.read(data)) @ self.levels
        return check_vector(predicted, "the prediction of outcome_model")

    def predict(self, data: Covariates) -> np.ndarray:
        """Return the predicted outcomes without and with treatment, shape (2, n)."""
        return np.array([self._predict_arm(self.control, data), self._predict_arm(self.treated, data)])


def outcome_levels(model: Regressor, y: np.ndarray) -> np.ndarray | None:
    """Return the outcome's two values if `model` is a classifier, and otherwise None."""
    if not (hasattr(model, "__sklearn_tags__") and is_classifier(model)):
        return None
    levels = np.unique(y)
    if len(levels) > 2:
        raise ValueError(f"outcome_model is a classifier, but the outcome has {len(levels)} distinct values")
    return levels
