"""What the pages on results, quantiles and before-and-after studies claim."""

import numpy as np
import pandas as pd
import pytest

import gbm_tailored as gt

from ...helpers import run_page

RESULTS = "docs/studies/results.md"
QUANTILES = "docs/studies/quantiles.md"
BEFORE_AFTER = "docs/studies/before-after.md"


@pytest.mark.xdist_group(RESULTS)
def test_the_follow_ups_find_the_shops_effects():
    names = run_page(RESULTS).names
    for subgroups in (names["by_plan"], names["by_mail"].by("plan")):
        assert (np.abs(subgroups["estimate"] - [4, 8]) < 2.5 * subgroups["std_error"]).all()
    slopes = names["slopes"]
    assert (np.abs(slopes["estimate"] - [4, 0, 4]) < 2.5 * slopes["std_error"]).all()
    visits, others = names["measured"].to_records()
    assert visits["change"] > 3 and abs(others["change"]) < 0.5
    assert not names["result"].warnings


@pytest.mark.xdist_group(RESULTS)
def test_the_sample_effect_has_a_shorter_interval_where_the_effect_varies():
    result = run_page(RESULTS).names["result"]
    assert result.sample_effect.std_error < result.aipw.std_error


@pytest.mark.slow
def test_with_a_constant_effect_chance_decides_which_interval_is_longer():
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 2))
        t = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
        result = gt.estimate_effect(X, t, t + X[:, 0] + rng.normal(size=1000), folds=2)
        ratios.append(result.sample_effect.std_error / result.aipw.std_error)
    assert 0.98 < min(ratios) < 1 < max(ratios) < 1.02


@pytest.mark.slow
def test_on_birth_weights_the_two_intervals_are_about_equal(data_dir):
    births = pd.read_csv(data_dir / "studies" / "cattaneo.csv.gz")
    result = gt.estimate_effect(births, "mbsmoke", "bweight", covariates=["mmarried", "mage", "fbaby", "medu"])
    assert 1 < result.sample_effect.std_error / result.aipw.std_error < 1.02


@pytest.mark.xdist_group(QUANTILES)
def test_the_quantiles_find_a_rise_of_a_half():
    quantiles = run_page(QUANTILES).names["quantiles"]
    truth = 50 * np.exp(0.5 * np.array([-0.6745, 0, 0.6745]))
    assert (quantiles["ci_low"] < truth).all() and (truth < quantiles["ci_high"]).all()


@pytest.mark.xdist_group(BEFORE_AFTER)
def test_the_change_finds_the_effect_and_the_earlier_outcome_overstates_it():
    names = run_page(BEFORE_AFTER).names
    low, high = names["result"].aipw.conf_int()
    assert low < 1.5 < high
    adjusted = gt.estimate_effect(
        names["shops"], "refit", "after", covariates=["size", "before"], estimand="att", folds=2
    )
    assert adjusted.aipw.conf_int()[0] > 1.5
