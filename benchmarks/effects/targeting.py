"""The level and the power of the test of the ranking, and the coverage of intervals for a rule's gain.

The studies are the designs of effect_designs.py, as they are and with their effect made constant, and the placebo
studies of placebos.py. The given rule treats the half of the rows that confounding favours, or that have the higher
outcome. The learnt rule has a cost equal to the average effect, so that the choice is hard.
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
    """A study with a given rule, and the rows on which any rule's true gain is computed."""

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


def work(study: str, setting: str, seed: int, rows: int, data_dir: str | None) -> Records:
    warnings.simplefilter("ignore")
    is_real = setting in placebos.SELECTION
    case = real(study, setting, seed, Path(str(data_dir))) if is_real else simulated(study, setting, seed, rows)
    result = gt.estimate_effect(case.X, case.study.t, case.study.y, random_state=seed, progress=False, n_jobs=1)
    effects, cost = result.conditional_effects(), float(case.new_effect.mean())
    rule, ranking = effects.policy(cost), effects.ranking

    def covers(gain: gt.Estimate, treat: np.ndarray) -> float:
        """A rule that treats no one gains exactly 0, and is not counted."""
        low, high = gain.conf_int()
        return float(low <= np.mean(treat * (case.new_effect - cost)) <= high) if gain.std_error else np.nan

    figures = {
        "rejects": float(ranking.p_value < 0.05),
        "z": ranking.estimate / (ranking.std_error or 1),
        "given rule covered": covers(result.policy_gain(case.given, cost), case.new_given),
        "learnt rule covered": covers(rule.gain, rule.predict(case.new_X)),
    }
    if setting in CONSTANT:
        outcomes = result.predict(case.X)
        ours, difference = effects.predict(case.X), outcomes["mu1"] - outcomes["mu0"]
        figures |= {"squared error": np.mean(ours**2), "the difference's": np.mean(difference**2)}
    return [figures | {"warned": float(bool(result.warnings))}]


def summarise(records: pd.DataFrame, by: Any) -> pd.DataFrame:
    groups = records.groupby(by)
    shares = groups[["rejects", "given rule covered", "learnt rule covered", "warned"]].mean()
    counts = {"runs": groups.size(), "learnt rules": groups["learnt rule covered"].count()}
    return shares.assign(**counts, **{"mean z": groups.z.mean(), "sd of z": groups.z.std()})


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--tuning", action="store_true", help="the designs and tables that are open to tuning")
    parser.add_argument("--rows", type=int, default=1500, help="of a simulated study")
    draws = {"constant": 16, "varying": 8, "mild": 12, "strong": 12, "varied": 3}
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
    show("Share of runs that reject", records.pivot_table("rejects", "study", "setting"), 2)


if __name__ == "__main__":
    main()
