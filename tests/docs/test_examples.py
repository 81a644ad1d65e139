import doctest
import importlib
import re

import pytest

from ..helpers import ROOT, run_python


def numbers_after(label, text):
    return [float(found) for found in re.findall(rf"{label}: (-?[\d.]+\d)", text)]


@pytest.mark.parametrize(
    ("script", "label", "expected"),
    [
        ("xgboost_train", "true score", [pytest.approx(0, abs=0.03)]),
        ("lightgbm_train", "true score", [pytest.approx(0, abs=0.015)]),
        ("nhefs", "by AIPW", [pytest.approx(3.44, abs=0.5)] * 2),
        ("nsw_att", "by AIPW", [pytest.approx(1794, abs=670)]),  # one standard error of the experiment
        ("conditional_effects", "true effect", [pytest.approx(0, abs=0.07)]),
        ("new_task", "towards 0.5", [pytest.approx(0.5, abs=0.07)]),
    ],
)
def test_example(script, label, expected, tmp_path):
    assert numbers_after(label, run_python(ROOT / "examples" / f"{script}.py", cwd=tmp_path)) == expected


def test_rhc_example_balances_and_agrees_with_the_published_figure(data_dir):
    output = run_python(ROOT / "examples" / "rhc.py", data_dir / "studies" / "rhc.csv.gz")
    assert numbers_after("after weighting", output)[0] < 0.05
    assert numbers_after("by day 30", output) == [pytest.approx(0.060, abs=0.018)]


def modules_with_examples():
    paths = [path.relative_to(ROOT / "gbm_tailored") for path in sorted((ROOT / "gbm_tailored").rglob("*.py"))]
    return [
        ".".join(path.with_suffix("").parts) for path in paths if ">>>" in (ROOT / "gbm_tailored" / path).read_text()
    ]


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples(name):
    if name == "torch":
        pytest.importorskip("torch", reason="PyTorch is not installed")
    failed, attempted = doctest.testmod(importlib.import_module(f"gbm_tailored.{name}"))
    assert attempted and not failed
