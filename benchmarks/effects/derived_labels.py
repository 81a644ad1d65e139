"""How often `by` warns of labels that were made from the study's outcomes, and of labels that were not.

Each model is fitted outside the package, so only the signs in the data can give it away. The studies are the designs
of effect_designs.py and the placebo studies of placebos.py. A left-out modifier is a column that is no covariate.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

import gbm_tailored as gt
from benchmarks.effects.targeting import real, simulated
from benchmarks.helpers import effect_designs, placebos
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show

#: The draws before this one were open to the choice of the thresholds.
FIRST_SEED = 2
LEARNERS: dict[str, Callable[[int], Any]] = {
    "forest": lambda seed: RandomForestRegressor(10, max_features="sqrt", random_state=seed),
    "boosting": lambda seed: LGBMRegressor(n_estimators=40, max_bin=63, n_jobs=1, verbose=-1),
    "1 neighbour": lambda seed: KNeighborsRegressor(1),
    "5 neighbours": lambda seed: KNeighborsRegressor(5),
    "linear": lambda seed: LinearRegression(),
}


def with_imputer(model: Any) -> Any:
    return make_pipeline(SimpleImputer(), model)


def quantile_labels(score: np.ndarray, count: int) -> np.ndarray:
    """Return each row's group among `count` of about equal size. Ties stay together."""
    return np.searchsorted(np.quantile(score, np.arange(1, count) / count), score)


def outcome_scores(study: Draw, result: gt.EffectResult, seed: int) -> dict[str, np.ndarray]:
    """Return scores that were made from the study's own outcomes."""

    def fitted(learner: str, target: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return with_imputer(LEARNERS[learner](seed)).fit(study.X[rows], target[rows]).predict(study.X)

    scores = {name: fitted(name, result.pseudo_outcome) for name in LEARNERS}
    untreated, treated = (fitted("forest", study.y, study.t == arm) for arm in (0, 1))
    return scores | {"a forest in each arm": treated - untreated, "a forest of the controls": untreated}


def sound_scores(study: Draw, seed: int) -> dict[str, np.ndarray]:
    """Return scores that owe nothing to the study's outcomes."""
    rng = np.random.default_rng([seed, 1])
    X = SimpleImputer().fit_transform(study.X)
    other_rows = LEARNERS["forest"](seed).fit(X, rng.normal(size=len(X)))
    scores = {
        "a covariate": X[:, rng.integers(X.shape[1])],
        "a sum of covariates": X @ (rng.normal(size=X.shape[1]) / (X.std(axis=0) + 1e-9)),
        "a forest of other outcomes": other_rows.predict(X),
    }
    if np.ptp(study.unit_effect):
        scores["the true effect"] = study.unit_effect
    return scores


def judged(result: gt.EffectResult, kind: str, scores: dict[str, np.ndarray], count: int) -> Records:
    """Return, for the groups of each score, whether `by` warns and whether it rejects equal effects."""
    records = []
    for name, score in scores.items():
        labels = quantile_labels(score, count)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                p_value = result.by(labels).equality_p_value
            except ValueError:  # A group lacks an arm.
                continue
        warned = any(warning.category is gt.LeakageWarning for warning in caught)
        if np.ptp(labels):
            records.append({"kind": kind, "labels": name, "warned": float(warned), "rejects": float(p_value < 0.05)})
    return records


def work(study: str, setting: str, seed: int, rows: int, data_dir: str | None) -> Records:
    warnings.simplefilter("ignore")
    is_real = setting in placebos.SELECTION
    case = real(study, setting, seed, Path(str(data_dir))) if is_real else simulated(study, setting, seed, rows)
    draw = case.study
    count = (2, 4)[seed % 2]

    def analyse(y: np.ndarray) -> gt.EffectResult:
        return gt.estimate_effect(case.X, draw.t, y, folds=3, random_state=seed, progress=False, n_jobs=1)

    result = analyse(draw.y)
    records = judged(result, "from the outcomes", outcome_scores(draw, result, seed), count)
    records += judged(result, "sound", sound_scores(draw, seed), count)
    if setting != "varying":
        rng = np.random.default_rng([seed, 2])
        left_out = rng.normal(size=len(draw.t)) + rng.integers(2) * (case.given - 0.5)
        strength = rng.choice([0.5, 2, 8]) * draw.y.std()
        modified = analyse(draw.y + strength * draw.t * (left_out > 0))
        records += judged(modified, "sound", {"a left-out modifier": left_out}, count)
    return records


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--rows", type=int, default=1500, help="of a simulated study")
    parser.add_argument("--draws", type=int, default=2)
    options = parser.parse_args()
    studies = [(design.name, setting) for design in effect_designs.REPORTING for setting in ("constant", "varying")]
    if options.data_dir:
        studies += [(table, "mild") for table in placebos.REPORTING]
    shared = {"rows": options.rows, "data_dir": options.data_dir and str(options.data_dir)}
    jobs = [
        {"study": study, "setting": setting, "seed": seed} | shared
        for seed in range(FIRST_SEED, FIRST_SEED + options.draws)
        for study, setting in studies
    ]
    jobs = jobs[:1] if options.quick else jobs
    records = run_jobs(work, jobs, options.out / "derived_labels.jsonl", options.workers)

    by_labels = records.groupby(["kind", "labels"]).warned
    table = by_labels.agg(runs="size", warned="mean")
    is_false_finding = (records.setting != "varying") & (records.rejects == 1) & (records.kind != "sound")
    false_findings = records[is_false_finding].groupby(["kind", "labels"]).warned
    table["false findings"] = false_findings.size()
    table["of those, warned"] = false_findings.mean()
    show("Share of runs with a warning", table, 2)
    show("In all", records.groupby("kind").warned.agg(runs="size", warned="mean"))


if __name__ == "__main__":
    main()
