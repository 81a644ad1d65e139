"""The three rules with formulas: "mse" and "bias" from Plaud et al. (2026), and log-loss."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import kernels
from .base import Rule


def _excess(a: np.ndarray, b: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """Return ``a/b - 1 - log(a/b)``, given ``gap = a - b``, without cancellation for close values."""
    r = gap / b
    close = np.abs(r) < 1e-3
    s = np.where(close, r, 0.0)
    return np.where(close, s * s * (1 / 2 - s * (1 / 3 - s * (1 / 4 - s / 5))), r - np.log(a / b))


class _ClosedFormRule(Rule):
    """A rule that is symmetric in the two arms, and is saved by name."""

    def _loss(self, t: Any, p: Any, rest: Any, xp: Any) -> Any:
        return self._own_loss(xp.where(t == 1, p, rest), xp.where(t == 1, rest, p), xp)

    def _own_loss(self, own: Any, other: Any, xp: Any) -> Any:
        """Return the loss, given the probabilities of the observed label and of the other one."""
        raise NotImplementedError

    def _to_json(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)


class BiasRule(_ClosedFormRule):
    """``w(p) = 2/p² + 2/(1-p)²``: the curvature of the bound on the squared bias of IPW."""

    name = "bias"
    margin_range = (-kernels.BIAS_CAP64, kernels.BIAS_CAP64)
    margin_range32 = (-kernels.BIAS_CAP32, kernels.BIAS_CAP32)
    _fill_tails = staticmethod(kernels.bias_tails)
    _fill_losses = staticmethod(kernels.bias_losses)
    _fill_derivatives = staticmethod(kernels.bias_derivatives)

    def _link(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return 2 * (2 * p - 1) / (p * rest)

    def _weight(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return 2 / p**2 + 2 / rest**2

    def _own_loss(self, own: Any, other: Any, xp: Any) -> Any:
        return 2 / own + 2 * xp.log(own * other)

    def _divergence(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return 2 * (_excess(p, q, p - q) + _excess(1 - p, 1 - q, q - p))

    def _portable_tails(self, z: Any, xp: Any) -> tuple[Any, Any]:
        a = abs(z)
        q = 4 / (a + 4 + xp.sqrt(a * a + 16))
        v = q * (1 - q)
        return q, v * v / (2 - 4 * v)


class MSERule(_ClosedFormRule):
    """``w(p) = 2/p² + 2/(1-p)² + 2/p³ + 2/(1-p)³``: the curvature of the bound on the IPW error."""

    name = "mse"
    margin_range = (-kernels.MSE_CAP64, kernels.MSE_CAP64)
    margin_range32 = (-kernels.MSE_CAP32, kernels.MSE_CAP32)
    _fill_tails = staticmethod(kernels.mse_tails)
    _fill_losses = staticmethod(kernels.mse_losses)
    _fill_derivatives = staticmethod(kernels.mse_derivatives)

    def _link(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        u = 1 / (p * rest)
        return u * (u + 2) * (2 * p - 1)

    def _weight(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return 2 / p**2 + 2 / rest**2 + 2 / p**3 + 2 / rest**3

    def _own_loss(self, own: Any, other: Any, xp: Any) -> Any:
        return 1 / own**2 - 2 / other + 2 * xp.log(own * other)

    def _divergence(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        variance = ((p - q) / q) ** 2 / p + ((p - q) / (1 - q)) ** 2 / (1 - p)
        return BiasRule()._divergence(p, q) + variance

    def _portable_tails(self, z: Any, xp: Any) -> tuple[Any, Any]:
        a = abs(z)
        q = 1 / (xp.sqrt(a + 4 + 5 / xp.sqrt(1 + a / 5)) - 1)
        for _ in range(3 if z.dtype == xp.float64 else 2):  # Newton on a v² = (1 - 2q)(1 + 2v)
            v, s = q * (1 - q), 1 - 2 * q
            q = q - (a * v * v - s * (1 + 2 * v)) / (2 * v * (a * s + 6))
        v = q * (1 - q)
        return q, v * v * v / (2 - 4 * v * (1 + v))


class LogRule(_ClosedFormRule):
    """``w(p) = 1/(p(1-p))``: log-loss with the logit link."""

    name = "log"
    margin_range = (-kernels.LOG_CAP64, kernels.LOG_CAP64)
    margin_range32 = (-kernels.LOG_CAP32, kernels.LOG_CAP32)
    _fill_tails = staticmethod(kernels.log_tails)
    _fill_losses = staticmethod(kernels.log_losses)
    _fill_derivatives = staticmethod(kernels.log_derivatives)

    def _link(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return np.copysign(np.log1p(np.abs(2 * p - 1) / np.minimum(p, rest)), p - 0.5)

    def _weight(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return 1 / (p * rest)

    def _own_loss(self, own: Any, other: Any, xp: Any) -> Any:
        return xp.log1p(other / own)

    def _divergence(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return p * _excess(q, p, q - p) + (1 - p) * _excess(1 - q, 1 - p, p - q)

    def _portable_tails(self, z: Any, xp: Any) -> tuple[Any, Any]:
        e = xp.exp(-abs(z))
        q = e / (1 + e)
        return q, q * (1 - q)
