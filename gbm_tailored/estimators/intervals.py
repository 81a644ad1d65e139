"""An estimate with its standard error and interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ..inputs.validation import check_between
from ..support.table import Table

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


@dataclass(frozen=True)
class Estimate:
    """An estimate. `clusters` is the number of groups behind a clustered standard error.

    `dof` holds the degrees of freedom where a small arm sets them. A ratio is on the `log_scale`: its interval is
    built there, from the standard error ``std_error / estimate``, and its null value is 1.
    """

    estimate: float
    std_error: float
    method: str
    estimand: str
    clusters: int | None = None
    dof: float | None = None
    log_scale: bool = False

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

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return a normal interval or, with clusters or a small arm, a t interval."""
        linear = self._linear()
        margin = self.quantile((1 + check_between(level, 0, 1, "level")) / 2) * linear.std_error
        ends = np.array([linear.estimate - margin, linear.estimate + margin])
        with np.errstate(over="ignore"):
            low, high = np.exp(ends) if self.log_scale else ends
        return float(low), float(high)

    @property
    def p_value(self) -> float:
        """The two-sided p-value for a true value of 0, or of 1 for a ratio."""
        linear = self._linear()
        if linear.std_error == 0:
            return float(linear.estimate == 0)
        return float(2 * stdtr(self.degrees_of_freedom, -abs(linear.estimate) / (self._widening * linear.std_error)))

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
    return replace(estimates[0], estimate=float(values.mean()), std_error=float(np.sqrt(variance)))
