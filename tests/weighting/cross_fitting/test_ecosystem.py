import doubleml
import numpy as np
import pandas as pd
import pytest
from causallib.estimation import IPW
from doubleml.utils import PSProcessorConfig
from econml.dr import LinearDRLearner
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gbm_tailored as gt

from ...helpers import confounded

pytestmark = pytest.mark.parametrize(
    "kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier, gt.TailoredLogisticRegression]
)


def test_doubleml_gives_our_estimate(kind, data):
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(data.X, data.y, data.t),
        LinearRegression(),
        kind(),
        n_folds=3,
        ps_processor_config=PSProcessorConfig(clipping_threshold=1e-12),
    ).fit()
    p = peer.predictions["ml_m"].ravel()
    ours = gt.estimate_effect(data.X, data.t, data.y, None, LinearRegression(), peer.smpls[0], propensity=p)
    assert_allclose([ours.aipw.estimate, ours.aipw.std_error], [peer.coef[0], peer.se[0]], rtol=1e-8)
    assert np.corrcoef(p, data.p)[0, 1] > 0.85


def test_econml_finds_the_effect_and_its_slope(kind):
    d = confounded(3000)
    learner = LinearDRLearner(model_propensity=kind(), model_regression=LinearRegression(), random_state=0)
    learner.fit(d.y, d.t, X=d.X[:, :1], W=d.X[:, 1:])
    assert_allclose(learner.effect([[0], [1]]), [2, 3], atol=0.25)


def test_causallib_gives_our_hajek(kind, frame):
    X, t, y = frame.drop(columns=["treated", "outcome"]), frame.treated, frame.outcome
    peer = IPW(kind()).fit(X, t)
    means = peer.estimate_population_outcome(X, t, y)
    ours = gt.hajek(t, y, peer.learner.predict_proba(X)[:, 1])
    assert ours.estimate == pytest.approx(means[1] - means[0], rel=1e-8)


def test_grid_search_over_a_pipeline(kind, data):
    key, values = ("C", [1e-6, 100]) if kind is gt.TailoredLogisticRegression else ("n_estimators", [1, 100])
    key, labels = f"{kind.__name__.lower()}__{key}", pd.Series(data.t).map({0: "no", 1: "yes"})
    search = GridSearchCV(make_pipeline(StandardScaler(), kind()), {key: values}, scoring=gt.rule_scorer(), cv=KFold(3))
    assert search.fit(data.X, labels).best_params_ == {key: 100}
    loss = gt.get_rule().loss(data.t, search.predict_proba(data.X)[:, 1]).mean()
    assert search.score(data.X, labels) == pytest.approx(-loss)
