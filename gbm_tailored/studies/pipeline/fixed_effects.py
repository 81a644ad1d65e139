"""The fixed-effects correction, for studies whose covariates name the clusters: hospitals, families, matched sets.

A model cannot learn a small cluster's level, and takes the rest of it for an effect of the treatment. So:

- `weight_within_clusters` gives both arms the same total weight in each cluster. Any level then cancels from every
  estimate of an effect, whatever the outcome, and from its clustered standard error.
- `FixedEffects` corrects the predicted outcomes by a regression of their residuals within clusters.

Without other covariates, the estimate is the mean of the differences within clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Assignment, FittedStudy, Study
from ..._core.rows.sums import ClusterSums, Sums
from ...weighting.cross_fitting.clusters import finite_logits
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.estimators.bounds import Limits

Rows = TypeVar("Rows", bound=FittedStudy)
#: Gives a block's outcomes less their predictions, shape (rows, outcomes).
Residuals: TypeAlias = Callable[[Any], np.ndarray]

#: A level is estimated from its cluster's own rows, so in a cluster of n it takes up 1/n of what sets a row apart.
#: That would hide half of a subgroup's own effect in pairs. So clusters of under 5 rows share one level.
_LEAST_ROWS_FOR_A_LEVEL = 5
#: A regressor is constant within clusters if no more than this share of its sum of squares lies within them.
_ROUNDING = 1e-10


def _cluster_sums(rows: Assignment, *parts: np.ndarray) -> ClusterSums:
    assert rows.groups is not None
    return ClusterSums.of(rows.groups, *parts)


def _for_rows(table: ClusterSums, rows: Assignment) -> list[np.ndarray]:
    assert rows.groups is not None
    return table.for_rows(rows.groups)


def _by_arm(rows: Assignment, values: np.ndarray) -> np.ndarray:
    """Return each row's value in the column of its arm, shape (rows, arms)."""
    return values[:, None] * (rows.t[:, None] == np.arange(2))


def weight_within_clusters(study: Blocks[Rows], estimand: str) -> Blocks[Rows]:
    """Return the study in which each arm of a cluster weighs as much as the cluster does in the population.

    A cluster counts for less if a few rows would then break the limits of stable weights, and for nothing if it lacks
    an arm. The others make up for those, so that the weights still add up to the population.
    """

    def block_sums(rows: Rows) -> ClusterSums:
        weights = np.column_stack(rows.arm_weights(estimand))
        return _cluster_sums(rows, rows.target(estimand), weights, _by_arm(rows, rows.w) * (weights > 0))

    sums = study.sum(block_sums)
    population, weights, sample_weights = sums.parts
    limits = Limits.for_stable_weights(study, estimand)
    least_scores = np.array([1 - limits.high, limits.low])
    capacity = safe_divide(sample_weights, np.broadcast_to(least_scores, weights.shape), np.inf)
    totals = np.minimum(population, capacity.min(axis=1)) * weights.all(axis=1)
    if not totals.any():
        return study
    totals *= population.sum() / totals.sum()
    factors = safe_divide(np.column_stack([totals, totals]), weights)

    def own_factor(rows: Rows, table: ClusterSums) -> np.ndarray:
        (by_arm,) = _for_rows(table, rows)
        return np.where(rows.t, by_arm[:, 1], by_arm[:, 0])

    def reweighted(rows: Rows, factor: np.ndarray) -> Rows:
        before = 1 if rows.response_weight is None else rows.response_weight
        return replace(rows, response_weight=before * factor, loose_p=None)

    return study.combine(study.store(own_factor, ClusterSums(sums.labels, (factors,))), reweighted)


def _regressors(rows: FittedStudy, t: np.ndarray | int, matched_sets: bool) -> np.ndarray:
    """Return the regressors under the treatment `t`, which is the first, shape (rows, regressors).

    Among a few rows, weights cannot balance the other covariates, and a model learns those mostly between clusters.
    So in matched sets, the score's logit and the predicted outcome are regressors too.
    """
    columns = [np.broadcast_to(t, rows.t.shape).astype(float)]
    if matched_sets:
        columns += [finite_logits(rows.p), (rows.mu0 + rows.mu1) / 2]
    return np.column_stack(columns)


@dataclass(frozen=True)
class _RegressionSums(Sums):
    """The clusters' sums, and the weighted products of the regressors `x` and the outcomes `y`."""

    clusters: ClusterSums
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray


@dataclass(frozen=True, eq=False)
class _Regression:
    """Weighted least squares within clusters, of several outcomes on the same regressors."""

    #: Each cluster's rows by arm, its weight, and its weighted totals of the regressors and of the outcomes.
    clusters: ClusterSums
    #: Shape (regressors, outcomes).
    slopes: np.ndarray
    #: The slopes' covariance, for errors of variance 1.
    unit_covariance: np.ndarray
    #: Each outcome's variance within clusters, less what the regressors explain.
    error_variance: np.ndarray

    @classmethod
    def fit(cls, study: Blocks[Any], residuals: Residuals, matched_sets: bool) -> _Regression:
        """Regress the `residuals` of the rows that have an outcome."""

        def block_sums(rows: FittedStudy) -> _RegressionSums:
            x = _regressors(rows, rows.t, matched_sets)
            y = residuals(rows)
            w = rows.w[:, None]
            clusters = _cluster_sums(rows, _by_arm(rows, rows.sizes()), w, w * x, w * y)
            return _RegressionSums(clusters, (w * x).T @ x, (w * x).T @ y, rows.w @ y**2)

        seen: Blocks[Any] = study.map(Study.with_outcome)
        sums = seen.sum(block_sums)
        sizes, weight, x_totals, y_totals = sums.clusters.parts
        x_means = safe_divide(x_totals, weight)
        xx = sums.xx - x_means.T @ x_totals
        xy = sums.xy - x_means.T @ y_totals
        yy = sums.yy - (safe_divide(y_totals, weight) * y_totals).sum(axis=0)

        # A regressor that does not vary within clusters gets the slope 0.
        varies = xx.diagonal() > _ROUNDING * sums.xx.diagonal()
        unit = safe_divide(1.0 * varies, np.sqrt(xx.diagonal() * varies))
        units = np.outer(unit, unit)
        inverse = units * np.linalg.pinv(units * xx, _ROUNDING)
        slopes = inverse @ xy
        unexplained = (yy - (slopes * xy).sum(axis=0)).clip(min=0)
        degrees_of_freedom = sizes.sum() - np.count_nonzero(weight) - varies.sum()
        return cls(sums.clusters, slopes, inverse, unexplained / max(degrees_of_freedom, 1))


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A regression of residuals on the treatment, with an intercept for each cluster, for many outcomes at once."""

    matched_sets: bool
    #: Shape (regressors, outcomes).
    slopes: np.ndarray
    #: Its one part holds the intercepts, shape (clusters, outcomes).
    intercepts: ClusterSums

    @classmethod
    def fit(cls, study: Blocks[Any], residuals: Residuals, matched_sets: bool) -> FixedEffects:
        """Fit the regression to the rows of `study` that have an outcome."""
        regression = _Regression.fit(study, residuals, matched_sets)
        arm_sizes, weight, regressor_totals, residual_totals = regression.clusters.parts
        slopes = regression.slopes
        level_totals = residual_totals - regressor_totals[:, :1] @ slopes[:1]
        levels = safe_divide(level_totals, weight)
        # A cluster of one arm has no weight, so only its own level brings its outcomes into the arms' means.
        is_small = arm_sizes.all(axis=1) & (arm_sizes.sum(axis=1) < _LEAST_ROWS_FOR_A_LEVEL)
        if is_small.any():
            levels[is_small] = level_totals[is_small].sum(axis=0) / weight[is_small].sum()
        levels[weight[:, 0] == 0] = level_totals.sum(axis=0) / weight.sum()
        # The further regressors' slopes say nothing between clusters.
        intercepts = levels - safe_divide(regressor_totals[:, 1:], weight) @ slopes[1:]
        return cls(matched_sets, slopes, ClusterSums(regression.clusters.labels, (intercepts,)))

    def correction(self, rows: FittedStudy, arm: int) -> np.ndarray:
        """Return what to add to a block's predictions in `arm`, shape (rows, outcomes)."""
        (intercepts,) = _for_rows(self.intercepts, rows)
        return intercepts + _regressors(rows, arm, self.matched_sets) @ self.slopes

    def corrections(self, study: Blocks[Any]) -> Blocks[np.ndarray]:
        """Return both arms' `correction`, computed once, shape (arms, outcomes, rows)."""
        return study.store(lambda rows, fitted: np.array([fitted.correction(rows, arm).T for arm in (0, 1)]), self)


def _own_residuals(rows: FittedStudy) -> np.ndarray:
    return rows.residuals()[:, None]


def corrected_outcomes(study: Blocks[Rows], fitter: CrossFitter) -> Blocks[np.ndarray]:
    """Return the study's predictions without and with treatment, shape (2, n), after the fixed-effects regression.

    A predicted chance may leave [0, 1]. Were it held there, its cluster's level would not cancel.
    """
    fixed_effects = FixedEffects.fit(study, _own_residuals, fitter.matched_sets)
    return study.combine(fixed_effects.corrections(study), lambda rows, added: added[:, 0] + [rows.mu0, rows.mu1])


def with_doubt_of_slopes(study: Blocks[Rows], estimand: str) -> Blocks[Rows]:
    """Return a study of matched sets whose standard errors allow for the error in the regression's slopes.

    That error counts as far as the weighted arms differ in the regressors. Each arm's mean takes half its variance.
    """

    def gaps(rows: Rows) -> np.ndarray:
        control, treated = rows.arm_weights(estimand)
        return (treated - control) @ _regressors(rows, 0, matched_sets=True)

    def absolute_residuals(rows: Rows) -> np.ndarray:
        weights = rows.w * (np.array(rows.arm_weights(estimand)) > 0)
        return np.array([weights @ np.abs(rows.residuals()), weights.sum(axis=1)])

    def doubted(rows: Rows) -> Rows:
        before = [np.zeros(len(rows.t)) if doubt is None else doubt for doubt in (rows.doubt0, rows.doubt1)]
        return replace(rows, doubt0=np.hypot(before[0], doubts[0]), doubt1=np.hypot(before[1], doubts[1]))

    regression = _Regression.fit(study, _own_residuals, matched_sets=True)
    gap = study.sum(gaps) / study.sum(lambda rows: rows.target(estimand).sum())
    variance = abs(gap @ regression.unit_covariance @ gap) * regression.error_variance[0]
    mean_absolute_residuals = safe_divide(*study.sum(absolute_residuals))
    doubts = safe_divide(np.full(2, np.sqrt(variance / 2)), mean_absolute_residuals)
    return study.map(doubted)


def without_cluster_means(study: Blocks[Rows], outcomes: Blocks[np.ndarray]) -> Blocks[np.ndarray]:
    """Return predicted `outcomes`, shape (2, n), moved so that every cluster has the same mean."""

    def moved(block: tuple[Rows, np.ndarray], sums: ClusterSums) -> np.ndarray:
        rows, predicted = block
        weights, totals = sums.parts
        weight, total = _for_rows(sums, rows)
        overall = totals.sum(axis=0) / weights.sum()
        return predicted - (safe_divide(total, weight) - overall).T

    def block_sums(block: tuple[Rows, np.ndarray]) -> ClusterSums:
        rows, predicted = block
        return _cluster_sums(rows, rows.w[:, None], (rows.w * predicted).T)

    blocks = study.combine(outcomes, lambda rows, predicted: (rows, predicted))
    return blocks.store(moved, blocks.sum(block_sums))


def for_subgroups(study: Blocks[Rows], codes: Blocks[np.ndarray]) -> Blocks[Rows]:
    """Return a corrected study in which each row's level leaves out that row, if its cluster spans several subgroups.

    The level would otherwise take up part of what sets a subgroup apart. Within one subgroup, it cancels.
    """

    def parts(block: tuple[Rows, np.ndarray]) -> ClusterSums:
        rows, code = block
        seen = rows.with_outcome()
        powers = seen.sizes()[:, None] * code[:, None].astype(float) ** np.arange(3)
        return _cluster_sums(rows, seen.w, powers)

    def own_part(block: tuple[Rows, np.ndarray], sums: ClusterSums) -> np.ndarray:
        rows = block[0]
        weight, powers = _for_rows(sums, rows)
        size, total, squares = powers.T
        is_split = (size * squares > total**2) & (size >= _LEAST_ROWS_FOR_A_LEVEL)
        own_weight = rows.with_outcome().w
        return is_split * rows.residuals() * safe_divide(own_weight, weight - own_weight)

    blocks = study.combine(codes, lambda rows, code: (rows, code))
    own_parts = blocks.store(own_part, blocks.sum(parts))
    return study.combine(own_parts, lambda rows, own: replace(rows, mu0=rows.mu0 - own, mu1=rows.mu1 - own))
