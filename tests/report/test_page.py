import re
import shutil

import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt

from ..helpers import confounded

MARKUP = "<img src=x onerror=\"document.title='run'\"> & {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def study():
    d, rng = confounded(800, strength=4), np.random.default_rng(0)
    frame = pd.DataFrame(np.c_[d.X, rng.normal(size=(800, 97))], columns=[MARKUP, "long_" * 30, *map(str, range(98))])
    frame = frame.assign(**{"<b>arm</b>": d.t, "y": d.y + 1234})
    with pytest.warns(gt.OverlapWarning):
        return frame, gt.estimate_effect(frame, "<b>arm</b>", "y", folds=2, random_state=17)


def test_the_page_holds_the_study_in_order_and_no_row(study, tmp_path):
    frame, result = study
    page = result.to_html(tmp_path / "study.html")
    assert (tmp_path / "study.html").read_text(encoding="utf-8") == page
    sections = ["warnings", "answer", "balance", "overlap", "estimates", "sensitivity", "settings", "baseline"]
    assert re.findall(r'<section id="(\w+)"', page) == sections
    assert f"{result.aipw.estimate:.4g}" in page and f"{result.sensitivity().robustness_value:.1%}" in page
    assert f"gbm_tailored&nbsp;{gt.__version__}" in page and '<th>random_state</th><td class="text">17<' in page
    assert not any(f"{value:.2f}" in page for value in frame.y) and "largest_weights" not in page


def test_a_binary_outcome_adds_ratios_and_a_quiet_study_no_warnings(data):
    page = gt.estimate_effect(data.X, data.t, np.where(data.y > 2, "Yes", "No"), event="Yes").to_html(level=0.9)
    assert "Risk ratio" in page and "90% interval" in page and "“Yes”" in page and 'id="warnings"' not in page


@pytest.mark.parametrize("width", [360, 1200])
def test_in_a_browser(study, width, tmp_path):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser_path is None:
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    study[1].to_html(tmp_path / "study.html")
    requests = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": width, "height": 800}
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "study.html").as_uri())
        assert requests == [(tmp_path / "study.html").as_uri()]
        assert page.title() == "The effect of <b>arm</b> on y" and page.locator("img, script, b").count() == 0
        assert MARKUP in page.inner_text("#balance") and page.locator("#baseline tbody tr").count() == 100
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 700, "height": 1000})  # The printable width of A4.
        assert page.evaluate("document.documentElement.scrollWidth") <= 700
