"""Matplotlib drawings of a result's tables."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy.special import logit

from ..._core.inputs.validation import check_count
from ..._core.runtime import import_extra
from ..._core.table import Table

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#777777"
_SCORE_TICKS = np.array([1e-8, 1e-6, 1e-4, 0.001, 0.01, 0.1, 0.25])


def _axes(ax: Any, height: float) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, height), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise ValueError(f"ax must be one Matplotlib Axes, or None, got {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def overlap(table: Table, ax: Any) -> Any:
    ax = _axes(ax, 3.8)
    edges = logit(np.clip(np.r_[table["score_from"], table["score_to"][-1]], 1e-10, 1 - 1e-10))
    for arm, colour in (("control", _BLUE), ("treated", _ORANGE)):
        shares = 100 * table[arm] / table[arm].sum()
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=colour, label=f"{arm} ({table[arm].sum():,})")
    low, high = edges[0] - 0.5, edges[-1] + 0.5
    outer = _SCORE_TICKS if high - low < 9 else _SCORE_TICKS[:-1]
    ticks = np.r_[outer, 0.5, 1 - outer[::-1]]
    ax.set_xticks(logit(ticks), [f"{tick:.8g}" for tick in ticks])
    ax.set(xlim=(low, high), xlabel="Propensity score (logit scale)", ylabel="Share of the arm (%)", title="Overlap")
    ax.legend(frameon=False)
    return ax


def balance(table: Table, ax: Any, top: int) -> Any:
    before, after = np.abs(table["smd_before"]), np.abs(table["smd_after"])
    order = np.argsort(np.nan_to_num(np.fmax(before, after)), kind="stable")[-check_count(top, "top") :]
    ax, places = _axes(ax, 1.5 + 0.25 * len(order)), np.arange(len(order))
    ax.axvline(0.1, color=_GREY, linestyle=":", linewidth=1)
    ax.hlines(places, before[order], after[order], color="#CCCCCC", zorder=1)
    ax.scatter(before[order], places, facecolor="white", edgecolor=_GREY, label="before weighting", clip_on=False)
    ax.scatter(after[order], places, color=_BLUE, label="after weighting", clip_on=False)
    names = [textwrap.fill(name, 40, max_lines=2) for name in table["covariate"][order]]
    ax.set_yticks(places, names, parse_math=False)
    title = "Balance" if len(order) == len(table) else f"Balance: the largest {len(order)} of {len(table)}"
    ax.set(xlabel="Absolute standardised mean difference", title=title, xlim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def estimates(table: Table, ax: Any, level: float) -> Any:
    ax, places = _axes(ax, 2.4), -np.arange(len(table))
    colours = [_BLUE] + [_GREY] * (len(table) - 1)
    ax.axvline(0, color=_GREY, linestyle=":", linewidth=1)
    ax.hlines(places, table["ci_low"], table["ci_high"], color=colours, linewidth=2)
    ax.scatter(table["estimate"], places, color=colours, zorder=3)
    ax.set_yticks(places, [f"{table['estimator'][0]} (recommended)", *table["estimator"][1:]])
    label = f"{table['estimand'][0]}, with {100 * level:g}% interval"
    ax.set(xlabel=label, title="Estimates", ylim=(places[-1] - 0.6, 0.6))
    return ax


def subgroups(table: Table, ax: Any, level: float, caption: str) -> Any:
    ax, places = _axes(ax, 1.6 + 0.3 * len(table)), -np.arange(len(table))
    ax.axvline(0, color=_GREY, linestyle=":", linewidth=1)
    ax.hlines(places, table["ci_low"], table["ci_high"], color=_BLUE, linewidth=2)
    ax.scatter(table["estimate"], places, color=_BLUE, zorder=3)
    ax.set_yticks(places, [textwrap.fill(str(group), 40, max_lines=2) for group in table["group"]], parse_math=False)
    ax.set(xlabel=f"Effect, with {100 * level:g}% interval", title=caption, ylim=(places[-1] - 0.6, 0.6))
    return ax


def sensitivity(shares: np.ndarray, bounds: np.ndarray, null: float, points: list[Any], ax: Any) -> Any:
    """`bounds` has a row for each cf_y and a column for each cf_d. A point is (name, cf_d, cf_y)."""
    ax = _axes(ax, 4.8)
    if np.ptp(bounds) > 0:
        ax.clabel(ax.contour(shares, shares, bounds, colors=_GREY, linewidths=0.8, linestyles="solid"), fmt="%.4g")
    if bounds.min() < null < bounds.max():
        ax.clabel(ax.contour(shares, shares, bounds, [null], colors=_ORANGE, linewidths=2), fmt="%.4g")
    for name, cf_d, cf_y in points:
        ax.scatter(cf_d, cf_y, color=_BLUE, zorder=3, clip_on=False)
        ax.annotate(name, (cf_d, cf_y), xytext=(5, 5), textcoords="offset points", parse_math=False)
    ax.set(xlabel="cf_d: share of the mean squared weight", ylabel="cf_y: share of the outcome's residual variance")
    ax.set_title("The bound on the effect, by a confounder's strength")
    return ax


def risk_curves(
    curves: Table, names: list[str], at_risk: Table, in_steps: bool, unit: str | None, level: float, ax: Any
) -> Any:
    """Draw the columns `names` of `curves`, shaded within their pointwise limits and dotted at their bands."""
    ax, times = _axes(ax, 4.6), curves["time"]
    line = {"drawstyle": "steps-post" if in_steps else "default"}
    for name in names:
        arm = name.removeprefix("risk_")
        colour = {"control": _BLUE, "treated": _ORANGE}.get(arm, "black")
        ax.plot(times, curves[name], color=colour, label=arm, **line)
        limits = (curves[f"{name}_low"], curves[f"{name}_high"])
        ax.fill_between(times, *limits, color=colour, alpha=0.18, linewidth=0, step="post" if in_steps else None)
        for end in ("low", "high"):
            ax.plot(times, curves[f"{name}_band_{end}"], color=colour, linestyle=":", linewidth=0.8, **line)
    if len(names) > 1:
        ax.set(ylabel="Risk of the event", ylim=(0, None))
        ax.legend(frameon=False, loc="upper left")
    else:
        ax.axhline(0, color=_GREY, linewidth=1)
        ax.set_ylabel("Risk with treatment, less that without")
    ax.set(xlim=(0, 1.02 * times[-1]), xticks=at_risk["time"], xlabel=f"Time ({unit})" if unit else "Time")
    ax.set_title(f"Adjusted risk, with {100 * level:g}% limits: pointwise (shaded), simultaneous (dotted)", fontsize=10)
    for arm, colour, drop in (("treated", _ORANGE, -48), ("control", _BLUE, -62)):
        below = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "color": colour, "fontsize": 9}
        ax.annotate(f"{arm} at risk", (0, 0), (-24, drop), ha="right", **below)
        for time, rows in zip(at_risk["time"], at_risk[arm], strict=True):
            ax.annotate(f"{rows:,}", (time, 0), (0, drop), ha="center", **below)
    return ax


def quantile_effects(table: Table, ax: Any, level: float) -> Any:
    ax, order = _axes(ax, 3.8), np.argsort(table["quantile"])
    ax.axhline(0, color=_GREY, linestyle=":", linewidth=1)
    ax.vlines(table["quantile"], table["ci_low"], table["ci_high"], color=_BLUE, linewidth=2)
    ax.plot(table["quantile"][order], table["estimate"][order], "o-", color=_BLUE, linewidth=0.8)
    label = f"Treated less control, with {100 * level:g}% interval"
    ax.set(xlim=(0, 1), xlabel="Quantile of the outcome", ylabel=label, title="Quantile effects")
    return ax
