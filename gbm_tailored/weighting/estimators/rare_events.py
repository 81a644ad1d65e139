"""An allowance for an outcome that nearly always has one value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import ScoredOutcomes
from ..._core.rows.sums import Sums, by_cluster, has_clusters

#: With fewer events, an arm's residuals understate its variance; with none they show no variance at all.
_FEW_EVENTS = 10
#: The variance of two more events is then added, as in the interval of Agresti and Coull (1998).
_ADDED_EVENTS = 2


@dataclass(frozen=True)
class EventCounts(Sums):
    """Rows whose outcome differs from the usual value. Each array holds a figure for each arm."""

    rows: np.ndarray
    events: np.ndarray
    weight: np.ndarray
    squared_weight: np.ndarray
    squared_size: float
    #: Set once the blocks are added up.
    usual: float = 0.0
    #: With clusters, those of each arm that have an event.
    clusters: np.ndarray | int = 0

    @classmethod
    def of(cls, rows: ScoredOutcomes, estimand: str, usual: float) -> EventCounts:
        weights = np.array(rows.arm_weights(estimand))
        events = (weights > 0) & (rows.y != usual)
        count, sizes = rows.multiplicity(), np.where(events.any(axis=0), rows.y - usual, 0)
        squared_weight = safe_divide(weights**2, np.broadcast_to(count, weights.shape)).sum(axis=1)
        present, differing = (np.rint(mask @ count).astype(int) for mask in (weights > 0, events))
        return cls(present, differing, weights.sum(axis=1), squared_weight, count @ sizes**2)

    @property
    def mean_squared_size(self) -> float:
        return self.squared_size / max(self.events.sum(), 1)

    def added_variance(self) -> np.ndarray:
        one_row_share = safe_divide(self.squared_weight, self.weight**2)
        return (self.events < _FEW_EVENTS) * _ADDED_EVENTS * self.mean_squared_size * one_row_share**2


def outcome_range(study: Blocks[ScoredOutcomes]) -> tuple[float, float]:
    def ends(rows: ScoredOutcomes) -> tuple[float, float]:
        y = rows.y[np.add(*rows.arm_weights("ate")) > 0]
        return y.min(initial=np.inf), y.max(initial=-np.inf)

    lows, highs = zip(*study.each(ends), strict=True)
    return float(min(lows)), float(max(highs))


def _clusters_with_events(study: Blocks[ScoredOutcomes], estimand: str, usual: float) -> np.ndarray | int:
    def event_weights(rows: ScoredOutcomes) -> list[np.ndarray]:
        return [np.column_stack(rows.arm_weights(estimand)) * (rows.y != usual)[:, None]]

    return by_cluster(study, event_weights, lambda sums: (sums != 0).sum(axis=0)) if has_clusters(study) else 0


def count_events(
    study: Blocks[ScoredOutcomes], estimand: str, whole: Blocks[ScoredOutcomes] | None = None
) -> EventCounts | None:
    """Count the events, if at least half of the outcomes have the lowest value, or the highest.

    A subgroup may have seen no event, or only small ones. The `whole` study then shows how large they are.
    """
    for usual in outcome_range(study):
        count = partial(EventCounts.of, estimand=estimand, usual=usual)
        counts = study.sum(count)
        if 2 * counts.events.sum() <= counts.rows.sum():
            size = max(counts.mean_squared_size, 0 if whole is None else whole.sum(count).mean_squared_size)
            clusters = _clusters_with_events(study, estimand, usual)
            return replace(counts, usual=usual, clusters=clusters, squared_size=size * max(counts.events.sum(), 1))
    return None
