"""The unadjusted curves, and a study without covariates, are the textbook's. lifelines is the judge."""

import datetime

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.datasets import load_gbsg2
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt
from gbm_tailored._core.rows import sums

from .studies import fit, informative, plain

ARMS = ((0, "control"), (1, "treated"))
pytestmark = pytest.mark.filterwarnings("ignore:It looks like your weights", "ignore::gbm_tailored.TailoredWarning")


def kaplan_meier(frame, arm):
    rows = frame[frame.t == arm]
    return KaplanMeierFitter().fit(rows.time, rows.status, weights=rows.get("w"))


def cumulative_incidence(frame, arm):
    """Aalen and Johansen's formula as the books give it. lifelines would jitter tied times."""
    rows = frame[frame.t == arm]
    table = rows.assign(event=rows.w * (rows.status == 1), ending=rows.w * (rows.status != 0)).groupby("time").sum()
    at_risk = table.w[::-1].cumsum()[::-1]
    event_free = (1 - table.ending / at_risk).cumprod().shift(fill_value=1)
    return (event_free * table.event / at_risk).cumsum()


def with_weights(frame):
    return frame.assign(w=np.random.default_rng(1).uniform(0.3, 3, len(frame)))


def without_covariates(frame, horizon=5, **options):
    return gt.estimate_survival(frame, "t", "time", "status", horizon, covariates=[], **options)


@pytest.fixture(scope="module")
def cancer():
    """686 women, with hundreds of distinct times and some ties."""
    data = load_gbsg2()
    return pd.DataFrame({"t": data.horTh.eq("yes").astype(int), "time": data.time, "status": data.cens})


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_no_covariates_give_kaplan_meier_at_every_time(cancer, weighted, estimand):
    frame = with_weights(cancer) if weighted else cancer
    result = without_covariates(frame, 2400, estimand=estimand, sample_weight="w" if weighted else None)
    days = np.arange(0, 2401, 7)
    for arm, name in ARMS:
        peer = kaplan_meier(frame, arm)
        assert_allclose(result.curves[f"risk_{name}"], 1 - peer.predict(result.curves["time"]), atol=1e-10)
        assert_allclose(result.risks_at(days)[f"risk_{name}"], 1 - peer.predict(days), atol=1e-10)
        assert result.median_times()["median"][arm] == peer.median_survival_time_
        steps = peer.survival_function_.iloc[:, 0].loc[:2400]
        area = steps.to_numpy() @ np.diff([*steps.index, 2400])
        assert getattr(result, f"restricted_mean_{name}").estimate == pytest.approx(area, rel=1e-10)
        assert area == pytest.approx(restricted_mean_survival_time(peer, 2400), rel=1e-3)
    assert result.unadjusted.estimate == pytest.approx(result.risk_difference.estimate)
    assert result.unadjusted.std_error == pytest.approx(result.risk_difference.std_error)


def test_no_covariates_give_greenwoods_error_and_the_medians_limits(cancer):
    result = without_covariates(cancer, 2400)
    for arm, name in ARMS:
        peer = kaplan_meier(cancer, arm)
        table = peer.event_table.loc[:2400]
        relative = (table.observed / (table.at_risk * (table.at_risk - table.observed))).sum()
        assert getattr(result, f"risk_{name}").std_error == pytest.approx(peer.predict(2400) * relative**0.5)
        # lifelines takes its limits on the log-log scale.
        limits = [result.median_times()[end][arm] for end in ("ci_low", "ci_high")]
        assert_allclose(limits, median_survival_times(peer.confidence_interval_).iloc[0], rtol=0.03)


def test_no_covariates_give_aalen_johansen_with_its_variance():
    frame = plain(500, per_year=1e9, competing=True)
    curves = without_covariates(frame, 3).curves
    for arm, name in ARMS:
        peer = AalenJohansenFitter().fit(frame.time[frame.t == arm], frame.status[frame.t == arm], 1)
        assert_allclose(curves[f"risk_{name}"], peer.cumulative_density_.iloc[:, 0].asof(curves["time"]), atol=1e-10)
        assert curves[f"risk_{name}_std_error"][-1] == pytest.approx(peer.variance_.asof(3) ** 0.5, rel=0.01)


@pytest.mark.parametrize("per_year", [1, 50])
def test_tied_and_weighted_competing_events(per_year):
    frame = with_weights(plain(600, per_year=per_year, competing=True))
    curves = without_covariates(frame, sample_weight="w").curves
    for arm, name in ARMS:
        assert_allclose(curves[f"risk_{name}"], cumulative_incidence(frame, arm).asof(curves["time"]).fillna(0))


def test_the_unadjusted_error_is_that_of_each_clusters_influence():
    """The influence is found by nudging each cluster's weight, in the books' formula."""
    frame = with_weights(plain(300, per_year=3, competing=True)).assign(ward=np.arange(300) % 25)

    def difference(nudged_ward):
        rows = frame.assign(w=frame.w * (1 + 1e-6 * (frame.ward == nudged_ward)))
        return cumulative_incidence(rows, 1).asof(5) - cumulative_incidence(rows, 0).asof(5)

    influences = (np.array([difference(ward) for ward in range(25)]) - difference(None)) / 1e-6
    found = fit(frame, sample_weight="w", groups="ward", covariates=["x"]).unadjusted
    assert found.estimate == pytest.approx(difference(None))
    assert found.std_error == pytest.approx(np.linalg.norm(influences), rel=1e-4)
    assert found.clusters == 25


def test_unadjusted_curves_ignore_the_scores_the_estimand_and_the_trimming():
    frame = with_weights(informative(800).round({"time": 3}))
    result = fit(frame, 10, sample_weight="w", estimand="att", trim=0.2, repeats=2)
    curves = result.unadjusted_curves
    assert result.n_trimmed > 0 and result.unadjusted.estimand == "att"
    for arm, name in ARMS:
        peer = kaplan_meier(frame, arm)
        assert_allclose(curves[f"risk_{name}"], 1 - peer.predict(curves["time"]), atol=1e-10)
        assert curves[f"at_risk_{name}"][0] == (frame.t == arm).sum()
        assert result.median_times(adjusted=False)["median"][arm] == peer.median_survival_time_
    assert curves["difference"][-1] == pytest.approx(result.unadjusted.estimate)
    assert_array_equal(result.plot_curves(difference=True, adjusted=False).lines[0].get_ydata(), curves["difference"])


def test_an_arm_in_which_every_row_has_the_event_has_a_risk_of_one():
    frame = plain(per_year=20).assign(status=1)
    frame["time"] = frame.time.where(frame.t == 1, frame.time.clip(upper=2))
    result = without_covariates(frame)
    assert result.risks_at([2, 5])["risk_control"] == pytest.approx(1)
    assert result.restricted_mean_control.estimate == pytest.approx(frame.time[frame.t == 0].mean())
    assert result.restricted_mean_control.std_error == pytest.approx(frame.time[frame.t == 0].sem(ddof=0))


def test_too_many_distinct_times_are_thinned_finely(monkeypatch):
    monkeypatch.setattr(sums, "_MOST_VALUES", 500)
    frame = plain(3000, per_year=1e9)
    curves = without_covariates(frame).curves
    assert_allclose(curves["risk_treated"], 1 - kaplan_meier(frame, 1).predict(curves["time"]), atol=1 / 500)


def test_a_median_beyond_the_horizon_is_said_to_be_not_reached(cancer):
    medians = without_covariates(cancer, 1700).median_times()
    assert medians["median"].tolist() == [1528, np.inf]
    assert str(medians).splitlines()[2].split(maxsplit=1)[1].startswith("not reached")
    assert "not reached" in medians._repr_html_() and medians.to_records()[1]["median"] is None


def test_risks_at_reads_durations_and_refuses_times_beyond_the_horizon(cancer):
    in_days = without_covariates(cancer.assign(time=pd.to_timedelta(cancer.time, "D")), pd.Timedelta(days=900))
    assert in_days.risks_at(datetime.timedelta(days=365)).to_records() == in_days.risks_at([365]).to_records()
    assert in_days.risks_at(900)["difference_low"][0] == pytest.approx(in_days.risk_difference.conf_int()[0])
    with pytest.raises(ValueError, match="beyond the horizon"):
        in_days.risks_at(901)
    with pytest.raises(ValueError, match="no unit"):
        without_covariates(cancer, 900).risks_at(datetime.timedelta(days=365))
