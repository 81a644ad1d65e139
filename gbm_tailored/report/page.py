"""The HTML page of a study. The template escapes all text, and draws its charts as inline SVG."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import jinja2
import numpy as np

from ..estimators.intervals import Estimate, estimate_table
from ..support.table import format_cell
from . import summary

_POPULATIONS = {
    "ate": "everyone in the study",
    "att": "those who were treated",
    "atc": "those who were not treated",
    "ato": "those who could well have been in either arm",
}
#: The chart and its table show so many covariates, the least balanced first.
_CHARTED = 20
_LISTED = 1000
_CONFOUNDER_SHARES = (0.01, 0.03, 0.1)
#: A mean over fewer rows would come close to showing them.
_LEAST_ROWS = 5


def _number(value: Any) -> str:
    return "\N{EN DASH}" if value is None or not math.isfinite(value) else format_cell(float(value))


def _fixed(value: Any) -> str:
    return "\N{EN DASH}" if value is None else f"{round(value, 2) + 0.0:.2f}"


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


@dataclass(frozen=True)
class _Axis:
    """Maps values to percentages of a chart's width."""

    low: float
    high: float

    def __call__(self, value: float | None) -> str:
        share = 1 if value is None else (value - self.low) / ((self.high - self.low) or 1)
        return f"{3 + 94 * min(max(share, 0), 1):.1f}%"


def _estimate_rows(estimates: list[Estimate], level: float) -> list[dict[str, Any]]:
    rows = estimate_table(estimates, level).to_records()
    return [row | {"p_value": estimate.p_value} for row, estimate in zip(rows, estimates, strict=True)]


def _ratios(result: Any) -> list[Estimate]:
    """Return the ratios of an outcome between 0 and 1, where they exist."""
    with suppress(ValueError):
        return [result.ratio("odds"), result.ratio("risk")][::-1]
    return []


def _balance(result: Any) -> dict[str, Any]:
    def worst(row: dict[str, Any]) -> float:
        return max(abs(row["smd_before"] or 0), abs(row["smd_after"] or 0))

    rows = sorted(
        result.diagnostics.balance.to_records(), key=lambda row: (-(abs(row["smd_after"] or 0) > 0.1), -worst(row))
    )
    baseline = [] if result.diagnostics.baseline is None else result.diagnostics.baseline.to_records()
    return {
        "charted": rows[:_CHARTED],
        "count": len(rows),
        "unbalanced": sum(abs(row["smd_after"] or 0) > 0.1 for row in rows),
        "axis": _Axis(0, max(0.2, *map(worst, rows))),
        "baseline": baseline[:_LISTED] if min(result.n_treated, result.n_control) >= _LEAST_ROWS else [],
    }


def _overlap(result: Any) -> list[dict[str, Any]]:
    table = result.diagnostics.overlap
    shares = {arm: table[arm] / table[arm].sum() for arm in ("control", "treated")}
    tallest = np.max(list(shares.values()))
    heights = zip(shares["control"] / tallest, shares["treated"] / tallest, strict=True)
    return [row | {"heights": pair} for row, pair in zip(table.to_records(), heights, strict=True)]


def render(result: Any, level: float, complete: bool) -> str:
    """A result that is not `complete` has lost its rows, and gets a page of what it still holds."""
    effects, others = [result.aipw, result.hajek, result.ipw], []
    if complete:
        effects += [result.tmle, result.sample_effect, result.unadjusted]
        others = [result.mean_treated, result.mean_control, *_ratios(result)]
    effect_rows = _estimate_rows(effects, level)
    ends = [0.0, *(row[end] or 0.0 for row in effect_rows for end in ("ci_low", "ci_high"))]
    sensitivity = result.sensitivity(level=max(level, 0.51)) if complete else None

    loader = jinja2.PackageLoader("gbm_tailored", "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "fixed": _fixed, "p_value": _p_value}
    return environment.get_template("page.html.jinja").render(
        result=result,
        complete=complete,
        level=f"{100 * level:g}%",
        title=summary.TITLES[result.estimand],
        population=_POPULATIONS[result.estimand],
        roles={role: name for role, name in asdict(result.roles).items() if name is not None},
        notes=summary.notes(result),
        effects=effect_rows,
        effect_axis=_Axis(min(ends), max(ends)),
        others=_estimate_rows(others, level),
        balance=_balance(result),
        overlap=_overlap(result),
        sizes=result.diagnostics.effective_size.to_records(),
        sensitivity=sensitivity,
        scenarios=[sensitivity.at(share, share) for share in _CONFOUNDER_SHARES] if sensitivity else [],
        fit=result.fit_quality.to_records() if complete else [],
    )
