import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ks_2samp

import gbm_tailored as gt

from ...helpers import confounded


def test_balance_against_a_direct_computation(frame):
    X, t = frame[["age", "income", "city"]].assign(age=frame.age + 1e9), frame.treated.to_numpy()
    p = np.random.default_rng(0).uniform(0.2, 0.8, len(t))
    table = gt.diagnose(X, t, p, estimand="att").balance.to_frame().set_index("covariate")
    expanded = pd.get_dummies(X, prefix_sep=" = ").assign(**{"income is missing": X.income.isna()}).astype(float)
    assert list(table.index) == list(expanded.columns)
    for name, x in expanded.items():
        control, treated = (x[t == arm].dropna() for arm in (0, 1))
        spread = np.sqrt((control.var(ddof=0) + treated.var(ddof=0)) / 2)
        reweighted = np.average(control, weights=(p / (1 - p))[control.index])
        expected = np.array([treated.mean() - control.mean(), treated.mean() - reweighted]) / spread
        assert_allclose(table.loc[name, ["smd_before", "smd_after"]], expected, atol=1e-6)


def test_weight_tables_by_hand():
    found = gt.diagnose([[1], [2], [3], [4]], [0, 0, 1, 1], [0.5, 0.75, 0.1, 0.5])  # weights 2, 4, 10, 2
    assert_allclose(found.effective_size["effective_size"], [36 / 20, 144 / 104])
    assert_array_equal(found.largest_weights["row"], [2, 1, 0, 3])
    assert_allclose(found.largest_weights["share_of_arm"], [10 / 12, 4 / 6, 2 / 6, 2 / 12])


def test_true_scores_are_balanced_and_calibrated():
    d = confounded(50_000)
    found = gt.diagnose(d.X, d.t, d.p)
    assert np.abs(found.balance["smd_after"]).max() < 0.03 and found.balance["smd_before"][0] > 0.6
    assert_allclose(found.calibration["mean_score"], found.calibration["treated_share"], atol=0.02)
    assert_allclose(found.calibration["rows"], 5000, rtol=0.08)
    edges = np.r_[found.overlap["score_from"], found.overlap["score_to"][-1]]
    assert_array_equal(found.overlap["treated"], np.histogram(d.p[d.t == 1], edges)[0])


def test_scarcity_depends_on_the_estimand_and_not_on_the_base_rate():
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    t, order = rng.random(5000) < np.where(x < 0.3, 0, 0.5), 0.4 + 0.2 * x
    shares = [gt.diagnose(x[:, None], t, order, estimand=name).scarce_share for name in ("ate", "att", "atc")]
    assert_allclose(shares, [0.3, 0, 0.3 / 0.65], atol=0.03)
    assert gt.diagnose(x[:, None], rng.random(5000) < 0.01, order).scarce_share == pytest.approx(0)


@pytest.mark.parametrize(("rows", "tolerance"), [(500, 1e-12), (30_000, 0.002)])
def test_distances_and_variance_ratios_match_scipy(rows, tolerance):
    d = confounded(rows)
    X = np.c_[np.exp(3 * d.X[:, 0]), d.X[:, 1].round() + 1e9, np.where(d.X[:, 2] > 1, np.nan, d.X[:, 0])]
    copies = np.where(d.X[:, 0] > 0, 3, 1)  # The ATT's weight of a control is its odds.
    found = gt.diagnose(X, d.t, copies / (1 + copies), estimand="att")
    for j, x in enumerate(X.T):
        control, treated = ((d.t == arm) & ~np.isnan(x) for arm in (0, 1))
        for when, others in (("before", x[control]), ("after", np.repeat(x[control], copies[control]))):
            assert found.balance[f"ks_{when}"][j] == pytest.approx(
                ks_2samp(x[treated], others).statistic, abs=tolerance
            )
            assert found.balance[f"variance_ratio_{when}"][j] == pytest.approx(x[treated].var() / others.var())
        assert_allclose(
            [found.baseline[f"{key}_weighted_control"][j] for key in ("mean", "sd")], [others.mean(), others.std()]
        )
