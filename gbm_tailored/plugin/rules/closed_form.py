"""The three rules with formulas: "mse" and "bias" from Plaud et al. (2026), and log-loss."""

from __future__ import annotations

from abc import abstractmethod
from types import ModuleType

import numpy as np

from ..._core.types import FloatArray
from . import kernels
from .base import Portable, Rule

#: Below this relative gap, four terms of a series are more exact than the logarithm.
_CLOSE = 1e-3


def _excess(a: FloatArray, b: FloatArray, gap: FloatArray) -> FloatArray:
    """Return ``a/b - 1 - log(a/b)``, given ``gap = a - b``, without cancellation for close values."""
    relative_gap = gap / b
    is_close = np.abs(relative_gap) < _CLOSE
    s = np.where(is_close, relative_gap, 0.0)
    series = s * s * (1 / 2 - s * (1 / 3 - s * (1 / 4 - s / 5)))
    return np.where(is_close, series, relative_gap - np.log(a / b))


class _ClosedFormRule(Rule):
    """A rule that is symmetric in the two arms, and is saved by name."""

    def _loss(self, t: Portable, p: Portable, rest: Portable, xp: ModuleType) -> Portable:
        own = xp.where(t == 1, p, rest)
        other = xp.where(t == 1, rest, p)
        return self._own_loss(own, other, xp)

    @abstractmethod
    def _own_loss(self, own: Portable, other: Portable, xp: ModuleType) -> Portable:
        """Return the loss, given the probabilities of the observed label and of the other one."""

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
    _fill_derivatives = staticmethod(kernels.bias_derivatives)
    _fill_scores = staticmethod(kernels.bias_scores)
    _fill_tails = staticmethod(kernels.bias_tails)
    _fill_losses = staticmethod(kernels.bias_losses)

    def _link(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        return 2 * (2 * p - 1) / (p * rest)

    def _weight(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        return 2 / p**2 + 2 / rest**2

    def _own_loss(self, own: Portable, other: Portable, xp: ModuleType) -> Portable:
        return 2 / own + 2 * xp.log(own * other)

    def _divergence(self, p: FloatArray, q: FloatArray) -> FloatArray:
        treated = _excess(p, q, p - q)
        control = _excess(1 - p, 1 - q, q - p)
        return 2 * (treated + control)

    def _portable_tails(self, z: Portable, xp: ModuleType) -> tuple[Portable, Portable]:
        a = abs(z)
        q = 4 / (a + 4 + xp.sqrt(a * a + 16))
        v = q * (1 - q)
        return q, v * v / (2 - 4 * v)


class MSERule(_ClosedFormRule):
    """``w(p) = 2/p² + 2/(1-p)² + 2/p³ + 2/(1-p)³``: the curvature of the bound on the IPW error."""

    name = "mse"
    margin_range = (-kernels.MSE_CAP64, kernels.MSE_CAP64)
    margin_range32 = (-kernels.MSE_CAP32, kernels.MSE_CAP32)
    _fill_derivatives = staticmethod(kernels.mse_derivatives)
    _fill_scores = staticmethod(kernels.mse_scores)
    _fill_tails = staticmethod(kernels.mse_tails)
    _fill_losses = staticmethod(kernels.mse_losses)

    def _link(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        u = 1 / (p * rest)
        return u * (u + 2) * (2 * p - 1)

    def _weight(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        return 2 / p**2 + 2 / rest**2 + 2 / p**3 + 2 / rest**3

    def _own_loss(self, own: Portable, other: Portable, xp: ModuleType) -> Portable:
        return 1 / own**2 - 2 / other + 2 * xp.log(own * other)

    def _divergence(self, p: FloatArray, q: FloatArray) -> FloatArray:
        treated_variance = ((p - q) / q) ** 2 / p
        control_variance = ((p - q) / (1 - q)) ** 2 / (1 - p)
        return BiasRule()._divergence(p, q) + (treated_variance + control_variance)

    def _portable_tails(self, z: Portable, xp: ModuleType) -> tuple[Portable, Portable]:
        """Take Newton steps on ``a v² = (1 - 2q)(1 + 2v)``, where ``a = |z|`` and ``v = q(1 - q)``."""
        a = abs(z)
        q = 1 / (xp.sqrt(a + 4 + 5 / xp.sqrt(1 + a / 5)) - 1)
        steps = 3 if z.dtype == xp.float64 else 2
        for _ in range(steps):
            v = q * (1 - q)
            s = 1 - 2 * q
            excess = a * v * v - s * (1 + 2 * v)
            slope = 2 * v * (a * s + 6)
            q = q - excess / slope
        v = q * (1 - q)
        return q, v * v * v / (2 - 4 * v * (1 + v))


class LogRule(_ClosedFormRule):
    """``w(p) = 1/(p(1-p))``: log-loss with the logit link."""

    name = "log"
    margin_range = (-kernels.LOG_CAP64, kernels.LOG_CAP64)
    margin_range32 = (-kernels.LOG_CAP32, kernels.LOG_CAP32)
    _fill_derivatives = staticmethod(kernels.log_derivatives)
    _fill_scores = staticmethod(kernels.log_scores)
    _fill_tails = staticmethod(kernels.log_tails)
    _fill_losses = staticmethod(kernels.log_losses)

    def _link(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        size = np.log1p(np.abs(2 * p - 1) / np.minimum(p, rest))  # This stays exact near 1/2.
        return np.copysign(size, p - 0.5)

    def _weight(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        return 1 / (p * rest)

    def _own_loss(self, own: Portable, other: Portable, xp: ModuleType) -> Portable:
        return xp.log1p(other / own)

    def _divergence(self, p: FloatArray, q: FloatArray) -> FloatArray:
        treated = p * _excess(q, p, q - p)
        control = (1 - p) * _excess(1 - q, 1 - p, p - q)
        return treated + control

    def _portable_tails(self, z: Portable, xp: ModuleType) -> tuple[Portable, Portable]:
        odds = xp.exp(-abs(z))
        q = odds / (1 + odds)
        return q, q * (1 - q)
