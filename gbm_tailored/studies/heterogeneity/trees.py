"""A small decision tree that says whom to treat, in a form that reads as conditions on the covariates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.formats import format_labels
from ..._core.inputs.covariates import Covariates, to_dense
from ..._core.types import BoolArray, FloatArray, Label
from .new_rows import Columns

#: Past 5 categories, the others are listed if they are fewer.
_MOST_LISTED = 5


def column_values(data: Covariates, position: int) -> FloatArray:
    """Return one encoded column, in float64."""
    column = data.values[:, position : position + 1]
    return to_dense(column)[:, 0].astype(float)


#: Takes a column's name and one of its values. Returns the words for that value, or None if it has none.
#: Of a column of numbers it is asked only for 0 and 1, and must have no words unless those are all that it holds.
LevelWords = Callable[[str, Label], "str | None"]


@dataclass(frozen=True)
class Vocabulary:
    """The words in which conditions are written."""

    column: Callable[[str], str] = str
    level: LevelWords | None = None

    def for_level(self, column: str, value: Label) -> str | None:
        return None if self.level is None else self.level(column, value)


_OWN_NAMES = Vocabulary()


@dataclass(frozen=True)
class Condition:
    """What one column must satisfy: a code among `levels` or, without those, ``low < value <= high``."""

    column: int
    or_missing: bool
    low: float = -math.inf
    high: float = math.inf
    levels: frozenset[int] | None = None

    def holds(self, data: Covariates) -> BoolArray:
        """Return True for each row that satisfies the condition."""
        values = column_values(data, self.column)
        is_missing_and_allowed = np.isnan(values) & self.or_missing
        if self.levels is not None:
            return np.isin(values, list(self.levels)) | is_missing_and_allowed
        is_in_range = (self.low < values) & (values <= self.high)
        return is_in_range | is_missing_and_allowed

    def __and__(self, other: Condition) -> Condition:
        """Return the condition that both of two conditions on one column hold."""
        levels = None
        if self.levels is not None and other.levels is not None:
            levels = self.levels & other.levels
        return Condition(
            self.column,
            or_missing=self.or_missing and other.or_missing,
            low=max(self.low, other.low),
            high=min(self.high, other.high),
            levels=levels,
        )

    def _describe_levels(self, name: str, levels: frozenset[int], columns: Columns, words: Vocabulary) -> str:
        column = columns.labels[self.column]
        known = [words.for_level(column, level) or str(level) for level in columns.schema.categories[self.column]]
        included = [known[code] for code in sorted(levels)]
        excluded = [label for code, label in enumerate(known) if code not in levels]
        if not included:
            return ""
        if len(included) <= max(_MOST_LISTED, len(excluded)):
            return f"{name} is {' or '.join(included)}"
        if excluded:
            return f"{name} is none of {', '.join(excluded)}"
        return f"{name} is not missing"

    def _describe_end(self, end: float, columns: Columns) -> str:
        """Return one end of the range as a number without an exponent, or as a date in a column of dates."""
        if math.isfinite(end):
            (label,) = columns.schema.as_labels(self.column, np.array([end]))
            if not isinstance(label, (int, float)):
                return format_labels([label])[0]
        return np.format_float_positional(end, trim="-")

    def _describe_range(self, name: str, columns: Columns, words: Vocabulary) -> str:
        has_low = self.low > -math.inf
        has_high = self.high < math.inf
        if self.low >= self.high:
            return ""
        if not has_low and not has_high:
            return f"{name} is not missing"
        if flag := words.for_level(columns.labels[self.column], int(self.high >= 1)):
            return f"{name} is {flag}"
        names = columns.schema.names
        if names is not None and names[self.column] in columns.booleans:
            return f"{name} is {self.high >= 1}"
        low = self._describe_end(self.low, columns)
        high = self._describe_end(self.high, columns)
        if has_low and has_high:
            return f"{low} < {name} <= {high}"
        return f"{name} > {low}" if has_low else f"{name} <= {high}"

    def describe(self, columns: Columns, words: Vocabulary) -> str:
        """Return the condition in words. Missing values are mentioned only for a column that had them in the study."""
        name = words.column(columns.labels[self.column])
        if self.levels is None:
            on_present_values = self._describe_range(name, columns, words)
        else:
            on_present_values = self._describe_levels(name, self.levels, columns, words)
        if not on_present_values:
            return f"{name} is missing"
        if self.or_missing and self.column in columns.schema.incomplete:
            return f"{on_present_values} or missing"
        return on_present_values


#: The conditions on the way to one leaf, all of which must hold.
Path = tuple[Condition, ...]


def with_condition(first: Condition, path: Path) -> Path:
    """Return the path that starts with a further condition. Two on one column become one."""
    others = []
    for condition in path:
        if condition.column == first.column:
            first &= condition
        else:
            others.append(condition)
    return (first, *others)


def _describe_path(path: Path, columns: Columns, words: Vocabulary) -> str:
    texts = [condition.describe(columns, words) for condition in path]
    if len(texts) > 1:
        texts = [f"({text})" if " or " in text else text for text in texts]
    return " and ".join(texts)


@dataclass(frozen=True)
class TreatedLeaves:
    """The leaves of a tree in which rows are treated. One path without a condition treats everyone."""

    paths: tuple[Path, ...]

    def __call__(self, data: Covariates) -> BoolArray:
        """Return True for each row to treat."""
        treat = np.zeros(data.shape[0], dtype=bool)
        for path in self.paths:
            reached = np.ones_like(treat)
            for condition in path:
                reached &= condition.holds(data)
            treat |= reached
        return treat

    def describe(self, columns: Columns, words: Vocabulary = _OWN_NAMES) -> list[str]:
        """Return a line for each leaf."""
        return [_describe_path(path, columns, words) for path in self.paths]
