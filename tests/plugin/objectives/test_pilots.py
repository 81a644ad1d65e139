import json
import pickle
import re
from types import SimpleNamespace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import gbm_tailored as gt

from ...helpers import ROOT, confounded, run_python
from .fitting import LGBM, XGB, both, data_set, reloaded

pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")
FIXTURES = ROOT / "tests" / "fixtures"


def fit(objective, params, dataset, rounds, earlier=None, valid=None):
    """Return the booster, and the metric of `valid` in each round."""
    log, watched = {"valid": {"tailored_mse": []}}, [] if valid is None else [valid]
    if isinstance(objective, XGB):
        options = {"evals": [(data, "valid") for data in watched], "evals_result": log, "verbose_eval": False}
        booster = xgboost.train(
            params, dataset, rounds, obj=objective, xgb_model=earlier, custom_metric=objective.metric, **options
        )
    else:
        options = {"valid_sets": watched, "valid_names": ["valid"], "callbacks": [lightgbm.record_evaluation(log)]}
        booster = lightgbm.train(params, dataset, rounds, init_model=earlier, feval=objective.metric, **options)
    return booster, log["valid"]["tailored_mse"] if watched else None


def train(objective, X, t, w=None, rounds=None, **options):
    dataset = data_set(objective, X, t, objective.margins(X), w)
    return fit(objective, objective.params(t, w), dataset, rounds or objective.rounds(t, w), **options)[0]


@pytest.fixture(scope="module")
def study():
    """The linear `pilot` misses a jump in x2, which leaves work for the trees."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    p = expit(0.8 * X[:, 0] + 1.5 * (np.abs(X[:, 2]) > 1) - 1)
    t = rng.binomial(1, p)
    pilot, other = (LogisticRegression(C=C).fit(X, t) for C in (1, 0.01))
    return SimpleNamespace(X=X, t=t, p=p, w=rng.uniform(0.2, 3, 2000), pilot=pilot, other=other)


@both
@pytest.mark.parametrize("intercept", [-3.3, 3.3])
def test_a_rare_arm_gets_its_weights(kind, intercept):
    d, new = confounded(8000, 0, intercept), confounded(20_000, 1, intercept)
    objective = kind(pilot=gt.fit_pilot(d.X, d.t))
    p = objective.predict(train(objective, d.X, d.t), new.X)
    weights = new.p / p if intercept < 0 else (1 - new.p) / (1 - p)
    assert weights.mean() == pytest.approx(1, abs=0.1) and weights.std() < 0.25


@both
@pytest.mark.parametrize("rule", ["mse", "log", "att"])
def test_trees_find_what_a_users_own_pilot_missed(kind, rule, study):
    pilot = make_pipeline(StandardScaler(), LogisticRegression()).fit(study.X, study.t)
    objective, divergence = kind(rule, pilot=pilot), gt.get_rule("log").divergence
    p = objective.predict(train(objective, study.X, study.t), study.X)
    assert divergence(study.p, p).mean() < 0.5 * divergence(study.p, pilot.predict_proba(study.X)[:, 1]).mean()


def test_the_log_rule_grows_the_trees_of_native_log_loss_from_the_same_margins(study):
    objective = XGB("log", pilot=study.pilot)
    matrix = xgboost.DMatrix(study.X, study.t, base_margin=study.pilot.decision_function(study.X))
    native = xgboost.train(objective.params(study.t) | {"objective": "binary:logistic", "base_score": 0.5}, matrix, 8)
    assert_allclose(
        objective.predict(train(objective, study.X, study.t, rounds=8), study.X), native.predict(matrix), 1e-4
    )


@both
def test_weights_categories_and_missing_values_together(kind):
    rng = np.random.default_rng(0)
    city, x, gap = rng.choice(["Lyon", "Oslo", "Pune"], 8000), rng.normal(size=8000), rng.random(8000) < 0.2
    X = pd.DataFrame({"city": pd.Categorical(city), "x": np.where(gap, np.nan, x)})
    logits = np.where(gap, 1, 0.6 * x) + (city == "Oslo") - 2
    t = rng.binomial(1, expit(logits))
    w = np.where(t, 0.25, 0.5)  # These halve the odds.
    objective = kind(pilot=gt.fit_pilot(X, t, w))
    booster = train(objective, X, t, w)
    assert np.abs(objective.predict(booster, X) - expit(logits - np.log(2))).mean() < 0.015
    assert_array_equal(objective.predict(booster, X[["x", "city"]]), objective.predict(booster, X))


@both
def test_a_sparse_table(kind, study):
    X = sparse.csr_matrix(study.X)
    objective = kind(pilot=gt.fit_pilot(X, study.t))
    assert np.abs(objective.predict(train(objective, X, study.t), X) - study.p).mean() < 0.05


def test_whole_weights_count_rows():
    cells = pd.DataFrame({"a": [0, 0, 1, 1] * 2, "b": [0, 1] * 4})
    t, counts = np.repeat([0, 1], 4), np.array([900, 800, 700, 200, 1, 200, 300, 800])
    p = gt.fit_pilot(cells, t, counts).predict_proba(cells[:4])[:, 1]
    assert_allclose(p, counts[4:] / (counts[:4] + counts[4:]), atol=0.03)


@both
@pytest.mark.parametrize("continued", [False, True])
def test_a_validation_set_is_scored_with_the_pilot(kind, continued, study):
    objective, (X, t, w) = kind(pilot=study.pilot), (study.X[:500], study.t[:500], study.w[:500])
    earlier = train(objective, study.X, study.t, rounds=3) if continued else None
    dataset = data_set(objective, study.X, study.t, objective.margins(study.X))
    valid = data_set(objective, X, t, objective.margins(X), w)
    booster, losses = fit(objective, objective.params(study.t), dataset, 5, earlier, valid)
    expected = np.average(objective.rule.loss(t, objective.predict(booster, X)), weights=w)
    assert losses[-1] == pytest.approx(expected, rel=1e-4)


@both
def test_continued_training_grows_the_same_trees(kind, study):
    objective = kind(pilot=study.pilot)
    first = reloaded(train(objective, study.X, study.t, study.w, rounds=5))
    continued = train(objective, study.X, study.t, study.w, rounds=5, earlier=first)
    straight = train(objective, study.X, study.t, study.w, rounds=10)
    assert_allclose(objective.predict(continued, study.X), objective.predict(straight, study.X), atol=1e-5)
    with pytest.raises(ValueError, match="another pilot"):
        train(kind(pilot=study.other), study.X, study.t, rounds=1, earlier=first)


@both
def test_cv_starts_each_fold_from_the_pilot(kind, study):
    objective, (rows, held_out) = kind(pilot=study.pilot), np.split(np.arange(2000), [1500])
    dataset, params = data_set(objective, study.X, study.t, objective.margins(study.X)), objective.params(study.t)
    if kind is XGB:
        history = xgboost.cv(
            params, dataset, 10, folds=[(rows, held_out)], obj=objective, custom_metric=objective.metric
        )
        loss = history["test-tailored_mse-mean"].iloc[-1]
        part = data_set(objective, study.X[rows], study.t[rows], objective.margins(study.X[rows]))
        model = fit(objective, params, part, 10)[0]
    else:
        model = lightgbm.cv(params, dataset, 10, [(rows, held_out)], feval=objective.metric, return_cvbooster=True)
        loss = model["valid tailored_mse-mean"][-1]
    p = objective.predict(model, study.X[held_out])
    assert loss == pytest.approx(objective.rule.loss(study.t[held_out], p).mean(), rel=1e-4)


@both
def test_the_stock_wrappers(kind, study):
    objective = kind(pilot=study.pilot)
    if kind is XGB:
        model, keyword = xgboost.XGBClassifier(n_estimators=5, **objective.classifier_params(study.t)), "base_margin"
    else:
        model, keyword = lightgbm.LGBMRegressor(n_estimators=5, **objective.params(study.t)), "init_score"
    with pytest.warns(gt.RawMarginWarning, match="stock predict_proba"):
        model.fit(study.X, study.t, **{keyword: objective.margins(study.X)})
    expected = objective.predict(train(objective, study.X, study.t, rounds=5), study.X)
    assert_allclose(objective.predict(model, study.X), expected, atol=1e-5)
    with pytest.raises(
        ValueError, match="stock wrapper around a tailored objective" if kind is XGB else "predict_proba"
    ):
        kind(pilot=model)


@pytest.mark.parametrize("kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier])
def test_a_classifier_is_its_booster_after_the_same_pilot(kind, study):
    model = kind(regression_start=True).fit(study.X, study.t)
    objective = model._objective_type(pilot=gt.fit_pilot(study.X, study.t))
    assert_allclose(objective.predict(model.booster_, study.X), model.predict_proba(study.X)[:, 1], atol=1e-5)


@both
def test_training_needs_the_pilots_own_margins(kind, study):
    objective, X, t = kind(pilot=study.pilot), study.X, study.t
    params, right = objective.params(t), objective.margins(X)
    with pytest.raises(ValueError, match=r"the training set has no starting margins.*objective\.margins"):
        fit(objective, params, data_set(objective, X, t, None), 1)
    with pytest.raises(ValueError, match="a validation set has no starting margins"):
        fit(objective, params, data_set(objective, X, t, right), 1, valid=data_set(objective, X, t, None))
    for wrong in (kind(pilot=study.other), kind("log", pilot=study.pilot)):
        with pytest.raises(ValueError, match="margins of another pilot or rule"):
            fit(objective, params, data_set(objective, X, t, wrong.margins(X)), 1)
    with pytest.warns(gt.CalibrationWarning, match="those of these rows, in this order"):
        fit(objective, params, data_set(objective, X, t, right[::-1]), 1)
    with pytest.warns(gt.RawMarginWarning, match="starts at a constant"):
        fit(objective, params, data_set(objective, X, t, np.full(2000, objective.start(t))), 1)


@both
@pytest.mark.parametrize("values", ["predict_proba", "decision_function"])
def test_scores_or_logits_in_place_of_margins_are_noticed(kind, values):
    d = confounded(intercept=-1)
    objective = kind(pilot=LogisticRegression().fit(d.X, d.t))
    wrong = getattr(objective.pilot, values)(d.X).reshape(1000, -1)[:, -1]
    with pytest.warns(gt.CalibrationWarning, match=r"objective\.margins"):
        fit(objective, objective.params(d.t), data_set(objective, d.X, d.t, wrong), 1)


@both
def test_margins_without_the_pilot(kind, study):
    plain, X, t = kind(), study.X, study.t
    with pytest.raises(ValueError, match="margins needs a pilot"):
        plain.margins(X)
    known = fit(plain, plain.params(t), data_set(plain, X, t, kind(pilot=study.pilot).margins(X)), 2)[0]
    with pytest.raises(ValueError, match="trained from a pilot's margins"):
        plain.predict(known, X)
    unknown = fit(plain, plain.params(t), data_set(plain, X, t, X[:, 0]), 2)[0]
    with pytest.warns(gt.RawMarginWarning, match="starting margin for each row, so these scores lack them"):
        plain.predict(reloaded(unknown), X)


@both
def test_prediction_needs_the_same_pilot_also_after_saving(kind, study):
    objective, plain, X, t = kind(pilot=pickle.loads(pickle.dumps(study.pilot))), kind(), study.X, study.t
    booster = reloaded(train(objective, X, t, rounds=2))
    assert_array_equal(kind(pilot=study.pilot).predict(booster, X), objective.predict(booster, X))
    with pytest.raises(ValueError, match="trained from a pilot's margins"):
        plain.predict(booster, X)
    with pytest.raises(ValueError, match="trained without this objective's pilot"):
        objective.predict(fit(plain, plain.params(t), data_set(plain, X, t, None), 2)[0], X)
    objective.pilot.fit(X[:1000], t[:1000])
    for wrong in (kind(pilot=study.other), kind("bias", pilot=study.pilot), objective):
        with pytest.raises(ValueError, match="another pilot or rule"):
            wrong.predict(booster, X)


def test_margins_are_never_added_twice_or_left_out_at_prediction(study):
    objective, X = XGB(pilot=study.pilot), study.X
    booster, margins = train(objective, X, study.t, rounds=2), objective.margins(X)
    assert_allclose(objective.predict(booster, xgboost.DMatrix(X, base_margin=margins)), objective.predict(booster, X))
    with pytest.raises(ValueError, match="the DMatrix X has no starting margins"):
        objective.predict(booster, xgboost.DMatrix(X))
    with pytest.raises(ValueError, match="predict adds itself"):
        objective.predict(booster, X, base_margin=margins)
    with pytest.raises(ValueError, match="do not call add_start"):
        LGBM.add_start(train(LGBM(pilot=study.pilot), X, study.t, rounds=2), 1.0)


@both
def test_an_unfit_pilot_is_named(kind, study):
    X, t = study.X, study.t
    forest = RandomForestClassifier(20, min_samples_leaf=3, random_state=0).fit(X, t)
    soft = forest.predict_proba(X)[:, 1].clip(0.01, 0.99)
    inside = (soft > 0.01) & (soft < 0.99)
    with pytest.warns(gt.CalibrationWarning, match="overfitted"):
        train(kind(pilot=forest), X[inside], t[inside], rounds=1)
    with pytest.raises(ValueError, match="scores of 0 or 1"):
        kind(pilot=DecisionTreeClassifier().fit(X, t)).margins(X)
    with pytest.warns(gt.CalibrationWarning, match="without class weights"):
        train(kind(pilot=LogisticRegression(class_weight={0: 1, 1: 3}).fit(X, t)), X, t, rounds=1)
    for pilot, message in [
        (LogisticRegression(), "not fitted"),
        (study.p, "fitted classifier with predict_proba; got ndarray"),
        (LogisticRegression().fit(X, np.arange(2000) % 3), "has the classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            kind(pilot=pilot)


@both
@pytest.mark.parametrize("weighted", [False, True])
def test_the_advice_for_a_rare_arm_runs_as_printed(kind, weighted):
    d = confounded(3000, intercept=-3.2)
    names = {"gt": gt, "xgboost": xgboost, "lightgbm": lightgbm, "X": d.X, "t": d.t, "w": d.w if weighted else None}
    with pytest.warns(gt.SettingWarning, match="Start them from a pilot") as caught:
        kind().params(d.t, names["w"])
    exec("\n".join(re.findall(r"^    (.*)", str(caught[0].message), re.MULTILINE)), names)
    objective = names["objective"]
    booster = fit(objective, objective.params(d.t, names["w"]), names["train"], 3)[0]
    assert np.corrcoef(objective.predict(booster, d.X), d.p)[0, 1] > 0.9


@both
@pytest.mark.parametrize(("rows", "rate"), [(300, 0.1), (5000, 0.3), (200_000, 0.5), (500_000, 0.65)])
def test_there_is_no_advice_where_plain_trees_win(kind, rows, rate, recwarn):
    kind().params(np.arange(rows) < rate * rows)
    kind("log").params(np.arange(rows) < 0.01 * rows)
    assert not recwarn


def test_both_boosters_predict_with_a_saved_pilot_in_a_new_process(frame, tmp_path):
    X, t = frame[["age", "city", "income"]].astype({"city": "category"}), frame.treated
    pilot, expected = gt.fit_pilot(X, t), []
    pilot.save_model(tmp_path / "pilot.json")
    X.to_pickle(tmp_path / "X.pkl")
    for objective, name in ((XGB(pilot=pilot), "trees.json"), (LGBM(pilot=pilot), "trees.txt")):
        booster = train(objective, X, t)
        booster.save_model(tmp_path / name)
        expected.append(objective.predict(booster, X))
    script = """
import sys, lightgbm, numpy, pandas, xgboost, gbm_tailored as gt
pilot, X = gt.Pilot.load_model(sys.argv[1] + "/pilot.json"), pandas.read_pickle(sys.argv[1] + "/X.pkl")
first = gt.XGBoostObjective(pilot=pilot).predict(xgboost.Booster(model_file=sys.argv[1] + "/trees.json"), X)
second = gt.LightGBMObjective(pilot=pilot).predict(lightgbm.Booster(model_file=sys.argv[1] + "/trees.txt"), X)
numpy.save(sys.argv[1] + "/p", [first, second])
"""
    run_python("-c", script, tmp_path)
    assert_array_equal(np.load(tmp_path / "p.npy"), expected)
    with pytest.raises(ValueError, match=r"open it with Pilot\.load_model"):
        gt.TailoredXGBClassifier.load_model(tmp_path / "pilot.json")
    with pytest.raises(ValueError, match="load_model of a classifier"):
        gt.Pilot.load_model(FIXTURES / "v2_xgboost.json")


def test_the_first_version_of_a_pilots_file_still_opens_with_its_boosters():
    """The fixtures stand for users' files: never regenerate them."""
    folder = FIXTURES / "pilot_v1"
    recorded, pilot = json.loads((folder / "predictions.json").read_text()), gt.Pilot.load_model(folder / "pilot.json")
    X = pd.DataFrame(recorded["X"]).astype({"city": "category", "income": float})
    assert_allclose(pilot.predict_proba(X)[:, 1], recorded["pilot"], rtol=1e-9)
    booster = lightgbm.Booster(model_file=folder / "lightgbm.txt")
    assert_allclose(LGBM(pilot=pilot).predict(booster, X), recorded["lightgbm"], rtol=1e-6)
    booster = xgboost.Booster(model_file=folder / "xgboost.json")
    assert_allclose(XGB(pilot=pilot).predict(booster, X), recorded["xgboost"], rtol=1e-6)
