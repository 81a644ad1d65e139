"""Intervals cover, and warnings mean something, at every entry point."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import gbm_tailored as gt
from gbm_tailored.weighting.estimators.ratios import RatioEstimate

from .cases import STUDIES, client_for, make_study, run

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
slow = pytest.mark.slow


def only_the_poor_are_treated(seed=0, rows=1500):
    """Nobody with an income above the median is treated. `rich` marks those rows."""
    frame = make_study(seed, rows)
    rich = frame.income > 50_000
    lost = rich & (frame.treated == 1)
    return frame.assign(
        rich=rich,
        treated=frame.treated.mask(lost, 0),
        arm=frame.arm.mask(lost, "control"),
        outcome=frame.outcome - 2 * lost,
        score=frame.score.mask(rich, 0.001),
    )


def without_allowance(monkeypatch):
    monkeypatch.setattr("gbm_tailored.studies.pipeline.split.scarce_rows", lambda *arguments: None)


@pytest.mark.parametrize(
    ("entry", "back_end"),
    [*((entry, "pandas") for entry in STUDIES), pytest.param("effect", "dask", marks=slow)],
)
def test_poor_overlap_widens_the_interval_and_says_so(entry, back_end, request, monkeypatch):
    frame, client = only_the_poor_are_treated(), client_for(back_end, request)
    options = {"reference": "control"} if entry == "arms" else {"propensity": "score", "clip": 0.01}
    widened = run(entry, frame, back_end, client, **options)
    without_allowance(monkeypatch)
    plain = run(entry, frame, back_end, client, **options)
    assert any("interval is widened" in text for text in widened.messages(gt.OverlapWarning))
    assert widened.figures[0] == pytest.approx(plain.figures[0])
    assert widened.figures[1] > 1.1 * plain.figures[1]


@pytest.mark.parametrize("entry", STUDIES)
def test_good_overlap_leaves_the_interval_as_it_is(entry, monkeypatch):
    found = run(entry, make_study())
    without_allowance(monkeypatch)
    assert found.figures == pytest.approx(run(entry, make_study()).figures, rel=1e-12)


def test_the_allowance_falls_on_the_arm_and_the_rows_that_lack_counterparts(monkeypatch):
    frame = only_the_poor_are_treated()
    older_rich = frame.rich & (frame.age > 50) | (frame.index % 10 == 0)

    def errors(estimand="ate"):
        result = run("effect", frame, estimand=estimand, outcome_model=LinearRegression()).result
        found = {"aipw": result.aipw, "control": result.mean_control, "treated": result.mean_treated}
        if estimand == "ate":
            found |= {"tmle": result.tmle, "gain": result.policy_gain(True), "unadjusted": result.unadjusted}
            found |= {"all": result.by(np.zeros(len(frame))).estimates[0], "poor": result.policy_gain(~frame.rich)}
            found |= {"some rich": result.by(older_rich).estimates[True]}
        return {name: estimate.std_error for name, estimate in found.items()}

    widened, on_the_treated = errors(), errors("att")
    without_allowance(monkeypatch)
    plain = errors()
    added = {name: np.sqrt(max(widened[name] ** 2 - plain[name] ** 2, 0)) for name in plain}

    # Half of the rows have a guess whose error is 0.3 of the residuals' standard deviation, which is 1.
    assert added["aipw"] == pytest.approx(0.15, abs=0.03)
    for name in ("treated", "gain", "all"):
        assert added[name] == pytest.approx(added["aipw"])
    assert added["tmle"] == pytest.approx(added["aipw"], rel=0.05)
    assert added["control"] == added["unadjusted"] == 0
    assert added["poor"] < 0.2 * added["aipw"] and added["some rich"] > 1.4 * added["aipw"]
    assert on_the_treated == errors("att")


def test_quantiles_and_curves_allow_for_extrapolation(monkeypatch):
    frame, known = only_the_poor_are_treated(), {"propensity": "score", "clip": 0.01}

    def errors():
        quantiles = run("effect", frame, **known).result.quantile_effects([0.5])
        curves = run("survival", frame, **known).result.curve_table()
        return np.r_[quantiles["std_error"], curves["risk_treated_std_error"][3:]]

    widened = errors()
    without_allowance(monkeypatch)
    assert (widened > 1.1 * errors()).all()


@slow
def test_realcause_is_covered_by_intervals_of_fair_length(data_dir):
    from benchmarks.effects import overlap

    runs = pd.DataFrame(overlap.work("realcause_psid", "ate", seed, str(data_dir))[0] for seed in range(50))
    assert runs.covered.mean() >= 0.9
    assert runs.length.mean() <= 6 * np.sqrt(np.mean(runs.error**2))


def schools(seed, selection):
    """160 schools of 20 pupils are treated whole, by their wealth if there is `selection`."""
    rng = np.random.default_rng(seed)
    wealth = rng.normal(size=160)
    treated = rng.binomial(1, expit(selection * wealth))
    table = pd.DataFrame({"school": np.arange(160), "wealth": wealth, "treated": treated}).loc[np.arange(3200) // 20]
    return table.assign(own=rng.normal(size=3200), outcome=table.wealth + rng.normal(size=3200))


def balance_warnings(frame, scores, **options):
    options |= {"covariates": ["wealth", "own"], "groups": "school", "outcome_model": LinearRegression()}
    found = run("effect", frame.assign(score=scores), propensity="score", **options)
    return found.result.diagnostics.balance["smd_after"], found.messages(gt.BalanceWarning)


def test_confounding_that_weighting_leaves_is_named_with_clusters_too():
    frame = schools(0, selection=1.2)
    gaps, messages = balance_warnings(frame, expit(0.7 * frame.wealth))
    assert 0.25 < gaps[0] < 0.5  # Among 160 schools, chance alone could give this.
    assert "'wealth'" in messages[0] and "'own'" not in messages[0]


def test_a_cluster_trial_is_not_blamed_for_its_chance_imbalance():
    found = [balance_warnings(schools(seed, selection=0).query("school < 24"), 0.5) for seed in range(10)]
    assert sum(abs(gaps[0]) > 0.25 for gaps, _ in found) >= 3
    assert not any(messages for _, messages in found)


def test_clusters_do_not_hide_an_imbalance_within_them():
    frame = schools(0, selection=0)
    frame["treated"] = np.random.default_rng(1).binomial(1, expit(0.4 * frame.own))
    gaps, messages = balance_warnings(frame, 0.5)
    assert 0.25 < gaps[1] < 0.5 and "'own'" in messages[0]


@pytest.mark.parametrize("entry", STUDIES)
def test_advice_on_balance_is_the_same_everywhere_and_works(entry):
    frame = make_study(rows=800)
    flat = {"propensity": {"control": 0.5, "high": 0.25, "low": 0.25} if entry == "arms" else 0.5}
    messages = run(entry, frame, **flat).messages(gt.BalanceWarning)
    advice = "Try balance=True, which makes the weights balance every covariate."
    assert messages and all(text.endswith(advice) for text in messages)
    assert not run(entry, frame, balance=True, **flat).messages(gt.BalanceWarning)


def a_dozen_events(seed, events=12):
    rng = np.random.default_rng(seed)
    frame = make_study(seed, 1000)
    frame["treated"] = rng.binomial(1, expit((frame.income - 50_000) / 10_000 - 1.5))
    frame["y"] = np.isin(frame.index, rng.choice(1000, events, replace=False)).astype(int)
    return frame


@pytest.mark.parametrize("recoded", [False, True])
def test_few_events_bring_the_advice_to_repeat(recoded):
    frame = a_dozen_events(0)
    frame["y"] = frame.y != recoded

    def advises(frame, **options):
        return any("repeats=5" in text for text in run("effect", frame, y="y", **options).messages())

    assert advises(frame)
    assert not advises(frame, repeats=5)
    assert not advises(frame, propensity=0.2)
    assert not advises(a_dozen_events(0, events=200))


@slow
@pytest.mark.parametrize("seed", range(2))
def test_the_advised_repeats_steady_the_standard_error(seed):
    frame, options = a_dozen_events(seed), {"y": "y", "propensity_model": None, "folds": 5, "repeats": 5}
    errors = [run("effect", frame, random_state=state, **options).figures[1] for state in range(5)]
    assert max(errors) < 1.25 * min(errors)


def assert_agree(ratio, difference):
    assert ratio.p_value == pytest.approx(difference.p_value)
    for level in (0.5, 0.9, 0.95, 0.99, 1 - difference.p_value * 0.99, 1 - difference.p_value * 1.01):
        if 0.2 < level < 1 - 1e-9:
            low, high = ratio.conf_int(level)
            assert 0 < low < ratio.estimate < high
            assert np.array_equal(np.sign([low - 1, high - 1]), np.sign(difference.conf_int(level)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"groups": "school", "repeats": 2, "estimand": "att"}])
def test_a_difference_and_its_ratios_agree_on_whether_there_is_an_effect(seed, options):
    effect = run("effect", a_dozen_events(seed, events=30), y="y", **options).result
    survival = run("survival", make_study(seed, 200), **options).result
    for kind in ("risk", "odds"):
        assert_agree(effect.ratio(kind), effect.aipw)
        assert_agree(survival.ratio(kind), survival.risk_difference)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.05, 6), st.floats(0.3, 3), st.floats(-1, 1), st.sampled_from([-1, 1]), st.sampled_from([None, 4.0]))
def test_a_ratio_agrees_however_far_its_own_error_is_from_the_differences(errors, mismatch, skewness, sign, dof):
    difference = gt.Estimate(sign * errors, 1.0, "aipw", "ate", dof=dof, skewness=skewness)
    own = replace(difference, estimate=float(sign), std_error=mismatch / errors, skewness=0.0)
    ratio = RatioEstimate(**vars(own), difference=difference).exponentiated()
    if errors > 0.3:  # Below that, the limits overflow.
        assert_agree(ratio, difference)
    far_side = int(sign > 0)
    assert ratio.conf_int()[far_side] == own.exponentiated().conf_int()[far_side]


@pytest.mark.parametrize("high", [1, 5000])
def test_an_outcome_of_two_values_is_never_advised_to_be_capped(high):
    rng = np.random.default_rng(0)
    p = np.where(np.arange(3000) < 300, 0.01, 0.2)
    t, y = rng.binomial(1, p), high * rng.binomial(1, 0.02, 3000)
    X = rng.normal(size=(3000, 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gt.hajek(t, y, p)
        result = gt.estimate_effect(X, t, y, propensity=p, folds=2)
        result.policy_gain(True)
        gt.hajek(t, y * rng.lognormal(size=3000), p)
    *binary, continuous = (str(each.message) for each in caught if "skewness" in str(each.message))
    assert len(binary) == 3 and not any("cap" in text for text in binary)
    assert "capped" in continuous
