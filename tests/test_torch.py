import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gbm_tailored as gt

from .helpers import confounded

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
from gbm_tailored.torch import TailoredActivation, TailoredLoss, _losses_on_device  # noqa: E402

rules = pytest.mark.parametrize("rule", ["mse", "bias", "log", "att"])
T = torch.tensor([0.0, 1, 1, 0, 1, 0], dtype=torch.float64)
W = torch.tensor([1.0, 2, 0.5, 0, 3, 1], dtype=torch.float64)


def margins():
    return torch.tensor([-9.0, -1.3, 0.0, 0.2, 4.0, 11.0], dtype=torch.float64, requires_grad=True)


@rules
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_gradcheck(rule, reduction):
    loss = TailoredLoss(rule, reduction)
    assert torch.autograd.gradcheck(lambda z: loss(z, T, W), margins())
    assert torch.autograd.gradgradcheck(lambda z: loss(z, T, W), margins())
    assert torch.autograd.gradcheck(TailoredActivation(rule), margins())


def test_log_rule_is_binary_cross_entropy():
    expected = torch.nn.functional.binary_cross_entropy_with_logits(margins(), T, W, reduction="sum") / W.sum()
    torch.testing.assert_close(TailoredLoss("log")(margins(), T, W), expected)


@rules
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("shape", [(6,), (3, 2)])
def test_reductions_without_weights(rule, reduction, shape):
    z, t = margins().detach().float().reshape(shape).requires_grad_(), T.float().reshape(shape)
    p = gt.get_rule(rule).inverse_link(z.detach().numpy())
    loss = TailoredLoss(rule, reduction)(z, t)
    loss.sum().backward()
    reduce = {"mean": np.mean, "sum": np.sum, "none": np.asarray}[reduction]
    assert loss.dtype == torch.float32
    assert_allclose(loss.detach(), reduce(gt.get_rule(rule).loss(t.numpy(), p)), rtol=1e-5, atol=1e-6)
    assert_allclose(z.grad, (p - t.numpy()) / (6 if reduction == "mean" else 1), rtol=1e-5)


@rules
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_tensor_operations_match_the_kernels(rule, dtype, rtol):
    rule = gt.get_rule(rule)
    z = torch.tensor(rule.link(np.linspace(1e-4, 1 - 1e-4, 300)), dtype=dtype)
    t = (torch.arange(300) % 2).to(dtype)
    assert_allclose(TailoredActivation(rule)(z), rule.inverse_link(z.numpy()), rtol=rtol)
    loss, gradient = _losses_on_device(rule, z, t, None)
    assert_allclose(loss, rule.margin_loss(t.numpy(), z.numpy()), rtol=rtol, atol=rtol)
    assert_allclose(gradient, rule.derivatives(t.numpy(), z.numpy())[0], rtol=1e-4)
    extreme = torch.tensor([-1e30, 1e30], dtype=dtype)
    p = TailoredActivation(rule)(extreme)
    assert 0 < p[0] < 1e-8 and 1 - 1e-6 < p[1] < 1
    assert torch.isfinite(_losses_on_device(rule, extreme, t[:2].flip(0), None)[0]).all()


@rules
def test_runs_on_a_device_without_host_memory(rule):
    z = torch.zeros(4, 1, device="meta", requires_grad=True)
    (TailoredLoss(rule)(z, torch.ones_like(z), torch.ones_like(z)) + TailoredActivation(rule)(z).sum()).backward()
    assert z.grad.shape == (4, 1) and z.grad.is_meta


def test_bad_input():
    for arguments, message in [
        ((margins()[:, None], T), "t must be a tensor of the margins' shape"),
        ((margins(), 2 * T), "other than 0 and 1"),
        ((margins() * np.nan, T), "non-finite"),
        ((margins(), T, -W), "negative"),
        ((margins(), T, 0 * W), "sums to zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            TailoredLoss()(*arguments)


def test_mlp_learns_a_curve_stops_early_and_repeats():
    d, rng = confounded(4000), np.random.default_rng(0)
    truth = 0.15 + 0.7 * np.exp(-(d.X[:, 0] ** 2))
    X, t, state = d.X * 1000 + 5e4, rng.binomial(1, truth), torch.get_rng_state()
    first, second = (gt.TailoredMLPClassifier(random_state=0).fit(X, t) for _ in range(2))
    assert np.abs(first.predict_proba(X)[:, 1] - truth).mean() < 0.06
    assert 10 < first.n_iter_ < first.max_epochs
    assert [weight.shape for weight, _ in first.layers_] == [(3, 64), (64, 32), (32, 1)]
    assert_array_equal(first.predict_proba(X), second.predict_proba(X))
    assert torch.equal(state, torch.get_rng_state())
