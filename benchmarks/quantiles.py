"""Coverage of `quantile_effects`, and its error beside that of weighted quantiles on the same scores."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import gbm_tailored as gt

from .runner import Records, make_parser, run_jobs, show
from .survival import with_means
from .survival_designs import QUANTILES, TUNING_QUANTILES, quantile_study, true_quantile_effects

DRAWS = {1000: 40, 20_000: 12}
LEVELS = (0.25, 0.5, 0.9)


def weighted_quantiles(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(y)
    return y[order][np.searchsorted(weights[order].cumsum() / weights.sum(), LEVELS)]


def work(family: str, rows: int, seed: int) -> Records:
    warnings.simplefilter("ignore")
    frame, truth = quantile_study(family, rows, seed), true_quantile_effects(family, LEVELS)
    result = gt.estimate_effect(frame, "t", "y", random_state=seed, progress=False)
    table, y, t = result.quantile_effects(LEVELS), frame.y.to_numpy(), frame.t.to_numpy()
    control, treated = (weighted_quantiles(y[t == arm], result.weights[t == arm]) for arm in (0, 1))
    columns = {"quantile": LEVELS, "error": table["estimate"] - truth, "baseline": treated - control - truth}
    columns |= {"covered": 1.0 * ((table["ci_low"] <= truth) & (truth <= table["ci_high"]))}
    return pd.DataFrame(columns | {"std_error": table["std_error"]}).to_dict("records")


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tuning", action="store_true", help="use the family that is set aside for tuning")
    parser.add_argument("--draws", type=int, nargs=2, default=list(DRAWS.values()), help="at 1,000 and 20,000 rows")
    options = parser.parse_args()
    draws = {1000: 1} if options.quick else dict(zip(DRAWS, options.draws, strict=True))
    jobs = [
        {"family": family, "rows": rows, "seed": seed}
        for rows, count in draws.items()
        for seed in range(count)
        for family in (TUNING_QUANTILES if options.tuning else QUANTILES)
    ]
    records = run_jobs(work, jobs, options.out / "quantiles.jsonl", options.workers)
    coverage = records.pivot_table("covered", ["rows", "family"], "quantile", sort=False)
    show("Coverage of 95% intervals", with_means(coverage.assign(all=coverage.mean(axis=1))))
    cells = records.groupby(["rows", "family", "quantile"], sort=False)[["error", "baseline", "std_error"]]
    sizes = cells.agg(lambda values: np.sqrt(np.mean(values**2)))
    ratios = {"RMSE / weighted": sizes.error / sizes.baseline, "RMSE / std_error": sizes.error / sizes.std_error}
    show("Mean over the quantiles", pd.DataFrame(ratios).groupby(["rows", "family"], sort=False).mean(), 2)


if __name__ == "__main__":
    main()
