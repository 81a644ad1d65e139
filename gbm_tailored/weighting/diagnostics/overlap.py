"""Where each arm's scores lie, and whether they agree with the observed treatment rates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit
from sklearn.isotonic import isotonic_regression

from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Scored
from ..._core.rows.sums import Sums
from ..._core.table import Table
from ..estimators.bounds import Limits
from .clusters import design_effect

#: An arm is scarce where its rate is below this fraction of its overall rate.
SCARCE = 1 / 20
#: A stretch without an arm then counts only if about thirty of its rows were to be expected there.
_ADDED_ROWS = 1.5
#: The row that starts a stretch is partly no evidence of its rate: the stretch was cut there for its sake.
_STRAY_ROWS = 0.5
#: Overlap is poor when a needed arm is scarce for more than this share of the target population.
POOR_OVERLAP_SHARE = 0.1
#: Scores within one bin differ by 1% in their odds, and the bins reach to 2e-9.
_LOGIT_STEP, _LOGIT_LIMIT = 0.01, 20.0
_BINS = round(2 * _LOGIT_LIMIT / _LOGIT_STEP)
_OVERLAP_RANGES, _CALIBRATION_RANGES = 20, 10


def _bins(p: np.ndarray) -> np.ndarray:
    return np.clip((logit(p) + _LOGIT_LIMIT) / _LOGIT_STEP, 0, _BINS - 1).astype(int)


def _edges(bins: np.ndarray) -> np.ndarray:
    return np.where(bins == 0, 0, np.where(bins == _BINS, 1, expit(bins * _LOGIT_STEP - _LOGIT_LIMIT)))


@dataclass(frozen=True)
class ScoreHistogram(Sums):
    """Sums in fine bins of the logit. `rows` and `weight` have the shape (arms, bins)."""

    rows: np.ndarray
    weight: np.ndarray
    weighted_scores: np.ndarray

    @classmethod
    def of(cls, rows: Scored) -> ScoreHistogram:
        bins = _bins(rows.p)

        def by_arm(values: np.ndarray) -> np.ndarray:
            return np.bincount(rows.t * _BINS + bins, values, 2 * _BINS).reshape(2, _BINS).astype(float)

        return cls(by_arm(rows.sizes()), by_arm(rows.w), np.bincount(bins, rows.w * rows.p, _BINS).astype(float))

    def _used(self) -> np.ndarray:
        return np.flatnonzero(self.rows.any(axis=0))

    def _merged(self, starts: np.ndarray) -> ScoreHistogram:
        parts = (self.rows, self.weight, self.weighted_scores)
        return ScoreHistogram(*(np.add.reduceat(part, starts, axis=-1) for part in parts))

    def _ranges(self, starts: np.ndarray) -> dict[str, np.ndarray]:
        bounds = _edges(np.r_[starts, self._used()[-1] + 1])
        return {"score_from": bounds[:-1], "score_to": bounds[1:]}

    def overlap_table(self) -> Table:
        used = self._used()
        starts = np.unique(np.linspace(used[0], used[-1] + 1, _OVERLAP_RANGES, endpoint=False).astype(int))
        control, treated = self._merged(starts).rows.astype(int)
        return Table(self._ranges(starts) | {"control": control, "treated": treated})

    def calibration_table(self) -> Table:
        rows_below = np.cumsum(self.rows.sum(axis=0))
        shares = np.arange(_CALIBRATION_RANGES) / _CALIBRATION_RANGES
        starts = np.unique(np.searchsorted(rows_below, shares * rows_below[-1], side="right"))
        merged = self._merged(starts)
        weight = merged.weight.sum(axis=0)
        rates = {
            "rows": merged.rows.sum(axis=0).astype(int),
            "mean_score": merged.weighted_scores / weight,
            "treated_share": merged.weight[1] / weight,
        }
        return Table(self._ranges(starts) | rates)

    def stretches(self, rows_per_unit: float = 1.0) -> Stretches:
        used = self._used()
        sizes = self.weight[:, used] * self.rows.sum() / (self.weight.sum() * rows_per_unit)
        both = sizes.sum(axis=0)
        rate = isotonic_regression(sizes[1] / both, sample_weight=both)
        starts = np.flatnonzero(np.diff(rate, prepend=-1) > 1e-12)
        return Stretches(np.add.reduceat(sizes, starts, axis=1), _edges(np.r_[used[starts], used[-1] + 1]))


@dataclass(frozen=True)
class Stretches:
    """The ranges of the score on which an isotonic fit of the treatment is constant. Only the scores' order counts.

    `sizes` holds each arm's size in independent rows, shape (arms, stretches), and `edges` the scores between them.
    """

    sizes: np.ndarray
    edges: np.ndarray

    def rates_below(self, limits: np.ndarray, added_rows: float) -> np.ndarray:
        """Say where each arm's rate is below its limit, shape (arms, stretches).

        Rows are added to each arm, so that a short stretch is no evidence alone. But a few stray rows can cut an empty
        region into short stretches, so each is judged together with those in which the arm is scarcer still.
        """
        sizes, totals, limits = self.sizes, self.sizes.sum(axis=0), limits[:, None]

        def with_scarcer(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
            return np.array([control[::-1].cumsum()[::-1], treated.cumsum()])

        pooled_rates = (with_scarcer(*sizes) + added_rows) / (with_scarcer(totals, totals) + 2 * added_rows)
        own_rates = (sizes - _STRAY_ROWS) / totals
        return (pooled_rates < limits) & (own_rates < limits)


def _stretches(sample: Blocks[Scored]) -> Stretches:
    return sample.sum(ScoreHistogram.of).stretches(design_effect(sample))


def widen_to_observed(sample: Blocks[Scored], limits: Limits) -> Limits:
    """Return limits that also exclude the scores among which the observed treatment rate is beyond `limits`.

    Tailored scores stay away from 0 and 1 even where the truth does not.
    """
    stretches = _stretches(sample)
    few_controls, few_treated = stretches.rates_below(np.array([1 - limits.high, limits.low]), added_rows=2)
    low = stretches.edges[1:][few_treated].max(initial=limits.low)
    high = stretches.edges[:-1][few_controls].min(initial=limits.high)
    return Limits(float(low), float(high))


def unobserved_share(sample: Blocks[Scored]) -> float:
    """Return the share of weight on rows that hardly ever have an outcome. `t` says who has one, by chance `p`."""
    stretches = _stretches(sample)
    sizes = stretches.sizes
    _, few_observed = stretches.rates_below(SCARCE * sizes.sum(axis=1) / sizes.sum(), _ADDED_ROWS)
    return float(sizes[:, few_observed].sum() / sizes.sum())


def scarce_share(
    sample: Blocks[Scored], estimand: str, below: float = SCARCE, added_rows: float = _ADDED_ROWS
) -> float:
    """Return the share of the target population for which an arm that it needs is scarce."""
    stretches = _stretches(sample)
    control, treated = sizes = stretches.sizes
    overall_rates = sizes.sum(axis=1) / sizes.sum()
    few_controls, few_treated = stretches.rates_below(below * overall_rates, added_rows)
    target, scarce = {
        "ate": (control + treated, few_controls | few_treated),
        "att": (treated, few_controls),
        "atc": (control, few_treated),
        "ato": (control * treated / (control + treated), few_controls | few_treated),
    }[estimand]
    return float(target[scarce].sum() / target.sum()) if target.any() else 1.0
