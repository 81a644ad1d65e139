"""The file format of the boosted classifiers: one JSON document, described in docs/saved-models.md."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.covariates import Schema
from ...rules import rule_from_json
from ...support.files import write_atomically
from ..terms.model import TermModel

FORMAT = "gbm_tailored.model"
VERSION = 2
#: A default model takes under 1 MB. Reading takes about ten times a file's size in memory.
MAX_BYTES = 2**30
_GLANCE = 4096


def _plain(value: Any) -> Any:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise ValueError(f"cannot save the model: {value!r}, among its labels or parameters, is not text or a number")


def _checksum(model: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{subject} {size:,} bytes, over the limit of {MAX_BYTES:,} for a model file; use fewer or smaller trees"
        )


def save(classifier: Any, path: str | os.PathLike[str]) -> None:
    params = classifier.get_params(deep=False)
    params["rule"] = params["rule"] if isinstance(params["rule"], str) else None
    if not isinstance(params["random_state"], (int, np.integer)):
        params["random_state"] = None
    schema = asdict(classifier.schema_) | {"categories": list(classifier.schema_.categories.items())}
    model = {
        "library": classifier._library,
        "params": params,
        "rule": classifier.rule_._to_json(),
        "start": classifier.start_,
        "regression": None if classifier.regression_ is None else classifier.regression_.to_json(),
        "classes": classifier.classes_.tolist(),
        "classes_dtype": classifier.classes_.dtype.str,
        "schema": schema,
        "booster": classifier._booster_text(),
    }
    model = json.loads(json.dumps(model, default=_plain))
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(model), "model": model}
    text = json.dumps(document)
    _check_size(len(text), "the model would take")
    write_atomically(path, text)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = repr(os.fspath(path))
    _check_size(Path(path).stat().st_size, f"{name} has")
    with Path(path).open("rb") as file:
        content = file.read(_GLANCE)
        if not content.lstrip().startswith(b"{"):  # Spares reading a large foreign file.
            raise ValueError(f"{name} is not a gbm_tailored model file, or is truncated")
        content += file.read(MAX_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if content.startswith(b"{") and FORMAT.encode() in content[:100]:
            raise ValueError(f"{name} is truncated or damaged: it is not complete JSON") from None
        raise ValueError(f"{name} is not a gbm_tailored model file, or is truncated") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a gbm_tailored model file")
    version, model = document.get("version"), document.get("model")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than this release reads ({VERSION}); upgrade gbm_tailored"
        )
    if (
        version not in range(1, VERSION + 1)
        or not isinstance(model, dict)
        or document.get("sha256") != _checksum(model)
    ):
        raise ValueError(f"{name} is damaged: its version or checksum does not match its content")
    if version == 1:
        model |= {"regression": None, "params": model["params"] | {"regression_start": "auto"}}
    return model


def load(classifier: Any, path: str | os.PathLike[str]) -> Any:
    """Fill `classifier` from a file written by ``save_model``, and return it."""
    model = _read(path)
    if model["library"] != classifier._library:
        owner = "TailoredXGBClassifier" if model["library"] == "xgboost" else "TailoredLGBMClassifier"
        raise ValueError(f"{os.fspath(path)!r} holds a {model['library']} model; load it with {owner}")
    rule = rule_from_json(model["rule"])
    offsets = tuple((column, offset) for column, offset in model["schema"].get("offsets", ()))
    schema = Schema(**model["schema"] | {"categories": dict(model["schema"]["categories"]), "offsets": offsets})
    classifier._restore(model["booster"], model["start"])
    classifier.start_ = model["start"]
    classifier.regression_ = None if model["regression"] is None else TermModel.from_json(model["regression"])
    classifier.set_params(**model["params"] | {"rule": model["params"]["rule"] or rule})
    classifier._remember(rule, schema, np.array(model["classes"], dtype=model["classes_dtype"]))
    return classifier
