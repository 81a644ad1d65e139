"""The three HTML pages: of one effect, of a survival study, and of a comparison of arms.

Each function gathers its page's parts and hands them to a template, which holds the sentences and the order.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
from numpy.typing import ArrayLike

from ..._core.inputs.validation import ARM_NAMES
from ..._core.table import Table
from ..._core.warnings import warn
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate
from . import rounding, summary, survival
from .charts import OverlapChart, overlap_chart
from .covariates import Balance, Baseline, balance_of, baseline_of, sizes_table
from .follow_ups import PartMaker, Parts, Request, by_heading
from .rounding import Rounding, count, percent
from .tables import Column, Line, PageTable, effects_table, has_long_word, means_table, ratios_table, rounding_of, span
from .wording import ESTIMANDS, Answer, Finding, Wording, effect_finding, known, risk_finding

if TYPE_CHECKING:
    from ..arms.result import ArmComparison
    from ..effect.result import EffectResult
    from ..survival.result import SurvivalResult
    from .wording import AnyResult

#: The strengths of an unmeasured confounder for which a page shows bounds.
_CONFOUNDER_SHARES = (0.01, 0.03, 0.1)
#: The limits of those bounds are one-sided, so their level must exceed a half.
_LEAST_ONE_SIDED_LEVEL = 0.51
#: The terms in the chart of balance, and in each of a comparison's charts.
_MOST_CHARTED = 20
_MOST_CHARTED_PER_ARM = 8
_METRICS = {"log_loss": "Log-loss", "brier": "Brier score", "auc": "AUC", "rmse": "RMSE", "r2": "R\N{SUPERSCRIPT TWO}"}
#: The roles that name a column. The others hold a value.
_COLUMN_ROLES = ("treatment", "outcome", "sample_weight", "groups", "propensity")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gbm_tailored", "studies/report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": count, "percent": percent, "p_equals": rounding.p_equals}
    environment.tests |= {"known": lambda value: not math.isnan(value), "long": has_long_word}
    return environment


def _settings(result: AnyResult, words: Wording) -> dict[str, str]:
    """Return what it takes to repeat the study, by the names of the call's arguments."""
    labels = words.labels
    settings = {}
    for role, name in asdict(result.roles).items():
        if name is not None:
            settings[role] = labels.with_name(name) if role in _COLUMN_ROLES else name
    if result.covariates:
        settings["covariates"] = ", ".join(map(labels.with_name, result.covariates))
    settings |= result.settings or {}
    if result.versions:
        versions = [f"{name}\N{NO-BREAK SPACE}{version}" for name, version in result.versions.items()]
        settings["versions"] = ", ".join(versions)
    return settings


def _render(
    template: str, result: AnyResult, words: Wording, title: str | None, more_warnings: list[str], **parts: Any
) -> str:
    """Return a page, and warn of labels that named nothing on it."""
    if title is not None and not isinstance(title, str):
        raise ValueError(f"title must be text, got {type(title).__name__}")
    shared = {
        "result": result,
        "words": words,
        "title": title and str(title),
        "warnings": [*result.warnings, *dict.fromkeys(more_warnings)],
        "settings": _settings(result, words),
    }
    page = _environment().get_template(template).render(shared | parts)
    warn(words.labels.unmatched())
    return page


@dataclass(frozen=True)
class SensitivityPart:
    """The robustness values, without sampling error and with it, and the bounds for a few confounders."""

    robustness: float
    robustness_with_error: float
    table: PageTable


def _sensitivity(result: EffectResult | SurvivalResult, finding: Finding, level: float) -> SensitivityPart | None:
    if not result._has_rows:
        return None
    sensitivity = result.sensitivity(level=max(level, _LEAST_ONE_SIDED_LEVEL))
    cases = [sensitivity.at(share, share) for share in _CONFOUNDER_SHARES]
    written = finding.rounding
    unit = finding.scale.unit_of_change
    columns = [
        Column("The effect lies within", [span(written(case.lower), written(case.upper)) for case in cases], unit),
        Column("With sampling error", [span(written(case.ci_lower), written(case.ci_upper)) for case in cases], unit),
    ]
    table = PageTable("If it explains", [f"{share:.0%} of both" for share in _CONFOUNDER_SHARES], columns)
    return SensitivityPart(sensitivity.robustness_value, sensitivity.robustness_value_ci, table)


def _two_arm_parts(
    result: EffectResult | SurvivalResult, words: Wording, finding: Finding, request: Request
) -> dict[str, Any]:
    """Return what the pages of an effect and of a survival study both show."""
    diagnostics = result.diagnostics
    baseline = baseline_of(result, words, diagnostics)
    follow_ups = PartMaker(result, words, baseline, request).parts()
    means = None
    if finding.control is not None and finding.treated is not None:
        means = _means(finding.control, finding.treated, finding, words)
    return {
        "estimand": ESTIMANDS[result.estimand],
        "finding": finding,
        "means": means,
        "follow_ups": follow_ups,
        "more_warnings": follow_ups.warnings,
        "sensitivity": _sensitivity(result, finding, words.level),
        "baseline": baseline,
        "balance": balance_of(diagnostics, words.labels, baseline, _MOST_CHARTED),
        "overlap": overlap_chart(diagnostics.overlap),
        "sizes": sizes_table([words.control, words.treated], diagnostics.effective_size.to_records()),
    }


def _means(control: Estimate, treated: Estimate, finding: Finding, words: Wording) -> PageTable:
    lines = [Line.of(control, words.level, words.control), Line.of(treated, words.level, words.treated)]
    return means_table(lines, finding.scale, words.level, finding.rounding)


def _differences(estimates: list[Estimate | None], lead: str, finding: Finding, words: Wording) -> PageTable:
    """Return the table of a finding's effect, under the name `lead`, and of those other `estimates` that are known."""
    lines = [Line.of(finding.effect, words.level, lead)]
    lines += [Line.of(estimate, words.level) for estimate in estimates if estimate is not None]
    return effects_table("Estimator", lines, finding.scale, words.level, rounding=finding.rounding, has_lead=True)


def _ratios(result: EffectResult | SurvivalResult, kinds: tuple[str, ...], words: Wording) -> PageTable | None:
    """Return the table of those ratios that exist."""
    ratios = []
    for kind in kinds:
        with suppress(ValueError):
            ratios.append(result.ratio(kind))
    return ratios_table(ratios, words.level, f"{words.treated} over {words.control}")


def _fit_table(fit: Table, words: Wording) -> PageTable:
    models = {f"outcome, {role}": f"Outcome, {arm.name}" for role, arm in zip(ARM_NAMES, words.arms, strict=True)}
    names = []
    values = []
    constants = []
    for model, metric, value, constant in zip(*(fit[name] for name in fit.columns), strict=True):
        written = Rounding.of([value, constant], []) if metric == "rmse" else Rounding(3)
        names.append(f"{models.get(model, 'Propensity score')}: {_METRICS.get(metric, metric)}")
        values.append(written(value))
        constants.append(written(constant))
    return PageTable("Model and measure", names, [Column("Value", values), Column("A constant's", constants)])


def effect_page(result: EffectResult, words: Wording, title: str | None, request: Request) -> str:
    """Return the page of an `EffectResult`. One that has lost its rows shows what it still holds."""
    finding = effect_finding(result, words)
    others = [result.hajek, result.ipw, *(known(result, name) for name in ("tmle", "sample_effect", "unadjusted"))]
    fit = known(result, "fit_quality")
    return _render(
        "effect.html.jinja",
        result,
        words,
        title,
        answer=Answer.of(finding, words, result.n_trimmed),
        unadjusted=known(result, "unadjusted"),
        differences=_differences(others, "AIPW", finding, words),
        ratios=_ratios(result, ("risk", "odds"), words) if words.scale.is_risk and result._has_rows else None,
        notes=summary.method_notes(result),
        fit=None if fit is None else _fit_table(fit, words),
        **_two_arm_parts(result, words, finding, request),
    )


def survival_page(
    result: SurvivalResult, words: Wording, title: str | None, request: Request, times: ArrayLike | Table | None
) -> str:
    """Return the page of a `SurvivalResult`, with a table of the risks at the `times`."""
    finding = risk_finding(result)
    control = result.restricted_mean_control
    treated = result.restricted_mean_treated
    time_free = Finding(result.restricted_mean_difference, control, treated, words.time)
    unadjusted = None if known(result, "_unadjusted_risks") is None else result.unadjusted
    return _render(
        "survival.html.jinja",
        result,
        words,
        title,
        answer=Answer.of(finding, words, result.n_trimmed, result.horizon),
        unadjusted=unadjusted,
        differences=_differences([unadjusted], "Doubly robust", finding, words),
        ratios=_ratios(result, ("risk",), words),
        curves=survival.curves_part(result, words),
        at_times=survival.times_table(result, words, times),
        time_free=time_free,
        time_free_difference=_differences([], "Doubly robust", time_free, words),
        time_free_means=_means(control, treated, time_free, words),
        medians=survival.medians_table(result, words),
        standing=survival.standing_table(result, words),
        notes=summary.method_notes(result._at_horizon),
        **_two_arm_parts(result, words, finding, request),
    )


@dataclass(frozen=True)
class ArmAgainstRest:
    """One arm's balance and overlap, against the rows of all other arms."""

    name: str
    diagnostics: Diagnostics
    balance: Balance
    overlap: OverlapChart


def _arms_against_rest(result: ArmComparison, words: Wording, baseline: Baseline) -> list[ArmAgainstRest]:
    if result.diagnostics is None:
        return []
    arms = []
    for label, arm in zip(result.arm_labels, words.arms, strict=True):
        diagnostics = result.diagnostics[label]
        balance = balance_of(diagnostics, words.labels, baseline, _MOST_CHARTED_PER_ARM)
        arms.append(ArmAgainstRest(arm.name, diagnostics, balance, overlap_chart(diagnostics.overlap)))
    return arms


def _contrasts(result: ArmComparison, words: Wording, baseline: Baseline, request: Request) -> dict[str, Parts]:
    """Return the follow-ups of each arm against the reference, by heading."""
    splits = [split for _, split in by_heading(request.subgroups)]
    given = [*splits, request.projection, request.quantiles]
    if all(item is None for item in given):
        return {}
    if any(isinstance(item, Table) for item in given):
        raise ValueError(
            "a finished follow-up belongs to one contrast, so give it to comparison.contrast(arm).to_html; "
            "here, subgroups, projection and quantiles take the follow-ups' arguments"
        )
    position = result.arm_labels.index
    contrasts = {}
    for label in result:
        pair = words.between(position(result.reference), position(label))
        maker = PartMaker(result.contrast(label), pair, baseline, request)
        contrasts[f"{pair.treated} against {pair.control}"] = maker.parts()
    return contrasts


def comparison_page(result: ArmComparison, words: Wording, title: str | None, request: Request) -> str:
    """Return the page of an `ArmComparison`. One from an old pickle has no diagnostics, and shows its estimates."""
    names = {label: arm.name for label, arm in zip(result.arm_labels, words.arms, strict=True)}
    effects = [Line.of(effect, words.level, names[label]) for label, effect in result.items()]
    means = [Line.of(mean, words.level, names[label]) for label, mean in result.means.items()]
    written = rounding_of(effects, words.scale, means)
    rows = Column("Rows", [count(result.rows[label]) for label in result.means])

    baseline = baseline_of(result, words, None)
    arms = _arms_against_rest(result, words, baseline)
    sizes = [arm.diagnostics.effective_size.to_records()[1] for arm in arms]
    contrasts = _contrasts(result, words, baseline, request)
    return _render(
        "comparison.html.jinja",
        result,
        words,
        title,
        [f"{heading}. {text}" for heading, parts in contrasts.items() for text in parts.warnings],
        reference=names[result.reference],
        findings=summary.arm_findings(result, words),
        differences=effects_table("Arm", effects, words.scale, words.level, rounding=written),
        means=means_table(means, words.scale, words.level, written, [rows]),
        contrasts=contrasts,
        baseline=baseline,
        arms=arms,
        sizes=sizes_table([arm.name for arm in arms], sizes),
        notes=summary.design_notes(result.roles, result.means[result.reference]),
    )
