"""Turn the arrays of a public function into a validated record."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..inputs.validation import (
    ESTIMANDS,
    check_aligned,
    check_arm_weights,
    check_choice,
    check_counts,
    check_groups,
    check_scores_for,
    check_treatment,
    check_vector,
    check_weight_kind,
)
from .blocks import Blocks
from .records import PredictedOutcomes, Scored, ScoredOutcomes


def checked_sample(
    t: ArrayLike,
    p: ArrayLike,
    estimand: str,
    sample_weight: Any,
    groups: Any,
    treated: Any,
    weight_kind: str | None = None,
    **vectors: Any,
) -> Blocks[Any]:
    """Validate the arrays of a public function. `vectors` holds y, mu0 and mu1, where it takes them."""
    check_choice(estimand, ESTIMANDS, "estimand")
    names = {key: "outcome y" if key == "y" else key for key in vectors}
    named = {names[key]: values for key, values in vectors.items()}
    check_aligned({"treatment t": t, **named, "p": p, "sample_weight": sample_weight, "groups": groups})
    labels = check_treatment(t, treated)
    checked: dict[str, Any] = {key: check_vector(values, names[key]) for key, values in vectors.items()}
    w = check_arm_weights(sample_weight, labels)
    if check_weight_kind(weight_kind, sample_weight) == "count":
        checked["count"] = check_counts(sample_weight)
    record = PredictedOutcomes if "mu0" in vectors else ScoredOutcomes if "y" in vectors else Scored
    return Blocks(record(t=labels, p=check_scores_for(estimand, p, "p"), w=w, groups=check_groups(groups), **checked))
