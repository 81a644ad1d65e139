import numpy as np
import pytest
from scipy.special import expit

from ...helpers import run_page

PAGE = "docs/weighting/models.md"


@pytest.mark.xdist_group(PAGE)
def test_the_pages_models_find_the_true_scores():
    page = run_page(PAGE).names
    X = page["X"]
    truth = expit(X[:, 0] - 0.5 * X[:, 1] - 0.5)
    for name in ("model", "search", "stopped", "calibrated", "linear", "neural", "relative"):
        assert np.abs(page[name].predict_proba(X)[:, 1] - truth).mean() < 0.07, name
    assert page["p"].mean() == pytest.approx(page["t"].mean(), rel=1e-4)
    assert page["stopped"].booster_.num_boosted_rounds() == page["stopped"].best_iteration_ + 1 < 490
