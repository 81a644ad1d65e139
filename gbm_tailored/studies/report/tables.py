"""The tables of a page, as text that is ready to be shown. One macro draws them all."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ..._core.table import Table
from ...weighting.estimators.intervals import Estimate
from .axes import Axis, axis_around
from .rounding import NOT_KNOWN, Rounding, Scale, confidence, p_value

# These widths, in letters, were measured in Chromium with DejaVu Sans, which is wider than most systems' fonts.
_PHONE_LETTERS = 43
_PAPER_LETTERS = 88
_CHART_LETTERS = 22
_AXIS_LETTERS = 18
#: A longer word may be broken anywhere.
_LONGEST_WORD = 14


def longest_word(texts: Iterable[str]) -> int:
    """Return the number of letters in the longest word of any of the `texts`."""
    return max((len(word) for text in texts for word in text.split(" ")), default=0)


def has_long_word(text: str) -> bool:
    """Say whether a word of `text` would widen its column too much, were it not broken."""
    return longest_word([text]) > _LONGEST_WORD


@dataclass(frozen=True)
class Column:
    """A column's `heading`, with its `unit` beneath, and its `cells`."""

    heading: str
    cells: list[str]
    unit: str = ""
    #: The heading above this column and those of its neighbours that have the same.
    group: str = ""
    #: Whether a phone leaves the column out.
    is_optional: bool = False


@dataclass(frozen=True)
class Mark:
    """What a chart draws in one row: a line from `start` to `end`, a dot at `point`, and a ring at `ring`."""

    start: float
    end: float
    point: float = math.nan
    ring: float = math.nan


@dataclass(frozen=True)
class RowChart:
    """A column of `marks` on one `axis`, with a dotted line at `guide`."""

    axis: Axis
    marks: list[Mark]
    guide: float = 0.0
    heading: str = ""
    is_optional: bool = True


@dataclass(frozen=True)
class PageTable:
    """The rows' `names` under a `heading`, then any `chart`, then the `columns`."""

    heading: str
    names: list[str]
    columns: list[Column]
    chart: RowChart | None = None
    #: The style of each row that has one, by position: "lead", "heading", or "part" of the row above.
    styles: dict[int, str] = field(default_factory=dict)

    def shown(self, on_phone: bool) -> list[Column]:
        """Return the columns that a phone shows, or else all."""
        return [column for column in self.columns if not (on_phone and column.is_optional)]

    def groups(self, on_phone: bool) -> list[tuple[str, int]]:
        """Return the headings above the columns' own, each with the number of columns that it spans."""
        headings = [column.group for column in self.shown(on_phone)]
        return [(heading, len(list(columns))) for heading, columns in groupby(headings)] if any(headings) else []

    def _least_width(self, on_phone: bool) -> int:
        """Return about how many letters wide the table is, with each line broken wherever it may be."""
        width = min(longest_word([self.heading, *self.names]), _LONGEST_WORD)
        for column in self.shown(on_phone):
            heading = min(longest_word([column.heading, column.unit]), _LONGEST_WORD)
            cells = longest_word(column.cells) if on_phone else max(map(len, column.cells), default=0)
            width += max(heading, cells) + 1
        return width

    @property
    def is_stacked(self) -> bool:
        """Whether a phone has to put each row's name above its cells."""
        shows_chart = self.chart is not None and not self.chart.is_optional
        return self._least_width(on_phone=True) > _PHONE_LETTERS and not shows_chart

    @property
    def is_tight(self) -> bool:
        """Whether a screen or a sheet of paper needs smaller type for it."""
        chart = 0 if self.chart is None else _CHART_LETTERS
        return self._least_width(on_phone=False) + chart > _PAPER_LETTERS


@dataclass(frozen=True)
class Line:
    """An estimate with its name and its limits."""

    name: str
    estimate: float
    std_error: float
    low: float
    high: float
    p_value: float = math.nan

    @classmethod
    def of(cls, estimate: Estimate, level: float, name: str | None = None) -> Line:
        low, high = estimate.conf_int(level)
        name = estimate.label if name is None else name
        return cls(name, estimate.estimate, estimate.std_error, low, high, estimate.p_value)


def lines_of(table: Table, names: Iterable[str], curve: str | None = None) -> list[Line]:
    """Return the rows of a table of estimates, or those of one `curve` in a table of risks."""
    if curve is None:
        columns = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
    else:
        columns = [curve, f"{curve}_std_error", f"{curve}_low", f"{curve}_high"]
    values = [table[column].tolist() for column in columns if column in table.columns]
    return [Line(name, *figures) for name, *figures in zip(names, *values, strict=True)]


def rounding_of(lines: Sequence[Line], scale: Scale, means: Sequence[Line] = ()) -> Rounding:
    """Return the one rounding of a table of `lines`, and of the `means` that go with it."""
    return scale.rounding([line.estimate for line in (*lines, *means)], [line.std_error for line in lines])


def span(low: str, high: str) -> str:
    """Return an interval, given its limits as text."""
    return NOT_KNOWN if NOT_KNOWN in (low, high) else f"{low} to {high}"


def _forest(lines: Sequence[Line], scale: Scale) -> RowChart:
    values = [value for line in lines for value in (line.low, line.estimate, line.high)]
    marks = [Mark(line.low, line.high, line.estimate) for line in lines]
    for most_steps in (4, 3, 2):  # Long numbers leave room for fewer ticks.
        axis = axis_around(values, most_steps, scale.factor)
        if (len(axis.ticks) - 1) * (longest_word(tick.text for tick in axis.ticks) + 1) <= _AXIS_LETTERS:
            break
    return RowChart(axis, marks)


def effects_table(
    heading: str,
    lines: Sequence[Line],
    scale: Scale,
    level: float,
    *,
    rounding: Rounding | None = None,
    details: Sequence[Column] = (),
    quantity: str = "Difference",
    is_charted: bool = True,
    has_lead: bool = False,
) -> PageTable:
    """Return a table of differences, with their intervals and any p-values.

    The columns of `details` come before the estimates, and then the standard errors give way to them.
    """
    written = rounding or rounding_of(lines, scale)
    columns = [
        *details,
        Column(quantity, [written(line.estimate) for line in lines], scale.unit_of_change),
        Column(f"{confidence(level)} interval", [span(written(line.low), written(line.high)) for line in lines]),
    ]
    if not details:
        columns.append(Column("Standard error", [written(line.std_error) for line in lines], is_optional=True))
    if not all(math.isnan(line.p_value) for line in lines):
        columns.append(Column("p", [p_value(line.p_value) for line in lines]))
    return PageTable(
        heading=heading,
        names=[line.name for line in lines],
        columns=columns,
        chart=_forest(lines, scale) if is_charted else None,
        styles={0: "lead"} if has_lead else {},
    )


def means_column(heading: str, values: Iterable[float], scale: Scale, rounding: Rounding) -> Column:
    """Return a column of one arm's means or risks."""
    cells = [scale.cell(rounding(value)) for value in values]
    return Column(heading, cells, scale.unit)


def means_table(
    lines: Sequence[Line], scale: Scale, level: float, rounding: Rounding, details: Sequence[Column] = ()
) -> PageTable:
    """Return a table of each arm's mean or risk, with its interval."""

    def written(value: float) -> str:
        return scale.cell(rounding(value))

    columns = [
        *details,
        Column("Risk" if scale.is_risk else "Mean", [written(line.estimate) for line in lines], scale.unit),
        Column(f"{confidence(level)} interval", [span(written(line.low), written(line.high)) for line in lines]),
    ]
    return PageTable("Had all been in", [line.name for line in lines], columns)


def ratios_table(ratios: Sequence[Estimate], level: float, heading: str) -> PageTable | None:
    """Return a table of ratios, or None if there are none."""
    if not ratios:
        return None
    lines = [Line.of(ratio, level) for ratio in ratios]
    return effects_table(heading, lines, Scale(), level, quantity="Ratio", is_charted=False)
