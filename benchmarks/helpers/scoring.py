"""Summaries of effect errors, over records with a design, a family, a seed, an arm and an estimator."""

from __future__ import annotations

import numpy as np
import pandas as pd

ORDER = ["ipw", "hajek", "aipw"]


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name in ORDER if name in table.columns]]


def summarise(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return bias, MAE, RMSE with its Monte Carlo error and, where recorded, coverage, width and time."""
    error = records.error
    columns = {"bias": error, "mae": error.abs(), "rmse": error**2}
    if "std_error" in records:
        columns |= {"coverage": error.abs() <= 1.96 * records.std_error, "width": 2 * 1.96 * records.std_error}
        columns["seconds"] = records.seconds
    groups = pd.DataFrame(columns).groupby([records[key] for key in by], sort=False)
    table = groups.mean()
    table["rmse"] = np.sqrt(table.rmse)
    table.insert(3, "rmse_mc_error", groups.rmse.sem() / (2 * table.rmse))
    return table.assign(runs=groups.size())


def log_ratios(records: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return each design's log RMSE ratio to `baseline`, and its Monte Carlo variance by the delta method."""
    keys = ["design", "seed", "estimator"]
    reference = records[records.arm == baseline].set_index(keys).error.rename("reference")
    paired = records.join(reference, on=keys, how="inner")
    cell = [paired[key] for key in ("arm", "estimator", "family", "design")]
    squares = paired[["error", "reference"]] ** 2
    shares = squares / squares.groupby(cell).transform("mean")
    means = squares.groupby(cell, sort=False).mean()
    variance = ((shares.error - shares.reference) / 2).groupby(cell, sort=False).sem() ** 2
    return pd.DataFrame({"log_ratio": np.log(means.error / means.reference) / 2, "variance": variance})


def pool_ratios(ratios: pd.DataFrame, keep: list[str]) -> pd.DataFrame:
    """Average log ratios over the index levels that are not kept."""
    groups = ratios.groupby(keep, sort=False)
    return pd.DataFrame({"log_ratio": groups.log_ratio.mean(), "variance": groups.variance.mean() / groups.size()})


def family_ratios(records: pd.DataFrame, baseline: str) -> pd.DataFrame:
    return pool_ratios(log_ratios(records, baseline), ["arm", "estimator", "family"])


def ratio_table(records: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return geometric means of RMSE ratios, each family counting once, with their Monte Carlo errors."""
    overall = pool_ratios(family_ratios(records, baseline), ["arm", "estimator"])
    ratio, error = np.exp(overall.log_ratio), np.exp(overall.log_ratio) * np.sqrt(overall.variance)
    cells = pd.Series([f"{r:.2f} ± {e:.2f}" for r, e in zip(ratio, error, strict=True)], overall.index)
    return in_order(cells.unstack("estimator")).reindex(records.arm.unique()).dropna(how="all")
