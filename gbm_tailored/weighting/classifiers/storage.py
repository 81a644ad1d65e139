"""The file format of the boosted classifiers, which docs/reference/saved-models.md describes.

Version 2 added the pilot's regression. Version 3 added the stock wrappers' arguments and the results on an eval_set.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..._core.files import FileFormat
from ..._core.inputs.covariates import schema_from_json, schema_to_json
from ..._core.types import FilePath
from ...plugin.boosters import explained
from ...plugin.pilot.terms.model import TermModel
from ...plugin.rules import rule_from_json
from .settings import Params

if TYPE_CHECKING:
    from .boosted import BoostedClassifier

Boosted = TypeVar("Boosted", bound="BoostedClassifier")

VERSION = 3
_FILE = FileFormat("model", VERSION)
_CLASS_NAMES = {"xgboost": "TailoredXGBClassifier", "lightgbm": "TailoredLGBMClassifier"}
#: The attributes that a fit with an eval_set may leave.
_EVALUATION = ("evals_result_", "best_iteration_", "best_score_")


def _plain_params(classifier: BoostedClassifier) -> Params:
    """Return the classifier's arguments, with None for those that are objects. Prediction needs none of these."""
    params = classifier.get_params(deep=False)
    if not isinstance(params["rule"], str):
        params["rule"] = None
    if not isinstance(params["random_state"], (int, np.integer)):
        params["random_state"] = None
    if any(map(callable, np.ravel(params["eval_metric"]))):
        params["eval_metric"] = None
    return params


def save(classifier: BoostedClassifier, path: FilePath) -> None:
    """Write a fitted classifier to one JSON file."""
    regression = classifier.regression_
    content = {
        "library": classifier._library,
        "params": _plain_params(classifier),
        "rule": classifier.rule_._to_json(),
        "start": classifier.start_,
        "regression": None if regression is None else regression.to_json(),
        "classes": classifier.classes_.tolist(),
        "classes_dtype": classifier.classes_.dtype.str,
        "schema": schema_to_json(classifier.schema_),
        "booster": classifier._booster_text(),
        "evaluation": {name: getattr(classifier, name) for name in _EVALUATION if hasattr(classifier, name)},
    }
    _FILE.write(content, path)


def load(classifier: Boosted, path: FilePath) -> Boosted:
    """Fill `classifier` from a file written by ``save_model``, and return it."""
    name = repr(os.fspath(path))
    content = _FILE.read(path)
    library = content["library"]
    if library != classifier._library:
        raise ValueError(f"{name} holds a {library} model; load it with {_CLASS_NAMES[library]}")
    rule = rule_from_json(content["rule"])

    with explained(f"read the trees in {name}"):
        classifier._restore(content["booster"], content["start"])
    classifier.start_ = content["start"]
    regression = content.get("regression")
    classifier.regression_ = TermModel.from_json(regression) if regression else None

    classifier._forget_evaluation()
    for attribute, value in content.get("evaluation", {}).items():
        if attribute in _EVALUATION:
            setattr(classifier, attribute, value)

    # An argument that an earlier version lacks takes its default.
    params = type(classifier)().get_params(deep=False) | content["params"]
    params["rule"] = params["rule"] or rule
    classifier.set_params(**params)

    classes = np.array(content["classes"], content["classes_dtype"])
    classifier._remember(rule, schema_from_json(content["schema"]), classes)
    return classifier
