"""The objectives' expected IPW and Hajek errors over tuned log-loss's, with and without a pilot.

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
BASELINE = "tuned log"
Method = Callable[[Case], np.ndarray]

AT_EVERY_SIZE: dict[str, Method] = {
    BASELINE: lambda case: case.tuned("log"),
    "true scores": lambda case: case.population.e,
    "pilot alone": lambda case: case.pilot.predict_proba(case.population.X)[:, 1],
    "pilot mse": lambda case: case.trees("XGBoost", pilot=case.pilot),
    "pilot mse, LightGBM": lambda case: case.trees("LightGBM", pilot=case.pilot),
    "plain mse": lambda case: case.trees("XGBoost"),
    "stock log": lambda case: case.stock("log"),
}
AT_SMALLEST_SIZE: dict[str, Method] = {
    "plain mse, LightGBM": lambda case: case.trees("LightGBM"),
    "stock mse": lambda case: case.stock("mse"),
    "plain log": lambda case: case.trees("XGBoost", "log"),
    "tuned mse": lambda case: case.tuned("mse"),
    "pilot log": lambda case: case.trees("XGBoost", "log", case.pilot),
}
METHODS = AT_EVERY_SIZE | AT_SMALLEST_SIZE
CASE = ["family", "rate", "rows", "overlap", "seed"]


@lru_cache(1)
def _case(family: str, rate: float, rows: int, overlap: str, seed: int, data_dir: str) -> Case:
    return Case(*draw_case(family, rate, OVERLAPS[overlap], rows, seed, Path(data_dir)))


def work(family: str, rate: float, rows: int, overlap: str, seed: int, method: str, data_dir: str) -> Records:
    warnings.simplefilter("ignore", gt.DataWarning)  # A sample may lack a population's rarest categories.
    case = _case(family, rate, rows, overlap, seed, data_dir)
    return [case.errors(METHODS[method](case)) | {"warned": case.is_warned()}]


def make_jobs(families: list[str], sizes: list[int], draws: int) -> list[Job]:
    """The smallest size has `draws` samples of each case. The others have one, and their overlaps alternate."""
    jobs = []
    studies = list(product(enumerate(families), enumerate(RATES), enumerate(OVERLAPS)))
    for rows, ((i, family), (j, rate), (k, overlap)) in product(sizes, studies):
        is_smallest = rows == min(sizes)
        if not is_smallest and (i + j + k + sizes.index(rows)) % 2:
            continue
        for seed, method in product(range(draws if is_smallest else 1), METHODS if is_smallest else AT_EVERY_SIZE):
            jobs.append(dict(zip(CASE, (family, rate, rows, overlap, seed), strict=True)) | {"method": method})
    return jobs


def log_ratios(records: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return the log of each RMSE over that of `baseline`, with one row for all draws of a case."""
    squares = records.assign(**records[ERRORS] ** 2).groupby([*CASE[:-1], "method"], sort=False)
    logs = np.log(squares[ERRORS].mean()) / 2
    ratios = logs.sub(logs.xs(baseline, level="method")).assign(warned=squares.warned.mean() > 0.5).reset_index()
    return ratios.assign(kind=np.where(ratios.family.isin(placebos.TABLES), "real", "simulated"))


def cells(ratios: pd.DataFrame, index: list[str], column: str, summary: str = "mean") -> pd.DataFrame:
    """Return "IPW / Hajek" in each cell: geometric means, or with `summary` "max" the largest."""
    values = np.exp(ratios.groupby([*index, column])[ERRORS].agg(summary))
    return values.apply(lambda row: f"{row.ipw:.2f} / {row.hajek:.2f}", axis=1).unstack(column)


def report(records: pd.DataFrame) -> None:
    ratios = log_ratios(records, BASELINE).query("method != @BASELINE")
    by_size = ratios.groupby(["method", "kind", "family", "rows"], as_index=False)[ERRORS].mean()
    everywhere = by_size[by_size.method.isin(AT_EVERY_SIZE)]
    kinds = pd.concat([everywhere, everywhere.assign(kind="all")])
    show("Over tuned log-loss; each family and size counts once", cells(kinds, ["method"], "kind"))
    show("By size", cells(by_size, ["kind", "method"], "rows"))
    show("By overlap", cells(ratios[ratios.method.isin(AT_EVERY_SIZE)], ["method"], "overlap"))

    trees = ratios[ratios.method.str.startswith(("pilot mse", "plain mse"))]
    show("By size and share treated", cells(trees, ["method", "rows"], "rate"))
    show("By family", cells(everywhere, ["kind", "family"], "method"))
    show("The worst single case", cells(ratios, ["method"], "kind", "max"))
    beyond = (ratios[ERRORS] > np.log([1.3, 1.0])).groupby(ratios.method).mean()
    show("The share of single cases above 1.3 / 1.0", beyond, 2)

    plain = ratios[ratios.method.str.startswith("plain mse")]
    show("Plain trees, by whether params warns", cells(plain, ["method", "rows"], "warned"))

    smallest = records[records.rows == records.rows.min()]
    pairs = [
        log_ratios(smallest, f"{way} log").query(f"method == '{way} mse'")
        for way in ("stock", "plain", "tuned", "pilot")
    ]
    rules = pd.concat(pairs)
    rules["study"] = np.where(rules.rate.between(0.2, 0.8), "even arms, ", "rare arm, ") + rules.overlap + " overlap"
    show('"mse" over "log", trained in the same way', cells(rules, ["method"], "study"))


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--families", nargs="+", default=list(REPORTING), choices=[*REPORTING, *TUNING])
    parser.add_argument("--rows", nargs="+", type=int, default=list(SIZES))
    parser.add_argument("--draws", type=int, default=1, help="samples of each case at the smallest size")
    options = parser.parse_args()
    families = [name for name in options.families if options.data_dir or name not in placebos.TABLES]
    jobs = make_jobs(families[:1], [2000], 1) if options.quick else make_jobs(families, options.rows, options.draws)
    jobs = [job | {"data_dir": str(options.data_dir or "")} for job in jobs]
    report(run_jobs(work, jobs, options.out / "pilots.jsonl", options.workers))


if __name__ == "__main__":
    main()
