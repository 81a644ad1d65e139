"""Bias, coverage and error on matched sets, beside the mean of the differences within the sets.

The set is both `groups` and a covariate. Its level moves the outcome, and in uneven sets it follows the treated share.
"""

from __future__ import annotations

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import gbm_tailored as gt
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show

#: For each design: the number of sets, and the fewest and the most rows in one.
DESIGNS = {"pairs": (200, 2, 2), "1:4": (100, 5, 5), "uneven": (100, 2, 10), "hospitals": (40, 20, 60)}
OUTCOMES = ("continuous", "binary", "survival", "median", "arms")
HORIZON = 1.0
CENSORING_RATE = 0.3


def _treatment(design: str, size: np.ndarray, level: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a treatment that is randomised within sets. In hospitals, it follows `x` too."""
    label = np.repeat(np.arange(len(size)), size)
    if design == "hospitals":
        return rng.binomial(1, expit(0.7 * level[label] + 0.5 * x))
    treated = np.ones(len(size), dtype=int)
    if design == "uneven":
        treated += rng.binomial(size - 2, expit(level))
    place_in_set = np.arange(size.sum()) - (size.cumsum() - size)[label]
    return (place_in_set < treated[label]).astype(int)


def matched_study(design: str, seed: int, sets: int | None = None) -> pd.DataFrame:
    """Return a study with every kind of outcome. The columns that end in 0 and 1 are the potential outcomes."""
    rng = np.random.default_rng([seed, *design.encode()])
    count, fewest, most = DESIGNS[design]
    size = rng.integers(fewest, most + 1, sets or count)
    label = np.repeat(np.arange(len(size)), size)
    level = rng.normal(size=len(size))
    rows = len(label)
    x, noise, error = rng.normal(size=(3, rows))
    t = _treatment(design, size, level, x, rng)
    frame = pd.DataFrame({"set": label, "x": x, "noise": noise, "t": t})

    risk = 1.5 * level[label] + 0.3 * x
    uniform = rng.random(rows)
    for arm in (0, 1):
        frame[f"continuous{arm}"] = risk + error + arm
        frame[f"binary{arm}"] = 1.0 * (uniform < expit(risk - arm))
        frame[f"onset{arm}"] = -np.log(uniform) * np.exp(0.6 * arm - 0.6 * risk)
        frame[f"survival{arm}"] = 1.0 * (frame[f"onset{arm}"] <= HORIZON)
    for name in ("continuous", "binary", "onset"):
        frame[name] = np.where(t, frame[f"{name}1"], frame[f"{name}0"])

    dropout = rng.exponential(1 / CENSORING_RATE, rows)
    frame["time"] = np.minimum(frame.onset, dropout)
    frame["status"] = 1 * (frame.onset <= dropout)
    # The textbook's outcome under censoring: each event weighs 1 over the true chance of being seen.
    frame["survival"] = frame.status * (frame.time <= HORIZON) * np.exp(CENSORING_RATE * frame.time)
    frame["arm"] = np.where(t, "treated", rng.choice(["control", "placebo"], rows))
    return frame


@cache
def true_effect(design: str, outcome: str) -> float:
    """Return the average effect in a very large study."""
    if outcome in ("continuous", "median", "arms"):
        return 1.0
    frame = matched_study(design, seed=10**6, sets=200 * DESIGNS[design][0])
    return float((frame[f"{outcome}1"] - frame[f"{outcome}0"]).mean())


def within_set_difference(frame: pd.DataFrame, outcome: str) -> float:
    """Return the mean of the differences between the arms within sets, weighted by the sets' sizes."""
    means = frame.groupby(["set", "t"])[outcome].mean().unstack().dropna()
    return float(np.average(means[1] - means[0], weights=frame.groupby("set").size()[means.index]))


def _baseline(frame: pd.DataFrame, outcome: str) -> float:
    if outcome == "arms":
        return within_set_difference(frame[frame.arm != "placebo"], "continuous")
    if outcome != "median":
        return within_set_difference(frame, outcome)
    weights = frame.groupby("set").t.transform("size") / frame.groupby(["set", "t"]).t.transform("size")
    ordered = frame.assign(w=weights).sort_values("continuous")
    control, treated = (arm.continuous[arm.w.cumsum() >= arm.w.sum() / 2].iloc[0] for _, arm in ordered.groupby("t"))
    return float(treated - control)


def _estimate(frame: pd.DataFrame, outcome: str, seed: int) -> tuple[float, float, float, float]:
    """Return our estimate, its standard error and its 95% limits."""
    options: dict = {"covariates": ["set", "x", "noise"], "groups": "set", "random_state": seed, "progress": False}
    if outcome == "median":
        table = gt.estimate_effect(frame, "t", "continuous", **options).quantile_effects([0.5])
        return table["estimate"][0], table["std_error"][0], table["ci_low"][0], table["ci_high"][0]
    if outcome == "survival":
        found = gt.estimate_survival(frame, "t", "time", "status", HORIZON, **options).risk_difference
    elif outcome == "arms":
        found = gt.compare_arms(frame, "arm", "continuous", **options)["treated"]
    else:
        found = gt.estimate_effect(frame, "t", outcome, **options).aipw
    return found.estimate, found.std_error, *found.conf_int()


def work(design: str, outcome: str, seed: int) -> Records:
    frame = matched_study(design, seed)
    truth = true_effect(design, outcome)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gt.TailoredWarning)
        estimate, std_error, low, high = _estimate(frame, outcome, seed)
    record = {
        "error": estimate - truth,
        "std_error": std_error,
        "covered": float(low <= truth <= high),
        "baseline": _baseline(frame, outcome) - truth,
        "warned": float(any(issubclass(each.category, gt.TailoredWarning) for each in caught)),
    }
    return [record]


def summarise(cell: pd.DataFrame) -> pd.Series:
    root_mean_squares = np.sqrt((cell[["error", "std_error", "baseline"]] ** 2).mean())
    figures = {
        "bias / SE": cell.error.mean() / root_mean_squares.std_error,
        # The baseline is unbiased in the randomised designs, so this measures the bias with less noise.
        "gap to baseline / SE": (cell.error - cell.baseline).mean() / root_mean_squares.std_error,
        "coverage": cell.covered.mean(),
        "RMSE": root_mean_squares.error,
        "RMSE / baseline": root_mean_squares.error / root_mean_squares.baseline,
        "RMSE / SE": root_mean_squares.error / root_mean_squares.std_error,
        "warned": cell.warned.mean(),
    }
    return pd.Series(figures)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--outcomes", nargs="+", choices=OUTCOMES, default=OUTCOMES)
    arguments = parser.parse_args()
    jobs = [
        {"design": design, "outcome": outcome, "seed": seed}
        for seed in range(1 if arguments.quick else arguments.replications)
        for design in (["pairs"] if arguments.quick else arguments.designs)
        for outcome in arguments.outcomes
    ]
    records = run_jobs(work, jobs, arguments.out / "matched_sets.jsonl", arguments.workers)
    cells = records.groupby(["design", "outcome"], sort=False)[["error", "std_error", "covered", "baseline", "warned"]]
    show("Matched sets", cells.apply(summarise))


if __name__ == "__main__":
    main()
