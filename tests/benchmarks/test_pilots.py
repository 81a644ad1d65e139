import numpy as np
import pandas as pd
import pytest

from benchmarks.scores import pilots
from benchmarks.scores.populations import Population


def test_the_exact_errors_are_those_of_repeated_samples():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 5000)
    e, p = 0.3 + 0.2 * x, 0.3 + 0.17 * x
    population, errors = Population(x, x, e, 3 + x, 4 + 2 * x, noise=0.25), {"ipw": [], "hajek": []}
    for _ in range(400):
        rows = rng.integers(5000, size=500)
        t = rng.binomial(1, e[rows])
        y = 3 + x[rows] + t * (1 + x[rows]) + rng.normal(0, 0.5, 500)
        w1, w0, effect = t / p[rows], (1 - t) / (1 - p[rows]), 1 + x[rows].mean()
        errors["ipw"].append(np.mean((w1 - w0) * y) - effect)
        errors["hajek"].append(np.average(y, weights=w1) - np.average(y, weights=w0) - effect)
    simulated = {name: np.sqrt(np.mean(np.square(found))) for name, found in errors.items()}
    assert population.errors(p, 500) == pytest.approx(simulated, rel=0.08)


def test_every_method_runs_and_is_reported(monkeypatch, capsys):
    monkeypatch.setattr("benchmarks.scores.populations._POPULATION_ROWS", 2000)
    jobs = [
        job for job in pilots.make_jobs(["interactions"], [2000], 1) if (job["rate"], job["overlap"]) == (0.3, "good")
    ]
    records = pd.DataFrame([job | pilots.work(**job, data_dir="")[0] for job in jobs])
    pilots.report(records)
    hajek = records.set_index("method").hajek
    assert hajek["true scores"] < hajek["stopped log"] and "| stock mse |" in capsys.readouterr().out


def test_the_baseline_is_the_better_way_for_each_estimator():
    case = {"family": "skewed", "rate": 0.3, "rows": 100, "overlap": "good", "warned": False}
    errors = {"stopped log": (1, 8), "careful log": (4, 2), "plain mse": (3, 3)}
    records = pd.DataFrame(
        [case | {"method": name, "ipw": ipw, "hajek": hajek} for name, (ipw, hajek) in errors.items()]
    )
    ratios = pilots.log_ratios(records, pilots.TUNED_WAYS).set_index("method")
    assert np.exp(ratios.loc["plain mse", pilots.ERRORS].astype(float)).tolist() == pytest.approx([3, 1.5])
