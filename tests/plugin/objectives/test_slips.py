import warnings

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import gbm_tailored as gt

from ...helpers import confounded

pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning", "ignore:.*Start them from a pilot")
both = pytest.mark.parametrize("kind", [gt.XGBoostObjective, gt.LightGBMObjective])


def train(objective, X, t, rounds=10, w=None, watch=False, custom=None, **changes):
    """Return the booster, and with `watch` the last value of each metric."""
    params, log = objective.params(t, w) | changes, {}
    if isinstance(objective, gt.XGBoostObjective):
        matrix = xgboost.DMatrix(X, t, weight=w)
        options = {
            "evals": [(matrix, "all")] * watch,
            "evals_result": log,
            "custom_metric": custom,
            "verbose_eval": False,
        }
        booster = xgboost.train(params, matrix, rounds, obj=objective, **options)
    else:
        dataset = lightgbm.Dataset(X, t, weight=w, free_raw_data=False)
        options = {
            "valid_sets": [dataset.create_valid(X, t, weight=w)] * watch,
            "valid_names": ["all"],
            "feval": custom,
        }
        booster = lightgbm.train(params, dataset, rounds, callbacks=[lightgbm.record_evaluation(log)], **options)
    return (booster, {name: values[-1] for name, values in log["all"].items()}) if watch else booster


@both
@pytest.mark.parametrize(("intercept", "strength"), [(-3.2, 1), (-4.5, 2.2)])
def test_rare_treatment_does_not_overshoot(kind, intercept, strength):
    d, new, objective = confounded(6000, 0, intercept, strength), confounded(6000, 1, intercept, strength), kind()
    p = objective.predict(train(objective, d.X, d.t, objective.rounds(d.t)), new.X)
    assert np.mean((p > 0.7) & (new.p < 0.35)) < 0.003 and p.mean() == pytest.approx(new.p.mean(), rel=0.15)


@both
@pytest.mark.parametrize("rate_in_group", [0.2, 0.6])
def test_a_small_group_at_high_risk_gets_its_own_rate(kind, rate_in_group):
    rng, objective = np.random.default_rng(0), kind()
    X = np.c_[rng.random(30_000) < 0.02, rng.integers(3, size=30_000)]
    t = rng.random(30_000) < np.where(X[:, 0], rate_in_group, 0.01)
    p = objective.predict(train(objective, X, t, objective.rounds(t)), X)
    assert_allclose(
        [p[X[:, 0] == k].mean() for k in (0, 1)], [t[X[:, 0] == k].mean() for k in (0, 1)], atol=0.003, rtol=0.1
    )


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.25])
@pytest.mark.parametrize("binary", [False, True])
def test_lightgbm_leaves_its_start_in_a_trial(rate, binary):
    rng, objective = np.random.default_rng(0), gt.LightGBMObjective()
    X, t = rng.normal(size=(4000, 3)), rng.random(4000) < rate
    X = X > 0 if binary else X
    assert objective.predict(train(objective, X, t, objective.rounds(t)), X).mean() == pytest.approx(rate, rel=0.25)


@both
def test_columns_are_matched_by_name(kind, data):
    X, objective = pd.DataFrame(data.X, columns=["a b", "c", "d"]), kind()
    booster, turned = train(objective, X, data.t), X[["d", "a b", "c"]]
    for table in (turned, pl.from_pandas(turned), pa.Table.from_pandas(turned), data.X):
        assert_array_equal(objective.predict(booster, table), objective.predict(booster, X))
    if kind is gt.LightGBMObjective:
        with pytest.warns(gt.DataWarning, match="lacks the columns 'c'"):
            objective.predict(booster, X.rename(columns={"c": "e"}))


@pytest.mark.parametrize(
    ("changes", "weighted", "loss"),
    [
        ({}, False, "squared error"),
        ({}, True, "squared error"),
        ({"subsample": 0.7}, False, "squared error"),
        ({"objective": "binary:logistic", "base_score": 0.3}, True, "log-loss"),
        ({"objective": "count:poisson", "base_score": 0.3}, False, "XGBoost's own count:poisson"),
    ],
)
def test_a_forgotten_obj_is_refused_also_after_saving(changes, weighted, loss, data):
    objective, w = gt.XGBoostObjective(), data.w if weighted else None
    booster = xgboost.train(objective.params(data.t, w) | changes, xgboost.DMatrix(data.X, data.t, weight=w), 30)
    for model in (booster, xgboost.Booster(model_file=booster.save_raw())):
        with pytest.raises(ValueError, match=f"trained on {loss}.*obj=objective"):
            objective.predict(model, data.X)


@both
def test_another_rule_is_refused_without_a_stamp(kind, data):
    with pytest.raises(ValueError, match="trained on the rule 'bias'"):
        kind("mse").predict(train(kind("bias"), data.X, data.t, w=data.w), data.X)


def test_stock_models_are_refused_unless_their_link_is_the_rules(data):
    for kind, model in [
        (gt.XGBoostObjective, xgboost.XGBClassifier(n_estimators=5)),
        (gt.LightGBMObjective, lightgbm.LGBMClassifier(n_estimators=5, verbose=-1)),
    ]:
        model.fit(data.X, data.t)
        with pytest.raises(ValueError, match="booster was trained on"):
            kind().predict(model, data.X)
        assert_allclose(kind("log").predict(model, data.X), model.predict_proba(data.X)[:, 1], atol=1e-6)


def test_our_classifier_is_accepted_after_loading_as_a_booster(data):
    objective = gt.XGBoostObjective()
    with pytest.warns(gt.RawMarginWarning):
        model = xgboost.XGBClassifier(n_estimators=9, **objective.classifier_params(data.t)).fit(data.X, data.t)
    loaded = xgboost.Booster(model_file=model.get_booster().save_raw())
    assert_array_equal(objective.predict(loaded, data.X), objective.predict(model, data.X))


def test_a_lost_lightgbm_start_is_noticed():
    d, objective = confounded(3000, intercept=-2), gt.LightGBMObjective()
    dataset = lightgbm.Dataset(d.X, d.t, init_score=np.full(3000, objective.start(d.t)))
    booster = lightgbm.train(objective.params(d.t), dataset, 20)
    with pytest.warns(gt.RawMarginWarning, match="add_start"):
        objective.predict(booster, d.X)
    objective.add_start(booster, objective.start(d.t))
    assert objective.predict(booster, d.X).mean() == pytest.approx(d.t.mean(), rel=0.1)


@both
@pytest.mark.parametrize("name", ["logloss", "brier", "error"])
def test_usual_metrics_match_scikit_learn(kind, name, data):
    objective = kind()
    booster, values = train(objective, data.X, data.t, w=data.w, watch=True, custom=objective.make_metric(name))
    p = objective.predict(booster, data.X)
    peer = {"logloss": metrics.log_loss, "brier": metrics.brier_score_loss, "error": metrics.zero_one_loss}[name]
    assert values == {
        f"tailored_{name}": pytest.approx(
            peer(data.t, p > 0.5 if name == "error" else p, sample_weight=data.w), abs=1e-5
        )
    }


@pytest.mark.parametrize(
    ("kind", "key", "stock"),
    [(gt.XGBoostObjective, "eval_metric", "logloss"), (gt.LightGBMObjective, "metric", "binary_logloss")],
)
def test_settings_that_mislead_are_noticed(kind, key, stock, data):
    with pytest.warns(gt.RawMarginWarning, match=f"stock metric '{stock}'.*make_metric"):
        train(kind(), data.X, data.t, watch=True, **{key: stock})
    booster, values = train(kind(), data.X, data.t, watch=True, **{key: "auc"})
    assert values["auc"] == pytest.approx(metrics.roc_auc_score(data.t, kind().predict(booster, data.X)), abs=1e-4)
    with pytest.warns(gt.SettingWarning, match="scale_pos_weight"):
        train(kind(), data.X, data.t, scale_pos_weight=3)
    with pytest.warns(gt.DataWarning, match="divide it by its mean"):
        kind().params(data.t, data.w * 1e-8)


def test_what_cross_validation_returns(data):
    objective, dataset = gt.LightGBMObjective(), lightgbm.Dataset(data.X, data.t)
    found = lightgbm.cv(objective.params(data.t), dataset, 10, nfold=2, feval=objective.metric, return_cvbooster=True)
    folds = [objective.predict(booster, data.X) for booster in found["cvbooster"].boosters]
    for model in (found, found["cvbooster"]):
        assert_allclose(objective.predict(model, data.X), np.mean(folds, axis=0))
    with pytest.raises(ValueError, match="return_cvbooster=True"):
        objective.predict({"valid tailored_mse-mean": []}, data.X)
    with pytest.raises(ValueError, match="pred_contrib gives no scores"):
        objective.predict(found, data.X, pred_contrib=True)
    objective = gt.XGBoostObjective()
    history = xgboost.cv(
        objective.params(data.t), xgboost.DMatrix(data.X, data.t), 2, obj=objective, custom_metric=objective.metric
    )
    with pytest.raises(ValueError, match=r"holds no model, so call xgboost\.train"):
        objective.predict(history, data.X)


@both
def test_the_callback_sees_labels_and_weights_that_change_between_rounds(kind, data):
    objective, z = kind(), np.linspace(-5, 5, 1000, dtype=np.float32)
    dataset = (
        xgboost.DMatrix(data.X, data.t) if kind is gt.XGBoostObjective else lightgbm.Dataset(data.X, data.t).construct()
    )
    objective(z, dataset)
    dataset.set_label(1 - data.t)
    dataset.set_weight(data.w)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(objective(z, dataset), objective.rule.derivatives(1 - data.t, z, data.w), rtol=1e-6)
    dataset.set_label(2 * data.t)
    with pytest.raises(ValueError, match="values other than 0 and 1"):
        objective(z, dataset)


def test_linear_leaves_are_noticed(data):
    with pytest.warns(gt.SettingWarning, match="linear_tree=True.*pilot"):
        train(gt.LightGBMObjective(), data.X, data.t, rounds=1, linear_tree=True)


@both
def test_what_holds_a_model_but_is_none_says_what_to_pass(kind, data):
    search = GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2).fit(data.X, data.t)
    ours = gt.TailoredXGBClassifier if kind is gt.XGBoostObjective else gt.TailoredLGBMClassifier
    for model, remedy in [
        (search, "pass its best_estimator_"),
        (make_pipeline(search.best_estimator_), "pass its last step"),
        ("model.json", r"Booster\(model_file="),
        (ours(n_estimators=1).fit(data.X, data.t), "call its own predict_proba"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            kind().predict(model, data.X)
