import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import gbm_tailored as gt
from gbm_tailored._core.rows.sums import Distribution

from ...helpers import confounded

LEVELS = [0.1, 0.5, 0.8]


def trial(y, t, **options):
    return gt.estimate_effect(np.ones((len(t), 1)), t, y, propensity=t.mean(), folds=2, **options)


def differences(control, treated, levels=LEVELS, weights=None):
    ends = [
        Distribution.of(y, np.ones(len(y)) if weights is None else weights).quantile(levels) for y in (control, treated)
    ]
    return ends[1] - ends[0]


def true_effects(tilt, levels=LEVELS):
    d, noise = confounded(200_000, seed=9), np.random.default_rng(9).normal(size=200_000)
    return differences(d.mu0 + noise, d.mu1 + noise, levels, tilt(d))


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(1, 4)), min_size=2, max_size=12), st.floats(0.01, 0.99))
def test_a_distribution_in_blocks_has_numpys_quantiles(cells, level):
    values, counts = np.transpose(cells)
    whole = Distribution.of(values[:1], counts[:1]) + Distribution.of(values[1:], counts[1:])
    assert whole.quantile(level) == np.quantile(values.repeat(counts), level - 1e-12, method="inverted_cdf")


def test_a_thinned_distribution_keeps_its_shares():
    values = np.random.default_rng(0).lognormal(size=70_000)
    thinned = Distribution.of(values, np.ones(70_000))
    assert len(thinned.values) == 20_000
    assert_allclose(thinned.share_up_to(np.quantile(values, LEVELS)), LEVELS, atol=1 / 20_000)


def test_a_trial_gives_the_sample_quantiles_and_their_known_error():
    t = np.arange(8000) % 2
    y = np.random.default_rng(0).normal(t, 1 + t)
    table, p = trial(y, t).quantile_effects(LEVELS), np.array(LEVELS)
    assert_allclose(table["treated"], np.quantile(y[t == 1], p), atol=0.02)
    assert_allclose(table["control"], np.quantile(y[t == 0], p), atol=0.02)
    assert_allclose(table["std_error"], np.sqrt(5 * p * (1 - p) / 4000) / norm.pdf(norm.ppf(p)), rtol=0.2)
    assert not table.tied


@pytest.mark.parametrize(
    ("options", "tilt"),
    [
        ({"repeats": 2, "propensity": None}, lambda d: None),
        ({"estimand": "att"}, lambda d: d.p),
        ({"estimand": "ato"}, lambda d: d.p * (1 - d.p)),
        ({"trim": 0.35}, lambda d: 1.0 * (np.abs(d.p - 0.5) < 0.15)),
    ],
)
def test_confounding_is_removed_under_each_option(options, tilt):
    d = confounded(3000)
    result = gt.estimate_effect(d.X, d.t, d.y, folds=2, **{"propensity": d.p} | options)
    table = result.quantile_effects([0.2, 0.8])
    assert (np.abs(table["estimate"] - true_effects(tilt, [0.2, 0.8])) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.2


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_the_outcome_model_makes_up_for_wrong_scores():
    d = confounded(6000)
    table = gt.estimate_effect(d.X, d.t, d.y, propensity=d.t.mean(), folds=2).quantile_effects(0.5)
    truth = true_effects(lambda d: None, [0.5])
    assert abs(table["estimate"] - truth) < 0.2 and differences(d.y[d.t == 0], d.y[d.t == 1], [0.5]) - truth > 1


def test_sampling_weights_and_missing_outcomes():
    d = confounded(4000)
    is_seen = np.random.default_rng(1).random(4000) < np.where(d.t & (d.X[:, 0] > 0), 0.4, 0.95)
    options = {"sample_weight": np.where(d.X[:, 0] > 0, 4, 1), "missing_outcome": "weight", "propensity": d.p}
    table = gt.estimate_effect(d.X, d.t, np.where(is_seen, d.y, np.nan), folds=2, **options).quantile_effects(0.5)
    truth = true_effects(lambda d: np.where(d.X[:, 0] > 0, 4, 1), [0.5])
    assert abs(table["estimate"] - truth) < 3 * table["std_error"] < 0.4


def test_counts_are_rows_and_copies_in_a_cluster_are_not():
    t = np.arange(1000) % 2
    y = np.random.default_rng(0).normal(t)
    once = trial(y, t).quantile_effects(0.5)
    clustered = trial(y.repeat(9), t.repeat(9), groups=np.arange(1000).repeat(9)).quantile_effects(0.5)
    counted = trial(y, t, sample_weight=np.full(1000, 9), weight_kind="count").quantile_effects(0.5)
    assert clustered["std_error"] == pytest.approx(once["std_error"], rel=0.1)
    assert counted["std_error"] == pytest.approx(once["std_error"] / 3, rel=0.4)


@pytest.mark.parametrize("most_pieces", [50_000, 500])
def test_counts_with_fitted_models_agree_with_their_rows(most_pieces, monkeypatch):
    monkeypatch.setattr("gbm_tailored._core.rows.counts.MOST_PIECES", most_pieces)
    d = confounded(4000)
    frame = pd.DataFrame({"x": d.X[:, 0].round().clip(-1, 1), "t": d.t, "y": d.y.round(1)})
    cells = frame.groupby(list(frame)).size().rename("n").reset_index()
    rows = gt.estimate_effect(frame, "t", "y", folds=2).quantile_effects(0.5)
    counted = gt.estimate_effect(cells, "t", "y", folds=2, sample_weight="n", weight_kind="count").quantile_effects(0.5)
    assert_allclose(counted.to_frame(), rows.to_frame(), atol=0.11)  # One step of the outcome


def test_small_clusters_among_the_covariates_leave_no_confounding():
    rng, ward = np.random.default_rng(0), np.arange(6000) // 4
    level = rng.normal(size=1500)[ward]
    t, y = rng.binomial(1, norm.cdf(0.6 * level)), level + rng.normal(size=6000)
    table = gt.estimate_effect(ward[:, None], t, y, groups=ward, folds=2).quantile_effects(0.5)
    assert table["ci_low"] < 0 < table["ci_high"] < 0.25


def test_many_zeros_and_counts_get_whole_limits_and_a_note():
    rng, t = np.random.default_rng(0), np.arange(2000) % 2
    table = trial(rng.poisson(2 + 3 * t) * (rng.random(2000) < 0.6), t).quantile_effects([0.2, 0.75])
    assert_array_equal(table.to_frame().iloc[0, 1:], 0)
    assert table["ci_low"][1] <= 5 - 2 <= table["ci_high"][1] and table["ci_low"][1] % 1 == 0
    assert table.tied == [0.2, 0.75] and "at the quantiles 0.2, 0.75" in str(table) + table._repr_html_()


@pytest.mark.filterwarnings("ignore::gbm_tailored.SmallSampleWarning", "error::RuntimeWarning")
def test_an_arm_with_one_value():
    t = np.arange(400) % 2
    y = t * np.random.default_rng(0).exponential(size=400)
    table = trial(y, t).quantile_effects(0.5)
    assert table["control"] == 0 and table["ci_low"] < np.log(2) < table["ci_high"]
    assert trial(np.ones(400), t).quantile_effects(0.5)["estimate"] == 0


def test_order_plot_and_messages():
    t = np.arange(200) % 2
    result = trial(pd.Series(np.random.default_rng(0).normal(t)), t)
    table = result.quantile_effects([0.7, 0.3], level=0.8)
    assert table["quantile"].tolist() == [0.7, 0.3]
    assert table.plot().lines[-1].get_ydata().tolist() == table["estimate"][::-1].tolist()
    assert result.quantile_effects(0.7)["ci_high"] > table["ci_high"][0]
    with pytest.warns(gt.SmallSampleWarning, match=r"Few rows lie beyond the quantiles 0\.99 "):
        result.quantile_effects([0.5, 0.99])
    for levels in (50, [0, 0.5], [np.nan], [], "median"):
        with pytest.raises(ValueError, match="levels"):
            result.quantile_effects(levels)
