"""An estimate with its standard error and interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..inputs.validation import check_between
from ..support.table import Table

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


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """Average over repeated splits. The variance between splits is added to the mean variance within."""
    values = np.array([e.estimate for e in estimates])
    variance = np.mean([e.std_error**2 for e in estimates]) + values.var()
    return replace(estimates[0], estimate=float(values.mean()), std_error=float(np.sqrt(variance)))
