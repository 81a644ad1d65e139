import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt
from benchmarks.effects import coverage, follow_ups, studies
from benchmarks.helpers.designs import all_designs
from benchmarks.helpers.runner import run_jobs
from benchmarks.helpers.scoring import ratio_table
from benchmarks.paper import paper_figures, paper_linear
from benchmarks.scores.arms import Contest

from ..helpers import run_python


def test_benchmark_arms_are_the_public_calls():
    draw = all_designs(None)["small_linear"].draw(0)
    contest, p = Contest(draw, 0), gt.cross_fit_propensity(draw.X, draw.t)
    expected = {
        "default": gt.estimate_effect(draw.X, draw.t, draw.y).hajek,
        "balanced, mse": gt.hajek(draw.t, draw.y, gt.balance_scores(draw.X, draw.t, p)),
    }
    for arm, estimate in expected.items():
        assert_allclose(contest.run(arm)[1]["error"] + draw.truth(), estimate.estimate, rtol=1e-10)


def test_the_bias_formula_is_the_mean_error_under_fixed_models():
    draw = all_designs(None)["two_jumps"].draw(0, 400_000)
    p, mu = np.full(len(draw.t), 0.5), np.zeros(len(draw.t))
    found = gt.aipw(draw.t, draw.y, p, mu, mu)
    assert coverage.bias_given_models(draw, p, mu, mu) == pytest.approx(found.estimate - 1, abs=4 * found.std_error)


@pytest.mark.slow
def test_every_scenario_of_the_follow_ups_runs():
    covered = [record["covered"] for name in follow_ups.SCENARIOS for record in follow_ups.work(name, 0)]
    assert len(covered) > 80 and np.mean(covered) > 0.8


@pytest.mark.slow
def test_published_studies_agree_and_raise_no_alarm(data_dir, monkeypatch):
    monkeypatch.setattr(studies, "REPEATS", 1)
    lines = {line.quantity: line for found in studies.all_lines(data_dir).values() for line in found}
    assert not any(line.warnings for line in lines.values())
    published = {
        "Mean without smoking": 3403.4,
        "Mean with smoking": 3172.4,
        "With censoring weights": 3.496,
        "Men": 3.522,
    }
    for quantity, value in (published | {"Net financial assets, ATE": 8295}).items():
        assert lines[quantity].ours.estimate == pytest.approx(value, abs=lines[quantity].ours.std_error)
    assert lines["Robustness value, %"].ours == pytest.approx(6.18, abs=1)


def test_an_interrupted_run_resumes(tmp_path):
    path, calls = tmp_path / "runs.jsonl", []

    def work(seed):
        calls.append(seed)
        return [{"square": seed**2}]

    run_jobs(work, [{"seed": k} for k in range(3)], path)
    path.write_text(path.read_text()[:-5])
    assert run_jobs(work, [{"seed": k} for k in range(4)], path).square.tolist() == [0, 1, 4, 9]
    assert calls == [0, 1, 2, 2, 3]


def test_each_family_counts_once():
    designs = [("a1", "a", 4), ("a2", "a", 4), ("a3", "a", 4), ("b", "b", 1 / 16)]
    rows = [
        (design, family, seed, arm, "ipw", (seed + 1) * (ratio if arm == "ours" else -1))
        for design, family, ratio in designs
        for seed in range(3)
        for arm in ("ours", "base")
    ]
    records = pd.DataFrame(rows, columns=["design", "family", "seed", "arm", "estimator", "error"])
    assert ratio_table(records, "base").ipw["ours"] == "0.50 ± 0.00"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_paper_methods_agree_where_theory_says_so():
    errors = pd.DataFrame(paper_linear.work(None, "small_linear", 0)).pivot(index="arm", columns="estimator").error
    assert len(errors) == 9 and np.abs(errors.aipw).max() < 0.4
    assert errors.ipw["entropy balancing"] == pytest.approx(errors.hajek["entropy balancing"])


def test_only_the_sigmoid_makes_gradients_explode():
    assert paper_figures.gradient_norms(True).max() < 1 and paper_figures.gradient_norms(False).max() > 1e10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["benchmarks/throughput.py", "--rows", "2000"], "| lightgbm | 2 | ours, base_rate= |"),
        (
            ["benchmarks/accuracy.py", "--workers", "1", "--designs", "small_linear"],
            "| DoubleML, careful | 1.00",
        ),
        (["-m", "benchmarks.scores.swap", "--workers", "1"], "| simulated | XGBoost, careful |"),
        (["-m", "benchmarks.effects.coverage", "--workers", "1"], "| geometric mean |"),
        (["-m", "benchmarks.effects.matched_sets", "--workers", "1"], "| pairs | survival |"),
    ],
)
def test_quick_mode(command, expected, tmp_path):
    assert expected in run_python(*command, "--quick", "--out", tmp_path)
