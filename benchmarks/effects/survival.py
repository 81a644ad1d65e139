"""Coverage of `estimate_survival`, and its error beside a weighted Kaplan-Meier curve on logistic scores.

With competing events, that curve is Aalen and Johansen's. The draws go round the families, so a run that is cut short
is still balanced.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.helpers.survival_designs import (
    HORIZON,
    SURVIVAL,
    TUNING_SURVIVAL,
    survival_study,
    true_restricted_mean_difference,
    true_risks,
)

DRAWS = {1000: 100, 20_000: 30}


def weighted_curve(time: np.ndarray, status: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times, and the weighted Aalen-Johansen risk at each."""
    times, position = np.unique(time, return_inverse=True)
    at_risk = np.bincount(position, weights)[::-1].cumsum()[::-1]
    events, endings = (np.bincount(position, weights * marked) / at_risk for marked in (status == 1, status != 0))
    return times, np.cumsum(np.r_[1, np.cumprod(1 - endings)[:-1]] * events)


def weighted_kaplan_meier(frame: pd.DataFrame) -> dict[str, float]:
    X, t, time, status = frame.filter(like="x"), *(frame[name].to_numpy() for name in ("t", "time", "status"))
    p = LogisticRegression(C=np.inf, max_iter=1000).fit(X, t).predict_proba(X)[:, 1]
    weights, risks, areas = np.where(t, 1 / p, 1 / (1 - p)), [], []
    for arm in (0, 1):
        times, curve = weighted_curve(time[t == arm], status[t == arm], weights[t == arm])
        risks.append(curve[times <= HORIZON][-1])
        areas.append(np.diff(curve, prepend=0) @ np.maximum(HORIZON - times, 0))
    return {"risk_difference": risks[1] - risks[0], "restricted_mean_difference": areas[0] - areas[1]}


def work(family: str, rows: int, seed: int) -> Records:
    warnings.simplefilter("ignore")
    frame = survival_study(family, rows, seed)
    try:
        result = gt.estimate_survival(frame, "t", "time", "status", HORIZON, random_state=seed, progress=False)
    except ValueError as error:
        if "beyond the follow-up" not in str(error):
            raise
        return [{"quantity": "refused"}]
    curves, baseline = result.curves, weighted_kaplan_meier(frame)
    control, treated = true_risks(family, curves["time"])
    truths = {
        "risk_difference": treated[-1] - control[-1],
        "restricted_mean_difference": true_restricted_mean_difference(family),
        "risk_treated": treated[-1],
        "risk_control": control[-1],
        "risk_ratio": treated[-1] / control[-1],
    }
    records: Records = []
    for name, truth in truths.items():
        found = result.ratio() if name == "risk_ratio" else getattr(result, name)
        low, high = found.conf_int()
        errors = {"error": found.estimate - truth, "baseline": baseline.get(name, np.nan) - truth}
        figures = {"std_error": found.std_error, "warned": bool(result.warnings)}
        records.append({"quantity": name, "covered": float(low <= truth <= high)} | errors | figures)
    for name, curve in {"risk_treated": treated, "risk_control": control, "difference": treated - control}.items():
        pointwise = (curves[f"{name}_low"] <= curve) & (curve <= curves[f"{name}_high"])
        in_band = (curves[f"{name}_band_low"] <= curve) & (curve <= curves[f"{name}_band_high"])
        records.append({"quantity": "pointwise", "covered": pointwise[1:].mean()})
        records.append({"quantity": "bands", "covered": float(in_band.all())})
    return records


def with_means(table: pd.DataFrame) -> pd.DataFrame:
    """Add, for each number of rows, the mean over the families."""
    means = table.groupby("rows").mean().assign(family="mean").set_index("family", append=True)
    return pd.concat([table, means]).sort_index(level="rows", sort_remaining=False, kind="stable")


def ratio_error(cell: pd.DataFrame) -> float:
    """Return the Monte Carlo standard error of the ratio of the two RMSEs, by the delta method."""
    ours, baseline = cell.error**2, cell.baseline**2
    return float(np.sqrt(ours.mean() / baseline.mean()) * (ours / ours.mean() - baseline / baseline.mean()).sem() / 2)


def report(records: pd.DataFrame) -> None:
    refused, records = records[records.quantity == "refused"], records[records.quantity != "refused"]
    print(f"\n{len(refused)} draws were refused, since an arm's follow-up ended before the horizon.")
    coverage = records.pivot_table("covered", ["rows", "family"], "quantity", sort=False)
    show("Coverage of 95% limits", with_means(coverage), 3)
    for quantity in ("risk_difference", "restricted_mean_difference"):
        cells = records[records.quantity == quantity].groupby(["rows", "family"], sort=False)
        ours, baseline = (cells[name].agg(lambda errors: np.sqrt(np.mean(errors**2))) for name in ("error", "baseline"))
        table = {"draws": cells.size(), "bias": cells.error.mean(), "std_error": cells.std_error.mean(), "RMSE": ours}
        table |= {"Kaplan-Meier's": baseline, "ratio": ours / baseline}
        table |= {"±": cells[["error", "baseline"]].apply(ratio_error), "warned": cells.warned.mean().astype(float)}
        show(quantity, pd.DataFrame(table).sort_index(level="rows", sort_remaining=False), 4)


def run(
    description: str | None, name: str, work: Callable[..., Records], reported: Iterable[str], tuning: Iterable[str]
) -> pd.DataFrame:
    """Read the command line, and return the records of `work` on each draw."""
    parser = make_parser(description, data=True)
    parser.add_argument("--tuning", action="store_true", help="use the families that are set aside for tuning")
    parser.add_argument("--draws", type=int, nargs=2, default=list(DRAWS.values()), help="at 1,000 and 20,000 rows")
    options = parser.parse_args()
    draws = {1000: 1} if options.quick else dict(zip(DRAWS, options.draws, strict=True))
    jobs = [
        {"family": family, "rows": rows, "seed": seed}
        for rows, count in draws.items()
        for seed in range(count)
        for family in (tuning if options.tuning else reported)
    ]
    return run_jobs(work, jobs, options.out / f"{name}.jsonl", options.workers)


if __name__ == "__main__":
    report(run(__doc__, "survival", work, SURVIVAL, TUNING_SURVIVAL))
