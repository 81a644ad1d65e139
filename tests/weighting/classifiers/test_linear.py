import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from benchmarks.helpers.designs import all_designs

from ...helpers import confounded

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("C", [0.01, 1.0, np.inf])
def test_log_rule_matches_scikit_learn(C, data):
    X = data.X * [1, 10, 0.1] + 3
    ours = gt.TailoredLogisticRegression("log", C=C).fit(X, data.t, data.w)
    theirs = LogisticRegression(C=min(C, 1e15), solver="newton-cholesky", tol=1e-12).fit(X, data.t, data.w)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-5)


@pytest.mark.parametrize("rule", ["mse", "bias", "att"])
@pytest.mark.parametrize("design", ["kang_schafer", "rare", "wide"])
def test_converges_whatever_the_scale(rule, design):
    draw = all_designs(None)[design].draw(0)
    scaled = (draw.X - draw.X.mean(0)) / draw.X.std(0)
    wild = np.c_[draw.X * np.geomspace(1e-5, 1e6, draw.X.shape[1]), draw.X[:, 0], np.full(len(scaled), 0.1)]
    p, q = (gt.TailoredLogisticRegression(rule).fit(X, draw.t).predict_proba(X)[:, 1] for X in (scaled, wild))
    assert np.abs((q - draw.t) @ scaled / len(q)).max() < 1e-7  # the score equations of any canonical link
    assert_allclose(p, q, atol=1e-5)


@pytest.mark.parametrize("rule", ["mse", "log"])
@pytest.mark.parametrize("partly", [False, True])
def test_separable_data_warn_unless_penalised(rule, partly, data):
    t = data.t if partly else data.X[:, 0] > 0
    X = np.c_[data.X, (data.t == 0) & (data.X[:, 2] > 1.5)] if partly else data.X
    with pytest.warns(ConvergenceWarning, match="separable"):
        p = gt.TailoredLogisticRegression(rule).fit(X, t).predict_proba(X)[:, 1]
    assert p.mean() == pytest.approx(t.mean())
    assert gt.TailoredLogisticRegression(rule, C=1.0).fit(X, t).n_iter_ < 200


def test_held_out_loss_chooses_the_penalty():
    signal, noise = confounded(2000), np.random.default_rng(1).normal(size=(2000, 60))
    assert gt.TailoredLogisticRegression(C=[1e-4, 100]).fit(signal.X, signal.t).C_ == 100
    assert gt.TailoredLogisticRegression(C=[1e-4, 100]).fit(noise, signal.t).C_ == 1e-4
    automatic = gt.TailoredLogisticRegression(C="auto")
    assert automatic.fit(signal.X, signal.t).C_ > 10 * automatic.fit(noise, signal.t).C_


@pytest.mark.parametrize("rule", ["mse", "bias"])
def test_a_few_separable_rows_do_not_undo_the_automatic_penalty(rule):
    d = confounded(700, intercept=-1.5, strength=0.3)
    X = np.c_[d.X, (d.t == 0) & (np.arange(700) < 15)]  # A dozen controls, and no treated row.
    p = gt.TailoredLogisticRegression(rule, C="auto").fit(X, d.t).predict_proba(X)[:, 1]
    assert p.min() > 0.005


def test_bad_settings(data):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        gt.TailoredLogisticRegression(max_iter=1).fit(data.X, data.t)
    for C in (0, -1, np.nan, [], "best"):
        with pytest.raises(ValueError, match=r"^C "):
            gt.TailoredLogisticRegression(C=C).fit(data.X, data.t)
