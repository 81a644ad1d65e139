"""CPU speed and memory of the objectives, beside each booster's native log-loss with the same settings.

The contenders take turns on one binned data set, so that a noisy machine slows all alike. Binning is not timed.
Training and prediction are timed on one thread and on two. Run nothing else meanwhile.
"""

from __future__ import annotations

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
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
PARTS = ("process", "small", "one_row", "callbacks", "training", "pilot")
NATIVE = "native log-loss"
SWAP = "ours, base_rate="
#: The small table, and the shallow trees on which a callback's own cost shows most.
SMALL_ROWS = 5000
SMALL_COLUMNS = 20
SMALL_ROUNDS = 150
SHALLOW = {"max_depth": 3, "learning_rate": 0.1}
#: A turn of the one-row benchmark makes this many calls.
CALLS_A_TURN = 50


@dataclass(frozen=True)
class Contender:
    """A booster's parameters, and the callback for its derivatives, or None for a native objective."""

    params: dict[str, Any]
    callback: Any = None

    def train(self, library: str, dataset: Any, rounds: int) -> Any:
        if library == "xgboost":
            return xgboost.train(self.params, dataset, rounds, obj=self.callback)
        objective = {} if self.callback is None else {"objective": self.callback}
        return lightgbm.train(self.params | objective, dataset, rounds)

    def start(self, library: str, dataset: Any) -> tuple[Any, Callable[[], Any]]:
        """Return a booster without trees, and the call with which the library's ``train`` adds a round to it."""
        if library == "xgboost":
            booster: Any = xgboost.Booster(self.params, [dataset])
            return booster, lambda: booster.update(dataset, booster.num_boosted_rounds(), self.callback)
        objective = {} if self.callback is None else {"objective": "none"}
        booster = lightgbm.Booster(self.params | objective, dataset)
        return booster, partial(booster.update, fobj=self.callback)


def _basics(library: str, threads: int) -> dict[str, Any]:
    if library == "xgboost":
        return {"nthread": threads}
    return {"num_threads": threads, "verbose": -1, "force_row_wise": True}


def _leaves(booster: Any) -> float:
    """Return the mean number of leaves in a tree. Two contenders do the same work only if theirs agree."""
    if isinstance(booster, xgboost.Booster):
        counts = [tree.count("leaf=") for tree in booster.get_dump()]
    else:
        counts = [tree["num_leaves"] for tree in booster.dump_model()["tree_info"]]
    return float(np.mean(counts))


def _median_ratio(seconds: dict[str, list[float]], name: str, baseline: str) -> float:
    return float(np.median(np.divide(seconds[name], seconds[baseline])))


@lru_cache(1)
def _training_set(library: str, rows: int) -> tuple[Any, np.ndarray]:
    X, t = probes.make_data(rows)
    return probes.make_dataset(library, X, t), t


def time_training(library: str, rows: int, rounds: int, threads: int, repeat: int) -> Records:
    """Time the rounds on a large table, with trees of each booster's stock size.

    The settings of `params` grow other trees, so native log-loss is also timed with those, in its own units.
    """
    dataset, t = _training_set(library, rows)
    ours = probes.make_objective(library)
    swapped = probes.make_objective(library, base_rate=t.mean())
    derived = probes.make_objective(library, gt.make_rule(divergence=numpy_objectives.paper_divergence))
    for objective in (ours, derived):  # Compile now: `probes.first_callback` times the start-up.
        objective(np.zeros(rows, probes.MARGIN_TYPE[library]), dataset)

    trees = probes.TREES[library] | _basics(library, threads)
    contenders = {
        NATIVE: Contender(trees | {"objective": probes.NATIVE[library]}),
        SWAP: Contender(trees, swapped),
        "native log-loss, params": Contender(swapped.params(t) | trees | {"objective": probes.NATIVE[library]}),
        "ours, params": Contender(ours.params(t) | trees, ours),
        "ours, from make_rule": Contender(derived.params(t) | trees, derived),
        "NumPy logistic": Contender(trees, numpy_objectives.logistic),
        "NumPy Ferrari": Contender(ours.params(t) | trees, numpy_objectives.ferrari),
    }
    boosters = {}
    steps = {}
    for name, contender in contenders.items():
        boosters[name], steps[name] = contender.start(library, dataset)
    totals = {name: sum(times) for name, times in take_turns(steps, rounds, seed=repeat).items()}
    return [
        {"arm": name, "seconds": total, "ratio": total / totals[NATIVE], "leaves": _leaves(boosters[name])}
        for name, total in totals.items()
    ]


def time_small(library: str, threads: int, turns: int) -> Records:
    """Time whole calls of ``train`` on a small table. A replay of recorded derivatives shows any callback's cost."""
    X, t = probes.make_data(SMALL_ROWS, columns=SMALL_COLUMNS)
    dataset = probes.make_dataset(library, X, t)
    basics = _basics(library, threads)
    ours = probes.make_objective(library)
    swapped = probes.make_objective(library, base_rate=t.mean())
    full_trees = {"max_depth": SHALLOW["max_depth"]} | ({"gamma": 0} if library == "xgboost" else {})
    recorded = []

    def record(margins: np.ndarray, data: Any) -> Any:
        recorded.append(swapped(margins, data))
        return recorded[-1]

    def train(params: dict[str, Any], callback: Any = None) -> Any:
        return Contender(params | basics, callback).train(library, dataset, SMALL_ROUNDS)

    def replay() -> Any:
        derivatives = iter(recorded)
        return train(SHALLOW, lambda margins, data: next(derivatives))

    train(SHALLOW, record)
    calls: dict[str, Callable[[], Any]] = {
        NATIVE: partial(train, SHALLOW | {"objective": probes.NATIVE[library]}),
        SWAP: partial(train, SHALLOW, swapped),
        "ours, params": partial(train, ours.params(t) | full_trees, ours),
        "a callback that computes nothing": replay,
    }
    leaves = {name: _leaves(call()) for name, call in calls.items()}
    seconds = take_turns(calls, turns)
    return [
        {
            "arm": name,
            "ms": 1e3 * np.median(seconds[name]),
            "ratio": _median_ratio(seconds, name, NATIVE),
            "leaves": leaves[name],
        }
        for name in calls
    ]


def time_one_row(library: str, threads: int, turns: int) -> Records:
    """Time `predict` on one row of an array, beside the booster's own fastest call for its margin."""
    X, t = probes.make_data(SMALL_ROWS, columns=SMALL_COLUMNS)
    dataset = probes.make_dataset(library, X, t)
    row = X[:1]
    ours = probes.make_objective(library)
    swapped = probes.make_objective(library, base_rate=t.mean())
    arguments = {} if library == "xgboost" else {"num_threads": threads}

    def repeat(call: Callable[..., Any]) -> None:
        for _ in range(CALLS_A_TURN):
            call(row, **arguments)

    records = []
    for name, objective, params in ((SWAP, swapped, SHALLOW), ("ours, params", ours, ours.params(t))):
        contender = Contender(params | _basics(library, threads), objective)
        booster = contender.train(library, dataset, SMALL_ROUNDS)
        own_call = booster.inplace_predict if library == "xgboost" else booster.predict
        objective.predict(booster, row)  # Compiles, and reads the record.
        calls = {"own": partial(repeat, own_call), "ours": partial(repeat, partial(objective.predict, booster))}
        seconds = take_turns(calls, turns)
        microseconds = {f"{call} µs": 1e6 * np.median(times) / CALLS_A_TURN for call, times in seconds.items()}
        records.append({"arm": name, **microseconds, "ratio": _median_ratio(seconds, "ours", "own")})
    return records


def time_pilot(library: str, rows: int) -> Records:
    """Time the pilot, its margins and its trees, beside native log-loss at the plain objective's depth and rounds."""
    X, t = probes.make_data(rows)
    dataset = probes.make_dataset(library, X, t)
    plain = probes.make_objective(library)
    shape = {name: value for name, value in plain.params(t).items() if name in ("max_depth", "num_leaves", "verbose")}
    native = Contender(shape | {"objective": probes.NATIVE[library], "learning_rate": 0.1})
    set_starts = dataset.set_base_margin if library == "xgboost" else dataset.set_init_score
    gt.fit_pilot(X[:1000, :3], t[:1000])  # Imports and compiles.

    began = time.perf_counter()
    native.train(library, dataset, plain.rounds(t))
    native_ended = time.perf_counter()
    ours = probes.make_objective(library, pilot=gt.fit_pilot(X, t))
    set_starts(ours.margins(X))
    pilot_ended = time.perf_counter()
    Contender(ours.params(t), ours).train(library, dataset, ours.rounds(t))
    ended = time.perf_counter()
    return [
        {
            "native rounds": plain.rounds(t),
            "native s": native_ended - began,
            "pilot s": pilot_ended - native_ended,
            "our rounds": ours.rounds(t),
            "trees s": ended - pilot_ended,
            "ratio": (ended - native_ended) / (native_ended - began),
        }
    ]


def _peak_bytes(call: Callable[[], Any]) -> int:
    held = call()  # While this lives, its memory cannot be reused, so the next call shows its whole need.
    tracemalloc.start()
    call()
    del held
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def time_callbacks(library: str, rows: int) -> Records:
    """Time whole callbacks on the same input. The kernels have no branch, so their time ignores the values."""
    rng = np.random.default_rng(0)
    p = rng.uniform(0.01, 0.99, rows)
    t = (rng.random(rows) < p).astype(np.float32)
    dataset = probes.make_dataset(library, t[:, None], t)
    z = gt.get_rule("log").link(p).astype(probes.MARGIN_TYPE[library])
    callbacks = {
        "copy of the same bytes": lambda z, dataset: (z.astype(np.float32), dataset.get_label().copy()),
        "NumPy logistic": numpy_objectives.logistic,
        **{f"ours, {rule}": probes.make_objective(library, rule) for rule in ("mse", "bias", "log", "att")},
        SWAP: probes.make_objective(library, base_rate=t.mean()),
    }
    calls = {name: partial(callback, z, dataset) for name, callback in callbacks.items()}
    seconds = take_turns(calls, 41)
    return [
        {"arm": name, "ns per row": 1e9 * np.median(seconds[name]) / rows, "bytes per row": _peak_bytes(call) / rows}
        for name, call in calls.items()
    ]


def _probe(*arguments: Any) -> float:
    command = [sys.executable, probes.__file__, *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return float(printed.split()[-1])


def measure_process(library: str, rows: int) -> Records:
    """Measure the peak memory of a process that trains, and the first callback of a new one."""
    _probe("start", library, 100)  # Warms the cache.
    records = []
    for dtype in ("float64", "float32"):
        native = _probe("memory", library, "native", rows, dtype)
        ours = _probe("memory", library, "ours", rows, dtype)
        memory = {"covariates": dtype, "native MB": native, "ours MB": ours, "memory ratio": ours / native}
        records.append(memory | {"first callback s": _probe("start", library, rows)})
    return records


def _show_training(records: pd.DataFrame, rows: int, rounds: int) -> None:
    table = records.groupby(["library", "threads", "arm"], sort=False).agg(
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
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--rows", type=int, help="default 500,000, or 20,000 with --quick")
    parser.add_argument("--rounds", type=int, help="default 50, or 5 with --quick")
    parser.add_argument("--repeats", type=int, help="default 3, or 1 with --quick")
    options = parser.parse_args()
    rows = options.rows or (20_000 if options.quick else 500_000)
    rounds = options.rounds or (5 if options.quick else 50)
    repeats = options.repeats or (1 if options.quick else 3)
    turns = 1 if options.quick else 51
    on_threads = [{"threads": threads} for threads in options.threads]
    in_turns = [setting | {"turns": turns} for setting in on_threads]
    index = ["library", "threads", "arm"]

    def run(part: str, work: Callable[..., Records], *settings: Job) -> pd.DataFrame:
        jobs = [{"library": library} | setting for library in options.libraries for setting in settings]
        return run_jobs(work, jobs, options.out / f"throughput_{part}.jsonl")

    if "process" in options.parts:  # A child's peak memory starts at its parent's size, so this comes first.
        whole = run("process", measure_process, {"rows": rows})
        show("Peak memory of a training process, and the first callback of a new one", whole.set_index("library"))
    if "small" in options.parts:
        small = run("small", time_small, *in_turns).drop(columns="turns")
        title = f"Training, {SMALL_ROWS:,} rows, {SMALL_COLUMNS} columns, depth 3; medians of the ratios to native"
        show(title, small.set_index(index), 2)
    if "one_row" in options.parts:
        one_row = run("one_row", time_one_row, *in_turns).drop(columns="turns")
        show("One row's score, over the booster's own call", one_row.set_index(index), 2)
    if "callbacks" in options.parts:
        callbacks = run("callbacks", time_callbacks, {"rows": rows}, {"rows": 10 * rows})
        show("The callback alone", callbacks.pivot_table(index=["library", "arm"], columns="rows", sort=False), 2)
    if "training" in options.parts:
        size = {"rows": rows, "rounds": rounds}
        settings = [size | setting | {"repeat": k} for setting in on_threads for k in range(repeats)]
        _show_training(run("training", time_training, *settings), rows, rounds)
    if "pilot" in options.parts:
        pilot = run("pilot", time_pilot, {"rows": rows})
        show("A pilot and its trees, 100 columns", pilot.set_index("library"), 2)


if __name__ == "__main__":
    main()
