"""Scaling of the Dask path on a local cluster of two single-threaded workers, reading Parquet.

Each measurement has a new client process. Run nothing else meanwhile.
"""

from __future__ import annotations

import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.dataframe as dd
import lightgbm
import numpy as np
import pandas as pd
import psutil
import xgboost.dask
from distributed import Client, LocalCluster, wait

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs, large
from benchmarks.helpers.runner import Records, in_new_process, make_parser, run_jobs, show, take_turns
from benchmarks.speed.probes import NATIVE, TREES

COLUMNS = [f"x{j}" for j in range(10)]
PARTITION_ROWS = 250_000
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


def _partition(number: int, rows: int) -> pd.DataFrame:
    draw = large(np.random.default_rng(number), number, rows)
    return pd.DataFrame(draw.X[:, : len(COLUMNS)], columns=COLUMNS).assign(treated=draw.t, outcome=draw.y)


def _with_peaks(call: Callable[[], Any], pids: list[int]) -> tuple[Any, np.ndarray]:
    """Return the call's value, and the highest resident size of each process meanwhile, in MB."""
    processes, peaks, done = [psutil.Process(pid) for pid in pids], np.zeros(len(pids)), threading.Event()

    def sample() -> None:
        while not done.wait(0.1):
            np.maximum(peaks, [process.memory_info().rss / 2**20 for process in processes], out=peaks)

    threading.Thread(target=sample, daemon=True).start()
    try:
        return call(), peaks
    finally:
        done.set()


def effect(client: Client, frame: Any) -> Records:
    gt.dask.estimate_effect(frame.map_partitions(lambda part: part.head(200)), "treated", "outcome", folds=2)  # imports
    pids = [psutil.Process().pid, *client.run(lambda: psutil.Process().pid).values()]
    start = time.perf_counter()
    result, peaks = _with_peaks(lambda: gt.dask.estimate_effect(frame, "treated", "outcome", client=client), pids)
    usage = {"seconds": time.perf_counter() - start, "client MB": peaks[0], "worker MB": peaks[1:].max()}
    return [
        usage
        | {
            "estimate (truth 1)": result.aipw.estimate,
            "std_error": result.aipw.std_error,
            "warnings": len(result.warnings),
        }
    ]


def training(client: Client, frame: Any, rounds: int, turns: int) -> Records:
    frame = frame.persist()
    wait(frame)
    client.rebalance(frame)
    X, t = frame[COLUMNS], frame.treated
    matrix, xgb, lgb = xgboost.dask.DaskQuantileDMatrix(client, X, t), gt.XGBoostObjective(), gt.LightGBMObjective()
    xgb_params, lgb_params = xgb.params(t), lgb.params(t)

    def fit_xgboost(params: dict[str, Any], **options: Any) -> None:
        xgboost.dask.train(client, params | TREES["xgboost"], matrix, rounds, **options)

    def fit_lightgbm(params: dict[str, Any]) -> None:
        lightgbm.DaskLGBMRegressor(client=client, n_estimators=rounds, **params | TREES["lightgbm"]).fit(X, t)

    pairs = {
        "xgboost": (partial(fit_xgboost, {"objective": NATIVE["xgboost"]}), partial(fit_xgboost, xgb_params, obj=xgb)),
        "lightgbm": (partial(fit_lightgbm, {"objective": NATIVE["lightgbm"]}), partial(fit_lightgbm, lgb_params)),
    }
    for kind in (np.float32, np.float64):  # Load the kernels first, as `throughput` does.
        client.run(xgb.rule.derivatives, np.zeros(1, np.float32), np.zeros(1, kind))
    records = []
    for library, (native, ours) in pairs.items():
        medians = {k: np.median(v) for k, v in take_turns({"native s": native, "ours s": ours}, turns).items()}
        records.append({"library": library, **medians, "ratio": medians["ours s"] / medians["native s"]})
    return records


def agreement(rows: int, design: str) -> Records:
    draw = all_designs(None)[design].draw(0, rows)
    frame = pd.DataFrame(draw.X).assign(treated=draw.t, outcome=draw.y)
    results = {"memory": gt.estimate_effect(frame, "treated", "outcome")}
    with LocalCluster(**CLUSTER) as cluster, Client(cluster) as client:
        results["Dask"] = gt.dask.estimate_effect(dd.from_pandas(frame, 4), "treated", "outcome", client=client)
    return [
        {"where": where, "estimate (truth 1)": r.aipw.estimate, "std_error": r.aipw.std_error}
        for where, r in results.items()
    ]


def on_cluster(measure: Callable[..., Records], rows: int, **settings: Any) -> Records:
    count = max(2, rows // PARTITION_ROWS)
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**CLUSTER) as cluster, Client(cluster) as client:
        dd.from_map(_partition, range(count), rows=rows // count, meta=_partition(0, 1)).to_parquet(folder)
        return measure(client, dd.read_parquet(folder), **settings)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--part", choices=("effect", "training"), help="run only this part")
    options = parser.parse_args()
    rows, rounds, turns = (4000, 5, (1, 1)) if options.quick else (1_000_000, 50, (11, 3))  # Short fits are noisy.
    jobs: list[dict[str, Any]] = [{"rows": size} for size in (rows, 10 * rows)]
    if options.part != "training":
        job = {"rows": rows // 5, "design": "two_jumps"}
        both = run_jobs(partial(in_new_process, agreement), [job], options.out / "dask_agreement.jsonl")
        show("The same rows on Dask and in memory", both.set_index("where"), 4)
        whole = run_jobs(partial(in_new_process, on_cluster, effect), jobs, options.out / "dask_effect.jsonl")
        show("estimate_effect, 10 covariates, 5 folds", whole.set_index("rows"), 4)
    if options.part != "effect":
        jobs = [job | {"rounds": rounds, "turns": count} for job, count in zip(jobs, turns, strict=True)]
        fits = run_jobs(partial(in_new_process, on_cluster, training), jobs, options.out / "dask_training.jsonl")
        show("Training, medians", fits.set_index(["rows", "library"]))


if __name__ == "__main__":
    main()
