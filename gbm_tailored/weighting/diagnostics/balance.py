"""How far the arms differ in each covariate, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import ColumnSums, expanded_sums, safe_divide
from ..._core.rows.records import ScoredDesign
from ..._core.table import Table
from .distances import largest_cdf_gaps

#: A gap of this share of a column's mean is rounding.
_ROUNDING = 1e-12


class _Arms(NamedTuple):
    """One figure for each column, in each arm before weighting and after."""

    control: np.ndarray
    treated: np.ndarray
    weighted_control: np.ndarray
    weighted_treated: np.ndarray


def _weightings(rows: ScoredDesign, estimand: str) -> np.ndarray:
    return np.array([rows.w * (1 - rows.t), rows.w * rows.t, *rows.arm_weights(estimand)])


@dataclass(frozen=True)
class Moments:
    """The means, about `centre`, and the variances of the expanded covariates.

    `gap_variance` is the variance that chance gives the difference of the weighted means.
    """

    labels: list[str]
    centre: np.ndarray
    means: _Arms
    variances: _Arms
    gap_variance: np.ndarray

    @classmethod
    def of(cls, study: Blocks[ScoredDesign], estimand: str, labels: list[str]) -> Moments:
        centre = study.sum(lambda rows: expanded_sums(rows.X, rows.w[None])).mean()[0]

        def by_arm(rows: ScoredDesign) -> ColumnSums:
            weights = _weightings(rows, estimand)
            squared = weights[2:] ** 2 / np.maximum(rows.multiplicity(), 1)
            return expanded_sums(rows.X, np.r_[weights, squared], centre)

        sums = study.sum(by_arm)
        plain, weighted, squared = slice(0, 4), slice(2, 4), slice(4, 6)
        mean = sums.mean()[weighted]
        squares = sums.second[squared] - 2 * mean * sums.first[squared] + mean**2 * sums.weight[squared]
        gap_variance = safe_divide(np.maximum(squares, 0), sums.weight[weighted] ** 2).sum(axis=0)
        return cls(labels, centre, _Arms(*sums.mean(np.nan)[plain]), _Arms(*sums.variance(np.nan)[plain]), gap_variance)

    def _standardised(self, gap: np.ndarray) -> np.ndarray:
        """One yardstick serves before and after, so that weights cannot look good by widening the spread."""
        spread = np.sqrt((self.variances.control + self.variances.treated) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(gap) <= _ROUNDING * np.abs(self.centre), 0.0, gap / spread)

    @property
    def smd_before(self) -> np.ndarray:
        return self._standardised(self.means.treated - self.means.control)

    @property
    def smd_after(self) -> np.ndarray:
        return self._standardised(self.means.weighted_treated - self.means.weighted_control)

    @property
    def largest_smd(self) -> float:
        return float(np.fmax.reduce(np.abs(self.smd_after), initial=0))

    @property
    def smd_noise(self) -> np.ndarray:
        """The standard error of `smd_after` under right scores, for independent rows."""
        return self._standardised(np.sqrt(self.gap_variance))

    def baseline_table(self) -> Table:
        columns = {"covariate": np.array(self.labels, dtype=object)}
        for arm, mean, variance in zip(_Arms._fields, self.means, self.variances, strict=True):
            columns |= {f"mean_{arm}": mean + self.centre, f"sd_{arm}": np.sqrt(variance)}
        return Table(columns | {"smd_before": self.smd_before, "smd_after": self.smd_after})


def balance_table(study: Blocks[ScoredDesign], estimand: str, moments: Moments) -> Table:
    means, variances = moments.means, moments.variances
    numeric = largest_cdf_gaps(
        study, lambda rows: _weightings(rows, estimand), np.sqrt(np.fmax(variances.control, variances.treated))
    )
    # For the 0/1 columns, which follow the numeric ones, the distance is the gap between the means.
    distances = np.abs([means.treated - means.control, means.weighted_treated - means.weighted_control])
    distances[:, : numeric.shape[1]] = numeric
    return Table(
        {
            "covariate": np.array(moments.labels, dtype=object),
            "mean_control": means.control + moments.centre,
            "mean_treated": means.treated + moments.centre,
            "smd_before": moments.smd_before,
            "smd_after": moments.smd_after,
            "variance_ratio_before": safe_divide(variances.treated, variances.control, np.nan),
            "variance_ratio_after": safe_divide(variances.weighted_treated, variances.weighted_control, np.nan),
            "ks_before": distances[0],
            "ks_after": distances[1],
        }
    )
