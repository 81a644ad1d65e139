"""The level and the power of `effects.groups` with a user's learner, beside the same groups cut from `predict`.

The studies are the designs of effect_designs.py, as they are and with their effect made constant. The scores are the
true ones and the outcome model is linear, which makes a run quick. targeting.py runs the default models.
"""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.linear_model import Ridge

import gbm_tailored as gt
from benchmarks.effects.derived_labels import LEARNERS, quantile_labels, with_imputer
from benchmarks.effects.targeting import simulated
from benchmarks.helpers import effect_designs
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show

GROUPS = 4
COMPARED = ("forest", "1 neighbour", "linear")


def work(design: str, setting: str, seed: int, rows: int, learner: str) -> Records:
    warnings.simplefilter("ignore")
    study = simulated(design, setting, seed, rows).study
    result = gt.estimate_effect(
        study.X,
        study.t,
        study.y,
        outcome_model=with_imputer(Ridge()),
        folds=3,
        random_state=seed,
        propensity=study.score,
        progress=False,
        n_jobs=1,
    )
    effects = result.conditional_effects(model=with_imputer(LEARNERS[learner](seed)))
    calls = {
        "groups": lambda: effects.groups(GROUPS),
        "by(predict)": lambda: result.by(quantile_labels(effects.predict(study.X), GROUPS)),
    }
    rejects = {}
    for name, call in calls.items():
        try:
            rejects[name] = float(call().equality_p_value < 0.05)
        except ValueError:  # A group lacks an arm.
            rejects[name] = np.nan
    return [rejects]


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--constant", type=int, default=18, help="draws of each design with a constant effect")
    parser.add_argument("--varying", type=int, default=2, help="draws of each design as it is")
    options = parser.parse_args()
    designs = [design.name for design in effect_designs.REPORTING]
    draws = {"constant": options.constant, "varying": options.varying}
    if options.quick:
        designs = designs[:1]
        draws = dict.fromkeys(draws, 1)
    jobs = [
        {"design": design, "setting": setting, "seed": seed, "rows": options.rows, "learner": learner}
        for setting, count in draws.items()
        for seed in range(count)
        for design in designs
        for learner in COMPARED
    ]
    records = run_jobs(work, jobs, options.out / "benefit_groups.jsonl", options.workers)
    by_learner = records.groupby(["setting", "learner"])
    shares = by_learner[["groups", "by(predict)"]].mean()
    show("Share of runs that reject at 5%", shares.assign(runs=by_learner["groups"].count()))
    show("By design, for groups", records.pivot_table("groups", "design", "setting"), 2)


if __name__ == "__main__":
    main()
