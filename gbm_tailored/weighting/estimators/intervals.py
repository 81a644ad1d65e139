"""An estimate with its standard error and interval."""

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
#: A p-value below that of a normal deviate of this size counts as 0.
_FARTHEST = 12.0


@dataclass(frozen=True)
class Estimate:
    """An estimate. `clusters` is the number of groups behind a clustered standard error.

    `dof` holds the degrees of freedom where a small arm sets them. A ratio is on the `log_scale`: its interval is
    built there, from the standard error ``std_error / estimate``, and its null value is 1. `skewness` is that of
    the estimate itself. It lengthens the interval on the side of the long tail, by the Cornish-Fisher expansion.
    """

    estimate: float
    std_error: float
    method: str
    estimand: str
    clusters: int | None = None
    dof: float | None = None
    log_scale: bool = False
    skewness: float = 0.0
    #: The effective rows, or clusters, of the smaller arm.
    effective_units: float = field(default=1e12, repr=False, compare=False)

    @property
    def label(self) -> str:
        """The method's name, in words."""
        return _LABELS.get(self.method, self.method.replace("_", " ").capitalize())

    @property
    def degrees_of_freedom(self) -> float:
        return self.dof or (np.inf if self.clusters is None else self.clusters - 1)

    def _linear(self) -> Estimate:
        """Return the estimate on the scale of its interval."""
        if not self.log_scale:
            return self
        return replace(self, estimate=np.log(self.estimate), std_error=self.std_error / self.estimate, log_scale=False)

    def exponentiated(self) -> Estimate:
        """Return the ratio of which this is the logarithm."""
        value = float(np.exp(self.estimate))
        return replace(self, estimate=value, std_error=value * self.std_error, log_scale=True)

    def quantile(self, probability: float) -> float:
        """Return a quantile of the error, in standard errors."""
        dof = self.degrees_of_freedom
        return self._widening * float(ndtri(probability) if dof == np.inf else stdtrit(dof, probability))

    @property
    def _widening(self) -> float:
        """Residuals about a small arm's own mean are too small by Bessel's factor."""
        return 1.0 if self.dof is None else float(np.sqrt((self.dof + 1) / self.dof))

    def limit(self, side: int, level: float) -> float:
        """Return the one-sided confidence limit below the estimate (`side` -1) or above it (1)."""
        linear, skewness = self._linear(), max(side * self.skewness, 0)
        errors = self.quantile(level) + skewness * (2 * ndtri(level) ** 2 + 1) / 6
        end = linear.estimate + side * errors * linear.std_error
        with np.errstate(over="ignore"):
            return float(np.exp(end) if self.log_scale else end)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return a normal interval or, with clusters or a small arm, a t interval. It allows for `skewness`."""
        one_sided = (1 + check_between(level, 0, 1, "level")) / 2
        return self.limit(-1, one_sided), self.limit(1, one_sided)

    @property
    def p_value(self) -> float:
        """The two-sided p-value for a true value of 0, or of 1 for a ratio. It agrees with `conf_int`."""
        linear = self._linear()
        if linear.std_error == 0:
            return float(linear.estimate == 0)
        errors = abs(linear.estimate) / linear.std_error
        plain = float(2 * stdtr(self.degrees_of_freedom, -errors / self._widening))
        if linear.estimate * self.skewness >= 0:  # The null lies on the side of the short tail.
            return plain

        def room(normal: float) -> float:
            symmetric = -self.quantile(ndtr(-normal))
            return errors - symmetric - abs(self.skewness) * (2 * normal**2 + 1) / 6

        if room(0) <= 0:
            return 1.0
        return float(2 * ndtr(-brentq(room, 0, _FARTHEST))) if room(_FARTHEST) < 0 else 0.0

    def __str__(self) -> str:
        return str(estimate_table([self]))

    def _repr_html_(self) -> str:
        return estimate_table([self])._repr_html_()


def estimate_table(estimates: Sequence[Estimate], level: float = 0.95) -> Table:
    return Table.from_rows(
        ["estimator", "estimand", "estimate", "std_error", "ci_low", "ci_high"],
        [(e.label, e.estimand.upper(), e.estimate, e.std_error, *e.conf_int(level)) for e in estimates],
    )


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """Average over repeated splits. The variance between splits is added to the mean variance within."""
    values = np.array([e.estimate for e in estimates])
    variance = np.mean([e.std_error**2 for e in estimates]) + values.var()
    skewness = float(np.mean([e.skewness for e in estimates]))
    return replace(estimates[0], estimate=float(values.mean()), std_error=float(np.sqrt(variance)), skewness=skewness)
