"""AIPW's error on real tables, beside careful DoubleML's, a linear AIPW's, and ours with the true scores.

The studies are those of placebos.py, and RealCause's PSID design. The trials show what adjustment costs where
there is no confounding. With --speed it times the default call instead; run nothing else meanwhile.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt
from benchmarks.helpers.placebos import REPORTING, SELECTION, TABLES, TUNING, Placebo, one_hot, placebo, realcause
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show, take_turns
from benchmarks.scores.arms import CAREFUL, fit_doubleml, stratified_folds

BASELINE = "DoubleML, careful"
TRIALS = ("hillstrom", "ist", "star", "actg175", "jobcorps", "jtpa", "welfare")


def _linear(model: Any) -> Any:
    return make_pipeline(SimpleImputer(add_indicator=True), StandardScaler(), model)


def _linear_aipw(study: Placebo) -> dict[str, Any]:
    models = {"propensity_model": _linear(LogisticRegression(max_iter=300)), "outcome_model": _linear(Ridge())}
    return models | {"clip": 0.01}


#: The keywords of `estimate_effect`.
ANALYSES: dict[str, Callable[[Placebo], dict[str, Any]]] = {
    "ours": lambda study: {},
    "linear AIPW": _linear_aipw,
    "true scores": lambda study: {"propensity": study.draw.score},
}


def work(table: str, setting: str, seed: int, arm: str, data_dir: str) -> Records:
    warnings.simplefilter("ignore")
    folder = Path(data_dir)
    study = realcause(seed, folder) if table == "psid" else placebo(table, setting, seed, folder)
    draw, truth = study.draw, study.draw.truth()
    folds = stratified_folds(draw, seed)
    if arm == BASELINE:
        model = fit_doubleml(draw, folds, n_jobs=1, **CAREFUL)
        found, alerts = gt.Estimate(model.coef[0], model.se[0], "aipw", "ate"), tuple[str, ...]()
    else:
        result = gt.estimate_effect(study.frame, draw.t, draw.y, folds=folds, progress=False, **ANALYSES[arm](study))
        found, alerts = result.aipw, result.warnings
    low, high = found.conf_int()
    figures = {"error": found.estimate - truth, "std_error": found.std_error, "covered": bool(low <= truth <= high)}
    return [figures | {"warned": bool(alerts), "overlap_warned": any("Poor overlap" in text for text in alerts)}]


def trial(name: str, data_dir: str) -> Records:
    """Linear adjustment is least squares on the treatment and the covariates, with a robust standard error."""
    warnings.simplefilter("ignore")
    X = pd.read_csv(Path(data_dir) / "trials" / f"{name}.csv.gz")
    t, y = X.pop("t").to_numpy(), X.pop("y").to_numpy(float)
    numbers = np.c_[np.ones(len(t)), SimpleImputer(add_indicator=True).fit_transform(one_hot(X))]
    t_left, y_left = (values - numbers @ np.linalg.lstsq(numbers, values, rcond=None)[0] for values in (t, y))
    residuals = y_left - t_left * (t_left @ y_left) / (t_left @ t_left)
    linear = np.linalg.norm(t_left * residuals) / (t_left @ t_left) * np.sqrt(len(t) / (len(t) - numbers.shape[1]))
    ours = gt.estimate_effect(X, t, y, progress=False).aipw
    return [{"estimate": ours.estimate, "std_error": ours.std_error, "over linear": ours.std_error / linear}]


def speed(table: str, setting: str, data_dir: str) -> Records:
    warnings.simplefilter("ignore")
    study = placebo(table, setting, 0, Path(data_dir))
    draw = study.draw
    calls = {
        "ours": lambda: gt.estimate_effect(study.frame, draw.t, draw.y, progress=False),
        "DoubleML, stock": lambda: fit_doubleml(draw, stratified_folds(draw, 0)),
    }
    return [{name: min(seconds) for name, seconds in take_turns(calls, 2).items()}]


def rmse_ratios(records: pd.DataFrame, arm: str) -> pd.DataFrame:
    """Return each table's RMSE over the baseline's, and their geometric mean, with bootstrap errors."""
    errors = records.pivot(index=["setting", "table", "seed"], columns="arm", values="error")
    rng, columns = np.random.default_rng(0), {}
    for setting, of_setting in (errors[[arm, BASELINE]].dropna() ** 2).groupby("setting"):
        logs = {}
        for table, rows in of_setting.groupby("table"):
            draws = np.vstack([np.arange(len(rows)), rng.integers(len(rows), size=(500, len(rows)))])
            ours, theirs = rows.to_numpy()[draws].mean(axis=1).T
            logs[table] = np.log(ours / theirs) / 2
        logs["geometric mean"] = np.mean(list(logs.values()), axis=0)
        columns[setting] = {name: f"{np.exp(v[0]):.2f} ± {np.exp(v[0]) * v[1:].std():.2f}" for name, v in logs.items()}
    return pd.DataFrame(columns)


def report(records: pd.DataFrame) -> None:
    psid, placebos = records[records.table == "psid"], records[records.table != "psid"]
    for arm in ANALYSES.keys() & set(placebos.arm) if BASELINE in set(placebos.arm) else ():
        show(f"RMSE over careful DoubleML's: {arm}", rmse_ratios(placebos, arm))
    shares = ["covered", "warned", "overlap_warned"]
    show("Shares of runs", placebos.groupby(["arm", "setting"])[shares].mean())
    rmse = psid.groupby("arm").error.agg(lambda errors: np.sqrt(np.mean(errors**2))).rename("RMSE")
    show("RealCause PSID", psid.groupby("arm")[shares].mean().join(rmse), 2)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tables", nargs="+", default=["reporting"], choices=["reporting", "tuning", *TABLES])
    parser.add_argument("--arms", nargs="+", default=[BASELINE, *ANALYSES], choices=[BASELINE, *ANALYSES])
    parser.add_argument("--draws", type=int, default=14)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("--data-dir is required")
    halves = {"reporting": list(REPORTING), "tuning": list(TUNING)}
    tables = [table for name in options.tables for table in halves.get(name, [name])]
    shared, out = {"data_dir": str(options.data_dir)}, options.out
    if options.speed:
        timed = [{"table": table, "setting": setting} | shared for table in tables for setting in ("mild", "varied")]
        seconds = run_jobs(speed, timed, out / "real_speed.jsonl").groupby("table")[["ours", "DoubleML, stock"]].mean()
        seconds["ratio"] = seconds["ours"] / seconds["DoubleML, stock"]
        show("Seconds", pd.concat([seconds, seconds.mean().to_frame("mean").T]), 2)
        return
    draws, psid_draws = (2, 2) if options.quick else (options.draws, 50)
    studies = [(table, setting, seed) for seed in range(draws) for table in tables for setting in SELECTION]
    studies += [("psid", "", seed) for seed in range(psid_draws)]
    jobs = [
        {"table": table, "setting": setting, "seed": seed, "arm": arm} | shared
        for table, setting, seed in studies
        for arm in options.arms
        if (table, arm) != ("psid", "true scores")
    ]
    report(run_jobs(work, jobs, out / "real_tables.jsonl", options.workers))
    if "ours" in options.arms and not options.quick:
        found = run_jobs(trial, [{"name": name} | shared for name in TRIALS], out / "trials.jsonl", options.workers)
        show("The trials", found.set_index("name").drop(columns="data_dir"))


if __name__ == "__main__":
    main()
