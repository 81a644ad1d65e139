import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import gbm_tailored as gt
from gbm_tailored._core.rows.blocks import Blocks
from gbm_tailored._core.rows.records import Study
from gbm_tailored.studies.pipeline.outcome.stacking import stacking_weights

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")


@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e6]))
@settings(max_examples=15, derandomize=True, deadline=None)
def test_no_convex_mix_has_less_error(seed, scale):
    rng = np.random.default_rng(seed)
    t, y, w = np.arange(60) % 2, rng.normal(size=60), rng.uniform(0.1, 3, 60)
    predicted = rng.uniform(-0.5, 1.5, (3, 2, 1)) * y + rng.normal(size=(3, 2, 60))
    study = Blocks(Study(X=None, t=t, y=scale * y, w=w))
    weights = stacking_weights(study, [Blocks(scale * model) for model in predicted], None, scale)

    for arm in (0, 1):
        peer = minimize(
            lambda mix, arm=arm: (w * (t == arm)) @ (mix @ predicted[:, arm] - y) ** 2,
            np.full(3, 1 / 3),
            bounds=[(0, 1)] * 3,
            constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1},
            tol=1e-12,
        )
        assert_allclose(weights[arm], peer.x, atol=1e-4)


@pytest.mark.parametrize("rows", [40, 4000])
def test_the_penalty_on_extrapolation_is_a_normal_prior(rows):
    rng = np.random.default_rng(0)
    t, x = np.arange(rows) % 2, rng.normal(size=rows)
    y, predicted, gaps = x + rng.normal(size=rows), np.array([[x, x], [0 * x, 0 * x]]), np.array([x, 0 * x]) / rows
    study = Blocks(Study(X=None, t=t, y=y, w=np.ones(rows)))
    weights = stacking_weights(study, [Blocks(model) for model in predicted], Blocks(gaps), y.std())

    for arm in (0, 1):  # The posterior mode of one slope, whose prior is on slope * extrapolation.
        xs, ys = x[t == arm], y[t == arm]
        noise = np.mean((ys - min(xs @ ys / (xs @ xs), 1) * xs) ** 2)
        slope = xs @ ys / (xs @ xs + noise * (gaps[arm] @ x / (0.07 * y.std())) ** 2)
        assert weights[arm, 0] == pytest.approx(min(slope, 1), abs=1e-6)


def unlike_arms(rows=3000):
    """The controls' outcome is steep and curved, the few treated rows' is flat, and they hardly overlap."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 4))
    t = rng.binomial(1, expit(-4.5 - 2.5 * X[:, 0]))
    mu0 = 10 * np.maximum(X[:, 0] + 1, 0) + 3 * X[:, 1] * (X[:, 0] > 0)
    return X, t, np.where(t, 2, mu0) + rng.normal(size=rows), np.mean(2 - mu0)


def test_a_small_arm_does_not_take_the_large_arms_shape():
    X, t, y, truth = unlike_arms()
    result = gt.estimate_effect(X, t, y)
    assert result.aipw.estimate == pytest.approx(truth, abs=0.5)
    assert any("Poor overlap" in text for text in result.warnings)
    for fold, model in enumerate(result.outcome_models):
        rows = result.fold == fold
        assert_allclose(model.predict(X[rows]), [result.mu0[rows], result.mu1[rows]])


def test_pure_noise_is_predicted_about_as_well_as_by_a_constant():
    rng = np.random.default_rng(0)
    X, t, y = rng.normal(size=(1500, 20)), rng.binomial(1, 0.3, 1500), rng.normal(size=1500)
    result = gt.estimate_effect(X, t, y)
    assert np.mean((y - np.where(t, result.mu1, result.mu0)) ** 2) < 1.01 * y.var()


def test_no_row_holds_more_than_its_stated_share_of_the_weight():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(3000, 2))
    t = rng.binomial(1, expit(3 * X[:, 0]))
    result = gt.estimate_effect(X, t, X[:, 0] + rng.normal(size=3000))
    for arm in (0, 1):
        bound = len(t) / (3 * np.sqrt(np.sum(t == arm)))
        assert result.weights[t == arm].max() == pytest.approx(bound)
