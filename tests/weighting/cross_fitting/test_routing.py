import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import gbm_tailored as gt

GROUPS = np.arange(1000) // 10


def search(model, grid, **options):
    return GridSearchCV(model, grid, cv=GroupKFold(2), error_score="raise", **options)


NESTED = {
    "search": lambda: search(LogisticRegression(), {"C": [1, 10]}),
    "pipeline in a search": lambda: search(
        make_pipeline(StandardScaler(), LogisticRegression()), {"logisticregression__C": [1]}, scoring="neg_log_loss"
    ),
    "search in a pipeline": lambda: make_pipeline(StandardScaler(), search(LogisticRegression(), {"C": [1]})),
    "ours, with our scorer": lambda: search(
        gt.TailoredLGBMClassifier(n_estimators=20), {"max_depth": [2]}, scoring=gt.rule_scorer()
    ),
    "calibrator": lambda: CalibratedClassifierCV(LogisticRegression(), cv=GroupKFold(2)),
    "pipeline in a vote": lambda: VotingClassifier(
        [("a", make_pipeline(StandardScaler(), LogisticRegression()))], voting="soft"
    ),
}


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("routing", [False, True])
def test_groups_and_weights_reach_nested_models(name, routing, data):
    w = np.where(data.t, 3.0, 1.0)
    with sklearn.config_context(enable_metadata_routing=routing):
        p = gt.cross_fit_propensity(data.X, data.t, NESTED[name](), 2, sample_weight=w, groups=GROUPS)
        plain = gt.cross_fit_propensity(data.X, data.t, NESTED[name](), 2, groups=GROUPS)
    assert np.average(p, weights=w) == pytest.approx(np.average(data.t, weights=w), abs=0.03)
    assert plain.mean() == pytest.approx(data.t.mean(), abs=0.03)


def test_a_search_scores_its_candidates_with_the_weights(data):
    models = NESTED["pipeline in a search"](), search(Ridge(), {"alpha": [1]})
    result = gt.estimate_effect(data.X, data.t, data.y, *models, sample_weight=data.w, groups=GROUPS)
    rows, losses = np.flatnonzero(result.fold != 0), []
    X, t, w = data.X[rows], data.t[rows], data.w[rows] / data.w.mean()
    for train, test in GroupKFold(2).split(X, t, GROUPS[rows]):
        model = make_pipeline(StandardScaler(), LogisticRegression()).fit(
            X[train], t[train], logisticregression__sample_weight=w[train]
        )
        losses.append(sklearn.metrics.log_loss(t[test], model.predict_proba(X[test]), sample_weight=w[test]))
    assert_allclose(result.propensity_models[0].best_score_, -np.mean(losses))
    assert result.aipw.estimate == pytest.approx(2, abs=0.3)


def test_a_meta_estimator_that_routes_nothing_still_gets_the_weights(data):
    model = AdaBoostClassifier(DecisionTreeClassifier(max_depth=1), n_estimators=5)
    weighted, plain = (
        gt.cross_fit_propensity(data.X, data.t, model, 2, sample_weight=w) for w in (1 + 3 * data.t, None)
    )
    assert weighted.mean() > plain.mean() + 0.1


def test_weights_are_never_dropped(data):
    model = GridSearchCV(make_pipeline(StandardScaler(), KNeighborsClassifier(50)), {}, cv=KFold(2))
    with pytest.raises(ValueError, match=r"KNeighborsClassifier\.fit does not take it"):
        gt.cross_fit_propensity(data.X, data.t, model, sample_weight=data.w)
