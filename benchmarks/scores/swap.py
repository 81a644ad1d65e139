"""Swap only the objective: the errors of IPW and Hajek, over those of native log-loss with the very same settings.

Each fit is scored on its whole population, which gives an expected error. The objective's constants were chosen on
the tuning families, and the documented figures come from the reporting ones, which are the default.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from scipy.special import logit

import gbm_tailored as gt
from benchmarks.helpers import placebos
from benchmarks.helpers.runner import Job, Records, make_parser, run_jobs, show
from benchmarks.scores.populations import REPORTING, TUNING, Population, Sample, _as_designed, draw_case


@dataclass(frozen=True)
class Settings:
    library: str
    params: dict[str, Any]
    rounds: int


SETTINGS = {
    "XGBoost, stock": Settings("xgboost", {}, 100),
    "XGBoost, careful": Settings(
        "xgboost", {"max_depth": 4, "eta": 0.05, "subsample": 0.8, "min_child_weight": 5}, 300
    ),
    "XGBoost, shallow": Settings("xgboost", {"max_depth": 3, "eta": 0.1}, 100),
    "LightGBM, stock": Settings("lightgbm", {}, 100),
    "LightGBM, careful": Settings(
        "lightgbm", {"num_leaves": 15, "learning_rate": 0.05, "min_data_in_leaf": 50, "lambda_l2": 1}, 300
    ),
    "LightGBM, shallow": Settings("lightgbm", {"max_depth": 3, "learning_rate": 0.1}, 100),
}
#: A simulation keeps the scores of its design, at these sizes.
SIMULATED_ROWS = (3000, 15_000)
#: A real table gets a placebo treatment with each of these rates, under mild and under strong selection.
REAL_RATES = (0.15, 0.5)
REAL_SPREADS = (placebos.SELECTION["mild"], placebos.SELECTION["strong"])
#: Every family is also tried with a very rare arm, where Newton steps overshoot most. It is reported apart.
VERY_RARE = {"rate": 0.015, "spread": 1.3, "rows": 10_000}
ERRORS = ["ipw", "hajek"]
#: Native log-loss can round a score to 0 or 1 in float32, which would make its error infinite.
_LEAST_NATIVE_SCORE = 1e-7


def fit_scores(settings: Settings, sample: Sample, population: Population, is_swapped: bool) -> np.ndarray:
    """Train on the sample, and return the population's scores."""
    rate = sample.t.mean()
    if settings.library == "xgboost":
        objective: Any = gt.XGBoostObjective(base_rate=rate) if is_swapped else None
        params: dict[str, Any] = settings.params | {"objective": "binary:logistic"}
        matrix = xgboost.DMatrix(sample.X, sample.t, enable_categorical=True)
        booster: Any = xgboost.train(params, matrix, settings.rounds, obj=objective)
        native_predict = booster.inplace_predict
    else:
        objective = gt.LightGBMObjective(base_rate=rate) if is_swapped else "binary"
        params = settings.params | {"objective": objective, "verbose": -1, "force_row_wise": True}
        booster = lightgbm.train(params, lightgbm.Dataset(sample.X, sample.t), settings.rounds)
        native_predict = booster.predict
    if is_swapped:
        return objective.predict(booster, population.X)
    scores = native_predict(population.X).astype(float)
    return scores.clip(_LEAST_NATIVE_SCORE, 1 - _LEAST_NATIVE_SCORE)


def work(kind: str, family: str, rate: float, spread: float, rows: int, seed: int, data_dir: str) -> Records:
    """Return, for each of the `SETTINGS`, the swap's errors over log-loss's, and whether the swap gave a warning."""
    population, sample = draw_case(family, rate, spread, rows, seed, Path(data_dir))
    records = []
    for name, settings in SETTINGS.items():
        native = population.errors(fit_scores(settings, sample, population, is_swapped=False), rows)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            swapped = population.errors(fit_scores(settings, sample, population, is_swapped=True), rows)
        ratios = {error: swapped[error] / native[error] for error in ERRORS}
        warned = any(issubclass(warning.category, gt.TailoredWarning) for warning in caught)
        records.append({"settings": name, "warned": warned} | ratios)
    return records


def cases_of(family: str) -> list[Job]:
    if family in placebos.TABLES:
        rows = placebos.TABLES[family].rows
        cases = [{"kind": "real", "rate": r, "spread": s, "rows": rows} for r in REAL_RATES for s in REAL_SPREADS]
    else:
        scores = _as_designed(family, Path()).e
        design = {"rate": round(float(scores.mean()), 3), "spread": round(float(logit(scores).std()), 2)}
        cases = [{"kind": "simulated", **design, "rows": rows} for rows in SIMULATED_ROWS]
    return [*cases, {"kind": "very rare", **VERY_RARE}]


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def report(records: pd.DataFrame) -> None:
    def summary(by: str | list[str], statistic: Any) -> pd.DataFrame:
        return records.groupby(by, sort=False)[ERRORS].agg(statistic)

    overall = summary("kind", geometric_mean).join(summary("kind", "max"), rsuffix=", worst")
    fits = records.groupby("kind", sort=False).warned.agg(fits="size", warned="sum")
    show("The swap's error over log-loss's: geometric means, and the worst fit", overall.join(fits), 2)
    show("By settings", summary(["kind", "settings"], geometric_mean).sort_index(), 2)
    show("By family", summary(["kind", "family"], geometric_mean).sort_index(), 2)
    ranked = records.assign(worse=records[ERRORS].max(axis=1)).sort_values("worse", ascending=False)
    worst = ranked.groupby("kind").head(3).set_index("kind")
    show("The worst fits", worst[["family", "rate", "spread", "rows", "settings", *ERRORS]], 2)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--families", nargs="+", default=list(REPORTING), choices=[*REPORTING, *TUNING])
    parser.add_argument("--draws", type=int, default=1, help="samples of each case")
    options = parser.parse_args()
    families = [name for name in options.families if options.data_dir or name not in placebos.TABLES]
    cases = [{"family": family} | case for family in families for case in cases_of(family)]
    if options.quick:
        cases = [cases[0] | {"rows": 500}]
    data_dir = str(options.data_dir or "")
    jobs = [case | {"seed": seed, "data_dir": data_dir} for case in cases for seed in range(options.draws)]
    report(run_jobs(work, jobs, options.out / "swap.jsonl", options.workers))


if __name__ == "__main__":
    main()
