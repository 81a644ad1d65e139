import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt

from ...helpers import confounded

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.RawMarginWarning")
both = pytest.mark.parametrize("kind", [gt.XGBoostObjective, gt.LightGBMObjective])


class Watcher(xgboost.callback.TrainingCallback):
    pass


def train(objective, d, rounds=30, w=None, params=None, previous=None):
    params = objective.params(d.t, w) if params is None else params
    if isinstance(objective, gt.XGBoostObjective):
        return xgboost.train(params, xgboost.DMatrix(d.X, d.t, weight=w), rounds, obj=objective, xgb_model=previous)
    dataset = lightgbm.Dataset(d.X, d.t, weight=w)
    return lightgbm.train({"objective": objective, "verbose": -1} | params, dataset, rounds, init_model=previous)


@pytest.mark.parametrize("weighted", [False, True])
def test_log_rule_reproduces_native_log_loss(data, weighted):
    w = data.w if weighted else None
    matrix, ours = xgboost.DMatrix(data.X, data.t, weight=w), gt.XGBoostObjective("log")
    native = xgboost.train({"objective": "binary:logistic", "base_score": 0.5, "max_depth": 2}, matrix, 10)
    booster = train(ours, data, 10, w, {"base_score": 0.0, "max_depth": 2})
    assert_allclose(ours.predict(booster, data.X), native.predict(matrix), atol=1e-5)

    ours, params = gt.LightGBMObjective("log"), {"num_leaves": 4, "boost_from_average": False, "verbose": -1}
    native = lightgbm.train(params | {"objective": "binary"}, lightgbm.Dataset(data.X, data.t, weight=w), 10)
    assert_allclose(ours.predict(train(ours, data, 10, w, params), data.X), native.predict(data.X), atol=1e-5)


@both
@pytest.mark.parametrize("rule", ["mse", "bias", "log", "att", "atc"])
@pytest.mark.parametrize("intercept", [-0.5, -3.2])
def test_params_learn_the_true_score(kind, rule, intercept):
    d, new, objective = confounded(6000, intercept=intercept), confounded(6000, 1, intercept), kind(rule)
    p, kl = objective.predict(train(objective, d, 150), new.X), gt.get_rule("log").divergence
    assert kl(new.p, p).mean() < 0.55 * kl(new.p, d.t.mean()).mean()
    assert p.mean() == pytest.approx(new.p.mean(), rel=0.2)
    if rule in ("mse", "bias"):  # These rules exist to get the ATE weights right, which should average 1.
        assert np.mean(new.p / p) == pytest.approx(1, abs=0.2)


@both
def test_log_rule_does_not_fit_the_noise_of_a_large_sample(kind):
    d, new, objective = confounded(60_000), confounded(20_000, 1), kind("log")
    p = objective.predict(train(objective, d, objective.rounds(d.t)), new.X)
    assert gt.get_rule("log").divergence(new.p, p).mean() < 0.005


@both
def test_bare_use_reaches_each_group_rate(kind, data):
    data.X, objective = (data.X[:, :1] > 0).astype(float), kind()
    p = objective.predict(train(objective, data, 150, data.w, params={}), [[0.0], [1.0]])
    rates = [np.average(data.t, weights=data.w * (data.X[:, 0] == group)) for group in (0, 1)]
    assert_allclose(p, rates, atol=1e-3)


@both
def test_scale_of_weights_does_not_matter(kind, data):
    objective = kind()
    small, large = (objective.predict(train(objective, data, w=data.w * 2.0**k), data.X) for k in (-10, 10))
    assert small.std() > 0.02
    assert_allclose(small, large, atol=1e-5)


@both
def test_continued_training_and_reloading(kind, data, tmp_path):
    objective, path = kind(), tmp_path / "model.json"
    train(objective, data, 20, previous=train(objective, data, 10)).save_model(path)
    reloaded = (xgboost if kind is gt.XGBoostObjective else lightgbm).Booster(model_file=path)
    assert_allclose(objective.predict(reloaded, data.X), objective.predict(train(objective, data), data.X), atol=1e-5)


@both
def test_one_instance_serves_copies_and_threads(kind):
    objective, sets = kind(), [confounded(300 + 100 * k, k) for k in range(4)]

    def scores(d, used=objective):
        return used.predict(train(used, d), d.X)

    expected = list(map(scores, sets))
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(pool.map(scores, sets), expected, strict=True):
            assert_array_equal(found, wanted)
    for twin in (copy.deepcopy(objective), pickle.loads(pickle.dumps(objective))):
        assert_array_equal(scores(sets[0], twin), expected[0])


def weighted_loss(d, p):
    return np.average(gt.get_rule().loss(d.t, p), weights=d.w)


def test_xgboost_early_stopping_and_cv(data):
    objective, new = gt.XGBoostObjective(), confounded(seed=1)
    matrix, valid = (xgboost.DMatrix(d.X, d.t, weight=d.w) for d in (data, new))
    params = objective.params(data.t, data.w) | {"learning_rate": 0.3}
    options = {"obj": objective, "custom_metric": objective.metric, "early_stopping_rounds": 5, "verbose_eval": False}
    booster = xgboost.train(params, matrix, 500, evals=[(valid, "valid")], **options)
    p = objective.predict(booster, new.X, iteration_range=(0, booster.best_iteration + 1))
    assert 2 < booster.best_iteration < 400
    assert booster.best_score == pytest.approx(weighted_loss(new, p), abs=1e-4)
    history = xgboost.cv(params, matrix, 500, **options)["test-tailored_mse-mean"]
    assert 2 < len(history) < 400 and history.iloc[-1] < history.iloc[0]


def test_lightgbm_early_stopping_and_cv(data):
    objective, new = gt.LightGBMObjective(), confounded(seed=1)
    dataset, valid = (lightgbm.Dataset(d.X, d.t, weight=d.w, free_raw_data=False) for d in (data, new))
    params = objective.params(data.t, data.w) | {"learning_rate": 0.3}
    options = {"feval": objective.metric, "callbacks": [lightgbm.early_stopping(5, verbose=False)]}
    booster = lightgbm.train(params, dataset, 500, valid_sets=[valid], **options)
    assert 2 < booster.best_iteration < 400
    expected = weighted_loss(new, objective.predict(booster, new.X))
    assert booster.best_score["valid_0"] == {"tailored_mse": pytest.approx(expected, abs=1e-4)}
    history = lightgbm.cv(params, dataset, 500, **options)["valid tailored_mse-mean"]
    assert 2 < len(history) < 400 and history[-1] < history[0]


@pytest.mark.parametrize("wrapper", [xgboost.XGBClassifier, xgboost.XGBRegressor])
def test_xgboost_wrappers_use_weights_and_warn(wrapper, data):
    objective, new = gt.XGBoostObjective(), confounded(seed=1)
    settings = objective.classifier_params(data.t, data.w)
    model = wrapper(n_estimators=30, early_stopping_rounds=30, **settings)
    with pytest.warns(gt.RawMarginWarning, match="predict_proba") as caught:
        model.fit(data.X, data.t, sample_weight=data.w, eval_set=[(new.X, new.t)], sample_weight_eval_set=[new.w])
    assert len(caught) == 1
    start = {"base_score": 0.0 if wrapper is xgboost.XGBClassifier else 0.5}
    booster = train(objective, data, model.best_iteration + 1, data.w, objective.params(data.t, data.w) | start)
    assert_allclose(objective.predict(model, new.X), objective.predict(booster, new.X), atol=1e-6)
    assert model.best_score == pytest.approx(weighted_loss(new, objective.predict(model, new.X)), abs=1e-4)


@pytest.mark.parametrize("wrapper", [lightgbm.LGBMClassifier, lightgbm.LGBMRegressor])
@pytest.mark.filterwarnings("ignore:.*(eval_set|feature names)")
def test_lightgbm_wrappers_use_weights_and_warn(wrapper, data):
    objective, new = gt.LightGBMObjective(), confounded(seed=1)
    model = wrapper(n_estimators=30, n_jobs=1, **objective.params(data.t, data.w))
    with pytest.warns(gt.RawMarginWarning, match="predict_proba"):
        validation = {"eval_set": [(new.X, new.t)], "eval_sample_weight": [new.w], "eval_metric": objective.metric}
        model.fit(data.X, data.t, sample_weight=data.w, **validation)
    p = objective.predict(model, new.X)
    assert_allclose(p, objective.predict(train(objective, data, 30, data.w), new.X), atol=1e-6)
    assert model.evals_result_["valid_0"]["tailored_mse"][-1] == pytest.approx(weighted_loss(new, p), abs=1e-4)


def test_lightgbm_start_survives_saving():
    d, objective = confounded(4000, intercept=-4.5), gt.LightGBMObjective()
    dataset = lightgbm.Dataset(d.X, d.t, init_score=np.full(4000, objective.start(d.t)))
    booster = lightgbm.train(objective.params(d.t), dataset, 2)
    objective.add_start(booster, objective.start(d.t))
    p = objective.predict(lightgbm.Booster(model_str=booster.model_to_string()), d.X)
    assert p.mean() == pytest.approx(d.t.mean(), rel=0.05)
    linear = train(objective, d, 2, params=objective.params(d.t) | {"linear_tree": True})
    with pytest.raises(ValueError, match="linear_tree"):
        objective.add_start(linear, 1.0)


def test_predict_refuses_the_wrong_model(data):
    objective = gt.XGBoostObjective("bias")
    booster = train(objective, data, 2)
    objective.stamp(booster)
    with pytest.raises(ValueError, match="trained with the rule 'bias'"):
        gt.XGBoostObjective().predict(pickle.loads(pickle.dumps(booster)), data.X)
    with pytest.raises(ValueError, match="fitted lightgbm model"):
        gt.LightGBMObjective().predict(booster, data.X)


@both
def test_bad_labels_and_degenerate_covariates(kind, data):
    objective = kind()
    for t, message in [([1, 1], "only one value"), ([0, 1, 2], "3 values"), ([0, np.nan], "NaN"), ([], "empty")]:
        with pytest.raises(ValueError, match=message):
            objective.params(t)
    constant = confounded()
    constant.X[:] = 1
    p = objective.predict(train(objective, constant, 200), constant.X)
    assert np.ptp(p) == 0 and 0.3 < p[0] <= 0.5
    data.t[5] = 2
    with pytest.raises(ValueError, match="values other than 0 and 1"):
        train(objective, data, params={})


def test_lightgbm_tries_new_thresholds_under_a_schedule_of_learning_rates(data):
    objective, schedule = gt.LightGBMObjective(), lightgbm.reset_parameter(learning_rate=lambda k: 0.45 * 0.99**k)
    booster = lightgbm.train(objective.params(data.t), lightgbm.Dataset(data.X, data.t), 40, callbacks=[schedule])
    assert booster.trees_to_dataframe().threshold.nunique() > 100


@pytest.mark.filterwarnings("ignore:.*booster=dart")
@pytest.mark.parametrize(
    "changes", [{}, {"subsample": 0.6, "num_parallel_tree": 2}, {"booster": "dart", "rate_drop": 0.3}]
)
@pytest.mark.parametrize("rounds", [1, 6])
def test_an_unwatched_xgboost_fit_is_that_of_xgboosts_own_rounds(changes, rounds, data):
    objective, matrix = gt.XGBoostObjective(base_rate=0.4), xgboost.DMatrix(data.X, data.t, weight=data.w)
    unwatched = xgboost.train(changes, matrix, rounds, obj=objective)
    watched = xgboost.train(changes, matrix, rounds, obj=objective, callbacks=[Watcher()])
    assert unwatched.save_raw() == watched.save_raw()
    assert vars(unwatched).keys() == vars(watched).keys()
