"""A result as plain text, and as the HTML that a notebook shows.

The first line and the tables are for programs too, so they keep the result's own numbers and names. The sentences
between them are those of the page.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._core.formats import format_labels, format_together
from ..._core.inputs.roles import Roles
from ..._core.table import Table
from ...weighting.estimators.bounds import Limits
from ...weighting.estimators.intervals import Estimate
from .rounding import confidence, p_equals
from .survival import median_rounding, median_text
from .wording import (
    ESTIMANDS,
    Answer,
    Finding,
    Wording,
    comparison_wording,
    effect_finding,
    effect_wording,
    known,
    risk_finding,
    survival_wording,
)

if TYPE_CHECKING:
    from ..arms.result import ArmComparison
    from ..effect.result import EffectResult
    from ..survival.result import SurvivalResult

#: A summary names the first 100 covariates.
_MOST_COVARIATES = 100
_LINE_WIDTH = 100


def _wrapped(line: str, indent: str = "  ") -> str:
    return textwrap.fill(line, _LINE_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


@dataclass(frozen=True)
class Summary:
    """The parts of a summary, in their order."""

    headline: str
    warnings: Sequence[str]
    sentences: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str]
    covariates: Sequence[str]

    def _covariate_lines(self) -> list[str]:
        names = self.covariates
        listed = ", ".join(names[:_MOST_COVARIATES])
        if len(names) > _MOST_COVARIATES:
            listed += f", and {len(names) - _MOST_COVARIATES:,} more"
        return [f"Covariates ({len(names):,}): {listed}."] if names else []

    def as_text(self) -> str:
        """Return the summary for a terminal."""
        blocks = [
            [self.headline, *(_wrapped(f"WARNING: {text}") for text in self.warnings)],
            [_wrapped(sentence, indent="") for sentence in self.sentences],
            *([str(table)] for table in self.tables),
            [*self.notes, *map(_wrapped, self._covariate_lines())],
        ]
        text = "\n\n".join("\n".join(lines) for lines in blocks if lines)
        return text.replace("\N{NO-BREAK SPACE}", " ")

    def as_html(self) -> str:
        """Return the summary for a notebook."""
        leading = [self.headline, *(f"Warning: {text}" for text in self.warnings)]
        parts = [f"<p><strong>{html.escape(line)}</strong></p>" for line in leading]
        parts += [f"<p>{html.escape(sentence)}</p>" for sentence in self.sentences]
        parts += [table._repr_html_() for table in self.tables]
        notes = "<br>".join(map(html.escape, [*self.notes, *self._covariate_lines()]))
        return f"<div>{''.join(parts)}<p>{notes}</p></div>"


def _with_interval(estimate: Estimate, level: float) -> str:
    value, low, high = format_together(estimate.estimate, estimate.conf_int(level))
    return f"{value} ({confidence(level)} interval {low} to {high})"


def _score_range(estimand: str, bound: float) -> str:
    limits = Limits.for_estimand(estimand, bound)
    return f"[{limits.low:g}, {limits.high:g}]"


def design_notes(roles: Roles, estimate: Estimate) -> list[str]:
    """Say what the independent units are, where they are not the table's rows."""
    lines = []
    if roles.weight_kind == "count":
        lines.append("The weights are counts: each row of the table is counted as that many rows.")
    if estimate.clusters:
        lines.append(f"Standard errors are clustered in {estimate.clusters:,} groups.")
    return lines


def method_notes(result: EffectResult) -> list[str]:
    """Say how the scores were made, and which rows were treated specially."""
    recalibrated = ", recalibrated" if result.recalibrated else ""
    repeats = f", {result.repeats} repeats" if result.repeats > 1 else ""
    lines = [f"Scores: {result.score_source}{recalibrated}; {result.n_folds} folds{repeats}."]
    lines += design_notes(result.roles, result.aipw)
    if result.n_other_arms:
        lines.append(f"The effect also describes the {result.n_other_arms:,} rows of the other arms.")
    if result.n_missing_outcome:
        lines.append(
            f"Missing outcomes: {result.n_missing_outcome:,} rows, which the observed ones are weighted to stand for."
        )
    if result.clip:
        lines.append(f"Clipped: {result.n_clipped:,} scores, to {_score_range(result.estimand, result.clip)}.")
    if result.trim:
        kept = _score_range(result.estimand, result.trim)
        lines.append(
            f"Trimmed: {result.n_trimmed:,} rows whose chance of treatment is outside {kept}. "
            "The estimate describes the remaining rows."
        )
    return lines


def _notes(result: EffectResult, words: Wording) -> list[str]:
    """Return the lines on the arms and their balance, and then the `method_notes`."""
    control, treated = result.diagnostics.effective_size["effective_size"]
    lines = [
        f"Rows: {result.n_treated:,} treated and {result.n_control:,} control; "
        f"effective sizes {treated:,.0f} and {control:,.0f}."
    ]
    if not words.has_plain_arms:
        lines.append(f"Arms: treated is {words.treated}, and control is {words.control}.")
    balance = result.diagnostics.balance
    if len(balance):
        before = np.fmax.reduce(np.abs(balance["smd_before"]), initial=0)
        after = np.fmax.reduce(np.abs(balance["smd_after"]), initial=0)
        lines.append(f"Largest standardised mean difference: {before:.2f} before weighting, {after:.2f} after.")
    return lines + method_notes(result)


def of_effect(result: EffectResult, level: float = 0.95, unit: str | None = None) -> Summary:
    """Return the summary of an `EffectResult`."""
    words = effect_wording(result, level, None, unit)
    return Summary(
        headline=f"{ESTIMANDS[result.estimand]}, by AIPW: {_with_interval(result.aipw, level)}",
        warnings=result.warnings,
        sentences=[str(Answer.of(effect_finding(result, words), words, result.n_trimmed))],
        tables=[result.table(level)],
        notes=_notes(result, words),
        covariates=result.covariates,
    )


def arm_findings(result: ArmComparison, words: Wording) -> list[tuple[str, Finding]]:
    """Return each arm's name and its finding against the reference. All are rounded alike."""
    names = {label: arm.name for label, arm in zip(result.arm_labels, words.arms, strict=True)}
    errors = tuple(effect.std_error for effect in result.values())
    reference = result.means[result.reference]
    findings = []
    for label, effect in result.items():
        findings.append((names[label], Finding(effect, reference, result.means[label], words.scale, errors)))
    return findings


def of_comparison(result: ArmComparison, level: float = 0.95, unit: str | None = None) -> Summary:
    """Return the summary of an `ArmComparison`."""
    words = comparison_wording(result, level, None, unit)
    label = result.reference
    reference = repr(label) if isinstance(label, str) else format_labels([label])[0]
    sentences = []
    for name, finding in arm_findings(result, words):
        sentences.append(f"{name} is estimated to {finding.verb} {words.quantity} by {finding.size}{finding.from_to}.")
    sentences.append(f"The test that all arms are alike gives {p_equals(result.equality_p_value)}.")
    return Summary(
        headline=f"Average effects against {reference}, on all {sum(result.rows.values()):,} rows, by AIPW",
        warnings=result.warnings,
        sentences=sentences,
        tables=[result.table(level)],
        notes=design_notes(result.roles, result.means[label]),
        covariates=result.covariates,
    )


def _at_round_times(result: SurvivalResult, level: float) -> Table:
    """Return the curves at the times of `result.at_risk`, in as many columns as fit a line."""
    curves = result.curve_table(level)
    columns = {
        "time": curves["time"],
        "risk_treated": curves["risk_treated"].round(4),
        "risk_control": curves["risk_control"].round(4),
        "difference": curves["difference"],
        "ci_low": curves["difference_low"],
        "ci_high": curves["difference_high"],
        "at_risk_treated": curves["at_risk_treated"],
        "at_risk_control": curves["at_risk_control"],
    }
    rows = np.searchsorted(curves["time"], result.at_risk["time"])
    return Table({name: values[rows] for name, values in columns.items()})


def _follow_up_notes(result: SurvivalResult, words: Wording) -> list[str]:
    """Return the lines on the events until the horizon, the test of the whole curve, and the median times."""
    endings = {"events": "events", "competing": "competing events", "censored": "rows censored"}
    totals = {name: result.follow_up[column].sum() for column, name in endings.items()}
    counts = ", ".join(f"{total:,} {name}" for name, total in totals.items() if total)
    lines = [
        f"Until {words.when(result.horizon)}: {counts or 'no event'}.",
        f"Test that the risks are equal at all times until then: {p_equals(result.equality_p_value)}.",
    ]
    if known(result, "_kaplan_meier") is not None:
        medians = result.median_times(words.level)
        rounding = median_rounding([medians], words.level)
        control, treated = (median_text(time, rounding) for time in medians["median"])
        unit = f" ({words.time.unit})" if words.time.unit else ""
        lines.append(f"Median time to the event{unit}: treated {treated}, control {control}.")
    return lines


def of_survival(result: SurvivalResult, level: float = 0.95, unit: str | None = None) -> Summary:
    """Return the summary of a `SurvivalResult`."""
    words = survival_wording(result, level, None, unit)
    difference = _with_interval(result.risk_difference, level)
    horizon = f"{result.horizon:g} {words.time.unit}" if words.time.unit else f"time {result.horizon:g}"
    return Summary(
        headline=f"{ESTIMANDS[result.estimand]}, as the risk difference at {horizon}: {difference}",
        warnings=result.warnings,
        sentences=[str(Answer.of(risk_finding(result), words, result.n_trimmed, result.horizon))],
        tables=[result.table(level), _at_round_times(result, level)],
        notes=_follow_up_notes(result, words) + _notes(result._at_horizon, words),
        covariates=result.covariates,
    )
