"""What the page of an effect shows of subgroups, conditional effects and rules."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.formats import format_labels
from ...weighting.estimators.intervals import Estimate
from .templates import Axis, Line

#: The page lists the 10 most important covariates, and none with under 1% of the importance.
_LISTED, _LEAST_IMPORTANCE = 10, 0.01


def _by_heading(given: Any) -> list[tuple[str | None, Any]]:
    """Return the items of an argument that is one thing, a list, or a dict by heading."""
    if isinstance(given, Mapping):
        return [(str(heading), item) for heading, item in given.items()]
    return [(None, item) for item in (given if isinstance(given, (list, tuple)) else [given]) if item is not None]


def subgroups_of(result: Any, subgroups: Any, level: float) -> list[dict[str, Any]]:
    """Return a table for each split into subgroups."""
    tables = []
    for heading, given in _by_heading(subgroups):
        is_name = isinstance(given, (str, int, np.integer))
        if not is_name and not hasattr(given, "estimates"):
            raise ValueError(
                "subgroups must be a covariate's name or what result.by returns, or a list or dict of those, "
                f"got {type(given).__name__}"
            )
        if isinstance(given, str) and given not in result.covariates:
            raise ValueError(
                f"subgroups must be among the covariates, but {given!r} is not; give result.by(its labels)"
            )
        found = result.by(given, level) if is_name else given
        names = format_labels(list(found.estimates))
        lines = [Line.of(effect, level, name) for name, effect in zip(names, found.estimates.values(), strict=True)]
        column = str(given) if is_name else None
        tables.append({"heading": heading or column, "lines": lines, "p_value": found.equality_p_value})
    return tables


def _curve_of(effects: Any, level: float) -> dict[str, Any]:
    """Return the targeting curve as SVG points in a square of side 100."""
    curve = effects.targeting_curve(level)
    top, bottom = max(curve["ci_high"].max(), 0), min(curve["ci_low"].min(), 0)

    def height(value: Any) -> Any:
        return 100 * (top - value) / (top - bottom) if top > bottom else 50 + 0 * value

    def points(column: str) -> list[str]:
        return [f"{100 * x:.0f},{y:.1f}" for x, y in zip(curve["share"], height(curve[column]), strict=True)]

    band = points("ci_high") + points("ci_low")[::-1]
    return {"line": points("estimate"), "band": band, "zero": f"{height(0):.1f}", "top": top, "bottom": bottom}


def effects_of(effects: Any, level: float) -> dict[str, Any] | None:
    """Return the test of the ranking, its curve, and the covariates that matter most."""
    if effects is None:
        return None
    if not hasattr(type(effects), "targeting_curve"):
        raise ValueError(f"effects must be what result.conditional_effects returns, got {type(effects).__name__}")
    rows = sorted(effects.feature_importances.to_records(), key=lambda row: -row["importance"])
    return {
        "area": Line.of(effects.ranking, level),
        "curve": _curve_of(effects, level),
        "importances": [row for row in rows[:_LISTED] if row["importance"] >= _LEAST_IMPORTANCE],
        "axis": Axis(0, 1),
        "lower_is_better": effects.lower_is_better,
    }


def policies_of(policy: Any, level: float) -> list[dict[str, Any]]:
    """Return each rule with its gain. A rule that the user brought is known only by that."""
    found = []
    for heading, rule in _by_heading(policy):
        is_given = isinstance(rule, Estimate) and rule.method == "gain"
        if not is_given and not hasattr(rule, "gain_over_treating_all"):
            raise ValueError(
                "policy must be what effects.policy or result.policy_gain returns, or a list or dict of those, "
                f"got {getattr(rule, 'label', type(rule).__name__)}"
            )
        lines = [Line.of(rule if is_given else rule.gain, level, "Treating no one")]
        if not is_given:
            lines.append(Line.of(rule.gain_over_treating_all, level, "Treating everyone"))
        found.append({"heading": heading, "rule": None if is_given else rule, "lines": lines})
    return found
