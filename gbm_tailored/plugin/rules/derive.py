"""The paper's general recipe: from a task's divergence, or its curvature, to a scoring rule."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from ..._core.inputs.validation import check_between
from .base import Rule
from .tabulated import LOGITS, TabulatedRule

# Central differences of order eight, for offsets of 1 to 4 steps.
_SECOND_DERIVATIVE = np.array([8 / 5, -1 / 5, 8 / 315, -1 / 560])
_FIRST_DERIVATIVE = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])


def _call(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Evaluate a user's function on arrays, one value at a time if it takes scalars only."""
    with np.errstate(all="ignore"):
        try:
            values = function(*arrays)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[float])(*arrays)
    return np.broadcast_to(np.asarray(values, dtype=float), arrays[0].shape)


def _require(holds: np.ndarray, p: np.ndarray, message: str) -> None:
    if not holds.all():
        failures = p[~holds]
        raise ValueError(f"{message}; it fails at p = {failures[np.abs(failures - 0.5).argmin()]:.10g}")


def _curvature(divergence: Callable[..., Any], p: np.ndarray) -> np.ndarray:
    """Return the second derivative of ``q -> divergence(p, q)`` at ``q = p``."""
    h = 2.0 ** np.floor(np.log2(np.minimum(p, 1 - p) / 48))  # a power of two, so that p + k h is exact
    centre = _call(divergence, p, p)
    up, down = (
        np.stack([_call(divergence, p, p + sign * k * h) - centre for k in range(1, 5)], axis=-1) for sign in (1, -1)
    )
    curvature = (up + down) @ _SECOND_DERIVATIVE / h**2
    slope = (up - down) @ _FIRST_DERIVATIVE / h
    # Truncation error leaves a trace of curvature where the true one is zero, as for (p - q)**10.
    curved = np.abs(curvature) * h**2 > 1e-6 * np.abs(up + down)[..., 0]
    _require(~(np.abs(slope) > 0.05 * np.abs(curvature) * h) | ~curved, p, "divergence must be lowest at q = p")
    return np.where(curved, curvature, 0.0)


def make_rule(
    *,
    divergence: Callable[..., Any] | None = None,
    weight: Callable[..., Any] | None = None,
    log_term: float = 0.0,
    name: str = "custom",
) -> Rule:
    """Derive the scoring rule whose curvature matches a task (Plaud et al., 2026, section 3.1).

    Parameters
    ----------
    divergence : callable ``d(p, q)``
        The task's error when the truth is ``p`` and the prediction is ``q``. The weight function is its
        second derivative in ``q`` at ``q = p``.
    weight : callable ``w(p)``
        The weight function itself. Give this or `divergence`. It must be positive and smooth.
    log_term : float
        Adds ``log_term / (p (1 - p))`` to the weight function, that is, so much log-loss. A link covers the
        real line only if ``w`` grows at least like ``1/p`` and ``1/(1-p)``; this term makes it so.
    name : str
        Names the rule's metric. Letters, digits and underscores.

    Returns
    -------
    Rule
        Its loss is 0 at ``p = 0.5``, and its scores stay about 1e-9 away from 0 and 1.

    Examples
    --------
    >>> import gbm_tailored as gt
    >>> rule = gt.make_rule(divergence=lambda p, q: (p / q - 1) ** 2 + ((1 - p) / (1 - q) - 1) ** 2)
    >>> round(float(rule.link(0.2)), 6), round(float(gt.get_rule("bias").link(0.2)), 6)
    (-7.5, -7.5)
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w+", name, re.ASCII):
        raise ValueError(f"name must consist of letters, digits and underscores, got {name!r}")
    if log_term != 0:
        check_between(log_term, 0, np.inf, "log_term")
    p = expit(np.stack([-LOGITS, LOGITS]))
    if callable(weight) and divergence is None:
        source, weights = "weight", _call(weight, p)
    elif callable(divergence) and weight is None:
        source, weights = "the curvature of divergence", _curvature(divergence, p)
    else:
        raise ValueError("give exactly one function: divergence= or weight=")
    _require(np.isfinite(weights) & (weights > 0), p, f"{source} must be positive and finite on (0, 1)")
    weights = weights + log_term / (p * (1 - p))

    # The link gains w p (1 - p) for each unit of logit. Where that dies away, the link is bounded.
    gain = weights * p * (1 - p)
    for end, side in enumerate(gain):
        if side[-1] < 0.9 * side[-3 * 64] and log_term == 0:
            raise ValueError(
                f"the link does not cover the real line: it is bounded as p -> {end}, because {source} grows "
                f"more slowly than {('1/p', '1/(1-p)')[end]}; pass log_term= (1.0, say) to add some log-loss"
            )
    rule = TabulatedRule(name, weights)
    if not rule._is_monotone():
        raise ValueError(f"{source} jumps or varies too fast to be tabulated; smooth it")
    return rule
