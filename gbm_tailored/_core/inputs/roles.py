"""Sort the arguments of a call, given as arrays or as column names, into their roles."""

from __future__ import annotations

import numbers
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..types import ColumnName, ColumnOrName, Label, TableLike
from .columns import as_frame, check_names, series_values
from .covariates import Schema
from .validation import format_values

#: The words for the roles whose arguments have short names.
_ARGUMENTS = {"treatment": "treatment t", "outcome": "outcome y"}


def is_name(value: object) -> bool:
    """Say if an argument names a column, rather than holding one."""
    return isinstance(value, (str, numbers.Integral))


def choose_covariates(columns: Sequence[ColumnName], named: Mapping[str, Any], covariates: Any) -> list[ColumnName]:
    """Return the covariates' names: those listed in `covariates`, or else every column that has no role in `named`."""
    check_names(columns)
    role_of = _roles_by_column(columns, named)
    if covariates is None:
        chosen = [name for name in columns if name not in role_of]
        if not chosen:
            raise ValueError("covariates is empty: no column is left to adjust for; pass covariates=[] to use none")
        return chosen

    chosen = [covariates] if is_name(covariates) else list(covariates)
    known = set(columns)
    absent = [name for name in chosen if not _is_among(name, known)]
    if absent:
        raise ValueError(f"covariates: there is no column {format_values(absent)}")
    for name in chosen:
        if role_of.get(name) in ("treatment", "outcome"):
            raise ValueError(f"column {name!r} is the {role_of[name]}, so it must not be among the covariates")
    check_names(chosen)
    return chosen


def _is_among(name: Any, names: Container[ColumnName]) -> bool:
    try:
        return name in names
    except TypeError:  # A list or an array, which is no name.
        return False


def _roles_by_column(columns: Sequence[ColumnName], named: Mapping[str, ColumnName]) -> dict[ColumnName, str]:
    role_of: dict[ColumnName, str] = {}
    for role, name in named.items():
        if name not in columns:
            raise ValueError(f"{role}: there is no column {name!r}; the columns are {format_values(columns, 12)}")
        if name in role_of:
            raise ValueError(f"column {name!r} is given as both {role_of[name]} and {role}")
        role_of[name] = role
    return role_of


def look_up_columns(X: TableLike, covariates: Any, arguments: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the table of covariates, and the `arguments` with each column name replaced by its column."""
    named = {role: value for role, value in arguments.items() if is_name(value)}
    if not named and covariates is None:
        return X, dict(arguments)
    frame = as_frame(X)
    if frame is None:
        culprit = next(iter(named), "covariates")
        raise ValueError(f"{culprit} is given by column name, so X must be a data frame, not {type(X).__name__}")

    columns = frame.columns
    position = {name: j for j, name in enumerate(columns)}
    positions = [position[name] for name in choose_covariates(columns, named, covariates)]
    found = {role: series_values(frame.get_column(name)) for role, name in named.items()}
    if positions:
        table = frame[:, positions].to_native()
    elif frame.implementation.is_pandas_like():
        table = frame.to_native()[[]]
    else:  # A frame without columns would have no rows.
        table = np.empty((len(frame), 0))
    return table, {**arguments, **found}


def covariate_position(schema: Schema, name: Any, argument: str) -> int:
    """Return the position of a covariate, given its name. A plain matrix's columns are 0, 1, ... or "x0", "x1", ..."""
    if not _is_among(name, schema.positions):
        known = format_values([schema.label(j) for j in range(schema.width)], 12) or "none"
        raise ValueError(f"{argument}: {name!r} is not one of the covariates, which are {known}")
    return schema.positions[name]


def describe_role(role: str, value: ColumnOrName | None) -> str:
    """Name an argument for a message."""
    name = value if is_name(value) else getattr(value, "name", None)
    if is_name(name) and name != "":
        return f"{role} column {name!r}"
    return _ARGUMENTS.get(role, role)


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
    def named(cls, arguments: Mapping[str, Any], treated: Label, event: Label, weight_kind: str | None = None) -> Roles:
        """Return the words for a call whose `arguments` hold columns, or their names, by role."""
        words = {role: _word_for(role, value) for role, value in arguments.items()}
        words["treated"] = None if treated is None else str(treated)
        words["event"] = None if event is None else str(event)
        return cls(**words, weight_kind=weight_kind)


def _word_for(role: str, value: object) -> str | None:
    speaks_for_itself = is_name(value) or isinstance(value, float)
    name = value if speaks_for_itself else getattr(value, "name", None)
    if name is not None and name != "":
        return str(name)
    if value is None or role in ("treatment", "outcome"):
        return None
    return "an array"
