"""Each page's code runs on its own, and the pages name only the public paths."""

import re

import numpy as np
import pytest

from ..helpers import ROOT, code_of, run_page

PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))]


def on_its_worker(page):
    """Tests of one page's claims take the same mark, so that the page runs once."""
    return pytest.param(page, marks=pytest.mark.xdist_group(page))


@pytest.mark.parametrize("page", [on_its_worker(page) for page in PAGES if code_of(page)])
def test_a_page_runs_on_its_own(page):
    assert run_page(page).names["gt"].__name__ == "gbm_tailored"


@pytest.mark.parametrize("page", PAGES)
def test_a_page_names_no_inner_module(page):
    folders = "_core|_compat|plugin|weighting|studies"
    assert not re.findall(rf"\b(?:gt|gbm_tailored)\.(?:{folders})\b[\w.]*", (ROOT / page).read_text())


@pytest.mark.xdist_group("README.md")
def test_the_readme_finds_its_scores_and_its_effect():
    names = run_page("README.md").names
    assert names["result"].aipw.estimate == pytest.approx(2, abs=0.15)
    for scores in (names["xgboost_scores"], names["lightgbm_scores"]):
        assert np.abs(scores - names["true_scores"][4000:]).mean() < 0.06


@pytest.mark.xdist_group("docs/studies/walkthrough.md")
def test_the_walkthrough_finds_what_it_says():
    page = run_page("docs/studies/walkthrough.md")
    result, people = page.names["result"], page.names["people"]
    assert len(people) == 1566
    assert 3 < result.aipw.estimate < 3.6 and 1.96 * result.aipw.std_error == pytest.approx(1, abs=0.15)
    assert round(result.unadjusted.estimate, 1) == 2.5
    assert np.abs(result.diagnostics.balance["smd_after"]).max() < 0.1
    means = people.groupby("smoking")[["age", "smokeintensity"]].mean()
    assert list(means.loc["Quit"] > means.loc["Kept smoking"]) == [True, False]
    assert result.by("sex").equality_p_value > 0.1
    assert page.names["bounds"].ci_lower > 0
    assert "Cigarettes a day" in (page.folder / "quitting.html").read_text(encoding="utf-8")
