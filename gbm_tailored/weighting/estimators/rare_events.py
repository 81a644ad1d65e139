"""An allowance for an outcome that nearly always has one value. An event is any departure from that usual value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.rows.blocks import Blocks
from ..._core.rows.column_sums import safe_divide
from ..._core.rows.records import ScoredOutcomes
from ..._core.rows.sums import Sums, by_cluster, has_clusters

#: With fewer events, an arm's residuals understate its variance, and with none they show no variance at all. Ten is
#: the customary limit of the normal approximation to a count.
FEW_EVENTS = 10
#: The variance of this many more events is then added, as in the interval of Agresti and Coull (1998).
ADDED_EVENTS = 2


@dataclass(frozen=True)
class EventCounts(Sums):
    """The events among the rows that have a weight. Each array holds a figure for each arm."""

    rows: np.ndarray
    events: np.ndarray
    weight: np.ndarray
    squared_weight: np.ndarray
    #: The sum of the events' squared distances from the usual value.
    squared_size: float
    #: The usual value. It is set once the blocks are added up.
    usual: float = 0.0
    #: With clusters, the number in each arm that have an event.
    clusters: np.ndarray | int = 0

    @classmethod
    def of(cls, rows: ScoredOutcomes, estimand: str, usual: float) -> EventCounts:
        weights = np.array(rows.arm_weights(estimand))
        count = rows.multiplicity()
        is_event = (weights > 0) & (rows.y != usual)
        sizes = np.where(is_event.any(axis=0), rows.y - usual, 0)
        squared_weights = safe_divide(weights**2, np.broadcast_to(count, weights.shape))
        return cls(
            rows=np.rint((weights > 0) @ count).astype(int),
            events=np.rint(is_event @ count).astype(int),
            weight=weights.sum(axis=1),
            squared_weight=squared_weights.sum(axis=1),
            squared_size=count @ sizes**2,
        )

    @property
    def mean_squared_size(self) -> float:
        return self.squared_size / max(self.events.sum(), 1)

    def added_variance(self) -> np.ndarray:
        """Return the variance that each arm's mean gets for the events that it has not seen."""
        row_share = safe_divide(self.squared_weight, self.weight**2)
        added_events = (self.events < FEW_EVENTS) * ADDED_EVENTS
        return added_events * self.mean_squared_size * row_share**2


def outcome_range(study: Blocks[ScoredOutcomes]) -> tuple[float, float]:
    """Return the lowest and the highest outcome among the rows that have a weight."""

    def ends(rows: ScoredOutcomes) -> tuple[float, float]:
        y = rows.y[np.add(*rows.arm_weights("ate")) > 0]
        return y.min(initial=np.inf), y.max(initial=-np.inf)

    lows, highs = zip(*study.each(ends), strict=True)
    return float(min(lows)), float(max(highs))


def _clusters_with_events(study: Blocks[ScoredOutcomes], estimand: str, usual: float) -> np.ndarray | int:
    if not has_clusters(study):
        return 0

    def event_weights(rows: ScoredOutcomes) -> list[np.ndarray]:
        weights = np.column_stack(rows.arm_weights(estimand))
        return [weights * (rows.y != usual)[:, None]]

    return by_cluster(study, event_weights, lambda sums: (sums != 0).sum(axis=0))


def count_events(
    study: Blocks[ScoredOutcomes], estimand: str, whole: Blocks[ScoredOutcomes] | None = None
) -> EventCounts | None:
    """Return the counts of events, or None unless half of the outcomes have the lowest value, or the highest.

    A subgroup may have seen no event, or only small ones. The `whole` study then shows how large they are.
    """
    for usual in outcome_range(study):
        count = partial(EventCounts.of, estimand=estimand, usual=usual)
        counts = study.sum(count)
        if 2 * counts.events.sum() > counts.rows.sum():
            continue
        size = counts.mean_squared_size
        if whole is not None:
            size = max(size, whole.sum(count).mean_squared_size)
        return replace(
            counts,
            usual=usual,
            clusters=_clusters_with_events(study, estimand, usual),
            squared_size=size * max(counts.events.sum(), 1),
        )
    return None
