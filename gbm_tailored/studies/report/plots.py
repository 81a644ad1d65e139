"""Matplotlib drawings of a result's tables. Each function draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.formats import format_together
from ..._core.inputs.validation import check_count
from ..._core.runtime import import_extra
from ..._core.table import Table
from ..._core.types import FloatArray
from ...weighting.estimators.intervals import Estimate
from .axes import Axis, odds_axis
from .charts import score_logits
from .rounding import confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Two of Okabe and Ito's colours, which the colour-blind can tell apart.
_BLUE = "#0072B2"
_ORANGE = "#D55E00"
_GREY = "#777777"
_ARM_COLOURS = {"control": _BLUE, "treated": _ORANGE}
_GUIDE: dict[str, Any] = {"color": _GREY, "linestyle": ":", "linewidth": 1}
#: Matplotlib's default width of a figure, in inches.
_WIDTH = 6.4
#: How far below the axis each arm's numbers at risk stand, in points.
_AT_RISK_OFFSETS = {"treated": -48, "control": -62}


def _axes(ax: Axes | None, height: float) -> Axes:
    """Return `ax`, or the axes of a new figure of this `height` in inches, without a frame."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(_WIDTH, height), layout="constrained")
    elif not hasattr(ax, "spines"):
        raise ValueError(f"ax must be one Matplotlib Axes, or None, got {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _set_ticks(ax: Axes, axis: Axis) -> None:
    ax.set_xticks([tick.value for tick in axis.ticks], [tick.text for tick in axis.ticks])


def _name_rows(ax: Axes, places: np.ndarray, names: Iterable[object]) -> None:
    """Write each row's name on at most two lines, and never as mathematics."""
    texts = [textwrap.fill(str(name), 40, max_lines=2) for name in names]
    ax.set_yticks(places, texts, parse_math=False)


def _forest(ax: Axes, table: Table, names: Iterable[object], colours: str | list[str]) -> None:
    """Draw each estimate of `table` with its interval, from the top down."""
    places = -np.arange(len(table))
    ax.axvline(0, **_GUIDE)
    ax.hlines(places, table["ci_low"], table["ci_high"], color=colours, linewidth=2)
    ax.scatter(table["estimate"], places, color=colours, zorder=3)
    _name_rows(ax, places, names)
    ax.set_ylim(places[-1] - 0.6, 0.6)


def overlap(table: Table, ax: Axes | None) -> Axes:
    """Draw each arm's distribution of scores."""
    ax = _axes(ax, 3.8)
    edges = score_logits(table)
    for arm, colour in _ARM_COLOURS.items():
        rows = table[arm].sum()
        ax.stairs(100 * table[arm] / rows, edges, fill=True, alpha=0.5, color=colour, label=f"{arm} ({rows:,})")
    axis = odds_axis(edges[0], edges[-1], most_steps=7)
    _set_ticks(ax, axis)
    ax.set_xlim(axis.low, axis.high)
    ax.set(xlabel="Propensity score, as odds", ylabel="Share of the arm (%)", title="Overlap")
    ax.legend(frameon=False)
    return ax


def balance(table: Table, ax: Axes | None, top: int) -> Axes:
    """Draw the `top` largest standardised mean differences, before and after weighting."""
    before = np.abs(table["smd_before"])
    after = np.abs(table["smd_after"])
    largest = np.nan_to_num(np.fmax(before, after))
    shown = np.argsort(largest, kind="stable")[-check_count(top, "top") :]
    places = np.arange(len(shown))

    ax = _axes(ax, 1.5 + 0.25 * len(shown))
    ax.axvline(0.1, **_GUIDE)
    ax.hlines(places, before[shown], after[shown], color="#CCCCCC", zorder=1)
    ax.scatter(before[shown], places, facecolor="white", edgecolor=_GREY, label="before weighting", clip_on=False)
    ax.scatter(after[shown], places, color=_BLUE, label="after weighting", clip_on=False)
    _name_rows(ax, places, table["covariate"][shown])
    title = "Balance" if len(shown) == len(table) else f"Balance: the largest {len(shown)} of {len(table)}"
    ax.set(xlabel="Absolute standardised mean difference", title=title, xlim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def estimates(table: Table, ax: Axes | None, level: float) -> Axes:
    """Draw the estimators' results, of which the first is the recommended one."""
    ax = _axes(ax, 2.4)
    first, *others = table["estimator"]
    _forest(ax, table, [f"{first} (recommended)", *others], [_BLUE] + [_GREY] * len(others))
    ax.set(xlabel=f"{table['estimand'][0]}, with {confidence(level)} interval", title="Estimates")
    return ax


def subgroups(table: Table, ax: Axes | None, level: float, caption: str) -> Axes:
    """Draw each subgroup's effect."""
    ax = _axes(ax, 1.6 + 0.3 * len(table))
    _forest(ax, table, table["group"], _BLUE)
    ax.set(xlabel=f"Effect, with {confidence(level)} interval", title=caption)
    return ax


def sensitivity(
    shares: FloatArray, bounds: FloatArray, null: float, points: Sequence[tuple[str, float, float]], ax: Axes | None
) -> Axes:
    """Draw the contours of `bounds`, which has a row for each cf_y and a column for each cf_d in `shares`.

    Each of the `points` is a name, a cf_d and a cf_y.
    """
    ax = _axes(ax, 4.8)
    if np.ptp(bounds) > 0:
        contours = ax.contour(shares, shares, bounds, colors=_GREY, linewidths=0.8, linestyles="solid")
        ax.clabel(contours, fmt="%.4g")
    if bounds.min() < null < bounds.max():
        at_null = ax.contour(shares, shares, bounds, [null], colors=_ORANGE, linewidths=2)
        ax.clabel(at_null, fmt="%.4g")
    for name, cf_d, cf_y in points:
        ax.scatter(cf_d, cf_y, color=_BLUE, zorder=3, clip_on=False)
        ax.annotate(name, (cf_d, cf_y), xytext=(5, 5), textcoords="offset points", parse_math=False)
    ax.set_xlabel("cf_d: share of the mean squared weight")
    ax.set_ylabel("cf_y: share of the outcome's residual variance")
    ax.set_title("The bound on the effect, by a confounder's strength")
    return ax


def _risk_curve(ax: Axes, curves: Table, name: str, in_steps: bool) -> None:
    """Draw one curve, shaded within its pointwise limits and dotted at its band."""
    times = curves["time"]
    arm = name.removeprefix("risk_")
    colour = _ARM_COLOURS.get(arm, "black")
    line: dict[str, Any] = {"color": colour, "drawstyle": "steps-post" if in_steps else "default"}
    shading: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0, "step": "post" if in_steps else None}
    ax.plot(times, curves[name], label=arm, **line)
    ax.fill_between(times, curves[f"{name}_low"], curves[f"{name}_high"], **shading)
    for end in ("low", "high"):
        ax.plot(times, curves[f"{name}_band_{end}"], linestyle=":", linewidth=0.8, **line)


def _write_at_risk(ax: Axes, at_risk: Table) -> None:
    below: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "fontsize": 9}
    for arm, offset in _AT_RISK_OFFSETS.items():
        colour = _ARM_COLOURS[arm]
        ax.annotate(f"{arm} at risk", (0, 0), (-24, offset), ha="right", color=colour, **below)
        for time, rows in zip(at_risk["time"], at_risk[arm], strict=True):
            ax.annotate(f"{rows:,}", (time, 0), (0, offset), ha="center", color=colour, **below)


def risk_curves(
    curves: Table,
    names: list[str],
    at_risk: Table,
    ax: Axes | None,
    *,
    axis: Axis,
    in_steps: bool,
    unit: str | None,
    level: float,
    adjusted: bool,
) -> Axes:
    """Draw the columns `names` of `curves`, above the numbers `at_risk` at the ticks of the time `axis`."""
    ax = _axes(ax, 4.6)
    for name in names:
        _risk_curve(ax, curves, name, in_steps)
    if len(names) > 1:
        ax.set(ylabel="Risk of the event", ylim=(0, None))
        ax.legend(frameon=False, loc="upper left")
    else:
        ax.axhline(0, color=_GREY, linewidth=1)
        ax.set_ylabel("Risk with treatment, less that without")
    _set_ticks(ax, axis)
    ax.set_xlim(0, 1.02 * axis.high)
    ax.set_xlabel(f"Time ({unit})" if unit else "Time")
    kind = "Adjusted" if adjusted else "Unadjusted"
    limits = f"{confidence(level)} limits: pointwise (shaded), simultaneous (dotted)"
    ax.set_title(f"{kind} risk, with {limits}", fontsize=10)
    _write_at_risk(ax, at_risk)
    return ax


def quantile_effects(table: Table, ax: Axes | None, level: float) -> Axes:
    """Draw each quantile's effect."""
    ax = _axes(ax, 3.8)
    order = np.argsort(table["quantile"])
    ax.axhline(0, **_GUIDE)
    ax.vlines(table["quantile"], table["ci_low"], table["ci_high"], color=_BLUE, linewidth=2)
    ax.plot(table["quantile"][order], table["estimate"][order], "o-", color=_BLUE, linewidth=0.8)
    ax.set(xlim=(0, 1), xlabel="Quantile of the outcome", title="Quantile effects")
    ax.set_ylabel(f"Treated less control, with {confidence(level)} interval")
    return ax


def targeting_curve(curve: Table, area: Estimate, ax: Axes | None, level: float) -> Axes:
    """Draw the targeting curve with its pointwise limits, under a title that gives its `area`."""
    ax = _axes(ax, 4.0)
    percent = 100 * curve["share"]
    band = f"{confidence(level)} interval, at each share"
    ax.axhline(0, label="a random order", **_GUIDE)
    ax.fill_between(percent, curve["ci_low"], curve["ci_high"], color=_BLUE, alpha=0.2, linewidth=0, label=band)
    ax.plot(percent, curve["estimate"], color=_BLUE, label="the predicted order")
    value, low, high = format_together(area.estimate, area.conf_int(level))
    ax.set(xlim=(0, 100), title=f"Targeting curve: area {value} ({low} to {high})")
    ax.set(xlabel="Share treated, best predicted first (%)", ylabel="Their mean benefit, above that of all rows")
    ax.legend(frameon=False)
    return ax
