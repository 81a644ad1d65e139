"""`base_rate=`: the user's own settings, with only the objective swapped."""

import pickle

import lightgbm
import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import spearmanr
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt

from ...helpers import confounded
from .fitting import LGBM, XGB, both, data_set, own_margins, reloaded, train

pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning", "ignore:.*Start them from a pilot")
RULES = ["mse", "bias", "log", "att", "atc"]
CAREFUL = {
    XGB: {"max_depth": 3, "eta": 0.1, "subsample": 0.8, "min_child_weight": 5},
    LGBM: {"num_leaves": 8, "learning_rate": 0.1, "min_data_in_leaf": 50, "lambda_l2": 1},
}


@pytest.fixture(scope="module")
def rare():
    return confounded(4000, intercept=-3.2)


def derivatives(objective, t, margins, w=None):
    dataset = data_set(objective, np.zeros((len(t), 1)), t, w=w)
    dataset = dataset if isinstance(objective, XGB) else dataset.construct()
    return [np.array(values) for values in objective(margins, dataset)]


@both
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("rate", [0.004, 0.3, 0.9])
def test_a_margin_of_zero_is_that_of_log_loss_and_the_hessian_is_the_gradients_slope(kind, rule, rate):
    objective, t, w = kind(rule, base_rate=rate), np.array([0.0, 1, 0, 0]), np.array([1, 2, 0.5, 3])
    gradient, hessian = derivatives(objective, t, np.zeros(4), w)
    assert_allclose(gradient, w * (rate - t), rtol=1e-5)
    assert_allclose(hessian, w * rate * (1 - rate), rtol=1e-4)

    margins, t = np.array([-3, -0.5, -0.1, 0.2]), np.zeros(4)
    slope = (derivatives(objective, t, margins + 0.01)[0] - derivatives(objective, t, margins - 0.01)[0]) / 0.02
    assert_allclose(derivatives(objective, t, margins)[1], slope, rtol=0.02, atol=1e-5 * rate)


@pytest.mark.parametrize("rule", RULES)
def test_the_far_tails_stay_finite_with_a_positive_hessian(rule):
    margins = np.array([-3e38, -1e20, 1e20, 3e38], np.float32)
    gradient, hessian = derivatives(XGB(rule, base_rate=0.001), np.array([1.0, 0, 1, 0]), margins)
    assert_allclose(gradient, [-1, 0, 0, 1], atol=1e-6)
    assert np.isfinite(hessian).all() and (hessian > 0).all()


@both
@pytest.mark.parametrize("weighted", [False, True])
def test_the_log_rule_grows_the_trees_of_native_log_loss(kind, weighted, data):
    w = data.w if weighted else None
    rate = np.average(data.t, weights=w)
    objective, dataset = kind("log", base_rate=rate), data_set(kind(), data.X, data.t, w=w)
    if kind is XGB:
        native = xgboost.train(CAREFUL[kind] | {"objective": "binary:logistic", "base_score": rate}, dataset, 10)
        expected = native.predict(dataset)
    else:
        expected = lightgbm.train(CAREFUL[kind] | {"objective": "binary", "verbose": -1}, dataset, 10).predict(data.X)
    booster = train(objective, CAREFUL[kind], data.X, data.t, 10, w=w)
    assert_allclose(objective.predict(booster, data.X), expected, atol=1e-5)


@both
@pytest.mark.parametrize("rule", RULES)
def test_settings_for_log_loss_learn_a_rare_arm(kind, rule, rare):
    objective = kind(rule, base_rate=rare.t.mean())
    p = objective.predict(train(objective, CAREFUL[kind], rare.X, rare.t, 40), rare.X)
    assert p.mean() == pytest.approx(rare.t.mean(), rel=0.12)
    assert spearmanr(rare.p, p).statistic > 0.8 and p.std() > 0.5 * rare.p.std()


@both
@pytest.mark.parametrize("rate_in_group", [0.2, 0.6])
@pytest.mark.parametrize("mirrored", [False, True])
def test_stock_settings_settle_on_the_rate_of_a_small_group_at_high_risk(kind, rate_in_group, mirrored):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(6000) < 0.03].astype(float)
    t = (rng.random(6000) < np.where(X[:, 0], rate_in_group, 0.01)) != mirrored
    objective = kind(base_rate=t.mean())
    if kind is LGBM:  # It takes the many rows with low scores for a few.
        with pytest.warns(gt.CalibrationWarning, match="lower min_data_in_leaf"):
            train(objective, {}, X, t, 80)
    p = objective.predict(train(objective, {"min_data_in_leaf": 0} if kind is LGBM else {}, X, t, 80), [[0.0], [1.0]])
    assert_allclose(p, [t[X[:, 0] == group].mean() for group in (0, 1)], atol=0.003)


@both
def test_a_users_limit_on_the_steps_is_kept(kind, rare):
    objective = kind(base_rate=rare.t.mean())
    booster = train(objective, {"max_delta_step": 0.05, "learning_rate": 0.5}, rare.X, rare.t, 3)
    assert np.abs(own_margins(booster, rare.X)).max() == pytest.approx(3 * 0.05 * 0.5, rel=1e-4)


@pytest.mark.parametrize(
    "leftover",
    [
        {"objective": "binary:logistic"},
        {"objective": "binary:logistic", "base_score": 0.04, "eval_metric": "logloss"},
        {"objective": "binary:logitraw", "base_score": 0.5},
        {"base_score": 0.04},
    ],
)
def test_leftovers_of_log_loss_change_no_score_also_in_continued_training(leftover, data):
    objective, params = XGB(base_rate=data.t.mean()), {"max_depth": 2}
    expected = objective.predict(train(objective, params, data.X, data.t, 8), data.X)
    first = train(objective, params | leftover, data.X, data.t, 4)
    for earlier in (first, reloaded(first)):
        booster = train(objective, params | leftover, data.X, data.t, 4, earlier=earlier)
        assert_allclose(objective.predict(booster, data.X), expected, atol=1e-6)


@pytest.mark.parametrize("rule", ["mse", "log"])
def test_a_leftover_metric_is_named(rule, data):
    objective, matrix = XGB(rule, base_rate=data.t.mean()), xgboost.DMatrix(data.X, data.t)
    with pytest.warns(gt.RawMarginWarning, match="stock metric 'logloss'.*make_metric"):
        xgboost.train({"objective": "binary:logistic"}, matrix, 1, evals=[(matrix, "all")], obj=objective)


@both
@pytest.mark.parametrize("with_pilot", [False, True])
def test_continued_training_and_the_metric_with_weights(kind, with_pilot, data):
    pilot = LogisticRegression(C=0.01).fit(data.X, data.t, data.w) if with_pilot else None
    objective = kind(pilot=pilot, base_rate=np.average(data.t, weights=data.w))
    options = {"X": data.X, "t": data.t, "w": data.w, "params": {"max_depth": 2}}
    first, log = reloaded(train(objective, rounds=4, **options)), []
    continued = train(objective, rounds=4, earlier=first, log=log, **options)
    p = objective.predict(continued, data.X)
    assert_allclose(p, objective.predict(train(objective, rounds=8, **options), data.X), atol=1e-5)
    assert log[-1] == pytest.approx(np.average(objective.rule.loss(data.t, p), weights=data.w), abs=1e-4)


@both
def test_a_pilots_scores_are_the_start_on_any_scale(kind, rare):
    pilot = LogisticRegression().fit(rare.X, rare.t)
    objective = kind(pilot=pilot, base_rate=rare.t.mean())
    booster = train(objective, {"learning_rate": 1e-9}, rare.X, rare.t, 1)
    for reader in (objective, kind(pilot=pilot)):
        assert_allclose(reader.predict(booster, rare.X), pilot.predict_proba(rare.X)[:, 1], rtol=1e-4)


@both
def test_cv_scores_each_fold_as_predict_does(kind, data):
    objective, (rows, held_out) = kind(base_rate=data.t.mean()), np.split(np.arange(1000), [700])
    dataset, folds = data_set(objective, data.X, data.t), [(rows, held_out)]
    if kind is XGB:
        params = {"max_depth": 2, "disable_default_eval_metric": True}
        history = xgboost.cv(params, dataset, 10, folds=folds, obj=objective, custom_metric=objective.metric)
        loss, model = history["test-tailored_mse-mean"].iloc[-1], train(objective, params, data.X[rows], data.t[rows])
    else:
        params = {"max_depth": 2, "objective": objective, "verbose": -1}
        model = lightgbm.cv(params, dataset, 10, folds, feval=objective.metric, return_cvbooster=True)
        loss = model["valid tailored_mse-mean"][-1]
    p = objective.predict(model, data.X[held_out])
    assert loss == pytest.approx(objective.rule.loss(data.t[held_out], p).mean(), abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*feature names")
@pytest.mark.parametrize(
    "wrapper", [xgboost.XGBClassifier, xgboost.XGBRegressor, lightgbm.LGBMClassifier, lightgbm.LGBMRegressor]
)
def test_the_stock_wrappers_grow_the_same_trees(wrapper, data):
    kind = XGB if "xgboost" in wrapper.__module__ else LGBM
    objective, params = kind(base_rate=data.t.mean()), {"max_depth": 2, "learning_rate": 0.2}
    model = wrapper(objective=objective, n_estimators=10, **params, **({"verbose": -1} if kind is LGBM else {}))
    with pytest.warns(gt.RawMarginWarning, match="stock predict_proba"):
        model.fit(data.X, data.t, sample_weight=data.w)
    expected = objective.predict(train(objective, params, data.X, data.t, w=data.w), data.X)
    assert_allclose(objective.predict(pickle.loads(pickle.dumps(model)), data.X), expected, atol=1e-6)


@pytest.mark.parametrize("with_pilot", [False, True])
def test_params_grow_the_same_trees_on_either_scale(with_pilot, rare):
    pilot = LogisticRegression(C=0.01).fit(rare.X, rare.t) if with_pilot else None
    scores = [
        objective.predict(train(objective, objective.params(rare.t), rare.X, rare.t, 8), rare.X)
        for objective in (XGB(pilot=pilot), XGB(pilot=pilot, base_rate=rare.t.mean()))
    ]
    assert_allclose(*scores, rtol=1e-3)


@both
def test_a_pickled_objective_keeps_its_scale(kind, data):
    objective = kind(base_rate=np.float32(0.3))
    twin = pickle.loads(pickle.dumps(objective))
    assert "base_rate=0.3" in repr(twin)
    assert_array_equal(derivatives(twin, data.t, data.X[:, 0]), derivatives(objective, data.t, data.X[:, 0]))


@pytest.mark.parametrize("bad", [0, 1, 4.0, -0.1, np.nan, True, "0.3", [0, 1, 0], 1e-12])
def test_a_bad_base_rate_is_named(bad):
    with pytest.raises(ValueError, match="base_rate must"):
        XGB(base_rate=bad)


@both
def test_a_base_rate_or_a_start_that_was_not_meant_for_these_rows_is_noticed(kind, rare):
    with pytest.warns(gt.SettingWarning, match="base_rate is 0.5, but a share of 0.05"):
        train(kind(base_rate=0.5), {}, rare.X, rare.t, 1)
    with pytest.warns(gt.RawMarginWarning, match="meant for log-loss"):
        train(kind(base_rate=0.05), {}, rare.X, rare.t, 1, start=np.full(4000, -3.0))


@pytest.mark.filterwarnings("ignore:.*(booster=dart|rate_drop)")
@pytest.mark.parametrize("trees", [{}, {"booster": "dart"}, {"booster": "dart", "rate_drop": 0.2}])
@pytest.mark.parametrize("leftover", [{}, {"objective": "binary:logistic"}, {"base_score": 0.2}])
@pytest.mark.parametrize("with_pilot", [False, True])
def test_every_form_of_new_rows_gets_the_scores_that_validation_saw(trees, leftover, with_pilot, data):
    pilot = LogisticRegression(C=0.01).fit(data.X, data.t) if with_pilot else None
    objective = XGB(pilot=pilot, base_rate=data.t.mean())
    training, held_out = (
        data_set(objective, data.X[rows], data.t[rows], objective.margins(data.X[rows]) if with_pilot else None)
        for rows in (slice(700), slice(700, None))
    )
    params, history = {"max_depth": 2, "disable_default_eval_metric": True} | trees | leftover, {}
    watch = {"evals": [(held_out, "new")], "evals_result": history, "custom_metric": objective.make_metric("brier")}
    booster = xgboost.train(params, training, 5, obj=objective, verbose_eval=False, **watch)
    for rows in (data.X[700:], held_out):
        brier = np.mean((objective.predict(booster, rows) - data.t[700:]) ** 2)
        assert brier == pytest.approx(history["new"]["tailored_brier"][-1], abs=2e-6)


def test_parameters_that_are_set_again_after_training_change_no_score(data):
    objective = XGB(base_rate=data.t.mean())
    with pytest.warns(gt.RawMarginWarning, match="stock predict_proba"):
        model = xgboost.XGBClassifier(objective=objective, base_score=0.2, n_estimators=4).fit(data.X, data.t)
    expected = objective.predict(model, data.X)
    loaded = reloaded(model.get_booster())
    loaded.set_param({"base_score": 0.3})
    for changed in (model.set_params(n_jobs=1), loaded):
        for rows in (data.X, xgboost.DMatrix(data.X)):
            assert_allclose(objective.predict(changed, rows), expected, atol=1e-6)
