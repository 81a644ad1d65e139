"""A rule's link and its inverse, as cubic splines that are checked against the rule itself.

One mechanism serves every rule, those of `make_rule` too. It relates the logit to the *compressed margin*,
``asinh(z / unit)``. That is about linear in the logit wherever a link is a power of the score, so that few pieces give
the same relative accuracy in the tails as in the centre.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from ..rules import Rule
from .graph import Value

#: The largest error of a logit, which is about the relative error of a score.
_LOGIT_TOLERANCE = 1e-7
#: That of a pilot's compressed margin is smaller, since the trees may cancel most of that margin.
_MARGIN_TOLERANCE = 1e-9
#: A spline's pieces are doubled from 64 until it is accurate. The named rules need a few thousand.
_PIECE_COUNTS = 2 ** np.arange(6, 18)
#: Trees give float32 margins, which end below this.
_LARGEST_MARGIN = 1e39
_BELOW_ONE = float(np.nextafter(1, 0))


def scores_of_margins(rule: Rule, z: Value) -> Value:
    """Return the scores of a column of raw margins. They lie strictly between 0 and 1."""
    unit = _one_logit(rule)

    def logits_of(compressed: np.ndarray) -> np.ndarray:
        rest, p = rule.probabilities(unit * np.sinh(compressed))
        return np.log(p) - np.log(rest)

    ends = np.clip(rule.margin_range, -_LARGEST_MARGIN, _LARGEST_MARGIN)
    low, high = np.arcsinh(ends / unit)
    logits = _interpolate(logits_of, low, high, _LOGIT_TOLERANCE, _asinh(z / unit))
    odds_against = logits.apply("Neg").apply("Exp")
    return (odds_against + 1).apply("Reciprocal").clip(0, _BELOW_ONE)


def margins_of_logits(rule: Rule, logits: Value, low: float, high: float) -> Value:
    """Return the raw margins of a column of logits, which lie between `low` and `high`."""
    unit = _one_logit(rule)

    def compressed_of(logits: np.ndarray) -> np.ndarray:
        return np.arcsinh(rule.link(expit(logits)) / unit)

    return _sinh(_interpolate(compressed_of, low, high, _MARGIN_TOLERANCE, logits)) * unit


def _one_logit(rule: Rule) -> float:
    """Return the change of margin that moves a score of 1/2 by one logit."""
    return float(rule.weight(0.5)) / 4


def _asinh(x: Value) -> Value:
    """ONNX Runtime has the hyperbolic functions in float32 only."""
    size = x.apply("Abs")
    root = (size * size + 1).apply("Sqrt")
    return (size + root).apply("Log") * x.apply("Sign")


def _sinh(x: Value) -> Value:
    return (x.apply("Exp") - x.apply("Neg").apply("Exp")) / 2


def _spline_of(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, tolerance: float) -> np.ndarray:
    """Return cubics that follow `function` on equal pieces, shape (pieces, 4).

    Each takes the position within its piece, from 0 to 1. The highest power comes first.
    """
    for pieces in _PIECE_COUNTS:
        knots = np.arange(pieces + 1.0)
        middles = knots[:-1] + 0.5
        width = (high - low) / pieces
        spline = CubicSpline(knots, function(low + width * knots))
        if np.abs(spline(middles) - function(low + width * middles)).max() < tolerance:
            return np.ascontiguousarray(spline.c.T)
    raise ValueError("cannot export to ONNX: the rule's link is too rough to be tabulated")


def _interpolate(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, tolerance: float, x: Value
) -> Value:
    """Return `function` of the column `x`, which is first held between `low` and `high`."""
    cubics = _spline_of(function, low, high, tolerance)
    pieces = len(cubics)
    position = (x.clip(low, high) - low) * (pieces / (high - low))
    # As an integer, even an infinite input's NaN can be kept inside the table.
    piece = position.cast(np.int64).apply("Clip", np.array(0, np.int64), np.array(pieces - 1, np.int64))
    within = position - piece.cast(np.float64)

    coefficients = piece.look_up(cubics)
    value = coefficients.columns([0])
    for power in (1, 2, 3):
        value = value * within + coefficients.columns([power])
    return value
