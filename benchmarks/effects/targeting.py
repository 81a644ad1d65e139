"""With the default models: the level and the power of the tests that the effect varies, and the coverage of intervals.

The studies are the designs of effect_designs.py, as they are and with their effect made constant, and the placebo
studies of placebos.py. The given policy treats the half of the rows that confounding favours, or that have the higher
outcome. The learnt policy has a cost equal to the average effect, so that the choice is hard. The projection is on the
first three numeric covariates and on the given policy's decision.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gbm_tailored as gt
from benchmarks.helpers import effect_designs, placebos
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.runner import Job, Records, make_parser, run_jobs, show

#: The settings in which the effect is 0 in every row.
CONSTANT = ("constant", "mild", "strong")


@dataclass(frozen=True)
class Case:
    """A study with a given policy, and the rows on which any policy's true gain is computed."""

    X: Any
    study: Draw
    given: np.ndarray
    new_X: Any
    new_effect: np.ndarray
    new_given: np.ndarray


def without_effect(draw: Draw, seed: int) -> Draw:
    assert draw.mu0 is not None
    is_binary = np.isin(draw.y, (0, 1)).all()
    y = np.random.default_rng(seed).binomial(1, draw.mu0) if is_binary else draw.y - draw.t * draw.unit_effect
    return replace(draw, y=y, unit_effect=np.zeros(len(y)))


def simulated(name: str, setting: str, seed: int, rows: int) -> Case:
    drawn = effect_designs.task(name, seed, rows=rows)
    study, new = (without_effect(d, seed) if setting == "constant" else d for d in (drawn.study, drawn.new))
    assert study.mu0 is not None and new.mu0 is not None
    middle = np.median(new.mu0)
    return Case(study.X, study, study.mu0 > middle, new.X, new.unit_effect, new.mu0 > middle)


def real(name: str, setting: str, seed: int, data_dir: Path) -> Case:
    """The table is its own population."""
    found = placebos.placebo(name, setting, seed, data_dir)
    assert found.draw.score is not None
    given = found.draw.score > np.median(found.draw.score)
    effect = found.y1.mean() - found.y0 if setting == "varied" else found.draw.unit_effect
    return Case(found.frame, found.draw, given, found.frame, effect, given)


def covers(gain: gt.Estimate, true_gain: float) -> float:
    """Return 1 if the interval covers, or NaN for a policy that treats no one, and so gains exactly 0."""
    low, high = gain.conf_int()
    return float(low <= true_gain <= high) if gain.std_error else np.nan


def projection_coverage(result: gt.EffectResult, case: Case) -> float:
    """Return the share of the projection's intervals that cover the coefficients of the true effect."""
    study, new = (pd.DataFrame(X).select_dtypes("number") for X in (case.X, case.new_X))
    usable = study.columns[study.notna().all() & new.notna().all() & (study.nunique() > 1)][:3]
    columns = study[usable].rename(columns=str).assign(given=case.given)
    design = np.c_[np.ones(len(new)), new[usable], case.new_given]
    truth = np.linalg.lstsq(design, case.new_effect, rcond=None)[0]
    try:
        table = result.projection(columns)
    except ValueError:  # The decision repeats a covariate.
        return np.nan
    return float(np.mean((table["ci_low"] <= truth) & (truth <= table["ci_high"])))


def groups_reject(effects: gt.ConditionalEffects) -> float:
    try:
        return float(effects.groups(4).equality_p_value < 0.05)
    except ValueError:  # A group lacks an arm.
        return np.nan


def work(study: str, setting: str, seed: int, rows: int, data_dir: str | None) -> Records:
    warnings.simplefilter("ignore")
    is_real = setting in placebos.SELECTION
    case = real(study, setting, seed, Path(str(data_dir))) if is_real else simulated(study, setting, seed, rows)
    result = gt.estimate_effect(case.X, case.study.t, case.study.y, random_state=seed, progress=False, n_jobs=1)
    effects = result.conditional_effects()
    cost = float(case.new_effect.mean())
    net_benefit = case.new_effect - cost
    policy = effects.policy(cost)
    learnt_gain = np.mean(policy.predict(case.new_X) * net_benefit)
    figures = {
        "ranking rejects": float(effects.ranking.p_value < 0.05),
        "groups reject": groups_reject(effects),
        "projection covers": projection_coverage(result, case),
        "given policy covered": covers(result.policy_gain(case.given, cost), np.mean(case.new_given * net_benefit)),
        "learnt policy covered": covers(policy.gain, learnt_gain),
        "learnt gain's error, in SE": (policy.gain.estimate - learnt_gain) / (policy.gain.std_error or np.nan),
    }
    if setting in CONSTANT:
        outcomes = result.predict(case.X)
        figures["squared error"] = np.mean(effects.predict(case.X) ** 2)
        figures["the difference's"] = np.mean((outcomes["mu1"] - outcomes["mu0"]) ** 2)
    return [figures]


def summarise(records: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    groups = records.groupby(by)
    means = groups[list(records.loc[:, "ranking rejects":"learnt gain's error, in SE"])].mean()
    counts = {"runs": groups.size(), "learnt policies": groups["learnt policy covered"].count()}
    return means.assign(**counts)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tuning", action="store_true", help="the designs and tables that are open to tuning")
    parser.add_argument("--rows", type=int, default=1500, help="of a simulated study")
    draws = {"constant": 4, "varying": 2, "mild": 2, "strong": 2, "varied": 1}
    for setting, count in draws.items():
        parser.add_argument(f"--{setting}", type=int, default=count, help="draws of each study in this setting")
    options = parser.parse_args()
    designs = [design.name for design in (effect_designs.TUNING if options.tuning else effect_designs.REPORTING)]
    tables = list(placebos.TUNING if options.tuning else placebos.REPORTING) if options.data_dir else []
    shared = {"rows": 400 if options.quick else options.rows, "data_dir": options.data_dir and str(options.data_dir)}
    jobs: list[Job] = [
        {"study": study, "setting": setting, "seed": seed} | shared
        for setting in draws
        for study in (tables if setting in placebos.SELECTION else designs)[: 1 if options.quick else None]
        for seed in range(1 if options.quick else getattr(options, setting))
    ]
    jobs.sort(key=lambda job: job["seed"])  # An interrupted run then has some draws of everything.
    records = run_jobs(work, jobs, options.out / "targeting.jsonl", options.workers)
    records["effect"] = np.where(records.setting.isin(CONSTANT), "constant", "varies")
    show("By setting", summarise(records, ["effect", "setting"]))
    show("In all", summarise(records, "effect"))
    errors = records.groupby(["setting", "study"])[["squared error", "the difference's"]].mean().dropna()
    logs = np.log(errors["squared error"] / errors["the difference's"]).groupby("setting").mean() / 2
    show("Without an effect: our RMSE over that of the outcome models' difference", np.exp(logs).to_frame("ratio"), 2)
    show("Share of runs in which the groups differ", records.pivot_table("groups reject", "study", "setting"), 2)


if __name__ == "__main__":
    main()
