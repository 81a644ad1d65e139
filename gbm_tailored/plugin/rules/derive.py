"""The paper's general recipe: from a task's divergence, or its curvature, to a scoring rule."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ..._core.inputs.validation import check_between
from ..._core.types import BoolArray, FloatArray
from .base import Rule
from .tabulated import LOGITS, STEP, TabulatedRule

#: A user's function of one probability or two. It may take arrays, or scalars only.
Formula: TypeAlias = Callable[..., ArrayLike]

# Central differences of order eight, for offsets of 1 to 4 steps.
_FIRST_DERIVATIVE = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])
_SECOND_DERIVATIVE = np.array([8 / 5, -1 / 5, 8 / 315, -1 / 560])
#: A link is bounded if its slope in the logit falls by a tenth over the table's last 3 logits.
_LAST_LOGITS = 3
_LEAST_SLOPE_RATIO = 0.9


def make_rule(
    *,
    divergence: Formula | None = None,
    weight: Formula | None = None,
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
        source = "weight"
        weights = _call(weight, p)
    elif callable(divergence) and weight is None:
        source = "the curvature of divergence"
        weights = _curvature(divergence, p)
    else:
        raise ValueError("give exactly one function: divergence= or weight=")
    is_positive = np.isfinite(weights) & (weights > 0)
    _require(is_positive, p, f"{source} must be positive and finite on (0, 1)")
    if log_term == 0:
        _require_unbounded_link(weights, p, source)

    rule = TabulatedRule(name, weights + log_term / (p * (1 - p)))
    if not rule._is_monotone():
        raise ValueError(f"{source} jumps or varies too fast to be tabulated; smooth it")
    return rule


def _call(function: Formula, *arrays: FloatArray) -> FloatArray:
    """Evaluate a user's function on arrays, one value at a time if it takes scalars only."""
    with np.errstate(all="ignore"):
        try:
            values = function(*arrays)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[float])(*arrays)
    return np.broadcast_to(np.asarray(values, dtype=float), arrays[0].shape)


def _curvature(divergence: Formula, p: FloatArray) -> FloatArray:
    """Return the second derivative of ``q -> divergence(p, q)`` at ``q = p``."""
    tail = np.minimum(p, 1 - p)
    step = 2.0 ** np.floor(np.log2(tail / 48))  # A power of two, so that p + k * step is exact.
    centre = _call(divergence, p, p)

    def rises(direction: int) -> FloatArray:
        values = [_call(divergence, p, p + direction * k * step) for k in range(1, 5)]
        return np.stack(values, axis=-1) - centre[..., None]

    up = rises(1)
    down = rises(-1)
    curvature = (up + down) @ _SECOND_DERIVATIVE / step**2
    slope = (up - down) @ _FIRST_DERIVATIVE / step

    # Truncation error leaves a trace of curvature where the true one is zero, as for (p - q)**10.
    is_curved = np.abs(curvature) * step**2 > 1e-6 * np.abs(up + down)[..., 0]
    is_sloped = np.abs(slope) > 0.05 * np.abs(curvature) * step
    _require(~(is_sloped & is_curved), p, "divergence must be lowest at q = p")
    return np.where(is_curved, curvature, 0.0)


def _require(holds: BoolArray, p: FloatArray, message: str) -> None:
    """Raise unless a condition holds at every `p`, and name the failure nearest to 1/2."""
    if not holds.all():
        failures = p[~holds]
        nearest = failures[np.abs(failures - 0.5).argmin()]
        raise ValueError(f"{message}; it fails at p = {nearest:.10g}")


def _require_unbounded_link(weights: FloatArray, p: FloatArray, source: str) -> None:
    """Raise if the link's slope in the logit, ``w p (1 - p)``, dies away towards either end."""
    slopes = weights * p * (1 - p)
    earlier = -round(_LAST_LOGITS / STEP)
    for end, least_growth in enumerate(("1/p", "1/(1-p)")):
        if slopes[end, -1] < _LEAST_SLOPE_RATIO * slopes[end, earlier]:
            raise ValueError(
                f"the link does not cover the real line: it is bounded as p -> {end}, because {source} grows "
                f"more slowly than {least_growth}; pass log_term= (1.0, say) to add some log-loss"
            )
