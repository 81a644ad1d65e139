"""Time and memory of the default `estimate_effect` at ten times the usual rows, columns and category levels.

Each measurement has a new process and all cores. Run nothing else meanwhile.
"""

from __future__ import annotations

import resource
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import gbm_tailored as gt
from benchmarks.helpers.runner import Records, in_new_process, make_parser, run_jobs, show

#: Rows, numeric columns, and levels of one more categorical column.
SHAPES = [
    (2000, 200, 0),
    (2000, 2000, 0),
    (20_000, 10, 0),
    (200_000, 10, 0),
    *((20_000, 10, k) for k in (300, 900, 3000, 9000)),
]


def _measure(rows: int, columns: int, levels: int) -> Records:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, columns)))
    signal = X[0] + 0.5 * X[1]
    if levels:
        site = rng.integers(levels, size=rows)
        X["site"], signal = pd.Categorical(site), signal + 0.3 * rng.normal(size=levels)[site]
    t = rng.binomial(1, expit(0.8 * signal - 1))
    y = 2 * t + signal.to_numpy() + rng.normal(size=rows)
    gt.estimate_effect(X.iloc[:200, :2], t[:200], y[:200], progress=False)  # imports
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    result = gt.estimate_effect(X, t, y, progress=False)
    seconds, added = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return [
        {
            "seconds": seconds,
            "added MB": added / 1024,
            "estimate (truth 2)": result.aipw.estimate,
            "std_error": result.aipw.std_error,
        }
    ]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    jobs = [
        dict(zip(("rows", "columns", "levels"), shape, strict=True))
        for shape in ([(500, 3, 50)] if options.quick else SHAPES)
    ]
    records = run_jobs(partial(in_new_process, _measure), jobs, options.out / "sizes.jsonl")
    show("The whole analysis", records.set_index(["rows", "columns", "levels"]), 2)


if __name__ == "__main__":
    main()
