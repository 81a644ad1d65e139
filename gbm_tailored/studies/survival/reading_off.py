"""Read the curves between the points of their grid: the risks at given times, and the times at which half have fallen.

Within a step of the grid, an arm's adjusted risk is taken to rise when its observed events happened. So it is flat
where there were none, and without covariates it is the Kaplan-Meier curve at every time.
"""

from __future__ import annotations

import numpy as np

from ..._core.rows.column_sums import safe_divide
from ..._core.table import Table
from ..._core.types import FloatArray
from .curves import SLOPES
from .kaplan_meier import KaplanMeier

#: A risk this close to a half has reached it. The rest is rounding.
_ROUNDING = 1e-12
_ARM_CURVES = ("risk_control", "risk_treated")


def risks_at(curves: Table, observed: KaplanMeier, times: FloatArray) -> Table:
    """Return the three `curves` with their errors and pointwise limits, at `times` from 0 to the horizon."""
    grid = curves["time"]
    before = np.searchsorted(grid, times, side="right") - 1
    after = np.minimum(before + 1, len(grid) - 1)

    def share_of_step(arm: int) -> FloatArray:
        on_grid = observed.risk_at(grid, arm)
        return safe_divide(observed.risk_at(times, arm) - on_grid[before], on_grid[after] - on_grid[before])

    def between(values: FloatArray, share: FloatArray) -> FloatArray:
        return values[before] + share * (values[after] - values[before])

    shares = np.array([share_of_step(0), share_of_step(1)])
    risks = np.array([between(curves[name], share) for name, share in zip(_ARM_CURVES, shares, strict=True)])
    columns = {"time": times}
    for name, slopes in SLOPES.items():
        share = np.average(shares, axis=0, weights=np.abs(slopes))
        columns[name] = np.array(slopes) @ risks
        columns[f"{name}_std_error"] = between(curves[f"{name}_std_error"], share)
        for limit in (f"{name}_low", f"{name}_high"):
            distance = between(curves[limit] - curves[name], share)
            columns[limit] = np.clip(columns[name] + distance, min(slopes), 1)
    return Table(columns)


class MedianTimes(Table):
    """Each arm's median time to the event, with its limits. One that is not reached by the horizon is infinite."""

    def _texts(self) -> dict[str, list[str]]:
        texts = super()._texts()
        for name in ("median", "ci_low", "ci_high"):
            texts[name] = [f"{time:g}" if np.isfinite(time) else "not reached" for time in self[name]]
        return texts


def median_times(curves: Table, observed: KaplanMeier) -> MedianTimes:
    """Return the first time at which each arm's risk reaches a half, and the times at which its limits do.

    Those are the confidence limits of Brookmeyer and Crowley (1982).
    """
    risks = risks_at(curves, observed, observed.times)

    def reaches_half(column: str) -> float:
        return float(observed.times[risks[column] >= 0.5 - _ROUNDING].min(initial=np.inf))

    return MedianTimes(
        {
            "arm": ["control", "treated"],
            "median": [reaches_half(name) for name in _ARM_CURVES],
            "ci_low": [reaches_half(f"{name}_high") for name in _ARM_CURVES],
            "ci_high": [reaches_half(f"{name}_low") for name in _ARM_CURVES],
        }
    )
