"""Read a time to an event, its status, and the horizon."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.labels import Labelled, sorted_levels
from ..._core.inputs.missing_codes import missing_labels
from ..._core.inputs.request import Columns, LabelRows, Request
from ..._core.inputs.roles import describe_role, is_name
from ..._core.inputs.spelling import Spellings, match_label, may_mean_the_same
from ..._core.inputs.validation import (
    as_vector,
    check_finite,
    format_values,
    missing_mask,
    refuse_rows,
)
from ..._core.types import Label
from ..._core.warnings import DataWarning
from .ties import distinct_times, shorten, snap

#: The codes in `Study.status`.
CENSORED = 0
EVENT = 1
COMPETING = 2
#: A status with over 20 values is some other column.
MAX_STATUSES = 20
#: The curves' covariance grows with the square of their times, so a call may ask for at most 500.
_MOST_TIMES = 500
_DURATIONS = (datetime.timedelta, np.timedelta64)
#: A point in follow-up: a number, or a duration.
Time: TypeAlias = float | datetime.timedelta | np.timedelta64


def _holds(values: np.ndarray, kind: str, types: tuple[type, ...]) -> bool:
    """Say if an array is of this NumPy `kind`, or holds objects of these `types`."""
    if values.dtype.kind == "O":
        return len(values) > 0 and isinstance(values[0], types)
    return values.dtype.kind == kind


def read_times(values: ArrayLike, name: str) -> tuple[np.ndarray, bool]:
    """Return a new vector of times, with durations in days, and whether they were durations."""
    array = as_vector(values, name)
    advice = "a row without an event needs the time when it was last seen"
    refuse_rows(missing_mask(array), name, "missing values", advice)
    if _holds(array, "M", (datetime.date, np.datetime64)):
        raise ValueError(f"{name} holds dates; subtract the date on which each row's follow-up began")
    are_durations = _holds(array, "m", _DURATIONS)
    if are_durations:
        array = array.astype("timedelta64[us]") / np.timedelta64(1, "D")
    times = check_finite(array, name).copy()
    refuse_rows(times < 0, name, "negative values", "times count from the start of each row's follow-up")
    return times, are_durations


def _as_list(labels: Label | Iterable[Label]) -> list[Any]:
    """Return one label, or several, as a list."""
    if isinstance(labels, Iterable) and not isinstance(labels, (str, bytes)):
        return list(labels)
    return [labels]


@dataclass(frozen=True)
class SurvivalRequest(Request):
    """How to read a study of a time to an event. Its `outcomes` are the time, as "outcome", and the "status"."""

    #: Like `event`, one label of the status, or several.
    censored: Label | Iterable[Label] = None
    horizon: Time | None = None
    #: Further times for the curves to hold.
    times: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fixed_times()
        status = self.outcomes["status"]
        if is_name(status) and status in _as_list(self.covariates):
            raise ValueError(f"column {status!r} is the status, so it must not be among the covariates")
        if not self.event_labels:
            raise ValueError("event is empty; give the value of the status that marks the event")
        both = set(self.event_labels) & set(_as_list(self.censored))
        if self.censored is not None and both:
            raise ValueError(f"event and censored both name the status {format_values(list(both))}; give each its own")

    @property
    def in_days(self) -> bool:
        """Whether the times are durations, which are read as days."""
        return isinstance(self.horizon, _DURATIONS)

    @property
    def event_labels(self) -> list[Label]:
        """The values of the status that mark the event."""
        return [EVENT] if self.event is None else _as_list(self.event)

    @property
    def censored_is_implied(self) -> bool:
        """Whether the censored label is the one that is not the event, which only the whole column can show."""
        is_usual = all(isinstance(label, numbers.Real) and label != CENSORED for label in self.event_labels)
        return self.censored is None and not is_usual

    def name(self, role: str) -> str:
        """Name a role for an error message."""
        if role == "outcome":
            return describe_role("time", self.outcomes[role])
        return super().name(role)

    def fixed_times(self) -> np.ndarray:
        """Return the times that the curves must hold, in rising order. The last is the horizon."""
        if isinstance(self.horizon, bool) or not isinstance(self.horizon, (numbers.Real, *_DURATIONS)):
            raise ValueError(f"horizon must be a number, or a duration such as a timedelta, got {self.horizon!r}")
        as_given, _ = read_times(np.array([self.horizon]), "horizon")
        (horizon,) = shorten(as_given)
        if horizon == 0:
            raise ValueError("horizon must be above 0")
        if self.times is None:
            return np.array([horizon])
        times = self._in_units_of_horizon(self.times if np.ndim(self.times) else [self.times], "times")
        times = snap(shorten(times), np.array([horizon]))
        refuse_rows(times > horizon, "times", "values beyond the horizon")
        count = len(np.unique(times))
        if count > _MOST_TIMES:
            raise ValueError(f"times has {count:,} values, but may have {_MOST_TIMES}; it lists points for the curves")
        return distinct_times(np.append(times, horizon))

    def _in_units_of_horizon(self, values: ArrayLike, name: str) -> np.ndarray:
        """Return times as numbers, after requiring that they are durations just if the horizon is one."""
        times, are_durations = read_times(values, name)
        if are_durations and not self.in_days:
            raise ValueError(
                f"{name} holds durations, but horizon={self.horizon!r} has no unit; give both as durations, such as "
                "horizon=datetime.timedelta(days=365), or both as numbers"
            )
        if self.in_days and not are_durations:
            raise ValueError(f"horizon is a duration, but {name} holds numbers; give both as numbers, or as durations")
        return times

    def censored_labels(self, labels: list[Any]) -> list[Any]:
        """Return those that mean censored, given the status's `labels`."""
        name = self.name("status")
        if self.censored is not None:
            return _as_list(self.censored)
        if self.event is None and not all(isinstance(label, numbers.Real) for label in labels):
            raise ValueError(
                f"{name} holds labels ({format_values(labels)}); pass event= to say which is the event, and censored= "
                "if there are more than two"
            )
        if not self.censored_is_implied:
            return [CENSORED]
        others = [label for label in labels if label not in self.event_labels]
        if len(others) == len(labels):
            raise ValueError(
                f"{name} has no event: event={self.event!r} is not one of its values, {format_values(labels)}"
            )
        if len(others) > 1:
            raise ValueError(
                f"{name} has several labels besides the event ({format_values(others)}); pass censored= to say which "
                "mean that follow-up ended, and the rest count as competing events"
            )
        return others

    def labels(self, values: Columns) -> dict[str, Labelled]:
        return {"status": Labelled.read(values["status"], self.name("status"))}

    def amounts(self, values: Columns) -> dict[str, np.ndarray]:
        return {"outcome": self._in_units_of_horizon(values["outcome"], self.name("outcome"))}

    def remedy_for_codes(self, role: str) -> str:
        if role == "outcome":
            return "give those rows the time when they were last seen, or drop them"
        return super().remedy_for_codes(role)

    def check_labels(self, role: str, labels: list[Label]) -> None:
        super().check_labels(role, labels)
        has_fractions = any(isinstance(label, float) and label % 1 for label in labels)
        if role == "status" and (len(labels) > MAX_STATUSES or has_fractions):
            raise ValueError(
                f"{self.name(role)} must say how each row's follow-up ended (0 if censored, 1 for the event), but has "
                f"the values {format_values(labels)}; the order of the arguments is treatment, time, status"
            )

    def tells_apart(self, role: str, spellings: Spellings) -> bool:
        events = set(map(spellings.unify, self.event_labels))
        censored = set(map(spellings.unify, _as_list(self.censored)))
        return role == "status" and bool(events & censored)

    def settled(self, rows: LabelRows) -> SurvivalRequest:
        """Return the request that lists both the events and the censored labels, as the table spells them."""
        labels = sorted_levels(rows["status"])
        matched = self
        if self.event is not None:
            events = [match_label(label, labels) for label in self.event_labels]
            matched = replace(self, event=events if len(events) > 1 else events[0])
        censored = [match_label(label, labels) for label in matched.censored_labels(labels)]
        return replace(matched, censored=censored)

    def label_warnings(self, rows: LabelRows) -> list[Warning]:
        """Return warnings of competing events that seem to be something else. The request must be `settled`."""
        statuses = rows["status"]
        named = {*self.event_labels, *_as_list(self.censored)}
        competing = sorted_levels(set(statuses) - named)
        codes = missing_labels(statuses)
        codes += [label for label in statuses if isinstance(label, (int, float)) and label < 0]
        unknown = [label for label in competing if label in codes]
        variants = [label for label in competing if any(may_mean_the_same(label, other) for other in named)]

        messages = []
        if unknown:
            messages.append(
                f"{self.name('status')} has labels that look like missing values: {format_values(unknown)}. They "
                "count as competing events. If it is not known how those rows ended, list the labels in censored=, or "
                "drop the rows."
            )
        if variants:
            messages.append(
                f"{self.name('status')} has labels that look like other ways to write the event or censoring: "
                f"{format_values(variants)}. They count as competing events. If they are not, list them in event= or "
                "censored=."
            )
        return [DataWarning(message) for message in messages]

    def outcome(self, values: Columns, spellings: Mapping[str, Spellings]) -> dict[str, Any]:
        """Return one block's times as `y`, and its `status` in codes. The request must be `settled`."""
        status = self.labels(values)["status"].unified(spellings["status"], self.name("status"))
        meaning = dict.fromkeys(_as_list(self.censored), CENSORED) | dict.fromkeys(self.event_labels, EVENT)
        codes = status.recoded(meaning, otherwise=COMPETING)
        return {"y": self.amounts(values)["outcome"], "status": codes.astype(np.int8)}
