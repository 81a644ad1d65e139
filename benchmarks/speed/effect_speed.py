"""Time and peak memory of the default `estimate_effect`, beside DoubleML with stock LightGBM.

Each measurement has a new process and all cores. Run nothing else meanwhile.
"""

from __future__ import annotations

import resource
import time
from functools import partial

import numpy as np

import gbm_tailored as gt
from benchmarks.helpers.designs import large
from benchmarks.helpers.runner import Records, in_new_process, make_parser, run_jobs, show
from benchmarks.scores.arms import fit_doubleml, stratified_folds


def _measure(arm: str, rows: int, repeat: int) -> Records:
    draw = large(np.random.default_rng(repeat), repeat, rows)
    start = time.perf_counter()
    if arm == "ours":
        gt.estimate_effect(draw.X, draw.t, draw.y, progress=False)
    else:
        fit_doubleml(draw, stratified_folds(draw, 0))
    return [
        {"seconds": time.perf_counter() - start, "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    ]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    rows, repeats = (2000, 1) if options.quick else (100_000, 3)
    jobs = [{"arm": arm, "rows": rows, "repeat": k} for k in range(repeats) for arm in ("DoubleML, stock", "ours")]
    jobs.append({"arm": "ours", "rows": 10 * rows, "repeat": 0})
    records = run_jobs(partial(in_new_process, _measure), jobs, options.out / "effect_speed.jsonl")
    table = records.groupby(["arm", "rows"])[["seconds", "peak MB"]].median()
    show(
        "The whole analysis, 50 columns", table.join(table / table.loc["ours", rows], rsuffix=f" / ours at {rows:,}"), 2
    )


if __name__ == "__main__":
    main()
