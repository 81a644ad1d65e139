"""A scoring rule as a PyTorch loss on raw margins, and its inverse link as an activation.

Both are written in tensor operations, for any device, with analytic derivatives in place of autograd through
the root finder. On the CPU the loss uses the compiled kernels, which spare dozens of small operations.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ._core.inputs.validation import check_choice, check_weights
from ._core.runtime import import_extra
from ._core.types import FloatArray
from .plugin.rules import Rule, get_rule

if TYPE_CHECKING:
    import torch
    from torch import Tensor
    from torch.autograd.function import FunctionCtx
else:
    torch = import_extra("torch", "torch")
    Tensor = torch.Tensor

__all__ = ["TailoredActivation", "TailoredLoss", "inverse_link", "tailored_loss"]


def inverse_link(z: Tensor, rule: str | Rule = "mse") -> Tensor:
    """Return the probabilities of raw margins. It takes the place of ``torch.sigmoid``.

    Parameters
    ----------
    z : tensor
        Raw margins, of any shape. Half precision is computed in float32.
    rule : str or Rule
        The scoring rule that the margins were trained on.

    Examples
    --------
    >>> inverse_link(torch.zeros(2))
    tensor([0.5000, 0.5000])
    """
    return _InverseLink.apply(_as_margins(z), get_rule(rule))


def tailored_loss(
    z: Tensor,
    t: Tensor,
    sample_weight: Tensor | None = None,
    rule: str | Rule = "mse",
    reduction: str = "mean",
) -> Tensor:
    """Return a scoring rule's loss of raw margins. Its gradient in `z` is ``p - t``.

    It takes the place of ``binary_cross_entropy_with_logits``.

    Parameters
    ----------
    z : tensor
        Raw margins, of any shape. Half precision is computed in float32.
    t : tensor
        Labels of 0 and 1, in the shape of `z`.
    sample_weight : tensor, optional
        Weights, in the shape of `z`. No gradient flows to them.
    rule : str or Rule
        The scoring rule.
    reduction : {"mean", "sum", "none"}
        The mean is weighted by `sample_weight`.

    Examples
    --------
    >>> z = torch.zeros(2, requires_grad=True)
    >>> tailored_loss(z, torch.tensor([1.0, 0.0]), reduction="sum").backward()
    >>> z.grad
    tensor([-0.5000,  0.5000])
    """
    check_choice(reduction, ("mean", "sum", "none"), "reduction")
    z = _as_margins(z)
    t = _like_margins(t, z, "t")
    weights = None
    if sample_weight is not None:
        weights = _like_margins(sample_weight, z, "sample_weight").detach()
    scale = 1 / _total_weight(z, weights) if reduction == "mean" else 1.0
    is_summed = reduction != "none"
    return _Loss.apply(z, t, weights, get_rule(rule), scale, is_summed)


class TailoredLoss(torch.nn.Module):
    """`tailored_loss` as a module: ``TailoredLoss()(z, t)``.

    Parameters
    ----------
    rule : str or Rule
        The scoring rule.
    reduction : {"mean", "sum", "none"}
        The mean is weighted by `sample_weight`.
    """

    def __init__(self, rule: str | Rule = "mse", reduction: str = "mean") -> None:
        super().__init__()
        self.rule = get_rule(rule)
        self.reduction = reduction

    def forward(self, z: Tensor, t: Tensor, sample_weight: Tensor | None = None) -> Tensor:
        """Return the loss of the raw margins `z` for the labels `t`."""
        return tailored_loss(z, t, sample_weight, self.rule, self.reduction)


class TailoredActivation(torch.nn.Module):
    """`inverse_link` as a module.

    Parameters
    ----------
    rule : str or Rule
        The scoring rule that the margins were trained on.
    """

    def __init__(self, rule: str | Rule = "mse") -> None:
        super().__init__()
        self.rule = get_rule(rule)

    def forward(self, z: Tensor) -> Tensor:
        """Return the probabilities of the raw margins `z`."""
        return inverse_link(z, self.rule)


def _as_margins(z: object) -> Tensor:
    """Return `z` in single or double precision."""
    if not isinstance(z, Tensor) or not z.is_floating_point():
        raise ValueError("margin z must be a floating-point tensor")
    return z if z.dtype in (torch.float32, torch.float64) else z.float()


def _like_margins(tensor: object, z: Tensor, name: str) -> Tensor:
    """Return `tensor` in the dtype of `z`, once its shape is checked."""
    if not isinstance(tensor, Tensor) or tensor.shape != z.shape:
        raise ValueError(f"{name} must be a tensor of the margins' shape, {tuple(z.shape)}")
    return tensor if tensor.dtype is z.dtype else tensor.to(z.dtype)


def _total_weight(z: Tensor, weights: Tensor | None) -> float | Tensor:
    """Return the divisor of the mean. Off the CPU it is not checked, since reading it would wait for the device."""
    total = z.numel() if weights is None else weights.sum()
    if not z.is_cpu:
        return total
    total = float(total)
    if total == 0:
        raise ValueError("the mean loss is undefined: z is empty, or sample_weight sums to zero")
    return total


class _Tails(NamedTuple):
    """What the link gives for each margin."""

    #: The margin, held inside the rule's range.
    inside: Tensor
    #: The smaller of p and 1 - p, which keeps its precision in both tails.
    smaller: Tensor
    hessian: Tensor


def _tails(rule: Rule, z: Tensor) -> _Tails:
    low, high = rule.margin_range if z.dtype == torch.float64 else rule.margin_range32
    inside = z.clamp(low, high)
    smaller, hessian = rule._portable_tails(inside, torch)
    return _Tails(inside, smaller, hessian)


def _losses_on_device(rule: Rule, z: Tensor, t: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return each row's weighted loss and gradient. Nothing is validated, since that would wait for the device."""
    tails = _tails(rule, z)
    losses, gradient = rule._loss_and_residual(t, z, tails.inside, tails.smaller, torch)
    if weights is None:
        return losses, gradient
    return losses * weights, gradient * weights


class _CpuLosses(NamedTuple):
    """Each row's weighted loss and gradient, and the sum of those losses."""

    losses: FloatArray
    gradient: FloatArray
    total: float


def _losses_on_cpu(rule: Rule, z: Tensor, t: Tensor, weights: Tensor | None, scale: float) -> _CpuLosses:
    """Validate the inputs, and return their losses and gradient, times `scale`.

    The kernel scales and sums too: between a network's layers, each extra NumPy call meets a cold cache.
    """
    labels = t.numpy(force=True).ravel()
    margins = z.numpy(force=True).ravel()
    losses, gradient, total = rule._losses(labels, margins, scale)
    if weights is not None and weights.numel():
        checked = check_weights(weights.numpy().ravel())
        losses *= checked
        gradient *= checked
        total = float(losses.sum(dtype=np.float64))
    if z.ndim != 1:
        losses = losses.reshape(z.shape)
        gradient = gradient.reshape(z.shape)
    return _CpuLosses(losses, gradient, total)


class _InverseLink(torch.autograd.Function):
    """The probabilities of margins. Their derivative is the rule's Hessian."""

    @staticmethod
    def forward(ctx: FunctionCtx, z: Tensor, rule: Rule) -> Tensor:
        ctx.rule = rule
        ctx.save_for_backward(z)
        smaller = _tails(rule, z).smaller
        below_one = 1 - torch.finfo(z.dtype).eps / 2
        larger = (1 - smaller).clamp(max=below_one)
        return torch.where(z > 0, larger, smaller)

    @staticmethod
    def backward(ctx: FunctionCtx, upstream: Tensor) -> tuple[Tensor, None]:
        (z,) = ctx.saved_tensors
        return upstream * _tails(ctx.rule, z).hessian, None


class _Loss(torch.autograd.Function):
    """The weighted losses, or their sum times `scale`. The forward pass keeps the gradient, which costs it little."""

    @staticmethod
    def forward(
        ctx: FunctionCtx,
        z: Tensor,
        t: Tensor,
        weights: Tensor | None,
        rule: Rule,
        scale: float | Tensor,
        is_summed: bool,
    ) -> Tensor:
        ctx.rule = rule
        ctx.scale = scale
        ctx.save_for_backward(z, t, weights)
        if not z.is_cpu:
            losses, gradient = _losses_on_device(rule, z, t, weights)
            ctx.gradient = gradient * scale
            return losses.sum() * scale if is_summed else losses
        found = _losses_on_cpu(rule, z, t, weights, scale)
        ctx.gradient = torch.from_numpy(found.gradient)
        if is_summed:
            return torch.scalar_tensor(found.total, dtype=z.dtype, device="cpu")
        return torch.from_numpy(found.losses)

    @staticmethod
    def backward(ctx: FunctionCtx, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():  # A second derivative is wanted, so p must stay in the graph.
            z, t, weights = ctx.saved_tensors
            gradient = _InverseLink.apply(z, ctx.rule) - t
            if weights is not None:
                gradient = gradient * weights
            gradient = gradient * ctx.scale
        return gradient * upstream, None, None, None, None, None
