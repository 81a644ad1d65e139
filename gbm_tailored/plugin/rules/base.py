"""What every scoring rule offers, and the parts that follow from its weight function alone."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections import deque
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.validation import (
    as_floats,
    check_aligned,
    check_finite,
    check_labels,
    check_probabilities,
    check_weights,
    refuse_rows,
)
from ..._core.types import FloatArray
from .kernels import BELOW_ONE, Weights

__all__ = ["BELOW_ONE", "RAW", "Rule", "Scale"]

#: A NumPy array or a PyTorch tensor. A method that takes one also takes its module `xp`, and uses only what both offer.
Portable: TypeAlias = Any
#: The name of a rule with a formula, or the name and the weights of a tabulated one.
RuleJSON: TypeAlias = str | dict[str, Any]

_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


class Scale(NamedTuple):
    """The units of a booster's margin ``m``, which stands for the rule's raw margin ``offset + factor * m``."""

    offset: float
    factor: float

    def to_raw(self, margins: FloatArray) -> FloatArray:
        return self.offset + self.factor * np.asarray(margins, dtype=float)

    def from_raw(self, z: FloatArray) -> FloatArray:
        return (z - self.offset) / self.factor


#: The scale on which a booster's margin is the rule's own.
RAW = Scale(offset=0.0, factor=1.0)


class Rule(ABC):
    """A strictly proper scoring rule for a 0/1 label ``t``, with its canonical link.

    A rule is fixed by its weight function ``w(p)``. The link is ``z = ∫ w``, with ``link(0.5) = 0``. As a
    function of the raw margin ``z``, the loss has gradient ``p - t`` and Hessian ``1/w(p)``.
    Methods take scalars or arrays, broadcast them, and return float64 unless they say otherwise.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> rule = gt.get_rule("mse")
    >>> float(rule.weight(0.5))
    48.0
    >>> round(float(rule.inverse_link(-100.0)), 6)
    0.108429
    """

    name: str
    #: Beyond these margins the score stays at its floor, and the loss goes on as a straight line.
    margin_range: tuple[float, float]
    #: The same for float32 arithmetic.
    margin_range32: tuple[float, float]

    def link(self, p: ArrayLike) -> np.ndarray:
        """Return the raw margin of the probability `p`."""
        p = check_probabilities(p, "p")
        return self._link(p, 1 - p)[()]

    def inverse_link(self, z: ArrayLike) -> np.ndarray:
        """Return the probability of the raw margin `z`, always strictly between 0 and 1."""
        z = as_floats(z, "margin z")
        return self._scores(z.ravel()).reshape(z.shape)[()]

    def probabilities(self, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(1 - p, p)`` for the raw margin `z`. The smaller one keeps its full relative precision."""
        z = check_finite(z, "margin z")
        smaller, _ = self._tails(z)
        larger = np.minimum(1 - smaller, BELOW_ONE)
        rest = np.where(z > 0, smaller, larger)
        p = np.where(z > 0, larger, smaller)
        return rest[()], p[()]

    def hessian(self, z: ArrayLike) -> np.ndarray:
        """Return ``1/w(p)`` at the raw margin `z`."""
        _, hessian = self._tails(check_finite(z, "margin z"))
        return hessian[()]

    def weight(self, p: ArrayLike) -> np.ndarray:
        """Return ``w(p)``, the curvature of the divergence at `p`."""
        p = check_probabilities(p, "p")
        return self._weight(p, 1 - p)[()]

    def loss(self, t: ArrayLike, p: ArrayLike) -> np.ndarray:
        """Return the loss of each probability `p` for the 0/1 label `t`. Lower is better."""
        p = check_probabilities(p, "p")
        t = check_labels(t, "t")
        return self._loss(t, p, 1 - p, np)[()]

    def margin_loss(self, t: ArrayLike, z: ArrayLike) -> np.ndarray:
        """Return the loss of each raw margin `z`. It stays exact where ``p`` would round to 1."""
        t = as_floats(t, "t")
        z = as_floats(z, "margin z")
        if t.shape != z.shape:
            t, z = (array.copy() for array in np.broadcast_arrays(t, z))
        losses, _, _ = self._losses(t.ravel(), z.ravel())
        return losses.reshape(z.shape)[()]

    def divergence(self, p: ArrayLike, q: ArrayLike) -> np.ndarray:
        """Return the expected extra loss of predicting `q` when the true probability is `p`."""
        p = check_probabilities(p, "p")
        q = check_probabilities(q, "q")
        return self._divergence(p, q)[()]

    def derivatives(
        self, t: ArrayLike, z: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient ``p - t`` and the Hessian ``1/w(p)``, times the weights, as float32 vectors.

        One compiled pass computes both and screens the input.

        Parameters
        ----------
        t : array of shape (rows,)
            The 0/1 labels.
        z : array of shape (rows,)
            The raw margins.
        sample_weight : array of shape (rows,), optional
        """
        t = kernel_input(t, "treatment label")
        z = kernel_input(z, "margin")
        w = None if sample_weight is None else kernel_input(sample_weight, "sample_weight")
        return self._derivatives(t, z, w)

    def __repr__(self) -> str:
        return f"<scoring rule {self.name!r}>"

    # ---- For the package's own callers, whose arrays are already float vectors ----

    @property
    def _one_logit(self) -> float:
        """The change of raw margin that moves a score of 1/2 by one logit."""
        return float(self.weight(0.5)) / 4

    def _log_loss_scale(self, base_rate: float) -> Scale:
        """Return the scale on which a margin of 0 has the score `base_rate`, and log-loss's slope and Hessian there."""
        factor = float(self.weight(base_rate)) * base_rate * (1 - base_rate)
        return Scale(float(self.link(base_rate)), factor)

    def _derivatives(
        self, t: FloatArray, margins: FloatArray, w: Weights, offset: float = 0.0, factor: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian in margins on a `Scale`. On a small table, each line here takes time."""
        size = len(margins)
        if len(t) != size or (w is not None and len(w) != size):
            check_aligned({"treatment label": t, "margin": margins, "sample_weight": w})
        out = _lease_output(size)
        if self._fill_derivatives(margins, t, w, offset, factor, out):
            _explain_bad_input(t, margins, w)
        return out[0], out[1]

    def _scores(self, margins: FloatArray, offset: float = 0.0, factor: float = 1.0) -> FloatArray:
        """Return the probabilities of the raw margins ``offset + factor * margins``."""
        p = np.empty(len(margins))
        if self._fill_scores(margins, offset, factor, p):
            check_finite(margins, "margin z")
        return p

    def _tails(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``min(p, 1 - p)`` and the Hessian."""
        q = np.empty(z.size)
        hessian = np.empty(z.size)
        self._fill_tails(z.ravel(), q, hessian)
        return q.reshape(z.shape), hessian.reshape(z.shape)

    def _losses(self, t: FloatArray, z: FloatArray, scale: float = 1.0) -> tuple[FloatArray, FloatArray, float]:
        """Return the losses, ``p - t`` and the losses' sum, all times `scale`."""
        loss = np.empty(z.size, z.dtype)
        residual = np.empty(z.size, z.dtype)
        total = self._fill_losses(z, t, scale, loss, residual)
        if math.isnan(total):
            check_finite(z, "margin z")
            check_labels(t, "t")
        return loss, residual, total

    def _loss_and_residual(
        self, t: Portable, z: Portable, inside: Portable, q: Portable, xp: ModuleType
    ) -> tuple[Portable, Portable]:
        """Return the loss and ``p - t``, given `z`, `z` held `inside` its range, and ``q = min(p, 1 - p)``."""
        is_above = z > 0
        larger = 1 - q
        p = xp.where(is_above, larger, q)
        rest = xp.where(is_above, q, larger)
        residual = xp.where(t == 1, -rest, p)
        loss = self._loss(t, p, rest, xp) + residual * (z - inside)
        return loss, residual

    # ---- What each rule supplies. `rest` is 1 - p. ----

    @abstractmethod
    def _link(self, p: FloatArray, rest: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _weight(self, p: FloatArray, rest: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _loss(self, t: Portable, p: Portable, rest: Portable, xp: ModuleType) -> Portable: ...

    @abstractmethod
    def _divergence(self, p: FloatArray, q: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _portable_tails(self, z: Portable, xp: ModuleType) -> tuple[Portable, Portable]:
        """Return ``min(p, 1 - p)`` and the Hessian in whole-array operations, for `z` within its range."""

    @abstractmethod
    def _to_json(self) -> RuleJSON:
        """Return plain data from which `rule_from_json` rebuilds the rule."""

    # ---- Each rule's loops, which `kernels` describes ----

    @abstractmethod
    def _fill_derivatives(
        self, margins: FloatArray, t: FloatArray, w: Weights, offset: float, factor: float, out: FloatArray
    ) -> bool: ...

    @abstractmethod
    def _fill_scores(self, margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool: ...

    @abstractmethod
    def _fill_tails(self, z: FloatArray, q: FloatArray, hessian: FloatArray) -> None: ...

    def _fill_losses(self, z: FloatArray, t: FloatArray, scale: float, loss: FloatArray, residual: FloatArray) -> float:
        """Do in NumPy what a rule with a formula does in a kernel."""
        t = check_labels(t, "t")
        z = check_finite(z, "margin z")
        inside = np.clip(z, *self.margin_range)
        q, _ = self._tails(z)
        losses, residuals = self._loss_and_residual(t, z, inside, q, np)
        loss[:] = scale * losses
        residual[:] = scale * residuals
        return scale * float(losses.sum())


def kernel_input(values: ArrayLike, name: str) -> FloatArray:
    """Return a contiguous float32 or float64 vector, without a copy where the input is one already."""
    array = np.asarray(values)
    if array.dtype not in _KERNEL_TYPES:
        array = check_finite(array, name)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"{name} must hold one value for each row, got shape {array.shape}")
    return array.ravel()


def _explain_bad_input(t: FloatArray, margins: FloatArray, w: Weights) -> None:
    """Raise the error for the input that a kernel has flagged."""
    check_finite(margins, "margin")
    check_labels(t, "treatment label")
    if w is not None:
        is_huge = check_weights(w) > np.finfo(np.float32).max
        refuse_rows(is_huge, "sample_weight", "values beyond float32")


_last_output: deque[FloatArray] = deque(maxlen=1)


def _lease_output(size: int) -> FloatArray:
    """Return an uninitialised float32 array of shape (2, size) that nothing else refers to.

    The last round's is reused, since new memory costs more than the kernel. Every view keeps a reference to its array.
    So the array is free once it has no more references than an object that only this function knows, and concurrent
    fits never share memory.
    """
    private = object()
    try:
        out = _last_output.pop()
    except IndexError:
        out = np.empty((2, size), np.float32)
    if out.size != 2 * size or sys.getrefcount(out) > sys.getrefcount(private):
        out = np.empty((2, size), np.float32)
    _last_output.append(out)
    return out
