"""Hand sample weights and clusters to the parts of a scikit-learn model that need them, at any depth."""

from __future__ import annotations

import inspect
from typing import Any, TypeVar

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..._core.types import Classifier, Regressor, TableLike

Model = TypeVar("Model", bound=Classifier | Regressor)


def nested_parameters(model: object) -> dict[str, Any]:
    """Return the parameters of a model and of its parts. A model need not have any."""
    return model.get_params(deep=True) if hasattr(model, "get_params") else {}


def _parts(model: BaseEstimator) -> list[BaseEstimator]:
    """Return a model, and every estimator within it."""
    values = nested_parameters(model).values()
    return [model, *(part for part in values if hasattr(part, "fit") and not isinstance(part, type))]


def _weighted_scoring(scoring: Any, search: BaseEstimator) -> Any:
    """Return a search's `scoring`, in any of its forms, as scorers that ask for the weights."""
    if isinstance(scoring, (list, tuple, set)):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(each, search) for name, each in scoring.items()}
    if scoring is None and hasattr(search, "estimator"):  # The model's own score, under its usual name.
        scoring = "accuracy" if is_classifier(search) else "r2"
    scorer = get_scorer(scoring)
    if hasattr(scorer, "set_score_request"):
        return scorer.set_score_request(sample_weight=True)
    return scorer


def _is_undecided(part: BaseEstimator) -> bool:
    """Say if a part could take weights, and the user has not said whether it should."""
    if not (hasattr(part, "set_fit_request") and has_fit_parameter(part, "sample_weight")):
        return False
    # The public routing would show the requests that scikit-learn 1.10 makes by itself as if they were the user's.
    return part._get_metadata_request().fit.requests.get("sample_weight") is None


def _request_weights(model: BaseEstimator) -> None:
    """Ask for the weights in every predictor and scorer, and not in the transformers, unless the user has chosen."""
    for part in _parts(model):
        if _is_undecided(part):
            part.set_fit_request(sample_weight=hasattr(part, "predict"))
        if hasattr(part, "cv") and hasattr(part, "scoring"):
            part.scoring = _weighted_scoring(part.scoring, part)


def _last_step(model: BaseEstimator) -> tuple[str, BaseEstimator]:
    """Return the prefix of the parameters of a pipeline's final step, and that step. Any other model is its own."""
    prefix = ""
    while isinstance(model, Pipeline):
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return prefix, model


def _takes_no_weights(step: BaseEstimator) -> ValueError:
    return ValueError(f"sample_weight was given, but {type(step).__name__}.fit does not take it")


def _check_takes_weights(model: BaseEstimator) -> None:
    """Refuse a final step that has no use for weights. A search would drop them without a word."""
    _, last = _last_step(model)
    while hasattr(last, "param_grid") or hasattr(last, "param_distributions"):
        _, last = _last_step(last.estimator)
    parameters = inspect.signature(last.fit).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if "sample_weight" not in parameters and not takes_any:
        raise _takes_no_weights(last)


def _needs_routing(model: BaseEstimator, weights: np.ndarray | None, groups: np.ndarray | None) -> bool:
    """Say if a plain argument of `fit` would miss a part that needs it."""
    if sklearn.get_config()["enable_metadata_routing"]:
        return True
    splitters = [getattr(part, "cv", None) for part in _parts(model)]
    if groups is not None and any(hasattr(splitter, "split") for splitter in splitters):
        return True
    _, last = _last_step(model)
    return weights is not None and len(_parts(last)) > 1


def _fit_routed(
    model: BaseEstimator, X: TableLike, y: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None
) -> None:
    with sklearn.config_context(enable_metadata_routing=True):
        arguments = {}
        if weights is not None:
            _check_takes_weights(model)
            _request_weights(model)
            arguments["sample_weight"] = weights
        if groups is not None and get_routing_for_object(model).consumes("fit", ["groups"]):
            arguments["groups"] = groups
        model.fit(X, y, **arguments)


def _fit_plainly(model: BaseEstimator, X: TableLike, y: np.ndarray, weights: np.ndarray | None) -> None:
    prefix, last = _last_step(model)
    arguments = {} if weights is None else {f"{prefix}sample_weight": weights}
    try:
        model.fit(X, y, **arguments)
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise _takes_no_weights(last) from error


def fit_nested(model: Model, X: Any, y: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None) -> Model:
    """Fit `model`, a copy that may be changed, and return it."""
    if _needs_routing(model, weights, groups):
        try:
            _fit_routed(model, X, y, weights, groups)
            return model
        except (NotImplementedError, UnsetMetadataPassedError):
            pass  # Some meta-estimators route nothing, and take the weights as a plain argument.
    _fit_plainly(model, X, y, weights)
    return model
