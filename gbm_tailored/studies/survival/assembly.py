"""Put a finished survival analysis into the form that the user gets."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields

import numpy as np

from ..._core.inputs.roles import is_name
from ..._core.inputs.validation import ARM_NAMES
from ..._core.table import Table
from ..._core.warnings import warn
from ...weighting.estimators.intervals import Estimate
from ...weighting.estimators.ratios import log_ratio
from ..effect.assembly import assemble
from ..pipeline.split import Split
from . import checks
from .curves import Curves
from .follow_ups import estimate_in_arms, restricted_mean_split
from .request import SurvivalRequest
from .result import SurvivalResult
from .run import SurvivalAnalysis


def _log_ratios(splits: Sequence[Split], tally: checks.Tally, difference: Estimate) -> dict[str, Estimate]:
    """Return the logarithms of those ratios that exist.

    An arm without an event has none. Nor has it odds if no row is known to have escaped the event.
    """
    repeats = [(split.mean(0), split.mean(1)) for split in splits]
    rows = splits[0].final.sum(lambda rows: np.bincount(rows.t, rows.sizes(), 2).astype(float))
    escaped = rows - tally.events[0] - tally.censored[0]
    found: dict[str, Estimate] = {}
    for kind in ("risk", "odds") if (escaped >= 1).all() else ("risk",):
        with suppress(ValueError):
            found[kind] = log_ratio(repeats, kind, difference, splits[0].events)
    return found


def _follow_up_table(curves: Curves, tally: checks.Tally) -> Table:
    rows = curves.at_risk[:, 0]
    endings = {"events": tally.events[0], "competing": tally.competing[0], "censored": tally.censored[0]}
    return Table({"arm": list(ARM_NAMES), "rows": rows, **endings, "event_free": rows - sum(endings.values())})


def _settings(request: SurvivalRequest, shared: dict[str, str]) -> dict[str, str]:
    """Return the settings that repeat the analysis: those of the follow-up, and the `shared` ones that apply."""
    status = request.outcomes["status"]
    own = {
        "status": status if is_name(status) else getattr(status, "name", None),
        "censored": request.censored,
        "horizon": request.horizon,
    }
    settings = {name: str(value) for name, value in own.items() if value is not None} | shared
    settings.pop("missing_outcome", None)
    return settings


def survival_result(analysis: SurvivalAnalysis, request: SurvivalRequest) -> SurvivalResult:
    """Give the analysis's warnings, and return its result."""
    warn(analysis.at_horizon.alerts)
    at_horizon = assemble(analysis.at_horizon)
    splits = analysis.at_horizon.splits
    horizon = float(analysis.curves.times[-1])
    risks = estimate_in_arms(splits, "risk", 1)
    time_free = [restricted_mean_split(split, horizon) for split in splits]
    restricted_means = estimate_in_arms(time_free, "restricted_mean", horizon)

    own_fields = {field.name for field in fields(SurvivalResult)}
    shared = {name: value for name, value in vars(at_horizon).items() if name in own_fields}
    shared["settings"] = _settings(request, shared["settings"])
    result = SurvivalResult(
        **shared,
        risk_difference=risks.difference,
        risk_treated=risks.treated,
        risk_control=risks.control,
        restricted_mean_difference=restricted_means.difference,
        restricted_mean_treated=restricted_means.treated,
        restricted_mean_control=restricted_means.control,
        horizon=horizon,
        times=tuple(request.fixed_times().tolist()),
        time_unit="days" if request.in_days else None,
        follow_up=_follow_up_table(analysis.curves, analysis.tally),
        _curves=analysis.curves,
        _log_ratios=_log_ratios(splits, analysis.tally, risks.difference),
        _at_horizon=at_horizon,
    )
    result._keep_summaries()
    return result
