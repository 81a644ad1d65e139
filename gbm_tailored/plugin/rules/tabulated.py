"""A rule that is known only through samples of its weight function.

Work happens in ``s = |logit p|``, on each side of 1/2 separately. There, powers of ``p`` become
exponentials, which splines follow with a uniform relative error, and integrals start from 1/2, so a huge
tail never swamps the centre.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly, make_interp_spline
from scipy.special import expit

from . import kernels
from .base import Rule

STEP = 1 / 64
#: Where the weight function is sampled: out to min(p, 1 - p) = 7.6e-10, the floor of the scores.
LOGITS = np.arange(21 * 64 + 1) * STEP


def _spline(values: np.ndarray) -> PPoly:
    spline = make_interp_spline(LOGITS, values, k=5)
    powers = [spline(LOGITS[:-1], nu=k) / np.prod(np.arange(1, k + 1)) for k in range(5, -1, -1)]
    return PPoly(np.array(powers), LOGITS)


class _Side:
    """The link and the losses between 1/2 and one end, as functions of ``s``. Both are 0 at 1/2."""

    def __init__(self, weights: np.ndarray) -> None:
        q, rest = expit(-LOGITS), expit(LOGITS)
        slope = weights * q * rest
        self.slope = _spline(slope)
        self.margin = self.slope.antiderivative()
        # The losses of the label that is rare on this side, and of the common one.
        self.losses = (_spline(slope * rest).antiderivative(), _spline(-slope * q).antiderivative())
        self.end = float(self.margin(LOGITS[-1]))

    def cubic_inverse(self, x: np.ndarray, scale: float) -> np.ndarray:
        """Return, lowest power first, the Hermite cubics of ``q`` between the knots ``x = 1 + |z|/scale``."""
        a = (x - 1) * scale
        s = np.interp(a, self.margin(LOGITS), LOGITS)
        for _ in range(4):
            s = np.clip(s - (self.margin(s) - a) / self.slope(s), 0, LOGITS[-1])
        q = expit(-s)
        return CubicHermiteSpline(x, q, -scale * q * (1 - q) / self.slope(s)).c[::-1].T


def _evaluate(spline: PPoly, s: Any, xp: Any) -> Any:
    if xp is np:
        return spline(s)
    piece = xp.clip(s / STEP, 0, len(LOGITS) - 2).long()
    offset = s - piece.to(s.dtype) * STEP
    value = 0.0
    for coefficients in s.new_tensor(spline.c)[:, piece]:
        value = value * offset + coefficients
    return value


class TabulatedRule(Rule):
    """A rule built by `make_rule`. It holds numbers only, so it pickles and saves without the user's function.

    `weights` has shape ``(2, len(LOGITS))``: ``w`` at ``expit(-LOGITS)`` and at ``expit(LOGITS)``.
    """

    def __init__(self, name: str, weights: np.ndarray) -> None:
        self.name = name
        self._weights = weights
        self._sides = (_Side(weights[0]), _Side(weights[1]))
        self._scale = float(weights[0, 0]) / 4
        # The inverse ends at the last whole piece of the table.
        self._knots = [self._knots_below(1 + side.end / self._scale) for side in self._sides]
        below, above = (float(knots[-1] - 1) * self._scale for knots in self._knots)
        self.margin_range = (-below, above)
        self.margin_range32 = (-min(below, kernels.MSE_CAP32), min(above, kernels.MSE_CAP32))

    @staticmethod
    def _knots_below(top: float) -> np.ndarray:
        per_doubling = 2**kernels.TABLE_BITS
        doublings = 2.0 ** np.arange(np.ceil(np.log2(top)) + 1)
        knots = np.outer(doublings, 1 + np.arange(per_doubling) / per_doubling).ravel()
        return knots[knots <= top]

    @cached_property
    def _table(self) -> tuple[np.ndarray, float, float, float]:
        pieces = np.zeros((2, max(map(len, self._knots)) - 1, 4))
        for rows, side, knots in zip(pieces, self._sides, self._knots, strict=True):
            rows[: len(knots) - 1] = side.cubic_inverse(knots, self._scale)
        below, above = (float(np.nextafter(knots[-1], 0)) for knots in self._knots)
        return pieces, 1 / self._scale, below, above

    def _is_monotone(self) -> bool:
        """Say whether the splines and the table rise throughout, as they do for a smooth weight function."""
        fine = np.linspace(0, LOGITS[-1], 8 * len(LOGITS))
        if any(side.slope(fine).min() <= 0 for side in self._sides) or min(map(len, self._knots)) < 2:
            return False
        middles = [((knots[1:] + knots[:-1]) / 2 - 1) * self._scale for knots in self._knots]
        return bool(self._tails(np.concatenate([-middles[0], middles[1]]))[1].min() > 0)

    @staticmethod
    def _logit(p: Any, rest: Any, xp: Any) -> Any:
        return xp.clip(abs(xp.log(p / rest)), 0, LOGITS[-1])

    def _link(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        s = self._logit(p, rest, np)
        return np.where(p > rest, self._sides[1].margin(s), -self._sides[0].margin(s))

    def _weight(self, p: np.ndarray, rest: np.ndarray) -> np.ndarray:
        s = self._logit(p, rest, np)
        return np.where(p > rest, self._sides[1].slope(s), self._sides[0].slope(s)) / (expit(s) * expit(-s))

    def _loss(self, t: Any, p: Any, rest: Any, xp: Any) -> Any:
        s = self._logit(p, rest, xp)
        (low1, low0), (high0, high1) = ([_evaluate(f, s, xp) for f in side.losses] for side in self._sides)
        return xp.where(p > rest, xp.where(t == 1, high1, high0), xp.where(t == 1, low1, low0))

    def _divergence(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        extra0, extra1 = (self._loss(t, q, 1 - q, np) - self._loss(t, p, 1 - p, np) for t in (0, 1))
        by_losses = p * extra1 + (1 - p) * extra0
        # For close values that difference cancels, so integrate (x - p) w(x) from p to q directly.
        gap, by_quadrature = q - p, np.zeros_like(by_losses)
        for node, mass in zip(*np.polynomial.legendre.leggauss(8), strict=True):
            step = gap * (node + 1) / 2
            by_quadrature += mass * gap / 2 * step * self._weight(p + step, 1 - p - step)
        return np.where(np.abs(gap) < 0.2 * np.minimum(p, 1 - p), by_quadrature, by_losses)

    def _portable_tails(self, z: Any, xp: Any) -> tuple[Any, Any]:
        pieces, inverse_scale, below, above = self._table
        x = 1 + abs(z) * inverse_scale
        mantissa, exponent = xp.frexp(xp.where(z > 0, xp.clip(x, 1, above), xp.clip(x, 1, below)))
        per_doubling = 2**kernels.TABLE_BITS
        position = (2 * mantissa - 1) * per_doubling
        d = (position - xp.floor(position)) * 2.0 ** (exponent.to(z.dtype) - 1) / per_doubling
        row = (exponent.long() - 1) * per_doubling + position.long()
        last = xp.where(z > 0, len(self._knots[1]) - 2, len(self._knots[0]) - 2)
        # In float32 the top of the range can round up onto the last knot.
        d = xp.where(row > last, 2.0 ** (last // per_doubling).to(z.dtype) / per_doubling, d)
        table = xp.as_tensor(pieces, dtype=z.dtype, device=z.device)
        c0, c1, c2, c3 = table[(z > 0).long(), xp.minimum(row, last)].unbind(-1)
        return c0 + d * (c1 + d * (c2 + d * c3)), -(c1 + d * (2 * c2 + 3 * d * c3)) * inverse_scale

    def _fill_tails(self, z: np.ndarray, q: np.ndarray, hessian: np.ndarray) -> None:
        kernels.table_tails(self._table, z, q, hessian)

    def _fill_derivatives(self, z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
        return bool(kernels.table_derivatives(self._table, z, t, w, gradient, hessian))

    def _to_json(self) -> dict[str, Any]:
        return {"name": self.name, "weights": self._weights.tolist()}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self._weights)

    def __deepcopy__(self, memo: dict[int, Any]) -> TabulatedRule:
        return self  # Rules never change, and copies would each rebuild the table.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TabulatedRule) and np.array_equal(self._weights, other._weights)

    def __hash__(self) -> int:
        return hash(self._weights.tobytes())
