"""The parts that only the page of a survival study has: its curves, and what is read off them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..._core.inputs.validation import ARM_NAMES
from ..._core.table import Table
from .axes import Axis, time_axis
from .charts import Curve, LineChart, line_chart
from .rounding import RISK, Rounding, as_given, count
from .tables import Column, PageTable, effects_table, lines_of, means_column, rounding_of, span
from .wording import Wording, known

if TYPE_CHECKING:
    from ..survival.result import SurvivalResult

_NOT_REACHED = "not reached"
#: From this many rows on, the numbers at risk are so long that only five of them fit on a phone.
_MANY_ROWS = 100_000


def axis_times(result: SurvivalResult) -> list[float]:
    """Return the times of the ticks, under which the numbers at risk stand."""
    return [tick.value for tick in axis_of(result).ticks]


def axis_of(result: SurvivalResult) -> Axis:
    """Return the axis of time."""
    is_large = result.follow_up["rows"].max() >= _MANY_ROWS
    return time_axis(result.horizon, 4 if is_large else 6)


@dataclass(frozen=True)
class AtRisk:
    """One arm's rows at risk at the `times`."""

    name: str
    style: str
    times: list[float]
    rows: list[str]


@dataclass(frozen=True)
class CurvesPart:
    """The charts of both risks and of their difference."""

    risks: LineChart
    at_risk: list[AtRisk]
    difference: LineChart
    has_unadjusted: bool


def numbers_at_risk(result: SurvivalResult) -> Table:
    """Return each arm's rows at risk at the ticks. A pickle without rows knows them only at some."""
    numbers = known(result, "_at_risk_at_ticks")
    if numbers is not None:
        return numbers
    kept = result.at_risk
    has_tick = np.isin(kept["time"], axis_times(result))
    return Table({name: kept[name][has_tick] for name in kept.columns})


def _time_title(result: SurvivalResult, words: Wording) -> str:
    column = result.roles.outcome
    name = words.labels.for_role(column, "time", "outcome")
    unit = words.time.unit
    if name is None:
        name = "Time" if unit or column in (None, "time") else str(column)
    return name if unit.lower() in name.lower() else f"{name} ({unit})"


def curves_part(result: SurvivalResult, words: Wording) -> CurvesPart:
    """Return the charts of the curves. The unadjusted ones need the study's rows."""
    adjusted = result.curve_table(words.level)
    unadjusted = known(result, "unadjusted_curves")
    risks = []
    for arm in ARM_NAMES:
        risks.append(Curve(f"{arm} band", adjusted[f"risk_{arm}_low"], adjusted[f"risk_{arm}_high"]))
        risks.append(Curve(arm, adjusted[f"risk_{arm}"]))
        if unadjusted is not None:
            risks.append(Curve(f"{arm} dashed", unadjusted[f"risk_{arm}"]))
    difference = [
        Curve("band", adjusted["difference_low"], adjusted["difference_high"]),
        Curve("dotted", adjusted["difference_band_low"]),
        Curve("dotted", adjusted["difference_band_high"]),
        Curve("", adjusted["difference"]),
    ]

    def chart(curves: list[Curve], title: str, suffix: str) -> LineChart:
        return line_chart(
            axis_of(result),
            adjusted["time"],
            curves,
            RISK,
            x_title=_time_title(result, words),
            y_title=title,
            y_suffix=suffix,
            in_steps=result._curves.is_exact,
        )

    numbers = numbers_at_risk(result)
    at_risk = []
    for arm, name in zip(ARM_NAMES, (words.control, words.treated), strict=True):
        at_risk.append(AtRisk(name, arm, numbers["time"].tolist(), list(map(count, numbers[arm]))))
    return CurvesPart(
        risks=chart(risks, words.quantity[0].upper() + words.quantity[1:], "%"),
        at_risk=at_risk,
        difference=chart(difference, f"{words.treated} less {words.control} (percentage points)", ""),
        has_unadjusted=unadjusted is not None,
    )


def _risks_at(result: SurvivalResult, times: ArrayLike | Table | None, level: float) -> Table:
    """Return the risks at the given `times`, or else at those of the study's call, or else at the ticks."""
    if isinstance(times, Table):
        if "time" not in times.columns:
            raise ValueError("times must be a list of times, or what result.risks_at returns, got another table")
        times = times["time"]
    if times is not None:
        return result.risks_at(times, level)
    chosen = result.times if len(result.times) > 1 else np.union1d(axis_times(result)[1:], result.horizon)
    if known(result, "_kaplan_meier") is not None:
        return result.risks_at(np.minimum(chosen, result.horizon), level)
    curves = result.curve_table(level)
    is_chosen = np.isin(curves["time"], chosen)
    return Table({name: curves[name][is_chosen] for name in curves.columns})


def times_table(result: SurvivalResult, words: Wording, times: ArrayLike | Table | None) -> PageTable:
    """Return both risks and their difference at a few times."""
    risks = _risks_at(result, times, words.level)
    lines = lines_of(risks, map(as_given, risks["time"]), "difference")
    rounding = rounding_of(lines, RISK)
    details = []
    for arm, name in zip(words.arms, ARM_NAMES, strict=True):
        details.append(means_column(arm.name, risks[f"risk_{name}"], RISK, rounding))
    return effects_table(_time_title(result, words), lines, RISK, words.level, rounding=rounding, details=details)


def median_rounding(medians: list[Table], level: float) -> Rounding:
    """Return the rounding of median times, by the standard errors that their limits imply."""
    deviate = ndtri((1 + level) / 2)
    values = np.concatenate([table["median"] for table in medians])
    lows = np.concatenate([table["ci_low"] for table in medians])
    is_reached = np.isfinite(values)
    return Rounding.of(np.r_[values, lows], (values[is_reached] - lows[is_reached]) / deviate)


def median_text(time: float, rounding: Rounding) -> str:
    """Return a median time, or one of its limits."""
    return rounding(time) if math.isfinite(time) else _NOT_REACHED


def medians_table(result: SurvivalResult, words: Wording) -> PageTable | None:
    """Return each arm's median time, adjusted and not. It is None in a pickle that cannot tell."""
    if known(result, "_kaplan_meier") is None:
        return None
    medians = {"Adjusted": result.median_times(words.level)}
    if known(result, "_unadjusted_curves") is not None:
        medians["Unadjusted"] = result.median_times(words.level, adjusted=False)
    rounding = median_rounding(list(medians.values()), words.level)

    columns = []
    for group, table in medians.items():
        texts = {
            name: [median_text(time, rounding) for time in table[name]] for name in ("median", "ci_low", "ci_high")
        }
        limits = zip(texts["ci_low"], texts["ci_high"], strict=True)
        intervals = [low if low == _NOT_REACHED else span(low, high) for low, high in limits]
        columns.append(Column("Median", texts["median"], words.time.unit, group))
        columns.append(Column(words.interval, intervals, group=group))
    return PageTable("Arm", [words.control, words.treated], columns)


def standing_table(result: SurvivalResult, words: Wording) -> PageTable:
    """Return each arm's rows by how they stand at the horizon."""
    follow_up = result.follow_up
    headings = {
        "rows": "Rows",
        "events": f"With {words.outcome}",
        "competing": "With a competing event",
        "censored": "Censored before",
        "event_free": "Free of events",
    }
    if not follow_up["competing"].any():
        del headings["competing"]
    columns = [Column(heading, list(map(count, follow_up[name]))) for name, heading in headings.items()]
    return PageTable("Arm", [words.control, words.treated], columns)
