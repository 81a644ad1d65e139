"""What the page on diagnostics says of its examples."""

import pytest

from ...helpers import run_page

PAGE = "docs/weighting/diagnostics.md"
pytestmark = [pytest.mark.xdist_group(PAGE), pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")]


def test_diagnose_gives_the_tables_of_a_study():
    names = run_page(PAGE).names
    assert not names["result"].warnings
    assert names["diagnostics"].balance["smd_after"] == pytest.approx(names["balance"]["smd_after"])


def test_the_effect_on_everyone_is_a_guess_and_that_on_the_treated_is_not():
    page = run_page(PAGE)
    assert "Poor overlap" in page.printed and "interval is widened" in page.printed
    assert page.names["on_everyone"].diagnostics.scarce_share > 0.5
    assert page.names["on_the_treated"].diagnostics.scarce_share < 0.1
