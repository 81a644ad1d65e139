import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gbm_tailored as gt
from benchmarks.paper import baselines
from benchmarks.speed.numpy_objectives import ferrari_inverse_link


def imbalance(d, beta):
    p = expit(baselines.with_constant(d.X) @ beta)
    return np.abs([gt.hajek(d.t, column, p).estimate for column in d.X.T]).max()


def test_cbps_moves_from_the_likelihood_to_balance(data):
    likelihood = LogisticRegression(C=1e12, tol=1e-10).fit(data.X, data.t)
    assert_allclose(baselines.cbps(data.X, data.t, 0, 0), np.r_[likelihood.intercept_, likelihood.coef_[0]], atol=1e-5)
    plain, default, strict = (imbalance(data, baselines.cbps(data.X, data.t, k, 0)) for k in (0, 10, 1e4))
    assert strict < 1e-5 < default < plain / 10


def test_cbsr_balances_exactly(data):
    assert imbalance(data, baselines.cbsr(data.X, data.t, penalty=0)) < 1e-6


@pytest.mark.parametrize("fits", [(baselines.cbps, baselines.tuned_cbps), (baselines.cbsr, baselines.tuned_cbsr)])
def test_tuned_penalties_ignore_noise(fits):
    rng = np.random.default_rng(0)
    X, t = rng.normal(size=(150, 25)), np.arange(150) < 25
    loose, tuned = (fit(X, t.astype(int))[1:] for fit in fits)
    assert np.abs(tuned).max() < min(0.1, np.abs(loose).max() / 10)


def primal_solution(cost, X, target, tolerance):
    constraints = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    constraints += [{"type": "ineq", "fun": lambda w, s=sign: tolerance + s * (w @ X - target)} for sign in (1, -1)]
    start = np.full(len(X), 1 / len(X))
    return minimize(cost, start, method="SLSQP", bounds=[(1e-12, 1)] * len(X), constraints=constraints, tol=1e-13).x


def test_entropy_balancing_solves_its_primal_problem(data):
    X = data.X[:30]
    expected = primal_solution(lambda w: w @ np.log(w), X, 0.4, 1e-9)
    assert_allclose(baselines.entropy_balancing(X, np.full(3, 0.4), slack=0), expected, atol=1e-5)


def test_stable_weights_solve_their_primal_problem(data):
    X = data.X[:30]
    found = baselines.stable_balancing(X, np.full(3, 0.6), 0.02)
    assert_allclose(found, primal_solution(lambda w: w @ w, X, 0.6, 0.02), atol=1e-5)
    assert found.min() == 0
    out_of_reach = baselines.stable_balancing(X, np.full(3, 3.0))
    assert out_of_reach.sum() == pytest.approx(1) and (out_of_reach @ X).min() > 0


def test_trimming_threshold_minimises_the_variance_bound():
    p = np.random.default_rng(0).beta(0.7, 1.5, 4000)

    def variance(bound):
        kept = p[np.minimum(p, 1 - p) >= bound]
        return np.mean(1 / (kept * (1 - kept))) / len(kept)

    assert variance(baselines.crump_threshold(p)) <= min(map(variance, np.linspace(0, 0.4, 200))) * (1 + 1e-6)
    assert baselines.crump_threshold(np.array([0.4, 0.5, 0.6])) == 0


def test_ferrari_agrees_with_the_kernel_where_it_is_stable():
    z = np.linspace(-500, 500, 2001)
    assert_allclose(ferrari_inverse_link(z), gt.get_rule().inverse_link(z), rtol=1e-6)
