"""The error of conditional effects on new rows, beside EconML's and the plain difference of our outcome models.

The designs are in effect_designs.py. With --speed it times the fits on one thread; run nothing else meanwhile.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from econml.dr import DRLearner
from lightgbm import LGBMClassifier, LGBMRegressor

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.effect_designs import REPORTING, TUNING, task
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show, take_turns
from benchmarks.scores.arms import CAREFUL

OURS, DIFFERENCE = "ours", "outcome models' difference"
PEERS = ("CausalForestDML", "DRLearner")
TIMED = ("thresholds", "many_weak", "corner", "campaign")


def fit_peer(name: str, study: Draw, seed: int, careful: bool = True) -> Any:
    """Careful means our five folds and shallow trees. Otherwise EconML and LightGBM keep their defaults."""
    settings: dict[str, Any] = (CAREFUL if careful else {}) | {"verbose": -1, "random_state": seed, "n_jobs": 1}
    regressor, classifier = partial(LGBMRegressor, **settings), partial(LGBMClassifier, **settings)
    shared = {"cv": 5 if careful else 2, "random_state": seed}
    if name == "DRLearner":
        models = {"model_propensity": classifier(), "model_regression": regressor(), "model_final": regressor()}
        learner = DRLearner(**models, min_propensity=0.01, **shared)
    else:
        models = {"model_y": regressor(), "model_t": classifier()}
        learner = CausalForestDML(**models, discrete_treatment=True, n_jobs=1, **shared)
    return learner.fit(study.y, study.t, X=study.X)


def analyse(study: Draw, seed: int) -> gt.EffectResult:
    return gt.estimate_effect(study.X, study.t, study.y, random_state=seed, progress=False, n_jobs=1)


def work(design: str, seed: int, arm: str, data_dir: str | None, rows: int | None = None) -> Records:
    warnings.simplefilter("ignore")
    drawn = task(design, seed, Path(data_dir) if data_dir else None, rows)
    started = time.process_time()
    if arm == OURS:
        result = analyse(drawn.study, seed)
        effects = result.conditional_effects()
        seconds, outcomes = time.process_time() - started, result.predict(drawn.new.X)
        predictions = {OURS: effects.predict(drawn.new.X), DIFFERENCE: outcomes["mu1"] - outcomes["mu0"]}
    else:
        peer = fit_peer(arm, drawn.study, seed)
        seconds, predictions = time.process_time() - started, {arm: peer.effect(drawn.new.X)}
    return [
        {"method": method, "squared_error": np.mean((found - drawn.new.unit_effect) ** 2), "cpu_seconds": seconds}
        for method, found in predictions.items()
    ]


def speed(design: str) -> Records:
    warnings.simplefilter("ignore")
    study = task(design, 0).study
    result = analyse(study, 0)
    calls: dict[str, Callable[[], Any]] = {
        "the whole analysis": lambda: analyse(study, 0).conditional_effects(),
        "conditional_effects alone": result.conditional_effects,
    }
    for name in PEERS:
        calls |= {name: partial(fit_peer, name, study, 0), f"{name}, stock": partial(fit_peer, name, study, 0, False)}
    return [{name: min(seconds) for name, seconds in take_turns(calls, 2).items()}]


def error_ratios(records: pd.DataFrame) -> pd.DataFrame:
    """Return the geometric mean of our RMSE over each other method's, by family and in all, with its standard error."""
    errors = records.pivot_table("squared_error", ["family", "design", "seed"], "method") ** 0.5
    families = np.log(errors.drop(columns=OURS).rdiv(errors[OURS], axis=0)).groupby("family")
    logs, variances = families.mean(), families.sem() ** 2
    logs.loc["geometric mean"], variances.loc["geometric mean"] = logs.mean(), variances.sum() / len(variances) ** 2
    ratios = np.exp(logs)
    return ratios.map("{:.2f}".format) + (ratios * variances**0.5).map(" ± {:.2f}".format)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tuning", action="store_true", help="the designs on which the default was tuned")
    parser.add_argument("--arms", nargs="+", default=[OURS, *PEERS], choices=[OURS, *PEERS])
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.speed:
        seconds = run_jobs(speed, [{"design": name} for name in TIMED], options.out / "conditional_speed.jsonl")
        seconds = seconds.set_index("design")
        show("Seconds", pd.concat([seconds, seconds.sum().to_frame("sum").T]), 2)
        return
    designs = TUNING if options.tuning else REPORTING
    families = {design.name: design.family for design in designs}
    studies = [(design.name, seed) for seed in range(options.draws) for design in designs]
    if options.data_dir and not options.tuning:
        public = {name: d.family for name, d in all_designs(options.data_dir).items() if name.startswith("acic")}
        studies += [(name, 0) for name in public] + [("ihdp", seed) for seed in range(10)]
        families |= public | {"ihdp": "ihdp"}
    shared = {"data_dir": options.data_dir and str(options.data_dir)} | ({"rows": 400} if options.quick else {})
    jobs = [
        {"design": name, "seed": seed, "arm": arm} | shared
        for name, seed in (studies[:1] if options.quick else studies)
        for arm in options.arms
    ]
    records = run_jobs(work, jobs, options.out / "conditional_effects.jsonl", options.workers)
    if OURS in options.arms:
        show("Our RMSE over each other method's", error_ratios(records.assign(family=records.design.map(families))), 2)
    show("CPU seconds of a fit", records.groupby("arm")[["cpu_seconds"]].mean(), 2)


if __name__ == "__main__":
    main()
