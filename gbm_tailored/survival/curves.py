"""The arms' risk curves and their difference, with pointwise and simultaneous limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr
from sklearn.isotonic import isotonic_regression

from ..analysis.split import Split
from ..estimators.intervals import Estimate
from ..estimators.means import ArmMean, covariance
from ..inputs.survival import EVENT
from ..inputs.validation import check_between
from ..study.blocks import Blocks
from ..study.column_sums import ratio
from ..support.table import Table
from .grid import Grid
from .outcomes import FittedSurvival, Hazards

#: Each curve's slopes in the risks without and with treatment.
SLOPES = {"risk_treated": (0.0, 1.0), "risk_control": (1.0, 0.0), "difference": (-1.0, 1.0)}
#: A band's critical value comes from 10,000 draws, which fix it to about 0.02.
_DRAWS = 10_000
#: As for a rare outcome, an arm with fewer than 10 events gets the variance of 2 more.
_FEW_EVENTS, _ADDED_EVENTS = 10, 2


def _simultaneous_level(spread: np.ndarray, level: float) -> tuple[float, float]:
    """Return the `level` quantile of a curve's largest standardised error, and the pointwise level that matches it."""
    scale = np.sqrt(spread.diagonal().clip(min=0))
    variances, directions = np.linalg.eigh(ratio(spread, np.outer(scale, scale)))
    root = (directions * np.sqrt(variances.clip(min=0))) @ directions.T
    errors = np.random.default_rng(0).normal(size=(_DRAWS, len(scale))) @ root
    critical = float(np.quantile(np.abs(errors).max(axis=1), level))
    return critical, max(float(2 * ndtr(critical) - 1), level)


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
        cls, grid: Grid, splits: Sequence[Split], hazards: Sequence[Hazards], shown: Blocks[FittedSurvival]
    ) -> Curves:
        """Pool the repeats, and make the curves monotone. The risk at the horizon is kept, if it lies in [0, 1]."""
        values, within, times = [], [], grid.times
        for split, fitted in zip(splits, hazards, strict=True):
            means = [ArmMean.of(split.final, split.estimand, arm, partial(fitted.curves, arm=arm)) for arm in (0, 1)]
            values.append(np.r_[means[0].value, means[1].value])
            within.append(covariance(means))
        spread = np.mean(within, axis=0) + np.cov(np.transpose(values), ddof=0)
        risks = np.mean(values, axis=0).reshape(2, -1).clip(0, 1)
        for curve in risks:
            curve[:-1] = isotonic_regression(curve[:-1], y_max=curve[-1])

        def counts(rows: FittedSurvival) -> np.ndarray:
            def by_step(step: np.ndarray, sizes: np.ndarray) -> np.ndarray:
                return np.bincount(rows.t * len(times) + step, sizes, 2 * len(times)).reshape(2, -1)

            events = by_step(rows.step, rows.sizes() * (rows.status == EVENT))
            last_seen = by_step(np.searchsorted(times, rows.time, side="right") - 1, rows.sizes())
            return np.array([events.cumsum(axis=1), last_seen[:, ::-1].cumsum(axis=1)[:, ::-1]], dtype=int)

        def weight_sums(rows: FittedSurvival) -> np.ndarray:
            weights = np.array(rows.arm_weights(estimand))
            return np.array([weights.sum(axis=1), weights**2 @ (1 / np.maximum(rows.multiplicity(), 1))])

        estimand = splits[0].estimand
        (events, at_risk), (weight, squares) = shown.sum(counts), shown.sum(weight_sums)
        return cls(times, grid.is_exact, risks, spread, events, at_risk, squares / weight**2)

    def _columns(self, name: str, at_horizon: Estimate, level: float) -> dict[str, np.ndarray]:
        slopes = np.array(SLOPES[name])
        combined = np.kron(slopes, np.eye(len(self.times)))
        values, spread = slopes @ self.risks, combined @ self.covariance @ combined.T
        has_begun = (self.times > 0) | self.events.any(axis=0)
        row_share = self.row_share[:, None] * has_begun
        added = slopes**2 @ ((self.events < _FEW_EVENTS) * _ADDED_EVENTS * row_share**2)
        errors = np.r_[np.sqrt(spread.diagonal().clip(min=0) + added)[:-1], at_horizon.std_error]
        points = [replace(at_horizon, estimate=v, std_error=e) for v, e in zip(values, errors, strict=True)]
        critical, wider = _simultaneous_level(spread, level)

        # A band reaches far into the tail, where a small risk's variance grows with the risk. So, as Wilson's
        # interval does, it leans towards a risk of 1/2.
        leaning = slopes[:, None] * critical**2 * row_share * (0.5 - self.risks)
        outward = np.array([leaning.clip(max=0).sum(axis=0), leaning.clip(min=0).sum(axis=0)])
        pointwise = np.transpose([point.conf_int(level) for point in points])
        band = np.transpose([point.conf_int(wider) for point in points]) + outward
        limits = np.vstack([pointwise, band]).clip(slopes.min(), 1)
        names = (f"{name}_{part}" for part in ("low", "high", "band_low", "band_high"))
        return {name: values, f"{name}_std_error": errors} | dict(zip(names, limits, strict=True))

    def table(self, at_horizon: dict[str, Estimate], level: float) -> Table:
        """Return the curves with their limits. `at_horizon` holds each one's last point, by the names of `SLOPES`."""
        check_between(level, 0, 1, "level")
        columns = {"time": self.times.copy()}
        for name in SLOPES:
            columns |= self._columns(name, at_horizon[name], level)
        return Table(columns | {"at_risk_treated": self.at_risk[1].copy(), "at_risk_control": self.at_risk[0].copy()})
