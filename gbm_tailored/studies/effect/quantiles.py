"""Differences between the arms' quantiles.

An arm's distribution is its weighted one, corrected by AIPW near the quantile that is wanted, so a quantile costs one
cross-fit of the default outcome model (Kallus, Mao and Uehara, 2024). Its limits invert those of the distribution
function (Woodruff, 1952). They need no density, and so survive ties.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtri

from ..._core.inputs.validation import check_between, check_vector, format_values, refuse_rows
from ..._core.rows.records import FittedStudy, Study
from ..._core.rows.sums import Distribution
from ..._core.table import Table
from ..._core.types import FloatArray
from ..._core.warnings import SmallSampleWarning, keeps_warnings, warn
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import ArmMean, contrast, covariance
from ..pipeline.fitting_record import Fitting
from ..pipeline.fixed_effects import corrected_outcomes
from ..pipeline.outcome.cross_fitting import cross_fit_outcomes
from ..pipeline.split import Split, average
from ..report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StudyRows = TypeVar("StudyRows", bound=Study)

# These four are judgements. benchmarks/effects/quantiles.py measures the coverage that they give.
#: The model is fitted again while the correction moves a quantile by more than this many standard errors.
_LARGEST_MOVE = 2.0
#: The most fits for one quantile.
_MOST_FITS = 4
#: The largest correction, in logits. It also applies where AIPW's share lies beyond 0 or 1.
_LARGEST_SHIFT = 3.0
#: With fewer effective rows beyond a quantile, its interval is rough.
_LEAST_BEYOND = 5


class _Quantile(NamedTuple):
    """One arm's quantile, with its limits."""

    value: float
    low: float
    high: float
    #: Whether one value in the interval holds more of the arm than a standard error does.
    is_tied: bool = False
    #: The effective rows on the quantile's thinner side.
    rows_beyond: float = np.inf


@dataclass(frozen=True)
class _ArmDistribution:
    """An arm's `weighted` distribution, and the doubly robust `share` of its outcomes that are at most `anchor`."""

    weighted: Distribution
    anchor: float
    share: Estimate

    @property
    def is_constant(self) -> bool:
        return len(self.weighted.values) == 1

    @property
    def shift(self) -> float:
        """The correction in logits. It is carried from the anchor to its neighbours."""
        if self.is_constant:
            return 0.0
        plain = logit(self.weighted.share_up_to(self.anchor))
        corrected = logit(np.clip(self.share.estimate, 0, 1))
        return float(np.clip(corrected - plain, -_LARGEST_SHIFT, _LARGEST_SHIFT))

    def weighted_level(self, probability: float) -> float:
        """Return the level of the weighted distribution at which the corrected one reaches `probability`."""
        return expit(logit(np.clip(probability, 0, 1)) - self.shift)

    def _value_at(self, probability: float) -> float:
        return float(self.weighted.quantile(self.weighted_level(probability)))

    def quantile(self, probability: float, level: float) -> _Quantile:
        """Return the corrected distribution's quantile at `probability`, with limits at the confidence `level`."""
        if self.is_constant:
            return _Quantile(self.anchor, self.anchor, self.anchor)
        # A share's error shrinks towards 0 and 1, so that of the anchor is scaled to `probability`.
        at_anchor = expit(logit(self.weighted.share_up_to(self.anchor)) + self.shift)
        variance = probability * (1 - probability)
        scale = np.sqrt(variance / (at_anchor * (1 - at_anchor)))
        error = scale * self.share.std_error

        share_low, share_high = self.share.conf_int(level)
        low = self._value_at(probability - scale * (share_high - self.share.estimate))
        high = self._value_at(probability - scale * (share_low - self.share.estimate))

        in_interval = (self.weighted.values >= low) & (self.weighted.values <= high)
        is_tied = self.weighted.weights[in_interval].max() > error * self.weighted.weights.sum()
        effective_rows = variance / error**2 if error else np.inf
        rows_beyond = effective_rows * min(probability, 1 - probability)
        return _Quantile(self._value_at(probability), low, high, bool(is_tied), rows_beyond)


class _BothArms(NamedTuple):
    """The arms' distributions, corrected near one quantile, and the correlation of their errors there."""

    control: _ArmDistribution
    treated: _ArmDistribution
    correlation: float


def _anchor(weighted: Distribution, level: float) -> float:
    """Return the value whose share is nearest to `level`. The highest is left out: its share is 1 in any sample."""
    if len(weighted.values) == 1:
        return float(weighted.values[0])
    nearest = np.abs(weighted.shares[:-1] - level).argmin()
    return float(weighted.values[nearest])


def _shares(splits: Sequence[Split], fitting: Fitting, anchors: FloatArray) -> list[list[ArmMean]]:
    """Return, for each repeat and arm, the doubly robust share of outcomes that are at most the arm's anchor."""

    def with_indicator(rows: StudyRows) -> StudyRows:
        return replace(rows, y=np.where(rows.y <= anchors[rows.t], 1.0, 0.0))

    def with_chances(rows: FittedStudy, chances: FloatArray) -> FittedStudy:
        control, treated = chances.clip(0, 1)
        return replace(with_indicator(rows), mu0=control, mu1=treated)

    repeats = []
    for split, fitter in zip(splits, fitting.fitters, strict=True):
        chances = cross_fit_outcomes(fitter, fitting.study.map(with_indicator)).predictions
        study = split.final.combine(chances, with_chances)
        if fitter.within_clusters:
            corrected = corrected_outcomes(study, fitter)
            study = study.combine(corrected, lambda rows, mu: replace(rows, mu0=mu[0], mu1=mu[1]))
        repeats.append([ArmMean.of(study, split.estimand, arm) for arm in (0, 1)])
    return repeats


def _corrected_near(
    probability: float, weighted: list[Distribution], splits: Sequence[Split], fitting: Fitting
) -> _BothArms:
    """Correct both `weighted` distributions near a quantile, and again if that moves the quantile far."""
    estimand = splits[0].estimand
    anchors = np.array([_anchor(distribution, probability) for distribution in weighted])
    for _ in range(_MOST_FITS):
        repeats = _shares(splits, fitting, anchors)
        arms = []
        for arm, distribution in enumerate(weighted):
            share = pool([contrast([means[arm]], [1], "share", estimand) for means in repeats])
            arms.append(_ArmDistribution(distribution, anchors[arm], share))

        better_anchors = np.array([_anchor(arm.weighted, arm.weighted_level(probability)) for arm in arms])
        is_far = [abs(arm.share.estimate - probability) > _LARGEST_MOVE * arm.share.std_error for arm in arms]
        if not np.any(is_far & (better_anchors != anchors)):
            break
        anchors = better_anchors

    control, treated = arms
    shared_error = np.mean([covariance(means)[0, 1] for means in repeats])
    correlation = shared_error / (control.share.std_error * treated.share.std_error or 1)
    return _BothArms(control, treated, float(correlation))


def _difference_limits(control: _Quantile, treated: _Quantile, correlation: float) -> tuple[float, float]:
    """Return the limits of the difference, from those of the arms (Zou and Donner, 2008).

    Ties make a quantile's error jump, so there the arms' distances simply add up.
    """
    if control.is_tied or treated.is_tied:
        return treated.low - control.high, treated.high - control.low

    def combined(first: float, second: float) -> float:
        return float(np.sqrt(max(first**2 + second**2 - 2 * correlation * first * second, 0)))

    difference = treated.value - control.value
    below = combined(treated.value - treated.low, control.high - control.value)
    above = combined(treated.high - treated.value, control.value - control.low)
    return difference - below, difference + above


class QuantileEffects(Table):
    """The arms' quantiles and their differences, with a line for each quantile.

    Attributes
    ----------
    tied : list of float
        The quantiles at which one value holds much weight. There the interval is cautious, and `std_error` is no guide.
    level : float
        The confidence level of the intervals.
    """

    def __init__(self, columns: dict[str, ArrayLike], tied: list[float], level: float) -> None:
        super().__init__(columns)
        self.tied = tied
        self.level = level

    def _note(self) -> str:
        return (
            f"Many outcomes are tied, or one row is heavy, at the quantiles {format_values(self.tied, 20)}. There, use "
            "the interval, which is cautious, and not the standard error."
        )

    def __repr__(self) -> str:
        table = super().__repr__()
        return f"{table}\n{self._note()}" if self.tied else table

    def _repr_html_(self) -> str:
        table = super()._repr_html_()
        return f"{table}<p>{self._note()}</p>" if self.tied else table

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each quantile's effect with its interval, and return the Matplotlib axes."""
        return plots.quantile_effects(self, ax, self.level)


class _Line(NamedTuple):
    """One line of `QuantileEffects`."""

    quantile: float
    estimate: float
    std_error: float
    ci_low: float
    ci_high: float
    treated: float
    control: float


def _weighted_distribution(rows: FittedStudy, estimand: str, arm: int) -> Distribution:
    return Distribution.of(rows.y, rows.arm_weights(estimand)[arm])


def _few_rows_beyond(quantiles: list[float]) -> list[Warning]:
    message = (
        f"Few rows lie beyond the quantiles {format_values(quantiles, 20)} in one arm, so those intervals may be too "
        "narrow. Choose levels nearer to 0.5."
    )
    return [SmallSampleWarning(message)] if quantiles else []


@keeps_warnings
def quantile_effects(splits: Sequence[Split], fitting: Fitting, levels: ArrayLike, level: float) -> QuantileEffects:
    """Return the treated arm's quantiles at `levels` less the control arm's, with intervals at `level`."""
    probabilities = check_vector(np.atleast_1d(levels), "levels")
    is_outside = (probabilities <= 0) | (probabilities >= 1)
    refuse_rows(is_outside, "levels", "values that are not strictly between 0 and 1", "the median is 0.5")
    check_between(level, 0, 1, "level")
    width_in_errors = 2 * ndtri((1 + level) / 2)

    study = average([split.final for split in splits])
    weighted = [study.sum(partial(_weighted_distribution, estimand=splits[0].estimand, arm=arm)) for arm in (0, 1)]
    lines = []
    tied = []
    rough = []
    for probability in probabilities.tolist():
        arms = _corrected_near(probability, weighted, splits, fitting)
        control = arms.control.quantile(probability, level)
        treated = arms.treated.quantile(probability, level)
        low, high = _difference_limits(control, treated, arms.correlation)
        difference = treated.value - control.value
        std_error = (high - low) / width_in_errors
        lines.append(_Line(probability, difference, std_error, low, high, treated.value, control.value))
        if control.is_tied or treated.is_tied:
            tied.append(probability)
        if min(control.rows_beyond, treated.rows_beyond) < _LEAST_BEYOND:
            rough.append(probability)

    warn(_few_rows_beyond(rough))
    return QuantileEffects(dict(zip(_Line._fields, np.transpose(lines), strict=True)), tied, level)
