"""Find where along one column the residuals jump or bend most, beyond a straight line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._core.compiled import inline, kernel

#: A column is scanned in 128 cells of equal width. A cell's number fits one byte.
CELLS = 128


class Places(NamedTuple):
    """The best cell for a jump, that for a bend, and the chi-square of the better."""

    jump_cell: int
    bend_cell: int
    chi_square: float


def cells_of(values: np.ndarray) -> np.ndarray:
    """Return the cell in which each value lies."""
    low = values.min()
    span = values.max() - low
    cells_per_unit = (CELLS - 0.01) / (span or 1)  # The highest value falls just inside the last cell.
    return ((values - low) * cells_per_unit).astype(np.uint8)


def best_places(cells: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, dispersion: float) -> Places:
    """Return the cells above which a step, and a hinge, would lower the loss most."""
    jump_cell, bend_cell, gain = _scan(cells, gradient, curvature)
    return Places(jump_cell, bend_cell, gain / dispersion)


class _Line(NamedTuple):
    """The best straight line through the cells. A cell's *place* is its number less `centre`."""

    centre: float
    level: float
    slope: float
    #: The total curvature, and its sum with the squared places.
    weight: float
    spread: float


@inline
def _fit_line(gradient: np.ndarray, curvature: np.ndarray) -> _Line:
    """Fit a line to the cells' sums, by weighted least squares."""
    weight = centre = level = 0.0
    for cell in range(CELLS):
        weight += curvature[cell]
        centre += curvature[cell] * cell
        level += gradient[cell]
    centre /= weight
    level /= weight

    spread = slope = 0.0
    for cell in range(CELLS):
        place = cell - centre
        spread += curvature[cell] * place**2
        slope += gradient[cell] * place
    return _Line(centre, level, slope / spread, weight, spread)


@inline
def _gain(line: _Line, with_gradient: float, with_itself: float, with_one: float, with_place: float) -> float:
    """Return a shape's score statistic, given the line. The other arguments are the shape's inner products."""
    beyond_line = with_itself - with_one**2 / line.weight - with_place**2 / line.spread
    rounding = 1e-6 * with_itself + 1e-9 * line.weight
    if beyond_line > rounding:
        return with_gradient**2 / beyond_line
    return 0.0


@kernel
def _scan(cells: np.ndarray, row_gradient: np.ndarray, row_curvature: np.ndarray) -> tuple[int, int, float]:
    """Return the best cell for a jump, that for a bend, and the larger of their gains."""
    gradient = np.zeros(CELLS)
    curvature = np.zeros(CELLS)
    for row in range(len(cells)):
        gradient[cells[row]] += row_gradient[row]
        curvature[cells[row]] += row_curvature[row]

    line = _fit_line(gradient, curvature)
    if not line.spread > 0:
        return 0, 0, 0.0

    jump_cell = bend_cell = 0
    best_jump = best_bend = 0.0
    # Both shapes are 0 up to a cell, so they need only sums over the cells above it. `g` sums the gradient that the
    # line leaves, and `h` the curvature. The digit is the power of the place that multiplies them.
    g0 = g1 = h0 = h1 = h2 = 0.0
    for cell in range(CELLS - 1, -1, -1):
        place = cell - line.centre
        jump = _gain(line, g0, h0, h0, h1)
        if jump >= best_jump:
            jump_cell = cell
            best_jump = jump

        hinge_with_gradient = g1 - place * g0
        hinge_with_itself = h2 - 2 * place * h1 + place**2 * h0
        hinge_with_one = h1 - place * h0
        hinge_with_place = h2 - place * h1
        bend = _gain(line, hinge_with_gradient, hinge_with_itself, hinge_with_one, hinge_with_place)
        if bend >= best_bend:
            bend_cell = cell
            best_bend = bend

        left_by_line = gradient[cell] - curvature[cell] * (line.level + line.slope * place)
        g0 += left_by_line
        g1 += left_by_line * place
        h0 += curvature[cell]
        h1 += curvature[cell] * place
        h2 += curvature[cell] * place**2
    return jump_cell, bend_cell, max(best_jump, best_bend)
