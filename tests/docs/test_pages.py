"""Each page's code runs on its own, and the pages name only the public paths."""

import re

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
