"""Coverage and width of the default intervals, and AIPW's error beside careful DoubleML's, at several sizes.

Each interval is judged against its own effect: the population's, or that in the rows drawn. Large sizes afford few
draws. But where the truth is known, one draw gives AIPW's bias under its fitted models, and so the coverage and the
RMSE that those models would have over many draws. The tables call these "expected".
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.draws import Draw
from benchmarks.helpers.held_out import HELD_OUT
from benchmarks.helpers.intervals import judge_interval
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show
from benchmarks.scores.arms import CAREFUL, fit_doubleml, stratified_folds

#: For each number of rows, the draws of each method.
DRAWS = {
    1000: {"ours": 100, "DoubleML": 25},
    10_000: {"ours": 30, "DoubleML": 8},
    100_000: {"ours": 6, "DoubleML": 2},
    1_000_000: {"ours": 1, "DoubleML": 1},
}


def bias_given_models(draw: Draw, p: np.ndarray, mu0: np.ndarray, mu1: np.ndarray) -> float:
    """Return AIPW's exact bias under these fitted scores and predictions."""
    assert draw.score is not None and draw.mu0 is not None
    control_error = draw.mu0 - mu0
    treated_error = draw.mu0 + draw.unit_effect - mu1
    return float(np.mean((draw.score - p) * (treated_error / p + control_error / (1 - p))))


def _run_doubleml(draw: Draw, effect: float, seed: int) -> Records:
    model = fit_doubleml(draw, stratified_folds(draw, seed), n_jobs=1, **CAREFUL)
    p, mu0, mu1 = (model.predictions[name].ravel() for name in ("ml_m", "ml_g0", "ml_g1"))
    bias = bias_given_models(draw, p.clip(0.01, 0.99), mu0, mu1)
    return [{"estimator": "aipw", "error": model.coef[0] - effect, "std_error": model.se[0], "bias": bias}]


def _run_ours(draw: Draw, effect: float, seed: int) -> Records:
    result = gt.estimate_effect(draw.X, draw.t, draw.y, random_state=seed, progress=False)
    shared = {
        "warned": bool(result.warnings),
        "bias": bias_given_models(draw, result.propensity, result.mu0, result.mu1),
    }
    truths = {"aipw": effect, "hajek": effect, "ipw": effect, "sample_effect": draw.truth()}
    return [
        {"estimator": name} | judge_interval(getattr(result, name), truth) | shared for name, truth in truths.items()
    ]


def work(design: str, rows: int, seed: int, arm: str) -> Records:
    warnings.simplefilter("ignore")
    chosen = all_designs(None)[design]
    assert chosen.population_effect is not None
    run = _run_doubleml if arm == "DoubleML" else _run_ours
    return run(chosen.draw(seed, rows), chosen.population_effect, seed)


def _by_design_and_size(records: pd.DataFrame, column: str) -> pd.DataFrame:
    means = records.groupby(["design", "rows"], sort=False)[column].mean()
    table = means.astype(float).unstack("rows")
    table.loc["mean"] = table.mean()
    return table


def _spread_ratios(ours: pd.DataFrame) -> pd.DataFrame:
    """Return the median and the mean standard error over the real spread, pooling the families' variances."""
    cells = ours.groupby(["estimator", "rows", "design"])
    real_variance = cells.error.var()
    variance_ratios = pd.DataFrame(
        {
            "median": real_variance / cells.std_error.median() ** 2,
            "mean": real_variance / cells.std_error.mean() ** 2,
        }
    )
    pooled = variance_ratios.groupby(["estimator", "rows"]).mean()
    return (pooled**-0.5).unstack("rows")


def _rmse_ratios(aipw: pd.DataFrame, squared_errors: pd.Series) -> pd.DataFrame:
    means = squared_errors.groupby([aipw.arm, aipw.design, aipw.rows]).mean()
    table = np.sqrt(means["ours"] / means["DoubleML"]).unstack("rows")
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table


def report(records: pd.DataFrame) -> None:
    shift = records.bias / records.std_error
    records = records.assign(shift=shift, expected=ndtr(1.96 - shift) - ndtr(-1.96 - shift))
    ours = records[records.arm == "ours"]
    quiet = ours[~ours.warned.astype(bool)]
    quiet_aipw = quiet[quiet.estimator == "aipw"]
    quiet_in_sample = quiet[quiet.estimator == "sample_effect"]
    show("Share of runs with a warning", _by_design_and_size(ours, "warned"))
    show("AIPW without a warning: observed coverage", _by_design_and_size(quiet_aipw, "covered"))
    show("AIPW without a warning: expected coverage", _by_design_and_size(quiet_aipw, "expected"))
    show("AIPW: bias in standard errors", _by_design_and_size(ours, "shift"), 2)
    show("sample_effect without a warning: coverage", _by_design_and_size(quiet_in_sample, "covered"))
    show("Standard error over the real spread", _spread_ratios(ours), 2)

    aipw = records[records.estimator == "aipw"]
    show("Expected RMSE over careful DoubleML's", _rmse_ratios(aipw, aipw.bias**2 + aipw.std_error**2), 2)
    methods_on_draw = aipw.groupby(["design", "rows", "seed"]).arm.transform("size")
    paired = aipw[methods_on_draw == 2]
    show("Observed RMSE over careful DoubleML's, on the same draws", _rmse_ratios(paired, paired.error**2), 2)


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--designs", nargs="+", default=[design.name for design in HELD_OUT])
    parser.add_argument("--rows", nargs="+", type=int, choices=DRAWS, default=list(DRAWS)[:-1])
    options = parser.parse_args()
    designs = options.designs
    draws = {rows: DRAWS[rows] for rows in options.rows}
    if options.quick:
        designs = designs[:1]
        draws = {1000: {"ours": 2, "DoubleML": 2}}
    jobs = [
        {"design": design, "rows": rows, "seed": seed, "arm": arm}
        for rows, counts in draws.items()
        for arm, count in counts.items()
        for seed in range(count)
        for design in designs
    ]
    report(run_jobs(work, jobs, options.out / "coverage.jsonl", options.workers))


if __name__ == "__main__":
    main()
