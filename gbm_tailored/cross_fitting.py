"""Out-of-fold predictions: each row is scored by a model that did not train on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder
from tqdm import tqdm

from ._columns import as_frame
from ._covariates import Covariates, learn
from ._folds import Folds, make_folds
from ._roles import check_no_copies
from ._sample import Rows, Sample
from ._validation import (
    check_aligned,
    check_arm_weights,
    check_groups,
    check_scores,
    check_treatment,
    check_vector,
)
from .models.base import TailoredClassifier, draw_seed
from .models.lgbm import TailoredLGBMClassifier
from .objectives import LightGBMObjective, XGBoostObjective

#: Seconds before a progress bar appears.
PROGRESS_DELAY = 1.0
_READ_FRAMES = (ColumnTransformer, FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)


def progress_bar(total: int, progress: bool) -> Any:
    """Return a bar that appears only on a terminal."""
    return tqdm(
        total=total,
        desc="cross-fitting",
        unit="fit",
        delay=PROGRESS_DELAY,
        leave=False,
        disable=None if progress else True,
    )


def relative_weights(sample_weight: ArrayLike | None, t: np.ndarray, name: str = "sample_weight") -> np.ndarray:
    """Return sampling weights scaled to average 1 over the rows that count."""
    w = check_arm_weights(sample_weight, t, name)
    return w / w[w > 0].mean()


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


def _row_getter(model: Any, X: Any, data: Covariates) -> Callable[[np.ndarray], Any]:
    """Choose the form in which `model` gets its rows.

    Our classifiers take the encoded table. A model with its own column handling takes the user's frame.
    Any other takes numbers, with categories one-hot coded.
    """
    if isinstance(model, TailoredClassifier):
        return data.take
    parts = _parameters(model).values()
    frame = as_frame(X)
    if frame is not None and any(isinstance(part, _READ_FRAMES) for part in parts):
        return lambda rows: frame[rows].to_native()
    return data.expand(indicators=False).__getitem__


def _fit(model: Any, X: Any, y: np.ndarray, w: np.ndarray | None, seed: int) -> Any:
    """Fit a copy. A random_state left at None is seeded, so that the same seed gives the same result."""
    model = clone(model, safe=False)
    unseeded = [k for k, value in _parameters(model).items() if k.endswith("random_state") and value is None]
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, seed))
    key, last = "", model
    while isinstance(last, Pipeline):
        key, last = f"{key}{last.steps[-1][0]}__", last.steps[-1][1]
    try:
        model.fit(X, y, **({} if w is None else {f"{key}sample_weight": w}))
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise ValueError(f"sample_weight was given, but {type(last).__name__}.fit does not take it") from error
    return model


def _weights_of(w: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    return None if (w == 1).all() else w[rows]


def cross_fit_scores(model: Any, X: Any, table: Rows, folds: Folds, seed: int, tick: Callable[[], Any]) -> np.ndarray:
    t, w = table.t, table.w
    rows_of, scores = _row_getter(model, X, table.X), np.empty(len(t))
    for train, test in folds:
        fitted = _fit(model, rows_of(train), t[train], _weights_of(w, train), seed)
        scores[test] = np.asarray(fitted.predict_proba(rows_of(test)))[:, 1]
        tick()
    return scores


def cross_fit_outcomes(model: Any, X: Any, table: Rows, folds: Folds, seed: int, tick: Callable[[], Any]) -> np.ndarray:
    """Fit `model` in each arm and fold. Return the predictions without and with treatment, shape (2, n)."""
    t, y, w = table.t, table.y, table.w
    rows_of, outcomes = _row_getter(model, X, table.X), np.empty((2, len(t)))
    levels = np.unique(y) if hasattr(model, "__sklearn_tags__") and is_classifier(model) else None
    if levels is not None and len(levels) > 2:
        raise ValueError(f"outcome_model is a classifier, but the outcome has {len(levels)} distinct values")
    for train, test in folds:
        for arm in (0, 1):
            rows = train[t[train] == arm]
            if levels is None:
                fitted = _fit(model, rows_of(rows), y[rows], _weights_of(w, rows), seed)
                outcomes[arm, test] = np.ravel(fitted.predict(rows_of(test)))
            elif np.ptp(y[rows]) == 0:
                outcomes[arm, test] = y[rows[0]]
            else:
                fitted = _fit(model, rows_of(rows), (y[rows] == levels[1]).astype(int), _weights_of(w, rows), seed)
                outcomes[arm, test] = fitted.predict_proba(rows_of(test)) @ levels
        tick()
    for predictions in outcomes:
        check_vector(predictions, "the prediction of outcome_model")
    return outcomes


def cross_fit_propensity(
    X: Any,
    t: ArrayLike,
    model: Any = None,
    folds: Any = 5,
    random_state: Any = 0,
    *,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Any = None,
    progress: bool = True,
) -> np.ndarray:
    """Return each row's probability of treatment, from a model that did not train on that row.

    Parameters
    ----------
    X : data frame, array or sparse matrix of shape (n, d)
    t : array of shape (n,)
        0/1 or True/False; for any other two values, name the treated one in `treated`.
    model : classifier, optional
        It is copied for each fold. The default is ``TailoredLGBMClassifier()``.
    folds : int, splitter, or list of (train, test) row positions
        A number gives shuffled folds, stratified by treatment.
    random_state : int
        Seeds the folds, and the model unless it has a seed of its own.
    sample_weight, groups : arrays of shape (n,), optional
        Sampling weights, and cluster labels. A cluster is never split between folds.
    progress : bool
        Show a progress bar on a terminal.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)); t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    >>> bool(np.corrcoef(gt.cross_fit_propensity(X, t), X[:, 0])[0, 1] > 0.8)
    True
    """
    model = TailoredLGBMClassifier() if model is None else model
    check_model(model, "model", "predict_proba")
    data = learn(X)
    check_aligned({"X": X, "treatment t": t, "sample_weight": sample_weight, "groups": groups})
    labels, seed = check_treatment(t, treated), draw_seed(random_state)
    w = relative_weights(sample_weight, labels)
    table = Rows(labels, np.empty(0), np.empty(0), w, X=data)
    check_no_copies(Sample(table), data.schema)
    splits = make_folds(folds, data.values, labels, w, check_groups(groups), seed)
    with progress_bar(len(splits), progress) as bar:
        scores = cross_fit_scores(model, X, table, splits, seed, bar.update)
    return check_scores(scores, "the prediction of model")
