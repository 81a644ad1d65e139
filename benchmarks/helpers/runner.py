"""What the benchmarks share: command-line options, resumable jobs, and Markdown tables."""

from __future__ import annotations

import argparse
import hashlib
import json
import math
import multiprocessing
import os
import random
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

import gbm_tailored

Job = dict[str, Any]
Records = list[dict[str, Any]]


def make_parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    """Return a parser of the options that all benchmarks take. With `data`, it also takes the data and the workers."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small run that shows that everything works")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for results; a run resumes from it")
    if data:
        parser.add_argument("--data-dir", type=Path, help="folder of the public data; see docs/evidence/data.md")
        parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes of one thread each")
    return parser


def _package_fingerprint() -> str:
    """Return a short hash of the package's source, which tells whether a saved result came from it."""
    sources = sorted(Path(gbm_tailored.__file__).parent.rglob("*.py"))
    text = b"".join(path.read_bytes() for path in sources)
    return hashlib.sha256(text).hexdigest()[:12]


def _key(job: Job) -> str:
    return json.dumps(job, sort_keys=True)


def _finished(path: Path) -> dict[str, Any]:
    """Return the entries that `path` holds, by the key of their job."""
    if not path.exists():
        return {}
    done = {}
    for line in path.read_text().splitlines():
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # An interrupted write leaves half a line, and that job runs again.
        done[_key(entry["job"])] = entry
    return done


def _completed(
    work: Callable[..., Records], jobs: Sequence[Job], workers: int
) -> Generator[tuple[Job, Records], None, None]:
    """Yield each job with its records, as it ends."""
    if not workers or not jobs:
        for job in jobs:
            yield job, work(**job)
        return
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(work, **job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_jobs(work: Callable[..., Records], jobs: Sequence[Job], path: Path, workers: int = 0) -> pd.DataFrame:
    """Call ``work(**job)`` for each job that `path` does not hold yet, and return all the jobs' records.

    With `workers`, jobs run in that many single-threaded processes; otherwise here, in order.
    """
    code = _package_fingerprint()
    done = _finished(path)
    wanted = {_key(job): job for job in jobs}
    pending = [job for key, job in wanted.items() if key not in done]

    stale = sum(done[key]["code"] != code for key in wanted if key in done)
    if stale:
        print(f"Note: {stale} results in {path} come from other package code. Delete the file to measure again.")

    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(_completed(work, pending, workers)) as completed:
        for job, records in tqdm(completed, path.stem, total=len(pending), disable=None):
            entry = {"job": job, "code": code, "records": records}
            done[_key(job)] = entry
            with path.open("a") as file:
                file.write("\n" + json.dumps(entry, default=float))

    return pd.DataFrame([job | record for key, job in wanted.items() for record in done[key]["records"]])


def in_new_process(function: Callable[..., Records], *arguments: Any, **keywords: Any) -> Records:
    """Call `function` in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **keywords).result()


def take_turns(calls: Mapping[str, Callable[[], Any]], turns: int, seed: int = 0) -> dict[str, list[float]]:
    """Time each call `turns` times, in a freshly shuffled order each turn."""
    rng = random.Random(seed)
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(turns):
        for name in rng.sample(list(calls), len(calls)):
            start = time.perf_counter()
            calls[name]()
            seconds[name].append(time.perf_counter() - start)
    return seconds


def _cell(value: object, digits: int) -> str:
    if isinstance(value, tuple):  # A label of several levels.
        return " ".join(map(str, value)).strip()
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value:.{digits}f}"


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a frame as a Markdown table."""
    table = table.reset_index()
    divider = ["---"] * table.shape[1]
    print(f"\n### {title}\n")
    for row in (table.columns, divider, *table.itertuples(index=False)):
        cells = [_cell(value, digits) for value in row]
        print("| " + " | ".join(cells) + " |", flush=True)
