import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, ShuffleSplit, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import gbm_tailored as gt

ROWS = np.arange(1000)


@pytest.mark.parametrize("model", [None, gt.TailoredXGBClassifier()])
def test_no_row_is_scored_by_a_model_that_saw_its_treatment(model, data):
    folds = [(np.flatnonzero(k != ROWS % 3)[::-1], np.flatnonzero(k == ROWS % 3)) for k in range(3)]
    before = gt.cross_fit_propensity(data.X, data.t, model, folds)
    after = gt.cross_fit_propensity(data.X, np.where(ROWS % 3 == 0, 1 - data.t, data.t), model, folds)
    assert_array_equal(before[::3], after[::3])
    assert np.abs(before - after)[1::3].mean() > 0.05
    assert np.corrcoef(before, data.p)[0, 1] > 0.85


def test_matches_scikit_learn_with_weights_in_a_pipeline(data):
    model, w = make_pipeline(StandardScaler(), LogisticRegression()), data.w / data.w.mean()
    params = {"logisticregression__sample_weight": w}
    expected = cross_val_predict(model, data.X, data.t, cv=KFold(4), method="predict_proba", params=params)
    assert_allclose(gt.cross_fit_propensity(data.X, data.t, model, KFold(4), sample_weight=data.w), expected[:, 1])
    assert not hasattr(model[-1], "coef_")


@pytest.mark.parametrize("model", [None, RandomForestClassifier(5, min_samples_leaf=100)])
def test_the_seed_fixes_folds_and_models(model, data):
    first, again, other = (gt.cross_fit_propensity(data.X, data.t, model, 2, seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_other_models_get_one_hot_columns_or_the_frame(frame):
    X, logistic = frame[["city", "smoker"]], LogisticRegression(tol=1e-10)
    columns = make_column_transformer((OneHotEncoder(), ["city"]), remainder="passthrough")
    by_name = gt.cross_fit_propensity(X, frame.treated, make_pipeline(columns, logistic))
    assert_allclose(gt.cross_fit_propensity(X, frame.treated, logistic), by_name, atol=1e-6)


def test_folds_are_stratified_and_keep_groups_whole(data):
    fold = gt.estimate_effect(data.X, data.t, data.y).fold
    assert np.ptp(np.bincount(fold, data.t)) <= 1
    fold = gt.estimate_effect(data.X, data.t, data.y, groups=ROWS // 10).fold
    assert (np.ptp(fold.reshape(100, 10), axis=1) == 0).all() and len(set(fold)) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "folds must be an integer of at least 2"),
        ({"folds": "5"}, "folds must be a number, a splitter"),
        ({"t": ROWS < 3}, "too few rows in the treated arm for folds=5: it has 3"),
        ({"t": ROWS < 100, "folds": KFold(2)}, "too few rows in the treated arm"),
        ({"folds": [(ROWS, ROWS)]}, "both its training and its test"),
        ({"folds": KFold(3), "groups": ROWS % 7}, "groups in both"),
        ({"folds": ShuffleSplit(2, random_state=0)}, "exactly once"),
        ({"folds": [(ROWS[:500], ROWS[500:] + 1)]}, "outside 0 to 999"),
        ({"groups": ROWS % 3}, "3 groups, too few"),
        ({"X": np.ones((0, 2))}, "X is empty"),
        ({"X": np.ones((999, 2))}, "same length"),
        ({"model": LogisticRegression}, "estimator object"),
        ({"model": KNeighborsClassifier(), "sample_weight": ROWS + 1}, "does not take it"),
        ({"model": KNeighborsClassifier(1)}, "prediction of model has scores outside"),
        ({"model": xgboost.XGBClassifier(objective=gt.XGBoostObjective())}, "TailoredXGBClassifier"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter")
def test_bad_input(change, message, data):
    with pytest.raises(ValueError, match=message):
        gt.cross_fit_propensity(**{"X": data.X, "t": data.t} | change)
