import importlib.util
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import NotFittedError

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates
from gbm_tailored.plugin.pilot.terms.model import LevelEffects, WeakSlopes, factors_of

from .graphs import assert_same_scores, hard_rows, inputs_of, labelled, numbers, run

XGB, LGBM = gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier
boosted = pytest.mark.parametrize("kind", [XGB, LGBM])
needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.SettingWarning", "ignore:.*dart.*deprecated")


def assert_agrees(model, X):
    graph = model.to_onnx()
    rows = hard_rows(graph, X)
    assert inputs_of(graph) == {"X": "FLOAT"}
    assert_same_scores(graph, rows, model.predict_proba(rows)[:, 1])


@boosted
@pytest.mark.parametrize("pilot", [False, True])
@pytest.mark.parametrize(("rule", "intercept"), [("mse", -6), ("bias", 4), ("log", -1), ("att", -1)])
def test_the_graph_agrees_with_predict_proba(kind, pilot, rule, intercept):
    X, t = numbers(intercept=intercept)
    assert_agrees(kind(rule, n_estimators=15, regression_start=pilot).fit(X, t), X)


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (XGB, {"booster": "dart", "rate_drop": 0.3}),
        (XGB, {"num_parallel_tree": 2, "subsample": 0.7, "tree_method": "exact", "gamma": 100}),
        (LGBM, {"boosting": "dart", "drop_rate": 0.3}),
        (LGBM, {"zero_as_missing": True}),
        (LGBM, {"use_missing": False, "monotone_constraints": [1, 0, 1, 0]}),
    ],
)
def test_the_boosters_other_modes(kind, params):
    X, t = numbers()
    assert_agrees(kind(n_estimators=10, max_depth=4, booster_params=params).fit(X, t), X)


def test_lightgbms_trees_may_cancel_a_huge_start():
    X, t = numbers()
    model = LGBM(n_estimators=10).fit(X, t)
    for tree, shift in [(0, -1e8), (9, 1e8)]:
        for leaf in range(model.booster_.dump_model()["tree_info"][tree]["num_leaves"]):
            model.booster_.set_leaf_output(tree, leaf, model.booster_.get_leaf_output(tree, leaf) + shift)
    assert_agrees(model, X)


@pytest.mark.filterwarnings("ignore::gbm_tailored.DataWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        *(
            kind(n_estimators=12, max_depth=5, regression_start=pilot)
            for kind in (XGB, LGBM)
            for pilot in (False, True)
        ),
        gt.TailoredLogisticRegression(C=1),
        pytest.param(gt.TailoredMLPClassifier(max_epochs=5, random_state=0), marks=[needs_torch, pytest.mark.slow]),
    ],
)
def test_labels_gaps_and_unseen_levels(model):
    X, t = labelled()
    X["city"] = X.city.astype(object).replace("Bern", "Zürich")
    graph = model.fit(X, t).to_onnx()
    kinds = ["FLOAT", "STRING", "STRING", "FLOAT", "INT64", "FLOAT"]
    assert inputs_of(graph) == dict(zip(X.columns, kinds, strict=True))
    cities = [X[:50].assign(city=city) for city in ("Lima", "oslo ", "ZÜRICH")]
    new = pd.concat([X[:300], *cities, X[:50].assign(site="elsewhere", plan=40, account=7)])
    assert_same_scores(graph, new, model.predict_proba(new)[:, 1])


def test_every_kind_of_term():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(8000, 5)).astype(np.float32)).add_prefix("x")
    X["site"], X["city"] = (pd.Categorical(rng.integers(count, size=8000).astype(str)) for count in (50, 3))
    logits = X.x0 + X.x1 + 2 * (X.x0 + X.x1 > 0.5) + X.x2 * X.x3 + X.x4 + np.sin(X.site.cat.codes) + (X.city == "1")
    t = rng.binomial(1, expit(np.maximum(logits, -1) - 2))
    X["x4"] = np.exp(X.x4).where(rng.random(8000) > 0.05 + 0.1 * t)
    model = LGBM(n_estimators=1, regression_start=True).fit(X, t)

    terms = model.regression_
    factors = factors_of(terms.core.terms)
    assert {factor.shape for factor in factors} == {"ramp", "log", "step", "level", "missing"}
    assert any(factor.slope for factor in factors) and max(map(len, terms.core.terms)) > 1 and terms.indexes
    assert isinstance(terms.small_effects[0], LevelEffects)
    weak_slopes = WeakSlopes(means=[0.5] * 7, slopes=[0.1, 0, -0.2, 0, 0.05, 0, 0])
    model.regression_ = replace(terms, small_effects=[*terms.small_effects, weak_slopes])

    new = pd.concat([X[:500], X[:200].mask(rng.random((200, 7)) < 0.3), X[:50].assign(x0=np.float32(1e6))])
    assert_same_scores(model.to_onnx(), new, model.predict_proba(new)[:, 1], rtol=1e-5)


@boosted
def test_a_constant_model(kind):
    X, t = np.ones((100, 2)), np.arange(100) % 4 == 0
    for pilot in (False, True):
        assert_agrees(kind(n_estimators=2, regression_start=pilot).fit(X, t), X)


@boosted
def test_a_table_that_stays_sparse(kind, monkeypatch):
    monkeypatch.setattr(covariates, "DENSE_CELLS", 1000)
    X, t = numbers()
    model = kind(n_estimators=10).fit(sparse.csr_matrix(X), t)
    assert model.schema_.sparse
    assert_agrees(model, X)


@boosted
@pytest.mark.filterwarnings("ignore:To suit XGBoost")
def test_a_column_that_float32_blurs_is_named(kind):
    X, t = numbers()
    X[:, 0] = 100 * X[:, 0] + 1e8
    model = kind(n_estimators=10).fit(X, t)
    with pytest.warns(gt.DataWarning, match="float32, which merges many values of column 0"):
        graph = model.to_onnx()
    assert_same_scores(graph, X, model.predict_proba(X.astype(np.float32))[:, 1])


def test_a_saved_model_and_no_rows(tmp_path):
    X, t = numbers()
    model = XGB(n_estimators=3, regression_start=True).fit(X, t)
    model.save_model(tmp_path / "model")
    assert XGB.load_model(tmp_path / "model").to_onnx() == model.to_onnx()
    assert run(model.to_onnx(), X[:0]).shape == (0,)


@pytest.mark.filterwarnings("ignore:.*gblinear.*deprecated")
def test_what_cannot_be_exported():
    X, t = labelled(300)
    with pytest.raises(NotFittedError):
        XGB().to_onnx()
    with pytest.raises(ValueError, match="gblinear"):
        XGB(n_estimators=2, booster_params={"booster": "gblinear"}).fit(X[["member"]], t).to_onnx()
    with pytest.raises(ValueError, match="the output's name"):
        LGBM(n_estimators=2).fit(X.rename(columns={"city": "propensity"}), t).to_onnx()
