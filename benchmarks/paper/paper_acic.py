"""The paper's ACIC 2017 comparison: "mse" against log-loss, for XGBoost and the MLP.

Two folds and a lasso outcome model. In each fold, each loss picks its settings by its own value on a held-out
fifth of the training rows. In one replication, the 16 designs of equal selection strength share a treatment draw.
"""

from __future__ import annotations

import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xgboost
from matplotlib.figure import Figure
from sklearn.linear_model import LassoCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.helpers.scoring import ORDER, in_order, summarise
from benchmarks.scores.arms import Contest


def xgboost_scores(rule: str, X: np.ndarray, t: np.ndarray, new: np.ndarray, seed: int) -> np.ndarray:
    """The paper's recipe: stock penalties, a start at z = 0, and tuned depth, rate and rounds."""
    objective = gt.XGBoostObjective(rule)
    parts = train_test_split(np.arange(len(t)), test_size=0.2, stratify=t, random_state=seed)
    train, held_out = (xgboost.DMatrix(X[rows], t[rows]) for rows in parts)
    options = {"obj": objective, "custom_metric": objective.metric, "early_stopping_rounds": 20, "verbose_eval": False}
    boosters = [
        xgboost.train(
            {"max_depth": depth, "learning_rate": rate, "base_score": 0.0, "disable_default_eval_metric": True},
            train,
            400,
            evals=[(held_out, "held_out")],
            **options,
        )
        for depth, rate in itertools.product((3, 5), (0.1, 0.3))
    ]
    best = min(boosters, key=lambda booster: booster.best_score)
    return objective.predict(best, new, iteration_range=(0, best.best_iteration + 1))


def mlp_scores(rule: str, X: np.ndarray, t: np.ndarray, new: np.ndarray, seed: int) -> np.ndarray:
    models = [gt.TailoredMLPClassifier(rule, learning_rate=rate, random_state=seed).fit(X, t) for rate in (1e-3, 1e-2)]
    return min(models, key=lambda model: model.validation_loss_).predict_proba(new)[:, 1]


def work(data_dir: Path, family: str, seed: int) -> Records:
    warnings.simplefilter("ignore")
    designs = [design for design in all_designs(data_dir).values() if design.family == family]
    contests = [Contest(design.simulate(np.random.default_rng(seed), seed), seed, folds=2) for design in designs]
    X, t, scores = contests[0].draw.X, contests[0].draw.t, {}
    for (model, fit), rule in itertools.product({"XGBoost": xgboost_scores, "MLP": mlp_scores}.items(), ("log", "mse")):
        scores[model, rule] = np.empty(len(t))
        for train, test in contests[0].folds:
            scores[model, rule][test] = fit(rule, X[train], t[train], X[test], seed)
    records = []
    for design, contest in zip(designs, contests, strict=True):
        y, mu = contest.draw.y, contest.outcomes(make_pipeline(StandardScaler(), LassoCV(cv=3, eps=0.01)))
        for (model, rule), p in scores.items():
            for found in (gt.ipw(t, y, p), gt.hajek(t, y, p), gt.aipw(t, y, p, mu[0], mu[1])):
                labels = {"design": design.name, "model": model, "rule": rule, "estimator": found.method}
                records.append(labels | {"error": found.estimate - contest.draw.truth()})
    return records


def draw_pairs(rmse: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    limits = (rmse.min().min() / 1.5, rmse.max().max() * 1.5)
    for ax, (model, pairs) in zip(figure.subplots(1, 2), rmse.groupby("model"), strict=True):
        for estimator, marker, colour in zip(ORDER, "os^", ("#009E73", "#E69F00", "#0072B2"), strict=True):
            part = pairs.xs(estimator, level="estimator")
            ax.loglog(part["mse"], part["log"], marker, color=colour, markersize=4, alpha=0.7, label=estimator)
        ax.plot(limits, limits, color="black", linewidth=0.8)
        title = f"{model}: mse wins {(pairs['mse'] < pairs['log']).sum()} of {len(pairs)} (above the line)"
        ax.set(xlim=limits, ylim=limits, xlabel="RMSE with mse", ylabel="RMSE with log-loss")
        ax.set_title(title, fontsize=10)
        ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--replications", type=int, default=20)
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("ACIC 2017 needs --data-dir")
    seeds = range(1 if options.quick else options.replications)
    jobs = [{"family": family, "seed": seed} for seed in seeds for family in ("acic_weak", "acic_strong")]
    records = run_jobs(partial(work, options.data_dir), jobs, options.out / "paper_acic.jsonl", options.workers)
    rmse = summarise(records, ["model", "family", "design", "estimator", "rule"]).rmse.unstack("rule")
    rmse.to_csv(options.out / "paper_acic.csv")
    wins = (rmse["mse"] < rmse["log"]).rename("wins")
    show(f"Wins of mse over log-loss, out of 96; {len(seeds)} replications", wins.groupby("model").sum().to_frame())
    cells = ["model", "family", "estimator"]
    show("Wins by selection strength, out of 16", in_order(wins.groupby(cells).sum().unstack()))
    ratios = np.exp(np.log(rmse["mse"] / rmse["log"]).groupby(cells).mean())
    show("Geometric mean of RMSE ratios, mse to log-loss", in_order(ratios.unstack()), 2)
    draw_pairs(rmse, options.out / "acic_pairs.png")


if __name__ == "__main__":
    main()
