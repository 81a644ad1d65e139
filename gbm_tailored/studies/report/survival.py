"""A survival result in words, and as an HTML page."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.formats import format_together
from ..._core.table import Table
from ...weighting.estimators.intervals import Estimate
from . import summary, targeting
from .templates import POPULATIONS, Line, balance_of, overlap_of, render_page


def _when(result: Any) -> str:
    return f"{result.horizon:g} {result.time_unit}" if result.time_unit else f"time {result.horizon:g}"


def _headline(result: Any, level: float) -> str:
    value, low, high = format_together(result.risk_difference.estimate, result.risk_difference.conf_int(level))
    interval = f"{100 * level:g}% interval {low} to {high}"
    return f"{summary.TITLES[result.estimand]}, as the risk difference at {_when(result)}: {value} ({interval})"


def follow_up_notes(result: Any) -> list[str]:
    names = {"events": "events", "competing": "competing events", "censored": "rows censored"}
    counts = [f"{total:,} {words}" for name, words in names.items() if (total := result.follow_up[name].sum())]
    return [f"Until {_when(result)}: {', '.join(counts)}."]


def _at_round_times(result: Any, curves: Table) -> Table:
    """Return the rows of `curves` that `result.at_risk` has, with the columns that fit a line."""
    rows = np.searchsorted(curves["time"], result.at_risk["time"])
    columns = {"time": curves["time"], **{name: curves[name].round(4) for name in ("risk_treated", "risk_control")}}
    columns |= {"difference": curves["difference"], "ci_low": curves["difference_low"]}
    columns |= {"ci_high": curves["difference_high"]}
    columns |= {name: curves[name] for name in ("at_risk_treated", "at_risk_control")}
    return Table({name: values[rows] for name, values in columns.items()})


def as_text(result: Any, level: float, notes: list[str]) -> str:
    alerts = summary.wrapped([f"WARNING: {text}" for text in result.warnings])
    tables = ["", str(result.table(level)), "", str(_at_round_times(result, result.curve_table(level))), ""]
    covariates = summary.wrapped(summary.covariate_list(result.covariates))
    return "\n".join([_headline(result, level), *alerts, *tables, *notes, *covariates])


def as_notebook_html(result: Any, notes: list[str]) -> str:
    leading = [_headline(result, 0.95), *(f"Warning: {text}" for text in result.warnings)]
    top = "".join(f"<p><strong>{html.escape(line)}</strong></p>" for line in leading)
    tables = result.table()._repr_html_() + _at_round_times(result, result.curves)._repr_html_()
    bottom = "<br>".join(map(html.escape, notes + summary.covariate_list(result.covariates)))
    return f"<div>{top}{tables}<p>{bottom}</p></div>"


@dataclass(frozen=True)
class _Chart:
    """Places the columns `names` of the curves in a square of 100 by 100, whose height spans the `ticks`."""

    curves: Table
    names: Sequence[str]
    in_steps: bool

    @property
    def ticks(self) -> np.ndarray:
        ends = np.r_[0, np.ravel([self.curves[f"{name}_band_{end}"] for name in self.names for end in ("low", "high")])]
        span = np.ptp(ends) or 1.0
        sizes = 10 ** np.floor(np.log10(span) - 1) * np.array([2, 5, 10, 20])
        size = sizes[span / sizes <= 6][0]
        return size * np.arange(np.floor(ends.min() / size), max(np.ceil(ends.max() / size), 1) + 1)

    def x(self, time: Any) -> Any:
        return np.round(100 * time / self.curves["time"][-1], 2)

    def y(self, value: Any) -> Any:
        return np.round(100 * (self.ticks[-1] - value) / np.ptp(self.ticks), 2)

    def _points(self, column: str) -> list[str]:
        x, y = self.x(self.curves["time"]), self.y(self.curves[column])
        if self.in_steps:
            x, y = x.repeat(2)[1:], y.repeat(2)[:-1]
        return [f"{a:g},{b:g}" for a, b in zip(x, y, strict=True)]

    def line(self, column: str) -> str:
        return " ".join(self._points(column))

    def area(self, name: str) -> str:
        return " ".join(self._points(f"{name}_low") + self._points(f"{name}_high")[::-1])


def page(
    result: Any,
    estimates: Sequence[Estimate],
    in_steps: bool,
    notes: list[str],
    level: float,
    title: str | None,
    labels: Mapping[Any, str] | None,
    subgroups: Any,
) -> str:
    """Return the page of a `SurvivalResult`."""
    curves = result.curve_table(level)
    content = {
        "estimand": summary.TITLES[result.estimand],
        "population": POPULATIONS[result.estimand],
        "when": _when(result),
        "lines": {estimate.method: Line.of(estimate, level) for estimate in estimates},
        "risks": _Chart(curves, ["risk_control", "risk_treated"], in_steps),
        "difference": _Chart(curves, ["difference"], in_steps),
        "at_risk": result.at_risk.to_records(),
        "points": _at_round_times(result, curves).to_records(),
        "follow_up": result.follow_up.to_records(),
        "balance": balance_of(result.diagnostics),
        "overlap": overlap_of(result.diagnostics),
        "subgroups": targeting.subgroups_of(result, subgroups, level),
        "notes": notes,
    }
    return render_page("survival.html.jinja", result, level, title, labels, **content)
