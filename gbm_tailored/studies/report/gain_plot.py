"""The Matplotlib drawing of a targeting curve."""

from __future__ import annotations

from typing import Any

from ..._core.formats import format_together
from ..._core.table import Table
from ...weighting.estimators.intervals import Estimate
from .plots import _BLUE, _GREY, _axes


def plot_targeting_curve(curve: Table, area: Estimate, ax: Any, level: float) -> Any:
    ax, percent = _axes(ax, 4.0), 100 * curve["share"]
    band = f"{100 * level:g}% interval, at each share"
    ax.axhline(0, color=_GREY, linestyle=":", linewidth=1, label="a random order")
    ax.fill_between(percent, curve["ci_low"], curve["ci_high"], color=_BLUE, alpha=0.2, linewidth=0, label=band)
    ax.plot(percent, curve["estimate"], color=_BLUE, label="the predicted order")
    value, low, high = format_together(area.estimate, area.conf_int(level))
    ax.set(xlim=(0, 100), title=f"Targeting curve: area {value} ({low} to {high})")
    ax.set(xlabel="Share treated, best predicted first (%)", ylabel="Their mean benefit, above that of all rows")
    ax.legend(frameon=False)
    return ax
