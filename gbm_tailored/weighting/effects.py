"""IPW, Hajek and AIPW estimates from scores of any origin, with influence-function standard errors."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .._core.rows.blocks import Blocks
from .._core.rows.records import ScoredOutcomes, read_arrays
from .._core.types import Label
from .._core.warnings import warn
from .diagnostics import checks
from .estimators.formulas import estimate
from .estimators.intervals import Estimate
from .estimators.rare_events import count_events, has_two_values


def _estimate_and_warn(sample: Blocks[ScoredOutcomes], method: str, estimand: str) -> Estimate:
    found = estimate(sample, method, estimand)
    warn(checks.miscalibrated(sample, estimand))
    warn(checks.rough_interval(found, can_cap=not has_two_values(sample)))
    warn(checks.few_events(count_events(sample, estimand)))
    return found


def ipw(
    t: ArrayLike,
    y: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Label = None,
    weight_kind: str | None = None,
) -> Estimate:
    """Return the Horvitz-Thompson estimate: for the ATE, the mean of ``t y / p - (1 - t) y / (1 - p)``.

    Parameters
    ----------
    t, y, p : arrays of shape (n,)
        Treatment, outcome and propensity scores. The standard error takes the scores as known.
    estimand : {"ate", "att", "atc", "ato"}
        The average effect on everyone, on the treated, on the controls, or where the arms overlap.
    sample_weight : array of shape (n,), optional
        Sampling weights. Their scale does not matter.
    weight_kind : {"sampling", "count"}, optional
        With "count", each weight is the number of equal rows that its row stands for.
    groups : array of shape (n,), optional
        Cluster labels, for a clustered standard error.
    treated : optional
        The value of `t` that means treated, unless `t` is 0/1 or True/False.

    Returns
    -------
    Estimate

    Warns
    -----
    CalibrationWarning
        If the scores disagree with the observed treatment rates.
    SmallSampleWarning
        If an arm has very few events, rows or clusters.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> gt.ipw([1, 1, 0, 0], [3.0, 5.0, 1.0, 2.0], [0.5, 0.5, 0.5, 0.5]).estimate
    2.5
    """
    sample = read_arrays(t, p, estimand, sample_weight, groups, treated, weight_kind, y=y)
    return _estimate_and_warn(sample, "ipw", estimand)


def hajek(
    t: ArrayLike,
    y: ArrayLike,
    p: ArrayLike,
    *,
    estimand: str = "ate",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    treated: Label = None,
    weight_kind: str | None = None,
) -> Estimate:
    """Return the difference of the arms' weighted mean outcomes.

    Each arm's weights are normalised, so adding a constant to the outcome changes nothing.

    Parameters
    ----------
    t, y, p, estimand, sample_weight, groups, treated, weight_kind
        As in `ipw`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> gt.hajek([1, 1, 0, 0], [3.0, 6.0, 1.0, 2.0], [0.25, 0.5, 0.5, 0.5]).estimate
    2.5
    """
    sample = read_arrays(t, p, estimand, sample_weight, groups, treated, weight_kind, y=y)
    return _estimate_and_warn(sample, "hajek", estimand)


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
    treated: Label = None,
    weight_kind: str | None = None,
) -> Estimate:
    """Return the doubly robust estimate: the mean of ``mu1 - mu0``, plus `ipw` of the residuals.

    Parameters
    ----------
    mu0, mu1 : arrays of shape (n,)
        Out-of-fold predictions of the outcome without and with treatment.
    t, y, p, estimand, sample_weight, groups, treated, weight_kind
        As in `ipw`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> t, y, p = [1, 1, 0, 0], [3.0, 5.0, 1.0, 2.0], [0.5] * 4
    >>> gt.aipw(t, y, p, mu0=[1.0] * 4, mu1=[4.0] * 4).estimate
    2.5
    """
    sample = read_arrays(t, p, estimand, sample_weight, groups, treated, weight_kind, y=y, mu0=mu0, mu1=mu1)
    return _estimate_and_warn(sample, "aipw", estimand)
