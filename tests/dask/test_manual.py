"""What the manual's page on Dask promises."""

import numpy as np
import pytest
from scipy.special import expit

from ..helpers import run_page


@pytest.mark.xdist_group("docs/studies/dask.md")
def test_the_page_finds_the_effect_and_the_scores():
    names = run_page("docs/studies/dask.md").names
    assert names["result"].aipw.estimate == pytest.approx(2, abs=0.2)
    for name in ("scores", "p_xgboost", "p_lightgbm"):
        assert np.abs(names[name] - expit(names["table"].x0)).mean() < 0.08
