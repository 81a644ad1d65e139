"""What a page shows of the covariates: the baseline table of a paper, the balance and the overlap.

A page holds no row of the data. So it shows no mean of under 5 rows, and no level that under 5 rows have,
such as a name.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from ..._core.inputs.text_formats import DateFormat, date_of
from ..._core.inputs.validation import ARM_NAMES
from ..._core.table import Table
from ..._core.types import FloatArray, Label
from ...weighting.diagnostics import Diagnostics
from .axes import axis_around
from .labels import Labels
from .rounding import NOT_KNOWN, Rounding, count, percent
from .tables import Column, Mark, PageTable, RowChart
from .wording import Wording, known

if TYPE_CHECKING:
    from .wording import AnyResult

#: Fewer rows than this are too close to being shown one by one. It is the usual least cell of official statistics.
LEAST_ROWS = 5
#: The usual bound on a standardised mean difference that counts as balanced.
BALANCED = 0.1
#: The most lines of the baseline table.
MOST_LISTED = 1000
#: The most arms that fit side by side on A4.
_MOST_ARMS = 5
#: The chart of balance must fit a phone.
_MOST_STEPS = 3
#: The significant digits of a standard deviation.
_DEVIATION_DIGITS = 3
#: Smaller means have no separator of thousands, since they may be years.
_SEPARATED = 10_000
_TWO_PLACES = Rounding(2)
_WEIGHTINGS = ("Before weighting", "After weighting")


@dataclass(frozen=True)
class _Term:
    """One term of `Result.baseline`. `means` and `deviations` have the shape (2, arms): before weighting, and after."""

    covariate: str
    kind: str
    level: Label
    #: Each arm's rows to which the term applies, and its rows that have a value.
    rows: FloatArray
    present: FloatArray
    means: FloatArray
    deviations: FloatArray

    @property
    def name(self) -> str:
        """The term's name in the diagnostics."""
        if self.kind == "level":
            return f"{self.covariate} = {self.level}"
        return f"{self.covariate} is missing" if self.kind == "missing" else self.covariate

    @property
    def is_rare_level(self) -> bool:
        return self.kind == "level" and self.rows.sum() < LEAST_ROWS


def _terms(baseline: Table, arms: int) -> Iterator[_Term]:
    for start in range(0, len(baseline), arms):
        lines = slice(start, start + arms)
        yield _Term(
            covariate=str(baseline["covariate"][start]),
            kind=str(baseline["kind"][start]),
            level=baseline["level"][start],
            rows=baseline["n"][lines],
            present=baseline["n_present"][lines],
            means=np.array([baseline["mean"][lines], baseline["weighted_mean"][lines]]),
            deviations=np.array([baseline["sd"][lines], baseline["weighted_sd"][lines]]),
        )


def _terms_of_diagnostics(diagnostics: Diagnostics) -> Iterator[_Term]:
    """Yield the terms that a pickle without rows still knows. All count as numbers."""
    table = diagnostics.baseline
    if table is None:
        return
    rows = diagnostics.effective_size["rows"]
    for line, name in enumerate(table["covariate"]):
        figures = {}
        for figure in ("mean", "sd"):
            columns = [f"{figure}_{prefix}{arm}" for prefix in ("", "weighted_") for arm in ARM_NAMES]
            figures[figure] = np.reshape([table[column][line] for column in columns], (2, 2))
        yield _Term(str(name), "number", None, rows, rows, figures["mean"], figures["sd"])


@dataclass(frozen=True)
class _Row:
    """A line of the baseline table. `cells` has a list for each weighting, with a cell for each arm."""

    name: str
    cells: list[list[str]]
    #: The term whose standardised difference belongs here, and its sign.
    term: str | None = None
    sign: int = 1
    style: str = ""


def _number_cells(term: _Term, is_date: bool) -> list[list[str]]:
    """Return "mean (SD)" for each weighting and arm."""
    written = Rounding.of(term.means.ravel(), term.deviations.ravel(), digits=_DEVIATION_DIGITS)
    if not (np.abs(term.means) >= _SEPARATED).any():
        written = replace(written, separator="")

    def cell(mean: float, deviation: float, rows: float) -> str:
        if rows < LEAST_ROWS or math.isnan(mean):
            return NOT_KNOWN
        if is_date:
            return f"{date_of(mean).date()} ({written(deviation)} days)"
        return f"{written(mean)} ({written(deviation)})"

    return [list(map(cell, *figures, term.rows)) for figures in zip(term.means, term.deviations, strict=True)]


def _share_cells(term: _Term) -> list[list[str]]:
    """Return "n (%)" for each weighting and arm. After weighting, an arm's weights add up to its rows."""

    def cell(rows: float, share: float) -> str:
        return NOT_KNOWN if math.isnan(share) else f"{count(rows)} ({percent(share)})"

    before, after = term.means
    return [list(map(cell, term.rows, before)), list(map(cell, after * term.present, after))]


def _flag_rows(term: _Term, labels: Labels) -> list[_Row]:
    """Return the line of a column of 0 and 1 or, if its values have words, a line for each."""
    name = labels.column(term.covariate)
    words = [labels.for_level(term.covariate, value) for value in (0, 1)]
    if not any(words):
        return [_Row(name, _share_cells(term), term.name)]
    zeros = replace(term, rows=term.present - term.rows, means=1 - term.means)
    return [
        _heading(name, term),
        _Row(words[0] or "0", _share_cells(zeros), term.name, sign=-1, style="part"),
        _Row(words[1] or "1", _share_cells(term), term.name, style="part"),
    ]


def _heading(name: str, term: _Term) -> _Row:
    return _Row(name, np.full(term.means.shape, "").tolist(), style="heading")


def _level_rows(terms: Sequence[_Term], labels: Labels) -> list[_Row]:
    """Return the lines of a category, with its rare levels in one."""
    first = terms[0]
    rows = [_heading(labels.column(first.covariate), first)]
    rare = []
    for position in labels.order(first.covariate, [term.level for term in terms]):
        term = terms[position]
        name = labels.level(term.covariate, term.level)
        if term.is_rare_level:
            rare.append(term)
        else:
            rows.append(_Row(name, _share_cells(term), term.name, style="part"))
    if rare:
        sizes = np.sum([term.rows for term in rare], axis=0)
        shares = np.sum([term.means for term in rare], axis=0)
        name = f"{len(rare):,} rare levels" if len(rare) > 1 else "1 rare level"
        rows.append(_Row(name, _share_cells(replace(first, rows=sizes, means=shares)), style="part"))
    return rows


def _covariate_rows(terms: Sequence[_Term], labels: Labels, is_date: bool) -> list[_Row]:
    """Return the lines of one covariate, and last that of its missing values."""
    first = terms[0]
    if first.kind == "number":
        rows = [_Row(labels.term(first.covariate), _number_cells(first, is_date), first.name)]
    elif first.kind == "flag":
        rows = _flag_rows(first, labels)
    elif first.kind == "level":
        rows = _level_rows([term for term in terms if term.kind == "level"], labels)
    else:
        rows = [_heading(labels.column(first.covariate), first)]
    last = terms[-1]
    if last.kind == "missing":
        rows.append(_Row("Missing", _share_cells(last), last.name, style="part"))
    return rows


def _date_columns(result: AnyResult) -> set[str]:
    if result._follow_ups is None:
        return set()
    schema = result._follow_ups.schema
    dates = [position for position, written in schema.formats if isinstance(written, DateFormat) and written.order]
    return {schema.label(position) for position in dates}


def _differences(rows: Sequence[_Row], balance: Table, column: str, group: str) -> Column:
    by_term = dict(zip(balance["covariate"], balance[column], strict=True))
    cells = [_TWO_PLACES(row.sign * by_term[row.term]) if row.term in by_term else "" for row in rows]
    return Column("Std. diff.", cells, group=group, is_optional=True)


@dataclass(frozen=True)
class Baseline:
    """The baseline table, in as many `tables` as its arms need."""

    tables: list[PageTable] = field(default_factory=list)
    #: The lines past the first 1,000.
    left_out: int = 0
    #: The names in the diagnostics of the levels that are too rare to be shown.
    rare_levels: frozenset[str] = frozenset()


def _side_by_side(
    rows: Sequence[_Row], arms: Sequence[str], sizes: FloatArray, balance: Table | None
) -> list[PageTable]:
    """Lay out the lines. Two arms fit one table, and more get their own for each weighting."""
    panels = []
    for weighting, group in enumerate(_WEIGHTINGS):
        columns = []
        for arm, name in enumerate(arms):
            cells = [row.cells[weighting][arm] for row in rows]
            columns.append(Column(name, cells, f"n\N{NO-BREAK SPACE}= {count(sizes[arm])}", group))
        if balance is not None:
            columns.append(_differences(rows, balance, ("smd_before", "smd_after")[weighting], group))
        panels += [columns[start : start + _MOST_ARMS] for start in range(0, len(columns), _MOST_ARMS)]
    if len(arms) == 2:
        panels = [panels[0] + panels[1]]
    names = [row.name for row in rows]
    styles = {position: row.style for position, row in enumerate(rows) if row.style}
    return [PageTable("Covariate", names, columns, styles=styles) for columns in panels]


def baseline_of(result: AnyResult, words: Wording, diagnostics: Diagnostics | None) -> Baseline:
    """Return the baseline table. Given two arms' `diagnostics`, it has their standardised differences."""
    table = known(result, "baseline")
    if table is not None:
        terms = list(_terms(table, len(words.arms)))
    else:
        terms = [] if diagnostics is None else list(_terms_of_diagnostics(diagnostics))
    if not terms:
        return Baseline()

    dates = _date_columns(result)
    rows = []
    for covariate, own_terms in groupby(terms, key=lambda term: term.covariate):
        rows += _covariate_rows(list(own_terms), words.labels, covariate in dates)
    rare_levels = frozenset(term.name for term in terms if term.is_rare_level)
    sizes = np.max([term.present for term in terms], axis=0)
    if sizes.min() < LEAST_ROWS:
        return Baseline(rare_levels=rare_levels)

    arms = [arm.name for arm in words.arms]
    balance = None if diagnostics is None else diagnostics.balance
    tables = _side_by_side(rows[:MOST_LISTED], arms, sizes, balance)
    return Baseline(tables, max(len(rows) - MOST_LISTED, 0), rare_levels)


@dataclass(frozen=True)
class Balance:
    """A `table` of the least balanced terms, the count of all `terms`, and of those that stay `unbalanced`."""

    table: PageTable
    terms: int
    unbalanced: int


def _balance_columns(balance: Table, shown: Sequence[int]) -> list[Column]:
    groups: Mapping[str, str] = {
        "smd": "Standardised difference",
        "variance_ratio": "Variance ratio",
        "ks": "Kolmogorov\N{EN DASH}Smirnov",
    }
    columns = []
    for measure, group in groups.items():
        for moment in ("before", "after"):
            name = f"{measure}_{moment}"
            if name in balance.columns:  # The first release had only the standardised differences.
                cells = [_TWO_PLACES(value) for value in balance[name][shown]]
                columns.append(Column(moment, cells, group=group, is_optional=measure != "smd"))
    return columns


def balance_of(diagnostics: Diagnostics, labels: Labels, baseline: Baseline, most: int) -> Balance:
    """Return the `most` terms that differ most, and first those that weighting leaves unbalanced."""
    balance = diagnostics.balance
    names = [str(name) for name in balance["covariate"]]
    before = np.abs(balance["smd_before"].astype(float))
    after = np.abs(balance["smd_after"].astype(float))
    is_unbalanced = after > BALANCED
    largest = np.nan_to_num(np.fmax(before, after))
    order = np.lexsort([-largest, ~is_unbalanced]).tolist()
    shown = [term for term in order if names[term] not in baseline.rare_levels][:most]

    axis = axis_around([2 * BALANCED, *before[shown], *after[shown]], _MOST_STEPS)
    marks = [Mark(before[term], after[term], point=after[term], ring=before[term]) for term in shown]
    chart = RowChart(axis, marks, BALANCED, "○\N{NO-BREAK SPACE}before ●\N{NO-BREAK SPACE}after", is_optional=False)
    table = PageTable("Term", [labels.term(names[term]) for term in shown], _balance_columns(balance, shown), chart)
    return Balance(table, len(balance), int(is_unbalanced.sum()))


def sizes_table(names: Sequence[str], sizes: Sequence[Mapping[str, float]]) -> PageTable:
    """Return a table of each arm's rows and weights, given its line in the diagnostics' `effective_size`."""
    columns = [
        Column("Rows", [count(size["rows"]) for size in sizes]),
        Column("Effective size", [count(size["effective_size"]) for size in sizes]),
        Column("Largest weight's share", [percent(size["largest_share"]) for size in sizes]),
    ]
    return PageTable("Arm", list(names), columns)
