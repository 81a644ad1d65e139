"""Coverage of `quantile_effects`, and its error beside that of weighted quantiles on the same scores."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import gbm_tailored as gt
from benchmarks.effects.survival import root_mean_square, run, with_means
from benchmarks.helpers.runner import Records, show
from benchmarks.helpers.survival_designs import QUANTILES, TUNING_QUANTILES, quantile_study, true_quantile_effects

LEVELS = (0.25, 0.5, 0.9)


def weighted_quantiles(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(y)
    shares = weights[order].cumsum() / weights.sum()
    return y[order][np.searchsorted(shares, LEVELS)]


def work(family: str, rows: int, seed: int) -> Records:
    """Return one draw's error and coverage at each quantile."""
    warnings.simplefilter("ignore")
    frame = quantile_study(family, rows, seed)
    truth = true_quantile_effects(family, LEVELS)
    result = gt.estimate_effect(frame, "t", "y", random_state=seed, progress=False)
    table = result.quantile_effects(LEVELS)

    arms = frame.assign(weight=result.weights).groupby("t")
    control, treated = (weighted_quantiles(arm.y.to_numpy(), arm.weight.to_numpy()) for _, arm in arms)
    is_covered = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
    columns = {
        "quantile": LEVELS,
        "error": table["estimate"] - truth,
        "baseline": treated - control - truth,
        "covered": is_covered.astype(float),
        "std_error": table["std_error"],
    }
    return pd.DataFrame(columns).to_dict("records")


def main() -> None:
    records = run(__doc__, "quantiles", work, QUANTILES, TUNING_QUANTILES)
    coverage = records.pivot_table("covered", ["rows", "family"], "quantile", sort=False)
    show("Coverage of 95% intervals", with_means(coverage.assign(all=coverage.mean(axis=1))))
    cells = records.groupby(["rows", "family", "quantile"], sort=False)[["error", "baseline", "std_error"]]
    sizes = cells.agg(root_mean_square)
    ratios = {"RMSE / weighted": sizes.error / sizes.baseline, "RMSE / std_error": sizes.error / sizes.std_error}
    show("Mean over the quantiles", pd.DataFrame(ratios).groupby(["rows", "family"], sort=False).mean(), 2)


if __name__ == "__main__":
    main()
