"""What the benchmarks share: command-line options, resumable jobs, and Markdown tables."""

from __future__ import annotations

import argparse
import hashlib
import json
import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

import gbm_tailored

Job = dict[str, Any]
Records = list[dict[str, Any]]


def make_parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small run that shows that everything works")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for results; a run resumes from it")
    if data:
        parser.add_argument("--data-dir", type=Path, help="folder of the public data; see docs/evidence/accuracy.md")
        parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes of one thread each")
    return parser


def _package_fingerprint() -> str:
    sources = sorted(Path(gbm_tailored.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _finished(path: Path) -> dict[str, Any]:
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # An interrupted write leaves half a line, and that job runs again.
        done[json.dumps(entry["job"], sort_keys=True)] = entry
    return done


def run_jobs(work: Callable[..., Records], jobs: Sequence[Job], path: Path, workers: int = 0) -> pd.DataFrame:
    """Call ``work(**job)`` for each job that `path` does not hold yet, and return all the jobs' records.

    With `workers`, jobs run in that many single-threaded processes; otherwise here, in order.
    """
    done, code = _finished(path), _package_fingerprint()
    keyed = {json.dumps(job, sort_keys=True): job for job in jobs}
    pending = [key for key in keyed if key not in done]
    if stale := sum(done[key]["code"] != code for key in keyed if key in done):
        print(f"Note: {stale} results in {path} come from other package code. Delete the file to measure again.")
    path.parent.mkdir(parents=True, exist_ok=True)

    def save(finished: Iterable[tuple[str, Records]]) -> None:
        for key, records in tqdm(finished, path.stem, total=len(pending), disable=None):
            done[key] = {"job": keyed[key], "code": code, "records": records}
            with path.open("a") as file:
                file.write("\n" + json.dumps(done[key], default=float))

    if workers and pending:
        os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        try:
            futures = {pool.submit(work, **keyed[key]): key for key in pending}
            save((futures[future], future.result()) for future in as_completed(futures))
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        save((key, work(**keyed[key])) for key in pending)
    return pd.DataFrame([job | record for key, job in keyed.items() for record in done[key]["records"]])


def in_new_process(function: Callable[..., Records], *arguments: Any, **keywords: Any) -> Records:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **keywords).result()


def take_turns(calls: Mapping[str, Callable[[], Any]], turns: int, seed: int = 0) -> dict[str, list[float]]:
    """Time each call `turns` times, in a freshly shuffled order each turn."""
    rng, seconds = random.Random(seed), {name: list[float]() for name in calls}
    for _ in range(turns):
        for name in rng.sample(list(calls), len(calls)):
            start = time.perf_counter()
            calls[name]()
            seconds[name].append(time.perf_counter() - start)
    return seconds


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a frame as a Markdown table."""

    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return " ".join(map(str, value)).strip()
        return ("" if value != value else f"{value:.{digits}f}") if isinstance(value, float) else str(value)

    table = table.reset_index()
    lines = [map(cell, table.columns), ["---"] * table.shape[1], *(map(cell, row) for row in table.itertuples(False))]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(line) + " |" for line in lines), flush=True)
