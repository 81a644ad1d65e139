"""What every HTML page shares. The templates escape all text, and draw their charts as inline SVG.

A page extends base.html.jinja, which holds the styles, the heading and the warnings, and fills its block `content`
with the macros of parts.html.jinja. The functions here prepare what those macros take.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import jinja2
import numpy as np

from ..._core.formats import format_cell, format_together
from ..._core.inputs.validation import check_between
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate

POPULATIONS = {
    "ate": "everyone in the study",
    "att": "those who were treated",
    "atc": "those who were not treated",
    "ato": "those who could well have been in either arm",
}
#: The chart of balance shows 20 terms, the least balanced first, and the baseline table 1,000.
_CHARTED, _LISTED = 20, 1000
#: A mean over fewer than 5 rows would come close to showing them.
LEAST_ROWS = 5
#: A standardised mean difference above 0.1 counts as unbalanced.
_BALANCED = 0.1
_NOT_KNOWN = "\N{EN DASH}"


@dataclass(frozen=True)
class Axis:
    """Maps values to percentages of a chart's width."""

    low: float
    high: float

    def __call__(self, value: float | None) -> str:
        share = 1 if value is None or math.isnan(value) else (value - self.low) / ((self.high - self.low) or 1)
        return f"{3 + 94 * min(max(share, 0), 1):.1f}%"


@dataclass(frozen=True)
class Line:
    """An estimate in a table: its numbers, and in `text` the same four to one number of places."""

    name: str
    estimate: float
    low: float
    high: float
    p_value: float
    text: dict[str, str]

    @classmethod
    def of(cls, estimate: Estimate, level: float, name: str | None = None) -> Line:
        low, high = estimate.conf_int(level)
        cells = format_together(estimate.estimate, [low, high], [estimate.std_error])
        text = dict(zip(("estimate", "low", "high", "std_error"), cells, strict=True))
        return cls(estimate.label if name is None else name, estimate.estimate, low, high, estimate.p_value, text)


def _axis_of(lines: Sequence[Line]) -> Axis:
    """Return the axis that spans zero and every interval."""
    ends = [0.0, *(end for line in lines for end in (line.low, line.high) if math.isfinite(end))]
    return Axis(min(ends), max(ends))


class Labels:
    """Readable words for columns. A name that has none stands for itself."""

    def __init__(self, labels: Mapping[Any, str] | None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(f"labels must be a dict from column names to readable words, got {type(labels).__name__}")
        self._words = {str(name): str(words) for name, words in (labels or {}).items()}

    def __call__(self, name: Any) -> str:
        """Return the words for a column, or for one of its terms, such as "city = Oslo" or "age is missing"."""
        name = str(name)
        if name in self._words:
            return self._words[name]
        for column in sorted(self._words, key=len, reverse=True):
            if name.startswith(f"{column} = ") or name == f"{column} is missing":
                return self._words[column] + name[len(column) :]
        return name

    def with_name(self, name: Any) -> str:
        """Return the words and the name, by which warnings and code know the column."""
        return str(name) if self(name) == str(name) else f"{self(name)} ({name})"


def balance_of(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return what the macros `balance` and `baseline` take."""

    def worst(row: dict[str, Any]) -> float:
        return max(abs(row["smd_before"] or 0), abs(row["smd_after"] or 0))

    def is_balanced(row: dict[str, Any]) -> bool:
        return abs(row["smd_after"] or 0) <= _BALANCED

    rows = sorted(diagnostics.balance.to_records(), key=lambda row: (is_balanced(row), -worst(row)))
    baseline = [] if diagnostics.baseline is None else diagnostics.baseline.to_records()
    return {
        "charted": rows[:_CHARTED],
        "count": len(rows),
        "unbalanced": sum(not is_balanced(row) for row in rows),
        "axis": Axis(0, max([2 * _BALANCED, *map(worst, rows)])),
        "baseline": baseline[:_LISTED] if diagnostics.effective_size["rows"].min() >= LEAST_ROWS else [],
    }


def overlap_of(diagnostics: Diagnostics) -> dict[str, Any]:
    """Return what the macro `overlap` takes."""
    table = diagnostics.overlap
    shares = {arm: table[arm] / table[arm].sum() for arm in ("control", "treated")}
    tallest = np.max(list(shares.values()))
    heights = zip(shares["control"] / tallest, shares["treated"] / tallest, strict=True)
    return {
        "bars": [row | {"heights": pair} for row, pair in zip(table.to_records(), heights, strict=True)],
        "sizes": diagnostics.effective_size.to_records(),
        "scarce_share": diagnostics.scarce_share,
    }


def _number(value: Any) -> str:
    return _NOT_KNOWN if value is None or not math.isfinite(value) else format_cell(float(value))


def _fixed(value: Any) -> str:
    return _NOT_KNOWN if value is None else f"{round(value, 2) + 0.0:.2f}"


def _p_value(value: float) -> str:
    return _NOT_KNOWN if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("gbm_tailored", "studies/report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": _number,
        "fixed": _fixed,
        "p_value": _p_value,
        "percent": "{:.1%}".format,
        "count": "{:,.0f}".format,
    }
    environment.globals |= {"axis_of": _axis_of, "together": format_together}
    return environment


def render_page(
    template: str, result: Any, level: float, title: str | None, labels: Mapping[Any, str] | None, **content: Any
) -> str:
    """Return the page of a `result`, which has `warnings`, `roles`, `covariates`, `settings` and `versions`.

    Besides `content`, the template gets `result`, `level` as text, `label` (the `Labels`), `roles` as a dict, and the
    readable words for the `treatment` and the `outcome`.
    """
    if title is not None and not isinstance(title, str):
        raise ValueError(f"title must be text, got {type(title).__name__}")
    label = Labels(labels)
    roles = {role: name for role, name in asdict(result.roles).items() if name is not None}
    # Arrays have no names, so their words may be given by role: labels={"outcome": "weight gain"}.
    words = {role: label(roles.get(role, role)) for role in ("treatment", "outcome")}
    words = {role: f"the {role}" if role not in roles and text == role else text for role, text in words.items()}
    shared = {"result": result, "title": title, "label": label, "roles": roles, **words}
    shared["level"] = f"{100 * check_between(level, 0, 1, 'level'):g}%"
    return _environment().get_template(template).render(shared | content)
