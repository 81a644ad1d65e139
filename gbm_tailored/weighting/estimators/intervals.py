"""An estimate with its standard error, its interval and its p-value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ..._core.inputs.validation import check_between
from ..._core.table import Table

METHODS = {"aipw": "AIPW", "hajek": "Hajek", "ipw": "IPW"}
_LABELS = METHODS | {
    "sample_effect": "AIPW, in the sample",
    "tmle": "TMLE",
    "unadjusted": "Unadjusted",
    "mean_control": "Mean without treatment",
    "mean_treated": "Mean with treatment",
    "risk_ratio": "Risk ratio",
    "odds_ratio": "Odds ratio",
}
#: A p-value below that of this normal deviate, about 4e-33, is given as 0.
_LARGEST_DEVIATE = 12.0


def _cornish_fisher(skewness: float, deviate: float) -> float:
    """Return the standard errors by which `skewness` moves a confidence limit at the normal `deviate`."""
    return skewness * (2 * deviate**2 + 1) / 6


@dataclass(frozen=True)
class Estimate:
    """An estimate with its standard error, from which come its interval and its p-value.

    Attributes
    ----------
    estimate, std_error : float
    method : str
        The estimator, such as "aipw". `label` gives it in words.
    estimand : {"ate", "att", "atc", "ato"}
    clusters : int or None
        The number of clusters behind a clustered standard error.
    dof : float or None
        The degrees of freedom, where a small arm sets them.
    log_scale : bool
        True for a ratio. Its interval is built around its logarithm, whose standard error is
        ``std_error / estimate``, and its null value is 1.
    skewness : float
        The skewness of the estimate itself. It lengthens the interval on the side of the long tail.
    effective_units : float
        The effective number of rows, or of clusters, in the smaller arm.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> effect = gt.Estimate(2.0, 1.0, "aipw", "ate")
    >>> [round(limit, 2) for limit in effect.conf_int()], round(effect.p_value, 3)
    ([0.04, 3.96], 0.046)
    """

    estimate: float
    std_error: float
    method: str
    estimand: str
    clusters: int | None = None
    dof: float | None = None
    log_scale: bool = False
    skewness: float = 0.0
    effective_units: float = field(default=1e12, repr=False, compare=False)

    @property
    def label(self) -> str:
        """The method's name, in words."""
        return _LABELS.get(self.method, self.method.replace("_", " ").capitalize())

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the interval's t distribution. They are infinite for a normal interval."""
        if self.dof:
            return self.dof
        return np.inf if self.clusters is None else self.clusters - 1

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return the two-sided confidence interval.

        It is a normal interval or, with clusters or a small arm, a t interval. It allows for `skewness`.
        """
        one_sided = (1 + check_between(level, 0, 1, "level")) / 2
        return self.limit(-1, one_sided), self.limit(1, one_sided)

    def limit(self, side: int, level: float) -> float:
        """Return the one-sided confidence limit below the estimate, for `side` -1, or above it, for 1."""
        end = self._linear().estimate + side * self.margin(side, level)
        with np.errstate(over="ignore"):
            return float(np.exp(end) if self.log_scale else end)

    def margin(self, side: int, level: float) -> float:
        """Return the distance from the estimate to that `limit`. For a ratio it is that of their logarithms."""
        long_tail = max(side * self.skewness, 0)
        errors = self.quantile(level) + _cornish_fisher(long_tail, ndtri(level))
        return errors * self._linear().std_error

    def quantile(self, probability: float) -> float:
        """Return a quantile of the estimate's error, in standard errors and without its skewness."""
        dof = self.degrees_of_freedom
        deviate = ndtri(probability) if dof == np.inf else stdtrit(dof, probability)
        return self._bessel_factor * float(deviate)

    @property
    def p_value(self) -> float:
        """The two-sided p-value for a true value of 0, or of 1 for a ratio. It agrees with `conf_int`."""
        linear = self._linear()
        if linear.std_error == 0:
            return float(linear.estimate == 0)
        errors = abs(linear.estimate) / linear.std_error
        if linear.estimate * self.skewness < 0:
            return self._p_value_in_long_tail(errors)
        return float(2 * stdtr(self.degrees_of_freedom, -errors / self._bessel_factor))

    def _p_value_in_long_tail(self, errors: float) -> float:
        """Return one less the level at which the lengthened limit lies `errors` standard errors away."""

        def distance_left(deviate: float) -> float:
            symmetric = -self.quantile(ndtr(-deviate))
            return errors - symmetric - _cornish_fisher(abs(self.skewness), deviate)

        if distance_left(0) <= 0:
            return 1.0
        if distance_left(_LARGEST_DEVIATE) >= 0:
            return 0.0
        return float(2 * ndtr(-brentq(distance_left, 0, _LARGEST_DEVIATE)))

    def exponentiated(self) -> Estimate:
        """Return the ratio of which this is the logarithm."""
        value = float(np.exp(self.estimate))
        return replace(self, estimate=value, std_error=value * self.std_error, log_scale=True)

    def _linear(self) -> Estimate:
        """Return the estimate on the scale of its interval: for a ratio, its logarithm."""
        if not self.log_scale:
            return self
        relative_error = self.std_error / self.estimate
        return replace(self, estimate=np.log(self.estimate), std_error=relative_error, log_scale=False)

    @property
    def _bessel_factor(self) -> float:
        """The factor by which residuals about a small arm's own mean are too small."""
        if self.dof is None:
            return 1.0
        return float(np.sqrt((self.dof + 1) / self.dof))

    def __str__(self) -> str:
        return str(estimate_table([self]))

    def _repr_html_(self) -> str:
        return estimate_table([self])._repr_html_()


def estimate_table(estimates: Sequence[Estimate], level: float = 0.95) -> Table:
    """Return a table with a row for each estimate, and its interval at `level`."""
    columns = ["estimator", "estimand", "estimate", "std_error", "ci_low", "ci_high"]
    rows = [
        (found.label, found.estimand.upper(), found.estimate, found.std_error, *found.conf_int(level))
        for found in estimates
    ]
    return Table.from_rows(columns, rows)


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """Return the mean of the estimates from repeated splits, with the variance between them added to that within."""
    values = np.array([found.estimate for found in estimates])
    within = np.mean([found.std_error**2 for found in estimates])
    return replace(
        estimates[0],
        estimate=float(values.mean()),
        std_error=float(np.sqrt(within + values.var())),
        skewness=float(np.mean([found.skewness for found in estimates])),
    )
