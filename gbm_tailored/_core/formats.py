"""Numbers and labels as text, for tables and reports."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .types import Label

#: The significant digits that a number shows.
_DIGITS = 4
#: The significant digits, at least, that the distance from an estimate to its nearer limit shows.
_MARGIN_DIGITS = 2
#: Thousands are separated from this size on.
_SEPARATED = 1e4
#: From this size on, or past this many decimal places, an exponent is easier to read.
_HUGE = 1e12
_MOST_PLACES = 8


def format_cell(value: object) -> str:
    """Return a float to four significant digits, and anything else in full."""
    if not isinstance(value, float):
        return str(value)
    if _SEPARATED <= abs(value) < _HUGE:
        return f"{value:,.0f}"
    return f"{value:.{_DIGITS}g}"


def format_together(estimate: float, limits: Sequence[float], others: Sequence[float] = ()) -> list[str]:
    """Return an estimate, its limits and `others` of its scale, all to one number of decimal places."""
    values = [float(value) for value in (estimate, *limits, *others)]
    sizes = [abs(value) for value in (estimate, *limits) if math.isfinite(value)]
    largest = max(sizes, default=0.0)
    if largest == 0:
        return [format_cell(value) for value in values]

    places = _decimal_places(largest, _DIGITS)
    if largest >= _HUGE or places > _MOST_PLACES:
        return [f"{value:.{_DIGITS - 1}e}" for value in values]

    places = max(places, _places_to_tell_apart(estimate, limits))
    separator = "," if largest >= _SEPARATED else ""
    return [f"{value:{separator}.{places}f}" for value in values]


def _decimal_places(size: float, digits: int) -> int:
    """Return the decimal places that show `digits` significant digits of `size`."""
    return digits - 1 - math.floor(math.log10(size))


def _places_to_tell_apart(estimate: float, limits: Sequence[float]) -> int:
    """Return the decimal places, 0 or more, that show how far each limit is from the estimate."""
    places = 0
    for limit in limits:
        margin = abs(limit - estimate)
        if not 0 < margin < math.inf:
            continue
        needed = _decimal_places(margin, _MARGIN_DIGITS)
        if needed <= _MOST_PLACES:
            places = max(places, needed)
    return places


def plain_label(label: Label) -> Any:
    """Return a NumPy scalar as a Python one. A time that Python's types cannot hold becomes text."""
    if isinstance(label, (np.datetime64, np.timedelta64)):
        return _plain_time(label)
    if isinstance(label, np.float32):
        return float(str(label))  # `item` would give it further digits.
    if isinstance(label, np.generic):
        return label.item()
    return label


def _plain_time(time: np.datetime64 | np.timedelta64) -> Label:
    if np.isnat(time):
        return None
    unit, _ = np.datetime_data(time.dtype)
    coarse = time.astype(f"{time.dtype.kind}8[us]") if unit == "ns" else time
    plain = coarse.item()
    if coarse != time or isinstance(plain, int):
        return str(time)
    return plain


def format_labels(labels: Iterable[Label]) -> list[str]:
    """Return each label in full. Times that are all midnight, in no time zone, are written as dates."""
    plain = [plain_label(label) for label in labels]
    times = [label for label in plain if isinstance(label, datetime.datetime)]
    if all(str(time).endswith(" 00:00:00") for time in times):
        plain = [label.date() if isinstance(label, datetime.datetime) else label for label in plain]
    return [str(label) for label in plain]
