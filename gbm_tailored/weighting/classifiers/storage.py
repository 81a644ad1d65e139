"""The file format of the boosted classifiers, which docs/reference/saved-models.md describes."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ..._core.files import FileFormat
from ..._core.inputs.covariates import schema_from_json, schema_to_json
from ...plugin.objectives.errors import explained
from ...plugin.pilot.terms.model import TermModel
from ...plugin.rules import rule_from_json

FORMAT, VERSION = "gbm_tailored.model", 2
_FILE = FileFormat("model", VERSION)


def save(classifier: Any, path: str | os.PathLike[str]) -> None:
    params = classifier.get_params(deep=False)
    params["rule"] = params["rule"] if isinstance(params["rule"], str) else None
    if not isinstance(params["random_state"], (int, np.integer)):
        params["random_state"] = None
    model = {
        "library": classifier._library,
        "params": params,
        "rule": classifier.rule_._to_json(),
        "start": classifier.start_,
        "regression": None if classifier.regression_ is None else classifier.regression_.to_json(),
        "classes": classifier.classes_.tolist(),
        "classes_dtype": classifier.classes_.dtype.str,
        "schema": schema_to_json(classifier.schema_),
        "booster": classifier._booster_text(),
    }
    _FILE.write(model, path)


def load(classifier: Any, path: str | os.PathLike[str]) -> Any:
    """Fill `classifier` from a file written by ``save_model``, and return it. Version 1 has no regression start."""
    model = _FILE.read(path)
    if model["library"] != classifier._library:
        owner = "TailoredXGBClassifier" if model["library"] == "xgboost" else "TailoredLGBMClassifier"
        raise ValueError(f"{os.fspath(path)!r} holds a {model['library']} model; load it with {owner}")
    rule = rule_from_json(model["rule"])
    with explained(f"read the trees in {os.fspath(path)!r}"):
        classifier._restore(model["booster"], model["start"])
    classifier.start_ = model["start"]
    classifier.regression_ = TermModel.from_json(model["regression"]) if model.get("regression") else None
    classifier.set_params(**{"regression_start": "auto"} | model["params"] | {"rule": model["params"]["rule"] or rule})
    classifier._remember(rule, schema_from_json(model["schema"]), np.array(model["classes"], model["classes_dtype"]))
    return classifier
