"""The objectives' expected IPW and Hajek errors over tuned log-loss's, with and without a pilot.

Tuned log-loss is the better of early stopping and careful settings, in each case and for each estimator.
Each population of populations.py is taken at four base rates and three sizes, with good and with poor overlap.
The smallest size also compares the rules "mse" and "log" under each way of training.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import gbm_tailored as gt
from benchmarks.helpers import placebos
from benchmarks.helpers.runner import Job, Records, make_parser, run_jobs, show
from benchmarks.scores.populations import REPORTING, TUNING, draw_case
from benchmarks.scores.score_models import Case

RATES = (0.01, 0.05, 0.3, 0.9)
SIZES = (5000, 30_000, 200_000)
#: The standard deviation of the true logits.
OVERLAPS = {"good": 0.8, "poor": 1.8}
ERRORS = ["ipw", "hajek"]
#: The fields that make a case. Its draws differ in their seed.
CASE = ["family", "rate", "rows", "overlap"]
BASELINE = "tuned log"
TUNED_WAYS = ["stopped log", "careful log"]
Method = Callable[[Case], np.ndarray]

AT_EVERY_SIZE: dict[str, Method] = {
    "stopped log": lambda case: case.stopped_early("log"),
    "careful log": lambda case: case.careful(),
    "true scores": lambda case: case.population.e,
    "pilot alone": lambda case: case.pilot.predict_proba(case.population.X)[:, 1],
    "pilot mse": lambda case: case.trees("XGBoost", pilot=case.pilot),
    "pilot mse, LightGBM": lambda case: case.trees("LightGBM", pilot=case.pilot),
    "plain mse": lambda case: case.trees("XGBoost"),
}
AT_SMALLEST_SIZE: dict[str, Method] = {
    "plain mse, LightGBM": lambda case: case.trees("LightGBM"),
    "stock log": lambda case: case.stock("log"),
    "stock mse": lambda case: case.stock("mse"),
    "plain log": lambda case: case.trees("XGBoost", "log"),
    "stopped mse": lambda case: case.stopped_early("mse"),
    "pilot log": lambda case: case.trees("XGBoost", "log", case.pilot),
}
METHODS = AT_EVERY_SIZE | AT_SMALLEST_SIZE


@lru_cache(1)
def _case(family: str, rate: float, rows: int, overlap: str, seed: int, data_dir: str) -> Case:
    return Case(*draw_case(family, rate, OVERLAPS[overlap], rows, seed, Path(data_dir)))


def work(family: str, rate: float, rows: int, overlap: str, seed: int, method: str, data_dir: str) -> Records:
    """Return one method's errors on one sample."""
    case = _case(family, rate, rows, overlap, seed, data_dir)
    with warnings.catch_warnings():
        # A sample may lack a population's rarest categories, and stock settings are wrong for "mse" on purpose.
        warnings.simplefilter("ignore", gt.TailoredWarning)
        scores = METHODS[method](case)
    return [case.errors(scores) | {"warned": case.is_warned()}]


def make_jobs(families: list[str], sizes: list[int], draws: int, both_overlaps: bool = False) -> list[Job]:
    """Return a job for each method on each sample.

    The overlaps alternate from case to case, unless `both_overlaps` are asked for. The smallest size has `draws`
    samples of each case, and the others one.
    """
    jobs = []
    for rows, family, rate, overlap in product(sizes, families, RATES, OVERLAPS):
        turn = sizes.index(rows) + families.index(family) + RATES.index(rate) + list(OVERLAPS).index(overlap)
        if turn % 2 and not both_overlaps:
            continue
        is_smallest = rows == min(sizes)
        seeds = range(draws if is_smallest else 1)
        methods = METHODS if is_smallest else AT_EVERY_SIZE
        case = {"family": family, "rate": rate, "rows": rows, "overlap": overlap}
        jobs += [case | {"seed": seed, "method": method} for seed, method in product(seeds, methods)]
    return jobs


def log_ratios(records: pd.DataFrame, baselines: list[str]) -> pd.DataFrame:
    """Return the log of each RMSE over the lowest of the `baselines`, with one row for all draws of a case."""
    squares = records.assign(**records[ERRORS] ** 2).groupby([*CASE, "method"], sort=False)
    logs = np.log(squares[ERRORS].mean()) / 2
    best_baseline = logs.query("method in @baselines").groupby(CASE).min()
    ratios = logs.sub(best_baseline).assign(warned=squares.warned.mean() > 0.5).reset_index()
    return ratios.assign(kind=np.where(ratios.family.isin(placebos.TABLES), "real", "simulated"))


def table(ratios: pd.DataFrame, index: list[str], column: str, summary: str = "mean") -> pd.DataFrame:
    """Return each estimator's geometric means, or with `summary` "max" its largest ratios."""
    logs = ratios.groupby([*index, column])[ERRORS].agg(summary)
    return np.exp(logs).unstack(column)


def report(records: pd.DataFrame) -> None:
    """Print the tables of docs/evidence/pilot-evidence.md, and some finer ones."""
    ratios = log_ratios(records, TUNED_WAYS)
    everywhere = ratios[ratios.method.isin(AT_EVERY_SIZE)]
    kinds = pd.concat([everywhere, everywhere.assign(kind="all")])
    show(f"Over {BASELINE}-loss", table(kinds, ["method"], "kind"), 2)
    show("By size", table(ratios, ["method"], "rows"), 2)
    show("By overlap", table(everywhere, ["method"], "overlap"), 2)

    trees = ratios[ratios.method.str.startswith(("pilot mse", "plain mse"))]
    show("By size and share treated", table(trees, ["method", "rows"], "rate"), 2)
    show("By family", table(trees, ["kind", "family"], "method"), 2)
    show("The worst single case", table(ratios, ["method"], "kind", "max"), 2)
    beyond = (ratios[ERRORS] > np.log(1.3)).groupby(ratios.method).mean()
    show("The share of single cases above 1.3", beyond, 2)

    plain = ratios[ratios.method.str.startswith("plain mse")]
    show("Plain trees, by whether params warns", table(plain, ["method", "rows"], "warned"), 2)
    _report_rules(records[records.rows == records.rows.min()])


def _report_rules(records: pd.DataFrame) -> None:
    pairs = []
    for way in ("stock", "plain", "stopped", "pilot"):
        ratios = log_ratios(records, [f"{way} log"])
        pairs.append(ratios[ratios.method == f"{way} mse"])
    rules = pd.concat(pairs)
    rules["arms"] = np.where(rules.rate.between(0.2, 0.8), "even arms", "rare arm")
    show('"mse" over "log", trained in the same way', table(rules, ["method"], "arms"), 2)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--families", nargs="+", default=list(REPORTING), choices=[*REPORTING, *TUNING])
    parser.add_argument("--rows", nargs="+", type=int, default=list(SIZES))
    parser.add_argument("--draws", type=int, default=1, help="samples of each case at the smallest size")
    parser.add_argument("--both-overlaps", action="store_true", help="twice the cases; by default they alternate")
    options = parser.parse_args()
    families = [name for name in options.families if options.data_dir or name not in placebos.TABLES]
    if options.quick:
        jobs = make_jobs(families[:1], [2000], 1)
    else:
        jobs = make_jobs(families, options.rows, options.draws, options.both_overlaps)
    jobs = [job | {"data_dir": str(options.data_dir or "")} for job in jobs]
    report(run_jobs(work, jobs, options.out / "pilots.jsonl", options.workers))


if __name__ == "__main__":
    main()
