"""The pages on studies, scores and other libraries give the numbers that they promise."""

import numpy as np
import pytest

from ..helpers import run_page

USAGE = "docs/studies/usage.md"
SCORES = "docs/weighting/scores.md"
ECOSYSTEM = "docs/weighting/ecosystem.md"


@pytest.mark.xdist_group(USAGE)
def test_estimating_an_effect():
    names = run_page(USAGE).names
    effect = names["result"].aipw
    assert effect.estimate == pytest.approx(2, abs=3 * effect.std_error)
    assert np.abs(names["balanced"].diagnostics.balance["smd_after"]).max() < 0.01
    t, y = names["t"], names["y"]
    assert names["paired"].aipw.estimate == pytest.approx(np.mean(y[t == 1] - y[t == 0]))
    means = names["frame"].groupby("arm").outcome.mean()
    assert names["unadjusted"].aipw.estimate == pytest.approx(means["drug"] - means["placebo"])
    assert names["counted"].n_treated == names["result"].n_treated


@pytest.mark.xdist_group(SCORES)
def test_scores_without_the_outcome():
    names = run_page(SCORES).names
    assert np.abs(names["balance"]["smd_after"]).max() < 0.01
    assert names["sharper"].std_error < names["effect"].std_error


@pytest.mark.xdist_group(ECOSYSTEM)
def test_other_libraries_find_the_effect():
    names = run_page(ECOSYSTEM).names
    found = [names["irm"].coef[0], names["learner"].ate(names["X"][:, :1]), names["means"][1] - names["means"][0]]
    assert found == pytest.approx([2, 2, 2], abs=0.3)
