import numpy as np
import pytest
from scipy import sparse

import gbm_tailored as gt
from benchmarks.designs import all_designs
from gbm_tailored.cross_fitting import fitting
from gbm_tailored.models.outcome.local_slopes import fit_local_slopes

from ..helpers import bias_in_standard_errors, confounded, steep_ratio

pytestmark = pytest.mark.filterwarnings("ignore::gbm_tailored.BiasWarning")


def test_they_cut_the_bias_from_a_ratio(monkeypatch):
    def mean_bias():
        draws = [all_designs(None)["kang_schafer"].draw(seed, 10_000) for seed in range(3)]
        results = [gt.estimate_effect(d.X, d.t, d.y, folds=2) for d in draws]
        return np.mean(
            [bias_in_standard_errors(r, d.score, d.mu0, d.mu0 + 10) for r, d in zip(results, draws, strict=True)]
        )

    with_slopes = mean_bias()
    monkeypatch.setattr(fitting, "_LEAST_SLOPE_ROWS", np.inf)
    assert abs(with_slopes) < 0.9 * abs(mean_bias())


def test_a_folds_model_repeats_its_predictions_despite_gaps_and_text():
    frame = steep_ratio().assign(city=np.resize(["Lyon", "Oslo"], 12_000))
    frame.loc[::2000, "d"] = np.nan
    result = gt.estimate_effect(frame, "treated", "outcome", folds=2)
    model, rows = result.outcome_models[0], result.fold == 0
    assert model.start.slopes is not None
    np.testing.assert_allclose(model.predict(frame[list(result.covariates)][rows])[1], result.mu1[rows])


def test_a_linear_outcome_gets_none():
    d = confounded(3000)
    assert all(model.start.slopes is None for model in gt.estimate_effect(d.X, d.t, d.y).outcome_models)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_a_slope_is_followed_but_not_far_beyond_the_data(layout):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    y = np.abs(X[:, 0]) * X[:, 1]
    slopes = fit_local_slopes(layout(X), [0, 1], y, np.ones(2000), leaves=8, rounds=10)
    assert np.mean((slopes.margins(layout(X)) - y) ** 2) < 0.02 * y.var()
    assert np.abs(slopes.margins(layout(1e6 * X))).max() <= np.abs(y).max()
