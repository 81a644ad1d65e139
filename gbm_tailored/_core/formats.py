"""Numbers and labels as text."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

#: A number shows 4 significant digits, and the distance from an estimate to its nearer limit at least 2.
_DIGITS, _MARGIN_DIGITS = 4, 2
#: Thousands are separated from 10,000. From 1e12, or past 8 decimal places, an exponent is easier to read.
_SEPARATED, _HUGE, _MOST_PLACES = 1e4, 1e12, 8


def format_cell(value: Any) -> str:
    """Return a float to four significant digits, and anything else in full."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if _SEPARATED <= abs(value) < _HUGE else f"{value:.{_DIGITS}g}"


def _places(size: float, digits: int) -> int:
    """Return the decimal places that show `digits` significant digits of `size`."""
    return digits - 1 - math.floor(math.log10(size))


def format_together(estimate: float, limits: Sequence[float], others: Sequence[float] = ()) -> list[str]:
    """Return an estimate, its limits and `others` of its scale, all to one number of decimal places."""
    values = [float(value) for value in (estimate, *limits, *others)]
    largest = max((abs(value) for value in (estimate, *limits) if math.isfinite(value)), default=0.0)
    if largest == 0:
        return list(map(format_cell, values))
    places = _places(largest, _DIGITS)
    if largest >= _HUGE or places > _MOST_PLACES:
        return [f"{value:.{_DIGITS - 1}e}" for value in values]
    margins = [abs(limit - estimate) for limit in limits]
    needed = [_places(margin, _MARGIN_DIGITS) for margin in margins if 0 < margin < math.inf]
    places = max(0, places, *(count for count in needed if count <= _MOST_PLACES))
    separator = "," if largest >= _SEPARATED else ""
    return [f"{value:{separator}.{places}f}" for value in values]


def plain_label(label: Any) -> Any:
    """Return a NumPy scalar as a Python one. A time that Python's types cannot hold becomes text."""
    if isinstance(label, (np.datetime64, np.timedelta64)):
        if np.isnat(label):
            return None
        unit = np.datetime_data(label.dtype)[0]
        coarse = label.astype(f"{label.dtype.kind}8[us]") if unit == "ns" else label
        return str(label) if coarse != label or isinstance(coarse.item(), int) else coarse.item()
    if isinstance(label, np.float32):
        return float(str(label))
    return label.item() if isinstance(label, np.generic) else label


def format_labels(labels: Sequence[Any]) -> list[str]:
    """Return each label in full. Times that are all midnight, in no time zone, are written as dates."""
    labels = list(map(plain_label, labels))
    times = [str(label) for label in labels if isinstance(label, datetime.datetime)]
    are_dates = all(text.endswith(" 00:00:00") for text in times)
    return [str(label.date() if are_dates and isinstance(label, datetime.datetime) else label) for label in labels]
