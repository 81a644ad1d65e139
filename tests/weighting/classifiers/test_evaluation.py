import pickle

import lightgbm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score

import gbm_tailored as gt

from ...helpers import confounded, messy_frame

XGB, LGBM = gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier
boosted = pytest.mark.parametrize("kind", [XGB, LGBM])
FIRST_SET = {XGB: "validation_0", LGBM: "valid_0"}
WEIGHTS_KEYWORD = {XGB: "sample_weight_eval_set", LGBM: "eval_sample_weight"}
#: The number of rounds that a best iteration of 0 would stand for.
FIRST_ITERATION = {XGB: 1, LGBM: 0}
OVERFITTING = {"n_estimators": 60, "max_depth": 6, "learning_rate": 0.5, "reg_alpha": 0, "reg_lambda": 1}
TRAINING, HELD_OUT = confounded(600), confounded(600, 1)
EVAL_SET = [(HELD_OUT.X, HELD_OUT.t)]
pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")


@boosted
@pytest.mark.parametrize(
    "settings", [{}, {"rule": "att", "subsample": 0.7}, {"fit_intercept": False}, {"regression_start": True}]
)
def test_each_result_is_the_loss_of_the_model_that_stops_there(kind, settings):
    training, held_out = messy_frame(), messy_frame(seed=1)
    X, X_new = (frame.drop(columns=["treated", "outcome"]) for frame in (training, held_out))
    y, y_new = (frame.treated.map({0: "no", 1: "yes"}) for frame in (training, held_out))
    w = TRAINING.w
    model = kind(n_estimators=8, **settings)
    model.fit(X, y, w, eval_set=[(X_new, y_new)], **{WEIGHTS_KEYWORD[kind]: [HELD_OUT.w]})
    losses = model.evals_result_[FIRST_SET[kind]][f"tailored_{model.rule_.name}"]
    assert len(losses) == 8 or model.regression_start is True

    for rounds in (1, len(losses)):
        unwatched = clone(model).set_params(n_estimators=rounds).fit(X, y, w)
        p = unwatched.predict_proba(X_new)[:, 1]
        expected = np.average(model.rule_.loss(held_out.treated, p), weights=HELD_OUT.w)
        assert losses[rounds - 1] == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert_array_equal(model.predict_proba(X_new)[:, 1], p)
    assert unwatched.evals_result_ == {}


@boosted
def test_the_usual_metrics_read_probabilities(kind):
    model = kind(n_estimators=5, eval_metric=["logloss", "auc", "error", "brier", brier_score_loss])
    results = model.fit(TRAINING.X, TRAINING.t, eval_set=EVAL_SET[0]).evals_result_[FIRST_SET[kind]]
    t, p = HELD_OUT.t, model.predict_proba(HELD_OUT.X)[:, 1]
    expected = [log_loss(t, p), roc_auc_score(t, p), np.mean((p > 0.5) != t), *[np.mean((t - p) ** 2)] * 2]
    assert list(results) == ["logloss", "auc", "error", "brier", "brier_score_loss"]
    assert_allclose([values[-1] for values in results.values()], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*(dart|gblinear).*deprecated")
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *((kind, {"eval_metric": metric}) for kind in (XGB, LGBM) for metric in (None, "auc")),
        *((kind, {"subsample": 0.7, "colsample_bytree": 0.7, "regression_start": True}) for kind in (XGB, LGBM)),
        (XGB, {"booster_params": {"booster": "dart", "rate_drop": 0.3}}),
        (LGBM, {"booster_params": {"boosting": "dart", "drop_rate": 0.3}}),
    ],
)
def test_early_stopping_keeps_the_best_round_also_after_saving(kind, settings, tmp_path):
    model = kind(**OVERFITTING, **settings, early_stopping_rounds=4).fit(TRAINING.X, TRAINING.t, eval_set=EVAL_SET)
    (values,) = model.evals_result_[FIRST_SET[kind]].values()
    rounds = 1 + (np.argmax(values) if model.eval_metric == "auc" else np.argmin(values))
    assert len(values) == rounds + 4 < 60
    assert model.best_iteration_ + FIRST_ITERATION[kind] == rounds

    p = model.predict_proba(HELD_OUT.X)[:, 1]
    score = roc_auc_score(HELD_OUT.t, p) if model.eval_metric == "auc" else model.rule_.loss(HELD_OUT.t, p).mean()
    assert score == pytest.approx(values[rounds - 1], rel=1e-5)

    model.save_model(tmp_path / "model")
    for opened in (kind.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(opened.predict_proba(HELD_OUT.X)[:, 1], p)
        assert (opened.evals_result_, opened.best_score_) == (model.evals_result_, model.best_score_)


@boosted
def test_a_fit_that_runs_out_of_rounds_keeps_its_best_one(kind):
    model = kind(**OVERFITTING | {"n_estimators": 25}, early_stopping_rounds=100, eval_metric="logloss")
    values = model.fit(TRAINING.X, TRAINING.t, eval_set=EVAL_SET).evals_result_[FIRST_SET[kind]]["logloss"]
    assert len(values) == 25 and min(values) < values[-1]
    assert log_loss(HELD_OUT.t, model.predict_proba(HELD_OUT.X)[:, 1]) == pytest.approx(min(values), rel=1e-5)


def test_xgboosts_habits(capsys):
    model = XGB(**OVERFITTING, early_stopping_rounds=3, eval_metric=["auc", "logloss"])
    model.fit(TRAINING.X, TRAINING.t, eval_set=[(TRAINING.X, TRAINING.t), *EVAL_SET], verbose=2)
    deciding = model.evals_result()["validation_1"]["logloss"]
    assert (model.best_iteration, model.best_score) == (np.argmin(deciding), min(deciding))
    assert capsys.readouterr().out.splitlines()[1].startswith("[2]\tvalidation_0-auc:")
    model.set_params(early_stopping_rounds=None, n_estimators=2).fit(TRAINING.X, TRAINING.t)
    assert not hasattr(model, "best_iteration")


@pytest.mark.parametrize("settings", [{}, {"regression_start": True}])
def test_lightgbms_callbacks_stop_where_the_argument_does(settings):
    eval_set = [*EVAL_SET, (TRAINING.X, TRAINING.t)]
    by_argument = LGBM(**OVERFITTING, **settings, early_stopping_rounds=4)
    by_argument.fit(TRAINING.X, TRAINING.t, eval_set=eval_set, eval_metric="binary_logloss")
    recorded = {}
    callbacks = [lightgbm.early_stopping(4, verbose=False), lightgbm.record_evaluation(recorded)]
    model = LGBM(**OVERFITTING, **settings)
    model.fit(TRAINING.X, TRAINING.t, eval_set=eval_set, eval_metric="binary_logloss", callbacks=callbacks)
    assert recorded == model.evals_result_ == by_argument.evals_result_ and list(recorded) == ["valid_0", "training"]
    assert model.best_iteration_ == by_argument.best_iteration_
    assert model.best_score_["valid_0"]["binary_logloss"] == min(recorded["valid_0"]["binary_logloss"])
    assert_array_equal(model.predict_proba(HELD_OUT.X), by_argument.predict_proba(HELD_OUT.X))


def test_lightgbms_schedule_of_learning_rates():
    schedule = lightgbm.reset_parameter(learning_rate=[0.3, 1e-12, 1e-12])
    scheduled = LGBM(n_estimators=3, learning_rate=0.3).fit(TRAINING.X, TRAINING.t, callbacks=[schedule])
    one_round = LGBM(n_estimators=1, learning_rate=0.3).fit(TRAINING.X, TRAINING.t)
    assert_allclose(scheduled.predict_proba(HELD_OUT.X), one_round.predict_proba(HELD_OUT.X), rtol=1e-6)


@boosted
@pytest.mark.parametrize(
    ("settings", "eval_set", "message"),
    [
        ({"early_stopping_rounds": 5}, None, "pass fit an eval_set"),
        ({"early_stopping_rounds": 0}, EVAL_SET, "early_stopping_rounds"),
        ({"eval_metric": "rmse"}, EVAL_SET, "eval_metric"),
        ({}, [HELD_OUT.X, HELD_OUT.t], "list of pairs"),
        ({}, [(HELD_OUT.X, HELD_OUT.t + 1)], r"eval_set\[0\] has labels other"),
        ({}, [(HELD_OUT.X, HELD_OUT.t[:5])], r"eval_set\[0\]"),
        ({}, [(HELD_OUT.X[:, :2], HELD_OUT.t)], r"eval_set\[0\]: X has 2 features"),
        ({"eval_metric": "auc"}, [(HELD_OUT.X, 0 * HELD_OUT.t)], "both classes"),
    ],
)
def test_bad_requests(kind, settings, eval_set, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings).fit(TRAINING.X, TRAINING.t, eval_set=eval_set)


def test_cross_fitting_cannot_stop_early():
    with pytest.raises(ValueError, match="cross-fitting has none"):
        gt.cross_fit_propensity(TRAINING.X, TRAINING.t, LGBM(early_stopping_rounds=5))
