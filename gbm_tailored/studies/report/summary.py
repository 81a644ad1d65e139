"""A result in words."""

from __future__ import annotations

import html
import textwrap
from typing import Any

import numpy as np

from ..._core.formats import format_together
from ..._core.inputs.roles import Roles
from ...weighting.estimators.bounds import Limits
from ...weighting.estimators.intervals import Estimate

TITLES = {
    "ate": "Average treatment effect (ATE)",
    "att": "Average effect on the treated (ATT)",
    "atc": "Average effect on the controls (ATC)",
    "ato": "Average effect where the arms overlap (ATO)",
}
#: The summary names so many covariates. `result.covariates` has them all.
_LISTED_COVARIATES = 100


def headline(result: Any, level: float) -> str:
    value, low, high = format_together(result.aipw.estimate, result.aipw.conf_int(level))
    return f"{TITLES[result.estimand]}, by AIPW: {value} ({100 * level:g}% interval {low} to {high})"


def _range(result: Any, bound: float) -> str:
    limits = Limits.for_estimand(result.estimand, bound)
    return f"[{limits.low:g}, {limits.high:g}]"


def design_notes(roles: Roles, estimate: Estimate) -> list[str]:
    """Say what the independent units are, where they are not the table's rows."""
    lines = []
    if roles.weight_kind == "count":
        lines.append("The weights are counts: each row of the table is counted as that many rows.")
    if estimate.clusters:
        lines.append(f"Standard errors are clustered in {estimate.clusters:,} groups.")
    return lines


def notes(result: Any) -> list[str]:
    control, treated = result.diagnostics.effective_size["effective_size"]
    balance = result.diagnostics.balance
    before, after = (np.fmax.reduce(np.abs(balance[key]), initial=0) for key in ("smd_before", "smd_after"))
    lines = [
        f"Rows: {result.n_treated:,} treated and {result.n_control:,} control; "
        f"effective sizes {treated:,.0f} and {control:,.0f}.",
        f"Largest standardised mean difference: {before:.2f} before weighting, {after:.2f} after.",
        f"Scores: {result.score_source}{', recalibrated' * result.recalibrated}; {result.n_folds} folds"
        + (f", {result.repeats} repeats." if result.repeats > 1 else "."),
    ]
    lines += design_notes(result.roles, result.aipw)
    if result.n_other_arms:
        lines.append(f"The effect also describes the {result.n_other_arms:,} rows of the other arms.")
    if result.n_missing_outcome:
        lines.append(
            f"Missing outcomes: {result.n_missing_outcome:,} rows, which the observed ones are weighted to stand for."
        )
    if result.clip:
        lines.append(f"Clipped: {result.n_clipped:,} scores, to {_range(result, result.clip)}.")
    if result.trim:
        lines.append(
            f"Trimmed: {result.n_trimmed:,} rows whose chance of treatment is outside {_range(result, result.trim)}. "
            "The estimate describes the remaining rows."
        )
    return lines


def covariate_list(names: tuple[str, ...]) -> list[str]:
    more = f", and {len(names) - _LISTED_COVARIATES:,} more" if len(names) > _LISTED_COVARIATES else ""
    return [f"Covariates ({len(names):,}): {', '.join(names[:_LISTED_COVARIATES])}{more}."] if names else []


def wrapped(lines: list[str]) -> list[str]:
    options: dict[str, Any] = {"subsequent_indent": "  ", "break_long_words": False, "break_on_hyphens": False}
    return [textwrap.fill(line, 100, **options) for line in lines]


def as_text(result: Any, level: float) -> str:
    alerts, covariates = (
        wrapped([f"WARNING: {text}" for text in result.warnings]),
        wrapped(covariate_list(result.covariates)),
    )
    return "\n".join([headline(result, level), *alerts, "", str(result.table(level)), "", *notes(result), *covariates])


def as_notebook_html(result: Any) -> str:
    leading = [headline(result, 0.95), *(f"Warning: {text}" for text in result.warnings)]
    top = "".join(f"<p><strong>{html.escape(line)}</strong></p>" for line in leading)
    bottom = "<br>".join(map(html.escape, notes(result) + covariate_list(result.covariates)))
    return f"<div>{top}{result.table()._repr_html_()}<p>{bottom}</p></div>"
