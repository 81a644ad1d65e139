"""Find numbers that stand for a missing value, such as -999: a pile of rows, apart from all the others.

Nothing is recoded, since only the user can know. benchmarks/effects/false_alarms.py counts the warnings on real tables.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..types import BoolArray, Label
from ..warnings import DataWarning, warn
from .spelling import is_blank

#: The distinct values that are kept of each end of a column.
_KEPT = 16
#: Surveys use a few codes side by side, such as -1 to -5, or 97, 98 and 99.
_MOST_CODES = 6
#: The digits that people choose for a code: 9, 98, 999.9, 9990, 77, 888, and the limits of integer types.
_CODE_DIGITS = re.compile(r"[789]|9+[5-9]|9{3,}[0-4]|([5-8])\1+|255|3276[78]|65535|214748364[78]")
#: A negative code may also be any one digit, or a power of ten.
_NEGATIVE_CODE_DIGITS = re.compile(r"\d|10+|1{2,}")
#: No positive number below this is taken for a code.
_LEAST_POSITIVE_CODE = 7

#: A pile has at least this many rows.
_LEAST_PILE = 3
#: It is apart if the gap before it is this many times the widest step among the nearest values.
_STEPS_APART = 3
_NEAREST = 6
#: A pile with this many times the rows of each of those values needs only a gap wider than their steps.
_TOWERING = 20
#: A value is remote if the gap is this many times the range of the others. Then it need not be both a pile and have a
#: code's digits: either sign is enough. A range of just a few values says less, and must be exceeded further.
_RANGES_APART = 5
_SHORT_RANGES_APART = 50
#: The smallest code that is long enough to be a sign by itself.
_LONG_CODE = 97
#: -1 beside 0, 1, 2, ... is a code only below a scale of this many values, and with this share of the rows.
_LONG_SCALE = 8
_LEAST_SHARE_AT_MINUS_ONE = 0.01
#: Beside just 0 and 1, it is a code if each of them has this many times its rows. Otherwise it is a sign.
_RARE_BESIDE_BINARY = 3
#: The same for a value that lies near a short list of amounts, such as prices.
_RARE_BESIDE_AMOUNTS = 3


def _has_code_digits(value: float) -> bool:
    text = f"{abs(value):.0f}" if value.is_integer() else f"{abs(value):.7g}"
    if value < 0 and _NEGATIVE_CODE_DIGITS.fullmatch(text):
        return True
    return abs(value) >= _LEAST_POSITIVE_CODE and bool(_CODE_DIGITS.fullmatch(text.replace(".", "")))


def _could_be_code(value: float) -> bool:
    is_large = value.is_integer() and not 0 <= value < _LEAST_POSITIVE_CODE
    return is_large or _has_code_digits(value)


def may_hold_codes(matrix: np.ndarray) -> BoolArray:
    """Return the columns whose lowest or highest value could be a code. Only they need sorting."""
    lowest = np.fmin.reduce(matrix, axis=0).tolist()
    highest = np.fmax.reduce(matrix, axis=0).tolist()
    ends = zip(lowest, highest, strict=True)
    return np.array([_could_be_code(low) or _could_be_code(high) for low, high in ends], dtype=bool)


@dataclass(frozen=True)
class Codes:
    """The `values` that look like codes, the `rows` that have them, and the range of the column's other values."""

    values: list[float]
    rows: int
    low: float
    high: float

    def describe(self, name: str) -> str:
        codes = " or ".join(f"{value:.10g}" for value in self.values)
        rows = "1 row" if self.rows == 1 else f"{self.rows:,} rows"
        return f"{name} has {rows} at {codes}, while the others lie from {self.low:.6g} to {self.high:.6g}"


@dataclass(frozen=True, eq=False)
class Extremes:
    """A column's lowest and highest distinct `values`, with the `counts` of their rows. It adds up over blocks."""

    values: np.ndarray
    counts: np.ndarray
    rows: int

    @classmethod
    def of(cls, column: np.ndarray) -> Extremes:
        """Summarise a vector of numbers, in which NaN is left out."""
        values, counts = np.unique(column[column == column], return_counts=True)
        return cls._of_distinct(values, counts, int(counts.sum()))

    @classmethod
    def _of_distinct(cls, values: np.ndarray, counts: np.ndarray, rows: int) -> Extremes:
        if len(values) > 2 * _KEPT:
            ends = np.r_[:_KEPT, -_KEPT:0]
            return cls(values[ends].astype(float), counts[ends], rows)
        return cls(values.astype(float), counts, rows)

    def __add__(self, other: Extremes) -> Extremes:
        values, position = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(position, np.r_[self.counts, other.counts]).astype(int)
        return self._of_distinct(values, counts, self.rows + other.rows)

    def codes(self) -> Codes | None:
        """Return the values at either end that look like codes, or None."""
        if len(self.values) < 3:
            return None
        low_end = _End(self.values, self.counts, self.rows)
        high_end = _End(self.values[::-1], self.counts[::-1], self.rows)
        first = low_end.count_codes(high_end.count_long_codes())
        stop = len(self.values) - high_end.count_codes(first)

        is_code = np.ones(len(self.values), dtype=bool)
        is_code[first:stop] = False
        if not is_code.any():
            return None
        rows = int(self.counts[is_code].sum())
        return Codes(self.values[is_code].tolist(), rows, self.values[first], self.values[stop - 1])

    def labels_that_are_codes(self) -> list[Label]:
        """Return the codes in a column of labels. There a remote number is no sign, unless it has a code's digits."""
        codes = self.codes()
        if codes is None or codes.rows < _LEAST_PILE:
            return []
        return [int(value) for value in codes.values if value.is_integer() and _has_code_digits(value)]


@dataclass(frozen=True, eq=False)
class _End:
    """A column's distinct values from one end inwards."""

    values: np.ndarray
    counts: np.ndarray
    rows: int

    def count_long_codes(self) -> int:
        """Return the number of outer values that are long codes. They must not widen the range of the others."""
        count = 0
        for value in self.values[: min(_MOST_CODES, len(self.values) - 3)].tolist():
            if abs(value) < _LONG_CODE or not _has_code_digits(value):
                break
            count += 1
        return count

    def count_codes(self, at_other_end: int) -> int:
        """Return the number of values at this end that are codes, leaving out so many values `at_other_end`."""
        values = self.values[: len(self.values) - at_other_end]
        found = 0
        for count in range(1, min(_MOST_CODES, len(values) - 2) + 1):
            outer = _Split(values[:count], self.counts[:count], values[count:], self.counts[count:], self.rows)
            if not _has_code_digits(outer.innermost):
                return 1 if count == 1 and outer.is_odd_pile() else found
            if outer.are_codes():
                found = count
        return found


@dataclass(frozen=True, eq=False)
class _Split:
    """A column's `outer` values and the `others`, from one end inwards, each with the counts of their rows."""

    outer: np.ndarray
    outer_counts: np.ndarray
    others: np.ndarray
    other_counts: np.ndarray
    rows: int

    @property
    def innermost(self) -> float:
        return float(self.outer[-1])

    @property
    def gap(self) -> float:
        return abs(self.others[0] - self.innermost)

    @property
    def steps(self) -> np.ndarray:
        """The gaps between the nearest of the others."""
        return np.abs(np.diff(self.others[:_NEAREST]))

    @property
    def is_remote(self) -> bool:
        ranges = _RANGES_APART if len(self.others) >= _NEAREST else _SHORT_RANGES_APART
        return bool(self.gap > ranges * np.ptp(self.others))

    @property
    def holds_all_negatives(self) -> bool:
        return bool(self.innermost < 0 <= self.others[0])

    def are_codes(self) -> bool:
        """Say if outer values that have a code's digits are far enough from the others."""
        pile = self.outer_counts.sum()
        if pile < _LEAST_PILE:
            return abs(self.innermost) >= _LONG_CODE and (self.is_remote or self.holds_all_negatives)
        if self._is_one_of_a_few_amounts():
            return False
        if self.gap >= _STEPS_APART * self.steps.max():
            return True
        towers = pile >= _TOWERING * self.other_counts[:_NEAREST].max()
        if towers and self.gap > self.steps.max():
            return True
        return self.holds_all_negatives and self._lies_off_the_scale()

    def is_odd_pile(self) -> bool:
        """Say if one outer value without a code's digits is a code all the same."""
        pile = self.outer_counts.sum()
        if pile < _LEAST_PILE or not _could_be_code(self.innermost):
            return False
        is_far_below_zero = self.holds_all_negatives and self.gap >= _STEPS_APART * self.steps.max()
        return self.is_remote or (is_far_below_zero and len(self.others) >= _LONG_SCALE)

    def _is_one_of_a_few_amounts(self) -> bool:
        """Say if the outer values belong to a short list such as the prices 9, 19, 29 and 99, whose steps say little.

        They must not be much rarer than the others, which must not be numbered answers such as 1, 2 and 3.
        """
        is_short_list = len(self.others) < _NEAREST and self.steps.min() > 1 and not self.holds_all_negatives
        is_common = _RARE_BESIDE_AMOUNTS * self.outer_counts.min() >= self.other_counts.min()
        return bool(is_short_list and is_common and self.gap <= _RANGES_APART * np.ptp(self.others))

    def _lies_off_the_scale(self) -> bool:
        """Say if the only negative values are not the lower part of a scale, as they are in -2, -1, 1, 2."""
        pile = self.outer_counts.sum()
        if pile < _LEAST_PILE * len(self.outer):
            return False
        is_minus_one = self.outer.tolist() == [-1]
        if is_minus_one and self.others.tolist() == [0, 1]:
            return bool(_RARE_BESIDE_BINARY * pile <= self.other_counts[:2].min())
        if -self.outer[0] == self.others[-1]:
            return False
        if self.gap != self.steps.min():
            return True
        is_common = pile >= _LEAST_SHARE_AT_MINUS_ONE * self.rows
        return bool(is_minus_one and is_common and len(self.others) >= _LONG_SCALE)


def missing_labels(rows: Mapping[Any, float]) -> list[Label]:
    """Return the labels that look like missing values, given the number of `rows` that has each label."""
    blanks = sorted((label for label in rows if is_blank(label)), key=repr)
    numeric = sorted((float(label), count) for label, count in rows.items() if isinstance(label, numbers.Real))
    if not numeric:
        return blanks
    values, counts = np.array(numeric).T
    return blanks + Extremes(values, counts, int(counts.sum())).labels_that_are_codes()


def code_warnings(columns: Mapping[str, Extremes], remedy: str) -> list[Warning]:
    """Return one warning for all the `columns`, by name, that seem to hold codes."""
    findings = []
    for name, extremes in columns.items():
        codes = extremes.codes()
        if codes is not None:
            findings.append(codes.describe(name))
    if not findings:
        return []
    if len(findings) > 4:
        findings[4:] = [f"and {len(findings) - 4} more columns"]
    message = (
        f"Possible codes for missing values: {'; '.join(findings)}. They are read as real numbers. "
        f"If they stand for missing values, {remedy}."
    )
    return [DataWarning(message)]


def warn_of_codes(values: np.ndarray, name: str) -> None:
    """Warn if a whole column of numbers, in a call that takes no missing values, seems to hold codes."""
    if may_hold_codes(values[:, None]).any():
        warn(code_warnings({name: Extremes.of(values)}, "drop those rows"))
