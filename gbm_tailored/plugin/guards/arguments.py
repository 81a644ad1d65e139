"""Mistakes in what an objective is made with, and in what its methods are given."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.inputs.arms import Arms
from ..._core.inputs.validation import check_between, format_values
from ..._core.warnings import DataWarning, SettingWarning, callers
from ..boosters import Model
from ..pilot.margins import AnyPilot

if TYPE_CHECKING:
    from ..objectives.base import Objective

#: Under smaller weights, the boosters' fixed tolerances, such as XGBoost's least gain of 1e-6, start to bind.
_TINY_WEIGHT = 1e-4
#: A tabulated rule's scores end this near to 0 and 1.
_LEAST_RATE = 1e-9


def is_objective(value: object) -> bool:
    """Say whether `value` is one of the objectives, which import this module."""
    return hasattr(type(value), "_fit_type")


def is_for_a_classifier() -> bool:
    """Say whether one of the package's classifiers runs the fit. It gives its own advice, in its own terms."""
    return any(
        module.startswith(("gbm_tailored.weighting.classifiers.", "gbm_tailored.dask.")) for module, _ in callers()
    )


def check_base_rate(base_rate: Any) -> float:
    """Return the treated share as a float. The mean of a Dask collection, or of a tensor, is a number too."""
    if hasattr(base_rate, "compute"):
        base_rate = base_rate.compute()
    shape = np.shape(base_rate)
    if shape:
        raise ValueError(f"base_rate must be one number, the treated share, got shape {shape}; pass t.mean()")
    if hasattr(base_rate, "item"):
        base_rate = base_rate.item()
    rate = check_between(base_rate, 0, 1, "base_rate")
    if min(rate, 1 - rate) < _LEAST_RATE:
        raise ValueError(f"base_rate must lie at least {_LEAST_RATE:g} from 0 and from 1, got {rate!r}")
    return rate


def check_pilot(pilot: AnyPilot) -> None:
    """Refuse what cannot give the probabilities of two classes."""
    kind = type(pilot).__name__
    gives_scores = hasattr(type(pilot), "predict_proba") and hasattr(pilot, "predict_proba")
    if isinstance(pilot, type) or not gives_scores:
        raise ValueError(f"pilot must come from fit_pilot, or be a fitted classifier with predict_proba; got {kind}")
    if hasattr(pilot, "get_params") and not hasattr(pilot, "classes_"):
        raise ValueError(f"pilot is a {kind} that is not fitted; call its fit first")
    classes = getattr(pilot, "classes_", (0, 1))
    if len(classes) != 2:
        raise ValueError(f"pilot must be fitted to the 0/1 treatment, but has the classes {format_values(classes)}")
    settings = pilot.get_params() if hasattr(pilot, "get_params") else {}
    if any(map(is_objective, settings.values())):
        raise ValueError(
            "pilot is a stock wrapper around a tailored objective, so its predict_proba gives no probabilities; "
            "use TailoredXGBClassifier or TailoredLGBMClassifier"
        )


def advise_on_arms(objective: Objective, arms: Arms, needs_pilot: bool, is_weighted: bool) -> list[Warning]:
    """Return the warnings that go with the default settings for these arms."""
    found: list[Warning] = []
    if arms.unit < _TINY_WEIGHT:
        message = f"sample_weight averages {arms.unit:.2g}, too small for the boosters' tolerances"
        found.append(DataWarning(f"{message}; divide it by its mean"))
    if needs_pilot:
        pilot = "gt.fit_pilot(X, t, w)" if is_weighted else "gt.fit_pilot(X, t)"
        weights = "weight=w, " if is_weighted else ""
        message = (
            f"With {arms.rate:.1%} of {arms.total / arms.unit:,.0f} rows treated, plain trees tend to "
            "give worse weights than tuned log-loss. Start them from a pilot, and then ask for params and rounds:\n"
            f"    objective = gt.{type(objective).__name__}(pilot={pilot})\n"
            f"    train = {objective._dataset_class}(X, t, {weights}{objective._margins_keyword}=objective.margins(X))"
        )
        found.append(SettingWarning(message))
    return found


def no_model_error(given: Model, library: str) -> ValueError:
    """Return the error for something that is no model of the `library`. It says what to pass instead."""
    kind = type(given).__name__
    if "rule_" in getattr(given, "__dict__", ()):
        return ValueError(f"booster is a {kind}; call its own predict_proba")
    if isinstance(given, dict) or hasattr(given, "columns"):
        keep_models = "pass return_cvbooster=True to keep its models, or " if library == "lightgbm" else ""
        remedy = f"; the history from {library}.cv holds no model, so {keep_models}call {library}.train"
    elif hasattr(given, "best_estimator_"):
        remedy = "; pass its best_estimator_"
    elif hasattr(given, "steps"):
        remedy = "; pass its last step, with X transformed by the others"
    elif isinstance(given, (str, os.PathLike)):
        remedy = f"; load a file with {library}.Booster(model_file=...)"
    else:
        remedy = ""
    return ValueError(f"booster must be a fitted {library} model, got {kind}{remedy}")
