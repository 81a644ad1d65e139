"""On a design for which the textbook has an estimator, every study agrees with it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gbm_tailored as gt
from benchmarks.effects import matched_sets
from benchmarks.effects.matched_sets import matched_study, within_set_difference

from .cases import HORIZON, client_for, make_study, run

SLOW = pytest.mark.slow
BACK_ENDS = ["pandas", pytest.param("dask", marks=SLOW)]
SETS = {"covariates": ["set"], "groups": "set"}
SPELLINGS = {
    "integer": lambda sets: sets,
    "string": lambda sets: "set " + sets.astype(str),
    "category": lambda sets: sets.astype("category"),
}


def differences(frame, outcome):
    """Return each set's difference in means, and its numbers of controls and of treated rows."""
    cells = frame.groupby(["set", "t"], observed=True)[outcome].agg(["mean", "size"]).unstack().dropna()
    return cells["mean"][1] - cells["mean"][0], cells["size"][0], cells["size"][1]


def weighted_mean_and_error(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.linalg.norm(weights * (values - mean)) / weights.sum()


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize(
    ("design", "spelling", "outcome"),
    [("pairs", "string", "binary"), ("1:4", "category", "continuous"), ("uneven", "integer", "binary")],
)
def test_matched_sets_give_the_mean_difference_within_sets(design, spelling, outcome, back_end, request):
    frame = matched_study(design, seed=1)
    frame["set"] = SPELLINGS[spelling](frame["set"])
    found = run("effect", frame, back_end, client_for(back_end, request), t="t", y=outcome, **SETS)
    gaps, controls, treated = differences(frame, outcome)
    mean, error = weighted_mean_and_error(gaps, controls + treated)
    result = found.result
    assert_allclose([result.aipw.estimate, result.hajek.estimate, result.ipw.estimate], mean)
    assert result.aipw.std_error == pytest.approx(error, rel=0.02)
    assert not found.warnings


@pytest.mark.parametrize("estimand", ["att", "atc", "ato"])
def test_each_estimand_weights_the_sets_as_the_textbook_does(estimand):
    frame = matched_study("uneven", seed=2)
    gaps, controls, treated = differences(frame, "continuous")
    weights = {"att": treated, "atc": controls, "ato": controls * treated / (controls + treated)}[estimand]
    found = run("effect", frame, t="t", y="continuous", estimand=estimand, recalibrate=False, **SETS)
    assert_allclose(found.figures, weighted_mean_and_error(gaps, weights), rtol=0.02)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_arms_are_compared_in_the_sets_that_hold_both(back_end, request):
    frame = matched_study("uneven", seed=3)
    found = run("arms", frame, back_end, client_for(back_end, request), t="arm", y="continuous", **SETS)
    for arm in ("placebo", "treated"):
        pair = frame[frame.arm.isin(["control", arm])].assign(t=lambda rows, arm=arm: 1 * (rows.arm == arm))
        gaps = differences(pair, "continuous")[0]
        mean, error = weighted_mean_and_error(gaps, frame.groupby("set").size()[gaps.index])
        effect = found.result[arm]
        assert effect.estimate == pytest.approx(mean, abs=0.1 * error)
        assert effect.std_error == pytest.approx(error, rel=0.05)
        assert found.result.contrast(arm).aipw.estimate == pytest.approx(effect.estimate)


def test_arms_that_share_no_cluster_are_named():
    frame = matched_study("1:4", seed=3)
    frame["arm"] = np.where(frame.t, "b", np.where(frame["set"] % 2, "a", "c"))
    found = run("arms", frame, t="arm", y="continuous", **SETS)
    assert any("share no cluster with the reference: 'c'" in text for text in found.messages(gt.DataWarning))


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_uncensored_risks_differ_as_they_do_within_sets(back_end, request):
    frame = matched_study("uneven", seed=4).assign(time=lambda rows: rows.onset, status=1)
    result = run("survival", frame, back_end, client_for(back_end, request), t="t", **SETS).result
    frame["by_horizon"] = 1.0 * (frame.time <= HORIZON)
    gaps, controls, treated = differences(frame, "by_horizon")
    mean, error = weighted_mean_and_error(gaps, controls + treated)
    assert result.risk_difference.estimate == pytest.approx(mean)
    assert result.risk_difference.std_error == pytest.approx(error, rel=0.02)
    assert result.curves["difference"][-1] == pytest.approx(mean)


@pytest.mark.parametrize(
    "options",
    [{}, {"propensity": 0.3}, {"sample_weight": "weight", "repeats": 2}, {"balance": True, "clip": 0.2}],
    ids=str,
)
def test_the_sets_levels_cancel_whatever_the_options(options):
    frame = matched_study("uneven", seed=5).assign(weight=lambda rows: 1 + rows.index % 3 / 2)
    frame["shifted"] = frame.continuous + 50 * np.sin(frame["set"])
    options = {"t": "t", "covariates": ["set", "x"], "groups": "set", "recalibrate": False} | options
    plain, shifted = (run("effect", frame, y=y, **options).result for y in ("continuous", "shifted"))
    assert shifted.hajek.estimate == pytest.approx(plain.hajek.estimate)
    assert shifted.aipw.estimate == pytest.approx(plain.aipw.estimate, abs=plain.aipw.std_error)
    assert shifted.aipw.std_error < 1.3 * plain.aipw.std_error  # The levels hide `x` from the outcome model.


def test_a_covariate_that_confounds_within_pairs_is_adjusted_for_as_least_squares_does():
    frame = matched_study("pairs", seed=9, sets=400)
    frame["x"] += 0.8 * frame.t
    frame["y"] = frame.continuous + frame.x
    gaps = frame[frame.t == 1].set_index("set")[["x", "y"]] - frame[frame.t == 0].set_index("set")[["x", "y"]]
    peer = smf.ols("y ~ x", gaps).fit()
    estimate, error = run("effect", frame, t="t", y="y", covariates=["set", "x"], groups="set").figures
    assert estimate == pytest.approx(peer.params["Intercept"], abs=error)
    assert error == pytest.approx(peer.bse["Intercept"], rel=0.1)


def test_the_levels_of_single_rows_are_not_taken_for_a_good_fit():
    frame = matched_study("pairs", seed=10, sets=600)
    frame["set"] = np.where(frame.index < 300, frame["set"], frame.index + 1000)
    found = run("effect", frame, t="t", y="continuous", covariates=["set", "x"], groups="set")
    assert not found.messages(gt.LeakageWarning)
    errors = [row for row in found.result.fit_quality.to_records() if row["metric"] == "rmse"]
    assert min(row["value"] / row["constant"] for row in errors) > 0.9
    assert found.figures[0] == pytest.approx(within_set_difference(frame, "continuous"), abs=found.figures[1])


def test_a_pair_that_lost_an_outcome_is_no_comparison():
    frame = matched_study("pairs", seed=6)
    frame["continuous"] = frame.continuous.where(frame.index % 7 > 0)
    found = run("effect", frame, t="t", y="continuous", missing_outcome="weight", **SETS)
    gaps, controls, treated = differences(frame, "continuous")
    assert_allclose(found.figures, weighted_mean_and_error(gaps, controls + treated), rtol=0.02)


@pytest.mark.parametrize("design", ["pairs", "1:4"])
@pytest.mark.parametrize("subgroup", ["of rows", "of sets"])
def test_a_subgroups_own_effect_is_not_taken_for_a_level(design, subgroup):
    frame = matched_study(design, seed=7, sets=1200)
    marked = frame.noise > 0 if subgroup == "of rows" else frame["set"] % 2 == 1
    frame["y"] = frame.continuous + 8 * frame.t * marked
    effects = run("effect", frame, t="t", y="y", **SETS).result.by(marked)
    assert (np.abs(effects["estimate"] - [1, 9]) < 3 * effects["std_error"]).all()


def test_a_model_that_reads_the_sets_from_the_frame_still_sees_them_all():
    frame = matched_study("1:4", seed=8, sets=40)
    model = make_pipeline(make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["set"])), Ridge())
    found = run("effect", frame, t="t", y="continuous", outcome_model=model, **SETS)
    assert found.figures[0] == pytest.approx(within_set_difference(frame, "continuous"), abs=0.5 * found.figures[1])


@pytest.mark.parametrize("outcome", matched_sets.OUTCOMES)
@pytest.mark.parametrize("design", ["pairs", pytest.param("1:4", marks=SLOW), pytest.param("uneven", marks=SLOW)])
def test_further_covariates_keep_the_estimate_near_the_textbooks(design, outcome):
    (record,) = matched_sets.work(design, outcome, seed=0)
    assert record["error"] == pytest.approx(record["baseline"], abs=record["std_error"])


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("entry", ["effect", "arms"])
def test_no_covariates_give_the_difference_in_means(entry, back_end, request):
    frame = make_study()
    found = run(entry, frame, back_end, client_for(back_end, request), covariates=[], sample_weight="weight")
    arms = [rows for _, rows in frame.groupby("treated" if entry == "effect" else "arm")]
    control, *others = (weighted_mean_and_error(rows.outcome, rows.weight) for rows in arms)
    expected = [[mean - control[0], np.hypot(error, control[1])] for mean, error in others]
    assert_allclose(found.figures, np.ravel(expected), rtol=1e-6)
    assert not found.warnings and "AIPW" in found.result.to_html()


def test_no_covariates_and_missing_outcomes_give_the_difference_in_observed_means():
    frame = make_study().assign(outcome=lambda rows: rows.outcome.where(rows.age < 70))
    control, treated = frame.groupby("treated").outcome.mean()
    assert run("effect", frame, covariates=[], missing_outcome="weight").figures[0] == pytest.approx(treated - control)


def test_a_study_without_covariates_predicts_the_arms_means():
    frame = make_study()
    result = gt.estimate_effect(np.empty((len(frame), 0)), frame.treated, frame.outcome)
    predicted = result.predict(np.empty((3, 0)))
    assert_allclose(predicted["mu1"], [frame.outcome[frame.treated == 1].mean()] * 3)
    assert_allclose(predicted["propensity"], frame.treated.mean())


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("competing", [False, True])
def test_no_covariates_give_kaplan_meier_or_aalen_johansen(competing, back_end, request):
    frame = make_study(seed=2)
    frame["time"] -= np.random.default_rng(0).uniform(0, 0.1, len(frame))
    frame["status"] = frame.status if competing else np.sign(frame.status)
    curves = run("survival", frame, back_end, client_for(back_end, request), covariates=[]).result.curves
    for arm, column in enumerate(["risk_control", "risk_treated"]):
        rows = frame[frame.treated == arm]
        if competing:
            peer = AalenJohansenFitter(calculate_variance=False).fit(rows.time, rows.status, event_of_interest=1)
        else:
            peer = KaplanMeierFitter().fit(rows.time, rows.status)
        assert_allclose(curves[column], peer.cumulative_density_.iloc[:, 0].asof(curves["time"]), atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_a_trial_with_useless_covariates_agrees_with_the_difference_in_means(seed):
    rng = np.random.default_rng(seed)
    frame = make_study(seed, rows=1000).assign(treated=rng.binomial(1, 0.3, 1000), outcome=rng.normal(size=1000))
    adjusted, plain = run("effect", frame).figures, run("effect", frame, covariates=[]).figures
    assert adjusted[0] == pytest.approx(plain[0], abs=0.4 * plain[1])
    assert adjusted[1] == pytest.approx(plain[1], rel=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_strata_agree_with_the_stratified_estimate(seed):
    rng = np.random.default_rng(seed)
    stratum = rng.integers(4, size=2000)
    t = rng.binomial(1, np.array([0.2, 0.4, 0.5, 0.75])[stratum])
    y = 2 * stratum + t * stratum + rng.normal(size=2000)
    frame = pd.DataFrame({"set": pd.Categorical(stratum), "t": t, "y": y})
    gaps, controls, treated = differences(frame, "y")
    found = gt.estimate_effect(frame, "t", "y").aipw
    assert found.estimate == pytest.approx(np.average(gaps, weights=controls + treated), abs=0.25 * found.std_error)
