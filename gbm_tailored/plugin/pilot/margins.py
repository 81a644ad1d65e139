"""What an objective needs of a pilot: its scores as margins, and a few facts. Any fitted classifier is one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.validation import check_finite, refuse_rows
from ..._core.types import ColumnName, FloatArray
from ..boosters.tables import AnyTable, in_trained_order, is_empty
from ..rules import Rule

#: Scores nearer than this to 0 or 1 have "mse" margins beyond the kernels' range.
_LEAST_SCORE = 1e-12


class AnyPilot(Protocol):
    """A pilot from `fit_pilot`, or any fitted classifier of the treatment."""

    def predict_proba(self, X: AnyTable, /) -> ArrayLike: ...


def _is_never_monotone(column: int, sign: int) -> bool:
    return False


@dataclass(frozen=True)
class Profile:
    """What an objective reads of a pilot, besides its scores."""

    names: Sequence[ColumnName] | None
    #: The part whose numbers tell it from any other pilot.
    learnt: object
    #: Whether it comes from the search of `fit_pilot`, whose penalties are sized to chance.
    is_searched: bool = False
    #: Says whether its scores are known to rise (sign 1) or fall (sign -1) with the column at a position.
    is_monotone: Callable[[int, int], bool] = _is_never_monotone


def profile_of(pilot: AnyPilot) -> Profile:
    """Return a pilot's profile. One from `fit_pilot` gives its own, and any other is read as scikit-learn's are."""
    if hasattr(type(pilot), "_profile"):
        return pilot._profile()  # type: ignore[attr-defined]
    return Profile(getattr(pilot, "feature_names_in_", None), pilot)


def pilot_margins(pilot: AnyPilot, rule: Rule, X: AnyTable) -> FloatArray:
    """Return the pilot's scores for a table in memory, as the rule's raw margins."""
    if hasattr(X, "get_label"):
        raise ValueError(f"X is a {type(X).__name__}, which a pilot cannot read; pass the covariates themselves")
    if is_empty(X):
        return np.empty(0)
    names = profile_of(pilot).names
    if names is not None:
        X = in_trained_order(X, list(map(str, names)), quietly=True)  # The pilot judges other names itself.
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
    return rule._link(p, 1 - p)
