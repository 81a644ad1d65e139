import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from gbm_tailored._core.rows.records import FittedStudy
from gbm_tailored.studies.heterogeneity.ranking import targeting_curve


def trial(rng, n, slope=1.0, **fields):
    """Return a priority x and rows whose effect is 1 + slope x, with the true scores and outcome models."""
    x, t = rng.normal(size=n), rng.binomial(1, 0.4, n)
    effect = 1 + slope * x
    parts = {"t": t, "w": np.ones(n), "y": t * effect + rng.normal(size=n), "p": np.full(n, 0.4)}
    return x, FittedStudy(X=None, mu0=np.zeros(n), mu1=effect, **parts | fields)


def area(rows, priority, estimand="ate"):
    return targeting_curve(rows, estimand, priority, np.zeros(len(priority))).area


def normal_curve(shares):
    """The mean of the top share of a standard normal."""
    return norm.pdf(norm.ppf(shares)) / shares


def test_the_curve_of_a_normal_effect_is_the_mean_of_its_tail():
    x, rows = trial(np.random.default_rng(0), 50_000)
    curve = targeting_curve(rows, "ate", x, np.arange(50_000) % 3)
    assert [point.estimate for point in curve.points] == pytest.approx(normal_curve(curve.shares), abs=0.07)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_standard_error_is_the_spread_over_draws(estimand):
    rng = np.random.default_rng(0)
    found = [area(rows, x, estimand) for x, rows in (trial(rng, 500, slope=2) for _ in range(80))]
    values = [estimate.estimate for estimate in found]
    assert np.mean(values) == pytest.approx(2 * normal_curve(np.arange(1, 101) / 100).mean(), abs=0.05)
    assert np.mean([estimate.std_error for estimate in found]) == pytest.approx(np.std(values), rel=0.17)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_only_the_order_counts_and_weights_act_as_copies(seed, levels):
    rng = np.random.default_rng(seed)
    w = rng.integers(1, 4, 60)
    _, rows = trial(rng, 60, w=w.astype(float))
    priority, copies = rng.integers(levels, size=60), np.repeat(np.arange(60), w)
    expanded = FittedStudy(**rows.take(copies).parts() | {"w": np.ones(len(copies))})
    expected = area(expanded, np.exp(priority[copies]))
    assert area(rows, priority).estimate == pytest.approx(expected.estimate, abs=1e-12)
    assert (expected.p_value == 1) == (levels == 1)


def test_guesses_where_one_arm_is_absent_are_no_evidence():
    """There is no effect. The model invents one in the top tenth, where hardly a control can correct it."""

    def rejects(seed):
        rng, x = np.random.default_rng(seed), np.linspace(0, 1, 500)
        p, mu0 = np.where(x > 0.9, 0.995, 0.5), np.where(x > 0.9, -3.0, 0.0)
        parts = {"t": rng.binomial(1, p), "w": np.ones(500), "y": rng.normal(size=500), "p": p}
        return area(FittedStudy(X=None, mu0=mu0, mu1=np.zeros(500), **parts), x).p_value < 0.05

    assert sum(map(rejects, range(10))) <= 1
