"""Intervals where the rows say less than their number suggests."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

import gbm_tailored as gt

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


def spend(rng, rows):
    return rng.binomial(1, 0.1, rows) * rng.lognormal(0, 1.5, rows)


def in_a_trial(t, y, share, **options):
    return gt.estimate_effect(np.zeros((len(t), 1)), t, y, None, DummyRegressor(), 2, propensity=share, **options)


def test_an_a_a_test_of_revenue_seldom_shows_a_gain():
    rng, p = np.random.default_rng(0), np.full(2000, 0.9)
    found = [gt.hajek(rng.binomial(1, p), spend(rng, 2000), p) for _ in range(400)]
    limits = np.array([estimate.conf_int() for estimate in found])
    assert np.mean(limits[:, 0] > 0) < 0.05
    assert np.mean((limits[:, 0] < 0) & (limits[:, 1] > 0)) > 0.93
    assert [estimate.p_value < 0.05 for estimate in found] == (limits.prod(axis=1) > 0).tolist()


def test_a_symmetric_outcome_keeps_a_symmetric_interval():
    rng, p = np.random.default_rng(0), np.full(2000, 0.9)
    found = gt.hajek(rng.binomial(1, p), rng.normal(size=2000), p)
    assert found.conf_int() == pytest.approx(found.estimate + np.array([-1.96, 1.96]) * found.std_error, abs=1e-5)


def test_skewness_beyond_correction_is_named():
    rng = np.random.default_rng(0)
    with pytest.warns(gt.SmallSampleWarning, match="Skewed outcome"):
        gt.hajek(np.arange(2000) >= 40, rng.lognormal(0, 2.5, 2000), np.full(2000, 0.98))


def test_six_treated_rows_get_a_t_interval():
    rng, t, p = np.random.default_rng(0), np.arange(200) < 6, np.full(200, 0.03)
    found = [gt.hajek(t, rng.normal(size=200), p, estimand="att") for _ in range(400)]
    assert np.mean([estimate.p_value > 0.05 for estimate in found]) > 0.93
    result = in_a_trial(t, rng.normal(size=200), 0.03, estimand="att")
    assert result.by(np.zeros(200)).estimates[0].conf_int() == pytest.approx(result.aipw.conf_int())


def test_a_subgroup_without_an_event_is_not_taken_for_precise():
    rng, group = np.random.default_rng(0), np.arange(600) // 100
    t, y = rng.binomial(1, 0.5, 600), rng.binomial(1, 0.15 * (group > 0))
    with pytest.warns(gt.SmallSampleWarning, match="few events.*'0'"):
        found = in_a_trial(t, y, 0.5).by(group)
    assert found["std_error"][0] > 0.04  # Agresti and Caffo's is 0.04.
    assert found["p_value"][0] > 0.3


def test_the_test_of_many_small_subgroups_holds_its_level():
    from gbm_tailored.weighting.estimators.subgroups import equality_p_value, on_normal_scale

    rng, rejected = np.random.default_rng(0), []
    for _ in range(300):
        arms = rng.normal(size=(2, 40, 12))
        gaps, variances = np.subtract(*arms.mean(axis=2)), arms.var(axis=2).sum(axis=0) / 12
        effects = [gt.Estimate(gap, 1, "aipw", "ate", effective_units=12) for gap in gaps]
        rejected.append(equality_p_value(gaps, on_normal_scale(effects, np.diag(variances)), np.inf) < 0.05)
    assert 0.005 < np.mean(rejected) < 0.07


@pytest.mark.parametrize("form", [pd.Series, np.asarray, pd.Categorical, list])
def test_dates_stay_dates_in_subgroups(form):
    rng = np.random.default_rng(0)
    dates = pd.to_datetime(np.resize(["2024-01-01", "2024-02-01"], 200)).as_unit("ns")
    found = in_a_trial(rng.binomial(1, 0.5, 200), rng.normal(size=200), 0.5).by(form(dates))
    assert "2024-02-01 " in str(found)
    assert "00:00" not in str(found)
    assert pd.to_datetime(found.to_frame()["group"]).tolist() == dates[:2].tolist()
