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
    event_hazard = np.bincount(position, weights * (status == 1)) / at_risk
    any_hazard = np.bincount(position, weights * (status != 0)) / at_risk
    event_free = np.r_[1, np.cumprod(1 - any_hazard)[:-1]]
    return times, np.cumsum(event_free * event_hazard)


def weighted_kaplan_meier(frame: pd.DataFrame) -> dict[str, float]:
    """Return the baseline's two differences, from curves that are weighted by logistic scores."""
    X = frame.filter(like="x")
    scores = LogisticRegression(C=np.inf, max_iter=1000).fit(X, frame.t).predict_proba(X)[:, 1]
    frame = frame.assign(weight=np.where(frame.t, 1 / scores, 1 / (1 - scores)))
    risks = []
    areas = []
    for _, arm in frame.groupby("t"):
        times, curve = weighted_curve(arm.time.to_numpy(), arm.status.to_numpy(), arm.weight.to_numpy())
        risks.append(curve[times <= HORIZON][-1])
        areas.append(np.diff(curve, prepend=0) @ np.maximum(HORIZON - times, 0))
    return {"risk_difference": risks[1] - risks[0], "restricted_mean_difference": areas[0] - areas[1]}


def fit(frame: pd.DataFrame, seed: int) -> gt.SurvivalResult | None:
    """Return the study at its defaults, or None if an arm's follow-up ends before the horizon."""
    warnings.simplefilter("ignore")
    try:
        return gt.estimate_survival(frame, "t", "time", "status", HORIZON, random_state=seed, progress=False)
    except ValueError as error:
        if "beyond the follow-up" not in str(error):
            raise
        return None


def _at_horizon(result: gt.SurvivalResult, family: str, baseline: dict[str, float]) -> Records:
    control, treated = true_risks(family, np.array([HORIZON]))[:, 0]
    truths = {
        "risk_difference": treated - control,
        "restricted_mean_difference": true_restricted_mean_difference(family),
        "risk_treated": treated,
        "risk_control": control,
        "risk_ratio": treated / control,
    }
    records: Records = []
    for name, truth in truths.items():
        found = result.ratio() if name == "risk_ratio" else getattr(result, name)
        low, high = found.conf_int()
        records.append(
            {
                "quantity": name,
                "covered": float(low <= truth <= high),
                "error": found.estimate - truth,
                "baseline": baseline.get(name, np.nan) - truth,
                "std_error": found.std_error,
                "warned": bool(result.warnings),
            }
        )
    return records


def _over_time(curves: gt.Table, family: str) -> Records:
    control, treated = true_risks(family, curves["time"])
    records: Records = []
    for name, truth in {"risk_treated": treated, "risk_control": control, "difference": treated - control}.items():
        pointwise = (curves[f"{name}_low"] <= truth) & (truth <= curves[f"{name}_high"])
        in_band = (curves[f"{name}_band_low"] <= truth) & (truth <= curves[f"{name}_band_high"])
        records.append({"quantity": "pointwise", "covered": pointwise[1:].mean()})
        records.append({"quantity": "bands", "covered": float(in_band.all())})
    return records


def work(family: str, rows: int, seed: int) -> Records:
    """Return one draw's errors and coverage."""
    frame = survival_study(family, rows, seed)
    result = fit(frame, seed)
    if result is None:
        return [{"quantity": "refused"}]
    return _at_horizon(result, family, weighted_kaplan_meier(frame)) + _over_time(result.curves, family)


def with_means(table: pd.DataFrame) -> pd.DataFrame:
    """Add, for each number of rows, the mean over the families."""
    means = table.groupby("rows").mean().assign(family="mean").set_index("family", append=True)
    return pd.concat([table, means]).sort_index(level="rows", sort_remaining=False, kind="stable")


def root_mean_square(errors: pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def ratio_error(cell: pd.DataFrame) -> float:
    """Return the Monte Carlo standard error of the ratio of the two RMSEs, by the delta method."""
    ours = cell.error**2
    baseline = cell.baseline**2
    relative_error = (ours / ours.mean() - baseline / baseline.mean()).sem() / 2
    return float(np.sqrt(ours.mean() / baseline.mean()) * relative_error)


def report(records: pd.DataFrame) -> None:
    is_refused = records.quantity == "refused"
    print(f"\n{is_refused.sum()} draws were refused, since an arm's follow-up ended before the horizon.")
    coverage = records[~is_refused].pivot_table("covered", ["rows", "family"], "quantity", sort=False)
    show("Coverage of 95% limits", with_means(coverage), 3)
    for quantity in ("risk_difference", "restricted_mean_difference"):
        cells = records[records.quantity == quantity].groupby(["rows", "family"], sort=False)
        ours = cells.error.agg(root_mean_square)
        baseline = cells.baseline.agg(root_mean_square)
        table = {
            "draws": cells.size(),
            "bias": cells.error.mean(),
            "std_error": cells.std_error.mean(),
            "RMSE": ours,
            "Kaplan-Meier's": baseline,
            "ratio": ours / baseline,
            "±": cells[["error", "baseline"]].apply(ratio_error),
            "warned": cells.warned.mean().astype(float),
        }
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
