import importlib.util

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from ...helpers import SKLEARN_VERSION, confounded

BOOSTED = [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier]
HAS_TORCH = importlib.util.find_spec("torch") is not None
needs_torch = pytest.mark.skipif(not HAS_TORCH, reason="PyTorch is not installed")
every = pytest.mark.parametrize(
    "kind", [*BOOSTED, gt.TailoredLogisticRegression, pytest.param(gt.TailoredMLPClassifier, marks=needs_torch)]
)
boosted = pytest.mark.parametrize("kind", BOOSTED)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@parametrize_with_checks(
    [*(kind() for kind in BOOSTED), gt.TailoredLogisticRegression()]
    + [gt.TailoredMLPClassifier(max_epochs=60)] * HAS_TORCH
)
def test_estimator_checks(estimator, check):
    if "sample_weight_equivalence" in check.func.__name__ and SKLEARN_VERSION < (1, 7):
        pytest.skip("scikit-learn 1.6.0 gives a binary classifier other labels in the two fits that it compares")
    check(estimator)


@boosted
@pytest.mark.parametrize("rule", ["mse", "bias", "log"])
def test_scores_average_to_a_base_rate_of_one_percent(kind, rule):
    d, new = confounded(10_000, intercept=-5), confounded(10_000, 1, intercept=-5)
    model = kind(rule, regression_start=False).fit(d.X, d.t, sample_weight=d.w)
    rate = np.average(d.t, weights=d.w)
    assert np.average(model.predict_proba(d.X)[:, 1], weights=d.w) == pytest.approx(rate, rel=1e-3)
    p = model.predict_proba(new.X)[:, 1]
    assert p.mean() == pytest.approx(rate, rel=0.15)
    assert p[new.p > 0.02].mean() > 2 * p[new.p < 0.005].mean()
    assert_allclose(model._objective_type(rule).predict(model.booster_, new.X), p)


@every
def test_labels_text_columns_and_gaps(kind, frame):
    X, t = frame.drop(columns=["treated", "outcome"]), frame.treated
    model = kind(random_state=0).fit(X, t.map({0: "control", 1: "drug"}))
    p = model.predict_proba(X)[:, 1]
    assert_array_equal(model.classes_, ["control", "drug"])
    assert_array_equal(model.feature_names_in_, X.columns)
    assert_array_equal(p, kind(random_state=0).fit(X.astype({"city": "category"}), t).predict_proba(X)[:, 1])
    assert p[X.city == "Oslo"].mean() > p[X.city != "Oslo"].mean() + 0.1

    oslo = X[X.city == "Oslo"].astype({"city": "category"})  # Its only category has the code 0.
    assert_allclose(model.predict_proba(oslo)[:, 1], p[X.city == "Oslo"])
    with pytest.warns(UserWarning, match="'city'.*'Lima'.*missing"):
        unseen = model.predict_proba(X.assign(city="Lima"))
    assert_array_equal(unseen, model.predict_proba(X.assign(city=None)))
    for wrong, message in [
        (X[X.columns[::-1]], "another order"),
        (X.rename(columns={"age": "years"}), "lacks 'age' and adds 'years'"),
        (X.assign(age="old"), "'age' of X holds text"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(wrong)


@every
@pytest.mark.parametrize("stays_sparse", [False, True])
def test_sparse_and_dense_forms_agree(kind, stays_sparse, data, monkeypatch):
    X = np.where(np.abs(data.X) > 0.5, data.X, 0)
    X[::50, 2] = np.nan
    from_dense = kind(random_state=0).fit(X, data.t)
    if stays_sparse:
        monkeypatch.setattr(covariates, "DENSE_CELLS", 1000)
    from_sparse = kind(random_state=0).fit(sparse.csc_array(X), data.t)
    assert from_sparse.schema_.sparse == stays_sparse
    for model in (from_dense, from_sparse):
        assert_allclose(model.predict_proba(sparse.coo_matrix(X)), model.predict_proba(X), rtol=1e-12)
    expected = from_dense.predict_proba(X)
    if stays_sparse and kind is gt.TailoredXGBClassifier:  # It reads an absent cell as missing.
        gaps = np.where(X == 0, np.nan, X)
        expected = kind(random_state=0).fit(gaps, data.t).predict_proba(gaps)
    assert np.abs(from_sparse.predict_proba(X) - expected).mean() <= (0.02 if stays_sparse else 0)


@every
def test_weights_shift_the_scores(kind, data):
    w = np.where(data.t, 3.5, 1.0)
    p = kind(random_state=0).fit(data.X, data.t, sample_weight=w).predict_proba(data.X)[:, 1]
    assert np.average(p, weights=w) == pytest.approx(np.average(data.t, weights=w), abs=0.03)


@every
def test_degenerate_data_give_finite_scores(kind, data):
    constant = kind(random_state=0).fit(np.ones((1000, 2)), data.t).predict_proba(np.ones((1, 2)))
    assert constant[0, 1] == pytest.approx(data.t.mean(), abs=0.01)
    for X, t in [(data.X[:30], data.t[:30]), (data.X, data.X[:, 0] > 0), ([[0], [1]], [0, 1])]:
        assert np.isfinite(1 / kind(random_state=0).fit(X, t).predict_proba(X)).all()


@boosted
def test_booster_params_reach_the_booster_under_any_alias(kind, data):
    def scores(**settings):
        return kind(n_estimators=20, **settings).fit(data.X, data.t).predict_proba(data.X)[:, 1]

    assert_array_equal(scores(booster_params={"eta": 0.5}), scores(learning_rate=0.5))
    assert scores(booster_params={"lambda": 1e6}).std() < 1e-4 < scores().std()
    sampled = [scores(booster_params={"colsample_bytree": 0.4}, random_state=seed) for seed in (1, 1, 2)]
    assert (sampled[0] == sampled[1]).all() and (sampled[0] != sampled[2]).any()
    assert kind().fit(data.X, data.t).feature_importances_.argmax() == 0


@boosted
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_estimators": 0}, "n_estimators"),
        ({"learning_rate": -1}, "learning_rate"),
        ({"max_depth": 1.5}, "max_depth"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"rule": "hinge"}, "rule"),
        ({"random_state": "x"}, "random_state"),
        ({"booster_params": {"scale_pos_weight": 3}}, "scale_pos_weight.*sample_weight"),
        ({"booster_params": {"subsample": 7}}, "subsample"),
    ],
)
def test_bad_settings(kind, settings, message, data):
    with pytest.raises(ValueError, match=message):
        kind(**settings).fit(data.X, data.t)
