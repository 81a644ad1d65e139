"""Sort the arguments of `estimate_effect`, given as arrays or as column names, into their roles."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .columns import as_frame, check_names, series_values
from .covariates import Schema
from .validation import format_values


def is_name(value: Any) -> bool:
    return isinstance(value, (str, numbers.Integral))


def choose_covariates(columns: Sequence[Any], named: dict[str, Any], covariates: Any) -> list[Any]:
    """Return the covariates' names: those listed, or else every column that has no role in `named`."""
    check_names(columns)
    role_of: dict[Any, str] = {}
    for role, name in named.items():
        if name not in columns:
            raise ValueError(f"{role}: there is no column {name!r}; the columns are {format_values(columns, 12)}")
        if role_of.setdefault(name, role) != role:
            raise ValueError(f"column {name!r} is given as both {role_of[name]} and {role}")
    if covariates is None:
        chosen = [name for name in columns if name not in role_of]
    else:
        chosen = [covariates] if is_name(covariates) else list(covariates)
    if absent := [name for name in chosen if name not in columns]:
        raise ValueError(f"covariates: there is no column {format_values(absent)}")
    for name in chosen:
        if role_of.get(name) in ("treatment", "outcome"):
            raise ValueError(f"column {name!r} is the {role_of[name]}, so it must not be among the covariates")
    if not chosen:
        raise ValueError("covariates is empty: no column is left to adjust for")
    check_names(chosen)
    return chosen


def describe_role(role: str, value: Any) -> str:
    """Name an argument for an error message."""
    name = value if is_name(value) else getattr(value, "name", None)
    if is_name(name) and name != "":
        return f"{role} column {name!r}"
    return {"treatment": "treatment t", "outcome": "outcome y"}.get(role, role)


@dataclass(frozen=True)
class Roles:
    """The words for a study's parts, for its reports. A name is None where the argument had none."""

    treatment: str | None = None
    outcome: str | None = None
    treated: str | None = None
    event: str | None = None
    sample_weight: str | None = None
    groups: str | None = None
    propensity: str | None = None
    weight_kind: str | None = None

    @classmethod
    def named(cls, arguments: dict[str, Any], treated: Any, event: Any, weight_kind: str | None = None) -> Roles:
        """`arguments` holds columns, or their names, by role."""

        def word(role: str, value: Any) -> str | None:
            name = value if is_name(value) or isinstance(value, float) else getattr(value, "name", None)
            if name is not None and name != "":
                return str(name)
            return None if value is None or role in ("treatment", "outcome") else "an array"

        labels = {
            role: None if value is None else str(value) for role, value in {"treated": treated, "event": event}.items()
        }
        return cls(**{role: word(role, value) for role, value in arguments.items()}, **labels, weight_kind=weight_kind)


def look_up_columns(X: Any, covariates: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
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
    found = {role: series_values(frame.get_column(name)) for role, name in named.items()}
    return frame[:, positions].to_native(), arguments | found


def covariate_position(schema: Schema, name: Any, argument: str) -> int:
    """Return the position of a covariate, given its name. A plain matrix's columns are 0, 1, ... or "x0", "x1", ..."""
    labels = [schema.label(j) for j in range(schema.width)]
    for names in (list(range(schema.width)) if schema.names is None else schema.names, labels):
        if name in names:
            return names.index(name)
    raise ValueError(f"{argument}: {name!r} is not one of the covariates, which are {format_values(labels, 12)}")
