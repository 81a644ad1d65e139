"""Effect error of the defaults against log-loss and DoubleML, on designs with a known effect.

Suites: "scores" (the ways that never see the outcome), "main" (the whole analysis), "ablation" (one step off at a
time) and "estimands" (rules for the ATT and ATC). Errors are from the effect in the rows drawn.
Seeds from 1000 up are for tuning; reported figures use seeds from 0.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Design
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.helpers.scoring import family_ratios, ratio_table, summarise
from benchmarks.scores.arms import ABLATED, BALANCED, BASELINE, ESTIMANDS, PEERS, SCORES, TUNED_WAYS, Contest

SUITES = {
    "scores": [*SCORES, *BALANCED],
    "main": ["default", *PEERS],
    "ablation": ["default", *ABLATED],
    "estimands": list(ESTIMANDS),
}
_SHOWN_BY_FAMILY = ("plain XGBoost", "plain LightGBM", "cross-fitted LightGBM", "balanced")


def replications(design: Design, base: int) -> int:
    """Give fewer draws to the 32 ACIC designs, whose errors are pooled, and to the slow design."""
    if design.family == "ihdp":
        return min(base, 30)
    return max(1, base // 10) if design.family.startswith(("acic", "large")) else base


def work(data_dir: Path | None, design: str, seed: int, arms: list[str]) -> Records:
    chosen = all_designs(data_dir)[design]
    contest = Contest(chosen.draw(seed), seed)
    return [{"arm": arm} | record for arm in arms for record in contest.run(arm)]


def _by_family(records: pd.DataFrame, baseline: str, arms: list[str]) -> pd.DataFrame:
    """Return the RMSE ratios, with a row for each family and a column for each arm and estimator."""
    ratios = np.exp(family_ratios(records, baseline).log_ratio)
    return ratios.unstack(["arm", "estimator"])[arms].dropna(axis=1, how="all")


def with_baseline(records: pd.DataFrame) -> pd.DataFrame:
    """Add the arm `BASELINE`: for each design and estimator, a copy of the tuned way that has the lower RMSE."""
    cell = ["design", "estimator"]
    tuned = records[records.arm.isin(TUNED_WAYS)]
    squares = (tuned.error**2).groupby([tuned[key] for key in [*cell, "arm"]]).mean()
    winners = squares.unstack("arm").idxmin(axis=1).rename("arm").reset_index()
    return pd.concat([tuned.merge(winners).assign(arm=BASELINE), records], ignore_index=True)


def report_scores(records: pd.DataFrame) -> None:
    records = with_baseline(records)
    for held_out, part in records.groupby("held_out"):
        smd = part.groupby("arm").largest_smd.median().rename("median largest SMD")
        title = "designs that no tuning saw" if held_out else "tuning designs"
        show(f"RMSE ratio to {BASELINE}, on {title}", ratio_table(part, BASELINE).join(smd))
        show(f"RMSE ratio to {TUNED_WAYS[0]}, on {title}", ratio_table(part, TUNED_WAYS[0]))
    for rule in ("mse", "log"):
        arms = [f"{way}, {rule}" for way in (*_SHOWN_BY_FAMILY, "cross-fitted XGBoost")]
        show(f"By family, rule {rule}", _by_family(records, BASELINE, arms), 2)


def report_main(records: pd.DataFrame) -> None:
    for peer in PEERS:
        show(f"AIPW RMSE ratio to {peer}", ratio_table(records, peer))
        show(f"AIPW RMSE ratio to {peer}, by family", _by_family(records, peer, ["default"]))
    default = records[(records.arm == "default") & (records.estimator == "sample_effect")]
    shares = default.groupby(["overlap", "family"])[["warned", "overlap_warned"]].mean().astype(float)
    coverage = summarise(default, ["overlap", "family"])[["coverage", "runs"]]
    show("default: coverage of sample_effect, and the share of runs with a warning", coverage.join(shares), 2)


def report_estimands(records: pd.DataFrame) -> None:
    for estimand in ("att", "atc"):
        arms = records[records.arm.str.startswith(estimand) & (records.estimator == "aipw")]
        arms = arms[(arms.design != "control_pool") | (estimand == "att")]
        baseline = f"{estimand}, rule mse"
        show(f"RMSE ratio to {baseline}", ratio_table(arms, baseline))
        show("By family", _by_family(arms, baseline, [f"{estimand}, rule {estimand}"]))


def report_ablation(records: pd.DataFrame) -> None:
    show("RMSE ratio to the default", ratio_table(records, "default"))


REPORTS = {"scores": report_scores, "main": report_main, "ablation": report_ablation, "estimands": report_estimands}


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--suite", choices=SUITES, default="main")
    parser.add_argument("--replications", type=int, default=50, help="draws for each small design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", metavar="PREFIX", help="only designs whose names start so")
    parser.add_argument("--held-out", action="store_true", help="only the simulated designs that no tuning saw")
    options = parser.parse_args()
    if options.data_dir is None:
        print("No --data-dir: IHDP and ACIC 2017 are left out.")
    prefixes = options.designs or (["small_linear", "trial"] if options.quick else [""])
    designs = {k: d for k, d in all_designs(options.data_dir).items() if k.startswith(tuple(prefixes))}
    if options.suite != "estimands":
        designs.pop("control_pool", None)  # Its ATE is not identified in practice.
    if options.held_out:
        designs = {k: d for k, d in designs.items() if d.held_out and d.population_effect is not None}
    if not designs:
        parser.error(f"no design starts with {prefixes}")
    jobs = [
        {"design": name, "seed": options.first_seed + k, "arms": SUITES[options.suite]}
        for name, design in designs.items()
        for k in range(2 if options.quick else replications(design, options.replications))
    ]
    stem = options.out / f"accuracy_{options.suite}"
    records = run_jobs(partial(work, options.data_dir), jobs, stem.with_suffix(".jsonl"), options.workers)
    for field in ("family", "overlap", "held_out"):
        records[field] = [getattr(designs[name], field) for name in records.design]
    summarise(records, ["design", "arm", "estimator"]).to_csv(stem.with_suffix(".csv"))

    REPORTS[options.suite](records)
    print(f"\nBias, MAE, RMSE, coverage, width and time for each design: {stem.with_suffix('.csv')}")


if __name__ == "__main__":
    main()
