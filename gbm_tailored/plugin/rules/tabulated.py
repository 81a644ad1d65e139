"""A rule that is known only through samples of its weight function.

Work happens in ``s = |logit p|``, on each side of 1/2 separately. There, powers of ``p`` become
exponentials, which splines follow with a uniform relative error, and integrals start from 1/2, so a huge
tail never swamps the centre.
"""

from __future__ import annotations

import math
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly, make_interp_spline
from scipy.special import expit

from ..._core.types import FloatArray
from . import kernels
from .base import Portable, Rule, RuleJSON

STEP = 1 / 64
#: Where the weight function is sampled: out to min(p, 1 - p) = 7.6e-10, the floor of the scores.
LOGITS = np.arange(21 * 64 + 1) * STEP

_SPLINE_DEGREE = 5
_PIECES_PER_DOUBLING = 2**kernels.TABLE_BITS
#: Two scores are close if their gap is below this share of the smaller tail.
_CLOSE = 0.2


def _spline(values: FloatArray) -> PPoly:
    """Return the spline through `values` at `LOGITS`, as one polynomial for each step."""
    spline = make_interp_spline(LOGITS, values, k=_SPLINE_DEGREE)
    powers = range(_SPLINE_DEGREE, -1, -1)
    coefficients = [spline(LOGITS[:-1], nu=power) / math.factorial(power) for power in powers]
    return PPoly(np.array(coefficients), LOGITS)


def _evaluate(spline: PPoly, s: Portable, xp: ModuleType) -> Portable:
    """Return a spline's values, for an array or a tensor."""
    if xp is np:
        return spline(s)
    piece = xp.clip(s / STEP, 0, len(LOGITS) - 2).long()
    offset = s - piece.to(s.dtype) * STEP
    value = 0.0
    for coefficients in s.new_tensor(spline.c)[:, piece]:
        value = value * offset + coefficients
    return value


def _distance(p: Portable, rest: Portable, xp: ModuleType) -> Portable:
    """Return ``s = |logit p|``, held within the table."""
    return xp.clip(abs(xp.log(p / rest)), 0, LOGITS[-1])


class _Side:
    """The link and the losses between 1/2 and one end, as functions of ``s``. All are 0 at 1/2.

    The inverse link is a function of ``x = 1 + |z|/scale``, and ends at the last whole piece between its `knots`.
    """

    def __init__(self, weights: FloatArray, scale: float) -> None:
        q = expit(-LOGITS)
        rest = expit(LOGITS)
        slope = weights * q * rest
        self.scale = scale
        self.slope = _spline(slope)
        self.margin = self.slope.antiderivative()
        # The losses of the label that is rare on this side, and of the common one.
        self.rare_loss = _spline(slope * rest).antiderivative()
        self.common_loss = _spline(-slope * q).antiderivative()
        self.knots = _knots_below(1 + float(self.margin(LOGITS[-1])) / scale)

    @property
    def largest_margin(self) -> float:
        return float(self.knots[-1] - 1) * self.scale

    @property
    def top(self) -> float:
        """The largest ``x`` inside the last piece."""
        return float(np.nextafter(self.knots[-1], 0))

    def middle_margins(self) -> FloatArray:
        """Return ``|z|`` in the middle of each piece."""
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        return (middles - 1) * self.scale

    def cubics(self) -> FloatArray:
        """Return the Hermite cubics of ``q`` between the knots, lowest power first."""
        margins = (self.knots - 1) * self.scale
        s = np.interp(margins, self.margin(LOGITS), LOGITS)
        for _ in range(4):
            newton_step = (self.margin(s) - margins) / self.slope(s)
            s = np.clip(s - newton_step, 0, LOGITS[-1])
        q = expit(-s)
        slopes = -self.scale * q * (1 - q) / self.slope(s)
        return CubicHermiteSpline(self.knots, q, slopes).c[::-1].T


def _knots_below(top: float) -> FloatArray:
    """Return the floats from 1 to `top` whose mantissas have only `kernels.TABLE_BITS` bits."""
    doublings = 2.0 ** np.arange(np.ceil(np.log2(top)) + 1)
    mantissas = 1 + np.arange(_PIECES_PER_DOUBLING) / _PIECES_PER_DOUBLING
    knots = np.outer(doublings, mantissas).ravel()
    return knots[knots <= top]


class TabulatedRule(Rule):
    """A rule built by `make_rule`. It holds numbers only, so it pickles and saves without the user's function.

    `weights` has shape ``(2, len(LOGITS))``: ``w`` at ``expit(-LOGITS)`` and at ``expit(LOGITS)``.
    """

    def __init__(self, name: str, weights: FloatArray) -> None:
        self.name = name
        self._weights = weights
        self._scale = float(weights[0, 0]) / 4  # The margin of one logit at 1/2.
        self._below = _Side(weights[0], self._scale)
        self._above = _Side(weights[1], self._scale)
        lowest = -self._below.largest_margin
        highest = self._above.largest_margin
        self.margin_range = (lowest, highest)
        self.margin_range32 = (max(lowest, -kernels.MSE_CAP32), min(highest, kernels.MSE_CAP32))

    @cached_property
    def _table(self) -> kernels.Table:
        below = self._below.cubics()
        above = self._above.cubics()
        cubics = np.zeros((2, max(len(below), len(above)), 4))
        cubics[0, : len(below)] = below
        cubics[1, : len(above)] = above
        return kernels.Table(cubics, 1 / self._scale, self._below.top, self._above.top)

    def _is_monotone(self) -> bool:
        """Say whether the splines and the table rise throughout, as they do for a smooth weight function."""
        fine_grid = np.linspace(0, LOGITS[-1], 8 * len(LOGITS))
        for side in (self._below, self._above):
            if side.slope(fine_grid).min() <= 0 or len(side.knots) < 2:
                return False
        margins = np.concatenate([-self._below.middle_margins(), self._above.middle_margins()])
        _, hessians = self._tails(margins)
        return bool(hessians.min() > 0)

    def _link(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        s = _distance(p, rest, np)
        return np.where(p > rest, self._above.margin(s), -self._below.margin(s))

    def _weight(self, p: FloatArray, rest: FloatArray) -> FloatArray:
        s = _distance(p, rest, np)
        slope = np.where(p > rest, self._above.slope(s), self._below.slope(s))
        return slope / (expit(s) * expit(-s))

    def _loss(self, t: Portable, p: Portable, rest: Portable, xp: ModuleType) -> Portable:
        s = _distance(p, rest, xp)

        def on_side(side: _Side, rare_label: int) -> Portable:
            rare = _evaluate(side.rare_loss, s, xp)
            common = _evaluate(side.common_loss, s, xp)
            return xp.where(t == 1, rare, common) if rare_label else xp.where(t == 1, common, rare)

        return xp.where(p > rest, on_side(self._above, 0), on_side(self._below, 1))

    def _divergence(self, p: FloatArray, q: FloatArray) -> FloatArray:
        def extra_loss(t: int) -> FloatArray:
            return self._loss(t, q, 1 - q, np) - self._loss(t, p, 1 - p, np)

        by_losses = p * extra_loss(1) + (1 - p) * extra_loss(0)

        # For close values that difference cancels, so integrate (x - p) w(x) from p to q directly.
        gap = q - p
        by_quadrature = np.zeros_like(by_losses)
        nodes, masses = np.polynomial.legendre.leggauss(8)
        for node, mass in zip(nodes, masses, strict=True):
            step = gap * (node + 1) / 2
            by_quadrature += mass * gap / 2 * step * self._weight(p + step, 1 - p - step)
        is_close = np.abs(gap) < _CLOSE * np.minimum(p, 1 - p)
        return np.where(is_close, by_quadrature, by_losses)

    def _portable_tails(self, z: Portable, xp: ModuleType) -> tuple[Portable, Portable]:
        """Look up a tensor's margins, with `frexp` where the kernel reads the bits."""
        table = self._table
        is_above = z > 0
        x = 1 + abs(z) * table.inverse_scale
        x = xp.where(is_above, xp.clip(x, 1, table.top_above), xp.clip(x, 1, table.top_below))
        mantissa, exponent = xp.frexp(x)
        position = (2 * mantissa - 1) * _PIECES_PER_DOUBLING
        piece = (exponent.long() - 1) * _PIECES_PER_DOUBLING + position.long()
        doubling = 2.0 ** (exponent.to(z.dtype) - 1)
        d = (position - xp.floor(position)) * doubling / _PIECES_PER_DOUBLING

        # In float32 the top of the range can round up onto the last knot, which is the end of the last piece.
        last = xp.where(is_above, len(self._above.knots) - 2, len(self._below.knots) - 2)
        last_width = 2.0 ** (last // _PIECES_PER_DOUBLING).to(z.dtype) / _PIECES_PER_DOUBLING
        d = xp.where(piece > last, last_width, d)
        piece = xp.minimum(piece, last)

        cubics = xp.as_tensor(table.cubics, dtype=z.dtype, device=z.device)
        c0, c1, c2, c3 = cubics[is_above.long(), piece].unbind(-1)
        q = c0 + d * (c1 + d * (c2 + d * c3))
        slope = c1 + d * (2 * c2 + 3 * d * c3)
        return q, -slope * table.inverse_scale

    def _fill_derivatives(
        self, margins: FloatArray, t: FloatArray, w: kernels.Weights, offset: float, factor: float, out: FloatArray
    ) -> bool:
        return kernels.table_derivatives(self._table, margins, t, w, offset, factor, out)

    def _fill_scores(self, margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool:
        return kernels.table_scores(self._table, margins, offset, factor, p)

    def _fill_tails(self, z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
        kernels.table_tails(self._table, z, q, hessian)

    def _to_json(self) -> RuleJSON:
        return {"name": self.name, "weights": self._weights.tolist()}

    def __reduce__(self) -> tuple[type, tuple[str, FloatArray]]:
        return type(self), (self.name, self._weights)

    def __deepcopy__(self, memo: dict[int, Any]) -> TabulatedRule:
        return self  # Rules never change, and each copy would rebuild the table.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TabulatedRule) and np.array_equal(self._weights, other._weights)

    def __hash__(self) -> int:
        return hash(self.margin_range)
