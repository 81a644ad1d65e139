"""Read an outcome: numbers, or labels of which one is the event, with or without gaps."""

from __future__ import annotations

from typing import Any

import numpy as np

from .validation import as_floats, as_vector, check_finite, format_values, missing_mask, refuse_rows


def _event_indicator(values: np.ndarray, event: Any, name: str) -> np.ndarray:
    levels = sorted(set(values.tolist()), key=repr)
    if len(levels) > 2:
        raise ValueError(
            f"event={event!r} needs an outcome of two values, but {name} has {len(levels)}: {format_values(levels)}; "
            "recode it, or compare it with the event yourself"
        )
    if len(levels) == 2 and event not in levels:
        raise ValueError(f"event={event!r} is not one of the values of {name}: {format_values(levels)}")
    return np.array([value == event for value in values.tolist()], dtype=float)


def read_outcome(values: Any, name: str, event: Any, may_be_missing: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a new float vector with 0 in any gap, and where it is observed if gaps are allowed."""
    array = as_vector(values, name)
    missing = missing_mask(array)
    if not may_be_missing:
        problem = "masked (missing) values" if np.ma.is_masked(values) else "missing values (NaN), which are not finite"
        refuse_rows(missing, name, problem, 'drop those rows, or model who is observed with missing_outcome="weight"')
    present, y = array[~missing], np.zeros(len(array))
    if event is not None:
        y[~missing] = _event_indicator(present, event, name)
    elif present.dtype.kind in "USO" and any(isinstance(value, str) for value in present):
        raise ValueError(
            f"{name} holds text ({format_values(sorted(set(present.tolist()), key=repr), 3)}); convert it to numbers, "
            "or pass event= to say which of two values is the event"
        )
    else:
        y[~missing] = as_floats(present, name)
    return check_finite(y, name), ~missing if may_be_missing else None
