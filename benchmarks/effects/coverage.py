"""Coverage and width of the default intervals, and AIPW's error beside careful DoubleML's, at several sizes.

Each interval is judged against its own effect: the population's, or that in the rows drawn. Large sizes afford few
draws. But where the truth is known, one draw gives AIPW's bias under its fitted models, and so the coverage and the
RMSE that those models would have over many draws. The tables call these "expected".
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.held_out import HELD_OUT
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.scores.arms import CAREFUL, fit_doubleml, stratified_folds

#: For each size, the draws for us and for DoubleML.
DRAWS = {1000: (100, 25), 10_000: (30, 8), 100_000: (6, 2), 1_000_000: (1, 1)}


def bias_given_models(draw: Draw, p: np.ndarray, mu0: np.ndarray, mu1: np.ndarray) -> float:
    assert draw.score is not None and draw.mu0 is not None
    return float(np.mean((draw.score - p) * ((draw.mu0 + draw.unit_effect - mu1) / p + (draw.mu0 - mu0) / (1 - p))))


def work(design: str, rows: int, seed: int, arm: str) -> Records:
    warnings.simplefilter("ignore")
    chosen = all_designs(None)[design]
    draw, effect = chosen.draw(seed, rows), chosen.population_effect
    if arm == "DoubleML":
        model = fit_doubleml(draw, stratified_folds(draw, seed), n_jobs=1, **CAREFUL)
        p, mu0, mu1 = (model.predictions[name].ravel() for name in ("ml_m", "ml_g0", "ml_g1"))
        bias = bias_given_models(draw, p.clip(0.01, 0.99), mu0, mu1)
        return [{"estimator": "aipw", "error": model.coef[0] - effect, "std_error": model.se[0], "bias": bias}]
    result = gt.estimate_effect(draw.X, draw.t, draw.y, random_state=seed, progress=False)
    shared = {
        "warned": bool(result.warnings),
        "bias": bias_given_models(draw, result.propensity, result.mu0, result.mu1),
    }
    truths: dict[str, Any] = {"aipw": effect, "hajek": effect, "ipw": effect, "sample_effect": draw.truth()}
    records = []
    for name, truth in truths.items():
        found = getattr(result, name)
        low, high = found.conf_int()
        figures = {"error": found.estimate - truth, "std_error": found.std_error, "covered": bool(low <= truth <= high)}
        records.append({"estimator": name} | figures | shared)
    return records


def _cells(records: pd.DataFrame, column: str) -> pd.DataFrame:
    table = records.groupby(["design", "rows"], sort=False)[column].mean().astype(float).unstack("rows")
    return pd.concat([table, table.mean().to_frame("mean").T])


def _spread_ratios(ours: pd.DataFrame) -> pd.DataFrame:
    """Return standard errors over the real spread, pooling the families' variances."""
    cell = ours.groupby(["estimator", "rows", "design"])
    spread = pd.DataFrame(
        {
            "median": cell.error.var() / cell.std_error.median() ** 2,
            "mean": cell.error.var() / cell.std_error.mean() ** 2,
        }
    )
    return (spread.groupby(["estimator", "rows"]).mean() ** -0.5).unstack("rows")


def _rmse_ratios(aipw: pd.DataFrame, squares: pd.Series) -> pd.DataFrame:
    means = squares.groupby([aipw.arm, aipw.design, aipw.rows]).mean()
    table = np.sqrt(means["ours"] / means["DoubleML"]).unstack("rows")
    return pd.concat([table, np.exp(np.log(table).mean()).to_frame("geometric mean").T])


def report(records: pd.DataFrame) -> None:
    shift = records.bias / records.std_error
    records = records.assign(shift=shift, expected=ndtr(1.96 - shift) - ndtr(-1.96 - shift))
    ours, aipw = records[records.arm == "ours"], records[records.estimator == "aipw"]
    quiet = ours[~ours.warned.astype(bool)]
    show("Share of runs with a warning", _cells(ours, "warned"))
    show("AIPW without a warning: observed coverage", _cells(quiet[quiet.estimator == "aipw"], "covered"))
    show("AIPW without a warning: expected coverage", _cells(quiet[quiet.estimator == "aipw"], "expected"))
    show("AIPW: bias in standard errors", _cells(ours, "shift"), 2)
    show("sample_effect without a warning: coverage", _cells(quiet[quiet.estimator == "sample_effect"], "covered"))
    show("Standard error over the real spread", _spread_ratios(ours), 2)
    show("Expected RMSE over careful DoubleML's", _rmse_ratios(aipw, aipw.bias**2 + aipw.std_error**2), 2)
    paired = aipw[aipw.groupby(["design", "rows", "seed"]).arm.transform("size") == 2]
    show("Observed RMSE over careful DoubleML's, on the same draws", _rmse_ratios(paired, paired.error**2), 2)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--designs", nargs="+", default=[design.name for design in HELD_OUT])
    parser.add_argument("--rows", nargs="+", type=int, choices=DRAWS, default=list(DRAWS)[:-1])
    options = parser.parse_args()
    draws = {1000: (2, 2)} if options.quick else {rows: DRAWS[rows] for rows in options.rows}
    jobs = [
        {"design": design, "rows": rows, "seed": seed, "arm": arm}
        for rows, counts in draws.items()
        for arm, count in zip(("ours", "DoubleML"), counts, strict=True)
        for seed in range(count)
        for design in options.designs[: 1 if options.quick else None]
    ]
    report(run_jobs(work, jobs, options.out / "coverage.jsonl", options.workers))


if __name__ == "__main__":
    main()
