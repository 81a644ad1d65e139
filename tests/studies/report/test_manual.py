"""What docs/studies/report.md says of its own pages."""

import pytest

from ...helpers import run_page
from .reading import Page


@pytest.mark.slow
@pytest.mark.filterwarnings("error:labels has keys")
def test_the_manuals_pages_say_what_it_claims():
    folder = run_page("docs/studies/report.md").folder
    pages = {path.stem: Page(path.read_text(encoding="utf-8")) for path in folder.glob("*.html")}
    assert "quitting smoking is estimated to raise weight gain by 3." in pages["smoking"].text
    assert "the risk of death by 1992" in pages["deaths"].text and "percentage points" in pages["deaths"].text
    assert {"subgroups", "projection", "quantiles", "variation", "groups"} <= set(pages["smoking-in-full"].sections)
    assert {"365", "730", "1,095"} <= set(pages["recurrence"].names("curves"))
