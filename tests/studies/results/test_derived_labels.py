"""Labels that were made from the study's own outcomes get a warning, and real effect modifiers do not."""

import pickle
import warnings

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import gbm_tailored as gt
from gbm_tailored.studies.results import derived_labels

from ..heterogeneity.conftest import customers

SIZE = 1200
RNG = np.random.default_rng(0)
X = RNG.normal(size=(SIZE, 6))
LEFT_OUT = RNG.normal(size=SIZE)
T = RNG.binomial(1, 0.5, SIZE)
Y = X[:, 0] + T + RNG.normal(size=SIZE)


def analyse(y=Y, **options):
    return gt.estimate_effect(X, T, y, propensity=0.5, folds=2, **options)


@pytest.fixture(scope="module")
def result():
    return analyse()


def warns(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return any(issubclass(warning.category, gt.LeakageWarning) for warning in caught)


def forest():
    return RandomForestRegressor(10, max_features=3, random_state=0)


def fitted(model, result):
    return model.fit(X, result.pseudo_outcome).predict(X)


SCORES = {
    "forest": lambda result: fitted(forest(), result),
    "noisy forest": lambda result: fitted(RandomForestRegressor(5, max_features=1, random_state=0), result),
    "neighbours": lambda result: fitted(KNeighborsRegressor(5), result),
    "boosting": lambda result: fitted(lightgbm.LGBMRegressor(n_estimators=20, n_jobs=1, verbose=-1), result),
    "linear": lambda result: fitted(LinearRegression(), result),
    "untreated outcome": lambda result: forest().fit(X[T == 0], Y[T == 0]).predict(X),
    "pseudo-outcome": lambda result: result.pseudo_outcome,
    "outcome": lambda result: Y,
    "default learner": lambda result: result.conditional_effects().predict(X),
}


@pytest.mark.parametrize("source", SCORES)
def test_a_split_by_a_score_of_these_outcomes_is_noticed(result, source):
    score = SCORES[source](result)
    with pytest.warns(gt.LeakageWarning, match=r"groups seems to have been made from these rows.*effects\.groups"):
        result.by(score > np.median(score))


def test_every_follow_up_notices_whatever_the_form(result):
    score = fitted(forest(), result)
    assert warns(result.by, pd.qcut(score, 5, labels=list("dbeac")))
    assert warns(result.policy_gain, score > 1.5)
    assert warns(result.policy_gain, 1 / (1 + np.exp(-score)))
    assert warns(result.projection, pd.DataFrame({"x": X[:, 0], "score": score}))


@pytest.mark.slow
def test_a_learnt_policys_own_decisions_are_noticed_also_after_pickling(result):
    policy = result.conditional_effects(model=LinearRegression()).policy(1.0)
    assert warns(pickle.loads(pickle.dumps(result)).policy_gain, policy.predict(X), 1.0)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att", "groups": np.arange(SIZE) % 100, "repeats": 2},
        {"sample_weight": 1 + np.arange(SIZE) % 2, "weight_kind": "count"},
    ],
    ids=["clusters", "counts"],
)
@pytest.mark.slow
def test_a_sample_of_the_rows_tells_with_other_options(options, monkeypatch):
    monkeypatch.setattr(derived_labels, "_MOST_ROWS", SIZE // 2)
    result = analyse((Y > 0.5).astype(int), **options)
    score = result.conditional_effects(model=forest()).predict(X)
    for seen_by in (result, analyse((Y > 0.5).astype(int), **options)):
        assert warns(seen_by.by, score > np.median(score))
        assert not warns(seen_by.by, LEFT_OUT > 0)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.slow
def test_survival_notices_too():
    time = np.exp(Y)
    result = gt.estimate_survival(X, T, time, np.arange(SIZE) % 10 > 0, horizon=2, propensity=0.5, folds=2)
    score = fitted(forest(), result)
    assert warns(result.by, score > np.median(score)) and not warns(result.by, X[:, 0] > 0)


MODIFIERS = {"covariate": X[:, 1], "sum": X.sum(axis=1), "product": X[:, 1] * X[:, 2], "left out": LEFT_OUT}


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize("modifier", MODIFIERS)
@pytest.mark.parametrize(
    ("strength", "controls_part"),
    [(8, 0), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(0.5, 0), (3, 0.5)])],
)
def test_a_real_modifier_is_not_accused(modifier, strength, controls_part):
    """With a `controls_part`, the modifier lowers the untreated outcome as it raises the treated one."""
    flag = MODIFIERS[modifier] > 0
    result = analyse(Y + (T - controls_part) * strength * flag)
    result.conditional_effects(model=LinearRegression())
    assert not warns(result.by, flag)


def test_a_model_of_other_rows_is_not_accused(result):
    rng = np.random.default_rng(1)
    score = forest().fit(rng.normal(size=X.shape), rng.normal(size=SIZE)).predict(X)
    assert not warns(result.by, pd.qcut(score, 4))
    for same_for_all in (np.ones(SIZE), np.zeros(SIZE, bool)):
        assert not warns(result.policy_gain, same_for_all)


def test_real_segments_are_not_accused_although_the_learnt_model_sorts_them_perfectly():
    study = customers()
    result = gt.estimate_effect(study, "t", "y", covariates=["age", "city"], propensity="score", folds=2)
    result.conditional_effects()
    for segment in (study.city == "Oslo", study.truth > 2, study.truth > 0, study.truth):
        assert not warns(result.by, segment)


def test_sites_that_were_ranked_by_their_own_effects_are_noticed():
    site = np.arange(SIZE) % 40
    means = pd.Series(Y).groupby([site, T]).mean().unstack()
    observed = (means[1] - means[0]).to_numpy()
    assert warns(analyse(groups=site).by, (observed > np.median(observed))[site])
    assert not warns(analyse(Y + 4 * T * (site < 20), groups=site).by, site < 20)
