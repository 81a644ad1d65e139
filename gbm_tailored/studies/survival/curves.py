"""The arms' risk curves and their difference, with pointwise and simultaneous limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr
from sklearn.isotonic import isotonic_regression

from ..._core.inputs.validation import check_between
from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.table import Table
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.means import ArmMean, Outcomes, covariance
from ..pipeline.split import Split
from ..results.cluster_levels import ClusterLevels
from .chunks import Chunks
from .grid import Grid, sums_from_each_step
from .outcomes import FittedSurvival, Hazards
from .request import EVENT

#: Each curve's slopes in the risks without and with treatment.
SLOPES = {"risk_treated": (0.0, 1.0), "risk_control": (1.0, 0.0), "difference": (-1.0, 1.0)}
#: A band's critical value comes from 10,000 draws, which fix it to about 0.02.
_DRAWS = 10_000
#: As for a rare outcome, an arm with fewer than 10 events gets the variance of 2 more.
_FEW_EVENTS, _ADDED_EVENTS = 10, 2


def _simultaneous_level(spread: np.ndarray, level: float) -> float:
    """Return the level at which pointwise limits hold at all the times together with the chance `level`."""
    scale = np.sqrt(spread.diagonal().clip(min=0))
    variances, directions = np.linalg.eigh(safe_divide(spread, np.outer(scale, scale)))
    root = (directions * np.sqrt(variances.clip(min=0))) @ directions.T
    errors = np.random.default_rng(0).normal(size=(_DRAWS, len(scale))) @ root
    critical = np.quantile(np.abs(errors).max(axis=1), level)
    return max(float(2 * ndtr(critical) - 1), level)


def _risks(split: Split, hazards: Hazards, within_clusters: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return one repeat's risks, the controls' and then those of the treated, and their covariance."""
    rows = Chunks[FittedSurvival](split.final)
    levels = ClusterLevels.of(rows, hazards.residuals) if within_clusters else None

    def curves(chunk: FittedSurvival, arm: int) -> Outcomes:
        observed, predicted = hazards.curves(chunk, arm)
        return Outcomes(observed, predicted if levels is None else predicted + levels.correction(chunk, arm))

    means = [ArmMean.of(rows, split.estimand, arm, partial(curves, arm=arm)) for arm in (0, 1)]
    return np.r_[means[0].value, means[1].value], covariance(means)


def _counts(rows: FittedSurvival, times: np.ndarray) -> np.ndarray:
    """Return the events until each time, and the rows at risk then, shape (2, arms, times)."""

    def by_step(step: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.bincount(rows.t * len(times) + step, sizes, 2 * len(times)).reshape(2, -1)

    events = by_step(rows.step, rows.sizes() * (rows.status == EVENT))
    last_seen = by_step(np.searchsorted(times, rows.time, side="right") - 1, rows.sizes())
    return np.array([events.cumsum(axis=1), sums_from_each_step(last_seen)], dtype=int)


def _row_share(study: Blocks[FittedSurvival], estimand: str) -> np.ndarray:
    """Return a typical row's share of each arm's weight."""
    weight = study.sum(lambda rows: np.sum(rows.arm_weights(estimand), axis=1))
    squares = study.sum(lambda rows: np.square(rows.arm_weights(estimand)) @ (1 / np.maximum(rows.multiplicity(), 1)))
    return squares / weight**2


@dataclass(frozen=True, eq=False)
class Curves:
    """`risks`, `events` until each time and the rows `at_risk` have the shape (arms, times).

    `covariance` is that of both arms' risks in a row. `row_share` is a typical row's share of its arm's weight.
    """

    times: np.ndarray
    is_exact: bool
    risks: np.ndarray
    covariance: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray
    row_share: np.ndarray

    @classmethod
    def of(
        cls,
        grid: Grid,
        splits: Sequence[Split],
        hazards: Sequence[Hazards],
        shown: Blocks[FittedSurvival],
        within_clusters: bool,
    ) -> Curves:
        """Pool the repeats, and make the curves monotone. The risk at the horizon is kept, if it lies in [0, 1]."""
        values, within = zip(*map(partial(_risks, within_clusters=within_clusters), splits, hazards), strict=True)
        spread = np.mean(within, axis=0) + np.cov(np.transpose(values), ddof=0)
        risks = np.mean(values, axis=0).reshape(2, -1).clip(0, 1)
        for curve in risks:
            curve[:-1] = isotonic_regression(curve[:-1], y_max=curve[-1])
        events, at_risk = shown.sum(partial(_counts, times=grid.times))
        return cls(grid.times, grid.is_exact, risks, spread, events, at_risk, _row_share(shown, splits[0].estimand))

    def _points(self, slopes: np.ndarray, variances: np.ndarray, at_horizon: Estimate) -> list[Estimate]:
        """Return a curve's estimate at each time. Before the horizon, a risk has the skewness of a binomial share."""
        has_begun = (self.times > 0) | self.events.any(axis=0)
        row_share = self.row_share[:, None] * has_begun
        added = (self.events < _FEW_EVENTS) * _ADDED_EVENTS * row_share**2
        errors = np.sqrt(variances.clip(min=0) + slopes**2 @ added)
        third_cumulants = (self.covariance.diagonal().reshape(2, -1) + added) * row_share * (1 - 2 * self.risks)
        skewnesses = safe_divide(slopes**3 @ third_cumulants, errors**3)
        points = [
            replace(at_horizon, estimate=value, std_error=error, skewness=skewness)
            for value, error, skewness in zip(slopes @ self.risks, errors, skewnesses, strict=True)
        ]
        return [*points[:-1], at_horizon]

    def _columns(self, name: str, at_horizon: Estimate, level: float) -> dict[str, np.ndarray]:
        slopes = np.array(SLOPES[name])
        combined = np.kron(slopes, np.eye(len(self.times)))
        spread = combined @ self.covariance @ combined.T
        points = self._points(slopes, spread.diagonal(), at_horizon)
        columns = {name: slopes @ self.risks, f"{name}_std_error": np.array([point.std_error for point in points])}
        for prefix, each_level in ((name, level), (f"{name}_band", _simultaneous_level(spread, level))):
            low, high = np.transpose([point.conf_int(each_level) for point in points]).clip(slopes.min(), 1)
            columns |= {f"{prefix}_low": low, f"{prefix}_high": high}
        return columns

    def table(self, at_horizon: dict[str, Estimate], level: float) -> Table:
        """Return the curves with their limits. `at_horizon` holds each one's last point, by the names of `SLOPES`."""
        check_between(level, 0, 1, "level")
        columns = {"time": self.times.copy()}
        for name in SLOPES:
            columns |= self._columns(name, at_horizon[name], level)
        return Table(columns | {"at_risk_treated": self.at_risk[1].copy(), "at_risk_control": self.at_risk[0].copy()})
