"""CPU training speed and memory of the objectives, beside each booster's native log-loss.

The contenders take turns round by round on one binned data set, so that a noisy machine slows all alike.
Binning is not timed. Run nothing else meanwhile.
"""

from __future__ import annotations

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

if not __package__:  # Started as a file.
    sys.path[0], __package__ = str(Path(__file__).resolve().parents[1]), "benchmarks"

import lightgbm
import numpy as np
import pandas as pd
import xgboost

import gbm_tailored as gt
from benchmarks.helpers.runner import Job, Records, make_parser, run_jobs, show, take_turns
from benchmarks.speed import numpy_objectives, probes

LIBRARIES = ("xgboost", "lightgbm")
PARTS = ("process", "small", "callbacks", "training", "pilot")


@lru_cache(1)
def _training_set(library: str, rows: int) -> tuple[Any, np.ndarray]:
    X, t = probes.make_data(rows)
    return probes.make_dataset(library, X, t), t


def _leaves(booster: Any) -> float:
    if isinstance(booster, xgboost.Booster):
        return float(np.mean([tree.count("leaf=") for tree in booster.get_dump()]))
    return float(np.mean([tree["num_leaves"] for tree in booster.dump_model()["tree_info"]]))


def _start(library: str, dataset: Any, params: dict[str, Any], callback: Any) -> tuple[Any, Callable[[], Any]]:
    """Return a booster, and the call with which the library's ``train`` adds a round to it."""
    params = params | probes.TREES[library]
    if library == "xgboost":
        booster = xgboost.Booster(params, [dataset])
        return booster, lambda: booster.update(dataset, booster.num_boosted_rounds(), callback)
    booster = lightgbm.Booster(params | ({} if callback is None else {"objective": "none"}), dataset)
    return booster, partial(booster.update, fobj=callback)


def time_training(library: str, rows: int, rounds: int, repeat: int) -> Records:
    dataset, t = _training_set(library, rows)
    ours = probes.make_objective(library)
    derived = probes.make_objective(library, gt.make_rule(divergence=numpy_objectives.paper_divergence))
    for objective in (ours, derived):  # Compile now: `first_callback` times the start-up.
        objective(np.zeros(rows, np.float32 if library == "xgboost" else np.float64), dataset)
    contenders = {
        "native log-loss": ({"objective": probes.NATIVE[library]}, None),
        "NumPy logistic": ({}, numpy_objectives.logistic),
        "NumPy Ferrari": (ours.params(t), numpy_objectives.ferrari),
        "ours, mse": (ours.params(t), ours),
        "ours, from make_rule": (derived.params(t), derived),
    }
    started = {name: _start(library, dataset, *contender) for name, contender in contenders.items()}
    seconds = take_turns({name: step for name, (_, step) in started.items()}, rounds, seed=repeat)
    native = sum(seconds["native log-loss"])
    return [
        {"arm": name, "seconds": sum(seconds[name]), "ratio": sum(seconds[name]) / native, "leaves": _leaves(booster)}
        for name, (booster, _) in started.items()
    ]


def time_small(library: str, rows: int, columns: int, turns: int) -> Records:
    """Time whole calls of ``train`` with the default settings. A replay of our derivatives grows the same trees."""
    X, t = probes.make_data(rows, columns=columns)
    dataset, ours = probes.make_dataset(library, X, t), probes.make_objective(library)
    params, rounds, recorded = ours.params(t), ours.rounds(t), []
    params |= {"gamma": 0, "max_depth": 3} if library == "xgboost" else {"max_depth": 3, "force_row_wise": True}

    def record(z: np.ndarray, data: Any) -> Any:
        recorded.append(ours(z, data))
        return recorded[-1]

    def train(callback: Any) -> Any:
        if library == "xgboost":
            return xgboost.train(params, dataset, rounds, obj=callback)
        return lightgbm.train(params | {"objective": callback}, dataset, rounds)

    def replay() -> Any:
        take = iter(recorded).__next__
        return train(lambda z, data: take())

    def native() -> Any:
        shape = {key: params[key] for key in ("max_depth", "verbose", "force_row_wise") if key in params}
        module = xgboost if library == "xgboost" else lightgbm
        return module.train(shape | {"objective": probes.NATIVE[library], "learning_rate": 0.1}, dataset, rounds)

    train(record)
    calls: dict[str, Any] = {"ours": partial(train, ours), "replay": replay, "native log-loss": native}
    seconds = {name: np.array(times) for name, times in take_turns(calls, turns).items()}
    ratios = {f"ours / {name}": np.median(seconds["ours"] / seconds[name]) for name in ("replay", "native log-loss")}
    return [
        {
            "ms": 1e3 * np.median(seconds["ours"]),
            **ratios,
            "leaves": _leaves(train(ours)),
            "native leaves": _leaves(native()),
        }
    ]


def time_pilot(library: str, rows: int) -> Records:
    """Time the pilot, its margins and its trees, beside native log-loss at the plain objective's depth and rounds."""
    X, t = probes.make_data(rows)
    dataset, plain = probes.make_dataset(library, X, t), probes.make_objective(library)
    module, params = xgboost if library == "xgboost" else lightgbm, plain.params(t)
    shape = {key: params[key] for key in ("max_depth", "num_leaves", "verbose") if key in params}
    native = shape | {"objective": probes.NATIVE[library], "learning_rate": 0.1}
    gt.fit_pilot(X[:1000, :3], t[:1000])  # Imports and compiles.

    marks = [time.perf_counter()]
    module.train(native, dataset, plain.rounds(t))
    marks.append(time.perf_counter())
    ours = type(plain)(pilot=gt.fit_pilot(X, t))
    (dataset.set_base_margin if library == "xgboost" else dataset.set_init_score)(ours.margins(X))
    marks.append(time.perf_counter())
    module.train(ours.params(t), dataset, ours.rounds(t), **({"obj": ours} if library == "xgboost" else {}))
    native_seconds, pilot_seconds, tree_seconds = np.diff([*marks, time.perf_counter()])
    return [
        {
            "native rounds": plain.rounds(t),
            "native s": native_seconds,
            "pilot s": pilot_seconds,
            "our rounds": ours.rounds(t),
            "trees s": tree_seconds,
            "ratio": (pilot_seconds + tree_seconds) / native_seconds,
        }
    ]


def time_callbacks(library: str, rows: int) -> Records:
    """Time whole callbacks on the same input: margins for scores between 0.01 and 0.99."""
    rng = np.random.default_rng(0)
    p = rng.uniform(0.01, 0.99, rows)
    t = (rng.random(rows) < p).astype(np.float32)
    dataset, kind = probes.make_dataset(library, t[:, None], t), np.float32 if library == "xgboost" else np.float64
    z = gt.get_rule("log").link(p).astype(kind)  # The kernels have no branch, so their time ignores the values.
    callbacks = {
        "copy of the same bytes": lambda z, dataset: (z.astype(np.float32), dataset.get_label().copy()),
        "NumPy logistic": numpy_objectives.logistic,
        **{f"ours, {rule}": probes.make_objective(library, rule) for rule in ("mse", "bias", "log", "att")},
    }
    calls = {name: partial(callback, z, dataset) for name, callback in callbacks.items()}
    seconds, records = take_turns(calls, 41), []
    for name, call in calls.items():
        held = call()  # While this lives, its memory cannot be reused, so the next call shows its whole need.
        tracemalloc.start()
        call()
        del held
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        records.append({"arm": name, "ns per row": 1e9 * np.median(seconds[name]) / rows, "bytes per row": peak / rows})
    return records


def _probe(*arguments: Any) -> float:
    command = [sys.executable, probes.__file__, *map(str, arguments)]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()[-1])


def measure_process(library: str, rows: int) -> Records:
    _probe("start", library, 100)  # Warms the cache.
    records = []
    for dtype in ("float64", "float32"):
        native, ours = (_probe("memory", library, arm, rows, dtype) for arm in ("native", "ours"))
        memory = {"covariates": dtype, "native MB": native, "ours MB": ours, "memory ratio": ours / native}
        records.append(memory | {"first callback s": _probe("start", library, rows)})
    return records


def _show_training(records: pd.DataFrame, rows: int, rounds: int) -> None:
    table = records.groupby(["library", "arm"], sort=False).agg(
        seconds=("seconds", "median"),
        ratio=("ratio", "median"),
        lowest=("ratio", "min"),
        highest=("ratio", "max"),
        leaves_per_tree=("leaves", "mean"),
    )
    show(f"Training, {rows:,} rows, 100 columns, {rounds} rounds; ratios to native", table)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    parser.add_argument("--rows", type=int, help="default 500,000, or 20,000 with --quick")
    parser.add_argument("--rounds", type=int, help="default 50, or 5 with --quick")
    parser.add_argument("--repeats", type=int, help="default 3, or 1 with --quick")
    options = parser.parse_args()
    rows = options.rows or (20_000 if options.quick else 500_000)
    rounds, repeats = options.rounds or (5 if options.quick else 50), options.repeats or (1 if options.quick else 3)

    def run(part: str, work: Callable[..., Records], *settings: Job) -> pd.DataFrame:
        jobs = [{"library": library} | setting for library in options.libraries for setting in settings]
        return run_jobs(work, jobs, options.out / f"throughput_{part}.jsonl")

    if "process" in options.parts:  # A child's peak memory starts at its parent's size, so this comes first.
        whole = run("process", measure_process, {"rows": rows})
        show("Peak memory of a training process, and the first callback of a new one", whole.set_index("library"))
    if "small" in options.parts:
        small = run("small", time_small, {"rows": 5000, "columns": 20, "turns": 1 if options.quick else 101})
        show("Training on a small table, depth 3; medians of the turns' ratios", small.set_index("library"))
    if "callbacks" in options.parts:
        callbacks = run("callbacks", time_callbacks, {"rows": rows}, {"rows": 10 * rows})
        show("The callback alone", callbacks.pivot_table(index=["library", "arm"], columns="rows", sort=False), 2)
    if "training" in options.parts:
        settings = [{"rows": rows, "rounds": rounds, "repeat": k} for k in range(repeats)]
        _show_training(run("training", time_training, *settings), rows, rounds)
    if "pilot" in options.parts:
        show("A pilot and its trees, 100 columns", run("pilot", time_pilot, {"rows": rows}).set_index("library"), 2)


if __name__ == "__main__":
    main()
