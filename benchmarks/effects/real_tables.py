"""AIPW's error on real tables, beside careful DoubleML's, a linear AIPW's, and ours with the true scores.

The studies are those of placebos.py, and RealCause's PSID design. Each warning's rate is shown beside the coverage with
and without it. The trials show what adjustment costs where there is no confounding. With --speed it times the default
call instead; run nothing else meanwhile.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt
from benchmarks.helpers.intervals import interval_summary, judge_interval
from benchmarks.helpers.placebos import REPORTING, SELECTION, TABLES, TUNING, Placebo, one_hot, placebo, realcause
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show, take_turns
from benchmarks.scores.arms import CAREFUL, fit_doubleml, stratified_folds

BASELINE = "DoubleML, careful"
TRIALS = ("hillstrom", "ist", "star", "actg175", "jobcorps", "jtpa", "welfare")
#: The warnings whose rates are reported.
WARNINGS = (
    "BiasWarning",
    "OverlapWarning",
    "BalanceWarning",
    "CalibrationWarning",
    "SmallSampleWarning",
    "LeakageWarning",
    "DataWarning",
)
#: RealCause publishes 100 draws of its design, of which the data folder holds these first ones.
_PSID_DRAWS = 50
_BOOTSTRAP_DRAWS = 500


def _on_standardised(model: BaseEstimator) -> Pipeline:
    return make_pipeline(SimpleImputer(add_indicator=True), StandardScaler(), model)


def _linear_aipw(study: Placebo) -> dict[str, Any]:
    return {
        "propensity_model": _on_standardised(LogisticRegression(max_iter=300)),
        "outcome_model": _on_standardised(Ridge()),
        "clip": 0.01,
    }


#: The keywords of `estimate_effect`.
ANALYSES: dict[str, Callable[[Placebo], dict[str, Any]]] = {
    "ours": lambda study: {},
    "linear AIPW": _linear_aipw,
    "true scores": lambda study: {"propensity": study.draw.score},
}


def _analyse(study: Placebo, seed: int, arm: str) -> gt.Estimate:
    draw = study.draw
    folds = stratified_folds(draw, seed)
    if arm == BASELINE:
        model = fit_doubleml(draw, folds, n_jobs=1, **CAREFUL)
        return gt.Estimate(model.coef[0], model.se[0], "aipw", "ate")
    keywords = ANALYSES[arm](study)
    return gt.estimate_effect(study.frame, draw.t, draw.y, folds=folds, progress=False, **keywords).aipw


def work(table: str, setting: str, seed: int, arm: str, data_dir: str) -> Records:
    """Analyse one draw, and return the error, the coverage and the warnings."""
    folder = Path(data_dir)
    study = realcause(seed, folder) if table == "psid" else placebo(table, setting, seed, folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = _analyse(study, seed, arm)
    issued = {warning.category.__name__ for warning in caught}
    flags = {name: name in issued for name in WARNINGS}
    return [judge_interval(found, study.draw.truth()) | flags | {"warned": any(flags.values())}]


def _linear_std_error(X: pd.DataFrame, t: np.ndarray, y: np.ndarray) -> float:
    """Return the robust standard error of least squares on the treatment and the covariates."""
    design = np.c_[np.ones(len(t)), SimpleImputer(add_indicator=True).fit_transform(one_hot(X))]

    def left_by_covariates(values: np.ndarray) -> np.ndarray:
        return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]

    t_left = left_by_covariates(t)
    y_left = left_by_covariates(y)
    residuals = y_left - t_left * (t_left @ y_left) / (t_left @ t_left)
    small_sample_factor = np.sqrt(len(t) / (len(t) - design.shape[1]))
    return np.linalg.norm(t_left * residuals) / (t_left @ t_left) * small_sample_factor


def trial(name: str, data_dir: str) -> Records:
    """Analyse a randomised trial, and compare our standard error with that of linear adjustment."""
    warnings.simplefilter("ignore")
    X = pd.read_csv(Path(data_dir) / "trials" / f"{name}.csv.gz")
    t = X.pop("t").to_numpy()
    y = X.pop("y").to_numpy(float)
    ours = gt.estimate_effect(X, t, y, progress=False).aipw
    over_linear = ours.std_error / _linear_std_error(X, t, y)
    return [{"estimate": ours.estimate, "std_error": ours.std_error, "over linear": over_linear}]


def speed(table: str, setting: str, data_dir: str) -> Records:
    """Time our default call and DoubleML's on one draw."""
    warnings.simplefilter("ignore")
    study = placebo(table, setting, 0, Path(data_dir))
    draw = study.draw
    calls = {
        "ours": lambda: gt.estimate_effect(study.frame, draw.t, draw.y, progress=False),
        "DoubleML, stock": lambda: fit_doubleml(draw, stratified_folds(draw, 0)),
    }
    return [{name: min(seconds) for name, seconds in take_turns(calls, 2).items()}]


def _log_rmse_ratios(squared_errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the logarithm of the first column's RMSE over the second's, followed by its bootstrap draws."""
    count = len(squared_errors)
    samples = np.vstack([np.arange(count), rng.integers(count, size=(_BOOTSTRAP_DRAWS, count))])
    ours, theirs = squared_errors[samples].mean(axis=1).T
    return np.log(ours / theirs) / 2


def _format_ratio(logarithms: np.ndarray) -> str:
    ratio = np.exp(logarithms[0])
    return f"{ratio:.2f} ± {ratio * logarithms[1:].std():.2f}"


def rmse_ratios(records: pd.DataFrame, arm: str) -> pd.DataFrame:
    """Return each table's RMSE over the baseline's, and their geometric mean, with bootstrap errors."""
    errors = records.pivot(index=["setting", "table", "seed"], columns="arm", values="error")
    squared_errors = errors[[arm, BASELINE]].dropna() ** 2
    rng = np.random.default_rng(0)
    columns = {}
    for setting, of_setting in squared_errors.groupby("setting"):
        logs = {table: _log_rmse_ratios(rows.to_numpy(), rng) for table, rows in of_setting.groupby("table")}
        logs["geometric mean"] = np.mean(list(logs.values()), axis=0)
        columns[setting] = {name: _format_ratio(values) for name, values in logs.items()}
    return pd.DataFrame(columns)


def warning_rates(runs: pd.DataFrame) -> pd.DataFrame:
    """Return how many of the `runs` gave each warning, and the coverage of those with it and without it."""
    covered = runs.covered.astype(float)
    lines = {}
    for name in (*WARNINGS, "warned"):
        issued = runs[name].astype(bool)
        lines["any" if name == "warned" else name] = {
            "runs": issued.sum(),
            "rate": issued.mean(),
            "coverage with it": covered[issued].mean(),
            "coverage without it": covered[~issued].mean(),
        }
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis("warning")


def report(records: pd.DataFrame) -> None:
    placebos = records[records.table != "psid"]
    arms = set(placebos.arm)
    for arm in ANALYSES:
        if {arm, BASELINE} <= arms:
            show(f"RMSE over careful DoubleML's: {arm}", rmse_ratios(placebos, arm))
    show("Shares of runs", placebos.groupby(["arm", "setting"])[["covered", "warned"]].mean())
    if "ours" in arms:
        show("Our warnings", warning_rates(placebos[placebos.arm == "ours"]))
    show("RealCause PSID", interval_summary(records[records.table == "psid"], ["arm"]), 2)


def _report_speed(tables: list[str], data_dir: str, out: Path) -> None:
    jobs = [
        {"table": table, "setting": setting, "data_dir": data_dir} for table in tables for setting in ("mild", "varied")
    ]
    records = run_jobs(speed, jobs, out / "real_speed.jsonl")
    seconds = records.groupby("table")[["ours", "DoubleML, stock"]].mean()
    seconds["ratio"] = seconds["ours"] / seconds["DoubleML, stock"]
    seconds.loc["mean"] = seconds.mean()
    show("Seconds", seconds, 2)


def _jobs(tables: list[str], arms: list[str], draws: int, psid_draws: int, data_dir: str) -> list[dict[str, Any]]:
    studies = [(table, setting, seed) for seed in range(draws) for table in tables for setting in SELECTION]
    studies += [("psid", "", seed) for seed in range(psid_draws)]
    return [
        {"table": table, "setting": setting, "seed": seed, "arm": arm, "data_dir": data_dir}
        for table, setting, seed in studies
        for arm in arms
        if (table, arm) != ("psid", "true scores")  # RealCause does not publish them.
    ]


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tables", nargs="+", default=["reporting"], choices=["reporting", "tuning", *TABLES])
    parser.add_argument("--arms", nargs="+", default=[BASELINE, *ANALYSES], choices=[BASELINE, *ANALYSES])
    parser.add_argument("--draws", type=int, default=14)
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("--data-dir is required")
    data_dir = str(options.data_dir)
    halves = {"reporting": list(REPORTING), "tuning": list(TUNING)}
    tables = [table for name in options.tables for table in halves.get(name, [name])]
    if options.speed:
        _report_speed(tables, data_dir, options.out)
        return

    draws = 2 if options.quick else options.draws
    psid_draws = 2 if options.quick else _PSID_DRAWS
    jobs = _jobs(tables, options.arms, draws, psid_draws, data_dir)
    report(run_jobs(work, jobs, options.out / "real_tables.jsonl", options.workers))
    if "ours" in options.arms and not options.quick:
        jobs = [{"name": name, "data_dir": data_dir} for name in TRIALS]
        trials = run_jobs(trial, jobs, options.out / "trials.jsonl", options.workers)
        show("The trials", trials.set_index("name").drop(columns="data_dir"))


if __name__ == "__main__":
    main()
