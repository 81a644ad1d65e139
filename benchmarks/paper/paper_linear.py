"""The paper's Kang-Schafer, IHDP and Jobs tables, and its bias-only ablation.

Linear scores, ten folds, and least squares for the outcome. Kang-Schafer has no penalty; elsewhere each rule
chooses its own by held-out loss.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import scale

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs, jobs
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.helpers.scoring import ORDER, summarise
from benchmarks.paper import baselines
from benchmarks.scores.arms import Contest
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import FittedStudy
from gbm_tailored.weighting.estimators.formulas import estimate

#: Methods that the paper's tables do not rank.
UNRANKED = ("bias only", "ours, stopped early")


@dataclass(frozen=True)
class WeightedRows(FittedStudy):
    """Rows whose weights come from a balancing method, not from scores."""

    balancing: Any = None

    def arm_weights(self, estimand: str) -> tuple[np.ndarray, np.ndarray]:
        weights = self.balancing * self.target(estimand).sum()
        return weights * (1 - self.t), weights * self.t


def _balanced(rows: FittedStudy, X: np.ndarray, method: Callable[..., np.ndarray], estimand: str) -> FittedStudy:
    weights, target = np.empty(len(X)), np.average(X, axis=0, weights=rows.target(estimand))
    for arm in (0, 1):
        weights[rows.t == arm] = method(X[rows.t == arm], target)
    return WeightedRows(**vars(rows), balancing=weights)


def _linear_scores(contest: Contest, X: np.ndarray, fit: Callable[..., np.ndarray], rule: str = "log") -> np.ndarray:
    margins = np.empty(len(X))
    for train, test in contest.folds:
        margins[test] = baselines.with_constant(X[test]) @ fit(X[train], contest.draw.t[train])
    return gt.get_rule(rule).inverse_link(margins)


def work(data_dir: Path | None, design: str, seed: int) -> Records:
    warnings.simplefilter("ignore")
    draw = jobs(data_dir, seed) if design == "jobs" and data_dir else all_designs(data_dir)[design].draw(seed)
    contest, X = Contest(draw, seed, folds=10), scale(draw.X)
    mu0, mu1 = contest.outcomes(LinearRegression())
    rows = FittedStudy(**contest.rows.parts(), p=np.full(len(X), draw.t.mean()), mu0=mu0, mu1=mu1)

    scores = {}
    for name, rule in (("ours", "mse"), ("bias only", "bias"), ("logistic", "log")):
        model = gt.TailoredLogisticRegression(rule, C=np.inf if design == "kang_schafer" else "auto", cv=3)
        scores[name] = gt.cross_fit_propensity(X, draw.t, model, contest.folds, progress=False)
    if design == "kang_schafer":
        scores["ours, stopped early"] = _linear_scores(contest, draw.X, baselines.stopped_early, "mse")
    fits = (
        (baselines.cbps, baselines.cbsr) if design == "kang_schafer" else (baselines.tuned_cbps, baselines.tuned_cbsr)
    )
    scores |= {name: _linear_scores(contest, X, fit) for name, fit in zip(("CBPS", "CBSR"), fits, strict=True)}
    methods = {name: replace(rows, p=p) for name, p in scores.items()}
    p = scores["logistic"]
    bound = baselines.crump_threshold(p)
    methods["clipping"] = replace(rows, p=p.clip(bound, 1 - bound))
    methods["trimming"] = replace(rows, p=p, w=(np.minimum(p, 1 - p) >= bound).astype(float))

    records = []
    for estimand in ("ate", "att") if design == "jobs" else ("ate",):
        methods["entropy balancing"] = _balanced(rows, X, baselines.entropy_balancing, estimand)
        methods["stable weights"] = _balanced(rows, X, baselines.stable_balancing, estimand)
        for name, weighted in methods.items():
            for estimator in ORDER:
                error = estimate(Blocks(weighted), estimator, estimand).estimate - draw.truth(estimand)
                records.append({"arm": name, "estimand": estimand, "estimator": estimator, "error": error})
    return records


def paper_table(records: pd.DataFrame) -> pd.DataFrame:
    """Return bias, MAE, RMSE and mean rank, each for IPW / Hajek / AIPW."""
    ranked = records[~records.arm.isin(UNRANKED)]
    ranks = ranked.error.abs().groupby([ranked.seed, ranked.estimator]).rank()
    table = summarise(records, ["arm", "estimator"]).assign(rank=ranks.groupby([ranked.arm, ranked.estimator]).mean())
    columns = table[["bias", "mae", "rmse", "rmse_mc_error", "rank"]].groupby("arm", sort=False)
    return columns.agg(lambda values: " / ".join(f"{value:.2f}" for value in values.dropna()))


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--replications", type=int, default=500, help="for Kang-Schafer")
    options = parser.parse_args()
    counts = {"kang_schafer": options.replications} | ({"ihdp": 10, "jobs": 10} if options.data_dir else {})
    if options.data_dir is None:
        print("No --data-dir: IHDP and Jobs are left out.")
    todo = [{"design": name, "seed": k} for name, count in counts.items() for k in range(2 if options.quick else count)]
    records = run_jobs(partial(work, options.data_dir), todo, options.out / "paper_linear.jsonl", options.workers)
    for (design, estimand), part in records.groupby(["design", "estimand"], sort=False):
        show(f"{design}, {estimand}, {part.seed.nunique()} replications (IPW / Hajek / AIPW)", paper_table(part))


if __name__ == "__main__":
    main()
