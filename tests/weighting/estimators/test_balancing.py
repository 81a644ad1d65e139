import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gbm_tailored as gt
from gbm_tailored._core.inputs import covariates

from ...helpers import confounded

pytestmark = pytest.mark.filterwarnings("error::gbm_tailored.TailoredWarning")


def gaps(X, t, p, estimand="ate", w=1):
    """Standardised differences of the weighted means, computed directly."""
    weights = w * {"ate": 1, "att": p, "atc": 1 - p, "ato": p * (1 - p)}[estimand] / np.where(t, p, 1 - p)
    control, treated = (np.average(X, axis=0, weights=weights * (t == arm)) for arm in (0, 1))
    return np.abs(treated - control) / X.std(axis=0)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@given(seed=st.integers(0, 1000))
@settings(max_examples=5)
def test_balances_every_estimand_under_weights_from_poor_scores(estimand, seed):
    d = confounded(600, seed)
    p = gt.balance_scores(d.X, d.t, np.full(600, 0.5), estimand=estimand, sample_weight=d.w)
    assert gaps(d.X, d.t, p, estimand, d.w).max() < 0.02


def test_categories_gaps_and_labels(frame):
    X, t = frame.drop(columns=["treated", "outcome"]), frame.treated.map({0: "no", 1: "yes"})
    p = gt.balance_scores(X, t, gt.cross_fit_propensity(X, t, treated="yes"), treated="yes")
    expanded = pd.get_dummies(X).assign(gap=X.income.isna()).fillna(50).to_numpy(float)
    assert gaps(expanded, frame.treated.to_numpy(), p).max() < 0.02


def test_a_table_that_stays_sparse(monkeypatch, data):
    monkeypatch.setattr(covariates, "DENSE_CELLS", 10)
    X = np.where(np.abs(data.X) > 0.5, data.X, 0)
    assert gaps(X, data.t, gt.balance_scores(sparse.csr_matrix(X), data.t, np.full(1000, 0.4))).max() < 0.02


@pytest.mark.filterwarnings("ignore::gbm_tailored.BalanceWarning")
@pytest.mark.parametrize("arm", [0, 1])
def test_one_outlier_drives_no_score_to_an_end(arm, data):
    data.X[np.argmax(data.t == arm), 0] = 1e12
    p = gt.balance_scores(data.X, data.t, np.full(1000, 0.4))
    assert 1e-3 < p.min() < p.max() < 1 - 1e-3 and gaps(data.X[:, 1:], data.t, p).max() < 0.02


def test_more_columns_than_rows_gives_tame_scores_and_says_so():
    rng = np.random.default_rng(0)
    X, t, before = rng.normal(size=(120, 400)), rng.integers(2, size=120), np.full(120, 0.5)
    with pytest.warns(gt.BalanceWarning, match="too few rows for so many columns"):
        p = gt.balance_scores(X, t, before)
    assert 0.02 < p.min() < p.max() < 0.98 and np.linalg.norm(gaps(X, t, p)) <= np.linalg.norm(gaps(X, t, before))


def test_names_the_covariate_that_cannot_be_balanced(data):
    X = pd.DataFrame(data.X).assign(dose=data.t * 3 + np.random.default_rng(0).random(1000))
    with pytest.warns(gt.BalanceWarning, match="No weights balance.*'dose'"):
        p = gt.balance_scores(X, data.t, data.p)
    assert 1e-3 < p.min() < p.max() < 1 - 1e-3


def test_bad_scores(data):
    with pytest.raises(ValueError, match="p has scores outside"):
        gt.balance_scores(data.X, data.t, data.p + 1)
