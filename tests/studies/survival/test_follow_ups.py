"""What is asked of the adjusted curves, against the truth of a simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import gbm_tailored as gt

from .studies import fit, informative, true_risk

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


@pytest.fixture(scope="module")
def study():
    frame = informative(4000)
    return frame, fit(frame, 13, covariates=["x", "noise", "sick"])


def test_adjusted_medians_find_the_truth_where_the_unadjusted_miss_it(study):
    frame, result = study
    truth = [brentq(lambda time, arm=arm: true_risk(frame.x, arm, time).mean() - 0.5, 0, 50) for arm in (0, 1)]
    adjusted, unadjusted = result.median_times(0.99), result.median_times(0.99, adjusted=False)
    assert (adjusted["ci_low"] <= truth).all() and (truth <= adjusted["ci_high"]).all()
    assert unadjusted["ci_low"][0] > truth[0]
    around = result.risks_at(adjusted["median"][0] * np.array([1 - 1e-5, 1]))["risk_control"]
    assert around[0] < 0.5 <= around[1]


@pytest.mark.slow
def test_risks_between_the_grids_times_are_those_of_a_grid_that_holds_them(study):
    frame, result = study
    times = [0.77, 3.21]
    held = fit(frame, 13, covariates=["x", "noise", "sick"], times=times)
    assert held.times == (*times, 13)
    for column in ("risk_treated", "difference", "difference_low", "risk_control_high"):
        assert_allclose(result.risks_at(times)[column], held.risks_at(times)[column], atol=0.006)


@pytest.mark.parametrize("options", [{}, {"estimand": "att", "trim": 0.2, "repeats": 2, "sample_weight": "w"}])
def test_weighted_numbers_at_risk_add_up_the_weights(options):
    frame = informative(300).assign(w=np.linspace(0.5, 2, 300))
    result = fit(frame, covariates=["x"], **options)
    for arm, name in enumerate(("control", "treated")):
        expected = [result.weights[(frame.t == arm) & (frame.time >= time)].sum() for time in result.at_risk["time"]]
        assert_allclose(result.weighted_at_risk[name], expected)


def crossing(seed, rows=600, effect=True):
    """With `effect`, the treated have more events at first and fewer later, and the same risk at time 1."""
    rng = np.random.default_rng(seed)
    t = rng.binomial(1, 0.4, rows)
    onset = rng.weibull(np.where(t & effect, 0.6, 1.5))
    dropout = rng.exponential(2, rows)
    return pd.DataFrame({"t": t, "time": np.minimum(onset, dropout), "status": onset <= dropout})


def without_covariates(frame):
    return gt.estimate_survival(frame, "t", "time", "status", 1, covariates=[], folds=2)


def test_the_whole_curve_shows_a_difference_that_the_horizon_hides():
    result = without_covariates(crossing(0))
    assert result.equality_p_value < 1e-4 and result.risk_difference.p_value > 0.05


@pytest.mark.parametrize("seed", range(2))
def test_the_p_value_is_the_level_at_which_the_band_touches_zero(seed):
    result = without_covariates(crossing(seed, effect=False))

    def leaves_out_zero(level):
        curves = result.curve_table(level)
        return (curves["difference_band_low"] > 0).any() or (curves["difference_band_high"] < 0).any()

    assert leaves_out_zero(1 - result.equality_p_value - 0.005)
    assert not leaves_out_zero(1 - result.equality_p_value + 0.005)


@pytest.mark.slow
def test_the_test_of_the_whole_curve_holds_its_level():
    p_values = np.array([without_covariates(crossing(seed, 300, effect=False)).equality_p_value for seed in range(200)])
    assert 0.01 <= np.mean(p_values < 0.05) <= 0.08


def confounded_by_frailty(censored, rows=6000):
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=(2, rows))
    t = rng.binomial(1, expit(0.5 * x + 0.7 * frailty))
    onset = rng.exponential(5 * np.exp(-0.4 * x - 0.7 * frailty))
    dropout = rng.exponential(5 if censored else 1e9, rows)
    columns = {"x": x, "frailty": frailty, "t": t, "time": np.minimum(onset, dropout), "status": onset <= dropout}
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def frail():
    return fit(confounded_by_frailty(censored=True), propensity=None)


@pytest.mark.parametrize("measure", ["risk", "restricted_mean"])
def test_sensitivity_is_that_of_the_outcome_which_censoring_hides(frail, measure):
    """Censoring adds noise to the pseudo-outcomes, which no confounder could explain."""
    whole = confounded_by_frailty(censored=False)
    y = whole.time <= 5 if measure == "risk" else whole.time.clip(upper=5)
    peer = gt.estimate_effect(whole[["x", "frailty"]], whole.t, y, folds=2).sensitivity(0.1, 0.1)
    bounds = frail.sensitivity(0.1, 0.1, measure=measure)
    assert bounds.estimate == pytest.approx(getattr(frail, f"{measure}_difference").estimate)
    assert bounds.upper - bounds.lower == pytest.approx(peer.upper - peer.lower, rel=0.04)


@pytest.mark.parametrize("measure", ["risk", pytest.param("restricted_mean", marks=pytest.mark.slow)])
def test_a_benchmark_gives_the_strength_that_explains_a_hidden_confounder(frail, measure):
    (line,) = frail.benchmark("frailty", measure=measure).to_records()
    blind = fit(confounded_by_frailty(censored=True), propensity=None, covariates=["x"])
    full, short = (getattr(result, f"{measure}_difference") for result in (frail, blind))
    assert line["change"] == pytest.approx(short.estimate - full.estimate, abs=0.5 * short.std_error)
    bounds = blind.sensitivity(line["cf_y"], line["cf_d"], measure=measure)
    assert abs(short.estimate) > 5 * short.std_error and bounds.ci_lower < 0 < bounds.ci_upper
    assert bounds.upper - bounds.estimate < 2 * abs(line["change"])


def test_the_page_shows_subgroups(study):
    _, result = study
    page = result.to_html(subgroups="sick")
    assert 'id="subgroups"' in page and page == result.to_html(subgroups={"sick": result.by("sick")})
