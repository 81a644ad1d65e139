"""How far the arms differ in each covariate, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._core.inputs.covariates import to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import expanded_sums, safe_divide
from ..._core.rows.records import ScoredDesign
from ..._core.table import Table
from ..estimators.influence import spread_of
from .distances import largest_cdf_gaps

#: The customary limit of a standardised mean difference for good balance.
BALANCED = 0.1
#: A gap of this share of a column's mean is rounding.
_ROUNDING = 1e-12


class _Arms(NamedTuple):
    """One figure for each column, in each arm before weighting and after."""

    control: np.ndarray
    treated: np.ndarray
    weighted_control: np.ndarray
    weighted_treated: np.ndarray


def _weightings(rows: ScoredDesign, estimand: str) -> np.ndarray:
    """Return each row's weight in each of the four `_Arms`, shape (4, rows)."""
    return np.array([rows.w * (1 - rows.t), rows.w * rows.t, *rows.arm_weights(estimand)])


@dataclass(frozen=True)
class Moments:
    """The means and the variances of the covariates, with categories and missingness expanded into 0/1 columns."""

    labels: list[str]
    #: Each column's mean over all rows. The arms' `means` are measured from it.
    centre: np.ndarray
    means: _Arms
    variances: _Arms

    @classmethod
    def of(cls, study: Blocks[ScoredDesign], estimand: str, labels: list[str]) -> Moments:
        centre = study.sum(lambda rows: expanded_sums(rows.X, rows.w[None])).mean()[0]
        sums = study.sum(lambda rows: expanded_sums(rows.X, _weightings(rows, estimand), centre))
        return cls(labels, centre, _Arms(*sums.mean(np.nan)), _Arms(*sums.variance(np.nan)))

    @property
    def pooled_deviation(self) -> np.ndarray:
        """The arms' pooled standard deviation before weighting.

        This one yardstick serves before and after, so that weights cannot look good by widening the spread.
        """
        return np.sqrt((self.variances.control + self.variances.treated) / 2)

    def _standardised(self, gap: np.ndarray) -> np.ndarray:
        is_rounding = np.abs(gap) <= _ROUNDING * np.abs(self.centre)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(is_rounding, 0.0, gap / self.pooled_deviation)

    @property
    def smd_before(self) -> np.ndarray:
        """Each column's standardised mean difference, the treated less the controls."""
        return self._standardised(self.means.treated - self.means.control)

    @property
    def smd_after(self) -> np.ndarray:
        """The same difference after weighting."""
        return self._standardised(self.means.weighted_treated - self.means.weighted_control)

    @property
    def largest_smd(self) -> float:
        return float(np.fmax.reduce(np.abs(self.smd_after), initial=0))

    def baseline_table(self) -> Table:
        """Return each arm's means and standard deviations, before and after weighting."""
        columns = {"covariate": np.array(self.labels, dtype=object)}
        for arm, mean, variance in zip(_Arms._fields, self.means, self.variances, strict=True):
            columns[f"mean_{arm}"] = mean + self.centre
            columns[f"sd_{arm}"] = np.sqrt(variance)
        columns["smd_before"] = self.smd_before
        columns["smd_after"] = self.smd_after
        return Table(columns)


def chance_p_values(study: Blocks[ScoredDesign], estimand: str, moments: Moments, columns: np.ndarray) -> np.ndarray:
    """Return how often chance gives these `columns` their differences, shape (2, columns): before weighting and after.

    The difference after weighting counts by its excess over good balance. Both tests allow for clusters.
    """

    def values(rows: ScoredDesign) -> np.ndarray:
        return to_dense(rows.X.expand()[:, columns]) - moments.centre[columns]

    means = np.array(moments.means)[:, columns]
    totals = study.sum(lambda rows: _weightings(rows, estimand) @ ~np.isnan(values(rows)))

    def influences(rows: ScoredDesign) -> np.ndarray:
        """Return the influences on the differences before weighting, and then on those after it."""
        observed = values(rows)
        weights = _weightings(rows, estimand)
        sign = 2 * rows.t - 1
        parts = []
        for own_arm in (rows.t, rows.t + 2):  # The row's place among the four weightings.
            weight = sign * np.choose(own_arm, weights)
            deviations = np.nan_to_num(observed - means[own_arm])
            parts.append(weight[:, None] * deviations / totals[own_arm])
        return np.hstack(parts)

    spread = spread_of(study, influences, estimand)
    errors = np.sqrt(spread.covariance.diagonal()).reshape(2, -1)
    gaps = np.abs(means[1::2] - means[::2])
    gaps[1] -= BALANCED * moments.pooled_deviation[columns]
    dof = max(spread.effective_units.min() - 1, 1) if spread.clusters else np.inf
    return 2 * stdtr(dof, -safe_divide(gaps, errors, np.inf))


def _distances(study: Blocks[ScoredDesign], estimand: str, moments: Moments) -> np.ndarray:
    """Return each column's Kolmogorov-Smirnov distance before and after weighting, shape (2, columns)."""
    means = moments.means
    deviations = np.sqrt(np.fmax(moments.variances.control, moments.variances.treated))
    numeric = largest_cdf_gaps(study, partial(_weightings, estimand=estimand), deviations)
    # For the 0/1 columns, which follow the numeric ones, the distance is the gap between the means.
    distances = np.abs([means.treated - means.control, means.weighted_treated - means.weighted_control])
    distances[:, : numeric.shape[1]] = numeric
    return distances


def balance_table(study: Blocks[ScoredDesign], estimand: str, moments: Moments) -> Table:
    """Return three measures of each column's balance, before and after weighting."""
    variances = moments.variances
    distances_before, distances_after = _distances(study, estimand, moments)
    return Table(
        {
            "covariate": np.array(moments.labels, dtype=object),
            "mean_control": moments.means.control + moments.centre,
            "mean_treated": moments.means.treated + moments.centre,
            "smd_before": moments.smd_before,
            "smd_after": moments.smd_after,
            "variance_ratio_before": safe_divide(variances.treated, variances.control, np.nan),
            "variance_ratio_after": safe_divide(variances.weighted_treated, variances.weighted_control, np.nan),
            "ks_before": distances_before,
            "ks_after": distances_after,
        }
    )
