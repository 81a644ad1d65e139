import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose
from packaging.version import Version
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt

from ...helpers import run_python
from .graphs import assert_same_scores, hard_rows, inputs_of, labelled, numbers, run

XGB, LGBM = gt.XGBoostObjective, gt.LightGBMObjective
both = pytest.mark.parametrize("kind", [XGB, LGBM])
keeps_levels = Version(xgboost.__version__) >= Version("3.1")
pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.SettingWarning")


def train(objective, X, t, rounds=12, start=None, **extra):
    """The raw scale takes the objective's own settings, and that of log-loss the libraries' stock ones."""
    params = ({} if objective.base_rate else objective.params(t)) | {"max_depth": 4} | extra
    margins = objective.margins(X) if objective.pilot else None
    if start is not None:
        margins = np.full(len(t), start)
    if isinstance(objective, XGB):
        rows = xgboost.DMatrix(X, t, base_margin=margins, enable_categorical=True)
        return xgboost.train(params, rows, rounds, obj=objective)
    params |= {"objective": objective, "verbose": -1}
    return lightgbm.train(params, lightgbm.Dataset(X, t, init_score=margins), rounds)


def assert_agrees(objective, model, X, **predict_args):
    graph = objective.to_onnx(model, **predict_args)
    rows = hard_rows(graph, X)
    assert inputs_of(graph) == {"X": "FLOAT"}
    assert_same_scores(graph, rows, objective.predict(model, rows, **predict_args))


@both
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("rule", "intercept"), [("mse", -6), ("atc", -1)])
def test_the_graph_agrees_with_predict(kind, pilot, scaled, rule, intercept):
    X, t = numbers(intercept=intercept)
    objective = kind(rule, pilot=gt.fit_pilot(X, t) if pilot else None, base_rate=t.mean() if scaled else None)
    assert_agrees(objective, train(objective, X, t), X)


@both
@pytest.mark.parametrize("pilot", [False, True])
def test_likely_rows_of_a_very_rare_arm_on_several_threads(kind, pilot):
    """Their raw margins are small differences of huge numbers, so the order of XGBoost's float32 sum shows."""
    X, t = numbers(12_000, intercept=-8.5)
    objective = kind(pilot=gt.fit_pilot(X, t) if pilot else None, base_rate=t.mean())
    booster = train(objective, X, t, rounds=90)
    rows = X.astype(np.float32)
    likeliest = rows[np.argsort(objective.predict(booster, rows))[-300:]]
    expected = objective.predict(booster, likeliest)
    assert t.mean() < 0.003 and expected.max() > 0.3
    graph = objective.to_onnx(booster)
    for count in (1, 20, 300):
        assert_same_scores(graph, likeliest[-count:], expected[-count:], rtol=1e-5, threads=3)


@pytest.mark.parametrize(
    "rule",
    ["mse", "bias", "log", "att", "atc", gt.make_rule(divergence=lambda p, q: (p / q - 1) ** 2, log_term=1.0)],
    ids=str,
)
def test_the_link_over_its_whole_range(rule):
    from gbm_tailored.plugin.export.graph import Graph
    from gbm_tailored.plugin.export.link import margins_of_logits, scores_of_margins

    def through(function, values):
        graph = Graph()
        column = graph.add_input("X", np.float32, 1).cast(np.float64)
        return run(graph.finish(function(column).flatten(), "propensity"), values[:, None])

    rule = gt.get_rule(rule)
    sizes = np.geomspace(1e-6, 1e38, 2000)
    z = np.r_[-sizes, 0, sizes].astype(np.float32)
    scores = through(lambda column: scores_of_margins(rule, column), z)
    rest, p = rule.probabilities(z.astype(float))
    assert_allclose(scores, p, rtol=1e-6)
    assert_allclose(1 - scores, rest, rtol=1e-6, atol=3e-16)
    assert scores.min() > 0 and scores.max() < 1

    logits = np.linspace(-14, 14, 1001, dtype=np.float32)
    margins = through(lambda column: margins_of_logits(rule, column, -14, 14), logits)
    assert_allclose(margins, rule.link(expit(logits.astype(float))), rtol=1e-6, atol=1e-5)


@both
@pytest.mark.filterwarnings("ignore::gbm_tailored.RawMarginWarning")
def test_a_start_that_the_booster_does_not_keep(kind):
    X, t = numbers()
    objective = kind()
    assert_agrees(objective, train(objective, X, t, start=-20.0), X)


def test_a_leftover_logistic_objective():
    X, t = numbers()
    objective = XGB(base_rate=t.mean())
    params = {"objective": "binary:logistic", "base_score": 0.3}
    assert_agrees(objective, xgboost.train(params, xgboost.DMatrix(X, t), 10, obj=objective), X)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (XGB, {"iteration_range": (0, 5)}),
        (XGB, {"iteration_range": (3, 7)}),
        (XGB, {"missing": 1.0}),
        (LGBM, {"num_iteration": 5}),
        (LGBM, {"start_iteration": 3, "num_iteration": 4}),
    ],
)
def test_the_arguments_of_predict(kind, arguments):
    X, t = numbers()
    objective = kind(base_rate=t.mean())
    assert_agrees(objective, train(objective, X, t), X, **arguments)


@pytest.mark.filterwarnings("ignore::gbm_tailored.RawMarginWarning", "ignore:.*eval_set.*deprecated")
@both
def test_a_stock_wrapper_that_stopped_early(kind):
    (X, t), held_out = numbers(500), numbers(500, seed=1)
    objective = kind(base_rate=t.mean())
    shared = {"objective": objective, "learning_rate": 0.5, "early_stopping_rounds": 5}
    if kind is XGB:
        model = xgboost.XGBClassifier(eval_metric=objective.metric, **shared)
        model.fit(X, t, eval_set=[held_out], verbose=False)
        assert model.best_iteration + 1 < model.get_booster().num_boosted_rounds()
    else:
        model = lightgbm.LGBMClassifier(verbose=-1, metric="None", **shared)
        model.fit(X, t, eval_set=[held_out], eval_metric=objective.metric)
    assert_agrees(objective, model, X)


def test_the_folds_of_lightgbms_cv_are_averaged():
    X, t = numbers()
    objective = LGBM(base_rate=t.mean())
    params = {"objective": objective, "verbose": -1, "num_leaves": 5}
    folds = lightgbm.cv(params, lightgbm.Dataset(X, t), 5, nfold=3, feval=objective.metric, return_cvbooster=True)
    assert_agrees(objective, folds, X)


@both
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.filterwarnings("ignore::gbm_tailored.DataWarning")
def test_a_frame_with_categories(kind, pilot):
    """The pilot has its columns in another order, and sorts the levels that the booster takes as they come."""
    X, t = labelled()
    objective = kind(pilot=gt.fit_pilot(X[X.columns[::-1]], t) if pilot else None, base_rate=t.mean())
    booster = train(objective, X, t)
    graph = objective.to_onnx(booster, X=None if kind is LGBM or keeps_levels else X)
    new = X[:400] if pilot or kind is XGB else X[:400].rename(columns={"age in years": "age_in_years"})
    assert list(inputs_of(graph)) == list(new.columns)
    assert_same_scores(graph, new, objective.predict(booster, new))

    missing = new.assign(city=pd.Categorical([None] * 400, X.city.cat.categories))
    assert_same_scores(graph, new.assign(city="Lima"), objective.predict(booster, missing))


@pytest.mark.parametrize(
    "kind", [LGBM, pytest.param(XGB, marks=pytest.mark.skipif(not keeps_levels, reason="no levels"))]
)
def test_a_frame_tells_what_the_booster_has_not_kept(kind):
    """LightGBM does not list an ordered column among its categories, and XGBoost cuts accented labels short."""
    X, t = labelled()
    X["city"] = X.city.cat.as_ordered().cat.rename_categories({"Pune": "Zürich"})
    objective = kind(base_rate=t.mean())
    booster = train(objective, X, t)
    with pytest.raises(ValueError, match="frame with the training data's dtypes"):
        objective.to_onnx(booster)
    assert_same_scores(objective.to_onnx(booster, X[:0]), X[:400], objective.predict(booster, X[:400]))


@both
def test_codes_in_an_array_stay_numbers(kind):
    frame, t = labelled()
    X = np.column_stack([frame["age in years"], frame.site.cat.codes])
    objective = kind(base_rate=t.mean())
    if kind is XGB:
        rows = xgboost.DMatrix(X, t, feature_types=["q", "c"], enable_categorical=True)
        booster = xgboost.train({}, rows, 5, obj=objective)
    else:
        rows = lightgbm.Dataset(X, t, categorical_feature=[1])
        booster = lightgbm.train({"objective": objective, "verbose": -1}, rows, 5)
    new = np.vstack([X[:300], [[0, code] for code in (np.nan, -3, 59, 60, 1000)]]).astype(np.float32)
    assert_same_scores(objective.to_onnx(booster), new, objective.predict(booster, new))


@both
def test_what_cannot_be_exported(kind):
    X, t = numbers()
    X = np.nan_to_num(X)
    with_other_pilot = kind(pilot=LogisticRegression().fit(X, t))
    with pytest.raises(ValueError, match="pilot is a LogisticRegression, and only one from fit_pilot"):
        with_other_pilot.to_onnx(train(with_other_pilot, X, t, 2))
    booster = train(kind(), X, t, 2)
    with pytest.raises(ValueError, match="trained with the rule 'mse', not 'bias'"):
        kind("bias").to_onnx(booster)
    with pytest.raises(ValueError, match="cannot follow the argument 'pred_leaf'"):
        kind().to_onnx(booster, pred_leaf=True)
    with pytest.raises(ValueError, match="X must be a pandas frame"):
        kind().to_onnx(booster, X)


def test_linear_leaves_cannot_be_exported():
    X, t = numbers()
    objective = LGBM(base_rate=t.mean())
    with pytest.raises(ValueError, match="linear_tree"):
        objective.to_onnx(train(objective, X, t, 3, linear_tree=True))


@pytest.mark.slow
def test_the_missing_extra_is_named():
    script = """
import sys, numpy as np, gbm_tailored as gt
sys.modules["onnx"] = None
try:
    gt.TailoredLogisticRegression(C=1).fit(np.eye(4), [0, 1, 0, 1]).to_onnx()
except ImportError as error:
    print(error)
"""
    assert "gbm_tailored[onnx]" in run_python("-c", script)
