"""Decide how a covariate of labels is read: as categories, or as the numbers or dates that its labels spell.

Read as categories, an amount loses its order, and a model cannot adjust for levels with few rows each. So the decision
rests on what the column is like: how many levels it has, whether they read in one format, and whether their order
predicts the treatment or the outcome. docs/studies/tables.md lists the cases.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..types import Label
from ..warnings import DataWarning
from .labels import sorted_levels
from .levels import Levels, Trend
from .spelling import Spellings, is_blank, plain_text
from .text_formats import DateFormat, NumberFormat, TextFormat, date_of, find_format
from .validation import format_values

#: Up to this many levels, such as a year's months, serve as well as categories as they would as numbers.
_FEW_LEVELS = 12
#: So do levels with over this many rows on average, and more rows each than there are levels: the bias of many levels
#: adds up. benchmarks/effects/false_alarms.py measures it.
_AMPLE_ROWS = 100
#: With fewer rows than this on average, levels are of hardly any use as categories.
_SCANT_ROWS = 10
#: Text is an identifier if it has over this many levels, and fewer than two rows for each.
_LEAST_ID_LEVELS = 20
#: A format is found from at most about this many levels.
_SAMPLED_LEVELS = 500
#: Labels in no known format are tried in the order of each of their first few numbers.
_MOST_FIELDS = 4
#: Such an order may jump, as between the months of the alphabet, so it is tested in this many bands.
_FINE_BANDS = 36
#: Beside a column's numbers, these words mean that there is none.
_NO_NUMBER = frozenset({"none", "unknown"})
#: A column with such a name holds codes. They are often given out in an order that predicts, such as by region.
_NAME_OF_CODES = re.compile(r"(?i:(\b|_)u?id(\b|_)|zip|fips|code|postal)|[a-z]I[dD]\b")
_DIGITS = re.compile(r"\d+(?:[.,]\d+)?")


@dataclass(frozen=True)
class ColumnPlan:
    """How a column is read: in a `format`, or else as categories with these sorted `levels`."""

    format: TextFormat | None = None
    levels: list[Label] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)


def plan_categories(title: str, levels: Levels) -> ColumnPlan:
    """Return the plan that reads a column as categories, with one spelling of each."""
    spellings = Spellings.of(levels.rows_by_label())
    kept = [label for label in levels.labels if label not in spellings.preferred]
    return ColumnPlan(levels=sorted_levels(kept), warnings=spellings.warnings(title))


def plan_column(title: str, levels: Levels, rows: int, is_declared: bool) -> ColumnPlan:
    """Return how to read a column of so many `rows`. `is_declared` says that it has a categorical dtype."""
    column = _TextColumn(title, _without_blanks(levels), is_declared)
    written = column.find_format()
    if written is not None and column.is_quantity(written):
        return ColumnPlan(format=written, warnings=[column.conversion_warning(written)])

    plan = plan_categories(title, levels)
    if not is_declared and len(plan.levels) > max(_LEAST_ID_LEVELS, rows / 2):
        remedy = "leave it out, convert it if it holds numbers or dates, or give it a categorical dtype"
        raise id_error(title, str(len(plan.levels)), rows, f"{remedy} if these are categories")
    if column.wastes_an_order(written):
        return replace(plan, warnings=[*plan.warnings, column.order_warning()])
    return plan


def id_error(title: str, distinct: str, rows: int, remedy: str) -> ValueError:
    return ValueError(f"{title} looks like an ID: {distinct} distinct values in {rows} rows; {remedy}")


def means_no_number(label: Label) -> bool:
    """Say if a cell, in a column of numbers or dates, is a way to write that it is missing."""
    return is_blank(label) or str(label).strip().casefold() in _NO_NUMBER


def _without_blanks(levels: Levels) -> Levels:
    """Return the levels that hold something, as text, in an order that does not depend on that of the rows."""
    texts = [str(label) for label in levels.labels]
    filled = [k for k, label in enumerate(levels.labels) if not means_no_number(label)]
    return replace(levels, labels=texts).take(sorted(filled, key=texts.__getitem__))


@dataclass(frozen=True)
class _TextColumn:
    title: str
    levels: Levels
    is_declared: bool

    @property
    def sample(self) -> list[str]:
        step = 1 + len(self.levels) // _SAMPLED_LEVELS
        return self.levels.labels[::step]

    @property
    def has_many_levels(self) -> bool:
        return len(self.levels) > _FEW_LEVELS

    @property
    def is_thin(self) -> bool:
        """Whether a model would adjust for the levels badly, as categories."""
        return self.has_many_levels and self.levels.rows.mean() <= max(_AMPLE_ROWS, len(self.levels))

    @property
    def may_need_order(self) -> bool:
        return self.is_thin and not _NAME_OF_CODES.search(self.title)

    def find_format(self) -> TextFormat | None:
        if self.is_declared and not self.is_thin:
            return None
        return find_format(self.sample)

    def is_quantity(self, written: TextFormat) -> bool:
        """Say if labels that read in a format are amounts or dates, and not names."""
        if self.is_declared and all(text.lstrip("-").isdecimal() for text in self.sample):
            return False  # The one way to insist on categories.
        if isinstance(written, NumberFormat) and written.could_be_names(self.sample):
            numbers_the_rows = self.levels.rows.max() == 1
            return self.may_need_order and not numbers_the_rows and self._trend(written) is Trend.DOMINANT
        if self.is_declared:
            is_unmistakable = isinstance(written, DateFormat) or written.has_unit
            if is_unmistakable and self.levels.rows.mean() < _SCANT_ROWS:
                return True
            return self.may_need_order and self._trend(written) is Trend.DOMINANT
        is_bare_number = isinstance(written, NumberFormat) and not written.has_words
        return is_bare_number or self.has_many_levels

    def _numbers(self, written: TextFormat) -> np.ndarray:
        return np.array([written.read(text) for text in self.levels.labels])

    def _trend(self, written: TextFormat) -> Trend:
        numbers = self._numbers(written)
        read = np.count_nonzero(~np.isnan(numbers))
        return self.levels.take(np.argsort(numbers, kind="stable")[:read]).trend()

    def wastes_an_order(self, written: TextFormat | None) -> bool:
        """Say if the levels, which stay categories, have an order that a model would need."""
        if not self.may_need_order:
            return False
        if written is not None:
            return self._trend(written) is not Trend.NONE
        return any(self.levels.take(order).trend(_FINE_BANDS) is not Trend.NONE for order in self._possible_orders())

    def _possible_orders(self) -> Iterator[list[int]]:
        """Yield orders of labels that are mostly digits in a few patterns, such as "1 h 30 min" or "2020-W07"."""
        texts = [plain_text(text) for text in self.levels.labels]
        patterns = [_DIGITS.sub("#", text) for text in texts]
        with_digits = sum("#" in pattern for pattern in patterns)
        if with_digits < 0.9 * len(texts) or len(set(patterns)) > len(texts) / 3:
            return

        fields = [[float(digits.replace(",", ".")) for digits in _DIGITS.findall(text)] for text in texts]
        positions = range(len(texts))
        yield sorted(positions, key=lambda k: (patterns[k], fields[k]))
        for first in range(min(_MOST_FIELDS, max(map(len, fields)))):
            yield sorted(positions, key=lambda k: (fields[k][first:], fields[k]))

    def conversion_warning(self, written: TextFormat) -> Warning:
        numbers = self._numbers(written)
        unread = [self.levels.labels[k] for k in np.flatnonzero(np.isnan(numbers))]
        highest = int(np.nanargmax(numbers))
        example = f"{self.levels.labels[highest]!r} as {_describe_number(numbers[highest], written)}"
        if isinstance(written, NumberFormat):
            message = f"{self.title} holds numbers stored as text. They are read as numbers: {example}."
            message += self._guesses(written, unread)
        else:
            message = f"{self.title} holds dates stored as text. They are read as numbers of days: {example}."
        if unread:
            message += f" These values do not read so, and are treated as missing: {format_values(unread)}."
        return DataWarning(
            f"{message} Convert the column to numbers to end this warning. If the values are names, give the column "
            "integer codes and a categorical dtype."
        )

    def _guesses(self, written: NumberFormat, unread: list[str]) -> str:
        """Return sentences on the cells whose number is a guess, or an empty string."""
        was_read = sorted(set(self.levels.labels) - set(unread))
        bounds = [text for text in was_read if np.isnan(written.read_exactly(text))]
        bare = [text for text in was_read if written.lacks_unit(text)]
        sentences = ""
        if bounds:
            sentences += f" These bounds are read as their limits: {format_values(bounds)}."
        if bare:
            sentences += f" Check these cells without a unit, which are taken to be in it too: {format_values(bare)}."
        return sentences

    def order_warning(self) -> Warning:
        return DataWarning(
            f"{self.title} is read as {len(self.levels):,} categories in no order, but looks like numbers or dates "
            f"({format_values(self.sample, 3)}): their order predicts the treatment or the outcome. With so few rows "
            "in each category, the models adjust for it only in part. If it holds amounts or dates, convert it to "
            "numbers."
        )


def _describe_number(number: float, written: TextFormat) -> str:
    if isinstance(written, DateFormat) and written.order:
        day = date_of(number)
        return f"{day.day} {day:%B %Y}"
    return f"{number:.10g}"
