"""Find where along one column the residuals jump or bend most, beyond a straight line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._core.compiled import inline, kernel

#: A column is scanned in 128 cells of equal width.
CELLS = 128


class Places(NamedTuple):
    """The best cell for a jump, that for a bend, and the chi-square of the better."""

    jump_cell: int
    bend_cell: int
    chi_square: float


def cells_of(position: np.ndarray) -> np.ndarray:
    low, high = position.min(), position.max()
    return ((position - low) * ((CELLS - 0.01) / ((high - low) or 1))).astype(np.uint8)


def best_places(cells: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, dispersion: float) -> Places:
    jump_cell, bend_cell, gain = _scan(cells, gradient, curvature)
    return Places(jump_cell, bend_cell, gain / dispersion)


@inline
def _gain(total: float, square: float, mean: float, trend: float, weight: float, spread: float) -> float:
    """Return a shape's score statistic, given a straight line in the place.

    The arguments are the shape's products with the gradient, itself, 1 and the place; then those two's own squares.
    """
    beyond_a_line = square - mean**2 / weight - trend**2 / spread
    return total**2 / beyond_a_line if beyond_a_line > 1e-6 * square + 1e-9 * weight else 0.0


@kernel
def _scan(cells: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> tuple[int, int, float]:
    g, h = np.zeros(CELLS), np.zeros(CELLS)
    for row in range(len(cells)):
        g[cells[row]] += gradient[row]
        h[cells[row]] += curvature[row]

    weight = centre = level = 0.0
    for cell in range(CELLS):
        weight += h[cell]
        centre += h[cell] * cell
        level += g[cell]
    centre /= weight
    level /= weight
    spread = slope = 0.0
    for cell in range(CELLS):
        spread += h[cell] * (cell - centre) ** 2
        slope += g[cell] * (cell - centre)
    if not spread > 0:
        return 0, 0, 0.0
    slope /= spread

    jump_cell = bend_cell = 0
    best_jump = best_bend = 0.0
    g0 = g1 = h0 = h1 = h2 = 0.0  # Sums over the cells above, times the powers of their place.
    for cell in range(CELLS - 1, -1, -1):
        place = cell - centre
        jump = _gain(g0, h0, h0, h1, weight, spread)
        hinge_square = h2 - 2 * place * h1 + place**2 * h0
        bend = _gain(g1 - place * g0, hinge_square, h1 - place * h0, h2 - place * h1, weight, spread)
        if jump >= best_jump:
            jump_cell, best_jump = cell, jump
        if bend >= best_bend:
            bend_cell, best_bend = cell, bend
        left_by_line = g[cell] - h[cell] * (level + slope * place)
        g0 += left_by_line
        g1 += left_by_line * place
        h0 += h[cell]
        h1 += h[cell] * place
        h2 += h[cell] * place**2
    return jump_cell, bend_cell, max(best_jump, best_bend)
