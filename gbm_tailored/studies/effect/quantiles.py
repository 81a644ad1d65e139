"""Differences of the arms' quantiles.

An arm's distribution is its weighted one, corrected by AIPW near the quantile that is wanted, so a quantile costs one
cross-fit of the default outcome model (Kallus, Mao and Uehara, 2024). Its limits invert those of the distribution
function (Woodruff, 1952). They need no density, and so survive ties.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from ..._core.inputs.validation import check_between, check_vector, format_values, refuse_rows
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import FittedStudy, Study
from ..._core.rows.sums import Distribution
from ..._core.table import Table
from ..._core.warnings import SmallSampleWarning, warn
from ...weighting.estimators.intervals import Estimate, pool
from ...weighting.estimators.means import ArmMean, contrast, covariance
from ..pipeline.fitting_record import Fitting
from ..pipeline.split import Split, average
from ..report import plots
from ..results.cluster_levels import ClusterLevels
from ..results.follow_ups import FollowUps

#: The model is fitted again, up to 4 times in all, while the correction moves a quantile by over 2 standard errors.
_MOST_FITS, _LARGEST_MOVE = 4, 2.0
#: A correction is at most 3 logits, which also holds where AIPW's share lies beyond 0 or 1.
_LARGEST_SHIFT = 3.0
#: With fewer than 5 effective rows beyond a quantile, its interval is rough.
_LEAST_BEYOND = 5


class _Quantile(NamedTuple):
    """`is_tied` says that one value in the interval holds more of the arm than a standard error does."""

    value: float
    low: float
    high: float
    is_tied: bool = False
    rows_beyond: float = np.inf


@dataclass(frozen=True)
class _ArmDistribution:
    """An arm's `weighted` distribution, and the doubly robust `share` of its outcomes that are at most `anchor`."""

    weighted: Distribution
    anchor: float
    share: Estimate

    @property
    def shift(self) -> float:
        """The correction in logits. It is carried from the anchor to its neighbours."""
        if len(self.weighted.values) == 1:
            return 0.0
        plain = logit(self.weighted.share_up_to(self.anchor))
        return float(np.clip(logit(np.clip(self.share.estimate, 0, 1)) - plain, -_LARGEST_SHIFT, _LARGEST_SHIFT))

    def weighted_level(self, probability: Any) -> Any:
        """Return the level of the weighted distribution at which the corrected one reaches `probability`."""
        return expit(logit(np.clip(probability, 0, 1)) - self.shift)

    def quantile(self, probability: float, level: float) -> _Quantile:
        if len(self.weighted.values) == 1:
            return _Quantile(self.anchor, self.anchor, self.anchor)
        at_anchor = expit(logit(self.weighted.share_up_to(self.anchor)) + self.shift)
        variance = probability * (1 - probability)
        scale = np.sqrt(variance / (at_anchor * (1 - at_anchor)))  # A share's error shrinks towards 0 and 1.
        below, above = scale * (np.array(self.share.conf_int(level)) - self.share.estimate)
        value, low, high = self.weighted.quantile(self.weighted_level(probability - np.array([0, above, below])))

        values, weights, error = self.weighted.values, self.weighted.weights, scale * self.share.std_error
        is_tied = weights[(values >= low) & (values <= high)].max() > error * weights.sum()
        effective_rows = variance / error**2 if error else np.inf
        return _Quantile(value, low, high, bool(is_tied), effective_rows * min(probability, 1 - probability))


def _anchor(weighted: Distribution, level: float) -> float:
    """Return the value whose share is nearest to `level`. The highest is left out: its share is 1 in any sample."""
    return float(weighted.values[np.abs(weighted.shares[:-1] - level).argmin() if len(weighted.values) > 1 else 0])


def _with_cluster_levels(study: Blocks[FittedStudy]) -> Blocks[FittedStudy]:
    seen = study.map(Study.with_outcome)
    corrections = ClusterLevels.of(seen, lambda rows: rows.residuals()[:, None]).corrections(seen)
    return study.combine(corrections, lambda rows, by: replace(rows, mu0=rows.mu0 + by[0, 0], mu1=rows.mu1 + by[1, 0]))


def _shares(splits: Sequence[Split], fitting: Fitting, anchors: np.ndarray) -> list[list[ArmMean]]:
    """Return, for each repeat and arm, the doubly robust share of outcomes that are at most the arm's anchor."""

    def marked(rows: Any) -> Study:
        return replace(rows, y=1.0 * (rows.y <= anchors[rows.t]))

    def predicted(rows: FittedStudy, chances: np.ndarray) -> FittedStudy:
        return replace(marked(rows), mu0=chances[0].clip(0, 1), mu1=chances[1].clip(0, 1))  # type: ignore[call-arg,return-value]

    found = []
    for split, fitter in zip(splits, fitting.fitters, strict=True):
        chances = fitter.outcomes(fitting.study.map(marked), None).predictions
        study = split.final.combine(chances, predicted)
        study = _with_cluster_levels(study) if fitter.within_clusters else study
        found.append([ArmMean.of(study, split.estimand, arm) for arm in (0, 1)])
    return found


def _near(
    probability: float, weighted: list[Distribution], splits: Sequence[Split], fitting: Fitting
) -> tuple[list[_ArmDistribution], float]:
    """Return both arms' distributions, corrected near a quantile, and the correlation of their errors there."""
    anchors = np.array([_anchor(arm, probability) for arm in weighted])
    for _ in range(_MOST_FITS):
        means = _shares(splits, fitting, anchors)
        shares = [pool([contrast([pair[arm]], [1], "share", splits[0].estimand) for pair in means]) for arm in (0, 1)]
        arms = list(map(_ArmDistribution, weighted, anchors, shares))
        better = np.array([_anchor(arm.weighted, arm.weighted_level(probability)) for arm in arms])
        is_far = [abs(share.estimate - probability) > _LARGEST_MOVE * share.std_error for share in shares]
        if not (is_far & (better != anchors)).any():
            break
        anchors = better
    spread = np.mean([covariance(pair) for pair in means], axis=0)
    return arms, float(spread[0, 1] / (shares[0].std_error * shares[1].std_error or 1))


def _difference_limits(control: _Quantile, treated: _Quantile, correlation: float) -> tuple[float, float]:
    """Combine the arms' limits as Zou and Donner (2008) do. Ties make errors jump, so there the distances add up."""
    if control.is_tied or treated.is_tied:
        return treated.low - control.high, treated.high - control.low

    def distance(first: float, second: float) -> float:
        return float(np.sqrt(max(first**2 + second**2 - 2 * correlation * first * second, 0)))

    difference = treated.value - control.value
    return (
        difference - distance(treated.value - treated.low, control.high - control.value),
        difference + distance(treated.high - treated.value, control.value - control.low),
    )


class QuantileEffects(Table):
    """The arms' quantiles and their differences. `tied` lists the levels at which one value holds much weight."""

    def __init__(self, columns: dict[str, Any], tied: list[float], level: float) -> None:
        super().__init__(columns)
        self.tied, self.level = tied, level

    def _note(self) -> str:
        return (
            f"Many outcomes are tied, or one row is heavy, at the quantiles "
            f"{format_values(self.tied, 20)}. There, use the "
            "interval, which is cautious, and not the standard error."
        )

    def __repr__(self) -> str:
        return super().__repr__() + f"\n{self._note()}" * bool(self.tied)

    def _repr_html_(self) -> str:
        return super()._repr_html_() + f"<p>{self._note()}</p>" * bool(self.tied)

    def plot(self, ax: Any = None) -> Any:
        """Draw each quantile's effect with its interval, and return the Matplotlib axes."""
        return plots.quantile_effects(self, ax, self.level)


def quantile_effects(follow_ups: FollowUps, fitting: Fitting, levels: Any, level: float) -> QuantileEffects:
    """Return the treated arm's quantiles at `levels` less the control arm's, with intervals at `level`."""
    probabilities = check_vector(np.atleast_1d(levels), "levels")
    outside = (probabilities <= 0) | (probabilities >= 1)
    refuse_rows(outside, "levels", "values that are not strictly between 0 and 1", "the median is 0.5")
    width_in_errors = 2 * ndtri((1 + check_between(level, 0, 1, "level")) / 2)
    splits, estimand = follow_ups.splits, follow_ups.splits[0].estimand

    def distribution(rows: FittedStudy, arm: int) -> Distribution:
        return Distribution.of(rows.y, rows.arm_weights(estimand)[arm])

    shown = average([split.final for split in splits])
    weighted = [shown.sum(partial(distribution, arm=arm)) for arm in (0, 1)]
    lines, tied, rough = [], [], []
    for probability in probabilities.tolist():
        arms, correlation = _near(probability, weighted, splits, fitting)
        control, treated = (arm.quantile(probability, level) for arm in arms)
        low, high = _difference_limits(control, treated, correlation)
        difference = treated.value - control.value
        lines.append((probability, difference, (high - low) / width_in_errors, low, high, treated.value, control.value))
        tied += [probability] * (control.is_tied or treated.is_tied)
        rough += [probability] * bool(min(control.rows_beyond, treated.rows_beyond) < _LEAST_BEYOND)
    message = (
        f"Few rows lie beyond the quantiles {format_values(rough, 20)} in one arm, so those "
        "intervals may be too narrow. "
        "Choose levels nearer to 0.5."
    )
    warn([SmallSampleWarning(message)] if rough else [])
    names = ("quantile", "estimate", "std_error", "ci_low", "ci_high", "treated", "control")
    return QuantileEffects(dict(zip(names, np.transpose(lines), strict=True)), tied, level)
