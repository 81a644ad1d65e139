"""The true gain of a learnt policy and the time to learn it, beside EconML's DRPolicyTree.

Each method starts from the raw table, and its tree is judged on new rows. The cost equals the average effect, so that
neither treating all nor treating no one gains anything. A gain is given as a share of the best possible one.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from econml.policy import DRPolicyTree
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.random import Generator

import gbm_tailored as gt
from benchmarks.helpers import effect_designs
from benchmarks.helpers.draws import Design, Draw, with_normal_noise
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.scores.arms import CAREFUL

Decide = Callable[[np.ndarray], np.ndarray]


def two_flags(rng: Generator, _: int, rows: int = 6000) -> Draw:
    """The treatment helps where exactly one of two flags is set, and harms elsewhere."""
    X = np.c_[rng.binomial(1, 0.5, (rows, 2)), rng.normal(size=(rows, 4))]
    effect = np.where(X[:, 0] != X[:, 1], 1.0, -1.0)
    return with_normal_noise(rng, X, np.full(rows, 0.5), X[:, 2], effect)


DESIGNS = {design.name: design for design in [*effect_designs.REPORTING, Design("two_flags", "two_flags", two_flags)]}


def ours(study: Draw, cost: float, depth: int, seed: int) -> Decide:
    result = gt.estimate_effect(study.X, study.t, study.y, random_state=seed, progress=False, n_jobs=1)
    return result.conditional_effects().policy(cost, depth).predict


def peer(study: Draw, cost: float, depth: int, seed: int, honest: bool) -> Decide:
    """Fit EconML's tree, with five folds of shallow boosted trees. It takes no missing values and no cost."""
    settings = CAREFUL | {"verbose": -1, "random_state": seed, "n_jobs": 1}
    models = {"model_regression": LGBMRegressor(**settings), "model_propensity": LGBMClassifier(**settings)}
    tree = DRPolicyTree(**models, min_propensity=0.01, cv=5, max_depth=depth, honest=honest, random_state=seed)
    means = np.nanmean(study.X, axis=0)

    def filled(X: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(X), means, X)

    tree.fit(study.y - cost * study.t, study.t, X=filled(study.X))
    return lambda X: tree.predict(filled(X))


METHODS: dict[str, Callable[..., Decide]] = {
    "ours": ours,
    "DRPolicyTree": partial(peer, honest=True),
    "DRPolicyTree, honest=False": partial(peer, honest=False),
}


def work(design: str, seed: int, depth: int, method: str, rows: int) -> Records:
    warnings.simplefilter("ignore")
    study = DESIGNS[design].draw(seed, rows)
    new = DESIGNS[design].draw(1_000_000 + seed, effect_designs.NEW_ROWS)
    cost = float(new.unit_effect.mean())
    net_benefit = new.unit_effect - cost
    if np.ptp(net_benefit) < 1e-9:
        return []
    started = time.process_time()
    decide = METHODS[method](study, cost, depth, seed)
    seconds = time.process_time() - started
    share_of_best = net_benefit @ decide(new.X) / net_benefit.clip(min=0).sum()
    return [{"share of the best gain": share_of_best, "CPU seconds": seconds}]


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=1)
    parser.add_argument("--depths", type=int, nargs="+", default=[2])
    options = parser.parse_args()
    designs = ["two_flags"] if options.quick else list(DESIGNS)
    rows = 400 if options.quick else options.rows
    jobs = [
        {"design": design, "seed": seed, "depth": depth, "method": method, "rows": rows}
        for seed in range(1 if options.quick else options.draws)
        for design in designs
        for depth in options.depths
        for method in METHODS
    ]
    records = run_jobs(work, jobs, options.out / "policies.jsonl", options.workers)
    show("Share of the best gain", records.pivot_table("share of the best gain", ["depth", "design"], "method"), 2)
    show("Means", records.groupby(["depth", "method"])[["share of the best gain", "CPU seconds"]].mean(), 2)


if __name__ == "__main__":
    main()
