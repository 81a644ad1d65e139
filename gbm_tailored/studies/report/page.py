"""The HTML pages of an average effect, and of a comparison of arms."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..._core.formats import format_labels
from ...weighting.estimators.intervals import Estimate
from . import summary, targeting
from .templates import POPULATIONS, Line, balance_of, overlap_of, render_page

_CONFOUNDER_SHARES = (0.01, 0.03, 0.1)


def _ratios(result: Any) -> list[Estimate]:
    """Return the ratios of an outcome between 0 and 1, where they exist."""
    with suppress(ValueError):
        return [result.ratio("odds"), result.ratio("risk")][::-1]
    return []


def effect_page(
    result: Any,
    level: float,
    complete: bool,
    title: str | None,
    labels: Mapping[Any, str] | None,
    *,
    subgroups: Any,
    conditional_effects: Any,
    policy: Any,
) -> str:
    """Return the page of an `EffectResult`. One that is not `complete` has lost its rows, and shows what it holds."""
    effects, others = [result.aipw, result.hajek, result.ipw], []
    if complete:
        effects += [result.tmle, result.sample_effect, result.unadjusted]
        others = [result.mean_treated, result.mean_control, *_ratios(result)]
    content: dict[str, Any] = {
        "estimand": summary.TITLES[result.estimand],
        "population": POPULATIONS[result.estimand],
        "notes": summary.notes(result),
        "effects": [Line.of(estimate, level) for estimate in effects],
        "others": [Line.of(estimate, level) for estimate in others],
        "balance": balance_of(result.diagnostics),
        "overlap": overlap_of(result.diagnostics),
        "fit": result.fit_quality.to_records() if complete else [],
        "subgroups": targeting.subgroups_of(result, subgroups, level),
        "variation": targeting.effects_of(conditional_effects, level),
        "policies": targeting.policies_of(policy, level),
    }
    sensitivity = result.sensitivity(level=max(level, 0.51)) if complete else None
    content["scenarios"] = [sensitivity.at(share, share) for share in _CONFOUNDER_SHARES] if sensitivity else []
    return render_page("page.html.jinja", result, level, title, labels, sensitivity=sensitivity, **content)


def comparison_page(result: Any, level: float, title: str | None, labels: Mapping[Any, str] | None) -> str:
    """Return the page of an `ArmComparison`. One from an old pickle has no diagnostics, and shows its estimates."""
    names = dict(zip(result.means, format_labels(list(result.means)), strict=True))
    content = {
        "reference": names[result.reference],
        "effects": [Line.of(effect, level, names[arm]) for arm, effect in result.items()],
        "means": [(Line.of(mean, level, names[arm]), result.rows[arm]) for arm, mean in result.means.items()],
        "arms": [
            {"name": names[arm], "balance": balance_of(diagnostics), "overlap": overlap_of(diagnostics)}
            for arm, diagnostics in (result.diagnostics or {}).items()
        ],
        "notes": summary.design_notes(result.roles, result.means[result.reference]),
    }
    return render_page("comparison.html.jinja", result, level, title, labels, **content)
