"""Judge estimates and their 95% intervals against a known truth."""

from __future__ import annotations

import numpy as np
import pandas as pd

import gbm_tailored as gt


def covers(estimate: gt.Estimate, truth: float) -> bool:
    low, high = estimate.conf_int()
    return bool(low <= truth <= high)


def judge_interval(estimate: gt.Estimate, truth: float) -> dict[str, float]:
    """Return the figures of one run, which `interval_summary` reads."""
    low, high = estimate.conf_int()
    return {
        "error": estimate.estimate - truth,
        "std_error": estimate.std_error,
        "length": high - low,
        "covered": covers(estimate, truth),
    }


def interval_summary(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return the RMSE, the coverage and the intervals' mean length, for each group of `runs` that share `keys`."""
    groups = runs.assign(squared_error=runs.error**2).groupby(keys, sort=False)
    rmse = np.sqrt(groups.squared_error.mean())
    return pd.DataFrame(
        {
            "draws": groups.size(),
            "RMSE": rmse,
            "coverage": groups.covered.mean(),
            "length over RMSE": groups.length.mean() / rmse,
            "warned": groups.warned.mean(),
        }
    )
