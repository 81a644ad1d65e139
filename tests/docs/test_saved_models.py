"""What docs/reference/saved-models.md says of its files."""

import json
import re

import pytest
from numpy.testing import assert_array_equal

from ..helpers import ROOT, run_page

PAGE = "docs/reference/saved-models.md"
pytestmark = pytest.mark.xdist_group(PAGE)


def test_what_is_stored_gives_the_same_numbers():
    names = run_page(PAGE).names
    X = names["X"]
    assert_array_equal(names["loaded"].predict_proba(X), names["model"].predict_proba(X))
    assert_array_equal(names["p"], names["objective"].predict(names["booster"], X))
    assert names["restored"].aipw == names["result"].aipw


def test_the_page_gives_each_key_and_version_of_the_files():
    text = (ROOT / PAGE).read_text()
    first_cells = " ".join(re.findall(r"^\| (`.*?`) \|", text, re.M))
    classifier, pilot = (
        json.loads((run_page(PAGE).folder / name).read_text()) for name in ("propensity.json", "pilot.json")
    )
    assert {*classifier, *classifier["model"], *pilot["model"]} <= set(re.findall(r"\w+", first_cells))
    assert f"{classifier['version']} for a classifier, and {pilot['version']} for a pilot" in text
