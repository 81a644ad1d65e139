"""The pages, as their readers see them. The figures are checked against pandas and the results' own members."""

import gzip
import pickle
import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt

from ...helpers import ROOT, messy_frame, reads_released_pickles
from .reading import MARKUP, Page, browser_tab, tick_places

pytestmark = pytest.mark.filterwarnings("error:labels has keys")

COVARIATES = ["age", "city", "smoker", "income"]
KINDS = ["numeric", "binary", "survival", "arms", "contrast"]


@cache
def rows():
    frame = messy_frame(900)
    rng = np.random.default_rng(1)
    outcome = frame.outcome + 3 * frame.treated * (frame.city == "Oslo")
    return frame.assign(
        outcome=2 * outcome + 1234,
        drug=np.where(frame.treated, "aspirin", "placebo"),
        dose=rng.choice([0, 10, 20], len(frame)),
        stroke=np.where(outcome + rng.normal(0, 5, len(frame)) > 3, "Yes", "No"),
        months=rng.exponential(np.where(frame.treated, 150, 60)).round(1) + 0.1,
        ending=rng.choice(["relapse", "death", "lost"], len(frame), p=[0.8, 0.1, 0.1]),
    )


@cache
def study(kind):
    shared = {"covariates": COVARIATES, "folds": 2}
    drug = {"treated": "aspirin", **shared}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gt.TailoredWarning)
        if kind == "numeric":
            return gt.estimate_effect(rows(), "treated", "outcome", random_state=17, **shared)
        if kind == "binary":
            return gt.estimate_effect(rows(), "drug", "stroke", event="Yes", **drug)
        if kind == "survival":
            return gt.estimate_survival(
                rows(), "drug", "months", "ending", 120, event="relapse", censored="lost", **drug
            )
        if kind == "arms":
            return gt.compare_arms(rows(), "dose", "outcome", reference=0, **shared)
        return study("arms").contrast(20)


@cache
def effects():
    return study("numeric").conditional_effects(["city", "smoker"])


def quick(frame, *roles, **options):
    """Return a study with known scores, whatever it warns of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gt.TailoredWarning)
        return gt.estimate_effect(frame, *roles, **{"propensity": 0.5, "folds": 2} | options)


# Words and numbers


def test_a_numeric_outcome_has_its_unit_and_the_places_of_its_error(tmp_path):
    result = study("numeric")
    html = result.to_html(tmp_path / "study.html", labels={"treated": "the diet", "outcome": "weight"}, unit="kg")
    assert (tmp_path / "study.html").read_text(encoding="utf-8") == html
    page = Page(html)
    assert 0.1 <= result.aipw.std_error < 1
    means = f"from {result.mean_control.estimate:,.2f} kg to {result.mean_treated.estimate:,.2f} kg"
    assert f"the diet is estimated to raise weight by {result.aipw.estimate:.2f} kg on average, {means}." in page.text
    for estimate in (result.aipw, result.tmle, result.unadjusted):
        interval = "{:.2f} to {:.2f}".format(*estimate.conf_int())
        assert page.row("estimates", estimate.label)[:2] == [f"{estimate.estimate:.2f}", interval]
    assert page.sections[-7:] == ["answer", "estimates", "sensitivity", "baseline", "balance", "overlap", "settings"]
    assert f"{result.sensitivity().robustness_value:.1%}" in page.text
    assert page.row("settings", "random_state") == ["17"] and page.row("settings", "outcome") == ["weight (outcome)"]


def test_a_binary_outcome_has_percentages_and_the_arms_own_labels():
    result = study("binary")
    change = f"{100 * result.aipw.estimate:.1f} percentage points"
    risks = f"from {result.mean_control.estimate:.1%} to {result.mean_treated.estimate:.1%}."
    sentence = f"drug (aspirin against placebo) is estimated to raise the risk of stroke by {change}, {risks}"
    page = Page(result.to_html(level=0.9))
    assert sentence in page.text and sentence in " ".join(result.summary().split())
    assert page.row("estimates", "placebo")[1] == "{:.1%} to {:.1%}".format(*result.mean_control.conf_int(0.9))
    assert {"Risk ratio", "Odds ratio", "aspirin over placebo"} <= set(page.names("estimates"))
    assert "90% interval" in page.text and "95% interval" not in page.text
    with pytest.warns(gt.DataWarning, match="unit='kg' has no effect"):
        assert result.to_html(unit="kg") == result.to_html()


@pytest.mark.parametrize(
    ("event", "labels", "words"),
    [
        ("Yes", {"stroke": "a stroke"}, "the risk of a stroke"),
        ("Yes", {"stroke": "the chance of a stroke"}, "the chance of a stroke"),
        ("No", {"stroke": "a stroke"}, "the risk of a stroke = No"),
        ("No", {"stroke": {"No": "staying well", "Yes": "a stroke"}}, "the risk of staying well"),
        ("No", {"event": "staying well"}, "the risk of staying well"),
    ],
)
def test_the_event_is_named_as_it_was_counted(event, labels, words):
    result = study("binary")
    renamed = replace(result, roles=replace(result.roles, event=event))
    assert f"What is the effect of drug on {words}?" in Page(renamed.to_html(labels=labels)).text


@pytest.mark.parametrize(
    ("estimand", "population"),
    [
        ("att", "in the arm “aspirin”"),
        ("atc", "in the arm “placebo”"),
        ("ato", "who could well have been in either arm"),
    ],
)
def test_each_estimand_names_its_population(estimand, population):
    result = quick(rows(), "drug", "outcome", treated="aspirin", covariates=["age"], estimand=estimand)
    assert f"For those {population}, drug (aspirin against placebo) is" in Page(result.to_html()).text


def test_a_treatment_coded_the_other_way_round_says_so():
    page = Page(quick(rows(), "treated", "outcome", treated=0, covariates=["age"]).to_html())
    assert "treated (0 against 1) is estimated to lower" in page.text
    assert page.names("overlap")[1:] == ["treated = 1", "treated = 0"]


@pytest.mark.parametrize("size", [1e-14, 1e17])
def test_huge_and_tiny_outcomes_stay_short(size):
    frame = rows()
    result = quick(frame[["age"]], frame.treated, size * (frame.outcome - 1234))
    estimate, interval, *_ = Page(result.to_html()).row("estimates", "AIPW")
    assert float(estimate) == pytest.approx(result.aipw.estimate, rel=0.01, abs=0) and len(interval) <= 22


def test_a_simple_trial_states_its_one_score_and_needs_no_covariates():
    html = quick(rows(), "treated", "outcome", covariates=[], propensity=0.25).to_html()
    assert "same chance of being in the arm “Treated”, about 25%" in html and "<rect" not in html
    assert not {"baseline", "balance"} & set(Page(html).sections) and "assigned at random" in html


# Labels


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "entries",
    [
        {"city": ("Home", {"Oslo": "Norway"})},
        {"city": "Home", ("city", "Oslo"): "Norway"},
        {"city": "Home", "city = Oslo": "Norway"},
        {"city": "Home", "Oslo": "Norway"},
    ],
)
def test_labels_rename_a_level_everywhere(kind, entries):
    page = Page(study(kind).to_html(labels=entries, subgroups="city", projection="city"))
    assert "Oslo" not in page.text and "Home (city)" in page.text
    sections = [name for name in page.sections if name.startswith(("subgroups", "baseline"))]
    assert all("Norway" in page.names(section) for section in sections) and len(sections) >= 2


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        ("numeric", {0: "Usual", 1: "New"}),
        ("numeric", {"treated": {False: "Usual", 1.0: "New"}}),
        ("binary", {"placebo": "Usual", "aspirin": "New"}),
        ("survival", {"control": "Usual", "treated": "New"}),
        ("arms", {"dose": {0: "Usual", 10: "Half", 20: "New"}}),
        ("contrast", {0: "Usual", 10: "Half", 20: "New"}),
    ],
)
def test_labels_rename_the_arms_and_no_covariates_level(kind, labels):
    page = Page(study(kind).to_html(labels=labels))
    assert {"Usual", "New"} <= set(page.names("estimates")) & set(page.names("overlap"))
    assert not {"Usual", "New"} & set(page.names("baseline"))
    findings = page.text.partition("Settings and versions")[0]
    assert not re.search("placebo|aspirin|dose = |Treated|Control", findings)


@pytest.mark.parametrize("kind", KINDS)
def test_a_key_that_matches_nothing_warns_with_the_nearest(kind):
    with pytest.warns(gt.DataWarning) as caught:
        study(kind).to_html(labels={"Incom": "Pay", "city": {"Olso": "Norway"}, "age": "Age"})
    (warning,) = caught
    assert "'Incom' (the nearest is 'income'), 'city = Olso' (the nearest is 'city = Oslo')." in str(warning.message)
    assert warning.filename == __file__


def test_levels_follow_the_order_of_their_labels():
    labels = {"city": {"Pune": "P", "Lyon": "L", "Oslo": "O"}}
    result = study("numeric")
    page = Page(result.to_html(labels=labels, subgroups="city"))
    for section in ("baseline", "subgroups"):
        assert [name for name in page.names(section) if len(name) == 1] == ["P", "L", "O"]
    assert page.row("subgroups", "P")[0] == str((rows().city == "Pune").sum())
    assert float(page.row("subgroups", "O")[3]) == pytest.approx(result.by("city")["estimate"][1], abs=0.01)


# The baseline table


@pytest.mark.parametrize("kind", ["binary", "survival"])
def test_the_baseline_table_is_that_of_pandas(kind):
    result = study(kind)
    page = Page(result.to_html(labels={"smoker": {0: "Never", 1: "Smokes"}}))
    frame = rows().assign(weight=result.weights)
    for place, arm in enumerate(["placebo", "aspirin"]):
        part = frame[frame.drug == arm]
        assert page.row("baseline", "Covariate")[place] == f"{arm} n = {len(part)}"
        marks = {
            "Oslo": part.city == "Oslo",
            "Missing": part.income.isna(),
            "Never": ~part.smoker,
            "Smokes": part.smoker,
        }
        for name, marked in marks.items():
            share = np.average(marked, weights=part.weight)
            assert page.row("baseline", name)[place] == f"{marked.sum()} ({marked.mean():.1%})"
            assert page.row("baseline", name)[3 + place] == f"{share * len(part):.0f} ({share:.1%})"
        assert page.row("baseline", "income")[place] == f"{part.income.mean():.1f} ({part.income.std():.1f})"


def test_the_baseline_table_takes_any_number_of_arms():
    frame = rows().assign(arm=np.arange(900) % 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gt.TailoredWarning)
        page = Page(gt.compare_arms(frame, "arm", "outcome", reference=0, covariates=["smoker"], folds=2).to_html())
    cells = [cell for row in page.rows["baseline"] if row[0] == "smoker" for cell in row[1:]]
    assert cells[:6] == [f"{count} ({count / 150:.1%})" for count in frame.groupby("arm").smoker.sum()]
    assert len(cells) == 12 and max(map(len, page.rows["baseline"])) <= 6


def test_the_page_holds_no_row():
    frame = rows()[["treated", "outcome", "city", "age"]].copy()
    frame.loc[:2, "city"] = ["Ann", "Bob", "Cyd"]
    frame["loan"] = np.where(frame.index == 7, 987654.0, np.nan)
    frame["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.index % 101, unit="D")
    result = replace(quick(frame, "treated", "outcome"), warnings=())
    page = Page(result.to_html())
    assert not re.search("Ann|Bob|Cyd|987,?654|988,000", page.text) and "3 rare levels" in page.names("baseline")
    assert page.row("baseline", "seen")[0].startswith(str(frame.seen[frame.treated == 0].mean().date()))
    means = {cell for row in page.rows["estimates"] for text in row for cell in text.split()}
    assert not ({f"{value:,.2f}" for value in frame.outcome} - means) & set(page.text.split())


# Follow-ups


@pytest.mark.parametrize("kind", ["numeric", "survival", "contrast"])
def test_a_follow_up_may_be_given_by_its_arguments_or_its_answer(kind):
    result = study(kind)
    by_arguments = result.to_html(subgroups="city", projection=["age", "city"])
    assert by_arguments == result.to_html(subgroups=result.by("city"), projection=result.projection(["age", "city"]))
    assert by_arguments == result.to_html(subgroups=rows().city, projection=rows()[["age", "city"]])
    assert Page(result.to_html(subgroups=list(rows().city))).rows["subgroups"] == Page(by_arguments).rows["subgroups"]
    factor = 100 if kind == "survival" else 1
    slope, *_ = Page(by_arguments).row("projection", "age")
    assert float(slope) == pytest.approx(factor * result.projection(["age", "city"])["estimate"][1], abs=0.01)


def test_subgroups_show_their_sizes():
    counts = pd.crosstab(rows().city, rows().treated).loc["Oslo"]
    cells = Page(study("numeric").to_html(subgroups={"Home": "city"})).row("subgroups", "Oslo")
    assert cells[:3] == [str(counts.sum()), str(counts[0]), str(counts[1])]


def test_quantiles_groups_and_policies():
    result = study("numeric")
    quantiles = result.quantile_effects(0.5, level=0.8)
    groups = effects().groups(3)
    policy = effects().policy(cost=7.5, max_depth=1)
    policies = {"Learnt": policy, "Smokers": result.policy_gain("smoker")}
    labels = {"city": ("Home", {"Oslo": "Norway"})}
    html = result.to_html(labels=labels, unit="kg", quantiles=quantiles, groups=3, effects=effects(), policy=policies)
    page = Page(html)
    assert page.sections[-9:-5] == ["quantiles", "variation", "groups", "policies"]
    assert page.row("quantiles", "Percentile")[-1] == "80% interval"
    assert float(page.row("quantiles", "50th (median)")[2]) == pytest.approx(quantiles["estimate"][0], abs=0.01)
    assert float(page.row("groups", "3 (most)")[3]) == pytest.approx(groups["estimate"][2], abs=0.01)
    assert float(page.row("policies", "Treating no one")[0]) == pytest.approx(policy.gain.estimate, abs=0.01)
    assert "<li>Home is Norway</li>" in html and "at a cost of 7.5 kg" in html and "Yes: those" in html
    assert result.to_html(groups=groups) == result.to_html(subgroups=groups)
    assert result.to_html(quantiles=[0.5], level=0.8) == result.to_html(quantiles=quantiles, level=0.8)


@pytest.mark.parametrize(
    "bad",
    [
        {"labels": ["pay"]},
        {"title": 3},
        {"unit": 3},
        {"level": 95},
        {"subgroups": "height"},
        {"subgroups": 0.5},
        {"projection": gt.Table({"term": ["age"]})},
        {"quantiles": "median"},
        {"groups": "city"},
        {"effects": "city"},
        {"policy": gt.Estimate(1.0, 1.0, "aipw", "ate")},
    ],
)
def test_a_wrong_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        study("numeric").to_html(**bad)


@pytest.mark.parametrize("kind", KINDS)
def test_every_warning_of_the_result_is_on_the_page(kind):
    result = replace(study(kind), warnings=("First <one>.", "Second."))
    page = Page(result.to_html())
    assert page.sections[0] == "warnings" and "First <one>. Second." in page.text and "no warning" not in page.text


@pytest.mark.parametrize("kind", ["numeric", "survival"])
def test_a_follow_ups_warnings_are_on_the_page_whenever_they_were_given(kind):
    result = study(kind)
    is_rare = (rows().groupby("treated").cumcount() < 3).rename("rare")
    with pytest.warns(gt.SmallSampleWarning) as caught:
        answers = {"subgroups": result.by(is_rare), "projection": result.projection(is_rare.to_frame())}
    pages = [result.to_html(**pickle.loads(pickle.dumps(answers)))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pages.append(result.to_html(subgroups=is_rare, projection=is_rare.to_frame()))
    assert len(caught) >= 2
    assert all(str(warning.message) in Page(html).text for warning in caught for html in pages)


# Survival, and several arms


def test_a_survival_page_reads_off_its_curves():
    result = study("survival")
    html = result.to_html(unit="months", times=[12, 30.5], subgroups=result.by("city", measure="restricted_mean"))
    page = Page(html)
    change = f"{-100 * result.risk_difference.estimate:.1f} percentage points"
    assert f"lower the risk of relapse at 120 months by {change}, from {result.risk_control.estimate:.1%}" in page.text
    assert "A competing event" in page.text and "Johansen" in page.text and "equal at all times" in page.text

    risks = result.risks_at([12, 30.5])
    assert page.row("curves", "30.5")[:2] == [f"{risks[f'risk_{arm}'][1]:.1%}" for arm in ("control", "treated")]
    assert result.to_html(times=risks) == result.to_html(times=[12, 30.5])
    medians = next(row for row in page.rows["estimates"] if row[0] == "placebo" and len(row) == 5)
    assert float(medians[1]) == pytest.approx(result.median_times()["median"][0], abs=0.5)
    assert float(medians[3]) == pytest.approx(result.median_times(adjusted=False)["median"][0], abs=0.5)
    assert page.row("subgroups", "Subgroup")[3] == "Difference months"

    months = rows().months[rows().drug == "aspirin"]
    at_risk = [str((months >= time).sum()) for time in range(0, 121, 20)]
    assert f"aspirin, at risk {' '.join(at_risk)}" in page.text
    ax = result.plot_curves()
    assert ax.get_xticks().tolist() == list(range(0, 121, 20))
    assert [text.get_text() for text in ax.texts][1:8] == at_risk


def test_a_comparison_states_each_arms_effect():
    result = study("arms")
    page = Page(result.to_html(level=0.9, unit="kg", subgroups="smoker"))
    assert "against the arm “dose = 0”" in page.text and f"by {abs(result[10].estimate):.2f} kg" in page.text
    assert page.row("estimates", "dose = 20")[1] == "{:.2f} to {:.2f}".format(*result[20].conf_int(0.9))
    assert (
        page.rows["subgroups2"]
        == Page(study("contrast").to_html(None, 0.9, unit="kg", subgroups="smoker")).rows["subgroups"]
    )
    with pytest.raises(ValueError, match="belongs to one contrast"):
        result.to_html(subgroups=study("contrast").by("smoker"))


@reads_released_pickles
@pytest.mark.parametrize("release", ["0f921e3", pytest.param("9f97f59", marks=pytest.mark.slow)])
def test_released_results_show_what_they_hold(release):
    released = pickle.loads(gzip.decompress((ROOT / f"tests/fixtures/{release}/objects.pickle.gz").read_bytes()))
    things = [*released.get("asked", released).values(), *released.get("unasked", {}).values()]
    results = [thing for thing in things if hasattr(type(thing), "to_html")]
    assert len(results) >= 2
    for result in results:
        page = Page(result.to_html(labels={"treatment": "the course"}))
        assert "effect of the course" in page.text and "is estimated to" in result.summary()
        assert not re.search(r"\bnan\b", page.text)


# Axes, users' text and the browser


@cache
def hostile_page(kind):
    """Return a page with every part, in which each name is markup."""
    result = study(kind)
    arms = {arm: f"{MARKUP} {arm}" for arm in result.arm_labels}
    labels = dict.fromkeys([*COVARIATES, "outcome"], MARKUP)
    labels |= {"age": "long_" * 30, "Oslo": MARKUP, result.roles.treatment: (MARKUP, arms)}
    parts = {"subgroups": {MARKUP: "city"}, "projection": ["city", "age"]}
    if kind in ("binary", "survival"):
        labels["event"] = MARKUP
    if kind != "binary":
        parts["unit"] = MARKUP
    if kind == "numeric":
        parts |= {"groups": 2, "effects": effects(), "policy": {MARKUP: effects().policy(7.5, 1)}, "title": MARKUP}
    return replace(result, warnings=(MARKUP,)).to_html(labels=labels, **parts)


@pytest.mark.parametrize("kind", KINDS)
def test_users_text_stays_text(kind):
    html = hostile_page(kind)
    assert "<img" not in html and html.count("</title>") == 1 and html.count("<svg") == html.count("</svg>")
    assert "&amp;lt;" not in html and Page(html).text.count(MARKUP) > 20


@pytest.mark.parametrize("kind", KINDS)
def test_every_axis_has_even_ticks(kind):
    axes = tick_places(hostile_page(kind))
    assert len(axes) >= 4
    for places in axes:
        assert np.diff(places) == pytest.approx(places[1] - places[0], abs=0.021)


@pytest.mark.slow
def test_in_a_browser_nothing_runs_or_spills_over(tmp_path):
    smallest_text = """Math.min(...[...document.querySelectorAll('svg text')]
        .map(text => text.getBoundingClientRect().height).filter(Boolean))"""
    widest_table = (
        "Math.max(...[...document.querySelectorAll('.scroll')].map(box => box.scrollWidth - box.clientWidth))"
    )
    with browser_tab() as tab:
        requests = []
        tab.on("request", lambda request: requests.append(request.url))
        for kind in KINDS:
            for name, html in {"hostile": hostile_page(kind), "plain": study(kind).to_html(subgroups="city")}.items():
                path = tmp_path / f"{kind}-{name}.html"
                path.write_text(html, encoding="utf-8")
                requests.clear()
                tab.goto(path.as_uri())
                assert requests == [path.as_uri()] and tab.locator("img, script").count() == 0
                # The last is the printable width of A4.
                for media, width in [("screen", 360), ("screen", 1200), ("print", 672)]:
                    tab.emulate_media(media=media)
                    tab.set_viewport_size({"width": width, "height": 800})
                    assert tab.evaluate("document.documentElement.scrollWidth") <= width, (kind, name, width)
                    assert tab.evaluate(smallest_text) >= 11
                    assert name == "hostile" or tab.evaluate(widest_table) <= 0, (kind, width)
