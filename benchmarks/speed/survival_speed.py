"""Time and peak memory at 100,000 x 50: `estimate_survival` beside `estimate_effect`, and quantiles beside DoubleML's.

Each measurement has a new process and all cores. Run nothing else meanwhile. DoubleML fits each quantile on its own,
so it is timed on the median, and five quantiles count as five times that.
"""

from __future__ import annotations

import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import gbm_tailored as gt
from benchmarks.helpers.runner import Records, in_new_process, make_parser, run_jobs, show
from benchmarks.helpers.survival_designs import HORIZON, quantile_study, survival_study

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
COVARIATES = [f"x{j}" for j in range(50)]


def _density_at_zero(u: np.ndarray, weights: np.ndarray) -> float:
    """DoubleML's default kernel estimate, at the one point that it needs. Its own asks for 75 GB at 100,000 rows."""
    from statsmodels.nonparametric.bandwidths import bw_silverman

    return float(np.average(norm.pdf(u.ravel(), scale=bw_silverman(u.ravel())), weights=weights.ravel()))


def _doubleml_median(frame: pd.DataFrame) -> Any:
    import doubleml
    import lightgbm

    learner = lightgbm.LGBMClassifier(verbose=-1, n_jobs=0)  # As many threads as OpenMP allows
    data = doubleml.DoubleMLData(frame, "y", "t")
    return doubleml.DoubleMLQTE(data, learner, learner, quantiles=0.5, kde=_density_at_zero).fit()


#: The first call of each comparison is its baseline. The survival family has all three hazards to learn.
CALLS: dict[str, dict[str, Callable[[pd.DataFrame], Any]]] = {
    "survival": {
        "estimate_effect": lambda frame: gt.estimate_effect(frame, "t", "time", covariates=COVARIATES),
        "estimate_survival": lambda frame: gt.estimate_survival(frame, "t", "time", "status", HORIZON).curves,
    },
    "quantiles": {
        "DoubleML": _doubleml_median,
        "estimate_effect and quantile_effects": lambda frame: gt.estimate_effect(frame, "t", "y").quantile_effects(
            LEVELS
        ),
    },
}


def _measure(comparison: str, call: str, rows: int) -> Records:
    warnings.simplefilter("ignore")
    draw = partial(survival_study, "competing") if comparison == "survival" else partial(quantile_study, "skewed")
    CALLS[comparison][call](draw(300, 0, len(COVARIATES)))  # Imports and compiled kernels load here.
    frame, times = draw(rows, 0, len(COVARIATES)), len(LEVELS) if call == "DoubleML" else 1
    start, start_cpu = time.perf_counter(), time.process_time()
    CALLS[comparison][call](frame)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - start_cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [{"seconds": times * seconds, "CPU seconds": times * cpu_seconds, "peak MB": peak}]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=list(CALLS), help="run just this comparison")
    options = parser.parse_args()
    for comparison in [options.only] if options.only else CALLS:
        rows = 2000 if options.quick else 100_000
        jobs = [{"comparison": comparison, "call": call, "rows": rows} for call in CALLS[comparison]]
        records = run_jobs(partial(in_new_process, _measure), jobs, options.out / "survival_speed.jsonl")
        table = records.set_index("call")[["seconds", "CPU seconds", "peak MB"]]
        show(comparison, table.join(table / table.iloc[0], rsuffix=", ratio"), 2)


if __name__ == "__main__":
    main()
