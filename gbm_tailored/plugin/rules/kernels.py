"""Numba loops over plain one-dimensional arrays. They know no booster, and flag bad input without explaining it.

Each rule has a scalar *tail* function, from a margin ``z`` to ``q = min(p, 1 - p)`` and the Hessian ``1/w(q)``.
Everything else is taken from ``q``, so no small probability comes from a subtraction.

The loops are serial and release the GIL. Numba's threading layers are unsafe under fork (OpenMP) or under
concurrent callers (workqueue), and one thread already takes a negligible share of a boosting round.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy import float32 as f32

from ..._core.compiled import inline, kernel
from ..._core.types import FloatArray

#: A float32 or a float64. Numba compiles a function for the one that it is given.
Real: TypeAlias = Any
#: ``q`` and the Hessian.
Tail: TypeAlias = tuple[Real, Real]
#: Maps a margin, and a tabulated rule's `Table` or None, to its `Tail`.
TailFunction: TypeAlias = Callable[[Real, Any], Tail]
Weights: TypeAlias = FloatArray | None

#: The largest float64 below 1.
BELOW_ONE = 1.0 - 2.0**-53

# Margins are capped where the Hessian would leave the normal range of its type.
MSE_CAP32 = 1e24
MSE_CAP64 = 1e200
BIAS_CAP32 = 1e18
BIAS_CAP64 = 1e150
LOG_CAP32 = 83.0
LOG_CAP64 = 700.0
_LEAST_HESSIAN32 = 1e-37

#: The "mse" link has q = r P(r) to within 4e-4, with r = 3/sqrt(|z| + 9) and P the Chebyshev interpolant of degree 7
#: on [0, 1]. These are its coefficients, highest power first. Each Newton step squares the error.
MSE_START = (2.191426, -6.02083, 5.899062, -2.830573, 0.7709832, 0.04159147, 0.1152296, 0.3333013)

#: The Taylor series of exp, highest power first.
_EXP_SERIES = (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)
#: log 2 is the sum of these, and the first has so few bits that its multiples are exact in float32.
_LOG2_HIGH = 0.693359375
_LOG2_LOW = -2.12194440e-4

#: A tabulated inverse link has 2**TABLE_BITS cubic pieces for each doubling of 1 + |z|/scale.
TABLE_BITS = 9

#: Margins are converted in chunks of 1,024, which stay in the first-level cache.
_CHUNK = 1024


class Table(NamedTuple):
    """A tabulated inverse link, as cubics in ``x = 1 + |z| * inverse_scale``."""

    #: Shape (2, pieces, 4): the side of 1/2, the piece, and its coefficients with the lowest power first.
    cubics: FloatArray
    inverse_scale: float
    #: The largest ``x`` for negative margins, and for positive ones.
    top_below: float
    top_above: float


# ---- From one margin to its tail ----


@inline
def _mse_root(a: Real, real: type, steps: int) -> Tail:
    """Solve a v² = (1 - 2q)(1 + 2v), where v = q(1 - q), in the floating-point type `real`."""
    one = real(1)
    two = real(2)
    r = real(3) / math.sqrt(a + real(9))
    polynomial = real(0)
    for coefficient in MSE_START:
        polynomial = polynomial * r + real(coefficient)
    q = polynomial * r
    for _ in range(steps):
        v = q * (one - q)
        s = one - two * q
        excess = a * v * v - s * (one + two * v)
        slope = two * v * (a * s + real(6))
        q -= excess / slope
    q = min(q, real(0.5))
    v = q * (one - q)
    return q, v * v * v / (two - real(4) * v * (one + v))


@inline
def _mse32(z: Real, _: None) -> Tail:
    a = min(f32(abs(z)), f32(MSE_CAP32))
    return _mse_root(a, f32, 1)


@inline
def _mse64(z: Real, _: None) -> Tail:
    a = min(abs(z), MSE_CAP64)
    return _mse_root(a, np.float64, 3)


@inline
def _bias_root(a: Real, real: type) -> Tail:
    q = real(4) / (a + real(4) + math.sqrt(a * a + real(16)))
    v = q * (real(1) - q)
    return q, v * v / (real(2) - real(4) * v)


@inline
def _bias32(z: Real, _: None) -> Tail:
    a = min(f32(abs(z)), f32(BIAS_CAP32))
    return _bias_root(a, f32)


@inline
def _bias64(z: Real, _: None) -> Tail:
    a = min(abs(z), BIAS_CAP64)
    return _bias_root(a, np.float64)


@inline
def _log32(z: Real, _: None) -> Tail:
    """Spell out exp(-a) = 2**-k exp(r), because a call to exp would keep the loop scalar."""
    a = f32(abs(z))
    a = a if a < f32(LOG_CAP32) else f32(LOG_CAP32)
    k = np.floor(a * f32(1.442695041) + f32(0.5))
    r = (k * f32(_LOG2_HIGH) - a) + k * f32(_LOG2_LOW)
    odds = f32(0)
    for coefficient in _EXP_SERIES:
        odds = odds * r + f32(coefficient)
    exponent_bits = np.int32((127 - np.int32(k)) << 23)
    odds *= exponent_bits.view(f32)
    q = odds / (f32(1) + odds)
    return q, q * (f32(1) - q)


@inline
def _log64(z: Real, _: None) -> Tail:
    odds = math.exp(-min(abs(z), LOG_CAP64))
    q = odds / (1.0 + odds)
    return q, q * (1.0 - q)


@inline
def _table64(z: Real, table: Table) -> Tail:
    """Evaluate a piecewise cubic. The leading bits of x name its piece, so there is no search."""
    cubics, inverse_scale, top_below, top_above = table
    is_above = z > 0
    top = top_above if is_above else top_below
    x = 1.0 + abs(z) * inverse_scale
    x = x if x < top else top  # NaN goes to the last piece too, never out of bounds.
    leading_bits = np.float64(x).view(np.int64) >> (52 - TABLE_BITS)
    knot = np.int64(leading_bits << (52 - TABLE_BITS)).view(np.float64)
    side = np.uint64(is_above)
    piece = np.uint64(leading_bits - (1023 << TABLE_BITS))
    d = x - knot
    c1 = cubics[side, piece, 1]
    c2 = cubics[side, piece, 2]
    c3 = cubics[side, piece, 3]
    q = cubics[side, piece, 0] + d * (c1 + d * (c2 + d * c3))
    slope = c1 + d * (2.0 * c2 + 3.0 * d * c3)
    return q, -slope * inverse_scale


@inline
def _table32(z: Real, table: Table) -> Tail:
    q, hessian = _table64(z, table)
    return f32(q), max(f32(hessian), f32(_LEAST_HESSIAN32))


# ---- From one row's probabilities to its loss ----


@inline
def _mse_loss(own: float, other: float) -> float:
    return 1.0 / (own * own) - 2.0 / other + 2.0 * math.log(own * other)


@inline
def _bias_loss(own: float, other: float) -> float:
    return 2.0 / own + 2.0 * math.log(own * other)


@inline
def _log_loss(own: float, other: float) -> float:
    return math.log1p(other / own)


# ---- The loops, which all rules share ----


@inline
def _is_invalid(z: Real, label: Real) -> bool:
    """Test without a branch, which would keep the loop scalar."""
    return (z - z != 0) | ((label != 0) & (label != 1))


@inline
def _fill_chunk(
    tail: TailFunction,
    table: Table | None,
    z: FloatArray,
    t: FloatArray,
    w: Weights,
    factor: Real,
    gradient: FloatArray,
    hessian: FloatArray,
) -> bool:
    is_bad = False
    for i in range(z.size):
        q, h = tail(z[i], table)
        label = f32(t[i])
        g = (f32(1) - label) - q if z[i] > 0 else q - label
        h *= factor
        is_bad |= _is_invalid(z[i], t[i])
        if w is not None:
            weight = f32(w[i])
            is_bad |= (weight - weight != 0) | (w[i] < 0)
            g *= weight
            h *= weight
        gradient[i] = g
        hessian[i] = h
    return is_bad


@inline
def _fill_derivatives(
    tail: TailFunction,
    table: Table | None,
    real: type,
    margins: FloatArray,
    t: FloatArray,
    w: Weights,
    offset: float,
    factor: float,
    out: FloatArray,
) -> bool:
    """Write w (p - t) and w factor / weight(p) to the two rows of `out`. Return whether any input was invalid.

    The raw margins ``offset + factor * margins`` are first rounded to the type `real`, chunk by chunk, since a loop
    over float64 gets vectors of half the width. One beyond that type is flagged, though its derivatives are right.
    """
    is_bad = False
    scratch: FloatArray = np.empty(_CHUNK, real)
    for start in range(0, margins.size, _CHUNK):
        rows = slice(start, start + _CHUNK)
        given = margins[rows]
        z = scratch[: given.size]
        for i in range(given.size):
            z[i] = offset + factor * given[i]
        gradient = out[0][rows]
        hessian = out[1][rows]
        if w is None:
            is_bad |= _fill_chunk(tail, table, z, t[rows], None, f32(factor), gradient, hessian)
        else:
            is_bad |= _fill_chunk(tail, table, z, t[rows], w[rows], f32(factor), gradient, hessian)
    return is_bad


@inline
def _fill_tails(tail: TailFunction, table: Table | None, z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
    for i in range(z.size):
        q[i], hessian[i] = tail(z[i], table)


@inline
def _fill_scores(
    tail: TailFunction, table: Table | None, margins: FloatArray, offset: float, factor: float, p: FloatArray
) -> bool:
    """Write the scores of the raw margins ``offset + factor * margins``. Return whether any was not finite."""
    is_bad = False
    for i in range(margins.size):
        z = offset + factor * margins[i]
        q = tail(z, table)[0]
        p[i] = min(1.0 - q, BELOW_ONE) if z > 0 else q
        is_bad |= z - z != 0
    return is_bad


@inline
def _fill_losses(
    tail: TailFunction,
    own_loss: Callable[[float, float], float],
    cap: float,
    z: FloatArray,
    t: FloatArray,
    scale: float,
    loss: FloatArray,
    residual: FloatArray,
) -> float:
    """Write the loss and p - t, times `scale`, computed in float64. Return the losses' sum, or NaN on bad input."""
    is_bad = False
    tails = np.empty(z.size)
    for i in range(z.size):  # This loop has no logarithm, and so is vectorised.
        tails[i] = tail(np.float64(z[i]), None)[0]
        is_bad |= _is_invalid(z[i], t[i])

    total = 0.0
    for i in range(z.size):
        q = tails[i]
        is_wrong_side = (z[i] > 0) != (t[i] == 1)
        own = q if is_wrong_side else 1.0 - q
        other = 1.0 - q if is_wrong_side else q
        beyond_cap = max(abs(z[i]) - cap, 0.0)
        straight_part = other * (beyond_cap if is_wrong_side else -beyond_cap)
        term = scale * (own_loss(own, other) + straight_part)
        loss[i] = term
        residual[i] = scale * (-other if t[i] == 1 else other)
        total += term
    return math.nan if is_bad else total


# ---- Each rule's kernels. They have names, because Numba's disk cache misses on closures over compiled functions. ----


@kernel
def mse_derivatives(
    margins: FloatArray, t: FloatArray, w: Weights, offset: float, factor: float, out: FloatArray
) -> bool:
    return _fill_derivatives(_mse32, None, f32, margins, t, w, offset, factor, out)


@kernel
def mse_scores(margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool:
    return _fill_scores(_mse64, None, margins, offset, factor, p)


@kernel
def mse_tails(z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
    _fill_tails(_mse64, None, z, q, hessian)


@kernel
def mse_losses(z: FloatArray, t: FloatArray, scale: float, loss: FloatArray, residual: FloatArray) -> float:
    return _fill_losses(_mse64, _mse_loss, MSE_CAP64, z, t, scale, loss, residual)


@kernel
def bias_derivatives(
    margins: FloatArray, t: FloatArray, w: Weights, offset: float, factor: float, out: FloatArray
) -> bool:
    return _fill_derivatives(_bias32, None, f32, margins, t, w, offset, factor, out)


@kernel
def bias_scores(margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool:
    return _fill_scores(_bias64, None, margins, offset, factor, p)


@kernel
def bias_tails(z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
    _fill_tails(_bias64, None, z, q, hessian)


@kernel
def bias_losses(z: FloatArray, t: FloatArray, scale: float, loss: FloatArray, residual: FloatArray) -> float:
    return _fill_losses(_bias64, _bias_loss, BIAS_CAP64, z, t, scale, loss, residual)


@kernel
def log_derivatives(
    margins: FloatArray, t: FloatArray, w: Weights, offset: float, factor: float, out: FloatArray
) -> bool:
    return _fill_derivatives(_log32, None, f32, margins, t, w, offset, factor, out)


@kernel
def log_scores(margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool:
    return _fill_scores(_log64, None, margins, offset, factor, p)


@kernel
def log_tails(z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
    _fill_tails(_log64, None, z, q, hessian)


@kernel
def log_losses(z: FloatArray, t: FloatArray, scale: float, loss: FloatArray, residual: FloatArray) -> float:
    return _fill_losses(_log64, _log_loss, LOG_CAP64, z, t, scale, loss, residual)


@kernel
def table_derivatives(
    table: Table, margins: FloatArray, t: FloatArray, w: Weights, offset: float, factor: float, out: FloatArray
) -> bool:
    return _fill_derivatives(_table32, table, np.float64, margins, t, w, offset, factor, out)


@kernel
def table_scores(table: Table, margins: FloatArray, offset: float, factor: float, p: FloatArray) -> bool:
    return _fill_scores(_table64, table, margins, offset, factor, p)


@kernel
def table_tails(table: Table, z: FloatArray, q: FloatArray, hessian: FloatArray) -> None:
    _fill_tails(_table64, table, z, q, hessian)
