"""The arms' risk curves and their difference: pointwise limits, simultaneous bands, and the test of the whole curve."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.isotonic import isotonic_regression

from ..._core.inputs.validation import check_between
from ..._core.rows.blocks import Block, Blocks, Other, T
from ..._core.rows.column_sums import safe_divide
from ..._core.table import Table
from ..._core.types import FloatArray, IntArray
from ...weighting.cross_fitting.fitting import CrossFitter
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.means import ArmMean, Outcomes, covariance
from ...weighting.estimators.rare_events import ADDED_EVENTS, FEW_EVENTS
from ..pipeline.fixed_effects import FixedEffects
from ..pipeline.split import Split, average
from .grid import sums_from_each_step
from .outcomes import FittedSurvival, RiskModel, curve_residuals
from .request import EVENT

#: Each curve's slopes in the risks without and with treatment.
SLOPES = {"risk_treated": (0.0, 1.0), "risk_control": (1.0, 0.0), "difference": (-1.0, 1.0)}
#: The draws behind a band's critical value. They fix it to about 0.02 standard errors.
_DRAWS = 10_000
#: A block is cut into at most this many chunks, each with at least this many rows. Smaller chunks only cost time.
_MOST_CHUNKS = 16
_LEAST_CHUNK_ROWS = 8192


def _cut(rows: FittedSurvival) -> Iterator[FittedSurvival]:
    count = np.clip(len(rows.t) // _LEAST_CHUNK_ROWS, 1, _MOST_CHUNKS)
    for positions in np.array_split(np.arange(len(rows.t)), count):
        yield rows.take(positions)


class _Chunks(Blocks[Block]):
    """The rows of a `study` in smaller blocks, since a curve for every row at once could exhaust the memory.

    Changes wait in `view`, so that only one chunk's result exists at a time.
    """

    def __init__(self, study: Blocks[Any], view: Callable[[Any], Any] = lambda rows: rows) -> None:
        super().__init__()
        self.study = study
        self.view = view

    def each(self, summarise: Callable[[Block], T]) -> list[T]:
        view = self.view
        by_block = self.study.each(lambda rows: [summarise(view(chunk)) for chunk in _cut(rows)])
        return [summary for summaries in by_block for summary in summaries]

    def sum_then(self, summarise: Callable[[Block], Other], finish: Callable[[Other], T]) -> T:
        view = self.view

        def over_chunks(rows: FittedSurvival) -> Other:
            return reduce(operator.add, (summarise(view(chunk)) for chunk in _cut(rows)))

        return self.study.sum_then(over_chunks, finish)

    def map(self, change: Callable[[Block], T]) -> _Chunks[T]:
        view = self.view
        return _Chunks(self.study, lambda chunk: change(view(chunk)))

    def combine(self, other: Any, merge: Callable[[Block, Any], T]) -> _Chunks[T]:
        """Merge each chunk with its counterpart in `other`, which must hold chunks of the same study."""
        view = self.view
        other_view = other.view
        return _Chunks(self.study, lambda chunk: merge(view(chunk), other_view(chunk)))


class _Repeat(NamedTuple):
    """One repeat's `risks`, the controls' and then those of the treated, and their `covariance`."""

    risks: FloatArray
    covariance: FloatArray


def _estimate_risks(split: Split, model: RiskModel, fitter: CrossFitter | None) -> _Repeat:
    rows = _Chunks[FittedSurvival](split.final)
    levels = None
    if fitter is not None and fitter.within_clusters:
        levels = FixedEffects.fit(rows, partial(curve_residuals, model=model), fitter.matched_sets)

    def curves(chunk: FittedSurvival, arm: int) -> Outcomes:
        observed, predicted = model.curves(chunk, arm)
        return Outcomes(observed, predicted if levels is None else predicted + levels.correction(chunk, arm))

    means = [ArmMean.of(rows, split.estimand, arm, partial(curves, arm=arm)) for arm in (0, 1)]
    return _Repeat(np.concatenate([mean.value for mean in means]), covariance(means))


def _by_step(rows: FittedSurvival, step: IntArray, weights: FloatArray, steps: int) -> FloatArray:
    """Add up the `weights` by arm and `step`."""
    return np.bincount(rows.t * steps + step, weights, 2 * steps).reshape(2, steps).astype(float)


def at_risk(rows: FittedSurvival, times: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the `weights` of the rows that are still followed at each of the `times`, shape (arms, times)."""
    last_seen = np.searchsorted(times, rows.time, side="right") - 1
    return sums_from_each_step(_by_step(rows, last_seen, weights, len(times)))


def _row_share(study: Blocks[FittedSurvival], estimand: str) -> FloatArray:
    """Return a typical row's share of each arm's weight."""

    def squared_weights(rows: FittedSurvival) -> FloatArray:
        return np.square(rows.arm_weights(estimand)) @ (1 / np.maximum(rows.multiplicity(), 1))

    weight = study.sum(lambda rows: np.sum(rows.arm_weights(estimand), axis=1))
    return study.sum(squared_weights) / weight**2


def _largest_errors(covariance: FloatArray) -> FloatArray:
    """Return seeded draws of a curve's largest error over time, in standard errors."""
    scale = np.sqrt(covariance.diagonal().clip(min=0))
    correlation = safe_divide(covariance, np.outer(scale, scale))
    variances, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(variances.clip(min=0))) @ directions.T
    errors = np.random.default_rng(0).normal(size=(_DRAWS, len(scale))) @ root
    return np.abs(errors).max(axis=1)


def _simultaneous_level(covariance: FloatArray, level: float) -> float:
    """Return the level at which pointwise limits hold at all the times together with the chance `level`."""
    critical_value = np.quantile(_largest_errors(covariance), level)
    return max(float(2 * ndtr(critical_value) - 1), level)


@dataclass(frozen=True, eq=False)
class Curves:
    """Both arms' risks at the `times` of the grid. `risks`, `events` and `at_risk` have the shape (arms, times)."""

    times: FloatArray
    #: Whether every event lies on the grid, so that the curves are flat in between.
    is_exact: bool
    risks: FloatArray
    #: That of the controls' risks, followed by those of the treated.
    covariance: FloatArray
    #: The rows that have had the event by each time.
    events: IntArray
    at_risk: IntArray
    #: A typical row's share of each arm's weight.
    row_share: FloatArray

    @classmethod
    def of(
        cls,
        times: FloatArray,
        is_exact: bool,
        splits: Sequence[Split],
        models: Sequence[RiskModel],
        fitter: CrossFitter | None = None,
    ) -> Curves:
        """Pool the repeats, and make the curves monotone. The risk at the horizon is kept, if it lies in [0, 1]."""
        repeats = [_estimate_risks(split, model, fitter) for split, model in zip(splits, models, strict=True)]
        values = np.array([repeat.risks for repeat in repeats])
        within_repeats = np.mean([repeat.covariance for repeat in repeats], axis=0)
        risks = values.mean(axis=0).reshape(2, -1).clip(0, 1)
        for curve in risks:
            curve[:-1] = isotonic_regression(curve[:-1], y_max=curve[-1])

        study: Blocks[Any] = average([split.final for split in splits])
        events = study.sum(lambda rows: _by_step(rows, rows.step, rows.sizes() * (rows.status == EVENT), len(times)))
        return cls(
            times=times,
            is_exact=is_exact,
            risks=risks,
            covariance=within_repeats + np.cov(values.T, ddof=0),
            events=events.cumsum(axis=1).astype(int),
            at_risk=study.sum(lambda rows: at_risk(rows, times, rows.sizes())).astype(int),
            row_share=_row_share(study, splits[0].estimand),
        )

    def _covariance_of(self, name: str) -> FloatArray:
        combination = np.kron(SLOPES[name], np.eye(len(self.times)))
        return combination @ self.covariance @ combination.T

    def _points(self, name: str, at_horizon: Estimate) -> list[Estimate]:
        """Return a curve's estimate at each time.

        As for a rare outcome, an arm with few events gets the variance of a few more. Before the horizon, a risk has
        the skewness of a binomial share.
        """
        slopes = np.array(SLOPES[name])
        has_begun = (self.times > 0) | self.events.any(axis=0)
        row_share = self.row_share[:, None] * has_begun
        added_variances = (self.events < FEW_EVENTS) * ADDED_EVENTS * row_share**2
        variances = self._covariance_of(name).diagonal().clip(min=0)
        errors = np.sqrt(variances + slopes**2 @ added_variances)

        arm_variances = self.covariance.diagonal().reshape(2, -1) + added_variances
        third_cumulants = arm_variances * row_share * (1 - 2 * self.risks)
        skewnesses = safe_divide(slopes**3 @ third_cumulants, errors**3)
        points = [
            replace(at_horizon, estimate=value, std_error=error, skewness=skewness)
            for value, error, skewness in zip(slopes @ self.risks, errors, skewnesses, strict=True)
        ]
        return [*points[:-1], at_horizon]

    def _columns(self, name: str, at_horizon: Estimate, level: float) -> dict[str, FloatArray]:
        points = self._points(name, at_horizon)
        band_level = _simultaneous_level(self._covariance_of(name), level)
        columns = {
            name: np.array(SLOPES[name]) @ self.risks,
            f"{name}_std_error": np.array([point.std_error for point in points]),
        }
        for prefix, point_level in ((name, level), (f"{name}_band", band_level)):
            limits = np.array([point.conf_int(point_level) for point in points]).clip(min(SLOPES[name]), 1)
            columns[f"{prefix}_low"] = limits[:, 0]
            columns[f"{prefix}_high"] = limits[:, 1]
        return columns

    def table(self, at_horizon: Mapping[str, Estimate], level: float) -> Table:
        """Return the curves with their limits. `at_horizon` holds each one's last point, by the names of `SLOPES`."""
        check_between(level, 0, 1, "level")
        columns: dict[str, np.ndarray] = {"time": self.times.copy()}
        for name in SLOPES:
            columns |= self._columns(name, at_horizon[name], level)
        columns["at_risk_treated"] = self.at_risk[1].copy()
        columns["at_risk_control"] = self.at_risk[0].copy()
        return Table(columns)

    def equality_p_value(self, difference_at_horizon: Estimate) -> float:
        """Return the p-value of the test that the risks are equal at all times, by their largest standardised gap.

        It is the level at which the band of the difference just touches zero.
        """
        least = min(point.p_value for point in self._points("difference", difference_at_horizon))
        largest_gap = -ndtri(least / 2)
        exceeding = np.count_nonzero(_largest_errors(self._covariance_of("difference")) >= largest_gap)
        simulated = (exceeding + 1) / (_DRAWS + 1)
        # The draws cannot show a very small chance. There Bonferroni's bound takes over.
        return float(np.clip(simulated, least, len(self.times) * least))
