import json
import pickle

import pandas as pd
import pytest

import gbm_tailored as gt

from .studies import plain

MARKUP = "<b>died</b>"


@pytest.fixture(scope="module")
def frame():
    return plain(competing=True).rename(columns={"status": MARKUP}).assign(x=lambda rows: rows.index % 2)


@pytest.fixture(scope="module")
def result(frame):
    return gt.estimate_survival(frame, "t", "time", MARKUP, 5, propensity=0.5, folds=2)


def at_risk(frame, arm):
    return [str((frame.time[frame.t == arm] >= time).sum()) for time in range(6)]


def test_the_summary_shows_the_curves_and_the_numbers_at_risk(frame, result):
    lines = result.summary().splitlines()
    start = next(k for k, line in enumerate(lines) if line.startswith("time"))
    table = pd.DataFrame(map(str.split, lines[start + 1 : start + 7]), columns=lines[start].split())
    assert table.at_risk_treated.tolist() == at_risk(frame, 1) and table.at_risk_control.tolist() == at_risk(frame, 0)
    assert table.risk_treated.astype(float).tolist() == pytest.approx(result.curves["risk_treated"], abs=1e-4)
    assert f"{((frame[MARKUP] == 2) & (frame.time <= 5)).sum()} competing events" in result.summary()
    assert "at_risk_treated" in result._repr_html_() and "90% interval" in result.summary(0.9)


def test_the_plot_draws_the_curves_and_the_numbers_at_risk(frame, result):
    ax = result.plot_curves()
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert drawn["treated"] == result.curves["risk_treated"].tolist()
    assert [text.get_text() for text in ax.texts][1:7] == at_risk(frame, 1)
    assert result.plot_curves(difference=True).lines[0].get_ydata().tolist() == result.curves["difference"].tolist()


def test_exports_and_pickles(result, tmp_path):
    result.to_json(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text())
    assert document["curves"][-1]["difference"] == pytest.approx(document["estimates"][0]["estimate"])
    assert result.to_frame("polars")["estimate"][0] == result.risk_difference.estimate
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_html() == result.to_html() and str(copy.by("x")) == str(result.by("x"))


def test_labels_name_the_event(result):
    page = result.to_html(labels={MARKUP: "relapse", "t": "surgery"})
    assert "<h1>What is the effect of surgery on the risk of relapse?" in page
    assert "With relapse" in page and "Median time to relapse" in page
    assert "on the risk of &lt;b&gt;died&lt;/b&gt; = 1?" in result.to_html()
