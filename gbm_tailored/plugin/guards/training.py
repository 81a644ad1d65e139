"""The fit that is calling an objective, and the slips that show in its first round."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.inputs.validation import format_values
from ..._core.warnings import RawMarginWarning, SettingWarning, warn
from .marks import UNKNOWN_START, makers_of

#: Stock metrics that need only the order of the margins.
RANK_METRICS = ("auc", "average_precision", "map", "ndcg", "pre")
_NO_METRICS = ("none", "null", "custom", "na")


@dataclass(frozen=True)
class Training:
    """What a booster's settings and data sets show. Each adapter reads its own library's."""

    dataset: Any
    #: Each row's starting margin, in the training set and then in each validation set. Empty where none were given.
    starts: list[np.ndarray]
    #: The stock metrics that are computed.
    metrics: list[str]
    weights_a_class: bool
    #: The model whose training is continued.
    earlier: Any = None
    #: Slips that only this library allows.
    other_slips: list[Warning] = field(default_factory=list)

    def slips(self) -> list[Warning]:
        """Return a warning for each setting that misleads under a custom objective."""
        found = list(self.other_slips)
        if stock := [name for name in self.metrics if not name.lower().startswith(RANK_METRICS + _NO_METRICS)]:
            message = (
                f"The stock metric {format_values(stock)} misreads raw margins, so its values, "
                "and any early stopping on "
                'them, are wrong. Use objective.metric, or objective.make_metric("logloss"), "brier" or "error".'
            )
            found.append(RawMarginWarning(message))
        if self.weights_a_class:
            message = "scale_pos_weight and is_unbalance do nothing under a custom objective; use weights"
            found.append(SettingWarning(message))
        return found

    def mark_without_pilot(self) -> int | None:
        """Return the mark for a booster whose objective has no pilot. Its rows may have margins all the same."""
        if not self.starts or not len(self.starts[0]) or not np.ptp(self.starts[0]):
            return None
        makers = makers_of(self.starts[0])
        return makers.pop() if len(makers) == 1 else UNKNOWN_START


def require_margins(start: np.ndarray, mark: int, subject: str, keyword: str) -> None:
    """Require that a data set starts from the pilot with this mark. `keyword` is the library's name for `start`."""
    remedy = f"give it {keyword}=objective.margins(X), for its own rows"
    if not len(start):
        raise ValueError(f"the objective has a pilot, but {subject} has no starting margins; {remedy}")
    makers = makers_of(start)
    if mark in makers:
        return
    if len(start) > 1 and not np.ptp(start):
        warn([RawMarginWarning(f"The objective has a pilot, but {subject} starts at a constant; {remedy}.")])
    elif makers:
        raise ValueError(f"{subject} has the margins of another pilot or rule than this objective's; {remedy}")
