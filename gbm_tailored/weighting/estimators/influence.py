"""From each row's influence on an estimate to its standard error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.inputs.covariates import to_dense
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import Assignment, Scored
from ..._core.rows.sums import ClusterSums, Sums
from .intervals import Estimate

#: With fewer effective units in an arm, an interval is corrected.
FEW_UNITS = 20
#: A skewness below this moves under 1% of the errors from one side of a 95% interval to the other, and is ignored.
_SLIGHT_SKEWNESS = 0.1


@dataclass(frozen=True)
class Linearised:
    """A statistic, each row's influence on it, and its derivatives in the controls' mean and that of the treated."""

    value: float
    influence: Callable[[Any], np.ndarray]
    arm_slopes: tuple[float, float] = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Influences(Assignment):
    """Each row's influence `values`, shape (rows, statistics), and its weight in each arm, shape (rows, arms)."""

    values: Any
    arm_weights: np.ndarray

    @classmethod
    def of(cls, rows: Assignment, values: Any, arm_weights: np.ndarray) -> Influences:
        return cls(t=rows.t, w=rows.w, groups=rows.groups, count=rows.count, values=values, arm_weights=arm_weights)


@dataclass(frozen=True)
class Spread(Sums):
    """Sums over independent units: rows, or clusters. The last two hold a figure for each arm."""

    covariance: np.ndarray
    clusters: int
    weight: np.ndarray
    squared_weight: np.ndarray

    @classmethod
    def of(cls, influence: Any, arm_weights: np.ndarray, clustered: bool, count: np.ndarray | None = None) -> Spread:
        """A row with a `count` is that many units, which share its influence and its weight."""
        clusters, squares = len(arm_weights) if clustered else 0, arm_weights**2
        if count is not None:
            share = 1 / np.maximum(count, 1)
            influence, squares = sparse.diags(np.sqrt(share)) @ influence, share[:, None] * squares
        return cls(to_dense(influence.T @ influence), clusters, arm_weights.sum(axis=0), squares.sum(axis=0))

    @property
    def effective_units(self) -> np.ndarray:
        return safe_divide(self.weight**2, self.squared_weight)


def _influences(study: Blocks[Scored], influence: Callable[[Any], Any], estimand: str) -> Blocks[Influences]:
    return study.map(lambda rows: Influences.of(rows, influence(rows), np.column_stack(rows.arm_weights(estimand))))


def spread_of(study: Blocks[Scored], influence: Callable[[Any], Any], estimand: str) -> Spread:
    """Return the `total_spread` of statistics whose `influence` on a block has the shape (rows, statistics)."""
    return total_spread(_influences(study, influence, estimand))


def total_spread(influences: Blocks[Influences]) -> Spread:
    """Add up the products of influences, within clusters first."""

    def summarise(rows: Influences) -> Any:
        if rows.groups is None:
            return Spread.of(rows.values, rows.arm_weights, clustered=False, count=rows.count)
        used = rows.w > 0
        return ClusterSums.of(rows.groups[used], rows.values[used], rows.arm_weights[used])

    def finish(total: Any) -> Spread:
        return total if isinstance(total, Spread) else Spread.of(total.parts[0], total.parts[1], clustered=True)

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
    """Give a statistic of two arms its standard error, by `estimate_from`."""
    with np.errstate(over="ignore", invalid="ignore"):
        influences = _influences(study.map(Scored.loosened), lambda rows: statistic.influence(rows)[:, None], estimand)
    slopes = np.array(statistic.arm_slopes)
    return estimate_from(statistic.value, influences, slopes, method, estimand, arm_variance)


def estimate_from(
    value: float,
    influences: Blocks[Influences],
    slopes: np.ndarray,
    method: str,
    estimand: str,
    arm_variance: np.ndarray | None = None,
) -> Estimate:
    """Give a value its standard error. `slopes` are its derivatives in the arms' means, which get `arm_variance` added.

    An arm of few rows or clusters has had a mean fitted to them, and its variance rests on them alone. So it gets the
    interval of a one-sample t test.
    """
    spread = total_spread(influences)
    variance = float(spread.covariance[0, 0])
    with np.errstate(over="ignore", invalid="ignore"):
        moments = influences.sum(partial(ArmMoments.of, scale=np.sqrt(variance) or 1.0))
        skewness = float(np.nan_to_num(moments.skewness(slopes), posinf=0, neginf=0))
    units = float(spread.effective_units[slopes != 0].min())
    added = 0.0 if arm_variance is None else float(slopes**2 @ arm_variance)
    if added:  # It already allows for the events that an arm has not seen, and has no skewness of its own.
        skewness *= (variance / (variance + added)) ** 1.5
        variance += added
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


@dataclass(frozen=True)
class ArmMoments(Sums):
    """Each arm's sums of the weights' powers, and the weighted sums of the powers of influence over weight."""

    weight: np.ndarray
    squared_weight: np.ndarray
    cubed_weight: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray

    @classmethod
    def of(cls, rows: Any, scale: float) -> ArmMoments:
        """`rows` holds the `Influences` on one statistic, whose standard error is `scale`."""
        weights = rows.arm_weights
        single = safe_divide(weights, np.broadcast_to(rows.multiplicity()[:, None], weights.shape))
        residuals = safe_divide(np.broadcast_to(rows.values / scale, weights.shape), weights)
        terms = (1, single, single**2, np.abs(residuals), residuals**2, residuals**3)
        return cls(*((weights * term).sum(axis=0) for term in terms))

    def skewness(self, slopes: np.ndarray) -> float:
        """Return the skewness of a statistic with these `slopes` in the arms' means.

        The arms' residuals are taken to differ only in scale, which is their mean absolute size. A small arm's
        scale may be low by chance, so no arm's counts as less than that of all together.
        """
        arms = (slopes != 0) & (self.weight > 0)
        if not self.sizes[arms].any():
            return 0.0
        total, squared_weight = self.weight[arms], self.squared_weight[arms]
        rows, to_outcome = total**2 / squared_weight, total / slopes[arms]
        own_scale = self.sizes[arms] / total * np.abs(to_outcome)
        scale = np.maximum(own_scale, np.average(own_scale, weights=rows)) / to_outcome
        second = np.average(self.squares[arms] / total / scale**2, weights=rows)
        third = np.average(self.cubes[arms] / total / scale**3, weights=rows)
        return float(third * (scale**3 @ self.cubed_weight[arms]) / (second * (scale**2 @ squared_weight)) ** 1.5)
