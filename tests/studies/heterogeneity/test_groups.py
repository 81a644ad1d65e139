"""The effect within groups of predicted benefit."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import gbm_tailored as gt
from gbm_tailored._core.rows import counts
from gbm_tailored.studies.heterogeneity.held_out import HeldOut

from .conftest import analyse


def trial(seed, size=300, slope=0.0, **options):
    """Return a quick analysis of an effect of 1 + slope x0."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(size, 2))
    t = rng.binomial(1, 0.5, size)
    y = X[:, 1] + t * (1 + slope * X[:, 0]) + rng.normal(size=size)
    return gt.estimate_effect(X, t, y, None, LinearRegression(), propensity=0.5, folds=2, **options)


def test_the_groups_rise_hold_every_row_and_are_described(effects, result, study):
    groups = effects.groups(3)
    assert isinstance(groups, gt.Subgroups) and groups["group"].tolist() == [1, 2, 3]
    thirds = [part.mean() for part in np.array_split(np.sort(study.truth), 3)]
    assert_allclose(groups["estimate"], thirds, atol=0.25)
    assert groups.equality_p_value < 1e-10

    sizes = groups["n_control"] + groups["n_treated"]
    assert sizes.sum() == len(study) and np.ptp(sizes) < 100
    assert np.average(groups["estimate"], weights=sizes) == pytest.approx(result.aipw.estimate)
    means = groups.covariate_means.to_frame().set_index("covariate")
    assert np.average(means.loc["age"], weights=sizes) == pytest.approx(study.age.mean())
    assert means.group_3["city = Oslo"] > 0.8 and means.group_1["age"] > 60
    assert "city = Oslo" in str(pickle.loads(pickle.dumps(groups)))
    assert str(effects.groups(3)) == str(groups)


def test_of_any_two_folds_one_has_no_part_in_the_others_predictions():
    learner = trial(0).conditional_effects(model=LinearRegression())._learner
    sample = learner.sample
    before = HeldOut.of(learner)
    reaches = []
    for fold in range(5):
        # A fold's outcomes also reach the other rows' out-of-fold predictions.
        rows = replace(sample.rows, y=sample.rows.y + 9 * (before.fold == fold), mu1=sample.rows.mu1 + fold + 1)
        after = HeldOut.of(replace(learner, sample=replace(sample, rows=rows)))
        reaches.append((after.effects != before.effects).any(axis=1))
    reaches = np.array(reaches)
    assert_array_equal(reaches.sum(axis=0), 2)
    assert not (reaches & reaches.T).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize("model", [KNeighborsRegressor(1), LinearRegression()], ids=repr)
def test_a_constant_effect_is_rejected_at_about_the_level(model):
    p_values = [trial(seed).conditional_effects(model=model).groups(3).equality_p_value for seed in range(100)]
    assert np.mean(np.less(p_values, 0.05)) <= 0.1 and 0.4 < np.mean(p_values) < 0.6


def test_where_lower_is_better_the_largest_effect_comes_first():
    result = trial(0, 1000, slope=2)
    usual, turned = (result.conditional_effects(model=LinearRegression(), lower_is_better=v) for v in (False, True))
    assert (np.diff(usual.groups()["estimate"]) > 0).all()
    assert_allclose(turned.groups()["estimate"], usual.groups()["estimate"][::-1], atol=0.1)


def test_constant_predictions_are_split_at_random_and_not_by_row_or_fold(study):
    result = analyse(study.sort_values("truth"), None, LinearRegression(), covariates=["age"], propensity="score")
    with pytest.warns(gt.DataWarning, match="too few distinct values for 4 groups"):
        groups = result.conditional_effects("age", DummyRegressor()).groups(4)
    assert groups.equality_p_value > 0.01 and groups["n_treated"].min() > 200


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize(
    "options",
    [{"estimand": "att", "repeats": 2}, {"estimand": "ato", "sample_weight": "age"}, {"trim": 0.3, "groups": "shop"}],
    ids=str,
)
@pytest.mark.slow
def test_the_groups_are_those_of_by_where_the_order_is_certain(study, options):
    """The model reads one flag, which halves every fold nearly evenly."""
    frame = study.assign(shop=np.arange(2000) % 80, flag=np.arange(2000) // 80 % 2)
    frame["y"] += frame.t * (4 * frame.flag - frame.truth)
    covariates = ["age", "member", "flag"]
    result = analyse(frame, None, LinearRegression(), covariates=covariates, propensity="score", **options)
    groups, expected = result.conditional_effects("flag", LinearRegression()).groups(2), result.by("flag")
    assert_allclose(groups["estimate"], expected["estimate"], atol=0.35)
    assert groups.estimates[1].estimand == result.estimand
    assert groups.estimates[1].clusters == expected.estimates[0].clusters


def test_copies_within_a_cluster_add_no_precision(study):
    frame = study[:400].assign(person=np.arange(400))
    errors = []
    for table, groups in ((frame, None), (pd.concat([frame] * 4), "person")):
        result = analyse(table, None, LinearRegression(), covariates=["age"], propensity="score", groups=groups)
        errors.append(result.conditional_effects(model=LinearRegression()).groups(2)["std_error"])
    assert_allclose(*errors, rtol=0.2)


def test_tied_counts_are_split_as_their_rows_would_be(monkeypatch):
    monkeypatch.setattr(counts, "MOST_PIECES", 200)
    cells = pd.DataFrame({"a": np.repeat([0, 1], 4), "t": [0, 0, 1, 1] * 2, "y": [0, 1] * 4})
    cells["n"] = 1000 * np.array([8, 2, 8, 2, 8, 2, 5, 5])
    options = {"propensity": 0.5, "folds": 2, "sample_weight": "n", "weight_kind": "count"}
    effects = gt.estimate_effect(cells, "t", "y", None, LinearRegression(), **options).conditional_effects()
    with pytest.warns(gt.DataWarning, match="too few distinct values"):
        groups = effects.groups(4)
    assert_allclose(groups["estimate"], [0, 0, 0.3, 0.3], atol=0.025)
    assert_allclose(groups["std_error"][:2], np.sqrt(2 * 0.16 / 5000), rtol=0.1)
    assert (groups["n_control"] + groups["n_treated"]).sum() == 40_000


def test_bad_arguments(effects):
    for k in (1, 0, 2.5, "4", 201):
        with pytest.raises(ValueError, match="k must be"):
            effects.groups(k)
    with pytest.raises(ValueError, match="level"):
        effects.groups(level=95)
    with pytest.raises(ValueError, match=r"conditional_effects\(\) again"):
        pickle.loads(pickle.dumps(effects)).groups()
    with pytest.raises(ValueError, match=r"has no row in the .* arm.*fewer groups"):
        trial(0, 100).conditional_effects(model=LinearRegression()).groups(50)
