import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import expit

import gbm_tailored as gt
from benchmarks.speed.numpy_objectives import paper_divergence

P = expit(np.linspace(-9.21, 9.21, 4000))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("mse", {"divergence": paper_divergence}),
        ("mse", {"weight": lambda p: 2 / p**2 + 2 / p**3 + 2 / (1 - p) ** 2 + 2 / (1 - p) ** 3}),
        ("log", {"divergence": lambda p, q: p * math.log1p((p - q) / q) + (1 - p) * math.log1p((q - p) / (1 - q))}),
    ],
)
def test_recovers_a_known_rule(name, given):
    rule, known = gt.make_rule(**given), gt.get_rule(name)
    z = known.link(P)
    assert_allclose(rule.weight(P), known.weight(P), rtol=1e-8)
    assert_allclose(rule.link(P), z, rtol=1e-8)
    assert_allclose(rule.probabilities(z), known.probabilities(z), rtol=1e-8)
    assert_allclose(rule.derivatives(P > 0.3, z), known.derivatives(P > 0.3, z), rtol=1e-5)
    for t in (0, 1):
        assert_allclose(rule.loss(t, P), known.loss(t, P) - known.loss(t, 0.5), rtol=1e-8)
    for q in (P[::-1], P * (1 - 1e-7)):
        assert_allclose(rule.divergence(P, q), known.divergence(P, q), rtol=1e-8)


def test_att_rule_has_the_curvature_of_the_att_error():
    def att_error(p, q):
        gap = q / (1 - q) - p / (1 - p)
        return ((1 - p) * gap) ** 2 + (1 - p) * gap**2

    att, p = gt.get_rule("att"), P[1000:3000:100]
    assert_allclose(att.weight(p), gt.make_rule(divergence=att_error, log_term=1).weight(p), rtol=1e-7)
    assert_allclose(att.link(p), [quad(att.weight, 0.5, value)[0] for value in p], rtol=1e-7)
    assert_allclose(gt.get_rule("atc").link(p), -att.link(1 - p), rtol=1e-9)


@pytest.mark.parametrize("kind", [gt.TailoredXGBClassifier, gt.TailoredLGBMClassifier, gt.TailoredLogisticRegression])
def test_trains_like_the_closed_form_and_pickles_without_its_function(kind, data):
    rule = gt.make_rule(divergence=lambda p, q: paper_divergence(p, q))
    model = kind(rule).fit(data.X, data.t)
    p = model.predict_proba(data.X)
    assert np.abs(p - kind("mse").fit(data.X, data.t).predict_proba(data.X)).mean() < 1e-3
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(data.X), p)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "exactly one"),
        ({"weight": abs, "divergence": max}, "exactly one"),
        ({"weight": lambda p: (p - 0.3) / (p * (1 - p))}, "weight must be positive.*p = 0.29"),
        ({"divergence": lambda p, q: -((p - q) ** 2)}, "curvature of divergence must be positive"),
        ({"divergence": lambda p, q: (p - q) ** 4}, "curvature of divergence must be positive"),
        ({"divergence": lambda p, q: (p - q / 2) ** 2}, "lowest at q = p"),
        ({"divergence": lambda p, q: (p - q) ** 2}, "does not cover the real line.*log_term"),
        ({"weight": lambda p: 1 / p**2}, "bounded as p -> 1"),
        ({"weight": lambda p: np.where(p < 0.3, 1e4, 1) / (p * (1 - p))}, "jumps"),
        ({"weight": lambda p: 1.0, "log_term": -1}, "log_term"),
        ({"weight": lambda p: 1.0, "name": "a: b"}, "name"),
    ],
)
def test_unusable_functions_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        gt.make_rule(**given)


def test_log_term_mends_a_bounded_link():
    rule = gt.make_rule(divergence=lambda p, q: (p - q) ** 2, log_term=0.1)
    assert_allclose(rule.link(P), 2 * (P - 0.5) + 0.1 * np.log(P / (1 - P)), rtol=1e-8)
    assert_allclose(rule.inverse_link(rule.link(P)), P, rtol=1e-6)
