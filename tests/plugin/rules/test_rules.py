import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gbm_tailored as gt

mp.mp.dps = 80
LINKS = {
    "mse": lambda p: 1 / (1 - p) ** 2 - 1 / p**2 + 2 / (1 - p) - 2 / p,
    "bias": lambda p: 2 / (1 - p) - 2 / p,
    "log": lambda p: mp.log(p / (1 - p)),
}
LOSSES = {
    "mse": lambda p: 1 / p**2 - 2 / (1 - p) + 2 * mp.log(p * (1 - p)),
    "bias": lambda p: 2 / p + 2 * mp.log(p * (1 - p)),
    "log": lambda p: -mp.log(p),
}
ALL_RULES = [*LINKS, "att", "atc"]
probabilities = st.floats(1e-6, 1 - 1e-6)


def exact_tail(name, a):
    """Return min(p, 1 - p) and the Hessian at |z| = a, by bisection in mpmath."""
    low, high = mp.mpf(-800), mp.log(0.5)
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if LINKS[name](mp.exp(middle)) < -float(a) else (low, middle)
    q = mp.exp(low)
    return float(q), float(1 / mp.diff(LINKS[name], q, h=q * mp.mpf(10) ** -25))


def magnitudes(top):
    return np.r_[0, np.geomspace(1e-12, top, 60), np.linspace(0.1, 60, 40)]


@pytest.mark.parametrize(("name", "top"), [("mse", 1e30), ("bias", 1e30), ("log", 700)])
def test_inverse_link_is_exact_in_both_tails(name, top):
    rule, a = gt.get_rule(name), magnitudes(top)
    q, hessian = np.transpose([exact_tail(name, value) for value in a])
    assert_allclose(rule.inverse_link(-a), q, rtol=1e-14)
    assert_allclose(rule.probabilities(a)[0], q, rtol=1e-14)
    assert_allclose(rule.hessian(a), hessian, rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("name", "top"), [("mse", 1e12), ("bias", 1e12), ("log", 80)])
def test_callback_matches_mpmath(name, top, dtype):
    a = magnitudes(top).astype(dtype)
    q, hessian = np.transpose([exact_tail(name, value) for value in a])
    for sign, label, gradient in [(-1, 0, q), (-1, 1, q - 1), (1, 0, 1 - q), (1, 1, -q)]:
        found = gt.get_rule(name).derivatives(np.full(len(a), label), sign * a)
        assert_allclose(found, [gradient, hessian], rtol=1e-5)


@pytest.mark.parametrize("name", ALL_RULES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_finite_margin_is_usable(name, dtype):
    rule, info = gt.get_rule(name), np.finfo(dtype)
    a = np.r_[0, info.smallest_subnormal, np.geomspace(1e-30, float(info.max) / 2, 999), info.max].astype(dtype)
    z = np.r_[-a[::-1], a]
    gradient, hessian = rule.derivatives(np.zeros(len(z)), z)
    p = rule.inverse_link(z)
    assert (hessian > 0).all() and (rule.hessian(z) > 0).all()
    assert np.isfinite([gradient, hessian, 1 / p, 1 / (1 - p)]).all()
    assert (np.diff(p) >= -2e-16).all() and rule.inverse_link(0.0) == 0.5


@pytest.mark.parametrize("name", LINKS)
@given(p=probabilities, q=probabilities)
def test_formulas_match_mpmath(name, p, q):
    rule, loss, a, b = gt.get_rule(name), LOSSES[name], mp.mpf(p), mp.mpf(q)
    assert_allclose(rule.link(p), float(LINKS[name](a)), rtol=1e-13)
    assert_allclose(rule.weight(p), float(mp.diff(LINKS[name], a)), rtol=1e-13)
    assert_allclose(rule.loss([1, 0], p), [float(loss(a)), float(loss(1 - a))], rtol=1e-9, atol=1e-13)
    for other in (b, mp.mpf(p * (1 - 1e-9))):
        regret = a * (loss(other) - loss(a)) + (1 - a) * (loss(1 - other) - loss(1 - a))
        assert_allclose(rule.divergence(p, float(other)), float(regret), rtol=1e-8)


@pytest.mark.parametrize("name", ALL_RULES)
@given(p=st.floats(1e-3, 1 - 1e-3), t=st.integers(0, 1))
def test_derivatives_match_finite_differences(name, p, t):
    rule = gt.get_rule(name)
    z, step = rule.link(p), 1e-4 * p * (1 - p) * rule.weight(p)
    assert_allclose(rule.inverse_link(z), p, rtol=1e-8)
    gradient, hessian = rule.derivatives([t], [z])
    assert_allclose(gradient, np.diff(rule.margin_loss(t, [z - step, z + step])) / (2 * step), rtol=1e-4)
    assert_allclose(hessian, np.diff(rule.inverse_link([z - step, z + step])) / (2 * step), rtol=1e-4)


@pytest.mark.parametrize(("name", "z"), [("log", 5e3), ("log", -5e3), ("att", -5e3), ("mse", -1e250)])
def test_loss_keeps_its_slope_beyond_the_floor(name, z):
    wrong = int(z < 0)
    assert_allclose(np.diff(gt.get_rule(name).margin_loss(wrong, [z, 2 * z])), abs(z), rtol=1e-8)


@pytest.mark.parametrize("name", ALL_RULES)
@given(seed=st.integers(0, 1000), n=st.integers(1, 70))
def test_weights_multiply_and_strides_do_not_matter(name, seed, n):
    rng, rule = np.random.default_rng(seed), gt.get_rule(name)
    t, z, w = rng.integers(0, 2, n), rng.normal(0, 10, 2 * n)[::2], rng.uniform(0, 5, n)
    assert_allclose(rule.derivatives(t, z, w), np.array(rule.derivatives(t, z.copy())) * w, rtol=1e-6)


@pytest.mark.parametrize("name", ALL_RULES)
@pytest.mark.parametrize("position", [0, 50, 98])  # in the vector body and in the scalar rest
@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        (0, 2, "label has values other than 0 and 1: 2"),
        (0, np.nan, "label has non-finite"),
        (1, np.nan, "margin has non-finite"),
        (1, -np.inf, "margin has non-finite"),
        (2, -1, "sample_weight has negative"),
        (2, np.inf, "sample_weight has non-finite"),
        (2, 1e60, "sample_weight has values beyond float32"),
    ],
)
def test_kernel_finds_bad_input(name, position, argument, value, message):
    arrays = np.ones((3, 99))
    arrays[argument, position] = value
    with pytest.raises(ValueError, match=f"{message}.*position {position}"):
        gt.get_rule(name).derivatives(*arrays)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rule: rule.link([0.5, 1.0]), r"p has scores outside the open interval \(0, 1\)"),
        (lambda rule: rule.divergence(0.5, 0.0), "q has scores outside"),
        (lambda rule: rule.inverse_link(np.nan), "margin z has non-finite"),
        (lambda rule: rule.loss(0.3, 0.5), "t has values other than 0 and 1"),
        (lambda rule: rule.derivatives([1], [1.0, 2.0]), "same length"),
        (lambda rule: rule.derivatives([1, 0], np.ones((2, 2))), "margin must hold one value for each row"),
        (lambda rule: gt.get_rule("brier"), "rule must be one of 'mse'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(gt.get_rule())
