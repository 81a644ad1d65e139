import pickle
from dataclasses import replace

import doubleml
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml.utils import PSProcessorConfig
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gbm_tailored as gt

from ...helpers import confounded

ESTIMANDS = ["ate", "att", "atc", "ato"]
estimands = pytest.mark.parametrize("estimand", ESTIMANDS)
GROUPS = np.arange(1000) // 10


def target(d, estimand):
    return {"ate": 1 + 0 * d.p, "att": d.p, "atc": 1 - d.p, "ato": d.p * (1 - d.p)}[estimand]


def clipped(d, **options):
    """Peers' errors have no allowance for bounded weights, and this clip lies within the bound."""
    return gt.estimate_effect(d.X, d.t, d.y, clip=0.1, **options)


def peer_of(result, d, score="ATE"):
    """DoubleML, given our predictions."""
    options = {"score": score, "ps_processor_config": PSProcessorConfig(clipping_threshold=1e-12)}
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(d.X, d.y, d.t), LinearRegression(), LogisticRegression(), **options
    )
    predictions = {"ml_g0": result.mu0, "ml_g1": result.mu1, "ml_m": result.propensity}
    return model.fit(external_predictions={"d": {name: values[:, None] for name, values in predictions.items()}})


@estimands
@pytest.mark.parametrize("variant", ["plain", "weights, clusters and repeats"])
def test_every_estimate_finds_its_truth(estimand, variant):
    d = confounded(5000)
    options = {} if variant == "plain" else {"sample_weight": d.w, "groups": np.arange(5000) // 5, "repeats": 2}
    result, w = gt.estimate_effect(d.X, d.t, d.y + 5, estimand=estimand, **options), options.get("sample_weight")
    control, treated = (np.average(mu + 5, weights=target(d, estimand)) for mu in (d.mu0, d.mu1))
    truths = [(result.mean_control, control), (result.mean_treated, treated), (result.ratio("risk"), treated / control)]
    for found, truth in [*truths, *((e, treated - control) for e in (result.aipw, result.tmle, result.sample_effect))]:
        assert found.estimate == pytest.approx(truth, abs=3 * found.std_error) and found.std_error < 0.08
    assert result.mean_treated.estimate - result.mean_control.estimate == pytest.approx(result.aipw.estimate)
    assert np.average(result.pseudo_outcome, weights=w) == pytest.approx(result.aipw.estimate)
    assert result.sample_effect.std_error < result.aipw.std_error and result.sensitivity().lower < result.aipw.estimate
    high = d.X[:, 0] > 0
    assert result.by(high)["estimate"][1] == pytest.approx(
        np.average(d.mu1 - d.mu0, weights=high * target(d, estimand)), abs=0.2
    )


def test_unadjusted_and_its_p_value_match_statsmodels(data):
    y = data.y - 3.2 * data.t
    found = gt.estimate_effect(data.X, data.t, y, sample_weight=data.w, trim=0.1).unadjusted
    peer = sm.WLS(y, sm.add_constant(data.t), data.w).fit(cov_type="HC0")
    assert_allclose([found.estimate, found.std_error, found.p_value], [peer.params[1], peer.bse[1], peer.pvalues[1]])


@pytest.mark.parametrize(("kind", "family"), [("risk", sm.families.Poisson), ("odds", sm.families.Binomial)])
def test_ratios_match_a_regression_in_a_trial(kind, family, data):
    from sklearn.dummy import DummyRegressor

    y, rows = (data.y > 2).astype(float), np.arange(1000)
    result = gt.estimate_effect(
        data.X, data.t, y, None, DummyRegressor(), [(rows != k, rows == k) for k in rows], propensity=data.t.mean()
    )
    found, peer = result.ratio(kind), sm.GLM(y, sm.add_constant(data.t), family()).fit(cov_type="HC0")
    (low, high), (peer_low, peer_high) = found.conf_int(), np.exp(peer.conf_int()[1])
    assert_allclose([found.estimate, high], [np.exp(peer.params[1]), peer_high], rtol=2e-3)
    # Towards no effect, the limit and the test follow the difference, where the regression's are Wald's.
    assert low == pytest.approx(peer_low, rel=0.015)
    assert found.p_value == result.aipw.p_value


def test_ratios_that_do_not_exist(data):
    result = gt.estimate_effect(data.X, data.t, data.y - 2)
    for kind, message in [
        ("risk", "above zero, but the mean outcome without"),
        ("odds", "between 0 and 1"),
        ("rate", "kind must"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.ratio(kind)


def test_tmle_matches_a_logistic_fluctuation_and_stays_in_range(data):
    y = (data.y > 1).astype(float)
    result = gt.estimate_effect(data.X, data.t, y, LogisticRegression(), LogisticRegression())
    starts, arms = logit(np.clip([result.mu0, result.mu1], 1e-4, 1 - 1e-4)), np.eye(2)[data.t]
    shifts = (
        sm.GLM(y, arms, sm.families.Binomial(), offset=np.choose(data.t, starts), var_weights=result.weights)
        .fit()
        .params
    )
    assert result.tmle.estimate == pytest.approx(np.diff(expit(starts + shifts[:, None]).mean(axis=1))[0], abs=1e-7)
    p = np.where(np.arange(1000) == np.argmax(data.t * (1 - y)), 1e-5, data.p)
    with pytest.warns(gt.OverlapWarning):
        wild = gt.estimate_effect(data.X, data.t, y, None, LinearRegression(), propensity=p)
    assert abs(wild.aipw.estimate) > 1 > abs(wild.tmle.estimate)


def test_subgroups_match_doubleml_and_a_wald_test(data):
    result, group = clipped(data), np.digitize(data.X[:, 2], [-0.5, 0.5])
    found, peer = result.by(group), peer_of(result, data).gate(pd.get_dummies(group)).summary
    assert_allclose([found["estimate"], found["std_error"]], [peer["coef"], peer["std err"]], rtol=1e-6)
    clustered = clipped(data, groups=GROUPS)
    fit = sm.OLS(clustered.pseudo_outcome, np.eye(3)[group]).fit(
        cov_type="cluster", cov_kwds={"groups": GROUPS, "use_correction": False}
    )
    wald = fit.wald_test(np.diff(np.eye(3), axis=0), scalar=True, use_f=False).pvalue
    assert_allclose(clustered.by(group)["std_error"], fit.bse)
    assert (
        wald < clustered.by(group).equality_p_value < wald + 0.02
        and result.by(data.X[:, 0] > 0).equality_p_value < 1e-6
    )


def test_subgroups_by_name_with_gaps_and_their_plot(frame):
    frame = frame.assign(city=frame.city.mask(frame.index % 7 == 0))
    result = gt.estimate_effect(frame, "treated", "outcome")
    found = result.by("city")
    assert list(found["group"]) == ["Lyon", "Oslo", "Pune", "(missing)"] and "equal" in repr(found)
    assert found.to_records() == result.by(frame.city).to_records()
    assert_allclose(found.plot().collections[0].get_segments()[1][:, 0], found.estimates["Oslo"].conf_int())
    plt.close("all")
    with pytest.warns(gt.DataWarning, match="empty: \\['Rome'"):
        result.by(pd.Categorical(frame.city, ["Lyon", "Oslo", "Pune", "Rome"]))
    for groups, message in [
        ("age", "into bands"),
        ("town", "not one of the covariates"),
        (frame.treated, "0 has no row in the treated arm"),
        ([1, 2], "one value for each"),
        (frame.city[::-1], "index of groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.by(groups)


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_sensitivity_matches_doubleml(estimand, score, data):
    result = clipped(data, estimand=estimand)
    found, peer = result.sensitivity(0.05, 0.1, rho=0.8, null=1), peer_of(result, data, score)
    figures = peer.sensitivity_analysis(0.05, 0.1, 0.8, null_hypothesis=1.0).sensitivity_params
    assert_allclose([found.lower, found.upper], [figures["theta"][end][0] for end in ("lower", "upper")], rtol=1e-9)
    # DoubleML gives the covariance of the estimate and the bias the other sign, which swaps the two margins.
    margins = [abs(figures["ci"][end][0] - figures["theta"][end][0]) for end in ("upper", "lower")]
    assert_allclose([found.lower - found.ci_lower, found.ci_upper - found.upper], margins, rtol=1e-9)
    assert found.robustness_value == pytest.approx(figures["rv"][0], abs=1e-4)
    assert found.at(found.robustness_value_ci, found.robustness_value_ci).ci_lower == pytest.approx(1)
    with pytest.raises(ValueError, match="cf_d must be a number from 0"):
        result.sensitivity(cf_d=3)


def test_a_benchmark_measures_a_known_confounder():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"u": rng.choice([-1.0, 1.0], 20_000), "noise": rng.normal(size=20_000)})
    t = rng.binomial(1, 0.5 + 0.15 * X.u)
    result = gt.estimate_effect(X, t, t + 0.5 * X.u + rng.normal(size=20_000), folds=2)
    table = result.benchmark("u", ["noise"])
    assert_allclose(
        [table["cf_y"], table["cf_d"], table["change"]], [[0.2275, 0], [0.09 / 0.91, 0], [0.3, 0]], atol=0.025
    )
    assert [text.get_text() for text in result.sensitivity().plot(benchmarks=table).texts][-2:] == ["u", "noise"]
    plt.close("all")


def test_fold_models_their_fit_and_importances(frame):
    X, t, y = frame.drop(columns=["treated", "outcome"]), frame.treated, frame.outcome
    result = gt.estimate_effect(X, t, y)
    held_out = result.fold == 3
    assert_allclose(result.propensity_models[3].predict_proba(X[held_out])[:, 1], result.raw_propensity[held_out])
    assert_allclose(result.outcome_models[3].predict(X[held_out]), [result.mu0[held_out], result.mu1[held_out]])
    peers = [
        score(t, result.raw_propensity) for score in (metrics.log_loss, metrics.brier_score_loss, metrics.roc_auc_score)
    ]
    assert_allclose(
        result.fit_quality["value"][[0, 1, 2, 6]], [*peers, metrics.r2_score(y[t == 1], result.mu1[t == 1])], rtol=2e-3
    )
    shares = result.feature_importances.to_frame().set_index("covariate")
    assert_allclose(shares.sum(), 1)
    assert (shares.loc["income"] < 0.05).all() and (shares.loc[["age", "city"]] > 0.2).all(axis=None)


def test_overlap_weights_match_their_formula_and_survive_poor_overlap():
    d = confounded(6000, strength=5)
    peer = sm.WLS(d.y, sm.add_constant(d.t), np.abs(d.t - d.p)).fit(cov_type="HC0")
    found = gt.hajek(d.t, d.y, d.p, estimand="ato")
    assert_allclose([found.estimate, found.std_error], [peer.params[1], peer.bse[1]])
    result = gt.estimate_effect(d.X, d.t, d.y, estimand="ato")
    assert not result.warnings
    assert result.aipw.estimate == pytest.approx(np.average(d.mu1 - d.mu0, weights=d.p * (1 - d.p)), abs=0.15)


@pytest.mark.parametrize("outcome_model", ["default", "useless"])
def test_missing_outcomes_are_weighted_for_and_stay_doubly_robust(outcome_model):
    from sklearn.dummy import DummyRegressor

    d = confounded(8000)
    y = np.where(np.random.default_rng(1).random(8000) < expit(d.X[:, 0] + 0.5 * d.t - 1), np.nan, d.y)
    with pytest.raises(ValueError, match='missing_outcome="weight"'):
        gt.estimate_effect(d.X, d.t, y)
    model, seen = None if outcome_model == "default" else DummyRegressor(), ~np.isnan(y)
    result = gt.estimate_effect(d.X, d.t, y, None, model, missing_outcome="weight")
    assert (d.mu1 - d.mu0)[seen].mean() < 1.75 and result.n_missing_outcome == (~seen).sum()
    assert_allclose([result.aipw.estimate, result.hajek.estimate, result.tmle.estimate], 2, atol=0.15)
    assert result.unadjusted.estimate == pytest.approx(np.nanmean(y[d.t == 1]) - np.nanmean(y[d.t == 0]))


def test_few_missing_outcomes_and_too_many(data):
    options = {"missing_outcome": "weight"}
    whole = gt.estimate_effect(data.X, data.t, data.y).aipw
    assert gt.estimate_effect(data.X, data.t, data.y, **options).aipw == whole
    assert gt.estimate_effect(data.X, data.t, [None, *data.y[1:]], **options).aipw.estimate == pytest.approx(
        whole.estimate, abs=0.03
    )
    with pytest.raises(ValueError, match="missing in all, or nearly all, rows of the treated arm"):
        gt.estimate_effect(data.X, data.t, np.where(data.t, np.nan, data.y), **options)


def test_a_result_is_independent_of_its_inputs_and_pickles(data):
    result, expected = (gt.estimate_effect(data.X, data.t, data.y) for _ in range(2))
    group = data.X[:, 0] > 0
    data.X[:], data.y[:], result.mu0[:] = 0, 0, 0
    copy = pickle.loads(pickle.dumps(result))
    assert copy.tmle == expected.tmle and copy.by(group).to_records() == expected.by(group).to_records()
    assert_array_equal(copy.feature_importances["outcome"], expected.feature_importances["outcome"])
    assert replace(copy, warnings=("note",)).mean_treated == expected.mean_treated


def test_a_model_that_cannot_be_pickled_costs_only_the_models(data):
    model = make_pipeline(FunctionTransformer(lambda X: X), LogisticRegression())
    result = gt.estimate_effect(
        data.X,
        data.t,
        data.y,
        model,
        folds=(pair for pair in [(GROUPS < 50, GROUPS >= 50), (GROUPS >= 50, GROUPS < 50)]),
    )
    copy = pickle.loads(pickle.dumps(result))
    assert copy.tmle == result.tmle
    with pytest.raises(ValueError, match="without its models"):
        _ = copy.propensity_models
