import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import gbm_tailored as gt
from gbm_tailored.plugin.pilot.terms import fitting, sampling
from gbm_tailored.plugin.pilot.terms.fitting import fit_terms
from gbm_tailored.plugin.pilot.terms.places import best_places
from gbm_tailored.plugin.pilot.terms.problem import Penalties, Regression
from gbm_tailored.plugin.pilot.terms.selection import Equations, stepwise

from ...helpers import confounded

boosted = pytest.mark.parametrize("kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier])
SHAPES = {
    "jump": lambda X: 2.0 * (X[:, 0] > 0.37),
    "product": lambda X: X[:, 0] * X[:, 1],
    "bend": lambda X: np.abs(X[:, 2]),
    "link": lambda X: np.exp(X.sum(axis=1) / 5),
    "oblique jump": lambda X: X[:, 0] + X[:, 1] + 2.0 * (X[:, 0] + X[:, 1] > 0.5),
    "distance": lambda X: X[:, 3] + np.abs(X[:, 3] - X[:, 4]),
    "rule": lambda X: 2.0 * ((X[:, 0] > 0) & (X[:, 1] > 0.5)),
}


def fit(X, y, binary=False):
    return fit_terms(Regression(X, {}, y.astype(float), np.ones(len(y)), binary), Penalties(2, 1), -50, 50)[0]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rows", [6000, fitting._DRAFT_FROM_ROWS])
def test_finds_a_known_shape(shape, rows):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, rows, 10))
    model = fit(X, SHAPES[shape](X) + 0.5 * rng.normal(size=rows))
    assert np.mean((model.margins(new) - SHAPES[shape](new)) ** 2) < 0.025 * SHAPES[shape](new).var()


def test_places_a_jump_between_two_rows():
    rng = np.random.default_rng(1)
    X = rng.random((20_000, 3))
    (term,) = fit(X, 3 * (X[:, 1] > 0.37) + 0.3 * rng.normal(size=20_000)).found
    assert (term[0].column, term[0].shape) == (1, "step")
    assert_array_equal(X[:, 1] > term[0].low, X[:, 1] > 0.37)


@given(st.integers(0, 1000))
def test_the_scan_finds_the_best_weighted_least_squares_fit(seed):
    rng = np.random.default_rng(seed)
    cells, w, y = rng.integers(20, size=200).astype(np.uint8), rng.uniform(0.5, 2, 200), rng.normal(size=200)
    x = cells.astype(float)

    def error(*shape):
        return sm.WLS(y, np.column_stack([np.ones(200), x, *shape]), w).fit().ssr

    jumps = [error() - error(x > cell) for cell in range(19)]
    bends = [error() - error(np.maximum(x - cell, 0)) for cell in range(19)]
    found = best_places(cells, w * y, w, 2.0)
    assert_allclose([jumps[found.jump_cell], bends[found.bend_cell]], [max(jumps), max(bends)], rtol=1e-6)
    assert found.chi_square == pytest.approx(max(jumps + bends) / 2)


def test_an_index_passes_its_gain_to_its_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 4))
    gains = np.array(fit(X, 3 * np.abs(X[:, 1] - X[:, 2]) + 0.5 * rng.normal(size=6000)).gains)
    assert_allclose(gains / gains.sum(), [0, 0.5, 0.5, 0], atol=0.1)


def test_a_logistic_truth_gives_the_maximum_likelihood_fit():
    d = confounded(20_000, intercept=-3)
    peer = sm.Logit(d.t, sm.add_constant(d.X[:, :2])).fit(disp=0).fittedvalues
    assert np.abs(fit(d.X[:, :2], d.t, binary=True).margins(d.X[:, :2]) - peer).mean() < 0.01


def test_noise_seldom_gives_a_term():
    rng = np.random.default_rng(2)
    assert sum(len(fit(rng.normal(size=(1000, 10)), rng.standard_t(3, 1000)).found) for _ in range(10)) <= 3


@given(st.integers(0, 1000))
def test_no_single_change_improves_on_stepwise(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 6)) + rng.normal(size=(60, 1))
    y = X @ rng.normal(0, 0.4, 6) + rng.normal(size=60)

    def cost(kept):
        return np.sum((y - X[:, kept] @ np.linalg.lstsq(X[:, kept], y, rcond=None)[0]) ** 2) + 5 * kept.sum()

    kept = stepwise(Equations(X.T @ X, X.T @ y), np.full(6, 5.0), rng.random(6) < 0.5, 6)
    assert all(cost(kept) <= cost(kept ^ flip) + 1e-9 for flip in np.eye(6, dtype=bool))


@pytest.mark.parametrize(("levels", "columns"), [(3000, 2), (0, 700)])
def test_large_tables_keep_their_linear_part(levels, columns):
    rng, rows = np.random.default_rng(0), 9000 if levels else 1500
    X, t = pd.DataFrame(rng.normal(size=(rows, columns))), rng.integers(2, size=rows)
    truth = 20 * X[1].to_numpy()
    if levels:
        X["site"] = pd.Categorical(rng.integers(levels, size=rows))
    result = gt.estimate_effect(X, t, truth + t + rng.normal(size=rows), folds=2, propensity=0.5)
    assert np.median(np.abs(result.mu0 - truth)) < 0.2


def test_many_levels_get_shrunken_effects():
    rng = np.random.default_rng(0)
    site, effects, t = rng.integers(200, size=8000), rng.normal(size=200), rng.integers(2, size=8000)
    X = pd.DataFrame({"site": pd.Categorical(site)})
    result = gt.estimate_effect(X, t, effects[site] + rng.normal(size=8000), propensity=0.5)
    assert np.mean((result.mu0 - effects[site]) ** 2) < 0.05


def test_a_thinned_sample_keeps_a_rare_arm_and_its_rate(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS", 2000)
    d = confounded(20_000, intercept=-4.5)
    p = gt.TailoredLGBMClassifier(regression_start=True).fit(d.X, d.t).predict_proba(d.X)[:, 1]
    assert p.mean() == pytest.approx(d.p.mean(), rel=0.2) and np.corrcoef(p, d.p)[0, 1] > 0.9


@boosted
def test_booster_holds_all_margins_unless_the_start_is_asked_for(kind, data):
    import xgboost

    model = kind().fit(data.X, data.t)
    if kind is gt.TailoredXGBClassifier:
        shap = model.booster_.predict(xgboost.DMatrix(data.X), pred_contribs=True)
    else:
        shap = model.booster_.predict(data.X, pred_contrib=True)
    assert model.regression_ is None
    assert_allclose(shap.sum(axis=1), model.decision_function(data.X), atol=0.01)


@boosted
def test_a_regression_start_is_better_and_is_saved(kind, tmp_path):
    d, new = confounded(3000, strength=1.5), confounded(3000, 1, strength=1.5)
    plain, started = (kind(regression_start=on).fit(d.X, d.t) for on in (False, True))
    errors = [np.abs(model.predict_proba(new.X)[:, 1] - new.p).mean() for model in (plain, started)]
    assert errors[1] < 0.75 * errors[0] and started.feature_importances_.argsort().tolist() == [2, 1, 0]
    started.save_model(tmp_path / "model.json")
    assert_array_equal(kind.load_model(tmp_path / "model.json").predict_proba(new.X), started.predict_proba(new.X))


@boosted
def test_one_outlier_moves_no_score_to_an_end(kind, data):
    data.X[0, 0] = 1e9
    p = gt.cross_fit_propensity(data.X, data.t, kind())
    assert 0.01 < p.min() < p.max() < 0.99 and np.abs(p - expit(-0.5 + data.X[:, :2] @ [0.8, -0.5]))[1:].mean() < 0.05
