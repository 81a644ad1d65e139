import doctest
import importlib
import re
import shutil

import pytest

from ..helpers import ROOT, code_of, run_python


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


def test_the_walkthrough_writes_its_report(data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(data_dir / "studies" / "cattaneo.csv.gz", tmp_path)
    names = {}
    exec(code_of("docs/studies/walkthrough.md"), names)
    assert (
        names["result"].aipw.estimate == pytest.approx(-231, abs=26)
        and "bweight" in (tmp_path / "smoking.html").read_text()
    )


def test_readme_finds_its_effect():
    assert numbers_after("by AIPW", run_python("-c", code_of("README.md"))) == [pytest.approx(2, abs=0.15)]


@pytest.mark.filterwarnings("ignore::gbm_tailored.RawMarginWarning")
@pytest.mark.parametrize(
    "page",
    [
        "weighting/scores",
        "studies/results",
        "studies/usage",
        "plugin/boosters",
        "weighting/diagnostics",
        "reference/saved-models",
        "weighting/ecosystem",
        "weighting/models",
    ],
)
def test_docs_code_runs_after_the_readme(page, tmp_path, monkeypatch):
    code = code_of(f"docs/{page}.md")
    assert code
    if "import torch" in code:
        pytest.importorskip("torch", reason="PyTorch is not installed")
    monkeypatch.chdir(tmp_path)
    exec(code_of("README.md") + code, {})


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
