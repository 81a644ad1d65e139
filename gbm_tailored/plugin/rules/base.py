"""What every scoring rule offers, and the parts that follow from its weight function alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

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
from .buffers import lease_pair

BELOW_ONE = 1.0 - 2.0**-53
_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


def _kernel_input(values: ArrayLike, name: str) -> np.ndarray:
    """Return a contiguous float32 or float64 vector, without a copy where the input is one already."""
    array = np.asarray(values)
    if array.dtype not in _KERNEL_TYPES:
        array = check_finite(array, name)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"{name} must hold one value for each row, got shape {array.shape}")
    return array.ravel()


class Rule(ABC):
    """A strictly proper scoring rule for a 0/1 label ``t``, with its canonical link.

    A rule is fixed by its weight function ``w(p)``. The link is ``z = ∫ w``, with ``link(0.5) = 0``. As a
    function of the raw margin ``z``, the loss has gradient ``p - t`` and Hessian ``1/w(p)``.
    Methods take scalars or arrays, broadcast them, and return float64 unless they say otherwise.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> rule = gt.get_rule("mse")
    >>> float(rule.weight(0.5)), round(float(rule.inverse_link(-100.0)), 6)
    (48.0, 0.108429)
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
        return self.probabilities(z)[1]

    def probabilities(self, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(1 - p, p)`` for the raw margin `z`. The smaller one keeps its full relative precision."""
        z = check_finite(z, "margin z")
        q = self._tails(z)[0]
        rest = np.minimum(1 - q, BELOW_ONE)
        return np.where(z > 0, q, rest)[()], np.where(z > 0, rest, q)[()]

    def hessian(self, z: ArrayLike) -> np.ndarray:
        """Return ``1/w(p)`` at the raw margin `z`."""
        return self._tails(check_finite(z, "margin z"))[1][()]

    def weight(self, p: ArrayLike) -> np.ndarray:
        """Return ``w(p)``, the curvature of the divergence at `p`."""
        p = check_probabilities(p, "p")
        return self._weight(p, 1 - p)[()]

    def loss(self, t: ArrayLike, p: ArrayLike) -> np.ndarray:
        """Return the loss of each probability `p` for the 0/1 label `t`. Lower is better."""
        p = check_probabilities(p, "p")
        return self._loss(check_labels(t, "t"), p, 1 - p, np)[()]

    def margin_loss(self, t: ArrayLike, z: ArrayLike) -> np.ndarray:
        """Return the loss of each raw margin `z`. It stays exact where ``p`` would round to 1."""
        t, z = as_floats(t, "t"), as_floats(z, "margin z")
        if t.shape != z.shape:
            t, z = (array.copy() for array in np.broadcast_arrays(t, z))
        return self._losses(t.ravel(), z.ravel())[0].reshape(z.shape)[()]

    def divergence(self, p: ArrayLike, q: ArrayLike) -> np.ndarray:
        """Return the expected extra loss of predicting `q` when the true probability is `p`."""
        return self._divergence(check_probabilities(p, "p"), check_probabilities(q, "q"))[()]

    def derivatives(
        self, t: ArrayLike, z: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient ``p - t`` and the Hessian ``1/w(p)``, times the weights, as float32 vectors.

        One compiled pass computes both and screens the input; it is the boosters' callback.
        """
        t, z = _kernel_input(t, "treatment label"), _kernel_input(z, "margin")
        w = None if sample_weight is None else _kernel_input(sample_weight, "sample_weight")
        return self._derivatives(t, z, w)

    def _derivatives(self, t: np.ndarray, z: np.ndarray, w: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Take float vectors, as a booster's are. On a small table, each line here shows in the training time."""
        size = len(z)
        if len(t) != size or (w is not None and len(w) != size):
            check_aligned({"treatment label": t, "margin": z, "sample_weight": w})
        gradient, hessian = lease_pair(size)
        if self._fill_derivatives(z, t, w, gradient, hessian):
            check_finite(z, "margin")
            check_labels(t, "treatment label")
            if w is not None:
                refuse_rows(check_weights(w) > np.finfo(np.float32).max, "sample_weight", "values beyond float32")
        return gradient, hessian

    def _tails(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, hessian = np.empty(z.size), np.empty(z.size)
        self._fill_tails(z.ravel(), q, hessian)
        return q.reshape(z.shape), hessian.reshape(z.shape)

    def _losses(self, t: np.ndarray, z: np.ndarray, scale: float = 1.0) -> tuple[np.ndarray, np.ndarray, float]:
        """Screen two contiguous vectors. Return the losses, ``p - t`` and the losses' sum, all times `scale`."""
        loss, residual = np.empty(z.size, z.dtype), np.empty(z.size, z.dtype)
        total = self._fill_losses(z, t, scale, loss, residual)
        if math.isnan(total):
            check_finite(z, "margin z")
            check_labels(t, "t")
        return loss, residual, total

    def _fill_losses(self, z: np.ndarray, t: np.ndarray, scale: float, loss: np.ndarray, residual: np.ndarray) -> float:
        """Do in NumPy what a rule may do in a kernel."""
        t, z = check_labels(t, "t"), check_finite(z, "margin z")
        terms = self._loss_and_residual(t, z, np.clip(z, *self.margin_range), self._tails(z)[0], np)
        loss[:], residual[:] = scale * terms[0], scale * terms[1]
        return scale * float(terms[0].sum())

    def _loss_and_residual(self, t: Any, z: Any, inside: Any, q: Any, xp: Any) -> tuple[Any, Any]:
        """Return the loss and ``p - t``, given `z`, `z` held `inside` its range, and ``q = min(p, 1 - p)``."""
        above, large = z > 0, 1 - q
        p, rest = xp.where(above, large, q), xp.where(above, q, large)
        residual = xp.where(t == 1, -rest, p)
        return self._loss(t, p, rest, xp) + residual * (z - inside), residual

    def __repr__(self) -> str:
        return f"<scoring rule {self.name!r}>"

    # Below, `rest` is 1 - p, and `xp` is numpy or torch: such methods use only what both offer.

    @abstractmethod
    def _link(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _weight(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _loss(self, t: Any, p: Any, rest: Any, xp: Any) -> Any: ...

    @abstractmethod
    def _divergence(self, p: np.ndarray, q: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _portable_tails(self, z: Any, xp: Any) -> tuple[Any, Any]:
        """Return ``min(p, 1 - p)`` and the Hessian in whole-array operations, for `z` within its range."""

    @abstractmethod
    def _fill_tails(self, z: np.ndarray, q: np.ndarray, hessian: np.ndarray) -> None: ...

    @abstractmethod
    def _fill_derivatives(self, z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool: ...

    @abstractmethod
    def _to_json(self) -> Any:
        """Return plain data from which `rule_from_json` rebuilds the rule."""
