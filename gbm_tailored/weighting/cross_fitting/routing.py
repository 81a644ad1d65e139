"""Hand sample weights and clusters to the parts of a scikit-learn model that need them, at any depth."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import sklearn
from sklearn.base import is_classifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def _parts(model: Any) -> Iterator[Any]:
    yield model
    parameters = model.get_params(deep=True) if hasattr(model, "get_params") else {}
    yield from (part for part in parameters.values() if hasattr(part, "fit") and not isinstance(part, type))


def _weighted_scorer(scoring: Any, part: Any) -> Any:
    if isinstance(scoring, (list, tuple, set)):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scorer(each, part) for name, each in scoring.items()}
    if scoring is None and hasattr(part, "estimator"):  # The model's own score, under its usual name.
        scoring = "accuracy" if is_classifier(part) else "r2"
    scorer = get_scorer(scoring)
    return scorer.set_score_request(sample_weight=True) if hasattr(scorer, "set_score_request") else scorer


def _request_weights(model: Any) -> None:
    """Ask for the weights in every predictor and scorer, and not in the transformers, unless the user has chosen."""
    for part in _parts(model):
        if hasattr(part, "set_fit_request") and has_fit_parameter(part, "sample_weight"):
            request = get_routing_for_object(part)
            own = getattr(request, "_self_request", request)
            if own is not None and own.fit.requests.get("sample_weight") is None:
                part.set_fit_request(sample_weight=hasattr(part, "predict"))
        if hasattr(part, "cv") and hasattr(part, "scoring"):
            part.scoring = _weighted_scorer(part.scoring, part)


def _fit_routed(model: Any, X: Any, y: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None) -> Any:
    with sklearn.config_context(enable_metadata_routing=True):
        arguments = {}
        if weights is not None:
            _request_weights(model)
            arguments["sample_weight"] = weights
        if groups is not None and get_routing_for_object(model).consumes("fit", ["groups"]):
            arguments["groups"] = groups
        model.fit(X, y, **arguments)
    return model


def _last_step(model: Any) -> tuple[str, Any]:
    prefix = ""
    while isinstance(model, Pipeline):
        prefix, model = f"{prefix}{model.steps[-1][0]}__", model.steps[-1][1]
    return prefix, model


def _check_takes_weights(model: Any) -> None:
    """A search would drop the weights for a final step that has no use for them, without a word."""
    last = _last_step(model)[1]
    while hasattr(last, "param_grid") or hasattr(last, "param_distributions"):
        last = _last_step(last.estimator)[1]
    parameters = inspect.signature(last.fit).parameters.values()
    if not any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters):
        raise ValueError(f"sample_weight was given, but {type(last).__name__}.fit does not take it")


def fit_nested(model: Any, X: Any, y: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None) -> Any:
    """Fit `model`, a copy that may be changed, and return it."""
    prefix, last = _last_step(model)
    parts = list(_parts(model))
    splits_by_group = groups is not None and any(hasattr(getattr(part, "cv", None), "split") for part in parts)
    has_inner_models = weights is not None and len(list(_parts(last))) > 1
    if splits_by_group or has_inner_models or sklearn.get_config()["enable_metadata_routing"]:
        if weights is not None:
            _check_takes_weights(model)
        try:
            return _fit_routed(model, X, y, weights, groups)
        except (NotImplementedError, UnsetMetadataPassedError):
            pass  # Some meta-estimators route nothing, and take the weights as a plain argument.
    try:
        model.fit(X, y, **({} if weights is None else {f"{prefix}sample_weight": weights}))
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise ValueError(f"sample_weight was given, but {type(last).__name__}.fit does not take it") from error
    return model
