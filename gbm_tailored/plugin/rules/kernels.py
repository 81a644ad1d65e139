"""Numba loops over plain one-dimensional arrays. No validation, no booster.

Each rule has a scalar *tail* function from ``a = |z|`` to ``q = min(p, 1 - p)`` and the Hessian
``1/w(q)``. Everything else is taken from ``q``, so no tail probability comes from a subtraction.

The loops are serial and release the GIL. Numba's threading layers are unsafe under fork (OpenMP) or
concurrent callers (workqueue), and one thread already takes a negligible share of a boosting round.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from ..._core.compiled import inline, kernel

# Margins are capped where the Hessian would leave the normal range of its type.
MSE_CAP32, BIAS_CAP32, LOG_CAP32 = 1e24, 1e18, 83.0
MSE_CAP64, BIAS_CAP64, LOG_CAP64 = 1e200, 1e150, 700.0

# The mse link has q = r * P(r) to within 4e-4, with r = 3/sqrt(a + 9) and P the degree-7 Chebyshev
# interpolant on [0, 1]. Each Newton step squares that error. Highest power first.
MSE_START = (2.191426, -6.02083, 5.899062, -2.830573, 0.7709832, 0.04159147, 0.1152296, 0.3333013)

# A tabulated inverse link has 2**TABLE_BITS cubic pieces for each doubling of 1 + |z|/scale.
TABLE_BITS = 9

# A piece of 1,024 rounded margins stays in the first-level cache.
_PIECE = 1024


@inline
def _mse_root(a: Any, real: Any, steps: int) -> tuple[Any, Any]:
    """Solve a v^2 = (1 - 2q)(1 + 2v), v = q(1 - q), in the floating-point type `real`."""
    one, two = real(1), real(2)
    r = real(3) / math.sqrt(a + real(9))
    start = real(0)
    for coefficient in MSE_START:
        start = start * r + real(coefficient)
    q = start * r
    for _ in range(steps):
        v, s = q * (one - q), one - two * q
        q -= (a * v * v - s * (one + two * v)) / (two * v * (a * s + real(6)))
    q = min(q, real(0.5))
    v = q * (one - q)
    return q, v * v * v / (two - real(4) * v * (one + v))


@inline
def _bias_root(a: Any, real: Any) -> tuple[Any, Any]:
    q = real(4) / (a + real(4) + math.sqrt(a * a + real(16)))
    v = q * (real(1) - q)
    return q, v * v / (real(2) - real(4) * v)


@inline
def _mse32(z: Any, _: None) -> tuple[Any, Any]:
    return _mse_root(min(f32(abs(z)), f32(MSE_CAP32)), f32, 1)


@inline
def _mse64(z: Any, _: None) -> tuple[Any, Any]:
    return _mse_root(min(abs(z), MSE_CAP64), np.float64, 3)


@inline
def _bias32(z: Any, _: None) -> tuple[Any, Any]:
    return _bias_root(min(f32(abs(z)), f32(BIAS_CAP32)), f32)


@inline
def _bias64(z: Any, _: None) -> tuple[Any, Any]:
    return _bias_root(min(abs(z), BIAS_CAP64), np.float64)


@inline
def _log32(z: Any, _: None) -> tuple[Any, Any]:
    # A call to exp would keep the loop scalar, so exp(-a) = 2**-k * exp(r) is spelled out.
    a = f32(abs(z))
    a = a if a < f32(LOG_CAP32) else f32(LOG_CAP32)
    k = np.floor(a * f32(1.442695041) + f32(0.5))
    r = (k * f32(0.693359375) - a) - k * f32(2.12194440e-4)  # log 2 in two parts
    e = f32(0)
    for coefficient in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        e = e * r + f32(coefficient)
    e *= np.int32((127 - np.int32(k)) << 23).view(f32)
    q = e / (f32(1) + e)
    return q, q * (f32(1) - q)


@inline
def _log64(z: Any, _: None) -> tuple[Any, Any]:
    e = math.exp(-min(abs(z), LOG_CAP64))
    q = e / (1.0 + e)
    return q, q * (1.0 - q)


@inline
def _table64(z: Any, table: Any) -> tuple[Any, Any]:
    """Evaluate a piecewise cubic. The leading bits of x name its piece, so there is no search."""
    pieces, inverse_scale, top_below, top_above = table
    above = z > 0
    top = top_above if above else top_below
    x = 1.0 + abs(z) * inverse_scale
    x = x if x < top else top  # NaN goes to the last piece too, never out of bounds
    piece = np.float64(x).view(np.int64) >> (52 - TABLE_BITS)
    d = x - np.int64(piece << (52 - TABLE_BITS)).view(np.float64)
    side, row = np.uint64(above), np.uint64(piece - (1023 << TABLE_BITS))
    c1, c2, c3 = pieces[side, row, 1], pieces[side, row, 2], pieces[side, row, 3]
    q = pieces[side, row, 0] + d * (c1 + d * (c2 + d * c3))
    return q, -(c1 + d * (2.0 * c2 + 3.0 * d * c3)) * inverse_scale


@inline
def _table32(z: Any, table: Any) -> tuple[Any, Any]:
    q, hessian = _table64(z, table)
    return f32(q), max(f32(hessian), f32(1e-37))


@inline
def _fill_derivatives(tail: Any, table: Any, z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    """Write w (p - t) and w / weight(p) as float32. Return whether any input was invalid."""
    bad = False
    for i in range(z.size):
        q, h = tail(z[i], table)
        label = f32(t[i])
        g = (f32(1) - label) - q if z[i] > 0 else q - label
        bad |= (z[i] - z[i] != 0) | ((t[i] != 0) & (t[i] != 1))
        if w is not None:
            weight = f32(w[i])
            bad |= (weight - weight != 0) | (w[i] < 0)
            g *= weight
            h *= weight
        gradient[i] = g
        hessian[i] = h
    return bad


@inline
def _fill_in_float32(tail: Any, z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    """Round the margins first, piece by piece. A loop that reads LightGBM's float64 gets vectors of half the width.

    A margin beyond float32 is flagged as invalid, though its derivatives are right.
    """
    bad, scratch = False, np.empty(_PIECE, f32)
    for start in range(0, z.size, _PIECE):
        rows = slice(start, start + _PIECE)
        given = z[rows]
        rounded = scratch[: given.size]
        for i in range(given.size):
            rounded[i] = given[i]
        if w is None:
            bad |= _fill_derivatives(tail, None, rounded, t[rows], None, gradient[rows], hessian[rows])
        else:
            bad |= _fill_derivatives(tail, None, rounded, t[rows], w[rows], gradient[rows], hessian[rows])
    return bad


@inline
def _fill_tails(tail: Any, table: Any, z: Any, q: Any, hessian: Any) -> None:
    for i in range(z.size):
        q[i], hessian[i] = tail(z[i], table)


@inline
def _mse_loss(own: Any, other: Any) -> Any:
    return 1.0 / (own * own) - 2.0 / other + 2.0 * math.log(own * other)


@inline
def _bias_loss(own: Any, other: Any) -> Any:
    return 2.0 / own + 2.0 * math.log(own * other)


@inline
def _log_loss(own: Any, other: Any) -> Any:
    return math.log1p(other / own)


@inline
def _fill_losses(tail: Any, own_loss: Any, cap: float, z: Any, t: Any, scale: float, loss: Any, residual: Any) -> float:
    """Write the loss and p - t, times `scale`, computed in float64. Return the losses' sum, or NaN on bad input."""
    tails, bad, total = np.empty(z.size), False, 0.0
    for i in range(z.size):  # Apart from the logarithms, so that it is vectorised.
        tails[i] = tail(np.float64(z[i]), None)[0]
        bad |= (z[i] - z[i] != 0) | ((t[i] != 0) & (t[i] != 1))
    for i in range(z.size):
        q, wrong_side = tails[i], (z[i] > 0) != (t[i] == 1)
        own, other = (q, 1.0 - q) if wrong_side else (1.0 - q, q)
        beyond = max(abs(z[i]) - cap, 0.0)
        term = scale * (own_loss(own, other) + other * (beyond if wrong_side else -beyond))
        loss[i], residual[i] = term, scale * (-other if t[i] == 1 else other)
        total += term
    return math.nan if bad else total


# Each rule gets named kernels, because Numba's disk cache misses on closures over compiled functions.


@kernel
def mse_derivatives(z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    return _fill_in_float32(_mse32, z, t, w, gradient, hessian)


@kernel
def bias_derivatives(z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    return _fill_in_float32(_bias32, z, t, w, gradient, hessian)


@kernel
def log_derivatives(z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    return _fill_in_float32(_log32, z, t, w, gradient, hessian)


@kernel
def table_derivatives(table: Any, z: Any, t: Any, w: Any, gradient: Any, hessian: Any) -> bool:
    return _fill_derivatives(_table32, table, z, t, w, gradient, hessian)


@kernel
def mse_tails(z: Any, q: Any, hessian: Any) -> None:
    _fill_tails(_mse64, None, z, q, hessian)


@kernel
def bias_tails(z: Any, q: Any, hessian: Any) -> None:
    _fill_tails(_bias64, None, z, q, hessian)


@kernel
def log_tails(z: Any, q: Any, hessian: Any) -> None:
    _fill_tails(_log64, None, z, q, hessian)


@kernel
def table_tails(table: Any, z: Any, q: Any, hessian: Any) -> None:
    _fill_tails(_table64, table, z, q, hessian)


@kernel
def mse_losses(z: Any, t: Any, scale: float, loss: Any, residual: Any) -> float:
    return _fill_losses(_mse64, _mse_loss, MSE_CAP64, z, t, scale, loss, residual)


@kernel
def bias_losses(z: Any, t: Any, scale: float, loss: Any, residual: Any) -> float:
    return _fill_losses(_bias64, _bias_loss, BIAS_CAP64, z, t, scale, loss, residual)


@kernel
def log_losses(z: Any, t: Any, scale: float, loss: Any, residual: Any) -> float:
    return _fill_losses(_log64, _log_loss, LOG_CAP64, z, t, scale, loss, residual)
