"""What an objective needs of a pilot: its scores as margins, and a verdict on them. Any fitted classifier is one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.inputs.validation import check_finite, format_values, refuse_rows
from ..._core.warnings import CalibrationWarning
from ..objectives.tables import in_trained_order
from ..rules import Rule, get_rule

#: Scores nearer than this to 0 or 1 have "mse" margins beyond the kernels' range.
_LEAST_SCORE = 1e-12
#: A fault of the starting scores is reported from 4 standard errors on.
_CLEAR = 4
#: Their mean may miss the treated share by 0.4 logits, which is half as much again for a rare arm.
_LARGEST_LEVEL_GAP = 0.4
#: A pilot has overfitted if its log-loss is below 0.8 of the one that its own scores imply.
_LEAST_LOSS_RATIO = 0.8


@dataclass(frozen=True)
class Profile:
    """What an objective reads of a pilot, besides its scores."""

    names: Any
    #: The part whose numbers tell it from any other pilot.
    learnt: Any
    #: Whether it comes from the search of `fit_pilot`, whose penalties are sized to chance.
    is_searched: bool = False


def profile_of(pilot: Any) -> Profile:
    """Ask a pilot from `fit_pilot` itself, and read any other by scikit-learn's conventions."""
    if hasattr(type(pilot), "_profile"):
        return pilot._profile()
    return Profile(getattr(pilot, "feature_names_in_", None), pilot)


def check_pilot(pilot: Any) -> None:
    """Refuse what cannot give the probabilities of two classes."""
    kind = type(pilot).__name__
    if isinstance(pilot, type) or not hasattr(type(pilot), "predict_proba") or not hasattr(pilot, "predict_proba"):
        raise ValueError(f"pilot must come from fit_pilot, or be a fitted classifier with predict_proba; got {kind}")
    if hasattr(pilot, "get_params") and not hasattr(pilot, "classes_"):
        raise ValueError(f"pilot is a {kind} that is not fitted; call its fit first")
    if len(classes := getattr(pilot, "classes_", (0, 1))) != 2:
        raise ValueError(f"pilot must be fitted to the 0/1 treatment, but has the classes {format_values(classes)}")


def pilot_margins(pilot: Any, rule: Rule, X: Any) -> np.ndarray:
    """Return the pilot's scores for a table in memory, on the scale of the rule's raw margins."""
    if hasattr(X, "get_label"):
        raise ValueError(f"X is a {type(X).__name__}, which a pilot cannot read; pass the covariates themselves")
    if getattr(X, "shape", [1])[0] == 0:
        return np.empty(0)
    names = profile_of(pilot).names
    X = in_trained_order(X, None if names is None else list(map(str, names)), warn=False)  # It judges other names.
    probabilities = check_finite(pilot.predict_proba(X), "the pilot's prediction")
    if probabilities.shape[1:] != (2,):
        raise ValueError(f"the pilot's predict_proba must have two columns, got shape {probabilities.shape}")
    p = probabilities[:, 1]
    refuse_rows(
        np.minimum(p, 1 - p) < _LEAST_SCORE,
        "the pilot's prediction",
        f"scores of 0 or 1, or within {_LEAST_SCORE:g} of them",
        "no tree can move those, so give the pilot larger leaves or a stronger penalty, or use fit_pilot",
    )
    return rule.link(p)


def _is_clearly_positive(values: np.ndarray, w: np.ndarray) -> bool:
    mean = np.average(values, weights=w)
    return bool(mean > _CLEAR * np.linalg.norm(w * (values - mean)) / w.sum())


def judge_start(pilot: Any, p: np.ndarray, t: np.ndarray, w: np.ndarray) -> list[Warning]:
    """Return a warning if the training rows' starting scores `p` are none that trees could refine."""
    if not (w @ t > 0 and w @ (1 - t) > 0):  # A Dask worker may hold one arm.
        return []
    log, rate, mean = get_rule("log"), np.average(t, weights=w), np.average(p, weights=w)
    losses = log.loss(t, p)
    implied_losses = p * log.loss(1, p) + (1 - p) * log.loss(0, p)
    gap = log.link(mean) - log.link(rate)
    if abs(gap) > _LARGEST_LEVEL_GAP and _is_clearly_positive(np.sign(gap) * (p - t), w):
        message = (
            f"The starting scores average {mean:.3g}, but a share of {rate:.3g} is treated. Take the margins from "
            "objective.margins(X), and fit the pilot with this data set's weights, without class weights or resampling."
        )
    elif _is_clearly_positive(losses - log.loss(t, rate), w):
        message = (
            "The starting scores predict the treatment worse than its base rate does. Check that the margins are "
            "those of these rows, in this order. If so, the pilot is overconfident: regularise it, or use fit_pilot."
        )
    elif not profile_of(pilot).is_searched and _is_clearly_positive(_LEAST_LOSS_RATIO * implied_losses - losses, w):
        message = (
            f"The pilot's log-loss on the training rows is {np.average(losses, weights=w):.3g}, where its own scores "
            f"imply {np.average(implied_losses, weights=w):.3g}. If it was fitted to these rows, it has overfitted "
            "them, and the trees cannot see its errors: fit it to other rows, regularise it, or use fit_pilot."
        )
    else:
        return []
    return [CalibrationWarning(message)]
