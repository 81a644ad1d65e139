"""A scoring rule as a PyTorch loss on raw margins, and its inverse link as an activation.

Both are written in tensor operations, for any device, with analytic derivatives in place of autograd through
the root finder. On the CPU the loss uses the compiled kernels, which spare dozens of small operations.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.inputs.validation import check_choice, check_weights
from ._core.runtime import import_extra
from .plugin.rules import Rule, get_rule

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

__all__ = ["TailoredActivation", "TailoredLoss", "inverse_link", "tailored_loss"]


def _tails(rule: Rule, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return `z` held inside its range, ``min(p, 1 - p)`` and the Hessian."""
    inside = z.clamp(*(rule.margin_range if z.dtype == torch.float64 else rule.margin_range32))
    return inside, *rule._portable_tails(inside, torch)


def _tensor_terms(rule: Rule, z: Any, t: Any, w: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each row's weighted loss and gradient."""
    inside, q, _ = _tails(rule, z)
    loss, residual = rule._loss_and_residual(t, z, inside, q, torch)
    return (loss, residual) if w is None else (loss * w, residual * w)


def _cpu_terms(rule: Rule, z: Any, t: Any, w: Any, scale: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Validate, and return the weighted losses, gradients and total, times `scale`.

    The kernel scales and sums too: between a network's layers, each extra NumPy call meets a cold cache.
    Other devices are not made to wait for a validation.
    """
    loss, gradient, total = rule._losses(t.numpy(force=True).ravel(), z.numpy(force=True).ravel(), scale)
    if w is not None and w.numel():
        weights = check_weights(w.numpy().ravel())
        loss *= weights
        gradient *= weights
        total = float(loss.sum(dtype=np.float64))
    return (loss, gradient, total) if z.ndim == 1 else (loss.reshape(z.shape), gradient.reshape(z.shape), total)


class _InverseLink(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: torch.Tensor, rule: Rule) -> torch.Tensor:
        ctx.rule = rule
        ctx.save_for_backward(z)
        q = _tails(rule, z)[1]
        return torch.where(z > 0, (1 - q).clamp(max=1 - torch.finfo(z.dtype).eps / 2), q)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream * _tails(ctx.rule, *ctx.saved_tensors)[2], None


class _Loss(torch.autograd.Function):
    """The weighted losses times `factor`, summed unless `factor` is None."""

    @staticmethod
    def forward(ctx: Any, z: Any, t: Any, w: Any, rule: Rule, factor: Any) -> torch.Tensor:
        ctx.rule, ctx.factor = rule, 1.0 if factor is None else factor
        ctx.save_for_backward(z, t, w)
        if not z.is_cpu:
            loss, gradient = _tensor_terms(rule, z, t, w)
            ctx.gradient = gradient * ctx.factor
            return loss if factor is None else loss.sum() * factor
        losses, gradients, total = _cpu_terms(rule, z, t, w, ctx.factor)
        ctx.gradient = torch.from_numpy(gradients)
        return torch.from_numpy(losses) if factor is None else torch.scalar_tensor(total, dtype=z.dtype, device="cpu")

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[Any, ...]:
        gradient = ctx.gradient
        if torch.is_grad_enabled():  # A second derivative is wanted, so p must stay in the graph.
            z, t, w = ctx.saved_tensors
            gradient = (_InverseLink.apply(z, ctx.rule) - t) * (1 if w is None else w) * ctx.factor
        return gradient * upstream, None, None, None, None


def _as_margins(z: Any) -> torch.Tensor:
    if not isinstance(z, torch.Tensor) or not z.is_floating_point():
        raise ValueError("margin z must be a floating-point tensor")
    return z if z.dtype in (torch.float32, torch.float64) else z.float()


def _like(z: torch.Tensor, tensor: Any, name: str) -> torch.Tensor:
    if not isinstance(tensor, torch.Tensor) or tensor.shape != z.shape:
        raise ValueError(f"{name} must be a tensor of the margins' shape, {tuple(z.shape)}")
    return tensor if tensor.dtype is z.dtype else tensor.to(z.dtype)


def inverse_link(z: torch.Tensor, rule: str | Rule = "mse") -> torch.Tensor:
    """Return the probabilities of the raw margins `z`. It takes the place of ``torch.sigmoid``."""
    return _InverseLink.apply(_as_margins(z), get_rule(rule))


def tailored_loss(
    z: torch.Tensor,
    t: torch.Tensor,
    sample_weight: torch.Tensor | None = None,
    rule: str | Rule = "mse",
    reduction: str = "mean",
) -> torch.Tensor:
    """Return the rule's loss of the raw margins `z` for the 0/1 labels `t`. Its gradient in `z` is ``p - t``.

    It takes the place of ``binary_cross_entropy_with_logits``. All tensors have one shape. `reduction` is
    "mean" (weighted by `sample_weight`), "sum" or "none". Half-precision margins are computed in float32.

    Examples
    --------
    >>> z = torch.zeros(2, requires_grad=True)
    >>> tailored_loss(z, torch.tensor([1.0, 0.0]), reduction="sum").backward()
    >>> z.grad
    tensor([-0.5000,  0.5000])
    """
    check_choice(reduction, ("mean", "sum", "none"), "reduction")
    z = _as_margins(z)
    t = _like(z, t, "t")
    w = None if sample_weight is None else _like(z, sample_weight, "sample_weight").detach()
    factor: Any = None if reduction == "none" else 1.0
    if reduction == "mean":
        total = z.numel() if w is None else float(w.sum()) if z.is_cpu else w.sum()
        if z.is_cpu and total == 0:
            raise ValueError("the mean loss is undefined: z is empty, or sample_weight sums to zero")
        factor = 1 / total
    return _Loss.apply(z, t, w, get_rule(rule), factor)


class TailoredLoss(torch.nn.Module):
    """`tailored_loss` as a module: ``TailoredLoss()(z, t)``."""

    def __init__(self, rule: str | Rule = "mse", reduction: str = "mean") -> None:
        super().__init__()
        self.rule, self.reduction = get_rule(rule), reduction

    def forward(self, z: torch.Tensor, t: torch.Tensor, sample_weight: torch.Tensor | None = None) -> torch.Tensor:
        return tailored_loss(z, t, sample_weight, self.rule, self.reduction)


class TailoredActivation(torch.nn.Module):
    """`inverse_link` as a module."""

    def __init__(self, rule: str | Rule = "mse") -> None:
        super().__init__()
        self.rule = get_rule(rule)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        return inverse_link(z, self.rule)
