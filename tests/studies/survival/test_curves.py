from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import gbm_tailored as gt
from gbm_tailored._core.rows import counts
from gbm_tailored.studies.survival import curves as curves_module
from gbm_tailored.studies.survival import hazards

from .studies import fit, informative, plain, true_risk

ARMS = ((0, "control"), (1, "treated"))


@pytest.fixture(scope="module")
def study():
    frame = informative(6000)
    return frame, fit(frame, propensity=None, covariates=["x", "noise", "sick"])


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.parametrize("weighted", [False, True])
def test_tied_times_give_kaplan_meier(weighted):
    frame = plain().assign(w=np.random.default_rng(1).uniform(0.3, 3, 400) if weighted else 1.0)
    result = fit(frame, sample_weight="w")
    curves = result.curves
    for arm, name in ARMS:
        rows = frame[frame.t == arm]
        peer = KaplanMeierFitter().fit(rows.time, rows.status, weights=rows.w)
        assert_allclose(curves[f"risk_{name}"], 1 - peer.predict(curves["time"]), atol=1e-9)
        mean_time = getattr(result, f"restricted_mean_{name}").estimate
        assert mean_time == pytest.approx(restricted_mean_survival_time(peer, 5), rel=1e-6)
        assert_array_equal(curves[f"at_risk_{name}"], [(rows.time >= time).sum() for time in curves["time"]])


def test_the_standard_error_is_greenwoods():
    frame = plain()
    result = fit(frame, propensity=frame.t.mean())
    for arm, name in ARMS:
        peer = KaplanMeierFitter().fit(frame.time[frame.t == arm], frame.status[frame.t == arm])
        table = peer.event_table.loc[:5]
        relative = np.cumsum(table.observed / (table.at_risk * (table.at_risk - table.observed)))
        assert_allclose(result.curves[f"risk_{name}_std_error"], peer.predict(table.index) * relative**0.5, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Few events")
@pytest.mark.parametrize(("rows", "tolerance"), [(70, 1e-9), (3000, 0.001)])
def test_competing_events_give_aalen_johansen(rows, tolerance):
    """Few events all lie on the grid. Many are gathered into steps."""
    frame = plain(rows, per_year=1e9, competing=True)
    curves = fit(frame, 3).curves
    for arm, name in ARMS:
        peer = AalenJohansenFitter(calculate_variance=False)
        risks = peer.fit(frame.time[frame.t == arm], frame.status[frame.t == arm], 1).cumulative_density_.iloc[:, 0]
        assert_allclose(curves[f"risk_{name}"], risks.asof(curves["time"]), atol=tolerance)


def test_covariates_without_influence_leave_kaplan_meier():
    frame = plain(1500, per_year=365).assign(x=np.random.default_rng(1).normal(size=1500))
    curves = fit(frame).curves
    for arm, name in ARMS:
        peer = KaplanMeierFitter().fit(frame.time[frame.t == arm], frame.status[frame.t == arm])
        assert_allclose(curves[f"risk_{name}"], 1 - peer.predict(curves["time"]), atol=0.004)


def test_without_censoring_it_is_the_effect_on_the_indicator():
    frame, rng = informative(), np.random.default_rng(1)
    time = rng.exponential(-1 / np.log1p(-true_risk(frame.x, frame.t, 1)))
    result = gt.estimate_survival(frame[["x"]], frame.t, time, np.ones(len(time)), 5, folds=2)
    for found, y in ((result.risk_difference, time <= 5), (result.restricted_mean_difference, np.minimum(time, 5))):
        peer = gt.estimate_effect(frame[["x"]], frame.t, y, folds=2).aipw
        assert found.estimate == pytest.approx(peer.estimate, abs=0.4 * peer.std_error)
        assert found.std_error == pytest.approx(peer.std_error, rel=0.05)


def true_curves(frame, result):
    times = result.curves["time"]
    return times, *(true_risk(frame.x.to_numpy()[:, None], arm, times).mean(axis=0) for arm in (0, 1))


def test_bands_hold_whole_curves_under_informative_censoring():
    held = []
    for seed in range(6):
        frame = informative(seed=seed)
        result = fit(frame, propensity=None, covariates=["x", "noise", "sick"])
        _, control, treated = true_curves(frame, result)
        for name, truth in {"risk_control": control, "risk_treated": treated, "difference": treated - control}.items():
            low, high = result.curves[f"{name}_band_low"], result.curves[f"{name}_band_high"]
            held.append(np.all((low <= truth) & (truth <= high)))
    assert sum(held) >= 15  # Exact bands would hold 17 of the 18.


def test_informative_censoring_is_allowed_for(study):
    frame, result = study
    times, control, treated = true_curves(frame, result)
    gained = np.diff(times) @ ((control - treated)[1:] + (control - treated)[:-1]) / 2
    for found, truth in ((result.restricted_mean_difference, gained), (result.ratio(), treated[-1] / control[-1])):
        assert found.estimate == pytest.approx(truth, abs=2.5 * found.std_error)
    assert not result.warnings


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@pytest.mark.parametrize(
    ("blind", "scores", "is_right"), [([0], 0.5, True), ([1], "p", True), ([0, 1], "p", False), ([1], 0.5, False)]
)
def test_it_is_doubly_robust(blind, scores, is_right, monkeypatch):
    """The hazards of the statuses in `blind` are kept from the covariates. The data and the fit share their seed."""
    monkeypatch.setattr(hazards, "_can_be_learnt", lambda fitter, study, ending: ending.status not in [*blind, 2])
    frame = informative(12_000)
    found = fit(frame, propensity=scores, covariates=["x", "sick"]).risk_difference
    truth = np.mean(true_risk(frame.x, 1, 5) - true_risk(frame.x, 0, 5))
    assert (abs(found.estimate - truth) < 3 * found.std_error) == is_right


@pytest.mark.parametrize("estimand", ["att", "atc", "ato"])
def test_estimands_with_sampling_weights(estimand):
    frame = informative(6000, seed=1).assign(w=lambda rows: expit(rows.x + 1))
    found = fit(frame, estimand=estimand, sample_weight="w").risk_difference
    tilt = frame.w * {"att": frame.p, "atc": 1 - frame.p, "ato": frame.p * (1 - frame.p)}[estimand]
    truth = np.average(true_risk(frame.x, 1, 5) - true_risk(frame.x, 0, 5), weights=tilt)
    assert found.estimand == estimand and found.estimate == pytest.approx(truth, abs=3 * found.std_error)


@pytest.mark.parametrize("scale", [1, 1000])
def test_counts_give_the_expanded_table(scale, monkeypatch):
    monkeypatch.setattr(counts, "MOST_PIECES", 3000)
    frame = plain(competing=True)
    cells = frame.groupby(list(frame)).size().mul(scale).rename("n").reset_index()
    rows, counted = fit(frame), fit(cells, sample_weight="n", weight_kind="count")
    assert_allclose(counted.table()["estimate"], rows.table()["estimate"])
    assert_allclose(counted.table()["std_error"] * scale**0.5, rows.table()["std_error"], rtol=1e-6)
    assert_allclose(counted.curves["difference_std_error"] * scale**0.5, rows.curves["difference_std_error"], rtol=1e-6)
    assert_array_equal(counted.at_risk["treated"], scale * rows.at_risk["treated"])
    assert_array_equal(counted.follow_up["events"], scale * rows.follow_up["events"])


@pytest.mark.parametrize("scale", [1, 1000])
def test_counts_with_fitted_models_give_the_stratified_curves(scale):
    frame = informative().assign(x=lambda rows: rows.x.round(), time=lambda rows: np.ceil(rows.time).clip(upper=6))
    cells = frame.groupby(["x", "t", "time", "status"]).size().mul(scale).rename("n").reset_index()
    counted = fit(cells, propensity=None, sample_weight="n", weight_kind="count").risk_difference
    rows = fit(frame, propensity=None, covariates=["x"]).risk_difference
    free = frame.groupby(["x", "t"])[["time", "status"]].apply(
        lambda cell: KaplanMeierFitter().fit(cell.time, cell.status).predict(5)
    )
    stratified = (free[:, 0] - free[:, 1]) @ frame.x.value_counts(normalize=True)
    low, high = counted.conf_int(0.5)  # The hazards are not saturated, so the two differ a little.
    assert low < stratified < high
    assert counted.std_error * scale**0.5 == pytest.approx(rows.std_error, rel=0.1)


def test_small_clusters_among_the_covariates_leave_no_confounding(monkeypatch):
    """There is no effect. The models shrink each ward's level, so they cannot remove it alone."""
    rng, ward = np.random.default_rng(0), np.arange(9000) // 6
    level = rng.normal(size=1500)[ward]
    onset, dropout = rng.exponential(6 * np.exp(-level)), rng.exponential(12, 9000)
    frame = pd.DataFrame({"ward": ward, "t": rng.binomial(1, expit(0.7 * level)), "status": onset <= dropout})
    monkeypatch.setattr(curves_module, "_LEAST_CHUNK_ROWS", 4000)
    options = {"propensity": None, "covariates": ["ward"], "groups": "ward", "trim": 0.1}
    result = fit(frame.assign(time=np.minimum(onset, dropout)), **options)
    assert (result.curves["difference_band_low"] <= 0).all()
    assert result.curves["difference"][-1] == pytest.approx(result.risk_difference.estimate)
    for found in (result.risk_difference, result.restricted_mean_difference):
        assert abs(found.estimate) < 2.5 * found.std_error


def test_copies_within_a_cluster_add_nothing():
    frame = plain()
    once, clustered = fit(frame), fit(pd.concat([frame] * 3).reset_index(names="person"), groups="person")
    assert clustered.risk_difference.clusters == 400
    assert_allclose(clustered.table()["std_error"], once.table()["std_error"], rtol=0.01)
    assert_allclose(clustered.curves["difference_std_error"], once.curves["difference_std_error"], rtol=0.01)


def test_repeats_trimming_and_clusters_together_in_chunks(monkeypatch):
    frame = informative(600).assign(ward=np.arange(600) % 70)
    options = {"repeats": 2, "trim": 0.2, "groups": "ward", "times": [0.123]}
    whole = fit(frame, **options)
    monkeypatch.setattr(curves_module, "_LEAST_CHUNK_ROWS", 100)
    in_chunks = fit(frame, **options).curves
    assert whole.n_trimmed == (np.abs(frame.p - 0.5) > 0.3).sum() and 0.123 in whole.curves["time"]
    assert whole.curves["difference"][-1] == pytest.approx(whole.risk_difference.estimate)
    assert_allclose(in_chunks.to_frame(), whole.curves.to_frame(), atol=1e-6)


def test_subgroups(study):
    frame, result = study
    effects = true_risk(frame.x, 1, 5) - true_risk(frame.x, 0, 5)
    by_name, by_array = result.by("sick"), result.by(frame.x > 0)
    assert (np.abs(by_name["estimate"] - effects.groupby(frame.sick).mean()) < 2.5 * by_name["std_error"]).all()
    assert by_name.equality_p_value < 1e-3 and by_array["estimate"].tolist() == by_name["estimate"].tolist()
    times = result.by("sick", measure="restricted_mean")["estimate"]
    assert times @ np.bincount(frame.sick) / len(frame) == pytest.approx(result.restricted_mean_difference.estimate)
    with pytest.warns(gt.SmallSampleWarning) as caught:
        result.by(np.where(frame.index < 14, "first", "rest"))
    assert any("few rows at risk at the horizon: 'first'" in str(warning.message) for warning in caught)


def test_a_band_is_as_wide_as_its_points_require(study):
    """Independent points need Sidak's level, and equal ones no more than one point does."""
    result = study[1]
    count = len(result.curves)
    for correlation, level in ((np.eye(2 * count), 0.95 ** (1 / count)), (np.ones((2 * count, 2 * count)), 0.95)):
        other = replace(result, _curves=replace(result._curves, covariance=1e-4 * correlation))
        assert_allclose(
            other.curves["risk_treated_band_high"], other.curve_table(level)["risk_treated_high"], atol=1e-3
        )
    assert (
        result.curves["difference_low"][-1],
        result.curves["difference_high"][-1],
    ) == result.risk_difference.conf_int()


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(12, 150), st.sampled_from([0.5, 4, 1e6]), st.sampled_from(["ate", "att"]))
def test_curves_are_monotone_and_bounded(seed, rows, per_year, estimand):
    frame, rng = plain(rows, seed, per_year, competing=seed % 2), np.random.default_rng(seed)
    frame = frame.assign(x=rng.normal(size=rows), p=rng.uniform(0.03, 0.97, rows))
    frame.loc[:4, ["t", "time", "status"]] = [[0, 6, 0], [1, 6, 0], [0, 7, 1], [1, 7, 1], [seed % 2, 0, 1]]
    result = fit(frame, estimand=estimand)
    for name in ("risk_treated", "risk_control"):
        ordered = [result.curves[name + end] for end in ("_band_low", "_low", "", "_high", "_band_high")]
        assert (np.diff([0 * ordered[0], *ordered, 0 * ordered[0] + 1], axis=0) >= -1e-12).all()
        assert (np.diff(result.curves[name]) >= 0).all() and ordered[2][-1] == pytest.approx(
            getattr(result, name).estimate
        )
    assert 0 <= result.restricted_mean_treated.estimate <= 5 and 0 <= result.restricted_mean_control.estimate <= 5
