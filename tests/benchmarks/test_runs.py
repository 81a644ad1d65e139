import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gbm_tailored as gt
from benchmarks import paper_figures, paper_linear
from benchmarks.arms import Contest, ridge
from benchmarks.designs import all_designs
from benchmarks.runner import run_jobs
from benchmarks.scoring import ratio_table

from ..helpers import run_python


@pytest.mark.parametrize(("arm", "outcome_model"), [("default", None), ("ours, LightGBM", ridge())])
def test_benchmark_arms_are_the_public_call(arm, outcome_model):
    draw = all_designs(None)["trial"].draw(3)
    result = gt.estimate_effect(draw.X, draw.t, draw.y, outcome_model=outcome_model, random_state=3)
    errors = [record["error"] + draw.truth() for record in Contest(draw, 3).run(arm)]
    assert_allclose(errors, [result.ipw.estimate, result.hajek.estimate, result.aipw.estimate], rtol=1e-10)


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


@pytest.mark.filterwarnings("ignore")
def test_paper_methods_agree_where_theory_says_so():
    errors = pd.DataFrame(paper_linear.work(None, "small_linear", 0)).pivot(index="arm", columns="estimator").error
    assert len(errors) == 9 and np.abs(errors.aipw).max() < 0.4
    assert errors.ipw["entropy balancing"] == pytest.approx(errors.hajek["entropy balancing"])


def test_only_the_sigmoid_makes_gradients_explode():
    assert paper_figures.gradient_norms(True).max() < 1 and paper_figures.gradient_norms(False).max() > 1e10


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["benchmarks/throughput.py", "--rows", "2000"], "| lightgbm | ours, mse |"),
        (["benchmarks/accuracy.py", "--workers", "1", "--designs", "small_linear"], "| DoubleML, careful | 1.00"),
    ],
)
def test_quick_mode(command, expected, tmp_path):
    assert expected in run_python(*command, "--quick", "--out", tmp_path)
