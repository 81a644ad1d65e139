"""Coverage and length of AIPW's interval where much of the population has hardly any counterparts in one arm.

"warned" is the share of runs with a warning of poor overlap. Each interval is judged against the effect in the rows
drawn.
"""

from __future__ import annotations

import warnings
from pathlib import Path

import gbm_tailored as gt
from benchmarks.helpers.intervals import interval_summary, judge_interval
from benchmarks.helpers.overlap_designs import DESIGNS, REPORTING, TUNING, poor_overlap_study
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show


def work(design: str, estimand: str, seed: int, data_dir: str) -> Records:
    warnings.simplefilter("ignore")
    study = poor_overlap_study(design, seed, Path(data_dir))
    draw = study.draw
    result = gt.estimate_effect(study.frame, draw.t, draw.y, estimand=estimand, random_state=seed, progress=False)
    warned = any(text.startswith("Poor overlap") for text in result.warnings)
    return [judge_interval(result.aipw, draw.truth(estimand)) | {"warned": warned}]


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--designs", nargs="+", default=["reporting"], choices=["reporting", "tuning", *DESIGNS])
    parser.add_argument("--estimands", nargs="+", default=["ate"], choices=["ate", "att", "atc"])
    parser.add_argument("--draws", type=int, default=50, help="at most 50 for RealCause's design")
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("--data-dir is required")
    halves = {"reporting": list(REPORTING), "tuning": list(TUNING)}
    designs = [design for name in options.designs for design in halves.get(name, [name])]
    jobs = [
        {"design": design, "estimand": estimand, "seed": seed, "data_dir": str(options.data_dir)}
        for design in designs
        for estimand in options.estimands
        for seed in range(2 if options.quick else options.draws)
    ]
    runs = run_jobs(work, jobs, options.out / "overlap.jsonl", options.workers)
    show("AIPW under very poor overlap", interval_summary(runs, ["estimand", "design"]), 2)


if __name__ == "__main__":
    main()
