"""IPW, Hajek and AIPW estimates from scores of any origin, with influence-function standard errors."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ..inputs.validation import (
    ESTIMANDS,
    check_aligned,
    check_arm_weights,
    check_choice,
    check_groups,
    check_scores,
    check_treatment,
    check_vector,
)
from ..study.blocks import Blocks
from ..study.records import PredictedOutcomes, Scored, ScoredOutcomes
from .formulas import estimate
from .intervals import Estimate


def checked_sample(
    t: ArrayLike, p: ArrayLike, estimand: str, sample_weight: Any, groups: Any, treated: Any, **vectors: Any
) -> Blocks[Any]:
    """Validate the arrays of a public function. `vectors` holds y, mu0 and mu1, where it takes them."""
    check_choice(estimand, ESTIMANDS, "estimand")
    names = {key: "outcome y" if key == "y" else key for key in vectors}
    named = {names[key]: values for key, values in vectors.items()}
    check_aligned({"treatment t": t, **named, "p": p, "sample_weight": sample_weight, "groups": groups})
    labels = check_treatment(t, treated)
    checked: dict[str, Any] = {key: check_vector(values, names[key]) for key, values in vectors.items()}
    w = check_arm_weights(sample_weight, labels)
    record = PredictedOutcomes if "mu0" in vectors else ScoredOutcomes if "y" in vectors else Scored
    return Blocks(record(t=labels, p=check_scores(p, "p"), w=w, groups=check_groups(groups), **checked))


def ipw(
    t: ArrayLike,
    y: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Any = None,
) -> Estimate:
    """Return the Horvitz-Thompson estimate: for the ATE, the mean of ``t y / p - (1 - t) y / (1 - p)``.

    Parameters
    ----------
    t, y, p : arrays of shape (n,)
        Treatment, outcome and propensity scores. The standard error takes the scores as known.
    estimand : {"ate", "att", "atc"}
        The average effect on everyone, on the treated, or on the controls.
    sample_weight : array of shape (n,), optional
        Sampling weights. Their scale does not matter.
    groups : array of shape (n,), optional
        Cluster labels, for a clustered standard error.
    treated : optional
        The value of `t` that means treated, unless `t` is 0/1 or True/False.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> gt.ipw([1, 1, 0, 0], [3.0, 5.0, 1.0, 2.0], [0.5, 0.5, 0.5, 0.5]).estimate
    2.5
    """
    return estimate(checked_sample(t, p, estimand, sample_weight, groups, treated, y=y), "ipw", estimand)


def hajek(
    t: ArrayLike,
    y: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Any = None,
) -> Estimate:
    """Return the difference of the arms' weighted mean outcomes. The arguments are those of `ipw`.

    Each arm's weights are normalised, so adding a constant to the outcome changes nothing.
    """
    return estimate(checked_sample(t, p, estimand, sample_weight, groups, treated, y=y), "hajek", estimand)


def aipw(
    t: ArrayLike,
    y: ArrayLike,
    p: ArrayLike,
    mu0: ArrayLike,
    mu1: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Any = None,
) -> Estimate:
    """Return the doubly robust estimate: the mean of ``mu1 - mu0``, plus `ipw` of the residuals.

    `mu0` and `mu1` are out-of-fold predictions of the outcome without and with treatment. The other arguments
    are those of `ipw`.
    """
    sample = checked_sample(t, p, estimand, sample_weight, groups, treated, y=y, mu0=mu0, mu1=mu1)
    return estimate(sample, "aipw", estimand)
