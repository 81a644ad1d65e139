"""The user's settings win, training reaches its optimum, and a fit that cannot learn is noticed."""

import warnings

import numpy as np
import pytest
import xgboost
from lightgbm.basic import _ConfigAliases
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from gbm_tailored.plugin.boosters import lgbm

from ...helpers import confounded
from .fitting import LGBM, XGB, both, own_margins, reloaded, train

pytestmark = pytest.mark.filterwarnings(
    "error::gbm_tailored.TailoredWarning", "ignore:.*Start them from a pilot", "ignore:The starting scores average"
)
#: A value for each of the parameters of `params` that has several spellings.
OTHER_VALUES = {
    "learning_rate": 0.07,
    "reg_alpha": 20,
    "reg_lambda": 3,
    "gamma": 400,
    "min_split_gain": 400,
    "num_leaves": 3,
    "min_child_weight": 2,
    "min_child_samples": 200,
    "max_delta_step": 5,
    "extra_trees": False,
}
XGBOOST_ALIASES = {"learning_rate": "eta", "reg_alpha": "alpha", "reg_lambda": "lambda", "gamma": "min_split_loss"}


def aliases(kind, name):
    if kind is XGB:
        return [XGBOOST_ALIASES[name]] if name in XGBOOST_ALIASES else []
    groups = _ConfigAliases._get_all_param_aliases().values()
    return [alias for group in groups if name in group for alias in group if alias != name]


@both
def test_the_users_value_wins_under_every_alias(kind, data):
    objective = kind()
    params = objective.params(data.t)

    def margins(changes):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gt.SettingWarning)
            return own_margins(train(objective, {**params, **changes}, data.X, data.t, rounds=2), data.X)

    aliased = [name for name in params if aliases(kind, name) and name not in ("objective", "metric", "verbose")]
    assert len(aliased) >= 4
    for name in aliased:
        expected = margins({name: OTHER_VALUES[name]})
        assert not np.allclose(expected, margins({})), name
        for alias in aliases(kind, name):
            assert_array_equal(margins({alias: OTHER_VALUES[name]}), expected, alias)


def test_the_one_alias_that_cannot_win_is_named(data):
    with pytest.warns(gt.SettingWarning, match="'metrics' has no effect beside 'metric'"):
        train(LGBM(), LGBM().params(data.t) | {"metrics": "auc"}, data.X, data.t, rounds=1)


@both
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(("earlier_shift", "strength"), [(-1.0, 0.5), (1.0, 0.5), (-1.0, 0.0)])
def test_trees_reach_todays_rates_from_the_pilot_of_an_earlier_year(kind, swapped, earlier_shift, strength):
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(6000, 3)).astype(float)
    logits = strength * X @ [1, -0.8, 0.6] - 0.65
    t = rng.binomial(1, expit(logits))
    pilot = gt.fit_pilot(X, rng.binomial(1, expit(logits + earlier_shift)))
    objective = kind(pilot=pilot, base_rate=t.mean() if swapped else None)
    p = objective.predict(train(objective, objective.params(t), X, t, objective.rounds(t)), X)
    assert p.mean() == pytest.approx(t.mean(), abs=0.01)
    assert np.abs(p - expit(logits)).mean() < 0.03


@pytest.mark.parametrize("penalty", [{"reg_alpha": 15}, {"reg_lambda": 0.5}, {"min_split_gain": 1e4}])
def test_lightgbm_leaves_its_start_under_any_penalty_and_keeps_the_settings(penalty):
    rng = np.random.default_rng(0)
    X, t = rng.normal(size=(4000, 2)), rng.random(4000) < 0.15
    objective = LGBM()
    params = objective.params(t) | penalty | {"path_smooth": 0}
    booster = train(objective, params, X, t, 40)
    assert objective.predict(booster, X).mean() == pytest.approx(t.mean(), abs=0.01)
    saved = lgbm.Config(booster)
    names = ["learning_rate", "max_delta_step"]
    assert_allclose([float(saved[name]) for name in names], [params[name] for name in names], rtol=1e-5)


def test_the_lightgbm_classifier_reaches_the_rate_without_an_intercept():
    rng = np.random.default_rng(0)
    X, t = rng.integers(2, size=(4000, 3)), rng.random(4000) < 0.1
    model = gt.TailoredLGBMClassifier(fit_intercept=False, n_estimators=60).fit(X, t)
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(t.mean(), abs=0.01)


@both
@pytest.mark.parametrize("intercept", [-3.4, -0.8])
@pytest.mark.parametrize("penalty", [{"min_child_weight": 1}, {"reg_lambda": 10}, {"max_delta_step": 1}])
def test_penalties_for_log_loss_on_the_raw_scale_are_shown_the_swap(kind, intercept, penalty):
    d = confounded(2000, intercept=intercept)
    with pytest.warns(gt.SettingWarning, match=rf"sized for log-loss.*gt\.{kind.__name__}\(base_rate=t\.mean\(\)\)"):
        train(kind(), kind().params(d.t) | penalty, d.X, d.t)
    train(kind(base_rate=d.t.mean()), penalty | {"max_depth": 2}, d.X, d.t)


@both
@pytest.mark.parametrize(
    "brake",
    [
        {"min_child_weight": 500},
        {"reg_alpha": 1e3},
        {"reg_lambda": 1e5},
        {"gamma": 1e3},
        {"learning_rate": 1e-4},
        {"max_delta_step": 1e-3},
    ],
)
def test_a_fit_that_is_kept_from_learning_is_noticed(kind, brake, data):
    objective = kind(base_rate=data.t.mean())
    brake = {"min_split_gain": brake["gamma"]} if kind is LGBM and "gamma" in brake else brake
    with pytest.warns(gt.SettingWarning, match="could hardly learn"):
        booster = train(objective, brake, data.X, data.t)
    assert objective.predict(booster, data.X).std() < 0.02 * data.p.std()


@both
def test_a_fit_that_ends_far_from_the_base_rate_is_noticed(kind):
    d = confounded(2000, intercept=-2)
    params = kind().params(d.t) | {"learning_rate": 0.04} | ({"base_score": 0} if kind is XGB else {})
    with pytest.warns(gt.CalibrationWarning, match="Training ends with scores that average 0.[34]"):
        train(kind(), params, d.X, d.t, 10)


@both
@pytest.mark.parametrize("rule", ["mse", "att", "log"])
@pytest.mark.parametrize(("rows", "intercept", "strength"), [(80, 0, 1), (1500, -3, 0), (1500, 2.5, 1.5)])
def test_the_default_settings_give_no_warning_also_in_a_trial(kind, rule, rows, intercept, strength):
    d, objective = confounded(rows, 0, intercept, strength), kind(rule)
    booster = train(objective, objective.params(d.t, d.w), d.X, d.t, objective.rounds(d.t, d.w), w=d.w)
    assert objective.predict(booster, d.X).mean() == pytest.approx(np.average(d.t, weights=d.w), abs=0.05)


@both
def test_monotone_constraints_hold_for_the_whole_score_or_are_noticed(kind):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(2000, 1))
    t = rng.binomial(1, expit(X[:, 0] - 1.5 * np.sin(2 * X[:, 0])))
    constraint = {"monotone_constraints": (1,) if kind is XGB else [1]}
    for pilot in (gt.fit_pilot(X, t), LogisticRegression().fit(X, t)):
        with pytest.warns(gt.SettingWarning, match="may not be monotone"):
            train(kind(pilot=pilot, base_rate=t.mean()), constraint, X, t, rounds=1)
    for pilot in (None, gt.fit_pilot(X, t, monotone_constraints=[1])):
        objective = kind(pilot=pilot, base_rate=t.mean())
        p = objective.predict(train(objective, constraint, X, t), np.sort(X, axis=0))
        assert np.diff(p).min() > -1e-6


def test_the_l1_penalty_after_a_pilot_goes_with_the_gain_that_xgboost_uses(data):
    def two_leaves(margins, matrix):
        return np.array([3.0, -3.0]), np.ones(2)

    params = {"alpha": 1, "lambda": 0, "max_delta_step": 100, "min_child_weight": 0}
    stump = xgboost.train(params, xgboost.DMatrix([[0.0], [1.0]], [0, 1]), 1, obj=two_leaves)
    factor = {2 * (3**2 - 1): 1.0, 2 * (3 - 1) ** 2: 1.35}[stump.get_score(importance_type="gain")["f0"]]
    pilot = LogisticRegression().fit(data.X, data.t)
    ours, unchanged = (kind(pilot=pilot).params(data.t)["reg_alpha"] for kind in (XGB, LGBM))
    assert ours == pytest.approx(factor * unchanged)


def cells_with(shares):
    """Return three 0/1 covariates, and a treatment with exactly these shares in their eight cells of 500 rows."""
    cell = np.repeat(np.arange(8), 500)
    X = (cell[:, None] >> np.arange(3)) & 1
    t = np.tile(np.arange(500), 8) < 500 * np.array(shares)[cell]
    return X.astype(float), t.astype(float)


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize(
    ("kind", "penalty", "shares"),
    [
        (XGB, "min_child_weight", [0.01, 0.99, 0.5, 0.03, 0.95, 0.2, 0.01, 0.98]),
        (LGBM, "min_data_in_leaf", [0.016, 0.008, 0.014, 0.014, 0.016, 0.024, 0.016, 0.634]),
    ],
)
def test_rows_that_a_penalty_strands_in_a_tail_are_noticed(kind, penalty, shares, is_mirrored):
    X, t = cells_with(1 - np.array(shares) if is_mirrored else shares)
    objective = kind(base_rate=t.mean())
    with pytest.warns(gt.CalibrationWarning, match=f"Training ends.*{penalty}"):
        train(objective, {"learning_rate": 0.3}, X, t, 60)
    freed = train(objective, {"learning_rate": 0.3, penalty: 0}, X, t, 60)
    assert_allclose(objective.predict(freed, X[::500]), t.reshape(8, -1).mean(axis=1), atol=0.02)


def test_rows_that_a_step_has_thrown_into_a_tail_are_noticed():
    rng = np.random.default_rng(1)
    X = (rng.random((4000, 3)) < 0.5).astype(float)
    cell = (X @ [1, 2, 4]).astype(int)
    t = rng.binomial(1, np.array([0.01, 0.99, 0.5, 0.05, 0.95, 0.2, 0.02, 0.98])[cell])
    objective = LGBM("att", base_rate=t.mean())
    with pytest.warns(gt.CalibrationWarning, match="overshot"):
        booster = train(objective, {"learning_rate": 1}, X, t, 200)
    assert objective.predict(booster, X)[t == 1].min() < 1e-6


@pytest.mark.parametrize("name", ["pos_bagging_fraction", "neg_subsample"])
def test_lightgbm_samples_no_arm_and_that_is_noticed(name, data):
    objective = LGBM(base_rate=data.t.mean())
    with pytest.warns(gt.SettingWarning, match="neg_bagging_fraction do nothing"):
        booster = train(objective, {name: 0.3, "bagging_freq": 1}, data.X, data.t, 3)
    assert_array_equal(own_margins(booster, data.X), own_margins(train(objective, {}, data.X, data.t, 3), data.X))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lightgbm_boosters_params_serve_again_in_silence(data, capsys):
    objective = LGBM(base_rate=data.t.mean())
    first = train(objective, {}, data.X, data.t, 3)
    for booster in (first, reloaded(first)):
        again = train(objective, booster.params | {"objective": objective, "num_iterations": 3}, data.X, data.t, 3)
        assert_array_equal(objective.predict(again, data.X), objective.predict(first, data.X))
    assert "keyword has been found" not in capsys.readouterr().out
