import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import gbm_tailored as gt
from gbm_tailored._core.inputs.encoding import read_covariates
from gbm_tailored.studies.heterogeneity.new_rows import Columns
from gbm_tailored.studies.heterogeneity.tree_search import fit_tree

from .conftest import analyse


@pytest.mark.filterwarnings("error::gbm_tailored.LeakageWarning")
def test_a_given_rule_is_worth_the_mean_of_its_pseudo_outcomes(result, study):
    treat = study.city == "Oslo"
    values, gain = treat * (result.pseudo_outcome - 0.3), result.policy_gain(treat, cost=0.3)
    assert (gain.estimate, gain.std_error) == pytest.approx((values.mean(), values.std(ddof=0) / np.sqrt(2000)))
    assert gain.estimate == pytest.approx((treat * (study.truth - 0.3)).mean(), abs=2 * gain.std_error)
    assert result.policy_gain("member") == result.policy_gain(study.member.tolist())
    assert result.policy_gain(treat, lower_is_better=True).estimate == -result.policy_gain(treat).estimate
    assert result.policy_gain(treat / 2, 0.3).estimate == pytest.approx(gain.estimate / 2)
    assert result.policy_gain(False).conf_int() == (0, 0)
    assert result.policy_gain(True).estimate == pytest.approx(result.aipw.estimate)


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att", "sample_weight": "age", "groups": "shop"},
        {"estimand": "ato", "missing_outcome": "weight", "repeats": 2},
        {"trim": 0.25, "sample_weight": "n", "weight_kind": "count"},
    ],
)
@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_treating_all_gains_the_average_effect_and_gains_add_up(study, options):
    frame = study[:500].assign(shop=np.arange(500) % 50, n=1 + np.arange(500) % 2)
    if "missing_outcome" in options:
        frame.loc[::5, "y"] = np.nan
    result = analyse(frame, folds=2, **options)
    everyone = result.policy_gain(np.ones(500, bool))
    assert everyone.conf_int() == pytest.approx(result.aipw.conf_int())
    parts = [result.policy_gain(treat, cost=1).estimate for treat in (frame.member, ~frame.member)]
    assert sum(parts) == pytest.approx(result.aipw.estimate - 1)
    assert result.conditional_effects().policy(cost=-9).gain.estimate == pytest.approx(9 + everyone.estimate, abs=0.4)


def test_a_learnt_rule_reads_in_the_users_words_and_knows_its_worth(effects, new):
    rule = effects.policy(cost=2.2)
    assert str(rule).splitlines()[:2] in (
        [f"Treat if {conditions}", "Otherwise do not treat."]
        for conditions in ("city is Oslo and age <= 50", "age <= 50 and city is Oslo")
    )
    treat = pickle.loads(pickle.dumps(rule)).predict(new.iloc[:, ::-1])
    assert treat.dtype == bool and (treat == (new.truth > 2.2)).all()
    assert rule.share == pytest.approx(treat.mean(), abs=0.03)
    for gain, changed in ((rule.gain, 1 * treat), (rule.gain_over_treating_all, treat - 1)):
        assert gain.estimate == pytest.approx((changed * (new.truth - 2.2)).mean(), abs=2.5 * gain.std_error)
    assert effects.policy(cost=1.2, max_depth=1).conditions() == ["city is Oslo"]


def as_described(lines, frame):
    """Follow a rule's text, as a reader would."""

    def holds(text):
        text = text.strip("()")
        name = next(word for word in text.split() if word in frame)
        column, stated = frame[name], text.removesuffix(" or missing")
        if stated.endswith("missing"):
            return column.notna() if "not" in stated else column.isna()
        met = column.map(str).isin(stated.split(" is ")[1].split(" or ")) if " is " in stated else frame.eval(stated)
        return met | (column.isna() & (stated != text))

    leaves = [np.all([holds(text) for text in line.split(" and ")], axis=0) if line else True for line in lines]
    return np.logical_or.reduce([np.zeros(len(frame), bool) | leaf for leaf in [False, *leaves]])


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(1, 4))
def test_a_tree_does_what_its_text_says_and_beats_treating_all_or_none(seed, depth):
    rng, n = np.random.default_rng(seed), 300
    frame = pd.DataFrame(
        {
            "size": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n) * 10.0 ** rng.integers(-4, 7)),
            "kind": rng.choice(np.array(["a", "b", "c", "d", None]), n),
            "flag": rng.random(n) < 0.5,
            "year": rng.integers(2000, 2020, n),
        }
    )
    signals = [
        frame["size"] > 0,
        frame["size"].isna(),
        frame.kind == "b",
        frame.kind.isna(),
        frame.flag,
        frame.year > 2012,
    ]
    benefit, w = rng.normal(size=6) @ (np.array(signals) - 0.3), rng.uniform(0.5, 2, n)
    data = read_covariates(frame)
    leaves = fit_tree(data, benefit, w, depth)
    assert_array_equal(leaves(data), as_described(leaves.describe(Columns.of(data.schema, frame)), frame))
    assert (w * benefit) @ leaves(data) >= max(0, w @ benefit) - 1e-9
    assert all(len(path) <= depth for path in leaves.paths)


def test_a_long_list_of_labels_is_given_by_its_exceptions():
    frame = pd.DataFrame({"shop": pd.Categorical(np.arange(200) % 20)})
    data = read_covariates(frame)
    leaves = fit_tree(data, np.where(frame.shop.isin([3, 7]), -1.0, 1.0), np.ones(200), 1)
    assert leaves.describe(Columns.of(data.schema, frame)) == ["shop is none of 3, 7"]


def test_a_rule_that_few_rows_can_judge_warns(result):
    with pytest.warns(gt.SmallSampleWarning, match="rests on few rows.*broader policy"):
        result.policy_gain(np.arange(2000) < 4)


def test_bad_arguments(result, effects, study):
    for call, message in [
        (lambda: result.policy_gain([True, False]), "one value for each of the 2000 rows"),
        (lambda: result.policy_gain(study.age), "treat.*True or False"),
        (lambda: result.policy_gain(study.member.where(study.age > 30)), "treat"),
        (lambda: result.policy_gain(study.member[::-1]), "index"),
        (lambda: result.policy_gain("city"), "holds categories"),
        (lambda: result.policy_gain("age"), "only True and False"),
        (lambda: result.policy_gain(effects.policy()), r"use policy\.gain"),
        (lambda: result.policy_gain("member", cost=np.nan), "cost must be one finite number"),
        (lambda: effects.policy(cost="1"), "cost must be one finite number"),
        (lambda: effects.policy(max_depth=0), "max_depth"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def constant_effect(seed, size=600):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(size, 3))
    t = rng.binomial(1, 0.5, size)
    y = t + rng.normal(size=size)
    return X, gt.estimate_effect(X, t, y, propensity=0.5, folds=2)


@pytest.mark.parametrize("model", [None, LinearRegression(), KNeighborsRegressor(30)], ids=repr)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_policy_agrees_with_the_predictions_that_it_is_made_from(model, sign):
    X, result = constant_effect(0)
    effects = result.conditional_effects(model=model, lower_is_better=sign < 0)
    benefit = sign * effects.predict(X)
    nobody = effects.policy(benefit.max() + 1e-9)
    assert not nobody.predict(X).any() and nobody.gain.conf_int() == (0, 0)
    cost = benefit.min() - 1e-9
    everybody = effects.policy(cost)
    assert everybody.predict(X).all()
    assert everybody.gain.estimate == pytest.approx(sign * result.aipw.estimate - cost)

    cost = np.median(benefit)
    net_benefit = (benefit - cost) @ effects.policy(cost).predict(X)
    assert net_benefit > max((benefit - cost).sum(), 0)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.slow
def test_a_tree_of_noise_is_not_credited_with_a_gain():
    """The cost equals the effect, so every policy gains exactly 0."""
    apparent, reported = [], []
    for seed in range(6):
        X, result = constant_effect(seed, 300)
        policy = result.conditional_effects(model=KNeighborsRegressor(1)).policy(1.0)
        apparent.append(result.policy_gain(policy.predict(X), 1.0).estimate)
        reported.append(policy.gain.estimate)
        assert policy.gain.conf_int()[0] < 0 and policy.gain_over_treating_all.conf_int()[0] < 0
    assert np.mean(apparent) > 0.15 and abs(np.mean(reported)) < 0.1


@pytest.mark.slow
def test_a_treatment_that_helps_where_exactly_one_of_two_flags_is_set():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(6000, 4)), rng.integers(2, size=(6000, 2))]
    helps = X[:, 4] != X[:, 5]
    t = rng.binomial(1, 0.5, 6000)
    y = t * np.where(helps, 1, -1) + rng.normal(size=6000)
    policy = gt.estimate_effect(X, t, y, propensity=0.5, folds=2).conditional_effects().policy()
    assert_array_equal(policy.predict(X), helps)
    assert policy.gain.estimate == pytest.approx(0.5, abs=2.5 * policy.gain.std_error)


@pytest.mark.filterwarnings("ignore::gbm_tailored.DataWarning")
def test_a_threshold_on_dates_reads_as_a_date():
    frame = pd.DataFrame({"joined": pd.date_range("2020-01-01", periods=40)})
    data = read_covariates(frame)
    leaves = fit_tree(data, np.where(frame.joined > "2020-01-20", 1.0, -1.0), np.ones(40), 1)
    assert leaves.describe(Columns.of(data.schema, frame)) == ["joined > 2020-01-20"]
