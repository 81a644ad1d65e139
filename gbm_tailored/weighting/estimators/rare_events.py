"""An allowance for an outcome that nearly always has one value.

An event is any departure from that usual value. Each arm has its own, so for a 0/1 outcome the events are whichever of
the two values is the rarer in the arm.
"""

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
    #: Each arm's usual value, or one for both. It is set once the blocks are added up.
    usual: np.ndarray | float = 0.0
    #: With clusters, the number in each arm that have an event.
    clusters: np.ndarray | int = 0

    @classmethod
    def of(cls, rows: ScoredOutcomes, estimand: str, usual: np.ndarray) -> EventCounts:
        weights = np.array(rows.arm_weights(estimand))
        count = rows.multiplicity()
        departures = rows.y - usual[rows.t]
        is_event = (weights > 0) & (departures != 0)
        sizes = np.where(is_event.any(axis=0), departures, 0)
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

    def only_value(self, arm: int) -> float | None:
        """Return the outcome of all rows in `arm`, or None if they differ."""
        return None if self.events[arm] else float(np.broadcast_to(self.usual, 2)[arm])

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


def has_two_values(study: Blocks[ScoredOutcomes]) -> bool:
    """Say if no outcome lies between the lowest and the highest."""
    low, high = outcome_range(study)

    def count_between(rows: ScoredOutcomes) -> int:
        has_weight = np.add(*rows.arm_weights("ate")) > 0
        return int(np.count_nonzero(has_weight & (rows.y > low) & (rows.y < high)))

    return study.sum(count_between) == 0


def _clusters_with_events(study: Blocks[ScoredOutcomes], estimand: str, usual: np.ndarray) -> np.ndarray | int:
    if not has_clusters(study):
        return 0

    def event_weights(rows: ScoredOutcomes) -> list[np.ndarray]:
        weights = np.column_stack(rows.arm_weights(estimand))
        return [weights * (rows.y != usual[rows.t])[:, None]]

    return by_cluster(study, event_weights, lambda sums: (sums != 0).sum(axis=0))


def _usual_values(study: Blocks[ScoredOutcomes], estimand: str) -> np.ndarray | None:
    """Return each arm's usual outcome, or None if the outcome has none.

    It is the lowest or the highest outcome: whichever half of the arm's rows have, or else half of all rows.
    """
    ends = np.array(outcome_range(study))

    def count(rows: ScoredOutcomes) -> np.ndarray:
        """Return each arm's rows at the lowest outcome, at the highest, and in all."""
        in_arm = (np.array(rows.arm_weights(estimand)) > 0) * rows.multiplicity()
        return in_arm @ np.column_stack([rows.y == ends[0], rows.y == ends[1], np.ones(len(rows.y))])

    counts = study.sum(count)
    at_ends = counts[:, :2]
    arm_rows = counts[:, 2]
    most = at_ends.max(axis=1)
    has_own = (2 * most >= arm_rows) & (most > 1)
    in_both = at_ends.sum(axis=0)
    if not has_own.any() and 2 * in_both.max() < arm_rows.sum():
        return None
    return ends[np.where(has_own, at_ends.argmax(axis=1), in_both.argmax())]


def count_events(
    study: Blocks[ScoredOutcomes], estimand: str, whole: Blocks[ScoredOutcomes] | None = None
) -> EventCounts | None:
    """Return the counts of events, or None unless half of an arm's outcomes have the lowest value, or the highest.

    A subgroup may have seen no event, or only small ones. The `whole` study then shows how large they are.
    """
    usual = _usual_values(study, estimand)
    if usual is None:
        return None
    count = partial(EventCounts.of, estimand=estimand, usual=usual)
    counts = study.sum(count)
    size = counts.mean_squared_size
    if not counts.events.any():  # Each arm has one value, and an event would be that of the other.
        size = float(usual[1] - usual[0]) ** 2
    if whole is not None:
        size = max(size, whole.sum(count).mean_squared_size)
    return replace(
        counts,
        usual=usual,
        clusters=_clusters_with_events(study, estimand, usual),
        squared_size=size * max(counts.events.sum(), 1),
    )
