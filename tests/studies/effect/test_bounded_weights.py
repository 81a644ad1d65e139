"""Recalibration bounds the weights, and the standard errors allow for what the bound removes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gbm_tailored as gt
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import PredictedOutcomes
from gbm_tailored.weighting.estimators.formulas import estimate
from gbm_tailored.weighting.estimators.recalibration import recalibrate

pytestmark = pytest.mark.filterwarnings("ignore")


def selected(slope, seed=0, n=2000):
    """There is no effect."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    p = expit(slope * x - 1.5)
    return pd.DataFrame({"x": x, "p": p, "t": rng.binomial(1, p), "y": x + 0.25 * x**2 + rng.normal(size=n)})


def analyse(slope, **options):
    return gt.estimate_effect(selected(slope), "t", "y", covariates=["x"], folds=2, **options)


def plain_error(result):
    return np.std(result.pseudo_outcome) / np.sqrt(len(result.pseudo_outcome))


def test_intervals_hold_where_the_outcome_model_misses_the_bounded_tail():
    covered = []
    for seed in range(200):
        x, p, t, y = selected(1.8, seed).to_numpy().T
        rows = PredictedOutcomes(t=t.astype(int), w=np.ones(len(t)), y=y, p=p, mu0=x, mu1=x)
        low, high = estimate(recalibrate(Blocks(rows), "ate", lenient=True), "aipw", "ate").conf_int()
        covered.append(low <= 0 <= high)
    assert np.mean(covered) >= 0.9


def test_the_error_is_wider_only_where_the_bound_holds_rows_back():
    mild, strong = analyse(0.3), analyse(2.2)
    assert mild.aipw.std_error == pytest.approx(plain_error(mild))
    assert 1.05 < strong.aipw.std_error / plain_error(strong) < 2
    assert strong.aipw.estimate == pytest.approx(np.mean(strong.pseudo_outcome))


def test_a_clip_within_the_bound_leaves_nothing_to_allow_for():
    result = analyse(2.2, clip=0.1)
    assert result.aipw.std_error == pytest.approx(plain_error(result))


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_every_form_of_the_effect_has_the_same_error(estimand):
    result, everyone = analyse(2.2, estimand=estimand), np.ones(2000, bool)
    assert result.by(everyone)["std_error"][0] == pytest.approx(result.aipw.std_error)
    assert result.policy_gain(everyone).std_error == pytest.approx(result.aipw.std_error)
