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
from ..._core.rows.sums import ClusterSums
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


def _sums(study: Blocks[Any], parts: Callable[[Any], list[np.ndarray]]) -> ClusterSums:
    """Return each cluster's sums of the arrays ``parts(rows)``."""
    return study.sum(lambda rows: ClusterSums.of(rows.groups, *parts(rows)))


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

    def parts(rows: Rows) -> list[np.ndarray]:
        weights = np.column_stack(rows.arm_weights(estimand))
        return [rows.target(estimand), weights, _by_arm(rows, rows.w) * (weights > 0)]

    sums = _sums(study, parts)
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


def _slopes(products: np.ndarray, cross_products: np.ndarray, total_squares: np.ndarray) -> np.ndarray:
    """Solve the normal equations within clusters. A regressor that does not vary there gets the slope 0."""
    squares = products.diagonal()
    varies = squares > _ROUNDING * total_squares
    scale = safe_divide(varies * 1.0, np.sqrt(squares * varies))[:, None]
    correlations = scale * products * scale.T
    return scale * np.linalg.lstsq(correlations, scale * cross_products, rcond=_ROUNDING)[0]


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A regression of residuals on the treatment, with an intercept for each cluster. It serves many outcomes at once.

    Among a few rows, weights cannot balance the other covariates, and a model learns them mostly between clusters. So
    in matched sets, the score's logit and the predicted outcome are regressors too.
    """

    matched_sets: bool
    #: Shape (regressors, outcomes).
    slopes: np.ndarray
    #: Its one part holds the intercepts, shape (clusters, outcomes).
    intercepts: ClusterSums

    @staticmethod
    def _regressors(rows: FittedStudy, t: np.ndarray | int, matched_sets: bool) -> np.ndarray:
        columns = [np.broadcast_to(t, rows.t.shape).astype(float)]
        if matched_sets:
            columns += [finite_logits(rows.p), (rows.mu0 + rows.mu1) / 2]
        return np.column_stack(columns)

    @classmethod
    def fit(cls, study: Blocks[Any], residuals: Residuals, matched_sets: bool) -> FixedEffects:
        """Fit the regression to the rows of `study` that have an outcome."""

        def regressors(rows: FittedStudy) -> np.ndarray:
            return cls._regressors(rows, rows.t, matched_sets)

        def parts(rows: FittedStudy) -> list[np.ndarray]:
            w = rows.w[:, None]
            return [_by_arm(rows, rows.sizes()), w, w * regressors(rows), w * residuals(rows)]

        seen = study.map(Study.with_outcome)
        sums = _sums(seen, parts)
        arm_sizes, weight, regressor_totals, residual_totals = sums.parts
        regressor_means = safe_divide(regressor_totals, weight)
        products = seen.sum(lambda rows: (regressors(rows).T * rows.w) @ regressors(rows))
        cross_products = seen.sum(lambda rows: (regressors(rows).T * rows.w) @ residuals(rows))
        slopes = _slopes(
            products - regressor_means.T @ regressor_totals,
            cross_products - regressor_means.T @ residual_totals,
            products.diagonal(),
        )

        level_totals = residual_totals - regressor_totals[:, :1] @ slopes[:1]
        levels = safe_divide(level_totals, weight)
        # A cluster of one arm has no weight, so only its level brings its outcomes into the arms' means.
        is_small = arm_sizes.all(axis=1) & (arm_sizes.sum(axis=1) < _LEAST_ROWS_FOR_A_LEVEL)
        if is_small.any():
            levels[is_small] = level_totals[is_small].sum(axis=0) / weight[is_small].sum()
        levels[weight[:, 0] == 0] = level_totals.sum(axis=0) / weight.sum()
        intercepts = levels - regressor_means[:, 1:] @ slopes[1:]  # Those slopes say nothing between clusters.
        return cls(matched_sets, slopes, ClusterSums(sums.labels, (intercepts,)))

    def correction(self, rows: FittedStudy, arm: int) -> np.ndarray:
        """Return what to add to a block's predictions in `arm`, shape (rows, outcomes)."""
        (intercepts,) = _for_rows(self.intercepts, rows)
        return intercepts + self._regressors(rows, arm, self.matched_sets) @ self.slopes

    def corrections(self, study: Blocks[Any]) -> Blocks[np.ndarray]:
        """Return both arms' `correction`, computed once, shape (arms, outcomes, rows)."""
        return study.store(lambda rows, fitted: np.array([fitted.correction(rows, arm).T for arm in (0, 1)]), self)


def corrected_outcomes(study: Blocks[Rows], fitter: CrossFitter) -> Blocks[np.ndarray]:
    """Return the study's predictions without and with treatment, shape (2, n), after the fixed-effects regression.

    A predicted chance may leave [0, 1]. Were it held there, its cluster's level would not cancel.
    """
    fixed_effects = FixedEffects.fit(study, lambda rows: rows.residuals()[:, None], fitter.matched_sets)
    return study.combine(fixed_effects.corrections(study), lambda rows, added: added[:, 0] + [rows.mu0, rows.mu1])


def for_subgroups(study: Blocks[Rows], codes: Blocks[np.ndarray]) -> Blocks[Rows]:
    """Return a corrected study in which each row's level leaves out that row, if its cluster spans several subgroups.

    The level would otherwise take up part of what sets a subgroup apart. Within one subgroup, it cancels.
    """

    def parts(block: tuple[Rows, np.ndarray]) -> ClusterSums:
        rows, code = block
        seen = rows.with_outcome()
        powers = seen.sizes()[:, None] * code[:, None].astype(float) ** np.arange(3)
        return ClusterSums.of(rows.groups, seen.w, powers)  # type: ignore[arg-type]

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
