"""Effect error of the defaults against log-loss and DoubleML, on designs with a known effect.

Suites: "main" (the targets), "ablation" (one step off at a time) and "estimands" (rules for the ATT and ATC).
Seeds from 1000 up are for tuning; reported figures use seeds from 0.
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

if not __package__:  # Started as a file.
    sys.path[0], __package__ = str(Path(__file__).resolve().parents[1]), "benchmarks"

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .arms import ABLATED, ARMS, Contest
from .designs import all_designs
from .draws import Design
from .runner import Records, make_parser, run_jobs, show
from .scoring import ORDER, family_ratios, in_order, ratio_table, summarise

BASELINE = "tuned log-loss"
SUITES = {
    "main": [
        *(name for name, arm in ARMS.items() if arm.estimand == "ate" and name not in ABLATED),
        *("DoubleML, stock", "DoubleML, careful"),
    ],
    "ablation": [BASELINE, "ours, LightGBM", "ours, not recalibrated", *ABLATED, "ours, 3 repeats"],
    "estimands": [name for name, arm in ARMS.items() if arm.estimand != "ate"],
}


def replications(design: Design, base: int) -> int:
    """Give fewer draws to the 32 ACIC designs, whose errors are pooled, and to the slow design."""
    if design.family == "ihdp":
        return min(base, 30)
    return max(2, base // 10) if design.family.startswith(("acic", "large")) else base


def work(data_dir: Path | None, design: str, seed: int, arms: list[str]) -> Records:
    chosen = all_designs(data_dir)[design]
    contest = Contest(chosen.draw(seed), seed)
    return [{"arm": arm} | record for arm in arms for record in contest.run(arm)]


def draw_figure(records: pd.DataFrame, path: Path) -> None:
    ratios = family_ratios(records, BASELINE).sort_index()
    families = list(records.family.unique())
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    styles = {
        "ours, LightGBM": ("#0072B2", "o"),
        "ours, rule log": ("#D55E00", "s"),
        "paper's recipe": ("#777777", "^"),
    }
    for ax, estimator, title in zip(axes, ORDER, ("IPW", "Hajek", "AIPW"), strict=True):
        ax.axvline(1, color="black", linewidth=0.8)
        for shift, (arm, (colour, marker)) in enumerate(styles.items()):
            cell = ratios.xs((arm, estimator)).reindex(families)
            places, margin = -np.arange(len(families)) - 0.22 * (shift - 1), 1.96 * np.sqrt(cell.variance)
            ax.hlines(places, np.exp(cell.log_ratio - margin), np.exp(cell.log_ratio + margin), color=colour)
            ax.plot(np.exp(cell.log_ratio), places, marker, color=colour, markersize=4, label=arm)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_title(title)
        ax.set_yticks(-np.arange(len(families)), families)
    figure.supxlabel("RMSE relative to tuned log-loss, with 95% Monte Carlo intervals (lower is better)", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _by_family(records: pd.DataFrame, baseline: str, arm: str) -> pd.DataFrame:
    return in_order(np.exp(family_ratios(records, baseline).log_ratio.loc[arm]).unstack("estimator"))


def report_main(records: pd.DataFrame) -> None:
    show(f"RMSE ratio to {BASELINE}", ratio_table(records, BASELINE))
    if records.held_out.any():
        show("The same on designs that no tuning saw", ratio_table(records[records.held_out], BASELINE))
    for arm in ("ours, LightGBM", "ours, XGBoost", "ours, rule log"):
        show(f"{arm}: RMSE ratio to {BASELINE}, by family", _by_family(records, BASELINE, arm), 2)
    for peer in ("DoubleML, stock", "DoubleML, careful"):
        ours = records[records.arm.str.startswith("default") | (records.arm == peer)]
        show(f"AIPW RMSE ratio to {peer}", ratio_table(ours, peer))
        show(f"default: AIPW RMSE ratio to {peer}, by family", _by_family(ours, peer, "default"), 2)
    default = records[records.arm == "default"]
    coverage = summarise(default, ["overlap", "family", "design", "estimator"]).coverage.unstack("estimator")
    by_family = in_order(coverage.groupby(["overlap", "family"]).mean())
    warned = default.groupby(["overlap", "family"]).warned.mean()
    show("default: coverage of 95% intervals, and share of runs with a warning", by_family.assign(warned=warned))
    adequate = {"over designs": coverage, "over families": by_family}
    means = {name: table.drop("poor", level="overlap", errors="ignore").mean() for name, table in adequate.items()}
    show("default: mean coverage where overlap is not poor", in_order(pd.DataFrame(means).T))


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--suite", choices=SUITES, default="main")
    parser.add_argument("--replications", type=int, default=50, help="draws for each small design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", metavar="PREFIX", help="only designs whose names start so")
    options = parser.parse_args()
    if options.data_dir is None:
        print("No --data-dir: IHDP and ACIC 2017 are left out.")
    prefixes = options.designs or (["small_linear", "trial"] if options.quick else [""])
    designs = {k: d for k, d in all_designs(options.data_dir).items() if k.startswith(tuple(prefixes))}
    if options.suite != "estimands":
        designs.pop("control_pool", None)  # Its ATE is not identified in practice.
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

    if options.suite == "main":
        report_main(records)
        draw_figure(records, options.out / "accuracy.png")
    elif options.suite == "ablation":
        show(f"RMSE ratio to {BASELINE}", ratio_table(records, BASELINE))
    else:
        for estimand in ("att", "atc"):
            for outcome in ("ridge", "default"):
                arms = records[records.arm.str.startswith(estimand) & records.arm.str.endswith(outcome)]
                arms = arms[(arms.design != "control_pool") | (estimand == "att")]
                baseline = f"{estimand}, rule mse, {outcome}"
                show(f"RMSE ratio to {baseline}", ratio_table(arms, baseline))
                own = f"{estimand}, rule {estimand}, {outcome}"
                show(f"{own}, by family", _by_family(arms, baseline, own)[["aipw"]].T, 2)
    print(f"\nBias, MAE, RMSE, coverage, width and time for each design: {stem.with_suffix('.csv')}")


if __name__ == "__main__":
    main()
