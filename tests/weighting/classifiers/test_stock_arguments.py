import json

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import gbm_tailored as gt

from ...helpers import confounded
from ...plugin.pilot.test_monotone import steps_along, wavy_study

XGB, LGBM = gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier
boosted = pytest.mark.parametrize("kind", [XGB, LGBM])
STOCK = {"subsample": 0.6, "colsample_bytree": 0.5, "min_child_weight": 30, "reg_lambda": 2, "reg_alpha": 8}
pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")


@boosted
@pytest.mark.parametrize("rule", ["mse", "bias", "log", "att"])
def test_the_first_tree_is_that_of_log_loss_with_the_same_penalties(kind, rule):
    """At the base rate all rules have one gradient and proportional Hessians, so only the unit of a leaf differs."""
    d = confounded(3000, intercept=-3)
    rate = np.average(d.t, weights=d.w)
    shared = {"max_depth": 3, "learning_rate": 0.1, "min_child_weight": 40, "reg_lambda": 20, "reg_alpha": 3}
    ours = kind(rule, n_estimators=1, scale_penalties=False, regression_start=False, **shared)
    if kind is XGB:
        ours.set_params(booster_params={"max_bin": 64}).fit(d.X, d.t, d.w)
        stock = xgboost.XGBClassifier(n_estimators=1, base_score=rate, max_bin=64, **shared).fit(
            d.X, d.t, sample_weight=d.w
        )
        logits = stock.predict(d.X, output_margin=True)
    else:
        bins = {"max_bin": 64, "min_data_in_bin": 1}
        ours.set_params(booster_params=bins).fit(d.X, d.t, d.w)
        stock = lightgbm.LGBMClassifier(n_estimators=1, verbose=-1, **bins, **shared).fit(d.X, d.t, d.w)
        logits = stock.predict(d.X, raw_score=True)
    one_logit = gt.get_rule(rule).weight(rate) * rate * (1 - rate)
    steps = ours.decision_function(d.X) / one_logit
    assert 2 < len(np.unique(logits)) < 8 and abs(np.average(logits, weights=d.w) - logit(rate)) < 0.05
    assert_allclose(steps - steps.mean(), logits - logits.mean(), atol=1e-4)


@boosted
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize("name", STOCK)
def test_each_argument_changes_the_scores(kind, pilot, name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))
    t = rng.binomial(1, expit(X[:, 0] + np.sign(np.sin(4 * X[:, 1])) + np.sign(X[:, 2] * X[:, 3] * X[:, 0])))
    default = kind(
        n_estimators=8,
        max_depth=4,
        regression_start=pilot,
        booster_params={"min_split_gain" if kind is LGBM else "gamma": 0},
    )
    changed = clone(default).set_params(**{name: STOCK[name]})
    difference = changed.fit(X, t).predict_proba(X) - default.fit(X, t).predict_proba(X)
    assert np.abs(difference).max() > 0.005


@boosted
def test_a_usual_search_learns_in_every_candidate_with_a_rare_arm(kind):
    d = confounded(4000, intercept=-3.6)
    grid = {"min_child_weight": [1, 5], "reg_lambda": [1, 10], "subsample": [0.8], "colsample_bytree": [0.8]}
    search = GridSearchCV(kind(n_estimators=30, regression_start=False), grid, scoring="roc_auc", cv=2).fit(d.X, d.t)
    assert search.cv_results_["mean_test_score"].min() > 0.66


@boosted
def test_the_arguments_are_saved(kind, data, tmp_path):
    model = kind(n_estimators=5, decision_scale="logit", **STOCK).fit(data.X, data.t)
    model.save_model(tmp_path / "model")
    loaded = kind.load_model(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    assert_array_equal(clone(loaded).fit(data.X, data.t).decision_function(data.X), loaded.decision_function(data.X))


@boosted
@pytest.mark.parametrize(
    ("name", "value"),
    [("subsample", 0), ("colsample_bytree", 1.5), ("min_child_weight", -1), ("reg_lambda", "1"), ("reg_alpha", np.nan)],
)
def test_bad_values(kind, name, value, data):
    with pytest.raises(ValueError, match=f"{name} must be"):
        kind(**{name: value}).fit(data.X, data.t)


@boosted
def test_booster_params_override_an_argument_with_a_warning(kind, data):
    raw = kind(n_estimators=5, booster_params={"lambda": 1}).fit(data.X, data.t)
    with pytest.warns(gt.SettingWarning, match="'lambda' overrides reg_lambda=1"):
        both = clone(raw).set_params(reg_lambda=1).fit(data.X, data.t)
    assert_array_equal(both.predict_proba(data.X), raw.predict_proba(data.X))


@boosted
@pytest.mark.parametrize("name", ["min_child_weight", "reg_lambda"])
def test_a_penalty_for_log_loss_in_booster_params_is_sent_to_its_argument(kind, name):
    d = confounded(3000, intercept=-3.5)
    model = kind(n_estimators=2, regression_start=False, booster_params={name: 5})
    with pytest.warns(gt.SettingWarning, match=f"own argument, {name}=5"):
        model.fit(d.X, d.t)


LIGHTGBM_VALUES = {
    "learning_rate": 0.125,
    "num_leaves": 3,
    "lambda_l1": 0.5,
    "lambda_l2": 0.25,
    "min_gain_to_split": 0.75,
    "min_sum_hessian_in_leaf": 0.0625,
    "max_delta_step": 7,
    "max_bin": 17,
    "bin_construct_sample_cnt": 900,
    "seed": 11,
    "bagging_fraction": 0.5,
    "feature_fraction": 0.75,
}


@pytest.mark.parametrize("main_name", LIGHTGBM_VALUES)
def test_lightgbm_trains_with_the_users_value_under_every_alias(main_name, data):
    value = LIGHTGBM_VALUES[main_name]
    for alias in lightgbm.basic._ConfigAliases.get(main_name):
        model = LGBM(n_estimators=1, booster_params={alias: value}).fit(data.X[:200], data.t[:200])
        assert f"[{main_name}: {value}]" in model.booster_.model_to_string(), alias


@pytest.mark.parametrize(
    "aliases", [("eta", "learning_rate"), ("lambda", "reg_lambda"), ("alpha", "reg_alpha"), ("min_split_loss", "gamma")]
)
def test_xgboost_trains_with_the_users_value_under_every_alias(aliases, data):
    for alias in aliases:
        model = XGB(n_estimators=1, booster_params={alias: 0.125}).fit(data.X[:200], data.t[:200])
        used = json.loads(model.booster_.save_config())["learner"]["gradient_booster"]["tree_train_param"]
        assert [float(used[name]) for name in aliases] == [0.125, 0.125]


@boosted
def test_a_plain_fit_on_a_rare_arm_advises_the_pilot(kind):
    d = confounded(3000, intercept=-3.5)
    with pytest.warns(gt.SettingWarning, match=rf"{kind.__name__}\(regression_start=True\)"):
        kind(n_estimators=2).fit(d.X, d.t)
    for decided in (True, False):
        kind(n_estimators=2, regression_start=decided).fit(d.X, d.t)


@pytest.mark.parametrize(
    ("kind", "constraints"),
    [
        (XGB, {"monotone_constraints": {"a": 1, "b": -1}}),
        (XGB, {"monotone_constraints": "(1,-1)"}),
        (LGBM, {"mc": [1, -1, 0, 0]}),
        (LGBM, {"monotone_constraints": {"a": 1, "b": -1}}),
    ],
)
def test_monotone_constraints_hold_for_the_whole_score_after_a_pilot(kind, constraints):
    X, t = wavy_study()
    model = kind(regression_start=True, booster_params=constraints).fit(pd.DataFrame(X, columns=list("abcd")), t)
    rising, falling = steps_along(model, X, 0), steps_along(model, X, 1)
    assert rising.min() >= -1e-7 and falling.max() <= 1e-7
    assert rising.sum(axis=1).mean() > 0.3 and falling.sum(axis=1).mean() < -0.3


def test_interaction_constraints_beside_a_pilot_are_named(data):
    with pytest.warns(gt.SettingWarning, match="not for their pilot"):
        XGB(regression_start=True, booster_params={"interaction_constraints": [[0], [1, 2]]}).fit(data.X, data.t)
