"""`predict` returns the scores that training optimised, or says why it cannot."""

import copy
import pickle
import re
from dataclasses import replace

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from gbm_tailored.plugin.boosters import xgb

from .fitting import LGBM, XGB, both, data_set, own_margins, reloaded, train

pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning", "ignore:.*which LightGBM does not keep")


def stored_copies(booster, folder):
    path = folder / "model.json"
    booster.save_model(path)
    return [booster, type(booster)(model_file=path), pickle.loads(pickle.dumps(booster)), copy.deepcopy(booster)]


@both
@pytest.mark.parametrize("base_rate", [None, 0.4])
@pytest.mark.parametrize("start", ["none", "zero", "constant", "pilot"])
@pytest.mark.parametrize("continued", [False, True])
def test_every_stored_copy_gives_the_scores_of_the_last_round(kind, base_rate, start, continued, data, tmp_path):
    pilot = LogisticRegression(C=0.01).fit(data.X, data.t) if start == "pilot" else None
    objective, log = kind("bias", pilot=pilot, base_rate=base_rate), []
    margins = {"zero": np.zeros(1000), "constant": np.full(1000, objective.start(data.t) - 0.3)}.get(start)
    params = objective.params(data.t, data.w) | {"subsample": 0.7} | ({"subsample_freq": 1} if kind is LGBM else {})
    options = {"rounds": 3, "w": data.w, "start": margins}
    earlier = reloaded(train(objective, params, data.X, data.t, **options)) if continued else None
    booster = train(objective, params, data.X, data.t, earlier=earlier, log=log, **options)

    reader = kind("bias", pilot=pilot)  # The scale comes from the record.
    for stored in stored_copies(booster, tmp_path):
        losses = objective.rule.loss(data.t, reader.predict(stored, data.X))
        assert np.average(losses, weights=data.w) == pytest.approx(log[-1], abs=5e-6)


def test_a_constant_base_margin_is_added_for_every_kind_of_table(data):
    objective = XGB()
    booster = train(objective, objective.params(data.t), data.X, data.t, 2, start=np.zeros(1000))
    expected = objective.rule.inverse_link(booster.predict(xgboost.DMatrix(data.X, base_margin=np.zeros(1000))))
    with_margins = xgboost.DMatrix(data.X, base_margin=np.zeros(1000))
    for table in (data.X, data.X.tolist(), pd.DataFrame(data.X), xgboost.DMatrix(data.X), with_margins):
        assert_allclose(objective.predict(booster, table), expected, atol=1e-6)


@pytest.mark.parametrize("keep_training_booster", [False, True])
def test_add_start_changes_no_score_and_is_needed_only_once(keep_training_booster, data):
    objective = LGBM()
    start = objective.start(data.t)
    dataset = lightgbm.Dataset(data.X, data.t, init_score=np.full(1000, start))
    booster = lightgbm.train(objective.params(data.t), dataset, 3, keep_training_booster=keep_training_booster)
    with pytest.warns(gt.RawMarginWarning, match="These scores include it"):
        before = objective.predict(booster, data.X)
    objective.add_start(booster, start)
    assert_allclose(objective.predict(reloaded(booster), data.X), before)
    assert_allclose(objective.rule.inverse_link(own_margins(booster, data.X)), before)
    with pytest.warns(gt.RawMarginWarning, match="Call it once"):
        objective.add_start(booster, start)


@both
@pytest.mark.parametrize(("trained", "asked"), [("att", "mse"), ("att", "atc"), ("mse", "log"), ("log", "att")])
def test_another_rule_is_refused_whatever_the_trees_show(kind, trained, asked, data):
    booster = reloaded(train(kind(trained, base_rate=0.4), {}, data.X, data.t, rounds=1))
    with pytest.raises(ValueError, match=f"trained with the rule '{trained}', not '{asked}'"):
        kind(asked).predict(booster, data.X)


@both
def test_a_rule_is_known_by_its_link_and_not_by_its_name(kind, data):
    twin = gt.make_rule(weight=lambda p: 2 / p**2 + 2 / (1 - p) ** 2)
    booster = train(kind(twin, base_rate=0.4), {}, data.X, data.t, rounds=2)
    assert_allclose(kind("bias").predict(booster, data.X), kind(twin).predict(booster, data.X), rtol=1e-6)
    with pytest.raises(ValueError, match="another rule that is named 'custom'"):
        kind(gt.make_rule(weight=lambda p: 1 / (p * (1 - p)))).predict(booster, data.X)


@both
def test_training_goes_on_only_on_the_same_scale(kind, data):
    first = train(kind(base_rate=0.4), {}, data.X, data.t, rounds=1)
    for other in (kind(base_rate=0.38), kind()):
        with pytest.raises(ValueError, match=r"trained with base_rate=0\.4; .* to continue"):
            train(other, {}, data.X, data.t, rounds=1, earlier=first)


@both
def test_a_model_of_log_loss_is_neither_read_nor_continued_as_a_swapped_one(kind, data):
    objective = kind("log", base_rate=0.4)
    if kind is XGB:
        native = xgboost.train({"objective": "binary:logistic"}, xgboost.DMatrix(data.X, data.t), 1)
    else:
        loaded_params = reloaded(train(objective, {}, data.X, data.t, rounds=1)).params  # They hold a record.
        params = loaded_params | {"objective": "binary", "num_iterations": 1}
        native = lightgbm.train(params, lightgbm.Dataset(data.X, data.t))
    with pytest.raises(ValueError, match="not trained with this objective"):
        objective.predict(native, data.X)
    with pytest.raises(ValueError, match="continued was not trained with base_rate"):
        train(objective, {}, data.X, data.t, rounds=1, earlier=native)


def test_trees_that_were_added_without_the_objective_are_noticed(data):
    objective = XGB(base_rate=0.4)
    first = train(objective, {}, data.X, data.t, rounds=3)
    assert_array_equal(objective.predict(first[:2], data.X), objective.predict(first, data.X, iteration_range=(0, 2)))
    with pytest.warns(gt.RawMarginWarning, match="after round 3.*without obj=objective"):
        objective.predict(xgboost.train({}, xgboost.DMatrix(data.X, data.t), 1, xgb_model=first), data.X)


def test_derivatives_that_are_passed_on_by_hand_are_the_same_and_need_a_stamp(data):
    objective, matrix = XGB(base_rate=0.4), xgboost.DMatrix(data.X, data.t)
    params = {"base_score": 0.0, "max_depth": 2}
    booster = xgboost.Booster(params, [matrix])
    for step in range(3):
        gradient, hessian = objective(booster.predict(matrix, output_margin=True), matrix)
        booster.boost(matrix, step, grad=gradient, hess=hessian)
    with pytest.raises(ValueError, match=r"objective\.stamp"):
        objective.predict(booster, data.X)
    objective.stamp(booster)
    expected = objective.predict(train(objective, params, data.X, data.t, 3), data.X)
    assert_allclose(objective.predict(booster, data.X), expected, atol=1e-6)


@both
def test_a_model_that_is_loaded_into_the_same_booster_is_read_anew(kind, data):
    booster, other = (train(kind(base_rate=rate), {}, data.X, data.t, rounds=1) for rate in (0.35, 0.45))
    kind().predict(booster, data.X)
    booster.load_model(other.save_raw()) if kind is XGB else booster.model_from_string(other.model_to_string())
    assert_array_equal(kind().predict(booster, data.X), kind().predict(other, data.X))


@pytest.mark.filterwarnings("ignore:.*booster=dart")
def test_dart_is_refused_where_xgboost_would_drop_its_weights(data):
    objective = XGB(base_rate=0.4)
    booster = train(objective, {"booster": "dart", "rate_drop": 0.5}, data.X, data.t, rounds=3)
    record = xgb.read_record(booster)
    assert record.is_dart
    assert_allclose(objective.predict(reloaded(booster), data.X), objective.predict(booster, xgboost.DMatrix(data.X)))
    if xgb.installed_version() < (3, 4):
        xgb.write_record(booster, replace(record, version=(3, 4)))
        with pytest.raises(ValueError, match=r"DART's dropout by XGBoost 3\.4"):
            objective.predict(booster, data.X)


@pytest.mark.filterwarnings("ignore:.*gblinear")
def test_a_linear_booster_is_swapped_too(data):
    objective = XGB(base_rate=data.t.mean())
    p = objective.predict(train(objective, {"booster": "gblinear"}, data.X, data.t), data.X)
    assert np.abs(p - data.p).mean() < 0.05


@both
def test_a_validation_set_without_the_training_sets_start_is_noticed(kind, data):
    objective = kind()
    dataset, valid = (data_set(objective, data.X, data.t, start) for start in (np.full(1000, -3.0), None))
    with pytest.warns(gt.RawMarginWarning, match="a validation set has none"):
        if kind is XGB:
            options = {"evals": [(valid, "valid")], "custom_metric": objective.metric, "verbose_eval": False}
            xgboost.train(objective.params(data.t), dataset, 1, obj=objective, **options)
        else:
            lightgbm.train(objective.params(data.t), dataset, 1, valid_sets=[valid], feval=objective.metric)


def without_record(booster):
    """Return the booster as an earlier release would have saved it."""
    if isinstance(booster, xgboost.Booster):
        booster.set_attr(gbm_tailored=None)
        return reloaded(booster)
    return lightgbm.Booster(model_str=re.sub(r"\[valid: .*\]", "[valid: ]", booster.model_to_string()))


@both
def test_without_a_record_the_first_trees_show_the_rule(kind, data):
    objective = kind("bias")
    booster = train(objective, objective.params(data.t, data.w), data.X, data.t, 3, w=data.w)
    expected, released = objective.predict(booster, data.X), without_record(booster)
    assert_array_equal(objective.predict(released, data.X), expected)
    with pytest.raises(ValueError, match="trained on the rule 'bias'"):
        kind("mse").predict(released, data.X)
    with pytest.raises(ValueError, match="not with base_rate="):
        kind("bias", base_rate=0.4).predict(released, data.X)


def test_without_a_record_the_first_trees_show_a_lost_start(data):
    objective = LGBM()
    start = objective.start(data.t)
    booster = train(objective, objective.params(data.t), data.X, data.t, 3, start=np.full(1000, start))
    released = without_record(booster)
    with pytest.warns(gt.RawMarginWarning, match="these scores are wrong.*add_start"):
        objective.predict(released, data.X)
    objective.add_start(released, start)
    assert_allclose(objective.predict(released, data.X), objective.predict(booster, data.X))
