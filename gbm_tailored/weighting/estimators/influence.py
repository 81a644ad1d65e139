"""From each row's influence on an estimate to its standard error, its degrees of freedom and its skewness."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..._core.inputs.covariates import to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Assignment, Scored
from ..._core.rows.sums import ClusterSums, Sums
from ..._core.types import Matrix
from .extrapolation import extrapolation_variance
from .intervals import Estimate

Rows = TypeVar("Rows", bound=Scored)

#: An arm with fewer effective units gets a t interval. From here on, that would be under a tenth longer.
FEW_UNITS = 20
#: A skewness below this moves under 1% of the errors from one side of a 95% interval to the other, and is ignored.
_SLIGHT_SKEWNESS = 0.1


@dataclass(frozen=True)
class Linearised:
    """A statistic, with the function that gives each row's influence on it."""

    value: float
    influence: Callable[[Any], np.ndarray]
    #: The statistic's derivatives in the controls' mean and in that of the treated.
    arm_slopes: tuple[float, float] = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Influences(Assignment):
    """One block of rows, with what their standard errors need."""

    #: Each row's influence, shape (rows, statistics).
    values: Matrix
    #: Each row's weight in each arm, shape (rows, arms).
    arm_weights: np.ndarray

    @classmethod
    def of(cls, rows: Assignment, values: Matrix, arm_weights: np.ndarray) -> Influences:
        return cls(
            t=rows.t,
            w=rows.w,
            groups=rows.groups,
            count=rows.count,
            values=values,
            arm_weights=arm_weights,
        )


@dataclass(frozen=True)
class Spread(Sums):
    """Sums over the independent units, which are rows or clusters."""

    #: The statistics' covariance, shape (statistics, statistics).
    covariance: np.ndarray
    #: The number of clusters, or 0 where the units are rows.
    clusters: int
    #: Each arm's sum of the units' weights, and of their squares.
    weight: np.ndarray
    squared_weight: np.ndarray

    @classmethod
    def of(cls, influence: Matrix, arm_weights: np.ndarray, clustered: bool, count: np.ndarray | None = None) -> Spread:
        """Add up units. One with a `count` stands for that many, which share its influence and its weight."""
        squared_weights = arm_weights**2
        if count is not None:
            share = 1 / np.maximum(count, 1)
            influence = sparse.diags(np.sqrt(share)) @ influence
            squared_weights = share[:, None] * squared_weights
        return cls(
            covariance=to_dense(influence.T @ influence),
            clusters=len(arm_weights) if clustered else 0,
            weight=arm_weights.sum(axis=0),
            squared_weight=squared_weights.sum(axis=0),
        )

    @property
    def effective_units(self) -> np.ndarray:
        """Each arm's effective number of units, by Kish's formula."""
        return safe_divide(self.weight**2, self.squared_weight)


@dataclass(frozen=True)
class ArmMoments(Sums):
    """The sums behind an estimate's skewness. Each array has a figure for each arm.

    A row's residual is its influence over its weight. The last three fields are weighted sums of the residuals'
    absolute values, squares and cubes.
    """

    weight: np.ndarray
    squared_weight: np.ndarray
    cubed_weight: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray

    @classmethod
    def of(cls, rows: Influences, scale: float) -> ArmMoments:
        """Add up the influences on one statistic, whose standard error is `scale`."""
        weights = rows.arm_weights
        counts = np.broadcast_to(rows.multiplicity()[:, None], weights.shape)
        single_weights = safe_divide(weights, counts)
        residuals = safe_divide(np.broadcast_to(rows.values / scale, weights.shape), weights)

        def total(term: np.ndarray | float) -> np.ndarray:
            return (weights * term).sum(axis=0)

        return cls(
            weight=total(1),
            squared_weight=total(single_weights),
            cubed_weight=total(single_weights**2),
            sizes=total(np.abs(residuals)),
            squares=total(residuals**2),
            cubes=total(residuals**3),
        )

    def skewness(self, slopes: np.ndarray) -> float:
        """Return the skewness of a statistic with these `slopes` in the arms' means.

        A small arm has often not yet seen its large values, and so looks both lower and steadier than it is. So the
        residuals' shape is taken from all arms together. They differ only in scale, which is their mean absolute
        size, and no arm's scale counts as less than that of all together.
        """
        arms = (slopes != 0) & (self.weight > 0)
        if not self.sizes[arms].any():
            return 0.0
        weight = self.weight[arms]
        squared_weight = self.squared_weight[arms]
        effective_rows = weight**2 / squared_weight

        to_outcome = weight / slopes[arms]
        own_scale = self.sizes[arms] / weight * np.abs(to_outcome)
        common_scale = np.average(own_scale, weights=effective_rows)
        scale = np.maximum(own_scale, common_scale) / to_outcome

        second = np.average(self.squares[arms] / weight / scale**2, weights=effective_rows)
        third = np.average(self.cubes[arms] / weight / scale**3, weights=effective_rows)
        variance = second * (scale**2 @ squared_weight)
        third_cumulant = third * (scale**3 @ self.cubed_weight[arms])
        return float(third_cumulant / variance**1.5)


def _influences(study: Blocks[Rows], influence: Callable[[Rows], Matrix], estimand: str) -> Blocks[Influences]:
    def of_block(rows: Rows) -> Influences:
        arm_weights = np.column_stack(rows.arm_weights(estimand))
        return Influences.of(rows, influence(rows), arm_weights)

    return study.map(of_block)


def spread_of(study: Blocks[Rows], influence: Callable[[Rows], Matrix], estimand: str) -> Spread:
    """Return the `total_spread` of statistics whose `influence` on a block has the shape (rows, statistics)."""
    return total_spread(_influences(study, influence, estimand))


def total_spread(influences: Blocks[Influences]) -> Spread:
    """Return the sum of the products of influences, which are added within clusters first."""

    def summarise(rows: Influences) -> Spread | ClusterSums:
        if rows.groups is None:
            return Spread.of(rows.values, rows.arm_weights, clustered=False, count=rows.count)
        used = rows.w > 0
        return ClusterSums.of(rows.groups[used], rows.values[used], rows.arm_weights[used])

    def finish(total: Spread | ClusterSums) -> Spread:
        if isinstance(total, Spread):
            return total
        values, arm_weights = total.parts
        return Spread.of(values, arm_weights, clustered=True)

    with np.errstate(over="ignore", invalid="ignore"):
        spread = influences.sum_then(summarise, finish)
    if spread.clusters == 1:
        raise ValueError("groups has only one group with positive weight; clustered errors need at least two")
    if not np.isfinite(spread.covariance).all():
        raise ValueError("the weighted outcomes overflow: the scores are too extreme or the outcome too large")
    return spread


def as_estimate(
    statistic: Linearised,
    study: Blocks[Scored],
    method: str,
    estimand: str,
    arm_variance: np.ndarray | None = None,
) -> Estimate:
    """Return a statistic of the two arms with its standard error, which allows for any extrapolation.

    The other arguments are those of `estimate_from`.
    """

    def column(rows: Scored) -> np.ndarray:
        return statistic.influence(rows)[:, None]

    with np.errstate(over="ignore", invalid="ignore"):
        influences = _influences(study.map(Scored.loosened), column, estimand)
    slopes = np.array(statistic.arm_slopes)
    unseen = extrapolation_variance(study, estimand)
    if arm_variance is not None:
        unseen += arm_variance
    return estimate_from(statistic.value, influences, slopes, method, estimand, unseen)


def _skewness(influences: Blocks[Influences], slopes: np.ndarray, variance: float) -> float:
    scale = np.sqrt(variance) or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        skewness = influences.sum(partial(ArmMoments.of, scale=scale)).skewness(slopes)
    return skewness if np.isfinite(skewness) else 0.0


def estimate_from(
    value: float,
    influences: Blocks[Influences],
    slopes: np.ndarray,
    method: str,
    estimand: str,
    arm_variance: np.ndarray | None = None,
) -> Estimate:
    """Return `value` with the standard error that its `influences` give it.

    `slopes` are its derivatives in the arms' means. `arm_variance` is a further variance of each of those means, which
    no row's influence shows.

    An arm of few rows or clusters has had a mean fitted to them, and its variance rests on them alone. So it gets the
    interval of a one-sample t test.
    """
    spread = total_spread(influences)
    variance = float(spread.covariance[0, 0])
    skewness = _skewness(influences, slopes, variance)
    added = 0.0 if arm_variance is None else float(slopes**2 @ arm_variance)
    if added:  # The added variance has no skewness of its own.
        skewness *= (variance / (variance + added)) ** 1.5
        variance += added
    units = float(spread.effective_units[slopes != 0].min())
    return Estimate(
        estimate=float(value),
        std_error=float(np.sqrt(variance)),
        method=method,
        estimand=estimand,
        clusters=spread.clusters or None,
        dof=max(units - 1, 1.0) if units < FEW_UNITS else None,
        skewness=skewness if abs(skewness) > _SLIGHT_SKEWNESS else 0.0,
        effective_units=units,
    )
