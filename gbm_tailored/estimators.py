"""IPW, Hajek and AIPW estimates from scores of any origin, with influence-function standard errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from ._sample import Rows, Sample
from ._validation import (
    ESTIMANDS,
    check_aligned,
    check_arm_weights,
    check_between,
    check_choice,
    check_groups,
    check_scores,
    check_treatment,
    check_vector,
)
from .table import Table

METHODS = {"aipw": "AIPW", "hajek": "Hajek", "ipw": "IPW"}


@dataclass(frozen=True)
class Estimate:
    """An effect estimate. `clusters` is the number of groups behind a clustered standard error."""

    estimate: float
    std_error: float
    method: str
    estimand: str
    clusters: int | None = None

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return a normal interval or, with clusters, a t interval on ``clusters - 1`` degrees of freedom."""
        upper = (1 + check_between(level, 0, 1, "level")) / 2
        quantile = float(ndtri(upper) if self.clusters is None else stdtrit(self.clusters - 1, upper))
        return self.estimate - quantile * self.std_error, self.estimate + quantile * self.std_error

    def __str__(self) -> str:
        return str(estimate_table([self]))

    def _repr_html_(self) -> str:
        return estimate_table([self])._repr_html_()


def estimate_table(estimates: Sequence[Estimate], level: float = 0.95) -> Table:
    return Table.from_rows(
        ["estimator", "estimand", "estimate", "std_error", "ci_low", "ci_high"],
        [(METHODS[e.method], e.estimand.upper(), e.estimate, e.std_error, *e.conf_int(level)) for e in estimates],
    )


def _ratio_terms(rows: Rows, method: str, estimand: str) -> np.ndarray:
    """Return numerators and denominators, shape (2, ratios, rows). Each estimator is a sum of ratios of sums."""
    control, treated = rows.arm_weights(estimand)
    target, y = rows.target(estimand), rows.y
    if method == "hajek":
        return np.array([[treated * y, -control * y], [treated, control]])
    if method == "ipw":
        return np.array([[(treated - control) * y], [target]])
    correction = treated * (y - rows.mu1) - control * (y - rows.mu0)
    return np.array([[target * (rows.mu1 - rows.mu0) + correction], [target]])


def estimate(sample: Sample, method: str, estimand: str) -> Estimate:
    """Compute one estimator in two passes of sums. No cluster may span two blocks."""

    def spread(rows: Rows) -> tuple[Any, Any]:
        top, bottom = _ratio_terms(rows, method, estimand)
        influence = (1 / denominators) @ (top - ratios[:, None] * bottom)
        if rows.groups is None:
            return influence @ influence, 0
        influence = np.bincount(rows.groups, influence)
        return influence @ influence, np.count_nonzero(np.bincount(rows.groups, rows.w))

    with np.errstate(over="ignore", invalid="ignore"):
        numerators, denominators = sample.sum(lambda rows: _ratio_terms(rows, method, estimand).sum(axis=2))
        ratios = numerators / denominators
        variance, clusters = sample.sum(spread)
    if not np.isfinite(variance):
        raise ValueError("the weighted outcomes overflow: the scores are too extreme or the outcome too large")
    if clusters == 1:
        raise ValueError("groups has only one group with positive weight; clustered errors need at least two")
    return Estimate(float(ratios.sum()), float(np.sqrt(variance)), method, estimand, int(clusters) or None)


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """Average over repeated splits. The variance between splits is added to the mean variance within."""
    values = np.array([e.estimate for e in estimates])
    variance = np.mean([e.std_error**2 for e in estimates]) + values.var()
    return replace(estimates[0], estimate=float(values.mean()), std_error=float(np.sqrt(variance)))


def checked_sample(
    t: ArrayLike, p: ArrayLike, estimand: str, sample_weight: Any, groups: Any, treated: Any, **vectors: Any
) -> Sample:
    """Validate the arrays of a public function. `vectors` holds y, mu0 and mu1, where it takes them."""
    check_choice(estimand, ESTIMANDS, "estimand")
    names = {key: "outcome y" if key == "y" else key for key in vectors}
    named = {names[key]: values for key, values in vectors.items()}
    check_aligned({"treatment t": t, **named, "p": p, "sample_weight": sample_weight, "groups": groups})
    labels = check_treatment(t, treated)
    checked: dict[str, Any] = {key: check_vector(values, names[key]) for key, values in vectors.items()}
    y, w = checked.pop("y", np.zeros(len(labels))), check_arm_weights(sample_weight, labels)
    return Sample(Rows(labels, y, check_scores(p, "p"), w, groups=check_groups(groups), **checked))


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
