"""The checks of follow-up: errors before anything is fitted, and warnings after."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..._core.formats import format_labels
from ..._core.inputs.validation import ARM_NAMES, format_values
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Study
from ..._core.rows.sums import Sums
from ..._core.types import Label
from ..._core.warnings import DataWarning, LeakageWarning, OverlapWarning, SmallSampleWarning
from ...weighting.diagnostics.copies import check_no_copies
from ...weighting.diagnostics.suspects import suspect_columns
from ...weighting.reading import Reading
from ...weighting.screening import screen
from .outcomes import FittedSurvival, Hazards
from .request import CENSORED, COMPETING, EVENT, SurvivalRequest

#: With fewer than 10 rows at risk, the end of a curve is rough.
_LEAST_AT_RISK = 10
#: So is a subgroup's effect with fewer than 5 events in an arm.
_LEAST_EVENTS = 5
#: Censoring weights are extreme if 5% of the target population needs one above 20.
_EXTREME_SHARE = 0.05
_EXTREME_WEIGHT = 20


def _check_follow_up(study: Blocks[Study], request: SurvivalRequest, horizon: float) -> None:
    """Require an event before the horizon, and follow-up until then in both arms.

    An arm whose last rows all have an event needs no more follow-up, since nobody is left at risk.
    """
    days = " days" * request.in_days
    first = min(study.each(lambda rows: rows.y[(rows.status == EVENT) & (rows.w > 0)].min(initial=np.inf)))
    if first == np.inf:
        wanted = " or ".join(map(repr, request.event_labels))
        raise ValueError(
            f"{request.name('status')} has no event: no row that counts has the value {wanted}; pass event= if "
            "another value is the event"
        )
    if first > horizon:
        raise ValueError(f"there is no event until horizon={horizon:g}{days}: the first is at {first:g}{days}")

    def last_times(rows: Study, censored: bool) -> list[float]:
        counts = (rows.w > 0) & ((rows.status == CENSORED) == censored)
        return [rows.y[counts & (rows.t == arm)].max(initial=-np.inf) for arm in (0, 1)]

    last_censored = np.max(study.each(partial(last_times, censored=True)), axis=0)
    last_event = np.max(study.each(partial(last_times, censored=False)), axis=0)
    last = np.where(last_event > last_censored, np.inf, last_censored)
    if last.min() < horizon:
        raise ValueError(
            f"horizon={horizon:g}{days} lies beyond the follow-up of the {ARM_NAMES[last.argmin()]} arm, which ends at "
            f"{last.min():g}{days}; choose an earlier horizon, in the unit of the times"
        )


def _check_coding(study: Blocks[Study], request: SurvivalRequest) -> list[Warning]:
    """Warn of a status without a censored row. It may be mistyped, or coded 1 and 2 as in R."""
    if request.censored_is_implied:
        return []
    censored = request.censored_labels([])
    counts = study.sum(lambda rows: np.bincount(rows.status, minlength=3))  # type: ignore[arg-type]
    if counts[CENSORED] or not counts[COMPETING] or not censored:
        return []
    message = (
        f"No row is censored, and {counts[COMPETING]:,} rows count as competing events: {request.name('status')} never "
        f"has the value {' or '.join(map(repr, censored))}. If other values mean censored, name "
        "them, as in event=2, censored=1. If nobody was censored, say so by censored=[]."
    )
    return [DataWarning(message)]


def screen_survival(reading: Reading, request: SurvivalRequest, horizon: float) -> list[Warning]:
    """Raise on a study that cannot be right, and return warnings. The status is screened as the time is."""
    study, schema = reading.study, reading.backend.schema
    _check_follow_up(study, request, horizon)
    found = screen(reading) + _check_coding(study, request)
    statuses = study.map(lambda rows: replace(rows, y=np.asarray(rows.status, dtype=float)))
    check_no_copies(statuses, schema)
    is_warned = any(isinstance(warning, LeakageWarning) for warning in found)
    return found if is_warned else found + suspect_columns(statuses, schema)


@dataclass(frozen=True)
class Tally(Sums):
    """Numbers of rows, by how they stand at the horizon. Each array has the shape (subgroups, arms)."""

    events: np.ndarray
    competing: np.ndarray
    censored: np.ndarray
    at_risk: np.ndarray

    @classmethod
    def of(cls, rows: FittedSurvival, horizon: float, subgroup: np.ndarray | int = 0, subgroups: int = 1) -> Tally:
        """Tally one block, whose rows each belong to a `subgroup`."""

        def count(marked: np.ndarray) -> np.ndarray:
            totals = np.bincount(2 * subgroup + rows.t, rows.sizes() * marked, 2 * subgroups)
            return totals.astype(int).reshape(-1, 2)

        return cls(
            events=count(rows.status == EVENT),
            competing=count(rows.status == COMPETING),
            censored=count((rows.status == CENSORED) & (rows.time < horizon)),
            at_risk=count(rows.time >= horizon),
        )

    @property
    def few_at_risk(self) -> np.ndarray:
        """Where a few rows stand in for more censored ones. Few are no fault if the others have had their events."""
        return (self.at_risk < _LEAST_AT_RISK) & (self.censored > self.at_risk)


def few_at_risk(tally: Tally) -> list[Warning]:
    """Warn of each arm whose curve ends on few rows."""
    return [
        SmallSampleWarning(
            f"Few rows at risk: the {ARM_NAMES[arm]} arm has {tally.at_risk[0, arm]} at the horizon, after "
            f"{tally.censored[0, arm]:,} were censored. The end of its curve is rough, and the interval may be too "
            "narrow. Choose an earlier horizon."
        )
        for arm in np.flatnonzero(tally.few_at_risk[0])
    ]


def thin_subgroups(study: Blocks[Any], horizon: float, labels: list[Label], codes: Blocks[np.ndarray]) -> list[Warning]:
    """Warn of subgroups with few events, or few rows at risk. Censoring hides those from the usual checks."""
    tallies = study.combine(codes, lambda rows, code: Tally.of(rows, horizon, code, len(labels)))
    tally = tallies.sum(lambda part: part)
    is_thin = (tally.few_at_risk | (tally.events < _LEAST_EVENTS)).any(axis=1)
    if not (is_thin.any() and tally.censored.any()):
        return []
    thin = list(compress(format_labels(labels), is_thin))
    message = (
        "In these subgroups one arm has few events, or few rows at risk at the horizon: "
        f"{format_values(thin, 12)}. Their intervals are rough; merge them."
    )
    return [SmallSampleWarning(message)]


def extreme_censoring(study: Blocks[FittedSurvival], hazards: Hazards, estimand: str) -> list[Warning]:
    """Warn of rows that would be free of events at the horizon, but whose like are hardly ever followed so long."""

    def unfollowed(rows: FittedSurvival, arm: int) -> float:
        (chance,) = deque(hazards.followed(rows, arm), maxlen=1)
        is_extreme = chance < 1 / _EXTREME_WEIGHT
        return rows.target(estimand) @ (hazards.event_free(rows, arm) * is_extreme)

    total = study.sum(lambda rows: rows.target(estimand).sum())
    shares = study.sum(lambda rows: np.array([unfollowed(rows, arm) for arm in (0, 1)])) / total
    return [
        OverlapWarning(
            f"Extreme censoring weights in the {ARM_NAMES[arm]} arm: {shares[arm]:.0%} of the target population would "
            f"reach the horizon without an event, but has under a 1 in {_EXTREME_WEIGHT} chance of being followed so "
            "long. The end of the curve rests on extrapolation. Choose an earlier horizon, or leave out the rows that "
            "entered too late to reach it."
        )
        for arm in np.flatnonzero(shares > _EXTREME_SHARE)
    ]
