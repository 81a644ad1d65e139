"""Sort the arguments of `estimate_effect`, given as arrays or as column names, into their roles."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._columns import as_frame, check_names
from ._covariates import Schema, dense
from ._sample import Rows, Sample
from ._validation import listing


def is_name(value: Any) -> bool:
    return isinstance(value, (str, numbers.Integral))


def choose_covariates(columns: Sequence[Any], named: dict[str, Any], covariates: Any) -> list[Any]:
    """Return the covariates' names: those listed, or else every column that has no role in `named`."""
    check_names(columns)
    role_of: dict[Any, str] = {}
    for role, name in named.items():
        if name not in columns:
            raise ValueError(f"{role}: there is no column {name!r}; the columns are {listing(columns, 12)}")
        if role_of.setdefault(name, role) != role:
            raise ValueError(f"column {name!r} is given as both {role_of[name]} and {role}")
    if covariates is None:
        chosen = [name for name in columns if name not in role_of]
    else:
        chosen = [covariates] if is_name(covariates) else list(covariates)
    if absent := [name for name in chosen if name not in columns]:
        raise ValueError(f"covariates: there is no column {listing(absent)}")
    for name in chosen:
        if role_of.get(name) in ("treatment", "outcome"):
            raise ValueError(f"column {name!r} is the {role_of[name]}, so it must not be among the covariates")
    if not chosen:
        raise ValueError("covariates is empty: no column is left to adjust for")
    check_names(chosen)
    return chosen


def describe(role: str, value: Any) -> str:
    """Name an argument for an error message."""
    name = value if is_name(value) else getattr(value, "name", None)
    if is_name(name) and name != "":
        return f"{role} column {name!r}"
    return {"treatment": "treatment t", "outcome": "outcome y"}.get(role, role)


def resolve(X: Any, covariates: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the covariate table, and `arguments` with each column name replaced by its column."""
    named = {role: value for role, value in arguments.items() if is_name(value)}
    if not named and covariates is None:
        return X, arguments
    frame = as_frame(X)
    if frame is None:
        culprit = next(iter(named), "covariates")
        raise ValueError(f"{culprit} is given by column name, so X must be a data frame, not {type(X).__name__}")
    columns = frame.columns
    positions = [columns.index(name) for name in choose_covariates(columns, named, covariates)]
    found = {role: frame.get_column(name).to_numpy() for role, name in named.items()}
    return frame[:, positions].to_native(), arguments | found


def _copy_evidence(rows: Rows) -> np.ndarray:
    """Return each column's lows and highs, shape (2, 3, columns).

    The three ranges are those of its values among controls, of its values among treated rows, and of whether it
    equals the outcome. A block without rows, or without an arm, gives infinities.
    """
    values, t = rows.X.values, rows.t
    ranges = np.empty((2, 3, values.shape[1]))
    ranges[0], ranges[1] = np.inf, -np.inf

    def measure(where: Any, columns: Any) -> None:
        block = dense(values[where][:, columns])
        same = block == rows.y[where, None].astype(block.dtype) if len(rows.y) else np.zeros(block.shape)
        for k, part in enumerate((block[t[where] == 0], block[t[where] == 1], same.astype(float))):
            ranges[:, k, columns] = part.min(axis=0, initial=np.inf), part.max(axis=0, initial=-np.inf)

    # A few rows of each arm clear nearly all columns, and only the suspects are read in full.
    extremes = [rows.y.argmin(), rows.y.argmax()] if len(rows.y) else t[:0]
    measure(np.r_[np.flatnonzero(t == 0)[:20], np.flatnonzero(t == 1)[:20], extremes], slice(None))
    low, high = ranges
    suspects = ((high[0] <= low[0]) & (high[1] <= low[1])) | (low[2] == 1)
    if rows.X.schema.sparse:  # Most sparse columns look constant in a few rows.
        suspects &= (low[0] != low[1]) | (low[2] == 1)
    if suspects.any():
        measure(slice(None), np.flatnonzero(suspects))
    return ranges


def check_no_copies(sample: Sample, schema: Schema) -> None:
    """Refuse a covariate that is the outcome, or the treatment in any coding."""
    ranges = np.array(sample.each(_copy_evidence))
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    varies = high[:2].max(axis=0) > low[:2].min(axis=0)
    for role, copies in (("treatment", (low[:2] == high[:2]).all(axis=0)), ("outcome", low[2] == 1)):
        for j in np.flatnonzero(copies & varies)[:1]:
            raise ValueError(
                f"column {int(j) if schema.names is None else schema.names[j]!r} of X is a copy of the {role}, "
                "which must not be among the covariates; leave it out"
            )
