"""Where each arm's scores lie, and whether they agree with the observed treatment rates.

Fitted scores stay away from 0 and 1 even where the true ones do not. So overlap is judged by their order alone, and by
the treatment rates that are observed along it.
"""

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
#: Overlap is poor when a needed arm is scarce for more than this share of the target population.
POOR_OVERLAP_SHARE = 0.1
#: With these rows added to each arm, a stretch without an arm counts only if about thirty of its rows were to be
#: expected there. With fewer, a few dozen rows raised the warning on a sound published study.
_ADDED_ROWS = 1.5
#: Trimming drops rows, and so asks for a little more evidence.
_ADDED_ROWS_FOR_TRIMMING = 2
#: The row that starts a stretch is partly no evidence of its rate: the stretch was cut there for its sake.
_STRAY_ROWS = 0.5

#: Scores within one bin differ by 1% in their odds.
_LOGIT_STEP = 0.01
#: The bins reach to scores of 2e-9 from either end.
_LOGIT_LIMIT = 20.0
_BINS = round(2 * _LOGIT_LIMIT / _LOGIT_STEP)
#: The rows of the overlap table, and of the calibration table.
_OVERLAP_RANGES = 20
_CALIBRATION_RANGES = 10


def _bins(p: np.ndarray) -> np.ndarray:
    """Return the bin of each score."""
    return np.clip((logit(p) + _LOGIT_LIMIT) / _LOGIT_STEP, 0, _BINS - 1).astype(int)


def _edges(bins: np.ndarray) -> np.ndarray:
    """Return the score at which each bin starts. The outermost bins reach to 0 and 1."""
    edges = expit(bins * _LOGIT_STEP - _LOGIT_LIMIT)
    edges[bins == 0] = 0
    edges[bins == _BINS] = 1
    return edges


@dataclass(frozen=True)
class ScoreHistogram(Sums):
    """Sums in fine bins of the scores' logit."""

    #: The number of rows, and their sample weight, each of shape (arms, bins).
    rows: np.ndarray
    weight: np.ndarray
    #: The weighted sum of the scores, shape (bins,).
    weighted_scores: np.ndarray

    @classmethod
    def of(cls, rows: Scored) -> ScoreHistogram:
        bins = _bins(rows.p)

        def by_arm(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(rows.t * _BINS + bins, values, 2 * _BINS)
            return sums.reshape(2, _BINS).astype(float)

        return cls(
            rows=by_arm(rows.sizes()),
            weight=by_arm(rows.w),
            weighted_scores=np.bincount(bins, rows.w * rows.p, _BINS).astype(float),
        )

    def _used(self) -> np.ndarray:
        """Return the bins that hold a row."""
        return np.flatnonzero(self.rows.any(axis=0))

    def _merged(self, starts: np.ndarray) -> ScoreHistogram:
        """Return the sums over the ranges of bins that begin at `starts`."""
        parts = (self.rows, self.weight, self.weighted_scores)
        return ScoreHistogram(*(np.add.reduceat(part, starts, axis=-1) for part in parts))

    def _range_edges(self, starts: np.ndarray) -> np.ndarray:
        return _edges(np.r_[starts, self._used()[-1] + 1])

    def _table(self, starts: np.ndarray, **columns: np.ndarray) -> Table:
        edges = self._range_edges(starts)
        return Table({"score_from": edges[:-1], "score_to": edges[1:], **columns})

    def overlap_table(self) -> Table:
        """Return each arm's rows in equal ranges of the logit."""
        used = self._used()
        starts = np.linspace(used[0], used[-1] + 1, _OVERLAP_RANGES, endpoint=False)
        starts = np.unique(starts.astype(int))
        control, treated = self._merged(starts).rows.astype(int)
        return self._table(starts, control=control, treated=treated)

    def calibration_table(self) -> Table:
        """Return the mean score and the observed treatment rate, in ranges that hold equally many rows."""
        rows_below = np.cumsum(self.rows.sum(axis=0))
        shares = np.arange(_CALIBRATION_RANGES) / _CALIBRATION_RANGES
        starts = np.unique(np.searchsorted(rows_below, shares * rows_below[-1], side="right"))
        merged = self._merged(starts)
        weight = merged.weight.sum(axis=0)
        return self._table(
            starts,
            rows=merged.rows.sum(axis=0).astype(int),
            mean_score=merged.weighted_scores / weight,
            treated_share=merged.weight[1] / weight,
        )

    def stretches(self, rows_per_unit: float = 1.0) -> Stretches:
        """Return the ranges of the score on which an isotonic fit of the treatment is constant."""
        used = self._used()
        sizes = self.weight[:, used] * self.rows.sum() / (self.weight.sum() * rows_per_unit)
        both_arms = sizes.sum(axis=0)
        rate = isotonic_regression(sizes[1] / both_arms, sample_weight=both_arms)
        starts = np.flatnonzero(np.diff(rate, prepend=-1) > 1e-12)
        return Stretches(np.add.reduceat(sizes, starts, axis=1), self._range_edges(used[starts]))


@dataclass(frozen=True)
class Stretches:
    """Ranges of the score, in each of which the treatment rate is taken as constant."""

    #: Each arm's size in independent rows, shape (arms, stretches).
    sizes: np.ndarray
    #: The scores between the stretches, and at both ends.
    edges: np.ndarray

    @classmethod
    def of(cls, sample: Blocks[Scored]) -> Stretches:
        return sample.sum(ScoreHistogram.of).stretches(design_effect(sample))

    def rates_below(self, limits: np.ndarray, added_rows: float) -> np.ndarray:
        """Mark the stretches in which each arm's rate is below its limit, shape (arms, stretches).

        Rows are added to each arm, so that a short stretch is no evidence alone. But a few stray rows can cut an empty
        region into short stretches, so each is judged together with those in which the arm is scarcer still.
        """

        def with_scarcer(control: np.ndarray, treated: np.ndarray) -> np.ndarray:
            return np.array([control[::-1].cumsum()[::-1], treated.cumsum()])

        totals = self.sizes.sum(axis=0)
        pooled_sizes = with_scarcer(*self.sizes) + added_rows
        pooled_totals = with_scarcer(totals, totals) + 2 * added_rows
        own_rates = (self.sizes - _STRAY_ROWS) / totals
        return np.maximum(pooled_sizes / pooled_totals, own_rates) < limits[:, None]

    def scarce(self, below: float = SCARCE, added_rows: float = _ADDED_ROWS) -> np.ndarray:
        """Mark the stretches in which each arm's rate is `below` this fraction of its overall rate."""
        overall_rates = self.sizes.sum(axis=1) / self.sizes.sum()
        return self.rates_below(below * overall_rates, added_rows)

    def limits_outside(self, marked: np.ndarray) -> Limits:
        """Return the range of scores between the stretches that are `marked` for either arm."""
        few_controls, few_treated = marked
        low = self.edges[1:][few_treated].max(initial=0)
        high = self.edges[:-1][few_controls].min(initial=1)
        return Limits(float(low), float(high))


def widen_to_observed(sample: Blocks[Scored], limits: Limits) -> Limits:
    """Return limits that also exclude the scores among which the observed treatment rate is beyond `limits`."""
    stretches = Stretches.of(sample)
    least_rates = np.array([1 - limits.high, limits.low])
    observed = stretches.limits_outside(stretches.rates_below(least_rates, _ADDED_ROWS_FOR_TRIMMING))
    return Limits(max(limits.low, observed.low), min(limits.high, observed.high))


def unobserved_share(sample: Blocks[Scored]) -> float:
    """Return the share of weight on rows that hardly ever have an outcome. `t` says who has one, by chance `p`."""
    stretches = Stretches.of(sample)
    _, few_observed = stretches.scarce()
    return float(stretches.sizes[:, few_observed].sum() / stretches.sizes.sum())


def _share_without_counterparts(stretches: Stretches, scarce: np.ndarray, estimand: str) -> float:
    control, treated = stretches.sizes
    target = {
        "ate": control + treated,
        "att": treated,
        "atc": control,
        "ato": control * treated / (control + treated),
    }[estimand]
    if not target.any():
        return 1.0
    return float(target[scarce.any(axis=0)].sum() / target.sum())


def _where_needed(scarce: np.ndarray, estimand: str) -> np.ndarray:
    """Keep the marks of the arms that the estimand reweights. The ATT needs only controls, and the ATC the treated."""
    is_needed = np.array([estimand != "atc", estimand != "att"])
    return scarce & is_needed[:, None]


def scarce_share(
    sample: Blocks[Scored], estimand: str, below: float = SCARCE, added_rows: float = _ADDED_ROWS
) -> float:
    """Return the share of the target population for which an arm that it needs is scarce."""
    stretches = Stretches.of(sample)
    scarce = _where_needed(stretches.scarce(below, added_rows), estimand)
    return _share_without_counterparts(stretches, scarce, estimand)


def scarce_rows(sample: Blocks[Scored], estimand: str) -> Blocks[np.ndarray] | None:
    """Mark the rows for which each arm is needed and scarce, shape (arms, rows). Return None unless overlap is poor."""
    stretches = Stretches.of(sample)
    scarce = _where_needed(stretches.scarce(), estimand)
    if _share_without_counterparts(stretches, scarce, estimand) <= POOR_OVERLAP_SHARE:
        return None
    limits = stretches.limits_outside(scarce)

    def marks(rows: Scored) -> np.ndarray:
        bin_starts = _edges(_bins(rows.p))  # A score at the very edge of a stretch stays with its own bin.
        return np.array([bin_starts >= limits.high, bin_starts < limits.low])

    return sample.map(marks)
