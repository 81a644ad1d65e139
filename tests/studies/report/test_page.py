import gzip
import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt
from gbm_tailored._core.formats import format_together

from ...helpers import ROOT, confounded, reads_released_pickles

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
    assert f"<strong>{result.aipw.estimate:.3f}<" in page and f"{result.sensitivity().robustness_value:.1%}" in page
    assert f"gbm_tailored&nbsp;{gt.__version__}" in page and '<th>random_state</th><td class="text">17<' in page
    means = {
        f"{v:.2f}" for mean in (result.mean_treated, result.mean_control) for v in (mean.estimate, *mean.conf_int())
    }
    assert not any(text in page for text in {f"{value:.2f}" for value in frame.y} - means)
    assert "largest_weights" not in page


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


def test_a_title_and_labels_replace_the_column_names(frame):
    result = gt.estimate_effect(
        frame.assign(n=2), "treated", "outcome", folds=2, sample_weight="n", weight_kind="count"
    )
    labels = {"treated": "the <course>", "outcome": "pay", "city": "Home", "income": "Income", "unused": "Other"}
    page = result.to_html(labels=labels)
    assert "<h1>What is the effect of the &lt;course&gt; on pay?</h1>" in page and "Home (city)" in page
    assert "<th>Home = Oslo</th>" in page and "<th>Income is missing</th>" in page and "<th>city" not in page
    assert result.to_html(title="A & B").count(">A &amp; B</") == 2
    assert "weights are counts" in page and "weights are counts" in result.summary()
    for bad in ({"labels": ["pay"]}, {"title": 3}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            result.to_html(**bad)


def test_the_page_can_show_subgroups_conditional_effects_and_rules(frame):
    frame = frame.assign(outcome=frame.outcome + 3 * frame.treated * (frame.city == "Oslo"))
    result = gt.estimate_effect(frame, "treated", "outcome", folds=2)
    effects, given = result.conditional_effects(), result.policy_gain("smoker")
    rule, by_age = effects.policy(cost=3.5, max_depth=1), result.by(frame.age > 40)
    page = result.to_html(
        level=0.9,
        labels={"city": "<Home>"},
        subgroups={"city": "city", "Over 40": by_age},
        effects=effects,
        policy={"Learnt": rule, "Smokers": given},
    )
    assert re.findall(r'<section id="(\w+)"', page)[-6:-3] == ["subgroups", "variation", "rules"]
    for text in (
        "<h3>&lt;Home&gt;</h3>",
        "<th>Oslo</th>",
        "<th>True</th>",
        "<li>&lt;Home&gt; is Oslo</li>",
        "Yes: those",
    ):
        assert text in page
    for estimate in (by_age.estimates[True], effects.ranking, rule.gain, rule.gain_over_treating_all, given):
        assert "{1} to {2}".format(*format_together(estimate.estimate, estimate.conf_int(0.9))) in page
    for bad in (
        {"subgroups": frame.city},
        {"effects": result},
        {"policy": effects},
        {"policy": result.aipw},
        {"subgroups": "height"},
    ):
        with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
            result.to_html(**bad)


def test_a_simple_trial_states_its_one_score_and_draws_no_bars(data):
    page = gt.estimate_effect(data.X, np.arange(len(data.y)) % 4 == 0, data.y, propensity=0.25, folds=2).to_html()
    assert "same chance of treatment, about 0.25" in page and "<rect" not in page


def test_a_comparison_of_arms_has_a_page(frame, tmp_path):
    result = gt.compare_arms(frame, "city", "outcome", folds=2, reference="Oslo", covariates=["age", "smoker"])
    page = result.to_html(tmp_path / "arms.html", 0.9, labels={"age": "Age in years"})
    assert (tmp_path / "arms.html").read_text(encoding="utf-8") == page
    assert re.findall(r'<section id="(\w+)"', page)[-5:] == ["answer", "means", "balance", "overlap", "settings"]
    assert "{:.3f} to {:.3f}".format(*result["Pune"].conf_int(0.9)) in page
    assert page.count("<th>Age in years</th>") == 3 and "not in “Oslo”" in page


@reads_released_pickles
def test_a_released_comparison_shows_what_it_holds():
    released = pickle.loads(gzip.decompress((ROOT / "tests/fixtures/0f921e3/objects.pickle.gz").read_bytes()))
    assert re.findall(r'<section id="(\w+)"', released["comparison"].to_html())[-2:] == ["answer", "means"]
