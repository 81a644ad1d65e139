import io
import json
import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from gbm_tailored._core import runtime as progress_module

from ...helpers import messy_frame

HOSTILE = "<script>$\\oops$</script>"


@pytest.fixture(scope="module")
def result():
    frame = messy_frame().rename(columns={"age": HOSTILE}).assign(empty=np.nan)
    model = gt.TailoredLGBMClassifier(booster_params={"forcedsplits_filename": "", "<b>": 1})
    return gt.estimate_effect(frame, "treated", "outcome", model)


def test_summary_leads_with_aipw(result):
    low, high = result.aipw.conf_int(0.9)
    assert (
        result.summary(0.9)
        .splitlines()[0]
        .endswith(f"{result.aipw.estimate:.3f} (90% interval {low:.3f} to {high:.3f})")
    )
    assert pickle.loads(pickle.dumps(result)).summary() == str(result)


def test_html_escapes_users_text(result):
    page = result._repr_html_() + result.diagnostics._repr_html_()
    assert "<table>" in page and "&lt;script&gt;" in page and "&lt;b&gt;" in page
    assert "<script>" not in page and "<b>" not in page


def test_exports(result, tmp_path):
    for backend in ("pandas", "polars"):
        assert list(result.to_frame(backend)["estimate"]) == [
            e.estimate for e in (result.aipw, result.hajek, result.ipw)
        ]
        assert HOSTILE in list(result.diagnostics.balance.to_frame(backend)["covariate"])
    result.to_json(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text())
    assert document["estimates"][0]["std_error"] == result.aipw.std_error
    assert {row["covariate"]: row["smd_after"] for row in document["diagnostics"]["balance"]}["empty"] is None


def test_plots_render_the_results_numbers(result):
    overlap, balance, estimates = result.plot_overlap(), result.plot_balance(top=3), result.plot_estimates()
    for ax in (overlap, balance, estimates):
        ax.figure.savefig(io.BytesIO())
    assert_allclose([patch.get_data().values.sum() for patch in overlap.patches], 100)
    assert len(balance.get_yticklabels()) == 3 and HOSTILE in [text.get_text() for text in balance.get_yticklabels()]
    assert_allclose(estimates.collections[0].get_segments()[0][:, 0], result.aipw.conf_int())
    plt.close("all")


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(terminal, progress, data, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress_module, "PROGRESS_DELAY", 0)
    gt.estimate_effect(data.X, data.t, data.y, LogisticRegression(), progress=progress)
    assert ("cross-fitting" in screen.getvalue()) == (terminal and progress)
