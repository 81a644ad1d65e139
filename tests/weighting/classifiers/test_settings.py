import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt
from gbm_tailored._core import files
from gbm_tailored.weighting.classifiers import lgbm

from ...helpers import confounded

XGB, LGBM = gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier
boosted = pytest.mark.parametrize("kind", [XGB, LGBM])
pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")


def scores(kind, d, w=None, **settings):
    return (
        kind(**{"n_estimators": 30, "regression_start": False} | settings)
        .fit(d.X, d.t, sample_weight=w)
        .predict_proba(d.X)[:, 1]
    )


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        *(
            (kind, params)
            for kind in (XGB, LGBM)
            for params in ({"subsample": 0.5}, {"max_depth": 5}, {"max_leaves": 9}, {"max_bin": 8})
        ),
        (LGBM, {"boosting": "dart", "drop_rate": 0.2}),
        (LGBM, {"boosting_type": "goss"}),
        (LGBM, {"extra_trees": True}),
        (LGBM, {"force_col_wise": True, "l1_regularization": 3}),
        (XGB, {"booster": "dart", "rate_drop": 0.1}),
        (XGB, {"booster": "gblinear"}),
        (XGB, {"tree_method": "exact"}),
        (XGB, {"num_parallel_tree": 2, "colsample_bynode": 0.7}),
    ],
)
def test_a_setting_changes_the_model_and_keeps_the_start(kind, params):
    d = confounded(2000, intercept=-1.5)
    model = kind(n_estimators=30, booster_params=params, regression_start=False).fit(d.X, d.t)
    p = model.predict_proba(d.X)[:, 1]
    assert np.abs(p - scores(kind, d)).max() > 0.01 and model.feature_importances_.argmax() == 0
    assert p.mean() == pytest.approx(d.t.mean(), rel=1e-3) and np.corrcoef(p, d.p)[0, 1] > 0.7


@pytest.mark.parametrize(
    ("kind", "params", "message"),
    [
        (LGBM, {"max_dept": 2}, "'max_dept' is no parameter of LightGBM.*did you mean 'max_depth'"),
        (XGB, {"max_dept": 2}, "'max_dept' is no parameter of XGBoost.*did you mean 'max_depth'"),
        (XGB, {"top_k": 2}, "no parameter of XGBoost's gbtree"),
        (XGB, {"eval_metric": "auc"}, "no validation set"),
        (LGBM, {"n_iter_no_change": 3}, "no validation set"),
        (LGBM, {"unbalanced_sets": True}, "LightGBM's own objectives"),
        (LGBM, {"drop_rate": 0.2}, "without boosting"),
        (LGBM, {"subsample_freq": 2}, "without a subsample"),
        (LGBM, {"cat_feature": [0]}, "categorical dtype"),
    ],
)
def test_an_idle_setting_is_named(kind, params, message, data):
    with pytest.warns(gt.SettingWarning, match=message):
        assert_array_equal(scores(kind, data, booster_params=params), scores(kind, data))


def test_a_setting_that_overrides_another_is_named(data):
    with pytest.warns(gt.SettingWarning, match="'num_round' overrides n_estimators=30"):
        assert_array_equal(scores(LGBM, data, booster_params={"num_round": 4}), scores(LGBM, data, n_estimators=4))
    with pytest.warns(gt.SettingWarning, match="another spelling of 'learning_rate'"):
        scores(XGB, data, booster_params={"learning_rate": 0.1, "eta": 0.2})


def test_the_lists_of_settings_name_real_ones():
    vocabulary = LGBM()._vocabulary()
    assert {*vocabulary.idle, *lgbm._MISLEADING, *lgbm._DART} <= set(vocabulary.main_names.values())


def test_constraints_may_name_columns(data):
    X = pd.DataFrame(data.X, columns=list("abc"))
    model = XGB(booster_params={"monotone_constraints": {"a": 1}, "interaction_constraints": [["a"], ["b", "c"]]}).fit(
        X, data.t
    )
    margins = model.decision_function(pd.DataFrame({"a": np.linspace(-3, 3, 99), "b": 0.0, "c": 0.0}))
    assert (np.diff(margins) >= 0).all() and np.ptp(margins) > 10


@boosted
@pytest.mark.parametrize("factor", [1e-8, 1e12])
def test_the_scale_of_the_weights_does_not_matter(kind, factor, data):
    assert_allclose(scores(kind, data, data.w * factor), scores(kind, data, data.w), atol=1e-4)


@boosted
@pytest.mark.parametrize("rates", [[0.2, 0.8, 0.3, 0.7], [0.02, 0.1, 0.03, 0.2, 0.05, 0.02, 0.15, 0.08]])
def test_a_lone_text_column_gives_its_rates(kind, rates):
    rng = np.random.default_rng(0)
    level = rng.integers(len(rates), size=6000)
    X, t = pd.DataFrame({"site": np.array(list("abcdefgh"))[level]}), rng.random(6000) < np.take(rates, level)
    for p in (kind(regression_start=False).fit(X, t).predict_proba(X)[:, 1], gt.cross_fit_propensity(X, t, kind())):
        assert_allclose(pd.Series(p).groupby(level).mean(), rates, atol=0.04)


def test_a_column_that_float32_would_blur(data, tmp_path):
    X = data.X * [1000, 1, 1] + [2.024e13, 0, 0]
    with pytest.warns(gt.DataWarning, match="subtracts .* from column 0"):
        XGB(n_estimators=30).fit(X, data.t).save_model(tmp_path / "model")
    assert np.abs(XGB.load_model(tmp_path / "model").predict_proba(X)[:, 1] - scores(XGB, data)).mean() < 0.005
    assert np.abs(gt.cross_fit_propensity(X, data.t, XGB()) - data.p).mean() < 0.05


def test_an_oversized_model_file_is_refused_unread(data, tmp_path, monkeypatch):
    model = LGBM(n_estimators=2).fit(data.X, data.t)
    model.save_model(tmp_path / "model")
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    for call in (LGBM.load_model, model.save_model):
        with pytest.raises(ValueError, match="over the limit of 100"):
            call(tmp_path / "model")


@boosted
@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"min_child_weight": 500}, "min_child_weight=500"),
        ({"reg_alpha": 1000}, "reg_alpha=1000"),
        ({"reg_lambda": 100_000}, "reg_lambda=100000"),
        ({"learning_rate": 0.0001}, "learning_rate=0.0001"),
        ({"booster_params": {"eta": 0.0001}}, "eta=0.0001"),
    ],
)
def test_a_setting_that_stops_all_learning_is_named_as_it_was_given(kind, settings, named, data):
    with pytest.warns(gt.SettingWarning, match=f"With {named}, the trees could hardly learn"):
        p = scores(kind, data, **settings)
    assert p.std() < 0.05 * data.p.std()


@pytest.mark.parametrize(("kind", "no_limit"), [(XGB, 0), (LGBM, -1)])
def test_the_stock_wrappers_unlimited_depth_is_taken(kind, no_limit, data):
    p = scores(kind, data, max_depth=no_limit)
    assert_array_equal(p, scores(kind, data, booster_params={"max_depth": no_limit}))
    assert not np.allclose(p, scores(kind, data))
